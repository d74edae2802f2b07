"""The peak at any x, from the fitted curve and the `Fit` of its residuals.

`ConditionalPeak` takes those two, and gives the peak's centre, width and mass at any points, and
each row's membership and z-score. The manual explains it in docs/trends.md, under "Method".

The mass is the peak's share of the rows. The curve's level is its overall height, as against its
shape. `frame` holds the centre and the spread by which y was standardised. A `support` is the
family's range: `unbound` maps it onto the whole line (by a logarithm, for positive values), `bound`
maps it back, and `slope` is the derivative of `unbound`.
"""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpeak._numerics.units import Frame
from jaxpeak._results.fit import Fit
from jaxpeak._results.quantile import normal_scores
from jaxpeak._runtime.arrays import LEAST, Array, Numeric, Params, divide, namespace, row_variances
from jaxpeak._trend.checking.models import CurveSetup
from jaxpeak._trend.checking.rows import CheckedRows
from jaxpeak._trend.estimation.report import CurveFit, Estimate
from jaxpeak._trend.model.curves import Curve, ScaleDesign, Spline
from jaxpeak._trend.model.location_scale import LocationScale
from jaxpeak._trend.model.regression import Term

# The doubt about what lies under the peak is mostly about its level. It multiplies the variance of
# the curve's shape by no more than this.
_MOST_INFLATION = 1.5
# Beyond these log-odds, a mass is zero or one in float32.
_LOG_ODDS_LIMIT = 30.0
# A crossing curve holds at most this share of the other rows, so that the background keeps some.
_MOST_CROSSING_SHARE = 0.999


def loc_error(loc_scale: LocationScale, residuals: Fit, errors: Params) -> Array:
    """Return the error of the residuals' place as a distance, given their parameters' `errors`."""
    name = loc_scale.loc_name
    if name is None:
        # Without a loc there is no such error. The mass only lends the zero its array type.
        return 0 * residuals.mass
    return errors[name] / residuals.params[name] if loc_scale.loc_is_positive else errors[name]


