"""From the text of one column to numbers, without guessing where the text is ambiguous."""

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "none", "nil", "missing", "\\n"),
    *("-", "--", ".", "?", "\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!"),
}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<group>[{grouping} '\u2019])\d{{3}}((?P=group)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_LIMIT = re.compile(r"([<>\u2264\u2265])=? ?(?=[-+.,\d])")
_MARK_NAMES = {".": "point", ",": "comma"}


class ReadError(Exception):
    """The input cannot be read with certainty. The message names the place and the way out."""


class Stored(str):
    """A number, a date or the like. The layout of a table is judged by its text alone."""

    value: Any

    def __new__(cls, value: Any) -> "Stored":
        midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
        cell = super().__new__(cls, value.date() if midnight and not value.tzinfo else value)
        cell.value = value
        return cell


class Merged(str):
    """A place that a merged cell covers. It is blank to the layout, and is read as the `top`."""

    top: str

    def __new__(cls, top: str) -> "Merged":
        cell = super().__new__(cls)
        cell.top = top
        return cell


class Unevaluated(str):
    """A formula whose value was not stored. It passes for a number until it is needed."""

    error: ReadError

    def __new__(cls, line: int) -> "Unevaluated":
        cell = super().__new__(cls, "0e0")
        cell.error = ReadError(
            f"line {line} has a formula with no stored value. Open the file in a spreadsheet "
            "program, and save it."
        )
        return cell


class Numbers(NamedTuple):
    """A column. Missing values are NaN, and a limit such as "<0.5" has its side in `censored`."""

    values: np.ndarray
    censored: np.ndarray

    def exact(self, flag: str) -> np.ndarray:
        if self.censored.any():
            row = np.flatnonzero(self.censored)[0] + 1
            raise ReadError(f"the column of {flag} holds a limit (< or >) in its row {row}.")
        return self.values


def tidy(cell: str) -> str:
    """Undo what editors and spreadsheets do to a cell: padding, odd spaces, a typographic minus."""
    if not cell.isascii():
        # Only wide forms are folded: a full NFKC would turn a superscript into a digit.
        cell = "".join(unicodedata.normalize("NFKC", c) if c >= "\uff01" else c for c in cell)
        cell = re.sub(r"[\u200b\ufeff]", "", re.sub(r"\s", " ", cell)).replace("\u2212", "-")
    return cell.strip()


def cell_of(value: Any) -> str:
    """A value from a file with types. Only text will be parsed."""
    if isinstance(value, Stored | Unevaluated):
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if value is None or isinstance(value, str):
        return tidy(value or "")
    return Stored(value)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether a cell is a number with one of these decimal marks, or a limit such as "<0.5"."""
    cell, _ = _without_limit(cell)
    return any(_NUMBER[mark].fullmatch(cell) for mark in marks) or bool(_INFINITE.fullmatch(cell))


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number or a spoilt one, such as "~5" or "1.2 mg", and so not a name."""
    return (
        is_number(cell)
        or re.match(r"[<>=~\u2264\u2265(\s]*[+-]?[.,]?\d+([.,]\d|\)?$|\s*%$)", cell) is not None
    )


def _without_limit(cell: str) -> tuple[str, int]:
    """The number in a cell like "<0.5", and the side on which the true value lies."""
    if (limit := _LIMIT.match(cell)) is None:
        return cell, 0
    return cell[limit.end() :], -1 if limit[1] in "<\u2264" else 1


def decimal_mark(
    cells: Iterable[tuple[int, str]], doubtful: str, settle_early: bool = False
) -> str | None:
    """The mark that the column's cells settle on, if any.

    Where none settles it, a cell like "1,234" with one of the `doubtful` marks is an error.
    """
    evidence: dict[str, tuple[int, str]] = {}
    open_cell = None
    for line, cell in cells:
        if ("," not in cell and "." not in cell) or isinstance(cell, Stored):
            continue
        number, _ = _without_limit(cell)
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
        if len(marks) == 1:
            evidence.setdefault(marks[0], (line, cell))
            if settle_early:
                break
        elif marks and open_cell is None and any(mark in cell for mark in doubtful):
            open_cell = line, cell
    if len(evidence) == 2:
        (first, one), (second, other) = sorted(evidence.values())
        raise ReadError(
            f"line {second}: {other!r} has another decimal mark than {one!r} on line {first}. "
            "Use one mark throughout."
        )
    if evidence or open_cell is None:
        return next(iter(evidence), None)
    line, cell = open_cell
    raise ReadError(
        f"line {line}: in {cell!r} the mark could set off decimals or thousands. "
        "Give --decimal point or --decimal comma."
    )


def to_numbers(cells: Sequence[tuple[int, str]], mark: str) -> Numbers:
    """Convert (line, cell) pairs whose text has this decimal mark."""
    pattern = _NUMBER[mark]
    grouping = re.compile(rf"[^\deE+\-{mark}]")
    values = np.full(len(cells), math.nan)
    censored = np.zeros(len(cells), np.int8)
    for row, (line, cell) in enumerate(cells):
        number, side = _without_limit(cell)
        if isinstance(cell, Unevaluated):
            raise cell.error
        if isinstance(cell, Stored) and type(cell.value) in (int, float, decimal.Decimal):
            values[row] = cell.value
        elif pattern.fullmatch(number):
            values[row] = float(grouping.sub("", number).replace(",", "."))
            censored[row] = side
        elif not (is_missing(cell) or _INFINITE.fullmatch(cell)):
            kind = f" with a decimal {_MARK_NAMES[mark]}" * is_number(number)
            raise ReadError(
                f"line {line}: {cell[:40]!r} is not a number{kind}. Correct it, delete the line, "
                "or write NA to leave it out."
            )
    return Numbers(values, censored)
