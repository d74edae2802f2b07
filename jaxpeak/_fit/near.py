"""The fit at a place: of a line in a window of the data, or else of a peak among all of them.

`fit` and `fit_histogram` come here when they are given `near`, or intensities. This module takes a
`Plan` and a sample or a histogram, and gives a `Fit`. For each place, `fit_at_places` takes these
steps:

- It looks for a line, which is a narrow peak on a smooth continuum, with a matched filter.
- It chooses the part of the data to fit: a window around that line, or all of them.
- It runs the program of a plain fit on that part, and checks that the peak is no mere hump.
- It expresses the peak's mass, its errors and the background as shares of all the data.

The manual explains it in docs/method.md, under "Finding a line", and in docs/spectra.md, under
"Intensities".
"""

from collections.abc import Callable
from types import ModuleType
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
from jaxpeak._data.summarising.summary import Summary
from jaxpeak._data.summarising.tally import exact_atoms
from jaxpeak._fit.plan import Plan, Solve
from jaxpeak._numerics.units import Frame
from jaxpeak._results.answer import Answer, finished_result
from jaxpeak._results.distributions import DensityTable
from jaxpeak._results.finishing import widened
from jaxpeak._results.fit import Fit, View
from jaxpeak._results.uncertainty import Spread
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    Numeric,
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
# A peak is narrow if its scale is under this share of the data's range. Outside a spectrum, only a
# peak that is both narrow and light needs a window: the fit of all the data resolves any other.
_NARROW_SHARE = 1 / 30
# A peak is light if its area is under this share of the data's total.
_LIGHT_SHARE = 1 / 3
# A window holds at least this many occupied bins or distinct values on each side of its centre.
_FEWEST_BINS_ON_A_SIDE = 6
# The program weighs evidence by shares, so a faint line would be lost on a high continuum. That is
# therefore lowered to the line's own height, or to this many times its noise if that is more.
_PEDESTAL_NOISES = 20.0
# A normal peak of unit area and unit scale is about this high.
_HEIGHT_PER_AREA = 0.4
# A fitted peak is no line if it is this many times as wide as the matched filter saw it.
_MOST_WIDTH_RATIO = 3.0
# A broad one must agree more closely, since a narrower filter also answers to the top of a hump.
_MOST_RATIO_IF_BROAD = 1.5
# A fitted peak is no line if its scale is over this share of the data's range.
_WIDEST_SHARE = 0.1
# Without `near`, the peak of all the data is preferred to a line if it is this many times as heavy.
_HEAVIER_PEAK_RATIO = 2
# Intensities may have lost a baseline, so their continuum may be this many times what is left.
_LOST_BASELINE_RATIO = 10.0
# Under a line, the cells' mean squared residual may reach this by chance. More widens the errors.
_CHANCE_MISFIT = 2.5
# Noise that was estimated may be larger under the peak. Its excess there is this many times what
# the residuals show, since the fit takes up the rest.
_UNSEEN_EXCESS_RATIO = 1.7


class Data(NamedTuple):
    """A sample or a histogram, with what the fit at a place needs of it."""

    whole: Summarised  # The summary of all the data.
    like: Sample  # The result holds arrays of the same kind as this.
    total: Array  # The sum of the values that the caller gave.
    profile: Profile | None  # The running totals, or None if no line is to be looked for.
    cut: Callable[[Array], Summarised]  # It returns the summary of the window between two ends.
    trace: Trace | None = None  # How intensities were turned into a histogram; None for counts.


# Preparing the data


def _can_be_a_line(plan: Plan) -> bool:
    """Return whether the peak may lie anywhere, and the background is left to the fit."""
    spec = plan.settings.spec
    has_free_location = any(
        spec.role(name).shifts and name not in spec.fixed for name in spec.names
    )
    bandwidth = plan.em_options.bandwidth  # It is zero unless the caller gave one.
    return (
        has_free_location and "scale" in spec.names and not is_traced(bandwidth) and not bandwidth
    )


