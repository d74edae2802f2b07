"""Quantiles for the families that NumPyro leaves without them.

`invert_cdf` takes a distribution with a `cdf` and some levels, and gives differentiable quantiles.
The manual explains it in docs/method.md, under "Families".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import biject_to, constraints

from jaxpeak._runtime.arrays import Array, divide, usual_promotion
from jaxpeak._runtime.devices import on_same_devices

# Bisection runs on the arcsinh of the unconstrained value, so this covers 1e-17 to 1e17 widths.
_BISECTION_REACH = 40.0
# This many halvings narrow that range to the resolution of float64.
_BISECTIONS = 64


@usual_promotion()
def invert_cdf(distribution: Any, level: Any) -> Array:
    """Return the quantiles at `level` by bisection, with the implicit function's derivative."""
    # Adding zeros broadcasts the levels against the distribution's batch.
    level = jnp.asarray(level) + jnp.zeros(distribution.batch_shape)
    to_support = biject_to(distribution.support)
    frozen = jax.lax.stop_gradient(distribution)
    # Centring and scaling the search keeps its resolution whatever the units.
    real = distribution.support is constraints.real
    centre = getattr(frozen, "loc", 0) if real else 0
    width = getattr(frozen, "scale", 1) if real else 1

    def point(u: Array) -> Array:
        return to_support(centre + width * jnp.sinh(u))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        # A NaN comes from overflow, far out on the side that the sign tells.
        value = frozen.cdf(point(middle))
        below = jnp.where(jnp.isnan(value), middle < 0, value < jax.lax.stop_gradient(level))
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    reach = jnp.full(level.shape, _BISECTION_REACH, level.dtype)
    bracket = on_same_devices((-reach, reach), frozen, level)
    _, high = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)
    x = point(high)

    # A Newton step whose value is zero leaves x as it is, and gives it its derivative.
    excess = distribution.cdf(x) - level
    slope = jax.lax.stop_gradient(jnp.exp(distribution.log_prob(x)))
    x = x - jnp.nan_to_num(divide(excess - jax.lax.stop_gradient(excess), slope))
    ends = to_support(jnp.where(level <= 0, -jnp.inf, jnp.inf))
    is_inside = (level > 0) & (level < 1)
    is_end = (level == 0) | (level == 1)
    return jnp.where(is_inside, x, jnp.where(is_end, ends, jnp.nan))


@functools.cache
def has_icdf(distribution: Any, names: tuple[str, ...]) -> bool:
    """Return whether the class has an `icdf` that works."""
    scalar = jax.ShapeDtypeStruct((), jnp.zeros(()).dtype)
    try:
        jax.eval_shape(lambda p, q: distribution(**p).icdf(q), dict.fromkeys(names, scalar), scalar)
    except (NotImplementedError, ImportError):
        return False
    return True
