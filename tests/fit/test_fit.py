"""`fit` and `fit_peaks` against known truth. `experiments/` measures the rates."""

import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from problems import MULTI_PEAK, OVERLAP, SCENARIOS, draw_multi_peak
from real_data import SHOSHONI, iris_petals, newcomb

import jaxpeak
from jaxpeak import FitWarning, Status


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(name):
    problem = SCENARIOS[name]
    samples = [problem.sample([7, seed]) for seed in range(240 if problem.n < 100 else 20)]
    fits = [jaxpeak.fit(y) for y in samples]
    ours, oracle = (
        np.median(np.abs(np.array(locs) - problem.loc))
        for locs in ([fit.loc for fit in fits], [problem.oracle(y) for y in samples])
    )
    assert ours < 4 * oracle
    if problem.is_normal:
        mass_error, scale_error = (
            (0.1, 0.1) if name in OVERLAP else (0.03, 0.08 if problem.n == 50 else 0.05)
        )
        assert np.median([fit.mass for fit in fits]) == pytest.approx(problem.mass, abs=mass_error)
        assert np.median([fit.scale for fit in fits]) == pytest.approx(
            problem.scale, rel=scale_error
        )


def test_real_data():
    assert 27.3 < jaxpeak.fit(newcomb()).loc < 28.3
    assert 0.618 < jaxpeak.fit(SHOSHONI).loc < 0.642


@pytest.mark.slow
def test_three_species_of_iris():
    iris = jaxpeak.fit_peaks(iris_petals(), n_peaks=3)
    np.testing.assert_allclose(np.sort(iris.loc), [1.46, 4.26, 5.55], atol=0.2)


@pytest.mark.parametrize(
    ("name", "n_peaks"),
    [
        ("three apart", None),
        pytest.param("three overlapping", 3, marks=pytest.mark.slow),
        ("five", None),
    ],
)
def test_the_papers_mixtures(name, n_peaks):
    truth = [mean for _, mean, _ in MULTI_PEAK[name][1]]
    hits = 0
    for seed in range(10):
        peaks = jaxpeak.fit_peaks(draw_multi_peak(name, [7, seed]), n_peaks)
        found = np.sort(peaks.loc[: peaks.count])
        hits += len(found) == len(truth) and np.abs(found - truth).max() < 0.5
        assert np.all(np.diff(peaks.mass) <= 0) and np.all(peaks.mass[peaks.count :] == 0)
    assert hits >= 9


@pytest.mark.parametrize("n", [5, 20, 1000, 100_000])
def test_clean_data_is_all_peak(rng, n):
    y = rng.normal(3, 2, n)
    fit = jaxpeak.fit(y)
    assert fit.mass > 0.98 and fit.n == n
    np.testing.assert_allclose([fit.loc, fit.scale], [y.mean(), y.std()], atol=0.01)


def test_a_heavy_tailed_peak_is_reported_as_its_normal_core(rng):
    fit = jaxpeak.fit(rng.standard_cauchy(20000))
    # The largest normal under a Cauchy has this scale and this share of it.
    np.testing.assert_allclose(
        [fit.loc, fit.scale, fit.mass], [0, 0.5**0.5, np.pi**-0.5], atol=0.04
    )
    assert isinstance(fit.peak, dist.Normal) and "StudentT" in str(fit)


def test_a_slight_skew_does_not_split_a_large_peak(rng):
    y = rng.gamma(100, size=500_000)
    fit = jaxpeak.fit(y)
    assert fit.mass > 0.9 and fit.loc == pytest.approx(100, abs=1)


def test_a_tie_is_reported_and_near_breaks_it(rng):
    y = np.append(rng.normal(0, 1, 500), rng.normal(8, 1, 490))
    with pytest.warns(FitWarning, match="nearly as heavy"):
        assert jaxpeak.fit(y).status == Status.AMBIGUOUS
    for near, expected in (-1e6, 0), (3, 0), (6, 8):
        assert jaxpeak.fit(y, near=near).loc == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("n", [150, 3000, 100_000])
