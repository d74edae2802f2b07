"""From an Excel workbook to rows of typed cells."""

import bisect
import dataclasses
import warnings
import zipfile
from typing import IO, Any
from xml.etree import ElementTree

from jaxpeak._cli.reading.cells import Merged, ReadError, Unevaluated, cell_of
from jaxpeak._cli.reading.formats import optional
from jaxpeak._cli.reading.request import same_name
from jaxpeak._cli.reading.splitting import Row

# Excel's own limit. A file can name a later row, and all before it would have to be counted.
_LAST_ROW = 1 << 20


def _sheet_of(book: Any, wanted: str | None) -> Any:
    """A hidden sheet is read only by its name."""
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


def _filled_rows(sheet: Any) -> Any:
    for number, values in enumerate(sheet.values, 1):
        if number > _LAST_ROW:
            raise ValueError("a row beyond the last")
        if values.count(None) < len(values):
            last = max(i for i, value in enumerate(values) if value is not None)
            yield number, list(map(cell_of, values[: last + 1]))


@dataclasses.dataclass
class _Markup:
    """What openpyxl does not tell of a sheet's values. Places are (row, column), from 1."""

    formulas: dict[tuple[int, int], str | None]  # Their stored values; None where there is none.
    merged: list[tuple[int, int, int]]  # The first row, the last row and the first column.


def _markup(sheet: Any, utils: Any) -> _Markup:
    markup, row = _Markup({}, []), 0
    with sheet._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                column, first, _, last = utils.range_boundaries(element.get("ref"))
                markup.merged.append((first, last, column))
            elif tag == "row":
                row, column, space = int(element.get("r", row + 1)), 0, element.tag[:-3]
                for cell in element:
                    place = cell.get("r")
                    column = utils.coordinate_to_tuple(place)[1] if place else column + 1
                    if cell.find(space + "f") is not None:
                        text = cell.findtext(space + "v")  # A formula may give empty text.
                        markup.formulas[row, column] = text or (
                            "" if cell.get("t") == "str" else None
                        )
                element.clear()
    return markup


def _put(cells: list[str], column: int, cell: str) -> None:
    cells += [""] * (column - len(cells))
    cells[column - 1] = cell


def _rows_of(file: IO[bytes], openpyxl: Any, wanted: str | None) -> list[Row]:
    sheet = _sheet_of(openpyxl.load_workbook(file, read_only=True, data_only=True), wanted)
    rows, markup = dict(_filled_rows(sheet)), _markup(sheet, openpyxl.utils.cell)
    # Some libraries store a zero for every formula, and ask Excel to compute them on opening.
    placeholders = set(markup.formulas.values()) == {"0"} and (
        b'fullCalcOnLoad="1"' in zipfile.ZipFile(file).read("xl/workbook.xml")
    )
    for (row, column), value in markup.formulas.items():
        if value is None or placeholders:
            _put(rows.setdefault(row, []), column, Unevaluated(row))
    numbers = sorted(row for row, cells in rows.items() if any(cells))
    for first, last, column in markup.merged:
        for top in rows.get(first, [])[column - 1 : column]:
            for row in numbers[bisect.bisect(numbers, first) : bisect.bisect(numbers, last)]:
                _put(rows[row], column, Merged(top))
    width = max(map(len, rows.values()), default=0)
    return [Row(row, rows[row] + [""] * (width - len(rows[row]))) for row in numbers]


def sheet_rows(file: IO[bytes], wanted: str | None) -> list[Row]:
    """The rows that hold anything, all of one length."""
    openpyxl = optional("openpyxl", "Excel")
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and the like.
            return _rows_of(file, openpyxl, wanted)
    except (ReadError, MemoryError):
        raise
    except Exception:  # Damage can show as any error of zipfile, zlib, the XML parser or openpyxl.
        raise ReadError(
            "the file is a zip archive or a damaged spreadsheet. Save it as .xlsx or as CSV."
        ) from None
