"""`PeakAt`: a trend's peak at some points, with errors by the delta method."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._results.estimates import Estimates
from jaxpeak._runtime.arrays import Array, Params, divide, namespace, root, row_variances
from jaxpeak._trend.checking.covariates import Labels
from jaxpeak._trend.results import printing
from jaxpeak._trend.results.conditional import ConditionalPeak, loc_error

# The logarithm of a parameter is shifted by no more than this, or it would overflow.
_LARGEST_LOG_ERROR = 20.0


class _Details(NamedTuple):
    x: Array
    frame: Frame
    size: Array
    correlation: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PeakAt(Estimates):
    """A trend's peak at some points. The fields mean what they do in `Fit`."""

    params: dict[str, Array]
    mass: Array
    stderr: dict[str, Array]
    sensitivity: dict[str, Array]
    _details: _Details
    _spec: FamilySpec = dataclasses.field(metadata={"static": True})
    _unit: Unit = dataclasses.field(metadata={"static": True})
    _labels: Labels = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return printing.points_as_text(self)


def _effect(
    model: ConditionalPeak,
    widening: Array,
    shifts: Params,
    distance: Array = 0.0,
    log_widening: Array = 0.0,
) -> Array:
    """(points, parameters): the central difference of the unbounded parameters over one error.

    It moves the residuals' unbounded parameters by `shifts`, and the curve and its scale as given.
    """
    xp = namespace(model, widening)
    spec = model.loc_scale.spec
    params = model.residuals.params
    ranges = dict(zip(spec.names, spec.ranges, strict=True))
    zero = xp.zeros_like(widening)

    def moved(side: int) -> Array:
        fitted = {
            n: r.bound(r.unbound(params[n]) + side * shifts.get(n, 0)) for n, r in ranges.items()
        }
        found = model.params(fitted, zero + side * distance, widening * xp.exp(side * log_widening))
        return xp.stack([r.unbound(found[n]) + zero for n, r in ranges.items()], axis=1)

    return (moved(1) - moved(-1)) / 2


def _covariance(
    model: ConditionalPeak, widening: Array, errors: Params, of_curve: Array, of_log_scale: Array
) -> Array:
    """(points, parameters, parameters), each on the scale on which it is unbounded.

    The residuals' fit has the `errors`, among them that of the curve's level. The variances
    `of_curve` and `of_log_scale` (points,) add the rest.
    """
    xp = namespace(model, widening)
    fit = model.residuals
    spec, loc_name, _ = model.loc_scale
    of_level = (widening * loc_error(model.loc_scale, fit, errors)) ** 2
    if loc_name is None:
        of_level = (widening * model.unit) ** 2 * model.curve_fit.level_variance
    effects = []
    for name, allowed in zip(spec.names, spec.ranges, strict=True):
        error = errors[name]
        if allowed.low > -np.inf:
            error = xp.minimum(error * allowed.slope(fit.params[name]), _LARGEST_LOG_ERROR)
        share = xp.minimum(root(divide(of_curve, of_level)), 1)[:, None] if name == loc_name else 1
        effects.append(share * _effect(model, widening, {name: error}))
    effects = xp.stack(effects, axis=2)
    total = effects @ fit._details.correlation[None] @ xp.swapaxes(effects, 1, 2)
    for distance, log_widening in (root(of_curve - of_level), 0.0), (0.0, root(of_log_scale)):
        effect = _effect(model, widening, {}, distance, log_widening)
        total = total + effect[:, :, None] * effect[:, None]
    return total


def _mass_errors(model: ConditionalPeak, x: Array, mass: Array) -> tuple[Array, Array]:
    """The standard error and the sensitivity of the `mass` at each point."""
    xp = namespace(model, x)
    fit = model.residuals
    size = model.size
    mean = model.curve_fit.mass
    # The share of the rows that reached the residuals' fit is random too.
    reached = divide(model.mass, fit.mass)
    overall = (reached * fit.stderr["mass"]) ** 2 + fit.mass**2 * reached * (1 - reached) / size
    local = model.term_variance(model.curve_fit.log_odds, x) - 1 / (size * mean * (1 - mean))
    stderr = root(overall + (mass * (1 - mass)) ** 2 * xp.maximum(local, 0))
    return stderr, reached * fit.sensitivity["mass"] + 0 * mass


def peak_at(model: ConditionalPeak, x: Array, labels: Labels) -> PeakAt:
    """At `x` (points, covariates)."""
    xp = namespace(model, x)
    spec = model.loc_scale.spec
    fit = model.residuals
    curve_fit = model.curve_fit
    centre = model.centre(x)
    widening = model.widening(x)
    mass = model.mass_at(x)
    params = {n: p + 0 * centre for n, p in model.params(fit.params, centre, widening).items()}
    jacobian = model.curve.jacobian(model.coefficients, x)
    of_curve = [row_variances(jacobian, c) * model.frame.scale**2 for c in model.covariances]
    # The residuals' fit has the error of the mean log-scale already.
    of_log_scale = model.term_variance(curve_fit.log_scale, x) - 0.5 / (model.size * curve_fit.mass)
    sampled = _covariance(model, widening, fit.stderr, of_curve[0], of_log_scale)
    whole = _covariance(model, widening, fit._errors(), of_curve[1], of_log_scale)
    sampled, errors = (root(xp.diagonal(c, axis1=1, axis2=2)) for c in (sampled, whole))

    def named(unbounded: Array) -> Params:
        columns = zip(spec.names, spec.ranges, unbounded.T, strict=True)
        return {n: e / r.slope(params[n]) * (n not in spec.fixed) for n, r, e in columns}

    stderr = named(sampled)
    sensitivity = named(root(errors**2 - sampled**2))
    stderr["mass"], sensitivity["mass"] = _mass_errors(model, x, mass)
    details = _Details(
        x=x,
        frame=model.loc_scale.frame(centre, model.unit),
        size=model.size - curve_fit.freedom + 0 * mass,
        correlation=divide(whole, errors[:, :, None] * errors[:, None]),
    )
    return PeakAt(params, mass, stderr, sensitivity, details, spec, fit._unit, labels)
