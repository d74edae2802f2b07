"""Take one step of the plug-in EM for a trend, with a regression for its M-step.

Each row belongs to a normal peak around the curve, to a second curve, to a background that follows
the trend, or to a floor that ignores it. A curve with its normal scatter is called a band. The
E-step judges a row by the fit of all the others, so that no curve earns anything by bending towards
it.

`TrendModel.step` takes a `TrendState`, and gives the next one with the `StepDetails` behind it.

A row's responsibilities are its probabilities of belonging to those four parts, and the mass is the
peak's share of the rows. Standard units measure y from the middle of its densest half, in widths of
that half. A `Term` is a function of x, as coefficients and the logarithm of the smoothing that
multiplies their penalty. A `Basis` is its design matrix with that penalty. A scale tilts if its
logarithm is linear in x.

The manual explains it in docs/trends.md, under "Method".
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
    Numeric,
    divide,
    pick,
    round_off,
    without_gradient,
    zeros_like_result,
)
from jaxpeak._trend.model.curves import Curve, Formula, Spline
from jaxpeak._trend.model.regression import Basis, Design, Term, inverse, scoring_step

# These are the parts of the model, in the order of the rows of `TrendState.responsibilities`.
PEAK, SECOND, FOLLOWING, FLOOR = range(4)

# The background's bandwidth is this many scales of the peak, too wide to take the peak's place.
BANDWIDTH = 2.5
# Beyond this many scales from the curve, the bandwidth grows in proportion to the distance.
_EVEN_SCALES = 8.0
# The background's grid has this many nodes, and with that growth reaches ten thousand scales.
_NODES = 128
# The floor is the same estimate of y itself, at a scale of at least this share of y's densest half.
_FLOOR_DETAIL = 0.05
# This share of the floor has Cauchy's density instead, under which no lone outlier is impossible.
_STRAY_SHARE = 0.1
# That share holds at most this many rows, since in a large sample Cauchy's hump under the peak
# would tip its slope.
_MOST_STRAY_ROWS = 50.0
# The floor and the peak each hold this many rows in advance, so that neither can vanish.
_PRIOR_ROWS = 0.5
# A row that fixes the curve alone is still judged with this share of its own information left.
_LEAST_FREEDOM = 0.02
# A second band fades from where it is this many times as remote from its own rows as the peak is.
_REMOTE_RATIO = 2.0
# A scale tilts only where that gains this much in chi-squared, as chance does once in 200 samples.
_TILT_CAUTION = 8.0
# A log-scale changes by at most this much anywhere in one step.
_LONGEST_LOG_SCALE_STEP = 1.0
# A Gauss-Newton step tries all of these dampings of Marquardt's.
_DAMPINGS = (0.0, 1e-5, 1e-4, 1e-3, 0.03, 1.0, 30.0, 1e3)
# A function has spare parameters if the slightest damping takes away more than this many of them.
_MOST_UNFIXED = 2.5
# It then takes only steps that gain this much in chi-squared, half of what one parameter does.
_LEAST_GAIN = 0.5
# A scale within this many round-off errors of zero is none.
_LEAST_SCALE_ROUND_OFFS = 100.0
# A normal score, or its square, is cut off here so that the arithmetic stays within float32.
_FAR_SCORE = 1e4
# A log-scale is cut off here so that its exponential stays within float32.
_LOG_SCALE_LIMIT = 18.0
# A loss within this share of the least is as good: near the bottom, round-off hides differences.
_EQUAL_LOSS_SHARE = 1e-4
# In a sum of squares, a normal score counts as no more than this.
CAPPED_SCORE = 30.0


def least_scale(dtype: Any) -> float:
    """Return the smallest scale, in standard units, that this precision can tell from zero."""
    return _LEAST_SCALE_ROUND_OFFS * float(jnp.finfo(dtype).eps)


def is_collapsed(scale: Array) -> Array:
    """Return whether a scale is no more than round-off."""
    return scale < least_scale(scale.dtype)


class TrendRows(NamedTuple):
    """The data, with y in standard units. Rows that pad or cannot be used have no amount."""

    x: Array  # The curve has encoded it.
    y: Array
    known: Array  # This is the variance of y's known error.
    amount: Array  # This is the row's total weight.
    unit: Array  # This is the weight of one of the row's repeats.
    tilt: Array  # This is the design of a tilt: a column of ones, then x scaled into [-1, 1].


class Band(NamedTuple):
    """A curve, and the scatter around it."""

    centre: Term
    log_scale: Term


class TrendState(NamedTuple):
    """The parameters and responsibilities that EM iterates."""

    bands: Band  # The peak's band is stacked with a second one, if the model has room for it.
    log_odds: Term  # These are the log-odds of the peak's mass.
    responsibilities: Array  # Their shape is (parts of the model, rows).

    @property
    def peak(self) -> Band:
        """Return the peak's band."""
        return pick(self.bands, PEAK)


