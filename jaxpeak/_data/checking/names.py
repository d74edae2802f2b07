"""Read the names that users' containers carry: of a table's columns, and of pandas rows.

Whatever has names is matched by name, in every estimator. The functions here take containers, which
they recognise without importing their libraries, and return their columns or rows in the right
order. Nothing here converts values; `convert.py` does that. The manual explains it in
docs/input.md, under "Containers and names".
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpeak._runtime.status import warn


def is_instance(data: Any, module: str, *classes: str) -> bool:
    """Return whether `data` is of one of these classes. If so, their module is already imported."""
    home = sys.modules.get(module)
    return home is not None and isinstance(data, tuple(getattr(home, name) for name in classes))


def _fits_column(table: Any, name: str) -> Any:
    """Return a FITS column, with a mask where it holds its header's code for a missing integer."""
    column = table[name]
    null = table.columns[name].null
    if null is None or column.dtype.kind not in "iu":
        return column
    return np.ma.masked_equal(column, null + (table.columns[name].bzero or 0))


def _named_pairs(data: Any) -> list[tuple[Any, Any]] | None:
    """Return a (name, column) pair for each column of a table, or None if `data` is no table."""
    if is_instance(data, "astropy.io.fits", "BinTableHDU", "TableHDU"):
        data = data.data
    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    if is_instance(data, "astropy.io.fits", "FITS_rec"):
        return [(name, _fits_column(data, name)) for name in data.names]
    if is_instance(data, "astropy.io.fits", "FITS_record"):
        return [(name, data[name]) for name in data.array.names]
    if is_instance(data, "astropy.table", "Table", "Row"):
        return [(name, data[name]) for name in data.colnames]
    if isinstance(data, Mapping):
        return list(data.items())
    if isinstance(data, np.ndarray | np.void) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if hasattr(type(data), "column_names"):  # Arrow, whose `columns` are the values.
        return list(zip(data.column_names, data.columns, strict=True))
    if hasattr(type(data), "columns"):  # pandas, polars and Dask.
        return [(name, data[name]) for name in data.columns]
    return None


def columns_by_name(data: Any, name: str) -> dict[str, Any] | None:
    """Return the columns of a table or the fields of a record, or None for any other container."""
    pairs = _named_pairs(data)
    if pairs is None:
        return None
    columns = {str(key): column for key, column in pairs}
    if not columns:
        raise ValueError(f"{name} has no columns.")
    if len(columns) < len(pairs):
        raise ValueError(f"{name} has several columns of the same name. Rename them.")
    first = next(iter(columns.values()))
    return {key: in_row_order(first, x, f"{name}'s column {key!r}") for key, x in columns.items()}


def entries_by_name(data: Any, name: str, wanted: Sequence[str]) -> dict[str, Any] | None:
    """Return the columns of a table, as `columns_by_name` does, or the entries of a pandas row.

    A Series is read as one row if several names are `wanted`, and its labels are text or include
    all of those names.
    """
    if is_instance(data, "pandas", "Series") and len(wanted) > 1:
        has_text = data.index.inferred_type == "string"
        if has_text or set(wanted) <= set(map(str, data.index)):
            return columns_by_name(_as_record(data, name), name)
    return columns_by_name(data, name)


def _as_record(series: Any, name: str) -> dict[Any, Any]:
    """Return a pandas Series as a dict from its labels to its values."""
    if not series.index.is_unique:
        raise ValueError(f"{name} has several entries of the same name. Rename them.")
    return dict(series.items())


def picked(columns: dict[str, Any], name: str, wanted: Sequence[str]) -> list[Any]:
    """Return the wanted columns in their order, or raise if one is lacking."""
    lacking = [key for key in wanted if key not in columns]
    if lacking:
        raise ValueError(
            f"{name} lacks the columns {', '.join(map(repr, lacking))}. It must have "
            f"{', '.join(map(repr, wanted))}."
        )
    return [columns[key] for key in wanted]


def names_of_errors(given: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Return which of the `given` names holds the errors of each wanted column.

    It is the column's own name, or the one that contains it, as "pmra_error" contains "pmra".
    Names that are no guide at all stay in their order.
    """
    if set(wanted) <= set(given):
        return list(wanted)

    def subject(error_name: str) -> str | None:
        """Return the longest wanted name that this one contains, if any."""
        return max((key for key in wanted if key in error_name), key=len, default=None)

    by_subject = {subject(error_name): error_name for error_name in given}
    if len(given) == len(wanted) and by_subject.keys() == set(wanted):
        return [by_subject[key] for key in wanted]
    return list(wanted) if set(wanted) & set(given) else list(given)


def _row_labels(data: Any) -> Any:
    """Return the index of a pandas object or of a dict's first column, or else None."""
    if isinstance(data, dict):
        data = next(iter(data.values()), None)
    return data.index if is_instance(data, "pandas", "Series", "DataFrame") else None


def in_row_order(lead: Any, data: Any, name: str) -> Any:
    """Return `data` in the order of `lead`'s rows, if both have the same labels in another order.

    pandas numbers the rows of any object that it is given without labels. Such numbers may mean
    nothing, so they are not matched, and a warning says so.
    """
    wanted = _row_labels(lead)
    own = None if wanted is None else _row_labels(data)
    if own is None or len(own) != len(wanted) or own.equals(wanted):
        return data
    if not (own.is_unique and wanted.is_unique and own.isin(wanted).all()):
        return data
    if any(np.array_equal(labels, np.arange(len(own))) for labels in (own, wanted)):
        warn(
            f"{name} has the same row numbers as the values, but in another order. Its rows were "
            "matched by position. To match them by number, call sort_index() on both."
        )
        return data
    if isinstance(data, dict):
        return {key: in_row_order(lead, column, name) for key, column in data.items()}
    return data.loc[wanted]
