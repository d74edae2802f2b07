"""The only pass over the data: sums per cell, which add up across chunks and devices."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.sample import Sample
from jaxpeak._data.summarising.buckets import Buckets
from jaxpeak._numerics.arrays import (
    Array,
    constant,
    divide,
    indices_of_true,
    namespace,
    sum_by_index,
)
from jaxpeak._numerics.cells import BLOCK, in_blocks, two_points

# A level times this keeps off the exact steps of the cumulative weight.
JUST_UNDER = 1 - 1e-4


class Tally(NamedTuple):
    """Sums over the cells between consecutive edges, with one more cell beyond each end."""

    repeats: Array
    weight: Array
    square: Array  # Of the weights, for the effective sample size.
    moment: Array  # Weight times the distance from the cell's anchor.
    second_moment: Array  # Weight times the square of that distance, in widths of the cell.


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
        order = indices_of_true(keep)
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
        level = tail * JUST_UNDER
        return self.quantile(level), self.quantile(1 - level)


def _anchors(edges: Array) -> Array:
    return namespace(edges).concatenate([edges[:1], edges])


def _widths(edges: Array) -> Array:
    """Zero for the two cells that have no end."""
    return namespace(edges).pad(namespace(edges).diff(edges), 1)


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
    distance = values - _anchors(edges)[cell]
    second_moment = weight * divide(distance, _widths(edges)[cell]) ** 2
    columns = [repeats, weight, sample.squares(repeats, weight), weight * distance, second_moment]
    return Tally(*sum_by_index(cell, xp.stack(columns, axis=1), edges.size + 1).T)


def tally_by_buckets(values: np.ndarray, buckets: Buckets) -> Tally:
    """`tally` for unweighted NumPy values."""
    plain = on_host(values) if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    repeats, first, second = buckets.moments(plain)
    second = divide(second, _widths(buckets.edges) ** 2)
    return Tally(repeats, repeats, repeats, buckets.frame.scale * first, second)


def atoms_of(sums: Tally, edges: Array) -> Atoms:
    """One atom at the mean of each occupied cell."""
    xp = namespace(sums, edges)
    largest = xp.finfo(edges.dtype).max
    values = xp.clip(_anchors(edges) + divide(sums.moment, sums.weight), -largest, largest)
    return Atoms(values, sums.repeats, sums.weight, sums.square).thinned(1)


def paired_atoms(sums: Tally, edges: np.ndarray) -> tuple[Atoms, np.ndarray]:
    """Two atoms in each occupied cell, with the mean and the variance of its values.

    Also returns each atom's distance from that mean.
    """
    widths, offset = _widths(edges), divide(sums.moment, sums.weight)
    mean = divide(offset, widths)
    places, parts = two_points(mean, divide(sums.second_moment, sums.weight))
    distances = widths * (places - mean)
    amounts = (x * parts for x in (sums.repeats, sums.weight, sums.square))
    atoms = Atoms(_anchors(edges) + offset + distances, *amounts)
    return jax.tree.map(lambda x: x.T[atoms.weight.T > 0], (atoms, distances))


def exact_atoms(sample: Sample) -> Atoms:
    """One atom for each distinct value."""
    xp = namespace(sample)
    values = constant(sample.values)
    largest = xp.max(xp.where(xp.isfinite(values), values, -xp.finfo(values.dtype).max))
    edges = xp.sort(xp.where(xp.isfinite(values), values, largest))
    return atoms_of(tally(sample, edges), edges)