class BandFit(NamedTuple):
    """One band after an M-step. Apart from the covariances, each field is (rows,)."""

    values: Array
    covariance: Array  # The curve's coefficients would have it if responsibilities were known.
    scale_covariance: Array  # It belongs to the log-scale's coefficients.
    scale: Array  # This standard deviation includes the known error.
    leverage: Array
    relative_leverage: Array  # This is the leverage over its mean on the band's own rows.
    z: Array  # This is the residual over the scale.
    density: Array  # A row has this density under the fit of the other rows.


class StepDetails(NamedTuple):
    """The results of one M-step, which the E-step and the report need."""

    bands: BandFit  # They are stacked as in `TrendState`.
    mass: Array  # The peak has this mass at each row.
    odds_covariance: Array

    @property
    def peak(self) -> BandFit:
        """Return the fit of the peak's band."""
        return pick(self.bands, PEAK)


class TrendModel(NamedTuple):
    """The rows and the kind of curve, with what may vary along it."""

    curve: Curve
    rows: TrendRows
    scale_varies: bool  # It is true if the family lets the scale vary.
    all_smooth: bool = False  # If true, the scale and the mass may bend as a smooth curve does.
    optimiser: Any = None  # An optax optimiser replaces Gauss-Newton for a function.

    @property
    def odds_basis(self) -> Basis:
        """Return the basis of the mass's log-odds: a spline if all is smooth, else a constant."""
        if self.all_smooth and isinstance(self.curve, Spline):
            return Basis(self.curve.design(self.rows.x), self.curve.penalty_to_constant)
        return Basis(Design(self.rows.tilt[:, :1]))

    @property
    def scale_basis(self) -> Basis:
        """Return the basis of the log-scale: a constant, a spline or a penalised line.

        A line's scale may tilt, since a band of even width would cut a fan at a random slope.
        """
        tilt = self.rows.tilt
        if not self.scale_varies:
            return Basis(Design(tilt[:, :1]))
        if self.all_smooth and isinstance(self.curve, Spline):
            # The log-scale takes the same spline as the log-odds, which is shrunk to a constant.
            return self.odds_basis
        slopes_only = jnp.ones_like(tilt[0]).at[0].set(0)
        return Basis(Design(tilt), penalty=slopes_only, caution=_TILT_CAUTION)

    def centre_basis(self, design: Design) -> Basis:
        """Return the basis of the curve itself, which has a penalty only if it is a spline."""
        # The roughness matrix splits the penalty by place, so that it can give way at a sharp bend.
        roughness = self.curve.roughness if isinstance(self.curve, Spline) else None
        return Basis(design, self.curve.penalty, roughness=roughness)

    def regress(self, term: Term, weights: Array) -> tuple[Term, Array]:
        """Return the curve after one step of weighted least squares, and its covariance.

        `weights` is (rows,). A line or a spline takes a scoring step. A formula takes the best of
        several damped Gauss-Newton steps, or is moved by the user's optimiser.
        """
        curve = self.curve
        x = self.rows.x
        y = self.rows.y
        values, design = curve.linearised(term.coefficients, x)
        scores = weights * (y - values)
        if not isinstance(curve, Formula):
            return scoring_step(term, self.centre_basis(design), scores, weights)

        def loss(coefficients: Array) -> Array:
            """Return the weighted sum of squared residuals, or infinity where it is undefined."""
            errors = jnp.where(weights > 0, y - curve.at(coefficients, x), 0)
            return jnp.nan_to_num(weights @ errors**2, nan=jnp.inf)

        gram = design.gram(weights)
        old = term.coefficients
        # There is one covariance for each damping, and the first is undamped.
        covariances = jax.vmap(inverse, (None, 0))(gram, jnp.array(_DAMPINGS, y.dtype))
        if self.optimiser is not None:
            size = self.rows.amount.sum()
            # The optimiser's coordinates are whitened by this matrix, which a ridge keeps regular.
            information = (gram + 1e-4 * jnp.diag(jnp.diag(gram) + TINY)) / size
            free = jnp.ones(old.size, bool)
            moved = optax_m_step(
                self.optimiser, lambda b: -loss(b) / size / 2, old, free, information
            )
            return term._replace(coefficients=moved), covariances[0]

        # The trials are a step at each damping, and lastly no step at all.
        stepped = old[None] + covariances @ design.transposed_times(scores)
        trials = jnp.concatenate([stepped, old[None]])
        losses = jax.vmap(loss)(without_gradient(trials))
        # Among equals, the least damped step wins.
        best = jnp.argmax(losses <= without_gradient(losses.min()) * (1 + _EQUAL_LOSS_SHARE))
        # Parameters that the data do not fix could creep after the noise for ever. They are counted
        # as the degrees of freedom (the trace of covariance @ gram) lost at the slightest damping.
        unfixed = old.size - without_gradient(jnp.sum(covariances[1] * gram))
        is_idle = (unfixed > _MOST_UNFIXED) & (losses[-1] - losses[best] < _LEAST_GAIN)
        # An idle curve keeps the derivative of a step, so that the fixed point has one.
        damped = trials[1]
        unmoved = without_gradient(old) + (damped - without_gradient(damped))
        moved = jnp.where(is_idle, unmoved, trials[best])
        return term._replace(coefficients=moved), covariances[0]

    def _variances(self, log_scale: Term) -> tuple[Array, Array]:
        """Return a band's own variance (rows,), and its total with known errors and round-off."""
        y = self.rows.y
        log_scales = self.scale_basis.design.times(log_scale.coefficients)
        least = (round_off(y.dtype) * (1 + jnp.minimum(jnp.abs(y), 1e3))) ** 2
        own = jnp.exp(2 * jnp.clip(log_scales, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT))
        return own, own + self.rows.known + least

    def _scale_step(
        self, old: Term, weight: Array, errors: Array, freedom: Array
    ) -> tuple[Term, Array]:
        """Return the log-scale after one step of Fisher scoring, and its covariance.

        The arrays are (rows,). `errors` are the residuals, and `freedom` is one less the leverage.
        """
        own, total = self._variances(old)
        # Only this share of a row's variance answers to the scale. The rest is its known error.
        share = own / total
        squares = jnp.minimum(errors**2 / total, _FAR_SCORE)
        # One row's worth of push keeps the scale from zero where known errors explain all.
        push = divide(weight, weight.sum())
        # The usual score has `squares - 1`. A fitted residual's square has the mean `freedom`
        # instead, so using that removes the scale's downward bias, as REML does.
        gradients = weight * share * (squares - freedom) + push
        # Far below its place, the scale would overshoot by the expected information. So that is
        # multiplied by the mean of the squares, `push @ squares`, wherever this exceeds one.
        information = 2 * weight * share**2 * jnp.maximum(push @ squares, 1) + 2 * push
        return scoring_step(old, self.scale_basis, gradients, information, _LONGEST_LOG_SCALE_STEP)

    def _m_step(self, band: Band, responsibility: Array) -> tuple[Band, BandFit]:
        """Return a band with its curve and scale refitted to its rows, and the details of that fit.

        `responsibility` (rows,) is the share of each row that the band holds.
        """
        rows = self.rows
        # `total` (rows,) is the variance about the curve, with the known errors.
        total = self._variances(band.log_scale)[1]
        weight = rows.amount * responsibility
        centre, covariance = self.regress(band.centre, weight / total)
        values, design = self.curve.linearised(centre.coefficients, rows.x)
        if isinstance(self.curve, Formula):
            # A direction that the data hardly fix has a huge variance, and turns with each step.
            covariance = inverse(design.gram(weight / total))
        curve_variance = jnp.clip(design.variances(covariance), 0, HUGE)
        leverage = rows.unit * responsibility * curve_variance / total
        freedom = jnp.maximum(1 - leverage, _LEAST_FREEDOM)
        errors = jnp.clip(rows.y - values, -HUGE, HUGE)
        log_scale, scale_covariance = self._scale_step(band.log_scale, weight, errors, freedom)

        total = self._variances(log_scale)[1]
        # Had a row been left out of the fit, it would have this variance and this normal score.
        predictive = total + curve_variance / freedom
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

    def _background(self, z: Array, responsibility: Array, bandwidth: Numeric) -> Array:
        """Return the background's density (rows,) at each `z`, times the rows that it holds.

        It is the paper's weighted kernel estimate, less each row's own contribution.
        """
        rows = self.rows
        one = jnp.ones((), z.dtype)
        # The grid is even in this position, which compresses the scores far from the curve.
        position = _EVEN_SCALES * jnp.arcsinh(z / _EVEN_SCALES)
        # The grid's nodes are one apart, and centred on zero. `spectrum` is the kernel's FFT.
        first = -(_NODES - 1) / 2 * one
        nodes, spectrum = smoother(first, one, bandwidth, "gaussian", _NODES)
        background = FftBackground(nodes, place(position, first, one, _NODES), spectrum)
        weight = rows.amount * responsibility
        density = weight.sum() * background.density(background.collect(weight))
        # One repeat of a row adds the top of its own kernel to the density there.
        own = rows.unit * responsibility / (bandwidth * math.sqrt(2 * math.pi))
        z_per_position = jnp.hypot(1, z / _EVEN_SCALES)
        return jnp.maximum(density - own, 0) / z_per_position

    def _mass_step(self, log_odds: Term, responsibility: Array) -> tuple[Term, Array, Array]:
        """Return the peak's new log-odds, its mass (rows,), and the covariance of the log-odds.

        A constant mass is the mean responsibility. A smooth one takes a step of logistic
        regression.
        """
        amount = self.rows.amount
        basis = self.odds_basis
        size = amount.sum()
        # The rows held in advance keep the target away from zero and one.
        target = (size * responsibility + _PRIOR_ROWS) / (size + 2 * _PRIOR_ROWS)
        if basis.penalty is None:
            mass = divide(amount @ target, size)
            log_odds = log_odds._replace(coefficients=jax.scipy.special.logit(mass)[None])
            return log_odds, jnp.full_like(amount, mass), jnp.zeros((1, 1), amount.dtype)
        mass = jax.nn.sigmoid(basis.design.times(log_odds.coefficients))
        # The binomial information vanishes near a mass of zero or one. It is kept above a quarter
        # of the gradient, so that no row asks for a step of more than 4 in the log-odds.
        information = amount * jnp.maximum(mass * (1 - mass), jnp.abs(target - mass) / 4)
        log_odds, covariance = scoring_step(log_odds, basis, amount * (target - mass), information)
        return log_odds, jax.nn.sigmoid(basis.design.times(log_odds.coefficients)), covariance

    def e_step(
        self, details: StepDetails, responsibilities: Array, bandwidth: Numeric = BANDWIDTH
    ) -> tuple[Array, Array]:
        """Return new responsibilities (parts, rows), and the log-density (rows,) of each row.

        The two backgrounds are estimated from the old `responsibilities`. `bandwidth` is that of
        the background which follows the trend.
        """
        y = self.rows.y
        amount = self.rows.amount
        peak = details.peak
        mass = details.mass
        held = responsibilities @ amount  # Each part of the model holds this many rows.

        # One background is a density of the residuals, and the floor is a density of y itself.
        total_log_scale = (amount * responsibilities[PEAK]) @ jnp.log(peak.scale)
        typical_scale = jnp.exp(divide(total_log_scale, held[PEAK]))
        floor_unit = jnp.hypot(typical_scale, _FLOOR_DETAIL)
        following, floor = jax.vmap(self._background)(
            jnp.stack([peak.z, y / floor_unit]),
            responsibilities[FOLLOWING:],
            jnp.array([bandwidth, BANDWIDTH], y.dtype),
        )
        # Strays are lone outliers. They are the part of the floor that has Cauchy's density.
        stray_share = jnp.minimum(_STRAY_SHARE, divide(_MOST_STRAY_ROWS, held[FLOOR]))
        strays = (stray_share * held[FLOOR] + _PRIOR_ROWS) / (math.pi * (1 + y**2))

        # The other parts share the mass that the peak leaves, by the rows that each holds.
        mass_per_row = jnp.maximum(1 - mass, 1e-7) / (held[SECOND:].sum() + _PRIOR_ROWS)
        # A second band's rows may be a cluster in x. It then has no claim on those elsewhere.
        relative_leverage = details.bands.relative_leverage
        closeness = divide(_REMOTE_RATIO * relative_leverage[PEAK], relative_leverage[-1])
        presence = jnp.minimum(closeness, 1) ** 2
        # Without a second band, this reads the peak's density and gives it no rows.
        second = held[SECOND] * presence * details.bands.density[-1]
        following = following / peak.scale
        parts = jnp.stack([mass * peak.density, mass_per_row * second, mass_per_row * following])
        floor_part = mass_per_row * ((1 - stray_share) * floor / floor_unit + strays)
        # This is the imported `e_step`, not this method. It divides each part by the sum of all.
        shares, floor_share, mixture = e_step(parts, floor_part)
        return jnp.concatenate([shares, floor_share[None]]), jnp.log(mixture)

    def step(self, state: TrendState) -> tuple[TrendState, StepDetails]:
        """Return the state after an M-step and then an E-step, and the M-step's details."""
        band_count = len(state.bands.centre.coefficients)
        bands, band_fit = jax.vmap(self._m_step)(state.bands, state.responsibilities[:band_count])
        log_odds, mass, covariance = self._mass_step(state.log_odds, state.responsibilities[PEAK])
        details = StepDetails(band_fit, mass, covariance)
        responsibilities, _ = self.e_step(details, state.responsibilities)
        return TrendState(bands, log_odds, responsibilities), details

    def blank_details(self, state: TrendState) -> StepDetails:
        """Return zeros in the form of a step's details, for a loop to start with."""
        return zeros_like_result(self.step, state)[1]
