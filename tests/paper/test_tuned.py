"""Binned and accelerated, Algorithm 1 still gives the answer of plain EM on the values."""

import tracemalloc

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import slow
from numpy_em import numpy_em
from problems import SCENARIOS
from scipy import stats

import jaxpeak
from jaxpeak import Status
from jaxpeak._data.summarising.tally import Buckets
from jaxpeak._numerics.cells import two_points

NAMES = "loc", "scale", "mass"


def estimates(fit):
    return np.array([getattr(fit, name) for name in NAMES])


def assert_near(fit, expected):
    errors = np.array([fit.stderr[name] for name in NAMES])
    errors[-1] = max(errors[-1], 1 / fit.n)  # A mass of one has no standard error.
    np.testing.assert_array_less(np.abs(estimates(fit) - expected) / errors, 0.05)


def narrow_and_far(n):
    """A peak that is a hundredth of a cell of the coarse grid wide."""
    rng = np.random.default_rng(0)
    return np.append(rng.normal(700, 0.1, n * 6 // 10), rng.normal(0, 100, n * 4 // 10))


@pytest.mark.filterwarnings("ignore:Another peak:jaxpeak.FitWarning")
@pytest.mark.parametrize(
    "name",
    ["separated", "diffuse_majority", "clean", "shoulder", "many_clusters"],
)
@pytest.mark.parametrize("init", ["modes", "kmeans"])
def test_the_answer_is_that_of_plain_em(name, init):
    for seed in range(3):
        y = SCENARIOS[name]._replace(n=500).sample([8, seed])
        assert_near(jaxpeak.plugin_em(y, init=init), numpy_em(y, 1e-7, 50_000, init))


@pytest.mark.filterwarnings("ignore:Another peak:jaxpeak.FitWarning")
@pytest.mark.parametrize("init", ["modes", "kmeans"])
def test_it_follows_plain_em_through_a_wild_tail(init):
    """The background under the peak starts as the FFT's round-off, so NumPy is no reference."""
    for seed in range(5):
        y = SCENARIOS["wild_tail"]._replace(n=500).sample([8, seed])
        plain = jaxpeak.plugin_em(y, init=init, history=True)
        assert_near(jaxpeak.plugin_em(y, init=init), estimates(plain))


def test_steps_that_go_round_in_round_off_have_converged():
    """On a grid over all values, far ones put this peak where float32 has few digits for it."""
    samples = (SCENARIOS["wild_tail"].sample([9, seed]) for seed in range(30))
    fits = [jaxpeak.plugin_em(y, init="kmeans") for y in samples]
    assert max(fit.iterations for fit in fits) < 200


def test_it_takes_a_fraction_of_the_plain_iterations_and_keeps_the_errors():
    y = SCENARIOS["shoulder"]._replace(n=500).sample(0)
    tuned, plain = jaxpeak.plugin_em(y), jaxpeak.plugin_em(y, history=True)
    assert tuned.iterations < plain.iterations / 3
    assert tuned.stderr == pytest.approx(plain.stderr, rel=0.01)
    assert tuned.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("max_iter", [2, 3, 7])
def test_max_iter_counts_em_steps(y, max_iter):
    with pytest.warns(jaxpeak.FitWarning, match="out of iterations"):
        assert jaxpeak.plugin_em(y, max_iter=max_iter).iterations == max_iter


@pytest.mark.parametrize("n", [500, *slow(40_000)])
def test_a_narrow_peak_in_a_wide_range_is_not_coarse(n):
    y = narrow_and_far(n)
    fit = jaxpeak.plugin_em(y)
    assert_near(fit, numpy_em(y, tol=1e-8))
    # Two points in one cell would have the peak's variance, but no error in it.
    assert fit.stderr["scale"] == pytest.approx(0.1 / np.sqrt(2 * 0.6 * n), rel=0.15)


@pytest.mark.slow
def test_a_batch_reruns_only_what_needs_it_and_keeps_its_gradients(y):
    rows = jnp.float32([y, narrow_and_far(y.size)])
    scales, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda y: jaxpeak.plugin_em(y).scale)))(
        rows
    )
    np.testing.assert_allclose(scales, [jaxpeak.plugin_em(row).scale for row in rows], rtol=2e-3)
    # The scale follows a stretch about the peak.
    stretch = np.asarray(gradients) * (np.asarray(rows) - [[10], [700]])
    np.testing.assert_allclose(stretch.sum(axis=1), scales, rtol=0.02)


