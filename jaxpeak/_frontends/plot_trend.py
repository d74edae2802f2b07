"""The plot of a trend over its rows.

`plot_trend` takes a `Trend` and the rows that it was fitted to, draws on the given Axes, and gives
them back. The manual explains it in docs/guide.md, under "Plots".
"""

from typing import Any

import numpy as np

from jaxpeak._data.checking.convert import as_numbers
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.rows import Header, as_errors
from jaxpeak._data.checking.sample import as_sample, in_memory
from jaxpeak._frontends.canvas import (
    DATA_COLOUR,
    finish,
    matplotlib_module,
    membership_style,
    residual_panel,
    rows_label,
    some_rows,
)
from jaxpeak._results.text import printable
from jaxpeak._runtime.arrays import usual_promotion
from jaxpeak._trend.checking.covariates import Labels, require_rows
from jaxpeak._trend.results.exports import (
    band_at,
    coded_points,
    covariate_labels,
    membership_at,
    response_unit,
    z_scores_at,
)
from jaxpeak._trend.results.trend import Trend

# This many points are enough for a curve to look smooth.
_CURVE_POINTS = 400
# The view reaches this many times the height of the peak's band beyond it, if there are rows.
_FARTHEST_VIEW_BANDS = 1.5


def _drawn_rows(
    trend: Trend, x: Any, y: Any, counts: Any, weights: Any, sigma: Any
) -> tuple[Any, Any, Any, int]:
    """Return the points, y and sigma of the rows to draw, and how many rows the fit used.

    If the fit used too many to draw, some of them are taken at random.
    """
    points = coded_points(trend, in_row_order(y, x, "x"))
    unit = response_unit(trend)
    counts = in_row_order(y, counts, "counts")
    weights = in_row_order(y, weights, "weights")
    sample = as_sample(as_numbers(y, "y", unit), counts, weights)
    sigma = as_errors(sigma, y, sample.values.shape, Header(None, (unit,)))
    require_rows(len(points), sample.values.size)
    points, sample, sigma = in_memory((points, sample, sigma), np.dtype(float))
    used = (sample.amounts()[1] > 0) & np.isfinite(points).all(axis=1)
    some = some_rows(used)
    return points[some], sample.values[some], None if sigma is None else sigma[some], used.sum()


def _label_across(ax: Any, labels: Labels) -> None:
    """Name the horizontal axis after a has_one_covariate covariate, in its own terms."""
    ax.set_xlabel(printable(labels.names[0]), parse_math=False)
    if labels.calendar:
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


@np.errstate(all="ignore")
@usual_promotion()
def plot_trend(ax: Any, trend: Trend, x: Any, y: Any, residuals: bool, **others: Any) -> Any:
    """Draw the rows, the curve and its limits on `ax`, and return it.

    `others` are the rows' `counts`, `weights` and `sigma`. The horizontal axis is the covariate if
    there is one numeric one, and otherwise the fitted centre.
    """
    points, y, sigma, count = _drawn_rows(trend, x, y, **others)
    labels = covariate_labels(trend)
    ends: np.ndarray | None
    has_one_covariate = points.shape[1] == 1 and not labels.has_levels
    if has_one_covariate:
        # Points among the rows keep the curve smooth where those crowd.
        row_x = points[:, 0]
        even = np.linspace(points.min(), points.max(), _CURVE_POINTS)
        curve_x = np.sort(np.append(even, row_x[:_CURVE_POINTS]))
        centre, ends, limits = band_at(trend, curve_x[:, None])
        if labels.calendar:
            row_x, curve_x = map(labels.calendar.dates, (row_x, curve_x))
    else:
        row_x, ends, limits = band_at(trend, points)
        order = np.argsort(row_x)
        curve_x = row_x[order]
        centre = row_x[order]
        ends = None
        limits = limits[:, order]

    margin = _FARTHEST_VIEW_BANDS * np.ptp(limits)
    bottom, top = margin * np.array([-1, 1]) + [limits.min(), limits.max()]
    in_view = (y >= bottom) & (y <= top)
    style = membership_style(y.size)
    label = rows_label(in_view, count)
    membership = membership_at(trend, points, y, sigma)
    if sigma is not None:
        ax.errorbar(row_x[in_view], y[in_view], sigma[in_view], ls="", color=DATA_COLOUR, zorder=0)
    dots = ax.scatter(row_x[in_view], y[in_view], c=membership[in_view], label=label, **style)
    ax.plot(curve_x, centre, color="black", linewidth=1.4, label=f"peak, mass {trend.mass:.2f}")
    if ends is not None:
        ax.fill_between(
            curve_x, *ends, color="black", alpha=0.25, linewidth=0, label="95% interval"
        )
    limit_lines = ax.plot(curve_x, limits.T, "k--", linewidth=0.9)
    limit_lines[0].set_label("2.5% and 97.5% limits")
    ax.figure.colorbar(dots, ax=ax, label="membership", fraction=0.03, pad=0.02)
    finish(ax, trend.status, loc="best")
    if residuals:
        panel = residual_panel(ax, "z-score")
        panel.set_ylim(-6, 6)
        panel.scatter(row_x, z_scores_at(trend, points, y, sigma), c=membership, **style)
    lowest = panel if residuals else ax
    if has_one_covariate:
        _label_across(lowest, labels)
    else:
        lowest.set_xlabel("fitted loc")
    return ax