def _profile_of_sample(columns: Sample) -> Profile:
    """Return the running totals over the distinct values of a sample that is in memory."""
    if is_traced(columns) or columns.counts is not None or columns.weights is not None:
        values, _, weight, squares = exact_atoms(without_gradient(columns))
    else:  # This gives the same, several times as fast.
        values, repeats = np.unique(columns.values[np.isfinite(columns.values)], return_counts=True)
        weight = squares = repeats.astype(float)
    return profile_of(values, weight, squares, None, is_counted=True)


def sample_data(plan: Plan, sample: Sample, censored: Any) -> Data:
    """Return a sample, ready for fits at any places."""
    whole = plan.summarise(sample, censored)
    if censored is not None or sample.values.size > _MOST_VALUES or not _can_be_a_line(plan):
        return Data(whole=whole, like=sample, total=whole.n, profile=None, cut=lambda _: whole)
    columns = in_memory((sample, plan.traceable), plan.dtype)[0]
    columns = columns.reweighted(columns.largest_weight())
    profile = _profile_of_sample(columns)

    def cut(ends: Array) -> Summarised:
        xp = namespace(columns, ends)
        inside = (columns.values >= ends[0]) & (columns.values <= ends[1])
        if is_traced(inside):  # Shapes cannot change, so the other values become missing.
            window = columns._replace(values=xp.where(inside, columns.values, np.nan))
        else:
            window = jax.tree.map(lambda column: column[inside], columns)
        return plan._replace(bounds=ends).summarise(window, None)

    return Data(whole=whole, like=sample, total=whole.n, profile=profile, cut=cut)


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
    if trace is not None:  # The pedestal that was added to intensities is no part of their total.
        total = total - trace.pedestal * trace.extent
        whole = whole._replace(n=np.asarray(counts.size, float))
    profile = without_gradient(
        profile_of(centres, counts, variances, edges, is_counted=trace is None)
    )

    def cut(ends: Array) -> Summarised:
        inside = (centres > ends[0]) & (centres < ends[1])
        if xp is np:
            first, last = np.flatnonzero(inside)[[0, -1]]
            window = Histogram(counts[inside], edges[first : last + 2], variances[inside])
        else:  # The other bins stay, without width or counts.
            kept_counts = xp.where(inside, counts, 0)
            kept_edges = xp.clip(edges, *ends)
            kept_variances = xp.where(inside, variances, 0)
            window = Histogram(kept_counts, kept_edges, kept_variances)
        return plan.summarise_histogram(window, is_window=True)

    return Data(
        whole=whole,
        like=like,
        total=total,
        profile=profile if _can_be_a_line(plan) else None,
        cut=cut,
        trace=trace,
    )


# The part of the data that is fitted: all of them, or the window of a line


class _Part(NamedTuple):
    """What the program is to fit, and how that lies in the data. Weights are the profile's."""

    summarised: Summarised
    weight: Array  # The total weight of all that the program sees.
    # (3,): the density that was taken off the continuum, as a quadratic in the standardised value.
    removed: Array
    outside: Array  # (2,): the weight below the part, and the weight above it.
    cost_of_bend: Array  # How many times larger the area's error is for the continuum's bend.


def _all_data(data: Data) -> _Part:
    """Return all the data as the part to fit, with nothing removed and nothing outside."""
    xp = namespace(data.whole, data.total, data.profile)
    dtype = data.whole.summary.shares.dtype
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    weight = data.total
    if data.trace is not None:
        weight = weight + data.trace.pedestal * data.trace.extent
    elif data.profile is not None:
        weight = data.profile.totals[-1]
    zeros = xp.zeros(3, dtype)
    return _Part(
        summarised=data.whole,
        weight=xp.asarray(weight).astype(dtype),
        removed=zeros,
        outside=zeros[:2],
        cost_of_bend=1 + zeros[0],
    )


