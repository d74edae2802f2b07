"""The Box-Cox normal, a NumPyro distribution that serves as a family for reference intervals.

The manual explains it in docs/method.md, under "Families".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jaxpeak._runtime.arrays import FARTHEST_SCORE, Array, expm1_over, log1p_over, usual_promotion
from jaxpeak.families._lab_groups import LabGroups

# A normal that is cut off this many standard deviations out loses nothing in float64.
_FARTHEST_CUT = 40
# Moments leave out the normal scores beyond this, whose probability is under 1e-15.
_LAST_SCORE = 8.0
# Moments use the tanh-sinh rule, which allows for the density's kink or pole at the cut. These are
# its evenly spaced steps.
_STEPS = np.linspace(-3, 3, 193)
# The steps place the nodes from -1 to 1, and the outermost lie within 1e-13 of the ends.
_NODES = np.tanh(np.pi / 2 * np.sinh(_STEPS))
# The weights are right up to a constant factor, since they are normalised where they are used.
_NODE_WEIGHTS = np.cosh(_STEPS) * (1 - _NODES**2)


class BoxCoxNormal(dist.Distribution):
    """Positive values that are normal after a power transform, in Cole and Green's form.

    `(loc / scale) * ((y / loc) ** power - 1) / power` is standard normal, cut off where `y` would
    not be positive. So `loc` is about the median and `scale` about the standard deviation, both
    in the data's units. Power 1 is `Normal(loc, scale)`, and power 0 is
    `LogNormal(log(loc), scale / loc)`.

    The family is meant for reference intervals. With it, `fit` reports the group that looks most
    like the healthy one, which can be a little lighter than an abnormal one.

    >>> from jaxpeak.families import BoxCoxNormal
    >>> print(f"{BoxCoxNormal(20.0, 10.0, 0.0).icdf(0.975):.1f}")
    53.3
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.positive,
        "scale": constraints.positive,
        "power": constraints.real,
    }
    support = constraints.positive
    reparametrized_params = ["loc", "scale", "power"]  # noqa: RUF012
    # A wider range would let one peak bend over its neighbours.
    _fitted_within = {"power": (-1.0, 1.0)}  # noqa: RUF012
    _components = LabGroups

    def __init__(
        self, loc: Any = 1.0, scale: Any = 1.0, power: Any = 0.0, *, validate_args: Any = None
    ) -> None:
        self.loc, self.scale, self.power = promote_shapes(loc, scale, power)
        batch = jax.lax.broadcast_shapes(*map(jnp.shape, (loc, scale, power)))
        super().__init__(batch, validate_args=validate_args)

    @property
    def _cut(self) -> Array:
        """Return how many standard deviations from the centre the normal is cut off."""
        return 1 / jnp.maximum(jnp.abs(self.power * self.scale / self.loc), 1 / _FARTHEST_CUT)

    def _score(self, log_ratio: Array) -> Array:
        """Return the normal score of a value y, given `log(y / loc)`. It is always finite."""
        exponent = self.power * log_ratio
        overflows = exponent > 0.4 * math.log(jnp.finfo(exponent.dtype).max)
        score = log_ratio * expm1_over(jnp.where(overflows, 0, exponent)) * (self.loc / self.scale)
        score = jnp.where(overflows, jnp.sign(log_ratio) * FARTHEST_SCORE, score)
        return jnp.clip(score, -FARTHEST_SCORE, FARTHEST_SCORE)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        least = jnp.finfo(jnp.zeros(()).dtype).eps / 2
        return self.icdf(jax.random.uniform(key, (*sample_shape, *self.batch_shape), minval=least))

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        log_ratio = jnp.log(value / self.loc)
        log_slope = (self.power - 1) * log_ratio - jnp.log(self.scale)
        return norm.logpdf(self._score(log_ratio)) + log_slope - jnp.log(ndtr(self._cut))

    def _lost_below(self) -> Array:
        """Return the normal's probability below the cut, which only a positive power loses."""
        return jnp.where(self.power > 0, ndtr(-self._cut), 0)

    def cdf(self, value: Array) -> Array:
        inside = (value > 0) & (value < jnp.inf)
        level = ndtr(self._score(jnp.log(jnp.where(inside, value, self.loc) / self.loc)))
        level = jnp.clip((level - self._lost_below()) / ndtr(self._cut), 0, 1)
        return jnp.where(inside, level, jnp.clip(value, 0, 1))

    @usual_promotion()
    def _moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, by quadrature over the normal scores."""
        ones = jnp.ones(self.batch_shape)
        power = (self.power * ones)[..., None]
        spread = (self.scale / self.loc * ones)[..., None]
        cut = (self._cut * ones)[..., None]
        low = jnp.where(power > 0, -jnp.minimum(cut, _LAST_SCORE), -_LAST_SCORE)
        # A long right tail has its moments further out than its probability.
        high = jnp.where(power < 0, jnp.minimum(cut, _LAST_SCORE), _LAST_SCORE + 2 * spread)
        scores = (low + high) / 2 + (high - low) / 2 * _NODES
        weights = _NODE_WEIGHTS * norm.pdf(scores)
        weights /= weights.sum(axis=-1, keepdims=True)
        linear = spread * scores
        lean = jnp.maximum(power * linear, jnp.finfo(scores.dtype).eps - 1)
        excess = jnp.expm1(linear * log1p_over(lean))  # This is y / loc - 1.
        mean = (weights * excess).sum(axis=-1)
        variance = (weights * (excess - mean[..., None]) ** 2).sum(axis=-1)
        # At a negative power the tail falls as that power of y, from the cut on.
        has_power_tail = (self.power < 0) & (self._cut < _LAST_SCORE)
        return (
            jnp.where(has_power_tail & (self.power >= -1), jnp.inf, self.loc * (1 + mean)),
            jnp.where(has_power_tail & (self.power >= -2), jnp.inf, self.loc**2 * variance),
        )

    @property
    def mean(self) -> Array:
        """The mean. It is infinite if a negative power leaves a tail that is too heavy for one."""
        return self._moments()[0]

    @property
    def variance(self) -> Array:
        """The variance, which may be infinite as the mean may."""
        return self._moments()[1]

    def icdf(self, q: Array) -> Array:
        linear = ndtri(self._lost_below() + q * ndtr(self._cut)) * (self.scale / self.loc)
        y = self.loc * jnp.exp(linear * log1p_over(jnp.maximum(self.power * linear, -1)))
        return jnp.where(q == 0, 0, jnp.where(q == 1, jnp.inf, y))
