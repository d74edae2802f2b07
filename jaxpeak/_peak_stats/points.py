"""Reduce sorted lanes to a bounded number of points in standard units, and find their rounding.

`as_points` takes sorted lanes (lanes, length), in NumPy or JAX alike. It gives `LanePoints`, with
the lanes on the last axis, and the `Frame` that leads back to the data's units. A blurred lattice
is rounded data whose levels have been smeared into narrow clusters, called its teeth.

A lane is one sample along the chosen axes of an array. Its points are its values, or the means of
equal groups of them. A stretch is a run of consecutive points. Standard units are the data's own,
less a centre and divided by a scale.

The manual explains it in docs/method.md, under "Many lanes".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.summarising.lattice import Lattice, ProposedStep, confirm_step, propose_step
from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._runtime.arrays import Array, divide, namespace, pick, select, without_gradient

# A lane needs this many usable values to have a peak.
FEWEST_VALUES = 3
# This width marks a stretch that does not exist. It is longer than any between two points.
NO_STRETCH = 8 * FARTHEST
# A lane is padded or reduced to one of these numbers of points. Each has its own program.
SIZES = 16, 32, 64, 128, 256, 1024, 16384
# A longer lane than this is averaged in groups. With 2 * sqrt(n) of them or more, that costs
# nothing beside the standard error.
_LONGEST_UNGROUPED = 256
# A lane of fewer points cannot show a blurred lattice beyond chance.
_FEWEST_FOR_LATTICE = 32
# So many bins show a lattice under noise of up to ten steps, which is more than can do harm.
_MOST_BINS = 256
# A step that ties have shown stands, unless a blurred lattice has one this many times as long.
_LEAST_STEP_RATIO = 1.5
# The middle of a lane leaves out this share on each side, where any hill has wide gaps.
_OUTER_SHARE = 0.15
# A valley is sought in stretches of one in this many points, which is more than lie between teeth.
_POINTS_PER_VALLEY = 32
# A valley is wider than the mean stretch by this many standard errors. Few short normal lanes have
# one. Long ones often do, but beside their sorting the full search costs little.
_VALLEY_ERRORS = 5.0


class LanePoints(NamedTuple):
    """Sorted lanes in standard units. Each field but `values` has shape (lanes,)."""

    # The points (points, lanes) rise, and are padded with `FARTHEST`. All weigh the same.
    values: Array
    size: Array  # Each lane has this many points, without the padding.
    n: Array  # Its points stand for this many values.
    step: Array  # This is the rounding step, or zero.
    # This is the step of a lattice that could also be a few evenly spaced groups, or zero.
    possible_step: Array
    zero: Array  # The zero of the data's own units lies here.

    def at(self, *ranks: Array) -> Array:
        """Return the points at these ranks, counted from zero, as (ranks, lanes)."""
        return jnp.take_along_axis(self.values, jnp.stack(ranks).astype(jnp.int32), axis=0)

    def stretches(self, span: Array) -> Array:
        """Return the distance from each point to the one `span` further, as (points, lanes)."""
        first = jnp.arange(len(self.values), dtype=jnp.int32)[:, None]
        last = first + span.astype(jnp.int32)[None]
        ends = jnp.take_along_axis(self.values, last, axis=0, mode="clip")
        exists = last < self.size.astype(jnp.int32)[None]
        return jnp.where(exists, ends - self.values, NO_STRETCH)


def _group_means(rows: Array, n: Array, size: int) -> tuple[Array, Array]:
    """Return the mean and the least value of `size` equal groups of each lane, as (size, lanes).

    `rows` (lanes, length) is sorted, and has `n` usable values in each lane. Both results are
    infinite for an empty group.
    """
    xp = namespace(rows)
    lanes, length = rows.shape
    if xp is np and n.min() == length:
        n = n[:1]  # All lanes are full, and share their borders.
    per_group = xp.maximum(n.astype(float) / size, 1)[:, None]
    # The ranks (lanes, size + 1) are the borders of the groups.
    borders = (per_group * xp.arange(size + 1.0)[None] + 0.5).astype(n.dtype)
    ranks = xp.minimum(borders, n[:, None])
    counts = xp.diff(ranks, axis=1).astype(rows.dtype)
    ranks = xp.minimum(ranks, length - 1)
    means: Array
    least: Array
    if xp is np:
        starts = (ranks + length * np.arange(lanes)[:, None]).ravel()
        ends = rows.ravel()[starts].reshape(lanes, -1)
        sums = np.add.reduceat(rows.ravel(), starts).reshape(lanes, -1)
        # The last border cuts off the padding. In a full lane it cuts off a value of the last group
        # instead, which is added back here.
        sums[:, -2] += np.where((n == length) & (counts[:, -1] > 1), sums[:, -1], 0)
        least = ends[:, :-1]
        means = np.where(least == ends[:, 1:], least, sums[:, :-1] / counts)  # Ties stay exact.
    else:
        least = jnp.take_along_axis(rows, ranks[:, :-1], 1)
        rank = jnp.arange(length, dtype=n.dtype)
        group = jax.vmap(lambda starts: jnp.searchsorted(starts, rank, "right") - 1)(ranks[:, :-1])
        # Only the excess over each group's least value is summed, since float32 scatters drift.
        above = jnp.where(rank[None] < n[:, None], rows - jnp.take_along_axis(least, group, 1), 0)
        excess = jax.vmap(lambda x, i: jax.ops.segment_sum(x, i, size))(above, group)
        means = least + excess / jnp.maximum(counts, 1)
    return xp.where(counts > 0, means, np.inf).T, xp.where(counts > 0, least, np.inf).T


def _frame(values: Array, count: Array) -> Frame:
    """Return the standard units of lanes `values` (points, lanes) with `count` points each.

    Their origin is the median, and their unit is the distance to the nearer quartile that differs
    from it. If ties leave none, the unit is the range.
    """
    xp = namespace(values)
    # These are the ranks of the least point, the three quartiles and the largest point.
    ranks = xp.arange(5, dtype=count.dtype)[:, None] * xp.maximum(count - 1, 0)[None] // 4
    least, low, median, high, most = xp.take_along_axis(without_gradient(values), ranks, axis=0)
    gaps = xp.stack([median - low, high - median, most - least])
    unit = xp.where(gaps > 0, gaps, np.inf).min(axis=0)
    return Frame(xp.where(count > 0, median, 0), xp.where(unit < np.inf, unit, 1))


def _rounding_step(values: Array) -> Array:
    """Return each lane's rounding step, from its sorted `values` (points, lanes).

    It is the least gap in a lane that has ties, zero without ties, and one if all values are equal.
    """
    xp = namespace(values)
    gaps = values[1:] - values[:-1]
    tied = ((gaps == 0) & (values[1:] < FARTHEST)).any(axis=0)
    least = xp.where(gaps > 0, gaps, FARTHEST).min(axis=0)
    # A gap as long as this only leads to the padding, so all real values are equal.
    step = xp.where(least < FARTHEST / 2, least, 1)
    return xp.where(tied, step, 0)


def _has_valley(points: LanePoints) -> Array:
    """Return whether a short stretch in a lane's middle is too wide for chance and for its step.

    The teeth of a blurred lattice have such valleys between them, which are cheap to look for.
    """
    xp = namespace(points)
    span = max(len(points.values) // _POINTS_PER_VALLEY, 2)
    widths = points.values[span:] - points.values[:-span]
    # Lanes of one length share their middle, which saves NumPy several passes.
    count = points.size[:1] if xp is np and np.ptp(points.size) == 0 else points.size
    first = xp.floor(_OUTER_SHARE * count)
    end = count - first - span
    rank = xp.arange(len(widths), dtype=widths.dtype)[:, None]
    in_middle = (rank >= first[None]) & (rank < end[None])
    widths *= in_middle.astype(widths.dtype)
    # A stretch over k values has a relative error of 1 / sqrt(k), and k is span * n / size.
    ratio = 1 + _VALLEY_ERRORS * xp.sqrt(divide(points.size, span * points.n))
    by_chance = ratio * divide(widths.sum(axis=0), end - first)
    return widths.max(axis=0) > xp.maximum(by_chance, _LEAST_STEP_RATIO * points.step)


def _where_needed(needed: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function` of arrays with a row for each lane, and zeros where it is not `needed`.

    NumPy does the work only for the lanes that need it. JAX gives the result no derivative.
    """
    if namespace(needed) is not np:
        found = function(*without_gradient(arguments))
        return jax.vmap(select)(needed, found, jax.tree.map(jnp.zeros_like, found))

    def spread_out(part: Array) -> Array:
        """Return the results of the needed lanes in their places, with zeros between them."""
        whole = np.zeros((needed.size, *part.shape[1:]), part.dtype)
        whole[needed] = part
        return whole

    return jax.tree.map(spread_out, function(*pick(arguments, needed)))