def _window_ends(profile: Profile, line: Line) -> Array:
    """Return the two ends of a line's window, on the borders of bins."""
    xp = namespace(profile, line)
    ends = line.centre + WINDOW_SCALES * line.scale * xp.asarray([-1, 1], line.scale.dtype)

    # Widen the window where it holds too few occupied bins. `rank` counts them from the left.
    is_occupied = xp.diff(profile.totals) > 0
    rank = xp.cumsum(is_occupied.astype(xp.int32))
    centre_bin = xp.minimum(xp.searchsorted(profile.positions, line.centre), rank.size - 1)
    end_ranks = rank[centre_bin] + xp.asarray(
        [-_FEWEST_BINS_ON_A_SIDE, _FEWEST_BINS_ON_A_SIDE], xp.int32
    )
    first, last = xp.searchsorted(rank, xp.clip(end_ranks, 1, rank[-1]))
    low = xp.minimum(ends[0], profile.borders[first])
    high = xp.maximum(ends[1], profile.borders[last + 1])
    on_borders, _, _ = profile.below(xp.stack([low, high]))
    return on_borders


def _continuum_to_remove(xp: ModuleType, plan: Plan, data: Data, line: Line, frame: Frame) -> Array:
    """Return the density whose removal leaves a line on a low, flat pedestal.

    It is given by the coefficients (3,) of a quadratic in the standard units of `frame`. They are
    zero for counts whose continuum is low already.
    """
    # Only a normal line ends so soon that a bend beside it must be the continuum's.
    is_normal = plan.settings.spec.distribution is dist.Normal
    level, slope, bend = line.continuum * np.array([1, 1, is_normal], line.scale.dtype)
    pedestal = xp.maximum(_HEIGHT_PER_AREA * line.area, _PEDESTAL_NOISES * line.noise)
    is_lowered = (level > pedestal) | (data.trace is not None)

    # The continuum is a quadratic in the distance from the line, in the line's scales. At the
    # standardised value z, that distance is `shift + stretch * z`.
    stretch = frame.scale / line.scale
    shift = (frame.centre - line.centre) / line.scale
    constant = level - pedestal + (slope + bend * shift) * shift
    linear = (slope + 2 * bend * shift) * stretch
    quadratic = bend * stretch**2
    removed = stretch * xp.stack([constant, linear, quadratic])
    return without_gradient(xp.where(is_lowered, removed, 0))


def _lowered(
    xp: ModuleType, summary: Summary, removed: Array, weight_per_share: Array
) -> tuple[Summary, Array]:
    """Return a window's summary less the density `removed`, and the share of it that is left."""
    width = xp.where(summary.in_window, summary.cells.width, 0)
    # Only the total of a pool of cells is seen, so its cells lose weight by their widths.
    removed_from_pool = summary.pooled(_polynomial(removed, summary.cells.centre) * width)
    removed_from_cell = removed_from_pool * divide(width, summary.pooled(width))
    shares = xp.maximum(summary.shares - removed_from_cell / weight_per_share, 0)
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
    return summary, left


def _window_of(plan: Plan, data: Data, profile: Profile, line: Line) -> _Part:
    """Return the window of a line, with its continuum lowered where it is high."""
    xp = namespace(profile, line)
    ends = _window_ends(profile, line)
    below_start, below_end = profile.below(ends)[1]
    below_start = xp.where(ends[0] > profile.borders[0], below_start, 0)
    with held_warnings():
        summarised = data.cut(ends)
    weight_per_share = (below_end - below_start) / summarised.summary.whole

    removed = _continuum_to_remove(xp, plan, data, line, summarised.frame)
    summary, share_left = _lowered(xp, summarised.summary, removed, weight_per_share)
    return _Part(
        summarised=summarised._replace(summary=summary),
        weight=weight_per_share * share_left * summary.whole,
        removed=removed,
        outside=xp.stack([below_start, profile.totals[-1] - below_end]),
        cost_of_bend=line.cost_of_bend,
    )


def _polynomial(coefficients: Array, z: Array) -> Array:
    """Return a quadratic at `z`, from its three coefficients with the constant first."""
    return coefficients[0] + z * (coefficients[1] + z * coefficients[2])


# From the answer for a part to the answer for all the data
#
# In `answer.estimates`, row 0 is the peak and the last column is its mass.


