"""The FFT density estimate and the log-likelihood built on it, against naive sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import special, stats

import jaxpeak

KERNELS = {
    "gaussian": stats.norm.pdf,
    "triweight": stats.beta(4, 4, -3, 6).pdf,
}
# The largest second derivative of each, which is at zero.
CURVATURE = {"gaussian": stats.norm.pdf(0), "triweight": 35 / 96 * 2 / 3}


def naive(x, y, weights, bandwidth, kernel="gaussian"):
    return KERNELS[kernel]((x[:, None] - y) / bandwidth) @ weights / weights.sum() / bandwidth


def error_and_spacing(y, weights, bandwidth, kernel, grid_size):
    options = {"bandwidth": bandwidth, "kernel": kernel, "grid_size": grid_size}
    estimate = jaxpeak.kde(y, weights=weights, **options)
    error = np.exp(estimate.log_prob(y)) - naive(y, y, weights, bandwidth, kernel)
    return np.abs(error).max(), float(np.diff(estimate.table.nodes)[0] * estimate.frame.scale)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 200),
    bandwidth=st.floats(0.15, 3),
    kernel=st.sampled_from(list(KERNELS)),
    grid_size=st.sampled_from([100, 512]),
)
def test_lemma_1_bounds_the_error(seed, n, bandwidth, kernel, grid_size):
    rng = np.random.default_rng(seed)
    y, weights = rng.normal(size=n), rng.exponential(size=n)
    with jax.enable_x64(True):
        error, spacing = error_and_spacing(y, weights, bandwidth, kernel, grid_size)
    assert error <= CURVATURE[kernel] * spacing**2 / bandwidth**3 / 4


@pytest.mark.parametrize("kernel", KERNELS)
def test_error_falls_as_the_square_of_the_spacing(x64, y, kernel):
    runs = [error_and_spacing(y, np.ones(y.size), 0.8, kernel, size) for size in (100, 512, 2048)]
    errors, spacings = np.log(runs).T
    assert np.polyfit(spacings, errors, 1)[0] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kernel", KERNELS)
def test_is_a_distribution(y, kernel):
    gapped = np.append(y, 90)
    estimate = jaxpeak.kde(gapped, bandwidth=0.5, kernel=kernel)
    x = np.linspace(-5, 100, 20001)
    density = np.exp(estimate.log_prob(x))
    assert isinstance(estimate, dist.Distribution) and not np.isnan(density).any()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(estimate.cdf(x), np.cumsum(density) * (x[1] - x[0]), atol=2e-3)
    draws = estimate.sample(jax.random.key(0), (20001,))
    assert stats.kstest(np.asarray(draws, float), estimate.cdf).pvalue > 0.01


def test_bandwidth_rule_follows_counts_and_weights(y):
    counts = np.arange(y.size) % 3
    repeated = np.repeat(y, counts)
    expected = 1.06 * repeated.std(ddof=1) * repeated.size**-0.2
    assert jaxpeak.kde(y, counts=counts).bandwidth == pytest.approx(expected, rel=1e-4)
    reference = stats.gaussian_kde(y, weights=counts, bw_method="scott")
    weighted = jaxpeak.kde(y, weights=1e200 * counts).bandwidth
    assert weighted == pytest.approx(1.06 * reference.covariance[0, 0] ** 0.5, rel=1e-4)


def test_keeps_a_large_offset(y):
    shifted = jaxpeak.kde(y + 1.7e9).log_prob(y + 1.7e9)
    np.testing.assert_allclose(shifted, jaxpeak.kde(y).log_prob(y), atol=1e-3)


def test_a_million_values_in_one_bin_do_not_drift():
    y = np.append(np.zeros(900_000), np.full(100_000, 10.0))
    estimate = jaxpeak.kde(y, weights=np.full(y.size, 0.1), bandwidth=0.5)
    assert estimate.cdf(5.0) == pytest.approx(0.9, abs=3e-4)


def test_a_large_plain_array_gives_the_same_estimate(y):
    large, counted = jaxpeak.kde(np.tile(y, 100) + 1e9), jaxpeak.kde(y + 1e9, counts=[100] * y.size)
    np.testing.assert_allclose(large.log_prob(y + 1e9), counted.log_prob(y + 1e9), atol=1e-3)


def test_warns_when_the_grid_is_too_coarse(y):
    with pytest.warns(jaxpeak.FitWarning, match="coarser than the bandwidth"):
        jaxpeak.kde(np.append(y, 1e5), bandwidth=0.5)
    assert np.isnan(jax.jit(lambda y: jaxpeak.kde(y, bandwidth=0.5).cdf(10.0))(np.append(y, 1e5)))


def test_vmap_gives_a_batch_and_isolates_a_bad_row(y):
    rows = jnp.stack([y, y + 3, np.full(y.size, np.nan)])
    batch = jax.vmap(jaxpeak.kde)(rows)
    assert batch.batch_shape == (3,)
    expected = [jaxpeak.kde(y).log_prob(12.0), jaxpeak.kde(y).log_prob(9.0), np.nan]
    np.testing.assert_allclose(batch.log_prob(12.0), expected, rtol=1e-4)


def test_log_likelihood_equals_the_naive_sum(y):
    omega = np.where(y > 13, 1, 0.1)
    peak = stats.t.pdf(y, 4, 10, 1.2)
    expected = np.log(0.55 * peak + 0.45 * naive(y, y, omega, 1.5)).mean()
    family, params = jaxpeak.Family(dist.StudentT, df=4), {"loc": 10, "scale": 1.2}
    value = jaxpeak.log_likelihood(y, params, 0.55, omega, family=family, bandwidth=1.5)
    assert value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("far", [[1e6], [-3e4, 500, 501, 1e9]])
def test_far_values_do_not_coarsen_the_log_likelihood(y, far, transform):
    y = np.append(far, y[len(far) :]).astype(np.float32)

    def exact(mass):
        background = naive(y.astype(float), y, np.ones(y.size), 1.0)
        return np.log(mass * stats.norm.pdf(y, 10) + (1 - mass) * background).mean()

    def ours(mass, y):
        return jaxpeak.log_likelihood(y, {"loc": 10, "scale": 1}, mass, bandwidth=1.0)

    value, slope = transform(jax.value_and_grad(ours))(0.6, y)
    assert value == pytest.approx(exact(0.6), abs=1e-3)
    assert slope == pytest.approx((exact(0.601) - exact(0.599)) / 0.002, abs=2e-3)


def test_log_likelihood_is_differentiable_in_every_input(x64, y):
    @jax.jit
    def value(y, loc, scale, mass, omega, bandwidth):
        params = {"loc": loc, "scale": scale}
        return jaxpeak.log_likelihood(y, params, mass, omega, bandwidth=bandwidth)

    arguments = y[:50], 10.2, 1.1, 0.6, np.linspace(0.2, 1, 50), 1.5
    check_grads(value, arguments, order=1, eps=1e-7, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("params", "mass", "cause"),
    [
        ({"loc": 0}, 0.5, "keys"),
        ({"loc": 0, "scale": -1}, 0.5, "scale"),
        ({"loc": 0, "scale": 1}, 2, "mass"),
    ],
)
def test_log_likelihood_refuses_bad_parameters(y, params, mass, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpeak.log_likelihood(y, params, mass)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_far_tails_and_gaps_have_the_exact_sums_density(transform):
    y = np.append(np.random.default_rng(0).normal(size=1000), 12)
    x = np.array([-9, 0, 4.5, 5, 8, 15])
    exact = special.logsumexp(stats.norm.logpdf(x[:, None], y, 0.3), axis=1) - np.log(y.size)
    found = transform(jaxpeak.kde(y, bandwidth=0.3).log_prob)(x)
    np.testing.assert_allclose(found, exact, rtol=2e-3)
