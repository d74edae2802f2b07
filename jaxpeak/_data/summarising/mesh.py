"""Lay out a mesh that is fine wherever the data are dense, and bin values on it.

`graded_nodes` takes a sample's atoms (its sorted values with their weights), and returns nodes that
crowd around a few places, called anchors, and thin out gradually away from them. The other
functions turn nodes into cells, and share values out among them. The manual explains it in
docs/method.md, under "Summarising the data".

A cell is the stretch of the line that one node collects, and its blur is the variance that binning
and rounding add there. The window is the range that the model covers. A lattice is the set of
values that rounding allows, and a heap is a round number that was favoured. The unbounded scale
maps the family's support onto the whole line, by a logarithm or a logit if need be.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.ties import MOST_HEAPS
from jaxpeak._data.summarising.window import effective_size, mean_quantile, smooth_quantile
from jaxpeak._numerics.units import Interval
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    divide,
    indices_of_true,
    largest,
    namespace,
    sum_by_index,
    without_gradient,
)

# Each anchor measures the density over at least this many values on either side.
_FEWEST_NEIGHBOURS = 4.0
# Light peaks are sought among this many evenly spaced quantiles.
_RUN_LEVELS = 4096
# They are sought in runs of consecutive quantiles that have these lengths.
_RUN_LENGTHS = (2, 8, 32, 128)
# Of the runs that the mesh misses, this many of the clearest may get an anchor.
_LIGHT_ANCHORS = 8
# A run needs this log-likelihood ratio for an anchor, which is more than noise alone gives.
_CLEAR_LOG_RATIO = 12.0
# Such a run spans a few scales of its peak, so its anchor is this many times narrower.
_RUN_OVER_ANCHOR = 4.0
# The warp is inverted from a table with this many points for each anchor.
_TABLE_POINTS = 21
# No anchor is narrower than this share of its distance from zero: float32 could not follow.
_FINEST_SHARE = 2e-5
# This many cells lie beyond each end of the window. They hold the tail of a peak that is as wide
# as the whole mesh.
OUTER_CELLS = 9
# The first of them is this many times as wide as the last inner cell.
_FIRST_OUTER_RATIO = 2.0
# Each further one is this many times as wide as the one before.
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
    """Return `count` anchors at evenly spaced quantiles, each as wide as the values near it."""
    xp = namespace(atoms)
    share = 1 / count
    levels = (xp.arange(count, dtype=atoms.values.dtype) + 0.5) * share
    reach = xp.maximum(2 / 3 * share, _FEWEST_NEIGHBOURS / effective_size(atoms))
    # The three means of all anchors together cover every value but the outermost few.
    levels = xp.clip(xp.stack([levels - reach, levels, levels + reach]), share / 4, 1 - share / 4)
    below, centre, above = mean_quantile(atoms, levels, share / 6)
    return _Anchors(centre, above - below, xp.ones_like(centre))


def _at_light_peaks(atoms: Atoms, nodes: Array, step: Callable[[Array], Array]) -> _Anchors:
    """Return anchors where runs of values are far denser than the `nodes` can show.

    `step` gives the rounding step at any place. There are always `_LIGHT_ANCHORS` anchors, and
    those without clear evidence have no weight.
    """
    xp = namespace(atoms, nodes)
    dtype = atoms.values.dtype
    levels = xp.linspace(0, 1, _RUN_LEVELS + 1, dtype=dtype)
    quantiles = smooth_quantile(atoms, levels)
    # Each column holds a run's first and last index. Runs of one length overlap by half.
    runs = [
        np.arange(0, _RUN_LEVELS - length + 1, length // 2) + np.array([[0], [length]])
        for length in _RUN_LENGTHS
    ]
    first, last = np.concatenate(runs, axis=1)
    centre = (quantiles[first] + quantiles[last]) / 2
    width = quantiles[last] - quantiles[first]

    # Compare each run's density with the mean density within one gap of the mesh to either side.
    place = without_gradient(centre)
    extent = without_gradient(width + step(centre))
    nodes = without_gradient(nodes)
    quantiles = without_gradient(quantiles)
    gap = xp.interp(place, (nodes[1:] + nodes[:-1]) / 2, xp.diff(nodes))
    around = xp.interp(place + gap, quantiles, levels) - xp.interp(place - gap, quantiles, levels)
    share = levels[last] - levels[first]
    ratio = xp.maximum(divide(2 * gap * share, around * extent), 1)
    # This is the Poisson log-likelihood ratio of the run's count, at those two densities.
    evidence = without_gradient(effective_size(atoms)) * share * (xp.log(ratio) - 1 + 1 / ratio)
    evidence = xp.where(extent < gap, evidence, 0)

    # Take the clearest runs in turn. Each one rules out the others at its place.
    chosen = []
    is_clear = []
    for _ in range(_LIGHT_ANCHORS):
        best = xp.argmax(evidence)
        chosen.append(best)
        is_clear.append(evidence[best] > _CLEAR_LOG_RATIO)
        evidence = xp.where(xp.abs(place - place[best]) < 2 * extent[best], 0, evidence)
    index = xp.stack(chosen)
    return _Anchors(
        centre=centre[index],
        width=width[index] / _RUN_OVER_ANCHOR,
        weight=xp.stack(is_clear).astype(dtype),
    )


def _warped_nodes(
    anchors: _Anchors, ends: Array, step: Callable[[Array], Array], size: int
) -> Array:
    """Return `size` nodes from end to end, evenly spaced in a sum of arcsinh warps.

    Each anchor adds one warp, which is steep within its width and logarithmic beyond it.
    """
    xp = namespace(anchors, ends)
    centre, width, weight = anchors
    low, high = ends
    # No anchor may be narrower than the rounding, or than float32 can follow.
    width = width + step(centre) + _FINEST_SHARE * (xp.abs(centre) + _FINEST_SHARE * (high - low))

    def scaled(u: Array) -> Array:
        """Return each place's distance from each anchor in its widths, as (places, anchors)."""
        return (u[:, None] - centre[None]) / width[None]

    # Anchors in a crowd share their nodes, so that a lone narrow peak gets as many as they do.
    slope_at_anchors = 1 / xp.hypot(1, scaled(centre)) @ (weight / width)
    influence = weight / (width * slope_at_anchors)

    # The sum has no closed inverse, so it is tabulated around each anchor and interpolated.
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
    resolution: Numeric,
    support: Interval,
    size: int,
    anchors: int,
    light_peaks: bool = False,
) -> Array:
    """Return `size` nodes from end to end, which crowd around some quantiles.

    `anchors` is the number of those quantiles. With `light_peaks`, the nodes also crowd around
    narrow peaks that hold too few values for a quantile to fall in them.
    """
    xp = namespace(atoms, ends)
    ends = support.unbound(ends)
    atoms = atoms._replace(values=support.unbound(atoms.values))

    def step(place: Array) -> Array:
        """Return the rounding step at a place on the unbounded scale."""
        return resolution * support.slope(support.bound(place))

    found = _at_quantiles(atoms, anchors)
    if light_peaks:
        first_nodes = _warped_nodes(found, ends, step, size)
        more = _at_light_peaks(atoms, first_nodes, step)
        found = _Anchors(*(xp.concatenate(pair) for pair in zip(found, more, strict=True)))
    return support.bound(_warped_nodes(found, ends, step, size))