def _background_of_all(
    answer: Answer, part: _Part, pedestal: Numeric
) -> tuple[DensityTable, Array]:
    """Return the table of all that is not the peak, and the continuum's density at its nodes.

    What was removed from the window is put back, and the `pedestal` of intensities is taken off.
    """
    xp = namespace(answer, part)
    nodes, heights, tail_starts, tail_masses = answer.table
    background_weight = (1 - answer.estimates[0, -1]) * part.weight
    continuum = background_weight * heights + _polynomial(part.removed, nodes) - pedestal
    is_inside = (nodes >= tail_starts[0]) & (nodes <= tail_starts[1])
    heights = xp.where(is_inside, xp.maximum(continuum, 0), background_weight * heights)
    tails = background_weight * tail_masses + part.outside
    total = xp.diff(nodes) @ (heights[1:] + heights[:-1]) / 2 + tails.sum()  # By trapezoids.
    table = DensityTable(nodes, divide(heights, total), tail_starts, divide(tails, total))
    return table, continuum


def _error_inflation(xp: ModuleType, misfit: Array, is_window: Array, trace: Trace | None) -> Array:
    """Return the factor, at least one, by which the misfit under the peak widens its errors."""
    inflation = xp.where(is_window, root(misfit / _CHANCE_MISFIT), 1)
    if trace is not None and not trace.noise_is_known:
        inflation = root(1 + _UNSEEN_EXCESS_RATIO * (misfit - 1))
    return xp.maximum(inflation, 1)


def _mass_column(answer: Answer) -> np.ndarray:
    """Return a mask (parameters + 1,) that marks the mass among the estimates."""
    columns = answer.estimates.shape[1]
    return np.arange(columns) == columns - 1


def _spread_in_all_data(
    xp: ModuleType,
    answer: Answer,
    mass: Array,
    share: Array,
    mass_error_factor: Array,
    inflation: Array,
) -> Spread:
    """Return the errors of a peak that has this `mass` in a part that is this `share` of the data.

    The mass's errors are multiplied by `mass_error_factor`, and all standard errors by `inflation`.
    """
    is_mass = _mass_column(answer)
    spread = jax.tree.map(
        lambda x: x * xp.where(is_mass, mass_error_factor, 1)[None], answer.spread
    )
    # The window's share of the data is random too.
    variance_from_share = (mass * share) ** 2 * xp.maximum(1 - share, 0) / answer.size
    variance = spread.stderr**2 + xp.where(is_mass, variance_from_share, 0)[None]
    return spread._replace(stderr=inflation * root(variance))


def _in_all_data(
    answer: Answer, part: _Part, data: Data, near: Array | np.float64
) -> tuple[Answer, Array, View]:
    """Return the answer with its mass as a share of all the data, their total, and the `View`."""
    xp = namespace(answer, part)
    frame = part.summarised.frame
    is_window = xp.asarray(part.summarised.summary.is_window)
    mass = answer.estimates[0, -1]
    is_mass = _mass_column(answer)

    # Find the part's share of all the data. A line's tails go on beyond its window.
    weight = part.weight / xp.where(is_window, answer.visible[0], 1)
    pedestal: Numeric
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

    assert answer.misfit is not None and answer.net_error is not None  # Only the paper has none.
    inflation = _error_inflation(xp, answer.misfit, is_window, data.trace)
    mass_error_factor = share * part.cost_of_bend
    spread = _spread_in_all_data(xp, answer, mass, share, mass_error_factor, inflation)
    if data.trace is not None:  # A mass that is held at one does not vary.
        is_held = is_mass[None] & (total > data.total)
        spread = spread._replace(stderr=xp.where(is_held, 0, spread.stderr))

    table, continuum = _background_of_all(answer, part, pedestal)
    answer = answer._replace(
        estimates=answer.estimates * xp.where(is_mass, share, 1)[None],
        spread=spread,
        # The ends of a window are no hard edges of the data.
        visible=xp.where(is_window, 1, answer.visible),
        table=table,
        size=size + 0 * answer.size,  # The zero gives it the shape and type of the old size.
        bounds=xp.where(is_window, xp.asarray([-np.inf, np.inf], mass.dtype), answer.bounds),
        net_error=answer.net_error * inflation * mass_error_factor,
    )
    view = View(
        near=near,
        is_window=is_window,
        is_trace=xp.asarray(data.trace is not None),
        continuum=continuum * share / weight / frame.scale,
    )
    return answer, total, view


# Fitting a part, and judging its peak


