"""Trends as short tables."""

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

# A smooth trend is shown at this many places, and a longer table is cut to this many rows.
_PLACES = 7
_MOST_ROWS = 20
# A curve that uses this share of its basis may miss finer detail.
_NEARLY_ALL = 0.9
# A change in the log-scale that is worth a remark.
_NOTABLE_TILT = 0.1
# A crossing curve is worth one if its mass rounds to 1%.
_NOTABLE_CROSSING = 0.005


def _escaped(rows: list[list[str]]) -> list[list[str]]:
    return [list(map(printable, row)) for row in rows]


def _cells_at(peak: Any, name: str) -> Iterator[list[str]]:
    """For each of the points of a `PeakAt`."""
    columns = (peak.params | {"mass": peak.mass})[name], peak.stderr[name], *peak.interval()[name]
    return map(estimate_cells, *map(np.ravel, columns))


def coefficient_names(trend: Any) -> list[str]:
    if trend._kind == "linear":
        return ["intercept", *trend._labels.names]
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "params")
        + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(trend.coefficients)
        for index in np.ndindex(np.shape(leaf))
    ]


def places(trend: Any, count: int = _PLACES) -> np.ndarray:
    """Points across the range of one covariate; for a smooth trend, closer where the data are."""
    low, high = np.asarray(trend._model.extent)[:, 0]
    if trend._kind != "smooth":
        return np.linspace(low, high, count)
    nodes = np.asarray(trend._model.curve.nodes)
    return np.unique(np.clip(nodes[np.linspace(0, nodes.size - 1, count).astype(int)], low, high))


def _coefficient_rows(trend: Any) -> list[list[str]]:
    """And those of the peak's other parameters, in the middle of the covariates' range."""
    cells = map(estimate_cells, *trend._estimates()[:2], *trend._limits(0.95))
    rows = [[name, *row] for name, row in zip(coefficient_names(trend), cells, strict=True)]
    peak = trend._at(np.asarray(trend._model.extent).mean(axis=0, keepdims=True))
    spec, loc_name, _ = trend._model.loc_scale
    for name in (n for n in (*spec.names, "mass") if n != loc_name):
        row = next(_cells_at(peak, name))
        rows.append([name, row[0], "fixed", ""] if name in spec.fixed else [name, *row])
    return _escaped([HEADER, *rows])


def _point_rows(peak: Any) -> list[list[str]]:
    first, *others = peak._spec.names
    x = np.reshape(peak._details.x, (np.size(peak.mass), -1))[:_MOST_ROWS]
    shown = zip(*peak._labels.shown(np.asarray(x)), strict=True)
    rows = [[*peak._labels.columns, first, "95% interval", *others, "mass"]]
    for i, (place, (value, _, interval)) in enumerate(
        zip(shown, _cells_at(peak, first), strict=False)
    ):
        rest = [f"{np.ravel(peak.params[name])[i]:#.3g}" for name in others]
        rows.append([*place, value, interval, *rest, f"{np.ravel(peak.mass)[i]:.2f}"])
    return _escaped(rows)


def trend_page(trend: Any) -> Page:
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
        if curve_fit.freedom > _NEARLY_ALL * model.coefficients.size:
            notes.append("That is nearly all it can have. For finer detail, fit shorter stretches.")
    else:
        rows = _coefficient_rows(trend)
        notes = list(map(printable, trend._labels.notes))
        tilts = np.abs(curve_fit.log_scale.coefficients[1:]).sum() > _NOTABLE_TILT
        if tilts or model.loc_scale.loc_is_positive:
            notes.append("The scale changes with x. It is given in the middle of x's range.")
    if (crossing := float(curve_fit.second_mass)) >= _NOTABLE_CROSSING:
        notes.append(f"About {crossing:.0%} of the rows follow another curve, and were set aside.")
    notes += filter(None, [form_note(model.residuals, 0, float(model.frame.centre))])
    return Page(title, rows, notes)


@np.errstate(all="ignore")
def points_as_text(peak: Any) -> str:
    if not is_concrete(peak):
        return "PeakAt(abstract)"
    count = np.size(peak.mass)
    more = [f"... and {count - _MOST_ROWS:,} more"] * (count > _MOST_ROWS)
    return "\n".join(aligned(_point_rows(peak)) + more) if count else "PeakAt(no points)"
