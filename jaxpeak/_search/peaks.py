"""Which components of a fitted model are peaks, and which of those are reported.

All is measured on the mesh, which works alike for every family.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._numerics.status import Status
from jaxpeak._results.answer import as_estimates
from jaxpeak._search.model import Model, State, Structure

# A component is a slope, and no peak, if it is still above this share of its height beyond a hard
# edge, or if its core holds less than this share of it.
_EDGE_HEIGHT, _LEAST_CORE = 0.9, 0.25
# A peak with at least this share of a hill's mass can show the hill to be a mere continuum. It
# does so if it stands on the hill and is this many times as tall;
_LEAST_LOAD, _TALLER = 0.1, 5.0
# or if it is this many times narrower, and on one side of the hill the density never falls to this
# share of that at the summit.
_NARROWER, _FALL = 3.0, 0.7
# A hill is the shoulder of a taller peak if, on the way there, the density stays above this share
# of that at its own summit.
_NO_VALLEY = 0.97
# A peak is near a value within this many of its widths. But a value that lies this many times the
# data's range beyond them asks for the outermost of several peaks.
_NEAR, _FAR_BEYOND = 4.0, 10.0
# Among the residuals of a trend, a peak's claim fades this many scales from the curve.
_BAND_REACH = 2.0
# Two peaks tie if their log-masses differ by less than two standard errors, or by less than this.
_TIE = 0.05


class Band(NamedTuple):
    """What the EM of a trend expects of its residuals, on the unbounded scale."""

    centre: Array
    width: Array
    clean: Array  # Whether it has set no row aside.


class Request(NamedTuple):
    """What the caller wants reported."""

    peaks: int  # The most peaks; zero for the one of `fit`.
    exactly: bool
    near: Array | None
    band: Band | None


class Selection(NamedTuple):
    """The components to report, best first."""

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
    """Components, in rows, as they are reported: their family's `theta` and shares of the cells."""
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
    cores = jnp.where(
        (free_form & (excess > 1))[:, None], cores / jnp.maximum(excess, 1)[:, None], cores
    )
    return members(core, free_form), cores


def estimates_of(model: Model, theta: Array, cores: Array) -> Array:
    summary = model.summary
    mass = cores @ summary.observed.astype(cores.dtype) / summary.whole
    return as_estimates(model.components.spec, theta, jnp.minimum(mass, 1))


def is_collapsed(summary: Summary, peaks: Array) -> Array:
    """On two cells or fewer, a component has no measurable width."""
    return (
        2.05
        * (peaks * jnp.where(summary.in_window[None], summary.pooled(peaks), peaks)).sum(axis=1)
        > peaks.sum(axis=1) ** 2
    )


class _Outlines(NamedTuple):
    """What each component looks like."""

    mass: Array  # Its share of the recorded values.
    height: Array
    summit: Array  # The cell.
    collapsed: Array
    is_peak: Array
    is_ledge: Array  # Light, and on one side the density goes on as high: a piece of a slope.
    is_pedestal: Array  # A peak but for the far taller one that stands on it.
    is_shoulder: Array  # No valley parts it from a taller peak.


@jax.jit
def _outlines(model: Model, active: Array, fitted: Array, cores: Array) -> _Outlines:
    summary, peaks = model.summary, fitted[:-1]
    seen = summary.observed & (summary.cells.width > 0)
    observed, density = seen.astype(peaks.dtype), divide(peaks, summary.cells.width[None])
    mass, summit = peaks @ observed, jnp.argmax(density, axis=1)
    height, beyond = ((density * cells[None]).max(axis=1) for cells in (observed, 1 - observed))
    collapsed = is_collapsed(summary, peaks)
    is_peak = active & (beyond < _EDGE_HEIGHT * height) & (2 * mass > peaks.sum(axis=1))
    is_peak &= cores @ observed > _LEAST_CORE * mass
    # Of censored values alone, nothing is known but their number.
    is_peak &= peaks @ summary.in_window.astype(mass.dtype) > _LEAST_LOAD * mass
    if not model.components.drops_continua:
        return _Outlines(mass, height, summit, collapsed, is_peak, *[is_peak & False] * 3)

    # In the matrices, rows are the peaks that may be carried and columns the hills under them.
    loads = (active & ~collapsed)[:, None] & (mass[:, None] > _LEAST_LOAD * mass[None])
    width, total = divide(mass, height), divide(fitted.sum(axis=0), summary.cells.width)
    narrower = loads & is_peak[:, None] & (_NARROWER * width[:, None] < width[None])
    top = total[summit] - jnp.where(narrower, density[:, summit], 0).sum(axis=0)
    offset = jnp.arange(total.size, dtype=summit.dtype)[None] - summit[:, None]

    def falls(cells: Array) -> Array:
        sides = jnp.stack([offset <= 0, offset >= 0]) & cells[None, None]
        return jnp.where(sides, total[None, None], jnp.inf).min(axis=2).max(axis=0) < _FALL * top

    is_peak &= falls(seen) | ~narrower.any(axis=0)
    # Where the density does not fall within the data, one that is mostly a single value is a wall.
    level = ~falls(summary.in_window)
    is_peak &= ~(level & (2 * jnp.where(summary.in_window[None], peaks, 0).max(axis=1) > mass))
    is_ledge = level & (cores @ observed < _LEAST_CORE)
    towers = loads & (height[:, None] > _TALLER * height[None])
    towers &= height[None] / 20 < density[:, summit].T  # It stands on the hill's flanks.
    between = (offset[:, None] * offset[None] <= 0) & seen[None, None]
    valley = jnp.where(between, total[None, None], jnp.inf).min(axis=2)
    taller = loads & is_peak[:, None] & (height[:, None] > height[None])
    is_shoulder = (taller & (valley > _NO_VALLEY * total[summit][None])).any(axis=0)
    is_pedestal = is_peak & towers.any(axis=0)
    return _Outlines(mass, height, summit, collapsed, is_peak, is_ledge, is_pedestal, is_shoulder)


