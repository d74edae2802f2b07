"""The request that every reader takes, the `Column` that it returns, and the choice of columns.

A "flag" is the option of the command that names a column, without its dashes: "column", "counts",
"by" or "against". A repeated --column has the flags "column 2", "column 3" and so on. The manual
explains it in docs/command.md, under "Reading files".
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxpeak._cli.reading.cells import ReadError

# A message lists at most this many names, so that it stays readable.
_MOST_LISTED_NAMES = 40


class ReadRequest(NamedTuple):
    """The columns that the user wants, by name or by position from 1, and how to read them."""

    column: str | None = None
    decimal: str | None = None
    counts: str | None = None
    by: str | None = None
    sheet: str | None = None
    against: str | None = None
    further: tuple[str, ...] = ()  # The second --column, and any after it.

    @property
    def named(self) -> list[str]:
        """The names or positions of all the columns that the user gave."""
        return [name for name in (self.column, *self.others.values()) if name is not None]

    @property
    def others(self) -> dict[str, str]:
        """The columns beside the values, by the flag that names them; a repeat has a number."""
        named = {"counts": self.counts, "by": self.by, "against": self.against}
        named |= {f"column {place}": name for place, name in enumerate(self.further, 2)}
        return {flag: name for flag, name in named.items() if name is not None}


class Groups(NamedTuple):
    """A column of labels, stored as the distinct ones and an index for each row."""

    labels: list[str]
    members: np.ndarray  # Each row's index into `labels`.


class Covariate(NamedTuple):
    """The column of --against, as numbers or times, and its name."""

    values: np.ndarray
    name: str


class Column(NamedTuple):
    """The values that were read, and the columns that go with them.

    Attributes:
        values: The values (rows,), or (rows, columns) for a repeated --column.
        name: The name of the first column of values, or "" if it has none.
        notes: What the user should know of how the file was read.
        censored: For each row, -1 for "<", 1 for ">" or 0; or None if no value is a limit.
        counts: The column of --counts.
        groups: The column of --by.
        against: The column of --against.
        names: The name of each column of values.
    """

    values: np.ndarray
    name: str
    notes: list[str]
    censored: np.ndarray | None = None
    counts: np.ndarray | None = None
    groups: Groups | None = None
    against: Covariate | None = None
    names: tuple[str, ...] = ()


def _folded(name: str) -> str:
    """Return a name in one letter case and Unicode form, with single spaces between its words."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def same_name(name: str, wanted: str) -> bool:
    """Return whether two column names differ only in letter case, spacing or Unicode form."""
    return _folded(name) == _folded(wanted)


def _listing(names: list[str], among: list[int]) -> str:
    """Return the columns `among` as text for a message, by name or else by position."""
    shown = among[:_MOST_LISTED_NAMES]
    listed = ", ".join(repr(names[i]) if names[i] else str(i + 1) for i in shown)
    if len(among) > _MOST_LISTED_NAMES:
        listed += f" and {len(among) - _MOST_LISTED_NAMES:,} more"
    return listed


def _find(names: list[str], wanted: str, flag: str, where: str) -> int:
    """Return the index of the `wanted` column: by exact name, by similar name, or by position."""
    matches = [i for i, name in enumerate(names) if name == wanted]
    matches = matches or [i for i, name in enumerate(names) if same_name(name, wanted)]
    if len(matches) > 1:
        positions = " or ".join(str(i + 1) for i in matches)
        raise ReadError(f"{where}several columns are named {wanted!r}. Give --{flag} {positions}.")
    if matches:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    everything = _listing(names, list(range(len(names))))
    raise ReadError(f"{where}there is no column {wanted!r}. Give --{flag} one of {everything}.")


def choose(
    names: list[str], numeric: list[int], request: ReadRequest, where: str = ""
) -> dict[str, int]:
    """Return the index of each flag's column among the `names`.

    Without --column, the values are the only one of the `numeric` columns that no other flag takes.
    `where` starts any error message, as in "line 3: ".
    """
    chosen = {
        flag: _find(names, name, flag.split()[0], where) for flag, name in request.others.items()
    }
    numeric = [i for i in numeric if i not in chosen.values()]
    if request.column is not None:
        chosen["column"] = _find(names, request.column, "column", where)
    elif len(numeric) == 1:
        chosen["column"] = numeric[0]
    else:
        found = "is no column of numbers"
        if numeric:
            found = f"are several numeric columns ({_listing(names, numeric)})"
        raise ReadError(f"{where}there {found}. Choose one with --column.")
    if len(set(chosen.values())) < len(chosen):
        flags = dict.fromkeys("--" + flag.split()[0] for flag in chosen)
        raise ReadError(f"{' and '.join(flags)} must name different columns.")
    return chosen
