"""Find the table among the rows of a file: tell its comments, titles, header and data apart.

`parse` takes the first lines of a text file, and `sheet_table` the rows of a sheet. Both return a
`Table`. `parse_more` splits later lines in the same layout. The manual explains it in
docs/command.md, under "Reading files".
"""

import itertools
import re
from typing import NamedTuple

from jaxpeak._cli.reading.cells import ReadError, is_missing, is_number, looks_numeric, tidy
from jaxpeak._cli.reading.header import column_names
from jaxpeak._cli.reading.request import ReadRequest, same_name
from jaxpeak._cli.reading.splitting import (
    SPACES,
    Row,
    filled_width,
    find_delimiter,
    is_data,
    spans,
    split,
    table_width,
    usual_width,
)

# A cell with one of these words marks a row of totals or the like.
_SUMMARY = re.compile(r"((grand |sub)?totals?|summe?|gesamt|mean|average|median):?", re.IGNORECASE)
# Such a row is looked for among this many at the end.
_SUMMARY_ROWS = 4
# Numbers in a first row may be names of columns if they are years like these, or rise evenly.
_YEARS = range(1900, 2101)
# They are not names if over this share of the rows below follow such a pattern too.
_CHANCE_SHARE = 0.05
# A comment starts with #, unless that is a whole field or a spreadsheet's error, such as #N/A.
_COMMENT = re.compile(r"\s*#(?![,;\t]|N/?A|NV|[A-Z/0]+[!?])")


class Table(NamedTuple):
    """The layout of a file, and its first rows of data. For a sheet, those are all its rows."""

    names: list[str]  # Empty strings if there is no header.
    rows: list[Row]
    delimiter: str
    notes: list[str]  # What the user should know of how the layout was judged.
    comments: list[int]  # The numbers of the lines that are comments, from 1.
    # The file's column for each field, from 0. A sheet's empty columns are no fields.
    places: list[int]

    @property
    def names_by_place(self) -> list[str]:
        """The name of each of the file's columns, as the user counts them."""
        names = dict(zip(self.places, self.names, strict=True))
        return [names.get(place, "") for place in range(self.places[-1] + 1)]

    def surplus(self, width: int) -> int:
        """Return how many fields at the end of a row of this width must be empty.

        A row may be longer than the header, but then it holds nothing after the last name.
        """
        if width <= len(self.names):
            return 0
        return width - (filled_width(self.names) or len(self.names))

    def field_at(self, place: int) -> int:
        """Return the index of a column's field. For an empty column, it is one that no row has."""
        return self.places.index(place) if place in self.places else len(self.places)


def _comments(lines: list[str]) -> dict[int, str]:
    """Return the lines that start with #, by their index. "#N/A" and "#,x" are no comments."""
    return {i: line for i, line in enumerate(lines) if _COMMENT.match(line)}


def _refuse_odd_rows(rows: list[Row], table: Table) -> None:
    """Raise if a row has too many fields, or too few where spaces hide which one is missing."""
    width = len(table.names)
    for row in rows:
        too_long = filled_width(row.cells) + table.surplus(len(row.cells)) > len(row.cells)
        if too_long or (len(row.cells) < width and table.delimiter == SPACES):
            raise ReadError(
                f"line {row.line} has {len(row.cells)} fields where {width} are expected. Quote "
                "values that hold the delimiter, or correct the line."
            )


def parse_more(
    lines: list[str], offset: int, table: Table, strict: bool = True
) -> tuple[list[Row], list[int]]:
    """Return the rows of a later part of the table, and the numbers of its comment lines.

    `offset` is the number of lines before these. With `strict`, a malformed row is an error.
    """
    comments = _comments(lines)
    delimiter = table.delimiter
    for i in _data_among(comments, table.rows, delimiter, headed=False):
        del comments[i]
    lines = ["" if i in comments else line for i, line in enumerate(lines)]
    # An unclosed quotation mark swallows the added blank line too, which gives it away.
    rows = split([*lines, "", ""], delimiter, offset)
    if strict:
        _refuse_open_quotes(rows, lines, delimiter, offset)
        _refuse_odd_rows(rows, table)
    return rows, [offset + i + 1 for i in comments]


