"""`peak_loss` against least squares on the peak's own rows, and its invariances."""

import functools

import compiling
import contamination
import jax
import jax.numpy as jnp
import losses
import numpy as np
import optax
import pytest

import jaxpeak

ROWS = 256


@jax.jit
def values_and_slopes(predictions, targets):
    values, pull_back = jax.vjp(lambda p: jaxpeak.peak_loss(p, targets), predictions)
    return values, pull_back(jnp.ones_like(values))[0]


@pytest.fixture
def residuals():
    return contamination.noise("floor", np.random.default_rng(0), ROWS)[0].astype(np.float32)


@functools.partial(jax.jit, compiler_options=compiling.OPTIMISED)
def fitted_line(x, y):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 500))

    def step(carry, _):
        line, state = carry
        slope = jax.grad(lambda line: jaxpeak.peak_loss(line[0] + line[1] * x, y).mean())(line)
        updates, state = optimiser.update(slope, state)
        return (line + updates, state), None

    return jax.lax.scan(step, (jnp.zeros(2), optimiser.init(jnp.zeros(2))), length=500)[0][0]


@pytest.mark.parametrize("kind", contamination.KINDS)
def test_a_line_is_nearly_that_through_the_peaks_own_rows(kind):
    errors = []
    for rng in map(np.random.default_rng, range(20)):
        x = rng.normal(size=600)
        noise, own = contamination.noise(kind, rng, x.size)
        y = 5 - 2 * x + noise
        with jax.numpy_dtype_promotion("standard"):  # optax relies on it.
            errors.append([fitted_line(x, y), np.polyfit(x[own], y[own], 1)[::-1]])
    ours, oracle = np.sqrt(((np.array(errors) - [5, -2]) ** 2).mean(axis=(0, 2)))
    assert ours < (1.1 if kind == "clean" else 2) * oracle


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_shift_the_value_and_scale_the_gradient(residuals, unit):
    values, slopes = values_and_slopes(0 * residuals, residuals)
    scaled, scaled_slopes = values_and_slopes(0 * residuals, residuals * np.float32(unit))
    np.testing.assert_allclose(scaled, values + float(np.log(unit)), atol=1e-3)
    np.testing.assert_allclose(scaled_slopes * unit, slopes, atol=1e-4)


def test_the_mean_falls_as_the_fit_improves(residuals):
    x = np.linspace(-1, 1, ROWS, dtype=np.float32)
    for misfit in x, np.ones_like(x):
        means = [values_and_slopes(size * misfit, residuals)[0].mean() for size in (30, 8, 2, 0)]
        assert np.all(np.diff(means) < 0)


def test_nan_targets_are_left_out(residuals):
    gappy = np.where(np.arange(ROWS) % 4 == 0, np.nan, residuals)
    kept = gappy[~np.isnan(gappy)]
    found = np.array(values_and_slopes(0 * residuals, gappy))
    np.testing.assert_allclose(found[:, ::4], 0)
    np.testing.assert_allclose(
        found[:, ~np.isnan(gappy)], values_and_slopes(0 * kept, kept), atol=1e-4
    )


def test_each_output_has_its_own_scale(residuals):
    targets = np.stack([residuals, 1000 * residuals[::-1], np.nan * residuals], axis=1)
    found = np.array(values_and_slopes(np.zeros_like(targets), targets))
    for column in range(3):
        alone = values_and_slopes(0 * residuals, targets[:, column])
        np.testing.assert_allclose(found[..., column], alone, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: 0 * r,
        lambda r: 0 * r + 7,
        lambda r: np.where(np.arange(ROWS) % 3, 0, r),
        lambda r: np.where(np.arange(ROWS) % 9, r, np.inf),
        lambda r: np.where(np.arange(ROWS) % 3, r, -3e38),
        lambda r: np.where(np.arange(ROWS), np.nan, r),
    ],
    ids=["exact", "constant", "ties", "infinite", "huge", "one usable"],
)
def test_awkward_batches_stay_finite(residuals, change):
    found = values_and_slopes(0 * residuals, change(residuals).astype(np.float32))
    assert np.isfinite(found).all()


def test_a_nan_prediction_is_not_hidden(residuals):
    predictions = np.where(np.arange(ROWS) == 5, np.nan, 0 * residuals)
    assert np.isnan(values_and_slopes(predictions, residuals)[0].mean())


@pytest.mark.parametrize(
    ("shapes", "cause"), [([(40, 1), (40,)], "must match"), ([(), ()], "needs a batch")]
)
def test_bad_shapes_name_their_cause(shapes, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpeak.peak_loss(*map(np.zeros, shapes))


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["narrow bump", "jump"])
def test_a_network_learns_what_looks_like_outliers_at_first(feature):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        x, y, count, truth = losses.problem(feature, 0)
        ours, squared = (
            np.std(losses.train(losses.LOSSES[name], 128, jax.random.key(0), x, y, count) - truth)
            for name in ("`peak_loss`", "Squared")
        )
    assert ours < 1.3 * squared
