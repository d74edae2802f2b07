"""Turn a compiled core's `Answer` into a `Fit` or `Peaks`.

It takes the answer in standard units, and gives the result in the caller's units and kind of array.
The manual explains the result's fields in docs/guide.md, under "Reading a result".
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._data.checking.sample import Sample
from jaxpeak._family.family import Family
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._results.distributions import DensityTable
from jaxpeak._results.finishing import finished, widened
from jaxpeak._results.fit import Fit, FitDetails, Result, View
from jaxpeak._results.uncertainty import Spread
from jaxpeak._runtime.arrays import Array, Flag, Numeric, in_precision, is_traced, namespace

AnyResult = TypeVar("AnyResult", bound=Result)


class Answer(NamedTuple):
    """What a compiled core returns, in standard units. A batch adds leading axes to each shape."""

    estimates: Array  # The constrained parameters and then the mass, as (peaks, parameters + 1).
    spread: Spread  # The errors of the estimates.
    correlation: Array  # The correlation of the parameters' errors, for each peak.
    visible: Array  # The share of each peak inside the hard edges.
    form: Array  # The skew and the tail of the hill whose core each peak is, as (peaks, 2).
    table: DensityTable  # The background's density.
    status: Array
    iterations: Array
    log_likelihood: Array
    bandwidth: Array
    size: Array  # The effective sample size.
    resolution: Array  # The rounding step, or zero.
    bounds: Array  # The two hard edges, each infinite if there is none.
    # The estimates and then the log-likelihood, as (peaks, iterations, parameters + 2).
    history: Array | None
    net_error: Array | None = None  # The error of each peak's area, as a share of the total.
    misfit: Array | None = None  # The mean squared residual under the first peak.


def as_estimates(spec: FamilySpec, theta: Array, mass: Array) -> Array:
    """Return the constrained parameters and then the mass, along the last axis."""
    return jnp.stack([*spec.constrain(theta).values(), mass], axis=-1)


def _in_data_units(
    kind: type[AnyResult],
    spec: FamilySpec,
    answer: Answer,
    frame: Frame,
    fixed: dict,
    n: Numeric,
    total: Numeric,
    unit: Unit,
    view: View | None,
) -> AnyResult:
    """Return the answer as a result of this `kind`, in the data's units.

    `fixed` has the values of the parameters that the user fixed, and `total` is the data's sum.
    """
    xp = namespace(answer.status)
    keys = (*spec.names, "mass")
    factors = {name: spec.role(name).factor(frame) for name in keys}

    def drop_peak_axis(x: Array, trailing: int = 0) -> Array:
        """Return `x`, less for a `Fit` its axis over peaks, which `trailing` axes follow."""
        if kind is not Fit:
            return x
        first_peak: tuple[Any, ...] = (..., 0, *[slice(None)] * trailing)
        return x[first_peak][()]

    def named(columns: Array, names: tuple[str, ...] = keys) -> dict[str, Array]:
        """Return the entries along the last axis by name."""
        return {name: columns[..., i][()] for i, name in enumerate(names)}

    def restored_errors(columns: Array) -> dict[str, Array]:
        """Return errors (peaks, estimates) by name, in the data's units."""
        return {name: x * factors[name] for name, x in named(drop_peak_axis(columns, 1)).items()}

    def per_fit(x: Numeric) -> Array:
        """Return a figure that a batch of fits shares, repeated for each of them."""
        batch_shape = answer.status.shape
        return xp.broadcast_to(x, batch_shape) if batch_shape else xp.asarray(x)[()]

    params = spec.restore(named(drop_peak_axis(answer.estimates, 1)), frame)
    mass = params.pop("mass")
    params |= {name: value + 0 * mass for name, value in fixed.items()}
    history = None
    if answer.history is not None:
        columns = named(drop_peak_axis(answer.history, 2), (*keys, "log_likelihood"))
        history = spec.restore(columns, frame)
        history["log_likelihood"] -= xp.log(frame.scale)
    stderr, paper_stderr, sensitivity = map(restored_errors, answer.spread)
    if answer.net_error is None:  # The total varies as a count does.
        of_total = answer.estimates[..., -1] / answer.size[..., None] ** 0.5
        of_mass = xp.hypot(stderr["mass"], sensitivity["mass"])
        net_error = xp.hypot(of_mass, drop_peak_axis(of_total))
    else:
        net_error = drop_peak_axis(answer.net_error)
    details = FitDetails(
        table=answer.table,
        frame=Frame(*map(per_fit, frame)),
        size=answer.size,
        correlation=drop_peak_axis(answer.correlation, 2),
        visible=drop_peak_axis(answer.visible),
        form=drop_peak_axis(answer.form, 1),
        resolution=answer.resolution * frame.scale,
        bounds=frame.restore(answer.bounds),
        total=per_fit(total),
        net_error=net_error,
        view=view,
    )
    return kind(
        params=params,
        mass=mass,
        stderr=stderr,
        paper_stderr=paper_stderr,
        sensitivity=sensitivity,
        status=answer.status,
        iterations=answer.iterations,
        log_likelihood=answer.log_likelihood - xp.log(frame.scale),
        bandwidth=answer.bandwidth * frame.scale,
        n=per_fit(n),
        history=history,
        _details=details,
        _spec=spec,
        _unit=unit,
    )


def unfinished_result(
    kind: type[AnyResult],
    answer: Answer,
    *,
    spec: FamilySpec,
    family: Family,
    frame: Frame,
    n: Numeric,
    unit: Unit,
    total: Numeric | None = None,
    view: View | None = None,
) -> AnyResult:
    """Return the result in the data's units. `total` is the data's sum, if that is not `n`."""
    total = n if total is None else total
    if is_traced(answer):
        total = jnp.asarray(total).astype(answer.estimates.dtype)
        frame, fixed = in_precision((frame, family.fixed), answer.estimates.dtype)
    else:
        answer, fixed, total = widened((answer, family.fixed, 1.0 * total))
    with np.errstate(over="ignore", invalid="ignore"):  # For data near 1e308.
        return _in_data_units(
            kind, spec, answer, frame=frame, fixed=fixed, n=n, total=total, unit=unit, view=view
        )


def finished_result(result: AnyResult, valid: Flag, like: Sample, dtype: np.dtype) -> AnyResult:
    """Return the result for the caller, of NumPy float64 or of JAX arrays as `like` is."""
    return finished(result, valid, like, dtype, must_be_finite=(result.params, result.stderr))