def snap_to_lattice(nodes: Array, origin: Array, resolution: Array) -> Array:
    """Return the nodes, moved onto the values that rounding allows.

    Nodes that then coincide are merged, and copies of the last one keep the length the same.
    """
    xp = namespace(nodes, resolution)
    step = xp.where(resolution > 0, resolution, 1)
    index = without_gradient((nodes - origin) / step)
    # The outermost nodes are rounded inwards, so that none leaves the window.
    index = xp.clip(xp.round(index), xp.ceil(index[0]), xp.floor(index[-1]))
    nodes = xp.where(resolution > 0, origin + step * index, nodes)
    is_new = xp.concatenate([xp.ones(1, bool), nodes[1:] > nodes[:-1]])
    return nodes[indices_of_true(is_new)]


def inner_cells(nodes: Array, resolution: Array) -> Cells:
    """Return each node's cell, with the moments of the triangle by which linear binning feeds it.

    A node that only repeats the one before it gets a cell without width.
    """
    xp = namespace(nodes)
    gaps = xp.diff(nodes)
    is_distinct = xp.concatenate([xp.ones(1, bool), gaps > 0])
    left = xp.maximum(xp.pad(gaps, (1, 0)), resolution)
    right = xp.maximum(xp.pad(gaps, (0, 1)), resolution)
    # A triangle from -left to right, with its top at the node, has this mean.
    shift = (right - left) / 3
    # The moments are sums over a lattice, plus the variance of rounding. With no lattice, they are
    # integrals.
    mean_square = (left**2 - left * right + right**2) / 6 - resolution**2 / 12
    return Cells(
        centre=nodes + shift,
        blur=mean_square - shift**2,
        width=xp.where(is_distinct, (left + right) / 2, 0),
    )


