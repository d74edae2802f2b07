"""Dates as people and databases write them, and numbers that are no dates."""

import numpy as np
import pandas as pd
import pytest

from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column

YEAR = pd.date_range("2023-01-01", "2023-12-31")


@pytest.fixture
def read(tmp_path):
    def save_and_read(cells):
        (tmp_path / "data").write_text("t,y\n" + "".join(f"{cell},1.5\n" for cell in cells))
        column = read_column(str(tmp_path / "data"), against="t")
        return column.against.values, " ".join(column.notes)

    return save_and_read


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (["2023-01-31T12:00+01:00", "2023-02-01 00:30:00Z"], ["2023-01-31T11", "2023-02-01T00:30"]),
        (["0001-01-01T00:00+01:00", "9999-12-31T23:00-02:00"], ["0000-12-31T23", "10000-01-01T01"]),
        (["1/31/23 1:05 PM", "2/1/23 12:00 AM"], ["2023-01-31T13:05", "2023-02-01"]),
        (["1-Feb-23", "NA", "3-Sept-99"], ["2023-02-01", "NaT", "1999-09-03"]),
        (["15.01.1920", "15.01.25"], ["1920-01-15", "1925-01-15"]),
        (["2022-12", "Jan 2023"], ["2022-12-01", "2023-01-01"]),
        (["202212", "202301"], ["2022-12-01", "2023-01-01"]),
        (["18500131", "NA", "19010201"], ["1850-01-31", "NaT", "1901-02-01"]),
        (["2023013123", "2023020100"], ["2023-01-31T23", "2023-02-01"]),
    ],
)
def test_other_spellings_of_dates(read, cells, dates):
    values, note = read(cells)
    np.testing.assert_array_equal(values, np.array(dates, "datetime64[us]"))
    assert "as dates" in note


@pytest.mark.parametrize(
    "form", ["%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%y/%m/%d", "%y.%m.%d", "%y%m%d", "%d%m%y"]
)
def test_a_year_of_days_shows_which_number_is_the_year(read, form):
    np.testing.assert_array_equal(read(YEAR.strftime(form))[0], YEAR.to_numpy())


@pytest.mark.parametrize("form", ["%d.%m.%y", "%d-%b-%y"])
@pytest.mark.parametrize(
    "years", [(1950, 1990), (1940, 1960), (1935, 2015), (2001, 2023), (2001, 2045)]
)
def test_years_of_two_digits_make_one_span(read, form, years):
    dates = pd.to_datetime([f"{year}-01-15" for year in range(years[0], years[1] + 1)])
    values, note = read(dates.strftime(form))
    np.testing.assert_array_equal(values, dates.to_numpy())
    assert "from {}-01-15 to {}-01-15".format(*years) in note


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H%M", "%d%m%Y"])
@pytest.mark.parametrize("code", [0, -1, -999, 9999, 10101, 11111111, 99991231, 99999999])
def test_a_code_among_dates_is_named_and_left_out(read, form, code):
    dates = YEAR[::10]
    values, note = read([code, *dates.strftime(form), code])
    np.testing.assert_array_equal(values[1:-1], dates.to_numpy())
    assert np.isnat(values[[0, -1]]).all() and f"Took {code} for a missing date, in 2 rows" in note


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y-%m-%d"])
@pytest.mark.parametrize("day", ["1899-12-30", "1900-01-01", "1970-01-01", "2099-12-31"])
def test_a_placeholder_is_left_out_only_if_it_lies_apart(read, form, day):
    values, note = read([pd.Timestamp(day).strftime(form), *YEAR[::30].strftime(form)])
    assert np.isnat(values).tolist() == [True] + [False] * 13 and f"Took {day}" in note
    values, note = read(pd.date_range(day, periods=9, freq="4000D").strftime(form))
    assert not np.isnat(values).any() and "Took" not in note


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2023", "03/04/2023"], "could be 2023-02-01 or 2023-01-02"),
        (["20/01/01", "20/02/01", "21/01/01"], "could be 2001-01-20 or 2020-01-01"),
        (["13/02/2023", "02/13/2023", "14/02/2023"], "'02/13/2023' is not a date"),
        (["2023-02-01", "2023-02-02", "2023-02-30"], "'2023-02-30' is not a date"),
        ([*YEAR.strftime("%d/%m/%y"), "31/02/23"], "'31/02/23' is not a date"),
        ([20230130, 20230131, 20230132], "'20230132' is not a date"),
        ([20230130, 20230131, 230201], "'230201' is not a date"),
        ([f"15.01.{year:02}" for year in range(100)], "which are of the 1900s"),
        (["2023-02-01 10:00Z", "2023-02-02 10:00"], "time zone"),
    ],
)
def test_dates_in_doubt_are_refused(read, cells, message):
    with pytest.raises(ReadError, match=message):
        read(cells)


@pytest.mark.parametrize(
    "numbers",
    [
        [20230131, 20230132],
        [0, 1, 2],
        range(20230001, 20230400),
        range(40101, 41200, 3),
        range(10_000, 130_000, 500),
        range(1_700_000_000, 1_730_000_000, 86_400),
        np.random.default_rng(0).integers(100_000, 103_000, 300),
    ],
)
def test_numbers_that_are_dates_only_by_chance_stay_numbers(read, numbers):
    values, note = read(numbers)
    assert values.tolist() == list(numbers) and not note
