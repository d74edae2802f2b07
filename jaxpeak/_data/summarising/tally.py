"""Sum a sample over cells, in the only pass over the data, and turn the sums into atoms.

`tally` takes a sample and the cells' edges, and returns sums that add up across chunks and devices.
`atoms_of` turns them into atoms: sorted values with their weights, which stand for the sample from
then on. The manual explains it in docs/method.md, under "Summarising the data".

A cell is the stretch between two consecutive edges. A bucket is an entry of a lookup table, far
finer than most cells, that leads from a value to its cell. Standard units are the data's own, less
a centre and divided by a scale.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.sample import Sample
from jaxpeak._numerics.cells import BLOCK, in_blocks, two_points
from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    divide,
    indices_of_true,
    namespace,
    sum_by_index,
    without_gradient,
)

# A level is multiplied by this to keep it off the exact steps of the cumulative weight.
JUST_UNDER = 1 - 1e-4


# Finding the cells of many values on the host, by a table in place of a search for each value.

# There are this many buckets on each side of the densest cells. That leaves about ten for each cell
# of a large sample.
_BUCKETS_PER_SIDE = 1 << 17
# Without this many of float32's 23 bits, each doubling of the distance from there has 8192 buckets.
_DROPPED_BITS = 10
# The unit of that distance is the narrowest run of this share of the edges.
_DENSEST_SHARE = 0.1
# This many values are taken at a time, so that they stay in the processor's cache between passes.
_CACHED_VALUES = 1 << 17
# This marks a bucket that holds several edges, whose values need a search after all.
_CROWDED = -1


def _bucket(z: Array) -> np.ndarray:
    """Return each value's bucket, by an increasing map from standard units to whole numbers.

    The map is about log(1 + |z|), with the sign of `z`. The leading bits of a float are a rough
    logarithm, and far cheaper than a true one. Far values give numbers outside the table.
    """
    size = np.array(z, np.float32)  # This copy is changed in place.
    negative = size.view(np.int32) >> 31  # All bits are set for a negative value, and else none.
    np.abs(size, out=size)
    size += 1
    bucket = size.view(np.int32)
    # Taking off the bits of 1.0 makes the count start from zero at z = 0.
    bucket -= np.float32(1).view(np.int32)
    bucket >>= _DROPPED_BITS
    bucket ^= negative  # This mirrors the buckets of negative values.
    bucket += _BUCKETS_PER_SIDE
    return bucket


class Buckets(NamedTuple):
    """Increasing edges, and for each bucket the number of them that lie before it."""

    frame: Frame
    edges: Array  # In the frame's standard units.
    before: np.ndarray  # A bucket that holds several edges has `_CROWDED` instead.

    @classmethod
    def over(cls, edges: Array) -> "Buckets":
        """Return the table for these increasing edges, centred where they are densest."""
        run = int(_DENSEST_SHARE * edges.size)
        widths = edges[run:] - edges[:-run]
        densest = np.argmin(np.where(widths > 0, widths, np.inf))
        frame = Frame(edges[densest], widths[densest])
        edges = frame.standardise(edges)
        buckets = np.clip(_bucket(edges), 0, 2 * _BUCKETS_PER_SIDE)
        # `runs` counts the buckets from each edge to the next, and is zero if two edges share one.
        runs = np.diff(buckets, prepend=-1, append=2 * _BUCKETS_PER_SIDE)
        before = np.repeat(np.arange(edges.size + 1), runs)
        before[buckets[runs[:-1] == 0]] = _CROWDED
        return cls(frame, edges, before)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return each cell's count of finite values, and their summed distances and squares.

        The result is (3, edges + 1), in standard units. Distances are from the cell's left edge.
        The first cell has none, and takes the first edge.
        """
        lower = np.append(self.edges[0], self.edges)
        upper = np.append(self.edges, np.inf)
        sums = np.zeros((3, lower.size))
        # These buffers are reused, since a new array for each pass would take longer than the pass.
        buffers = [
            np.empty(min(_CACHED_VALUES, values.size), kind)
            for kind in (float, float, np.intp, np.intp)
        ]
        for start in range(0, values.size, _CACHED_VALUES):
            block = values[start : start + _CACHED_VALUES]
            z = np.subtract(block, self.frame.centre, out=buffers[0][: block.size], dtype=float)
            z /= self.frame.scale
            if not -FARTHEST < z.min() <= z.max() < FARTHEST:
                z = np.clip(z[np.isfinite(block)], -FARTHEST, FARTHEST)
            edge, bucket, cell = (array[: z.size] for array in buffers[1:])
            # Look up the cell at the start of the bucket, and go on by one if `z` is past its edge.
            bucket[:] = _bucket(z)
            self.before.take(bucket, out=cell, mode="clip")
            crowded = np.flatnonzero(cell == _CROWDED)
            cell += z >= upper.take(cell, out=edge, mode="clip")
            cell[crowded] = self.edges.searchsorted(z[crowded], side="right")
            z -= lower.take(cell, out=edge, mode="clip")
            # The weights None, z and z^2 give the count and the two moments.
            sums += [np.bincount(cell, x, lower.size) for x in (None, z, np.square(z, out=edge))]
        return sums


# Sums over cells, and the atoms that they give.


class Tally(NamedTuple):
    """Sums over the cells between consecutive edges, with one more cell beyond each end."""

    repeats: Array  # The number of values.
    weight: Array
    square: Array  # The squared weights, for the effective sample size.
    moment: Array  # Weight times the distance from the cell's left edge, or else the first edge.
    second_moment: Array  # Weight times the square of that distance, in widths of the cell.


