"""`plot`, and the picture of a `Fit` or of `Peaks` over the histogram of its sample.

`plot` takes any result with its data, and gives matplotlib's Axes. It hands lines, trends and peaks
in several columns to the files beside this one. The manual explains it in docs/guide.md, under
"Plots".
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpeak._data.checking.convert import as_numbers, on_host
from jaxpeak._data.checking.histogram import as_bins, is_histogram
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.sample import Sample, as_sample, in_memory
from jaxpeak._data.summarising.censoring import uncensor
from jaxpeak._frontends.canvas import (
    BACKGROUND_COLOUR,
    DATA_COLOUR,
    HEIGHT_INCHES,
    PEAK_COLOURS,
    WIDTH_INCHES,
    finish,
    new_axes,
    residual_panel,
    use_log_scale,
)
from jaxpeak._frontends.plot_lines import plot_lines
from jaxpeak._frontends.plot_multivariate import figure_size, plot_multivariate
from jaxpeak._frontends.plot_trend import plot_trend
from jaxpeak._multivariate.result import MultivariateFit
from jaxpeak._results.exports import (
    Outline,
    densities,
    outline_of,
    place_parameter,
    sample_facts,
    shows_lines,
    total_density,
    unit_of,
)
from jaxpeak._results.fit import Fit, Peaks
from jaxpeak._results.printing import to_precision
from jaxpeak._runtime.arrays import Array, Numeric
from jaxpeak._runtime.rowwise import to_host
from jaxpeak._runtime.status import Status
from jaxpeak._trend.results.trend import Trend

# The bins of the histogram are as fine as the sample, its rounding and its heaps allow.

# The narrowest bins that are tried divide the view into at least this many.
_FEWEST_BINS = 8
# They divide it into at most this many.
_MOST_BINS = 150
# Noise is weighed as if there were at most this many values; in more, the eye sees none.
_VISIBLE_SIZE = 5000
# Bars are jagged if neighbours differ this many times as much, in variance, as chance explains.
_JAGGED_VARIANCE_RATIO = 1.5
# Bins grow by up to this factor to escape that.
_MOST_GROWTH = 4.0
# Scott's rule: a bin is this many standard deviations over the cube root of n.
_SCOTT_FACTOR = 3.5
# These multiples of a power of ten are the round widths, on which values heap.
_ROUND_WIDTHS = (1, 2, 2.5, 5, 10, 20, 25)
# This many other widths are tried between them.
_OTHER_WIDTHS = 9


def _candidates(least: float, step: float) -> np.ndarray:
    """Return the bin widths to try, from `least` up, each a whole number of any rounding `step`.

    They are round numbers, on which values heap, and others between them.
    """
    decade = 10.0 ** np.floor(np.log10(least))
    round_numbers = decade * np.array(_ROUND_WIDTHS)
    widths = np.append(round_numbers, least * np.geomspace(1, _MOST_GROWTH, _OTHER_WIDTHS))
    widths = widths[(widths >= least) & (widths <= _MOST_GROWTH * least)]
    return np.unique(step * np.maximum(np.round(widths / step), 1) if step else widths)


def choose_edges(
    values: Array,
    shares: Array,
    view: tuple[float, float],
    peak_width: float,
    size: float,
    step: float,
    density: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the edges of the finest bins that do not look jagged around the fitted `density`.

    They start from Scott's rule for a peak of this width and size, and hold whole rounding steps.
    """
    low, high = view
    size = min(size, _VISIBLE_SIZE)
    least = _SCOTT_FACTOR * peak_width * size ** (-1 / 3)
    least = float(np.clip(least, (high - low) / _MOST_BINS, (high - low) / _FEWEST_BINS))
    origin: Any = low
    if step:  # Edges go half-way between the values that rounding allows.
        origin = values[np.argmin(np.abs(values - low))]
        origin -= step * (np.floor(max(origin - low, 0) / step) + 0.5)
    points = np.linspace(origin, high + _MOST_GROWTH * max(least, step), 2001)
    midpoints = (points[1:] + points[:-1]) / 2
    cumulative = np.append(0, np.cumsum(density(midpoints) * np.diff(points)))

    def edges_for(width: float) -> np.ndarray:
        """Return the edges of bins of this width that cover the view."""
        return origin + width * np.arange(max(np.ceil((high - origin) / width - 1e-3), 1) + 1)

    def jaggedness(edges: np.ndarray) -> float:
        """Return how much neighbouring residuals differ, in variance, over what chance explains."""
        seen = np.histogram(values, edges, weights=shares)[0]
        expected = np.diff(np.interp(edges, points, cumulative))
        residuals = 2 * (np.sqrt(seen) - np.sqrt(expected))
        return size * float(np.mean(np.diff(residuals) ** 2)) / 2 if seen.size > 1 else np.inf

    widths = _candidates(least, step)
    # A bin wider than the peak would hide it.
    options = [edges_for(w) for w in widths[widths <= max(peak_width, widths[0])]]
    # All smooth options tie, so the finest of them wins. If there is none, the least jagged does.
    return min(options, key=lambda edges: max(jaggedness(edges), _JAGGED_VARIANCE_RATIO))


