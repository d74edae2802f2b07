"""Convert the cells of one column to dates, without guessing which number is the day.

`to_dates` takes text, and `compact_dates` takes numbers such as 20230131. Both return NumPy's
times. An "order" is a string such as "dmy", for day, month and year. Every order is tried on the
whole column, and it is an error if two remain that disagree. The manual explains it in
docs/command.md, under "Reading files".
"""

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
# A date is two or three words or numbers. A time of day, am or pm, and a time zone may follow.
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
# A span of such years must start after a gap this long at least, and twice as long as any other.
_CLEAR_GAP_YEARS = 10
# One order of day and year is preferred if the other leaves gaps this many times as long.
_CLEAR_GAP_RATIO = 4
# Numbers that stop short of the end of a month could as well be recent years as days.
_MONTH_DAYS = 28
# A date may be one number that starts with the year. Its format depends on the number of digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Their years lie in this range, which leaves out codes such as 11111111 and 99991231.
_COMPACT_YEARS = range(1200, 2300)
# Other dates in one number look like 230131 or 31012023, and may have lost a zero at their start.
_RUN_TOGETHER = re.compile(r"(\d\d?)(\d\d)((?:1[6-9]|20)?\d\d)")
# A third of all numbers spell such a date by chance, so a column needs at least this many.
_FEWEST_RUN_TOGETHER = 10
# For the same reason, they must be at least this share of the column.
_SHARE_RUN_TOGETHER = 0.9
# They must also fall on this many days of the month and in as many months, which a count does not.
_FEWEST_DAYS_AND_MONTHS = 3
# For an unknown date, databases write a code: 0, -1, 88888888, 99991231, 00010101 and the like.
_CODE = re.compile(r"-?(\d)\1*|-?999\d*|10101(00)*")
# Others write a true date, such as 1899-12-30, 1970-01-01 or 9999-12-31, which ends like this.
_TURN_OF_YEAR = "-12-30", "-12-31", "-01-01"
# Such a placeholder must lie ten years from the other dates. A nearer date may well be real, and it
# bends a trend less if it is not.
_PLACEHOLDER_GAP = np.timedelta64(3653, "D")
# With fewer days between the first and the last, neither can be said to lie apart.
_FEWEST_INNER_DAYS = 5
# About this many distinct numbers tell whether a column of numbers holds dates.
_JUDGED_NUMBERS = 500


def _month(word: str) -> int:
    """Return the number of the month that digits or the start of a name give, or 0 for none."""
    if word.isdecimal():
        return int(word) if len(word) <= 2 else 0
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(word.lower())), 0)


def _day(text: str, order: str, first_year: int) -> datetime.date:
    """Return the date, or raise `ValueError`. Two digits mean a year from `first_year` on."""
    words = re.findall(r"\w+", text)
    if len(words) == 2:
        # This is a month, as in 2023-01, 01/2023 or Jan 2023, unless it is a number like 1.2023.
        # The word of four digits sorts first.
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
    """Return the time that a cell spells in this order, or None if it spells none.

    A year of two digits is put in the hundred years from `first_year` on.
    """
    if isinstance(cell, Stored):
        cell = str(cell) if isinstance(cell.value, datetime.date) else ""
    found = _DATE.fullmatch(cell)
    if not found:
        return None
    try:
        hour = int(found["hour"] or 0)
        if found["half"]:
            is_afternoon = found["half"].lower() == "pm"
            hour = hour % 12 + (12 if is_afternoon else 0)
        zone = (found["zone"] or "").upper().replace("UTC", "Z")
        time = datetime.time.fromisoformat(f"{hour:02}{found['rest'] or ''}{zone}")
        return datetime.datetime.combine(_day(found["day"], order, first_year), time)
    except ValueError:
        return None


def is_date(cell: str) -> bool:
    """Return whether a cell is a date in any order of day, month and year."""
    return any(_parsed(cell, order) for order in _ORDERS)


def mostly_dates(cells: Sequence[str]) -> bool:
    """Return whether over half of the cells that are not missing are dates."""
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_date, present)) > len(present)


def _not_a_date(cell: str) -> ReadError:
    return ReadError(
        f"{cell[:40]!r} is not a date like the others in the column of --against. Correct it, or "
        "write NA to leave it out."
    )


class _Reading:
    """The distinct cells of a column, read in one order of day, month and year.

    Attributes:
        dates: The date of each cell, or None where it is no date in this order.
        failures: The number of cells that are no date.
        century_is_clear: Whether any years of two digits show where their span starts.
        days: The days of the month that occur.
        months: The months that occur.
    """

    def __init__(self, cells: list[str], order: str) -> None:
        self.dates = [_parsed(cell, order) for cell in cells]
        self.century_is_clear = True
        full_years = set[int]()
        short_years = set[int]()
        for cell, date in zip(cells, self.dates, strict=True):
            if date is not None:
                if re.match(r"[^:]*\d{4}", cell):  # Four digits come before any time of day.
                    full_years.add(date.year)
                else:
                    short_years.add(date.year)
        if short_years:
            # Years of two digits were put in the 2000s. Read them again if another span fits.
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
        """Return whether these dates follow one another much more closely than the other's do."""
        return _CLEAR_GAP_RATIO * self.longest_gap < other.longest_gap


