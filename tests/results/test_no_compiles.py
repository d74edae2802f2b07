"""On concrete data, the methods of a result compile nothing for a new length or a new result."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import slow
from matplotlib.figure import Figure
from scipy import stats

import jaxpeak
from jaxpeak._runtime.rowwise import ROWS, rowwise

ARRAYS = {"NumPy": np.asarray, "JAX": lambda x: jax.device_put(np.float32(x))}


def straight(p, x):
    return p[0] + p[1] * jnp.asarray(x)


TRENDS = {
    "linear": {"model": "linear"},
    "smooth": {},
    "function": {"model": straight, "start": np.array([1.0, 2.0])},
    "Gumbel": {"model": "linear", "family": dist.Gumbel},
}


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("estimator", [jaxpeak.fit, jaxpeak.fit_peaks, jaxpeak.plugin_em])
def test_the_methods_of_a_fit(y, estimator, kind, compilations):
    for n in 500, 333:
        sample, levels = map(ARRAYS[kind], (y[:n], np.linspace(0.1, 0.9, n // 10)[:, None]))
        result = estimator(sample)
        compilations.clear()
        found = result.membership(sample), result.quantile(levels), result.interval()
        if estimator is not jaxpeak.fit_peaks:
            assert result.q_values(sample).shape == (n,)
        jaxpeak.plot(result, sample, ax=Figure().subplots(), residuals=True)
    assert not compilations
    assert isinstance(found[0], jax.Array) and isinstance(found[1][0], type(sample))


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("name", ["linear", *slow("smooth", "function", "Gumbel")])
def test_the_methods_of_a_trend(line, name, kind, compilations):
    for n in 800, 555:
        x, y = (ARRAYS[kind](column[:n]) for column in line[:2])
        trend = jaxpeak.fit_trend(x, y, **TRENDS[name])
        compilations.clear()
        found = trend.membership(x, y), trend.z_scores(x, y), trend.at(x).quantile(0.9)[0]
        jaxpeak.plot(trend, y, x=x, ax=Figure().subplots(), residuals=True)
    assert not compilations
    assert all(isinstance(column, type(x)) and column.shape == (n,) for column in found)


@pytest.mark.parametrize("n", [0, 1, ROWS, 2 * ROWS + 1])
def test_membership_is_bayes_rule_in_every_block(y, n):
    fit, x = jaxpeak.fit(y), np.linspace(5, 30, n)
    peak = fit.mass * stats.norm.pdf(x, fit.loc, fit.scale)
    rest = (1 - fit.mass) * np.exp(fit.background.log_prob(x))
    np.testing.assert_allclose(fit.membership(x), peak / (peak + rest), atol=1e-5)


def test_concrete_rows_may_meet_a_traced_function():
    rows = np.arange(5, dtype=np.float32)
    assert jax.grad(lambda a: rowwise(lambda x: a * x, rows, size=2).sum())(1.0) == rows.sum()
