"""Dates and categories as covariates."""

import datetime
import json

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxpeak
from jaxpeak import FitWarning
from jaxpeak._cli.main import main

START = np.datetime64("2023-01-31")


def fit_line(x, y, **options):
    return jaxpeak.fit_trend(x, y, model="linear", **options)


@pytest.fixture
def dated(line):
    """Whole days from zero, their dates, and y."""
    days = np.floor(40 * line[0])
    return days - days.min(), START + (days - days.min()).astype(int), line[1]


@pytest.mark.parametrize(
    "container",
    [
        np.asarray,
        np.ndarray.tolist,
        pd.DatetimeIndex,
        lambda x: pd.Series(x.astype("datetime64[ns]")),
        lambda x: pd.DataFrame({"day": x}),
        lambda x: pd.Series(x).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda x: x - START,
        lambda x: (x - START).tolist(),
    ],
)
def test_dates_and_durations_are_days(dated, container):
    days, dates, y = dated
    trend, plain = fit_line(container(dates), y), fit_line(days, y)
    np.testing.assert_allclose(trend.coefficients, plain.coefficients)
    np.testing.assert_allclose(trend.at(container(dates[:3])).loc, plain.at(days[:3]).loc)
    np.testing.assert_allclose(trend.membership(container(dates), y), plain.membership(days, y))
    assert "is in days" in str(trend)


def test_a_curve_along_dates_is_read_printed_and_drawn_in_dates(dated):
    _, dates, y = dated
    dates[5] = "NaT"
    with pytest.warns(FitWarning, match="Left out 1 of"):
        trend = jaxpeak.fit_trend(dates, y)
    for day in "2023-03-02", datetime.date(2023, 3, 2), pd.Timestamp("2023-03-02"), START + 30:
        assert trend.at(day).loc == trend.at(30).loc
    assert "2023-01-31" in str(trend) and "2023-03-02" in str(trend.at(30))
    with pytest.raises(ValueError, match="no time zone"):
        trend.at(pd.Timestamp("2023-03-02", tz="UTC"))
    ax = jaxpeak.plot(trend, y, x=dates, residuals=True)
    ax.figure.canvas.draw()
    assert ax.collections[0].get_offsets()[:, 0].min() == matplotlib.dates.date2num(START)
    plt.close(ax.figure)


def test_the_command_labels_a_trend_along_dates(dated, tmp_path, capsys):
    days, dates, y = dated
    pd.DataFrame({"day": dates, "y": y}).to_csv(
        tmp_path / "t.csv", index=False, date_format="%Y%m%d"
    )
    assert main([str(tmp_path / "t.csv"), "--against", "day", "--model", "linear", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    slope = report["coefficients"]["slope"]["estimate"]
    assert slope == pytest.approx(fit_line(days, y).coefficients[1])
    assert (report["unit"], report["origin"]) == ("days", "2023-01-31")
    assert report["curve"][0]["date"] == "2023-01-31T00:00:00" and "as dates" in report["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[30, 10, 20], ["c", "a", "b"]])
def test_each_level_but_the_first_has_its_term(line, levels):
    x, y, _ = line
    codes = np.arange(x.size) % 3
    y = y + np.array([0, 6, -4])[codes]
    site = pd.Categorical.from_codes(codes, [*levels, "unused"])
    table = pd.DataFrame({"x": x, "site": site})
    trend = fit_line(table, y)
    names = ["intercept", "x", *(f"site[{level}]" for level in levels[1:])]
    assert list(trend.coefficients.index) == names
    assert np.all(np.abs(trend.coefficients - [1, 2, 6, -4]) < 3 * trend.stderr)
    new = pd.DataFrame({"site": levels, "x": 5})
    np.testing.assert_allclose(trend.at(new).loc, [11, 17, 7], atol=0.2)
    assert trend.at([5, levels[2]]).loc == pytest.approx(trend.at(new).loc[2])
    with pytest.raises(ValueError, match="no level 'z'"):
        trend.at([5, "z"])
    plt.close(jaxpeak.plot(trend, y, x=table).figure)


def test_a_column_of_text_is_a_category(line):
    _, y, member = line
    sex = np.array(["m", "f", None])[np.arange(y.size) % 2]
    sex[:4] = None
    y = np.where(member, y - 2 * line[0] + 3 * (sex == "m"), y)
    with pytest.warns(FitWarning, match="Left out 4 of"):
        trend = fit_line(pd.Series(sex, name="sex"), y)
    np.testing.assert_allclose(trend.at(["f", "m"]).loc, [1, 4], atol=0.1)
    assert "sex[m]" in str(trend) and "compared with f" in str(trend)
