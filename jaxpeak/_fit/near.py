"""The fit at a place: of a line in a window of the data, or else of a peak among all of them.

`fit` and `fit_histogram` come here when they are given `near`, or intensities. Both routes run the
program of a plain fit. The manual explains them under "Lines in a spectrum".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.histogram import Histogram, Trace
from jaxpeak._data.checking.sample import Sample, in_memory
from jaxpeak._data.summarising.lines import (
    WINDOW_SCALES,
    Line,
    Profile,
    Survey,
    line_near,
    profile_of,
    survey,
)
from jaxpeak._data.summarising.of_sample import Summarised
from jaxpeak._data.summarising.tally import exact_atoms
from jaxpeak._fit.plan import Plan, Solve
from jaxpeak._results.answer import Answer, finished_result
from jaxpeak._results.distributions import DensityTable
from jaxpeak._results.finishing import widened
from jaxpeak._results.fit import Fit, View
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    in_precision,
    is_traced,
    namespace,
    pick,
    root,
    select,
    without_gradient,
)
from jaxpeak._runtime.status import Status, held_warnings

# The search for lines sorts the sample, so it leaves out one that is too large to be loaded.
_MOST_VALUES = 1 << 25
# Outside a spectrum, a peak is a line if its scale and its area are under these shares of the
# data's. The fit of all the data resolves any other.
_NARROW_SHARE = 1 / 30
_LIGHT_SHARE = 1 / 3
# A window holds at least this many occupied bins or distinct values on each side of its centre.
_FEWEST_ON_A_SIDE = 6
# The program weighs evidence by shares, so a faint line would be lost on a high continuum. That is
# therefore lowered to the line's own height, or to this many times its noise if that is more.
_PEDESTAL_NOISES = 20.0
_HEIGHT_PER_AREA = 0.4
# A fitted peak is no line if it is this many times as wide as the filter saw it, or if its scale is
# over this share of the data's range.
_MOST_GROWTH = 3.0
_WIDEST_SHARE = 0.1
# Nor is it one unless its mass is this many standard errors.
_LEAST_ERRORS = 2.3
# Intensities may have lost a baseline, so their continuum may be this many times what is left.
_ABOVE_BASELINE = 10.0
# Under a line, the cells' mean squared residual may reach this by chance. More widens the errors.
_CHANCE_MISFIT = 2.5
# Noise that was estimated may be larger under the peak. Its excess there is this many times what
# the residuals show, since the fit takes up the rest.
_UNSEEN_EXCESS = 1.7


class Data(NamedTuple):
    """A sample or a histogram, with what the fit at a place needs of it."""

    whole: Summarised
    like: Sample
    total: Array  # The sum of the values that the caller gave.
    profile: Profile | None  # None if no line is to be looked for.
    cut: Callable[[Array], Summarised]  # Returns the summary of a window between two ends.
    trace: Trace | None = None


def _can_be_a_line(plan: Plan) -> bool:
    """Return whether the peak may lie anywhere, and the background is left to the fit."""
    spec = plan.settings.spec
    moves = any(spec.role(name).shifts and name not in spec.fixed for name in spec.names)
    bandwidth = plan.em_options.bandwidth
    return moves and "scale" in spec.names and not is_traced(bandwidth) and not bandwidth


def sample_data(plan: Plan, sample: Sample, censored: Any) -> Data:
    """Return a sample, ready for fits at any places."""
    whole = plan.summarise(sample, censored)
    if censored is not None or sample.values.size > _MOST_VALUES or not _can_be_a_line(plan):
        return Data(whole, sample, whole.n, None, lambda _: whole)
    columns = in_memory((sample, plan.traceable), plan.dtype)[0]
    columns = columns.reweighted(columns.largest_weight())
    if is_traced(columns) or columns.counts is not None or columns.weights is not None:
        values, _, weight, squares = exact_atoms(without_gradient(columns))
    else:  # The same, several times as fast.
        values, repeats = np.unique(columns.values[np.isfinite(columns.values)], return_counts=True)
        weight = squares = repeats.astype(float)
    profile = profile_of(values, weight, squares, None, is_counted=True)

    def cut(ends: Array) -> Summarised:
        xp = namespace(columns, ends)
        inside = (columns.values >= ends[0]) & (columns.values <= ends[1])
        if is_traced(inside):
            window = columns._replace(values=xp.where(inside, columns.values, np.nan))
        else:
            window = jax.tree.map(lambda column: column[inside], columns)
        return plan._replace(bounds=ends).summarise(window, None)

    return Data(whole, sample, whole.n, profile, cut)


def fit_sample(plan: Plan, sample: Sample, censored: Any, solve: Solve | None = None) -> Any:
    """Return the fit of one sample: at the plan's places, or else of its main peaks."""
    if plan.near is None:
        return plan.result(plan.summarise(sample, censored), sample, solve)
    return fit_at_places(plan, sample_data(plan, sample, censored), solve)