def parse(lines: list[str], request: ReadRequest) -> Table:
    """Return the table in a file's first lines. Text above the header is skipped as a title."""
    # Set the comments aside, and Excel's line that declares the delimiter, such as "sep=;".
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    comments = _comments(lines)  # They are blanked, not removed, to keep the line numbers.
    lines = ["" if i in comments or (i == 0 and declared) else line for i, line in enumerate(lines)]
    if not any(map(tidy, lines)) and not any(re.match(r"\s*#\d", x) for x in comments.values()):
        raise ReadError("there are no values in it.")

    # Find the delimiter. Where every id starts with #, the lines that look like comments are all
    # the data there are.
    words = (word for line in lines for word in re.split(r"[\s,;|\"]", line))
    has_numbers = any(map(looks_numeric, words))
    judged = lines if has_numbers else [comments.get(i, line) for i, line in enumerate(lines)]
    several = bool(request.others)
    delimiter = declared[1] if declared else find_delimiter(judged, request.decimal, several)

    # Split the lines, after putting back the rows that only looked like comments.
    for i in _data_among(comments, split(lines, delimiter), delimiter):
        lines[i] = comments.pop(i)
    # An unclosed quotation mark swallows the added blank line too, which gives it away.
    rows = split([*lines, "", ""], delimiter)
    _refuse_open_quotes(rows, lines, delimiter)

    # Find the header. `numpy.savetxt` writes it as the last comment before the data.
    earlier_comments = [i for i in comments if rows and i < rows[0].line]
    commented_headers = []
    if earlier_comments:
        last = earlier_comments[-1]
        commented_headers = split([comments[last].lstrip("# ")], delimiter, last)
    header, data, notes = _header_and_data(rows, request.named, commented_headers, ragged=False)
    if header is None:
        names = [""] * usual_width(rows)
    else:
        names, more_notes = column_names(header, data, lines, delimiter, request)
        notes += more_notes
        comments.pop(header.line - 1, None)
    table = Table(
        names=names,
        rows=data,
        delimiter=delimiter,
        notes=notes,
        comments=[i + 1 for i in comments],
        places=list(range(len(names))),
    )
    _refuse_odd_rows(data, table)
    return table


def sheet_table(rows: list[Row], places: list[int], wanted: list[str]) -> Table:
    """Return the table in the rows of a sheet, whose fields lie in the columns `places`.

    `wanted` has the names of the columns that the user asked for, which help to find the header.
    """
    if not rows:
        raise ReadError("there are no values in it.")
    # A comment has its row to itself, and is no id like #12.
    comments = {
        row.line
        for row in rows
        if _COMMENT.match(row.cells[0])
        and not any(row.cells[1:])
        and not row.cells[0][1:].isdecimal()
    }
    rows = [row for row in rows if row.line not in comments]
    header, data, notes = _header_and_data(rows, wanted, [], ragged=True)
    names = header.cells if header else []
    unnamed = [""] * (len(places) - len(names))
    return Table(
        names=names + unnamed,
        rows=data,
        delimiter="\t",
        notes=notes,
        comments=sorted(comments),
        places=places,
    )


def _header_and_data(
    rows: list[Row], wanted: list[str], commented_headers: list[Row], ragged: bool
) -> tuple[Row | None, list[Row], list[str]]:
    """Return the header if there is one, the rows of data, and notes on the lines above them.

    The `commented_headers` are comments, which serve as the header if there is no other. Rows that
    are `ragged` end at their last value, so a short one is no sign of a title.
    """
    if not any(map(is_data, rows)):
        raise ReadError(
            f"there are no numbers in it; line {rows[-1].line if rows else 1} is text or empty."
        )
    width = table_width(rows)
    first = _first_data_row(rows, width, wanted, ragged)
    above = rows[:first] or [row for row in commented_headers if spans(row.cells, width)]
    header = _header(above, wanted)
    # A header may leave one of three or more columns unnamed. With fewer names it may be a title,
    # and the true header a row of numbers.
    fewest_names = min(width, max(width - 1, 2))
    lacks_names = header is None or sum(map(bool, header.cells)) < fewest_names
    if lacks_names and _numbers_are_names(rows[first], rows[first + 1 :], wanted):
        header = rows[first]
        first = _next_data_row(rows, first)
        above = rows[:first]
    # Text between the header and the data, such as a line of units, is skipped like a title.
    skipped = [row.line for row in above if row is not header]
    notes = [f"Skipped line {line}, which is text before the values." for line in skipped]
    if header and is_data(header):
        notes.append("Took the numbers above the first row for names of columns.")
    return header, rows[first:], notes


def _is_sequence(row: Row) -> bool:
    """Return whether the row's numbers are rising years, or three or more in even rising steps."""
    numbers = [cell for cell in row.cells if looks_numeric(cell)]
    if not all(re.fullmatch(r"\d{1,9}(\.\d+)?", cell) for cell in numbers):
        return False
    values = list(map(float, numbers))
    steps = {round(after - before, 9) for before, after in itertools.pairwise(values)}
    are_years = all(value in _YEARS for value in values) and min(steps, default=1) > 0
    rise_evenly = len(values) > 2 and len(steps) == 1 and min(steps) > 0
    return bool(values) and (are_years or rise_evenly)


def _numbers_are_names(row: Row, below: list[Row], wanted: list[str]) -> bool:
    """Return whether a first row with numbers is a header, such as `site,2023,2024`."""
    if not any(map(is_data, below)):
        return False
    # The user has asked for a column by one of these cells, and cannot have meant a position.
    positions = {str(i + 1) for i in range(len(row.cells))}
    if any(name in row.cells and name not in positions for name in wanted):
        return True
    return _is_sequence(row) and sum(map(_is_sequence, below)) <= _CHANCE_SHARE * len(below)


def _could_hold_values(cells: list[str]) -> list[bool]:
    """Return, for each field after the first, whether it is a number or a missing value."""
    return [looks_numeric(cell) or is_missing(cell) for cell in cells[1:]]


