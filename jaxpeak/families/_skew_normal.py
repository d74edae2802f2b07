"""Azzalini's skew-normal, which NumPyro lacks, as a distribution that can be a family.

The manual explains it in docs/method.md, under "Families".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jaxpeak._family.quantiles import invert_cdf
from jaxpeak._runtime.arrays import FARTHEST_SCORE, Array

# These Gauss-Legendre points give 15 digits of Owen's T, for an argument of at most 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _owens_t(h: Array, a: Array) -> Array:
    """Return Owen's T function. A steep `a` is turned into `1 / a` by Owen's identity."""
    h, a = jnp.broadcast_arrays(jnp.abs(h), a)
    steep = jnp.abs(a) > 1
    sign = jnp.where(a < 0, -1, 1)
    a = sign * a
    height = jnp.where(steep, a * h, h)
    slope = jnp.where(steep, 1 / jnp.where(steep, a, 1), a)
    with jax.numpy_rank_promotion("allow"):
        square = 1 + (slope[..., None] * jnp.asarray((_NODES + 1) / 2, h.dtype)) ** 2
        terms = jnp.exp(-0.5 * height[..., None] ** 2 * square) / square
    integral = slope / (4 * math.pi) * (terms @ jnp.asarray(_WEIGHTS, h.dtype))
    near = ndtr(-h)
    far = ndtr(-a * h)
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
        batch = jax.lax.broadcast_shapes(*map(jnp.shape, (loc, scale, skewness)))
        super().__init__(batch, validate_args=validate_args)

    @property
    def _delta(self) -> Array:
        """Return Azzalini's delta, the weight of the half-normal part of a standard draw."""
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
        z = jnp.clip((value - self.loc) / self.scale, -FARTHEST_SCORE, FARTHEST_SCORE)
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
