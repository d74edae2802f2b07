"""Find rounding that ties do not show, because the values have since been moved a little.

A flat field turns each level of a detector into a narrow cluster, here called a tooth, and
interpolated pixels put a few values between the teeth. Such a sample is still one rounded hill.

In `propose_step`, the spectrum of a histogram proposes a step. In `confirm_step`, the values then
have to confirm it, since evenly spaced groups have the same spectrum. Unlike groups, a hill goes on
in light teeth in its tails. Every array has one row or one entry for each sample, in NumPy or in
JAX. The manual explains it in docs/method.md, under "Summarising the data".

A hill is a distribution with one summit, and a lattice is a set of evenly spaced levels. A spike is
one value that is far commoner than its neighbours, and a heap is a favoured round number.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._runtime.arrays import Array, Numeric, divide, namespace, sum_by_index

# The core is the shortest range with this share of the values. That is more than any one tooth
# holds, unless the noise is under half a step and so cannot be measured.
_CORE_SHARE = 0.69
# The core is sought from this many starting levels, which is enough to set a scale.
_CORE_STARTS = 5
# The teeth are sought in a range of this many cores, or six standard deviations to each side.
_CORES_IN_RANGE = 6
# The core spans most of a step or more, so the range has at least this many teeth.
_FEWEST_TEETH = 4
# The spectrum is divided by this power of the frequency, so that a lattice beats its harmonics.
_HARMONIC_PENALTY = 0.25
# Coherence is the mean cosine of the values' phases: one on a lattice, and zero without one.
# A blur of a third of a step leaves this much, which is too faint a ripple to pass for peaks.
_LEAST_COHERENCE = 0.1
# From this coherence on, the values that lie between the teeth are a small minority.
_CLEAR_COHERENCE = 0.7
# Teeth that are ties need this much, since a few common values fit some lattice roughly.
_EXACT_COHERENCE = 0.85
# Teeth are alike, so the others fall short of the median's own coherence by no more than this.
_COHERENCE_SLACK = 0.3
# A ripple must rise by this many standard errors, since noise has many frequencies to choose from.
_SPECTRUM_ERRORS = 5.0
# The teeth beside the median's own must show the lattice by this many standard errors together.
_LATTICE_ERRORS = 4.0
# One tooth is there if it shows by this many standard errors, which takes three values.
_TOOTH_ERRORS = 2.0
# The tails must show it by this many standard errors times the coherence, which takes five values.
_TAIL_ERRORS = 3.0
# They must also keep this share of the coherence. An error in the step costs them the most.
_TAIL_COHERENCE = 0.4
# A tail is the outer teeth that hold under this share together. A heavier tooth may be a group.
_TAIL_SHARE = 0.045
# Tails in which a normal hill would have more than this many sharp values cannot be missed.
_OBVIOUS_TAIL_VALUES = 15.0
# A hill with less noise than this, in steps, is taken for one peak with two light neighbours.
_LEAST_NOISE_STEPS = 0.45


class ProposedStep(NamedTuple):
    """A step that is worth testing, or zero; and the range in which it was found."""

    step: Array
    median: Array
    low: Array
    high: Array


class Lattice(NamedTuple):
    """Teeth that lie at `origin` plus whole steps. A step of zero says that there are none."""

    origin: Array
    step: Array
    possible_step: Array  # Also set where there are too few values to tell teeth from groups.


def _spectra(points: Array, low: Array, high: Array, bins: int) -> Array:
    """Return the amplitudes (samples, frequencies) of histograms from `low` to `high`."""
    xp = namespace(points)
    place = (points - low[:, None]) * divide(bins, high - low)[:, None]
    # One more bin at each end takes the points outside, and the first also any that overflow.
    index = xp.where(place >= 0, xp.minimum(place, bins) + 1, 0).astype(xp.int32)
    slots = bins + 2
    if xp is np:
        flat_index = index + slots * np.arange(len(points))[:, None]
        counts: Array = np.bincount(flat_index.ravel(), minlength=slots * len(points)).reshape(
            -1, slots
        )
        return np.abs(np.fft.rfft(counts[:, 1:-1].astype(points.dtype)))
    counts = jax.vmap(sum_by_index, (0, 0, None))(index, xp.ones_like(points), slots)
    # The transform is a product with a matrix, which keeps a sharded batch on its devices.
    # Whole turns are taken off in integers, so that float32 keeps the angles' digits.
    turns = xp.outer(xp.arange(bins), xp.arange(bins // 2 + 1)) % bins
    angles = xp.arange(bins, dtype=points.dtype) * (2 * math.pi / bins)
    real = counts[:, 1:-1] @ xp.cos(angles)[turns]
    imaginary = counts[:, 1:-1] @ xp.sin(angles)[turns]
    return xp.hypot(real, imaginary)


def propose_step(points: Array, count: Array, n: Array, bins: int) -> ProposedStep:
    """Return the step of the strongest ripple in a histogram, if it is beyond chance.

    The first `count` of the sorted `points` (samples, points) are evenly spaced quantiles of `n`
    values, and any others lie far above.
    """
    xp = namespace(points)
    dtype = points.dtype

    def at(rows: Array, index: Array) -> Array:
        """Return the entries of each row at that row's `index`, which is rounded down."""
        return xp.take_along_axis(rows, index.astype(xp.int32), axis=1)

    def quantiles(levels: Array | list[float]) -> Array:
        """Return each sample's quantiles at these levels, as (samples, levels)."""
        last = xp.maximum(count - 1, 0)
        return at(points, np.asarray(levels, dtype)[None] * last[:, None] + 0.5)

    # The range of the histogram is a few cores wide, around the median.
    starts = np.linspace(0, 1 - _CORE_SHARE, _CORE_STARTS)
    core = (quantiles(starts + _CORE_SHARE) - quantiles(starts)).min(axis=1)
    median = quantiles([0.5])[:, 0]
    low = median - _CORES_IN_RANGE / 2 * core
    high = median + _CORES_IN_RANGE / 2 * core

    spectrum = _spectra(points, low, high, bins)
    # The hill's own spectrum only falls, so a ripple is a place where it has risen again.
    heights = spectrum[:, _FEWEST_TEETH:-1]
    rises = heights > spectrum[:, _FEWEST_TEETH - 1 : -2]
    penalty = np.arange(_FEWEST_TEETH, bins // 2, dtype=dtype) ** -_HARMONIC_PENALTY
    best = _FEWEST_TEETH + xp.argmax(heights * penalty[None] * rises.astype(dtype), axis=1)
    around_best = best[:, None] + xp.arange(-1, 2, dtype=best.dtype)[None]
    before, top, after = at(spectrum, around_best).T
    # A parabola through the three heights places the frequency between whole numbers.
    offset = xp.clip(divide(after - before, 2 * (2 * top - before - after)), -1, 1)
    step = (high - low) / (best.astype(dtype) + offset)

    # The ripple is measured from the lowest point of the spectrum at lower frequencies.
    is_lower = xp.arange(bins // 2 + 1, dtype=best.dtype)[None] <= best[:, None]
    trough = xp.where(is_lower, spectrum, np.inf).min(axis=1)
    rise = divide(top - trough, spectrum[:, 0])
    # `rise` is on the scale of a coherence, whose standard error is 1 / sqrt(2 n).
    stands_out = (rise > _LEAST_COHERENCE) & (rise * xp.sqrt(2 * n) > _SPECTRUM_ERRORS)
    return ProposedStep(step=xp.where(stands_out, step, 0), median=median, low=low, high=high)


def confirm_step(proposal: ProposedStep, values: Array, counts: Array) -> Lattice:
    """Return the lattice, if the values are one hill that was rounded to the proposed step.

    `values` (samples, values) are sorted, and `counts` says how many each one stands for.
    """
    xp = namespace(proposal, values, counts)
    step, median, low, high = (x[:, None] for x in proposal)
    inside = (values >= low) & (values <= high)
    counts = xp.where(inside, counts, 0)
    place = xp.where(inside, values - median, 0) * divide(1, step)

    def total(x: Array) -> Array:
        """Return the sum of `x` over each sample's values in the range, as (samples, 1)."""
        return (counts * x.astype(counts.dtype)).sum(axis=1, keepdims=True)

    # The values' mean phase says where the teeth lie, in steps from the median.
    angle = 2 * math.pi * place
    shift = xp.arctan2(total(xp.sin(angle)), total(xp.cos(angle))) / (2 * math.pi)
    tooth = xp.round(place - shift)  # The median's own tooth is number zero.
    cosine = xp.cos(2 * math.pi * (place - shift))

    def coherence_of(where: Array, wave: Array) -> Array:
        """Return the mean of `wave` over the chosen values."""
        return divide(total(xp.where(where, wave, 0)), total(where))

    def shows(where: Array, errors: Numeric) -> Array:
        """Return whether these values favour the teeth, by so many standard errors."""
        # Without teeth the phases are uniform, and each cosine has mean zero and variance 1/2.
        return total(xp.where(where, cosine, 0)) > errors * xp.sqrt(total(where) / 2)

    # First, the values must form a comb of like teeth.
    # A spike at the median would lie on any lattice, so its tooth has no say.
    others = tooth != 0
    coherence = coherence_of(others, cosine)
    # The overtone is the coherence at twice the frequency, since cos(2x) = 2 cos(x)^2 - 1.
    overtone = coherence_of(others, 2 * cosine**2 - 1)
    # A blur weakens the overtone far more than the ripple. Heaps on a smooth hill do not.
    is_comb = (coherence > _CLEAR_COHERENCE) | (overtone < coherence / 2)
    is_comb &= shows(others, _LATTICE_ERRORS)
    is_comb &= coherence > coherence_of(~others, cosine) - _COHERENCE_SLACK

    # Second, the comb must go on in the tails, as a hill does and groups do not.
    size = total(inside)
    level = divide(xp.cumsum(counts, axis=1) - counts / 2, size)
    # The body runs from the tooth `first` to `last`, and has at least the middle three.
    body = xp.where(xp.abs(level - 0.5) < 0.5 - _TAIL_SHARE, tooth, 0)
    first = xp.minimum(body.min(axis=1, keepdims=True), -1)
    last = xp.maximum(body.max(axis=1, keepdims=True), 1)
    in_tails = (tooth < first) | (tooth > last)
    # Stray values around groups can favour the teeth by chance, but not nearly as much as the rest.
    has_tails = shows(in_tails, _TAIL_ERRORS * coherence)
    has_tails &= coherence_of(in_tails, cosine) > _TAIL_COHERENCE * coherence

    # Third, the teeth next to the median's own must be there.
    far_left, left, right, far_right = (shows(tooth == k, _TOOTH_ERRORS) for k in (-2, -1, 1, 2))
    # A group of measurements is no single value, so a tooth that is one needs no tails.
    # It counts as one if over half of the median's tooth equals the median.
    is_exact = 2 * total(values == median) > total(~others)
    has_three_teeth = (left & right) | (left & far_left) | (right & far_right)
    is_nearly_rounded = has_three_teeth & (coherence > _EXACT_COHERENCE)
    # In a blurred tooth, copies of a value, as from a resample, are no further evidence.
    is_distinct = (xp.diff(values, axis=1) > 0) & (counts[:, 1:] > 0)
    copies = size / (1 + is_distinct.astype(size.dtype).sum(axis=1, keepdims=True))
    is_blurred = left & right & shows(inside, _SPECTRUM_ERRORS * xp.sqrt(xp.maximum(copies, 1)))
    is_sure = is_comb & xp.where(is_exact, is_nearly_rounded, is_blurred & has_tails)

    # A lattice without tails is still possible if the sample is too small to show them.
    mean_tooth = divide(total(tooth), size)
    # Rounding adds a twelfth of a squared step to the variance (Sheppard's correction).
    noise_variance = divide(total((tooth - mean_tooth) ** 2), size) - 1 / 12
    border = (last - first + 1) / 2
    # This is near the share of a normal hill that lies beyond the border on either side.
    tail_share = xp.exp(-divide(border**2 / 2, noise_variance)) / 3
    could_hide = size * tail_share * coherence**2 < _OBVIOUS_TAIL_VALUES
    could_hide &= noise_variance > _LEAST_NOISE_STEPS**2
    is_possible = is_sure | (is_comb & is_blurred & could_hide)
    return Lattice(
        origin=(median + step * shift)[:, 0],
        step=xp.where(is_sure, step, 0)[:, 0],
        possible_step=xp.where(is_possible, step, 0)[:, 0],
    )
