"""How `peak_stats` reads its lanes, and passes through JAX's transformations."""

import collections

import astropy.units as u
import dask
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.nddata import CCDData
from derivatives import errors_of_the_gradient

import jaxpeak
from jaxpeak import FitWarning, Status, peak_stats
from jaxpeak._data.checking.lanes import as_lanes


def sky(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(100, 5, shape) + (rng.random(shape) < 0.2) * rng.exponential(40, shape)


def assert_same(found, expected, rtol=1e-4):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=rtol), found, expected)


def lane(stats, index):
    return jax.tree.map(lambda x: x[index], stats)


def test_axes_are_as_in_numpy():
    y = sky(10, 3, 12, 4)
    stats = peak_stats(y, (0, -2))
    assert stats.loc.shape == stats.interval()["mass"][0].shape == (3, 4)
    assert_same(lane(stats, (2, 1)), peak_stats(y[:, 2, :, 1].ravel()))
    assert_same(peak_stats(y), peak_stats(y.ravel(), 0))


@pytest.mark.parametrize("length", [12, 100, 257, 3000])
def test_bad_lanes_get_a_status_and_spoil_no_other(length):
    y = sky(7, length)
    expected, short = peak_stats(y[0]), peak_stats(y[6, :10])
    y[1], y[2], y[3, 2:], y[4], y[6, 10:] = np.nan, 7.5, np.inf, -np.inf, np.nan
    y[5] = np.where(np.arange(length) % 2, 1.7e308, -1.7e308)
    with pytest.warns(FitWarning, match="Left out .* 5 of 7 lanes are doubtful") as caught:
        stats = peak_stats(y, 1)
    assert len(caught) == 1
    assert_same([lane(stats, 0), lane(stats, 6)], [expected, short])
    assert stats.n[[1, 3, 4]].tolist() == [0, 2, 0] and np.isnan(stats.loc[[1, 3, 4]]).all()
    assert np.all(stats.status[[1, 3, 4]] == Status.BAD_INPUT)
    assert (stats.loc[2], stats.scale[2], stats.status[2]) == (7.5, 0, Status.COLLAPSED)


