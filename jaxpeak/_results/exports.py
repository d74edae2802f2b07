"""What a `Fit` or `Peaks` gives to the front ends: its JSON record, and the data for its plot.

Each function takes a concrete result, and gives plain numbers or NumPy arrays in the data's units.
So the plots and the command need no private field of a result. The manual explains the records in
docs/command.md, under "Output", and the plots in docs/guide.md, under "Plots".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._family.starts import QUARTILE
from jaxpeak._results.estimates import Estimates
from jaxpeak._results.fit import Fit, Peaks
from jaxpeak._results.printing import Printed, peak_count
from jaxpeak._runtime.arrays import QUARTILE_LEVELS, Array

# The quantiles of the peak that are its reference limits.
REFERENCE_LIMITS = {"lower": 0.025, "upper": 0.975}
# Laboratories state the intervals of those limits at this level.
LIMIT_LEVEL = 0.9
# A line is drawn through this many points of its window, which is enough to look smooth.
_LINE_POINTS = 600


# The status and the names.


def status_name(result: Printed) -> str:
    """Return the name of one result's status, in lower case."""
    return result._verdict


def status_message(result: Printed) -> str:
    """Return what one result's status means, with its remedy."""
    return result._message


def parameter_names(result: Estimates) -> tuple[str, ...]:
    """Return the names of the parameters of the peak's family, in the family's order."""
    return result._spec.names


def unit_of(result: Estimates) -> Unit:
    """Return the physical unit that the fitted values came with, or None."""
    return result._unit


def place_asked_for(fit: Fit) -> Array:
    """Return the `near` of a line, or of each in a batch. It is NaN if none was given."""
    view: Any = fit._details.view  # A line always has one.
    return view.near


# The records.


def json_number(x: Any, index: int = 0) -> float | None:
    """Return one entry of `x` as a float, or None if it is not finite, since JSON has no NaN."""
    value = float(np.atleast_1d(x)[index])
    return value if math.isfinite(value) else None


def reference_limits(result: Estimates) -> np.ndarray:
    """Return each reference limit and the ends of its interval, as (peaks or points, limits, 3)."""
    found = [result.quantile(q, LIMIT_LEVEL) for q in REFERENCE_LIMITS.values()]
    return np.reshape(found, (len(REFERENCE_LIMITS), 3, -1)).transpose(2, 0, 1)


def _entry(field: Any, index: int) -> Any:
    """Return one peak's part of an array, or of a dict or a tuple of arrays, as JSON holds it."""
    if isinstance(field, dict):
        return {name: _entry(x, index) for name, x in field.items()}
    if isinstance(field, tuple):
        return [json_number(x, index) for x in field]
    return json_number(field, index)


def peak_records(result: Any, count: int, limits: bool) -> list[dict[str, Any]]:
    """Return a record for each of the first `count` peaks, or points of a trend's `PeakAt`.

    With `limits`, each record also holds the reference limits.
    """
    fields = {name: getattr(result, name) for name in ("params", "mass", "stderr", "sensitivity")}
    fields["interval"] = result.interval()
    if hasattr(result, "area"):
        area, low, high = result.area()
        fields["area"] = {"estimate": area, "interval": (low, high)}
    if limits:
        by_limit = reference_limits(result).transpose(1, 2, 0)
        fields["limits"] = {}
        for name, (estimate, low, high) in zip(REFERENCE_LIMITS, by_limit, strict=True):
            fields["limits"][name] = {"estimate": estimate, "interval": (low, high)}
    return [_entry(fields, index) for index in range(count)]


def status_record(result: Any, family: str) -> dict[str, Any]:
    """Return the entries that the record of every kind of result has."""
    return {
        "family": family,
        "status": status_name(result),
        "converged": bool(result.converged),
        "message": status_message(result),
        "n": int(result.n),
    }


def fit_record(result: Fit | Peaks, family: str, limits: bool) -> dict[str, Any]:
    """Return the JSON record of one `Fit` or `Peaks`."""
    return {
        "peaks": peak_records(result, peak_count(result), limits),
        **status_record(result, family),
        "log_likelihood": json_number(result.log_likelihood),
    }


def lines_record(lines: Fit, family: str, limits: bool) -> dict[str, Any]:
    """Return the JSON record of fits at several places, with the first doubtful one's status."""
    fits = [lines[i] for i in range(len(lines.status))]
    records = [
        {"near": float(near), **peak_records(fit, 1, limits)[0], "status": status_name(fit)}
        for near, fit in zip(place_asked_for(lines), fits, strict=True)
    ]
    first_doubtful = next((fit for fit in fits if not fit.converged), fits[0])
    return {"peaks": records, **status_record(first_doubtful, family)}


