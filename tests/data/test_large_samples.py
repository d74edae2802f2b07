"""Large samples: on disk, in Dask, across devices and under jit; and simulation studies."""

import dask.array as da
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from distributed import Client, LocalCluster
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import SCENARIOS

import jaxpeak
from jaxpeak._data.checking.sample import Sample
from jaxpeak._data.summarising.of_sample import summary_of
from jaxpeak._data.summarising.passes import _running_total, reduce_sample
from jaxpeak._family.probe import NORMAL, spec_of


@pytest.fixture(scope="module")
def large():
    return SCENARIOS["flat_floor"]._replace(n=400_000).sample(0).astype(np.float32)


def assert_same(fit, other, within=0.02):
    """`within` is in standard errors. Another pilot sample moves the answer by a tenth of one."""
    assert other.n == fit.n
    for name in "loc", "scale", "mass":
        assert getattr(other, name) == pytest.approx(
            getattr(fit, name), abs=within * fit.stderr[name]
        )


def test_a_memory_map(large, tmp_path):
    np.save(tmp_path / "y.npy", large.astype(">f4"))
    assert_same(jaxpeak.fit(large), jaxpeak.fit(np.load(tmp_path / "y.npy", mmap_mode="r")))


def test_neither_chunks_nor_threads_change_the_answer(large, monkeypatch):
    fit = jaxpeak.fit(large)
    monkeypatch.setattr("jaxpeak._data.summarising.passes._CHUNK", 1000)
    threaded = jaxpeak.fit(large)
    monkeypatch.setattr("jaxpeak._data.summarising.passes._MOST_THREADS", 1)
    assert jaxpeak.fit(large).params == threaded.params
    assert_same(fit, threaded)


def test_a_dask_array_on_a_cluster(large):
    weights = np.linspace(1, 2, large.size)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with LocalCluster(**options) as cluster, Client(cluster):
        lazy = da.from_array(large, chunks=70_000)
        assert_same(jaxpeak.fit(large), jaxpeak.fit(lazy))
        assert_same(jaxpeak.fit(large, weights=weights), jaxpeak.fit(lazy, weights=weights))
        assert_same(jaxpeak.fit(large[large < 15]), jaxpeak.fit(lazy[lazy < 15]))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_array_is_binned_where_it_lies(large, kind):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(kind,))
    sharded = jax.device_put(large, NamedSharding(mesh, PartitionSpec("data")))
    assert_same(jaxpeak.fit(large), jaxpeak.fit(sharded))
    assert sharded._npy_value is None  # It was never gathered on the host.


@pytest.mark.slow
def test_a_large_padded_and_sharded_sample_under_jit(large):
    padded = np.append(large, np.full(100_000, np.nan, np.float32))
    mesh = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Explicit,))
    padded = jax.device_put(padded, NamedSharding(mesh, PartitionSpec("data")))
    assert_same(jaxpeak.fit(large), jax.jit(jaxpeak.fit)(padded), within=0.2)


