"""Read the files whose columns have types: NumPy's .npy, and Parquet.

`from_npy` and `from_parquet` take a file and a request, and return a `Column`. They load only the
wanted columns. NumPy's kinds of dtype appear throughout: "M" is a time, and "m" a duration. The
manual explains it in docs/command.md, under "Reading files".
"""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxpeak._cli.reading.cells import Numbers, ReadError, cell_of, decimal_mark, to_numbers
from jaxpeak._cli.reading.columns import JUDGED_CELLS, Labeller, column_of
from jaxpeak._cli.reading.dates import INSTANT, mostly_dates
from jaxpeak._cli.reading.request import Column, Groups, ReadRequest, choose

# Python has no dates outside these, and a much longer duration would overflow in microseconds.
_TIME_LIMITS = {
    "M": np.array(["0001-01-01", "9999-12-31"], "datetime64[D]"),
    "m": np.array([-(10**8), 10**8], "timedelta64[D]"),
}


def optional(module: str, kind: str) -> Any:
    """Return an optional module, or raise an error that says how to install it for this `kind`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ReadError(
            f"{kind} files need {package}, from jaxpeak's extra 'files'. Install it with: "
            f"pip install {package}"
        ) from None


def _values(array: np.ndarray) -> list[Any]:
    """Return the values as Python objects. Times go to microseconds, or they would be integers."""
    unit = {"M": INSTANT, "m": "timedelta64[us]"}.get(array.dtype.kind)
    return (array.astype(unit) if unit else array).tolist()


def _wrong_type(name: str, kind: object) -> ReadError:
    return ReadError(
        f"the column {name!r} has the type {kind}. Save it as real numbers, dates or text."
    )


def _checked(array: np.ndarray, name: str) -> np.ndarray:
    """Return a column, unless it has several values in a row or a time that would overflow."""
    if array.ndim > 1 or array.dtype.kind in "cV":
        raise _wrong_type(name, np.dtype((array.dtype, array.shape[1:])))
    if array.dtype.kind in "Mm":
        first, last = _TIME_LIMITS[array.dtype.kind]
        days = array.astype(first.dtype)
        rows = np.flatnonzero((days < first) | (days > last))
        if rows.size:
            raise ReadError(
                f"the column {name!r} holds a time in its row {rows[0] + 1} that is not "
                f"between {first} and {last}. Correct it, or save it as a missing value."
            )
    return array


def _as_labels(array: np.ndarray, flag: str) -> Groups:
    """Return a column as its distinct labels, and the index of each row's label."""
    labeller = Labeller(flag)
    members = labeller.codes(_values(array))
    return Groups(labeller.labels, members)


def _as_numbers(array: np.ndarray, decimal: str | None) -> Numbers:
    """Return a column as numbers. Text is read as in a text file, with its rows for lines."""
    if array.dtype.kind not in "OUSMm":  # It holds no objects, text or times.
        if np.ma.is_masked(array):
            array = np.ma.filled(array.astype(float), np.nan)
        return Numbers(array, censored=np.zeros(0, np.int8))
    cells = list(enumerate(map(cell_of, _values(array)), 1))
    return to_numbers(cells, decimal or decimal_mark(cells, ",") or ".")


def _from_columns(
    names: list[str], numeric: list[int], load: Callable[[int], np.ndarray], request: ReadRequest
) -> Column:
    """Return the requested columns, which `load` gives by their index among the `names`.

    `numeric` has the indices of the columns that could be the values, if the user has named none.
    """

    def read(flag: str, array: np.ndarray) -> Numbers | Groups | np.ndarray:
        if flag == "against" and array.dtype.kind in "Mm":
            return array
        if flag == "against":
            first_cells = list(map(cell_of, array[:JUDGED_CELLS].tolist()))
            if mostly_dates(first_cells):
                return _as_labels(array, flag)
        if flag == "by":
            return _as_labels(array, flag)
        return _as_numbers(array, request.decimal)

    chosen = choose(names, numeric, request)
    arrays = {flag: _checked(load(i), names[i] or str(i + 1)) for flag, i in chosen.items()}
    return column_of(names, chosen, {flag: read(flag, arrays[flag]) for flag in arrays}, [])


def from_npy(source: Path | IO[bytes], request: ReadRequest) -> Column:
    """Return the requested columns of a vector, a matrix or a structured array in a .npy file."""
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
    names = [""] * len(columns)
    numeric = list(range(len(columns)))
    return _from_columns(names, numeric, columns.__getitem__, request)


def _in_numpy(column: Any, field: Any, arrow: Any) -> np.ndarray:
    """Return an Arrow column in NumPy, without losing a large integer's digits or a time zone."""
    types = arrow.types
    if types.is_dictionary(column.type):  # Its missing entries would not show.
        column = column.cast(column.type.value_type)
    # Arrow knows pandas' own types only once pandas is imported. A period would pass for a count.
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    extension = getattr(column.type, "extension_name", extension)
    if isinstance(column.type, arrow.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if extension.startswith("pandas.") or types.is_nested(column.type):
        raise _wrong_type(field.name, extension or column.type)
    if types.is_time(column.type):  # Python's times have no nanoseconds.
        column = column.cast(arrow.time64("us"), safe=False)
    if types.is_integer(column.type) and column.null_count:
        return np.ma.masked_array(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    if getattr(column.type, "tz", None):
        _checked(np.asarray(column), field.name)
        # If the zone takes a time outside Python's years, the column stays in UTC.
        with contextlib.suppress(OverflowError):
            return np.array(column.to_pylist(), object)
    return np.asarray(column)


def from_parquet(file: IO[bytes], request: ReadRequest) -> Column:
    """Return the requested columns of a Parquet file. A pandas index is never the default."""
    parquet = optional("pyarrow.parquet", "Parquet")
    arrow = optional("pyarrow", "Parquet")
    numeric_tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
    try:
        table = parquet.ParquetFile(file)
        schema = table.schema_arrow
        names = schema.names
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        numeric = [
            i
            for i, field in enumerate(schema)
            if any(test(field.type) for test in numeric_tests) and field.name not in index
        ]

        def load(i: int) -> np.ndarray:
            # Columns are read by name, and several may share one.
            namesakes = table.read([names[i]])
            earlier_namesakes = names[:i].count(names[i])
            place = namesakes.schema.get_all_field_indices(names[i])[earlier_namesakes]
            return _in_numpy(namesakes.column(place), namesakes.field(place), arrow)

        return _from_columns(names, numeric, load, request)
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise ReadError(f"the Parquet file is damaged or cannot be read ({error})") from None
