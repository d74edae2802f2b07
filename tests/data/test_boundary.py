"""One table of containers and one of bad inputs, against every estimator.

Each estimator is stopped at its compiled program, so nothing is compiled here.
"""

import datetime
import warnings

import astropy.units as u
import chex
import dask.dataframe as dd
import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

import jaxpeak
from jaxpeak import FitWarning

N = 120
RNG = np.random.default_rng(0)
COLUMNS = {"a": RNG.normal(5, 1, N), "b": RNG.normal(-20, 3, N)}
Y = RNG.normal(size=N)
AMOUNTS = 1.0 + np.arange(N) % 3
LABELS = [f"row {i}" for i in range(N)]

TABLES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "pandas of Arrow": lambda c: pd.DataFrame(c).convert_dtypes(dtype_backend="pyarrow"),
    "Dask": lambda c: dd.from_pandas(pd.DataFrame(c), 2),
    "Arrow": pa.table,
    "Arrow batch": pa.record_batch,
    "polars": pl.DataFrame,
    "polars, lazy": pl.LazyFrame,
    "astropy": Table,
    "astropy with units": lambda c: QTable({name: x * u.m for name, x in c.items()}),
    "FITS": lambda c: fits.BinTableHDU(Table(c)).data,
    "FITS HDU": lambda c: fits.BinTableHDU(Table(c)),
    "records": lambda c: np.rec.fromarrays(c.values(), names=list(c)),
    "xarray": lambda c: xr.Dataset({name: ("row", x) for name, x in c.items()}),
}
PROGRAMS = (
    "jaxpeak._fit.program.answer",
    "jaxpeak._paper.program.answer",
    "jaxpeak._trend.estimation.program.fit_curve",
    "jaxpeak._multivariate.program.searched",
)


class Intercepted(Exception):
    """Carries what would have gone to a compiled program."""


def inputs(call, *arguments, **options):
    def intercept(_, given):
        raise Intercepted(given)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Intercepted) as caught:
        for program in PROGRAMS:
            patch.setattr(program, intercept)
        call(*arguments, **options)
    return jax.tree.leaves(caught.value.args[0])


def with_second_column(y, **options):
    return jaxpeak.fit_multivariate({"y": y, "b": COLUMNS["b"]}, **options)


# Each takes one column of values.
ESTIMATORS = {
    "fit": jaxpeak.fit,
    "fit_peaks": jaxpeak.fit_peaks,
    "plugin_em": jaxpeak.plugin_em,
    "sequential_em": lambda y, **options: jaxpeak.sequential_em(y, 2, **options),
    "gradient_ascent": lambda y, **options: jaxpeak.gradient_ascent(y, optax.sgd(1), **options),
    "fit_trend": lambda y, **options: jaxpeak.fit_trend(COLUMNS["a"], y, **options),
    "fit_multivariate": with_second_column,
}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
with_sigma = pytest.mark.parametrize("name", ["fit_trend", "fit_multivariate"])


def fit_line(x, **options):
    return jaxpeak.fit_trend(x, Y, model="linear", **options)


def errors_for(name, sigma):
    return sigma if name == "fit_trend" else np.column_stack([sigma, np.ones(N)])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_every_table_gives_the_numbers_of_an_array(table):
    matrix = np.column_stack(list(COLUMNS.values()))
    for estimator in jaxpeak.fit_multivariate, fit_line:
        chex.assert_trees_all_close(inputs(estimator, table(COLUMNS)), inputs(estimator, matrix))
    for estimator in jaxpeak.fit, jaxpeak.plugin_em, ESTIMATORS["fit_trend"]:
        chex.assert_trees_all_close(inputs(estimator, table({"y": Y})), inputs(estimator, Y))
    with pytest.raises(ValueError, match="one-dimensional"):
        jaxpeak.fit(table(COLUMNS))


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_every_table_is_matched_by_name(table, cloud, line):
    backwards = table(dict(reversed(COLUMNS.items())))
    matrix = np.column_stack(list(COLUMNS.values()))
    fit = jaxpeak.fit_multivariate(table({"a": cloud[:, 0], "b": cloud[:, 1]}))
    np.testing.assert_allclose(fit.distances(backwards), fit.distances(matrix))
    trend = jaxpeak.fit_trend(table({"a": line[0]}), line[1], model="linear")
    np.testing.assert_allclose(trend.at(backwards).loc, trend.at(COLUMNS["a"]).loc)


