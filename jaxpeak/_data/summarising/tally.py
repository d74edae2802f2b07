"""The only pass over the data: sums per cell, which add up across chunks and devices."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.sample import Sample
from jaxpeak._numerics.cells import BLOCK, in_blocks, two_points
from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    indices_of_true,
    namespace,
    sum_by_index,
    without_gradient,
)

# Sums by cell for many values on the host, with a table in place of a search for each value.

# Buckets on each side of the densest cells, with 8192 for each doubling of the distance from those.
# That leaves about ten for each cell of a large sample.
_BUCKETS = 1 << 17
_DROPPED_BITS = 10
# The unit of that distance is the narrowest run of this share of the edges.
_DENSEST = 0.1
# Values at a time: few enough to stay in the processor's cache from one pass to the next.
_BLOCK = 1 << 17
_CROWDED = -1


def _bucket(z: np.ndarray) -> np.ndarray:
    """An increasing map from standard units to whole numbers, of which the buckets are a range.

    The leading bits of a float are a rough logarithm, and far cheaper than a true one.
    """
    size = z.astype(np.float32)
    negative = size.view(np.int32) >> 31
    np.abs(size, out=size)
    size += 1
    bucket = size.view(np.int32)
    bucket -= np.float32(1).view(np.int32)
    bucket >>= _DROPPED_BITS
    bucket ^= negative
    bucket += _BUCKETS
    return bucket


class Buckets(NamedTuple):
    """Increasing edges, and for each bucket the number of them that lie before it."""

    frame: Frame
    edges: np.ndarray  # In the frame's standard units.
    before: np.ndarray  # Or `_CROWDED`, if the bucket holds several.

    @classmethod
    def over(cls, edges: np.ndarray) -> "Buckets":
        run = int(_DENSEST * edges.size)
        widths = edges[run:] - edges[:-run]
        densest = np.argmin(np.where(widths > 0, widths, np.inf))
        frame = Frame(edges[densest], widths[densest])
        edges = frame.standardise(edges)
        buckets = np.clip(_bucket(edges), 0, 2 * _BUCKETS)
        runs = np.diff(buckets, prepend=-1, append=2 * _BUCKETS)
        before = np.repeat(np.arange(edges.size + 1), runs)
        before[buckets[runs[:-1] == 0]] = _CROWDED
        return cls(frame, edges, before)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """By cell: the finite values' count, and their distances from its left edge and squares.

        The result is (3, edges + 1), in standard units. The first cell takes the first edge.
        """
        lower, upper = np.append(self.edges[0], self.edges), np.append(self.edges, np.inf)
        sums = np.zeros((3, lower.size))
        # A new array for each pass would take longer than the pass.
        arrays = [
            np.empty(min(_BLOCK, values.size), kind) for kind in (float, float, np.intp, np.intp)
        ]
        for start in range(0, values.size, _BLOCK):
            block = values[start : start + _BLOCK]
            z = np.subtract(block, self.frame.centre, out=arrays[0][: block.size], dtype=float)
            z /= self.frame.scale
            if not -FARTHEST < z.min() <= z.max() < FARTHEST:
                z = np.clip(z[np.isfinite(block)], -FARTHEST, FARTHEST)
            edge, bucket, cell = (array[: z.size] for array in arrays[1:])
            bucket[:] = _bucket(z)
            self.before.take(bucket, out=cell, mode="clip")
            crowded = np.flatnonzero(cell == _CROWDED)
            cell += z >= upper.take(cell, out=edge, mode="clip")
            cell[crowded] = self.edges.searchsorted(z[crowded], side="right")
            z -= lower.take(cell, out=edge, mode="clip")
            sums += [np.bincount(cell, x, lower.size) for x in (None, z, np.square(z, out=edge))]
        return sums


# The only pass over the data: sums per cell, which add up across chunks and devices.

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
    widths = _widths(edges)
    offset = divide(sums.moment, sums.weight)
    mean = divide(offset, widths)
    places, parts = two_points(mean, divide(sums.second_moment, sums.weight))
    distances = widths * (places - mean)
    amounts = (x * parts for x in (sums.repeats, sums.weight, sums.square))
    atoms = Atoms(_anchors(edges) + offset + distances, *amounts)
    return jax.tree.map(lambda x: x.T[atoms.weight.T > 0], (atoms, distances))


def exact_atoms(sample: Sample) -> Atoms:
    """One atom for each distinct value."""
    xp = namespace(sample)
    values = without_gradient(sample.values)
    largest = xp.max(xp.where(xp.isfinite(values), values, -xp.finfo(values.dtype).max))
    edges = xp.sort(xp.where(xp.isfinite(values), values, largest))
    return atoms_of(tally(sample, edges), edges)
