"""Data as people have it, the invariances of the answer, and errors that name their cause."""

import datetime
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import random_problem

import jaxpeak
from jaxpeak import FitWarning


def estimates(fit):
    return np.array([fit.loc, fit.scale, fit.mass, fit.stderr["loc"]], float)


def quiet_fit(y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return jaxpeak.fit(y, **options)


def assert_same(fit, other, shift=0.0, factor=1.0):
    """To a twentieth of a standard error."""
    restored = {
        "loc": (other.loc - shift) / factor,
        "scale": other.scale / abs(factor),
        "mass": other.mass,
    }
    for name, value in restored.items():
        assert value == pytest.approx(
            getattr(fit, name), abs=0.05 * fit.stderr[name] + 1e-5 * fit.mass, rel=0
        )
    assert other.stderr["loc"] / abs(factor) == pytest.approx(fit.stderr["loc"], rel=0.05)


FORMS = {
    "list": list,
    "tuple of ints": lambda y: tuple(map(int, y)),
    "int16": lambda y: y.astype(np.int16),
    "uint8": lambda y: y.astype(np.uint8),
    "float16": lambda y: y.astype(np.float16),
    "float32": lambda y: y.astype(np.float32),
    "big-endian": lambda y: y.astype(">f8"),
    "column": lambda y: y[:, None],
    "series": pd.Series,
    "data frame": lambda y: pd.DataFrame({"a": y}),
    "jax": jnp.asarray,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_numbers(y, form):
    y = np.round(5 * y)
    np.testing.assert_allclose(
        estimates(jaxpeak.fit(FORMS[form](y))), estimates(jaxpeak.fit(y)), rtol=1e-6
    )


GAPPED = {
    "nan and inf": lambda y: np.append(y, [np.nan, np.inf, -np.inf]),
    "masked": lambda y: np.ma.masked_equal(np.append(y, [-1, -1, -1]).astype(">i4"), -1),
    "none": lambda y: [*y, None, None, None],
    "nullable": lambda y: pd.Series([*y, None, None, None], dtype="Int64"),
    "objects": lambda y: pd.Series([*y, pd.NA, None, np.nan], dtype=object),
}


@pytest.mark.parametrize("form", GAPPED)
def test_missing_values_are_left_out_and_counted(y, form):
    y = np.round(5 * y)
    with pytest.warns(FitWarning, match="Left out 3 of 503") as caught:
        fit = jaxpeak.fit(GAPPED[form](y))
    assert fit.n == 500 and caught[0].filename == __file__
    np.testing.assert_allclose(estimates(fit), estimates(jaxpeak.fit(y)), rtol=1e-6)


# Larger samples go through a pilot, which agrees less closely; test_large_samples.py covers them.
problems = st.integers(1000, 10**6).map(lambda seed: random_problem(seed, 1e4).sample(seed))


@settings(max_examples=40)
@given(problems, st.sampled_from([1e-30, -1.0, 7.0, -1e30, 1e250]), st.sampled_from([0, -3, 1.7e9]))
def test_shifting_scaling_mirroring_and_reordering(y, factor, offset):
    fit = quiet_fit(y)
    shift = offset * fit.scale * factor
    assert_same(fit, quiet_fit(np.sort(y) * factor + shift), shift, factor)


@settings(max_examples=25)
@given(problems, st.sampled_from([1e-200, 0.3, 1e200]))
def test_counts_and_weights(y, unit):
    counts = np.random.default_rng(0).integers(0, 4, y.size)
    assert_same(quiet_fit(np.repeat(y, counts)), quiet_fit(y, counts=counts))
    assert_same(quiet_fit(y[counts > 0]), quiet_fit(y, weights=unit * (counts > 0)))
    assert_same(quiet_fit(y, weights=counts), quiet_fit(y, weights=unit * counts))


@pytest.mark.parametrize("repeats", [1, 100])
@pytest.mark.parametrize(
    "junk", [[1e300], [-1.7e308, 1.7e308, 1e30], [-9999.0] * 150, [99.0, 9999.0] * 20]
)
def test_wild_values_and_codes_only_dilute_the_mass(junk, repeats):
    rng = np.random.default_rng(2)
    y = np.append(rng.normal(10, 1, 300 * repeats), rng.uniform(0, 30, 200 * repeats))
    spoilt = np.append(y, junk * repeats)
    fit, other = jaxpeak.fit(y), jaxpeak.fit(spoilt)
    expected = estimates(fit) * [1, 1, y.size / spoilt.size, 1]
    np.testing.assert_allclose(estimates(other), expected, rtol=2e-3)


anything = st.floats(width=64) | st.sampled_from([0.0, 1.0, 1.0, 2.0, -9999.0]) | st.floats(-3, 3)


@settings(max_examples=300)
@given(st.lists(anything, max_size=40), st.sampled_from([1, 1, 9, 700]))
def test_no_input_gives_nan_with_converged(values, repeats):
    try:
        fit = quiet_fit(values * repeats)
    except ValueError as error:
        assert any(cause in str(error) for cause in ("empty", "too few", "constant"))
    else:
        if fit.converged:
            numbers = jax.tree.leaves((fit.params, fit.stderr, fit.mass, fit.log_likelihood))
            assert np.isfinite(numbers).all() and fit.scale > 0 and 0 < fit.mass <= 1
        assert str(fit)


def test_three_values_of_which_one_is_a_spike_give_numbers():
    fit = quiet_fit(np.repeat([0.0, 1.0, 5.0], [36, 9, 9]))
    assert np.isfinite([fit.loc, fit.scale, fit.mass]).all() and not fit.converged


BAD = [
    ([], {}, "empty"),
    (3.0, {}, "sequence"),
    ([1.0, 2.0], {}, "too few"),
    ([4.0] * 30, {}, "constant"),
    (["1", "2", "3", "4", "5"], {}, "text"),
    (pd.Series(["1", "2", None]), {}, "text"),
    (np.arange(9) * 1j, {}, "complex"),
    (np.arange(9).astype("M8[s]"), {}, "dates"),
    (pd.Series(pd.date_range("2024", periods=9, tz="UTC")), {}, "dates.*timedelta64"),
    (pd.Series(pd.to_timedelta(range(9), "s")), {}, "durations.*timedelta64"),
    ([datetime.timedelta(i) for i in range(9)], {}, "durations"),
    (np.arange(9) / 100, {"counts": np.full(9, 100 / 9)}, "densities.*counts=n"),
    (range(9), {"m_step": numpyro.optim.Adam(0.05)}, "optax.*from numpyro.optim"),
    (np.ones((5, 3)), {}, "vmap"),
    ([[1, 2], [3]], {}, "ragged"),
    (range(9), {"weights": [1] * 8 + [-1]}, "negative"),
    (range(9), {"counts": [1] * 8 + [np.nan]}, "finite"),
    (range(9), {"weights": [0] * 9}, "too few"),
    (range(9), {"counts": [1, 2]}, "2 entries, but y has 9"),
    (range(9), {"bandwidth": 0}, "bandwidth must be positive"),
    (range(9), {"bandwidth": "scott"}, "one real number"),
    (range(9), {"kernel": "box"}, "kernel must be one of"),
    (range(9), {"grid_size": 10**9}, "grid_size must be between"),
    (range(9), {"max_iter": 2.5}, "whole number"),
    (range(9), {"m_step": "adam"}, "optax"),
]


@pytest.mark.parametrize("function", [jaxpeak.fit, jaxpeak.fit_peaks, jaxpeak.plugin_em])
@pytest.mark.parametrize(("y", "options", "cause"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_names_its_cause(function, y, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        function(y, **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y: jaxpeak.fit(y, bounds=(9, 99)), "outside bounds"),
        (lambda y: jaxpeak.fit(y, bounds=(99, 0)), "low < high"),
        (lambda y: jaxpeak.fit(y, near=np.nan), "finite"),
        (lambda y: jaxpeak.fit_peaks(y, 500), "between 1 and 32"),
        (lambda y: jaxpeak.fit_peaks(y, near=3), "no option 'near'"),
        (lambda y: jaxpeak.plugin_em(y, init="random"), "PRNG key"),
        (lambda y: jaxpeak.plugin_em(np.tile(y, 500), background="exact"), "limited to"),
        (lambda y: jaxpeak.bootstrap(y, y), "key first"),
    ],
)
def test_bad_options_name_their_cause(y, call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(y)


def test_importing_changes_no_setting_and_loads_nothing_optional():
    script = """
import sys, jax, numpyro, optax
before = dict(jax.config.values)
import jaxpeak
[getattr(jaxpeak, name) for name in jaxpeak.__all__]
jaxpeak.kde([1.0, 2.0, None]).cdf([1.5])
assert before == jax.config.values
assert not {"matplotlib", "dask", "pandas", "astropy", "pyarrow", "xarray"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_counts_beyond_an_int32(y):
    values, counts = jnp.asarray(y), jnp.full(y.size, 6_000_000)
    fit = quiet_fit(values, counts=counts)
    assert fit.n == 3e9 and "3,000,000,000 values" in str(fit)
