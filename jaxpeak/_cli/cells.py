"""From the text of one column to numbers, without guessing where the text is ambiguous."""

import math
import re
import unicodedata
from collections.abc import Sequence

_MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "none", "nil", "missing", "\\n"),
    *("-", "--", ".", "?", "\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!"),
}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<group>[{grouping} '\u2019])\d{{3}}((?P=group)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}


class ReadError(Exception):
    """The input cannot be read with certainty. The message names the place and the way out."""


def tidy(cell: str) -> str:
    """Undo what editors and spreadsheets do to a cell: padding, odd spaces, a typographic minus."""
    if not cell.isascii():
        # Only wide forms are folded: a full NFKC would turn a superscript into a digit.
        cell = "".join(unicodedata.normalize("NFKC", c) if c >= "\uff01" else c for c in cell)
        cell = re.sub(r"[\u200b\ufeff]", "", re.sub(r"\s", " ", cell)).replace("\u2212", "-")
    return cell.strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _INFINITE))


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number or a spoilt one, such as "<0.5" or "12 mg", and so not a name."""
    return (
        is_number(cell)
        or re.match(r"[<>=~\u2264\u2265(\s]*[+-]?[.,]?\d+([.,]\d|\)?$|\s*%$)", cell) is not None
    )


def _decimal_mark(cells: Sequence[tuple[int, str]], usual: str | None) -> str:
    """The mark that the column's cells settle on."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        if "," not in cell and "." not in cell:
            continue
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            evidence.setdefault(marks[0], (line, cell))
        elif marks and doubtful is None:
            doubtful = line, cell
    if len(evidence) == 2:
        (first, one), (second, other) = sorted(evidence.values())
        raise ReadError(
            f"line {second}: {other!r} has another decimal mark than {one!r} on line {first}. "
            "Use one mark throughout."
        )
    if evidence or doubtful is None:
        return next(iter(evidence), ".")
    line, cell = doubtful
    if usual == "." and "," not in cell:
        return "."
    raise ReadError(
        f"line {line}: in {cell!r} the mark could set off decimals or thousands. "
        "Give --decimal point or --decimal comma."
    )


def to_numbers(
    cells: Sequence[tuple[int, str]], decimal: str | None, usual: str | None
) -> list[float]:
    """Convert (line, text) pairs; missing values become NaN.

    `decimal` is the mark that the user named, and `usual` the one that the file's layout implies.
    """
    mark = decimal or _decimal_mark(cells, usual)
    pattern, grouping = _NUMBER[mark], re.compile(rf"[^\deE+\-{mark}]")
    numbers = []
    for line, cell in cells:
        if pattern.fullmatch(cell):
            numbers.append(float(grouping.sub("", cell).replace(",", ".")))
        elif is_missing(cell) or _INFINITE.fullmatch(cell):
            numbers.append(math.nan)
        elif cell[0] in "<>\u2264\u2265":
            raise ReadError(
                f"line {line}: {cell!r} is a limit, not a measurement. Replace such entries with "
                "the limit itself, which the fit treats as a spike, or with NA to leave them out."
            )
        else:
            kind = f" with a decimal {_MARK_NAMES[mark]}" * is_number(cell)
            raise ReadError(
                f"line {line}: {cell[:40]!r} is not a number{kind}. Correct it, delete the line, "
                "or write NA to leave it out."
            )
    return numbers
