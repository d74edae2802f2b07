"""From the cells of one column to dates, without guessing which number is the day."""

import contextlib
import datetime
import itertools
import re
import statistics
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
# Whoever writes 1.2.23 or 1 Feb 23 does not start with the month, and seldom with the year.
_DAY_FIRST = re.compile(r"\d\d?(\. ?\d+\.|\W+[a-z])", re.IGNORECASE)
# Years of two digits are put in the century that brings their middle nearest to this year.
_USUAL_YEAR = 1990
# A span of such years starts after a gap of this many at least, and twice as wide as any other.
_CLEAR_GAP_YEARS = 10
# One order of day and year is preferred if the other leaves gaps this many times as long.
_CLEAR_GAP_RATIO = 4
# Numbers that stop short of the end of a month could as well be recent years as days.
_MONTH_DAYS = 28
# Dates written as one number that starts with the year, by the number of digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Their years lie in this range, which leaves out codes such as 11111111 and 99991231.
_COMPACT_YEARS = range(1200, 2300)
# Other dates in one number, such as 230131 and 31012023, which lose a zero at their start.
_RUN_TOGETHER = re.compile(r"(\d\d?)(\d\d)((?:1[6-9]|20)?\d\d)")
# A third of all numbers spell such a date, so it takes this many, and this share of the column.
_FEWEST_RUN_TOGETHER = 10
_SHARE_RUN_TOGETHER = 0.9
# They must also fall on this many days of the month and in as many months, which a count does not.
_FEWEST_DAYS_AND_MONTHS = 3
# What databases write for an unknown date: 0, -1, 88888888, 99991231, 00010101 and the like.
_CODE = re.compile(r"-?(\d)\1*|-?999\d*|10101(00)*")
# Others write a true date, such as 1899-12-30, 1970-01-01 or 9999-12-31, which ends like this.
_TURN_OF_YEAR = "-12-30", "-12-31", "-01-01"
# A nearer date than this may well be real, and it bends a trend less if it is not.
_PLACEHOLDER_GAP = np.timedelta64(3653, "D")
# With fewer days between the first and the last, neither can be said to lie apart.
_FEWEST_INNER_DAYS = 5
# Distinct numbers by which a column is judged.
_JUDGED_NUMBERS = 500


def _month(word: str) -> int:
    if word.isdecimal():
        return int(word) if len(word) <= 2 else 0
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(word.lower())), 0)


