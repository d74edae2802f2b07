"""NumPy's parser for the blocks of a file in which nothing needs judgement.

Each function gives None where it is not sure. The block then goes through `table` and `cells`,
which are slow, and name the line if anything is wrong.
"""

import re

import numpy as np

from jaxpeak._cli.reading.cells import Numbers, ReadError, tidy, to_numbers
from jaxpeak._cli.reading.splitting import SINGLE_COLUMN, SPACES

_NEWLINE = ord("\n")
_QUOTE = ord('"')
# NumPy would split at these, or the count of fields would. Only spaces and tabs split a row.
_ODD_SPACE = re.compile(r"[^\S \t\n]|[\x00-\x08\x0e-\x1b]")
# An array of text is as wide as its longest cell, and a longer one than this is no plain number.
_WIDEST_NUMBER = 64


def is_regular(text: str, delimiter: str, width: int, empty: int) -> bool:
    """Whether every line is blank or has `width` fields, with no comment and no odd quote.

    The last `empty` fields must hold nothing.
    """
    quoted = '"' in text
    if ("#" in text and re.search(r"(?m)^[^\S\n]*#", text)) or not (
        delimiter.isascii() and text.strip()
    ):
        return False
    if delimiter == SPACES and (quoted or _ODD_SPACE.search(text)):
        return False
    codes = np.frombuffer(text.encode(), np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    if delimiter == SPACES:
        blank = codes <= ord(" ")
        marks, needed = blank[1:] > blank[:-1], width  # The last character of each field.
    else:
        marks = codes == ord(delimiter)
        needed = width - 1
    if quoted:
        inside = np.logical_xor.accumulate(codes == _QUOTE)
        if inside[ends].any():
            return False
        marks &= ~inside
        # NumPy takes a quotation mark after a space for a letter.
        if np.any(inside[1:] & ~inside[:-1] & (codes[:-1] == ord(" "))):
            return False
    found = np.diff(np.searchsorted(np.flatnonzero(marks), ends), prepend=0)
    lengths = np.diff(ends, prepend=-1) - 1
    if empty and text.count(delimiter * empty + "\n") != np.count_nonzero(lengths):
        return False
    return bool(np.all((lengths == 0) | ((found == needed) & (lengths > needed))))


def _column(lines: list[str], delimiter: str, index: int, kind: type) -> np.ndarray | None:
    between = {SPACES: None, SINGLE_COLUMN: "\1"}.get(delimiter, delimiter)
    try:
        return np.loadtxt(lines, kind, None, between, usecols=index, ndmin=1, quotechar='"')
    except ValueError:
        return None


def plain_numbers(lines: list[str], delimiter: str, index: int) -> Numbers | None:
    """A column of nothing but numbers with a decimal point."""
    if (values := _column(lines, delimiter, index, float)) is None:
        return None
    return Numbers(np.where(np.isfinite(values), values, np.nan), np.zeros(values.size, np.int8))


def texts(lines: list[str], delimiter: str, index: int) -> list[str] | None:
    cells = _column(lines, delimiter, index, object)
    return None if cells is None else cells.tolist()


def mixed_numbers(texts: list[str], mark: str) -> Numbers | None:
    """Numbers with either decimal mark, among missing values, limits and other spellings."""
    if max(map(len, texts)) > _WIDEST_NUMBER:
        return None
    cells = np.array(texts, str)
    codes = cells.view(np.uint32).reshape(cells.size, -1)
    digits = (codes >= ord("0")) & (codes <= ord("9"))
    marks = codes == ord(mark)
    known = digits | marks | np.isin(codes, [0, *map(ord, " +-eE")], kind="table")
    plain = known.all(axis=1) & digits.any(axis=1)
    spellings, which = np.unique(cells[~plain], return_inverse=True)
    values = np.empty(cells.size)
    flags = np.zeros(cells.size, np.int8)
    try:
        pointed = np.where(marks, np.uint32(ord(".")), codes)[plain].view(cells.dtype)[:, 0]
        values[plain] = list(map(float, pointed.tolist()))
        others = to_numbers([(0, tidy(cell)) for cell in spellings.tolist()], mark)
    except (ValueError, ReadError):
        return None
    values[~plain] = others.values[which]
    flags[~plain] = others.censored[which]
    return Numbers(values, flags)