def _start_of_span(years: list[int], usual: float) -> tuple[int, bool]:
    """Return the first year of the shortest span that holds years with these last two digits.

    The sorted `years` lie on a circle of a hundred, and the span starts after the widest gap. Its
    century is the one that brings its middle nearest to the `usual` year. Also return whether that
    gap stands out from the others.
    """
    gaps = np.diff(years, prepend=years[-1] - 100)
    widest = int(gaps.argmax())
    middle = years[widest] + (100 - gaps[widest]) / 2
    second_widest_gap = np.delete(gaps, widest).max(initial=0)
    is_clear = gaps[widest] >= max(_CLEAR_GAP_YEARS, 2 * second_widest_gap)
    centuries = round((usual - middle) / 100)
    return years[widest] + 100 * centuries, bool(is_clear)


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
    both_suit_most_cells = 2 * max(rival.failures, year_first.failures) < len(cells)
    if both_suit_most_cells:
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
    has_zone = {date.tzinfo is not None for date in dates}
    if len(has_zone) > 1:
        raise ReadError("only some of the dates have a time zone. Give it for all, or for none.")
    # NumPy subtracts the offsets, since the result may lie outside Python's years 1 to 9999.
    offsets = np.array([date.utcoffset() or 0 for date in dates], "timedelta64[us]")
    instants = np.array([date.replace(tzinfo=None) for date in dates], INSTANT) - offsets
    example = f"{cells[0]!r} is {dates[0].date()}"
    if any(has_zone):
        example += ", and times are in UTC"
    return instants, example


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
    """Return a number like 310123 as 31/01/23, and any other text as it is."""
    found = _RUN_TOGETHER.fullmatch(text)
    return "{:0>2}/{}/{}".format(*found.groups()) if found else text


def _are_run_together(texts: list[str]) -> bool:
    """Return whether more of the numbers spell dates like 310123 than chance would explain."""
    fewest = max(_FEWEST_RUN_TOGETHER, _SHARE_RUN_TOGETHER * len(texts))
    cells = [_with_slashes(text) for text in texts]
    for order in _ORDERS:
        reading = _Reading(cells, order)
        is_varied = min(len(reading.days), len(reading.months)) >= _FEWEST_DAYS_AND_MONTHS
        if len(cells) - reading.failures >= fewest and is_varied:
            return True
    return False


def _texts(numbers: np.ndarray) -> list[str]:
    """Return the numbers as text, with no decimals on whole ones."""
    return [f"{number:.15g}" for number in numbers.tolist()]


def compact_dates(values: np.ndarray) -> tuple[np.ndarray, str, list[str]] | None:
    """Return the dates that numbers such as 20230131 spell, or None if they are plain numbers.

    The dates come with an example of how they were read, and a note on each code such as 99999999,
    which is taken for a missing date.
    """
    distinct, which = np.unique(values, return_inverse=True)
    present = np.isfinite(distinct)

    # Judge the column by an even sample of its distinct numbers, without the codes.
    stride = 1 + distinct.size // _JUDGED_NUMBERS
    sample = _texts(distinct[present][::stride])
    sample = list(itertools.filterfalse(_CODE.fullmatch, sample))
    digits = _compact_digits(sample)
    if digits is None and not _are_run_together(sample):
        return None

    # The column holds dates, so now every number must be a date or a code.
    texts = _texts(distinct)
    is_code = np.array([_CODE.fullmatch(text) is not None for text in texts])
    known = list(itertools.compress(texts, present & ~is_code))
    if digits is None:
        dates = _only_reading(list(map(_with_slashes, known)))
    else:
        dates = []
        for text in known:
            date = _from_digits(text, digits)
            if date is None:
                raise _not_a_date(text)
            dates.append(date)
    found = np.full(distinct.size, "NaT", INSTANT)
    found[present & ~is_code], example = _in_numpy(known, dates)
    notes = [_note_on_code(texts[i], which == i) for i in np.flatnonzero(is_code)]
    return found[which], example, notes


def _note_on_code(code: object, rows: np.ndarray) -> str:
    """Return the note that `code` was taken for a missing date in the rows of this mask."""
    count = int(rows.sum())
    noun = "rows" if count > 1 else "row"
    return f"Took {code} for a missing date, in {count:,} {noun}."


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
    gaps = inner[0] - distinct[0], distinct[-1] - inner[-1]
    for day, gap in zip((distinct[0], distinct[-1]), gaps, strict=True):
        if gap > far and str(day).endswith(_TURN_OF_YEAR):
            dates = np.where(days == day, np.array("NaT", dates.dtype), dates)
            notes.append(_note_on_code(day, days == day))
    return dates, notes
