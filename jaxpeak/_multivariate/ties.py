"""What repeated values mean in a table.

A tied value stands for a cell, so that no component can collapse onto it. A spike inside a column,
such as an imputed mean, is cut down as in `fit`. Equal rows are one row with a count.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.rows import CompleteRows
from jaxpeak._data.summarising.cleaning import ties_by_value
from jaxpeak._numerics.arrays import Array, constant, is_traced, namespace, sum_by_index

# Values saturated at a normal's tail lie about this many of their cell's widths beyond the limit.
_EXCESS_PER_WIDTH = 2.0
# A spike with under this share of the rows narrows a peak by under 1%, and is left to its cell.
_HARMLESS_SPIKE = 0.02
# A row keeps this share of its weight, so that spikes in every row cannot leave nothing to fit.
_LEAST_REGULAR = 1e-6
# However often a few rows are repeated, they count as enough to fit one normal to.
_FEWEST_ROWS_PER_COLUMN = 10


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


def _regular_shares(column: Array, repeats: Array) -> tuple[Array, Array]:
    """Return the share of each value that is in no spike, and the share that the largest holds.

    The ends of a column are left alone, since their cells stand for saturation.
    """
    xp = namespace(column, repeats)
    index: Any = slice(None)
    if not is_traced(column, repeats):  # Distinct values are enough, and usually need no more.
        column, index = np.unique(column, return_inverse=True)
        repeats = np.bincount(index, repeats)
        if repeats[1:-1].max(initial=0) < _HARMLESS_SPIKE * repeats.sum():
            return np.ones(len(index)), np.float64(0)
    ties = ties_by_value(column, repeats)
    is_cut = (ties.spike > _HARMLESS_SPIKE) & (column > column.min()) & (column < column.max())
    return xp.where(is_cut, ties.regular, 1)[index], xp.where(is_cut, ties.spike, 0).max()


def without_spikes(rows: CompleteRows) -> tuple[CompleteRows, Array]:
    """Return the rows with those in a spike cut down, and the share that the largest spike held."""
    xp = namespace(rows)
    values, repeats = constant((rows.values, rows.repeats))
    by_column = [_regular_shares(column, repeats) for column in values.T]
    shares, largest = map(xp.stack, zip(*by_column, strict=True))
    share = xp.maximum(shares.min(axis=0), _LEAST_REGULAR)
    thinned = rows._replace(
        repeats=rows.repeats * share, weight=rows.weight * share, squares=rows.squares * share
    )
    return thinned, largest.max()


def merged_amounts(rows: CompleteRows) -> tuple[Array, Array]:
    """Return each row's weight and squared weights, with those of equal rows given to the first.

    Chance leaves some rows single. If all are repeated, they are copies and no new evidence, so the
    squares are those of a sample that is smaller by the least number of copies.
    """
    xp = namespace(rows)
    keys = rows.values if rows.sigma is None else xp.concatenate([rows.values, rows.sigma], axis=1)
    keys = constant(keys)
    # Equal rows are neighbours in any order of a projection that few other rows share.
    projection = (
        keys * np.random.default_rng(0).normal(size=keys[:1].shape).astype(keys.dtype)
    ).sum(1)
    order = xp.argsort(projection, stable=True)
    is_first = xp.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    group = xp.cumsum(is_first.astype(xp.int32)) - 1
    amounts = xp.stack([rows.weight, rows.squares, rows.repeats], axis=1)[order]
    totals = xp.where(is_first[:, None], sum_by_index(group, amounts, len(keys))[group], 0)
    weight, squares, repeats = totals[xp.argsort(order)].T
    copies = constant(xp.where(weight > 0, repeats, np.inf).min())
    most_copies = constant(repeats.sum()) / (_FEWEST_ROWS_PER_COLUMN * rows.values.shape[1])
    return weight, squares * xp.maximum(xp.minimum(copies, most_copies), 1)
