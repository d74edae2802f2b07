"""Trends as short tables.

The functions take a concrete `Trend` or `PeakAt`, and give its page or its text. A smooth trend is
shown at some places, and any other by its coefficients. The manual explains the fit in
docs/trends.md, under "Method".

A trend is concrete if JAX is not tracing it. A `Page` is a title, a table and notes, and cells are
the texts in that table. The mass is the peak's share of the rows.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpeak._results.printing import (
    HEADER,
    Page,
    aligned,
    estimate_cells,
    form_note,
    is_concrete,
)
from jaxpeak._results.text import printable
from jaxpeak._runtime.status import Status

# A smooth trend is shown at this many places.
_PLACES = 7
# A longer table of points is cut to this many rows.
_MOST_ROWS = 20
# A curve that uses this share of its basis may miss finer detail.
_MOST_BASIS_SHARE = 0.9
# A change of this much in the log-scale is worth a remark.
_NOTABLE_TILT = 0.1
# A crossing curve is worth a remark if its mass rounds to 1%.
_NOTABLE_CROSSING_MASS = 0.005


def _escaped(rows: list[list[str]]) -> list[list[str]]:
    return [list(map(printable, row)) for row in rows]


def _cells_at(peak: Any, name: str) -> Iterator[list[str]]:
    """Return the cells of one estimate, its error and its interval, at each point of a `PeakAt`."""
    estimates = peak.params | {"mass": peak.mass}
    columns = estimates[name], peak.stderr[name], *peak.interval()[name]
    return map(estimate_cells, *map(np.ravel, columns))


def coefficient_names(trend: Any) -> list[str]:
    """Return a name for each coefficient: its term, or its path in a function's parameters."""
    if trend._kind == "linear":
        return ["intercept", *trend._labels.names]
    names = []
    for path, leaf in jax.tree.leaves_with_path(trend.coefficients):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        for index in np.ndindex(np.shape(leaf)):
            names.append(f"{name}{list(index)}" if index else name)
    return names


def places(trend: Any, count: int = _PLACES) -> np.ndarray:
    """Return up to `count` points across the range of one covariate.

    For a smooth trend, they lie closer together where the data are.
    """
    low, high = np.asarray(trend._model.extent)[:, 0]
    if trend._kind != "smooth":
        return np.linspace(low, high, count)
    nodes = np.asarray(trend._model.curve.nodes)
    chosen = np.linspace(0, nodes.size - 1, count).astype(int)
    return np.unique(np.clip(nodes[chosen], low, high))


def _coefficient_rows(trend: Any) -> list[list[str]]:
    """Return a header, and rows for the coefficients and for the peak's other estimates.

    The other estimates are those in the middle of the covariates' range.
    """
    values, stderr, _ = trend._estimates()
    cells = map(estimate_cells, values, stderr, *trend._limits(0.95))
    rows = [[name, *row] for name, row in zip(coefficient_names(trend), cells, strict=True)]
    peak = trend._at(np.asarray(trend._model.extent).mean(axis=0, keepdims=True))
    spec, loc_name, _ = trend._model.loc_scale
    for name in (n for n in (*spec.names, "mass") if n != loc_name):
        row = next(_cells_at(peak, name))
        rows.append([name, row[0], "fixed", ""] if name in spec.fixed else [name, *row])
    return _escaped([HEADER, *rows])


def _point_rows(peak: Any) -> list[list[str]]:
    """Return a header, and a row for each of the first points of a `PeakAt`."""
    first, *others = peak._spec.names
    x = np.reshape(peak._details.x, (np.size(peak.mass), -1))[:_MOST_ROWS]
    shown = zip(*peak._labels.shown(np.asarray(x)), strict=True)
    rows = [[*peak._labels.columns, first, "95% interval", *others, "mass"]]
    for i, (place, cells) in enumerate(zip(shown, _cells_at(peak, first), strict=False)):
        value, _, interval = cells
        rest = [f"{np.ravel(peak.params[name])[i]:#.3g}" for name in others]
        rows.append([*place, value, interval, *rest, f"{np.ravel(peak.mass)[i]:.2f}"])
    return _escaped(rows)


def trend_page(trend: Any) -> Page:
    """Return the page of one trend: its table, and notes on its curve, its scale and its peak."""
    model = trend._model
    curve_fit = trend._model.curve_fit
    names = ", ".join(trend._labels.columns)
    kind = {"smooth": "smooth in", "linear": "linear in", "function": "a function of"}[trend._kind]
    family = model.loc_scale.spec.distribution.__name__
    title = f"{family} peak, {kind} {printable(names)}, in {int(trend.n):,} rows"
    if trend.status == Status.BAD_INPUT:
        return Page(title, [], [])
    if trend._kind == "smooth":
        rows = _point_rows(trend.at(places(trend)))
        notes = [
            f"The curve has {float(curve_fit.freedom):.1f} degrees of freedom, and holds "
            f"{float(trend.mass):.0%} of the rows."
        ]
        if curve_fit.freedom > _MOST_BASIS_SHARE * model.coefficients.size:
            notes.append("That is nearly all it can have. For finer detail, fit shorter stretches.")
    else:
        rows = _coefficient_rows(trend)
        notes = list(map(printable, trend._labels.notes))
        # The coefficients after the first are the log-scale's slopes, in covariates scaled to ±1.
        tilts = np.abs(curve_fit.log_scale.coefficients[1:]).sum() > _NOTABLE_TILT
        if tilts or model.loc_scale.loc_is_positive:
            notes.append("The scale changes with x. It is given in the middle of x's range.")
    crossing = float(curve_fit.second_mass)
    if crossing >= _NOTABLE_CROSSING_MASS:
        notes.append(f"About {crossing:.0%} of the rows follow another curve, and were set aside.")
    # This is a remark on the shape of the residuals' peak, if it calls for one.
    on_form = form_note(model.residuals, 0, float(model.frame.centre))
    if on_form:
        notes.append(on_form)
    return Page(title, rows, notes)


@np.errstate(all="ignore")
def points_as_text(peak: Any) -> str:
    """Return the table of a `PeakAt`, or one line if it is traced or empty."""
    if not is_concrete(peak):
        return "PeakAt(abstract)"
    count = np.size(peak.mass)
    if not count:
        return "PeakAt(no points)"
    lines = aligned(_point_rows(peak))
    if count > _MOST_ROWS:
        lines.append(f"... and {count - _MOST_ROWS:,} more")
    return "\n".join(lines)