def _with_level_error(curve_fit: CurveFit, error: Array) -> Array:
    """Return the coefficients' covariance, given that the curve's level has this `error`.

    The error is in units of the peak's scale.
    """
    xp = namespace(curve_fit, error)
    # The coefficients move by `direction` when the level rises by one scale.
    direction = curve_fit.level_direction
    # What blurs the level beyond the curve's own reckoning blurs its shape too.
    factor = xp.clip(divide(error**2, curve_fit.level_variance), 1, _MOST_INFLATION)
    # What the factor leaves of the level's variance is added along that direction alone.
    excess = xp.maximum(error**2 - factor * curve_fit.level_variance, 0)
    return factor * curve_fit.centre.covariance + excess * direction[:, None] * direction[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConditionalPeak:
    """The distribution of y at any x: the residuals' peak, widened and moved onto the curve.

    Methods take x as (points, covariates), and give one value for each point. Distances are those
    of `LocationScale`, on the scale on which the support is unbounded.
    """

    loc_scale: LocationScale = dataclasses.field(metadata={"static": True})
    curve: Curve
    tilt: ScaleDesign  # The terms of a log-scale or of log-odds that are not smooth.
    frame: Frame  # The standard units of y, on the scale on which the support is unbounded.
    curve_fit: CurveFit
    residuals: Fit
    coefficients: Array  # The curve's coefficients, moved to the place of the residuals' peak.
    covariances: Array  # Their covariance from sampling alone, and then with every doubt.
    mass: Array  # The peak's share of all rows.
    size: Array  # The size of the whole sample, with the rows that were not modelled.
    extent: Array  # The least and the greatest of each covariate.

    @classmethod
    def of(
        cls,
        curve_fit: CurveFit,
        residuals: Fit,
        setup: CurveSetup,
        frame: Frame,
        rows: CheckedRows,
        loc_scale: LocationScale,
    ) -> "ConditionalPeak":
        """Return the peak that joins a curve to the fit of its residuals.

        The curve's shape comes from `curve_fit`. Its level, and the peak's width, shape and mass,
        come from `residuals`.
        """
        xp = namespace(curve_fit, residuals)
        unit = curve_fit.typical * frame.scale
        # The curve rises, in scales, from the mean residual of its own rows to the residuals' peak.
        rise: Numeric = 0.0
        if loc_scale.loc_name is not None:
            rise = loc_scale.centre(residuals.params) / unit - curve_fit.level
        # `_errors()` adds to the standard errors the doubt about the model of the residuals.
        sampled, whole = (
            _with_level_error(curve_fit, loc_error(loc_scale, residuals, errors) / unit)
            for errors in (residuals.stderr, residuals._errors())
        )
        return cls(
            loc_scale=loc_scale,
            curve=setup.curve,
            tilt=setup.tilt,
            frame=frame,
            curve_fit=curve_fit,
            residuals=residuals,
            coefficients=curve_fit.centre.coefficients + rise * curve_fit.level_direction,
            covariances=xp.stack([sampled, whole + curve_fit.doubt]),
            # The residuals' fit saw neither a crossing curve's rows, nor those that were set aside
            # before the fit, so its mass is a share of the rest.
            mass=residuals.mass * (1 - curve_fit.second_mass) * rows.modelled,
            size=rows.amount.sum() / rows.modelled,
            extent=xp.stack([rows.x.min(axis=0), rows.x.max(axis=0)]),
        )

    @property
    def unit(self) -> Array:
        """The standard deviation to which all residuals were scaled."""
        return self.curve_fit.typical * self.frame.scale

    def centre(self, x: Array) -> Array:
        """Return the curve at each point, as a distance."""
        return self.frame.restore(self.curve.values(self.coefficients, x))

    def _within_data(self, x: Array) -> Array:
        """Return the points, with each covariate clipped to its range in the data."""
        return namespace(self, x).clip(x, self.extent[:1], self.extent[1:])

    def _is_smooth(self, coefficients: Array) -> bool:
        """Return whether a log-scale or log-odds with these coefficients is a spline."""
        return isinstance(self.curve, Spline) and coefficients.size > 1

    def _term(self, term: Estimate | Term, x: Array) -> Array:
        """Return a log-scale or log-odds at each point. Beyond the data it is as at their ends."""
        x = self._within_data(x)
        coefficients = term.coefficients
        if self._is_smooth(coefficients):
            return self.curve.values(coefficients, x)
        # A constant has one coefficient, and so takes only the design's column of ones.
        return self.tilt.encode(x)[:, : coefficients.size] @ coefficients

    def term_variance(self, term: Estimate, x: Array) -> Array:
        """Return the variance of a log-scale or of log-odds at each point."""
        x = self._within_data(x)
        coefficients, covariance = term
        if self._is_smooth(coefficients):
            return row_variances(self.curve.jacobian(coefficients, x), covariance)
        return row_variances(self.tilt.encode(x)[:, : coefficients.size], covariance)

    def widening(self, x: Array) -> Array:
        """Return the peak's scale at each point, as a multiple of `unit`."""
        xp = namespace(self, x)
        if not self.loc_scale.scale_varies:
            return xp.ones_like(x[:, 0])
        return xp.exp(self._term(self.curve_fit.log_scale, x)) / self.curve_fit.typical

    def mass_at(self, x: Array) -> Array:
        """Return the peak's mass at each point.

        It is that of the curve's EM, with its odds scaled to the mass that the residuals have.
        """
        xp = namespace(self, x)
        mean = self.curve_fit.mass
        log_odds = xp.clip(
            self._term(self.curve_fit.log_odds, x), -_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT
        )
        # `ratio` is EM's odds at each point over the odds of its mean mass. It multiplies the odds
        # of `self.mass`, and the last line turns the product back into a probability.
        ratio = xp.exp(log_odds) * (1 - mean) / mean
        return self.mass * ratio / (self.mass * ratio + 1 - self.mass)

    def params(self, fitted: Params, distance: Array, widening: Array) -> Params:
        """Return the parameters of a peak that is widened about its place and then moved.

        `fitted` are the parameters of the residuals' peak, or of one like it.
        """
        family = self.loc_scale
        # Without a loc the centre is a plain 0.0, which `0 * self.mass` makes an array like ours.
        at_zero = family.moved(fitted, -family.centre(self.residuals.params) + 0 * self.mass)
        return family.moved(family.widened(at_zero, widening), distance)

    def _as_residuals(self, x: Array, y: Array, sigma: Array | None) -> tuple[Array, Array, Array]:
        """Return the rows' residuals as their fit saw them, their known variances and widening.

        Without `sigma`, each row has the typical known error. A y below the support is left as it
        is.
        """
        xp = namespace(self, x, y)
        support = self.loc_scale.spec.support
        scale = self.frame.scale
        if sigma is None:
            known = self.curve_fit.known * scale**2
        else:
            known = (sigma * support.slope(y)) ** 2
        known = known + (self.curve_fit.round_off * scale) ** 2
        widening = self.widening(x)
        if self.loc_scale.scale_varies:
            widening = xp.sqrt(widening**2 + known / self.unit**2)
        distance = (support.unbound(y) - self.centre(x)) / widening
        distance = distance + self.loc_scale.centre(self.residuals.params)
        # Adding `0 * x` lets a missing x give NaN below the support too.
        residual = xp.where(y > support.low, support.bound(distance), y + 0 * x[:, 0])
        return residual, known, widening

    def _second_log_density(self, x: Array, y: Array, known: Array) -> Array:
        """Return the log-density of each row under the crossing curve.

        `y` is on the scale on which the support is unbounded, and `known` is its known variance.
        """
        xp = namespace(self, x, y)
        centre, log_scale = self.curve_fit.second
        variance = (xp.exp(self._term(log_scale, x)) * self.frame.scale) ** 2 + known
        distance = y - self.frame.restore(self.curve.values(centre.coefficients, x))
        return -(distance**2 / variance + xp.log(2 * np.pi * variance)) / 2

    def membership(self, x: Array, y: Array, sigma: Array | None) -> Array:
        """Return the probability that each row belongs to the peak.

        The alternatives are the background of the residuals, and a curve that crosses the peak's.
        """
        xp = namespace(self, x, y)
        fit = self.residuals
        support = self.loc_scale.spec.support
        residual, known, widening = self._as_residuals(x, y, sigma)
        possible = y > support.low
        mass = self.mass_at(x)
        # The Jacobian turns densities of the residual into those of y on the unbounded scale.
        log_jacobian = xp.log(widening * support.slope(xp.where(possible, residual, 1)))
        log_densities = xp.asarray(fit.mixture.log_densities(residual), y.dtype)
        log_peak, log_background = log_densities.T - log_jacobian[None]

        # The crossing curve holds this share of the rows outside the peak.
        share = xp.minimum(divide(self.curve_fit.second_mass, 1 - self.mass), _MOST_CROSSING_SHARE)
        log_second = self._second_log_density(x, support.unbound(y), known) + xp.log(share + LEAST)
        log_second = xp.where((share > 0) & possible, log_second, -xp.inf)
        log_other_mass = xp.log(xp.maximum(1 - mass, np.finfo(np.float32).eps))
        log_others = log_other_mass + xp.logaddexp(log_background + xp.log1p(-share), log_second)

        # `visible` is the share of the peak inside any hard edges at which the residuals are cut
        # off.
        log_peak = log_peak + xp.log(mass / fit._details.visible)
        found = xp.where(
            log_peak > -xp.inf, xp.exp(log_peak - xp.logaddexp(log_peak, log_others)), 0
        )
        return xp.where(xp.isnan(residual), xp.nan, found)

    def z_scores(self, x: Array, y: Array, sigma: Array | None) -> Array:
        """Return each row's normal score under the peak, which is -inf below the support."""
        xp = namespace(self, x, y)
        fit = self.residuals
        residual = self._as_residuals(x, y, sigma)[0]
        if self.loc_scale.spec.distribution is dist.Normal:
            return (residual - fit.loc) / fit.scale
        possible = residual > self.loc_scale.spec.support.low
        spec = self.loc_scale.spec
        frame = fit._details.frame
        # The 1 is a placeholder inside the support. The last line discards its score.
        z = frame.standardise(xp.where(possible, residual, 1))
        scores = xp.asarray(normal_scores(spec, spec.standardise(fit.params, frame), z), y.dtype)
        return xp.where(possible | xp.isnan(residual), xp.where(possible, scores, xp.nan), -xp.inf)
