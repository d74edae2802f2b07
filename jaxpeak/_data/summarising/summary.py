"""Build the summary of a sample, of a fixed size, that `fit` and `fit_peaks` work on.

`summarise` takes cleaned atoms (sorted values with their weights), and returns a `Summary`: the
share of the weight in each cell of a mesh. The inner cells cover the window in which the values
lie, and a few outer cells on each side hold the tails of peaks. A pool is a set of cells of which
only the total is seen. The manual explains it in docs/method.md, under "Summarising the data".

Cells are short stretches of the line, laid around nodes that crowd near some quantiles, the
anchors. A hard edge is an end at which the data were cut off. Spikes (far too common values) and
strays (values beyond the fences, far from the bulk) are set aside, and the rest are the inliers. A
heap is a favoured round number, and a lattice is the set of values that rounding allows. Standard
units are the data's own, less a centre and divided by a scale.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.summarising import mesh, ties
from jaxpeak._data.summarising.censoring import Pools
from jaxpeak._data.summarising.cleaning import Cleaned, Target, within_support
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.window import (
    Window,
    find_window,
    quartiles_of,
    rounded_up,
    with_smooth_ends,
)
from jaxpeak._numerics.units import FARTHEST, Interval
from jaxpeak._runtime.arrays import Array, Flag, divide, namespace, without_gradient

# There is one anchor quantile for this many nodes: 28 by default, enough to find a peak of 10%.
_NODES_PER_ANCHOR = 5
# The background's bandwidth is constant within about this many interquartile ranges of the
# median, and grows in proportion to the distance beyond.
_EVEN_RANGE = 1.5
# The window keeps this share of its outermost value's distance from the end of the support, or its
# first cells would be wasted. Half a rounding step may use up half of that.
_ROOM_SHARE = 0.4
# A lattice under this share of the finest cell changes nothing, and its index outgrows float32.
_FINEST_LATTICE = 0.02


def _pool_totals(pools: Array, by_cell: Array) -> Array:
    """Return `by_cell` (..., cells), with its pool's total in each cell that is in one."""
    pools = pools.astype(by_cell.dtype)
    # `alone` is one for a cell that is in no pool, which keeps its own value.
    alone = (1 - pools.sum(axis=0)).reshape((1,) * (by_cell.ndim - 1) + (-1,))
    return by_cell * alone + (by_cell @ pools.T) @ pools


class Summary(NamedTuple):
    """Counts on a mesh, in standard units. Shares are of the weight that the model covers."""

    cells: mesh.Cells
    shares: Array  # (cells,)
    variances: Array  # (cells,): the sampling variance of each share.
    in_window: Array  # (cells,): whether the cell is an inner one that has a width.
    observed: Array  # (cells,): false beyond a hard edge, where an empty cell is no evidence.
    position: Array  # (cells,): the coordinate in which the background is smoothed.
    span: Array  # (cells,): each cell's width in that coordinate.
    stretch: Array  # Standard units per unit of that coordinate, at the median.
    size: Array  # The effective number of values that the model covers.
    spikes: Array  # (cells,): the shares that were set aside as spikes.
    strays: Array  # (2,): the shares beyond the window, below and above.
    commonest: Array  # The share of the commonest value, or of all that the family cannot produce.
    window: Window
    resolution: Array  # The step to which the values were rounded, or zero.
    # (pools, cells): the cells of which only the total is seen, as in a bin or a censored end.
    pools: Array | None
    has_pools: Flag | None = None  # This is set where `pools` may be nothing but padding.
    is_window: Flag = False  # Whether this is the window of a line, on a smooth continuum.

    def with_room_for_pools(self) -> "Summary":
        """Return a concrete summary with as many rows of `pools` as a histogram's has.

        Plain, censored and binned data then have one shape, and so share one compiled program.
        """
        cells = self.shares.size
        # A histogram has a row for each border of the inner cells.
        pools = np.zeros((cells + 1 - 2 * mesh.OUTER_CELLS, cells), bool)
        if self.pools is not None:
            pools[: len(self.pools)] = self.pools
        return self._replace(pools=pools, has_pools=self.pools is not None)

    def pooled(self, by_cell: Array) -> Array:
        """Return `by_cell` (..., cells), with its pool's total in each cell that is in one."""
        if self.pools is None:
            return by_cell
        if self.has_pools is None:
            return _pool_totals(self.pools, by_cell)
        return jax.lax.cond(self.has_pools, _pool_totals, lambda _, x: x, self.pools, by_cell)

    @property
    def pool_sizes(self) -> Array:
        """Return the number of cells in each cell's pool, or one for a cell that is in none."""
        return self.pooled(namespace(self.shares).ones_like(self.shares))

    @property
    def hard_edges(self) -> Array:
        """Return whether values beyond each end of the window went unrecorded."""
        return ~self.observed[np.array([0, -1])]

    @property
    def whole(self) -> Array:
        """Return the weight of the whole sample, with spikes and strays, in units of `shares`."""
        return self.shares.sum() + self.spikes.sum() + self.strays.sum()


