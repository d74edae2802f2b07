"""Checked rows in standard units, shuffled and cut into blocks for the compiled programs.

`without_spikes` cuts down the spikes in the columns. `prepared` then gives all rows, and a sample
of them for the search, as `BlockedRows`. The manual explains it in docs/multivariate.md, under
"Method".

A spike is many repeats of one value. A heap is a round number that occurs too often. A value is
saturated if it is tied at either end of its column. A tied value stands for a small interval, its
cell. A column's spread is its median absolute deviation. The frame is the coordinates of the fit,
in which the rows are centred and whitened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.rows import CompleteRows
from jaxpeak._data.summarising.cleaning import ties_by_value
from jaxpeak._runtime.arrays import (
    Array,
    Index,
    Scalar,
    divide,
    is_traced,
    namespace,
    pick,
    sum_by_index,
    without_gradient,
)
from jaxpeak._runtime.devices import on_same_devices

# Repeated values. A tied value stands for a cell, so that no component can collapse onto it. A
# spike in a column, such as an imputed mean, is cut down as in `fit`. Equal rows are one row with a
# count.

# Values saturated at a normal's tail lie about this many of their cell's widths beyond the limit.
_EXCESS_PER_WIDTH = 2.0
# A spike with under this share of the rows narrows a peak by under 1%, and is left to its cell.
_HARMLESS_SPIKE_SHARE = 0.02
# A row keeps this share of its weight, so that spikes in every row cannot leave nothing to fit.
_LEAST_KEPT_SHARE = 1e-6
# However often a few rows are repeated, they count as enough to fit one normal to.
_FEWEST_ROWS_PER_COLUMN = 10


class TieCells(NamedTuple):
    """The cell that each value stands for. All fields are zero unless the value is tied."""

    variance: Array  # The variance of a uniform distribution over the cell.
    rounding: Array  # The same over the step to the next value, for Sheppard's correction.
    excess: Array  # The signed distance beyond its limit at which a saturated value is expected.


@np.errstate(invalid="ignore")
def cells_of(column: Array, repeats: Array) -> TieCells:
    """Return the cells of one column's values (n,), each of which occurs `repeats` times.

    A tie's cell is as wide as the stretch beside it that holds half as many other values. That is
    the step for rounded values, and it spreads a heap until it is as dense as they are.
    """
    xp = namespace(column, repeats)
    # Values that never occur are sorted to the end. `ranks` counts the repeats before each place,
    # and so starts with a zero of their type.
    column = xp.where(repeats > 0, column, np.inf)
    order = xp.argsort(column)
    values = column[order]
    ranks = xp.concatenate([0 * repeats[:1], xp.cumsum(repeats[order])])
    # Count the values that lie below each one, that are tied with it, and that lie above it.
    below = ranks[xp.searchsorted(values, values, "left")]
    through = ranks[xp.searchsorted(values, values, "right")]
    tied = through - below
    above = ranks[-1] - through

    def distance_to(rank: Array, side: str, exists: Array) -> Array:
        """Return each value's distance to that of this rank; infinity unless it `exists`."""
        index = xp.clip(xp.searchsorted(ranks[1:], rank, side), 0, len(values) - 1)
        return xp.where(exists, xp.abs(values[index] - values), np.inf)

    def nearer(reach: Array) -> Array:
        """Return the distance within which one side holds `reach` values, or half of its own."""
        down = distance_to(below - xp.minimum(reach, below / 2), "right", below > 0)
        up = distance_to(through + xp.minimum(reach, above / 2), "left", above > 0)
        distance = xp.minimum(down, up)
        return xp.where((tied > 1) & xp.isfinite(distance), distance, 0)

    width = nearer(tied / 2)
    step = nearer(xp.ones_like(tied))
    # A tie at either end of the column is saturated, so its values lie further out.
    # The sign is + at the top and - at the bottom, and inside the column the two terms are zero. A
    # tie that rounding explains has `width == step`, and does not move.
    outward = xp.where(above > 0, 0, width - step) - xp.where(below > 0, 0, width - step)
    unsort = xp.argsort(order)
    return TieCells(
        (width**2 / 12)[unsort], (step**2 / 12)[unsort], _EXCESS_PER_WIDTH * outward[unsort]
    )


