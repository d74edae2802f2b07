"""Which of a fitted model's peaks are reported, and what is doubtful about that choice.

There are three steps. `outlines` takes a model's fitted shares and says what each component looks
like. `select_peaks` ranks the components under the caller's `Request`, and gives `SelectedPeaks`
with a status. `compare_with_rivals` then takes the other models that the search has met, and gives
the doubt that they add.

The summary holds the sample's shares in the cells of a mesh, which are short stretches of the line.
The window is the range that the model covers. A hard edge is an end at which the data were cut off.
A hill is a component with one summit. Its core is the part that is reported: for a skewed or
heavy-tailed normal (one with a free form), the plain normal at its summit. A slot is a component's
index in the model. A rival is another model that the search has tried.

The manual explains it in docs/method.md, under "Choosing the model" and "Errors and intervals".
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._fit.model import MeshModel, MeshState, Structure, lowest_between, offsets_from
from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._results.answer import as_estimates
from jaxpeak._results.uncertainty import with_errors
from jaxpeak._runtime.arrays import Array, Flag, Numeric, divide
from jaxpeak._runtime.status import Status

# What each component of a fitted model looks like: a peak, or a slope, wall or pedestal.
#
# All is measured on the mesh, which works alike for every family. Flags are (components,). In a
# matrix of pairs, the row is a peak and the column is the hill that may lie under or beside it.

# A component is a slope, and no peak, if it is above this share of its height beyond a hard edge.
_EDGE_HEIGHT_SHARE = 0.9
# A component is no peak either if its core holds less than this share of it.
_LEAST_CORE_SHARE = 0.25
# A part with less than this share of a hill's mass says nothing about that hill.
_SUBSTANTIAL_SHARE = 0.1
# A hill is a pedestal if a peak this many times as tall stands on its flank.
_TALLER_RATIO = 5.0
# A hill's flank reaches as far as it has this share of its own height.
_FLANK_SHARE = 0.05
# A hill is a continuum if it carries a peak this many times narrower, and on one side the density
# never falls.
_NARROWER_RATIO = 3.0
# The density counts as having fallen once it is under this share of that at the hill's summit.
_FALLEN_SHARE = 0.7
# A hill is the shoulder of a taller peak if the density on the way there stays above this share of
# that at its own summit.
_NO_VALLEY_SHARE = 0.97
# A component on fewer cells than this has no measurable width: two, and a margin for round-off.
_FEWEST_CELLS = 2.05


class Outlines(NamedTuple):
    """What the components look like. Each field is (components,)."""

    mass: Array  # Its share of the recorded values.
    height: Array
    summit: Array  # The index of the cell in which it is densest.
    collapsed: Array  # It lies on too few cells to have a width.
    is_peak: Array
    is_ledge: Array  # It is light, and on one side the density goes on as high, as on a slope.
    is_pedestal: Array  # It would be a peak but for the far taller one that stands on it.
    is_shoulder: Array  # No valley parts it from a taller peak.


def _is_collapsed(summary: Summary, peaks: Array) -> Array:
    """Return whether each row of shares `peaks` (components, cells) lies on too few cells.

    The effective number of cells is the squared sum of the shares over their sum of squares. The
    cells of one bin count as one.
    """
    totals = jnp.where(summary.in_window[None], summary.pooled(peaks), peaks)
    return _FEWEST_CELLS * (peaks * totals).sum(axis=1) > peaks.sum(axis=1) ** 2


def _falls_on_both_sides(density: Array, among: Array, summit: Array, top: Array) -> Array:
    """Return whether the density falls well below `top` on both sides of each summit.

    `density` is (cells,), and only the cells that `among` marks are looked at.
    """
    offset = offsets_from(summit, density.size)
    sides = jnp.stack([offset <= 0, offset >= 0]) & among[None, None]
    lowest_by_side = jnp.where(sides, density[None, None], jnp.inf).min(axis=2)
    return lowest_by_side.max(axis=0) < _FALLEN_SHARE * top


def _is_in_view(summary: Summary, peaks: Array, recorded: Array, core_mass: Array) -> Array:
    """Return whether the data show each component's summit, and most of its values.

    `recorded` (cells,) is one where values could be seen, and zero beyond a hard edge.
    """
    density = divide(peaks, summary.cells.width[None])
    mass = peaks @ recorded
    unrecorded = 1 - recorded
    height = (density * recorded[None]).max(axis=1)
    beyond = (density * unrecorded[None]).max(axis=1)
    has_summit = (beyond < _EDGE_HEIGHT_SHARE * height) & (core_mass > _LEAST_CORE_SHARE * mass)
    # Of censored values alone, nothing is known but their number.
    has_exact_values = peaks @ summary.in_window.astype(mass.dtype) > _SUBSTANTIAL_SHARE * mass
    # The last test is that over half of the component lies where values could be seen.
    return has_summit & has_exact_values & (2 * mass > peaks.sum(axis=1))


def _with_neighbours(
    summary: Summary, own: Outlines, is_light: Array, active: Array, fitted: Array
) -> Outlines:
    """Return the outlines `own`, with each hill judged by the peaks on it or beside it."""
    mass = own.mass
    height = own.height
    summit = own.summit
    is_peak = own.is_peak
    recorded = summary.observed & (summary.cells.width > 0)
    total = divide(fitted.sum(axis=0), summary.cells.width)
    # This is the density of the row's component at the summit of the column's.
    at_summits = divide(fitted[:-1], summary.cells.width[None])[:, summit]
    substantial = (active & ~own.collapsed)[:, None] & (
        mass[:, None] > _SUBSTANTIAL_SHARE * mass[None]
    )

    # A continuum under narrower peaks is no peak. Nor is a wall, which has most of its mass in one
    # cell and a density that goes on as high on one side.
    width = divide(mass, height)
    narrower = substantial & is_peak[:, None] & (_NARROWER_RATIO * width[:, None] < width[None])
    # `top` is the density at each hill's summit, without the narrower peaks that stand on it.
    top = total[summit] - jnp.where(narrower, at_summits, 0).sum(axis=0)
    is_continuum = narrower.any(axis=0) & ~_falls_on_both_sides(total, recorded, summit, top)
    is_level = ~_falls_on_both_sides(total, summary.in_window, summit, top)
    fullest_cell = jnp.where(summary.in_window[None], fitted[:-1], 0).max(axis=1)
    is_wall = is_level & (2 * fullest_cell > mass)
    is_peak &= ~is_continuum & ~is_wall

    # A pedestal carries a far taller peak, and a shoulder leans on a taller one.
    far_taller = substantial & (height[:, None] > _TALLER_RATIO * height[None])
    on_flank = height[None] * _FLANK_SHARE < at_summits.T
    taller = substantial & is_peak[:, None] & (height[:, None] > height[None])
    valley = lowest_between(jnp.where(recorded, total, jnp.inf), summit)
    no_valley = valley > _NO_VALLEY_SHARE * total[summit][None]
    return own._replace(
        is_peak=is_peak,
        is_ledge=is_level & is_light,
        is_pedestal=is_peak & (far_taller & on_flank).any(axis=0),
        is_shoulder=jnp.any(taller & no_valley, axis=0),
    )


@jax.jit
def outlines(model: MeshModel, active: Array, fitted: Array, cores: Array) -> Outlines:
    """Return what each component looks like.

    `fitted` holds the model's shares (components + 1, cells), and `cores` those of the components'
    cores (components, cells).
    """
    summary = model.summary
    peaks = fitted[:-1]
    recorded = (summary.observed & (summary.cells.width > 0)).astype(peaks.dtype)
    density = divide(peaks, summary.cells.width[None])
    core_mass = cores @ recorded
    # The last three flags depend on the neighbours, and start as false.
    own = Outlines(
        mass=peaks @ recorded,
        height=(density * recorded[None]).max(axis=1),
        summit=jnp.argmax(density, axis=1),
        collapsed=_is_collapsed(summary, peaks),
        is_peak=active & _is_in_view(summary, peaks, recorded, core_mass),
        is_ledge=active & False,
        is_pedestal=active & False,
        is_shoulder=active & False,
    )
    # Some families never take a hill for the mere background of a taller peak.
    if not model.components.drops_continua:
        return own
    return _with_neighbours(summary, own, core_mass < _LEAST_CORE_SHARE, active, fitted)


# The ranking of the components, and the status of the first

# A peak is near a value if it lies within this many of its own widths.
_NEAR_WIDTHS = 4.0
# A value that lies this many times the data's range beyond them asks for the outermost of several
# peaks, however far that is.
_FAR_BEYOND_RANGES = 10.0
# Under a `PeakPrior`, a peak's claim fades this many of the prior's widths from its centre.
_PRIOR_WIDTHS = 2.0
# Two peaks tie if their log-masses differ by less than two standard errors, or by less than this.
_TIE_LOG_MASS = 0.05
# This bonus exceeds any difference in priority. It puts peaks first, and empty slots last.
_PRECEDENCE = 100.0


class PeakPrior(NamedTuple):
    """What is known of the peak beforehand, on the scale on which the support is unbounded."""

    centre: Numeric
    width: Numeric
    alone: Flag  # Whether it is expected to hold all values.
    given: Flag = True  # If not, the other fields are placeholders.


# An option that is left out still goes in as arrays, so that it needs no program of its own.
NO_PRIOR = PeakPrior(centre=0.0, width=1.0, alone=False, given=False)


class Request(NamedTuple):
    """What the caller wants reported."""

    peaks: int  # The most peaks; zero for the one of `fit`.
    exactly: bool  # Whether that many must be reported.
    near: Numeric
    has_near: Flag  # If not, `near` is a placeholder.
    prior: PeakPrior

    @property
    def is_main(self) -> Flag:
        """Return whether the choice of one peak is left to the fit."""
        has_near: Any = self.has_near  # Inside the program it is always an array.
        return ~has_near & (not self.peaks)

    @property
    def count_is_free(self) -> bool:
        """Return whether the number of peaks is left to the fit."""
        return self.peaks > 0 and not self.exactly


class SelectedPeaks(NamedTuple):
    """The components to report, best first. The first five fields have a row for each."""

    slots: Array  # The index of each among the components.
    used: Array  # Whether the row holds a peak to report.
    estimates: Array  # The family's parameters, then the mass.
    summits: Array
    widths: Array
    status: Array
    missed: Array  # Whether the first lies far from the value that it should be near.
    peak_mass: Array  # The mass that a rival model without any peak would deny.


@jax.jit
def cores_of(
    model: MeshModel, theta: Array, log_mass: Array, free_form: Array, hills: Array
) -> tuple[Array, Array]:
    """Return the components as they are reported: their family's `theta`, and their shares.

    `hills` (components, cells) holds the shares of the whole components. Where a component may be
    skewed or heavy-tailed, what is reported is its normal core.
    """
    members = jax.vmap(model.components.as_member)
    if not model.components.n_forms:
        return members(theta, free_form), hills
    core, log_share = jax.vmap(model.components.core)(theta)
    cells = model.summary.cells
    # `core` starts with the mean and the log-scale. A cell's blur is the variance that binning
    # adds.
    spread = jnp.sqrt(jnp.exp(2 * core[:, 1:2]) + cells.blur[None])
    cores = jax.scipy.stats.norm.pdf(cells.centre[None], core[:, :1], spread) * cells.width[None]
    cores *= jnp.exp(log_mass + log_share)[:, None]
    # The core of a flat-topped hill would hold more than the hill does.
    observed = model.summary.observed.astype(theta.dtype)
    excess = divide(cores @ observed, hills @ observed)
    excess = jnp.where(free_form, jnp.maximum(excess, 1), 1)
    return members(core, free_form), cores / excess[:, None]


def estimates_of(model: MeshModel, theta: Array, cores: Array) -> Array:
    """Return the family's parameters and then the mass, in a row for each of the `cores`."""
    summary = model.summary
    # The mass is a share of the whole sample, with the values that were set aside before the fit.
    mass = cores @ summary.observed.astype(cores.dtype) / summary.whole
    return as_estimates(model.components.spec, theta, jnp.minimum(mass, 1))


