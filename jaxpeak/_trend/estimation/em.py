"""The plug-in EM, with a regression for its M-step.

Each row belongs to a normal peak around the curve, to a second curve, to a background that
follows the trend, or to a floor that ignores it. The E-step judges a row by the fit of all the
others, so that no curve earns anything by bending towards it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._plugin.kde import FftBackground, place, smoother
from jaxpeak._plugin.steps import e_step, optax_m_step
from jaxpeak._runtime.arrays import (
    HUGE,
    TINY,
    Array,
    divide,
    pick,
    round_off,
    without_gradient,
    zeros_like_result,
)
from jaxpeak._trend.model.curves import Curve, Formula, Spline
from jaxpeak._trend.model.regression import Basis, Design, Term, inverse, scoring_step

# The background's bandwidth in scales of the peak, too wide to take its place. It grows in
# proportion beyond this many scales, so that a grid of this many nodes reaches ten thousand.
BANDWIDTH = 2.5
_EVEN_RANGE = 8.0
_NODES = 128
# The floor is the same estimate of y itself, at a scale of at least this share of y's densest
# half. This share of it has Cauchy's density instead, under which no lone outlier is impossible.
_FLOOR_DETAIL = 0.05
_STRAYS = 0.1
# But no more rows than this: in a large sample, Cauchy's hump under the peak would tip its slope.
_MOST_STRAYS = 50.0
# Rows that the floor, and the peak, hold in advance, so that neither can vanish.
_PRIOR_ROWS = 0.5
# A row that fixes the curve alone is still judged with this share of its own information left.
_LEAST_FREEDOM = 0.02
# A second band fades from where it is this many times as remote from its own rows as the peak is.
_REMOTE = 2.0
# A scale tilts only where that gains this much in chi-squared, as chance does once in 200 samples.
_TILT_CAUTION = 8.0
# The most that a log-scale changes anywhere in one step.
_SCALE_STEP = 1.0
# Marquardt's dampings, all of which a Gauss-Newton step tries.
_DAMPINGS = (0.0, 1e-5, 1e-4, 1e-3, 0.03, 1.0, 30.0, 1e3)
# A function has spare parameters if the slightest damping takes away more than this many of them.
_MOST_UNFIXED = 2.5
# It then takes only steps that gain this much in chi-squared, half of what one parameter does.
_LEAST_GAIN = 0.5
# A scale within this many round-off errors of zero is none.
_LEAST_SCALE = 100.0
# Limits that keep squares and exponentials within float32: on a normal score, and a log-scale.
_FAR_SCORE = 1e4
_LOG_SCALE_LIMIT = 18.0
# The rows of `TrendState.responsibilities`.
PEAK, SECOND, FOLLOWING, FLOOR = range(4)
# A loss within this share of the least is as good: near the bottom, round-off hides differences.
_EQUAL_LOSS = 1e-4
# In a sum of squares, a normal score counts as no more than this.
CAPPED_SCORE = 30.0


def least_scale(dtype: Any) -> float:
    return _LEAST_SCALE * float(jnp.finfo(dtype).eps)


def is_collapsed(scale: Array) -> Array:
    return scale < least_scale(scale.dtype)


class TrendRows(NamedTuple):
    """The data, with y in standard units. Rows that pad or cannot be used have no amount."""

    x: Array  # As the curve encodes it.
    y: Array
    known: Array  # The variance of y's known error.
    amount: Array
    unit: Array  # The weight of one of the row's repeats.
    tilt: Array  # x as `ScaleDesign` encodes it.


class Band(NamedTuple):
    """A curve, and the scatter around it."""

    centre: Term
    log_scale: Term


class TrendState(NamedTuple):
    """What EM iterates."""

    bands: Band  # Stacked: the peak's, and a second one if there is room for it.
    log_odds: Term  # Of the peak's mass.
    responsibilities: Array  # (parts of the model, rows)

    @property
    def peak(self) -> Band:
        return pick(self.bands, PEAK)


class BandFit(NamedTuple):
    """One band after an M-step. Apart from the covariances, each field is (rows,)."""

    values: Array
    covariance: Array  # Of the curve's coefficients, if the responsibilities were known.
    scale_covariance: Array
    scale: Array  # The standard deviation, with the known error.
    leverage: Array
    relative_leverage: Array  # Over its mean on the band's own rows.
    z: Array
    density: Array  # Under the fit of the other rows.


class StepDetails(NamedTuple):
    """What one iteration saw."""

    bands: BandFit
    mass: Array
    odds_covariance: Array

    @property
    def peak(self) -> BandFit:
        return pick(self.bands, PEAK)


class TrendModel(NamedTuple):
    """The rows and the kind of curve, with what may vary along it."""

    curve: Curve
    rows: TrendRows
    scale_varies: bool  # Whether the family lets the scale vary.
    all_smooth: bool = False  # Whether the scale and the mass may bend as a smooth curve does.
    optimiser: Any = None

    @property
    def odds_basis(self) -> Basis:
        if self.all_smooth and isinstance(self.curve, Spline):
            return Basis(self.curve.design(self.rows.x), self.curve.penalty_to_constant)
        return Basis(Design(self.rows.tilt[:, :1]))

    @property
    def scale_basis(self) -> Basis:
        """A line's scale may tilt, since a band of even width would cut a fan at a random slope."""
        tilt = self.rows.tilt
        if not self.scale_varies:
            return Basis(Design(tilt[:, :1]))
        if self.all_smooth and isinstance(self.curve, Spline):
            return self.odds_basis
        return Basis(Design(tilt), jnp.ones_like(tilt[0]).at[0].set(0), _TILT_CAUTION)

    def centre_basis(self, design: Design) -> Basis:
        roughness = self.curve.roughness if isinstance(self.curve, Spline) else None
        return Basis(design, self.curve.penalty, roughness=roughness)

    def regress(self, term: Term, weights: Array) -> tuple[Term, Array]:
        """One step of weighted least squares, and the covariance."""
        curve = self.curve
        x, y, *_ = self.rows
        values, design = curve.linearised(term.coefficients, x)
        scores = weights * (y - values)
        if not isinstance(curve, Formula):
            return scoring_step(term, self.centre_basis(design), scores, weights)

        def loss(coefficients: Array) -> Array:
            errors = jnp.where(weights > 0, y - curve.at(coefficients, x), 0)
            return jnp.nan_to_num(weights @ errors**2, nan=jnp.inf)

        gram = design.gram(weights)
        old = term.coefficients
        covariances = jax.vmap(inverse, (None, 0))(gram, jnp.array(_DAMPINGS, y.dtype))
        if self.optimiser is not None:
            size = self.rows.amount.sum()
            information = (gram + 1e-4 * jnp.diag(jnp.diag(gram) + TINY)) / size
            free = jnp.ones(old.size, bool)
            moved = optax_m_step(
                self.optimiser, lambda b: -loss(b) / size / 2, old, free, information
            )
            return term._replace(coefficients=moved), covariances[0]
        trials = jnp.concatenate(
            [old[None] + covariances @ design.transposed_times(scores), old[None]]
        )
        losses = jax.vmap(loss)(without_gradient(trials))
        # Among equals, the least damped step wins.
        best = jnp.argmax(losses <= without_gradient(losses.min()) * (1 + _EQUAL_LOSS))
        # Parameters that the data do not fix could creep after the noise for ever.
        unfixed = old.size - without_gradient(jnp.sum(covariances[1] * gram))
        is_idle = (unfixed > _MOST_UNFIXED) & (losses[-1] - losses[best] < _LEAST_GAIN)
        # The derivative stays that of a step, so that the fixed point has one.
        damped = trials[1]
        moved = jnp.where(
            is_idle, without_gradient(old) + (damped - without_gradient(damped)), trials[best]
        )
        return term._replace(coefficients=moved), covariances[0]

    def _variances(self, log_scale: Term) -> tuple[Array, Array]:
        """A band's own at each row; and with the row's known error and round-off."""
        y = self.rows.y
        log_scales = self.scale_basis.design.times(log_scale.coefficients)
        least = (round_off(y.dtype) * (1 + jnp.minimum(jnp.abs(y), 1e3))) ** 2
        own = jnp.exp(2 * jnp.clip(log_scales, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT))
        return own, own + self.rows.known + least

    def _scale_step(
        self, old: Term, weight: Array, errors: Array, freedom: Array
    ) -> tuple[Term, Array]:
        """Fisher scoring, and its covariance. `freedom` is one less the leverage."""
        own, total = self._variances(old)
        share = own / total
        squares = jnp.minimum(errors**2 / total, _FAR_SCORE)
        # One row's worth of push keeps the scale from zero where known errors explain all.
        push = divide(weight, weight.sum())
        gradients = weight * share * (squares - freedom) + push
        # Far below its place, the scale would overshoot by the expected information.
        information = 2 * weight * share**2 * jnp.maximum(push @ squares, 1) + 2 * push
        return scoring_step(old, self.scale_basis, gradients, information, _SCALE_STEP)

    def _m_step(self, band: Band, responsibility: Array) -> tuple[Band, BandFit]:
        rows = self.rows
        total = self._variances(band.log_scale)[1]
        weight = rows.amount * responsibility
        centre, covariance = self.regress(band.centre, weight / total)
        values, design = self.curve.linearised(centre.coefficients, rows.x)
        if isinstance(self.curve, Formula):
            # A direction that the data hardly fix has a huge variance, and turns with each step.
            covariance = inverse(design.gram(weight / total))
        curve_variance = jnp.clip(design.variances(covariance), 0, HUGE)
        freedom = jnp.maximum(
            1 - rows.unit * responsibility * curve_variance / total, _LEAST_FREEDOM
        )
        errors = jnp.clip(rows.y - values, -HUGE, HUGE)
        log_scale, scale_covariance = self._scale_step(band.log_scale, weight, errors, freedom)

        total = self._variances(log_scale)[1]
        predictive = total + curve_variance / freedom  # Of a row that is left out.
        left_out = jnp.clip(errors / freedom * jax.lax.rsqrt(predictive), -_FAR_SCORE, _FAR_SCORE)
        scale = jnp.sqrt(total)
        relative = curve_variance / total
        return Band(centre, log_scale), BandFit(
            values=values,
            covariance=covariance,
            scale_covariance=scale_covariance,
            scale=scale,
            leverage=1 - freedom,
            relative_leverage=divide(relative, divide(weight, weight.sum()) @ relative),
            z=jnp.clip(errors / scale, -HUGE, HUGE),
            density=jnp.exp(-(left_out**2) / 2) * jax.lax.rsqrt(2 * math.pi * predictive),
        )

    def _background(self, z: Array, responsibility: Array, bandwidth: Array) -> Array:
        """The paper's density estimate of `z`, times the rows it holds, less each row's own."""
        rows = self.rows
        one = jnp.ones((), z.dtype)
        position = _EVEN_RANGE * jnp.arcsinh(z / _EVEN_RANGE)
        first = -(_NODES - 1) / 2 * one
        nodes, spectrum = smoother(first, one, bandwidth, "gaussian", _NODES)
        background = FftBackground(nodes, place(position, first, one, _NODES), spectrum)
        weight = rows.amount * responsibility
        density = weight.sum() * background.density(background.collect(weight))
        own = rows.unit * responsibility / (bandwidth * math.sqrt(2 * math.pi))
        return jnp.maximum(density - own, 0) / jnp.hypot(1, z / _EVEN_RANGE)

    def _mass(self, log_odds: Term, responsibility: Array) -> tuple[Term, Array, Array]:
        amount = self.rows.amount
        basis = self.odds_basis
        size = amount.sum()
        target = (size * responsibility + _PRIOR_ROWS) / (size + 2 * _PRIOR_ROWS)
        if basis.penalty is None:
            mass = divide(amount @ target, size)
            log_odds = log_odds._replace(coefficients=jax.scipy.special.logit(mass)[None])
            return log_odds, jnp.full_like(amount, mass), jnp.zeros((1, 1), amount.dtype)
        mass = jax.nn.sigmoid(basis.design.times(log_odds.coefficients))
        # Never less than the gradient, so that no row asks for a leap.
        information = amount * jnp.maximum(mass * (1 - mass), jnp.abs(target - mass) / 4)
        log_odds, covariance = scoring_step(log_odds, basis, amount * (target - mass), information)
        return log_odds, jax.nn.sigmoid(basis.design.times(log_odds.coefficients)), covariance

    def e_step(
        self, details: StepDetails, responsibilities: Array, bandwidth: Array = BANDWIDTH
    ) -> tuple[Array, Array]:
        """New responsibilities (parts, rows), and the log-density of each row.

        `bandwidth` is that of the background which follows the trend.
        """
        y = self.rows.y
        amount = self.rows.amount
        peak = details.peak
        mass = details.mass
        held = responsibilities @ amount
        typical = jnp.exp(
            divide((amount * responsibilities[PEAK]) @ jnp.log(peak.scale), held[PEAK])
        )
        unit = jnp.hypot(typical, _FLOOR_DETAIL)
        following, floor = jax.vmap(self._background)(
            jnp.stack([peak.z, y / unit]),
            responsibilities[FOLLOWING:],
            jnp.array([bandwidth, BANDWIDTH], y.dtype),
        )
        stray_share = jnp.minimum(_STRAYS, divide(_MOST_STRAYS, held[FLOOR]))
        strays = (stray_share * held[FLOOR] + _PRIOR_ROWS) / (math.pi * (1 + y**2))
        per_row = jnp.maximum(1 - mass, 1e-7) / (held[SECOND:].sum() + _PRIOR_ROWS)
        # A second band's rows may be a cluster in x. It then has no claim on those elsewhere.
        relative_leverage = details.bands.relative_leverage
        presence = (
            jnp.minimum(divide(_REMOTE * relative_leverage[PEAK], relative_leverage[-1]), 1) ** 2
        )
        # Without a second band, this reads the peak's density and gives it no rows.
        others = held[SECOND] * presence * details.bands.density[-1], following / peak.scale
        parts = jnp.stack([mass * peak.density, *(per_row * x for x in others)])
        shares, rest, mixture = e_step(parts, per_row * ((1 - stray_share) * floor / unit + strays))
        return jnp.concatenate([shares, rest[None]]), jnp.log(mixture)

    def step(self, state: TrendState) -> tuple[TrendState, StepDetails]:
        """An M-step, and then an E-step."""
        count = len(state.bands.centre.coefficients)
        bands, band_fit = jax.vmap(self._m_step)(state.bands, state.responsibilities[:count])
        log_odds, *mass = self._mass(state.log_odds, state.responsibilities[PEAK])
        details = StepDetails(band_fit, *mass)
        return TrendState(bands, log_odds, self.e_step(details, state.responsibilities)[0]), details

    def blank_details(self, state: TrendState) -> StepDetails:
        """For a loop to start with."""
        return zeros_like_result(self.step, state)[1]