def _fits(cells: list[str], model: Row) -> bool:
    """Return whether a line has the fields of the `model` row, and values where it has numbers."""
    if not (spans(cells, len(model.cells)) or spans(model.cells, len(cells))):
        return False
    pairs = zip(_could_hold_values(cells), model.cells[1:], strict=False)
    return all(holds_value or not is_number(cell) for holds_value, cell in pairs)


def _data_among(
    comments: dict[int, str], rows: list[Row], delimiter: str, headed: bool = True
) -> list[int]:
    """Return the indices of the `comments` that are rows of the table, as with an id like #12.

    They are compared with the `rows` that are no comments. If `headed`, those come from the same
    lines as the comments, and may start with a header.
    """
    marked = {i: row for i, line in comments.items() for row in split([line], delimiter)}
    data = [row for row in rows if is_data(row)] or [r for r in marked.values() if is_data(r)]
    if not data:
        return []
    width = usual_width(data)
    model = next(row for row in data if len(row.cells) == width)
    # No data precede a header.
    starts_with_header = rows and not is_data(rows[0]) and headed
    start = rows[0].line if starts_with_header else 0
    return [
        i
        for i, row in marked.items()
        if i >= start and row.cells[0] != "#" and is_data(row) and _fits(row.cells, model)
    ]


def _refuse_open_quotes(rows: list[Row], lines: list[str], delimiter: str, offset: int = 0) -> None:
    """Raise if a quotation mark is left open.

    A quoted cell may hold line breaks, but not rows of the table, nor the end of the file.
    """
    for index, row in enumerate(rows):
        previous = rows[index - 1]  # For the first row, the last one serves.
        first = row.line - offset
        last = row.last_line - offset
        # Read the row's later lines as if nothing were quoted, and keep those that fit the table.
        inside = [line.replace('"', "") for line in lines[first:last]]
        swallowed = [r for r in split(inside, delimiter) if is_data(r)] if inside else []
        swallowed = [r for r in swallowed if _fits(r.cells, previous if is_data(previous) else row)]
        # The last line of a sound cell also holds the fields after it, and may fit by chance. So
        # the opening line must be a whole row too.
        opening = split([lines[first - 1].replace('"', "")], delimiter) if swallowed else []
        reaches_the_end = last > len(lines)
        if reaches_the_end or (opening and len(opening[0].cells) >= len(row.cells)):
            raise ReadError(
                f"line {row.line} opens a quotation mark that takes in the rows below it. "
                "Close it, or delete it."
            )


def _may_be_data(row: Row) -> bool:
    """Return whether a row below a header holds values, even missing or spoilt ones ("ca. 12")."""
    spoilt = any(
        is_number(word) for cell in row.cells for word in cell.split()[:1] + cell.split()[-1:]
    )
    return spoilt or is_data(row) or all(map(is_missing, row.cells))


def _next_data_row(rows: list[Row], header: int) -> int:
    """Return the index of the first row after the `header` that may be data, or of the next row."""
    return next((i for i in range(header + 1, len(rows)) if _may_be_data(rows[i])), header + 1)


def _names_any(row: Row, wanted: list[str]) -> bool:
    """Return whether any cell of the row is one of the `wanted` names."""
    return any(same_name(cell, name) for name in wanted for cell in row.cells)


def _first_data_row(rows: list[Row], width: int, wanted: list[str], ragged: bool) -> int:
    """Return the index of the row at which the data start, in a table of `width` fields."""
    # A row that names a wanted column is the header.
    words = [name for name in wanted if not is_number(name)]
    for i, row in enumerate(rows[:-1]):
        if _names_any(row, words):
            return _next_data_row(rows, i)
    # Otherwise take the first full row with a number, and go up while the rows may be data too.
    first = next(
        i for i, row in enumerate(rows) if is_data(row) and (ragged or len(row.cells) >= width)
    )
    while first:
        row = rows[first - 1]
        under_header = first > 1 and sum(map(bool, rows[first - 2].cells)) >= width
        is_plainly_data = is_data(row) or all(map(is_missing, row.cells))
        if not (is_plainly_data or (under_header and _may_be_data(row))):
            break
        first -= 1
    return first


def refuse_summary_rows(rows: list[Row]) -> None:
    """Raise if one of the last rows holds a total or the like, which is no measurement.

    A word such as "total" is let pass if earlier rows have it too, since it is then a label.
    """
    for row in rows[-_SUMMARY_ROWS:]:
        for cell in filter(_SUMMARY.fullmatch, row.cells):
            if not any(cell in earlier.cells for earlier in rows[:-_SUMMARY_ROWS]):
                raise ReadError(
                    f"line {row.line} looks like a summary ({cell!r}). Delete the line."
                )


def _header(above: list[Row], wanted: list[str]) -> Row | None:
    """Return the last of the fullest rows, preferring those that name a wanted column."""
    named = [row for row in above if _names_any(row, wanted)]
    return max(reversed(named or above), key=lambda row: sum(map(bool, row.cells)), default=None)