def _with_blurred_steps(points: LanePoints, rows: Array, frame: Frame) -> LanePoints:
    """Return `points` with the steps of any blurred lattices, which `rows` must confirm.

    The points must be values of their lanes, and not the means of groups.
    """
    xp = namespace(points)

    def confirm(proposal: ProposedStep, rows: Array, frame: Frame) -> Lattice:
        """Return the lattice that all of a lane's values show at the proposed step."""
        # This gives the frame a last axis, so that each lane's units apply to its row.
        values = pick(frame, np.s_[:, None]).standardise(rows).astype(points.step.dtype)
        return confirm_step(proposal, values, xp.ones_like(values))

    propose = functools.partial(propose_step, bins=min(len(points.values), _MOST_BINS))
    has_valley = _has_valley(points)
    if xp is np and not has_valley.any():
        return points
    proposal = _where_needed(has_valley, propose, points.values.T, points.size, points.n)
    is_new = proposal.step > _LEAST_STEP_RATIO * points.step
    lattice = _where_needed(is_new, confirm, proposal, rows, frame)
    step = xp.where(lattice.step > 0, lattice.step, points.step)
    return points._replace(step=step, possible_step=lattice.possible_step)


@np.errstate(all="ignore")
def as_points(rows: Array, n: Array, dtype: np.dtype) -> tuple[LanePoints, Frame]:
    """Return the lanes as points in standard units, and the frame that defines those units.

    `rows` (lanes, length) is sorted, and infinity follows the first `n` (lanes,) values of each.
    """
    xp = namespace(rows)
    length = rows.shape[1]
    wanted = min(length, max(_LONGEST_UNGROUPED, 2 * length**0.5), SIZES[-1])
    size = next(size for size in SIZES if size >= wanted)
    least: Array | None
    if length > size:
        means, least = _group_means(rows, n, size)
    else:
        means = rows.T
        least = None
    count = xp.minimum(n, size)
    frame = _frame(means, count)

    def standard(x: Array) -> Array:
        """Return points (points, lanes) in standard units and in the working precision."""
        x = np.ascontiguousarray(x) if xp is np else x
        # Indexing by None gives the frame a leading axis, to match that of the points.
        return pick(frame, None).standardise(x).astype(dtype)

    values = standard(means)
    # Rounding shows only in real values, so it is sought in each group's least, and not its mean.
    quantiles = values if least is None else standard(least)
    step = _rounding_step(quantiles)
    points = LanePoints(
        values=quantiles,
        size=count.astype(dtype),
        n=n.astype(dtype),
        step=step,
        possible_step=xp.zeros_like(step),
        zero=frame.standardise(0).astype(dtype),
    )
    if length >= _FEWEST_FOR_LATTICE:
        points = _with_blurred_steps(points, rows, frame)
    # The fit itself takes the means, padded to the size for which a program is compiled.
    values = xp.pad(values, ((0, size - len(values)), (0, 0)), constant_values=FARTHEST)
    return points._replace(values=values), frame