def histogram_data(plan: Plan, histogram: Histogram, trace: Trace | None, like: Sample) -> Data:
    """Return a histogram, ready for fits at any places."""
    whole = plan.summarise_histogram(histogram)
    if is_traced(histogram, plan.traceable):
        bins = in_precision(in_memory(histogram, plan.dtype), plan.dtype)
        bins = jax.tree.map(jnp.asarray, bins)
    else:
        bins = jax.tree.map(on_host, histogram)
    counts, edges, variances = bins
    xp = namespace(bins)
    centres = (edges[1:] + edges[:-1]) / 2
    total = counts.sum()
    if trace is not None:
        total = total - trace.pedestal * trace.extent
        whole = whole._replace(n=np.float64(counts.size))
    profile = without_gradient(
        profile_of(centres, counts, variances, edges, is_counted=trace is None)
    )

    def cut(ends: Array) -> Summarised:
        inside = (centres > ends[0]) & (centres < ends[1])
        if xp is np:
            first, last = np.flatnonzero(inside)[[0, -1]]
            window = Histogram(counts[inside], edges[first : last + 2], variances[inside])
        else:  # The other bins stay, without width or counts.
            kept = (xp.where(inside, x, 0) for x in (counts, variances))
            window = Histogram(next(kept), xp.clip(edges, *ends), next(kept))
        return plan.summarise_histogram(window, is_window=True)

    return Data(whole, like, total, profile if _can_be_a_line(plan) else None, cut, trace)


class _Part(NamedTuple):
    """What the program is to fit, and how that lies in the data. Weights are the profile's."""

    summarised: Summarised
    weight: Array  # Of all that the program sees.
    removed: Array  # (3,): the density that it does not see, by powers of the standardised value.
    outside: Array  # (2,): the weight below and above it.
    cost_of_bend: Array


def _all_data(data: Data) -> _Part:
    xp = namespace(data.whole, data.total)
    dtype = data.whole.summary.shares.dtype
    weight = data.total
    if data.trace is not None:
        weight = weight + data.trace.pedestal * data.trace.extent
    elif data.profile is not None:
        weight = data.profile.totals[-1]
    zeros = xp.zeros(3, dtype)
    return _Part(data.whole, xp.asarray(weight).astype(dtype), zeros, zeros[:2], 1 + zeros[0])


def _window_ends(profile: Profile, line: Line) -> Array:
    """Return the ends of a line's window, on the borders of bins."""
    xp = namespace(profile, line)
    ends = line.centre + WINDOW_SCALES * line.scale * xp.asarray([-1, 1], line.scale.dtype)
    occupied = xp.cumsum((xp.diff(profile.totals) > 0).astype(xp.int32))
    middle = occupied[
        xp.minimum(xp.searchsorted(profile.positions, line.centre), occupied.size - 1)
    ]
    ranks = middle + xp.asarray([-_FEWEST_ON_A_SIDE, _FEWEST_ON_A_SIDE], xp.int32)
    first, last = xp.searchsorted(occupied, xp.clip(ranks, 1, occupied[-1]))
    low = xp.minimum(ends[0], profile.borders[first])
    high = xp.maximum(ends[1], profile.borders[last + 1])
    return profile.below(xp.stack([low, high]))[0]


