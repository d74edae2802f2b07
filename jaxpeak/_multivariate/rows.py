"""Checked rows in standard units, shuffled and cut into blocks for the compiled programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.rows import CompleteRows
from jaxpeak._multivariate.ties import Cells, cells_of, merged_amounts
from jaxpeak._numerics.arrays import Array, constant, divide, is_traced, namespace, pick
from jaxpeak._numerics.devices import alike

# Rows at a time, so that a block's arrays stay in a core's cache.
BLOCK = 256
# The search sees this many blocks, which gives a group of 1% some eighty rows.
SEARCH_BLOCKS = 32
# In spreads of a column. Farther values have no pull, and their squares would leave float32.
_FARTHEST = 1e8


class Block(NamedTuple):
    """Rows run along the last axis."""

    values: Array  # (d, rows), in the frame.
    weight: Array  # All rows' add up to one. Zero pads a block.
    square: Array  # The sum of the squared weights of a row's repeats.
    cells: Cells  # (d, rows), in the columns' own units of spread.
    noise: Array | None  # Likewise, the variances of known errors.


class Rows(NamedTuple):
    blocks: Block  # With a leading axis over blocks.
    used: Array | None  # How many of them hold rows; None for all.
    size: Array  # Kish's effective sample size.
    whitening: Array  # (d, d), from the columns' units of spread to the frame.

    def total(self, function: Callable[..., Any], *by_block: Array) -> Any:
        """The sum of `function` over the blocks."""
        arguments = self.blocks, *by_block

        def add(index: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, function(*pick(arguments, index)))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *pick(arguments, 0)))
        used = len(self.blocks.weight) if self.used is None else self.used
        return jax.lax.fori_loop(0, used, add, alike(zeros, self.size))

    def in_frame(self, variances: Array) -> Array:
        """The matrices (..., d, d) of independent variances (..., d) in the columns."""
        return jnp.einsum("aj,...j,bj->...ab", self.whitening, variances, self.whitening)


class Frame(NamedTuple):
    """An affine map that keeps float32 accurate. No estimate depends on it otherwise."""

    centre: Array
    spread: Array
    root: Array  # The Cholesky factor of the bulk's covariance, in units of spread.

    def in_spreads(self, lengths: Array) -> Array:
        """From (n, d) in the data's units."""
        z = lengths / self.spread[None]
        return namespace(z).clip(z, -_FARTHEST, _FARTHEST)

    def standardise(self, x: Array) -> Array:
        return self.in_spreads(x - self.centre[None])


def centre_and_spread(x: Array, usable: Array) -> tuple[Array, Array]:
    """Each column's median, and the median distance from it of the values that differ."""
    xp = namespace(x, usable)

    def median(values: Array, among: Array) -> Array:
        middle = xp.sum(among, axis=0, keepdims=True) // 2
        return xp.take_along_axis(xp.sort(xp.where(among, values, np.inf), axis=0), middle, 0)[0]

    centre = median(x, usable[:, None])
    return centre, median(xp.abs(x - centre[None]), usable[:, None] & (x != centre[None]))


def bulk_covariance(z: Array, usable: Array) -> Array:
    """Far rows are weighted down and not clipped, so that collinear columns stay so."""
    xp = namespace(z, usable)
    weight = xp.where(usable, 1 / (1 + xp.mean(z**2, axis=1)) ** 2, 0)
    weight = weight / weight.sum()
    z = z - (weight @ z)[None]
    return (z.T * weight[None]) @ z


def _in_blocks(block: Block, count: int) -> Block:
    def cut(x: Array) -> Array:
        xp = namespace(x)
        x = xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count * BLOCK - x.shape[-1])])
        return xp.moveaxis(x.reshape(*x.shape[:-1], count, BLOCK), -2, 0)

    return jax.tree.map(cut, block)


def _as_rows(block: Block, whitening: Array) -> Rows:
    """Concrete rows are padded to a few sizes, so that a new n seldom needs a new program."""
    total, used = block.weight.sum(), -(-len(block.weight) // BLOCK)
    block = block._replace(weight=block.weight / total, square=block.square / total**2)
    size = 1 / block.square.sum()
    if is_traced(block):
        return Rows(_in_blocks(block, used), None, size, whitening)
    count = SEARCH_BLOCKS
    while count < used:
        count *= 4
    return Rows(_in_blocks(block, count), np.int32(used), size, whitening)


def prepared(frame: Frame, rows: CompleteRows) -> tuple[Rows, Rows]:
    """Return all rows, and a priority sample for the search (Duffield, Lund & Thorup, 2007).

    The values and their errors are (n, d), in units of spread.
    """
    xp = namespace(frame, rows)
    z = rows.values
    by_column = [cells_of(column, constant(rows.repeats)) for column in constant(z).T]
    cells = Cells(*map(xp.stack, zip(*by_column, strict=True)))
    whitening = xp.linalg.inv(frame.root)
    noise = None if rows.sigma is None else rows.sigma.T**2
    everything = Block(whitening @ (z.T + cells.excess), rows.weight, rows.squares, cells, noise)

    # The search starts from neighbourhoods of a few rows, which copies of one row would fill.
    weight, squares = merged_amounts(rows)
    rank = xp.cumsum((weight > 0).astype(xp.int32)) - 1
    uniforms = xp.asarray(1 - np.random.default_rng(0).random(len(z)), z.dtype)
    priority = constant(weight) / uniforms[rank]
    order = xp.argsort(-priority)
    most = SEARCH_BLOCKS * BLOCK
    merged = everything._replace(weight=weight, square=squares)
    sample = jax.tree.map(lambda x: x[..., order[:most]], merged)
    if len(z) > most:
        factor = xp.maximum(divide(priority[order[most]], sample.weight), 1)
        sample = sample._replace(weight=sample.weight * factor, square=sample.square * factor**2)
    return _as_rows(everything, whitening), _as_rows(sample, whitening)
