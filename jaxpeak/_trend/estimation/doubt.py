"""The doubt about the choice of curve, from the rivals that the search has met."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._search.doubt import AMBIGUOUS_CHANCE, OTHER_PEAK, chance_of, share_of_shift
from jaxpeak._trend.estimation.em import Rows

# A rival counts if it has this share of the best curve's mass; and if it differs from that curve by
# more than this many squared errors for each degree of freedom, or it is the same one found again.
_CONTENDER, _SAME = 0.6, 3.0


class Rival(NamedTuple):
    """What is remembered of every curve that was tried."""

    score: Array
    log_density: Array
    coefficients: Array
    values: Array
    mass: Array


def compare_with_rivals(
    rows: Rows, best: Rival, responsibility: Array, scale: Array, freedom: Array, rivals: Rival
) -> tuple[Array, Array]:
    """Whether a rival is about as good and far away; and the covariance that the rivals add."""
    variance = (rivals.log_density - best.log_density[None]) ** 2 @ (rows.amount * rows.unit)
    weight = rows.amount * responsibility
    squares = ((rivals.values - best.values[None]) / scale[None]) ** 2 @ weight
    counts = (squares > _SAME * freedom) & (rivals.mass > _CONTENDER * best.mass)
    chance = jnp.where(counts, chance_of(best.score - rivals.score, variance), 0)
    share = share_of_shift(chance)
    shifts = share[:, None] * (rivals.coefficients - best.coefficients[None])
    shifts = jnp.where(share[:, None] > 0, shifts, 0)
    sizes = jnp.where(share > 0, share**2 * squares, 0)
    far = squares > OTHER_PEAK**2 * weight.sum()
    # The search meets some curves many times, so the largest shift counts, and not their sum.
    covariance = shifts.T @ shifts * divide(sizes.max(), sizes.sum())
    return (far & (chance > AMBIGUOUS_CHANCE)).any(), covariance