def select_peaks(
    model: Model, structure: Structure, state: State, fitted: Array, request: Request
) -> Selection:
    """Rank the components of a fitted model, and say what is doubtful about the choice."""
    summary, components, active = model.summary, model.components, structure.active
    theta, cores = cores_of(
        model, state.theta, state.log_mass[:-1], structure.free_form, fitted[:-1]
    )
    mass, height, summit, collapsed, is_peak, is_ledge, is_pedestal, is_shoulder = _outlines(
        model, active, fitted, cores
    )
    counted_share, summits = (
        mass * components.counted_share(state.theta),
        summary.cells.centre[summit],
    )
    if request.band is not None:
        centre, width, _ = request.band
        z = (components.spec.support.unbound(summary.cells.centre) - centre) / (_BAND_REACH * width)
        on_band = fitted[:-1] @ jnp.where(summary.in_window, jnp.exp(-(z**2) / 2), 0)
        # A broad hill beside a sharp one may be the body of its tail, so height counts as well.
        counted_share = (
            on_band * components.counted_share(state.theta) * jnp.sqrt(divide(height, mass))
        )
    priority, chooses = jnp.log(counted_share + 1e-9), not request.peaks and request.near is None
    if chooses:
        is_peak &= ~is_pedestal
        priority = jnp.where(
            is_peak,
            components.priority(state.theta, jnp.where(is_peak, counted_share, 0)),
            priority,
        )
    elif request.near is not None:
        distance = jnp.abs(summits - jnp.clip(request.near, *summary.window.ends))
        priority = -distance / distance.max()
    order = jnp.argsort(-(priority + jnp.where(active, 100, 0.0) + jnp.where(is_peak, 100, 0.0)))
    slots, (first, second) = order[: max(request.peaks, 1)], order[:2]
    used = active[slots] if request.exactly or not request.peaks else is_peak[slots]

    error = 2 * jax.lax.rsqrt((mass[first] + mass[second]) * summary.size)
    tie = is_peak[second] & (priority[first] - priority[second] < jnp.maximum(2 * error, _TIE))
    outweighed = (is_pedestal & (counted_share > counted_share[first] * jnp.exp(2 * error))).any()
    crowded = active.all() | (is_peak.sum() > request.peaks)
    widths = divide(cores.sum(axis=1), 2.5 * height)
    missed = jnp.array(False)
    if request.near is not None:
        low, high = summary.window.ends
        outermost = jnp.abs(request.near - low) > _FAR_BEYOND * (high - low)
        missed = (
            jnp.abs(summits - request.near)[first]
            > (_NEAR * widths + summary.cells.width[summit])[first]
        )
        missed &= ~(outermost & is_peak[second])
    status = first_that_holds(
        (is_peak[first] & (summary.commonest > jnp.where(is_peak, mass, 0).max()), Status.SPIKE),
        ((collapsed[slots] & used).any(), Status.COLLAPSED),
        (~is_peak[first] | (request.exactly & ~used.all()), Status.NO_PEAK),
        ((tie | outweighed | is_shoulder[first]) & chooses, Status.AMBIGUOUS),
        (is_ledge[first] & chooses, Status.NO_PEAK),
        (crowded & (request.peaks > 0 and not request.exactly), Status.CROWDED),
    )
    estimates = estimates_of(model, theta, cores)
    peak_mass = jnp.where(used, estimates[slots, -1], 0).sum()
    if request.near is not None:
        peak_mass = jnp.where(is_peak, estimates[:, -1], 0).sum()
    return Selection(
        slots, used, estimates[slots], summits[slots], widths[slots], status, missed, peak_mass
    )
