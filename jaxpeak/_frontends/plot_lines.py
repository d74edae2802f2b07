"""A picture of lines on their continuum: the whole spectrum, and a panel for each line."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import as_numbers, on_host
from jaxpeak._data.checking.histogram import as_bins, is_histogram
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.sample import as_sample, in_memory
from jaxpeak._data.summarising.lines import Profile, profile_of
from jaxpeak._data.summarising.tally import exact_atoms
from jaxpeak._frontends.canvas import (
    BACKGROUND_COLOUR,
    DATA_COLOUR,
    HEIGHT,
    PEAK_COLOURS,
    WIDTH,
    finish,
    new_axes,
    use_log_scale,
)
from jaxpeak._results.fit import Fit
from jaxpeak._results.printing import to_precision
from jaxpeak._runtime.status import Status

# Panels stand in rows of this many, each this many inches high.
_PANELS_ACROSS = 4
_PANEL_HEIGHT = 1.7
# The whole spectrum is this many inches high, and its labels take as much as this below it.
_OVERVIEW_HEIGHT = 2.8
_LABELS_HEIGHT = 0.75
# The left and lower margins of a new figure, and the width and height that they leave.
_MARGINS = 0.07, 0.05, 0.91, 0.93
# A sample is drawn in this many bins in a line's window, and in this many overall.
_WINDOW_BINS = 48
_OVERALL_BINS = 2000
# Enough for a curve to look smooth.
_CURVE_POINTS = 600


def shows_lines(fit: Fit) -> bool:
    """Return whether this is a line, a fit of intensities, or the fits at a list of places."""
    view = fit._details.view
    if view is None or np.ndim(fit.status) > 1:
        return False
    if np.ndim(fit.status):
        return np.unique(view.near).size == view.near.size and np.ptp(fit.n) == 0
    return bool(view.is_window or view.is_trace)


def figure_size(lines: int) -> tuple[float, float]:
    """Return the width and the height in inches for so many lines."""
    rows = math.ceil(lines / _PANELS_ACROSS)
    return 1.3 * WIDTH, _OVERVIEW_HEIGHT + _LABELS_HEIGHT + rows * _PANEL_HEIGHT


class _Spectrum(NamedTuple):
    """The data. They are drawn as the total in a bin of the usual width, or as a density."""

    profile: Profile
    is_binned: bool
    unit_width: float

    def bars(self, low: float, high: float, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights and the edges between two places: the data's own bins, or so many."""
        borders = self.profile.borders
        first, last = np.searchsorted(self.profile.positions, [low, high])
        places = borders[first : last + 1] if self.is_binned else []
        places = places if len(places) > 1 else np.linspace(low, high, bins + 1)
        edges, totals, _ = self.profile.below(np.asarray(places))
        edges, first = np.unique(edges, return_index=True)
        return self.unit_width * np.diff(totals[first]) / np.diff(edges), edges


def _spectrum(fit: Fit, y: Any, counts: Any, weights: Any) -> _Spectrum:
    if not is_histogram(y):
        counts = in_row_order(y, counts, "counts")
        weights = in_row_order(y, weights, "weights")
        sample = in_memory(
            as_sample(as_numbers(y, "y", fit._unit), counts, weights), np.dtype(float)
        )
        values, repeats, weight, squares = exact_atoms(sample)
        scale = repeats.sum() / weight.sum()
        return _Spectrum(
            profile_of(values, weight * scale, squares * scale**2, None, True), False, 1
        )
    if counts is not None or weights is not None:
        raise TypeError("A histogram has its own counts, so give no counts or weights.")
    values, edges, _, unit = as_bins(y, None)
    values = on_host(values)
    edges = on_host(edges)
    edges = edges if unit is None else as_numbers(edges * unit, "edges", fit._unit)
    profile = profile_of((edges[1:] + edges[:-1]) / 2, values, np.abs(values), edges, False)
    return _Spectrum(profile, True, float(np.median(np.diff(edges))))


class _Curves(NamedTuple):
    places: np.ndarray
    continuum: np.ndarray
    total: np.ndarray


def _curves(line: Any, unit_width: float) -> _Curves:
    """Return the fitted continuum, and the line on it, over the window that was fitted."""
    details = line._details
    nodes = details.frame.restore(details.table.nodes)
    low, high = details.frame.restore(details.table.tail_starts)
    close = line.loc + line.scale * np.linspace(-5, 5, 101) if "loc" in line.params else []
    places = np.sort(np.clip(np.append(np.linspace(low, high, _CURVE_POINTS), close), low, high))
    inside = (nodes >= low) & (nodes <= high)
    continuum = np.interp(places, nodes[inside], details.view.continuum[inside])
    peak = line.mass / details.visible * np.exp(line.mixture.log_densities(places)[:, 0])
    to_bars = details.total * unit_width
    return _Curves(places, to_bars * continuum, to_bars * (continuum + peak))


