"""Sums over the cells of a grid, and the two points that can stand for the values in a cell.

`sum_by_cell` takes each value's cell and gives totals by cell. `two_points` takes a cell's moments
and gives two weighted points with the same ones. The manual explains binning in docs/method.md,
under "Summarising the data".

A cell is the interval between two neighbouring nodes of the grid.
"""

import jax
import jax.numpy as jnp

from jaxpeak._runtime.arrays import Array, divide, namespace, root

# float32 sums drift by 1% over a million additions to one bin, so longer inputs go in blocks.
BLOCK = 1 << 15
# A variance under this share of the largest that a cell allows is only round-off on tied values.
_LEAST_VARIANCE_SHARE = 1e-4


def in_blocks(array: Array) -> Array:
    """Return a vector padded with zeros and folded into rows of `BLOCK` values."""
    return jnp.pad(array, (0, -array.size % BLOCK)).reshape(-1, BLOCK)


def sum_by_cell(left: Array, columns: list[Array], size: int) -> Array:
    """Return each column's sums in the cells between `size` nodes, as (columns, size - 1).

    `left` (n,) is the node to the left of each value, and each column is (n,).
    """

    def in_block(left: Array, *columns: Array) -> Array:
        rows = jnp.stack(columns, axis=1)
        return jax.ops.segment_sum(rows, left, size - 1, mode="promise_in_bounds").T

    if left.size <= BLOCK:
        return in_block(left, *columns)
    return jax.vmap(in_block)(*map(in_blocks, (left, *columns))).sum(axis=0)


def two_points(mean: Array, mean_square: Array) -> tuple[Array, Array]:
    """Return the places and the shares, each (2, cells), of two points with these moments.

    A cell runs from 0 to 1. The points are the nodes of linear binning with its shares, drawn
    towards the mean until the variance that it adds is gone. The error of a smooth sum then falls
    as the fourth power of the spacing.
    """
    xp = namespace(mean, mean_square)
    mean = xp.where(mean < 0, 0, xp.where(mean > 1, 1, mean))
    # This is the variance as a share of the largest possible, that of values on the two nodes.
    variance = divide(mean_square - mean**2, mean * (1 - mean))
    spread = root(xp.where(variance > _LEAST_VARIANCE_SHARE, xp.minimum(variance, 1), 0))
    places = xp.stack([mean - spread * mean, mean + spread * (1 - mean)])
    return places, xp.stack([1 - mean, mean])