# The view, and the drawing of a fit in it.

# The view leaves out this share of the data at each end.
_HIDDEN_TAIL_SHARE = 0.002
# It reaches no further from the peaks than this many of their widths, unless the bulk is there.
_FARTHEST_VIEW_WIDTHS = 25.0
# The bulk of the data is all but this share at each end.
_BULK_TAIL_SHARE = 0.15
# The view grows by no more than this factor to hold the bulk, or a narrow peak would be a line.
_MOST_WIDENING = 3.0
# The view's quantiles are read from at most this many values.
_QUANTILE_VALUES = 100_000
# The densities are drawn through this many evenly spaced points.
_CURVE_POINTS = 1200
# The density in a bin is averaged over this many points, for the bin's residual.
_POINTS_PER_BIN = 16
# A bar may be this much taller than the fit before the axis cuts it off as a spike.
_TALLEST_BAR_FACTOR = 2.5


def _view(values: Array, weights: Array | None, outline: Outline) -> tuple[float, float]:
    """Return a range that holds the peaks and most data, without far outliers or codes."""
    if values.size > _QUANTILE_VALUES:
        some = np.random.default_rng(0).integers(values.size, size=_QUANTILE_VALUES)
        values = values[some]
        weights = None if weights is None else weights[some]
    levels = [_HIDDEN_TAIL_SHARE, _BULK_TAIL_SHARE, 1 - _BULK_TAIL_SHARE, 1 - _HIDDEN_TAIL_SHARE]
    first, low, high, last = np.quantile(values, levels, method="inverted_cdf", weights=weights)
    if not outline.centres.size:
        return max(first, low - 2 * (high - low)), min(last, high + 2 * (high - low))
    centres, widths = outline
    left = np.min(centres - _FARTHEST_VIEW_WIDTHS * widths)
    right = np.max(centres + _FARTHEST_VIEW_WIDTHS * widths)
    bulk = values[(values > low) & (values < high)]
    wider_left = bulk.min(initial=left)
    wider_right = bulk.max(initial=right)
    if wider_right - wider_left < _MOST_WIDENING * (right - left):
        left, right = wider_left, wider_right
    near = values[(values >= max(first, left)) & (values <= min(last, right))]
    shown = np.concatenate([near, centres - 3 * widths, centres + 3 * widths])
    return shown.min(), shown.max()


def _edges(
    result: Fit | Peaks,
    values: Array,
    shares: Array,
    view: tuple[float, float],
    outline: Outline,
) -> np.ndarray:
    """Return the edges of the bins in which to draw these values, which have these shares."""
    facts = sample_facts(result)
    # The bins stop at a hard edge, unless a spike lies just past it.
    lowest = min(facts.hard_edges[0], values.min())
    highest = max(facts.hard_edges[1], values.max())
    low, high = np.clip(view, lowest, highest)
    return choose_edges(
        values,
        shares,
        view=(low, high),
        peak_width=outline.widths.min(initial=(high - low) / 4),
        size=facts.size,
        step=facts.rounding_step,
        density=lambda x: total_density(result, x),
    )


def _new_bins(
    result: Fit | Peaks, sample: Sample, censored: Any, outline: Outline
) -> tuple[Array, np.ndarray, Numeric]:
    """Return the edges and the shares of bins for a sample, and how many values they leave out."""
    sample = in_memory(sample, np.dtype(float))
    pooled: Numeric = 0.0
    unshown: Numeric = 0.0
    if censored is not None:
        sample, pools, unshown, _ = uncensor(sample, censored, None, np.dtype(float))
        pooled = pools.shares.sum()
    repeats, amounts = sample.amounts()
    values, repeats, amounts = (x[amounts > 0] for x in (sample.values, repeats, amounts))
    shares = amounts / amounts.sum() / (1 + pooled)
    even = sample.counts is None and sample.weights is None
    view = _view(values, None if even else shares, outline)
    edges = _edges(result, values, shares, view, outline)
    unshown += repeats[(values < edges[0]) | (values > edges[-1])].sum()
    return edges, np.histogram(values, edges, weights=shares)[0], unshown


