"""Which of a fitted model's peaks are reported, and what is doubtful about that choice."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._numerics.status import Status
from jaxpeak._results.answer import as_estimates
from jaxpeak._search.model import Model, State, Structure
from jaxpeak._search.outline import Outlines, outlines

# A peak is near a value within this many of its widths. But a value that lies this many times the
# data's range beyond them asks for the outermost of several peaks.
_NEAR, _FAR_BEYOND = 4.0, 10.0
# Under a `PeakPrior`, a peak's claim fades this many of its widths from its centre.
_PRIOR_RANGE = 2.0
# Two peaks tie if their log-masses differ by less than two standard errors, or by less than this.
_TIE = 0.05
# More than any difference in priority. It puts peaks first, and empty slots last.
_PRECEDENCE = 100.0


class PeakPrior(NamedTuple):
    """What is known of the peak beforehand, on the scale on which the support is unbounded."""

    centre: Array
    width: Array
    alone: Array  # Whether it is expected to hold all values.
    given: Array = True  # If not, the other fields are placeholders.


# An option that is left out still goes in as arrays, so that it needs no program of its own.
NO_PRIOR = PeakPrior(centre=0.0, width=1.0, alone=False, given=False)


class Request(NamedTuple):
    """What the caller wants reported."""

    peaks: int  # The most peaks; zero for the one of `fit`.
    exactly: bool
    near: Array
    has_near: Array  # If not, `near` is a placeholder.
    prior: PeakPrior

    @property
    def is_main(self) -> Array:
        """Whether the choice of one peak is left to the fit."""
        return ~self.has_near & (not self.peaks)

    @property
    def count_is_free(self) -> bool:
        return self.peaks > 0 and not self.exactly


class Selection(NamedTuple):
    """The components to report, best first. The first five fields have a row for each."""

    slots: Array
    used: Array
    estimates: Array  # The family's parameters, then the mass.
    summits: Array
    widths: Array
    status: Array
    missed: Array  # Whether the first lies far from the value that it should be near.
    peak_mass: Array  # What a rival without any peak would deny.


@jax.jit
def cores_of(
    model: Model, theta: Array, log_mass: Array, free_form: Array, hills: Array
) -> tuple[Array, Array]:
    """The `hills` (components, cells) as they are reported: their family's `theta`, and shares."""
    members = jax.vmap(model.components.as_member)
    if not model.components.n_forms:
        return members(theta, free_form), hills
    core, log_share = jax.vmap(model.components.core)(theta)
    cells = model.summary.cells
    spread = jnp.sqrt(jnp.exp(2 * core[:, 1:2]) + cells.blur[None])
    cores = jax.scipy.stats.norm.pdf(cells.centre[None], core[:, :1], spread) * cells.width[None]
    cores *= jnp.exp(log_mass + log_share)[:, None]
    # The core of a flat-topped hill would hold more than the hill does.
    observed = model.summary.observed.astype(theta.dtype)
    excess = divide(cores @ observed, hills @ observed)
    excess = jnp.where(free_form, jnp.maximum(excess, 1), 1)
    return members(core, free_form), cores / excess[:, None]


def estimates_of(model: Model, theta: Array, cores: Array) -> Array:
    summary = model.summary
    mass = cores @ summary.observed.astype(cores.dtype) / summary.whole
    return as_estimates(model.components.spec, theta, jnp.minimum(mass, 1))


def _counted_mass(
    model: Model, theta: Array, peaks: Array, outline: Outlines, prior: PeakPrior
) -> Array:
    """The mass that counts towards each component's being the main peak."""
    summary, share = model.summary, model.components.counted_share(theta)
    centres = model.components.spec.support.unbound(summary.cells.centre)
    z = (centres - prior.centre) / (_PRIOR_RANGE * prior.width)
    expected = peaks @ jnp.where(summary.in_window, jnp.exp(-(z**2) / 2), 0)
    # A broad hill beside a sharp one may be the body of its tail, so height counts as well.
    under_prior = expected * share * jnp.sqrt(divide(outline.height, outline.mass))
    return jnp.where(prior.given, under_prior, outline.mass * share)


def _is_ambiguous(
    size: Array, outline: Outlines, counted: Array, priority: Array, order: Array
) -> Array:
    """Whether the first peak in `order` ties, stands on a heavier pedestal, or is a shoulder."""
    first, second = order[:2]
    error = 2 * jax.lax.rsqrt((outline.mass[first] + outline.mass[second]) * size)
    tie = priority[first] - priority[second] < jnp.maximum(2 * error, _TIE)
    outweighed = (outline.is_pedestal & (counted > counted[first] * jnp.exp(2 * error))).any()
    return (outline.is_peak[second] & tie) | outweighed | outline.is_shoulder[first]


def _is_missed(summary: Summary, near: Array, summit: Array, width: Array, several: Array) -> Array:
    """Whether the peak at the cell `summit` is too far from the value that it should be near."""
    (low, high), cells = summary.window.ends, summary.cells
    asks_for_outermost = several & (jnp.abs(near - low) > _FAR_BEYOND * (high - low))
    is_far = jnp.abs(cells.centre[summit] - near) > _NEAR * width + cells.width[summit]
    return is_far & ~asks_for_outermost


def select_peaks(
    model: Model, structure: Structure, state: State, fitted: Array, request: Request
) -> Selection:
    """Rank the components of a model with the shares `fitted` (components + 1, cells)."""
    summary, active, peaks = model.summary, structure.active, fitted[:-1]
    theta, cores = cores_of(model, state.theta, state.log_mass[:-1], structure.free_form, peaks)
    outline = outlines(model, active, fitted, cores)
    counted = _counted_mass(model, state.theta, peaks, outline, request.prior)
    priority, summits = jnp.log(counted + 1e-9), summary.cells.centre[outline.summit]
    is_peak = outline.is_peak
    if not request.peaks:
        is_peak &= ~(outline.is_pedestal & request.is_main)
        outline = outline._replace(is_peak=is_peak)
        of_peaks = model.components.priority(state.theta, jnp.where(is_peak, counted, 0))
        priority = jnp.where(is_peak, of_peaks, priority)
        distance = jnp.abs(summits - jnp.clip(request.near, *summary.window.ends))
        priority = jnp.where(request.has_near, -distance / distance.max(), priority)
    order = jnp.argsort(-(priority + sum(jnp.where(x, _PRECEDENCE, 0) for x in (active, is_peak))))
    slots, (first, second) = order[: max(request.peaks, 1)], order[:2]
    used = is_peak[slots] if request.count_is_free else active[slots]

    heaviest = jnp.where(is_peak, outline.mass, 0).max()
    ambiguous = _is_ambiguous(summary.size, outline, counted, priority, order)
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
    peak_mass = jnp.where(request.has_near, mass_of_all_peaks, reported_mass)
    return Selection(
        slots, used, estimates[slots], summits[slots], widths[slots], status, missed, peak_mass
    )
