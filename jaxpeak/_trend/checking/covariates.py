"""Turn the user's covariates into numbers: dates become days, and categories indicators.

`coded` takes a column, a matrix or a table. It gives an array (rows, terms), where a term is a
column after coding, and `Labels` that can code new covariates in the same way.

The manual explains it in docs/trends.md, under "Method".
"""

import calendar
import datetime
import re
from collections import Counter
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import (
    Unit,
    as_numbers,
    as_values,
    is_dask,
    on_host,
    stacked,
    unit_of,
)
from jaxpeak._data.checking.names import columns_by_name, entries_by_name, is_instance, picked
from jaxpeak._results.printing import to_precision
from jaxpeak._results.text import printable
from jaxpeak._runtime.arrays import Array, is_traced

# A line has at most this many terms, and a function this many parameters, since the search's memory
# grows with their square.
MOST_TERMS = 500
_DAY = np.timedelta64(1, "D")
_INSTANT = "datetime64[us]"
# A written number, date or time may hold these words. Any other word makes the text a name.
_CALENDAR_WORDS = frozenset(
    word.lower()
    for names in (calendar.month_name, calendar.month_abbr, calendar.day_name, calendar.day_abbr)
    for word in names
) | {"sept", "am", "pm", "utc", "gmt", "cet", "cest", "bst", "est", "edt", "pst", "pdt"}
# It may also hold these letters, but only between digits, as in 1e5, 2024-01-02T00:00Z, 2024-W03
# and 31st Jan 2024.
_INNER_LETTERS = re.compile(r"(?<=\d)(st|nd|rd|th|-?[etwq])(?=\W*([a-z]+\W+)?\d)|(?<=:\d\d)z")
# Text such as "10 mg" names a dose if there are few. With more levels, it is a measurement.
_MOST_DOSES = 12
# Printed covariates are precise enough to tell apart this many steps of their range.
_SHOWN_STEPS = 30


def _numbers_or_none(x: Any, unit: Unit) -> Array | None:
    """Return x as an array of numbers, or None if it holds anything else."""
    try:
        return as_numbers(x, "x", unit)
    except TypeError:
        return None


def _categories(column: Any) -> list[Any] | None:
    """Return the levels that a categorical column of pandas, polars or Arrow declares, in order."""
    if hasattr(getattr(column, "type", None), "index_type"):
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        return whole.dictionary.to_pylist()
    levels = getattr(getattr(column, "dtype", None), "categories", None)
    return levels.to_list() if levels is not None and hasattr(levels, "to_list") else None


def _items(column: Any) -> np.ndarray:
    """Return a column as Python objects, with None for each kind of missing value."""
    if hasattr(column, "to_pylist"):
        column = np.array(column.to_pylist(), object)
    elif is_instance(column, "pandas", "Series", "Categorical", "Index"):
        column = column.astype(object)
    elif isinstance(column, np.char.chararray):  # FITS pads its text with spaces.
        column = np.char.rstrip(np.asarray(column))

    def plain(item: Any) -> Any:
        # Only NaN and NaT differ from themselves. pandas' NA cannot be tested in that way.
        if type(item).__name__ == "NAType" or item != item:
            return None
        return item.decode(errors="replace") if isinstance(item, bytes) else item

    items = np.ma.filled(np.ma.asarray(column).astype(object), np.nan)
    return np.asarray(np.frompyfunc(plain, 1, 1)(items), object)


def _as_dates_if_any(column: Any) -> Any:
    """Return astropy's times as NumPy's dates in UTC, and any other column as it is."""
    return column.utc.datetime64 if is_instance(column, "astropy.time", "Time") else column


def _in_utc(item: Any) -> Any:
    """Return a time with a zone as one in UTC without a zone, and any other item as it is."""
    if getattr(item, "tzinfo", None) is None:
        return item
    return item.astimezone(datetime.UTC).replace(tzinfo=None)


def _instants(column: Any) -> tuple[np.ndarray, bool]:
    """Return dates as NumPy's, and whether they had a time zone. If so, they are in UTC."""
    kind = getattr(column, "dtype", getattr(column, "type", None))
    zoned = any(getattr(kind, name, None) is not None for name in ("tz", "time_zone"))
    if zoned and hasattr(column, "dt") and hasattr(kind, "tz"):  # pandas would give objects.
        return np.asarray(column.to_numpy(_INSTANT)), True
    if _categories(column) is None and np.asarray(column).dtype.kind == "M":
        values = column if isinstance(column, np.ma.MaskedArray) else np.asarray(column)
        return np.ma.filled(values.astype(_INSTANT), np.datetime64("NaT")), zoned
    items = _items(column)
    zoned = any(getattr(item, "tzinfo", None) is not None for item in items.flat)
    return np.array(list(map(_in_utc, items.flat)), _INSTANT).reshape(items.shape), zoned


