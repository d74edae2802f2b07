"""Sums over the cells of a grid, and the two points that can stand for the values in a cell."""

import jax
import jax.numpy as jnp

from jaxpeak._runtime.arrays import Array, divide, namespace, root

# float32 sums drift by 1% over a million additions to one bin, so longer inputs go in blocks.
BLOCK = 1 << 15
# Under this share of the largest variance that a cell allows, what it shows is round-off on a tie.
_LEAST_VARIANCE = 1e-4


def in_blocks(array: Array) -> Array:
    """Pad with zeros and fold into rows of `BLOCK` values."""
    return jnp.pad(array, (0, -array.size % BLOCK)).reshape(-1, BLOCK)


def sum_by_cell(left: Array, columns: list[Array], size: int) -> Array:
    """Each column's sum between each two of `size` nodes: (columns, size - 1)."""

    def in_block(left: Array, *columns: Array) -> Array:
        rows = jnp.stack(columns, axis=1)
        return jax.ops.segment_sum(rows, left, size - 1, mode="promise_in_bounds").T

    if left.size <= BLOCK:
        return in_block(left, *columns)
    return jax.vmap(in_block)(*map(in_blocks, (left, *columns))).sum(axis=0)


def two_points(mean: Array, mean_square: Array) -> tuple[Array, Array]:
    """The places and the shares (2, cells) of two points with these moments, in a cell from 0 to 1.

    They are the nodes of linear binning with its shares, drawn towards the mean until the variance
    that it adds is gone. The error of a smooth sum then falls as the fourth power of the spacing.
    """
    xp = namespace(mean, mean_square)
    mean = xp.where(mean < 0, 0, xp.where(mean > 1, 1, mean))
    variance = divide(mean_square - mean**2, mean * (1 - mean))
    spread = root(xp.where(variance > _LEAST_VARIANCE, xp.minimum(variance, 1), 0))
    places = xp.stack([mean - spread * mean, mean + spread * (1 - mean)])
    return places, xp.stack([1 - mean, mean])
