"""Smooth trends, functions, other families and JAX's transformations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from derivatives import errors_of_the_gradient
from scipy import interpolate, optimize, stats

import jaxpeak
from jaxpeak import FitWarning
from jaxpeak._family.probe import spec_of
from jaxpeak._trend.model.location_scale import as_location_scale
from jaxpeak._trend.model.spline import KNOT_LEVELS, _b_splines, spline_over
from jaxpeak.families import BoxCoxNormal

PLACES = np.linspace(0.05, 0.95, 19)


def wave(x):
    return 6 * np.sin(7 * x)


def test_the_basis_is_scipys_and_only_lines_go_unpenalised():
    knots, x = np.cumsum(np.random.default_rng(0).random(14)), np.linspace(0, 1, 50)
    x = knots[3] + 0.99 * x * (knots[-4] - knots[3])
    np.testing.assert_allclose(
        _b_splines(knots, x), interpolate.BSpline.design_matrix(x, knots, 3).toarray(), atol=1e-12
    )
    spline = spline_over(stats.lognorm.ppf(np.linspace(0.01, 0.99, KNOT_LEVELS), 1))
    assert np.flatnonzero(spline.penalty == 0).tolist() == [0, 1]
    assert np.corrcoef(spline.table[:, 1], spline.nodes)[0, 1] == pytest.approx(1)
    assert np.linalg.matrix_rank(spline.table) == spline.penalty.size


@pytest.mark.parametrize(
    "others",
    [
        lambda x, rng: rng.uniform(-25, 25, x.size),
        lambda x, rng: wave(x) + 3 + rng.exponential(6, x.size),
        lambda x, rng: rng.normal(wave(x) + 6),
        lambda x, rng: rng.normal(wave(x) + 30 * (x - 0.4)),
        lambda x, rng: rng.normal(20 * x - 10),
    ],
    ids=["floor", "tail", "parallel", "crossing", "straight"],
)
def test_a_curve_is_followed_through_any_background(others):
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    trend = jaxpeak.fit_trend(x, np.append(rng.normal(wave(x[:620])), others(x[620:], rng)))
    peak = trend.at(PLACES)
    low, high = peak.interval()["loc"]
    assert np.sqrt(np.mean((peak.loc - wave(PLACES)) ** 2)) < 0.25
    assert np.mean((low < wave(PLACES)) & (wave(PLACES) < high)) > 0.8
    assert (np.median(peak.scale), trend.mass) == pytest.approx((1, 0.62), rel=0.12)


def test_the_scale_and_the_mass_vary_only_where_the_data_do():
    rng = np.random.default_rng(0)
    x, floor = rng.random(1000), rng.uniform(-40, 40, 1000)
    y = np.where(rng.random(1000) < 0.9 - 0.5 * x, rng.normal(wave(x), 0.5 + x), floor)
    peak = jaxpeak.fit_trend(x, y).at(PLACES)
    np.testing.assert_allclose(peak.scale, 0.5 + PLACES, rtol=0.25)
    np.testing.assert_allclose(peak.mass, 0.9 - 0.5 * PLACES, atol=0.1)
    level = jaxpeak.fit_trend(x, np.where(rng.random(1000) < 0.7, rng.normal(5 * x), floor))
    peak = level.at(PLACES)
    assert np.ptp(peak.scale) < 0.15 and np.ptp(peak.mass) < 0.1
    assert np.abs(peak.loc - 5 * PLACES).max() < 0.2
    with pytest.raises(AttributeError, match=r"trend\.at"):
        level.interval()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(level)).at(PLACES).loc, peak.loc)


@pytest.mark.parametrize("family", [dist.Gumbel, dist.LogNormal, dist.Weibull, BoxCoxNormal])
def test_moving_a_family_moves_its_quantiles(family):
    loc_scale, levels = as_location_scale(spec_of(family)), jnp.array([0.1, 0.5, 0.9])
    params = dict(zip(loc_scale.spec.names, [1.2, 0.7, 0.3], strict=False))
    unbound = loc_scale.spec.support.unbound

    def level_of(params, y):
        with jax.numpy_rank_promotion("allow"):
            return family(**params).cdf(y)

    y, moved = jnp.exp(levels), loc_scale.moved(loc_scale.widened(params, 1.5), np.float64(0.4))
    there = loc_scale.spec.support.bound(0.4 + 1.5 * unbound(y))
    np.testing.assert_allclose(level_of(moved, there), level_of(params, y), atol=1e-5)


@pytest.mark.slow
def test_box_cox_gives_continuous_reference_limits():
    rng = np.random.default_rng(0)
    age = rng.random(1000)
    median, spread = 20 + 50 * age**2, 0.3 - 0.15 * age
    y = median * np.exp(spread * rng.normal(size=1000)) * np.where(rng.random(1000) < 0.15, 4, 1)
    y[:10] = 0  # The family cannot produce these.
    trend = jaxpeak.fit_trend(age, y, family=BoxCoxNormal)
    truth = (20 + 50 * PLACES**2) * np.exp(1.96 * (0.3 - 0.15 * PLACES))
    limit, low, high = trend.at(PLACES).quantile(0.975, level=0.95)
    np.testing.assert_allclose(limit, truth, rtol=0.1)
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert trend.membership(age, y)[:10].max() == 0 and trend.mass == pytest.approx(0.84, abs=0.04)
    np.testing.assert_allclose(trend.z_scores(PLACES, limit), 1.96, atol=1e-3)


def decay(params, x):
    return params["height"] * jnp.exp(-params["rates"][0] * x) + params["rates"][1]


@pytest.mark.slow
@pytest.mark.parametrize("m_step", [None, optax.adam(0.05)], ids=["gauss-newton", "optax"])
def test_a_function_of_a_pytree(m_step):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 250)
    y = np.append(rng.normal(3 * np.exp(-0.8 * x[:150]) + 1, 0.1), rng.uniform(0, 6, 100))
    best, covariance = optimize.curve_fit(
        lambda x, a, k, c: a * np.exp(-k * x) + c, x[:150], y[:150]
    )
    trend = jaxpeak.fit_trend(
        x, y, model=decay, start={"height": 1, "rates": np.array([0.2, 0])}, m_step=m_step
    )
    found, errors = (
        np.hstack([x["height"], x["rates"]]) for x in (trend.coefficients, trend.stderr)
    )
    assert np.all(np.abs(found - best) < errors) and "rates[1]" in str(trend)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.45)
    np.testing.assert_allclose(trend.at(x).loc, decay(trend.coefficients, x), rtol=1e-5)


@pytest.mark.slow
def test_jit_vmap_and_grad(line):
    x, y = (column[:250] for column in line[:2])

    def slope(y):
        trend = jaxpeak.fit_trend(x, y, model="linear")
        return trend.coefficients[1], trend

    rows = np.stack([y, np.full_like(y, np.nan)])
    (slopes, trends), gradients = jax.jit(jax.vmap(jax.value_and_grad(slope, has_aux=True)))(rows)
    assert trends.status.tolist() == [jaxpeak.Status.CONVERGED, jaxpeak.Status.BAD_INPUT]
    assert slopes[0] == pytest.approx(slope(y)[0], abs=1e-4) and np.isnan(slopes[1])
    np.testing.assert_allclose(trends.interval()[0][0], slope(y)[1].interval()[0], atol=2e-3)
    # Adding a line to y adds its slope, and rows that the line never comes near have no pull.
    gradient, far = np.asarray(gradients[0]), (y < -4) | (y > 26)
    np.testing.assert_allclose([gradient.sum(), gradient @ x], [0, 1], atol=0.01)
    assert np.abs(gradient[far]).max() < 0.01 * np.abs(gradient).max()
    # Random steps alone can cancel, and leave less than float32 resolves.
    step = 2e-3 * (np.random.default_rng(0).normal(size=250) + np.sign(gradient))
    assert gradient @ step == pytest.approx((slope(y + step)[0] - slope(y - step)[0]) / 2, rel=0.05)


@pytest.mark.parametrize("mass", [1, 0.7])
@pytest.mark.slow
def test_a_jump_warns_and_leaves_the_rest_of_the_curve_smooth(mass):
    """Round-off decides for about one sample in twenty that the curve keeps to one level."""
    x, errors = np.arange(600) / 3, []
    truth = 10 * (x >= 120)
    for rng in map(np.random.default_rng, range(5)):
        y = np.where(rng.random(600) < mass, rng.normal(truth, 0.3), rng.uniform(-9, 20, 600))
        with pytest.warns(FitWarning, match="jump"):
            trend = jaxpeak.fit_trend(x, y)
        errors.append(np.abs(trend.at(x).loc - truth)[np.abs(x - 120) > 25].max())
    assert np.sum(np.array(errors) < 0.25) >= 4


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "smooth"])
def test_the_gradient_matches_finite_differences(x64, model):
    def loc(y, x):
        return jaxpeak.fit_trend(x, y, model=model).at(0.5).loc

    samples = []
    for rng in map(np.random.default_rng, range(40)):
        # A floor is clear data. Where two models nearly tie, a difference may cross between them.
        x, floor = rng.random(250), (rng.random(250) < 0.3) * rng.uniform(-30, 30, 250)
        samples.append((rng.normal(wave(x) if model == "smooth" else 6 * x) + floor, x))
    errors = errors_of_the_gradient(loc, samples)
    assert np.median(errors) < 1e-3 and np.quantile(errors, 0.9) < 0.02
