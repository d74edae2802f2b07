"""The shortest stretch of each lane, from which its fits start."""

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array
from jaxpeak._peak_stats.local_normal import LocalFit
from jaxpeak._peak_stats.points import FEWEST_VALUES, NO_STRETCH, Points

# It holds this share of the values, and this many times sqrt(n) more so that it is no chance clump.
_SHARE, _AGAINST_CLUMPS = 0.3, 1.5
# A normal's scale is about this share of the width of a central stretch, over the share in it.
_SCALE_PER_WIDTH = 0.36
# The shortest stretch of few values is too short, by about this over their number.
_SHORTFALL = 3.0
# A fit up to this far from the middle of the stretch is kept. The unit is the stretch's width,
# times the number of points outside it for each gap inside it, since those points pull on the fit.
_FREE_DISTANCE = 0.75
# From this distance on, the stretch replaces the fit. A smaller one would cost clean lanes of three
# values more precision than the median does.
_LOST_DISTANCE = 2.4
# Rounding alone moves the middle of the stretch by about this many steps.
_ROUNDING_SHIFT = 0.25


def starting_span(points: Points) -> Array:
    """From the first point of a stretch to its last. It never needs more than half of them."""
    share = jnp.minimum(_SHARE + _AGAINST_CLUMPS / jnp.sqrt(points.n), 0.5)
    return jnp.floor(share * points.count)


def _scale_of_stretch(points: Points, width: Array) -> Array:
    """Return the scale of a normal peak whose shortest stretch has this width."""
    return _SCALE_PER_WIDTH * width * points.count / starting_span(points)


def shortest_stretch(points: Points) -> tuple[LocalFit, Array]:
    """The normal that it suggests, and the widths (points, lanes) of all such stretches."""
    span, one = starting_span(points), jnp.ones_like(points.n)
    widths = points.stretches(span)
    # Copies of one value, as from saturation, are no peak. They come last.
    widths = jnp.where(widths > points.step[None] / 2, widths, NO_STRETCH / 2)
    first = jnp.argmin(widths, axis=0).astype(span.dtype)
    low, high = points.at(first, first + span)
    scale = _scale_of_stretch(points, high - low + points.step)
    scale *= 1 + _SHORTFALL / (points.n - FEWEST_VALUES + 0.5)
    return LocalFit((low + high) / 2, scale, mass=one, gamma=one, unsettled=0 * one), widths


def held_to_stretch(points: Points, start: LocalFit, widths: Array, estimates: Array) -> Array:
    """Return `estimates` (3, lanes), moved back to the shortest stretch if they lie far from it.

    A few values say so little about their scale that a fit can widen to take in an outlier. Its
    errors are left as they are, since the stretch may also be a chance clump.
    """
    span = starting_span(points)
    width = jnp.maximum(widths.min(axis=0), points.step)
    distance = jnp.abs(estimates[0] - start.loc) - _ROUNDING_SHIFT * points.step
    distance *= span / (points.count - span - 1) / width
    share = jnp.clip((distance - _FREE_DISTANCE) / (_LOST_DISTANCE - _FREE_DISTANCE), 0, 1)
    stretch = start._replace(scale=_scale_of_stretch(points, width), mass=(span + 1) / points.count)
    return estimates + share[None] * (stretch.estimates - estimates)
