"""The compiled part: a start, three local fits, the choice between them, and the status."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, root
from jaxpeak._numerics.compiled import cached_program
from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._numerics.status import Status
from jaxpeak._peak_stats.diagnosis import has_rival, has_spike, is_clipped, is_flat
from jaxpeak._peak_stats.local_normal import LocalFit, covariance_of_locs, local_fit
from jaxpeak._peak_stats.points import FEWEST_VALUES, Points
from jaxpeak._peak_stats.result import PeakStats
from jaxpeak._peak_stats.start import shortest_stretch

# The first gamma grows as the fourth root of n, from 1 at this n, and up to this limit. Bias
# matters more as the noise falls.
_UNIT_GAMMA_AT, _MOST_GAMMA = 15.0, 3.0
# Three fits follow each other, with these shares of it, and in these numbers of steps.
_GAMMA_RATIOS, _STEPS = (1.0, 0.45, 0.2), (3, 2, 2)
# The next fit is adopted if it lies within so many standard errors of their difference (Lepski's
# method). The first test is the more lenient, since a false alarm there keeps the noisiest fit.
_CRITICAL = 3.3, 2.2
# Within this of the critical value it is adopted in part, so that the estimate does not jump.
_SOFTNESS = 1.1
# Where the fits differ beyond their noise, another sample could choose otherwise. This share of
# that excess adds to the variance, but no more than the first fit's own.
_DOUBT_OF_CHOICE = 0.5
# A peak cannot be measured if its scale is under half a rounding step. Without rounding, that step
# is this share of the start's scale.
_FINEST = 1e-3
# A lighter peak than this is a mere piece of the start.
_LEAST_MASS = 0.15


class Settings(NamedTuple):
    """There is nothing to set."""

    is_built_in: bool = True


def _noise_of_change(points: Points, sharp: LocalFit, gentle: LocalFit) -> Array:
    """The standard errors (3, lanes) of the difference between two fits to a normal peak."""
    a, b = sharp.gamma, gentle.gamma
    shared = (2 * covariance_of_locs(a, b) - covariance_of_locs(b, b)) / covariance_of_locs(a, a)
    return sharp.errors(points) * jnp.sqrt(jnp.maximum(1 - shared, _FINEST))[None]


def _chosen(points: Points, fits: list[LocalFit]) -> tuple[Array, Array]:
    """The estimates and errors (3, lanes) of the gentlest fit that agrees with the sharper ones.

    A background on both sides biases only the scale and the mass, so they have a test of their own.
    """
    estimates, errors = fits[0].estimates, fits[0].errors(points)
    adopted = jnp.ones_like(estimates)
    for (sharp, gentle), critical in zip(itertools.pairwise(fits), _CRITICAL, strict=True):
        change = gentle.estimates - sharp.estimates
        margin = (critical - jnp.abs(change) / _noise_of_change(points, sharp, gentle)) / _SOFTNESS
        by_loc, by_scale, _ = jnp.clip((1 + margin) / 2, 0, 1)
        adopted *= jnp.stack([by_loc, *[jnp.minimum(by_loc, by_scale)] * 2])
        estimates += adopted * change
        errors += adopted * (gentle.errors(points) - sharp.errors(points))
    first, *_, last = fits
    excess = (last.estimates - first.estimates) ** 2 - _noise_of_change(points, first, last) ** 2
    doubt = jnp.clip(_DOUBT_OF_CHOICE * excess, 0, first.errors(points) ** 2)
    return estimates, jnp.sqrt(errors**2 + doubt)


@cached_program
def solve(_: Settings, points: Points) -> PeakStats:
    """The peak of each lane, in standard units."""
    usable = points.n >= FEWEST_VALUES
    # Other lanes are fitted as constant ones, which keeps their derivatives finite.
    n, count = (jnp.maximum(x, FEWEST_VALUES) for x in (points.n, points.count))
    values, step = jnp.where(usable[None], points.values, 0), jnp.where(usable, points.step, 1)
    start, widths = shortest_stretch(Points(values, count, n, step))
    points = Points(values, count, n, jnp.maximum(step, _FINEST * start.scale))
    fits, gamma = list[LocalFit](), jnp.minimum(jnp.sqrt(jnp.sqrt(n / _UNIT_GAMMA_AT)), _MOST_GAMMA)
    for ratio, steps in zip(_GAMMA_RATIOS, _STEPS, strict=True):
        fits.append(local_fit(points, fits[-1] if fits else start, ratio * gamma, steps))
    (loc, log_scale, mass), (of_loc, of_log_scale, of_mass) = _chosen(points, fits)

    rounded = jnp.exp(log_scale)
    scale = root(rounded**2 - points.step**2 / 12)  # Sheppard's correction.
    measurable = scale > points.step / 2
    status = first_that_holds(
        (~usable, Status.BAD_INPUT),
        (~measurable, Status.COLLAPSED),
        (has_spike(points, widths, loc, rounded) | is_clipped(points, loc, rounded), Status.SPIKE),
        ((mass < _LEAST_MASS) | is_flat(points, fits), Status.NO_PEAK),
        (has_rival(points, widths, loc, rounded), Status.AMBIGUOUS),
    )
    median = points.at((count - 1) // 2, count // 2).mean(axis=0)
    loc, scale = jnp.where(measurable, loc, median), jnp.where(measurable, scale, 0)
    errors = {"loc": of_loc, "scale": divide(of_log_scale * rounded**2, scale), "mass": of_mass}
    stderr = {name: jnp.where(measurable, error, jnp.nan) for name, error in errors.items()}
    loc, scale, mass = (jnp.where(usable, x, jnp.nan) for x in (loc, scale, jnp.minimum(mass, 1)))
    return PeakStats(loc, scale, mass, stderr, n, status)
