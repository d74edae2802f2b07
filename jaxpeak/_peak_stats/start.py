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


def starting_span(points: Points) -> Array:
    """From the first point of a stretch to its last. It never needs more than half of them."""
    share = jnp.minimum(_SHARE + _AGAINST_CLUMPS / jnp.sqrt(points.n), 0.5)
    return jnp.floor(share * points.count)


def shortest_stretch(points: Points) -> tuple[LocalFit, Array]:
    """The normal that it suggests, and the widths (points, lanes) of all such stretches."""
    span, one = starting_span(points), jnp.ones_like(points.n)
    widths = points.stretches(span)
    # Copies of one value, as from saturation, are no peak. They come last.
    widths = jnp.where(widths > points.step[None] / 2, widths, NO_STRETCH / 2)
    first = jnp.argmin(widths, axis=0).astype(span.dtype)
    low, high = points.at(first, first + span)
    scale = _SCALE_PER_WIDTH * (high - low + points.step) * points.count / span
    scale *= 1 + _SHORTFALL / (points.n - FEWEST_VALUES + 0.5)
    return LocalFit((low + high) / 2, scale, mass=one, gamma=one, unsettled=0 * one), widths