def _window_of(plan: Plan, data: Data, profile: Profile, line: Line) -> _Part:
    """Return the window of a line, with its continuum lowered where it is high."""
    xp = namespace(profile, line)
    ends = _window_ends(profile, line)
    below, through = profile.below(ends)[1]
    below = xp.where(ends[0] > profile.borders[0], below, 0)
    with held_warnings():
        summarised = data.cut(ends)
    summary = summarised.summary
    frame = summarised.frame
    unit_share = (through - below) / summary.whole

    # Only a normal line ends so soon that a bend beside it must be the continuum's.
    is_normal = plan.settings.spec.distribution is dist.Normal
    level, slope, bend = line.continuum * np.array([1, 1, is_normal], line.scale.dtype)
    pedestal = xp.maximum(_HEIGHT_PER_AREA * line.area, _PEDESTAL_NOISES * line.noise)
    is_lowered = (level > pedestal) | (data.trace is not None)
    step = frame.scale / line.scale
    shift = (frame.centre - line.centre) / line.scale
    removed = step * xp.stack(
        [
            level - pedestal + (slope + bend * shift) * shift,
            (slope + 2 * bend * shift) * step,
            bend * step**2,
        ]
    )
    removed = without_gradient(xp.where(is_lowered, removed, 0))
    width = xp.where(summary.in_window, summary.cells.width, 0)
    by_cell = summary.pooled(_polynomial(removed, summary.cells.centre) * width)
    shares = summary.shares - by_cell * divide(width, summary.pooled(width)) / unit_share
    shares = xp.maximum(shares, 0)
    left = shares.sum()
    summary = summary._replace(
        shares=shares / left,
        variances=summary.variances / left**2,
        size=summary.size * left**2,
        spikes=summary.spikes / left,
        strays=summary.strays / left,
        commonest=0 * left,  # A bin may well outweigh a faint line.
        is_window=xp.asarray(True),
    )
    return _Part(
        summarised=summarised._replace(summary=summary),
        weight=unit_share * left * summary.whole,
        removed=removed,
        outside=xp.stack([below, profile.totals[-1] - through]),
        cost_of_bend=line.cost_of_bend,
    )


def _polynomial(coefficients: Array, z: Array) -> Array:
    return coefficients[0] + z * (coefficients[1] + z * coefficients[2])


def _background_of_all(answer: Answer, part: _Part, pedestal: Array) -> tuple[DensityTable, Array]:
    """Return the table of all that is not the peak, and the continuum's density at its nodes."""
    xp = namespace(answer, part)
    nodes, heights, tail_starts, tail_masses = answer.table
    rest = (1 - answer.estimates[0, -1]) * part.weight
    continuum = rest * heights + _polynomial(part.removed, nodes) - pedestal
    is_inside = (nodes >= tail_starts[0]) & (nodes <= tail_starts[1])
    heights = xp.where(is_inside, xp.maximum(continuum, 0), rest * heights)
    tails = rest * tail_masses + part.outside
    total = xp.diff(nodes) @ (heights[1:] + heights[:-1]) / 2 + tails.sum()
    return DensityTable(nodes, divide(heights, total), tail_starts, divide(tails, total)), continuum