class Binned(NamedTuple):
    """The cells inside the window."""

    cells: mesh.Cells
    amounts: Array  # (cells, 3): the shares, their variances, and the spikes.
    window: Window
    resolution: Array
    grain: Array  # The finest detail that rounding, heaps or bins leave.


def _window(
    cleaned: Cleaned, support: Interval, bounds: Array | None, pools: Pools | None
) -> Window:
    """Return the window, from the values' range and any known `bounds` or censoring limits."""
    xp = namespace(cleaned, bounds, pools)
    inliers = cleaned.inliers
    ends, hard = find_window(inliers, cleaned.resolution)
    extremes = xp.stack([inliers.values[0], inliers.values[-1]])
    half_step = xp.asarray([-0.5, 0.5], ends.dtype) * cleaned.resolution

    def cut_at(limits: Array) -> tuple[Array, Array]:
        """Return the ends moved to these limits (2,), and whether each limit cuts the data."""
        limits = cleaned.frame.standardise(limits)
        # A limit far from every value cuts nothing off, and would only waste nodes.
        cuts = (limits >= cleaned.fences[0]) & (limits <= cleaned.fences[1])
        # A rounded value at a limit stands for its whole rounding interval.
        is_at_value = xp.abs(limits - extremes) < xp.abs(half_step)
        limits = xp.where(is_at_value, extremes + half_step, limits)
        return xp.where(cuts, limits, ends), cuts

    if bounds is not None:
        ends, hard = cut_at(bounds)
    if pools is not None:
        ends, cuts = cut_at(pools.limits)
        hard = xp.where(pools.shares > 0, cuts, hard)
    window = Window(within_support(ends, inliers, support, _ROOM_SHARE), hard)
    return with_smooth_ends(window, inliers, support)


def graded_nodes(
    inliers: Atoms, ends: Array, grain: Array, support: Interval, size: int, target: Target
) -> Array:
    """Return the nodes inside the window, for a mesh of `size` cells in all."""
    inner_size = size - 2 * mesh.OUTER_CELLS
    anchors = size // _NODES_PER_ANCHOR
    # This is the general function of mesh.py, with the numbers that a summary uses.
    return mesh.graded_nodes(
        inliers, ends, grain, support, inner_size, anchors, target is Target.ANY
    )


def summarise(
    cleaned: Cleaned,
    support: Interval,
    size: int,
    target: Target,
    bounds: Array | None,
    pools: Pools | None,
) -> Summary:
    """Return the summary of the cleaned atoms, on a mesh of `size` cells."""
    xp = namespace(cleaned)
    inliers = cleaned.inliers
    step = cleaned.resolution
    everything = cleaned.everything
    window = _window(cleaned, support, bounds, pools)
    total = inliers.weight.sum()
    weight = everything.weight / total
    values = everything.values

    # Lay out the nodes, no finer than the rounding and the heaps allow.
    # The grain is the rounding step plus the mean spacing of the heaps.
    grain = step + cleaned.heap_spacing @ weight
    nodes = graded_nodes(inliers, window.ends, grain, support, size, target)
    step = xp.where(step > _FINEST_LATTICE * xp.min(xp.diff(nodes)), step, 0)
    nodes = mesh.snap_to_lattice(nodes, ties.lattice_origin(inliers), step)
    ends = xp.stack([nodes[0] - step / 2, nodes[-1] + step / 2])
    ends = within_support(ends, inliers, support, _ROOM_SHARE / 2)

    # Bin the shares, their variances and the spikes together.
    regular = xp.where(cleaned.modelled, 1 - cleaned.spikes, 0)
    spiked = xp.where(cleaned.within(ends), cleaned.spikes, 0)
    columns = [weight * regular, everything.square / total / total * regular, weight * spiked]
    amounts, blur = mesh.bin_with_heaps(
        values, xp.stack(columns, 1), cleaned.heap_spacing, nodes, ends
    )
    # A cell's blur is the variance that binning adds to its values. Spreading the heaps adds more.
    cells = mesh.inner_cells(nodes, step)
    binned = Binned(
        cells=cells._replace(blur=cells.blur + blur),
        amounts=amounts,
        window=Window(ends, window.hard),
        resolution=step,
        grain=step,
    )
    return assemble(cleaned, support, binned, pools)


