"""What the paper leaves open about its background: the bandwidth, and where the grid ends.

The functions take values with weights, and return a bandwidth, quantiles or the grid's ends. The
manual gives the reasons in docs/paper.md, under "The algorithms".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._plugin.kde import convolve, fft_background
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    divide,
    namespace,
    ordered_integers,
    root,
    without_gradient,
)
from jaxpeak._runtime.devices import on_same_devices

# The normal-reference rule is this many standard deviations, times n ** -0.2.
_NORMAL_REFERENCE = 1.06
# A normal's interquartile range is this many standard deviations.
_QUARTILE_RANGE_OF_NORMAL = 1.34
# The spread by concentration counts for this much more than the other two, so that it decides only
# where the data are plainly lumpy, and is not a third noisy estimate of one normal's scale.
_CONCENTRATION_MARGIN = 1.2
# The concentration is one number from a pilot estimate, for which this many nodes are plenty.
_PILOT_NODES = 256
# The grid ends this many interquartile ranges beyond the values that may hold a peak.
_MARGIN_IN_RANGES = 6.0


class Defaults(NamedTuple):
    """The choices that differ between the two algorithms."""

    bandwidth_factor: float  # The default bandwidth is this many times `robust_bandwidth`.
    tail: float  # No peak is looked for far out in this share of the values, on each side.


# With a narrower kernel the background absorbs a diffuse peak, and part of a clean one. With a
# wider one, the peak spreads over both halves of a heavy-tailed mixture.
ONE_PEAK = Defaults(bandwidth_factor=1.75, tail=0.25)
# With several peaks, the background must follow those of the later stages, which may be light and
# far.
SEVERAL_PEAKS = Defaults(bandwidth_factor=1.1, tail=0.02)


def reference_bandwidth(variance: Numeric, size: Numeric) -> Array:
    """Return the normal-reference rule, from the plain variance and the effective sample size."""
    return _NORMAL_REFERENCE * root(divide(variance, 1 - 1 / size)) * size**-0.2


def robust_bandwidth(values: Array, shares: Array, size: Array, quartile_range: Array) -> Array:
    """Return the normal-reference rule on the least of three spreads, which agree for a normal.

    Heavy tails inflate the standard deviation, and a second group the interquartile range too.
    Neither does much to the third: the scale of the normal that is as concentrated as the data,
    in the sense of the integral of the squared density.
    """
    variance = shares @ (values - shares @ values) ** 2
    bandwidth_per_spread = _NORMAL_REFERENCE * size**-0.2
    by_quartiles = bandwidth_per_spread * quartile_range / _QUARTILE_RANGE_OF_NORMAL
    pilot = reference_bandwidth(variance, size)
    pilot = jnp.where(quartile_range > 0, jnp.minimum(pilot, by_quartiles), pilot)
    # A normal of scale s has the concentration 1 / (2 sqrt(pi) s).
    grid = fft_background(values, pilot, "gaussian", _PILOT_NODES)
    binned = grid.collect(shares)
    concentration = binned @ convolve(binned, grid.spectrum)
    by_concentration = bandwidth_per_spread / (2 * math.sqrt(math.pi) * concentration)
    return jnp.minimum(pilot, _CONCENTRATION_MARGIN * by_concentration)


def _first_beyond(values: Array, weights: Array, totals: Array) -> Array:
    """Return, for each of the `totals`, the first value at which the weight so far exceeds it."""
    if namespace(values, weights) is np:
        order = np.argsort(values)
        return values[order[np.searchsorted(np.cumsum(weights[order]), totals, side="right")]]

    # XLA's sort is slow, so bisect on integers that are ordered as the floats are.
    ranks = ordered_integers(values)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # Their sum could overflow.
        weight_so_far = jnp.where(ranks[None] <= middle[:, None], weights[None], 0).sum(axis=1)
        exceeds = weight_so_far > totals
        return jnp.where(exceeds, low, middle + 1), jnp.where(exceeds, middle, high)

    bracket = jnp.full(totals.shape, ranks.min()), jnp.full(totals.shape, ranks.max())
    n_bits = 8 * ranks.dtype.itemsize
    _, found = jax.lax.fori_loop(0, n_bits, halve, on_same_devices(bracket, weights))
    return jnp.where(ranks[None] <= found[:, None], values[None], -jnp.inf).max(axis=1)


def quantiles(values: Array, weights: Array, size: Array, levels: list[float]) -> Array:
    """Return weighted quantiles. With equal weights they are NumPy's, and counts act as repeats.

    Each is the mean of the quantile function over the share of one observation, out of `size`.
    """
    xp = namespace(values, weights)
    total = weights.sum()
    # Each level has a window on the cumulative weight, as long as one observation's weight.
    starts = xp.asarray(levels, values.dtype) * (total - total / size)

    # The window starts in the value `first`, and may reach into the next one. Both are (levels, 1).
    first = _first_beyond(*without_gradient((values, weights, starts)))[:, None]
    is_later = (values[None] > first) & (weights[None] > 0)
    second = without_gradient(xp.where(is_later, values[None], xp.inf).min(axis=1, keepdims=True))
    at_first = xp.where(values[None] == first, weights[None], 0)
    at_second = xp.where(values[None] == second, weights[None], 0)

    # Find the part of the window that lies in the first value.
    left_in_first = xp.where(is_later, 0, weights[None]).sum(axis=1) - starts
    window = xp.minimum(total / size, at_first.sum(axis=1))
    part = xp.minimum(divide(left_in_first, window), 1)
    part = xp.where(is_later.any(axis=1), part, 1)

    # These are means of equal values, so that the quantiles have derivatives in the values.
    low = divide(at_first, at_first.sum(axis=1, keepdims=True)) @ values
    high = divide(at_second, at_second.sum(axis=1, keepdims=True)) @ values
    return part * low + (1 - part) * high


def grid_ends(values: Array, weights: Array, size: Array, tail: float) -> tuple[Array, Array]:
    """Return the lowest and the highest value that the grid covers, and the interquartile range.

    Values beyond those ends are background.
    """
    xp = namespace(values, weights)
    found = quantiles(values, weights, size, sorted({tail, 0.25, 0.75, 1 - tail}))
    # The quartiles are the middle two levels, whether or not `tail` is a quarter too.
    quartile_range = found[len(found) // 2] - found[len(found) // 2 - 1]
    # Where most values are equal, the quartiles say nothing of how far the others reach.
    margin = xp.where(quartile_range > 0, _MARGIN_IN_RANGES * quartile_range, xp.inf)
    return without_gradient(xp.stack([found[0] - margin, found[-1] + margin])), quartile_range