def test_a_row_is_matched_by_name(cloud):
    fit = jaxpeak.fit_multivariate(pd.DataFrame(cloud, columns=["a", "b"]))
    record = {"b": 7.0, "label": 0.0, "a": 2.0}
    table = Table([record])
    for row in record, pd.Series(record), table[0], table.as_array()[0]:
        assert fit.distances(row) == fit.distances([2, 7])
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        fit.distances(pd.Series({"b": 7.0, "c": 2.0}))


@pytest.mark.slow
def test_a_point_of_a_trend_is_matched_by_name():
    trend = fit_line(pd.DataFrame(COLUMNS))
    assert trend.at(pd.Series({"b": -20.0, "a": 5.0})).loc == trend.at([5, -20]).loc


@pytest.mark.parametrize("names", [("b", "a"), ("b_error", "a_error")])
def test_errors_are_matched_to_columns_by_name(names):
    expected = inputs(jaxpeak.fit_multivariate, COLUMNS, sigma=[0.1, 2.0])
    record = dict(zip(names, [2.0, 0.1], strict=True))
    for sigma in record, pd.Series(record), pd.DataFrame([record] * N):
        chex.assert_trees_all_close(
            inputs(jaxpeak.fit_multivariate, COLUMNS, sigma=sigma), expected
        )


@every_estimator
@pytest.mark.parametrize("option", ["counts", "weights"])
def test_labelled_rows_are_matched_by_label(estimator, option):
    shuffled = pd.Series(AMOUNTS, LABELS).sample(frac=1, random_state=0)
    found = inputs(estimator, pd.Series(Y, LABELS), **{option: shuffled})
    chex.assert_trees_all_close(found, inputs(estimator, Y, **{option: AMOUNTS}))


@every_estimator
def test_shuffled_row_numbers_warn(estimator):
    with pytest.warns(FitWarning, match="matched by position"):
        inputs(estimator, pd.Series(Y), weights=pd.Series(AMOUNTS)[::-1])


def test_covariates_and_errors_follow_the_labels_of_y():
    x, sigma = (pd.Series(column, LABELS)[::-1] for column in (COLUMNS["a"], AMOUNTS))
    found = inputs(jaxpeak.fit_trend, x, pd.Series(Y, LABELS), sigma=sigma)
    chex.assert_trees_all_close(found, inputs(jaxpeak.fit_trend, COLUMNS["a"], Y, sigma=AMOUNTS))


