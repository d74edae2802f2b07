"""`fit_multivariate`, which checks the rows, runs the programs and restores the data's units.

It takes a table of 2 to 20 columns, and gives a `MultivariateFit`. The manual explains it in
docs/multivariate.md, under "Method".

The frame is the coordinates of the fit, in which the rows are centred and whitened. A column's
spread is its median absolute deviation. A spike is many repeats of one value. A slot is the place
of one component in a mixture. The sensitivity is how far an estimate could move under other models
that fit about as well.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.rows import CompleteRows, Header, as_errors, as_matrix, with_amounts
from jaxpeak._data.checking.sample import Sample
from jaxpeak._multivariate import program
from jaxpeak._multivariate.checking import as_point, checked, require_shape
from jaxpeak._multivariate.mixture import SLOTS, Mixture
from jaxpeak._multivariate.model import PEAK, FittedMixture, Slots
from jaxpeak._multivariate.peaks import PeakRequest
from jaxpeak._multivariate.result import MultivariateFit
from jaxpeak._multivariate.rows import BLOCK, WhiteningFrame, prepared, without_spikes
from jaxpeak._results.finishing import finished
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    divide,
    in_precision,
    is_traced,
    namespace,
    pick,
    root,
    select,
    without_gradient,
    working_dtype,
)
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.rowwise import to_host
from jaxpeak._runtime.status import Status

_CHOICES = "heaviest", "tallest"
# A peak is near a point within this many of its scales in every column, as in `fit`.
_NEAR_SCALES = 4.0
# Each closer look at `near` has this many times fewer rows, so a light group is that much heavier.
_ZOOM = 16
# A peak is whole among those rows if they reach this many of its scales beyond its centre.
_ROOM_SCALES = 3.0


def _report(
    frame: WhiteningFrame, rows: CompleteRows, total: Array, choice: PeakRequest, dtype: np.dtype
) -> program.Report:
    """Fit these rows, and return the peak with its mass as a share of the `total` weight."""
    settings = program.MultivariateSettings()
    everything, sample = prepared(frame, rows)
    everything, sample, choice, to_columns = in_precision(
        (everything, sample, choice, frame.root), dtype
    )
    selection = program.searched(settings, (sample, choice))
    mixture, move = program.refined(settings, (selection.mixture, everything))
    refined = program.Refined(
        mixture=mixture,
        selection=selection,
        sample=sample,
        size=everything.size,
        choice=choice,
        to_columns=to_columns,
    )
    assessment = program.assessed(settings, refined)
    report = program.reported(settings, (mixture, move, assessment, everything))
    report = report if is_traced(report) else to_host(report)

    # The programs give masses as shares of these rows, which may be only some of all: spikes are
    # cut down, and a closer look keeps only the nearest rows.
    share = rows.weight.sum() / total

    def of_total(part: Mixture) -> Mixture:
        return part._replace(mass=part.mass * share)

    peak = of_total(report.peak)
    stderr = of_total(report.stderr)
    sensitivity = of_total(report.sensitivity)
    observed = of_total(report.slots.observed)
    # The share of the total that these rows hold is random too, which adds to the mass's error.
    share_variance = peak.mass**2 * (1 - share) * rows.squares.sum() / rows.weight.sum() ** 2
    return report._replace(
        peak=peak,
        stderr=stderr._replace(mass=root(stderr.mass**2 + share_variance)),
        sensitivity=sensitivity,
        slots=report.slots._replace(observed=observed),
    )


def _unless_missed(report: program.Report, frame: WhiteningFrame, near: Array) -> program.Report:
    """Return the report, with the status NO_PEAK if its peak is far from `near`, in the frame."""
    xp = namespace(report, near)
    peak = pick(report.slots.observed, PEAK)
    _, gap, covariance = peak._replace(loc=peak.loc - near).mapped(frame.root)
    is_missed = xp.any(gap**2 > _NEAR_SCALES**2 * xp.diag(covariance))
    return report._replace(status=xp.where(is_missed, Status.NO_PEAK.value, report.status))


def _closer_looks(
    report: program.Report,
    frame: WhiteningFrame,
    rows: CompleteRows,
    choice: PeakRequest,
    fit: Callable[[CompleteRows], program.Report],
) -> tuple[program.Report, Flag]:
    """Return the peak at `choice.near`, and whether it is another than that of the `report`.

    A light group is lost among all rows, so ever fewer of the nearest rows are fitted too. A peak
    found there is taken if it is whole, and the last one is no peak, or is heavier and farther.
    """
    xp = namespace(report, rows, choice)
    near = choice.near
    apart = without_gradient(rows.values @ xp.linalg.inv(frame.root).T - near[None])
    distance = xp.where(rows.weight > 0, xp.linalg.norm(apart, axis=1), np.inf)
    order = xp.argsort(distance)
    report = _unless_missed(report, frame, near)
    is_another: Flag = np.False_
    count = len(order) // _ZOOM
    while count >= BLOCK:
        closer = _unless_missed(fit(pick(rows, order[:count])), frame, near)
        old = without_gradient(pick(report.slots.observed, PEAK))
        new = without_gradient(pick(closer.slots.observed, PEAK))
        old_gap = xp.linalg.norm(old.loc - without_gradient(near))
        new_gap = xp.linalg.norm(new.loc - without_gradient(near))
        widest = root(xp.linalg.eigvalsh(xp.nan_to_num(new.covariance))[-1])
        # The right side is the distance to the nearest row that was left out of this fit.
        is_whole = new_gap + _ROOM_SCALES * widest < distance[order[count]]
        is_finer = (new.mass < old.mass / 2) & (new_gap < old_gap)
        is_better = is_finer | (report.status == Status.NO_PEAK.value)
        is_taken = (closer.status == Status.CONVERGED.value) & is_whole & is_better
        report = select(is_taken, closer, report)
        is_another = is_another | is_taken
        count //= _ZOOM
    return report, is_another


def _in_units(
    report: program.Report,
    others: Slots,
    frame: WhiteningFrame,
    rows: CompleteRows,
    in_spikes: Array,
    header: Header,
) -> MultivariateFit:
    """Return the report as a result, in the data's own units."""
    xp = namespace(report, rows)
    peak = report.peak.mapped(frame.root)
    squares = xp.outer(frame.spread, frame.spread)
    width = root(xp.diag(peak.covariance))

    def by_name(errors: Mixture) -> dict[str, Array]:
        """Return errors in the data's units, by the name of the estimate that each is for."""
        return {
            "loc": errors.loc * frame.spread,
            # By the delta method, a scale's error is its variance's over twice the scale.
            "scale": divide(xp.diag(errors.covariance), 2 * width) * frame.spread,
            "covariance": errors.covariance * squares,
            "mass": errors.mass[()],
        }

    model = FittedMixture(
        frame=frame,
        slots=report.slots,
        level=report.level,
        size=rows.weight.sum() ** 2 / rows.squares.sum(),
        others=others,
        in_spikes=in_spikes,
        has_heavy_tails=report.has_heavy_tails,
        correlation=divide(peak.covariance, xp.outer(width, width)),
    )
    return MultivariateFit(
        loc=frame.centre + frame.spread * peak.loc,
        scale=frame.spread * width,
        covariance=peak.covariance * squares,
        mass=peak.mass[()],
        stderr=by_name(report.stderr),
        sensitivity=by_name(report.sensitivity),
        status=report.status,
        n=rows.repeats.sum(),
        _model=model,
        _header=header,
    )


