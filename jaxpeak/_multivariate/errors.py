"""Sandwich errors of the peak, which allow for its neighbours being estimated too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.mixture import EStep, Mixture, distances, log_normal
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._multivariate.score import scored
from jaxpeak._numerics import elimination
from jaxpeak._numerics.arrays import Array, constant, largest, pick, root
from jaxpeak._numerics.elimination import inverse_root

# The peak and the components that share most rows with it. The others are taken as known.
_ESTIMATED = 3


def _moved(normals: Mixture, widths: Array, theta: Array) -> Mixture:
    """Changes are measured in each component's own `widths`, which conditions the system well."""
    d, theta = widths.shape[1], theta.reshape(_ESTIMATED, -1)
    upper = np.zeros((d, d), int)
    upper[np.triu_indices(d)] = np.arange(1 + d, theta.shape[1])
    return Mixture(
        normals.mass * jnp.exp(theta[:, 0]),
        normals.loc + jnp.einsum("kab,kb->ka", widths, theta[:, 1 : 1 + d]),
        normals.covariance + widths @ theta[:, np.maximum(upper, upper.T)] @ widths.mT,
    )


def standard_errors(
    mixture: Mixture, observed: Mixture, slot: Array, rows: Rows, to_columns: Array
) -> Mixture:
    """Of the mass, loc and covariance in this slot, the last two as mapped by `to_columns`."""
    d, index, e_step = len(to_columns), jnp.arange(len(mixture.mass)), EStep(mixture, rows)
    shared = jnp.where(mixture.normals, scored(*constant((mixture, rows))).shared[slot], -1)
    slots = largest(jnp.where(index == slot, jnp.inf, shared), _ESTIMATED)
    held = mixture.normals[slots]
    is_known = ~(mixture.normals & jnp.isin(index, slots.astype(index.dtype)))
    normals = pick(mixture, slots)._replace(mass=jnp.where(held, mixture.mass[slots], 0))
    covariances = constant(observed.covariance[slots])
    widths = covariances @ jax.vmap(inverse_root)(covariances).mT

    def reported(theta: Array) -> Array:
        moved = _moved(normals, widths, theta)
        mass, loc, covariance = pick(moved, 0).mapped(to_columns)
        share = mass / (1 + moved.mass.sum() - normals.mass.sum())
        return jnp.concatenate([share[None], loc, covariance.ravel()])

    def log_likelihoods(block: Block) -> Callable[[Array], Array]:
        """Of each row, as in a Poisson process, which frees the masses from adding up to one."""
        _, responsibility, log_density = e_step(block)
        known = jnp.where(is_known[:, None], responsibility, 0).sum(axis=0)

        def at(theta: Array) -> Array:
            moved = _moved(normals, widths, theta)
            found = distances(moved, jax.vmap(inverse_root)(moved.covariance), rows, block)
            logs = log_normal(found.squared, found.log_root, d) - log_density[None]
            return (
                jnp.log(known + moved.mass @ jnp.exp(jnp.where(held[:, None], logs, 0)))
                - moved.mass.sum()
            )

        return at

    def curvature(block: Block) -> Array:
        at = log_likelihoods(block)
        return jax.hessian(lambda theta: at(theta) @ block.weight)(zero)

    def variances(block: Block) -> Array:
        return (
            jax.vmap(jax.linearize(log_likelihoods(block), zero)[1])(directions) ** 2 @ block.square
        )

    each = (d + 1) * (d + 2) // 2
    zero = jnp.zeros(_ESTIMATED * each, to_columns.dtype)
    information = jnp.diag(jnp.repeat(~held, each).astype(zero.dtype)) - rows.total(curvature)
    directions = elimination.solve(information, jax.jacfwd(reported)(zero).T).T
    errors = root(rows.total(variances))
    return Mixture(errors[0], errors[1 : 1 + d], errors[1 + d :].reshape(d, d))