@pytest.mark.slow
def test_the_binned_derivative_matches_finite_differences(x64, y):
    """In the diffuse majority the second stage wins, and the Cauchy sample has far values."""
    direction = np.random.default_rng(0).normal(size=y.size)
    along = jax.jit(lambda y: jax.jvp(lambda y: jaxpeak.plugin_em(y).loc, (y,), (direction,)))
    names = "diffuse_majority", "cauchy_2_1"
    for sample in y, *(SCENARIOS[name]._replace(n=y.size).sample(0) for name in names):
        up, down = (along(sample + step * direction)[0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(along(sample)[1], (up - down) / 2e-6, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.parametrize("init", ["modes", "kmeans"])
def test_it_agrees_with_plain_em_where_many_values_are_zero(init):
    y = SCENARIOS["diffuse_minority"]._replace(n=20_000).sample(0)
    y[:6000] = 0
    fast, plain = jaxpeak.plugin_em(y, init=init), jaxpeak.plugin_em(y, init=init, history=True)
    assert fast.status == plain.status
    np.testing.assert_allclose(estimates(fast), estimates(plain), atol=0.01)


@pytest.fixture(scope="module")
def large():
    return SCENARIOS["diffuse_minority"]._replace(n=30_000).sample(0)


@pytest.mark.parametrize("change", [lambda y: y + 1e9, np.round], ids=["offset", "rounded"])
@pytest.mark.slow
def test_a_large_sample_is_plain_em_too(large, change):
    y = change(large)
    assert_near(jaxpeak.plugin_em(y), numpy_em(y - y.min(), tol=1e-6) + np.array([y.min(), 0, 0]))


def test_large_counts_and_weights_equal_repetition(large):
    counts = 1 + (large > 10)
    repeated = jaxpeak.plugin_em(np.repeat(large, counts))
    counted = jaxpeak.plugin_em(large, counts=counts)
    assert_near(counted, estimates(repeated))
    assert counted.n == repeated.n and counted.stderr == pytest.approx(repeated.stderr, rel=0.01)
    assert_near(
        jaxpeak.plugin_em(large, weights=counts, bandwidth=repeated.bandwidth), estimates(repeated)
    )


@pytest.mark.slow
def test_large_ties_collapse_and_large_bad_input_names_its_cause(large):
    with pytest.warns(jaxpeak.FitWarning, match="collapsed"):
        assert jaxpeak.plugin_em(np.where(large < 15, 10.0, 30.0)).status == Status.COLLAPSED
    with pytest.raises(ValueError, match="constant"):
        jaxpeak.plugin_em(np.ones_like(large))
    with pytest.raises(ValueError, match="few"):
        jaxpeak.plugin_em(large * np.nan)


@pytest.mark.slow
def test_a_peak_within_one_cell_of_a_large_sample_says_so(large):
    family = jaxpeak.Family(dist.Normal, start={"loc": 60, "scale": 0.1})
    y = np.append(np.tile(large, 10), np.random.default_rng(0).normal(60, 0.01, 6))
    with pytest.warns(jaxpeak.FitWarning, match="collapsed"):
        assert jaxpeak.sequential_em(y, 1, family=family).loc == pytest.approx(60, abs=0.1)


def test_a_memory_map_and_a_dask_array_are_not_loaded(large, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpeak._data.summarising.passes._CHUNK", 1 << 14)
    block = np.tile(large, 4).astype(">f4")
    options = {"bandwidth": jaxpeak.kde(block).bandwidth}
    expected = estimates(jaxpeak.plugin_em(block, **options))
    np.save(tmp_path / "y.npy", np.tile(block, 60))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    for lazy in mapped, da.concatenate([da.from_array(block, -1).map_blocks(np.copy)] * 60):
        jaxpeak.plugin_em(lazy, **options)  # It may have to compile.
        tracemalloc.start()
        fit = jaxpeak.plugin_em(lazy, **options)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert most < mapped.nbytes / 2 and fit.n == mapped.size
        np.testing.assert_allclose(estimates(fit), expected, rtol=1e-4)


def test_a_large_log_likelihood_is_that_of_every_value(large):
    arguments = large, {"loc": 10, "scale": 0.2}, 0.5
    each = jaxpeak.log_likelihood(*arguments, np.ones(large.size))
    assert jaxpeak.log_likelihood(*arguments) == pytest.approx(float(each), abs=1e-5)


@pytest.mark.parametrize("values", [[0.3], [0.0, 1.0], [0.1, 0.15, 0.9], [0.0, 0.0, 0.0, 0.4]])
def test_two_points_keep_the_moments_and_stay_in_the_cell(values):
    moments = [np.mean(np.power(values, k), keepdims=True) for k in range(3)]
    places, parts = two_points(*moments[1:])
    np.testing.assert_allclose([(parts * places**k).sum(axis=0) for k in range(3)], moments)
    assert np.all((places >= 0) & (places <= 1) & (parts >= 0))


@pytest.mark.parametrize("shape", [stats.norm(1e6, 1e-3), stats.lognorm(4), stats.poisson(3)])
def test_buckets_find_the_cells_that_a_search_finds(shape):
    values = shape.rvs(200_000, random_state=0).astype(float)
    edges = np.unique(np.append(values[:3000], np.linspace(values.min(), values[0], 50)))
    counts = Buckets.over(edges).moments(np.append(values, [np.nan, -np.inf]))[0]
    expected = np.bincount(np.searchsorted(edges, values, side="right"), minlength=edges.size + 1)
    np.testing.assert_array_equal(counts, expected)
