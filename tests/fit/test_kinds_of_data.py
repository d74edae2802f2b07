"""Histograms with edges, detection limits, and the lanes of an image or a stack."""

import dask.array as da
import hist
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxpeak
from jaxpeak import FitWarning, Status


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def estimates(fit):
    return np.array([fit.loc, fit.scale, fit.mass])


EDGES = {
    "geometric": np.geomspace(2, 50, 25),
    "even": np.linspace(0, 20, 21),
    "more than the mesh has cells": np.linspace(0, 20, 2001),
    "irregular": np.array([0, 6, 8, 8.5, 9, 10, 10.2, 11, 12.5, 14, 30]),
    "mostly empty": np.linspace(-1000, 1000, 4001),
    "cutting the peak": np.linspace(9.2, 15, 30),
    "far from zero": 1.7e9 + np.linspace(0, 20, 41),
}


@pytest.mark.parametrize("n", [5000, 500_000])
@pytest.mark.parametrize("name", EDGES)
def test_the_width_of_the_bins_is_taken_out(rng, name, n):
    offset = 1.7e9 * (name == "far from zero")
    counts, edges = np.histogram(rng.normal(10 + offset, 1, n), EDGES[name])
    fit = jaxpeak.fit_histogram(counts, edges)
    np.testing.assert_allclose(estimates(fit) - [offset, 0, 0], [10, 1, 1], atol=0.06)
    assert fit.n == counts.sum() and fit.stderr["loc"] > 0.95 / n**0.5


def test_a_peak_on_a_falling_spectrum_in_a_weighted_histogram(rng):
    y = np.append(rng.normal(91, 2, 4000), 60 + rng.exponential(30, 12000))
    plain, weighted = (hist.Hist.new.Reg(60, 60, 120).Weight().fill(y, weight=w) for w in (1, 1e-4))
    fit = jaxpeak.fit_histogram(plain)
    np.testing.assert_allclose(estimates(fit), [91, 2, 4000 / np.sum(y < 120)], rtol=0.05)
    assert jaxpeak.fit_histogram(weighted).stderr == pytest.approx(fit.stderr, rel=1e-3)
    assert fit.loc == jaxpeak.fit_histogram(plain.to_numpy()).loc


