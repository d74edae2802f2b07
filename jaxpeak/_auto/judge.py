"""What makes one model better than another, and which of its components count as peaks."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._arrays import Array, divide
from jaxpeak._auto.model import Expectation, Model, State

# Costs, in units of log-likelihood; `experiments/ablation.py` measures what each one buys.
# A component must beat the best bump that chance offers, which gains about this much.
COMPONENT_COST = 4.0
# Heavy tails are one parameter, on the boundary of its range: chance gains this once in 300.
FORM_COST = 3.7
# Having a background at all is one more such parameter.
BACKGROUND_COST = 2.5
# Leaving one out already charges 1 per degree of freedom of the background; this is on top.
DEGREE_COST = 1.5
# The reward for the heaviest peak's mass. A majority is then reported as a peak, although the
# background could explain it nearly as well, and is not split by chance.
MASS_REWARD = 10.0
# Per value: what a component must gain to sit on top of the heaviest one. No real peak is exactly
# normal, and in a large sample a slight skew would otherwise split it in two.
SPLIT_COST = 0.008
# The Bhattacharyya overlaps between which that cost sets in. Equal normals 2 sd apart have 0.61.
SPLIT_OVERLAPS = (0.6, 0.8)

LOW_HEIGHT = 0.25
NARROW_COST=1.
OVERLAP_COST=8.
SHARED=0.2
# A component on fewer cells than this has no measurable width.
_FEWEST_CELLS = 2.05
# A component with less than this share inside the hard edges is a slope, not a peak.
_LEAST_VISIBLE = 0.55
# ... as is one whose density at both hard edges is over this share of its height.
_VALLEY_DEPTH = 0.55
_FLANK_HEIGHT=0.05
_TOWERING=3.
_DWARFING_MASS=0.1
# A component needs this many values, or half of a smaller sample.
_FEWEST_VALUES = 3.5


class Profile(NamedTuple):
    """What each component looks like."""

    mass: Array  # Its share of the recorded values.
    visible: Array  # Its share inside the hard edges.
    overlap: Array  # (components, components), with a zero diagonal.
    height: Array
    narrowness: Array
    collapsed: Array
    is_peak: Array


def profile(model: Model, expected: Expectation) -> Profile:
    """Measure the components on the mesh, which works alike for every family."""
    summary, structure = model.summary, model.structure
    mass = jnp.where(summary.observed[None], expected.allocated, 0).sum(axis=1)
    form = divide(expected.peaks, expected.peaks.sum(axis=1, keepdims=True))
    visible = jnp.where(summary.observed[None], form, 0).sum(axis=1)
    overlap = jnp.sqrt(form) @ jnp.sqrt(form).T
    collapsed = (form**2).sum(axis=1) * _FEWEST_CELLS > 1
    per_width = jnp.where(summary.observed, divide(1, summary.cells.width), 0)
    density = expected.peaks * per_width[None]
    height = density.max(axis=1)

    # The lowest total density on each flank, against what lies at the summit and is no taller.
    total = density.sum(axis=0) + expected.background * per_width
    flanks = (density > _FLANK_HEIGHT * height[:, None])
    summit = jnp.argmax(density, axis=1)
    offset = jnp.arange(total.size)[None] - summit[:, None]
    sides = jnp.stack([offset <= 0, offset >= 0])
    valleys = jnp.where(flanks[None] & sides, total[None, None], jnp.inf).min(axis=2)
    towers = (height[:, None] > _TOWERING * height[None]) & ~collapsed[:, None]
    top = total[summit] - jnp.where(towers, density[:, summit], 0).sum(axis=0)
    falls = valleys < _VALLEY_DEPTH * top[None]
    candidate = structure.active & (structure.skew == 0) & (visible > _LEAST_VISIBLE)
    dwarfed = (towers & candidate[:, None] & (mass[:, None] > _DWARFING_MASS * mass[None])).any(axis=0)
    level = summary.window.hard.all() & (valleys > _VALLEY_DEPTH * top[None]).all(axis=0) & (visible < 0.9)
    return Profile(
        mass=mass,
        visible=visible,
        overlap=jnp.where(jnp.eye(len(form), dtype=bool), 0, overlap),
        height=height,
        narrowness=summary.span.sum() * (form * divide(form, summary.span[None])).sum(axis=1) + 1e-6,
        collapsed=collapsed,
        is_peak=candidate & ~level & (falls.all(axis=0) | ~dwarfed),
    )


def objective(expected: Expectation) -> Array:
    """The part of the score that EM changes."""
    return expected.log_likelihood - DEGREE_COST * expected.degrees


def structure_cost(model: Model) -> Array:
    """The part of the score that is known before EM runs."""
    structure, dtype = model.structure, model.summary.size.dtype
    formed = structure.active & structure.free[:, len(model.components.shape.names) :].any(axis=1)
    background = BACKGROUND_COST + structure.continuum.astype(dtype)
    return (
        COMPONENT_COST * structure.active.sum(dtype=dtype)
        + FORM_COST * (formed & (structure.skew != 0)).sum(dtype=dtype)
        + jnp.where(structure.background, background, 0)
    )


def score(model: Model, state: State, expected: Expectation, looks: Profile) -> Array:
    """The penalised log-likelihood; minus infinity for a model that is not allowed."""
    active, size = model.structure.active, model.summary.size
    peak_mass = jnp.where(looks.is_peak & ~looks.collapsed, looks.mass, 0)
    main = jnp.argmax(peak_mass)
    heavy = active & (model.components.form(state.theta) > 0) & (model.structure.skew == 0)
    onset, full = SPLIT_OVERLAPS
    on_top = jnp.clip((looks.overlap[jnp.argmax(peak_mass)] - onset) / (full - onset), 0, 1)
    total = (
        objective(expected)
        - structure_cost(model)
        - FORM_COST * jnp.where(heavy[main], 1 - SHARED * (heavy.sum(dtype=size.dtype) - 1), heavy.sum(dtype=size.dtype))
        + MASS_REWARD * peak_mass.max()
        - NARROW_COST * jnp.where(active, jnp.maximum(jnp.log(looks.narrowness), 0), 0).sum()
        - OVERLAP_COST * (size / 1000) ** 0.25 * (looks.overlap[main] ** 2).sum()
        - SPLIT_COST * size * peak_mass.max() * on_top.max()
    )
    starved = active & (looks.mass * size < jnp.minimum(_FEWEST_VALUES, size / 2))
    rival = (looks.mass > peak_mass.max()) & (looks.height > LOW_HEIGHT * looks.height[main])
    usurped = active & (model.structure.skew != 0) & rival
    return jnp.where(starved.any() | usurped.any() | ~jnp.isfinite(total), -jnp.inf, total)
