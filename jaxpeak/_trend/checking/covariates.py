"""From the user's covariates to numbers: dates become days, and categories become indicators."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit, as_numbers, is_dask, on_host, unit_of
from jaxpeak._numerics.arrays import Array, is_traced
from jaxpeak._results.printing import to_precision
from jaxpeak._results.text import printable

# Terms of a line, or parameters of a function. The search's memory grows with their square.
MOST_TERMS = 500
_DAY, _INSTANT = np.timedelta64(1, "D"), "datetime64[us]"
# Text that starts like a number or a date is more likely a measurement than a category.
_LIKE_A_VALUE = re.compile(r"\s*[-+<>]?[.,]?\d[-+/:.,\d\seET]*")


def _is_table(x: Any) -> bool:
    return hasattr(x, "columns") and hasattr(x, "iloc")


def _as_plain(x: Any, unit: Unit) -> Array | None:
    """None unless all of it is numbers."""
    try:
        return as_numbers(x, "x", unit)
    except TypeError:
        return None


def _categories(column: Any) -> list[Any] | None:
    """The levels of a pandas Categorical, in their order."""
    levels = getattr(getattr(column, "dtype", None), "categories", None)
    return None if levels is None else levels.tolist()


def _items(column: Any) -> np.ndarray:
    """As Python objects, with None for each kind of missing value."""
    items = np.ma.filled(np.ma.asarray(column).astype(object), np.nan)
    present = np.frompyfunc(lambda x: x if type(x).__name__ != "NAType" and x == x else None, 1, 1)
    return np.asarray(present(items), object)


def _in_utc(item: Any) -> Any:
    if getattr(item, "tzinfo", None) is None:
        return item
    return item.astimezone(datetime.UTC).replace(tzinfo=None)


def _instants(column: Any) -> tuple[np.ndarray, bool]:
    """Dates as NumPy's, and whether they had a time zone. Then they are in UTC."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        return np.asarray(column.to_numpy(_INSTANT)), True
    values = np.ma.asarray(column)
    if values.dtype.kind == "M":
        return np.ma.filled(values.astype(_INSTANT), np.datetime64("NaT")), False
    items = _items(values)
    zoned = any(getattr(item, "tzinfo", None) is not None for item in items.flat)
    return np.array(list(map(_in_utc, items.flat)), _INSTANT).reshape(items.shape), zoned


class Numbers(NamedTuple):
    """A column that needs no coding."""

    def terms(self, name: str) -> list[str]:
        return [name]

    def encode(self, column: Any, name: str) -> np.ndarray:
        """From any shape to that shape and the terms."""
        return on_host(as_numbers(column, name, None))[..., None]


class Days(NamedTuple):
    """Dates as days since a midnight, or durations as days. Numbers are days already."""

    origin: str | None
    zoned: bool = False

    def terms(self, name: str) -> list[str]:
        return [name]

    @property
    def meaning(self) -> str:
        return "days" + f" since {self.origin}" * bool(self.origin) + " UTC" * self.zoned

    def encode(self, column: Any, name: str) -> np.ndarray:
        if (days := _as_plain(column, None)) is not None:
            return on_host(days)[..., None]
        if self.origin is None:
            values = np.asarray(column)
            values = values if values.dtype.kind == "m" else _items(values)
            return (values.astype("timedelta64[us]") / _DAY)[..., None]
        instants, zoned = _instants(column)
        if zoned != self.zoned:
            raise ValueError(
                f"{name} must have {'a' if self.zoned else 'no'} time zone, as in the fit."
            )
        return ((instants - np.datetime64(self.origin)) / _DAY)[..., None]

    def dates(self, days: Array) -> np.ndarray:
        """The inverse of `encode`."""
        microseconds = np.round(np.asarray(days, float) * (_DAY / np.timedelta64(1, "us")))
        return np.datetime64(self.origin) + microseconds.astype("timedelta64[us]")