@pytest.mark.parametrize("period", [1, 2, 49, 8192])
def test_order_cannot_bias_the_pilot(large, period):
    ordered = np.sort(large)[: large.size // period * period]
    assert_same(
        jaxpeak.fit(np.random.default_rng(0).permutation(ordered)),
        jaxpeak.fit(ordered.reshape(period, -1).T.ravel()),
        0.2,
    )


@pytest.mark.parametrize("size", [17_000, 2**16, 100_001])
def test_the_running_total_crosses_blocks(size):
    amounts = np.random.default_rng(0).integers(0, 3, size)
    np.testing.assert_array_equal(jax.jit(_running_total)(amounts), np.cumsum(amounts))


def test_a_few_values_among_many_missing(y):
    sparse = np.full(1_000_000, np.nan)
    sparse[123_456 : 123_456 + y.size] = y
    with pytest.warns(jaxpeak.FitWarning, match="999500 of"):
        assert_same(jaxpeak.fit(y), jaxpeak.fit(sparse), within=0.2)


@pytest.mark.parametrize("weights", [None, np.zeros(20000)])
def test_large_bad_input_names_its_cause(weights):
    with pytest.raises(ValueError, match="constant" if weights is None else "too few"):
        jaxpeak.fit(np.full(20000, 3.0), weights=weights)


@pytest.mark.slow
def test_float32_loses_no_counts_past_its_integer_range():
    n = 2**24 + 2**22 + 1
    y = np.zeros(n, np.float32)
    y[:5000] = np.random.default_rng(0).normal(size=5000)
    for run in lambda f: f, jax.jit:
        reduced = run(lambda y: reduce_sample(Sample(y), NORMAL, np.dtype(np.float32)))(y)
        assert reduced.n == n and reduced.atoms.weight.max() == pytest.approx(n - 5000, rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zeros_and_rounding_survive_the_cells_of_a_large_sample(dtype):
    """The values span more steps than there are cells, and many factors of ten."""
    y = np.random.default_rng(0).lognormal(4, 2, 60_000).round().astype(dtype)
    values, counts = np.unique(y, return_counts=True)
    spec = spec_of(dist.LogNormal)
    large, exact = (
        summary_of(sample, spec, np.dtype(np.float32), 144, None, None)
        for sample in (Sample(y), Sample(values, counts))
    )
    assert large.summary.resolution * large.frame.scale == pytest.approx(1)
    np.testing.assert_allclose(large.summary.strays, [np.sum(y == 0) / np.sum(y > 0), 0])
    np.testing.assert_allclose(
        *(x.frame.restore(x.summary.window.ends[0]) for x in (large, exact)), rtol=1e-5
    )


def on_four_devices(values, kind=AxisType.Auto):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(kind,))
    return jax.device_put(values, NamedSharding(mesh, PartitionSpec("data")))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_sharded_array_inside_its_mesh(large, kind):
    sharded = on_four_devices(large, kind)
    with jax.set_mesh(sharded.sharding.mesh):
        fit = jaxpeak.fit(sharded)
    assert_same(jaxpeak.fit(large), fit)


@pytest.mark.parametrize(
    "form",
    [
        lambda w: w * 1e-60,
        lambda w: w * 1e200,
        lambda w: w.astype(">f8"),
        lambda w: np.ma.masked_array(w, False),
    ],
    ids=["tiny", "huge", "big-endian", "masked"],
)
def test_host_weights_beside_sharded_or_traced_values(large, form):
    weights = np.linspace(1, 2, large.size)
    expected = jaxpeak.fit(large, weights=weights)
    assert_same(expected, jaxpeak.fit(on_four_devices(large), weights=form(weights)))
    y, weights = large[:300], weights[:300]
    traced = jax.jit(lambda y: jaxpeak.kde(y, weights=form(weights)).cdf(1.0))(y)
    assert traced == pytest.approx(float(jaxpeak.kde(y, weights=weights).cdf(1.0)), abs=1e-4)


def test_sharded_integers_keep_a_large_offset(large):
    values = (20 * large).round().astype(np.int32) + 1_700_000_000
    fit, sharded = jaxpeak.fit(values), jaxpeak.fit(on_four_devices(values))
    assert sharded.converged and sharded.loc == np.float32(fit.loc)
    np.testing.assert_allclose([sharded.scale, sharded.mass], [fit.scale, fit.mass], rtol=1e-3)


@pytest.mark.parametrize(("size", "times"), [(10_000, 1), (400_000, 2)])
def test_a_dask_source_is_computed_at_most_twice(large, size, times):
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    source = da.from_array(large[:size], size // 4).map_blocks(read, meta=large[:0])
    jaxpeak.fit(source + 1, weights=source / 1000 + 1)
    assert sum(reads) == times * size


def test_a_bad_weight_that_the_pilot_misses_is_refused(large):
    weights = np.ones(large.size)
    weights[12345] = -1
    for values in large, da.from_array(large, 70_000), on_four_devices(large):
        with pytest.raises(ValueError, match="not negative"):
            jaxpeak.fit(values, weights=weights)