def test_uniform_data_has_no_peak(rng, n):
    with pytest.warns(FitWarning, match="No peak"):
        assert jaxpeak.fit(rng.random(n)).status == Status.NO_PEAK
    with pytest.warns(FitWarning, match="No peak"):
        assert jaxpeak.fit_peaks(rng.random(n)).count == 0


def test_more_peaks_than_slots_is_reported(rng):
    with pytest.warns(FitWarning, match="max_peaks"):
        peaks = jaxpeak.fit_peaks(rng.normal(10 * np.arange(9), 1, (200, 9)).ravel())
    assert peaks.status == Status.CROWDED and peaks.count == 8


@pytest.mark.parametrize("n", [3000, 200_000])
@pytest.mark.parametrize("step", [0.1, 1.0])
def test_rounding_is_taken_out_of_the_scale(rng, n, step):
    exact = rng.normal(0.3, 1, n)
    y = np.round(np.append(exact, rng.normal(12, 2, n // 3)) / step) * step
    for fit in jaxpeak.fit(y), jaxpeak.fit(y, resolution=step):
        np.testing.assert_allclose([fit.loc, fit.scale], [exact.mean(), exact.std()], atol=0.015)


def test_a_detection_limit_is_no_peak(rng):
    fit = jaxpeak.fit(np.maximum(rng.normal(0, 1, 5000), -0.7))
    np.testing.assert_allclose([fit.loc, fit.scale, fit.mass], [0, 1, 0.758], atol=0.1)


@pytest.mark.parametrize("spike", [0.0, 5.5])
def test_a_majority_of_equal_values_is_reported(rng, spike):
    with pytest.warns(FitWarning, match="single value"):
        fit = jaxpeak.fit(np.append(np.full(700, spike), rng.normal(5, 1, 300)))
    assert fit.status == Status.SPIKE
    np.testing.assert_allclose([fit.loc, fit.scale, fit.mass], [5, 1, 0.3], atol=0.15)


def test_a_peak_narrower_than_the_rounding_is_reported(rng):
    with pytest.warns(FitWarning, match="collapsed"):
        fit = jaxpeak.fit(rng.normal(5, 0.3, 1000).round())
    assert fit.loc == pytest.approx(5, abs=0.1) and 0.1 < fit.scale < 0.5


@pytest.mark.parametrize("bounds", [None, (-0.8, 9), (-0.8, None)])
def test_a_peak_cut_by_an_edge(rng, bounds):
    y = np.append(rng.normal(0, 1, 20000), rng.uniform(-9, 9, 10000))
    fit = jaxpeak.fit(y[y > -0.8], bounds=bounds)
    np.testing.assert_allclose([fit.loc, fit.scale], [0, 1], atol=0.06)
    assert "cut off at -0.8" in str(fit)


@pytest.mark.parametrize("n", [2000, 100_000])
@pytest.mark.parametrize("place", [0.03, 0.5, 0.96])
@pytest.mark.parametrize("width", [1 / 100, 1 / 5000])
@pytest.mark.parametrize("falling", [0.0, 1.0, 3.0])
def test_a_narrow_peak_on_a_continuum(rng, n, place, width, falling):
    y = np.append(rng.beta(1, 1 + falling, n - n // 8), rng.normal(place, width, n // 8))
    fit = jaxpeak.fit(y[y > 0])
    assert fit.loc == pytest.approx(place, abs=0.35 * width)
    np.testing.assert_allclose([fit.scale, fit.mass], [width, 1 / 8], rtol=0.25)


@pytest.mark.slow
def test_expert_options_reach_the_same_peak(y):
    default = jaxpeak.fit(y)
    fit = jaxpeak.fit(y, m_step=optax.adam(0.05), kernel="triweight", grid_size=128)
    np.testing.assert_allclose([fit.loc, fit.scale], [default.loc, default.scale], atol=0.01)


def test_running_out_of_iterations_is_reported(y):
    with pytest.warns(FitWarning, match="out of iterations"):
        assert jaxpeak.fit(y, max_iter=1).status == Status.MAX_ITER
