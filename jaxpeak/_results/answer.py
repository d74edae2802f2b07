"""From the core's answer in standard units to a result in the caller's units and array type."""

from typing import NamedTuple, TypeVar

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
from jaxpeak._runtime.arrays import Array, Flag, in_precision, is_traced, namespace

AnyResult = TypeVar("AnyResult", bound=Result)


class Answer(NamedTuple):
    """What a core returns, in standard units."""

    estimates: Array  # (peaks, parameters + 1): the constrained parameters, then the mass.
    spread: Spread
    correlation: Array
    visible: Array
    form: Array
    table: DensityTable
    status: Array
    iterations: Array
    log_likelihood: Array
    bandwidth: Array
    size: Array
    resolution: Array
    bounds: Array
    history: Array | None  # (peaks, iterations, parameters + 2): estimates, then log-likelihood.
    net_error: Array | None = None  # (peaks,): of the area, as a share of the total.
    misfit: Array = None  # The mean squared residual under the first peak.


def as_estimates(spec: FamilySpec, theta: Array, mass: Array) -> Array:
    """The constrained parameters and the mass, along the last axis."""
    return jnp.stack([*spec.constrain(theta).values(), mass], axis=-1)


def _in_data_units(
    kind: type[AnyResult],
    spec: FamilySpec,
    answer: Answer,
    frame: Frame,
    fixed: dict,
    n: Array,
    total: Array,
    unit: Unit,
    view: View | None,
) -> AnyResult:
    xp = namespace(answer.status)
    keys = (*spec.names, "mass")
    factors = {name: spec.role(name).factor(frame) for name in keys}

    def per_peak(x: Array, trailing: int = 0) -> Array:
        return x[..., 0, *[slice(None)] * trailing][()] if kind is Fit else x

    def named(columns: Array, names: tuple[str, ...] = keys) -> dict[str, Array]:
        return {name: columns[..., i][()] for i, name in enumerate(names)}

    def scaled(columns: Array) -> dict[str, Array]:
        return {name: x * factors[name] for name, x in named(per_peak(columns, 1)).items()}

    def per_draw(x: Array) -> Array:
        draws = answer.status.shape
        return xp.broadcast_to(x, draws) if draws else xp.asarray(x)[()]

    params = spec.restore(named(per_peak(answer.estimates, 1)), frame)
    mass = params.pop("mass")
    params |= {name: value + 0 * mass for name, value in fixed.items()}
    history = None
    if answer.history is not None:
        history = spec.restore(named(per_peak(answer.history, 2), (*keys, "log_likelihood")), frame)
        history["log_likelihood"] -= xp.log(frame.scale)
    stderr, paper_stderr, sensitivity = map(scaled, answer.spread)
    if answer.net_error is None:  # The total varies as a count does.
        of_total = answer.estimates[..., -1] / answer.size[..., None] ** 0.5
        net_error = xp.hypot(xp.hypot(stderr["mass"], sensitivity["mass"]), per_peak(of_total))
    else:
        net_error = per_peak(answer.net_error)
    details = FitDetails(
        table=answer.table,
        frame=Frame(*map(per_draw, frame)),
        size=answer.size,
        correlation=per_peak(answer.correlation, 2),
        visible=per_peak(answer.visible),
        form=per_peak(answer.form, 1),
        resolution=answer.resolution * frame.scale,
        bounds=frame.restore(answer.bounds),
        total=per_draw(total),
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
        n=per_draw(n),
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
    n: Array,
    unit: Unit,
    total: Array | None = None,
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
        return _in_data_units(kind, spec, answer, frame, fixed, n, total, unit, view)


def finished_result(result: AnyResult, valid: Flag, like: Sample, dtype: np.dtype) -> AnyResult:
    """Return a `Fit` or `Peaks` for the caller: of NumPy float64, or of JAX arrays as `like` is."""
    return finished(result, valid, like, dtype, must_be_finite=(result.params, result.stderr))
