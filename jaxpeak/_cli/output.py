"""Fits as the command prints them: tables for people, and JSON."""

import math
from typing import Any, NamedTuple

import numpy as np

import jaxpeak
from jaxpeak._results.printing import aligned, to_precision
from jaxpeak._results.text import printable

# The reference limits, and the level of their intervals that laboratories state.
_LIMITS, _LIMIT_LEVEL = {"lower": 0.025, "upper": 0.975}, 0.9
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


def _peaks(result: Any) -> range:
    return range(int(getattr(result, "count", 1)))


def _limits(result: Any, peak: int) -> dict[str, list[float]]:
    """The estimate, and then the ends of its interval."""
    return {
        name: [float(np.atleast_1d(x)[peak]) for x in result.quantile(q, _LIMIT_LEVEL)]
        for name, q in _LIMITS.items()
    }


def message_of(result: Any) -> str:
    return getattr(result, "_message", jaxpeak.Status(int(result.status)).message)


def describe(result: Any, peak: int, limits: bool) -> dict[str, Any]:
    """One of several peaks, or a trend's at one of several points."""

    def named(values: dict[str, Any]) -> dict[str, float | None]:
        return {name: number(x, peak) for name, x in values.items()}

    record: dict[str, Any] = {
        "params": named(result.params),
        "mass": number(result.mass, peak),
        "stderr": named(result.stderr),
        "sensitivity": named(result.sensitivity),
        "interval": {k: [number(x, peak) for x in pair] for k, pair in result.interval().items()},
    }
    if limits:
        record["limits"] = {
            name: {"estimate": number(value), "interval": list(map(number, ends))}
            for name, (value, *ends) in _limits(result, peak).items()
        }
    return record


def verdict(result: Any, family: str) -> dict[str, Any]:
    return {
        "family": family,
        "status": jaxpeak.Status(int(result.status)).name.lower(),
        "converged": bool(result.converged),
        "message": message_of(result),
        "n": int(result.n),
    }


def as_record(result: Any, family: str, limits: bool) -> dict[str, Any]:
    return {
        "peaks": [describe(result, peak, limits) for peak in _peaks(result)],
        **verdict(result, family),
        "log_likelihood": number(result.log_likelihood),
    }


def _with_interval(value: float, low: float, high: float) -> str:
    return "{} ({} to {})".format(*(to_precision(x, (high - low) / 2) for x in (value, low, high)))


def limit_rows(result: Any, heading: str, labels: list[str]) -> list[list[str]]:
    rows = [[heading, *(f"{q:.1%} limit ({_LIMIT_LEVEL:.0%} interval)" for q in _LIMITS.values())]]
    return rows + [
        [label, *(_with_interval(*x) for x in _limits(result, i).values())]
        for i, label in enumerate(labels)
    ]


def limits_as_text(result: Any) -> str:
    rows = limit_rows(result, "peak", [str(i + 1) for i in _peaks(result)])
    return "\n".join(aligned([row[not hasattr(result, "count") :] for row in rows]))


def _shortened(label: str) -> str:
    return label if len(label) <= _WIDEST_LABEL else label[:_WIDEST_LABEL] + "..."


def groups_as_text(outcomes: list[Outcome], heading: str, limits: bool) -> str:
    """A row for each group's peak; then the reasons for those that have none, or a doubtful one."""
    fitted = [outcome.result for outcome in outcomes if outcome.error is None]
    names = [*fitted[0]._spec.names, "mass"] if fitted else []
    rows = [
        [
            printable(heading),
            "n",
            *names,
            *[f"{q:.1%} limit" for q in _LIMITS.values()] * limits,
            "status",
        ]
    ]
    remarks = [f"In brackets: 95% intervals{f', and {_LIMIT_LEVEL:.0%} for the limits' * limits}."]
    for label, result, error in outcomes:
        label, blank = _shortened(printable(label or "(blank)")), [""] * (len(rows[0]) - 3)
        if error is not None:
            rows.append([label, "", *blank, "failed"])
            remarks.append(f"{label}: {printable(error)}")
            continue
        status, ends = jaxpeak.Status(int(result.status)), result.interval()
        estimates = result.params | {"mass": result.mass}
        for peak in _peaks(result):
            triples = [[np.atleast_1d(x)[peak] for x in (estimates[k], *ends[k])] for k in names]
            triples += list(_limits(result, peak).values()) if limits else []
            cells = [_with_interval(*triple) for triple in triples]
            rows.append([label, f"{int(result.n):,}", *cells, status.name.lower()])
        if not _peaks(result):
            rows.append([label, f"{int(result.n):,}", *blank, status.name.lower()])
        if not result.converged:
            remarks.append(f"{label}: {status.message}")
    return "\n".join([*aligned(rows), *remarks])
