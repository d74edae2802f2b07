"""Fits as the command prints them for people.

The functions take a result, or the outcomes of several groups, and give the text of a table. The
manual explains it in docs/command.md, under "Output".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._results.exports import (
    LIMIT_LEVEL,
    REFERENCE_LIMITS,
    parameter_names,
    reference_limits,
    status_message,
    status_name,
)
from jaxpeak._results.printing import aligned, peak_count, with_interval
from jaxpeak._results.text import printable

# Every row of a table is as wide as its longest label, so that is cut here.
_MOST_LABEL_CHARACTERS = 200


class Outcome(NamedTuple):
    """The fit of one group, or why there is none."""

    label: str
    result: Any
    error: str | None = None


def remedies(result: Any) -> tuple[str, ...]:
    """Return the messages of a result's status, or of each status in a batch."""
    if np.ndim(result.status):
        return tuple(status_message(result[i]) for i in range(len(result.status)))
    return (status_message(result),)


def limit_rows(result: Any, heading: str, labels: list[str]) -> list[list[str]]:
    """Return a header, and a row of reference limits for each labelled peak or point."""
    titles = [f"{q:.1%} limit ({LIMIT_LEVEL:.0%} interval)" for q in REFERENCE_LIMITS.values()]
    rows = [[heading, *titles]]
    for label, limits in zip(labels, reference_limits(result), strict=False):
        rows.append([label, *(with_interval(*limit) for limit in limits)])
    return rows


def limits_as_text(result: Any) -> str:
    """Return the table of the reference limits of a `Fit`, or of each of `Peaks`."""
    rows = limit_rows(result, "peak", [str(i + 1) for i in range(peak_count(result))])
    if not hasattr(result, "count"):  # A lone peak needs no number.
        rows = [row[1:] for row in rows]
    return "\n".join(aligned(rows))


def _shortened(label: str) -> str:
    return label if len(label) <= _MOST_LABEL_CHARACTERS else label[:_MOST_LABEL_CHARACTERS] + "..."


def _group_rows(result: Any, names: list[str], limits: bool) -> list[list[str]]:
    """Return a row for each peak, with the cells of the named estimates and of any limits."""
    estimates = result.params | {"mass": result.mass}
    ends = result.interval()
    triples = np.reshape([(estimates[k], *ends[k]) for k in names], (len(names), 3, -1))
    # Each block is (peaks, columns, 3): an estimate, and the two ends of its interval.
    blocks = [triples.transpose(2, 0, 1)]
    if limits:
        blocks.append(reference_limits(result))
    triples = np.hstack(blocks)
    return [[with_interval(*x) for x in peak] for peak in triples[: peak_count(result)]]


def groups_as_text(outcomes: list[Outcome], heading: str, limits: bool) -> str:
    """Return a table with a row for each group's peak, and why any group failed or is doubtful."""
    fitted = [outcome.result for outcome in outcomes if outcome.error is None]
    names = [*parameter_names(fitted[0]), "mass"] if fitted else []
    columns = list(names)
    legend = "In brackets: 95% intervals"
    if limits:
        columns += [f"{q:.1%} limit" for q in REFERENCE_LIMITS.values()]
        legend += f", and {LIMIT_LEVEL:.0%} for the limits"
    rows = [[printable(heading), "n", *columns, "status"]]
    blank = [""] * len(columns)
    remarks = [f"{legend}."]
    for label, result, error in outcomes:
        label = _shortened(printable(label or "(blank)"))
        if error is not None:
            rows.append([label, "", *blank, "failed"])
            remarks.append(f"{label}: {printable(error)}")
            continue
        for cells in _group_rows(result, names, limits) or [blank]:
            rows.append([label, f"{int(result.n):,}", *cells, status_name(result)])
        if not result.converged:
            remarks.append(f"{label}: {status_message(result)}")
    return "\n".join([*aligned(rows), *remarks])


def one_after_another(
    outcomes: list[Outcome], heading: str | None, table: Callable[[Any], str]
) -> str:
    """Return each group's own `table`, after the group's name if there is a `heading`."""
    texts = []
    for label, result, error in outcomes:
        text = table(result) if error is None else f"failed. {printable(error)}"
        if heading is not None:
            text = f"{printable(heading)} {printable(label or '(blank)')}: {text}"
        texts.append(text)
    return "\n\n".join(texts)