class NumberCoding(NamedTuple):
    """The coding of a column that holds numbers already."""

    unit: Unit = None

    def terms(self, name: str) -> list[str]:
        """Return the name of the column's one term."""
        return [name]

    def encode(self, column: Any, name: str) -> list[Array]:
        """Return an array in the column's shape for each term."""
        return [as_values(column, name, self.unit)]


class Days(NamedTuple):
    """The coding of dates as days since a midnight, or of durations as days."""

    origin: str | None  # This is the date of day zero, or None for durations.
    zoned: bool = False  # It is true if the dates had a time zone.

    def terms(self, name: str) -> list[str]:
        """Return the name of the column's one term."""
        return [name]

    @property
    def meaning(self) -> str:
        """Return the unit in words, such as "days since 2024-01-02 UTC"."""
        since = f" since {self.origin}" if self.origin else ""
        zone = " UTC" if self.zoned else ""
        return "days" + since + zone

    def encode(self, column: Any, name: str) -> list[Array]:
        """Return a list of one array, the column in days. Plain numbers are days already."""
        column = _as_dates_if_any(column)
        days = _numbers_or_none(column, None)
        if days is not None:
            return [days]
        if self.origin is None:
            values = np.asarray(column)
            values = values if values.dtype.kind == "m" else _items(values)
            return [values.astype("timedelta64[us]") / _DAY]
        instants, zoned = _instants(column)
        if zoned != self.zoned:
            raise ValueError(
                f"{name} must have {'a' if self.zoned else 'no'} time zone, as in the fit."
            )
        return [(instants - np.datetime64(self.origin)) / _DAY]

    def dates(self, days: Array) -> np.ndarray:
        """Return the dates that these numbers of days stand for, which undoes `encode`."""
        microseconds = np.round(np.asarray(days, float) * (_DAY / np.timedelta64(1, "us")))
        return np.datetime64(self.origin) + microseconds.astype("timedelta64[us]")


class Levels(NamedTuple):
    """The coding of categories, with an indicator for each level but the first."""

    levels: tuple[Any, ...]
    unused: frozenset[Any]  # Only unusable rows had these levels.

    def terms(self, name: str) -> list[str]:
        """Return the names of the indicators."""
        return [f"{name}[{level}]" for level in self.levels[1:]]

    def encode(self, column: Any, name: str) -> list[Array]:
        """Return an indicator for each level but the first, with NaN where the level is missing.

        A level that only unusable rows had counts as missing. Any other new level raises an error.
        """
        items = _items(column)
        codes = {level: i for i, level in enumerate(self.levels)}
        found = np.array([codes.get(item, np.nan) for item in items.flat]).reshape(items.shape)
        unknown = set(items[np.isnan(found)]) - {None, *self.unused}
        if unknown:
            item = next(iter(unknown))
            listed = ", ".join(map(repr, self.levels))
            raise ValueError(f"{name} has no level {item!r} in the fit, but only {listed}.")
        return [np.where(np.isnan(found), np.nan, found == i) for i in range(1, len(self.levels))]


Coding = NumberCoding | Days | Levels


def _are_written_values(texts: set[str]) -> bool:
    """Return whether most of these texts are numbers or dates, and so no names of categories."""
    words_of_each = [
        re.findall(r"[^\W\d_]+", _INNER_LETTERS.sub(" ", text.lower()))
        for text in texts
        if re.search(r"\d", text)
    ]
    numbers_and_dates = sum(_CALENDAR_WORDS.issuperset(words) for words in words_of_each)
    # With "#" for their leading number, texts such as "10 mg" and "20 mg" become equal.
    patterns = Counter(re.sub(r"^\W*\d[\d\W]*", "#", text) for text in texts)
    with_one_unit = max(
        count if pattern.startswith("#") else 0 for pattern, count in patterns.items()
    )
    measurements = with_one_unit if with_one_unit > _MOST_DOSES else 0
    return 2 * max(numbers_and_dates, measurements) > len(texts)


def _levels(column: Any, name: str, used: np.ndarray) -> Levels:
    """Return the coding of the categories that occur in the `used` rows."""
    items = _items(column)
    found = set(items[used]) - {None}
    declared = _categories(column)
    if declared is None:
        if found and _are_written_values(found):
            raise TypeError(
                f"{name} must hold real numbers, dates or categories, but it holds text such as "
                f"{min(found)!r}. Convert it with pandas.to_numeric, to_datetime or Categorical."
            )
        declared = sorted(found)
    if len(found) < 2:
        raise ValueError(f"The covariate {name} is constant, so nothing can depend on it.")
    levels = tuple(level for level in declared if level in found)
    return Levels(levels, unused=frozenset(items) - found)


