"""Families: their starts and units, the refusal of unusable ones, and the two skewed ones."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import slow
from numpyro.distributions import constraints
from scipy import special, stats

import jaxpeak
from jaxpeak._family.probe import spec_of
from jaxpeak._family.spec import Points
from jaxpeak._numerics.units import Frame
from jaxpeak._results.estimates import fitted_peak
from jaxpeak.families import BoxCoxNormal, SkewNormal


class Secant(dist.Distribution):
    """A user's own family, with its own names."""

    arg_constraints = {"middle": constraints.real, "sharpness": constraints.positive}  # noqa: RUF012
    support = constraints.real

    def __init__(self, middle, sharpness):
        self.middle, self.sharpness = middle, sharpness
        super().__init__(jnp.shape(middle))

    def log_prob(self, value):
        z = self.sharpness * (value - self.middle)
        return jnp.log(2 * self.sharpness / jnp.pi) - jnp.logaddexp(z, -z)


class Particle(dist.Distribution):
    arg_constraints = {"mass": constraints.real, "width": constraints.positive}  # noqa: RUF012

    def __init__(self, mass, width):
        super().__init__()


# Each family, SciPy's twin of a member of it in awkward units, and that member's parameters.
MEMBERS = {
    "StudentT": (dist.StudentT, stats.t(3, 1.7e9, 2), {"df": 3, "scale": 2}),
    "Cauchy": (dist.Cauchy, stats.cauchy(5e-30, 1e-30), {"loc": 5e-30, "scale": 1e-30}),
    "Laplace": (dist.Laplace, stats.laplace(-400, 30), {"loc": -400, "scale": 30}),
    "Logistic": (dist.Logistic, stats.logistic(0.01, 0.002), {"loc": 0.01, "scale": 0.002}),
    "Gumbel": (dist.Gumbel, stats.gumbel_r(9e5, 1e5), {"loc": 9e5, "scale": 1e5}),
    "LogNormal": (dist.LogNormal, stats.lognorm(0.3, 0, np.exp(-40)), {"loc": -40, "scale": 0.3}),
    "Gamma": (dist.Gamma, stats.gamma(9, 0, 1e20), {"concentration": 9, "rate": 1e-20}),
    "Weibull": (dist.Weibull, stats.weibull_min(4, 0, 3e-8), {"scale": 3e-8, "concentration": 4}),
    "Beta": (dist.Beta, stats.beta(8, 70), {"concentration1": 8, "concentration0": 70}),
    "Secant": (Secant, stats.hypsecant(300, 20), {"middle": 300, "sharpness": 0.05}),
    "SkewNormal": (SkewNormal, stats.skewnorm(-4, 50, 5), {"loc": 50, "scale": 5, "skewness": -4}),
}


def contaminated(member, n=4000):
    """85% from `member`, and a cluster far to its right."""
    rng = np.random.default_rng(3)
    median, spread = member.median(), member.ppf(0.75) - member.ppf(0.25)
    cluster = rng.normal(median + 14 * spread, spread / 2, n * 15 // 100)
    return np.append(member.rvs(n - cluster.size, random_state=rng), cluster)


@pytest.mark.parametrize("name", slow(*sorted(MEMBERS)))
def test_plugin_em_recovers_each_family(name):
    family, member, truth = MEMBERS[name]
    y = contaminated(member)
    # Algorithm 1 needs a wide kernel, or its background takes a part of the peak.
    fit = jaxpeak.plugin_em(y, family=family, bandwidth=3 * (member.ppf(0.75) - member.ppf(0.25)))
    # Its background also takes far tails, which makes heavy ones look lighter.
    tolerance = {"df": 1.0, "skewness": 0.25}
    for parameter, value in truth.items():
        assert fit.params[parameter] == pytest.approx(
            value, rel=tolerance.get(parameter, 0.12), abs=0
        )
    assert fit.mass == pytest.approx(0.85, abs=0.09)


@pytest.mark.parametrize("name", slow("Gumbel", "Laplace", "Gamma", "Secant"))
def test_fit_recovers_a_family_within_its_intervals(name):
    family, member, truth = MEMBERS[name]
    fit = jaxpeak.fit(contaminated(member), family=family)
    limits = fit.interval(0.999)
    for parameter, value in (truth | {"mass": 0.85}).items():
        low, high = limits[parameter]
        assert low < value < high and high - low < 0.4 * abs(value)


@pytest.mark.parametrize("name", ["Gumbel", "Weibull"])
@pytest.mark.parametrize("values", [[1e-30, 1.0, 2.0, 1e30], [-1e4, 1e30]])
def test_derivatives_survive_a_tail_that_overflows(name, values):
    spec = spec_of(MEMBERS[name][0])
    points = Points(jnp.array(values))

    def total(theta):
        return jnp.exp(spec.log_density(theta, points)).sum()

    assert np.isfinite(jax.jit(jax.jacrev(jax.jacfwd(total)))(jnp.array([0.5, 1.0]))).all()


@pytest.mark.slow
def test_fixed_parameters_stay_fixed(y):
    fit = jaxpeak.plugin_em(y, family=jaxpeak.Family(dist.Normal, scale=1.25))
    assert fit.scale == 1.25 and fit.stderr["scale"] == 0 and "fixed" in str(fit)
    assert fit.loc == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (dist.Poisson, "discrete"),
        (dist.MultivariateNormal, "multivariate"),
        (dist.Dirichlet, "multivariate"),
        (dist.Pareto, "support moves with scale"),
        (dist.Uniform, "depends on"),
        (dist.Normal(0, 1), "distribution class"),
        (dist.VonMises, "VonMises.*circular"),
        (dist.TruncatedNormal, "bounds="),
        (Particle, "parameter mass would clash"),
        ("normal", "distribution class"),
    ],
)
def test_unusable_families_are_refused(y, family, cause):
    with pytest.raises(TypeError, match=cause):
        jaxpeak.fit(y, family=family)


