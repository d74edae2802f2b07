"""What every reader does with the cells of the wanted columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpeak._cli.reading.cells import Numbers, ReadError, Unevaluated, cell_of
from jaxpeak._cli.reading.dates import compact_dates, to_dates, without_placeholders
from jaxpeak._cli.reading.request import Column, Covariate, Groups

# Each group takes a whole fit, so this many take some minutes.
MOST_GROUPS = 10_000
# The first cells of a column, which tell whether it holds dates.
JUDGED_CELLS = 500


class Labeller:
    """Numbers the distinct cells of a column, in memory that grows only with their text."""

    def __init__(self, flag: str) -> None:
        self._flag = flag
        self._codes = dict[str, int]()

    @property
    def labels(self) -> list[str]:
        return list(self._codes)

    def _code(self, value: Any) -> int:
        if isinstance(cell := cell_of(value), Unevaluated):
            raise cell.error
        code = self._codes.setdefault(cell, len(self._codes))
        if self._flag == "by" and code >= MOST_GROUPS:
            raise ReadError(
                f"the column of --by has over {MOST_GROUPS:,} groups, which is the limit. For a "
                "column of measurements, give --against; otherwise split the file."
            )
        return code

    def codes(self, values: Sequence[Any]) -> np.ndarray:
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
    elif found := compact_dates(values := read.exact("--against")):
        values, example, notes = found
    if values.dtype.kind == "M":
        values, more = without_placeholders(values)
        notes += more
    if example:
        first, last = np.datetime_as_string([np.nanmin(values), np.nanmax(values)], "D")
        notes.insert(0, f"Read {name or '--against'} as dates from {first} to {last}: {example}.")
    return Covariate(values, name), notes


def column_of(
    names: list[str], chosen: dict[str, int], read: dict[str, Any], notes: list[str]
) -> Column:
    """Join the columns that were `read` for each flag."""
    values, censored = read["column"]
    against = None
    more = list[str]()
    if "against" in read:
        against, more = _covariate(read["against"], names[chosen["against"]])
    several = ["column", *(flag for flag in chosen if flag.startswith("column "))]
    if len(several) > 1:
        values = np.column_stack([read[flag].exact("a repeated --column") for flag in several])
    return Column(
        values,
        names[chosen["column"]],
        notes + more,
        censored if censored.any() else None,
        read["counts"].exact("--counts") if "counts" in read else None,
        read.get("by"),
        against,
        tuple(names[chosen[flag]] or f"column {chosen[flag] + 1}" for flag in several),
    )