def _counted_mass(
    model: MeshModel, theta: Array, peaks: Array, outline: Outlines, prior: PeakPrior
) -> Array:
    """Return the mass (components,) that counts towards each one's being the main peak."""
    summary = model.summary
    share = model.components.counted_share(theta)
    centres = model.components.spec.support.unbound(summary.cells.centre)
    z = (centres - prior.centre) / (_PRIOR_WIDTHS * prior.width)
    expected = peaks @ jnp.where(summary.in_window, jnp.exp(-(z**2) / 2), 0)
    # A broad hill beside a sharp one may be the body of its tail, so height counts as well.
    under_prior = expected * share * jnp.sqrt(divide(outline.height, outline.mass))
    return jnp.where(prior.given, under_prior, outline.mass * share)


def _is_ambiguous(
    size: Array, outline: Outlines, counted: Array, priority: Array, order: Array
) -> Array:
    """Return whether the first in `order` ties, is on a heavier pedestal, or is a shoulder.

    `counted` is each component's mass as far as it counts towards being the main peak, and
    `priority` is its claim to be reported, on the scale of a log-mass.
    """
    first, second = order[:2]
    # This is the standard error of the difference between their log-masses.
    # For nearly equal counts a and b, its square 1 / a + 1 / b is about 4 / (a + b).
    error = 2 * jax.lax.rsqrt((outline.mass[first] + outline.mass[second]) * size)
    tie = priority[first] - priority[second] < jnp.maximum(2 * error, _TIE_LOG_MASS)
    outweighed = (outline.is_pedestal & (counted > counted[first] * jnp.exp(2 * error))).any()
    return (outline.is_peak[second] & tie) | outweighed | outline.is_shoulder[first]