def _with_outer_cells(binned: Binned, reach: Array, support: Interval) -> mesh.Cells:
    """Return the inner cells with the outer ones on each side, which extend as far as `reach`.

    Beyond a hard edge, they hold what a peak would have had there, however far it reaches.
    """
    xp = namespace(binned, reach)
    inner = binned.cells
    ends, hard = binned.window
    extent = ends[1] - ends[0]
    last_width = inner.width[xp.sum(inner.width > 0) - 1]
    outwards = xp.asarray([-1, 1], ends.dtype)
    # Rounding up cuts off the derivative, so that the last few values cannot pull on the layout.
    room = extent * rounded_up((reach - ends) * outwards / extent)
    room = xp.where(hard, FARTHEST, room)
    below = mesh.outer_cells(ends[0], inner.width[0], -1, support, room[0])
    above = mesh.outer_cells(ends[1], last_width, 1, support, room[1])
    return mesh.Cells(*(xp.concatenate(parts) for parts in zip(below, inner, above, strict=True)))


def _strays(cleaned: Cleaned, ends: Array) -> Array:
    """Return the weight (2,) that is set aside below the window, and above it."""
    xp = namespace(cleaned)
    atoms = cleaned.everything
    # Outside the ends, a modelled atom is still binned in the nearest cell, and loses only its
    # spike. Any other is lost whole.
    lost = xp.where(cleaned.within(ends), 0, xp.where(cleaned.modelled, cleaned.spikes, 1))
    is_low = atoms.values < cleaned.inliers.values[0]
    by_side = xp.where(xp.stack([is_low, ~is_low]), (atoms.weight * lost)[None], 0)
    return cleaned.far + by_side.sum(axis=1)


def _with_censored(summary: Summary, pools: Pools, beyond: Array, fall: Array) -> Summary:
    """Return the summary with the censored pools added, and its shares normalised again.

    Each pool goes into the cells `beyond` (2, cells) its hard edge, or else among the strays. The
    search's first guess is that it is spread over those cells in proportion to `fall`.
    """
    xp = namespace(summary, pools)
    in_pools = beyond & (pools.shares > 0)[:, None]
    guess = xp.where(in_pools, without_gradient(fall)[None], 0)
    guess = divide(guess, guess.sum(axis=1, keepdims=True))
    shares = summary.shares + pools.shares @ guess
    strays = summary.strays + xp.where(in_pools.any(axis=1), 0, pools.shares)
    # The pools add weight, so all shares are divided by the new total.
    whole = shares.sum()
    variances = (summary.variances + pools.variances @ guess) / whole**2
    return summary._replace(
        shares=shares / whole,
        variances=variances,
        observed=~xp.any(beyond & ~in_pools, axis=0),
        size=divide(1, variances.sum()),
        spikes=summary.spikes / whole,
        strays=strays / whole,
        commonest=summary.commonest / whole,
        pools=in_pools,
    )


def assemble(cleaned: Cleaned, support: Interval, binned: Binned, pools: Pools | None) -> Summary:
    """Return the whole summary, given the binned cells inside the window.

    This adds the cells beyond the window, the coordinate in which the background is smoothed, and
    any censored pools.
    """
    xp = namespace(cleaned)
    window = binned.window
    total = cleaned.inliers.weight.sum()
    cells = _with_outer_cells(binned, cleaned.reach, support)
    index = xp.arange(cells.width.size)
    outer = xp.stack([index < mesh.OUTER_CELLS, index >= index.size - mesh.OUTER_CELLS])
    in_window = ~outer.any(axis=0) & (cells.width > 0)
    beyond_edge = outer & window.hard[:, None]
    amounts = xp.pad(binned.amounts, ((mesh.OUTER_CELLS, mesh.OUTER_CELLS), (0, 0)))
    shares, variances, spikes = amounts.T

    # The coordinate is the arcsinh of the distance from the median: even near it, then logarithmic.
    low, median, high = quartiles_of(cleaned.inliers, support)
    slope = support.slope(support.bound(median))
    even_range = _EVEN_RANGE * (high - low + binned.grain * slope / 2)
    distance = (support.unbound(cells.centre) - median) / even_range
    # By the chain rule, this is each cell's width times the slope of that coordinate.
    span = cells.width * support.slope(cells.centre) / (even_range * xp.hypot(1, distance))
    summary = Summary(
        cells=cells,
        shares=shares,
        variances=variances,
        in_window=in_window,
        observed=~beyond_edge.any(axis=0),
        position=xp.arcsinh(distance),
        span=xp.where(in_window, span, 0),
        stretch=even_range / slope,
        size=divide(1, variances.sum()),
        spikes=spikes,
        strays=_strays(cleaned, window.ends) / total,
        commonest=cleaned.commonest / total,
        window=window,
        resolution=binned.resolution,
        pools=None,
    )
    if pools is None:
        return summary

    # The pools are shares of all exact values, and must become shares of the inliers.
    exact = (cleaned.everything.weight.sum() + cleaned.far.sum()) / total
    pools = pools._replace(shares=exact * pools.shares, variances=exact**2 * pools.variances)
    # The first guess for a pool falls off as a power of the distance from the median.
    heavy_tail = span / (1 + 4 * distance**2) ** 2
    return _with_censored(summary, pools, beyond_edge, fall=heavy_tail)
