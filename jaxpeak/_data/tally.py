"""The only pass over the data: sums per cell, which add up across chunks and devices."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.convert import on_host
from jaxpeak._data.sample import Sample
from jaxpeak._numerics.arrays import Array, constant, divide, kept_first, namespace, sum_by_index
from jaxpeak._numerics.grid import BLOCK, in_blocks
from jaxpeak._numerics.units import FARTHEST, Frame


class Tally(NamedTuple):
    """Sums over the cells between consecutive edges, with one more cell beyond each end."""

    repeats: Array
    weight: Array
    square: Array  # Of the weights, for the effective sample size.
    moment: Array  # Weight times the distance from the cell's anchor.


class Atoms(NamedTuple):
    """The occupied cells in increasing order, then weightless copies of the last one."""

    values: Array
    repeats: Array
    weight: Array
    square: Array

    def thinned(self, share: Array) -> "Atoms":
        """Keep this share of each atom, and move the emptied ones to the end."""
        xp = namespace(self, share)
        keep = self.weight * share > 0
        order = kept_first(keep)
        real = xp.arange(keep.size) < keep.sum()
        return Atoms(self.values[order], *(xp.where(real, (x * share)[order], 0) for x in self[1:]))

    def quantile(self, level: Array) -> Array:
        """The value of the atom that holds a level of the cumulative weight."""
        xp = namespace(self)
        cumulative = xp.cumsum(self.weight)
        index = xp.searchsorted(cumulative, level * cumulative[-1])
        return self.values[xp.minimum(index, self.values.size - 1)]

    def central_range(self, tail: Array) -> tuple[Array, Array]:
        """The quantiles that cut off `tail` on each side; mirroring the data mirrors them."""
        level = tail * (1 - 1e-4)  # Keeps off the exact steps of the cumulative weight.
        return self.quantile(level), self.quantile(1 - level)


def _anchors(edges: Array) -> Array:
    return namespace(edges).concatenate([edges[:1], edges])


def tally(sample: Sample, edges: Array) -> Tally:
    """Sum a sample over cells. Each cell includes its left edge."""
    xp = namespace(sample, edges)
    if sample.values.size <= BLOCK or xp is np:
        return _tally_block(sample, edges)
    counts = xp.ones_like(sample.values) if sample.counts is None else sample.counts
    blocks = jax.tree.map(in_blocks, sample._replace(counts=counts))
    return Tally(*(x.sum(axis=0) for x in jax.vmap(_tally_block, (0, None))(blocks, edges)))


def _tally_block(sample: Sample, edges: Array) -> Tally:
    xp = namespace(sample, edges)
    repeats, weight = sample.amounts()
    values = xp.where(xp.isfinite(sample.values), sample.values, edges[0])
    cell = xp.searchsorted(edges, values, side="right")
    square = weight if sample.weights is None else divide(weight**2, repeats)
    moment = weight * (values - _anchors(edges)[cell])
    columns = xp.stack([repeats, weight, square, moment], axis=1)
    return Tally(*sum_by_index(cell, columns, edges.size + 1).T)


def tally_by_sorting(values: np.ndarray, edges: np.ndarray, frame: Frame, dtype: np.dtype) -> Tally:
    """`tally` for unweighted NumPy values. Sorting a chunk beats a search for each value.

    In standard units, the values lose nothing that the core could use by being cast to its
    precision, and float32 sorts twice as fast.
    """
    values, (centre, scale) = on_host(values), frame
    with np.errstate(over="ignore"):
        ordered = np.multiply(values - centre, 1 / scale, out=np.empty(values.size, dtype))
    ordered.sort()
    if ordered.size and not (ordered[0] >= -FARTHEST and ordered[-1] <= FARTHEST):
        ordered = np.sort(frame.standardise(values[np.isfinite(values)]).astype(dtype))
    edges = (edges - centre) / scale
    starts = np.concatenate([[0], ordered.searchsorted(edges.astype(dtype))])
    repeats = np.diff(starts, append=ordered.size).astype(float)
    sums = np.zeros_like(repeats)
    sums[repeats > 0] = np.add.reduceat(ordered.astype(float), starts[repeats > 0])
    return Tally(repeats, repeats, repeats, scale * (sums - repeats * _anchors(edges)))


def atoms_of(sums: Tally, edges: Array) -> Atoms:
    """One atom at the mean of each occupied cell."""
    xp = namespace(sums, edges)
    largest = xp.finfo(edges.dtype).max
    values = xp.clip(_anchors(edges) + divide(sums.moment, sums.weight), -largest, largest)
    return Atoms(values, sums.repeats, sums.weight, sums.square).thinned(1)


def exact_atoms(sample: Sample) -> Atoms:
    """One atom for each distinct value."""
    xp = namespace(sample)
    values = constant(sample.values)
    largest = xp.max(xp.where(xp.isfinite(values), values, -xp.finfo(values.dtype).max))
    edges = xp.sort(xp.where(xp.isfinite(values), values, largest))
    return atoms_of(tally(sample, edges), edges)
