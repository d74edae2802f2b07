"""Peaks that are light, far away, on a floor, beside a shoulder, or partly beyond a limit."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpeak
from jaxpeak import FitWarning, Status


@pytest.mark.parametrize("n", [10_000, 100_000])
def test_near_finds_a_light_far_peak_and_says_where_there_is_none(n):
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(100, 10, n), rng.normal(500, 2, 300))
    fit = jaxpeak.fit(y, near=500)
    assert (fit.loc, fit.scale) == pytest.approx((500, 2), abs=0.3)
    assert fit.mass * y.size == pytest.approx(300, rel=0.03)
    with pytest.warns(FitWarning, match="near="):
        assert jaxpeak.fit(y, near=300).status == Status.NO_PEAK


def test_near_finds_a_narrow_line_on_a_long_continuum():
    rng = np.random.default_rng(0)
    fit = jaxpeak.fit(
        np.append(rng.uniform(0, 1000, 200_000), rng.normal(700, 0.02, 1000)), near=700
    )
    assert (fit.loc, fit.scale) == pytest.approx((700, 0.02), abs=0.003)


@pytest.mark.slow
def test_a_light_far_peak_is_one_of_two():
    rng = np.random.default_rng(0)
    peaks = jaxpeak.fit_peaks(np.append(rng.normal(100, 10, 10_000), rng.normal(500, 2, 300)), 2)
    np.testing.assert_allclose([peaks.loc, peaks.scale], [[100, 500], [10, 2]], atol=0.4)


def test_a_flat_floor_goes_on_under_the_peak():
    masses, covered, truth = [], [], 3500 / 5700
    for rng in map(np.random.default_rng, range(20)):
        parts = rng.normal(0, 1, 3500), rng.normal(5, 0.7, 700), rng.uniform(-8, 14, 1500)
        fit = jaxpeak.fit(np.concatenate(parts))
        low, high = fit.interval()["mass"]
        masses, covered = [*masses, fit.mass], [*covered, low < truth < high]
    assert np.median(masses) == pytest.approx(truth, abs=0.006) and np.mean(covered) >= 0.9


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_a_shoulder_without_a_summit_does_not_pass_for_the_peak():
    fits = []
    for rng in map(np.random.default_rng, range(20)):
        y = np.append(rng.gamma(2, 1, 600), rng.normal(8, 5, 1000))
        fits.append(jaxpeak.fit(y[y > 0]))
    assert sum(fit.converged and fit.loc > 3 for fit in fits) <= 1
    assert sum(fit.converged and 0.8 < fit.loc < 2 for fit in fits) >= 12
    assert {int(fit.status) for fit in fits} <= {Status.CONVERGED, Status.AMBIGUOUS}


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("rounded_first", [False, True])
def test_a_limit_on_rounded_values(side, rounded_first):
    true = np.random.default_rng(0).normal(5, 2, 2000)
    beyond = side * ((true.round() if rounded_first else true) - 5) > 0
    fit = jaxpeak.fit(np.where(beyond, 5, true.round()), censored=side * beyond)
    assert (fit.loc, fit.scale) == pytest.approx((5, 2), abs=0.25) and fit.mass > 0.95


@pytest.mark.slow
def test_a_limit_on_rounded_log_normal_values():
    true = np.random.default_rng(0).lognormal(2, 0.5, 3000)
    y, flags = np.maximum(true, 6).round(), -1 * (true < 6)
    fit = jaxpeak.fit(y, censored=flags, family=dist.LogNormal)
    assert (fit.loc, fit.scale) == pytest.approx((2, 0.5), abs=0.04)


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.parametrize(
    "hill", [stats.gamma(3, 0, 12), stats.gumbel_l(150, 9), stats.lognorm(0.7, 0, 30)]
)
def test_a_skewed_histogram_of_very_many_counts_settles(hill):
    edges = np.arange(201.0)
    counts = np.random.default_rng(0).poisson(2e8 * np.diff(hill.cdf(edges)))
    fit = jaxpeak.fit_histogram(counts, edges)
    assert fit.status != Status.MAX_ITER and abs(fit.loc - counts.argmax()) < 0.5 * fit.scale
