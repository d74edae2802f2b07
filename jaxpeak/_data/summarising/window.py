"""Find the range that the model covers, and whether the data were cut off at its ends.

That range is the window. An end at which the data were cut off is hard, and any other is soft. The
functions here take a sample's atoms (its sorted values with their weights). They return robust
measures of its spread, the fences beyond which values are strays, and the window. The manual
explains it in docs/method.md, under "Summarising the data".

A stray is a value so far out that it is set aside, and a spike is one value that is far commoner
than its neighbours. The mesh is the set of cells in which the window is binned. `resolution` is the
rounding step, or zero. The unbounded scale maps the family's support onto the whole line, by a
logarithm or a logit if need be.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpeak._data.summarising.tally import JUST_UNDER, Atoms
from jaxpeak._numerics.units import Interval
from jaxpeak._runtime.arrays import (
    LEAST,
    QUARTILE_LEVELS,
    Array,
    divide,
    namespace,
    without_gradient,
)

# Beyond this many widths of the densest half, float32 cannot resolve a peak of that width.
_RESOLVABLE_WIDTHS = 1e5
# A group with under this share of the values, beyond a wide gap, can neither be the main peak nor
# reach under it.
_MINORITY_SHARE = 0.1
# A gap is wide from this many interquartile ranges on.
_WIDE_GAP_IQRS = 5.0
# Values further than this many central ranges outside the central range are strays.
_FENCE_RANGES = 3.0
# The central range usually leaves out this share on each side.
_TAIL_SHARE = 0.02
# It leaves out this many values instead, if that is more.
_TAIL_VALUES = 2.5
# It never leaves out more than this share, however few values there are.
_LARGEST_TAIL_SHARE = 0.3
# Where a light peak may be the one that is sought, the usual share is cut to this many values.
_LIGHT_VALUES = 8.0
# It is not cut below this share, which is too little for a component.
_LIGHTEST_SHARE = 2e-4
# An end is a hard edge if its outermost values are at most this much sparser than the next ones.
# The ratio is 1 at a cut and about 4 in a normal tail.
_HARD_EDGE_RATIO = 2.0
# The number of those outermost values is this many times sqrt(n).
_EDGE_VALUES = 0.7
# They are no more than this share of all values.
_LARGEST_EDGE_SHARE = 0.1
# With fewer values, the ratio is too noisy to tell a cut from a tail.
_FEWEST_FOR_EDGES = 60
# The spacing of the values at an end is the mean of this many outermost gaps.
_END_GAPS = 3
# A soft end extends this many such gaps past the last value.
_SOFT_MARGIN_GAPS = 2.0
# Distances that only lay out the mesh are rounded to powers of this: too fine to cost accuracy.
_ROUNDING_RATIO = 1.02
# Quantiles that lay out the mesh are means over this many levels, which share their derivative out
# among many values.
_AVERAGED_LEVELS = 64
# For the quartiles, those levels reach this far to each side.
_QUARTILE_REACH = 0.05
# The densest half is sought from this many starting levels.
_HALVES = 11
# The halves stop short of the outermost values by this share.
_HALF_MARGIN = 0.001


class Window(NamedTuple):
    """The two ends, and for each whether values beyond it could not have been recorded."""

    ends: Array
    hard: Array


def effective_size(atoms: Atoms) -> Array:
    """Return Kish's effective sample size."""
    total = atoms.weight.sum()
    # This is total^2 over the sum of squares, in an order that cannot overflow as soon.
    return total * divide(total, atoms.square.sum())


def densest_half(atoms: Atoms) -> Array:
    """Return the width of the narrowest range with half of the weight and more than one value."""
    xp = namespace(atoms)
    levels = xp.linspace(_HALF_MARGIN, 0.5 - _HALF_MARGIN, _HALVES, dtype=atoms.values.dtype)
    widths = atoms.quantile(levels + 0.5) - atoms.quantile(levels)
    largest = xp.finfo(widths.dtype).max
    whole = xp.minimum(atoms.values[-1] - atoms.values[0], largest)
    return xp.min(xp.where(widths > 0, widths, whole))


