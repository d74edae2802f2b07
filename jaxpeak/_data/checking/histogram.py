"""Check a histogram or a trace of intensities, and give each of its bins a variance.

`as_histogram` takes the user's bins and returns a `Histogram`. Intensities are shifted by a
pedestal so that they can be fitted as counts are, and their noise is estimated if it was not given.
The manual explains it in docs/spectra.md, under "Intensities".
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit, as_values, on_host, unit_of
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.sample import as_column, refuse_heights, require
from jaxpeak._runtime.arrays import Array, Stored, is_traced, namespace, without_gradient

# A trace needs this many bins to show its own noise. A shorter one must hold counts.
_FEWEST_BINS = 16
# Differences of this order leave the noise, and next to nothing of a line that is three bins wide.
_DIFFERENCE_ORDER = 4
# The noise is measured in stretches of this many bins, since it may change along the trace.
_STRETCH_BINS = 128
# Differences beyond this many times their median size are a line's, and are left out.
_CUT_MEDIANS = 5.0
# Noise that a detector or a filter has smoothed shows in full in sums of this many bins.
_SUMMED_BINS = 4
# The trace must hold this many of those sums for their scatter to be measured.
_FEWEST_SUMS = 40
# The noise counts as smoothed if the sums scatter this many times as much as expected.
_SMOOTHED_SCATTER_RATIO = 1.5
# A trace without any noise is taken to have this share of its range, which float32 can resolve.
_LEAST_NOISE_SHARE = 1e-4
# A trace is raised or lowered until its lowest bin is this many errors high.
_PEDESTAL_ERRORS = 10.0


class Histogram(NamedTuple):
    """The contents of m bins."""

    counts: Array  # (m,)
    edges: Array  # (m + 1,)
    variances: Array  # (m,): those of the counts, which they equal unless the entries had weights.


class Trace(NamedTuple):
    """A record of how intensities were made to pass for a histogram."""

    pedestal: Array  # The density that was added to all bins.
    extent: Array  # The distance between the outer edges.
    noise_is_known: bool


def is_histogram(data: Any) -> bool:
    """Return whether `data` is like an object of `hist`, or a pair from `np.histogram`."""
    if isinstance(data, tuple) and len(data) == 2 and all(hasattr(x, "__len__") for x in data):
        return len(data[1]) == len(data[0]) + 1
    return hasattr(data, "to_numpy") and hasattr(data, "variances")


def as_bins(counts: Any, edges: Any) -> tuple[Stored, Stored, Stored | None, Unit]:
    """Return the bins' values, their edges, any variances that they came with, and the unit."""
    variances = None
    if edges is None:
        whole = counts
        parts = whole.to_numpy() if hasattr(whole, "to_numpy") else whole
        if not (isinstance(parts, tuple) and len(parts) == 2):
            raise TypeError(
                "Give counts and edges, as np.histogram returns them, or one object whose "
                "to_numpy() returns those of a histogram with one axis."
            )
        counts, edges = parts
        variances = whole.variances() if hasattr(whole, "variances") else None
    unit = unit_of(edges)
    counts = as_column(counts, "counts")
    edges = as_column(edges, "edges")
    if edges.size != counts.size + 1:
        raise ValueError(
            f"edges must have one entry more than counts, but they have {edges.size} and "
            f"{counts.size}. Counts come first; for centres, use fit(centres, counts=counts)."
        )
    if variances is not None:
        variances = as_column(variances, "variances")
    return counts, edges, variances, unit


def _scatter(differences: np.ndarray) -> float:
    """Return the standard deviation of those differences that no line has touched."""
    sizes = np.abs(differences)
    typical = np.median(sizes) or sizes.mean()  # Coarsely rounded values seldom differ.
    return float(np.sqrt(np.mean(sizes[sizes <= _CUT_MEDIANS * typical] ** 2)))


def _unit_differences(values: np.ndarray, order: int) -> np.ndarray:
    """Return differences that have the variance of the values' own independent errors."""
    return np.diff(values, order) / np.sqrt(math.comb(2 * order, order))


