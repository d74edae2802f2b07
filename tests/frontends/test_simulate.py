"""Simulation studies."""

import dataclasses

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