def _is_missed(
    summary: Summary, near: Numeric, summit: Array, width: Array, several: Array
) -> Array:
    """Return whether the peak at the cell `summit` is too far from the value `near`.

    `several` says that the model has a second peak.
    """
    low, high = summary.window.ends
    cells = summary.cells
    asks_for_outermost = several & (jnp.abs(near - low) > _FAR_BEYOND_RANGES * (high - low))
    is_far = jnp.abs(cells.centre[summit] - near) > _NEAR_WIDTHS * width + cells.width[summit]
    return is_far & ~asks_for_outermost


def select_peaks(
    model: MeshModel, structure: Structure, state: MeshState, fitted: Array, request: Request
) -> SelectedPeaks:
    """Rank the components of a model, and return those to report with their status.

    `fitted` holds the model's shares (components + 1, cells).
    """
    summary = model.summary
    active = structure.active
    peaks = fitted[:-1]
    theta, cores = cores_of(model, state.theta, state.log_mass[:-1], structure.free_form, peaks)
    outline = outlines(model, active, fitted, cores)
    counted = _counted_mass(model, state.theta, peaks, outline, request.prior)

    # Rank by mass. For the one peak of `fit`, rank by the family's priority or by nearness.
    priority = jnp.log(counted + 1e-9)
    summits = summary.cells.centre[outline.summit]
    is_peak = outline.is_peak
    if not request.peaks:
        is_peak &= ~(outline.is_pedestal & request.is_main)
        outline = outline._replace(is_peak=is_peak)
        of_peaks = model.components.priority(state.theta, jnp.where(is_peak, counted, 0))
        priority = jnp.where(is_peak, of_peaks, priority)
        distance = jnp.abs(summits - jnp.clip(request.near, *summary.window.ends))
        # The distance is scaled to at most one, so that it cannot outweigh `_PRECEDENCE`.
        priority = jnp.where(request.has_near, -distance / distance.max(), priority)
    precedence = sum(jnp.where(flag, _PRECEDENCE, 0) for flag in (active, is_peak))
    order = jnp.argsort(-(priority + precedence))
    slots = order[: max(request.peaks, 1)]
    first, second = order[:2]
    used = is_peak[slots] if request.count_is_free else active[slots]

    heaviest = jnp.where(is_peak, outline.mass, 0).max()
    ambiguous = _is_ambiguous(summary.size, outline, counted, priority, order)
    # `commonest` is the share of the commonest single value, which may outweigh every peak.
    status = first_that_holds(
        (is_peak[first] & (summary.commonest > heaviest), Status.SPIKE),
        ((outline.collapsed[slots] & used).any(), Status.COLLAPSED),
        (~is_peak[first] | (request.exactly & ~used.all()), Status.NO_PEAK),
        (ambiguous & request.is_main, Status.AMBIGUOUS),
        (outline.is_ledge[first] & request.is_main, Status.NO_PEAK),
        ((active.all() | (is_peak.sum() > request.peaks)) & request.count_is_free, Status.CROWDED),
    )
    estimates = estimates_of(model, theta, cores)
    widths = divide(cores.sum(axis=1), math.sqrt(2 * math.pi) * outline.height)  # As for a normal.
    missed = request.has_near & _is_missed(
        summary, request.near, outline.summit[first], widths[first], is_peak[second]
    )
    reported_mass = jnp.where(used, estimates[slots, -1], 0).sum()
    mass_of_all_peaks = jnp.where(is_peak, estimates[:, -1], 0).sum()
    # With `near`, the reported peak may be light, but a rival without a peak denies all of them.
    peak_mass = jnp.where(request.has_near, mass_of_all_peaks, reported_mass)
    return SelectedPeaks(
        slots=slots,
        used=used,
        estimates=estimates[slots],
        summits=summits[slots],
        widths=widths[slots],
        status=status,
        missed=missed,
        peak_mass=peak_mass,
    )