def _in_all_data(
    answer: Answer, part: _Part, data: Data, near: Array
) -> tuple[Answer, Array, View]:
    """Return the answer with its mass as a share of all the data; their total; and the view."""
    xp = namespace(answer, part)
    summary = part.summarised.summary
    frame = part.summarised.frame
    is_window = xp.asarray(summary.is_window)
    mass = answer.estimates[0, -1]
    # A line's tails go on beyond its window.
    weight = part.weight / xp.where(is_window, answer.visible[0], 1)
    if data.trace is None:
        total = data.total
        share = weight / _all_data(data).weight
        pedestal = 0.0
        size = data.whole.summary.size * data.whole.summary.whole
    else:  # Intensities may add up to less than their peak, or even to less than nothing.
        total = xp.maximum(data.total, mass * weight)
        share = weight / total
        pedestal = data.trace.pedestal * frame.scale
        size = answer.size / xp.minimum(share, 1)

    inflation = xp.where(is_window, root(answer.misfit / _CHANCE_MISFIT), 1)
    if data.trace is not None and not data.trace.noise_is_known:
        inflation = root(1 + _UNSEEN_EXCESS * (answer.misfit - 1))
    inflation = xp.maximum(inflation, 1)
    of_mass = share * part.cost_of_bend
    is_mass = np.arange(answer.estimates.shape[1]) == answer.estimates.shape[1] - 1
    spread = jax.tree.map(lambda x: x * xp.where(is_mass, of_mass, 1)[None], answer.spread)
    # The window's share of the data is random too.
    of_share = (mass * share) ** 2 * xp.maximum(1 - share, 0) / answer.size
    stderr = inflation * root(spread.stderr**2 + xp.where(is_mass, of_share, 0)[None])
    if data.trace is not None:  # A mass that is held at one does not vary.
        stderr = xp.where(is_mass[None] & (total > data.total), 0, stderr)
    table, continuum = _background_of_all(answer, part, pedestal)
    answer = answer._replace(
        estimates=answer.estimates * xp.where(is_mass, share, 1)[None],
        spread=spread._replace(stderr=stderr),
        visible=xp.where(is_window, 1, answer.visible),
        table=table,
        size=size + 0 * answer.size,
        bounds=xp.where(is_window, xp.asarray([-np.inf, np.inf], mass.dtype), answer.bounds),
        net_error=answer.net_error * inflation * of_mass,
    )
    is_trace = xp.asarray(data.trace is not None)
    return answer, total, View(near, is_window, is_trace, continuum * share / weight / frame.scale)


def _continuum_at_ends(profile: Profile, trace: Trace | None) -> Array:
    """Return the height that a broad peak must exceed to be more than a hump of the continuum."""
    xp = namespace(profile)
    inner = np.array([0, _NARROW_SHARE, 1 - _NARROW_SHARE, 1], profile.borders.dtype)
    places, totals, _ = profile.below(profile.borders[0] + profile.extent * inner)
    at_ends = divide(xp.diff(totals), xp.diff(places))[::2]
    if trace is None:
        return at_ends.max()
    return _ABOVE_BASELINE * xp.abs(at_ends - trace.pedestal).max()


def _answer_for(
    plan: Plan, data: Data, part: _Part, line: Line | None, solve: Solve | None
) -> Answer:
    """Run the program. The status is NO_PEAK if its peak is only a piece of the continuum."""
    answer = plan.answer(part.summarised, solve)
    answer = answer if is_traced(answer) else widened(answer)
    if line is None or data.profile is None or plan.near is None:
        return answer
    xp = namespace(answer, line)
    spec = plan.settings.spec
    frame = part.summarised.frame
    extent = data.profile.extent
    estimates = xp.moveaxis(answer.estimates[..., 0, :], -1, 0)
    place = frame.restore(estimates[[role.shifts for role in spec.roles].index(True)])
    scale = frame.scale * estimates[spec.names.index("scale")]
    height = _HEIGHT_PER_AREA * estimates[-1] * part.weight / scale
    is_broad = scale > _NARROW_SHARE * extent
    is_line = line.is_found & (scale < _MOST_GROWTH * line.scale)
    is_line &= (scale < _WIDEST_SHARE * extent) & (~is_broad | (abs(place - plan.near) < scale))
    is_line &= estimates[-1] > _LEAST_ERRORS * answer.spread.stderr[..., 0, -1]
    is_hump = is_broad & (height < _continuum_at_ends(data.profile, data.trace))
    must_be_line = part.summarised.summary.is_window | is_hump
    status = xp.where(must_be_line & ~is_line, np.int32(Status.NO_PEAK), answer.status)
    return answer._replace(status=status[()])