def outer_cells(
    end: Array, inner_width: Array, outwards: int, support: Interval, room: Array
) -> Cells:
    """Return the cells beyond one end of the window, in increasing order, for peaks' tails.

    `outwards` is -1 at the lower end and +1 at the upper. The cells stop after the distance `room`,
    beyond which values are set aside and so emptiness is no evidence.
    """
    xp = namespace(end, inner_width)
    # The widths form a geometric series, and these are its partial sums.
    powers = _OUTER_GROWTH ** xp.arange(OUTER_CELLS + 1, dtype=end.dtype)
    growth = (powers - 1) / (_OUTER_GROWTH - 1)
    reach = _FIRST_OUTER_RATIO * inner_width * support.slope(end) * growth
    if support != Interval():  # The support has an end, so the scale is logarithmic.
        reach = _LARGEST_LOG_REACH * xp.tanh(reach / _LARGEST_LOG_REACH)
    edges = support.bound(support.unbound(end) + outwards * reach)
    distances = xp.minimum(outwards * (edges - end), room)
    # At the lower end, the stride of -1 puts the edges in increasing order.
    edges = (end + outwards * distances)[::outwards]
    width = xp.diff(edges)
    return Cells(centre=edges[:-1] + width / 2, blur=width**2 / 12, width=width)


def bin_on_nodes(values: Array, amounts: Array, nodes: Array) -> Array:
    """Return the linear binning (nodes, columns) of `amounts` (values, columns).

    Each value is shared between the two nodes around it, which need not be evenly spaced.
    """
    xp = namespace(values, amounts, nodes)
    # Copies of the last node may pad the mesh, and must receive nothing.
    last_gap = xp.maximum(xp.sum(nodes < nodes[-1], dtype=xp.int32) - 1, 0)
    left = xp.clip(xp.searchsorted(nodes, values, side="right") - 1, 0, last_gap)
    fraction = divide(values - nodes[left], nodes[left + 1] - nodes[left])
    # Unlike `clip`, this keeps the whole derivative of a value that lies exactly on a node.
    fraction = xp.where(fraction < 0, 0, xp.where(fraction > 1, 1, fraction))[:, None]
    shares = xp.concatenate([amounts * (1 - fraction), amounts * fraction])
    return sum_by_index(xp.concatenate([left, left + 1]), shares, nodes.size)


def bin_with_heaps(
    values: Array, amounts: Array, spacing: Array, nodes: Array, ends: Array
) -> tuple[Array, Array]:
    """Return the binned amounts (nodes, columns), and the variance (nodes,) that heaps add.

    This is `bin_on_nodes`, except that a heap (a value whose `spacing` is positive) is spread as
    far as the next heap, in a triangle. The variance is that of this spreading and of the heaps'
    own rounding.
    """
    xp = namespace(values, amounts, spacing, nodes)
    binned = bin_on_nodes(values, xp.where(spacing[:, None] > 0, 0, amounts), nodes)
    if xp is np and not spacing.any():
        return binned, np.zeros_like(nodes)

    # `heaps` holds indices. Each heap's triangle is integrated between the borders of the cells.
    heaps = largest(spacing, min(MOST_HEAPS, spacing.size))
    middles = xp.where(nodes[1:] > nodes[:-1], (nodes[1:] + nodes[:-1]) / 2, ends[1])
    borders = xp.concatenate([ends[:1], middles, ends[1:]])
    across = xp.clip(divide(borders[None] - values[heaps, None], spacing[heaps, None]), -1, 1)
    triangle_cdf = across - across * xp.abs(across) / 2  # It lacks the constant one half.
    parts = xp.diff(triangle_cdf, axis=1)  # (heaps, nodes)
    parts = divide(parts, parts.sum(axis=1, keepdims=True))
    binned += parts.T @ amounts[heaps]
    # The triangle adds a sixth of the squared spacing, and the rounding a twelfth.
    weighted_variance = amounts[heaps, 0] * spacing[heaps] ** 2 / 4
    return binned, divide(weighted_variance @ parts, binned[:, 0])