@on_one_blas_thread
def fit_rows(
    sample: Sample, sigma: Array | None, header: Header, tallest: bool = False, near: Any = None
) -> MultivariateFit:
    """Return the peak of a sample of rows (n, d), where d may be one."""
    d = sample.values.shape[1]
    dtype = working_dtype(sample.values)
    # A point of NaN tells the programs that there is no `near`.
    point: Array = np.full(d, np.nan)
    is_finite: Flag = np.True_
    if near is not None:
        point, is_finite = as_point(near, d, header)
    frame, rows, valid = checked(sample, sigma, header, dtype)
    if is_traced(rows, point):
        frame, rows, point = jax.tree.map(jnp.asarray, in_precision((frame, rows, point), dtype))
    else:
        point = to_host(point)
    xp = namespace(rows)
    near_in_frame = xp.linalg.inv(frame.root) @ frame.standardise(point[None])[0]
    choice = PeakRequest(tallest=np.bool_(tallest), near=near_in_frame)
    total = rows.weight.sum()
    regular, largest_spike = without_spikes(rows)

    def fit(some: CompleteRows) -> program.Report:
        return _report(frame, some, total, choice, dtype)

    report = fit(regular)
    everywhere = report.slots
    is_another: Flag = np.False_
    if near is not None:
        report, is_another = _closer_looks(report, frame, regular, choice, fit)
    # The first fit's peak is listed among the others only if a closer look has replaced it.
    others = everywhere._replace(
        is_peak=everywhere.is_peak & (is_another | (np.arange(SLOTS) != PEAK))
    )
    # A heavier spike matters only if the heaviest peak was asked for.
    is_outweighed = (largest_spike > report.peak.mass) & (near is None and not tallest)
    status = xp.where(is_outweighed, Status.SPIKE.value, report.status).astype(xp.int32)[()]
    in_spikes = 1 - regular.weight.sum() / total
    result = _in_units(report._replace(status=status), others, frame, rows, in_spikes, header)
    return finished(result, valid & is_finite, sample, dtype, must_be_finite=result.scale)


@on_any_mesh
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
        X: An array (n, d) or any table, with 2 to 20 columns.
        choose: `"heaviest"` for the peak with the most rows, or `"tallest"` for the densest.
        near: A point. The nearest peak is reported instead, however light; or the status NO_PEAK
            if none lies within four of its scales.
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
    header = Header.of(X, "X")
    values = as_matrix(X, "X", header)
    require_shape(values.shape)
    sample = with_amounts(values, X, "X", counts, weights)
    sigma = as_errors(sigma, X, values.shape, header)
    return fit_rows(sample, sigma, header, choose == "tallest", near)