def wide_gap(atoms: Atoms) -> Array:
    """Return the width from which a gap cuts off what lies beyond it."""
    xp = namespace(atoms)
    # A spike may hold both quartiles, and says nothing about the width of the rest.
    # So the commonest value is left out, if it is repeated at all.
    usual = atoms.repeats < xp.maximum(atoms.repeats.max(), 2)
    usual |= xp.sum(~usual) > 1  # If several values are the commonest, none is a spike.
    low, high = atoms._replace(weight=xp.where(usual, atoms.weight, 0)).central_range(0.25)
    return xp.where(high > low, _WIDE_GAP_IQRS * (high - low), xp.inf)


def before_wide_gaps(atoms: Atoms) -> Array:
    """Return a mask of the atoms, which is false for a small minority beyond a wide gap."""
    atoms = without_gradient(atoms)
    xp = namespace(atoms)
    gaps = xp.diff(atoms.values)
    inside = xp.ones(atoms.values.size, bool)
    # The second look is no longer swayed by what the first has set aside.
    for _ in range(2):
        wide = gaps > wide_gap(atoms._replace(weight=xp.where(inside, atoms.weight, 0)))
        if xp is np and not wide.any():
            break
        cumulative = xp.cumsum(xp.where(inside, atoms.weight, 0))
        below = cumulative[:-1] / cumulative[-1]
        # `JUST_UNDER` keeps round-off from deciding about a group of exactly that share.
        minority = _MINORITY_SHARE * JUST_UNDER
        first = xp.where(wide & (below < minority), atoms.values[1:], -xp.inf).max()
        last = xp.where(wide & (below > 1 - minority), atoms.values[:-1], xp.inf).min()
        inside &= (atoms.values >= first) & (atoms.values <= last)
    return inside


def fences(atoms: Atoms, resolution: Array, light_peaks: bool) -> tuple[Array, Array]:
    """Return the two limits beyond which values count as background without being modelled.

    They stand a few central ranges outside the central range. With `light_peaks`, that range leaves
    out fewer values, since those may be the peak that is sought.
    """
    atoms = without_gradient(atoms)
    xp = namespace(atoms)
    reach = _RESOLVABLE_WIDTHS * densest_half(atoms)
    median = atoms.quantile(0.5)
    near = (xp.abs(atoms.values - median) <= reach).astype(atoms.values.dtype)
    atoms = atoms._replace(weight=atoms.weight * near, square=atoms.square * near)
    one_value = divide(1, effective_size(atoms))
    light = xp.clip(_LIGHT_VALUES * one_value, _LIGHTEST_SHARE, _TAIL_SHARE)
    least_tail = light if light_peaks else _TAIL_SHARE
    tail = xp.clip(_TAIL_VALUES * one_value, least_tail, _LARGEST_TAIL_SHARE)
    low, high = atoms.central_range(tail)
    # Few values give a narrow central range, so their fence stands further out.
    margin = _FENCE_RANGES * (high - low + resolution) / (1 - 2 * tail) ** 2
    margin = xp.where(margin > 0, margin, reach)
    return xp.maximum(low - margin, median - reach), xp.minimum(high + margin, median + reach)


def smooth_quantile(atoms: Atoms, levels: Array) -> Array:
    """Return quantiles that move continuously with the values and their weights."""
    xp = namespace(atoms, levels)
    share = atoms.weight / atoms.weight.sum()
    # The padding atoms are put past level 1, to keep the levels strictly increasing.
    padding = xp.cumsum((share <= 0).astype(share.dtype))
    # Each atom stands at the middle of its own step in the distribution function.
    return xp.interp(levels, xp.cumsum(share) - share / 2 + padding, atoms.values)


def mean_quantile(atoms: Atoms, levels: Array, reach: float) -> Array:
    """Return the mean of `smooth_quantile` within `reach` of each level.

    No single value can sway it.
    """
    xp = namespace(atoms, levels)
    offsets = xp.linspace(-reach, reach, _AVERAGED_LEVELS, dtype=levels.dtype)
    nearby = levels.reshape(-1, 1) + offsets[None]
    return smooth_quantile(atoms, nearby).mean(axis=1).reshape(levels.shape)


