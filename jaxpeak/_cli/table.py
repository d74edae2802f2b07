"""From the lines of a text file to its rows: delimiter, comments, titles and header."""

import csv
import io
import re
import statistics
import unicodedata
from typing import NamedTuple

from jaxpeak._cli.cells import ReadError, is_missing, is_number, looks_numeric, tidy

_SUMMARY = re.compile(r"((grand |sub)?totals?|summe?|gesamt|mean|average|median):?", re.IGNORECASE)
_SUMMARY_ROWS = 4
SINGLE_COLUMN, SPACES = "\0", " "


class Row(NamedTuple):
    line: int
    cells: list[str]
    last_line: int = 0  # Later than `line` if a quoted cell holds line breaks.


class Table(NamedTuple):
    names: list[str]  # Empty strings if there is no header.
    rows: list[Row]
    delimiter: str
    skipped: list[int]  # Lines of text above the header.
    comments: list[int]


def _split(lines: list[str], delimiter: str, offset: int = 0) -> list[Row]:
    """The rows that hold anything, without their trailing empty cells."""
    if delimiter == SPACES:
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], offset + 1
    try:
        for cells in reader:
            if any(cells := [tidy(cell) for cell in cells]):
                rows.append(Row(line, cells, offset + reader.line_num))
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ReadError(f"line {line}: {error}. Look for an unclosed quotation mark.") from None
    return rows


def _is_data(row: Row) -> bool:
    return any(map(looks_numeric, row.cells))


def _find_delimiter(sample: list[str], decimal: str | None, several: bool) -> str:
    """With `several`, the user has named more than one column."""

    def splits(delimiter: str) -> list[Row]:
        rows = _split(sample, delimiter)
        data = [row for row in rows if _is_data(row)]
        return rows if 2 * sum(len(row.cells) > 1 for row in data) > len(data) else []

    for delimiter in "\t;|":
        if splits(delimiter):
            return delimiter
    whole = _split(sample, SINGLE_COLUMN)
    numbers = [row for row in whole if is_number(row.cells[0])]
    if several or 2 * len(numbers) <= sum(
        not is_missing(row.cells[0]) for row in whole if row.line >= (numbers or whole)[0].line
    ):
        return "," if splits(",") else SPACES if splits(SPACES) else SINGLE_COLUMN

    # Each line reads as one number, but "1,5" or "1 234" may as well be two columns.
    above = [
        row.line for row in whole if row.line < numbers[0].line and not is_missing(row.cells[0])
    ]
    for delimiter in ",", SPACES:
        rows = {row.line: row.cells for row in _split(sample, delimiter)}
        if decimal or any(len(rows[row.line]) == 1 for row in numbers):
            continue
        named = len(rows[above[-1]]) if above else 0
        if named == len(rows[numbers[0].line]) and (
            delimiter == "," or not re.search(r"[(\[]", sample[above[-1] - 1])
        ):
            return delimiter
        if not above or (named > 1 and delimiter == ","):
            raise ReadError(
                f"line {numbers[0].line}: {numbers[0].cells[0]!r} could be one number or several "
                "columns. For one number give --decimal comma or --decimal point; for columns, add "
                "a header line."
            )
    return SINGLE_COLUMN


def _comments(lines: list[str]) -> dict[int, str]:
    """The lines that start with #, by index. "#N/A" and "#,x" are no comments."""
    pattern = re.compile(r"\s*#(?![,;\t]|N/?A|NV|[A-Z/0]+[!?])")
    return {i: line for i, line in enumerate(lines) if pattern.match(line)}


def _refuse_odd_rows(rows: list[Row], width: int, delimiter: str) -> None:
    for row in rows:
        if any(row.cells[width:]) or (len(row.cells) < width and delimiter == SPACES):
            raise ReadError(
                f"line {row.line} has {len(row.cells)} fields where {width} are expected. Quote "
                "values that hold the delimiter, or correct the line."
            )


def parse_more(
    lines: list[str], offset: int, table: Table, strict: bool = True
) -> tuple[list[Row], list[int]]:
    """The rows and the comment lines of a later part of the table, after `offset` lines."""
    comments, delimiter = _comments(lines), table.delimiter
    for i in _data_among(comments, table.rows, delimiter, headed=False):
        del comments[i]
    lines = ["" if i in comments else line for i, line in enumerate(lines)]
    rows = _split([*lines, "", ""], delimiter, offset)
    if strict:
        _refuse_open_quotes(rows, lines, delimiter, offset)
        _refuse_odd_rows(rows, len(table.names), delimiter)
    return rows, [offset + i + 1 for i in comments]


