"""The components of the normal family: hills with one summit, reported as their normal cores.

A hill is a normal with two more parameters, a skew and a tail. Given those and the support points,
`Hills` gives the log-density, its scores and the priors on the form. The manual explains it in
docs/method.md, under "The model".

A hill's form is its skew and its tail, which are both zero unless it has a `free_form`. Its core is
the normal that matches it at the summit. The wall is the steep side of a skewed hill, a plateau is
a flat top, and a floor is a wide, low background. The mesh is the grid of cells into which the data
are binned, and a point's blur is the variance that binning and rounding add there.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpeak._family.components import Components, Prior
from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import QUARTILE
from jaxpeak._runtime.arrays import LEAST, TINY, Array, Numeric, expm1_over

# At its largest, the skew gives a log-normal so skewed that its steep side is a wall.
_MOST_SKEW = 2.5
# The lowest tail gives a plateau.
_LOWEST_TAIL = -2.0
# The highest tail is Cauchy's.
_HIGHEST_TAIL = 0.5
# A prior of this precision keeps the skew of a hill with few values near zero.
_SKEW_PRECISION = 20.0
# A prior of this precision does the same for its tail.
_TAIL_PRECISION = 30.0
# Heavy tails come from the way of measuring. So beside a main hill with Cauchy's tails, those of
# the others are drawn to the same with this precision.
_SHARED_TAILS_PRECISION = 200.0
# The form of those others then earns this much log-likelihood, instead of costing.
_SHARED_TAILS_REWARD = 3.0
# A skew gives a hill its own long tail. Per squared skew, this precision holds back any other.
_TAIL_WITH_SKEW_PRECISION = 2000.0
# A heavy tail and a skew together would make a floor, so their product costs this much.
_HEAVY_AND_SKEWED_COST = 220.0
# This share of a hill with Cauchy's tails may be the far values of other hills.
_STRAY_SHARE = 0.2
# The core of a skewed hill lies towards its mean, which the data fix far better than its summit;
# but by no more than this many scales.
_MOST_SHIFT = 0.3
# The steep side of a skewed hill falls no faster than a normal with this share of its width.
_SHARPEST_WALL = 0.02
# In coarse cells, that share grows by up to this much.
_BLURRED_WALL = 0.9
# The steep side is then about this many of a cell's standard deviations wide, which is nearly the
# whole cell.
_WALL_BLURS = 3.0
# A hill that has no skew starts with this tail, which is that of four degrees of freedom.
_FIRST_TAIL = 0.2
# Below this, a series is more exact in float32 than the closed form.
_SERIES_BELOW = 0.02


def _log1p_over(x: Array, knee: Numeric = _SHARPEST_WALL) -> tuple[Array, Array, Array]:
    """Return `log1p(x) / x`, its derivative, and the derivative of `log1p(x)`.

    Where `1 + x` is below `knee` the logarithm goes on in a straight line, so that no value is
    impossible.
    """
    small = jnp.abs(x) < _SERIES_BELOW
    base = jnp.maximum(1 + x, knee)
    inverse = 1 / base
    over = 1 / jnp.where(small, 1, x)
    value_series = 1 - x * (1 / 2 - x * (1 / 3 - x / 4))
    slope_series = x * (2 / 3 - x * 3 / 4) - 1 / 2
    value = jnp.where(small, value_series, (jnp.log(base) + (1 + x - base) * inverse) * over)
    slope = jnp.where(small, slope_series, (inverse - value) * over)
    return value, slope, inverse


@dataclasses.dataclass(frozen=True)
class Hills(Components):
    """Components whose `theta` is the summit, the log scale, the skew and the tail.

    With a skew alone, a hill is a shifted log-normal of that log-sd. With a positive tail alone
    it is a Student-t with `1 / tail - 1` degrees of freedom, and a negative one flattens its top.
    """

    n_forms = 2
    form_cost = 4.0  # Chance gains this much with two parameters once in fifty samples.

    def start(
        self, quartiles: Array, free_form: Array, symmetric: Array, given: dict[str, Array]
    ) -> Array:
        """Return `theta` for a hill with about these quartiles, unskewed if `symmetric`."""
        low, median, high = quartiles
        # In a log-normal, the ratio of the gaps between the quartiles is exp(log-sd * QUARTILE).
        lean = jnp.log((high - median) / (median - low)) / QUARTILE
        skew = jnp.where(free_form & ~symmetric, jnp.clip(lean, -2, 2), 0)
        # This is the scale at the median. The cosh takes out most of what a skew adds to the range.
        width = (high - low) / (2 * QUARTILE) / jnp.cosh(skew * QUARTILE / 2)
        # A log-normal's summit lies before its median, and it is narrower there.
        summit = median - width * skew * expm1_over(-(skew**2))
        # Quartiles say nothing of the tail. From a normal one, far values would drag the start.
        heavy = _FIRST_TAIL * jnp.exp(-((skew / _MOST_SHIFT) ** 2))
        tail = jnp.where(free_form, heavy, 0)
        theta = jnp.stack([summit, jnp.log(width) - skew**2, skew, tail])
        return self.spec.unconstrain(given, theta)

    def log_density(self, theta: Array, free_form: Array, points: Points) -> Array:
        return self.with_scores(theta, free_form, points)[0]

    def with_scores(self, theta: Array, free_form: Array, points: Points) -> tuple[Array, Array]:
        """Return the log-density (points,), and its gradient in `theta` (4, points).

        The derivatives are written out, since this is the inner loop. A point lies z scales from
        the summit. The tail bends z to v, and the skew bends v to u, which is a normal score. A
        name such as `u_by_v` is the derivative of u in v.

        The density is proportional to exp(-u^2 / 2), with no Jacobian, so it is highest at z = 0.
        """
        summit, log_scale, skew, tail = theta
        assert points.blur is not None  # Hills are only evaluated on a mesh.
        distance = points.values - summit
        variance = jnp.exp(2 * log_scale)
        # Blur widens a normal exactly so, but leaves a slowly falling tail as it is. That fading
        # matters only in cells far wider than the hill, and the scores take it as constant.
        slowness = tail**2 + jnp.where(skew * distance > 0, skew**2, 0)
        fading = variance / (variance + slowness * distance**2)
        # This is one over the blurred scale, and not its square.
        precision = jax.lax.rsqrt(variance + points.blur * fading**2)
        z = jnp.clip(distance * precision, -1e5, 1e5)

        # A heavy tail gives v^2 = log1p(tail z^2) / tail, and a light one z^2 (1 - tail z^2 / 2).
        light = jnp.minimum(tail * z**2, 0)
        squeeze, squeeze_slope, inverse = _log1p_over(tail * z**2 - light)
        # In both cases `squeeze - light / 2` is (v / z)^2, so `over_root` is z / v.
        over_root = jax.lax.rsqrt(squeeze - light / 2)
        v = z * (squeeze - light / 2) * over_root

        # The skew gives u = log1p(skew v) / skew, which goes on straight beyond the knee.
        # A wall sharper than the cells would give the likelihood a summit in each of them.
        blurred = points.blur / (variance / _WALL_BLURS**2 + points.blur)
        knee = _SHARPEST_WALL + _BLURRED_WALL * jnp.sqrt(blurred + TINY)
        bend, bend_slope, u_by_v = _log1p_over(skew * v, knee)
        u = jnp.clip(v * bend, -1e3, 1e3)
        # `wall` is negative beyond the knee and zero elsewhere. The knee moves with the scale,
        # which adds `by_knee * knee_by_scale` to the score of the log scale.
        wall = jnp.minimum(1 + skew * v - knee, 0)
        by_knee = u * wall / (knee**2 * jnp.where(wall < 0, skew, 1))
        knee_by_scale = (_SHARPEST_WALL - knee) * (1 - blurred)

        # The chain rule gives the scores of the summit, the log scale, the skew and the tail.
        # `by_z` is the derivative of u^2 / 2 in z, and the tail's score reuses `pull`.
        pull = u * u_by_v * over_root
        by_z = pull * (inverse - light)
        scores = [
            by_z * precision,
            (by_z * z - 1) * variance * precision**2 + by_knee * knee_by_scale,
            -u * v**2 * bend_slope - skew,
            -pull * z**3 * squeeze_slope / 2,
        ]
        # The term in the skew normalises a hill without a tail. The mass absorbs a tail's constant.
        log_density = jnp.log(precision / math.sqrt(2 * math.pi)) - (u**2 + skew**2) / 2
        return log_density, jnp.stack(scores)

    def limits(self, theta: Array, points: Points) -> tuple[Array, Array]:
        """Return the lowest and the highest `theta` allowed on a mesh of these points."""
        assert points.blur is not None  # Hills are only evaluated on a mesh.
        low = jnp.array([-math.inf, -math.inf, -_MOST_SKEW, _LOWEST_TAIL], theta.dtype)
        high = jnp.array([math.inf, math.inf, _MOST_SKEW, _HIGHEST_TAIL], theta.dtype)
        # The mesh sees nothing finer than its blur, and a skew makes one side finer than the scale.
        blur = jnp.interp(theta[0], points.values, points.blur) * (1 + theta[2] ** 2)
        # So the scale is at least half the standard deviation of that blur.
        return low.at[1].set(jnp.log(blur / 4 + LEAST) / 2), high

    def without_heavy_tails(self, theta: Array) -> Array:
        return theta.at[:, 3].set(jnp.minimum(theta[:, 3], 0))  # type: ignore[union-attr]

    def core(self, theta: Array) -> tuple[Array, Array]:
        """Return the normal with the hill's height and curvature at its summit.

        It comes as a `theta` without skew or tail, and with the log of its share of the hill.
        """
        summit, log_scale, skew, tail = theta
        # A flat top has no curvature to go by, so there the two agree one scale from the summit.
        widening = jnp.sqrt(2 / (1 + jnp.sqrt(1 - 2 * jnp.minimum(tail, 0))))
        # The core moves from the summit towards the mean, and the tanh caps that move.
        shift = widening * _MOST_SHIFT * jnp.tanh(skew / _MOST_SHIFT)
        normal = [summit + shift * jnp.exp(log_scale), log_scale + jnp.log(widening)]
        return jnp.pad(jnp.stack(normal), (0, 2)), jnp.log(widening) - skew**2 / 2

    def skew(self, theta: Array) -> Array:
        return theta[..., 2]

    def counted_share(self, theta: Array) -> Array:
        """Return the share of each hill that counts towards its being the main peak.

        A skewed hill's long side does not count, and a heavy tail also holds its neighbours'
        strays.
        """
        # The first factor is the core's share of a skewed hill. Twice the tail is 1 for Cauchy's.
        return jnp.exp(-(theta[:, 2] ** 2) / 2) * (
            1 - _STRAY_SHARE * 2 * jnp.maximum(theta[:, 3], 0)
        )

    def _main_tail(self, theta: Array, main: Array) -> Array:
        """Return the main hill's tail as a share of Cauchy's for each other hill, and 0 for it."""
        return jnp.where(jnp.arange(len(theta)) == main, 0, 2 * jnp.maximum(theta[main, 3], 0))

    def prior(self, theta: Array, mass: Array, several: bool) -> Prior:
        """Return the prior on `theta` (hills, 4), which keeps each hill's form near the normal.

        Beside a main hill with heavy tails, the others' tails are drawn to its own instead.
        """
        centre, precision = super().prior(theta, mass, several)
        shared = self._main_tail(theta, jnp.argmax(mass))
        tail_precision = (
            _TAIL_PRECISION
            + _SHARED_TAILS_PRECISION * shared
            + _TAIL_WITH_SKEW_PRECISION * theta[:, 2] ** 2
        )
        # To a caller who asks for several peaks, a plateau is a row of them.
        tail_precision += jnp.where(several & (theta[:, 3] < 0), _TAIL_WITH_SKEW_PRECISION, 0)
        # Cauchy's tail is 1 / 2, so this is the main hill's tail if that is heavy.
        centre = centre.at[:, 3].set(shared / 2)
        precision = precision.at[:, 2].set(_SKEW_PRECISION).at[:, 3].set(tail_precision)
        return Prior(centre, precision)

    def form_costs(self, theta: Array, main: Array) -> Array:
        """Return the log-likelihood that a free skew and tail cost for each hill."""
        skew_times_tail = jnp.minimum(jnp.abs(theta[:, 2]), _MOST_SHIFT) * jnp.maximum(
            theta[:, 3], 0
        )
        # Beside a main hill with Cauchy's tails, the relief turns the cost into the reward.
        relief = (self.form_cost + _SHARED_TAILS_REWARD) * self._main_tail(theta, main)
        return self.form_cost - relief + _HEAVY_AND_SKEWED_COST * skew_times_tail


def components_of(spec: FamilySpec) -> Components:
    """Return the kind of component that `fit` uses for a family."""
    kind: Any = getattr(spec.distribution, "_components", Components)
    return Hills(spec) if spec.distribution is dist.Normal else kind(spec)
