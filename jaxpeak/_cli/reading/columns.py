"""The last steps of every reader: number the labels of a column, and join the columns.

`column_of` takes what was read for each flag of the command, and returns one `Column`. The manual
explains it in docs/command.md, under "Reading files".
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpeak._cli.reading.cells import Numbers, ReadError, Unevaluated, cell_of
from jaxpeak._cli.reading.dates import compact_dates, to_dates, without_placeholders
from jaxpeak._cli.reading.request import Column, Covariate, Groups

# Each group takes a whole fit, so this many take some minutes.
MOST_GROUPS = 10_000
# This many cells at the start of a column tell whether it holds dates.
JUDGED_CELLS = 500


class Labeller:
    """Gives each distinct cell of a column a code, in memory that grows only with their text."""

    def __init__(self, flag: str) -> None:
        self._flag = flag
        self._codes = dict[str, int]()

    @property
    def labels(self) -> list[str]:
        """The distinct cells so far, in the order of their codes."""
        return list(self._codes)

    def _code(self, value: Any) -> int:
        """Return the code of a value. A value not seen before gets the next free one."""
        cell = cell_of(value)
        if isinstance(cell, Unevaluated):
            raise cell.error
        code = self._codes.setdefault(cell, len(self._codes))
        if self._flag == "by" and code >= MOST_GROUPS:
            raise ReadError(
                f"the column of --by has over {MOST_GROUPS:,} groups, which is the limit. For a "
                "column of measurements, give --against; otherwise split the file."
            )
        return code

    def codes(self, values: Sequence[Any]) -> np.ndarray:
        """Return the code of each value, which is its index into `labels`."""
        known = {value: self._code(value) for value in dict.fromkeys(values)}
        return np.fromiter(map(known.__getitem__, values), np.int32, len(values))


def _covariate(read: Numbers | Groups | np.ndarray, name: str) -> tuple[Covariate, list[str]]:
    """Return the covariate and notes on it, from numbers, labels of dates, or NumPy's times."""
    example = None
    notes = list[str]()
    if isinstance(read, np.ndarray):
        values = read
    elif isinstance(read, Groups):
        dates, example = to_dates(read.labels)
        values = dates[read.members]
    else:
        values = read.exact("--against")
        as_dates = compact_dates(values)
        if as_dates:
            values, example, notes = as_dates
    if values.dtype.kind == "M":
        values, more_notes = without_placeholders(values)
        notes += more_notes
    if example:
        first, last = np.datetime_as_string([np.nanmin(values), np.nanmax(values)], "D")
        notes.insert(0, f"Read {name or '--against'} as dates from {first} to {last}: {example}.")
    return Covariate(values, name), notes


def column_of(
    names: list[str], chosen: dict[str, int], read: dict[str, Any], notes: list[str]
) -> Column:
    """Return the columns that were read, joined into one `Column`.

    `names` has the name of every column of the file. For each flag, `chosen` has the index of its
    column, and `read` has the contents. `notes` tell the user how the file was read.
    """
    values, censored = read["column"]
    against = None
    more_notes = list[str]()
    if "against" in read:
        against, more_notes = _covariate(read["against"], names[chosen["against"]])
    value_flags = ["column", *(flag for flag in chosen if flag.startswith("column "))]
    if len(value_flags) > 1:
        values = np.column_stack([read[flag].exact("a repeated --column") for flag in value_flags])
    return Column(
        values=values,
        name=names[chosen["column"]],
        notes=notes + more_notes,
        censored=censored if censored.any() else None,
        counts=read["counts"].exact("--counts") if "counts" in read else None,
        groups=read.get("by"),
        against=against,
        names=tuple(names[chosen[flag]] or f"column {chosen[flag] + 1}" for flag in value_flags),
    )
