"""The fast path for text: NumPy's parser, for blocks of lines in which nothing needs judgement.

The functions take the lines of a block and return one column, or None where they are not sure. The
block then goes through `table` and `cells`, which are slow, and name the line if anything is wrong.
The manual explains it in docs/command.md, under "Reading files".
"""

import re

import numpy as np

from jaxpeak._cli.reading.cells import Numbers, ReadError, tidy, to_numbers
from jaxpeak._cli.reading.splitting import SINGLE_COLUMN, SPACES

_NEWLINE = ord("\n")
_QUOTE = ord('"')
# Only spaces and tabs split a row, but NumPy or the count of fields would split at these too.
_ODD_SPACE = re.compile(r"[^\S \t\n]|[\x00-\x08\x0e-\x1b]")
# An array of text is as wide as its longest cell. A cell longer than this is no plain number.
_MOST_NUMBER_CHARACTERS = 64


def is_regular(text: str, delimiter: str, width: int, empty: int) -> bool:
    """Return whether every line is blank or has `width` fields, so that NumPy can parse them.

    There must be no comment and no odd quotation mark, and the last `empty` fields of each line
    must hold nothing.
    """
    has_quotes = '"' in text
    has_comment = "#" in text and re.search(r"(?m)^[^\S\n]*#", text)
    if has_comment or not delimiter.isascii() or not text.strip():
        return False
    if delimiter == SPACES and (has_quotes or _ODD_SPACE.search(text)):
        return False

    # Mark one byte for each field or delimiter, so that they can be counted line by line.
    codes = np.frombuffer(text.encode(), np.uint8)
    line_ends = np.flatnonzero(codes == _NEWLINE)
    if delimiter == SPACES:
        blank = codes <= ord(" ")
        marks = blank[1:] > blank[:-1]  # These are the last characters of the fields.
        marks_needed = width
    else:
        marks = codes == ord(delimiter)
        marks_needed = width - 1
    if has_quotes:
        in_quotes = np.logical_xor.accumulate(codes == _QUOTE)
        if in_quotes[line_ends].any():
            return False
        marks &= ~in_quotes
        # NumPy takes a quotation mark after a space for a letter.
        opens_quote = in_quotes[1:] & ~in_quotes[:-1]
        if np.any(opens_quote & (codes[:-1] == ord(" "))):
            return False

    marks_per_line = np.diff(np.searchsorted(np.flatnonzero(marks), line_ends), prepend=0)
    lengths = np.diff(line_ends, prepend=-1) - 1
    if empty and text.count(delimiter * empty + "\n") != np.count_nonzero(lengths):
        return False
    is_full = (marks_per_line == marks_needed) & (lengths > marks_needed)
    return bool(np.all((lengths == 0) | is_full))


def _column(lines: list[str], delimiter: str, index: int, kind: type) -> np.ndarray | None:
    """Return the field at `index` of each line as a `kind`, or None if NumPy cannot read one."""
    # To NumPy, None means any run of spaces. A single column gets a delimiter that text lacks.
    separator = {SPACES: None, SINGLE_COLUMN: "\1"}.get(delimiter, delimiter)
    try:
        return np.loadtxt(
            lines, kind, comments=None, delimiter=separator, usecols=index, ndmin=1, quotechar='"'
        )
    except ValueError:
        return None


def plain_numbers(lines: list[str], delimiter: str, index: int) -> Numbers | None:
    """Return a column that holds nothing but numbers with a decimal point, or else None."""
    values = _column(lines, delimiter, index, float)
    if values is None:
        return None
    return Numbers(np.where(np.isfinite(values), values, np.nan), np.zeros(values.size, np.int8))


def texts(lines: list[str], delimiter: str, index: int) -> list[str] | None:
    """Return a column as text, or None if NumPy cannot split the lines."""
    cells = _column(lines, delimiter, index, object)
    return None if cells is None else cells.tolist()


def mixed_numbers(texts: list[str], mark: str) -> Numbers | None:
    """Return the numbers in cells with this decimal `mark`, or None if any cell is in doubt.

    Plain numbers are converted at once. Missing values, limits and other spellings go through
    `to_numbers`, each distinct one only once.
    """
    if max(map(len, texts)) > _MOST_NUMBER_CHARACTERS:
        return None
    cells = np.array(texts, str)
    # Each cell becomes a row of character codes, padded with zeros.
    codes = cells.view(np.uint32).reshape(cells.size, -1)
    is_digit = (codes >= ord("0")) & (codes <= ord("9"))
    is_mark = codes == ord(mark)
    is_allowed = is_digit | is_mark | np.isin(codes, [0, *map(ord, " +-eE")], kind="table")
    is_plain = is_allowed.all(axis=1) & is_digit.any(axis=1)
    spellings, spelling_index = np.unique(cells[~is_plain], return_inverse=True)
    values = np.empty(cells.size)
    censored = np.zeros(cells.size, np.int8)
    try:
        codes_with_points = np.where(is_mark, np.uint32(ord(".")), codes)[is_plain]
        plain_cells = codes_with_points.view(cells.dtype)[:, 0]
        values[is_plain] = list(map(float, plain_cells.tolist()))
        others = to_numbers([(0, tidy(cell)) for cell in spellings.tolist()], mark)
    except (ValueError, ReadError):
        return None
    values[~is_plain] = others.values[spelling_index]
    censored[~is_plain] = others.censored[spelling_index]
    return Numbers(values, censored)
