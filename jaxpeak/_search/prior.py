"""Weak priors, which steady the components where they overlap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array
from jaxpeak._search.components import Members
from jaxpeak._search.groups import Groups

# The precision of a difference between two components, and the difference beyond which the prior
# lets go, so that what plainly differs is left alone. For the log-scales of several peaks, it never
# pulls harder than four values do.
SIMILAR_SCALES = (40.0, 0.2)
# For 1 / df of heavy tails, which the data barely tell apart when one peak's lie under another's.
SIMILAR_TAILS = (60.0, 0.3)
# The same for a Box-Cox power below zero, with which a group could take in its upper neighbour.
NO_NEGATIVE_POWER = (30.0, 0.25)
# Where the number of peaks is given, each gets this many values' worth of belief in its mass.
_PSEUDO_MEMBERS = 3.0


class Prior(NamedTuple):
    log_density: Array
    by_theta: Array  # The gradient.
    by_log_mass: Array
    information: Array  # On the flattened `theta`.


def _likeness(theta: Array, column: int, among: Array, precision: float, reach: float) -> Prior:
    """A Cauchy prior on the differences in one parameter."""
    used, chosen = among.astype(theta.dtype), jnp.eye(theta.shape[1], dtype=theta.dtype)[column]
    gap = theta[:, None, column] - theta[None, :, column]
    strength = precision * jnp.outer(used, used) / jnp.maximum(used.sum() - 1, 1)
    pull = strength / (1 + (gap / reach) ** 2)
    return Prior(
        log_density=-(strength * reach**2 * jnp.log1p((gap / reach) ** 2)).sum() / 4,
        by_theta=jnp.outer(-(pull * gap).sum(axis=1), chosen),
        by_log_mass=jnp.zeros_like(used),
        information=jnp.kron(jnp.diag(pull.sum(axis=1)) - pull, jnp.diag(chosen)),
    )


def _not_negative(theta: Array, column: int, among: Array, precision: float, reach: float) -> Prior:
    """A Cauchy prior on how far one parameter is below zero."""
    chosen = jnp.eye(theta.shape[1], dtype=theta.dtype)[column]
    below = theta[:, column]
    strength = precision * (among & (below < 0)).astype(theta.dtype)
    pull = strength / (1 + (below / reach) ** 2)
    return Prior(
        log_density=-(strength * reach**2 * jnp.log1p((below / reach) ** 2)).sum() / 2,
        by_theta=jnp.outer(-pull * below, chosen),
        by_log_mass=jnp.zeros_like(pull),
        information=jnp.diag(jnp.outer(pull, chosen).ravel()),
    )


def prior(components: Members, theta: Array, log_mass: Array, active: Array, skew: Array) -> Prior:
    """That heavy tails are alike; that powers are not negative; that several peaks have similar
    widths and, if they were counted, similar masses."""
    names, nothing = components.spec.names, jnp.zeros((theta.size,) * 2, theta.dtype)
    parts = [Prior(nothing[0, 0], jnp.zeros_like(theta), jnp.zeros_like(log_mass), nothing)]
    if components.n_params > len(names):
        heavy = active & (skew == 0) & (components.form(theta) > 0)
        parts.append(_likeness(theta, len(names), heavy, *SIMILAR_TAILS))
    if isinstance(components, Groups):
        parts.append(_not_negative(theta, names.index("power"), active, *NO_NEGATIVE_POWER))
    if components.several and "scale" in names:
        parts.append(_likeness(theta, names.index("scale"), active, *SIMILAR_SCALES))
    if components.counted:
        # The log of each mass over the mean mass; zero in unused slots.
        count = jnp.maximum(active.sum(dtype=theta.dtype), 1)
        relative = jax.nn.log_softmax(jnp.where(active, log_mass, -1e9)) + jnp.log(count)
        relative = jnp.where(active, relative, 0)
        log_density, gradient = (
            _PSEUDO_MEMBERS * relative.sum(),
            -_PSEUDO_MEMBERS * jnp.expm1(relative),
        )
        parts.append(parts[0]._replace(log_density=log_density, by_log_mass=gradient))
    return jax.tree.map(lambda *terms: sum(terms), *parts)