def _continuum_at_ends(profile: Profile, trace: Trace | None) -> Array:
    """Return the height that a broad peak must exceed to be more than a hump of the continuum."""
    xp = namespace(profile)
    # Cut the range in three, and take the mean density in the two short stretches at its ends.
    cuts = np.array([0, _NARROW_SHARE, 1 - _NARROW_SHARE, 1], profile.borders.dtype)
    places, totals, _ = profile.below(profile.borders[0] + profile.extent * cuts)
    at_ends = divide(xp.diff(totals), xp.diff(places))[::2]
    if trace is None:
        return at_ends.max()
    return _LOST_BASELINE_RATIO * xp.abs(at_ends - trace.pedestal).max()


def _is_hump(scale: Array, area: Array, profile: Profile, trace: Trace | None) -> Array:
    """Return whether a peak is broad, and too low to stand out from the continuum."""
    is_broad = scale > _NARROW_SHARE * profile.extent
    return is_broad & (_HEIGHT_PER_AREA * area / scale < _continuum_at_ends(profile, trace))


def _place_scale_and_mass(
    xp: ModuleType, plan: Plan, answer: Answer, frame: Frame
) -> tuple[Array, Array, Array]:
    """Return the peak's place and scale in the data's units, and its mass in the fitted part.

    Each has the leading axes of the answer, such as that over a bootstrap's draws.
    """
    spec = plan.settings.spec
    estimates = xp.moveaxis(answer.estimates[..., 0, :], -1, 0)
    location_index = [role.shifts for role in spec.roles].index(True)
    place = frame.restore(estimates[location_index])
    scale = frame.scale * estimates[spec.names.index("scale")]
    return place, scale, estimates[-1]


def _answer_for(
    plan: Plan, data: Data, part: _Part, line: Line | None, widest: Numeric, solve: Solve | None
) -> Answer:
    """Return the program's answer for a part of the data.

    The status is `NO_PEAK` if its peak is only a piece of the continuum. `line` is what the filter
    saw, and `widest` is the largest scale that a line of this spectrum may have.
    """
    answer = plan.answer(part.summarised, solve)
    answer = answer if is_traced(answer) else widened(answer)
    if line is None or data.profile is None or plan.near is None:
        return answer
    xp = namespace(answer, line)
    extent = data.profile.extent
    place, scale, mass = _place_scale_and_mass(xp, plan, answer, part.summarised.frame)
    is_broad = scale > _NARROW_SHARE * extent

    most_ratio = xp.where(is_broad, _MOST_RATIO_IF_BROAD, _MOST_WIDTH_RATIO)
    matches_filter = line.is_found & (scale < most_ratio * line.scale)
    is_narrow_enough = (scale < _WIDEST_SHARE * extent) & (scale < widest)
    distance: Any = abs(place - plan.near)
    is_at_place = ~is_broad | (distance < scale)
    is_line = matches_filter & is_narrow_enough & is_at_place

    is_hump = _is_hump(scale, mass * part.weight, data.profile, data.trace)
    must_be_line = part.summarised.summary.is_window | is_hump
    status = xp.where(must_be_line & ~is_line, np.int32(Status.NO_PEAK), answer.status)
    return answer._replace(status=status[()])  # A NumPy array without axes becomes a scalar.


def _needs_window(line: Line, found: Survey, profile: Profile) -> Array:
    """Return whether the fit of all the data would do worse than one of this line's window."""
    holds_intensities = profile.one_count == 0
    is_light = (line.area < _LIGHT_SHARE * profile.totals[-1]) | holds_intensities
    is_narrow = line.scale < _NARROW_SHARE * profile.extent
    return found.is_spectrum | (line.is_found & is_narrow & is_light)


def _is_sound(answer: Answer) -> bool:
    """Return whether the fit converged or, for a bootstrap, whether most of its draws did."""
    return bool(np.mean(answer.status == Status.CONVERGED) > 0.5)


_Attempt = tuple[_Part, Answer]


def _first_sound(first: Callable[[], _Attempt], second: Callable[[], _Attempt]) -> _Attempt:
    """Return the first attempt, unless it is not sound and the second one is."""
    part, answer = first()
    if is_traced(answer) or _is_sound(answer):  # A traced status cannot be inspected.
        return part, answer
    other_part, other_answer = second()
    return (other_part, other_answer) if _is_sound(other_answer) else (part, answer)


