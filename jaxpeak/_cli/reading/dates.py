"""From the cells of one column to dates, without guessing which number is the day."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxpeak._cli.reading.cells import ReadError, Stored, is_missing

INSTANT = "datetime64[us]"
_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_DATE = re.compile(
    r"(?P<day>(\d{1,4}|[a-z]{3,9})([-/., ]{1,2}(\d{1,4}|[a-z]{3,9})){1,2}?)"
    r"(,?[ T](?P<hour>\d\d?)(?P<rest>:\d\d(:\d\d([.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(:?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_ORDERS = "ymd", "dmy", "mdy"
# A year of two digits from this on is in the 1900s, as in POSIX.
_PIVOT = 69
# Dates written as one number, by its digits. Their years lie in this range.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEARS = range(1900, 2101)


def _month(word: str) -> int:
    if word.isdecimal():
        return int(word) if len(word) <= 2 else 0
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(word.lower())), 0)


def _day(text: str, order: str) -> datetime.date:
    """Raises `ValueError` unless the text is a date in this order."""
    words = re.findall(r"\w+", text)
    if len(words) == 2:  # A month: 2023-01, 01/2023 or Jan 2023, but not the number 1.2023.
        year, month = sorted(words, key=lambda word: not re.fullmatch(r"\d{4}", word))
        if len(year) < 4 or re.fullmatch(r"\d+[., ]+\d+", text):
            raise ValueError(text)
        return datetime.date(int(year), _month(month), 1)
    if len(words[0]) == 4 and words[0].isdecimal():
        order = "ymd"
    elif not words[1].isdecimal() or re.fullmatch(r"\d+\. ?\d+\. ?\d+", text):
        order = "dmy"  # Whoever writes 1 Feb 23 or 1.2.23 starts with the day.
    year, month, day = (words[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(text)
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
    return datetime.date(century + int(year), _month(month), int(day))


def _parsed(cell: str, order: str) -> datetime.datetime | None:
    if isinstance(cell, Stored):
        cell = str(cell) if isinstance(cell.value, datetime.date) else ""
    with contextlib.suppress(ValueError):
        if found := _DATE.fullmatch(cell):
            hour = int(found["hour"] or 0)
            if found["half"]:
                hour = hour % 12 + 12 * (found["half"].lower() == "pm")
            zone = (found["zone"] or "").upper().replace("UTC", "Z")
            time = datetime.time.fromisoformat(f"{hour:02}{found['rest'] or ''}{zone}")
            return datetime.datetime.combine(_day(found["day"], order), time)
    return None


def is_date(cell: str) -> bool:
    return any(_parsed(cell, order) for order in _ORDERS)


def mostly_dates(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_date, present)) > len(present)


def _readings(cells: list[str]) -> list[list[datetime.datetime]]:
    """The dates under each order of day, month and year that suits every cell."""
    readings, failures = [], []
    for order in _ORDERS:
        dates = list[datetime.datetime]()
        for cell in cells:
            if (date := _parsed(cell, order)) is None:
                failures.append((len(dates), cell))
                break
            dates.append(date)
        else:
            readings.append(dates)
            if all(re.match(r"\d{4}", cell) for cell in cells):
                break  # The year comes first, so the other orders would say the same.
    if not readings:
        raise ReadError(
            f"{max(failures)[1][:40]!r} is not a date like the others in the column of --against. "
            "Correct it, or write NA to leave it out."
        )
    return readings


def to_dates(cells: Sequence[str]) -> tuple[np.ndarray, str]:
    """With NaT for those that are missing; and an example of how they were read."""
    present = np.array([not is_missing(cell) for cell in cells])
    known = [cell for cell, flag in zip(cells, present, strict=True) if flag]
    dates, *others = _readings(known)
    for other in others:
        for cell, one, two in zip(known, dates, other, strict=True):
            if one != two:
                raise ReadError(
                    f"{cell!r} could be {one.date()} or {two.date()}, and no other date tells the "
                    "day from the month. Write the dates as 2023-01-31."
                )
    if len(zoned := {date.tzinfo is not None for date in dates}) > 1:
        raise ReadError("only some of the dates have a time zone. Give it for all, or for none.")
    example = f"{known[0]!r} is {dates[0].date()}" + ", and times are in UTC" * any(zoned)
    found = np.full(len(cells), "NaT", INSTANT)
    found[present] = [
        d.replace(tzinfo=None) - (d.utcoffset() or datetime.timedelta()) for d in dates
    ]
    return found, example


def compact_dates(values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """As `to_dates`, if every number spells a date, such as 20230131."""
    present = np.isfinite(values)
    known = values[present]
    if not known.size or np.any(known % 1) or (digits := len(f"{known[0]:.0f}")) not in _COMPACT:
        return None
    years = known // 10 ** (digits - 4)
    # Within one year, six digits are as good a number as a month.
    if (
        years.min() not in _YEARS
        or years.max() not in _YEARS
        or (digits == 6 and not np.ptp(years))
    ):
        return None
    distinct, which = np.unique(known, return_inverse=True)
    texts, form = [f"{value:.0f}" for value in distinct], _COMPACT[digits]
    try:
        dates = [datetime.datetime.strptime(text, form) for text in texts]
    except ValueError:
        return None
    found = np.full(values.size, "NaT", INSTANT)
    found[present] = np.array(dates, INSTANT)[which]
    return found, f"{texts[0]} is {dates[0].date()}"
