"""Sums by cell for many values on the host, with a table in place of a search for each value."""

from typing import NamedTuple

import numpy as np

from jaxpeak._numerics.units import FARTHEST, Frame

# Buckets on each side of the densest cells, with 8192 for each doubling of the distance from those.
# That leaves about ten for each cell of a large sample.
_BUCKETS, _DROPPED_BITS = 1 << 17, 10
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
