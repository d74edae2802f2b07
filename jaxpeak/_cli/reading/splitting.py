"""From lines of text to cells: the one rule that splits a row, and the choice of delimiter."""

import csv
import io
import re
import statistics
from typing import NamedTuple

from jaxpeak._cli.reading.cells import ReadError, is_missing, is_number, looks_numeric, tidy

SINGLE_COLUMN = "\0"
SPACES = " "
# The layout is judged cell by cell, which for more columns than this would seem to hang.
MOST_COLUMNS = 100_000
# A line like `"1",5` has two fields, although it spells one number without its quotation marks.
_QUOTED_FIELD_AND_MORE = re.compile(r'\s*"[^"]*"\s*\S')


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int = 0  # Later than `line` if a quoted cell holds line breaks.


def split(lines: list[str], delimiter: str, offset: int = 0) -> list[Row]:
    """The rows that hold anything."""
    if delimiter == SPACES:
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = offset + 1
    usual = csv.field_size_limit(2**31 - 1)  # Lines have their own limit.
    try:
        for cells in reader:
            if len(cells) > MOST_COLUMNS:
                raise ReadError(
                    f"line {line} has over {MOST_COLUMNS:,} columns, which is the limit. Write one "
                    "value, or one row, on each line."
                )
            if any(cells := [tidy(cell) for cell in cells]):
                rows.append(Row(line, cells, offset + reader.line_num))
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ReadError(f"line {line}: {error}. Look for an unclosed quotation mark.") from None
    finally:
        csv.field_size_limit(usual)
    return rows


def is_data(row: Row) -> bool:
    return any(map(looks_numeric, row.cells))


def filled_width(cells: list[str]) -> int:
    """Return the number of fields without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def spans(cells: list[str], width: int) -> bool:
    """Whether a line has this many fields, if delimiters at its end may count for nothing."""
    return filled_width(cells) <= width <= len(cells)


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of fields in the rows of data, or 0 if there are none."""
    return statistics.mode([len(row.cells) for row in rows if is_data(row)] or [0])


def table_width(rows: list[Row]) -> int:
    """Return the usual number of fields, less those at the end that no line fills."""
    return min(usual_width(rows), max(filled_width(row.cells) for row in rows))


def _is_headed(rows: list[Row]) -> bool:
    """Whether a line above the data has as many fields as they have."""
    width = table_width(rows)
    first = next(i for i, row in enumerate(rows) if is_data(row))
    return any(spans(row.cells, width) for row in rows[:first])


def find_delimiter(sample: list[str], decimal: str | None, several: bool) -> str:
    """With `several`, the user has named more than one column."""

    def splits(delimiter: str) -> list[Row]:
        rows = split(sample, delimiter)
        data = [row for row in rows if is_data(row)]
        return rows if 2 * sum(len(row.cells) > 1 for row in data) > len(data) else []

    def first_of(candidates: str) -> str | None:
        for delimiter in candidates:
            if rows := splits(delimiter):
                if delimiter == "\t" or _is_headed(rows):
                    return delimiter
                # It may lie inside the cells. Then the header shows another that cuts no number.
                numbers = "".join(cell for row in rows for cell in row.cells if is_number(cell))
                others = (x for x in ";|," + SPACES if x not in numbers)
                return next(
                    (x for x in others if (cut := splits(x)) and _is_headed(cut)), delimiter
                )
        return None

    if found := first_of("\t;|"):
        return found
    whole = split(sample, SINGLE_COLUMN)
    numbers = [
        row
        for row in whole
        if is_number(row.cells[0]) and not _QUOTED_FIELD_AND_MORE.match(sample[row.line - 1])
    ]
    if several or 2 * len(numbers) <= sum(
        not is_missing(row.cells[0]) for row in whole if row.line >= (numbers or whole)[0].line
    ):
        return first_of("," + SPACES) or SINGLE_COLUMN

    # Each line reads as one number, but "1,5" or "1 234" may as well be two columns.
    above = [
        row.line for row in whole if row.line < numbers[0].line and not is_missing(row.cells[0])
    ]
    for delimiter in ",", SPACES:
        rows = {row.line: row.cells for row in split(sample, delimiter)}
        if decimal or any(len(rows[row.line]) == 1 for row in numbers):
            continue
        header = rows.get(above[-1], []) if above else []
        if spans(header, len(rows[numbers[0].line])) and (
            delimiter == "," or not re.search(r"[(\[]", sample[above[-1] - 1])
        ):
            return delimiter
        if not above or (len(header) > 1 and delimiter == ","):
            raise ReadError(
                f"line {numbers[0].line}: {numbers[0].cells[0]!r} could be one number or several "
                "columns. For one number give --decimal comma or --decimal point; for columns, add "
                "a header line."
            )
    return SINGLE_COLUMN