def test_a_plot_draws_the_users_own_bins(rng):
    counts, edges = np.histogram(rng.normal(10, 1, 5000), EDGES["geometric"])
    ax = jaxpeak.plot(jaxpeak.fit_histogram(counts, edges), (counts, edges), ax=Figure().subplots())
    heights, drawn, _ = ax.patches[0].get_data()
    assert np.isin(drawn, edges).all() and heights @ np.diff(drawn) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([5, 9, 5], [0, 1, 2]), "one entry more"),
        (([5, 9, 5], [0, 2, 1, 3]), "increasing"),
        (([5, 9, 5], [0, 1, 2, np.inf]), "finite"),
        (([5, -1, 5], [0, 1, 2, 3]), "not negative"),
        (([0, 50, 0], [0, 1, 2, 3]), "two bins"),
        (([2.5, 5, 2.5], [0, 0.1, 0.2, 0.3]), "densities"),
        (([5, 9, 5],), "counts and edges"),
    ],
)
def test_bad_histograms_name_their_cause(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxpeak.fit_histogram(*arguments)


def reported(y, low=-np.inf, high=np.inf):
    return np.clip(y, low, high), (y > high).astype(int) - (y < low)


@pytest.mark.parametrize("n", [3000, 60_000])
@pytest.mark.parametrize(
    ("low", "high"),
    [(4, np.inf), (-np.inf, 6), (3, 7.5), (5.5, np.inf), ((2, 4, 5), np.inf), ((1, 4), (7, 9))],
    ids=["below", "above", "both", "most", "several", "several on both sides"],
)
def test_detection_limits_agree_with_censored_maximum_likelihood(rng, low, high, n):
    y, flags = reported(rng.normal(5, 2, n), np.resize(low, n), np.resize(high, n))
    fit = jaxpeak.fit(y, censored=flags)
    expected = stats.norm.fit(
        stats.CensoredData(y[flags == 0], left=y[flags < 0], right=y[flags > 0])
    )
    for name, value in zip(("loc", "scale"), expected, strict=True):
        assert fit.params[name] == pytest.approx(value, abs=fit.stderr[name] + 0.01)
    assert fit.mass > 0.97 and fit.n == n and "cut off" not in str(fit)


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_the_errors_under_censoring_match_the_spread_over_samples(rng):
    samples = (reported(rng.normal(5, 2, 500), 4.5) for _ in range(100))
    fits = [jaxpeak.fit(y, censored=flags) for y, flags in samples]
    assert np.mean([fit.converged for fit in fits]) > 0.96
    for name, truth in ("loc", 5), ("scale", 2):
        low, high = np.transpose([fit.interval()[name] for fit in fits])
        assert np.mean((low < truth) & (truth < high)) > 0.88 and np.median(high - low) < 0.55


def test_non_detects_from_another_population_are_no_part_of_the_peak(rng):
    y, flags = reported(np.append(rng.normal(10, 1, 1500), np.zeros(1000)), 5.5)
    np.testing.assert_allclose(estimates(jaxpeak.fit(y, censored=flags)), [10, 1, 0.6], atol=0.06)


@pytest.mark.slow
def test_a_log_normal_under_a_limit_with_counts(rng):
    y, flags = reported(rng.lognormal(1, 0.8, 20_000).round(2), 1.995)
    (values, flags), counts = np.unique([y, flags], axis=1, return_counts=True)
    fit = jaxpeak.fit(values, counts=counts, censored=flags, family=dist.LogNormal)
    np.testing.assert_allclose(estimates(fit), [1, 0.8, 1], atol=0.03)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([True] + [False] * 8, "which side"),
        ([2] + [0] * 8, "must hold -1"),
        ([-1] * 9, "Every value"),
        ([0], "1 entries"),
    ],
)
def test_bad_flags_name_their_cause(flags, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxpeak.fit(range(9), censored=flags)


@pytest.fixture
def stack(rng):
    return rng.normal(np.arange(6).reshape(2, 1, 3), 1, (2, 200, 3)) + 1.7e9


@pytest.mark.parametrize("axis", [1, -2, (1,), (0, 1), (2, 1), None])
def test_lanes_are_the_fits_of_their_values(stack, axis):
    stack = (
        stack
        if axis in (1, -2, (1,))
        else stack / 1e3 + np.random.default_rng(0).normal(size=stack.shape)
    )
    fits = jaxpeak.fit(stack, axis=axis)
    axes = np.atleast_1d(range(3) if axis is None else axis)
    moved = np.moveaxis(stack, axes, range(-len(axes), 0))
    assert fits.loc.shape == fits.status.shape == fits.peak.batch_shape == stack.mean(axis).shape
    for index in np.ndindex(fits.loc.shape):
        alone = jaxpeak.fit(moved[index].ravel())
        assert (fits.loc[index], fits.interval()["loc"][0][index]) == (
            alone.loc,
            alone.interval()["loc"][0],
        )


def test_one_warning_sums_up_masks_and_doubtful_lanes(stack):
    stack[0, :, 1], stack[1, :, 2] = 7.0, np.linspace(0, 1, 200)
    masked = np.ma.masked_array(stack, np.zeros(stack.shape, bool))
    masked[0, :, 0], masked[1, :50, 0] = np.ma.masked, np.ma.masked
    with pytest.warns(FitWarning) as caught:
        fits = jaxpeak.fit(masked, axis=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    for part in "Left out 250", "3 of 6 lanes", "2 BAD_INPUT, 1 NO_PEAK", "lane (0, 0)":
        assert part in str(caught[0].message)
    assert fits.status.tolist() == [[Status.BAD_INPUT] * 2 + [0], [0, 0, Status.NO_PEAK]]
    assert np.isnan(fits.loc[0, :2]).all() and fits.n[1, 0] == 150


@pytest.mark.parametrize("at_a_time", [100, 700, 10**6])
def test_a_lazy_stack_with_weights_is_read_in_parts(stack, monkeypatch, at_a_time):
    monkeypatch.setattr("jaxpeak._data.checking.lanes._VALUES_AT_A_TIME", at_a_time)
    weights = np.linspace(1, 2, 200)
    fits = jaxpeak.fit(da.from_array(stack, (1, 70, 2)), axis=1, weights=weights)
    expected = [[jaxpeak.fit(lane, weights=weights).loc for lane in frame.T] for frame in stack]
    np.testing.assert_array_equal(fits.loc, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "axis=1"),
        ({"axis": 3}, "out of bounds"),
        ({"axis": (1, 1)}, "repeated"),
        ({"axis": 0.5}, "whole number"),
        ({"axis": 0}, "No lane.*too few"),
        ({"axis": 1, "weights": np.ones(7)}, "weights has shape"),
    ],
)
def test_bad_axes_name_their_cause(stack, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxpeak.fit(stack, **options)


@pytest.mark.slow
def test_lanes_with_limits_and_their_answers_under_jit(rng):
    y, flags = reported(rng.normal(5, 2, (3, 800)).astype(np.float32), np.float32(4))
    flags[2] = -1

    def answers(y, flags):
        fits = jaxpeak.fit(y, censored=flags, axis=1)
        return fits, fits.quantile(0.975), jax.vmap(jaxpeak.Fit.q_values)(fits, y)

    fits, limits, q = jax.jit(answers)(y, flags)
    alone = jaxpeak.fit(y[1], censored=flags[1])
    assert fits.status.tolist() == [0, 0, Status.BAD_INPUT] and fits.n[1] == 800
    np.testing.assert_allclose(np.array(limits)[:, 1], alone.quantile(0.975), rtol=1e-3)
    np.testing.assert_allclose(q[1], alone.q_values(y[1]), atol=0.01)


@pytest.mark.slow
def test_histograms_under_vmap(rng):
    edges = EDGES["geometric"]
    counts = np.array([np.histogram(rng.normal(loc, 1, 3000), edges)[0] for loc in (8, 10, 99)])
    fits = jax.jit(jax.vmap(jaxpeak.fit_histogram, (0, None)))(counts, edges)
    assert fits.status.tolist() == [0, 0, Status.BAD_INPUT]
    assert fits.scale[1] == pytest.approx(jaxpeak.fit_histogram(counts[1], edges).scale, rel=1e-3)
