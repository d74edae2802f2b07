"""What the fitted components look like, and which of them count as peaks.

All is measured on the mesh, which works alike for every family.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._arrays import Array, divide
from jaxpeak._auto.model import Expectation, Model

# A component on fewer cells than this has no measurable width.
_FEWEST_CELLS = 2.05
# A component with less than this share inside the hard edges is a slope, not a peak.
_LEAST_VISIBLE = 0.55
# One that loses more than this beyond both edges never falls to half its height: it is a floor.
_MOST_LOST_EACH_SIDE = 0.13
# A component is dwarfed by a peak that is this much taller and has at least this share of its
# mass. It may then be just a piece of the continuum under that peak.
_TOWERING, _DWARFING_MASS = 3.0, 0.1
# To count as a peak it must be this visible, and on both flanks, down to this share of its own
# height, the total density must fall to this share of its value at the summit.
_FULLY_VISIBLE, _FLANK_HEIGHT, _VALLEY_DEPTH = 0.95, 0.05, 0.75


class Profile(NamedTuple):
    """One entry per component."""

    mass: Array  # Its share of the recorded values.
    height: Array
    narrowness: Array  # How many of it would fit side by side in the window.
    overlap: Array  # Bhattacharyya's coefficient with each other component.
    collapsed: Array
    is_peak: Array


def profile(model: Model, expected: Expectation) -> Profile:
    summary, structure = model.summary, model.structure
    mass = expected.allocated @ summary.observed.astype(expected.allocated.dtype)
    outline = divide(expected.peaks, expected.peaks.sum(axis=1, keepdims=True))
    collapsed = (outline**2).sum(axis=1) * _FEWEST_CELLS > 1
    per_width = jnp.where(summary.observed, divide(1, summary.cells.width), 0)
    density = expected.peaks * per_width[None]
    height, summit = density.max(axis=1), jnp.argmax(density, axis=1)

    offset = jnp.arange(per_width.size, dtype=summit.dtype)[None] - summit[:, None]
    sides = jnp.stack([offset <= 0, offset >= 0])
    lost = jnp.where(sides & ~summary.observed[None, None], outline[None], 0).sum(axis=2)
    visible = 1 - lost.sum(axis=0)
    plausible = structure.active & (structure.skew == 0) & (visible > _LEAST_VISIBLE)
    plausible &= lost.min(axis=0) < _MOST_LOST_EACH_SIDE

    towers = (height[:, None] > _TOWERING * height[None]) & ~collapsed[:, None]
    substantial = plausible[:, None] & (mass[:, None] > _DWARFING_MASS * mass[None])
    total = density.sum(axis=0) + expected.background * per_width
    top = total[summit] - jnp.where(towers, density[:, summit], 0).sum(axis=0)
    flanks = sides & (density > _FLANK_HEIGHT * height[:, None])[None]
    valleys = jnp.where(flanks, total[None, None], jnp.inf).min(axis=2)
    prominent = (valleys.max(axis=0) < _VALLEY_DEPTH * top) & (visible > _FULLY_VISIBLE)

    overlap = jnp.sqrt(outline) @ jnp.sqrt(outline).T
    return Profile(
        mass=mass,
        height=height,
        narrowness=outline**2 @ divide(summary.span.sum(), summary.span),
        overlap=jnp.where(jnp.eye(mass.size, dtype=bool), 0, overlap),
        collapsed=collapsed,
        is_peak=plausible & (prominent | ~(towers & substantial).any(axis=0)),
    )
