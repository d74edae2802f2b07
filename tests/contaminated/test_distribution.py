"""`Contaminated` as a distribution: against quadrature, finite differences and its own draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

import jaxpeak
from jaxpeak._contaminated.background import N_WEIGHTS

log_prob = jax.jit(lambda noise, y: noise.log_prob(y))


def random_weights(*batch):
    return np.random.default_rng(0).dirichlet(np.full(N_WEIGHTS, 0.3), batch)


@pytest.mark.parametrize("family", [dist.Normal, dist.Gumbel])
def test_the_density_integrates_to_one_and_is_that_of_the_draws(x64, family):
    weights = 0.9 * random_weights() + 0.1 * np.eye(N_WEIGHTS)[-1]
    noise = jaxpeak.Contaminated(family(3.0, 2.0), 0.6, weights)
    u = np.linspace(-100, 100, 400_001)
    density = np.exp(log_prob(noise, 3 + 2 * np.sinh(u))) * 2 * np.cosh(u)
    cumulative = integrate.cumulative_trapezoid(density, u, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-6)
    draws = jax.jit(lambda key: noise.sample(key, (50_000,)))(jax.random.key(0))
    levels = np.interp(np.arcsinh((draws - 3) / 2), u, cumulative)
    assert stats.kstest(levels, "uniform").pvalue > 0.01


def test_membership_is_bayes_rule():
    noise, y = jaxpeak.Contaminated(dist.Normal(3.0, 2.0), 0.6), np.linspace(-9, 15, 25)
    expected = 0.6 * stats.norm.pdf(y, 3, 2) / np.exp(log_prob(noise, y))
    np.testing.assert_allclose(jax.jit(noise.membership)(y), expected, rtol=1e-4)


def test_the_derivatives_match_finite_differences(x64):
    @jax.jit
    def total(y, loc, scale, mass, logits):
        noise = jaxpeak.Contaminated(dist.Normal(loc, scale), mass, jax.nn.softmax(logits))
        return noise.log_prob(y).sum()

    y = np.array([-400, -7, 0.5, 0.5001, 2, 9, 3e5])
    arguments = (
        y,
        np.float64(0.5),
        np.float64(1.3),
        np.float64(0.7),
        np.log(random_weights() + 0.01),
    )
    check_grads(total, arguments, order=1, eps=1e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", [dist.Normal, dist.Gumbel])
def test_wild_values_have_a_finite_density_and_next_to_no_pull(family):
    def at(parameters, y):
        return jaxpeak.Contaminated(family(parameters[0], jnp.exp(parameters[1])), 0.7).log_prob(y)

    y = np.float32([-3e38, -1e20, 1e12, 3e38])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at), (None, 0)))(np.zeros(2), y)
    assert np.isfinite(values).all() and np.abs(slopes).max() < 0.01


def test_the_batch_is_that_of_its_parts():
    loc, mass, weights = np.arange(4.0), np.array([[0.6], [0.9]]), random_weights(3, 1, 1)
    with jax.numpy_rank_promotion("allow"):
        noise = jaxpeak.Contaminated(dist.Normal(loc, 1.0).expand([2, 4]), mass, weights)
    assert noise.batch_shape == (3, 2, 4)
    assert jax.eval_shape(lambda: noise.sample(jax.random.key(0), (5,))).shape == (5, 3, 2, 4)
    one = jaxpeak.Contaminated(dist.Normal(3.0, 1.0), 0.9, weights[2, 0, 0])
    assert log_prob(noise, 8.0)[2, 1, 3] == pytest.approx(float(log_prob(one, 8.0)), abs=1e-5)
    mapped = jax.vmap(lambda loc: jaxpeak.Contaminated(dist.Normal(loc, 1.0), 0.9))(loc)
    assert mapped.batch_shape == (4,)


@pytest.mark.parametrize(
    ("peak", "cause"),
    [
        (lambda: dist.Normal, "such as dist.Normal"),
        (lambda: dist.Gamma(2.0), "a loc and a scale"),
        (lambda: dist.LogNormal(), "whole line"),
        (lambda: dist.Normal(np.zeros(2), np.ones(2)).to_event(1), "single numbers"),
        (lambda: dist.Normal().mask(False), "single numbers"),
    ],
)
def test_other_peaks_are_refused(peak, cause):
    with pytest.raises(TypeError, match=cause):
        jaxpeak.contaminated("noise", peak())


def test_bad_shares_are_refused():
    with pytest.raises(ValueError, match="mass must lie"):
        jaxpeak.Contaminated(dist.Normal(), 1.5)
    with pytest.raises(ValueError, match=f"{N_WEIGHTS} entries"):
        jaxpeak.Contaminated(dist.Normal(), 0.5, np.ones(4) / 4)
