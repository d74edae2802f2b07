"""Read one sheet of an Excel workbook as rows of typed cells.

`sheet_rows` takes the file and the sheet's name, and returns rows for `delimited.read_rows`. The
values come from openpyxl, and the formulas and merged cells from the sheet's own XML. The manual
explains it in docs/command.md, under "Reading files".
"""

import bisect
import dataclasses
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

from jaxpeak._cli.reading.cells import Merged, ReadError, Stored, Unevaluated, cell_of
from jaxpeak._cli.reading.formats import optional
from jaxpeak._cli.reading.request import same_name
from jaxpeak._cli.reading.splitting import Row

# This is Excel's own limit. A file can name a later row, and all before it would be counted.
_LAST_ROW = 1 << 20
# Blanks between the cells of rows take memory too, and this many take 400 MB.
_MOST_BLANKS = 50_000_000

# This maps a row, and then a column, to each cell that holds anything. Both count from 1.
_Cells = dict[int, dict[int, str]]


def _sheet_of(book: Any, wanted: str | None) -> Any:
    """Return the sheet with the `wanted` name or position, or else the only one that is filled.

    A hidden sheet is read only by its name.
    """
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs write them wrongly, which would hide rows.
    sheets = [s for s in book.worksheets if s.sheet_state == "visible"] or book.worksheets
    listing = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is None:
        filled = [s for s in sheets if len(sheets) == 1 or next(_filled_rows(s), None)]
        if len(filled) > 1:
            raise ReadError(f"there are several sheets ({listing}). Choose one with --sheet.")
        return (filled or sheets)[0]
    matches = [s for s in book.worksheets if s.title == wanted]
    matches = matches or [s for s in book.worksheets if same_name(s.title, wanted)]
    if not matches and wanted.isdecimal():
        matches = sheets[int(wanted) - 1 : int(wanted)]
    if not matches:
        raise ReadError(f"there is no sheet {wanted!r}. Give --sheet one of {listing}.")
    return matches[0]


def _filled_rows(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield the number of each row that holds anything, and its cells by their column from 1."""
    for number, values in enumerate(sheet.values, 1):
        if number > _LAST_ROW:
            raise ValueError("a row beyond the last")
        if values.count(None) < len(values):
            yield number, {i: cell_of(x) for i, x in enumerate(values, 1) if x is not None}


@dataclasses.dataclass
class _Markup:
    """What openpyxl does not tell of a sheet's values. Places are (row, column), from 1."""

    # Each formula has its stored value here, or None if it has none.
    formulas: dict[tuple[int, int], str | None]
    # Each merged range is given by its left, top, right and bottom.
    merged: list[tuple[int, int, int, int]]


def _markup(sheet: Any, utils: Any) -> _Markup:
    """Return the sheet's formulas and merged ranges, from its XML. `utils` is openpyxl's."""
    markup = _Markup({}, [])
    row = 0
    with sheet._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                markup.merged.append(utils.range_boundaries(element.get("ref")))
            elif tag == "row":
                row = int(element.get("r", row + 1))
                column = 0
                namespace = element.tag.removesuffix("row")
                # In a cell, "r" is the reference, "f" a formula, "v" the value and "t" its type.
                for cell in element:
                    place = cell.get("r")
                    column = utils.coordinate_to_tuple(place)[1] if place else column + 1
                    if cell.find(namespace + "f") is not None:
                        # A formula may give empty text, which is a stored value too.
                        if_empty = "" if cell.get("t") == "str" else None
                        markup.formulas[row, column] = cell.findtext(namespace + "v") or if_empty
                element.clear()
    return markup


def _within(numbers: list[int], first: int, last: int) -> list[int]:
    """Return those of the sorted `numbers` that lie from `first` to `last`, both included."""
    return numbers[bisect.bisect_left(numbers, first) : bisect.bisect_right(numbers, last)]


def _spread_merged(cells: _Cells, columns: list[int], markup: _Markup) -> None:
    """Put each merged cell in the places that it covers, where their row holds anything."""
    rows = sorted(cells)
    for left, top, right, bottom in markup.merged:
        value = cells.get(top, {}).get(left)
        if value is None:
            continue
        # Text across columns, or a cell that has its row to itself, is a heading and no value.
        is_value = isinstance(value, Stored | Unevaluated) and len(cells[top]) > 1
        covered = _within(columns, left, right) if is_value else [left]
        for row in _within(rows, top, bottom):
            cells[row].update(dict.fromkeys(covered, Merged(value)))
        cells[top][left] = value


def _as_rows(cells: _Cells, columns: list[int]) -> list[Row]:
    """Return the rows with a field for each of these columns, up to their own last cell."""
    widths = {row: bisect.bisect_right(columns, max(filled)) for row, filled in cells.items()}
    if sum(widths[row] - len(cells[row]) for row in cells) > _MOST_BLANKS:
        raise ReadError(
            f"the sheet has over {_MOST_BLANKS:,} blanks between its cells, which is the limit. "
            "Copy the columns that you need to a sheet of their own."
        )
    return [
        Row(row, [cells[row].get(column, "") for column in columns[: widths[row]]])
        for row in sorted(cells)
    ]


def _rows_of(file: IO[bytes], openpyxl: Any, wanted: str | None) -> tuple[list[Row], list[int]]:
    """Return what `sheet_rows` does, but let the errors of a damaged file pass."""
    sheet = _sheet_of(openpyxl.load_workbook(file, read_only=True, data_only=True), wanted)
    cells = {row: filled for row, filled in _filled_rows(sheet) if any(filled.values())}
    markup = _markup(sheet, openpyxl.utils.cell)
    # Some libraries store a zero for every formula, and ask Excel to compute them on opening.
    has_placeholders = set(markup.formulas.values()) == {"0"} and (
        b'fullCalcOnLoad="1"' in zipfile.ZipFile(file).read("xl/workbook.xml")
    )
    for (row, column), value in markup.formulas.items():
        if value is None or has_placeholders:
            cells.setdefault(row, {})[column] = Unevaluated(row)
    columns = sorted(set[int]().union(*cells.values()))
    _spread_merged(cells, columns, markup)
    return _as_rows(cells, columns), [column - 1 for column in columns]


def sheet_rows(file: IO[bytes], wanted: str | None) -> tuple[list[Row], list[int]]:
    """Return the rows that hold anything, and the place from 0 of each column that does.

    The rows have fields for those columns alone, so a far cell costs no more than a near one.
    """
    openpyxl = optional("openpyxl", "Excel")
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and the like.
            return _rows_of(file, openpyxl, wanted)
    except (ReadError, MemoryError):
        raise
    except Exception:  # Damage can show as any error of zipfile, zlib, the XML parser or openpyxl.
        raise ReadError(
            "the file is a zip archive or a damaged spreadsheet. Save it as .xlsx or as CSV."
        ) from None
