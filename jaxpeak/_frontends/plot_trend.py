"""A picture of a trend over its rows."""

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
from jaxpeak._trend.results.trend import Trend

# Enough for a curve to look smooth.
_CURVE_POINTS = 400
# The view reaches this many times the height of the peak's band beyond it, if there are rows.
_FARTHEST_VIEW = 1.5
_LIMITS = np.array([[0.025], [0.975]])


def _drawn_rows(
    trend: Trend, x: Any, y: Any, counts: Any, weights: Any, sigma: Any
) -> tuple[Any, Any, Any, int]:
    """x, y and sigma of the rows that the fit used, or of some at random; and how many it used."""
    points = trend._points(in_row_order(y, x, "x"))[0]
    unit = trend._model.residuals._unit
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
    """Name the horizontal axis after a lone covariate, in its own terms."""
    ax.set_xlabel(printable(labels.names[0]), parse_math=False)
    if labels.calendar:
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _curve(trend: Trend, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, the ends of its interval, and the limits."""
    peak = trend._at(points)
    loc_scale = trend._model.loc_scale
    limits = np.asarray(peak.quantile(_LIMITS)[0])
    if loc_scale.loc_name is None or loc_scale.positive != loc_scale.loc_is_positive:
        centre, *ends = peak.quantile(0.5, level=0.95)  # No parameter is a place on the axis.
    else:
        centre = peak.params[loc_scale.loc_name]
        ends = [*peak.interval()[loc_scale.loc_name]]
    return np.asarray(centre), np.asarray(ends), limits


@np.errstate(all="ignore")
@usual_promotion()
def plot_trend(ax: Any, trend: Trend, x: Any, y: Any, residuals: bool, **others: Any) -> Any:
    points, y, sigma, count = _drawn_rows(trend, x, y, **others)
    labels = trend._labels
    if lone := points.shape[1] == 1 and not labels.has_levels:
        # Points among the rows keep the curve smooth where those crowd.
        across = points[:, 0]
        even = np.linspace(points.min(), points.max(), _CURVE_POINTS)
        along = np.sort(np.append(even, across[:_CURVE_POINTS]))
        centre, ends, limits = _curve(trend, along[:, None])
        if labels.calendar:
            across, along = map(labels.calendar.dates, (across, along))
    else:
        across, ends, limits = _curve(trend, points)
        order = np.argsort(across)
        along = across[order]
        centre = across[order]
        ends = None
        limits = limits[:, order]

    reach = _FARTHEST_VIEW * np.ptp(limits) * np.array([-1, 1]) + [limits.min(), limits.max()]
    in_view = (y >= reach[0]) & (y <= reach[1])
    style = membership_style(y.size)
    label = rows_label(in_view, count)
    membership = trend._model.membership(points, y, sigma)
    if sigma is not None:
        ax.errorbar(across[in_view], y[in_view], sigma[in_view], ls="", color=DATA_COLOUR, zorder=0)
    dots = ax.scatter(across[in_view], y[in_view], c=membership[in_view], label=label, **style)
    ax.plot(along, centre, color="black", linewidth=1.4, label=f"peak, mass {trend.mass:.2f}")
    if ends is not None:
        ax.fill_between(along, *ends, color="black", alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(along, limits.T, "k--", linewidth=0.9)[0].set_label("2.5% and 97.5% limits")
    ax.figure.colorbar(dots, ax=ax, label="membership", fraction=0.03, pad=0.02)
    finish(ax, trend.status, loc="best")
    if residuals:
        panel = residual_panel(ax, "z-score")
        panel.set_ylim(-6, 6)
        panel.scatter(across, trend._model.z_scores(points, y, sigma), c=membership, **style)
    lowest = panel if residuals else ax
    if lone:
        _label_across(lowest, labels)
    else:
        lowest.set_xlabel("fitted loc")
    return ax
