"""What `fit_multivariate` takes and refuses, and how it shows: in a plot and as a command."""

import json

import astropy.units as u
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable

import jaxpeak
from jaxpeak import FitWarning, fit_multivariate
from jaxpeak._cli.main import main

X = np.random.default_rng(0).normal(size=(50, 2))


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X[:, 0], {}, "use fit"),
        (X[:, :1], {}, "use fit"),
        (X[None], {}, "vmap"),
        (X.T, {}, "2 to 20 columns"),
        (X[:5], {}, "too few rows"),
        (X * [1, np.nan], {}, "x1 has no finite"),
        (np.where(np.arange(50)[:, None] % 2 == [0, 1], X, np.nan), {}, "too few rows"),
        (X * [1, 0], {}, "x1 is constant"),
        (np.column_stack([X, X @ [2, 3] + 1]), {}, "collinear: x2"),
        (pd.DataFrame({"a": X[:, 0], "b": 1.0}), {}, "b is constant"),
        (pd.DataFrame({"a": X[:, 0], "b": "text"}), {}, "'b'"),
        (pd.DataFrame(X, columns=["a", "a"]), {}, "same name"),
        (X, {"choose": "best"}, "choose must"),
        (X, {"choose": "tallest", "near": [0, 0]}, "one of them"),
        (X, {"near": [0]}, "near must"),
        (X, {"near": [0, np.nan]}, "finite"),
        (X, {"counts": np.ones(3)}, "3 entries"),
        (X, {"weights": -np.ones(50)}, "weights"),
        (X, {"sigma": np.ones(50)}, "sigma must"),
    ],
)
def test_bad_input_is_refused_with_its_cause(x, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit_multivariate(x, **options)


def test_incomplete_rows_are_left_out_and_counted(cloud):
    x = np.ma.masked_equal(np.vstack([cloud, [[np.nan, 1], [2, np.inf], [-999, 5]]]), -999)
    with pytest.warns(FitWarning, match="3 of 1003 rows"):
        fit = fit_multivariate(x)
    assert fit.n == 1000 and np.isnan(fit.membership(x)[[-3, -1]]).all()
    np.testing.assert_allclose(fit.loc, fit_multivariate(cloud).loc, atol=1e-3)


def test_names_are_printed_and_pick_the_columns(cloud):
    table = pd.DataFrame(cloud, columns=["width", "height"])
    fit = fit_multivariate(table)
    assert fit.names == ("width", "height") and "height" in str(fit) + fit._repr_html_()
    shuffled = table.assign(label="text")[["height", "label", "width"]]
    np.testing.assert_array_equal(fit.membership(shuffled), fit.membership(cloud))
    with pytest.raises(ValueError, match="lacks the columns 'height'"):
        fit.distances(table[["width"]])


def test_later_rows_are_converted_to_the_fit_s_units(cloud):
    fit = fit_multivariate(QTable({"a": cloud[:, 0] * u.m, "b": cloud[:, 1] * u.s}))
    later = QTable({"a": 100 * cloud[:, 0] * u.cm, "b": cloud[:, 1] * u.s})
    np.testing.assert_allclose(fit.distances(later), fit.distances(cloud))


def test_another_size_or_container_needs_no_new_program(cloud, compilations):
    on_device, loc = jnp.asarray(cloud), fit_multivariate(cloud).loc
    compilations.clear()
    fit_multivariate(cloud[:777].tolist(), choose="tallest")
    assert not compilations
    np.testing.assert_allclose(fit_multivariate(on_device).loc, loc, atol=1e-3)


def test_the_plot_colours_rows_by_membership_inside_true_ellipses(cloud):
    table = pd.DataFrame(cloud, columns=["$a", "b"])
    fit = fit_multivariate(table)
    ax = jaxpeak.plot(fit, table)
    dots = ax.collections[0]
    np.testing.assert_allclose(dots.get_array(), fit.membership(np.asarray(dots.get_offsets())))
    np.testing.assert_allclose(fit.distances(ax.lines[1].get_xydata()) ** 2, 5.9915, rtol=1e-3)
    assert ax.get_xlabel() == "$a"
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    with pytest.raises(TypeError, match="residuals"):
        jaxpeak.plot(fit, table, residuals=True)


@pytest.mark.slow
def test_the_plot_has_a_panel_for_each_pair():
    x = np.random.default_rng(0).normal([0, 10, 20], 1, (300, 3))
    ax = jaxpeak.plot(fit_multivariate(x), x)
    centres = [np.mean([p.get_xlim(), p.get_ylim()], axis=1) for p in ax.child_axes]
    np.testing.assert_allclose(centres, [[0, 10], [0, 20], [10, 20]], atol=1)
    plt.close(ax.figure)


@pytest.fixture
def command(cloud, tmp_path):
    table = pd.DataFrame(cloud, columns=["a", "b"]).assign(site=["north", "south"] * 500)
    table.loc[3, "b"] = np.nan
    table.to_csv(tmp_path / "rows.csv", index=False)
    table.to_parquet(tmp_path / "rows.parquet")
    table.to_csv(tmp_path / "rows.txt", index=False, sep=";", decimal=",")

    def run(*flags, ending="csv"):
        return main([str(tmp_path / f"rows.{ending}"), "--column", "b", "--column", "a", *flags])

    return run


@pytest.mark.parametrize("ending", ["csv", "parquet", "txt"])
def test_the_command_takes_a_repeated_column(command, cloud, capsys, ending):
    assert command("--json", ending=ending) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["columns"] == ["b", "a"] and "1 of 1000" in report["notes"][0]
    np.testing.assert_allclose(report["loc"][::-1], cloud[:600].mean(axis=0), atol=0.05)


def test_the_command_prints_and_draws_each_group(command, tmp_path, capsys):
    picture = tmp_path / "peaks.png"
    assert command("--by", "site", "--near", "5", "--near", "3", "--plot", str(picture)) == 0
    assert "site south: Normal peak in 499 rows of 2 columns" in capsys.readouterr().out
    assert plt.imread(picture).std() > 0


@pytest.mark.parametrize("flags", ["--peaks 2", "--family Cauchy", "--limits", "--near 1"])
def test_the_command_refuses_flags_for_one_column(command, capsys, flags):
    with pytest.raises(SystemExit):
        command(*flags.split())
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(("name", "cause"), [("a", "different"), ("c", "Give --column one of")])
def test_the_command_names_a_wrong_column(command, capsys, name, cause):
    assert command("--column", name) == 1 and cause in capsys.readouterr().err
