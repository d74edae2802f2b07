"""Sandwich errors of the peak, which allow for its neighbours being estimated too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.em import Moments, moments
from jaxpeak._multivariate.mixture import EStep, Mixture, distances, log_normal
from jaxpeak._multivariate.peaks import ComponentTraits, SelectedMixture
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._multivariate.search import scored
from jaxpeak._numerics import elimination
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, largest, pick, root, without_gradient

# Sandwich errors of the peak, which allow for its neighbours being estimated too.

# The peak and the components that share most rows with it. The others are taken as known.
_ESTIMATED = 3


def _moved(normals: Mixture, widths: Array, theta: Array) -> Mixture:
    """Changes are measured in each component's own `widths`, which conditions the system well."""
    d = widths.shape[1]
    theta = theta.reshape(_ESTIMATED, -1)
    upper = np.zeros((d, d), int)
    upper[np.triu_indices(d)] = np.arange(1 + d, theta.shape[1])
    return Mixture(
        normals.mass * jnp.exp(theta[:, 0]),
        normals.loc + jnp.einsum("kab,kb->ka", widths, theta[:, 1 : 1 + d]),
        normals.covariance + widths @ theta[:, np.maximum(upper, upper.T)] @ widths.mT,
    )


def standard_errors(
    mixture: Mixture, observed: Mixture, slot: Array, rows: BlockedRows, to_columns: Array
) -> Mixture:
    """Of the mass, loc and covariance in this slot, the last two as mapped by `to_columns`."""
    d = len(to_columns)
    index = jnp.arange(len(mixture.mass))
    e_step = EStep(mixture, rows)
    shared = jnp.where(mixture.normals, scored(*without_gradient((mixture, rows))).shared[slot], -1)
    slots = largest(jnp.where(index == slot, jnp.inf, shared), _ESTIMATED)
    held = mixture.normals[slots]
    is_known = ~(mixture.normals & jnp.isin(index, slots.astype(index.dtype)))
    normals = pick(mixture, slots)._replace(mass=jnp.where(held, mixture.mass[slots], 0))
    covariances = without_gradient(observed.covariance[slots])
    widths = covariances @ jax.vmap(inverse_root)(covariances).mT

    def reported(theta: Array) -> Array:
        moved = _moved(normals, widths, theta)
        mass, loc, covariance = pick(moved, 0).mapped(to_columns)
        share = mass / (1 + moved.mass.sum() - normals.mass.sum())
        return jnp.concatenate([share[None], loc, covariance.ravel()])

    def log_likelihoods(block: RowBlock) -> Callable[[Array], Array]:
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

    def curvature(block: RowBlock) -> Array:
        at = log_likelihoods(block)
        return jax.hessian(lambda theta: at(theta) @ block.weight)(zero)

    def variances(block: RowBlock) -> Array:
        return (
            jax.vmap(jax.linearize(log_likelihoods(block), zero)[1])(directions) ** 2 @ block.square
        )

    each = (d + 1) * (d + 2) // 2
    zero = jnp.zeros(_ESTIMATED * each, to_columns.dtype)
    information = jnp.diag(jnp.repeat(~held, each).astype(zero.dtype)) - rows.total(curvature)
    directions = elimination.solve(information, jax.jacfwd(reported)(zero).T).T
    errors = root(rows.total(variances))
    return Mixture(errors[0], errors[1 : 1 + d], errors[1 + d :].reshape(d, d))


# How far the peak could move under other assumptions that fit about as well.

# The background under the peak is only inferred: its logarithm may be off by this much. The root
# of a fan hides on one side, which `loc` feels most.
_BACKGROUND_DOUBT = Mixture(mass=0.5, loc=1.0, covariance=0.5)


def _by_rivals(selection: SelectedMixture, to_columns: Array) -> Mixture:
    """The farthest that a rival mixture moves each estimate."""

    def farthest(x: Array, counts: Array) -> Array:
        moves = jax.vmap(jnp.where)(counts, x - x[selection.index][None], jnp.zeros_like(x))
        return jnp.abs(moves).max(axis=0)

    counts = Mixture(selection.keeps_whole, selection.is_rival, selection.is_rival)
    return jax.tree.map(farthest, selection.peaks.mapped(to_columns), counts)


def _by_background(mixture: Mixture, observed: Mixture, slot: Array, rows: BlockedRows) -> Mixture:
    """The slope of each estimate in the logarithm of the background's density."""
    e_step = EStep(mixture, rows)

    def of_block(block: RowBlock) -> Moments:
        found, share, _ = e_step(block)
        return moments(share * (1 - share) * block.weight[None], found.deviation, block)

    sums, (mass, _, covariance) = pick((rows.total(of_block), observed), slot)
    return Mixture(sums.total, sums.first / mass, (sums.second - sums.total * covariance) / mass)


def sensitivity(
    mixture: Mixture,
    found: ComponentTraits,
    selection: SelectedMixture,
    rows: BlockedRows,
    to_columns: Array,
) -> Mixture:
    """Of the peak's mass, loc and covariance, the last two as mapped by `to_columns`."""
    slopes = _by_background(mixture, found.observed, selection.slot, rows).mapped(to_columns)
    hidden = jax.tree.map(jnp.multiply, _BACKGROUND_DOUBT, slopes)
    # Saturated values may lie half as far beyond their limit again, or half less.
    hidden = hidden._replace(
        loc=jnp.hypot(hidden.loc, to_columns @ found.excess[selection.slot] / 2)
    )
    return without_gradient(jax.tree.map(jnp.hypot, _by_rivals(selection, to_columns), hidden))
