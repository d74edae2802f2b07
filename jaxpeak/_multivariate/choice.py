"""Which of the peaks is asked for, and whether another is a match for it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._multivariate.mixture import FLOOR
from jaxpeak._multivariate.peaks import Components
from jaxpeak._numerics.arrays import Array
from jaxpeak._numerics.elimination import inverse_root

# Two masses or heights are a match within so many standard errors, or within this ratio.
_TIE_ERRORS, _TIE_RATIO = 2.0, 0.1


class Choice(NamedTuple):
    tallest: Array  # Whether that is wanted, and not the heaviest.
    near: Array  # A point in the frame; NaN for none.


def matches(found: Components, choice: Choice, size: Array, errors: float = _TIE_ERRORS) -> Array:
    """The slots that may be the one asked for, in a sample of this size."""
    mass, loc, covariance = found.observed
    allowed = jnp.where(found.is_candidate.any(), found.is_candidate, found.observed.normals)
    merit = jnp.where(allowed, jnp.where(choice.tallest, found.log_height, jnp.log(mass)), -jnp.inf)
    variance = jnp.where(choice.tallest, 1 + loc.shape[1] / 2, 1) / (mass * size)
    margin = jnp.maximum(errors * jnp.sqrt(variance + variance[merit.argmax()]), _TIE_RATIO)
    apart = (loc - choice.near[None]) @ inverse_root(covariance[FLOOR]).T
    distance = jnp.where(allowed, jnp.sum(apart**2, axis=1), jnp.inf)
    by_merit = jnp.isnan(choice.near).any()
    return allowed & jnp.where(by_merit, merit > merit.max() - margin, distance == distance.min())


def chosen(found: Components, choice: Choice, size: Array) -> Array:
    """Within one error, a tie in mass goes to the taller, and one in height to the heavier."""
    other_merit = jnp.where(choice.tallest, found.observed.mass, found.log_height)
    return jnp.where(matches(found, choice, size, errors=1), other_merit, -jnp.inf).argmax()