def parse(
    lines: list[str], decimal: str | None, wanted: str | None, several: bool, delimiter: str | None
) -> Table:
    """Find the header and the data rows. Text above the header is a title, and is skipped."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    comments = _comments(lines)  # They are blanked, not removed, to keep the line numbers.
    lines = ["" if i in comments or (i == 0 and declared) else line for i, line in enumerate(lines)]
    if not any(map(tidy, lines)) and not any(re.match(r"\s*#\d", x) for x in comments.values()):
        raise ReadError("there are no values in it.")
    # Where every id starts with #, the lines that look like comments are all the data there are.
    bare = not any(looks_numeric(word) for line in lines for word in re.split(r"[\s,;|\"]", line))
    judged = [comments.get(i, line) for i, line in enumerate(lines)] if bare else lines
    delimiter = delimiter or (
        declared[1] if declared else _find_delimiter(judged, decimal, several)
    )
    for i in _data_among(comments, _split(lines, delimiter), delimiter):
        lines[i] = comments.pop(i)
    # An unclosed quotation mark swallows this last line too.
    rows = _split([*lines, "", ""], delimiter)
    if not any(map(_is_data, rows)):
        _refuse_open_quotes(rows, lines, delimiter)
        raise ReadError(
            f"there are no numbers in it; line {rows[-1].line if rows else 1} is text or empty."
        )

    width = statistics.mode(len(row.cells) for row in rows if _is_data(row))
    _refuse_open_quotes(rows, lines, delimiter)
    first = _first_data_row(rows, width, wanted)
    above = rows[:first]
    if not above and comments and min(comments) < rows[0].line:  # As numpy.savetxt writes a header.
        last = max(i for i in comments if i < rows[0].line)
        above = [
            Row(last + 1, r.cells)
            for r in _split([comments[last].lstrip("# ")], delimiter)
            if len(r.cells) == width
        ]
    header = _header(above, wanted)
    names = header.cells if header else []
    if len(names) == width - 1 and not is_number(rows[first].cells[0]) and names:
        names = ["", *names]  # R leaves the column of row names out of the header.
    width = len(names) or width
    _refuse_odd_rows(rows[first:], width, delimiter)
    # Text between the header and the data, such as a line of units, is skipped like a title.
    skipped = [row.line for row in above if row is not header]
    ignored = [i + 1 for i in comments if not header or i + 1 != header.line]
    return Table(names or [""] * width, rows[first:], delimiter, skipped, ignored)


def _shape_of(cells: list[str]) -> list[bool]:
    """Which fields after the first could hold a value."""
    return [looks_numeric(cell) or is_missing(cell) for cell in cells[1:]]


def _fits(cells: list[str], model: Row) -> bool:
    """Whether a line has the fields of a row of the table, and values where that has numbers."""
    if len(cells) != len(model.cells):
        return False
    pairs = zip(_shape_of(cells), model.cells[1:], strict=True)
    return all(holds_value or not is_number(cell) for holds_value, cell in pairs)


def _data_among(
    comments: dict[int, str], rows: list[Row], delimiter: str, headed: bool = True
) -> list[int]:
    """The lines that start with # but are rows of the table, such as those with an id like #12."""
    marked = {i: row for i, line in comments.items() for row in _split([line], delimiter)}
    data = [row for row in rows if _is_data(row)] or [r for r in marked.values() if _is_data(r)]
    if not data:
        return []
    width = statistics.mode(len(row.cells) for row in data)
    model = next(row for row in data if len(row.cells) == width)
    start = (
        rows[0].line if rows and not _is_data(rows[0]) and headed else 0
    )  # No data precede a header.
    return [
        i
        for i, row in marked.items()
        if i >= start and row.cells[0] != "#" and _is_data(row) and _fits(row.cells, model)
    ]


def _refuse_open_quotes(rows: list[Row], lines: list[str], delimiter: str, offset: int = 0) -> None:
    """A quoted cell may hold line breaks, but not rows of the table, nor the end of the file."""
    for before, row in zip([rows[-1], *rows], rows, strict=False) if rows else ():
        first, last = row.line - offset, row.last_line - offset
        inside = [line.replace('"', "") for line in lines[first:last]]
        swallowed = [r for r in _split(inside, delimiter) if _is_data(r)] if inside else []
        # The last line of a sound cell also holds the fields after it.
        swallowed = [r for r in swallowed if _fits(r.cells, before if _is_data(before) else row)]
        opening = _split([lines[first - 1].replace('"', "")], delimiter) if swallowed else []
        if last > len(lines) or (opening and len(opening[0].cells) >= len(row.cells)):
            raise ReadError(
                f"line {row.line} opens a quotation mark that takes in the rows below it. "
                "Close it, or delete it."
            )


def same_name(name: str, wanted: str) -> bool:
    """Whether two column names differ only in letter case, spacing or Unicode form."""
    one, other = (
        re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", x).casefold()).strip()
        for x in (name, wanted)
    )
    return one == other


def _may_be_data(row: Row) -> bool:
    """Whether a row below a header holds values, even missing or spoilt ones such as "ca. 12"."""
    spoilt = any(
        is_number(word) for cell in row.cells for word in cell.split()[:1] + cell.split()[-1:]
    )
    return spoilt or _is_data(row) or all(map(is_missing, row.cells))


def _first_data_row(rows: list[Row], width: int, wanted: str | None) -> int:
    for i, row in enumerate(rows[:-1]):
        if wanted and not is_number(wanted) and any(same_name(cell, wanted) for cell in row.cells):
            return next((j for j in range(i + 1, len(rows)) if _may_be_data(rows[j])), i + 1)
    first = next(i for i, row in enumerate(rows) if _is_data(row) and len(row.cells) >= width)
    while first:
        row = rows[first - 1]
        under_header = (
            first > 1 and len(rows[first - 2].cells) >= width and all(rows[first - 2].cells)
        )
        if not (
            _is_data(row) or all(map(is_missing, row.cells)) or (under_header and _may_be_data(row))
        ):
            break
        first -= 1
    return first


def refuse_summary_rows(rows: list[Row]) -> None:
    """A spreadsheet's last rows may hold a total or the like, which is no measurement."""
    for row in rows[-_SUMMARY_ROWS:]:
        for cell in filter(_SUMMARY.fullmatch, row.cells):
            if not any(cell in earlier.cells for earlier in rows[:-_SUMMARY_ROWS]):
                raise ReadError(
                    f"line {row.line} looks like a summary ({cell!r}). Delete the line."
                )


def _header(above: list[Row], wanted: str | None) -> Row | None:
    """The row that names the wanted column, or else the last of the fullest rows."""
    named = [row for row in above if wanted and any(same_name(cell, wanted) for cell in row.cells)]
    return max(reversed(named or above), key=lambda row: sum(map(bool, row.cells)), default=None)
