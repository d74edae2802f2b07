"""The plot of lines on their continuum: the whole spectrum, and a panel for each line.

`plot_lines` takes the `Fit` of one line or of a batch, with its sample or histogram, and gives the
Axes. The manual explains it in docs/guide.md, under "Plots".
"""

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
    HEIGHT_INCHES,
    PEAK_COLOURS,
    WIDTH_INCHES,
    finish,
    new_axes,
    use_log_scale,
)
from jaxpeak._results.exports import line_curves, place_asked_for, status_name, unit_of
from jaxpeak._results.fit import Fit
from jaxpeak._results.printing import to_precision
from jaxpeak._runtime.status import Status

# The lines' panels stand in rows of this many.
_PANELS_ACROSS = 4
# Each row of panels is this high.
_PANEL_INCHES = 1.7
# The whole spectrum is this high.
_OVERVIEW_INCHES = 2.8
# Its labels take this much room below it.
_LABELS_INCHES = 0.75
# The left and lower margins of a new figure, and the width and height that they leave, as shares.
_MARGINS = 0.07, 0.05, 0.91, 0.93
# A sample is drawn in this many bins in a line's window.
_WINDOW_BINS = 48
# It is drawn in this many bins across the whole spectrum.
_OVERALL_BINS = 2000


def figure_size(lines: int) -> tuple[float, float]:
    """Return the width and the height in inches for so many lines."""
    rows = math.ceil(lines / _PANELS_ACROSS)
    return 1.3 * WIDTH_INCHES, _OVERVIEW_INCHES + _LABELS_INCHES + rows * _PANEL_INCHES


class _Spectrum(NamedTuple):
    """The data. They are drawn as the total in a bin of the usual width, or as a density."""

    profile: Profile
    is_binned: bool
    unit_width: float

    def bars(self, low: Any, high: Any, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights and the edges between two places: the data's own bins, or so many."""
        borders = self.profile.borders
        first, last = np.searchsorted(self.profile.positions, [low, high])
        places: Any = borders[first : last + 1] if self.is_binned else []
        places = places if len(places) > 1 else np.linspace(low, high, bins + 1)
        edges, totals, _ = self.profile.below(np.asarray(places))
        edges, first = np.unique(edges, return_index=True)
        return self.unit_width * np.diff(totals[first]) / np.diff(edges), edges


def _spectrum(fit: Fit, y: Any, counts: Any, weights: Any) -> _Spectrum:
    """Return the user's sample or histogram as a spectrum, in the unit of the fit."""
    if not is_histogram(y):
        counts = in_row_order(y, counts, "counts")
        weights = in_row_order(y, weights, "weights")
        sample = in_memory(
            as_sample(as_numbers(y, "y", unit_of(fit)), counts, weights), np.dtype(float)
        )
        values, repeats, weight, squares = exact_atoms(sample)
        scale = repeats.sum() / weight.sum()
        profile = profile_of(values, weight * scale, squares * scale**2, None, True)
        return _Spectrum(profile, is_binned=False, unit_width=1)
    if counts is not None or weights is not None:
        raise TypeError("A histogram has its own counts, so give no counts or weights.")
    values, edges, _, unit = as_bins(y, None)
    values = on_host(values)
    edges = on_host(edges)
    edges = edges if unit is None else as_numbers(edges * unit, "edges", unit_of(fit))
    profile = profile_of((edges[1:] + edges[:-1]) / 2, values, np.abs(values), edges, False)
    return _Spectrum(profile, is_binned=True, unit_width=float(np.median(np.diff(edges))))


def _label(line: Any) -> str:
    """Return a line's place and area as text, with its status if that is doubtful."""
    if line.status in (Status.NO_PEAK, Status.BAD_INPUT):
        near = place_asked_for(line)
        return f"no line near {near:.6g}" if np.isfinite(near) else "no line"
    area, low, high = line.area()
    text = f"area {to_precision(area, high - low)}"
    if "loc" in line.params:
        text = f"{to_precision(line.loc, 10 * line.stderr['loc'])}: {text}"
    return text if line.converged else f"{text} ({status_name(line)})"


def _draw_line(ax: Any, line: Any, spectrum: _Spectrum, log: bool) -> None:
    """Draw a line's window: the data, the continuum, and the line on it if there is one."""
    places, continuum, total = line_curves(line, spectrum.unit_width)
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
            places, continuum, total = line_curves(line, spectrum.unit_width)
            top = np.argmax(total - continuum)  # A neighbour in the window may be taller.
            ax.plot(places, total, color=PEAK_COLOURS[0], linewidth=1)
            ax.plot(places[top], total[top], marker=7, color=PEAK_COLOURS[0])
    ax.set_xlim(edges[0], edges[-1])
    if log:
        use_log_scale(ax, heights)

    across = min(len(lines), _PANELS_ACROSS)
    step = _PANEL_INCHES / _OVERVIEW_INCHES
    # The spectrum gives up the lower part of its place to the panels.
    left, bottom, width, height = ax.get_position().bounds
    share = _OVERVIEW_INCHES / figure_size(len(lines))[1]
    ax.set_position([left, bottom + (1 - share) * height, width, share * height])
    for i, line in enumerate(lines):
        row, column = divmod(i, across)
        # These are shares of the spectrum's Axes. The rest of a panel's place is for its labels.
        bottom = -_LABELS_INCHES / _OVERVIEW_INCHES - (row + 0.68) * step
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
        ax = ax or new_axes(WIDTH_INCHES, HEIGHT_INCHES)
        _draw_line(ax, fit, spectrum, log)
        finish(ax, fit.status, loc="best")
    ax.set_ylabel("per bin" if spectrum.is_binned else "values per unit")
    return ax