class Levels(NamedTuple):
    """Categories, with an indicator for each level but the first."""

    levels: tuple[Any, ...]
    unused: frozenset[Any]

    def terms(self, name: str) -> list[str]:
        return [f"{name}[{level}]" for level in self.levels[1:]]

    def encode(self, column: Any, name: str) -> np.ndarray:
        """A level that only unusable rows had is as good as missing."""
        items, codes = _items(column), {level: i for i, level in enumerate(self.levels)}
        found = np.array([codes.get(item, np.nan) for item in items.flat]).reshape(items.shape)
        for item in set(items[np.isnan(found)]) - {None, *self.unused}:
            listed = ", ".join(map(repr, self.levels))
            raise ValueError(f"{name} has no level {item!r} in the fit, but only {listed}.")
        found = found[..., None]
        return np.where(np.isnan(found), np.nan, found == np.arange(1, len(self.levels)))


Coding = Numbers | Days | Levels


def _levels(column: Any, name: str, used: np.ndarray) -> Levels:
    """Those that occur in the `used` rows."""
    items = _items(column)
    found = set(items[used]) - {None}
    if (declared := _categories(column)) is None:
        if 2 * sum(bool(_LIKE_A_VALUE.fullmatch(item)) for item in found) > len(found):
            raise TypeError(
                f"{name} must hold real numbers, dates or categories, but it holds text such as "
                f"{min(found)!r}. Convert it with pandas.to_numeric, to_datetime or Categorical."
            )
        declared = sorted(found)
    if len(found) < 2:
        raise ValueError(f"The covariate {name} is constant, so nothing can depend on it.")
    return Levels(tuple(level for level in declared if level in found), frozenset(items) - found)


def _coding(column: Any, name: str, used: np.ndarray, linear: bool) -> Coding:
    """Only a line takes numbers for categories. A curve or a function uses their values."""
    if linear and _categories(column) is not None:
        return _levels(column, name, used)
    try:
        as_numbers(column, name, None)
        return Numbers()
    except TypeError:
        kind = np.asarray(column).dtype.kind
        types = set() if kind in "Mm" else set(map(type, _items(column))) - {type(None)}

        def holds(*wanted: type) -> bool:
            return bool(types) and all(issubclass(found, wanted) for found in types)

        if kind == "m" or holds(datetime.timedelta, np.timedelta64):
            return Days(None)
        if kind == "M" or holds(datetime.date, np.datetime64):
            instants, zoned = _instants(column)
            known = instants[~np.isnat(instants)].astype("datetime64[D]")
            return Days(str(known.min()) if known.size else "1970-01-01", zoned)
        if holds(str):
            return _levels(column, name, used)
        raise


def _split(x: Any, count: int) -> list[Any]:
    """The columns of a table or a matrix, or those of one point."""
    x = x.compute() if is_dask(x) else x
    if _is_table(x):
        return [x.iloc[:, i] for i in range(x.shape[1])]
    if count == 1 and np.shape(x)[1:] != (1,):
        return [x]
    rows = x if isinstance(x, np.ndarray) else np.array(x, object)
    _require_columns(rows.shape, count)
    return [rows[..., i] for i in range(count)]


def _require_columns(shape: tuple[int, ...], count: int) -> None:
    if shape[-1:] != (count,):
        raise ValueError(f"x must have {count} columns, as in the fit; got shape {shape}.")