def _own_bins(
    result: Fit | Peaks, histogram: Any, outline: Outline
) -> tuple[Array, np.ndarray, Numeric]:
    """Return the edges and the shares of the user's bins in view, and the count outside them."""
    counts, edges, _, unit = as_bins(histogram, None)
    counts = on_host(counts)
    edges = on_host(edges)
    edges = edges if unit is None else as_numbers(edges * unit, "edges", unit_of(result))
    centres = (edges[1:] + edges[:-1]) / 2
    low, high = _view(centres[counts > 0], counts[counts > 0], outline)
    first, last = np.flatnonzero((edges[1:] >= low) & (edges[:-1] <= high))[[0, -1]]
    shown = counts[first : last + 1]
    return edges[first : last + 2], shown / counts.sum(), counts.sum() - shown.sum()


def _draw_peaks(ax: Any, result: Fit | Peaks, x: np.ndarray, peaks: np.ndarray) -> None:
    """Draw each peak's density (peaks, points) at `x`, and shade the interval of its place."""
    name = place_parameter(result)
    limits = result.interval()
    masses = np.atleast_1d(result.mass)
    for i, density in enumerate(peaks):
        colour = PEAK_COLOURS[i % len(PEAK_COLOURS)]
        label = f"peak, mass {masses[i]:.2f}"
        (line,) = ax.plot(x, density, color=colour, linewidth=1.8, label=label)
        if name is None:
            continue
        value, low, high = (
            float(np.atleast_1d(v)[i]) for v in (result.params[name], *limits[name])
        )
        line.set_label(f"peak at {to_precision(value, high - low)}, mass {masses[i]:.2f}")
        span_label = f"95% interval for {name}" if i == len(peaks) - 1 else None
        ax.axvspan(low, high, color=colour, alpha=0.3, linewidth=0.8, label=span_label)


def _draw_residuals(ax: Any, result: Fit | Peaks, edges: Array, shares: np.ndarray) -> None:
    """Add a panel with the residual of each bin.

    The residuals are differences of square roots, which are about standard normal even in sparse
    bins.
    """
    widths = np.diff(edges)
    offsets = widths[:, None] * (np.arange(_POINTS_PER_BIN) + 0.5) / _POINTS_PER_BIN
    points = edges[:-1, None] + offsets
    mean_density = total_density(result, points.ravel()).reshape(points.shape).mean(axis=1)
    size = sample_facts(result).size
    seen = size * shares
    expected = size * (mean_density * widths)
    panel = residual_panel(ax, "residual (sd)")
    residuals = np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)
    panel.plot((edges[1:] + edges[:-1]) / 2, residuals, ".", color="black", markersize=4)


def _plot_fit(
    ax: Any, fit: Fit | Peaks, y: Any, residuals: bool, counts: Any, weights: Any, censored: Any
) -> Any:
    """Draw the histogram of `y` with the fit's curves on `ax`, and return it."""
    outline = outline_of(fit)
    if is_histogram(y):
        if not (counts is None and weights is None and censored is None):
            raise TypeError(
                "A histogram has its own counts, so give no counts, weights or censored."
            )
        edges, shares, hidden = _own_bins(fit, y, outline)
    else:
        counts = in_row_order(y, counts, "counts")
        weights = in_row_order(y, weights, "weights")
        sample = as_sample(as_numbers(y, "y", unit_of(fit)), counts, weights)
        edges, shares, hidden = _new_bins(fit, sample, censored, outline)
    bars = shares / np.diff(edges)
    ends = (edges[0], edges[-1])
    label = f"data ({hidden:,.0f} out of view)" if hidden else "data"
    ax.stairs(bars, edges, fill=True, color=DATA_COLOUR, label=label)

    # Extra points on each peak keep a narrow one from slipping between the others.
    close = outline.centres[:, None] + outline.widths[:, None] * np.linspace(-5, 5, 101)
    x = np.append(np.linspace(*ends, _CURVE_POINTS), close)
    x = np.sort(np.clip(x, *ends))
    peaks, background = densities(fit, x)
    total = peaks.sum(axis=0) + background
    ax.plot(x, total, color="black", linewidth=1, label="total", zorder=3)
    ax.plot(
        x, background, color=BACKGROUND_COLOUR, linestyle="--", linewidth=1.5, label="background"
    )
    _draw_peaks(ax, fit, x, peaks)

    height = max(peaks.max(initial=0), np.quantile(total, 0.95))
    top = 1.08 * min(max(bars.max(), total.max()), _TALLEST_BAR_FACTOR * height)
    ax.set(xlim=ends, ylim=(0, top), ylabel="density")
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(peaks) > 2 else {"loc": "best"}
    finish(ax, fit.status, **place)
    if residuals:
        _draw_residuals(ax, fit, edges, shares)
    return ax