def _regular_shares(column: Array, repeats: Array) -> tuple[Array, Scalar]:
    """Return the share of each value that is in no spike, and the share that the largest holds.

    The ends of a column are left alone, since their cells stand for saturation.
    """
    xp = namespace(column, repeats)
    index: Any = slice(None)
    if not is_traced(column, repeats):  # Distinct values are enough, and usually need no more.
        column, index = np.unique(column, return_inverse=True)
        repeats = np.bincount(index, repeats)
        if repeats[1:-1].max(initial=0) < _HARMLESS_SPIKE_SHARE * repeats.sum():
            return np.ones(len(index)), np.float64(0)
    ties = ties_by_value(column, repeats)
    is_cut = (
        (ties.spike > _HARMLESS_SPIKE_SHARE) & (column > column.min()) & (column < column.max())
    )
    return xp.where(is_cut, ties.regular, 1)[index], xp.where(is_cut, ties.spike, 0).max()


def without_spikes(rows: CompleteRows) -> tuple[CompleteRows, Array]:
    """Return the rows with those in a spike cut down, and the share that the largest spike held."""
    xp = namespace(rows)
    values, repeats = without_gradient((rows.values, rows.repeats))
    by_column = [_regular_shares(column, repeats) for column in values.T]
    # A row keeps the least of its values' shares.
    shares, largest = map(xp.stack, zip(*by_column, strict=True))
    share = xp.maximum(shares.min(axis=0), _LEAST_KEPT_SHARE)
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
    keys = without_gradient(keys)
    # Sorting by a random projection puts equal rows side by side, since others seldom share it.
    direction = np.random.default_rng(0).normal(size=keys[:1].shape).astype(keys.dtype)
    projection = (keys * direction).sum(1)
    order = xp.argsort(projection, stable=True)
    is_first = xp.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    group = xp.cumsum(is_first.astype(xp.int32)) - 1
    amounts = xp.stack([rows.weight, rows.squares, rows.repeats], axis=1)[order]
    totals = xp.where(is_first[:, None], sum_by_index(group, amounts, len(keys))[group], 0)
    weight, squares, repeats = totals[xp.argsort(order)].T
    copies = without_gradient(xp.where(weight > 0, repeats, np.inf).min())
    most_copies = without_gradient(repeats.sum()) / (_FEWEST_ROWS_PER_COLUMN * rows.values.shape[1])
    return weight, squares * xp.maximum(xp.minimum(copies, most_copies), 1)


# The frame that the rows are fitted in, and the blocks that the programs read.

# A block has this many rows, so that a block's arrays stay in a core's cache.
BLOCK = 256
# The search sees this many blocks, which gives a group of 1% some eighty rows.
SEARCH_BLOCKS = 32
# Values are clipped at this many of their column's spreads. Farther ones have no pull, and their
# squares would leave float32.
_FARTHEST_SPREADS = 1e8


class RowBlock(NamedTuple):
    """A block of rows, which run along the last axis of each field."""

    values: Array  # (d, rows), in the frame.
    weight: Array  # (rows,): the weights of all blocks add up to one, and zeros pad a block.
    square: Array  # (rows,): the sum of the squared weights of a row's repeats.
    cells: TieCells  # (d, rows), in the columns' own units of spread.
    noise: Array | None  # (d, rows): the variances of known errors, in those units too.


class BlockedRows(NamedTuple):
    """A whole sample of rows, cut into blocks of equal size."""

    blocks: RowBlock  # Each field has a leading axis over the blocks.
    used: Index | None  # The number of blocks that hold rows, or None if all do.
    size: Array  # Kish's effective sample size.
    whitening: Array  # (d, d), from the columns' units of spread to the frame.

    def total(self, function: Callable[..., Any], *by_block: Any) -> Any:
        """Return the sum of `function(block, ...)` over the blocks.

        Each pytree in `by_block` has a leading axis over the blocks, and gives one more argument.
        """
        arguments = self.blocks, *by_block

        def add(index: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, function(*pick(arguments, index)))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *pick(arguments, 0)))
        used = len(self.blocks.weight) if self.used is None else self.used
        return jax.lax.fori_loop(0, used, add, on_same_devices(zeros, self.size))

    def in_frame(self, variances: Array) -> Array:
        """Return the frame's covariances (..., d, d) for independent variances (..., d)."""
        return jnp.einsum("aj,...j,bj->...ab", self.whitening, variances, self.whitening)


class WhiteningFrame(NamedTuple):
    """An affine map that keeps float32 accurate. No estimate depends on it otherwise."""

    centre: Array  # (d,): each column's median.
    spread: Array  # (d,): each column's median distance from that.
    root: Array  # The Cholesky factor of the bulk's covariance, in units of spread.

    def in_spreads(self, lengths: Array) -> Array:
        """Return lengths (n, d), given in the data's units, in each column's spreads."""
        z = lengths / self.spread[None]
        return namespace(z).clip(z, -_FARTHEST_SPREADS, _FARTHEST_SPREADS)

    def standardise(self, x: Array) -> Array:
        """Return rows (n, d), given in the data's units, as spreads from the centre."""
        return self.in_spreads(x - self.centre[None])