# The doubt about the choice of model, from the rivals that the search has met.

# Another sample would also lead the search to rivals that this one never met, so leads are taken
# to vary this many times as much as they would between two given models.
_UNMET_RIVALS_FACTOR = 1.5
# A rival with a smaller chance than this is left out.
_LEAST_CHANCE = 0.035
# A rival with an even chance adds this share of its difference to the error. Two samples that
# disagree then still do so by under 1.96 errors.
_EVEN_SHARE = 0.65
# A rival reports another peak if its summit is this many widths away.
OTHER_PEAK = 2.0
# A rival that reports another peak makes the answer ambiguous if it has this chance.
AMBIGUOUS_CHANCE = 0.33
# A rival without a peak prevails if its chance exceeds the peak's mass by this. Noise alone makes
# many light bumps, but few heavy ones.
_NO_PEAK_CHANCE = 0.12


class RivalModel(NamedTuple):
    """What is remembered of every model that was tried."""

    score: Array
    mixture: Array  # Its shares of the cells.
    selection: SelectedPeaks


def chance_of(lead: Array, variance: Array) -> Array:
    """Return the chance that another sample would reverse a lead in log-likelihood.

    The lead is taken to be about normal, with this `variance`.
    """
    # The added one keeps the ratio finite for two models that are the same.
    lead = lead * jax.lax.rsqrt(variance + 1) / _UNMET_RIVALS_FACTOR
    # This is the normal's upper tail. A rival that was skipped or not allowed trails by infinity.
    return jnp.where(lead < jnp.inf, jax.lax.erfc(lead * 0.5**0.5) / 2, 0)