def plot(
    fit: Fit | Peaks | Trend | MultivariateFit,
    y: Any,
    *,
    x: Any = None,
    sigma: Any = None,
    ax: Any = None,
    residuals: bool = False,
    counts: Any = None,
    weights: Any = None,
    censored: Any = None,
    log: bool = False,
) -> Any:
    """Draw the histogram, the peak or peaks, the background, their total and the 95% interval.

    For a trend, draw the rows coloured by membership, the curve with its 95% interval, and the
    peak's 2.5% and 97.5% limits. With several covariates, the axis is the fitted `loc`.

    For lines that `near` found in a spectrum, draw each on its continuum. With several, the whole
    spectrum is on the Axes, and each line has a panel among its `child_axes`.

    For a `MultivariateFit`, draw each pair of columns coloured by membership, with the peak's 50%
    and 95% ellipses. Beyond two columns, the panels are the `child_axes` of the Axes.

    Far outliers are left out of the view and counted in the legend. Returns the matplotlib Axes.

    Args:
        fit: A `Fit`, `Peaks`, `Trend` or `MultivariateFit` of one sample.
        y: That sample, with the `counts`, `weights` and `censored` that it was fitted with. For a
            histogram, the pair `(counts, edges)` or its object, whose own bins are then drawn.
        x: The covariates of a trend.
        sigma: The known errors that a trend or a `MultivariateFit` was fitted with.
        ax: The Axes to draw on. Default: those of a new figure.
        residuals: Whether to add a panel of standardised residuals below.
        log: Whether the vertical axis of a `Fit` or of `Peaks` is logarithmic.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal(5, 1, 400)
    >>> jaxpeak.plot(jaxpeak.fit(y), y).get_ylabel()
    'density'
    """
    if not isinstance(fit, Fit | Peaks | Trend | MultivariateFit):
        raise TypeError(
            "plot takes a Fit, Peaks or Trend, or a MultivariateFit, first, and then y; got "
            f"{type(fit).__name__}."
        )
    fit = to_host(fit)
    if isinstance(fit, Fit) and shows_lines(fit):
        if not (x is None and sigma is None and censored is None) or residuals:
            raise TypeError("The plot of lines has no x, sigma, censored or residuals.")
        return plot_lines(ax, fit, y, counts, weights, log)
    if log and not isinstance(fit, Fit | Peaks):
        raise TypeError("log is for the plot of a Fit or of Peaks.")
    if np.ndim(fit.status):
        raise ValueError("fit is a batch. Pick one, as with fit[0].")
    if fit.status == Status.BAD_INPUT:
        raise ValueError(f"There is no fit to plot. {Status.BAD_INPUT.message}")
    if isinstance(fit, MultivariateFit):
        if x is not None or censored is not None or residuals:
            raise TypeError("The plot of a MultivariateFit has no x, censored or residuals.")
        return plot_multivariate(ax or new_axes(*figure_size(fit)), fit, y, counts, weights, sigma)
    has_covariates = x is not None
    if isinstance(fit, Trend) != has_covariates or (not has_covariates and sigma is not None):
        raise TypeError(
            "A trend needs its covariates: plot(trend, y, x=x). Others take no x or sigma."
        )
    if isinstance(fit, Trend) and censored is not None:
        raise TypeError("A trend has no censored values.")
    ax = ax or new_axes(WIDTH_INCHES, HEIGHT_INCHES + residuals)
    if isinstance(fit, Trend):
        return plot_trend(ax, fit, x, y, residuals, counts=counts, weights=weights, sigma=sigma)
    _plot_fit(ax, fit, y, residuals, counts, weights, censored)
    if log:
        use_log_scale(ax, ax.patches[0].get_data().values)
    return ax