def centre_and_spread(x: Array, usable: Array) -> tuple[Array, Array]:
    """Return each column's median, and the median distance from it of the values that differ."""
    xp = namespace(x, usable)

    def median(values: Array, among: Array) -> Array:
        middle = xp.sum(among, axis=0, keepdims=True) // 2
        return xp.take_along_axis(xp.sort(xp.where(among, values, np.inf), axis=0), middle, 0)[0]

    centre = median(x, usable[:, None])
    return centre, median(xp.abs(x - centre[None]), usable[:, None] & (x != centre[None]))


def bulk_covariance(z: Array, usable: Array) -> Array:
    """Return a robust covariance (d, d) of the usable rows of `z` (n, d).

    Far rows are weighted down and not clipped, so that collinear columns stay collinear.
    """
    xp = namespace(z, usable)
    # The weight falls as the fourth power of the distance, so a far row adds almost nothing.
    weight = xp.where(usable, 1 / (1 + xp.mean(z**2, axis=1)) ** 2, 0)
    weight = weight / weight.sum()
    z = z - (weight @ z)[None]
    return (z.T * weight[None]) @ z


def _in_blocks(block: RowBlock, count: int) -> RowBlock:
    """Return the rows padded with zeros and cut into `count` blocks, along a new first axis."""

    def cut(x: Array) -> Array:
        xp = namespace(x)
        x = xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count * BLOCK - x.shape[-1])])
        return xp.moveaxis(x.reshape(*x.shape[:-1], count, BLOCK), -2, 0)

    return jax.tree.map(cut, block)


def _as_rows(block: RowBlock, whitening: Array) -> BlockedRows:
    """Return the rows in blocks, with weights that add up to one.

    Concrete rows are padded to a few sizes, so that a new n seldom needs a new program.
    """
    total = block.weight.sum()
    used = -(-len(block.weight) // BLOCK)  # The division rounds up.
    block = block._replace(weight=block.weight / total, square=block.square / total**2)
    size = 1 / block.square.sum()
    if is_traced(block):
        return BlockedRows(_in_blocks(block, used), None, size, whitening)
    count = SEARCH_BLOCKS
    while count < used:
        count *= 4
    return BlockedRows(_in_blocks(block, count), np.int32(used), size, whitening)


def prepared(frame: WhiteningFrame, rows: CompleteRows) -> tuple[BlockedRows, BlockedRows]:
    """Return all rows, and a priority sample for the search (Duffield, Lund & Thorup, 2007).

    The values and their errors are (n, d), in units of spread.
    """
    xp = namespace(frame, rows)
    z = rows.values
    by_column = [
        cells_of(column, without_gradient(rows.repeats)) for column in without_gradient(z).T
    ]
    cells = TieCells(*map(xp.stack, zip(*by_column, strict=True)))
    whitening = xp.linalg.inv(frame.root)
    noise = None if rows.sigma is None else rows.sigma.T**2
    # Saturated values are moved out to where they are expected to lie.
    everything = RowBlock(
        values=whitening @ (z.T + cells.excess),
        weight=rows.weight,
        square=rows.squares,
        cells=cells,
        noise=noise,
    )

    # The search starts from neighbourhoods of a few rows, which copies of one row would fill.
    weight, squares = merged_amounts(rows)
    # A row's priority is its weight over a uniform draw, and the highest are kept. Draws go by rank
    # among the rows with weight, so that rows without any do not change the sample.
    rank = xp.cumsum((weight > 0).astype(xp.int32)) - 1
    uniforms = xp.asarray(1 - np.random.default_rng(0).random(len(z)), z.dtype)
    priority = without_gradient(weight) / uniforms[rank]
    order = xp.argsort(-priority)
    most_rows = SEARCH_BLOCKS * BLOCK
    merged = everything._replace(weight=weight, square=squares)
    sample = jax.tree.map(lambda x: x[..., order[:most_rows]], merged)
    if len(z) > most_rows:
        # Each row that is kept weighs at least the priority of the first that is left out.
        factor = xp.maximum(divide(priority[order[most_rows]], sample.weight), 1)
        sample = sample._replace(weight=sample.weight * factor, square=sample.square * factor**2)
    return _as_rows(everything, whitening), _as_rows(sample, whitening)
