"""A user's own code: in any units, and never mistaken for what it was before."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import optimize

import jaxpeak
from jaxpeak._data.checking.options import check_m_step
from jaxpeak._family.probe import spec_of
from jaxpeak._runtime.user_code import fingerprint_of
from jaxpeak._trend.model.function import ParameterLayout, Source, traced

X = np.linspace(0, 10, 200)
NOISE = np.random.default_rng(0).normal(0, 0.05, 200)
LAYOUT = ParameterLayout(jax.tree.structure(1.0), ((),))


def decay(params, x):
    return params[0] * jnp.exp(-params[1] * x)


@pytest.mark.slow
def test_a_function_in_any_units():
    y = 5 * np.exp(-0.4 * X) + NOISE
    best, covariance = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), X, y)
    found = []
    for size, length in (1, 1), (1e15, 1), (1e25, 1e-9), (1e-18, 1e9):
        units = np.array([size, 1 / length])
        trend = jaxpeak.fit_trend(X * length, y * size, model=decay, start=[4, 0.5] * units)
        found.append([trend.coefficients / units, trend.stderr / units])
    np.testing.assert_allclose(found[1:], found[:1] * 3, rtol=1e-4)
    (coefficients, errors), *_ = found
    np.testing.assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=0.3)
    assert np.all(np.abs(coefficients - best) < errors)
    assert pickle.loads(pickle.dumps(trend)).at(5e9).loc == trend.at(5e9).loc


@pytest.mark.slow
def test_a_function_that_reads_a_variable_is_fitted_and_kept_as_it_was():
    def model(slope, x):
        return slope * x**power + jnp.sum(offset)

    trends = []
    for power, offset in (1, np.array([1.0])), (2, np.array([1.0])), (2, np.array([7.0])):
        y = 2 * X**power + offset + NOISE
        trends.append(jaxpeak.fit_trend(X, y, model=model, start=1.0))
    np.testing.assert_allclose([trend.at(5).loc for trend in trends], [11, 51, 57], atol=0.05)
    programs = [jax.tree.structure(trend) for trend in trends]
    assert programs[0] != programs[1] and programs[1] == programs[2]


POWER = 1


def power_law(slope, x):
    return slope * x**POWER


def test_a_copy_of_a_function_is_as_it_was_or_refused(monkeypatch):
    function, arrays = traced(Source(power_law, LAYOUT, None, np.dtype("float32")))
    stored = pickle.dumps(function)
    assert pickle.loads(stored) == function
    monkeypatch.setitem(globals(), "POWER", 2)
    assert copy.deepcopy(function)(arrays, jnp.ones(1), jnp.full((1, 1), 3.0)) == 3
    with pytest.raises(pickle.UnpicklingError, match="no longer computes"):
        pickle.loads(stored)


@pytest.mark.slow
@pytest.mark.slowest
def test_a_network_with_spare_parameters_stays_at_the_truth():
    def network(p, x):
        return jnp.tanh(x[:, None] * p[0][None] + p[1][None]) @ p[2]

    for seed, strays in enumerate([0, 200, 200]):
        rng = np.random.default_rng(100 + seed)
        truth = rng.normal(size=(3, 8))
        x = rng.uniform(-3, 3, 600)
        curve = np.asarray(network(truth, x))
        y = np.append(rng.uniform(-10, 10, strays), rng.normal(curve, 0.2)[strays:])
        trend = jaxpeak.fit_trend(x, y, model=network, start=truth)
        assert np.sqrt(np.mean((trend.at(x).loc - curve) ** 2)) < 0.05


def test_a_family_and_an_optimiser_are_known_by_what_they_compute():
    class Shifted(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value - shift)

    optimiser, found = optax.sgd(lambda _: 0.1 + shift), []
    for shift in 0.0, 0.5, 0.0:  # noqa: B007
        found.append((spec_of(Shifted), check_m_step(optimiser)))
    assert found[0] == found[2] and found[0][0] != found[1][0] and found[0][1] != found[1][1]
    assert check_m_step(optax.adam(0.1)) == check_m_step(optax.adam(0.1))


def growth_callback(x):
    return jnp.tanh(x)


@pytest.mark.parametrize(
    "reading",
    [
        lambda x, value: value * jax.jit(growth_callback)(x),
        lambda x, value: jax.jit(lambda x: x * np.full(2000, value, np.float32).cumsum())(x[0])[:1],
        lambda x, value: jax.jit(lambda x: x + jnp.sum(np.full(2000, value, np.float32)))(x),
    ],
    ids=["beside a name with callback in it", "in a large array", "in a jitted sum"],
)
def test_the_key_of_a_function_follows_all_that_it_reads(reading):
    def key(value):
        source = Source(lambda p, x: p * reading(x, value), LAYOUT, None, np.dtype(np.float32))
        return traced(source)[0].key

    assert key(1.0) == key(1.0) != key(2.0)


def test_code_that_calls_python_matches_no_other():
    def function(x):
        return jax.pure_callback(np.sin, x, x)

    assert fingerprint_of(function, np.float32(1)) != fingerprint_of(function, np.float32(1))


@pytest.mark.slow
def test_few_precise_rows_with_a_slight_misfit_are_all_kept():
    """As in NIST's Misra1a, where the residuals fall into two clusters."""
    x = np.geomspace(80, 760, 14)
    y = 240 * (1 - np.exp(-5.5e-4 * x)) + 0.1 * np.sign(np.cos(x / 110 - 1)) + 0.4 * NOISE[:14]
    best, _ = optimize.curve_fit(lambda x, a, k: a * (1 - np.exp(-k * x)), x, y, [250, 5e-4])
    for start in [250, 5e-4], [500, 1e-4]:
        trend = jaxpeak.fit_trend(
            x, y, model=lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), start=start
        )
        assert trend.membership(x, y).min() > 0.9
        assert abs(trend.coefficients[0] - best[0]) < 0.3 * trend.stderr[0]
