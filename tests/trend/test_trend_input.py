"""What a trend takes, refuses, prints and draws."""

import json

import astropy.units as u
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest

import jaxpeak
from jaxpeak import Family, FitWarning
from jaxpeak._cli.main import main

X, Y = np.random.default_rng(0).normal(size=(2, 40))
LINEAR = {"model": "linear"}


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:30], Y, {}, "x has 30 rows, but y has 40"),
        (X, Y, {"sigma": X[:3]}, "sigma has 3 entries"),
        (X, Y, {"sigma": X}, "sigma must not be negative"),
        (X, Y, {"weights": X}, "not negative"),
        (X[:5], Y[:5], {}, "too few usable rows"),
        (X, 0 * Y, {}, "y is constant"),
        (0 * X, Y, {}, "x is constant"),
        (np.c_[X, 0 * X + 1], Y, LINEAR, "x2 is constant.*intercept is added"),
        (pd.DataFrame({"a": X, "b": X**2, "c": 1 - 2 * X}), Y, LINEAR, "a, c are collinear"),
        (np.c_[X, Y], Y, {}, "one covariate"),
        (X.reshape(2, 2, 10), Y, {}, r"shape \(n,\) or \(n, p\)"),
        (X.astype(str), Y, {}, "x must hold real numbers"),
        (X, Y, {"model": "cubic"}, "model must be"),
        (X, Y, {"model": lambda p, x: p * x}, "give both or neither"),
        (X, Y, {"model": lambda p, x: jnp.log(p * x), "start": 1.0}, "not finite"),
        (X, Y, {"model": lambda p, x: p * x[:3], "start": 1.0}, "one value for each row"),
        (X, Y, {"model": lambda p, x: p * (x - x.mean()), "start": 1.0}, "each row on its own"),
        (X, 1e40 * Y, {"model": lambda p, x: p * x, "start": 1.0}, "too large or small"),
        (X, Y, {"counts": np.full(40, 1 / 40)}, "look like densities"),
        (*np.mgrid[:8, :5].reshape(2, -1) / 10, {"counts": np.full(40, 2.5)}, "like densities"),
        (np.zeros((40, 2000)), Y, LINEAR, "up to 500 covariates"),
        (pd.Series(["a", "b"] * 20), Y, {}, "cannot follow categories"),
        (pd.Series(["2023-01-01", "2023-01-02"] * 20), Y, LINEAR, "to_datetime"),
        (X, Y, {"m_step": optax.adam(0.1)}, "m_step is for a function"),
        (X, Y, {"family": Family(dist.Normal, loc=0)}, "cannot be fixed"),
        (X, Y, {"family": dist.Beta}, "cannot follow a trend"),
        (X, Y**2, {"family": dist.Gamma, **LINEAR}, "has no loc"),
        (X, -(Y**2), {"family": dist.LogNormal}, "support of LogNormal"),
    ],
)
def test_bad_input_is_refused_with_its_cause(x, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpeak.fit_trend(x, y, **options)


def test_timestamps_are_not_blurred_beside_a_traced_column():
    with pytest.raises(ValueError, match="too far from zero"):
        jax.eval_shape(lambda y: jaxpeak.fit_trend(1.7e9 + 100 * X, y), Y)


def test_incomplete_rows_are_left_out_and_counted(line):
    x, y, _ = line
    gappy = np.ma.masked_array(x, np.arange(800) < 3), pd.Series(y).mask(np.arange(800) >= 798)
    with pytest.warns(FitWarning, match="Left out 5 of 800 rows"):
        trend = jaxpeak.fit_trend(*gappy, **LINEAR)
    complete = jaxpeak.fit_trend(x[3:798], y[3:798], **LINEAR)
    np.testing.assert_allclose(trend.coefficients, complete.coefficients, atol=1e-3)
    assert trend.n == 795 and np.isnan(trend.membership(*gappy)).sum() == 5


def test_units_and_array_types_carry_over(line):
    x, y, _ = line
    plain = jaxpeak.fit_trend(x, y, **LINEAR)
    with_units = jaxpeak.fit_trend(x * u.m, y * u.kg, **LINEAR)
    assert with_units.z_scores(500 * u.cm, 11500 * u.g) == pytest.approx(plain.z_scores(5, 11.5))
    on_device = jaxpeak.fit_trend(jnp.asarray(x), jnp.asarray(y), **LINEAR)
    assert isinstance(on_device.coefficients, jax.Array)
    assert on_device.membership(5, 12.5) == pytest.approx(plain.membership(5, 12.5), abs=0.01)
    for trend in plain, on_device:
        slope = jax.grad(lambda x, trend=trend: trend.at(x).loc)(5.0)
        assert slope == pytest.approx(plain.coefficients[1], rel=1e-4)


def test_a_point_outside_the_data_warns(line):
    trend = jaxpeak.fit_trend(*line[:2])
    with pytest.warns(FitWarning, match="1 of 2 points lie outside"):
        peak = trend.at([5, 12])
    assert (
        peak.loc[1] == pytest.approx(25, abs=0.5)
        and peak.stderr["loc"][1] > 2 * peak.stderr["loc"][0]
    )


def test_printing_and_plotting(line):
    x, y, _ = line
    trend = jaxpeak.fit_trend(pd.Series(x, name="$age <b>\x1b"), y, **LINEAR)
    assert "\x1b" not in str(trend) + str(trend.at(1)) and "\\x1b" in str(trend)
    slope = str(trend).splitlines()[3].split()
    assert float(slope[2]) == pytest.approx(trend.coefficients[1], abs=1e-3)
    assert "$age &lt;b&gt;" in trend._repr_html_() and "95% interval" in str(trend.at([1, 2]))
    ax = jaxpeak.plot(trend, y, x=x, residuals=True)
    ax.figure.canvas.draw()
    dots, curve = ax.collections[0], ax.lines[0]
    np.testing.assert_allclose(dots.get_array(), trend.membership(*dots.get_offsets().T))
    np.testing.assert_allclose(curve.get_ydata(), trend.at(curve.get_xdata()).loc)
    plt.close(ax.figure)
    with pytest.raises(TypeError, match="x=x"):
        jaxpeak.plot(trend, y)


def test_the_command_fits_each_group_against_a_column(line, tmp_path, capsys):
    x, y, _ = line
    table = pd.DataFrame({"x": x, "y": y, "site": ["a"] * 797 + ["b"] * 3})
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    arguments = [str(path), "--against", "x", "--by", "site", "--limits"]
    assert main([*arguments, "--json", "--plot", str(tmp_path / "trend.png")]) == 3
    fitted, failed = json.loads(capsys.readouterr().out)["groups"]
    middle = fitted["curve"][len(fitted["curve"]) // 2]
    assert middle["limits"]["upper"]["estimate"] == pytest.approx(1.98 + 2 * middle["x"], abs=0.2)
    assert "too few" in failed["error"] and (tmp_path / "trend.png").stat().st_size
    assert main(arguments) == 3 and "site b: failed" in capsys.readouterr().out
    table.to_parquet(path := tmp_path / "rows.parquet")
    assert main([str(path), "--against", "x", "--model", "linear"]) == 0
    assert "linear in x, in 800 rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags", ["--model linear", "--against x --peaks 2", "--against x --near 1"]
)
def test_flags_that_make_no_trend_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        main(["rows.csv", *flags.split()])
    assert "--against" in capsys.readouterr().err.splitlines()[-1]