def _needs_window(line: Line, found: Survey, profile: Profile) -> Array:
    """Return whether the fit of all the data would do worse than one of this line's window."""
    is_light = (line.area < _LIGHT_SHARE * profile.totals[-1]) | (profile.one_count == 0)
    is_narrow = line.scale < _NARROW_SHARE * profile.extent
    return found.is_spectrum | (line.is_found & is_narrow & is_light)


def _fitted_part(
    plan: Plan, data: Data, found: Survey | None, solve: Solve | None
) -> tuple[_Part, Answer]:
    """Return the part of the data that holds the peak at `plan.near`, and the program's answer."""
    whole = _all_data(data)
    profile = data.profile
    is_asked = plan.near is not None
    if profile is None or found is None or (is_traced(profile) and not is_asked):
        return whole, _answer_for(plan, data, whole, None, solve)
    line = line_near(
        profile, without_gradient(plan.near if is_asked else found.strongest), found.widest
    )
    needs_window = _needs_window(line, found, profile)
    if is_traced(needs_window):  # One part is chosen, so that the program is compiled once.
        parts = in_precision((_window_of(plan, data, profile, line), whole), plan.dtype)
        parts = [p._replace(summarised=p.summarised._replace(n=0)) for p in parts]
        part = select(needs_window, *parts)
        return part, _answer_for(plan, data, part, line, solve)

    def as_line() -> tuple[_Part, Answer]:
        at_line = plan if is_asked else plan._replace(near=line.centre)
        window = _window_of(at_line, data, profile, line)
        return window, _answer_for(at_line, data, window, line, solve)

    def among_all() -> tuple[_Part, Answer]:
        return whole, _answer_for(plan, data, whole, line, solve)

    def is_sound(answer: Answer) -> bool:
        return bool(np.mean(answer.status == Status.CONVERGED) > 0.5)  # A bootstrap has many.

    if found.is_spectrum:
        return as_line()
    if not line.is_found:
        return among_all()
    if needs_window and not is_asked:  # The dominant peak may be a heavier one elsewhere.
        _, answer = attempt = among_all()
        if is_sound(answer) and answer.estimates[0, -1] * whole.weight > 2 * line.area:
            return attempt
    first, second = (as_line, among_all) if needs_window else (among_all, as_line)
    attempt = first()
    if is_sound(attempt[1]):
        return attempt
    other = second()
    return other if is_sound(other[1]) else attempt


def fit_at_places(plan: Plan, data: Data, solve: Solve | None = None) -> Fit:
    """Return the fit at `plan.near`, with a leading axis if that holds several places."""
    found = None if data.profile is None else survey(data.profile)

    def at(near: Array | None) -> tuple[Fit, Array]:
        here = plan._replace(near=near)
        with np.errstate(all="ignore"):
            part, answer = _fitted_part(here, data, found, solve)
            place = np.float64(np.nan) if near is None else near

            def finish(answer: Answer) -> Fit:
                answer, total, view = _in_all_data(answer, part, data, place)
                return here.unfinished(answer, part.summarised.frame, data.whole.n, total, view)

            fit = _over_leading_axis(finish, answer) if np.ndim(answer.status) else finish(answer)
        return fit, part.summarised.valid

    places: Array = plan.near
    if np.ndim(places) and is_traced(data.whole, plan.traceable):
        places = jnp.asarray(places, plan.dtype)  # So that all places share one trace.
    fit, valid = _over_leading_axis(at, places) if np.ndim(places) else at(places)
    return finished_result(fit, valid & plan.valid & data.whole.valid, data.like, plan.dtype)


def _over_leading_axis(function: Callable[[Any], Any], items: Any) -> Any:
    """Return the stacked results of `function`, as `vmap` does, but one by one if concrete."""
    if is_traced(items):
        return jax.vmap(function)(items)
    count = len(jax.tree.leaves(items)[0])
    results = [function(pick(items, i)) for i in range(count)]
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *results)