@every_estimator
@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (Y, {"counts": AMOUNTS / AMOUNTS.sum()}, "look like densities"),
        (Y, {"counts": -AMOUNTS}, "not negative"),
        (Y, {"weights": np.where(Y > 1, np.nan, 1)}, "must be finite"),
        (Y, {"weights": np.where(Y > 1, np.inf, 1)}, "must be finite"),
        (Y, {"weights": 0 * AMOUNTS}, "too few"),
        (Y, {"weights": AMOUNTS[:5]}, "5 entries"),
        (0 * Y, {}, "is constant"),
        (Y.astype(str), {}, "real numbers"),
        (Y * 1j, {}, "complex"),
    ],
)
def test_bad_input_is_refused_alike(estimator, y, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        estimator(y, **options)


@every_estimator
@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_missing_values_are_left_out_whatever_their_weights(estimator, missing):
    is_missing = np.arange(N) % 40 == 1
    y = np.where(is_missing, missing, Y)
    with pytest.warns(FitWarning, match=f"Left out 3 of {N}"):
        found = inputs(estimator, y, weights=np.where(is_missing, np.nan, 1))
    chex.assert_trees_all_close(found, inputs(estimator, Y, weights=~is_missing), atol=1e-6)


@with_sigma
@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_row_without_a_finite_error_is_left_out(name, missing):
    with pytest.warns(FitWarning, match=f"Left out 1 of {N} rows"):
        inputs(ESTIMATORS[name], Y, sigma=errors_for(name, np.append(missing, AMOUNTS[1:])))


@with_sigma
def test_negative_errors_are_refused(name):
    with pytest.raises(ValueError, match="sigma must not be negative"):
        ESTIMATORS[name](Y, sigma=errors_for(name, -AMOUNTS))


def test_the_densities_of_a_histogram_of_two_columns_are_refused():
    heights, *edges = np.histogram2d(*COLUMNS.values(), density=True)
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij")
    with pytest.raises(ValueError, match="look like densities"):
        jaxpeak.fit_multivariate(np.reshape(centres, (2, -1)).T, counts=heights.ravel())


def test_a_code_for_a_missing_integer_in_fits_is_left_out():
    column = fits.Column("y", "J", null=-99, array=np.append(-99, 10 * Y))
    with pytest.warns(FitWarning, match="Left out 1 of"):
        inputs(jaxpeak.fit, fits.BinTableHDU.from_columns([column]).data)


DAYS = np.arange(N) % 30
DATES = np.datetime64("2024-01-01", "us") + DAYS.astype("timedelta64[D]")


@pytest.mark.parametrize(
    "dates",
    [
        pd.Categorical(DATES),
        pd.Series(DATES, dtype="category"),
        pd.Series(DATES).dt.tz_localize("UTC").astype("category"),
        pd.Series(DATES).dt.tz_localize("UTC").array,
        pd.Series(DATES - DATES[0], dtype="category"),
        pa.array(DATES),
        pa.array(DATES).dictionary_encode(),
        pa.table({"day": pa.array(DATES).cast(pa.timestamp("us", "UTC"))}),
        pl.Series(DATES),
        pl.DataFrame({"day": pl.Series(DATES).dt.date()}),
        pl.Series(DATES).dt.replace_time_zone("UTC"),
        Table({"day": Time(DATES)}),
        {"day": DATES.astype(datetime.datetime).tolist()},
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_dates_in_every_container_are_days(dates):
    found = inputs(jaxpeak.fit_trend, dates, Y)
    chex.assert_trees_all_close(found, inputs(jaxpeak.fit_trend, DAYS, Y), atol=1e-5)


@pytest.mark.parametrize(
    "name", ["dict", "pandas", "Arrow", "polars", "astropy", "FITS", "records"]
)
def test_text_in_every_table_is_a_category(name):
    site = np.array(["north", "south"])[np.arange(N) % 2]
    found = inputs(fit_line, TABLES[name]({"a": COLUMNS["a"], "site": site}))
    expected = inputs(fit_line, np.column_stack([COLUMNS["a"], site == "south"]))
    chex.assert_trees_all_close(found, expected)


@pytest.mark.parametrize(
    "form",
    [
        "2024-01-{:02}T00:00:00Z",
        "{} Jan 2024",
        "January {}th, 2024",
        "Mon, {} Jan 2024 10:00 GMT",
        "2024-W{:02}",
        "{}%",
        "${},000",
        "{}e-3",
        "{} mg",
        "{}.5 °C",
    ],
)
def test_values_written_as_text_are_no_categories(form):
    with pytest.raises(TypeError, match="holds text such as"):
        fit_line(pd.Series([form.format(day + 1) for day in DAYS]))


@pytest.mark.parametrize(
    "levels",
    [["1st", "2nd", "3rd"], ["5 mg", "10 mg"], ["Q1", "Q2"], ["May", "June"], ["A1", "B2"]],
)
def test_names_with_digits_are_categories(levels):
    with warnings.catch_warnings(action="error"):
        found = inputs(fit_line, pd.Series(np.resize(levels, N)))
    assert found[0].shape == (len(levels) - 1,)  # The centre of each term.
