"""How far the peak could move under other assumptions that fit about as well."""

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import Moments, moments
from jaxpeak._multivariate.mixture import EStep, Mixture
from jaxpeak._multivariate.peaks import Components
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._multivariate.selection import Selection
from jaxpeak._numerics.arrays import Array, constant, pick

# The background under the peak is only inferred: its logarithm may be off by this much. The root
# of a fan hides on one side, which `loc` feels most.
_BACKGROUND_DOUBT = Mixture(mass=0.5, loc=1.0, covariance=0.5)


def _by_rivals(selection: Selection, to_columns: Array) -> Mixture:
    """The farthest that a rival mixture moves each estimate."""

    def farthest(x: Array) -> Array:
        moves = jax.vmap(jnp.multiply)(selection.shares, x - x[selection.index][None])
        moves = jax.vmap(jnp.where)(selection.shares > 0, moves, jnp.zeros_like(x))
        return jnp.abs(moves).max(axis=0)

    return jax.tree.map(farthest, selection.peaks.mapped(to_columns))


def _by_background(mixture: Mixture, observed: Mixture, slot: Array, rows: Rows) -> Mixture:
    """The slope of each estimate in the logarithm of the background's density."""
    e_step = EStep(mixture, rows)

    def of_block(block: Block) -> Moments:
        found, share, _ = e_step(block)
        return moments(share * (1 - share) * block.weight[None], found.deviation, block)

    sums, (mass, _, covariance) = pick((rows.total(of_block), observed), slot)
    return Mixture(sums.total, sums.first / mass, (sums.second - sums.total * covariance) / mass)


def sensitivity(
    mixture: Mixture, found: Components, selection: Selection, rows: Rows, to_columns: Array
) -> Mixture:
    """Of the peak's mass, loc and covariance, the last two as mapped by `to_columns`."""
    slopes = _by_background(mixture, found.observed, selection.slot, rows).mapped(to_columns)
    hidden = jax.tree.map(jnp.multiply, _BACKGROUND_DOUBT, slopes)
    # Saturated values may lie half as far beyond their limit again, or half less.
    hidden = hidden._replace(
        loc=jnp.hypot(hidden.loc, to_columns @ found.excess[selection.slot] / 2)
    )
    return constant(jax.tree.map(jnp.hypot, _by_rivals(selection, to_columns), hidden))
