"""`fit_multivariate` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cloud_problems import cloud_problem

from jaxpeak import Status, fit_multivariate

pytestmark = pytest.mark.slow


def test_a_batch_agrees_with_single_fits_and_isolates_bad_input(cloud):
    batch = jnp.asarray([cloud, 2 * cloud[:, ::-1], cloud * [1, 0]])
    fits = jax.jit(jax.vmap(fit_multivariate))(batch)
    assert fits.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.BAD_INPUT]
    single = fit_multivariate(cloud)
    np.testing.assert_allclose(fits.loc[:2], [single.loc, 2 * single.loc[::-1]], atol=2e-3)
    np.testing.assert_allclose(fits.interval()["loc"][0][0], single.interval()["loc"][0], atol=0.01)
    assert np.isnan(fits.loc[2]).all() and "batch" in repr(fits)
    memberships = jax.vmap(lambda fit, x: fit.membership(x))(fits, batch)
    np.testing.assert_allclose(memberships[0], single.membership(cloud), atol=0.01)


def test_the_gradient_is_that_of_finite_differences(x64):
    def estimate(x):
        fit = fit_multivariate(x)
        return fit.loc[0] + fit.covariance[0, 1] + fit.mass

    gradient, errors = jax.jit(jax.grad(estimate)), []
    for number in 0, 1, 2, 3, 5, 6, 7, 8:
        problem = cloud_problem(50_000 + number, 600, 2)
        x = np.linalg.solve(np.linalg.cholesky(problem.covariance), problem.x.T).T
        step = 1e-4 * np.random.default_rng(number).normal(size=x.shape)
        found, difference = gradient(x), (estimate(x + step) - estimate(x - step)) / 2
        errors.append(abs(np.sum(found * step) - difference) / (1e-4 * np.linalg.norm(found)))
    assert np.median(errors) < 1e-3 and max(errors) < 0.02


def test_a_shift_of_the_rows_shifts_the_peak_in_float32(cloud):
    x = jnp.asarray(np.vstack([cloud, [[1e9, 0], [np.nan, 1]]]))
    gradient = jax.grad(lambda x: fit_multivariate(x).loc[0])(x)
    np.testing.assert_allclose(gradient.sum(axis=0), [1, 0], atol=2e-3)
    np.testing.assert_allclose(gradient[-2:], 0, atol=1e-6)


def test_the_gradients_in_weights_and_known_errors_are_those_of_finite_differences(x64, cloud):
    def estimate(theta):
        weights = 1 + jnp.where(cloud[:, 0] > 3, theta[0], 0)
        fit = fit_multivariate(cloud, weights=weights, sigma=theta[1:])
        return fit.scale[0] + fit.interval()["loc"][0][0] + fit.interval()["loc"][1][0]

    theta, steps = np.array([0.5, 0.3, 0.6]), 1e-4 * np.eye(3)
    differences = [(estimate(theta + step) - estimate(theta - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(estimate))(theta), differences, atol=1e-3)


@pytest.mark.slowest
def test_near_looks_closer_under_jit():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(5000, 2)), rng.normal(1, 0.01, (25, 2))])
    fits = jax.jit(jax.vmap(lambda near: fit_multivariate(x, near=near)))(
        jnp.array([[1.0, 1], [9, 9]])
    )
    assert fits.status.tolist() == [Status.CONVERGED, Status.NO_PEAK]
    np.testing.assert_allclose(fits.loc[0], x[5000:].mean(axis=0), atol=0.005)
