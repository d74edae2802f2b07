"""The peak at any x, from the curve and the fit of its residuals."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import Unit
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, divide, namespace, root
from jaxpeak._numerics.units import Frame
from jaxpeak._results.estimates import Estimates
from jaxpeak._results.fit import Fit
from jaxpeak._results.quantile import normal_scores
from jaxpeak._trend.checking.covariates import Labels
from jaxpeak._trend.checking.rows import CheckedRows
from jaxpeak._trend.estimation.program import CurveFit, Estimate
from jaxpeak._trend.model.curves import Curve, ScaleDesign, Spline
from jaxpeak._trend.model.location_scale import LocationScale, Params
from jaxpeak._trend.model.regression import Term
from jaxpeak._trend.results import printing

# The doubt about what lies under the peak is mostly about its level. It multiplies the variance of
# the curve's shape by no more than this.
_MOST_INFLATION = 1.5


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


def _quadratic(rows: Array, covariance: Array) -> Array:
    return ((rows @ covariance) * rows).sum(axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConditionalPeak:
    """Methods take x as (points, covariates). Distances are those of `LocationScale`."""

    loc_scale: LocationScale = dataclasses.field(metadata={"static": True})
    curve: Curve
    tilt: ScaleDesign
    frame: Frame  # Of y, on the scale on which the support is unbounded.
    curve_fit: CurveFit
    residuals: Fit
    coefficients: Array  # The track's, lifted to the place of the residuals' peak.
    covariances: Array  # Theirs from sampling alone, and with every doubt.
    mass: Array
    size: Array
    extent: Array  # The least and the greatest of each covariate.

    @classmethod
    def of(
        cls,
        curve_fit: CurveFit,
        residuals: Fit,
        curve: Curve,
        tilt: ScaleDesign,
        frame: Frame,
        rows: CheckedRows,
        loc_scale: LocationScale,
    ) -> "ConditionalPeak":
        xp, unit = namespace(curve_fit, residuals), curve_fit.typical * frame.scale
        rise = (
            0.0
            if loc_scale.loc_name is None
            else loc_scale.centre(residuals.params) / unit - curve_fit.level
        )
        level_direction, covariances = (
            curve_fit.level_direction[:, None] * curve_fit.level_direction[None],
            [],
        )
        for errors, doubt in (
            (residuals.stderr, 0 * curve_fit.doubt),
            (residuals._errors(), curve_fit.doubt),
        ):
            error = _loc_error(loc_scale, residuals, errors) / unit
            # What blurs the level beyond the track's own reckoning blurs the shape too.
            factor = xp.clip(divide(error**2, curve_fit.level_variance), 1, _MOST_INFLATION)
            excess = xp.maximum(error**2 - factor * curve_fit.level_variance, 0)
            covariances.append(
                factor * curve_fit.centre.covariance + excess * level_direction + doubt
            )
        crossing = (1 - curve_fit.mass) * curve_fit.second_share
        return cls(
            loc_scale=loc_scale,
            curve=curve,
            tilt=tilt,
            frame=frame,
            curve_fit=curve_fit,
            residuals=residuals,
            coefficients=curve_fit.centre.coefficients + rise * curve_fit.level_direction,
            covariances=xp.stack(covariances),
            mass=residuals.mass * (1 - crossing) * rows.modelled,
            size=rows.amount.sum() / rows.modelled,
            extent=xp.stack([rows.x.min(axis=0), rows.x.max(axis=0)]),
        )

    @property
    def unit(self) -> Array:
        """The standard deviation to which all residuals were scaled."""
        return self.curve_fit.typical * self.frame.scale

    def _centre(self, x: Array) -> Array:
        return self.frame.restore(self.curve.values(self.coefficients, x))

    def _level(self, estimate: Estimate | Term, x: Array, variance: bool = False) -> Array:
        """A log-scale or log-odds, or its variance. Beyond the data it stays as at their ends."""
        xp, (coefficients, covariance) = namespace(self, x), estimate
        x = xp.clip(x, self.extent[:1], self.extent[1:])
        if not isinstance(self.curve, Spline) or coefficients.size == 1:
            design = self.tilt.encode(x)[:, : coefficients.size]
        elif variance:
            design = self.curve.jacobian(coefficients, x)
        else:
            return self.curve.values(coefficients, x)
        return _quadratic(design, covariance) if variance else design @ coefficients

    def _widening(self, x: Array) -> Array:
        xp = namespace(self, x)
        if not self.loc_scale.scale_varies:
            return xp.ones_like(x[:, 0])
        return xp.exp(self._level(self.curve_fit.log_scale, x)) / self.curve_fit.typical

    def _mass_at(self, x: Array) -> Array:
        """The track's, with its odds scaled to the mass that the residuals have."""
        xp, mean = namespace(self, x), self.curve_fit.mass
        ratio = (
            xp.exp(xp.clip(self._level(self.curve_fit.log_odds, x), -30, 30)) * (1 - mean) / mean
        )
        return self.mass * ratio / (self.mass * ratio + 1 - self.mass)

    def _params(self, fitted: Params, distance: Array, widening: Array) -> Params:
        """The residuals' peak, or one like it, widened about its place and then moved."""
        at_zero = self.loc_scale.moved(
            fitted, -self.loc_scale.centre(self.residuals.params) + 0 * self.mass
        )
        return self.loc_scale.moved(self.loc_scale.widened(at_zero, widening), distance)

    def _covariance(self, x: Array, errors: Params, covariance: Array) -> Array:
        """Of the parameters at each point, each on the scale on which it is unbounded."""
        xp, spec, fit = namespace(self, x), self.loc_scale.spec, self.residuals
        widening, ranges = self._widening(x), dict(zip(spec.names, spec.ranges, strict=True))
        here, curve_fit = xp.zeros_like(widening), self.curve_fit

        def shift(params: Params, distance: Array = 0.0, log_widening: Array = 0.0) -> Array:
            """Half of what changes between one error down and one error up."""
            ends = []
            for side in 1, -1:
                fitted = {
                    n: r.bound(r.unbound(fit.params[n]) + side * params.get(n, 0))
                    for n, r in ranges.items()
                }
                found = self._params(
                    fitted, here + side * distance, widening * xp.exp(side * log_widening)
                )
                ends.append(
                    xp.stack([r.unbound(found[n]) + here for n, r in ranges.items()], axis=1)
                )
            return (ends[0] - ends[1]) / 2

        # The residuals' fit has the error of the curve's level, and the track has the rest.
        whole = (
            _quadratic(self.curve.jacobian(self.coefficients, x), covariance) * self.frame.scale**2
        )
        level = (widening * _loc_error(self.loc_scale, fit, errors)) ** 2
        if self.loc_scale.loc_name is None:
            level = (widening * self.unit) ** 2 * curve_fit.level_variance
        own = {
            n: xp.minimum(errors[n] * r.slope(fit.params[n]), 20) if r.low > -np.inf else errors[n]
            for n, r in ranges.items()
        }
        shifts = [shift({n: own[n]}) for n in spec.names]
        if self.loc_scale.loc_name is not None:
            shifts[spec.names.index(self.loc_scale.loc_name)] *= xp.minimum(
                root(divide(whole, level)), 1
            )[:, None]
        shifts = xp.stack(shifts, axis=2)
        total = shifts @ fit._details.correlation[None] @ xp.swapaxes(shifts, 1, 2)
        scale_variance = self._level(curve_fit.log_scale, x, variance=True) - 0.5 / (
            self.size * curve_fit.mass
        )
        for extra in shift({}, root(whole - level)), shift({}, 0.0, root(scale_variance)):
            total = total + extra[:, :, None] * extra[:, None]
        return total

    def _mass_errors(self, x: Array, mass: Array) -> tuple[Array, Array]:
        fit, size, xp = self.residuals, self.size, namespace(self, x)
        # The share of the rows that reached the residuals' fit is random too.
        reached = divide(self.mass, fit.mass)
        overall = (reached * fit.stderr["mass"]) ** 2 + fit.mass**2 * reached * (1 - reached) / size
        mean = self.curve_fit.mass
        local = self._level(self.curve_fit.log_odds, x, variance=True) - 1 / (
            size * mean * (1 - mean)
        )
        stderr = root(overall + (mass * (1 - mass)) ** 2 * xp.maximum(local, 0))
        return stderr, reached * fit.sensitivity["mass"] + 0 * mass

    def peak_at(self, x: Array, labels: Labels) -> PeakAt:
        xp, spec, fit = namespace(self, x), self.loc_scale.spec, self.residuals
        centre, widening, mass = self._centre(x), self._widening(x), self._mass_at(x)
        params = {
            n: value + 0 * centre for n, value in self._params(fit.params, centre, widening).items()
        }
        sampled, whole = (
            self._covariance(x, *pair)
            for pair in zip((fit.stderr, fit._errors()), self.covariances, strict=True)
        )
        sampled, errors = (root(xp.diagonal(c, axis1=1, axis2=2)) for c in (sampled, whole))

        def named(unbounded: Array, of_mass: Array) -> Params:
            pairs = zip(spec.names, spec.ranges, unbounded.T, strict=True)
            return {n: e / r.slope(params[n]) * (n not in spec.fixed) for n, r, e in pairs} | {
                "mass": of_mass
            }

        of_mass = self._mass_errors(x, mass)
        details = _Details(
            x=x,
            frame=self.loc_scale.frame(centre, self.unit),
            size=self.size - self.curve_fit.freedom + 0 * mass,
            correlation=divide(whole, errors[:, :, None] * errors[:, None]),
        )
        stderr, sensitivity = (
            named(sampled, of_mass[0]),
            named(root(errors**2 - sampled**2), of_mass[1]),
        )
        return PeakAt(params, mass, stderr, sensitivity, details, spec, fit._unit, labels)

    def _as_residuals(self, x: Array, y: Array, sigma: Array | None) -> tuple[Array, Array, Array]:
        """Rows as the residuals' fit would have seen them; their known variances and widening."""
        xp, support = namespace(self, x, y), self.loc_scale.spec.support
        known = (
            self.curve_fit.known * self.frame.scale**2
            if sigma is None
            else (sigma * support.slope(y)) ** 2
        )
        known = known + (self.curve_fit.round_off * self.frame.scale) ** 2
        widening = self._widening(x)
        if self.loc_scale.scale_varies:
            widening = xp.sqrt(widening**2 + known / self.unit**2)
        distance = (support.unbound(y) - self._centre(x)) / widening
        distance = distance + self.loc_scale.centre(self.residuals.params)
        return xp.where(y > support.low, support.bound(distance), y + 0 * x[:, 0]), known, widening

    def membership(self, x: Array, y: Array, sigma: Array | None) -> Array:
        xp, fit, curve_fit, support = (
            namespace(self, x, y),
            self.residuals,
            self.curve_fit,
            self.loc_scale.spec.support,
        )
        residual, known, widening = self._as_residuals(x, y, sigma)
        logs = xp.asarray(fit.mixture.log_densities(residual), y.dtype)
        logs = (
            logs - xp.log(widening * support.slope(xp.where(y > support.low, residual, 1)))[:, None]
        )
        mass = self._mass_at(x)
        rest = xp.log(xp.maximum(1 - mass, np.finfo(np.float32).eps))
        variance = (
            xp.exp(self._level(curve_fit.second.log_scale, x)) * self.frame.scale
        ) ** 2 + known
        distance = support.unbound(y) - self.frame.restore(
            self.curve.values(curve_fit.second.centre.coefficients, x)
        )
        second = -(distance**2 / variance + xp.log(2 * np.pi * variance)) / 2
        share = xp.minimum(
            divide((1 - curve_fit.mass) * curve_fit.second_share, 1 - self.mass), 0.999
        )
        second = xp.where((share > 0) & (y > support.low), second + xp.log(share + 1e-30), -xp.inf)
        others = rest + xp.logaddexp(logs[:, 1] + xp.log1p(-share), second)
        peak = logs[:, 0] + xp.log(mass / fit._details.visible)
        found = xp.where(peak > -xp.inf, xp.exp(peak - xp.logaddexp(peak, others)), 0)
        return xp.where(xp.isnan(residual), xp.nan, found)

    def z_scores(self, x: Array, y: Array, sigma: Array | None) -> Array:
        xp, fit = namespace(self, x, y), self.residuals
        residual = self._as_residuals(x, y, sigma)[0]
        if self.loc_scale.spec.distribution is dist.Normal:
            return (residual - fit.loc) / fit.scale
        possible = residual > self.loc_scale.spec.support.low
        spec, frame = self.loc_scale.spec, fit._details.frame
        z = frame.standardise(xp.where(possible, residual, 1))
        scores = xp.asarray(normal_scores(spec, spec.standardise(fit.params, frame), z), y.dtype)
        return xp.where(possible | xp.isnan(residual), xp.where(possible, scores, xp.nan), -xp.inf)


def _loc_error(loc_scale: LocationScale, residuals: Fit, errors: Params) -> Array:
    """The error of the residuals' place, as a distance."""
    if loc_scale.loc_name is None:
        return 0 * residuals.mass
    error = errors[loc_scale.loc_name]
    return error / residuals.params[loc_scale.loc_name] if loc_scale.loc_is_positive else error
