"""The compiled part: a start, three local fits, the choice between them, and the status."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, root
from jaxpeak._numerics.compiled import cached_program
from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._numerics.status import Status
from jaxpeak._peak_stats.counts import moments_of_counts
from jaxpeak._peak_stats.diagnosis import has_rival, has_spike, is_clipped, is_flat
from jaxpeak._peak_stats.local_normal import LocalFit, covariance_of_locs, local_fit
from jaxpeak._peak_stats.points import FEWEST_VALUES, Points
from jaxpeak._peak_stats.result import PeakStats
from jaxpeak._peak_stats.start import held_to_stretch, shortest_stretch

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
# Two values mirror each other within this share of a step, which allows only for round-off.
_MIRROR_SLACK = 0.01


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


def _without_lone_values(points: Points) -> tuple[Points, Array]:
    """Return the points with each lane made constant that is nearly so, and the share it keeps.

    Beside a majority of equal values, one or two others are too few to be a peak or to show a
    rounding step, unless they mirror each other. Lanes that are too short also become constant,
    which keeps their derivatives finite.
    """
    count = jnp.maximum(points.count, FEWEST_VALUES)
    # The median is the origin of the standard units.
    equal = (points.values == 0).astype(count.dtype).sum(axis=0)
    lowest, median, highest = points.at(0 * count, (count - 1) // 2, count - 1)
    mirrored = jnp.abs(lowest + highest) < _MIRROR_SLACK * points.step
    has_lone_values = (count - equal < jnp.minimum(equal, FEWEST_VALUES)) & ~mirrored
    is_short = points.n < FEWEST_VALUES
    is_constant = has_lone_values | is_short
    points = points._replace(
        values=jnp.where(is_constant[None], jnp.where(is_short, 0, median)[None], points.values),
        count=count,
        n=jnp.maximum(points.n, FEWEST_VALUES),
        step=jnp.where(is_constant, 1, points.step),
    )
    return points, jnp.where(has_lone_values, equal / count, 1)


@cached_program
def solve(_: Settings, points: Points) -> PeakStats:
    """The peak of each lane, in standard units."""
    usable = points.n >= FEWEST_VALUES
    points, kept = _without_lone_values(points)
    start, widths = shortest_stretch(points)
    is_rounded = points.step > 0
    points = points._replace(step=jnp.maximum(points.step, _FINEST * start.scale))
    fits = list[LocalFit]()
    gamma = jnp.minimum(jnp.sqrt(jnp.sqrt(points.n / _UNIT_GAMMA_AT)), _MOST_GAMMA)
    for ratio, steps in zip(_GAMMA_RATIOS, _STEPS, strict=True):
        fits.append(local_fit(points, fits[-1] if fits else start, ratio * gamma, steps))
    estimates, errors = _chosen(points, fits)
    estimates = held_to_stretch(points, start, widths, estimates)
    moments, are_counts = moments_of_counts(points, estimates, errors)
    are_counts &= is_rounded
    loc, log_scale, mass = jnp.where(are_counts[None], moments.estimates, estimates)
    of_loc, of_log_scale, of_mass = jnp.where(are_counts[None], moments.errors(points), errors)

    rounded = jnp.exp(log_scale)
    # This is Sheppard's correction. Counts are whole by nature, and were never rounded.
    scale = root(rounded**2 - jnp.where(are_counts, 0, points.step**2 / 12))
    measurable = are_counts | (scale > points.step / 2)
    # Counts at a low rate end abruptly at zero, which is no fault in them.
    is_cut = is_clipped(points, loc, rounded) & ~are_counts
    has_flat_top = is_flat(points, fits) & ~are_counts
    may_be_one_level = rounded < points.possible_step / 2
    status = first_that_holds(
        (~usable, Status.BAD_INPUT),
        (~measurable, Status.COLLAPSED),
        (has_spike(points, widths, loc, rounded) | is_cut, Status.SPIKE),
        ((mass < _LEAST_MASS) | has_flat_top, Status.NO_PEAK),
        (has_rival(points, widths, loc, rounded) | may_be_one_level, Status.AMBIGUOUS),
    )
    median = points.at((points.count - 1) // 2, points.count // 2).mean(axis=0)
    loc, scale = jnp.where(measurable, loc, median), jnp.where(measurable, scale, 0)
    errors = {"loc": of_loc, "scale": divide(of_log_scale * rounded**2, scale), "mass": of_mass}
    stderr = {name: jnp.where(measurable, error, jnp.nan) for name, error in errors.items()}
    mass = kept * jnp.minimum(mass, 1)
    loc, scale, mass = (jnp.where(usable, x, jnp.nan) for x in (loc, scale, mass))
    return PeakStats(loc, scale, mass, stderr, points.n, status)
