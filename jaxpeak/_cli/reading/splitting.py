"""Split lines of text into cells, and choose the delimiter that does so.

`split` takes lines and a delimiter, and returns rows. It is the one rule that splits a row.
`find_delimiter` takes the first lines of a file, and returns their delimiter. The manual explains
it in docs/command.md, under "Reading files".
"""

import csv
import io
import re
import statistics
from typing import NamedTuple

from jaxpeak._cli.reading.cells import ReadError, is_missing, is_number, looks_numeric, tidy

# No text holds this delimiter, so it leaves each line whole.
SINGLE_COLUMN = "\0"
# This delimiter stands for any run of spaces and tabs.
SPACES = " "
# The layout is judged cell by cell, which for more columns than this would seem to hang.
MOST_COLUMNS = 100_000
# A line like `"1",5` has two fields, although it spells one number without its quotation marks.
_QUOTED_FIELD_AND_MORE = re.compile(r'\s*"[^"]*"\s*\S')


class Row(NamedTuple):
    """The cells of one row, and the number of the line on which it starts, from 1."""

    line: int
    cells: list[str]
    last_line: int = 0  # Later than `line` if a quoted cell holds line breaks.


def split(lines: list[str], delimiter: str, offset: int = 0) -> list[Row]:
    """Return the rows that hold anything. `offset` is the number of lines before these."""
    if delimiter == SPACES:
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = offset + 1
    usual_limit = csv.field_size_limit(2**31 - 1)  # Lines have their own limit.
    try:
        for cells in reader:
            if len(cells) > MOST_COLUMNS:
                raise ReadError(
                    f"line {line} has over {MOST_COLUMNS:,} columns, which is the limit. Write one "
                    "value, or one row, on each line."
                )
            cells = [tidy(cell) for cell in cells]
            if any(cells):
                rows.append(Row(line, cells, offset + reader.line_num))
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ReadError(f"line {line}: {error}. Look for an unclosed quotation mark.") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows


def is_data(row: Row) -> bool:
    """Return whether any cell of the row looks like a number."""
    return any(map(looks_numeric, row.cells))


def filled_width(cells: list[str]) -> int:
    """Return the number of fields without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def spans(cells: list[str], width: int) -> bool:
    """Return whether a line has `width` fields, if delimiters at its end may count for nothing."""
    return filled_width(cells) <= width <= len(cells)


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of fields in the rows of data, or 0 if there are none."""
    return statistics.mode([len(row.cells) for row in rows if is_data(row)] or [0])


def table_width(rows: list[Row]) -> int:
    """Return the usual number of fields, less those at the end that no line fills."""
    return min(usual_width(rows), max(filled_width(row.cells) for row in rows))


def _is_headed(rows: list[Row]) -> bool:
    """Return whether a line above the data has as many fields as they have."""
    width = table_width(rows)
    first = next(i for i, row in enumerate(rows) if is_data(row))
    return any(spans(row.cells, width) for row in rows[:first])


def _rows_if_split(sample: list[str], delimiter: str) -> list[Row]:
    """Return the rows if this delimiter splits most of those with data, and otherwise no rows."""
    rows = split(sample, delimiter)
    data = [row for row in rows if is_data(row)]
    n_split = sum(len(row.cells) > 1 for row in data)
    return rows if 2 * n_split > len(data) else []


def _first_that_splits(sample: list[str], candidates: str) -> str | None:
    """Return the first candidate that splits the data, unless the header shows a better one."""
    for delimiter in candidates:
        rows = _rows_if_split(sample, delimiter)
        if not rows:
            continue
        if delimiter == "\t" or _is_headed(rows):
            return delimiter
        # It may lie inside the cells. Then the header shows another that cuts no number.
        numbers = "".join(cell for row in rows for cell in row.cells if is_number(cell))
        for other in ";|," + SPACES:
            if other not in numbers:
                other_rows = _rows_if_split(sample, other)
                if other_rows and _is_headed(other_rows):
                    return other
        return delimiter
    return None


def _delimiter_within_numbers(
    sample: list[str], whole_lines: list[Row], numbers: list[Row], decimal: str | None
) -> str:
    """Return the delimiter of lines that each read as one number, which are the `numbers`.

    "1,5" or "1 234" may as well be two columns. A header decides, and without one it is an error.
    """
    first = numbers[0]
    above = [
        row.line for row in whole_lines if row.line < first.line and not is_missing(row.cells[0])
    ]
    for delimiter in ",", SPACES:
        cells_by_line = {row.line: row.cells for row in split(sample, delimiter)}
        if decimal or any(len(cells_by_line[row.line]) == 1 for row in numbers):
            continue
        header = cells_by_line.get(above[-1], []) if above else []
        # A header like "mass (kg)" is one name with its unit, although it has a space.
        if spans(header, len(cells_by_line[first.line])) and (
            delimiter == "," or not re.search(r"[(\[]", sample[above[-1] - 1])
        ):
            return delimiter
        if not above or (len(header) > 1 and delimiter == ","):
            raise ReadError(
                f"line {first.line}: {first.cells[0]!r} could be one number or several "
                "columns. For one number give --decimal comma or --decimal point; for columns, add "
                "a header line."
            )
    return SINGLE_COLUMN


def find_delimiter(sample: list[str], decimal: str | None, several: bool) -> str:
    """Return the delimiter of the lines in `sample`, which may be `SINGLE_COLUMN`.

    `decimal` is the mark that the user gave, if any. With `several`, the user has named more than
    one column.
    """
    # These cannot be part of a number, as commas and spaces can.
    delimiter = _first_that_splits(sample, "\t;|")
    if delimiter:
        return delimiter
    whole_lines = split(sample, SINGLE_COLUMN)
    numbers = [
        row
        for row in whole_lines
        if is_number(row.cells[0]) and not _QUOTED_FIELD_AND_MORE.match(sample[row.line - 1])
    ]
    if numbers and not several:
        from_first_number = [row for row in whole_lines if row.line >= numbers[0].line]
        n_present = sum(not is_missing(row.cells[0]) for row in from_first_number)
        if 2 * len(numbers) > n_present:
            return _delimiter_within_numbers(sample, whole_lines, numbers, decimal)
    return _first_that_splits(sample, "," + SPACES) or SINGLE_COLUMN
