"""`fit` under jit, vmap and differentiation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from derivatives import errors_of_the_gradient
from problems import SCENARIOS

import jaxpeak
from jaxpeak import Status

BATCH_SHAPE = 11, 1000


@jax.jit
@jax.vmap
def _gradients_and_fits(y, weights):
    def loc(y):
        fit = jaxpeak.fit(y, weights=weights)
        return fit.loc, fit

    return jax.grad(loc, has_aux=True)(y)


def gradients_and_fits(samples, weights=None):
    """Pad the samples to one shape, so that the tests share a program. Spare rows are all NaN."""
    rows = np.full(BATCH_SHAPE, np.nan, np.float32)
    for row, sample in zip(rows, samples, strict=False):
        row[: len(sample)] = sample
    gradients, fits = _gradients_and_fits(rows, np.ones_like(rows) if weights is None else weights)
    return np.asarray(gradients), fits


@pytest.mark.slow
def test_jit_and_vmap_agree_with_eager_calls_and_isolate_bad_rows():
    names = ["separated", "small_outliers", "flat_floor", "cauchy_2_1", "clean"]
    samples = [SCENARIOS[name].sample(5).astype(np.float32) for name in names]
    samples += [samples[0].round(1), np.append(samples[0], np.float32([-9999] * 99 + [3e38]))]
    bad = [[], [2.0] * 9, [1.0, 2.0], samples[0]]
    weights = np.ones(BATCH_SHAPE, np.float32)
    weights[-1, 7] = -1

    _, fits = gradients_and_fits(samples + bad, weights)
    assert np.all(fits.status[len(samples) :] == Status.BAD_INPUT)
    assert np.isnan(fits.loc[len(samples) :]).all() and "batch of (11,), 7 converged" in str(fits)
    for i, sample in enumerate(samples):
        eager, row = jaxpeak.fit(sample), jax.tree.map(lambda x, i=i: x[i], fits)
        assert (row.n, row.status) == (eager.n, eager.status)
        fields = [(fit.params, fit.mass, fit.stderr, fit.interval()) for fit in (row, eager)]
        chex.assert_trees_all_close(*fields, rtol=3e-3, atol=3e-4)
        assert fits.mixture.log_prob(10.0)[i] == pytest.approx(
            float(eager.mixture.log_prob(10.0)), abs=0.02
        )


def test_eager_calls_of_any_length_share_one_program(y, compilations):
    jaxpeak.fit(y)
    samples = y[y < 15], list(y[:401]), jnp.asarray(y), np.random.default_rng(0).normal(size=40001)
    compilations.clear()
    for sample in samples:
        jaxpeak.fit(sample)
    assert not compilations
    jax.jit(lambda x: x + 1)(y)
    assert compilations  # So the count above could have failed.


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_options_and_kinds_of_data_share_that_program(y, compilations):
    jaxpeak.fit(y)
    compilations.clear()
    jaxpeak.fit(y, near=20)
    jaxpeak.fit(y, bandwidth=9)
    jaxpeak.fit(np.maximum(y, 9), censored=-1 * (y < 9))
    jaxpeak.fit_histogram(*np.histogram(y, 40))
    assert not compilations


@pytest.mark.slow
def test_gradient_in_the_data_sums_to_one_and_ignores_far_outliers(y):
    rows = [np.append(y, [-500, 1e4]), np.append(-y, [1e30, np.nan]), np.ones(502)]
    gradients = gradients_and_fits(rows)[0][:3, :502]
    np.testing.assert_allclose(gradients[:2].sum(axis=1), 1, atol=2e-3)
    assert np.abs(gradients[:2, -2:]).max() < 1e-6 and np.all(gradients[2] == 0)
    assert np.median(gradients[0, :-2][np.abs(y - 10) < 1]) == pytest.approx(1 / 300, rel=0.15)


@pytest.mark.slow
def test_the_extreme_value_of_a_neighbour_has_little_pull():
    """It still counts towards the neighbour's width, and so towards its tail under the peak."""
    generators = map(np.random.default_rng, range(6))
    samples = [np.append(rng.normal(10, 1, 300), rng.normal(20, 4, 200)) for rng in generators]
    for y, pull in zip(samples, gradients_and_fits(samples)[0], strict=False):
        assert abs(pull[y.argmax()]) * 300 < 0.15


def assert_matches_finite_differences(function, arguments):
    derivative = jax.jit(lambda arguments, tangents: jax.jvp(function, arguments, tangents))
    zeros = tuple(np.zeros_like(x) for x in arguments)
    for i, argument in enumerate(arguments):
        direction = np.asarray(np.random.default_rng(i).normal(size=np.shape(argument)))

        def along(x, base, i=i, direction=direction):
            return (*base[:i], np.asarray(base[i] + x * direction), *base[i + 1 :])

        up, down = (derivative(along(step, arguments), zeros)[0] for step in (1e-6, -1e-6))
        slope = derivative(arguments, along(1.0, zeros))[1]
        assert np.abs(slope).max() > 1e-6
        np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=2e-3, atol=2e-6)


@pytest.mark.slow
def test_derivatives_of_fit_match_finite_differences(x64):
    def function(y, weights, bandwidth, scale):
        family = jaxpeak.Family(dist.Normal, scale=scale)
        fit = jaxpeak.fit(y, weights=weights, bandwidth=bandwidth, family=family)
        return jnp.stack([fit.loc, fit.mass, fit.stderr["loc"]])

    y = SCENARIOS["flat_floor"].sample(0)
    arguments = y, np.linspace(0.5, 1.5, y.size), np.array(8.0), np.array(1.05)
    assert_matches_finite_differences(function, arguments)


@pytest.mark.slow
def test_derivatives_of_fit_peaks_match_finite_differences(x64, y):
    def function(y):
        peaks = jaxpeak.fit_peaks(y, n_peaks=2)
        return (peaks.loc + peaks.scale + 10 * peaks.mass).sum()

    samples = [y, *(SCENARIOS["shoulder"].sample(seed)[:1000] for seed in range(9))]
    errors = errors_of_the_gradient(function, samples)
    assert errors[0] < 2e-3 and np.median(errors) < 1e-3 and np.quantile(errors, 0.9) < 0.02


def with_a_tail(seed):
    rng = np.random.default_rng(seed)
    return np.append(rng.normal(0, 1, 700), rng.exponential(4, 300))


@pytest.mark.slow
@pytest.mark.slowest
def test_the_gradient_is_exact_whatever_lies_beside_the_peak(x64):
    names = "shoulder", "wild_tail", "cauchy_2_1", "flat_floor"
    kinds = [with_a_tail, *(SCENARIOS[name].sample for name in names)]
    samples = [draw(seed)[:1000] for draw in kinds for seed in range(20)]
    errors = errors_of_the_gradient(lambda y: jaxpeak.fit(y).loc, samples).reshape(len(kinds), -1)
    assert np.median(errors, axis=1).max() < 1e-3 and np.quantile(errors, 0.9) < 0.02


@pytest.mark.slow
def test_the_gradient_of_a_histogram_in_its_counts_is_exact(x64):
    edges = np.linspace(-4, 16, 61)
    samples = [np.histogram(with_a_tail(seed), edges)[0] + 0.5 for seed in range(10)]
    errors = errors_of_the_gradient(lambda x: jaxpeak.fit_histogram(x, edges).loc, samples)
    assert np.median(errors) < 1e-3 and np.quantile(errors, 0.9) < 0.02
