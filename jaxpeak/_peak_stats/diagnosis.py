"""Signs that a lane's normal is not to be trusted. `widths` are those of the starting stretches."""

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array
from jaxpeak._peak_stats.local_normal import LocalFit
from jaxpeak._peak_stats.points import Points
from jaxpeak._peak_stats.start import starting_span

# Ties matter within this many scales of the peak.
_NEAR = 3.0
# So many more ties than expected can be chance, and this share more does little harm.
_CHANCE_TIES, _HARMLESS_SHARE = 3, 0.03
# A top is flat if its normal would need this mass, beyond three errors.
_MOST_MASS = 1.03


def has_spike(points: Points, widths: Array, loc: Array, scale: Array) -> Array:
    """Whether more points near the peak are tied than rounding the densest stretch would make."""
    expected = starting_span(points) * points.step / widths.min(axis=0)
    most = 2 * expected + 3 * jnp.sqrt(expected) + _CHANCE_TIES + _HARMLESS_SHARE * points.count
    tied = points.stretches(jnp.minimum(most, points.count)) < points.step[None] / 2
    return (tied & (jnp.abs(points.values - loc[None]) < _NEAR * scale[None])).any(axis=0)


def is_clipped(points: Points, loc: Array, scale: Array) -> Array:
    """Whether an end near the peak holds over twice as many points as the next two steps do."""
    clipped = jnp.zeros_like(loc, bool)
    for end in points.at(0 * points.count, points.count - 1):
        steps = jnp.abs(points.values - end[None]) * (1 / points.step)[None]
        excess = jnp.where(steps < 0.5, 1.0, jnp.where(steps < 2.5, -2.0, 0)).sum(axis=0)
        clipped |= (excess > _CHANCE_TIES) & (jnp.abs(end - loc) < _NEAR * scale)
    return clipped


def is_flat(points: Points, fits: list[LocalFit]) -> Array:
    """Whether the values end too soon for the curvature at their top, as uniform ones do."""
    return (
        jnp.stack([fit.mass - 3 * fit.errors(points)[2] for fit in fits]).max(axis=0) > _MOST_MASS
    )


def has_rival(points: Points, widths: Array, loc: Array, scale: Array) -> Array:
    """Whether a stretch outside the peak's core is as short as the shortest, within two errors."""
    gap = jnp.abs(points.values + widths / 2 - loc[None]) - widths / 2
    held = starting_span(points) * points.n / points.count
    as_short = widths <= (widths.min(axis=0) * (1 + 2 * jnp.sqrt(2 / held)))[None]
    return (as_short & (gap > (scale + points.step)[None])).any(axis=0)