def quartiles_of(atoms: Atoms, support: Interval) -> Array:
    """Return the three smoothed quartiles, on the scale on which the support is unbounded."""
    levels = namespace(atoms).asarray(QUARTILE_LEVELS, atoms.values.dtype)
    return support.unbound(mean_quantile(atoms, levels, _QUARTILE_REACH))


def rounded_up(ratio: Array) -> Array:
    """Return `ratio` rounded up to a power of `_ROUNDING_RATIO`. Its derivative is zero."""
    xp = namespace(ratio)
    log_ratio = xp.log(xp.clip(without_gradient(ratio), LEAST, 1 / LEAST))
    return _ROUNDING_RATIO ** xp.ceil(log_ratio / math.log(_ROUNDING_RATIO))


def with_smooth_ends(window: Window, atoms: Atoms, support: Interval) -> Window:
    """Return the window with soft ends that follow the bulk of the values, and not the last few.

    A soft end only lays out the mesh. Through it, a far value would pull on the peak.
    """
    xp = namespace(window, atoms)
    low, middle, high = quartiles_of(atoms, support)
    spread = high - low
    distance = support.unbound(window.ends) - middle
    # Each end's distance from the median is rounded in interquartile ranges, which cuts off its
    # derivative in the outermost values.
    rounded = middle + xp.sign(distance) * spread * rounded_up(divide(xp.abs(distance), spread))
    return window._replace(
        ends=xp.where(window.hard | (spread <= 0), window.ends, support.bound(rounded))
    )


def _has_hard_edges(atoms: Atoms, outermost: Array, resolution: Array) -> Array:
    """Return whether the values are still dense at each end, as they are where data were cut.

    `outermost` (2,) indexes the last atom at each end. The test compares the spacing of the
    outermost share of the values with that of the next two such shares.
    """
    xp = namespace(atoms, resolution)
    size = without_gradient(effective_size(atoms))
    outwards = xp.asarray([-1, 1], atoms.values.dtype)
    share = xp.minimum(_EDGE_VALUES / xp.sqrt(size), _LARGEST_EDGE_SHARE)
    # Each end atom may hold far more than that, if the values are rounded.
    held = atoms.weight[outermost] / atoms.weight.sum()
    share = xp.maximum(share, without_gradient(held) / 2)
    end_levels = (1 + outwards) / 2  # These are 0 and 1.
    near = smooth_quantile(atoms, end_levels - outwards * share)
    far = smooth_quantile(atoms, end_levels - outwards * 3 * share)
    outer_spacing = outwards * (atoms.values[outermost] - near) + resolution / 2
    inner_spacing = outwards * (near - far) / 2
    is_dense = (outer_spacing < _HARD_EDGE_RATIO * inner_spacing) & (size >= _FEWEST_FOR_EDGES)
    # A tail that rounding squeezed into a few values is no edge, however abruptly it ends.
    is_squeezed = (resolution > 0) & (held * size <= xp.sqrt(size) / 4)
    is_squeezed &= outer_spacing <= 3 * resolution
    return is_dense & ~is_squeezed


def find_window(atoms: Atoms, resolution: Array) -> Window:
    """Return the range of the atoms, extended a little, and whether each end is a hard edge."""
    xp = namespace(atoms, resolution)
    values = atoms.values
    last = xp.maximum(xp.sum(atoms.weight > 0) - 1, 0)
    # These index the first atom and the last real one. Weightless padding may follow it.
    outermost = xp.stack([0 * last, last])
    depth = xp.minimum(_END_GAPS, last)
    outwards = xp.asarray([-1, 1], values.dtype)
    inner = values[xp.stack([depth, last - depth])]
    gap = divide(outwards * (values[outermost] - inner), depth.astype(values.dtype))
    hard = _has_hard_edges(atoms, outermost, resolution)
    # A cut lies half a rounding step, or else half a gap, beyond the last value.
    hard_margin = xp.where(resolution > 0, resolution, gap) / 2
    margin = xp.where(hard, hard_margin, _SOFT_MARGIN_GAPS * gap)
    return Window(values[outermost] + outwards * margin, hard)