def share_of_shift(chance: Array) -> Array:
    """Return the share of a rival's difference that counts as error, given its chance."""
    return _EVEN_SHARE * jnp.maximum(chance - _LEAST_CHANCE, 0) / (0.5 - _LEAST_CHANCE)


def _chances(summary: Summary, best: RivalModel, dispersion: Array, rivals: RivalModel) -> Array:
    """Return the chance (rivals,) that another sample would prefer each rival to the best.

    The difference of two log-likelihoods is about normal, and its variance per value is four
    times the squared distance between the roots of their densities (Vuong, 1989).
    """
    gaps = jnp.sqrt(summary.pooled(rivals.mixture)) - jnp.sqrt(summary.pooled(best.mixture))[None]
    squares = jnp.where(summary.observed[None], gaps**2 / summary.pool_sizes[None], 0)
    variance = 4 * summary.size * squares.sum(axis=1)
    return chance_of(best.score - rivals.score, variance / dispersion)


def compare_with_rivals(
    summary: Summary, request: Request, best: RivalModel, dispersion: Array, rivals: RivalModel
) -> tuple[SelectedPeaks, Array]:
    """Return the best selection with the status that its rivals leave it, and their covariance.

    The fields of `rivals` have a leading axis over them. The covariance is what the choice of model
    adds to the estimates, as (peaks, parameters + 1, parameters + 1).
    """
    ours = best.selection
    theirs = rivals.selection
    chance = _chances(summary, best, dispersion, rivals)

    # Each reported peak is compared with the nearest that the rival reports. The distances are
    # (rivals, our peaks, their peaks).
    distance = jnp.abs(theirs.summits[:, None] - ours.summits[None, :, None])
    distance = jnp.where(theirs.used[:, None], distance, jnp.inf)
    nearest = jnp.take_along_axis(theirs.estimates, distance.argmin(axis=2)[..., None], axis=1)
    peakless = (theirs.status == Status.NO_PEAK.value)[:, None]
    elsewhere = distance.min(axis=2) > OTHER_PEAK * ours.widths[None]
    shifts = (nearest - ours.estimates[None]) * share_of_shift(chance)[:, None, None]
    shifts = jnp.where((peakless | elsewhere)[..., None] | ~jnp.isfinite(shifts), 0, shifts)
    # `is_window` marks a stretch that was cut out around one line of a spectrum. There, a rival
    # that splits the line or widens the continuum under it has no line to compare.
    shifts = jnp.where(summary.is_window, 0, shifts)
    # The search meets some models many times, so the largest shift counts, and not their sum.
    # The summed products give only the correlations.
    model_covariance = with_errors(
        jnp.einsum("rki,rkj->kij", shifts, shifts), jnp.abs(shifts).max(axis=0)
    )

    # A likely rival without a peak, or with another one, changes the status.
    chance_to_prevail = jnp.minimum(_NO_PEAK_CHANCE + ours.peak_mass, 0.5)
    no_peak = (peakless[:, 0] & (chance > chance_to_prevail)).any()
    no_peak &= ~summary.is_window  # That there is a line was judged before its window was cut.
    rivalled = ((elsewhere & ~peakless)[:, 0] & (chance > AMBIGUOUS_CHANCE)).any()
    rivalled &= (ours.status == Status.CONVERGED.value) & (not request.peaks)
    status = jnp.where(rivalled, Status.AMBIGUOUS.value, ours.status)
    used = ours.used & ~(no_peak & request.count_is_free)
    status = jnp.where(no_peak | ours.missed, Status.NO_PEAK.value, status)
    return ours._replace(status=status, used=used), model_covariance