CONTAINERS = {
    "masked": np.ma.masked_array,
    "big-endian": lambda y, mask: np.where(mask, np.nan, y).astype(">f4"),
    "masked integers": lambda y, mask: np.ma.masked_array(y.astype(">i2"), mask),
    "CCDData": lambda y, mask: CCDData(y, mask=mask, unit="adu"),
    "quantity": lambda y, mask: np.where(mask, np.inf, y) * u.Jy,
    "Dask": lambda y, mask: da.ma.masked_array(da.from_array(y, (30, 2)), mask),
    "JAX": lambda y, mask: jnp.asarray(np.where(mask, np.nan, y)),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_give_the_same_and_stay_unchanged(name):
    y, mask = sky(120, 5).round(), np.broadcast_to(np.arange(120)[:, None] >= 100, (120, 5))
    before = y.copy()
    with pytest.warns(FitWarning, match="Left out 100 values"):
        stats = peak_stats(CONTAINERS[name](y, mask), 0)
    assert_same(stats, peak_stats(before[:100], 0))
    assert isinstance(stats.loc, jax.Array if name == "JAX" else np.ndarray)
    np.testing.assert_array_equal(y, before)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("jaxpeak._data.checking.lanes._VALUES_AT_A_TIME", 150_000)
    monkeypatch.setattr("jaxpeak._peak_stats.api._LONGEST", 200_000)


@pytest.mark.parametrize("lazy", [np.asanyarray, lambda y: da.from_array(y, (7, 20, 33))])
def test_a_stack_in_many_parts_keeps_its_order(tmp_path, small_parts, lazy):
    levels = 50.0 * np.arange(4200).reshape(60, 70)
    np.save(tmp_path / "stack.npy", sky(100, 60, 70) + levels)
    stats = peak_stats(lazy(np.load(tmp_path / "stack.npy", mmap_mode="r")), 0)
    np.testing.assert_allclose(stats.loc, 100 + levels, atol=4)


def delayed_frames(frames):
    """Return a Dask stack with one task for each frame, and how often each has been read."""
    reads = collections.Counter()

    def read(index):
        reads[index] += 1
        return frames[index]

    tasks = map(dask.delayed(read), range(len(frames)))
    return da.stack([da.from_delayed(task, frames.shape[1:], float) for task in tasks]), reads


@pytest.mark.parametrize("chunks", [(1, -1, -1), (10, 35, -1), (-1, 20, -1)])
def test_dask_frames_are_computed_once(small_parts, chunks):
    frames = sky(100, 70, 70)
    lazy, reads = delayed_frames(frames)
    assert_same(peak_stats(lazy.rechunk(chunks), 0), peak_stats(frames, 0))
    assert set(reads.values()) == {1}


def test_masks_and_weights_share_that_one_computation(small_parts):
    frames = sky(100, 70, 70)
    lazy, reads = delayed_frames(frames)
    lanes = as_lanes(0, da.ma.masked_greater(lazy, 110), weights=1 / lazy)
    lane = lanes.loadable()[0].loaded().lane(0)
    pixel = frames[:, 0, 0]
    np.testing.assert_array_equal(lane["y"], np.where(pixel > 110, np.nan, pixel))
    np.testing.assert_array_equal(lane["weights"], 1 / pixel)
    assert set(reads.values()) == {1}


def test_chunks_of_whole_lanes_need_no_temporary_file(small_parts):
    parts = as_lanes(0, da.zeros((100, 70, 70), chunks=(-1, 10, -1))).loadable()
    assert len(parts) > 2 and all(isinstance(part.arrays["y"], da.Array) for part in parts)


def test_a_long_run_writes_no_progress_bar_to_a_log(monkeypatch, capsys):
    monkeypatch.setattr("jaxpeak._runtime.batching.LONG_WORK", 0)
    peak_stats(sky(100, 3), 0)
    assert not capsys.readouterr().err


def test_a_very_long_lane_is_thinned_whatever_its_order(small_parts):
    y = np.sort(np.random.default_rng(0).normal(10.3, 0.8, 900_000)).round()
    stats = peak_stats(np.append(y, np.full(100_000, 500)).reshape(100, -1))
    assert stats.n == 1_000_000 and stats.stderr["loc"] == pytest.approx(0.8 / 900, rel=0.3)
    np.testing.assert_allclose([stats.loc, stats.scale, stats.mass], [10.3, 0.8, 0.9], atol=0.004)


def test_new_shapes_compile_nothing(compilations):
    peak_stats(sky(100, 3), 0), peak_stats(sky(3000))
    compilations.clear()
    for shape in (90, 2, 5), (128, 700), (70,), (300, 3), (5000, 2):
        assert peak_stats(sky(*shape), 0).interval()["loc"][0].shape == shape[1:]
    assert not compilations


@pytest.mark.parametrize(
    ("y", "axis", "error", "match"),
    [
        ([], None, ValueError, "empty"),
        (np.ones((2, 9)), 0, ValueError, "at least 3 values"),
        ([1, 2, np.nan, np.nan], None, ValueError, "at least 3 finite"),
        (np.ones(9), 1, ValueError, "out of bounds"),
        (np.ones(9), 0.5, TypeError, "whole number"),
        (["a", "b", "c"], None, TypeError, "text"),
    ],
)
def test_bad_input_names_its_cause(y, axis, error, match):
    with pytest.raises(error, match=match):
        peak_stats(y, axis)


@pytest.mark.parametrize("length", [100, pytest.param(700, marks=pytest.mark.slow)])
def test_jit_vmap_and_grad_agree_with_plain_calls(length):
    y = sky(5, length)
    y[1, 60:], y[2], y[3] = np.nan, np.nan, 4
    y[4] = (y[4] / 5).round() + 0.05 * np.sin(y[0])  # These are blurred levels.
    with pytest.warns(FitWarning):
        expected = peak_stats(y, 1)

    def loc(y):
        stats = peak_stats(y)
        return stats.loc, (stats, stats.interval())

    gradient, found = jax.jit(jax.vmap(jax.grad(loc, has_aux=True)))(y)
    assert_same(found, (expected, expected.interval()), rtol=1e-3)
    np.testing.assert_allclose(gradient.sum(axis=1), [1, 1, 0, 1, 1], atol=1e-3)
    assert np.abs(np.asarray(gradient)[y > 220]).max() < 1e-9


@pytest.mark.parametrize("length", [20, pytest.param(700, marks=pytest.mark.slow)])
def test_the_gradient_matches_finite_differences(x64, length):
    def total(y):
        stats = peak_stats(y)
        return stats.loc + stats.scale + stats.mass

    assert np.quantile(errors_of_the_gradient(total, sky(20, length)), 0.9) < 1e-6


def test_a_long_run_of_fit_points_to_peak_stats(monkeypatch):
    y = sky(2, 100)
    monkeypatch.setattr("jaxpeak._fit.lanes._SECONDS_PER_LANE", 45.0)
    with pytest.warns(FitWarning, match="2 lanes may take 2 min.*peak_stats"):
        jaxpeak.fit(y, axis=1)
