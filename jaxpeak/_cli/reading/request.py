"""Which columns the user asked for, and what was read from them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxpeak._cli.reading.cells import ReadError

# Names in a message.
_MOST_LISTED = 40


class ReadRequest(NamedTuple):
    """Columns by name or by position from 1, and how to read them."""

    column: str | None = None
    decimal: str | None = None
    counts: str | None = None
    by: str | None = None
    sheet: str | None = None
    against: str | None = None
    further: tuple[str, ...] = ()  # The second --column, and any after it.

    @property
    def named(self) -> list[str]:
        return [name for name in (self.column, *self.others.values()) if name is not None]

    @property
    def others(self) -> dict[str, str]:
        """The columns beside the values, by the flag that names them; a repeat has a number."""
        named = {"counts": self.counts, "by": self.by, "against": self.against}
        named |= {f"column {place}": name for place, name in enumerate(self.further, 2)}
        return {flag: name for flag, name in named.items() if name is not None}


class Groups(NamedTuple):
    labels: list[str]
    members: np.ndarray  # Each row's index into `labels`.


class Covariate(NamedTuple):
    values: np.ndarray
    name: str


class Column(NamedTuple):
    values: np.ndarray  # With a second axis for a repeated --column.
    name: str
    notes: list[str]
    censored: np.ndarray | None = None
    counts: np.ndarray | None = None
    groups: Groups | None = None
    against: Covariate | None = None
    names: tuple[str, ...] = ()  # Along that axis.


def same_name(name: str, wanted: str) -> bool:
    """Whether two column names differ only in letter case, spacing or Unicode form."""
    one, other = (
        re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", x).casefold()).strip()
        for x in (name, wanted)
    )
    return one == other


def _listing(names: list[str], among: list[int]) -> str:
    listed = ", ".join(repr(names[i]) if names[i] else str(i + 1) for i in among[:_MOST_LISTED])
    return listed + f" and {len(among) - _MOST_LISTED:,} more" * (len(among) > _MOST_LISTED)


def _find(names: list[str], wanted: str, flag: str, where: str) -> int:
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
    """The index of each column by its flag. The values default to the only numeric one left."""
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