def estimated_noise(values: np.ndarray) -> np.ndarray:
    """Return the standard error of each bin of a trace, from the differences between bins."""
    size = np.ptp(values)
    values = values / size  # Squares of the trace's own unit could overflow.

    # Measure the noise in each stretch, and interpolate between their middles.
    differences = _unit_differences(values, _DIFFERENCE_ORDER)
    stretches = np.array_split(differences, max(differences.size // _STRETCH_BINS, 1))
    middles = (np.arange(len(stretches)) + 0.5) * values.size / len(stretches)
    noise = np.interp(np.arange(values.size), middles, list(map(_scatter, stretches)))
    noise = np.maximum(noise, _LEAST_NOISE_SHARE)

    # Differences of neighbours understate smoothed noise, so check them against sums of bins.
    if values.size >= _SUMMED_BINS * _FEWEST_SUMS:
        usable = values.size - values.size % _SUMMED_BINS
        sums = values[:usable].reshape(-1, _SUMMED_BINS).sum(axis=1) / np.sqrt(_SUMMED_BINS)
        differences = _unit_differences(sums, 2) / noise[:usable:_SUMMED_BINS][1:-1]
        # The lower third of them is clear of lines even in a crowded trace.
        excess = np.quantile(np.abs(differences), 1 / 3) / NormalDist().inv_cdf(2 / 3)
        noise *= excess if excess > _SMOOTHED_SCATTER_RATIO else 1
    return size * noise


def are_counts(values: Stored) -> bool:
    """Return whether to treat these values as counts, and not as intensities.

    Traced values cannot be inspected, and a few bins cannot show their noise, so both are counts.
    """
    if is_traced(values) or values.size < _FEWEST_BINS:
        return True
    values = on_host(values)
    return bool(np.all((values >= 0) & (values % 1 == 0)))


def _bin_errors(sigma: Any, given: Any, bins: int) -> Array:
    """Return `sigma` as one error for each bin, in the unit and row order of the `given` values.

    Under a transformation, errors that are not all positive and finite become NaN.
    """
    errors = as_values(in_row_order(given, sigma, "sigma"), "sigma", unit_of(given))
    if errors.shape not in ((), (bins,)):
        raise ValueError(f"sigma must be one number, or one for each of the {bins} bins.")
    errors = errors.astype(float) if is_traced(errors) else on_host(errors)
    xp = namespace(errors)
    is_valid = require(
        xp.all((errors > 0) & (errors < np.inf)), "sigma must be positive and finite."
    )
    return xp.broadcast_to(xp.where(is_valid, errors, np.nan), (bins,))


def as_histogram(counts: Any, edges: Any, sigma: Any) -> tuple[Histogram, Trace | None, Unit]:
    """Return a histogram, and what was done to make one if the bins hold intensities."""
    values, edges, variances, unit = as_bins(counts, edges)
    if sigma is not None and variances is not None:
        raise TypeError("This histogram has its own variances, so give no sigma.")
    if sigma is None and (variances is not None or are_counts(values)):
        if variances is None and not is_traced(values, edges):
            refuse_heights(values, np.diff(on_host(edges)))
        variances = values if variances is None else variances
        return Histogram(values, edges, variances), None, unit

    # The bins hold intensities.
    values = values.astype(float) if is_traced(values) else on_host(values)
    ends = edges.astype(float) if is_traced(edges) else on_host(edges)
    xp = namespace(values)
    require(
        xp.isfinite(values).all(),
        "The intensities must be finite. Cut the trace, or fill its gaps and give them a sigma.",
    )
    require(values.max() > values.min(), "The intensities are all equal.")
    errors = estimated_noise(values) if sigma is None else _bin_errors(sigma, counts, values.size)
    xp = namespace(values, errors, ends)
    widths = xp.diff(ends)
    with np.errstate(all="ignore"):  # Bad edges are refused later.
        lowest_wanted = _PEDESTAL_ERRORS * xp.median(errors)
        pedestal = without_gradient(((lowest_wanted - values) / widths).max())
    histogram = Histogram(values + pedestal * widths, edges, errors**2)
    return histogram, Trace(pedestal, widths.sum(), sigma is not None), unit
