"""Standard errors, intervals, the bootstrap, and the result's distributions."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import slow
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_value
from problems import SCENARIOS, draw_multi_peak
from scipy import stats

import jaxpeak
from jaxpeak._numerics.implicit import iterative_solve
from jaxpeak._results.printing import to_precision
from jaxpeak._results.uncertainty import critical_value


def test_a_clean_sample_has_the_textbook_errors():
    y = np.random.default_rng(0).normal(0, 2, 5000)
    fit = jaxpeak.fit(y)
    for errors in fit.stderr, fit.paper_stderr:
        np.testing.assert_allclose(
            [errors["loc"], errors["scale"]], [2 / 5000**0.5, 2 / 10000**0.5], rtol=0.04
        )
    low, high = fit.interval()["mass"]
    assert 0.995 < low < high == 1 and "overlaps" not in str(fit)


def test_twenty_values_get_students_interval():
    y = np.random.default_rng(1).normal(size=20)
    expected = stats.t.interval(0.95, 19, y.mean(), stats.sem(y))
    limits = jaxpeak.fit(y).interval()
    np.testing.assert_allclose(limits["loc"], expected, atol=0.03)
    assert limits["scale"][0] > 0 and 0.7 < limits["mass"][0] < limits["mass"][1] == 1


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.slow
def test_the_scale_of_twenty_values_is_covered():
    samples = np.random.default_rng(2).normal(size=(600, 20))
    low, high = np.transpose([jaxpeak.fit(y).interval()["scale"] for y in samples])
    assert 0.93 < np.mean((low < 1) & (high > 1)) < 0.98


@pytest.mark.parametrize("freedom", [3, 10, 500])
def test_critical_values(freedom):
    assert critical_value(0.95, np.float64(freedom)) == pytest.approx(
        stats.t.ppf(0.975, freedom), rel=0.01
    )


@pytest.mark.parametrize("method", [jaxpeak.fit, *slow(jaxpeak.plugin_em)])
def test_standard_errors_match_the_spread_over_samples(method):
    fits = [method(SCENARIOS["flat_floor"].sample([5, seed])[:500]) for seed in range(150)]
    for name in "loc", "scale", "mass":
        spread = np.std([getattr(fit, name) for fit in fits])
        assert np.median([fit.stderr[name] for fit in fits]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("name", slow("separated", "clean", "shoulder", "skewed_tail"))
def test_float32_keeps_the_errors_of_a_slowly_converging_em(name):
    y = SCENARIOS[name]._replace(n=500).sample(0)
    with jax.enable_x64(True):
        precise = jaxpeak.plugin_em(y)
    assert jaxpeak.plugin_em(y).stderr == pytest.approx(precise.stderr, rel=0.01)


def test_the_iterative_solver_passes_a_standstill_and_admits_failure():
    rhs = jnp.zeros(10).at[0].set(3.0)
    # A rotation leaves the residual as it is until the last step.
    np.testing.assert_allclose(iterative_solve(lambda x: jnp.roll(x, 1), rhs), jnp.roll(rhs, -1))
    assert np.isnan(iterative_solve(lambda x: x.at[0].set(0), rhs)).all()


def test_uneven_weights_widen_the_errors_by_the_effective_size(y):
    weights = np.random.default_rng(0).exponential(size=y.size)
    ratio = jaxpeak.fit(y, weights=weights).stderr["loc"] / jaxpeak.fit(y).stderr["loc"]
    assert ratio == pytest.approx((np.mean(weights**2) / weights.mean() ** 2) ** 0.5, rel=0.15)


def test_overlap_is_reported_and_does_not_shrink():
    small, large = (
        jaxpeak.fit(SCENARIOS["skewed_tail"]._replace(n=n).sample(0)) for n in (10**4, 10**6)
    )
    assert large.stderr["loc"] < small.stderr["loc"] / 4
    assert large.sensitivity["loc"] > small.sensitivity["loc"] / 3
    assert large.paper_stderr["loc"] < large.stderr["loc"]
    low, high = large.interval()["loc"]
    assert low < 0 < high and "depends on the assumption" in " ".join(str(large).split())


def test_the_bootstrap_agrees_with_the_sandwich():
    y = SCENARIOS["flat_floor"].sample(0)
    fit, draws = jaxpeak.fit(y), jaxpeak.bootstrap(jax.random.key(0), y, n_draws=200)
    assert draws.converged.all() and draws.peak.batch_shape == draws.n.shape == (200,)
    for name in "loc", "scale", "mass":
        assert getattr(draws, name).std() == pytest.approx(fit.stderr[name], rel=0.15)
        assert getattr(draws, name).mean() == pytest.approx(
            getattr(fit, name), abs=0.4 * fit.stderr[name]
        )


@pytest.mark.parametrize("method", [jaxpeak.fit, jaxpeak.plugin_em, jaxpeak.fit_peaks])
def test_the_distributions_fit_together(y, method):
    fit, x = method(y), np.linspace(-20, 60, 8001)
    background, mixture = (np.exp(d.log_prob(x)) for d in (fit.background, fit.mixture))
    peaks = np.atleast_1d(fit.mass) * stats.norm.pdf(x[:, None], fit.peak.loc, fit.peak.scale)
    np.testing.assert_allclose(
        mixture, peaks.sum(axis=1) + (1 - fit.mass.sum()) * background, atol=1e-5
    )
    np.testing.assert_allclose(
        fit.mixture.cdf(x) - fit.mixture.cdf(-20), np.cumsum(mixture) / 100, atol=3e-3
    )
    assert np.trapezoid(mixture, x) == pytest.approx(1, abs=2e-3)
    draws = np.asarray(fit.mixture.sample(jax.random.key(0), (8001,)), float)
    assert stats.kstest(draws, fit.mixture.cdf).pvalue > 0.01
    assert stats.kstest(y, fit.mixture.cdf).pvalue > 0.2
    np.testing.assert_allclose(fit.membership(y).mean(axis=-1), fit.mass, atol=2e-3)
    assert fit.log_likelihood == pytest.approx(float(fit.mixture.log_prob(y).mean()), abs=0.01)


@pytest.mark.parametrize("part", ["mixture", "background", "kde"])
def test_moments_and_quantiles_of_the_distributions(y, part):
    y = y + 1.7e9
    found = jaxpeak.kde(y) if part == "kde" else getattr(jaxpeak.fit(y), part)
    x = np.linspace(-20, 60, 8001)
    density = np.exp(found.log_prob(x + 1.7e9))
    mean = np.trapezoid(x * density, x) / np.trapezoid(density, x)
    assert found.mean - 1.7e9 == pytest.approx(mean, abs=0.01)
    assert found.variance == pytest.approx(np.trapezoid((x - mean) ** 2 * density, x), rel=0.03)
    levels = np.array([0.01, 0.5, 0.9])
    np.testing.assert_allclose(found.cdf(found.icdf(levels)), levels, atol=1e-5)


def test_a_batch_of_results_can_be_indexed(y):
    fits = jaxpeak.fit(np.stack([y + shift for shift in range(6)]).reshape(2, 3, -1), axis=2)
    alone = jaxpeak.fit(y + 5)
    assert str(fits[1, 2]) == str(fits[-1][2]) == str(fits[..., 2][1]) == str(alone)
    assert fits[:, :2].loc.shape == (2, 2) and fits[fits.loc > 12.5].peak.batch_shape == (3,)
    np.testing.assert_allclose(fits[1, 2].membership(y), alone.membership(y))
    assert len(list(fits[0])) == 3
    with pytest.raises(IndexError):
        fits[0, 0, 0]
    with pytest.raises(TypeError, match="not a batch"):
        alone[0]


def test_strays_and_offsets_in_the_distributions(y):
    fit = jaxpeak.fit(np.append(y, [1e6] * 2) + 1.7e9)
    np.testing.assert_allclose(
        fit.membership(np.array([10, 30, 1e6, 1e300, np.nan]) + 1.7e9),
        [1, 0, 0, 0, np.nan],
        atol=0.02,
    )
    assert 1 - fit.background.cdf(1.7e9 + 50) == pytest.approx(2 / 202, rel=0.5)
    assert np.isfinite(fit.background.log_prob(1.7e9 + np.array([-1e4, 1e6]))).all()


def test_a_rounded_zero_has_no_sign():
    assert [to_precision(x, 0.5) for x in (-0.001, -0.01)] == ["0.00", "-0.01"]


def test_peaks_have_intervals_and_print():
    peaks = jaxpeak.fit_peaks(draw_multi_peak("three apart", 0))
    low, high = peaks.interval(0.99)["loc"]
    assert np.all((low[:3] < [-6, 0, 8]) & (high[:3] > [-6, 0, 8]))
    assert (
        str(peaks).startswith("3 Normal peaks in 500 values")
        and peaks._repr_html_().count("<tr>") == 10
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        peaks.mass = 0
    with pytest.raises(ValueError, match="level"):
        peaks.interval(95)


@pytest.mark.slow
def test_the_background_serves_in_a_numpyro_model():
    y = SCENARIOS["flat_floor"].sample(0)
    fit = jaxpeak.fit(y)

    def model():
        loc = numpyro.sample("loc", dist.Normal(0, 10))
        scale = numpyro.sample("scale", dist.HalfNormal(5))
        mass = numpyro.sample("mass", dist.Uniform(0, 1))
        choice = dist.Categorical(jnp.stack([mass, 1 - mass]))
        numpyro.sample(
            "y", dist.MixtureGeneral(choice, [dist.Normal(loc, scale), fit.background]), obs=y
        )

    start = init_to_value(values=fit.params | {"mass": fit.mass})
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        chain = MCMC(
            NUTS(model, init_strategy=start), num_warmup=200, num_samples=800, progress_bar=False
        )
        chain.run(jax.random.key(0))
        guide = autoguide.AutoNormal(model, init_loc_fn=start)
        result = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
            jax.random.key(0), 600, progress_bar=False
        )
        median = guide.median(result.params)["loc"]
    draws = chain.get_samples()["loc"]
    np.testing.assert_allclose([draws.mean(), median], fit.loc, atol=0.6 * fit.stderr["loc"])
    assert draws.std() == pytest.approx(fit.paper_stderr["loc"], rel=0.15)


def test_a_large_offset_costs_the_distributions_no_digits(y):
    near, far = jaxpeak.fit(y), jaxpeak.fit(y + 1.7e9)
    x, key = np.array([8.0, 10, 12]), jax.random.key(0)
    for name in "peak", "background", "mixture":
        one, other = getattr(near, name), pickle.loads(pickle.dumps(getattr(far, name)))
        np.testing.assert_allclose(other.cdf(x + 1.7e9), one.cdf(x), atol=1e-4)
        np.testing.assert_allclose(other.log_prob(x + 1.7e9), one.log_prob(x), atol=5e-3)
        np.testing.assert_allclose(
            other.sample(key, (9,)) - 1.7e9, one.sample(key, (9,)), atol=0.01
        )
    assert far.peak.icdf(0.9) - 1.7e9 == pytest.approx(float(near.peak.icdf(0.9)), abs=1e-3)
    assert isinstance(far.peak, dist.Normal) and type(near.peak) is dist.Normal


def test_an_extreme_level_has_finite_limits(y):
    fit = jaxpeak.fit(y)
    low, high = fit.interval(1 - 1e-8)["loc"]
    assert 5.7 < (high - low) / 2 / np.hypot(fit.stderr["loc"], fit.sensitivity["loc"]) < 6.1
