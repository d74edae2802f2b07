"""Fit the densest normal peak of every lane at once, in one compiled program.

`solve` takes `LanePoints`, and gives a `PeakStats` in standard units. It starts from each lane's
shortest stretch, makes three local fits, chooses between them, lets plain moments take over for
photon counts, and sets the status. Arrays have shape (lanes,) unless another is stated.

A lane is one sample, and its points are its sorted values or the means of equal groups of them.
`points.size` counts the points, `points.n` the values, and `points.step` is the rounding step. A
stretch is a run of consecutive points. Standard units are the data's own, less a centre and divided
by a scale.

The manual explains it in docs/method.md, under "Many lanes".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.loop import first_that_holds
from jaxpeak._peak_stats.points import FEWEST_VALUES, NO_STRETCH, LanePoints
from jaxpeak._peak_stats.result import PeakStats
from jaxpeak._runtime.arrays import Array, Flag, divide, root
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.status import Status

# The local fit: a normal fitted by gamma divergence (Kanamori & Fujisawa, 2015)
#
# A value at `z` scales from the peak has the weight `exp(-gamma * z**2 / 2)`. So a larger `gamma`
# heeds the background less, and a smaller one uses the peak's own values better.

# That weight is called the window. A step widens the variance seen through it by at most this many
# times the factor that it expects.
_MOST_GROWTH = 1.5
# The window is at least this many rounding steps wide, or it would pick out one level.
_LEAST_WINDOW_STEPS = 1.5
# Beyond this many widths of the window, a weight is below round-off.
_NO_WEIGHT_WINDOWS = 9.0
# This keeps the fit finite if its window holds nothing, or only one value.
_TINY = 1e-10


class LocalFit(NamedTuple):
    """A normal fitted to the values near it."""

    loc: Array
    scale: Array
    mass: Array  # It exceeds one if the top is flatter than a normal's.
    gamma: Array  # It is less than was asked for if rounding forced a wider window.
    unsettled: Array  # This is the last step of loc, which counts as error.

    @property
    def estimates(self) -> Array:
        """Return loc, log(scale) and mass, stacked as (3, lanes)."""
        return jnp.stack([self.loc, jnp.log(self.scale), self.mass])

    def errors(self, points: LanePoints) -> Array:
        """Return the standard errors (3, lanes) of the `estimates`.

        They are those of a normal peak that lies apart from the other values.
        """
        gamma = self.gamma
        mass = jnp.clip(self.mass, 1 / points.n, 1)
        # The variances are the asymptotic ones of this weighted fit. At gamma zero they are the
        # usual 1 / n for loc (in squared scales), 1 / 2n for log(scale), and the binomial one for
        # mass.
        wide = 1 + 2 * gamma
        # This is the variance of loc, in squared scales.
        relative_variance = covariance_of_locs(gamma, gamma) / (mass * points.n)
        # `square` is the mean square of a member's influence on the mass. It is one at gamma zero.
        bend = gamma * (1 + gamma) / (2 * wide)
        square = (1 + gamma) / jnp.sqrt(wide) * ((1 - gamma / 2 + bend) ** 2 + 2 * bend**2)
        loc_variance = relative_variance * self.scale**2 + self.unsettled**2
        log_scale_variance = relative_variance * (1 / 2 + 3 / 4 * gamma**2 / wide)
        # The last term is there because a single point is always in doubt.
        mass_variance = mass * jnp.maximum(square - mass, 0) / points.n + 1 / points.size**2
        return jnp.sqrt(jnp.stack([loc_variance, log_scale_variance, mass_variance]))


def covariance_of_locs(gamma: Array, other: Array) -> Array:
    """Return the covariance of the locs of two fits to one normal sample, at two gammas.

    It is in units of the variance of the sample's mean.
    """
    ratio = (1 + gamma) * (1 + other) / (1 + gamma + other)
    return ratio * jnp.sqrt(ratio)


def _scoring_step(points: LanePoints, old: LocalFit, gamma: Array) -> LocalFit:
    """Return the normal that would show the data's weight, mean and variance through the window.

    The window is a Gaussian weight around the `old` fit. Distances are in units of its width.
    """
    window = jnp.maximum(old.scale / jnp.sqrt(gamma), _LEAST_WINDOW_STEPS * points.step)
    gamma = (old.scale / window) ** 2
    distance = (points.values - old.loc[None]) * (1 / window)[None]
    distance = jnp.clip(distance, -_NO_WEIGHT_WINDOWS, _NO_WEIGHT_WINDOWS)
    weight = jnp.exp(-(distance**2) / 2)
    total = weight.sum(axis=0) + _TINY
    mean, square = ((weight * distance**power).sum(axis=0) / total for power in (1, 2))
    share = total / points.size
    # This is Bessel's k / (k - 1) for the k values in the window, held to at most three.
    bessel = 1 + 1 / jnp.maximum(share * points.n - 1, 0.5)
    variance = jnp.maximum(square - mean**2, _TINY) * bessel
    # The growth is the normal's variance over the part of it that the window lets through.
    # Through a window of unit width, N(m, v) shows the mean m / g, the variance v / g and the
    # weight exp(-m^2 / 2g) / sqrt(g), where g = 1 + v is the growth. The result inverts these.
    growth = 1 / jnp.maximum(1 - variance, 1 / (_MOST_GROWTH * (1 + gamma)))
    return LocalFit(
        loc=old.loc + window * mean * growth,
        scale=window * jnp.sqrt(variance * growth),
        mass=share * jnp.sqrt(growth) * jnp.exp(jnp.minimum(mean**2 * growth, 1) / 2),
        gamma=gamma,
        unsettled=window * mean * growth,
    )


def local_fit(points: LanePoints, start: LocalFit, gamma: Array, steps: int) -> LocalFit:
    """Return the fit at this `gamma`, after `steps` scoring steps from `start`.

    The number of steps is fixed, so that no lane waits for another and autodiff is exact.
    """
    return jax.lax.fori_loop(0, steps, lambda _, old: _scoring_step(points, old, gamma), start)


# The start: the shortest stretch of each lane

# A stretch holds at least this share of the values.
_STRETCH_SHARE = 0.3
# It holds this many times sqrt(n) values more, so that it is no chance clump.
_CLUMP_MARGIN = 1.5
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


def starting_span(points: LanePoints) -> Array:
    """Return the number of gaps from a stretch's first point to its last.

    A stretch never needs more than half of the lane's points.
    """
    share = jnp.minimum(_STRETCH_SHARE + _CLUMP_MARGIN / jnp.sqrt(points.n), 0.5)
    return jnp.floor(share * points.size)


def _scale_of_stretch(points: LanePoints, width: Array) -> Array:
    """Return the scale of a normal peak whose shortest stretch has this width."""
    return _SCALE_PER_WIDTH * width * points.size / starting_span(points)


def shortest_stretch(points: LanePoints) -> tuple[LocalFit, Array]:
    """Return the normal that the shortest stretch suggests, and all stretches' widths.

    The widths have shape (points, lanes), with one for the stretch that begins at each point.
    """
    span = starting_span(points)
    one = jnp.ones_like(points.n)
    widths = points.stretches(span)
    # Copies of one value, as from saturation, are no peak. They come last.
    widths = jnp.where(widths > points.step[None] / 2, widths, NO_STRETCH / 2)
    first = jnp.argmin(widths, axis=0).astype(span.dtype)
    low, high = points.at(first, first + span)
    scale = _scale_of_stretch(points, high - low + points.step)
    scale *= 1 + _SHORTFALL / (points.n - FEWEST_VALUES + 0.5)
    # Only loc and scale matter to the first step. The other fields are placeholders.
    start = LocalFit(loc=(low + high) / 2, scale=scale, mass=one, gamma=one, unsettled=0 * one)
    return start, widths


def held_to_stretch(points: LanePoints, start: LocalFit, widths: Array, estimates: Array) -> Array:
    """Return `estimates` (3, lanes), moved back to the shortest stretch if they lie far from it.

    A few values say so little about their scale that a fit can widen to take in an outlier. Its
    errors are left as they are, since the stretch may also be a chance clump.
    """
    span = starting_span(points)
    width = jnp.maximum(widths.min(axis=0), points.step)
    distance = jnp.abs(estimates[0] - start.loc) - _ROUNDING_SHIFT * points.step
    distance *= span / (points.size - span - 1) / width
    # This share of the way back to the stretch rises from none to all, so that nothing jumps.
    share = jnp.clip((distance - _FREE_DISTANCE) / (_LOST_DISTANCE - _FREE_DISTANCE), 0, 1)
    stretch = start._replace(scale=_scale_of_stretch(points, width), mass=(span + 1) / points.size)
    return estimates + share[None] * (stretch.estimates - estimates)


# Photon counts, whose level is their mean, since their skew puts their peak below it

# The mean takes in the values within this many scales of the peak.
_REACH_SCALES = 4.0
# It reaches this many steps further, for the long tail of a low rate. Under one Poisson count in
# 10,000 lies beyond that.
_REACH_STEPS = 3.0
# A lane may differ from Poisson counts by this many standard errors.
_CHANCE_ERRORS = 3.0
# Averaging in groups may take this share off its variance besides.
_GROUPING_LOSS = 0.05
# Some count must be over this many steps. Zeros with hits of one height look like any low rate.
_LEAST_TOP_STEPS = 1.2
# The peak lies about this many steps below the mean. A larger standard error hides that, and the
# peak is then the better answer, since faint sources move it less.
_USUAL_BIAS_STEPS = 0.25


def moments_of_counts(
    points: LanePoints, estimates: Array, errors: Array
) -> tuple[LocalFit, Array]:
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
    mass = total / points.size
    n = jnp.maximum(mass * points.n, 2)
    variance = ((distance**2).sum(axis=0) / total - shift**2) * n / (n - 1)

    # `level` is the peak's distance from the data's own zero, and `level + shift` is their mean.
    level = loc - points.zero
    # Poisson counts would have the `expected` variance, to within this factor.
    expected = (level + shift) * points.step
    # The logarithm of a sample's variance has the standard error sqrt(2 / n).
    factor = jnp.exp(_CHANCE_ERRORS * jnp.sqrt(2 / n))
    most_variance = expected * factor
    least_variance = (1 - _GROUPING_LOSS) * expected / factor
    are_counts = (variance < most_variance) & (variance > least_variance)
    are_counts &= jnp.abs(shift) < points.step / 2 + errors[0]
    are_counts &= level + distance.max(axis=0) > _LEAST_TOP_STEPS * points.step
    are_counts &= level + distance.min(axis=0) > -points.step / 2
    are_counts &= errors[0] < _USUAL_BIAS_STEPS * points.step
    spread = jnp.where(are_counts, root(variance), scale)
    zero = jnp.zeros_like(loc)
    moments = LocalFit(loc=loc + shift, scale=spread, mass=mass, gamma=zero, unsettled=zero)
    return moments, are_counts


# Signs that a lane's normal is not to be trusted

# Ties matter within this many scales of the peak.
_NEAR_SCALES = 3.0
# This many more ties than expected can be chance.
_CHANCE_TIES = 3
# Further ties in up to this share of the points do little harm.
_HARMLESS_SHARE = 0.03
# A top is flat if its normal would need more than this mass.
_MOST_MASS = 1.03
# The mass must exceed that by this many standard errors.
_FLAT_ERRORS = 3
# A stretch rivals the shortest one if their widths agree within this many standard errors.
_RIVAL_ERRORS = 2


def has_spike(points: LanePoints, widths: Array, loc: Array, scale: Array) -> Flag:
    """Return whether more points near the peak are tied than rounding alone would explain.

    Rounding makes most ties in the densest of the starting stretches, whose `widths` are (points,
    lanes).
    """
    # That stretch has `expected` points at each level. A spike is a run of over `most` equal
    # points: twice as many, with margins for chance and for what is harmless.
    expected = starting_span(points) * points.step / widths.min(axis=0)
    most = 2 * expected + 3 * jnp.sqrt(expected) + _CHANCE_TIES + _HARMLESS_SHARE * points.size
    tied = points.stretches(jnp.minimum(most, points.size)) < points.step[None] / 2
    is_near = jnp.abs(points.values - loc[None]) < _NEAR_SCALES * scale[None]
    return (tied & is_near).any(axis=0)


def is_clipped(points: LanePoints, loc: Array, scale: Array) -> Array:
    """Return whether an end near the peak holds over twice the points of the next two steps."""
    clipped = jnp.zeros_like(loc, bool)
    for end in points.at(0 * points.size, points.size - 1):  # The least and the largest point.
        steps = jnp.abs(points.values - end[None]) * (1 / points.step)[None]
        # A point at the end counts for one, and a point in the next two steps for minus two.
        excess = jnp.where(steps < 0.5, 1.0, jnp.where(steps < 2.5, -2.0, 0)).sum(axis=0)
        clipped |= (excess > _CHANCE_TIES) & (jnp.abs(end - loc) < _NEAR_SCALES * scale)
    return clipped


def is_flat(points: LanePoints, fits: list[LocalFit]) -> Array:
    """Return whether the values end too soon for the curvature at their top, as uniform ones do."""
    # The third row of the errors is that of the mass.
    least_masses = [fit.mass - _FLAT_ERRORS * fit.errors(points)[2] for fit in fits]
    return jnp.stack(least_masses).max(axis=0) > _MOST_MASS


def has_rival(points: LanePoints, widths: Array, loc: Array, scale: Array) -> Flag:
    """Return whether a stretch outside the peak's core is about as short as the shortest.

    `widths` (points, lanes) are those of the starting stretches.
    """
    # The gap runs from loc to the nearer end of each stretch.
    gap = jnp.abs(points.values + widths / 2 - loc[None]) - widths / 2
    # A stretch holds this many values, and the log-ratio of two widths has the variance 2 / held.
    held = starting_span(points) * points.n / points.size
    widest = widths.min(axis=0) * (1 + _RIVAL_ERRORS * jnp.sqrt(2 / held))
    as_short = widths <= widest[None]
    is_outside = gap > (scale + points.step)[None]
    return (as_short & is_outside).any(axis=0)


# The whole program: three local fits, the choice between them, and the status

# Bias matters more as the noise falls, so the first gamma grows as the fourth root of n. It is one
# for a lane of this many values.
_UNIT_GAMMA_SIZE = 15.0
# The first gamma grows no further than this.
_MOST_GAMMA = 3.0
# Three fits follow each other, with these shares of the first gamma.
_GAMMA_RATIOS = (1.0, 0.45, 0.2)
# They take these numbers of steps.
_SCORING_STEPS = (3, 2, 2)
# The next fit is adopted if it lies within so many standard errors of their difference (Lepski's
# method). The first test is the more lenient, since a false alarm there keeps the noisiest fit.
_CRITICAL_ERRORS = 3.3, 2.2
# Within this of the critical value it is adopted in part, so that the estimate does not jump.
_SOFTNESS_ERRORS = 1.1
# Where the fits differ beyond their noise, another sample could choose otherwise. This share of
# that excess adds to the variance, but no more than the first fit's own.
_DOUBT_OF_CHOICE = 0.5
# A peak cannot be measured if its scale is under half a rounding step. Without rounding, that step
# is this share of the start's scale.
_FINEST_SHARE = 1e-3
# The difference of two fits has at least this share of the sharper one's variance, so that it is
# never zero where their gammas are equal.
_LEAST_CHANGE_VARIANCE = 1e-3
# A lighter peak than this is a mere piece of the start.
_LEAST_MASS = 0.15
# Two values mirror each other within this share of a step, which allows only for round-off.
_MIRROR_SLACK = 0.01


class LaneSettings(NamedTuple):
    """The settings that every cached program takes. This one has nothing to set."""

    is_built_in: bool = True


def _noise_of_change(points: LanePoints, sharp: LocalFit, gentle: LocalFit) -> Array:
    """Return the standard errors (3, lanes) of the difference of two fits to a normal peak.

    The `sharp` fit has the larger gamma, and the `gentle` one the smaller.
    """
    a = sharp.gamma
    b = gentle.gamma
    # The variance V(a, a) - 2 V(a, b) + V(b, b) of the difference is V(a, a) (1 - shared). That
    # ratio is derived for loc, and serves for the other two estimates as well.
    shared = (2 * covariance_of_locs(a, b) - covariance_of_locs(b, b)) / covariance_of_locs(a, a)
    return sharp.errors(points) * jnp.sqrt(jnp.maximum(1 - shared, _LEAST_CHANGE_VARIANCE))[None]


def _chosen(points: LanePoints, fits: list[LocalFit]) -> tuple[Array, Array]:
    """Return the estimates and errors (3, lanes) of the gentlest fit that agrees with sharper ones.

    `fits` go from sharp to gentle, that is, by falling gamma. A background on both sides biases
    only the scale and the mass, so they have a test of their own.
    """
    estimates = fits[0].estimates
    errors = fits[0].errors(points)
    adopted = jnp.ones_like(estimates)
    for sharp, gentle, critical in zip(fits[:-1], fits[1:], _CRITICAL_ERRORS, strict=True):
        change = gentle.estimates - sharp.estimates
        change_in_errors = jnp.abs(change) / _noise_of_change(points, sharp, gentle)
        margin = (critical - change_in_errors) / _SOFTNESS_ERRORS
        # Each test adopts a share of the change, from none of it to all.
        by_loc, by_scale, _ = jnp.clip((1 + margin) / 2, 0, 1)
        by_both = jnp.minimum(by_loc, by_scale)
        adopted *= jnp.stack([by_loc, by_both, by_both])
        estimates += adopted * change
        errors += adopted * (gentle.errors(points) - sharp.errors(points))
    first = fits[0]
    last = fits[-1]
    excess = (last.estimates - first.estimates) ** 2 - _noise_of_change(points, first, last) ** 2
    doubt = jnp.clip(_DOUBT_OF_CHOICE * excess, 0, first.errors(points) ** 2)
    return estimates, jnp.sqrt(errors**2 + doubt)


def _without_lone_values(points: LanePoints) -> tuple[LanePoints, Array]:
    """Return the points with each lane made constant that is nearly so, and the share it keeps.

    Beside a majority of equal values, one or two others are too few to be a peak or to show a
    rounding step, unless they mirror each other. Lanes that are too short also become constant,
    which keeps their derivatives finite.
    """
    count = jnp.maximum(points.size, FEWEST_VALUES)
    # The median is the origin of the standard units.
    equal = (points.values == 0).astype(count.dtype).sum(axis=0)
    lowest, median, highest = points.at(0 * count, (count - 1) // 2, count - 1)
    # Two values mirror each other about that origin if their sum is zero.
    mirrored = jnp.abs(lowest + highest) < _MIRROR_SLACK * points.step
    has_lone_values = (count - equal < jnp.minimum(equal, FEWEST_VALUES)) & ~mirrored
    is_short = points.n < FEWEST_VALUES
    is_constant = has_lone_values | is_short
    points = points._replace(
        values=jnp.where(is_constant[None], jnp.where(is_short, 0, median)[None], points.values),
        size=count,
        n=jnp.maximum(points.n, FEWEST_VALUES),
        step=jnp.where(is_constant, 1, points.step),
    )
    return points, jnp.where(has_lone_values, equal / count, 1)


@cached_program
def solve(_: LaneSettings, points: LanePoints) -> PeakStats:
    """Return the peak of each lane, in standard units."""
    usable = points.n >= FEWEST_VALUES
    points, kept = _without_lone_values(points)
    start, widths = shortest_stretch(points)
    is_rounded = points.step > 0
    points = points._replace(step=jnp.maximum(points.step, _FINEST_SHARE * start.scale))

    # Each local fit starts from the one before it.
    gamma = jnp.minimum(jnp.sqrt(jnp.sqrt(points.n / _UNIT_GAMMA_SIZE)), _MOST_GAMMA)
    fits = []
    latest = start
    for ratio, steps in zip(_GAMMA_RATIOS, _SCORING_STEPS, strict=True):
        latest = local_fit(points, latest, ratio * gamma, steps)
        fits.append(latest)
    estimates, errors = _chosen(points, fits)
    estimates = held_to_stretch(points, start, widths, estimates)

    # Plain moments take over in the lanes that hold photon counts.
    moments, are_counts = moments_of_counts(points, estimates, errors)
    are_counts &= is_rounded
    loc, log_scale, mass = jnp.where(are_counts[None], moments.estimates, estimates)
    loc_error, log_scale_error, mass_error = jnp.where(
        are_counts[None], moments.errors(points), errors
    )

    rounded = jnp.exp(log_scale)  # This scale still includes the rounding.
    # This is Sheppard's correction. Counts are whole by nature, and were never rounded.
    scale = root(rounded**2 - jnp.where(are_counts, 0, points.step**2 / 12))
    measurable = are_counts | (scale > points.step / 2)
    # Counts at a low rate end abruptly at zero, which is no fault in them.
    is_cut = is_clipped(points, loc, rounded) & ~are_counts
    has_flat_top = is_flat(points, fits) & ~are_counts
    # The peak may be just one level of blurred rounding that the lane is too short to confirm.
    may_be_one_level = rounded < points.possible_step / 2
    status = first_that_holds(
        (~usable, Status.BAD_INPUT),
        (~measurable, Status.COLLAPSED),
        (has_spike(points, widths, loc, rounded) | is_cut, Status.SPIKE),
        ((mass < _LEAST_MASS) | has_flat_top, Status.NO_PEAK),
        (has_rival(points, widths, loc, rounded) | may_be_one_level, Status.AMBIGUOUS),
    )

    # A peak that is too narrow to measure lies at the median, with no scale and no errors.
    median = points.at((points.size - 1) // 2, points.size // 2).mean(axis=0)
    loc = jnp.where(measurable, loc, median)
    scale = jnp.where(measurable, scale, 0)
    # The correction takes a constant off the variance, so scale * d(scale) = rounded^2 * d(log).
    scale_error = divide(log_scale_error * rounded**2, scale)
    stderr: dict[str, Array] = {
        "loc": jnp.where(measurable, loc_error, jnp.nan),
        "scale": jnp.where(measurable, scale_error, jnp.nan),
        "mass": jnp.where(measurable, mass_error, jnp.nan),
    }
    mass = kept * jnp.minimum(mass, 1)
    loc, scale, mass = (jnp.where(usable, x, jnp.nan) for x in (loc, scale, mass))
    return PeakStats(loc=loc, scale=scale, mass=mass, stderr=stderr, n=points.n, status=status)
