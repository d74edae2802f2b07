"""The bins of a plot's histogram: as fine as the sample, its rounding and its heaps allow."""

from collections.abc import Callable

import numpy as np

_FEWEST_BINS, _MOST_BINS = 8, 150
# Noise is weighed as if there were at most this many values; in more, the eye sees none.
_VISIBLE_SIZE = 5000
# Bars are jagged if neighbours differ this many times as much, in variance, as chance explains.
_JAGGED = 1.5
# Bins grow by up to this factor to escape that.
_MOST_GROWTH = 4.0
# Scott's rule: a bin is this many standard deviations over the cube root of n.
_SCOTT = 3.5
# Round widths, in powers of ten; and how many others are tried between them.
_ROUND_WIDTHS, _OTHER_WIDTHS = (1, 2, 2.5, 5, 10, 20, 25), 9


def _candidates(least: float, step: float) -> np.ndarray:
    """Widths from `least` up: round numbers, on which values heap, and others between them."""
    decade = 10.0 ** np.floor(np.log10(least))
    round_numbers = decade * np.array(_ROUND_WIDTHS)
    widths = np.append(round_numbers, least * np.geomspace(1, _MOST_GROWTH, _OTHER_WIDTHS))
    widths = widths[(widths >= least) & (widths <= _MOST_GROWTH * least)]
    return np.unique(step * np.maximum(np.round(widths / step), 1) if step else widths)


def choose_edges(
    values: np.ndarray,
    shares: np.ndarray,
    view: tuple[float, float],
    peak_width: float,
    size: float,
    step: float,
    density: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The finest bins that do not look jagged around the fitted `density`.

    They start from Scott's rule for a peak of this width and size, and hold whole rounding steps.
    """
    low, high = view
    size = min(size, _VISIBLE_SIZE)
    least = _SCOTT * peak_width * size ** (-1 / 3)
    least = float(np.clip(least, (high - low) / _MOST_BINS, (high - low) / _FEWEST_BINS))
    origin = low
    if step:  # Edges go half-way between the values that rounding allows.
        origin = values[np.argmin(np.abs(values - low))]
        origin -= step * (np.floor(max(origin - low, 0) / step) + 0.5)
    points = np.linspace(origin, high + _MOST_GROWTH * max(least, step), 2001)
    cumulative = np.append(0, np.cumsum(density((points[1:] + points[:-1]) / 2) * np.diff(points)))

    def edges_for(width: float) -> np.ndarray:
        return origin + width * np.arange(max(np.ceil((high - origin) / width - 1e-3), 1) + 1)

    def jaggedness(edges: np.ndarray) -> float:
        seen = np.histogram(values, edges, weights=shares)[0]
        residuals = 2 * (np.sqrt(seen) - np.sqrt(np.diff(np.interp(edges, points, cumulative))))
        return size * float(np.mean(np.diff(residuals) ** 2)) / 2 if seen.size > 1 else np.inf

    widths = _candidates(least, step)
    # A bin wider than the peak would hide it.
    options = [edges_for(w) for w in widths[widths <= max(peak_width, widths[0])]]
    return min(options, key=lambda edges: max(jaggedness(edges), _JAGGED))
