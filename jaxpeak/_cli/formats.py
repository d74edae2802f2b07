"""Files that are not text: NumPy's, Parquet and Excel."""

import csv
import importlib
import io
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxpeak._cli.cells import Numbers, ReadError, decimal_mark, tidy, to_numbers
from jaxpeak._cli.request import Column, Covariate, Groups, Request, choose
from jaxpeak._cli.table import same_name


def _optional(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ReadError(
            f"{kind} files need {package}, from jaxpeak's extra 'files'. Install it with: "
            f"pip install {package}"
        ) from None


def _as_numbers(array: np.ndarray, decimal: str | None) -> Numbers:
    """A column that is stored as text is read as in a text file, with its rows for lines."""
    if array.dtype.kind not in "OUS":
        return Numbers(array, np.zeros(0, np.int8))
    cells = [(row, tidy(_as_text(x))) for row, x in enumerate(array.tolist(), 1)]
    return to_numbers(cells, decimal or decimal_mark(cells, ",") or ".")


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _from_columns(
    names: list[str], numeric: list[int], load: Callable[[int], np.ndarray], request: Request
) -> Column:
    chosen = choose(names, numeric, request)
    values, censored = _as_numbers(load(chosen["column"]), request.decimal)
    counts = groups = against = None
    if "counts" in chosen:
        counts = _as_numbers(load(chosen["counts"]), request.decimal).exact("--counts")
    if "against" in chosen:
        numbers = _as_numbers(load(chosen["against"]), request.decimal)
        against = Covariate(numbers.exact("--against"), names[chosen["against"]])
    if "by" in chosen:
        texts = [_as_text(x) for x in load(chosen["by"]).tolist()]
        labels, members = np.unique(texts, return_inverse=True)
        groups = Groups(labels.tolist(), members)
    return Column(
        values,
        names[chosen["column"]],
        [],
        censored if censored.any() else None,
        counts,
        groups,
        against,
    )


def from_npy(source: Path | IO[bytes], request: Request) -> Column:
    try:
        array = np.load(source, mmap_mode="r" if isinstance(source, Path) else None)
    except (ValueError, EOFError) as error:
        raise ReadError(f"the .npy file is damaged or holds Python objects ({error})") from None
    if array.dtype.names:
        names = list(array.dtype.names)
        numeric = [i for i, name in enumerate(names) if array.dtype[name].kind in "iuf"]
        return _from_columns(names, numeric, lambda i: array[names[i]], request)
    if array.ndim not in (1, 2):
        raise ReadError(f"the array has shape {array.shape}; save one with one or two dimensions.")
    columns = array.T if array.ndim == 2 else array[None]
    return _from_columns(
        [""] * len(columns), list(range(len(columns))), columns.__getitem__, request
    )


def from_parquet(file: IO[bytes], request: Request) -> Column:
    parquet, arrow = _optional("pyarrow.parquet", "Parquet"), _optional("pyarrow", "Parquet")
    tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
    try:
        table = parquet.ParquetFile(file)
        schema = table.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        numeric = [
            i
            for i, field in enumerate(schema)
            if any(test(field.type) for test in tests) and field.name not in index
        ]

        def load(i: int) -> np.ndarray:
            column = table.read([schema.names[i]]).column(0)
            if arrow.types.is_dictionary(column.type):  # Its missing entries would not show.
                column = column.cast(column.type.value_type)
            return np.asarray(column)

        return _from_columns(schema.names, numeric, load, request)
    except arrow.ArrowException as error:
        raise ReadError(f"the Parquet file is damaged ({error})") from None


def _sheet_of(book: Any, wanted: str | None) -> Any:
    sheets, listing = book.worksheets, ", ".join(repr(sheet.title) for sheet in book.worksheets)
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs write them wrongly, which would hide rows.
    if wanted is None:
        filled = [s for s in sheets if any(any(x is not None for x in row) for row in s.values)]
        if len(filled) > 1:
            raise ReadError(f"there are several sheets ({listing}). Choose one with --sheet.")
        return (filled or sheets)[0]
    matches = [s for s in sheets if s.title == wanted] or [
        s for s in sheets if same_name(s.title, wanted)
    ]
    if not matches and wanted.isdecimal():
        matches = sheets[int(wanted) - 1 : int(wanted)]
    if not matches:
        raise ReadError(f"there is no sheet {wanted!r}. Give --sheet one of {listing}.")
    return matches[0]


def sheet_as_text(file: IO[bytes], wanted: str | None) -> IO[bytes]:
    """A sheet with tabs between its cells, a line for each row, to be judged like any table."""
    openpyxl, text = _optional("openpyxl", "Excel"), io.StringIO()
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and the like.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            rows = [
                [" ".join(_as_text(x).split()) for x in row]
                for row in _sheet_of(book, wanted).values
            ]
    except (KeyError, OSError, SyntaxError, ValueError, zipfile.BadZipFile):
        raise ReadError(
            "the file is a zip archive or a damaged spreadsheet. Save it as .xlsx or as CSV."
        ) from None
    width = max(map(len, rows), default=0)
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return io.BytesIO(text.getvalue().encode())
