"""What each component of a fitted model looks like: a peak, or a slope, wall or pedestal.

All is measured on the mesh, which works alike for every family. Flags are (components,). In a
matrix of pairs, the row is a peak and the column is the hill that may lie under or beside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._search.model import Model
from jaxpeak._search.overlap import lowest_between, offsets_from

# A component is a slope, and no peak, if it is still above this share of its height beyond a hard
# edge, or if its core holds less than this share of it.
_EDGE_HEIGHT, _LEAST_CORE = 0.9, 0.25
# A part with less than this share of a hill's mass says nothing about that hill.
_SUBSTANTIAL = 0.1
# A hill is a pedestal if a peak this many times as tall stands where the hill has this share of
# its own height.
_TALLER, _FLANK = 5.0, 0.05
# It is a continuum if it carries a peak this many times narrower, and on one side the density
# never falls to this share of that at its summit.
_NARROWER, _FALL = 3.0, 0.7
# It is the shoulder of a taller peak if, on the way there, the density stays above this share of
# that at its own summit.
_NO_VALLEY = 0.97
# A component on fewer cells than this has no measurable width: two, and a margin for round-off.
_FEWEST_CELLS = 2.05


class Outlines(NamedTuple):
    """One entry for each component."""

    mass: Array  # Its share of the recorded values.
    height: Array
    summit: Array  # The cell.
    collapsed: Array
    is_peak: Array
    is_ledge: Array  # Light, and on one side the density goes on as high: a piece of a slope.
    is_pedestal: Array  # A peak but for the far taller one that stands on it.
    is_shoulder: Array  # No valley parts it from a taller peak.


def _is_collapsed(summary: Summary, peaks: Array) -> Array:
    """Of shares (components, cells). The cells of one bin count as one."""
    totals = jnp.where(summary.in_window[None], summary.pooled(peaks), peaks)
    return _FEWEST_CELLS * (peaks * totals).sum(axis=1) > peaks.sum(axis=1) ** 2


def _falls_on_both_sides(density: Array, among: Array, summit: Array, top: Array) -> Array:
    """Whether, `among` these cells, the density falls well below `top` on each side of a summit."""
    offset = offsets_from(summit, density.size)
    sides = jnp.stack([offset <= 0, offset >= 0]) & among[None, None]
    return jnp.where(sides, density[None, None], jnp.inf).min(axis=2).max(axis=0) < _FALL * top


def _is_in_view(summary: Summary, peaks: Array, recorded: Array, core_mass: Array) -> Array:
    """Whether the data show a component's summit, and most of its values."""
    density, mass = divide(peaks, summary.cells.width[None]), peaks @ recorded
    height, beyond = ((density * cells[None]).max(axis=1) for cells in (recorded, 1 - recorded))
    has_summit = (beyond < _EDGE_HEIGHT * height) & (core_mass > _LEAST_CORE * mass)
    # Of censored values alone, nothing is known but their number.
    has_exact_values = peaks @ summary.in_window.astype(mass.dtype) > _SUBSTANTIAL * mass
    return has_summit & has_exact_values & (2 * mass > peaks.sum(axis=1))


def _with_neighbours(
    summary: Summary, own: Outlines, is_light: Array, active: Array, fitted: Array
) -> Outlines:
    """Judge each hill by the peaks that stand on it or beside it."""
    mass, height, summit, collapsed, is_peak, *_ = own
    recorded = summary.observed & (summary.cells.width > 0)
    total = divide(fitted.sum(axis=0), summary.cells.width)
    at_summits = divide(fitted[:-1], summary.cells.width[None])[:, summit]  # Row's, at column's.
    substantial = (active & ~collapsed)[:, None] & (mass[:, None] > _SUBSTANTIAL * mass[None])

    width = divide(mass, height)
    narrower = substantial & is_peak[:, None] & (_NARROWER * width[:, None] < width[None])
    top = total[summit] - jnp.where(narrower, at_summits, 0).sum(axis=0)
    is_continuum = narrower.any(axis=0) & ~_falls_on_both_sides(total, recorded, summit, top)
    is_level = ~_falls_on_both_sides(total, summary.in_window, summit, top)
    fullest_cell = jnp.where(summary.in_window[None], fitted[:-1], 0).max(axis=1)
    is_wall = is_level & (2 * fullest_cell > mass)
    is_peak &= ~is_continuum & ~is_wall

    far_taller = substantial & (height[:, None] > _TALLER * height[None])
    on_flank = height[None] * _FLANK < at_summits.T
    taller = substantial & is_peak[:, None] & (height[:, None] > height[None])
    valley = lowest_between(jnp.where(recorded, total, jnp.inf), summit)
    return own._replace(
        is_peak=is_peak,
        is_ledge=is_level & is_light,
        is_pedestal=is_peak & (far_taller & on_flank).any(axis=0),
        is_shoulder=(taller & (valley > _NO_VALLEY * total[summit][None])).any(axis=0),
    )


@jax.jit
def outlines(model: Model, active: Array, fitted: Array, cores: Array) -> Outlines:
    """From the shares that are `fitted` (components + 1, cells), and those of their `cores`."""
    summary, peaks = model.summary, fitted[:-1]
    recorded = (summary.observed & (summary.cells.width > 0)).astype(peaks.dtype)
    density, core_mass = divide(peaks, summary.cells.width[None]), cores @ recorded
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
    if not model.components.drops_continua:
        return own
    return _with_neighbours(summary, own, core_mass < _LEAST_CORE, active, fitted)
