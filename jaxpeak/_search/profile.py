"""What the fitted components look like, and which of them count as peaks.

All is measured on the mesh, which works alike for every family.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._search.groups import Groups
from jaxpeak._search.model import Expectation, Model

# A component on fewer cells than this has no measurable width.
_FEWEST_CELLS = 2.05
# A component with less than this share inside the hard edges is a slope, not a peak.
_LEAST_VISIBLE = 0.55
# One that loses more than this beyond both edges never falls to half its height: it is a floor.
_MOST_LOST_EACH_SIDE = 0.13
# A component may be just a piece of a continuum if there is a peak this much narrower, with at
# least this share of its mass.
_NARROWER, _LEAST_CARRIED = 3.0, 0.05
# It then counts as a peak only if on both sides the total density falls to this share of its value
# at the summit.
_VALLEY_DEPTH = 0.7
# If the narrow peak lies on its flank (above this share of its height) or is this much narrower,
# the fall must come within its own flanks.
_FLANK_HEIGHT, _FAR_NARROWER = 0.03, 10.0
# If it is less visible than this, such a narrow peak shows it to be the top of a falling
# continuum; and so does a background with this share of its summit.
_FULLY_VISIBLE, _ON_BACKGROUND = 0.9, 0.25
# It is a pedestal if a narrow peak with this share of its mass stands where it has this share of
# its height (within 0.8 sd): it shows no summit of its own.
_PEDESTAL_LOAD, _PEDESTAL_TOP = 0.25, 0.73
# Nor does it if it overlaps this much with a peak that is only this much narrower or a little more,
# and has this share of its mass. A far narrower one may merely stand in its heavy tail.
_FUSED_OVERLAP, _FUSED_WIDER, _FUSED_LOAD = 0.62, 1.5, 0.4


class Profile(NamedTuple):
    """One entry per component."""

    mass: Array  # Its share of the recorded values.
    height: Array
    lost: Array  # Its share beyond the hard edges.
    narrowness: Array  # How many of it would fit side by side in the window.
    overlap: Array  # Bhattacharyya's coefficient with each other component.
    collapsed: Array
    is_peak: Array
    is_pedestal: Array  # A peak but for the narrow one on its summit.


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

    # In the matrices, rows are the narrow peaks and columns the components that may carry them.
    width = divide(expected.peaks.sum(axis=1), height)
    wider, load = divide(width[None], width[:, None]), divide(mass[:, None], mass[None])
    footing = divide(density[:, summit].T, height[None])
    narrower = (wider > _NARROWER) & ~collapsed[:, None]
    carried = narrower & plausible[:, None] & (load > _LEAST_CARRIED)

    background = expected.background * per_width
    total = density.sum(axis=0) + background
    top = total[summit] - jnp.where(narrower, density[:, summit], 0).sum(axis=0)
    on_slope = (carried & ((footing > _FLANK_HEIGHT) | (wider > _FAR_NARROWER))).any(axis=0)
    searched = jnp.where(
        on_slope[:, None], density > _FLANK_HEIGHT * height[:, None], per_width[None] > 0
    )
    valleys = jnp.where(sides & searched[None], total[None, None], jnp.inf).min(axis=2)
    hidden = carried.any(axis=0) & (valleys.max(axis=0) > _VALLEY_DEPTH * top)
    slope = on_slope | (background[summit] > _ON_BACKGROUND * top)
    pedestal = (carried & (load > _PEDESTAL_LOAD) & (footing > _PEDESTAL_TOP)).any(axis=0)
    overlap = jnp.sqrt(outline) @ jnp.sqrt(outline).T
    fused = (overlap > _FUSED_OVERLAP) & (wider > _FUSED_WIDER) & ~narrower & (load > _FUSED_LOAD)
    pedestal |= (fused & (plausible & ~collapsed)[:, None]).any(axis=0)
    shaped = plausible & jnp.where(visible > _FULLY_VISIBLE, ~hidden, ~slope)
    if isinstance(model.components, Groups):
        # A log-normal group lies under every narrow one below it, and is a peak all the same.
        shaped, pedestal = plausible, jnp.zeros_like(pedestal)

    return Profile(
        mass=mass,
        height=height,
        lost=1 - visible,
        narrowness=outline**2 @ divide(summary.span.sum(), summary.span),
        overlap=jnp.where(jnp.eye(mass.size, dtype=bool), 0, overlap),
        collapsed=collapsed,
        is_peak=shaped & ~pedestal,
        is_pedestal=shaped & pedestal,
    )