def _fitted_part(plan: Plan, data: Data, found: Survey | None, solve: Solve | None) -> _Attempt:
    """Return the part of the data that holds the peak at `plan.near`, and the program's answer.

    Without `plan.near`, the place is that of the strongest line that the survey has `found`.
    """
    whole = _all_data(data)
    profile = data.profile
    has_near = plan.near is not None
    if profile is None or found is None or (is_traced(profile) and not has_near):
        return whole, _answer_for(plan, data, whole, None, np.inf, solve)
    place = found.strongest if plan.near is None else plan.near
    line = line_near(profile, without_gradient(place), found.widest)
    needs_window = _needs_window(line, found, profile)

    if is_traced(needs_window):  # One part is chosen, so that the program is compiled once.
        parts = in_precision((_window_of(plan, data, profile, line), whole), plan.dtype)
        parts = [p._replace(summarised=p.summarised._replace(n=0)) for p in parts]
        part = select(needs_window, *parts)
        return part, _answer_for(plan, data, part, line, found.widest, solve)

    # With concrete data, one part can be fitted and the other tried if that fails.
    def fit_window() -> _Attempt:
        at_line = plan if has_near else plan._replace(near=line.centre)
        window = _window_of(at_line, data, profile, line)
        return window, _answer_for(at_line, data, window, line, found.widest, solve)

    def fit_all() -> _Attempt:
        return whole, _answer_for(plan, data, whole, line, found.widest, solve)

    if needs_window and not has_near:  # The dominant peak may be a heavier one elsewhere.
        _, answer = fit_all()
        if not is_traced(answer) and _is_sound(answer):
            _, scale, mass = _place_scale_and_mass(np, plan, answer, whole.summarised.frame)
            area = mass * whole.weight
            is_continuum = found.is_spectrum and _is_hump(scale, area, profile, data.trace)
            if area > _HEAVIER_PEAK_RATIO * line.area and not is_continuum:
                return whole, answer
    if found.is_spectrum:
        return fit_window()
    if not line.is_found:
        return fit_all()
    return _first_sound(fit_window, fit_all) if needs_window else _first_sound(fit_all, fit_window)


def _fit_at_place(
    plan: Plan, data: Data, found: Survey | None, solve: Solve | None
) -> tuple[Fit, Flag]:
    """Return the unfinished fit at the one place `plan.near`, and whether its data were valid."""
    with np.errstate(all="ignore"):
        part, answer = _fitted_part(plan, data, found, solve)
        place = np.float64(np.nan) if plan.near is None else plan.near

        def as_fit(answer: Answer) -> Fit:
            answer, total, view = _in_all_data(answer, part, data, place)
            return plan.unfinished(answer, part.summarised.frame, data.whole.n, total, view)

        has_draws = np.ndim(answer.status) > 0  # A bootstrap gives an answer for each draw.
        fit = _over_leading_axis(as_fit, answer) if has_draws else as_fit(answer)
    return fit, part.summarised.valid


def fit_at_places(plan: Plan, data: Data, solve: Solve | None = None) -> Fit:
    """Return the fit at `plan.near`, with a leading axis if that holds several places."""
    found = None if data.profile is None else survey(data.profile)

    def fit_at(near: Array | None) -> tuple[Fit, Flag]:
        return _fit_at_place(plan._replace(near=near), data, found, solve)

    places = plan.near
    if places is None or not np.ndim(places):
        fit, valid = fit_at(places)
    else:
        if is_traced(data.whole, plan.traceable):
            places = jnp.asarray(places, plan.dtype)  # All places then share one trace.
        fit, valid = _over_leading_axis(fit_at, places)
    return finished_result(fit, valid & plan.valid & data.whole.valid, data.like, plan.dtype)


def _over_leading_axis(function: Callable[[Any], Any], items: Any) -> Any:
    """Return the stacked results of `function`, as `vmap` does, but one by one if concrete."""
    if is_traced(items):
        return jax.vmap(function)(items)
    count = len(jax.tree.leaves(items)[0])
    results = [function(pick(items, i)) for i in range(count)]
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *results)
