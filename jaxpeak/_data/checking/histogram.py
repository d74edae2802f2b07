"""A histogram or a trace of intensities, with its edges and the variance of each bin."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit, as_values, on_host, unit_of
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.sample import as_column, refuse_heights, require
from jaxpeak._runtime.arrays import Array, is_traced, namespace, without_gradient

# A trace needs this many bins to show its own noise. A shorter one must hold counts.
_FEWEST_BINS = 16
# Differences of this order leave the noise, and next to nothing of a line that is three bins wide.
_DIFFERENCE_ORDER = 4
# The noise is measured in stretches of this many bins, since it may change along the trace.
_STRETCH_BINS = 128
# Differences beyond this many times their median size are a line's, and are left out.
_CUT_MEDIANS = 5.0
# Noise that a detector or a filter has smoothed shows in full in sums of this many bins. The trace
# must hold so many of those sums, and they must scatter this many times as much as expected.
_SUMMED_BINS = 4
_FEWEST_SUMS = 40
_PLAINLY_SMOOTHED = 1.5
# A trace without any noise is taken to have this share of its range, which float32 can resolve.
_LEAST_NOISE = 1e-4
# A trace that is negative or lies high is moved until its lowest bin is this many errors high.
_PEDESTAL_ERRORS = 10.0


class Histogram(NamedTuple):
    counts: Array
    edges: Array
    variances: Array  # Of the counts; they differ from them if the entries had weights.


class Trace(NamedTuple):
    """How intensities were made to pass for a histogram."""

    pedestal: Array  # The density that was added to all bins.
    extent: Array  # The distance between the outer edges.
    noise_is_known: bool


def is_histogram(data: Any) -> bool:
    """Whether `data` is an object like those of `hist`, or a pair as `np.histogram` returns."""
    if isinstance(data, tuple) and len(data) == 2 and all(hasattr(x, "__len__") for x in data):
        return len(data[1]) == len(data[0]) + 1
    return hasattr(data, "to_numpy") and hasattr(data, "variances")


def as_bins(counts: Any, edges: Any) -> tuple[Array, Array, Array | None, Unit]:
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
    return counts, edges, None if variances is None else as_column(variances, "variances"), unit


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
    differences = _unit_differences(values, _DIFFERENCE_ORDER)
    stretches = np.array_split(differences, max(differences.size // _STRETCH_BINS, 1))
    middles = (np.arange(len(stretches)) + 0.5) * values.size / len(stretches)
    noise = np.interp(np.arange(values.size), middles, list(map(_scatter, stretches)))
    noise = np.maximum(noise, _LEAST_NOISE)
    if values.size >= _SUMMED_BINS * _FEWEST_SUMS:
        usable = values.size - values.size % _SUMMED_BINS
        sums = values[:usable].reshape(-1, _SUMMED_BINS).sum(axis=1) / np.sqrt(_SUMMED_BINS)
        differences = _unit_differences(sums, 2) / noise[:usable:_SUMMED_BINS][1:-1]
        # The lower third of them is clear of lines even in a crowded trace.
        excess = np.quantile(np.abs(differences), 1 / 3) / NormalDist().inv_cdf(2 / 3)
        noise *= excess if excess > _PLAINLY_SMOOTHED else 1
    return size * noise


def are_counts(values: Array) -> bool:
    """Return whether these are counts. Traced values cannot be inspected, so they are."""
    if is_traced(values) or values.size < _FEWEST_BINS:
        return True
    values = on_host(values)
    return bool(np.all((values >= 0) & (values % 1 == 0)))


def _bin_errors(sigma: Any, given: Any, bins: int) -> Array:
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
        return Histogram(values, edges, values if variances is None else variances), None, unit

    values, ends = (x.astype(float) if is_traced(x) else on_host(x) for x in (values, edges))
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
        lift = without_gradient(((_PEDESTAL_ERRORS * xp.median(errors) - values) / widths).max())
        pedestal = xp.where(values.min() < 0, lift, xp.minimum(lift, 0))
    histogram = Histogram(values + pedestal * widths, edges, errors**2)
    return histogram, Trace(pedestal, widths.sum(), sigma is not None), unit