def _day(text: str, order: str, first_year: int) -> datetime.date:
    """Return the date, or raise `ValueError`. Two digits mean a year from `first_year` on."""
    words = re.findall(r"\w+", text)
    if len(words) == 2:  # A month: 2023-01, 01/2023 or Jan 2023, but not the number 1.2023.
        year, month = sorted(words, key=lambda word: not re.fullmatch(r"\d{4}", word))
        if len(year) < 4 or re.fullmatch(r"\d+[., ]+\d+", text):
            raise ValueError(text)
        return datetime.date(int(year), _month(month), 1)
    if len(words[0]) == 4 and words[0].isdecimal():
        order = "ymd"
    elif order == "mdy" and _DAY_FIRST.match(text):
        order = "dmy"
    year, month, day = (words[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(text)
    full_year = int(year) if len(year) == 4 else first_year + (int(year) - first_year) % 100
    return datetime.date(full_year, _month(month), int(day))


def _parsed(cell: str, order: str, first_year: int = 2000) -> datetime.datetime | None:
    if isinstance(cell, Stored):
        cell = str(cell) if isinstance(cell.value, datetime.date) else ""
    with contextlib.suppress(ValueError):
        if found := _DATE.fullmatch(cell):
            hour = int(found["hour"] or 0)
            if found["half"]:
                hour = hour % 12 + 12 * (found["half"].lower() == "pm")
            zone = (found["zone"] or "").upper().replace("UTC", "Z")
            time = datetime.time.fromisoformat(f"{hour:02}{found['rest'] or ''}{zone}")
            return datetime.datetime.combine(_day(found["day"], order, first_year), time)
    return None


def is_date(cell: str) -> bool:
    return any(_parsed(cell, order) for order in _ORDERS)


def mostly_dates(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_date, present)) > len(present)


def _not_a_date(cell: str) -> ReadError:
    return ReadError(
        f"{cell[:40]!r} is not a date like the others in the column of --against. Correct it, or "
        "write NA to leave it out."
    )


class _Reading:
    """The distinct cells of a column, read in one order of day, month and year."""

    def __init__(self, cells: list[str], order: str) -> None:
        self.dates = [_parsed(cell, order) for cell in cells]
        self.century_is_clear = True
        full_years = set[int]()
        short_years = set[int]()
        for cell, date in zip(cells, self.dates, strict=True):
            if date is not None:
                is_full = re.match(r"[^:]*\d{4}", cell) is not None
                (full_years if is_full else short_years).add(date.year)
        if short_years:
            usual = statistics.median(full_years or [_USUAL_YEAR])
            first_year, self.century_is_clear = _start_of_span(sorted(short_years), usual)
            if not short_years <= set(range(first_year, first_year + 100)):
                self.dates = [_parsed(cell, order, first_year) for cell in cells]
        self.failures = self.dates.count(None)
        self.days = {date.day for date in self.dates if date}
        self.months = {date.month for date in self.dates if date}

    @property
    def longest_gap(self) -> int:
        """The most days between one date and the next."""
        days = sorted(date.toordinal() for date in self.dates if date)
        return max((after - before for before, after in itertools.pairwise(days)), default=0)

    def is_closer_than(self, other: "_Reading") -> bool:
        """Whether these dates follow one another much more closely than the other's do."""
        return _CLEAR_GAP_RATIO * self.longest_gap < other.longest_gap


def _start_of_span(years: list[int], usual: float) -> tuple[int, bool]:
    """Return the year that starts the shortest span with these last two digits.

    Also return whether it stands out from the other years at which the span could start.
    """
    gaps = np.diff(years, prepend=years[-1] - 100)
    widest = int(gaps.argmax())
    middle = years[widest] + (100 - gaps[widest]) / 2
    is_clear = gaps[widest] >= max(_CLEAR_GAP_YEARS, 2 * np.delete(gaps, widest).max(initial=0))
    return years[widest] + 100 * round((usual - middle) / 100), bool(is_clear)


def _likely_readings(cells: list[str]) -> list[_Reading]:
    """Return the readings that remain once the year's place is known, as far as it can be.

    31/01/23 is a date with the year first too. But days that are taken for years scatter the
    dates over three decades, and so leave long gaps between them.
    """
    year_first = _Reading(cells, "ymd")
    if all(re.match(r"\d{4}", cell) for cell in cells):
        return [year_first]
    year_last = [_Reading(cells, "dmy"), _Reading(cells, "mdy")]
    rival = min(year_last, key=lambda reading: reading.failures)
    if 2 * max(rival.failures, year_first.failures) < len(cells):
        # The year seldom comes first, and one date a year passes for the days of one month.
        is_varied = len(year_first.days) >= _MONTH_DAYS and len(year_first.months) > 1
        if is_varied and year_first.is_closer_than(rival):
            return [year_first]
        if _DAY_FIRST.match(cells[0]) or (
            max(rival.days) >= _MONTH_DAYS and rival.is_closer_than(year_first)
        ):
            return year_last
    return [*year_last, year_first]


def _only_reading(cells: list[str]) -> list[datetime.datetime]:
    """Return the dates in the one order of day, month and year that suits every cell."""
    best, *others = sorted(_likely_readings(cells), key=lambda reading: reading.failures)
    if best.failures:
        raise _not_a_date(cells[best.dates.index(None)])
    for other in others:
        for cell, one, two in zip(cells, best.dates, other.dates, strict=True):
            if not other.failures and one != two:
                raise ReadError(
                    f"{cell!r} could be {one:%F} or {two:%F}, and the other dates suit both "
                    "readings. Write the dates as 2023-01-31."
                )
    if not best.century_is_clear:
        raise ReadError(
            f"the years have two digits, as in {cells[0]!r}, and do not show which are of the "
            "1900s and which of the 2000s. Write the dates as 2023-01-31."
        )
    return list(filter(None, best.dates))


def _in_numpy(cells: list[str], dates: list[datetime.datetime]) -> tuple[np.ndarray, str]:
    """Return the dates in UTC if they have time zones, and an example of how they were read."""
    if len(zoned := {date.tzinfo is not None for date in dates}) > 1:
        raise ReadError("only some of the dates have a time zone. Give it for all, or for none.")
    # NumPy subtracts the offsets, since the result may lie outside Python's years 1 to 9999.
    offsets = np.array([date.utcoffset() or 0 for date in dates], "timedelta64[us]")
    instants = np.array([date.replace(tzinfo=None) for date in dates], INSTANT) - offsets
    return instants, f"{cells[0]!r} is {dates[0].date()}" + ", and times are in UTC" * any(zoned)


def to_dates(cells: Sequence[str]) -> tuple[np.ndarray, str]:
    """Return the dates, with NaT for the missing ones, and an example of how they were read."""
    present = np.array([not is_missing(cell) for cell in cells])
    known = list(itertools.compress(cells, present))
    found = np.full(len(cells), "NaT", INSTANT)
    found[present], example = _in_numpy(known, _only_reading(known))
    return found, example


def _from_digits(text: str, digits: int) -> datetime.datetime | None:
    """Return the date that starts with its year and is written with this many digits, if any."""
    with contextlib.suppress(ValueError):
        if len(text) == digits and int(text[:4]) in _COMPACT_YEARS:
            return datetime.datetime.strptime(text, _COMPACT[digits])
    return None


def _compact_digits(texts: list[str]) -> int | None:
    """Return the number of digits at which most of the numbers are dates with the year first."""
    for digits in _COMPACT:
        years = [date.year for text in texts if (date := _from_digits(text, digits))]
        # Within one year, six digits are as good a number as a month.
        if 2 * len(years) > len(texts) and (digits > 6 or len(set(years)) > 1):
            return digits
    return None


def _with_slashes(text: str) -> str:
    found = _RUN_TOGETHER.fullmatch(text)
    return "{:0>2}/{}/{}".format(*found.groups()) if found else text


def _are_run_together(texts: list[str]) -> bool:
    """Whether more of the numbers spell dates like 310123 than chance would explain."""
    fewest = max(_FEWEST_RUN_TOGETHER, _SHARE_RUN_TOGETHER * len(texts))
    cells = [_with_slashes(text) for text in texts]
    return any(
        len(cells) - reading.failures >= fewest
        and min(len(reading.days), len(reading.months)) >= _FEWEST_DAYS_AND_MONTHS
        for reading in (_Reading(cells, order) for order in _ORDERS)
    )


def _texts(numbers: np.ndarray) -> list[str]:
    return [f"{number:.15g}" for number in numbers.tolist()]


def compact_dates(values: np.ndarray) -> tuple[np.ndarray, str, list[str]] | None:
    """As `to_dates`, if the numbers spell dates such as 20230131; otherwise return None.

    A code such as 99999999 is a missing date. The last result holds a note on each code.
    """
    distinct, which = np.unique(values, return_inverse=True)
    present = np.isfinite(distinct)
    sample = _texts(distinct[present][:: 1 + distinct.size // _JUDGED_NUMBERS])
    sample = list(itertools.filterfalse(_CODE.fullmatch, sample))
    digits = _compact_digits(sample)
    if digits is None and not _are_run_together(sample):
        return None
    texts = _texts(distinct)
    is_code = np.array([_CODE.fullmatch(text) is not None for text in texts])
    known = list(itertools.compress(texts, present & ~is_code))
    if digits is None:
        dates = _only_reading(list(map(_with_slashes, known)))
    else:
        dates = []
        for text in known:
            if (date := _from_digits(text, digits)) is None:
                raise _not_a_date(text)
            dates.append(date)
    found = np.full(distinct.size, "NaT", INSTANT)
    found[present & ~is_code], example = _in_numpy(known, dates)
    notes = [_note_on_code(texts[i], which == i) for i in np.flatnonzero(is_code)]
    return found[which], example, notes


def _note_on_code(code: object, rows: np.ndarray) -> str:
    count = int(rows.sum())
    return f"Took {code} for a missing date, in {count:,} row{'s' * (count > 1)}."


def without_placeholders(dates: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the dates with NaT for a placeholder such as 1900-01-01, and a note on each.

    That is a first or last date at the turn of a year, far from the others for their own span.
    """
    days = dates.astype("datetime64[D]")
    distinct = np.unique(days[~np.isnat(days)])
    inner = distinct[1:-1]
    notes = list[str]()
    if inner.size < _FEWEST_INNER_DAYS:
        return dates, notes
    far = max(inner[-1] - inner[0], _PLACEHOLDER_GAP)
    for day, gap in (distinct[0], inner[0] - distinct[0]), (distinct[-1], distinct[-1] - inner[-1]):
        if gap > far and str(day).endswith(_TURN_OF_YEAR):
            dates = np.where(days == day, np.array("NaT", dates.dtype), dates)
            notes.append(_note_on_code(day, days == day))
    return dates, notes
