"""Rounding that a flat field or interpolation has blurred is still rounding."""

import jax
import numpy as np
import pytest

import jaxpeak
from jaxpeak._data.checking.sample import Sample
from jaxpeak._data.summarising.tally import exact_atoms
from jaxpeak._data.summarising.ties import merge_blurred_levels


def pixels(n, noise, spread, interpolated):
    """Return whole numbers around 100.3, of which some are interpolated, after a flat field."""
    rng = np.random.default_rng(0)
    frames = rng.normal(100.3, noise, (5, n)).round()
    y = np.where(rng.random(n) < interpolated, frames[1:].mean(axis=0), frames[0])
    return y / rng.normal(1, spread, n)


@pytest.mark.parametrize("n", [4096, 50_000])
@pytest.mark.parametrize("noise", [0.7, 1, 4])
@pytest.mark.parametrize(("spread", "interpolated"), [(1e-5, 0), (1e-3, 0), (0, 0.01)])
def test_blurred_levels_are_one_peak(n, noise, spread, interpolated):
    fit = jaxpeak.fit(pixels(n, noise, spread, interpolated))
    np.testing.assert_allclose([fit.loc, fit.scale], [100.3, noise], atol=0.07 * noise)
    assert fit.mass > 0.95


def groups(rng, shares):
    return rng.normal(10 * rng.choice(len(shares), 4096, p=shares))


NOT_BLURRED = {
    "normal": lambda rng: rng.normal(size=4096),
    "exponential": lambda rng: rng.exponential(size=4096),
    "uniform": lambda rng: rng.random(4096),
    "three groups": lambda rng: groups(rng, [0.2, 0.6, 0.2]),
    "falling groups": lambda rng: groups(rng, [0.4, 0.3, 0.2, 0.1]),
    "a hill of groups": lambda rng: groups(rng, [0.1, 0.2, 0.4, 0.2, 0.1]),
    "copies": lambda rng: np.repeat(rng.normal(size=60), 100),
    "exactly rounded": lambda rng: rng.normal(100.3, 1, 4096).round(),
    "heaps": lambda rng: np.append(rng.normal(68, 8, 3000), 5 * rng.normal(13.6, 1.6, 999).round()),
}


@pytest.mark.parametrize("name", NOT_BLURRED)
def test_other_samples_are_left_as_they_are(name):
    atoms = exact_atoms(Sample(NOT_BLURRED[name](np.random.default_rng(1))))
    merged, step = merge_blurred_levels(atoms)
    assert step == 0
    np.testing.assert_array_equal(merged, atoms)


def test_jax_finds_the_same_levels():
    atoms = exact_atoms(Sample(pixels(1000, 1, 1e-3, 0)))
    merged, step = merge_blurred_levels(atoms)
    traced, traced_step = jax.jit(merge_blurred_levels)(atoms)
    assert step == pytest.approx(1, abs=0.03) and traced_step == pytest.approx(step, abs=0.01)
    np.testing.assert_allclose(traced.values, merged.values, atol=0.01)
