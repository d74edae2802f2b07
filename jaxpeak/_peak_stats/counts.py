"""Photon counts, whose level is their mean. They are skewed, so their peak lies below it."""

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, root
from jaxpeak._peak_stats.local_normal import LocalFit
from jaxpeak._peak_stats.points import Points

# The mean takes in the values within this many scales of the peak, and this many steps more for
# the long tail of a low rate. Under one Poisson count in 10,000 lies further out.
_REACH_SCALES = 4.0
_REACH_STEPS = 3.0
# A lane may differ from Poisson counts by this many standard errors.
_CHANCE_ERRORS = 3.0
# Averaging in groups may take this share off its variance besides.
_GROUPING_LOSS = 0.05
# Some count must be over this many steps. Zeros with hits of one height look like any low rate.
_LEAST_TOP = 1.2
# The peak lies about this many steps below the mean. A larger standard error hides that, and the
# peak is then the better answer, since faint sources move it less.
_USUAL_BIAS = 0.25


def moments_of_counts(points: Points, estimates: Array, errors: Array) -> tuple[LocalFit, Array]:
    """Return the plain moments of the values around a peak, and whether they are Poisson counts.

    Counts are never negative. Whatever the gain, their variance is their mean times their step, and
    their mean is within half a step of their peak, whose `estimates` and `errors` are (3, lanes).
    """
    loc = estimates[0]
    scale = jnp.exp(estimates[1])
    distance = points.values - loc[None]
    inside = jnp.abs(distance) < (_REACH_SCALES * scale + _REACH_STEPS * points.step)[None]
    distance = jnp.where(inside, distance, 0)
    total = jnp.maximum(inside.astype(loc.dtype).sum(axis=0), 1)
    shift = distance.sum(axis=0) / total
    mass = total / points.count
    n = jnp.maximum(mass * points.n, 2)
    variance = ((distance**2).sum(axis=0) / total - shift**2) * n / (n - 1)

    level = loc - points.zero
    expected = (level + shift) * points.step
    factor = jnp.exp(_CHANCE_ERRORS * jnp.sqrt(2 / n))
    are_counts = (variance < expected * factor) & (
        variance > (1 - _GROUPING_LOSS) * expected / factor
    )
    are_counts &= jnp.abs(shift) < points.step / 2 + errors[0]
    are_counts &= level + distance.max(axis=0) > _LEAST_TOP * points.step
    are_counts &= level + distance.min(axis=0) > -points.step / 2
    are_counts &= errors[0] < _USUAL_BIAS * points.step
    spread = jnp.where(are_counts, root(variance), scale)
    none = jnp.zeros_like(loc)
    return LocalFit(loc + shift, spread, mass, gamma=none, unsettled=none), are_counts
