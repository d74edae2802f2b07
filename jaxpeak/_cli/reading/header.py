"""Which field of a row each name in the header of a text file belongs to.

Names count from the first field. The doubt is over rows that fill one field more than the header
names: they may start with row names, as R writes them; their last field may lack a name; or a
decimal comma may have cut a number in two.
"""

import itertools

from jaxpeak._cli.reading.cells import ReadError, is_missing, is_number, looks_numeric
from jaxpeak._cli.reading.request import ReadRequest, same_name
from jaxpeak._cli.reading.splitting import SPACES, Row, filled_width, is_data, table_width


def _cut_numbers(rows: list[Row], decimal: str | None) -> list[str]:
    """Return for each row a number that a comma may have cut in two, or none if a row lacks one."""
    pointed = any("." in cell and is_number(cell) for row in rows for cell in row.cells)
    marks = decimal or ("." if pointed else ".,")
    numbers = []
    for row in rows:
        pairs = [",".join(pair) for pair in itertools.pairwise(row.cells) if all(pair)]
        if not (joined := [pair for pair in pairs if is_number(pair, marks)]):
            return []
        numbers.append(joined[-1])
    return numbers


def _set_as_row_names(header: Row, rows: list[Row], lines: list[str], delimiter: str) -> bool:
    """Whether the first fields are quoted as R quotes row names, or stand left of the header."""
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
    cells = [cell for row in rows for cell in row.cells[index : index + 1]]
    return 2 * sum(not (looks_numeric(cell) or is_missing(cell)) for cell in cells) > len(cells)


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
    width = len(names) + 1
    long_rows = [
        row for row in rows if len(row.cells) > len(header.cells) and any(row.cells[width - 1 :])
    ]
    if not any(map(is_data, long_rows)) or table_width(rows) != width:
        return header.cells, []

    asked = [i for i, name in enumerate(names) if same_name(name, request.column or name)]
    cut_numbers = _cut_numbers(long_rows, request.decimal) if delimiter == "," else []
    if not cut_numbers:
        # Without row names the values would be text, so that reading makes no sense.
        only_reading = bool(asked) and all(_holds_text(rows, i) for i in asked)
        if len({len(row.cells) for row in rows}) == 1 and (
            only_reading or _set_as_row_names(header, rows, lines, delimiter)
        ):
            return ["", *names], ["Took the first field of each row for its name, as R writes it."]
        by_position = all(name.isdecimal() and name not in names for name in request.named)
        if by_position and (request.column or sum(map(is_number, long_rows[0].cells)) == 1):
            return [""] * width, [f"Did not use the header on line {header.line}: it lacks a name."]
    raise _two_readings(names, (asked or [len(names) - 1])[-1], long_rows[0], cut_numbers)