def _coding(column: Any, name: str, used: np.ndarray, linear: bool) -> Coding:
    """Return the coding that suits a column's contents.

    Only a line treats a categorical column of numbers as categories. A smooth curve or a function
    uses their values.
    """
    if linear and _categories(column) is not None:
        return _levels(column, name, used)
    column = _as_dates_if_any(column)
    try:
        as_numbers(column, name, unit_of(column))
        return NumberCoding(unit_of(column))
    except TypeError:
        kind = np.asarray(column).dtype.kind
        types = set() if kind in "Mm" else set(map(type, _items(column))) - {type(None)}

        def holds(*wanted: type) -> bool:
            """Return whether the column has items, and all of them are of the wanted types."""
            return bool(types) and all(issubclass(found, wanted) for found in types)

        if kind == "m" or holds(datetime.timedelta, np.timedelta64):
            return Days(None)
        if kind == "M" or holds(datetime.date, np.datetime64):
            instants, zoned = _instants(column)
            known = instants[~np.isnat(instants)].astype("datetime64[D]")
            return Days(str(known.min()) if known.size else "1970-01-01", zoned)
        if holds(str):
            return _levels(column, name, used)
        # The column is of no known kind, so the error of `as_numbers` stands.
        raise


def _plain_table(x: Any) -> Any:
    """Return covariates loaded, and with a number after any name that a DataFrame repeats."""
    x = x.compute() if is_dask(x) else x
    if is_instance(x, "pandas", "DataFrame") and not x.columns.is_unique:
        is_repeat = x.columns.duplicated()
        names = [f"{key} ({i + 1})" if is_repeat[i] else key for i, key in enumerate(x.columns)]
        return x.set_axis(names, axis=1)
    return _as_dates_if_any(x)


def _split(x: Any, count: int) -> list[Any]:
    """Return the columns of a table or a matrix, or those of one point."""
    columns = columns_by_name(x, "x")
    if columns is not None:
        _require_columns((len(columns),), count)
        return list(columns.values())
    if count == 1 and np.shape(x)[1:] != (1,):
        return [x]
    rows = x if isinstance(x, np.ndarray) else np.array(x, object)
    _require_columns(rows.shape, count)
    return [rows[..., i] for i in range(count)]


def _require_columns(shape: tuple[int, ...], count: int) -> None:
    """Raise unless the last axis has as many columns as the fit had."""
    if shape[-1:] != (count,):
        raise ValueError(f"x must have {count} columns, as in the fit; got shape {shape}.")


def _require_two_axes(shape: tuple[int, ...]) -> None:
    """Raise if x has more than two axes."""
    if len(shape) > 2:
        raise ValueError(f"x must have shape (n,) or (n, p), but has shape {shape}.")


def require_rows(of_x: int, of_y: int) -> None:
    """Raise unless x and y have the same number of rows."""
    if of_x != of_y:
        raise ValueError(f"x has {of_x} rows, but y has {of_y}.")


def require_few_terms(count: int, what: str) -> None:
    """Raise if a trend would have too many terms or parameters, which `what` names."""
    if count > MOST_TERMS:
        raise ValueError(f"A trend takes up to {MOST_TERMS} {what}, but there are {count:,}.")


