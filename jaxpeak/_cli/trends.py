"""Trends as the command prints them."""

import dataclasses
from typing import Any

import numpy as np

from jaxpeak._cli import output
from jaxpeak._cli.reading.request import Covariate
from jaxpeak._results.printing import aligned
from jaxpeak._results.text import printable
from jaxpeak._trend.results.printing import places

# Points in the JSON's curve: enough to interpolate between.
_JSON_POINTS = 65


def named(trend: Any, against: Covariate) -> Any:
    """The trend, with its covariate called as in the file."""
    names = (printable(against.name) or "x",)
    return dataclasses.replace(trend, _labels=trend._labels._replace(columns=names))


def as_record(trend: Any, family: str, limits: bool) -> dict[str, Any]:
    record = {
        "model": trend._kind,
        "against": trend._labels.names[0],
        "mass": output.number(trend.mass),
    }
    if trend._kind == "linear":
        columns = trend.coefficients, trend.stderr, *trend.interval()
        record["coefficients"] = {
            name: {"estimate": value, "stderr": error, "interval": ends}
            for i, name in enumerate(("intercept", "slope"))
            for value, error, *ends in [[output.number(column, i) for column in columns]]
        }
    points = places(trend, _JSON_POINTS)
    peaks = output.describe(trend.at(points), len(points), limits)
    curve = [{"x": float(x)} | peak for x, peak in zip(points, peaks, strict=True)]
    if calendar := trend._labels.calendar:
        record |= {"unit": "days", "origin": calendar.origin}
        for point, date in zip(curve, calendar.dates(points), strict=True):
            point["date"] = str(np.datetime_as_string(date, "s"))
    return record | {"curve": curve} | output.verdict(trend, family)


def as_text(trend: Any, limits: bool) -> str:
    if not limits:
        return str(trend)
    points = places(trend)
    (labels,) = trend._labels.shown(points[:, None])
    rows = output.limit_rows(trend.at(points), trend._labels.names[0], labels)
    return "\n".join([str(trend), *aligned(rows)])