def _require_two_axes(shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(f"x must have shape (n,) or (n, p), but has shape {shape}.")


def require_rows(of_x: int, of_y: int) -> None:
    if of_x != of_y:
        raise ValueError(f"x has {of_x} rows, but y has {of_y}.")


def require_few_terms(count: int, what: str) -> None:
    if count > MOST_TERMS:
        raise ValueError(f"A trend takes up to {MOST_TERMS} {what}, but there are {count:,}.")


class Labels(NamedTuple):
    """What the covariates came with."""

    columns: tuple[str, ...]
    codings: tuple[Coding, ...]
    is_table: bool  # They were a pandas DataFrame.
    is_matrix: bool
    unit: Unit

    @property
    def _coded(self) -> list[tuple[str, Coding]]:
        return list(zip(self.columns, self.codings, strict=True))

    @property
    def names(self) -> list[str]:
        """Of the terms, which are the columns after coding."""
        return [term for name, coding in self._coded for term in coding.terms(name)]

    @property
    def has_levels(self) -> bool:
        return any(isinstance(coding, Levels) for coding in self.codings)

    @property
    def calendar(self) -> Days | None:
        """The coding of a lone column of dates."""
        first = self.codings[0]
        return (
            first if len(self.columns) == 1 and isinstance(first, Days) and first.origin else None
        )

    @property
    def notes(self) -> list[str]:
        """What a reader needs to know about the coding."""
        return [
            f"{name} is in {coding.meaning}."
            if isinstance(coding, Days)
            else f"Each level of {name} is compared with {coding.levels[0]}."
            for name, coding in self._coded
            if not isinstance(coding, Numbers)
        ]

    def shown(self, points: np.ndarray) -> list[list[str]]:
        """From (points, terms) to the text of each column, as the user would write it."""
        texts, first = [], 0
        for name, coding in self._coded:
            terms = points[:, first : (first := first + len(coding.terms(name)))]
            values, step = terms[:, 0], np.ptp(terms[:, 0]) / 30
            if isinstance(coding, Levels):
                codes = np.nan_to_num(terms @ np.arange(1, len(coding.levels))).astype(int)
                texts.append([str(coding.levels[code]) for code in codes])
            elif isinstance(coding, Days) and coding.origin:
                whole_days = step >= 1 or not np.any(values % 1)
                dates = coding.dates(values.round() if whole_days else values)
                texts.append(np.datetime_as_string(dates, "D" if whole_days else "s").tolist())
            else:
                texts.append([to_precision(value, step) for value in values])
        return texts

    def encode(self, x: Any) -> np.ndarray:
        parts = [
            coding.encode(column, printable(name))
            for column, (name, coding) in zip(
                _split(x, len(self.columns)), self._coded, strict=True
            )
        ]
        return np.concatenate(parts, axis=-1)

    def points(self, x: Any) -> Array:
        """New covariates, with the terms along a last axis. A table's columns are found by name."""
        if self.is_table and hasattr(x, "columns"):
            own = {str(name): name for name in x.columns}
            for missing in sorted({*self.columns} - own.keys()):
                fitted = printable(", ".join(self.columns))
                raise ValueError(f"x has no column {missing!r}; the trend was fitted to {fitted}.")
            x = x[[own[name] for name in self.columns]]
        if self.has_levels or (values := _as_plain(x, self.unit)) is None:
            return self.encode(x)
        _require_two_axes(values.shape)
        values = values if is_traced(values) else on_host(values)  # JAX would compile for each n.
        if len(self.columns) == 1 and values.shape[1:] != (1,):
            return values[..., None]
        _require_columns(values.shape, len(self.columns))
        return values


def coded(x: Any, used: np.ndarray, linear: bool) -> tuple[Array, Labels]:
    """The covariates as (rows, terms). `used` marks the rows in which levels are looked for."""
    kinds = x.dtypes if _is_table(x) else [getattr(x, "dtype", None)]
    unit, categorical = unit_of(x), any(hasattr(kind, "categories") for kind in kinds)
    plain = None if linear and categorical else _as_plain(x, unit)
    x = x.compute() if plain is None and is_dask(x) else x
    shape = np.shape(x if plain is None else plain)
    _require_two_axes(shape)
    if not shape or 0 in shape:
        raise ValueError("x must be a sequence with one entry, or one row, for each value of y.")
    require_rows(shape[0], used.size)

    if _is_table(x):
        names = tuple(map(str, x.columns))
    elif len(shape) == 2:
        names = tuple(f"x{i + 1}" for i in range(shape[1]))
    else:
        names = (name if isinstance(name := getattr(x, "name", None), str) else "x",)
    codings: tuple[Coding, ...] = (Numbers(),) * len(names)
    if plain is None:
        columns = zip(_split(x, len(names)), map(printable, names), strict=True)
        codings = tuple(_coding(column, name, used, linear) for column, name in columns)
    labels = Labels(names, codings, _is_table(x), len(shape) == 2, unit)
    require_few_terms(len(labels.names), "covariates, counting each level of a category")
    return labels.encode(x) if plain is None else plain.reshape(used.size, -1), labels
