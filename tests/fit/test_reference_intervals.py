"""`fit` with `BoxCoxNormal` on laboratory results whose healthy range is known."""

import numpy as np
import pytest
from lab_data import lab_problem
from scipy import special, stats

import jaxpeak
from jaxpeak.families import BoxCoxNormal

pytestmark = pytest.mark.slow

LEVELS = np.array([0.025, 0.975])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_reference_limits(fit, healthy, tolerance):
    scores = stats.norm.ppf(healthy.cdf(fit.peak.icdf(LEVELS)))
    np.testing.assert_allclose(scores, [-1.96, 1.96], atol=tolerance)


@pytest.mark.parametrize("n", [4000, 15000, 100_000])
def test_routine_results_with_rounding_zeros_and_a_stray(rng, n):
    healthy = stats.lognorm(0.5, 0, 20)
    parts = [healthy.rvs(n, random_state=rng), rng.normal(80, 20, n // 4), [0] * (n // 75), [9e3]]
    fit = jaxpeak.fit(np.concatenate(parts).round(), family=BoxCoxNormal)
    assert_reference_limits(fit, healthy, 0.12)
    x = np.linspace(-20, 300, 6401)
    mixture = np.exp(fit.mixture.log_prob(x))
    np.testing.assert_allclose(
        np.diff(fit.mixture.cdf(x)), 0.05 * (mixture[1:] + mixture[:-1]) / 2, atol=3e-4
    )


@pytest.mark.parametrize("log_sd", [0.4, 1.0])
def test_a_log_normal_on_a_baseline_keeps_its_limits(rng, log_sd):
    healthy = stats.lognorm(log_sd, 8, 10)
    fit = jaxpeak.fit(healthy.rvs(50_000, random_state=rng), family=BoxCoxNormal)
    assert_reference_limits(fit, healthy, 0.06)
    assert fit.mass > 0.97


def test_a_negative_power_is_recovered(rng):
    y = 20 * special.inv_boxcox(rng.normal(0, 0.25, 50_000), -0.6)
    fit = jaxpeak.fit(y, family=BoxCoxNormal)
    np.testing.assert_allclose([fit.loc, fit.scale], [20, 5], rtol=0.02)
    assert fit.params["power"] == pytest.approx(-0.6, abs=0.06)


def test_a_narrow_group_is_preferred_to_a_heavier_broad_one_above_it(rng):
    healthy = stats.norm(40, 4)
    y = np.append(healthy.rvs(9000, random_state=rng), rng.lognormal(4.4, 0.25, 11000))
    assert_reference_limits(jaxpeak.fit(y, family=BoxCoxNormal), healthy, 0.15)
    assert jaxpeak.fit(y, family=BoxCoxNormal, near=80).loc == pytest.approx(np.exp(4.4), rel=0.03)


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.slowest
def test_errors_stay_finite_beside_groups_of_any_shape():
    for number in range(5000, 5040):
        fit = jaxpeak.fit(lab_problem(number).y, family=BoxCoxNormal)
        assert np.isfinite([*fit.stderr.values(), *fit.sensitivity.values()]).all()
