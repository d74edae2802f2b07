"""Convert the cells of one column to numbers, without guessing where the text is ambiguous.

A cell is a string. The subclasses of `str` here carry what a spreadsheet knows beyond the text. A
"mark" is a decimal point or comma, and a "limit" is a censored value such as "<0.5". The manual
explains it in docs/command.md, under "Reading files".
"""

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# These are the spellings of a missing value, in lower case.
_MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "none", "nil", "missing", "\\n"),
    *("-", "--", ".", "?", "\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!"),
}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal `mark`, and perhaps an exponent.

    Thousands may be set off by `grouping`, a space or an apostrophe, but by only one of them.
    """
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<group>[{grouping} '\u2019])\d{{3}}((?P=group)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


# The pattern of a number depends on its decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# A limit starts with a sign for "less than" or "greater than", directly before a number.
_LIMIT = re.compile(r"([<>\u2264\u2265])=? ?(?=[-+.,\d])")
_MARK_NAMES = {".": "point", ",": "comma"}


class ReadError(Exception):
    """The input cannot be read with certainty. The message names the place and the way out."""


class Stored(str):
    """A cell that its file stores as a number, a date or the like, which is kept in `value`.

    It is also a string, since the layout of a table is judged by its text alone.
    """

    value: Any

    def __new__(cls, value: Any) -> "Stored":
        midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
        is_whole_day = midnight and not value.tzinfo
        cell = super().__new__(cls, value.date() if is_whole_day else value)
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
    """A column of numbers, in which a missing value is NaN.

    `censored` is -1 for a limit such as "<0.5", 1 for one such as ">9", and otherwise 0.
    """

    values: np.ndarray
    censored: np.ndarray

    def exact(self, flag: str) -> np.ndarray:
        """Return the values, or raise if any is a limit. `flag` names the column in the error."""
        if self.censored.any():
            row = np.flatnonzero(self.censored)[0] + 1
            raise ReadError(f"the column of {flag} holds a limit (< or >) in its row {row}.")
        return self.values


def tidy(cell: str) -> str:
    """Return the cell without what editors add: padding, odd spaces and a typographic minus."""
    if not cell.isascii():
        # Only wide forms are folded: a full NFKC would turn a superscript into a digit.
        cell = "".join(unicodedata.normalize("NFKC", c) if c >= "\uff01" else c for c in cell)
        cell = re.sub(r"\s", " ", cell)
        cell = re.sub(r"[\u200b\ufeff]", "", cell)  # These have no width.
        cell = cell.replace("\u2212", "-")
    return cell.strip()


def cell_of(value: Any) -> str:
    """Return the cell for a value from a file with types. Only text will be parsed later."""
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
    """Return whether a cell is a number with one of these decimal marks, a limit, or infinity."""
    cell, _ = _without_limit(cell)
    return any(_NUMBER[mark].fullmatch(cell) for mark in marks) or bool(_INFINITE.fullmatch(cell))


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number or a spoilt one ("~5", "1.2 mg"), and so not a name."""
    return (
        is_number(cell)
        or re.match(r"[<>=~\u2264\u2265(\s]*[+-]?[.,]?\d+([.,]\d|\)?$|\s*%$)", cell) is not None
    )


def _without_limit(cell: str) -> tuple[str, int]:
    """Return the number in a cell like "<0.5", and the true value's side: -1, 1, or 0 if exact."""
    limit = _LIMIT.match(cell)
    if limit is None:
        return cell, 0
    side = -1 if limit[1] in "<\u2264" else 1
    return cell[limit.end() :], side


def decimal_mark(
    cells: Iterable[tuple[int, str]], doubtful: str, settle_early: bool = False
) -> str | None:
    """Return the decimal mark that these (line, cell) pairs show, or None if they show none.

    A cell like "1,5" settles the mark, but "1,234" is a number with either. If no cell settles it,
    such an ambiguous cell is an error if it holds one of the `doubtful` marks. With `settle_early`,
    the first cell that settles the mark ends the search.
    """
    # For each mark, this holds the first cell that is a number with that mark alone.
    evidence: dict[str, tuple[int, str]] = {}
    ambiguous = None
    for line, cell in cells:
        if ("," not in cell and "." not in cell) or isinstance(cell, Stored):
            continue
        number, _ = _without_limit(cell)
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
        if len(marks) == 1:
            evidence.setdefault(marks[0], (line, cell))
            if settle_early:
                break
        elif marks and ambiguous is None and any(mark in cell for mark in doubtful):
            ambiguous = line, cell
    if len(evidence) == 2:
        earlier, later = sorted(evidence.values())
        first, one = earlier
        second, other = later
        raise ReadError(
            f"line {second}: {other!r} has another decimal mark than {one!r} on line {first}. "
            "Use one mark throughout."
        )
    if evidence or ambiguous is None:
        return next(iter(evidence), None)
    line, cell = ambiguous
    raise ReadError(
        f"line {line}: in {cell!r} the mark could set off decimals or thousands. "
        "Give --decimal point or --decimal comma."
    )


def to_numbers(cells: Sequence[tuple[int, str]], mark: str) -> Numbers:
    """Return the numbers in (line, cell) pairs with this decimal mark, or raise at a bad cell."""
    pattern = _NUMBER[mark]
    # Whatever else a valid number holds sets off its thousands.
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
            kind = f" with a decimal {_MARK_NAMES[mark]}" if is_number(number) else ""
            raise ReadError(
                f"line {line}: {cell[:40]!r} is not a number{kind}. Correct it, delete the line, "
                "or write NA to leave it out."
            )
    return Numbers(values, censored)
