"""`fit_multivariate`: check the rows, run the programs, and restore the data's units."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate import program
from jaxpeak._multivariate.checking import (
    Checked,
    Columns,
    as_point,
    as_table,
    checked,
    columns_of,
    require_shape,
)
from jaxpeak._multivariate.choice import Choice
from jaxpeak._multivariate.mixture import Mixture
from jaxpeak._multivariate.model import Model
from jaxpeak._multivariate.result import MultivariateFit
from jaxpeak._multivariate.rows import Frame, prepared
from jaxpeak._numerics.arrays import (
    Array,
    as_kind_of,
    divide,
    in_precision,
    is_traced,
    namespace,
    root,
    select,
    voided,
    working_dtype,
)
from jaxpeak._numerics.blas import on_one_blas_thread
from jaxpeak._numerics.devices import on_any_mesh
from jaxpeak._numerics.rowwise import to_host
from jaxpeak._numerics.status import Status, warn

_CHOICES = "heaviest", "tallest"


def _harmless(rows: Checked) -> Checked:
    """Input that is not valid gives way to normal rows, so that it cannot slow or spoil a batch."""
    n, d = rows.z.shape
    normal, ones = np.random.default_rng(0).normal(size=(n, d)), np.ones(n)
    noise = None if rows.noise is None else 0 * normal
    spare = Checked(Frame(np.zeros(d), np.ones(d), np.eye(d)), normal, ones, ones, noise, np.False_)
    return select(rows.valid, rows, in_precision(spare, rows.z.dtype))


def _report(
    rows: Checked, tallest: bool, near: Array, dtype: np.dtype
) -> tuple[program.Report, Array]:
    """And the effective sample size."""
    frame, settings = rows.frame, program.Settings()
    everything, sample = prepared(frame, rows.z, rows.repeats, rows.weight, rows.noise)
    choice = Choice(np.bool_(tallest), sample.whitening @ frame.standardise(near[None])[0])
    everything, sample, choice, to_columns = in_precision(
        (everything, sample, choice, frame.root), dtype
    )
    selection = program.searched(settings, (sample, choice))
    mixture, move = program.refined(settings, (selection.mixture, everything))
    refined = program.Refined(mixture, move, selection, sample, everything.size, choice, to_columns)
    assessment = program.assessed(settings, refined)
    return program.reported(settings, (mixture, assessment, everything)), everything.size


def _in_units(
    report: program.Report, rows: Checked, size: Array, columns: Columns
) -> MultivariateFit:
    xp, frame, peak = namespace(report, rows), rows.frame, report.peak.mapped(rows.frame.root)
    squares, width = xp.outer(frame.spread, frame.spread), root(xp.diag(peak.covariance))

    def by_name(errors: Mixture) -> dict[str, Array]:
        return {
            "loc": errors.loc * frame.spread,
            "scale": divide(xp.diag(errors.covariance), 2 * width) * frame.spread,
            "covariance": errors.covariance * squares,
            "mass": errors.mass,
        }

    return MultivariateFit(
        loc=frame.centre + frame.spread * peak.loc,
        scale=frame.spread * width,
        covariance=peak.covariance * squares,
        mass=peak.mass,
        stderr=by_name(report.stderr),
        sensitivity=by_name(report.sensitivity),
        status=report.status,
        n=rows.repeats.sum(),
        _model=Model(frame, report.slots, report.level, size),
        _columns=columns,
    )


@on_any_mesh
@on_one_blas_thread
def fit_multivariate(
    X: Any,
    *,
    choose: str = "heaviest",
    near: Any = None,
    counts: Any = None,
    weights: Any = None,
    sigma: Any = None,
) -> MultivariateFit:
    """Find the main normal peak among rows with several columns.

    Rows with a NaN, infinite or masked value are left out, with a warning. Under `jit`, `vmap` or
    `grad`, errors and warnings show only in `status`.

    Args:
        X: An array (n, d), a DataFrame or a dict of columns, with 2 to 20 columns.
        choose: `"heaviest"` for the peak with the most rows, or `"tallest"` for the densest.
        near: A point. The peak whose centre is nearest to it is reported instead.
        counts: How often each row occurred.
        weights: How much each row weighs, as in `fit`.
        sigma: Known standard errors, for each value or each column. `covariance` is then the
            scatter beyond them.

    >>> import jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = np.vstack([rng.normal([3, 5], 1, (600, 2)), rng.uniform(-20, 20, (400, 2))])
    >>> fit = jaxpeak.fit_multivariate(X)
    >>> fit.loc.round().tolist(), f"{fit.mass:.1f}"
    ([3.0, 5.0], '0.6')
    """
    if not (isinstance(choose, str) and choose in _CHOICES):
        raise ValueError(f"choose must be 'heaviest' or 'tallest'; got {choose!r}.")
    if near is not None and choose != _CHOICES[0]:
        raise ValueError("near= and choose= both pick the peak. Give one of them.")
    columns = columns_of(X)
    x = as_table(X, "X", columns)
    require_shape(x.shape)
    d, dtype = x.shape[1], working_dtype(x)
    point, valid = (np.full(d, np.nan), np.True_) if near is None else as_point(near, d, columns)
    rows = checked(x, columns, counts, weights, sigma, dtype)
    rows = rows._replace(valid=rows.valid & valid)
    if is_traced(rows, point):
        rows, point = in_precision((rows, point), dtype)
        rows = _harmless(rows)
    report, size = _report(
        rows, choose == "tallest", point if is_traced(point) else to_host(point), dtype
    )
    if is_traced(report):
        fit = voided(_in_units(report, in_precision(rows, dtype), size, columns), rows.valid)
        return dataclasses.replace(
            fit, status=jnp.where(rows.valid, fit.status, Status.BAD_INPUT.value)
        )
    fit = _in_units(to_host(report), rows, np.float64(size), columns)
    if not fit.converged:
        warn(fit._message)
    return as_kind_of(x, fit, dtype)
