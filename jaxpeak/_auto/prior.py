"""Weak priors for several peaks, which can trade width and mass for place where they overlap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._arrays import Array
from jaxpeak._auto.components import Members

# A difference of log-scales has this precision (sd 0.16), up to about this difference. Beyond it
# the prior lets go, so widths that plainly differ are left alone. It never pulls harder than four
# values do.
_LIKENESS, _UNLIKE = 40.0, 0.2
# Where the number of peaks is given, each gets this many values' worth of belief in its mass.
_PSEUDO_MEMBERS = 3.0


class Prior(NamedTuple):
    log_density: Array
    by_theta: Array  # The gradient.
    by_log_mass: Array
    information: Array  # On the flattened `theta`.


def prior(components: Members, theta: Array, log_mass: Array, active: Array) -> Prior:
    """That peaks have similar widths and, if they were counted, similar masses."""
    dtype, names = theta.dtype, components.shape.names
    used, zero = active.astype(dtype), jnp.zeros((), dtype)
    result = Prior(
        zero, jnp.zeros_like(theta), jnp.zeros_like(used), jnp.zeros((theta.size,) * 2, dtype)
    )
    if components.several and "scale" in names:
        is_scale = jnp.asarray(np.arange(components.n_params) == names.index("scale"), dtype)
        gap = (theta @ is_scale)[:, None] - (theta @ is_scale)[None]
        strength = _LIKENESS * jnp.outer(used, used) / jnp.maximum(used.sum() - 1, 1)
        pull = strength / (1 + (gap / _UNLIKE) ** 2)
        result = result._replace(
            log_density=-(strength * _UNLIKE**2 * jnp.log1p((gap / _UNLIKE) ** 2)).sum() / 4,
            by_theta=jnp.outer(-(pull * gap).sum(axis=1), is_scale),
            information=jnp.kron(jnp.diag(pull.sum(axis=1)) - pull, jnp.diag(is_scale)),
        )
    if components.counted:
        # The log of each mass over the mean mass; zero in unused slots.
        relative = jax.nn.log_softmax(jnp.where(active, log_mass, -1e9)) + jnp.log(
            jnp.maximum(used.sum(), 1)
        )
        relative = jnp.where(active, relative, 0)
        result = result._replace(
            log_density=result.log_density + _PSEUDO_MEMBERS * relative.sum(),
            by_log_mass=-_PSEUDO_MEMBERS * jnp.expm1(relative),
        )
    return result
