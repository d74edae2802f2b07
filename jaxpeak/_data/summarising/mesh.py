"""A mesh that is fine wherever the data are dense, and coarsens gradually away from there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.ties import MOST_HEAPS
from jaxpeak._data.summarising.window import effective_size, mean_quantile, smooth_quantile
from jaxpeak._numerics.units import Interval
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    indices_of_true,
    largest,
    namespace,
    sum_by_index,
    without_gradient,
)

# Each anchor measures the density over at least this many values on either side.
_FEWEST_NEIGHBOURS = 4.0
# Light peaks are sought in runs of these many among this many quantiles. The clearest few that
# the mesh misses get an anchor, if their log-likelihood ratio is beyond what chance offers.
_RUN_LENGTHS = (2, 8, 32, 128)
_RUN_LEVELS = 4096
_LIGHT_ANCHORS = 8
_CLEAR_RUN = 12.0
# Such a run spans a few scales of its peak, so its anchor is this many times narrower.
_RUN_OVER_ANCHOR = 4.0
# Points per anchor in the table from which the warp is inverted.
_TABLE_POINTS = 21
# No anchor is narrower than this share of its distance from zero: float32 could not follow.
_FINEST = 2e-5
# Cells beyond each end of the window; the first one's width in units of the last inner one's, and
# their growth. They hold the tail of a peak that is as wide as the whole mesh.
OUTER_CELLS = 9
_FIRST_OUTER = 2.0
_OUTER_GROWTH = 2.0
# On a logarithmic scale, the outer cells stop this many factors of e away, to stay in float32.
_LARGEST_LOG_REACH = 8.0


class Cells(NamedTuple):
    """The centre, variance and width of the stretch of the line that each node collects."""

    centre: Array
    blur: Array
    width: Array


class _Anchors(NamedTuple):
    """Places around which nodes crowd, on the scale on which the support is unbounded."""

    centre: Array
    width: Array
    weight: Array  # Zero for one that is not needed.


def _at_quantiles(atoms: Atoms, count: int) -> _Anchors:
    xp = namespace(atoms)
    share = 1 / count
    levels = (xp.arange(count, dtype=atoms.values.dtype) + 0.5) * share
    reach = xp.maximum(2 / 3 * share, _FEWEST_NEIGHBOURS / effective_size(atoms))
    # The three means of all anchors together cover every value but the outermost few.
    levels = xp.clip(xp.stack([levels - reach, levels, levels + reach]), share / 4, 1 - share / 4)
    below, centre, above = mean_quantile(atoms, levels, share / 6)
    return _Anchors(centre, above - below, xp.ones_like(centre))


def _at_light_peaks(atoms: Atoms, nodes: Array, step: Callable[[Array], Array]) -> _Anchors:
    """Where runs of values are far denser than the gaps between the `nodes` can show."""
    xp = namespace(atoms, nodes)
    dtype = atoms.values.dtype
    levels = xp.linspace(0, 1, _RUN_LEVELS + 1, dtype=dtype)
    quantiles = smooth_quantile(atoms, levels)
    runs = [np.arange(0, _RUN_LEVELS - k + 1, k // 2) + np.array([[0], [k]]) for k in _RUN_LENGTHS]
    first, last = np.concatenate(runs, axis=1)
    centre = (quantiles[first] + quantiles[last]) / 2
    width = quantiles[last] - quantiles[first]

    place, extent, nodes, quantiles = without_gradient(
        (centre, width + step(centre), nodes, quantiles)
    )
    gap = xp.interp(place, (nodes[1:] + nodes[:-1]) / 2, xp.diff(nodes))
    around = xp.interp(place + gap, quantiles, levels) - xp.interp(place - gap, quantiles, levels)
    share = levels[last] - levels[first]
    ratio = xp.maximum(divide(2 * gap * share, around * extent), 1)
    evidence = without_gradient(effective_size(atoms)) * share * (xp.log(ratio) - 1 + 1 / ratio)
    evidence = xp.where(extent < gap, evidence, 0)
    chosen = list[Array]()
    clear = list[Array]()
    for _ in range(_LIGHT_ANCHORS):
        best = xp.argmax(evidence)
        chosen = [*chosen, best]
        clear = [*clear, evidence[best] > _CLEAR_RUN]
        evidence = xp.where(xp.abs(place - place[best]) < 2 * extent[best], 0, evidence)
    index = xp.stack(chosen)
    return _Anchors(centre[index], width[index] / _RUN_OVER_ANCHOR, xp.stack(clear).astype(dtype))


def _warped(anchors: _Anchors, ends: Array, step: Callable[[Array], Array], size: int) -> Array:
    """Nodes from end to end, evenly spaced in a sum of one arcsinh warp per anchor."""
    xp = namespace(anchors, ends)
    centre, width, weight = anchors
    low, high = ends
    width = width + step(centre) + _FINEST * (xp.abs(centre) + _FINEST * (high - low))

    def scaled(u: Array) -> Array:
        return (u[:, None] - centre[None]) / width[None]

    # Anchors in a crowd share their nodes, so that a lone narrow peak gets as many as they do.
    influence = weight / (width * (1 / xp.hypot(1, scaled(centre)) @ (weight / width)))
    span = xp.arcsinh((high - low) / width)
    spokes = xp.sinh(xp.linspace(-1, 1, _TABLE_POINTS, dtype=width.dtype)[:, None] * span[None])
    # An anchor that is not needed lies anywhere, and jumps with the data. It must leave no trace.
    table = xp.where(weight[None] > 0, centre[None] + width[None] * spokes, low)
    table = xp.sort(xp.clip(table, low, high).ravel())
    warp = xp.arcsinh(scaled(table)) @ influence
    even = warp[0] + (warp[-1] - warp[0]) * xp.linspace(0, 1, size, dtype=width.dtype)
    return xp.interp(even, warp, table)


def graded_nodes(
    atoms: Atoms,
    ends: Array,
    resolution: Array,
    support: Interval,
    size: int,
    anchors: int,
    light_peaks: bool = False,
) -> Array:
    """`size` nodes from end to end, which crowd around some quantiles and any light peaks."""
    xp = namespace(atoms, ends)
    ends = support.unbound(ends)
    atoms = atoms._replace(values=support.unbound(atoms.values))

    def step(place: Array) -> Array:
        return resolution * support.slope(support.bound(place))

    found = _at_quantiles(atoms, anchors)
    if light_peaks:
        more = _at_light_peaks(atoms, _warped(found, ends, step, size), step)
        found = _Anchors(*(xp.concatenate(pair) for pair in zip(found, more, strict=True)))
    return support.bound(_warped(found, ends, step, size))


def snap_to_lattice(nodes: Array, origin: Array, resolution: Array) -> Array:
    """Move nodes onto the values that rounding allows. Repeats go to the end."""
    xp = namespace(nodes, resolution)
    step = xp.where(resolution > 0, resolution, 1)
    index = without_gradient((nodes - origin) / step)
    index = xp.clip(xp.round(index), xp.ceil(index[0]), xp.floor(index[-1]))
    nodes = xp.where(resolution > 0, origin + step * index, nodes)
    return nodes[indices_of_true(xp.concatenate([xp.ones(1, bool), nodes[1:] > nodes[:-1]]))]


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
    end: Array, inner_width: Array, outwards: int, support: Interval, room: Array
) -> Cells:
    """Cells beyond an end of the window, in increasing order, to hold the tails of peaks.

    They stop after `room`, beyond which values are set aside and so emptiness is no evidence.
    """
    xp = namespace(end, inner_width)
    growth = (_OUTER_GROWTH ** xp.arange(OUTER_CELLS + 1, dtype=end.dtype) - 1) / (
        _OUTER_GROWTH - 1
    )
    reach = _FIRST_OUTER * inner_width * support.slope(end) * growth
    if support != Interval():
        reach = _LARGEST_LOG_REACH * xp.tanh(reach / _LARGEST_LOG_REACH)
    edges = support.bound(support.unbound(end) + outwards * reach)
    edges = (end + outwards * xp.minimum(outwards * (edges - end), room))[::outwards]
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
