"""Families for skewed peaks, as ordinary NumPyro distributions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jaxpeak._family.quantiles import invert_cdf
from jaxpeak._numerics.arrays import Array, expm1_over, log1p_over

__all__ = ["BoxCoxNormal", "SkewNormal"]

# Gauss-Legendre points for Owen's T with an argument of at most 1; they give 15 digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# Normal scores beyond this have no probability in float64, and their squares stay finite.
_FARTHEST_SCORE = 1e6


def _batch(*params: Any) -> tuple[int, ...]:
    return jax.lax.broadcast_shapes(*map(jnp.shape, params))


def _owens_t(h: Array, a: Array) -> Array:
    """Owen's T function. A steep `a` is turned into `1 / a` by Owen's identity."""
    h, a = jnp.broadcast_arrays(jnp.abs(h), a)
    steep, sign = jnp.abs(a) > 1, jnp.where(a < 0, -1, 1)
    a = sign * a
    height, slope = jnp.where(steep, a * h, h), jnp.where(steep, 1 / jnp.where(steep, a, 1), a)
    with jax.numpy_rank_promotion("allow"):
        square = 1 + (slope[..., None] * jnp.asarray((_NODES + 1) / 2, h.dtype)) ** 2
        terms = jnp.exp(-0.5 * height[..., None] ** 2 * square) / square
    integral = slope / (4 * math.pi) * (terms @ jnp.asarray(_WEIGHTS, h.dtype))
    near, far = ndtr(-h), ndtr(-a * h)
    return sign * jnp.where(steep, (near + far) / 2 - near * far - integral, integral)


class SkewNormal(dist.Distribution):
    """Azzalini's skew-normal, as `scipy.stats.skewnorm(skewness, loc, scale)`.

    At `skewness` 0 it is normal. There, `loc` and `skewness` have the same effect, so for nearly
    symmetric data trust the fitted quantiles, not those two parameters.

    >>> from jaxpeak.families import SkewNormal
    >>> print(f"{SkewNormal(0.0, 1.0, 1.0).cdf(0.0):.3f}")
    0.250
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real,
        "scale": constraints.positive,
        "skewness": constraints.real,
    }
    support = constraints.real
    reparametrized_params = ["loc", "scale", "skewness"]  # noqa: RUF012
    # The likelihood of a small sample can rise for ever towards the half-normal.
    _fitted_within = {"skewness": (-30.0, 30.0)}  # noqa: RUF012

    def __init__(
        self, loc: Any = 0.0, scale: Any = 1.0, skewness: Any = 0.0, *, validate_args: Any = None
    ) -> None:
        self.loc, self.scale, self.skewness = promote_shapes(loc, scale, skewness)
        super().__init__(_batch(loc, scale, skewness), validate_args=validate_args)

    @property
    def _delta(self) -> Array:
        return self.skewness / jnp.sqrt(1.0 + self.skewness**2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        folded, plain = jax.random.normal(key, (2, *sample_shape, *self.batch_shape))
        z = self._delta * jnp.abs(folded) + plain / jnp.sqrt(1.0 + self.skewness**2)
        return self.loc + self.scale * z

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        z = (value - self.loc) / self.scale
        return norm.logpdf(z) + log_ndtr(self.skewness * z) + jnp.log(2 / self.scale)

    def cdf(self, value: Array) -> Array:
        z = jnp.clip((value - self.loc) / self.scale, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        return jnp.clip(ndtr(z) - 2 * _owens_t(z, jnp.asarray(self.skewness, z.dtype)), 0, 1)

    def icdf(self, q: Array) -> Array:
        return invert_cdf(self, q)

    @property
    def mean(self) -> Array:
        mean = self.loc + self.scale * self._delta * math.sqrt(2 / math.pi)
        return jnp.broadcast_to(mean, self.batch_shape)

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(
            self.scale**2 * (1 - 2 * self._delta**2 / math.pi), self.batch_shape
        )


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

    def __init__(
        self, loc: Any = 1.0, scale: Any = 1.0, power: Any = 0.0, *, validate_args: Any = None
    ) -> None:
        self.loc, self.scale, self.power = promote_shapes(loc, scale, power)
        super().__init__(_batch(loc, scale, power), validate_args=validate_args)

    @property
    def _cut(self) -> Array:
        """How many standard deviations from the centre the normal is cut off."""
        return 1 / jnp.maximum(jnp.abs(self.power * self.scale / self.loc), 1 / 40)

    def _score(self, log_ratio: Array) -> Array:
        exponent = self.power * log_ratio
        overflows = exponent > 0.4 * math.log(jnp.finfo(exponent.dtype).max)
        score = log_ratio * expm1_over(jnp.where(overflows, 0, exponent)) * (self.loc / self.scale)
        score = jnp.where(overflows, jnp.sign(log_ratio) * _FARTHEST_SCORE, score)
        return jnp.clip(score, -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        least = jnp.finfo(jnp.zeros(()).dtype).eps / 2
        return self.icdf(jax.random.uniform(key, (*sample_shape, *self.batch_shape), minval=least))

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        log_ratio = jnp.log(value / self.loc)
        log_slope = (self.power - 1) * log_ratio - jnp.log(self.scale)
        return norm.logpdf(self._score(log_ratio)) + log_slope - jnp.log(ndtr(self._cut))

    def _lost_below(self) -> Array:
        return jnp.where(self.power > 0, ndtr(-self._cut), 0)

    def cdf(self, value: Array) -> Array:
        inside = (value > 0) & (value < jnp.inf)
        level = ndtr(self._score(jnp.log(jnp.where(inside, value, self.loc) / self.loc)))
        level = jnp.clip((level - self._lost_below()) / ndtr(self._cut), 0, 1)
        return jnp.where(inside, level, jnp.clip(value, 0, 1))

    def icdf(self, q: Array) -> Array:
        linear = ndtri(self._lost_below() + q * ndtr(self._cut)) * (self.scale / self.loc)
        y = self.loc * jnp.exp(linear * log1p_over(jnp.maximum(self.power * linear, -1)))
        return jnp.where(q == 0, 0, jnp.where(q == 1, jnp.inf, y))
