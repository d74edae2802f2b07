"""A mesh that is fine wherever the data are dense, and coarsens gradually away from there."""

from typing import NamedTuple

import numpy as np

from jaxpeak._data.tally import Atoms
from jaxpeak._data.ties import MOST_HEAPS
from jaxpeak._data.window import effective_size, smooth_quantile
from jaxpeak._numerics.arrays import (
    Array,
    constant,
    divide,
    kept_first,
    largest,
    namespace,
    sum_by_index,
)
from jaxpeak._numerics.units import Interval

# Each anchor measures the density over at least this many values on either side.
_FEWEST_NEIGHBOURS = 4.0
# Points per anchor in the table from which the warp is inverted.
_TABLE_POINTS = 21
# No anchor is narrower than this share of its distance from zero: float32 could not follow.
_FINEST = 2e-5
# Cells beyond each end of the window; the first one's width in units of the last inner one's, and
# their growth. They hold the tail of a peak that is as wide as the whole mesh.
OUTER_CELLS, _FIRST_OUTER, _OUTER_GROWTH = 9, 2.0, 2.0
# On a logarithmic scale, the outer cells stop this many factors of e away, to stay in float32.
_LARGEST_LOG_REACH = 8.0


class Cells(NamedTuple):
    """The centre, variance and width of the stretch of the line that each node collects."""

    centre: Array
    blur: Array
    width: Array


def graded_nodes(
    atoms: Atoms, ends: Array, resolution: Array, support: Interval, size: int, anchors: int
) -> Array:
    """Nodes from end to end, evenly spaced in a sum of one arcsinh warp per anchor quantile."""
    xp = namespace(atoms, ends)
    dtype = atoms.values.dtype
    low, high = support.unbound(ends)
    unbounded = atoms._replace(values=support.unbound(atoms.values))
    levels = (xp.arange(anchors, dtype=dtype) + 0.5) / anchors
    reach = xp.maximum(2 / 3 / anchors, _FEWEST_NEIGHBOURS / effective_size(atoms))
    below, centre, above = smooth_quantile(
        unbounded, xp.clip(xp.stack([levels - reach, levels, levels + reach]), 0, 1)
    )
    step = resolution * support.slope(support.bound(centre))
    width = above - below + step + _FINEST * (xp.abs(centre) + _FINEST * (high - low))

    def scaled(u: Array) -> Array:
        return (u[:, None] - centre[None]) / width[None]

    # Anchors in a crowd share their nodes, so that a lone narrow peak gets as many as they do.
    influence = 1 / (width * (1 / xp.hypot(1, scaled(centre)) @ (1 / width)))
    span = xp.arcsinh((high - low) / width)
    spokes = xp.sinh(xp.linspace(-1, 1, _TABLE_POINTS, dtype=dtype)[:, None] * span[None])
    table = xp.sort(xp.clip(centre[None] + width[None] * spokes, low, high).ravel())
    warp = xp.arcsinh(scaled(table)) @ influence
    even = warp[0] + (warp[-1] - warp[0]) * xp.linspace(0, 1, size, dtype=dtype)
    return support.bound(xp.interp(even, warp, table))


def snap_to_lattice(nodes: Array, origin: Array, resolution: Array) -> Array:
    """Move nodes onto the values that rounding allows. Repeats go to the end."""
    xp = namespace(nodes, resolution)
    step = xp.where(resolution > 0, resolution, 1)
    index = constant((nodes - origin) / step)
    index = xp.clip(xp.round(index), xp.ceil(index[0]), xp.floor(index[-1]))
    nodes = xp.where(resolution > 0, origin + step * index, nodes)
    return nodes[kept_first(xp.concatenate([xp.ones(1, bool), nodes[1:] > nodes[:-1]]))]


def inner_cells(nodes: Array, resolution: Array) -> Cells:
    """The moments of the triangles by which linear binning feeds the nodes."""
    xp = namespace(nodes)
    gaps = xp.diff(nodes)
    real = xp.concatenate([xp.ones(1, bool), gaps > 0])
    left, right = (xp.maximum(xp.pad(gaps, pad), resolution) for pad in ((1, 0), (0, 1)))
    shift = (right - left) / 3
    # Sums over a lattice, plus the variance of rounding; with no lattice these are integrals.
    square = (left**2 - left * right + right**2) / 6 - resolution**2 / 12
    return Cells(nodes + shift, square - shift**2, xp.where(real, (left + right) / 2, 0))


def outer_cells(
    end: Array, inner_width: Array, outwards: int, support: Interval, limit: Array
) -> Cells:
    """Cells beyond an end of the window, in increasing order, to hold the tails of peaks.

    They stop at `limit`, beyond which values are set aside and so emptiness is no evidence.
    """
    xp = namespace(end, inner_width)
    growth = (_OUTER_GROWTH ** xp.arange(OUTER_CELLS + 1, dtype=end.dtype) - 1) / (
        _OUTER_GROWTH - 1
    )
    reach = _FIRST_OUTER * inner_width * support.slope(end) * growth
    if support != Interval():
        reach = _LARGEST_LOG_REACH * xp.tanh(reach / _LARGEST_LOG_REACH)
    edges = support.bound(support.unbound(end) + outwards * reach)
    edges = (
        end
        + outwards * xp.minimum(outwards * (edges - end), xp.maximum(outwards * (limit - end), 0))
    )[::outwards]
    width = xp.diff(edges)
    return Cells(edges[:-1] + width / 2, width**2 / 12, width)


def bin_on_nodes(values: Array, amounts: Array, nodes: Array) -> Array:
    """Linear binning of `amounts` (values, columns) on uneven nodes."""
    xp = namespace(values, amounts, nodes)
    last_gap = xp.maximum(xp.sum(nodes < nodes[-1], dtype=xp.int32) - 1, 0)
    left = xp.clip(xp.searchsorted(nodes, values, side="right") - 1, 0, last_gap)
    fraction = divide(values - nodes[left], nodes[left + 1] - nodes[left])
    fraction = xp.where(fraction < 0, 0, xp.where(fraction > 1, 1, fraction))[:, None]
    shares = xp.concatenate([amounts * (1 - fraction), amounts * fraction])
    return sum_by_index(xp.concatenate([left, left + 1]), shares, nodes.size)


def bin_with_heaps(
    values: Array, amounts: Array, spacing: Array, nodes: Array, ends: Array
) -> tuple[Array, Array]:
    """`bin_on_nodes`, but each heap is spread as far as the next, in a triangle.

    Also returns the variance that this and the heaps' own rounding add at each node.
    """
    xp = namespace(values, amounts, spacing, nodes)
    binned = bin_on_nodes(values, xp.where(spacing[:, None] > 0, 0, amounts), nodes)
    if xp is np and not spacing.any():
        return binned, np.zeros_like(nodes)
    heaps = largest(spacing, min(MOST_HEAPS, spacing.size))
    middles = xp.where(nodes[1:] > nodes[:-1], (nodes[1:] + nodes[:-1]) / 2, ends[1])
    borders = xp.concatenate([ends[:1], middles, ends[1:]])
    across = xp.clip(divide(borders[None] - values[heaps, None], spacing[heaps, None]), -1, 1)
    parts = xp.diff(across - across * xp.abs(across) / 2, axis=1)
    parts = divide(parts, parts.sum(axis=1, keepdims=True))
    binned += parts.T @ amounts[heaps]
    return binned, divide((amounts[heaps, 0] * spacing[heaps] ** 2 / 4) @ parts, binned[:, 0])
