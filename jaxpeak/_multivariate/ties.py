"""Tied values stand for cells, so that no component can collapse onto them."""

from typing import NamedTuple

import numpy as np

from jaxpeak._numerics.arrays import Array, namespace

# Values saturated at a normal's tail lie about this many of their cell's widths beyond the limit.
_EXCESS_PER_WIDTH = 2.0


class Cells(NamedTuple):
    """For each value, all zero unless it is tied."""

    variance: Array  # Of a uniform distribution over its cell.
    rounding: Array  # Likewise over the step to the next value, for Sheppard's correction.
    excess: Array  # For a saturated value, how far beyond the limit it is expected; signed.


@np.errstate(invalid="ignore")
def cells_of(column: Array, repeats: Array) -> Cells:
    """A tie's cell is as wide as the stretch beside it that holds half as many other values.

    That is the step for rounded values, and it spreads a heap until it is as dense as they are.
    """
    xp = namespace(column, repeats)
    column = xp.where(repeats > 0, column, np.inf)
    order = xp.argsort(column)
    values, ranks = column[order], xp.concatenate([0 * repeats[:1], xp.cumsum(repeats[order])])
    below, through = (ranks[xp.searchsorted(values, values, side)] for side in ("left", "right"))
    tied, above = through - below, ranks[-1] - through

    def distance_to(rank: Array, side: str, exists: Array) -> Array:
        index = xp.clip(xp.searchsorted(ranks[1:], rank, side), 0, len(values) - 1)
        return xp.where(exists, xp.abs(values[index] - values), np.inf)

    def nearer(reach: Array) -> Array:
        """The distance within which one side holds `reach` values, or half of all that it has."""
        down = distance_to(below - xp.minimum(reach, below / 2), "right", below > 0)
        up = distance_to(through + xp.minimum(reach, above / 2), "left", above > 0)
        distance = xp.minimum(down, up)
        return xp.where((tied > 1) & xp.isfinite(distance), distance, 0)

    width, step = nearer(tied / 2), nearer(xp.ones_like(tied))
    outward = xp.where(above > 0, 0, width - step) - xp.where(below > 0, 0, width - step)
    back = xp.argsort(order)
    return Cells((width**2 / 12)[back], (step**2 / 12)[back], _EXCESS_PER_WIDTH * outward[back])
