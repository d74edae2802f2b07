"""`PeakAt`: a trend's peak at some points, with errors by the delta method.

`peak_at` takes a `ConditionalPeak` and the points. It gives estimates whose errors join those of
the curve, of its scale and of the residuals' fit. The manual explains it in docs/trends.md, under
"Method".

The mass is the peak's share of the rows. An estimate's sensitivity is how far it could move under
another model that fits about as well. Its whole error joins that and the standard error, which is
from sampling alone, in quadrature. The widening is the peak's scale at a point over its typical
scale, and the level is the curve's overall height. A parameter is unbounded once it is mapped onto
the whole line, as a scale is by its logarithm.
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
        # Adding `zero` gives a value at every point to a parameter that does not vary.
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
    # Each parameter's error is taken to the unbounded scale, and its effect is found alone. The
    # fit's correlations then join those effects.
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
    """Return the standard error and the sensitivity of the `mass` at each point.

    Four masses meet here. `mass` (points,) is the peak's share of the rows at each point, and
    `model.mass` its share of all rows. `fit.mass` is its share of only those rows that reached the
    residuals' fit. `curve_fit.mass` is the mean share in the curve's EM, which fitted the log-odds.
    """
    xp = namespace(model, x)
    fit = model.residuals
    size = model.size
    mean = model.curve_fit.mass
    # `model.mass` is `reached * fit.mass`, where `reached` is the share of the rows that reached
    # the residuals' fit. That share is binomial, so the product's variance has a term for each.
    reached = divide(model.mass, fit.mass)
    overall = (reached * fit.stderr["mass"]) ** 2 + fit.mass**2 * reached * (1 - reached) / size
    # The overall variance has that of the mean log-odds already, 1 / (n p (1 - p)), so it is taken
    # off. The rest is carried from the log-odds to the mass by the slope, `mass * (1 - mass)`.
    local = model.term_variance(model.curve_fit.log_odds, x) - 1 / (size * mean * (1 - mean))
    stderr = root(overall + (mass * (1 - mass)) ** 2 * xp.maximum(local, 0))
    # The sensitivity is the same everywhere. Adding `0 * mass` repeats it for each point.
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
    # Adding zero times an array (points,), here and below, repeats a value for each point.
    params = {n: p + 0 * centre for n, p in model.params(fit.params, centre, widening).items()}
    jacobian = model.curve.jacobian(model.coefficients, x)
    sampled_variance, whole_variance = (
        row_variances(jacobian, covariance) * model.frame.scale**2
        for covariance in model.covariances
    )
    # The residuals' fit has the variance of the mean log-scale already, which is 1 / (2 n) for a
    # normal peak of n rows. Where that leaves less than zero, `root` later gives zero.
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
        # The size sets the degrees of freedom of the intervals, so the curve's are taken off.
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
