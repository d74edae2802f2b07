"""Match the names in the header of a text file to the fields of its rows.

Names count from the first field. The doubt is over rows that fill one field more than the header
names: they may start with row names, as R writes them; their last field may lack a name; or a
decimal comma may have cut a number in two.

`column_names` takes the header and the rows, and returns a name for each field. The manual explains
it in docs/command.md, under "Reading files".
"""

import itertools

from jaxpeak._cli.reading.cells import ReadError, is_missing, is_number, looks_numeric
from jaxpeak._cli.reading.request import ReadRequest, same_name
from jaxpeak._cli.reading.splitting import SPACES, Row, filled_width, is_data, table_width


def _cut_numbers(rows: list[Row], decimal: str | None) -> list[str]:
    """Return for each row a number that a comma may have cut in two, or none if a row lacks one."""
    has_points = any("." in cell and is_number(cell) for row in rows for cell in row.cells)
    marks = decimal or ("." if has_points else ".,")
    numbers = []
    for row in rows:
        pairs = [",".join(pair) for pair in itertools.pairwise(row.cells) if all(pair)]
        joined = [pair for pair in pairs if is_number(pair, marks)]
        if not joined:
            return []
        numbers.append(joined[-1])
    return numbers


def _set_as_row_names(header: Row, rows: list[Row], lines: list[str], delimiter: str) -> bool:
    """Return whether the first fields are quoted as R's row names, or stand left of the header."""
    heading = lines[header.line - 1]
    if delimiter == SPACES and heading.startswith(" " * max(len(row.cells[0]) for row in rows)):
        return True
    # R quotes the header and the row names, which are distinct, but it quotes no numbers.
    texts = [lines[row.line - 1] for row in rows]
    return (
        all(text.startswith('"') for text in (heading, *texts))
        and len({row.cells[0] for row in rows}) == len(rows)
        and texts[0].count('"') < 2 * filled_width(rows[0].cells)
    )


def _holds_text(rows: list[Row], index: int) -> bool:
    """Return whether most of the fields at this index are neither numbers nor missing."""
    cells = [cell for row in rows for cell in row.cells[index : index + 1]]
    n_text = sum(not (looks_numeric(cell) or is_missing(cell)) for cell in cells)
    return 2 * n_text > len(cells)


def _two_readings(names: list[str], index: int, row: Row, cut_numbers: list[str]) -> ReadError:
    """Return the error that shows what the name at this index stands for in each reading."""
    if cut_numbers:
        other = f"{cut_numbers[0]!r} is one number"
        remedy = (
            "If it is, put such numbers in quotation marks, or save the file with semicolons. For "
            "row names, start the header with a comma, or give --decimal point and"
        )
    else:
        other = f"the last field has no name, and {names[index]!r} is {row.cells[index][:40]!r}"
        remedy = f"Add the missing name to the header, or give --column {index + 1} or"
    return ReadError(
        f"line {row.line} fills {len(names) + 1} fields, but the header names {len(names)}. Either "
        f"the rows start with row names, as R writes them, and {names[index]!r} is "
        f"{row.cells[index + 1][:40]!r}; or {other}. {remedy} --column {index + 2}, with "
        "positions for any other columns too."
    )


def column_names(
    header: Row, rows: list[Row], lines: list[str], delimiter: str, request: ReadRequest
) -> tuple[list[str], list[str]]:
    """Return a name for each field of the rows, and notes on how the names were matched."""
    names = header.cells[: filled_width(header.cells)]
    width = len(names) + 1  # Only rows with exactly one field too many are in doubt.
    long_rows = [
        row for row in rows if len(row.cells) > len(header.cells) and any(row.cells[width - 1 :])
    ]
    if not any(map(is_data, long_rows)) or table_width(rows) != width:
        return header.cells, []

    # These names could be the column of values. Without --column, any of them could.
    asked = [i for i, name in enumerate(names) if same_name(name, request.column or name)]
    cut_numbers = _cut_numbers(long_rows, request.decimal) if delimiter == "," else []
    if not cut_numbers:
        # Without row names the values would be text, so that reading makes no sense.
        only_reading = bool(asked) and all(_holds_text(rows, i) for i in asked)
        equally_long = len({len(row.cells) for row in rows}) == 1
        if equally_long and (only_reading or _set_as_row_names(header, rows, lines, delimiter)):
            return ["", *names], ["Took the first field of each row for its name, as R writes it."]
        # The header is not needed if the columns are given by position, or only one has numbers.
        by_position = all(name.isdecimal() and name not in names for name in request.named)
        if by_position and (request.column or sum(map(is_number, long_rows[0].cells)) == 1):
            return [""] * width, [f"Did not use the header on line {header.line}: it lacks a name."]
    example_index = asked[-1] if asked else len(names) - 1
    raise _two_readings(names, example_index, long_rows[0], cut_numbers)
