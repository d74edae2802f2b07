"""Reference limits with their intervals, and discoveries at a chosen rate."""

import numpy as np
import pytest
from discoveries import CASES, one_study
from scipy import stats

import jaxpeak
from jaxpeak.families import BoxCoxNormal


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_a_normal_quantile_has_the_textbook_interval(offset):
    y, q = np.random.default_rng(0).normal(0, 2, 5000), np.array([0.025, 0.5, 0.9])
    estimate, low, high = (x - offset for x in jaxpeak.fit(y + offset).quantile(q, level=0.9))
    z = stats.norm.ppf(q)
    np.testing.assert_allclose(estimate, y.mean() + z * y.std(), atol=2e-3)
    np.testing.assert_allclose(
        (high - low) / 2, 1.645 * 2 * np.sqrt((1 + z**2 / 2) / 5000), rtol=0.06
    )


@pytest.mark.slow
def test_the_limits_of_a_skewed_group_are_covered():
    """Here the parameters' errors are strongly correlated."""
    healthy, levels = stats.lognorm(0.5, 0, 20), np.array([0.025, 0.975])
    samples = healthy.rvs((100, 1000), random_state=0)
    found = np.array([jaxpeak.fit(y, family=BoxCoxNormal).quantile(levels) for y in samples])
    (estimate, low, high), truth = found.swapaxes(0, 1), healthy.ppf(levels)
    assert np.all(np.mean((low < truth) & (truth < high), axis=0) > 0.83)
    np.testing.assert_allclose(np.median(high - low, axis=0) / 3.29, estimate.std(axis=0), rtol=0.3)


def test_each_of_several_peaks_has_its_quantile(y):
    peaks = jaxpeak.fit_peaks(y)
    estimate, low, high = peaks.quantile(0.975)
    np.testing.assert_allclose(estimate, peaks.peak.icdf(0.975), rtol=1e-5)
    assert np.all((low[:2] < estimate[:2]) & (estimate[:2] < high[:2]))


@pytest.mark.parametrize("arguments", [(97.5,), (0,), (0.5, 90), (np.nan,)])
def test_levels_must_be_shares(y, arguments):
    with pytest.raises(ValueError, match="between 0 and 1"):
        jaxpeak.fit(y).quantile(*arguments)


def test_q_values_equal_their_definition(y):
    fit, values = jaxpeak.fit(y), np.append(y.round(1), np.nan)
    membership = np.asarray(fit.membership(values), float)
    naive = [membership[membership <= own].mean() for own in membership[:-1]]
    np.testing.assert_allclose(fit.q_values(values), [*naive, np.nan], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_the_false_discovery_rate_holds_where_the_theoretical_null_fails():
    def means(name):
        return np.mean([one_study(CASES[name], 3000, 1000 + seed) for seed in range(40)], axis=0)

    rate, power, theirs, _ = means("5% at 3, shifted and widened")
    assert rate < 0.13 < 0.3 < theirs and power > 0.4
    assert means("pure noise, shifted and widened")[0] <= 0.1
