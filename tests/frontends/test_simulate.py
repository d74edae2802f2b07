"""Simulation studies."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpeak


def sampler(key):
    return 3 + jax.random.normal(key, (300,))


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_study_does_not_depend_on_the_batch_size(capsys, generator):
    def estimator(y):
        return {"median": jnp.median(y), "first": y[:2]}

    key = jax.random.key(4, impl=generator)
    expected = [estimator(sampler(jax.random.fold_in(key, seed))) for seed in range(11)]
    for batch_size in 1, 2, None:
        results = jaxpeak.simulate(sampler, estimator, 11, key=key, batch_size=batch_size)
        for name, stacked in results.items():
            np.testing.assert_allclose(stacked, [row[name] for row in expected], rtol=3e-7)
    assert "11/11" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_of_fits_across_devices():
    fits = jaxpeak.simulate(sampler, jaxpeak.fit, 10, batch_size=2, progress=False)
    last = jaxpeak.fit(sampler(jax.random.fold_in(jax.random.key(0), 9)))
    assert fits.converged.all() and fits.loc[9] == pytest.approx(float(last.loc), abs=1e-4)


@dataclasses.dataclass
class Shifted:
    """A sampler that cannot be hashed, and that changes."""

    shift: float

    def __call__(self, key):
        return sampler(key) + self.shift


def test_a_study_sees_a_sampler_as_it_is_now():
    changing = Shifted(0.0)
    first = jaxpeak.simulate(changing, jnp.mean, 4, progress=False)
    changing.shift = 5.0
    second = jaxpeak.simulate(changing, jnp.mean, 4, progress=False)
    np.testing.assert_allclose(second - first, 5, atol=1e-5)


def test_a_study_inside_a_mesh():
    expected = jaxpeak.simulate(sampler, jnp.mean, 8, progress=False)
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"))):
        found = jaxpeak.simulate(sampler, jnp.mean, 8, progress=False)
    np.testing.assert_array_equal(found, expected)


def test_a_grid_has_an_axis_for_each_keyword_in_turn():
    """The size cannot be traced, and stands between two keywords that can."""

    def draw(key, shift, n, scale):
        return shift + scale * jax.random.normal(key, (n,))

    grid = {"shift": [0, 5], "n": [10, 30], "scale": np.array([1.0, 2.0, 3.0])}
    means = jaxpeak.simulate(draw, jnp.mean, 5, grid=grid, batch_size=4, progress=False)
    assert means.shape == (2, 2, 3, 5)
    for i, j, k, seed in (0, 0, 0, 0), (1, 0, 2, 3), (0, 1, 1, 4):
        key = jax.random.fold_in(jax.random.key(0), seed)
        expected = draw(key, grid["shift"][i], grid["n"][j], float(grid["scale"][k])).mean()
        assert means[i, j, k, seed] == pytest.approx(float(expected), abs=1e-5)


def test_a_grid_compiles_once_and_a_new_sampler_leaves_the_estimator_compiled(monkeypatch):
    samplers, estimators = {}, {}
    module = sys.modules[jaxpeak.simulate.__module__]
    monkeypatch.setattr(module, "_samplers", samplers)
    monkeypatch.setattr(module, "_estimators", estimators)
    for factor in 2.0, 3.0:

        def draw(key, shift, factor=factor):
            return factor * sampler(key) + shift

        jaxpeak.simulate(draw, jnp.mean, 4, grid={"shift": [0.0, 1.0, 2.0]}, progress=False)
    assert (len(samplers), len(estimators)) == (2, 1)


def test_a_study_sees_the_large_arrays_that_its_functions_read():
    for shift in 0, 100:
        pool = shift + jnp.linspace(0, 1, 1000)
        offsets = np.full(1000, shift, np.float32)
        means = jaxpeak.simulate(
            jax.jit(lambda key, pool=pool: jax.random.choice(key, pool, (1000,))),
            lambda y, offsets=offsets: jnp.mean(y + offsets),
            4,
            progress=False,
        )
        np.testing.assert_allclose(means, 2 * shift + 0.5, atol=0.05)


@pytest.mark.parametrize("grid", [[1, 2], {"shift": 3}, {"shift": []}, {"shift": "ab"}])
def test_a_bad_grid_names_its_cause(grid):
    with pytest.raises((TypeError, ValueError), match="grid"):
        jaxpeak.simulate(sampler, jnp.mean, 4, grid=grid)


def test_estimators_that_read_different_parts_of_a_sample_are_told_apart():
    def pair(key):
        return sampler(key), sampler(key) + 10

    first = jaxpeak.simulate(pair, lambda sample: sample[0].mean(), 4, progress=False)
    second = jaxpeak.simulate(pair, lambda sample: sample[1].mean(), 4, progress=False)
    np.testing.assert_allclose(second - first, 10, atol=1e-4)


def test_a_grid_keeps_pythons_arithmetic():
    def draw(key, power, flag, index):
        return jnp.zeros(3) + 10**power + 100 * (flag is True) + jnp.array([0.0, 1e3])[index]

    grid = {"power": [-2, 1], "flag": [False, True], "index": [1]}
    means = jaxpeak.simulate(draw, jnp.mean, 1, grid=grid, progress=False)
    np.testing.assert_allclose(means[..., 0, 0] - 1e3, [[0.01, 100.01], [10, 110]], atol=1e-3)