def test_bad_family_values_are_refused(y):
    with pytest.raises(ValueError, match="no parameter 'nu'"):
        jaxpeak.Family(dist.StudentT, nu=4)
    with pytest.raises(ValueError, match="scale must lie"):
        jaxpeak.fit(y, family=jaxpeak.Family(dist.Normal, scale=-1))
    with pytest.raises(ValueError, match="support of Beta"):
        jaxpeak.fit(y, family=dist.Beta)


LEVELS = np.array([0.001, 0.025, 0.4, 0.975, 0.999])


@pytest.mark.parametrize("skewness", [-12.0, -0.6, 0.0, 3.0])
def test_skew_normal_matches_scipy(x64, skewness):
    ours, theirs = SkewNormal(2.0, 3.0, skewness), stats.skewnorm(skewness, 2, 3)
    x = theirs.ppf(LEVELS)
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), rtol=1e-7)
    np.testing.assert_allclose(ours.cdf(x), LEVELS, rtol=1e-7)
    np.testing.assert_allclose([ours.mean, ours.variance], theirs.stats(), rtol=1e-10)
    assert stats.kstest(ours.sample(jax.random.key(0), (20000,)), theirs.cdf).statistic < 0.015


@pytest.mark.parametrize("power", [-0.7, 0.0, 1e-6, 0.4, 1.0])
def test_box_cox_normal_matches_a_transformed_truncated_normal(x64, power):
    ours, spread = BoxCoxNormal(20.0, 12.0, power), 0.6
    cut = -1 / (power * spread) if abs(power) > 1e-3 else -np.inf
    scores = stats.truncnorm(*((cut, np.inf) if power >= 0 else (-np.inf, cut)), scale=spread)
    x = 20 * special.inv_boxcox(scores.ppf(LEVELS), power)
    np.testing.assert_allclose(ours.cdf(x), LEVELS, rtol=1e-7)
    np.testing.assert_allclose(ours.icdf(LEVELS), x, rtol=1e-7)
    slope = (ours.cdf(x * (1 + 1e-6)) - ours.cdf(x * (1 - 1e-6))) / (2e-6 * x)
    np.testing.assert_allclose(np.exp(ours.log_prob(x)), slope, rtol=1e-5)
    assert stats.kstest(ours.sample(jax.random.key(0), (4000,)), ours.cdf).pvalue > 0.01


@pytest.mark.parametrize("power", [-0.1, 0.0, 0.4, 1.0])
def test_the_moments_of_box_cox_normal(x64, power):
    ours = BoxCoxNormal(20.0, 12.0, power)
    x = np.geomspace(1e-9, 1e5, 200_001)
    density = np.exp(ours.log_prob(x))
    mean = np.trapezoid(x * density, x)
    assert ours.mean == pytest.approx(mean, rel=1e-4)
    assert ours.variance == pytest.approx(np.trapezoid((x - mean) ** 2 * density, x), rel=1e-3)
    assert BoxCoxNormal(20.0, 12.0, -0.7).mean == np.inf


@pytest.mark.parametrize("name", ["Gamma", "Weibull", "Beta", "SkewNormal"])
def test_quantiles_where_numpyro_has_none(name):
    family, member, truth = MEMBERS[name]
    peak = fitted_peak(spec_of(family), jax.tree.map(float, truth), Frame(0.0, 1.0), None)
    peak = pickle.loads(pickle.dumps(peak))
    assert isinstance(peak, family)
    np.testing.assert_allclose(peak.icdf(LEVELS), member.ppf(LEVELS), rtol=2e-3)


def test_a_bisected_quantile_has_the_right_gradient():
    slope = jax.grad(lambda skewness: SkewNormal(0.0, 1.0, skewness).icdf(0.3))(2.0)
    expected = (stats.skewnorm.ppf(0.3, 2.001) - stats.skewnorm.ppf(0.3, 1.999)) / 0.002
    assert slope == pytest.approx(expected, rel=1e-3)