class Labels(NamedTuple):
    """The names, codings and form of the covariates, as the user gave them."""

    columns: tuple[str, ...]
    codings: tuple[Coding, ...]
    is_table: bool  # They were a pandas DataFrame, so results are labelled by pandas too.
    is_matrix: bool  # They were a matrix or a table, and not a single column.
    unit: Unit  # This is the unit of an array. A table's units are in its codings.
    has_names: bool = False  # They were a table of any kind.

    @property
    def _coded(self) -> list[tuple[str, Coding]]:
        """Return each column's name with its coding."""
        return list(zip(self.columns, self.codings, strict=True))

    @property
    def names(self) -> list[str]:
        """Return the names of the terms, which are the columns after coding."""
        return [term for name, coding in self._coded for term in coding.terms(name)]

    @property
    def has_levels(self) -> bool:
        """Return whether any column holds categories."""
        return any(isinstance(coding, Levels) for coding in self.codings)

    @property
    def calendar(self) -> Days | None:
        """Return the coding of x if it is a single column of dates, and otherwise None."""
        first = self.codings[0]
        if len(self.columns) == 1 and isinstance(first, Days) and first.origin:
            return first
        return None

    @property
    def notes(self) -> list[str]:
        """Return a sentence for each column whose coding a reader needs to know."""
        notes = []
        for name, coding in self._coded:
            if isinstance(coding, Days):
                notes.append(f"{name} is in {coding.meaning}.")
            elif not isinstance(coding, NumberCoding):
                notes.append(f"Each level of {name} is compared with {coding.levels[0]}.")
        return notes

    def shown(self, points: np.ndarray) -> list[list[str]]:
        """Return each column of `points` (points, terms) as text, as the user would write it."""
        texts = []
        first = 0
        for name, coding in self._coded:
            end = first + len(coding.terms(name))
            terms = points[:, first:end]
            first = end
            values = terms[:, 0]
            step = np.ptp(values) / _SHOWN_STEPS
            if isinstance(coding, Levels):
                # At most one indicator is set, so this gives the level's index, and 0 for the
                # first.
                codes = np.nan_to_num(terms @ np.arange(1, len(coding.levels))).astype(int)
                texts.append([str(coding.levels[code]) for code in codes])
            elif isinstance(coding, Days) and coding.origin:
                whole_days = step >= 1 or not np.any(values % 1)
                dates = coding.dates(values.round() if whole_days else values)
                texts.append(np.datetime_as_string(dates, "D" if whole_days else "s").tolist())
            else:
                texts.append([to_precision(value, step) for value in values])
        return texts

    def encode(self, columns: list[Any]) -> Array:
        """Return the terms of these columns, along a last axis."""
        terms = [
            term
            for column, (name, coding) in zip(columns, self._coded, strict=True)
            for term in coding.encode(column, printable(name))
        ]
        if len({np.shape(term) for term in terms}) > 1:
            raise ValueError("x's columns must all be of one length.")
        return stacked(terms, axis=-1)

    def points(self, x: Any) -> Array:
        """Return new covariates, with the terms along a last axis. Names are matched by name."""
        x = _plain_table(x)
        columns = entries_by_name(x, "x", self.columns)
        if columns and (self.has_names or columns.keys() >= {*self.columns}):
            return self.encode(picked(columns, "x", self.columns))
        values = None if self.has_levels else _numbers_or_none(x, self.unit)
        if values is None:
            return self.encode(_split(x, len(self.columns)))
        _require_two_axes(values.shape)
        values = values if is_traced(values) else on_host(values)  # JAX would compile for each n.
        if len(self.columns) == 1 and values.shape[1:] != (1,):
            return values[..., None]
        _require_columns(values.shape, len(self.columns))
        return values


def _require_a_row_each(shape: tuple[int, ...], rows: int) -> None:
    """Raise unless covariates of this shape have one row for each value of y."""
    _require_two_axes(shape)
    if not shape or 0 in shape:
        raise ValueError("x must be a sequence with one entry, or one row, for each value of y.")
    require_rows(shape[0], rows)


def coded(x: Any, used: np.ndarray, linear: bool) -> tuple[Array, Labels]:
    """Return the covariates as numbers (rows, terms), and their labels.

    The levels of a category are looked for in the `used` rows. `linear` says if the model is a
    line.
    """
    x = _plain_table(x)
    table = columns_by_name(x, "x")
    plain = None  # This will hold x if it is an array of numbers, which needs no coding.
    unit = None
    if table is None:
        unit = unit_of(x)
        is_categorical = linear and _categories(x) is not None
        plain = None if is_categorical else _numbers_or_none(x, unit)
        shape = np.shape(x if plain is None else plain)
        _require_a_row_each(shape, used.size)
        is_matrix = len(shape) == 2
        given_name = getattr(x, "name", None)
        own_name = given_name if isinstance(given_name, str) and given_name else "x"
        names = tuple(f"x{i + 1}" for i in range(shape[1])) if is_matrix else (own_name,)
    else:
        names = tuple(table)
        is_matrix = True
        for column in table.values():
            length = len(column) if isinstance(column, Sized) else 0
            _require_a_row_each((length,), used.size)

    columns = _split(x, len(names)) if plain is None else []
    codings = tuple(
        _coding(columns[i], printable(name), used, linear) if columns else NumberCoding(unit)
        for i, name in enumerate(names)
    )
    labels = Labels(
        columns=names,
        codings=codings,
        is_table=is_instance(x, "pandas", "DataFrame"),
        is_matrix=is_matrix,
        unit=unit,
        has_names=table is not None,
    )
    require_few_terms(len(labels.names), "covariates, counting each level of a category")
    covariates = labels.encode(columns) if plain is None else plain.reshape(used.size, -1)
    return covariates, labels