class Atoms(NamedTuple):
    """A sample as increasing values with weights. Each atom is a distinct value or a whole cell.

    Weightless copies of the last atom pad the arrays to a fixed length.
    """

    values: Array
    repeats: Array  # The number of the sample's values that each atom stands for.
    weight: Array  # The sum of their weights.
    square: Array  # The sum of their squared weights.

    def thinned(self, share: Numeric) -> "Atoms":
        """Return this share of each atom, with the emptied ones turned into padding at the end."""
        xp = namespace(self, share)
        keep = self.weight * share > 0
        order = indices_of_true(keep)
        is_real = xp.arange(keep.size) < keep.sum()

        def kept(amount: Array) -> Array:
            return xp.where(is_real, (amount * share)[order], 0)

        return Atoms(
            values=self.values[order],
            repeats=kept(self.repeats),
            weight=kept(self.weight),
            square=kept(self.square),
        )

    def quantile(self, level: Numeric) -> Array:
        """Return the value of the atom that holds a level of the cumulative weight."""
        xp = namespace(self)
        cumulative = xp.cumsum(self.weight)
        index = xp.searchsorted(cumulative, level * cumulative[-1])
        return self.values[xp.minimum(index, self.values.size - 1)]

    def central_range(self, tail: Numeric) -> tuple[Array, Array]:
        """Return the quantiles that cut off `tail` on each side. Mirrored data mirror them."""
        # On an exact step, the two sides would break the tie in the same direction.
        level = tail * JUST_UNDER
        return self.quantile(level), self.quantile(1 - level)


def _cell_origins(edges: Array) -> Array:
    """Return each cell's left edge. The first cell has none, and takes the first edge."""
    return namespace(edges).concatenate([edges[:1], edges])


def _widths(edges: Array) -> Array:
    """Return each cell's width, with zero for the two outer cells that have no end."""
    xp = namespace(edges)
    return xp.pad(xp.diff(edges), 1)


def tally(sample: Sample, edges: Array) -> Tally:
    """Return the sums of a sample over cells, as (edges + 1,). Each cell includes its left edge."""
    xp = namespace(sample, edges)
    if sample.values.size <= BLOCK or xp is np:
        return _tally_block(sample, edges)
    # A long sum drifts in float32, so JAX sums by blocks. Their padding has a count of zero.
    counts = xp.ones_like(sample.values) if sample.counts is None else sample.counts
    blocks = jax.tree.map(in_blocks, sample._replace(counts=counts))
    by_block = jax.vmap(_tally_block, (0, None))(blocks, edges)
    return Tally(*(sums.sum(axis=0) for sums in by_block))


def _tally_block(sample: Sample, edges: Array) -> Tally:
    """Return the sums over cells of a sample that can be added up in one go."""
    xp = namespace(sample, edges)
    repeats, weight = sample.amounts()
    # A value that is not finite has no weight, but needs a finite stand-in to keep NaN out.
    values = xp.where(xp.isfinite(sample.values), sample.values, edges[0])
    cell = xp.searchsorted(edges, values, side="right")
    distance = values - _cell_origins(edges)[cell]
    second_moment = weight * divide(distance, _widths(edges)[cell]) ** 2
    columns = [repeats, weight, sample.squares(repeats, weight), weight * distance, second_moment]
    return Tally(*sum_by_index(cell, xp.stack(columns, axis=1), edges.size + 1).T)


def tally_by_buckets(values: np.ndarray, buckets: Buckets) -> Tally:
    """Return what `tally` would, but faster, for NumPy values without counts or weights."""
    plain = on_host(values) if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    repeats, first, second = buckets.moments(plain)
    second = divide(second, _widths(buckets.edges) ** 2)
    return Tally(
        repeats=repeats,
        weight=repeats,
        square=repeats,
        moment=buckets.frame.scale * first,
        second_moment=second,
    )


def atoms_of(sums: Tally, edges: Array) -> Atoms:
    """Return one atom at the mean of each occupied cell."""
    xp = namespace(sums, edges)
    largest = xp.finfo(edges.dtype).max
    values = xp.clip(_cell_origins(edges) + divide(sums.moment, sums.weight), -largest, largest)
    # Thinning by one keeps all the weight, and only moves the empty cells to the end as padding.
    return Atoms(values, sums.repeats, sums.weight, sums.square).thinned(1)


def paired_atoms(sums: Tally, edges: Array) -> tuple[Atoms, np.ndarray]:
    """Return two atoms for each occupied cell, and each atom's distance from its cell's mean.

    Together, the two have the mean and the variance of the cell's values.
    """
    widths = _widths(edges)
    offset = divide(sums.moment, sums.weight)
    # `mean` and `places` are in widths of the cell, from its left edge.
    mean = divide(offset, widths)
    places, parts = two_points(mean, divide(sums.second_moment, sums.weight))
    distances = widths * (places - mean)
    amounts = (x * parts for x in (sums.repeats, sums.weight, sums.square))
    atoms = Atoms(_cell_origins(edges) + offset + distances, *amounts)
    is_occupied = atoms.weight.T > 0  # (cells, 2)
    return jax.tree.map(lambda x: x.T[is_occupied], (atoms, distances))


def exact_atoms(sample: Sample) -> Atoms:
    """Return one atom for each distinct value, by using the sorted values as the cells' edges."""
    xp = namespace(sample)
    values = without_gradient(sample.values)
    largest = xp.max(xp.where(xp.isfinite(values), values, -xp.finfo(values.dtype).max))
    # Values that are not finite become copies of the largest, which adds only empty cells.
    edges = xp.sort(xp.where(xp.isfinite(values), values, largest))
    return atoms_of(tally(sample, edges), edges)
