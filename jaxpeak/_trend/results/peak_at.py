"""`PeakAt`: a trend's peak at some points, with errors by the delta method.

`peak_at` takes a `ConditionalPeak` and the points. It gives estimates whose errors join those of
the curve, of its scale and of the residuals' fit. The manual explains it in docs/trends.md, under
"Method".
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._results.estimates import Estimates
from jaxpeak._runtime.arrays import Array, Numeric, Params, divide, namespace, root, row_variances
from jaxpeak._trend.checking.covariates import Labels
from jaxpeak._trend.results import printing
from jaxpeak._trend.results.conditional import ConditionalPeak, loc_error

# The logarithm of a parameter is shifted by no more than this, or it would overflow.
_LARGEST_LOG_ERROR = 20.0


class _Details(NamedTuple):
    """The points, and what the methods of `Estimates` need at each of them."""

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
    distance: Numeric = 0.0,
    log_widening: Numeric = 0.0,
) -> Array:
    """Return how far one error moves the unbounded parameters, as (points, parameters).

    The error moves the residuals' unbounded parameters by `shifts`, the curve by `distance`, and
    the log-scale by `log_widening`. Its effect is found as a central difference.
    """
    xp = namespace(model, widening)
    spec = model.loc_scale.spec
    params = model.residuals.params
    ranges = dict(zip(spec.names, spec.ranges, strict=True))
    zero = xp.zeros_like(widening)

    def moved(side: int) -> Array:
        """Return the unbounded parameters after one error up (1) or down (-1)."""
        fitted = {
            name: allowed.bound(allowed.unbound(params[name]) + side * shifts.get(name, 0))
            for name, allowed in ranges.items()
        }
        found = model.params(fitted, zero + side * distance, widening * xp.exp(side * log_widening))
        columns = [allowed.unbound(found[name]) + zero for name, allowed in ranges.items()]
        return xp.stack(columns, axis=1)

    return (moved(1) - moved(-1)) / 2


def _covariance(
    model: ConditionalPeak,
    widening: Array,
    errors: Params,
    curve_variance: Array,
    log_scale_variance: Array,
) -> Array:
    """Return the covariance of the unbounded parameters, as (points, parameters, parameters).

    The residuals' fit has the `errors`, among them that of the curve's level. The variances
    `curve_variance` and `log_scale_variance` (points,) add the rest.
    """
    xp = namespace(model, widening)
    fit = model.residuals
    spec = model.loc_scale.spec
    loc_name = model.loc_scale.loc_name
    level_variance = (widening * loc_error(model.loc_scale, fit, errors)) ** 2
    if loc_name is None:
        level_variance = (widening * model.unit) ** 2 * model.curve_fit.level_variance
    effects = []
    for name, allowed in zip(spec.names, spec.ranges, strict=True):
        error = errors[name]
        if allowed.low > -np.inf:
            error = xp.minimum(error * allowed.slope(fit.params[name]), _LARGEST_LOG_ERROR)
        share = 1
        if name == loc_name:  # The level adds no more variance than the curve has at that point.
            share = xp.minimum(root(divide(curve_variance, level_variance)), 1)[:, None]
        effects.append(share * _effect(model, widening, {name: error}))
    effects = xp.stack(effects, axis=2)
    total = effects @ fit._details.correlation[None] @ xp.swapaxes(effects, 1, 2)
    # What remains of the curve's error, and the error of the log-scale, count as independent.
    of_curve = _effect(model, widening, {}, distance=root(curve_variance - level_variance))
    total = total + of_curve[:, :, None] * of_curve[:, None]
    of_scale = _effect(model, widening, {}, log_widening=root(log_scale_variance))
    return total + of_scale[:, :, None] * of_scale[:, None]


def _mass_errors(model: ConditionalPeak, x: Array, mass: Array) -> tuple[Array, Array]:
    """Return the standard error and the sensitivity of the `mass` at each point."""
    xp = namespace(model, x)
    fit = model.residuals
    size = model.size
    mean = model.curve_fit.mass
    # The share of the rows that reached the residuals' fit is random too.
    reached = divide(model.mass, fit.mass)
    overall = (reached * fit.stderr["mass"]) ** 2 + fit.mass**2 * reached * (1 - reached) / size
    # The overall variance has that of the mean log-odds already.
    local = model.term_variance(model.curve_fit.log_odds, x) - 1 / (size * mean * (1 - mean))
    stderr = root(overall + (mass * (1 - mass)) ** 2 * xp.maximum(local, 0))
    return stderr, reached * fit.sensitivity["mass"] + 0 * mass


def peak_at(model: ConditionalPeak, x: Array, labels: Labels) -> PeakAt:
    """Return the peak and its errors at the points `x`, which are (points, covariates)."""
    xp = namespace(model, x)
    spec = model.loc_scale.spec
    fit = model.residuals
    curve_fit = model.curve_fit
    centre = model.centre(x)
    widening = model.widening(x)
    mass = model.mass_at(x)
    params = {n: p + 0 * centre for n, p in model.params(fit.params, centre, widening).items()}
    jacobian = model.curve.jacobian(model.coefficients, x)
    sampled_variance, whole_variance = (
        row_variances(jacobian, covariance) * model.frame.scale**2
        for covariance in model.covariances
    )
    # The residuals' fit has the error of the mean log-scale already.
    log_scale_variance = model.term_variance(curve_fit.log_scale, x) - 0.5 / (
        model.size * curve_fit.mass
    )
    sampled = _covariance(model, widening, fit.stderr, sampled_variance, log_scale_variance)
    whole = _covariance(model, widening, fit._errors(), whole_variance, log_scale_variance)
    sampled_errors = root(xp.diagonal(sampled, axis1=1, axis2=2))
    errors = root(xp.diagonal(whole, axis1=1, axis2=2))

    def named(unbounded: Array) -> Params:
        """Return errors by name on the parameters' own scales. A fixed parameter has none."""
        columns = zip(spec.names, spec.ranges, unbounded.T, strict=True)
        return {
            name: error / allowed.slope(params[name]) * (name not in spec.fixed)
            for name, allowed, error in columns
        }

    stderr = named(sampled_errors)
    sensitivity = named(root(errors**2 - sampled_errors**2))
    stderr["mass"], sensitivity["mass"] = _mass_errors(model, x, mass)
    details = _Details(
        x=x,
        frame=model.loc_scale.frame(centre, model.unit),
        size=model.size - curve_fit.freedom + 0 * mass,
        correlation=divide(whole, errors[:, :, None] * errors[:, None]),
    )
    return PeakAt(
        params=params,
        mass=mass,
        stderr=stderr,
        sensitivity=sensitivity,
        _details=details,
        _spec=spec,
        _unit=fit._unit,
        _labels=labels,
    )