# The data for the plot of a fit over its histogram.


class SampleFacts(NamedTuple):
    """What a fit learnt about its sample, which decides the bins of a plot."""

    size: float  # The effective sample size.
    rounding_step: float  # It is zero if the values are not rounded.
    hard_edges: np.ndarray  # The lower and the upper one, each infinite if there is none.


class Outline(NamedTuple):
    """The median of each peak, and the width of a normal with the same quartiles."""

    centres: np.ndarray
    widths: np.ndarray


def sample_facts(result: Fit | Peaks) -> SampleFacts:
    """Return the effective size, the rounding step and the hard edges of the fitted sample."""
    details = result._details
    hard_edges = np.asarray(details.bounds, float)
    return SampleFacts(float(details.size), float(details.resolution), hard_edges)


def place_parameter(result: Fit | Peaks) -> str | None:
    """Return the name of the parameter that is a place on the data's axis, if there is one.

    LogNormal has none, for example, since its `loc` is a logarithm.
    """
    for name, role in zip(result._spec.names, result._spec.roles, strict=True):
        if role.shifts or (name == "loc" and role.power):
            return name
    return None


def densities(result: Fit | Peaks, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks' parts of the density at `x`, as (peaks, points), and the background's."""
    masses, visible = np.atleast_1d(result.mass, result._details.visible)
    parts = np.exp(np.asarray(result.mixture.log_densities(x), float))
    low, high = np.asarray(result._details.bounds)
    is_inside = (x >= low) & (x <= high)
    peaks = parts[:, :-1] * (masses / visible) * is_inside[:, None]
    background = parts[:, -1] * max(1 - masses.sum(), 0)
    return peaks.T[masses > 0], background


def total_density(result: Fit | Peaks, x: np.ndarray) -> np.ndarray:
    """Return the density of the peaks and the background together at `x`."""
    peaks, background = densities(result, x)
    return peaks.sum(axis=0) + background


def outline_of(result: Fit | Peaks) -> Outline:
    """Return the median and the width of each peak, read off the fit's own nodes for any family."""
    details = result._details
    nodes = np.asarray(details.frame.restore(np.asarray(details.table.nodes, float)))
    if {"loc", "scale"} <= result.params.keys() and np.min(result.scale) < np.diff(nodes).min():
        # Such a peak could lie wholly between two nodes.
        around = np.outer(np.linspace(-4, 4, 33), result.scale) + np.asarray(result.loc)
        nodes = np.union1d(nodes, around)
    quartiles = np.empty((0, 3))
    peaks, _ = densities(result, nodes)
    for peak in peaks:
        cumulative = np.append(0, np.cumsum(np.diff(nodes) * (peak[1:] + peak[:-1])))
        levels = np.array(QUARTILE_LEVELS) * cumulative[-1]
        quartiles = np.vstack([quartiles, np.interp(levels, cumulative, nodes)])
    lower, median, upper = quartiles.T
    return Outline(centres=median, widths=(upper - lower) / (2 * QUARTILE))


# The data for the plot of lines on their continuum.


class LineCurves(NamedTuple):
    """The heights of a line's continuum, and of the line on top of it, at places in its window."""

    places: np.ndarray
    continuum: np.ndarray
    total: np.ndarray


def shows_lines(fit: Fit) -> bool:
    """Return whether this is a line, a fit of intensities, or the fits at a list of places."""
    view = fit._details.view
    if view is None or np.ndim(fit.status) > 1:
        return False
    if np.ndim(fit.status):
        return fit._is_at_places
    return bool(view.is_window or view.is_trace)


def line_curves(line: Any, unit_width: float) -> LineCurves:
    """Return the curves of one line over its window, as the totals in bins of `unit_width`."""
    details = line._details
    nodes = details.frame.restore(details.table.nodes)
    low, high = details.frame.restore(details.table.tail_starts)
    # Extra points on the line keep a narrow one from slipping between the others.
    close = line.loc + line.scale * np.linspace(-5, 5, 101) if "loc" in line.params else []
    places = np.append(np.linspace(low, high, _LINE_POINTS), close)
    places = np.sort(np.clip(places, low, high))
    inside = (nodes >= low) & (nodes <= high)
    continuum = np.interp(places, nodes[inside], details.view.continuum[inside])
    peak = line.mass / details.visible * np.exp(line.mixture.log_densities(places)[:, 0])
    to_bars = details.total * unit_width
    return LineCurves(places, to_bars * continuum, to_bars * (continuum + peak))
