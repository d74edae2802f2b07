"""Trends as short tables."""

from typing import Any

import jax
import numpy as np

from jaxpeak._numerics.status import Status
from jaxpeak._results.printing import Page, aligned, form_note, is_concrete, to_precision
from jaxpeak._results.text import printable

# A smooth trend is shown at this many places, and a longer table is cut to this many rows.
_PLACES, _MOST_ROWS = 7, 20
# A curve that uses this share of its basis may miss finer detail.
_NEARLY_ALL = 0.9
# A change in the log-scale that is worth a remark.
_NOTABLE_TILT = 0.1


def _escaped(rows: list[list[str]]) -> list[list[str]]:
    return [list(map(printable, row)) for row in rows]


def _estimate_row(name: str, value: float, error: float, low: float, high: float) -> list[str]:
    cells = [
        to_precision(float(x), max(error, (high - low) / 8)) for x in (value, error, low, high)
    ]
    return [name, *cells[:2], " to ".join(cells[2:])]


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


def _middle(trend: Any) -> Any:
    """The peak in the middle of the covariates' range."""
    return trend._at(np.asarray(trend._model.extent).mean(axis=0, keepdims=True))


def _coefficient_rows(trend: Any) -> list[list[str]]:
    columns = *trend._estimates()[:2], *trend._limits(0.95)
    rows = [_estimate_row(*row) for row in zip(coefficient_names(trend), *columns, strict=True)]
    peak, spec = _middle(trend), trend._model.loc_scale.spec
    estimates, limits = peak.params | {"mass": peak.mass}, peak.interval()
    for name in (n for n in (*spec.names, "mass") if n != trend._model.loc_scale.loc_name):
        row = _estimate_row(
            name, *(np.ravel(x)[0] for x in (estimates[name], peak.stderr[name], *limits[name]))
        )
        rows.append([*row[:2], "fixed", ""] if name in spec.fixed else row)
    return _escaped([["", "estimate", "stderr", "95% interval"], *rows])


def _point_rows(peak: Any) -> list[list[str]]:
    first, others = peak._spec.names[0], [*peak._spec.names[1:], "mass"]
    estimates, (lows, highs) = peak.params | {"mass": peak.mass}, peak.interval()[first]
    x = np.reshape(peak._details.x, (np.size(peak.mass), -1))
    rows = [[*peak._labels.columns, first, "95% interval", *others]]
    shown = peak._labels.shown(np.asarray(x[:_MOST_ROWS]))
    for i in range(min(len(x), _MOST_ROWS)):
        value, error, low, high = (
            np.ravel(c)[i] for c in (estimates[first], peak.stderr[first], lows, highs)
        )
        row = _estimate_row("", value, error, low, high)
        rest = [
            f"{np.ravel(estimates[n])[i]:.2f}"
            if n == "mass"
            else f"{np.ravel(estimates[n])[i]:#.3g}"
            for n in others
        ]
        rows.append([*(column[i] for column in shown), row[1], row[3], *rest])
    return _escaped(rows)


def trend_page(trend: Any) -> Page:
    model, names = trend._model, map(printable, trend._labels.columns)
    family, status = model.loc_scale.spec.distribution.__name__, Status(int(trend.status))
    kind = {"smooth": "smooth in", "linear": "linear in", "function": "a function of"}[trend._kind]
    title = (
        f"{family} peak, {kind} {', '.join(names)}, in {int(trend.n):,} rows: {status.name.lower()}"
    )
    notes = [] if trend.converged else [trend._message]
    if status == Status.BAD_INPUT:
        return Page(title, [], notes)
    if trend._kind == "smooth":
        rows = _point_rows(trend.at(places(trend)))
        notes.append(
            f"The curve has {float(model.curve_fit.freedom):.1f} degrees of freedom, and holds "
            f"{float(trend.mass):.0%} of the rows."
        )
        if model.curve_fit.freedom > _NEARLY_ALL * model.coefficients.size:
            notes.append("That is nearly all it can have. For finer detail, fit shorter stretches.")
    else:
        rows = _coefficient_rows(trend)
        notes += map(printable, trend._labels.notes)
        tilts = np.abs(model.curve_fit.log_scale.coefficients[1:]).sum() > _NOTABLE_TILT
        if tilts or model.loc_scale.loc_is_positive:
            notes.append("The scale changes with x. It is given in the middle of x's range.")
    if (crossing := float((1 - model.curve_fit.mass) * model.curve_fit.second_share)) >= 0.005:
        notes.append(f"About {crossing:.0%} of the rows follow another curve, and were set aside.")
    return Page(
        title,
        rows,
        [*notes, *filter(None, [form_note(model.residuals, 0, float(model.frame.centre))])],
    )


@np.errstate(all="ignore")
def points_as_text(peak: Any) -> str:
    if not is_concrete(peak):
        return "PeakAt(abstract)"
    count = np.size(peak.mass)
    more = [f"... and {count - _MOST_ROWS:,} more"] * (count > _MOST_ROWS)
    return "\n".join(aligned(_point_rows(peak)) + more) if count else "PeakAt(no points)"