def _label(line: Any) -> str:
    if line.status in (Status.NO_PEAK, Status.BAD_INPUT):
        near = line._details.view.near
        return "no line" + f" near {near:.6g}" * bool(np.isfinite(near))
    area, low, high = line.area()
    text = f"area {to_precision(area, high - low)}"
    if "loc" in line.params:
        text = f"{to_precision(line.loc, 10 * line.stderr['loc'])}: {text}"
    return text if line.converged else f"{text} ({line._verdict})"


def _draw_line(ax: Any, line: Any, spectrum: _Spectrum, log: bool) -> None:
    """Draw a line's window: the data, the continuum, and the line on it if there is one."""
    places, continuum, total = _curves(line, spectrum.unit_width)
    heights, edges = spectrum.bars(places[0], places[-1], _WINDOW_BINS)
    floor = min(heights.min(), 0)
    ax.stairs(heights, edges, baseline=floor, fill=True, color=DATA_COLOUR, label="data")
    if line.status != Status.NO_PEAK:
        ax.plot(places, total, color=PEAK_COLOURS[0], linewidth=1.5, label=_label(line))
        ax.plot(places, continuum, "--", color=BACKGROUND_COLOUR, linewidth=1.2, label="continuum")
        heights = np.append(heights, total)
    margin = 0.15 * np.ptp(heights)
    ax.set_xlim(places[0], places[-1])
    ax.set_ylim(max(heights.min() - margin, floor), heights.max() + margin)
    if log:
        use_log_scale(ax, heights)


def _draw_all(ax: Any, lines: list[Any], spectrum: _Spectrum, log: bool) -> None:
    """Draw the whole spectrum with its lines marked, and below it a panel for each."""
    borders = spectrum.profile.borders
    heights, edges = spectrum.bars(borders[0], borders[-1], _OVERALL_BINS)
    ax.stairs(heights, edges, baseline=None, color="grey", linewidth=0.6, label="data")
    for line in lines:
        if line.status != Status.NO_PEAK:
            places, _, total = _curves(line, spectrum.unit_width)
            ax.plot(places, total, color=PEAK_COLOURS[0], linewidth=1)
            ax.plot(places[total.argmax()], total.max(), marker=7, color=PEAK_COLOURS[0])
    ax.set_xlim(edges[0], edges[-1])
    if log:
        use_log_scale(ax, heights)

    across = min(len(lines), _PANELS_ACROSS)
    step = _PANEL_HEIGHT / _OVERVIEW_HEIGHT
    # The spectrum gives up the lower part of its place to the panels.
    left, bottom, width, height = ax.get_position().bounds
    share = _OVERVIEW_HEIGHT / figure_size(len(lines))[1]
    ax.set_position([left, bottom + (1 - share) * height, width, share * height])
    for i, line in enumerate(lines):
        row, column = divmod(i, across)
        bottom = -_LABELS_HEIGHT / _OVERVIEW_HEIGHT - (row + 0.68) * step
        panel = ax.inset_axes([(column + 0.16) / across, bottom, 0.8 / across, 0.68 * step])
        _draw_line(panel, line, spectrum, log)
        panel.set_title(_label(line), fontsize="small")
        panel.locator_params(axis="x", nbins=3)
        panel.tick_params(which="both", labelsize="x-small")
        panel.spines[["top", "right"]].set_visible(False)


@np.errstate(all="ignore")
def plot_lines(ax: Any, fit: Fit, y: Any, counts: Any, weights: Any, log: bool) -> Any:
    """Draw one line or a batch of them on `ax`, or on a new figure, and return the Axes."""
    if np.any(fit.status == Status.BAD_INPUT):
        raise ValueError(f"There is no fit to plot. {Status.BAD_INPUT.message}")
    spectrum = _spectrum(fit, y, counts, weights)
    if np.ndim(fit.status):
        if ax is None:
            ax = new_axes(*figure_size(len(fit.status)))
            ax.set_position(_MARGINS)
        _draw_all(ax, [fit[i] for i in range(len(fit.status))], spectrum, log)
        ax.spines[["top", "right"]].set_visible(False)
    else:
        ax = ax or new_axes(WIDTH, HEIGHT)
        _draw_line(ax, fit, spectrum, log)
        finish(ax, fit.status, loc="best")
    ax.set_ylabel("per bin" if spectrum.is_binned else "values per unit")
    return ax
