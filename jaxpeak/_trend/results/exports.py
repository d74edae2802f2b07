"""What a `Trend` gives to the front ends: its JSON record, and the data for its plot.

Each function takes one concrete trend. Points are the coded covariates, as (points, terms). The
manual explains the record in docs/command.md, under "Output", and the plot in docs/guide.md, under
"Plots".

A trend is concrete if JAX is not tracing it. Coding turns dates into days and categories into
indicators, and a term is one column of the result. A smooth curve is tabulated at nodes, a grid of
x.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._results.exports import json_number, peak_records, status_record
from jaxpeak._runtime.arrays import Array
from jaxpeak._trend.checking.covariates import Labels
from jaxpeak._trend.results.printing import places
from jaxpeak._trend.results.trend import Trend

# The record's curve has this many points, which is enough to interpolate between.
_RECORD_POINTS = 65
# The quantiles of the peak that are drawn as its limits, in a column to broadcast against points.
_LIMITS = np.array([[0.025], [0.975]])


class Band(NamedTuple):
    """The curves that a plot draws through some points."""

    centre: np.ndarray  # The peak's place, as (points,).
    interval: np.ndarray  # The ends of that place's 95% interval, as (2, points).
    limits: np.ndarray  # The peak's 2.5% and 97.5% quantiles, as (2, points).


def covariate_labels(trend: Trend) -> Labels:
    """Return the names and the codings of the trend's covariates."""
    return trend._labels


def with_covariate_name(trend: Trend, name: str) -> Trend:
    """Return the trend with this name for its only covariate."""
    return dataclasses.replace(trend, _labels=trend._labels._replace(columns=(name,)))


def response_unit(trend: Trend) -> Unit:
    """Return the physical unit that y came with, or None."""
    return trend._model.residuals._unit


def coded_points(trend: Trend, x: Any) -> Array:
    """Return a user's covariates as the trend codes them, as (points, terms)."""
    points, _ = trend._points(x)
    return points


def membership_at(trend: Trend, points: Array, y: Array, sigma: Array | None) -> Array:
    """Return `trend.membership` for rows that are already coded and checked."""
    return trend._model.membership(points, y, sigma)


def z_scores_at(trend: Trend, points: Array, y: Array, sigma: Array | None) -> Array:
    """Return `trend.z_scores` for rows that are already coded and checked."""
    return trend._model.z_scores(points, y, sigma)


def band_at(trend: Trend, points: np.ndarray) -> Band:
    """Return the peak's centre, the interval of that, and the peak's limits at the points."""
    peak = trend._at(points)
    loc_scale = trend._model.loc_scale
    # `quantile` gives the estimate, and then the two ends of its interval.
    limits = np.asarray(peak.quantile(_LIMITS)[0])
    if loc_scale.loc_name is None or loc_scale.positive != loc_scale.loc_is_positive:
        # No parameter is a place on the axis, so the median stands in.
        centre, low, high = peak.quantile(0.5, level=0.95)
    else:
        centre = peak.params[loc_scale.loc_name]
        low, high = peak.interval()[loc_scale.loc_name]
    return Band(np.asarray(centre), np.asarray([low, high]), limits)


def smooth_curve(trend: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct nodes of a smooth trend's curve, and the peak's `loc` at each."""
    nodes = np.unique(np.asarray(trend._model.curve.nodes, float))
    return nodes, np.asarray(trend._at(nodes[:, None]).loc, float)


def _coefficient_records(trend: Trend) -> dict[str, Any]:
    """Return the records of the intercept and the slope of a straight line."""
    columns = trend.coefficients, trend.stderr, *trend.interval()
    records = {}
    for i, name in enumerate(("intercept", "slope")):
        value, error, low, high = (json_number(column, i) for column in columns)
        records[name] = {"estimate": value, "stderr": error, "interval": [low, high]}
    return records


def trend_record(trend: Trend, family: str, limits: bool) -> dict[str, Any]:
    """Return the JSON record of a trend in one covariate, with its peak at points along it."""
    record: dict[str, Any] = {
        "model": trend._kind,
        "against": trend._labels.names[0],
        "mass": json_number(trend.mass),
    }
    if trend._kind == "linear":
        record["coefficients"] = _coefficient_records(trend)
    points = places(trend, _RECORD_POINTS)
    peaks = peak_records(trend.at(points), len(points), limits)
    curve: list[dict[str, Any]] = [
        {"x": float(x)} | peak for x, peak in zip(points, peaks, strict=True)
    ]
    calendar = trend._labels.calendar
    if calendar:
        record |= {"unit": "days", "origin": calendar.origin}
        for point, date in zip(curve, calendar.dates(points), strict=True):
            point["date"] = str(np.datetime_as_string(date, "s"))
    return record | {"curve": curve} | status_record(trend, family)
