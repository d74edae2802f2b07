"""Fits as the command prints them: tables for people, and JSON."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._results.printing import aligned, peak_count, with_interval
from jaxpeak._results.text import printable

# The reference limits, and the level of their intervals that laboratories state.
_LIMITS = {"lower": 0.025, "upper": 0.975}
_LIMIT_LEVEL = 0.9
# Every row of a table is as wide as its longest label, so that is cut here.
_WIDEST_LABEL = 200


class Outcome(NamedTuple):
    """The fit of one group, or why there is none."""

    label: str
    result: Any
    error: str | None = None


def number(x: Any, peak: int = 0) -> float | None:
    value = float(np.atleast_1d(x)[peak])
    return value if math.isfinite(value) else None


def _limits(result: Any) -> np.ndarray:
    """(peaks or points, limits, 3): the estimate, and then the ends of its interval."""
    found = [result.quantile(q, _LIMIT_LEVEL) for q in _LIMITS.values()]
    return np.reshape(found, (len(_LIMITS), 3, -1)).transpose(2, 0, 1)


def describe(result: Any, count: int, limits: bool) -> list[dict[str, Any]]:
    """A record for each of several peaks, or for a trend's at each of several points."""
    fields = {name: getattr(result, name) for name in ("params", "mass", "stderr", "sensitivity")}
    fields["interval"] = result.interval()
    if hasattr(result, "area"):
        area, *ends = result.area()
        fields["area"] = {"estimate": area, "interval": tuple(ends)}
    if limits:
        by_limit = zip(_LIMITS, _limits(result).transpose(1, 2, 0), strict=True)
        fields["limits"] = {k: {"estimate": x[0], "interval": (x[1], x[2])} for k, x in by_limit}

    def entry(field: Any, index: int) -> Any:
        if isinstance(field, dict):
            return {name: entry(x, index) for name, x in field.items()}
        return (
            [number(x, index) for x in field] if isinstance(field, tuple) else number(field, index)
        )

    return [entry(fields, index) for index in range(count)]


def verdict(result: Any, family: str) -> dict[str, Any]:
    return {
        "family": family,
        "status": result._verdict,
        "converged": bool(result.converged),
        "message": result._message,
        "n": int(result.n),
    }


def as_record(result: Any, family: str, limits: bool) -> dict[str, Any]:
    return {
        "peaks": describe(result, peak_count(result), limits),
        **verdict(result, family),
        "log_likelihood": number(result.log_likelihood),
    }


def remedies(result: Any) -> tuple[str, ...]:
    """Return the messages of a result's status, or of each status in a batch."""
    if np.ndim(result.status):
        return tuple(result[i]._message for i in range(len(result.status)))
    return (result._message,)


def limit_rows(result: Any, heading: str, labels: list[str]) -> list[list[str]]:
    rows = [[heading, *(f"{q:.1%} limit ({_LIMIT_LEVEL:.0%} interval)" for q in _LIMITS.values())]]
    pairs = zip(labels, _limits(result), strict=False)
    return rows + [[label, *(with_interval(*x) for x in both)] for label, both in pairs]


def limits_as_text(result: Any) -> str:
    rows = limit_rows(result, "peak", [str(i + 1) for i in range(peak_count(result))])
    return "\n".join(aligned([row[not hasattr(result, "count") :] for row in rows]))


def _shortened(label: str) -> str:
    return label if len(label) <= _WIDEST_LABEL else label[:_WIDEST_LABEL] + "..."


def _group_rows(result: Any, names: list[str], limits: bool) -> list[list[str]]:
    """For each peak, the cells of these estimates and of any limits."""
    estimates = result.params | {"mass": result.mass}
    ends = result.interval()
    triples = np.reshape([(estimates[k], *ends[k]) for k in names], (len(names), 3, -1))
    triples = np.hstack([triples.transpose(2, 0, 1), *([_limits(result)] if limits else [])])
    return [[with_interval(*x) for x in peak] for peak in triples[: peak_count(result)]]


def groups_as_text(outcomes: list[Outcome], heading: str, limits: bool) -> str:
    """A row for each group's peak; then the reasons for those that have none, or a doubtful one."""
    fitted = [outcome.result for outcome in outcomes if outcome.error is None]
    names = [*fitted[0]._spec.names, "mass"] if fitted else []
    columns = names + [f"{q:.1%} limit" for q in _LIMITS.values()] * limits
    rows = [[printable(heading), "n", *columns, "status"]]
    blank = [""] * len(columns)
    remarks = [f"In brackets: 95% intervals{f', and {_LIMIT_LEVEL:.0%} for the limits' * limits}."]
    for label, result, error in outcomes:
        label = _shortened(printable(label or "(blank)"))
        if error is not None:
            rows.append([label, "", *blank, "failed"])
            remarks.append(f"{label}: {printable(error)}")
            continue
        for cells in _group_rows(result, names, limits) or [blank]:
            rows.append([label, f"{int(result.n):,}", *cells, result._verdict])
        if not result.converged:
            remarks.append(f"{label}: {result._message}")
    return "\n".join([*aligned(rows), *remarks])


def one_after_another(
    outcomes: list[Outcome], heading: str | None, table: Callable[[Any], str]
) -> str:
    """Each group's own table under its name."""
    return "\n\n".join(
        f"{printable(heading or '')} {printable(label or '(blank)')}: " * (heading is not None)
        + (table(result) if error is None else f"failed. {printable(error)}")
        for label, result, error in outcomes
    )
