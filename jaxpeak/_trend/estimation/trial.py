"""One trial of the search: a few iterations from a start, and the score of what they reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.devices import alike
from jaxpeak._trend.estimation.em import BANDWIDTH, PEAK, Band, Details, Model, State, is_collapsed
from jaxpeak._trend.estimation.starts import Start, nearness
from jaxpeak._trend.model.regression import Term

# Iterations of a trial. In the first few its rows stay as they are, while its smoothing or its
# function's parameters catch up with them.
_TRIAL_STEPS, _WARM_UP = 24, 4
# Chance offers more narrow bands than wide ones, so for each degree of freedom a band pays the
# logarithm of its narrowness. A smooth one pays this share, as its prior rules many of them out.
_SMOOTH_CHANCE = 0.6
# A thin slice of any hill brings a fine background with it, which fits the rest well. So every
# trial may be scored at this bandwidth too.
_FINE_BANDWIDTH = 1.2
# And for each factor of e that it is lighter than this, it pays this much; and this much per row,
# times the share of its own rows that the background could claim. A slice does not stand out.
_LIGHT, LIGHT_COST, _LIGHT_ROW_COST = 0.3, 8.0, 0.25
# A band stands out if that share is below this. One that lost only for being light leaves a doubt.
_STANDS_OUT = 0.35
# A scale that tilts can take in a cluster at one end. It pays up to this much for each row.
_TILT_ROW_COST = 0.08
# For setting any row aside, as in `fit`. A few precise rows always have a part that fits better.
_BACKGROUND_COST = 5.0
# The most of a row that a start gives to the peak, so that the backgrounds begin everywhere.
_FIRST_SHARE = 0.98


class Trial(NamedTuple):
    """A fitted model. The five arrays after `state` have a row for each band, the peak first."""

    state: State
    covariances: Array
    values: Array
    scales: Array
    masses: Array
    freedom: Array  # The effective number of coefficients.
    log_density: Array
    score: Array
    lightness_cost: Array  # What it paid for being light, if it stands out all the same.


def _judged(model: Model, state: State, details: Details) -> Trial:
    bands, amount, size = details.bands, model.rows.amount, model.rows.amount.sum()
    repeats, in_peak = divide(amount, model.rows.unit), state.responsibilities[PEAK]
    bandwidths = jnp.array([BANDWIDTH, _FINE_BANDWIDTH], amount.dtype)
    log_densities = jax.vmap(lambda x: model.e_step(details, state.responsibilities, x)[1])(
        bandwidths
    )
    log_density = log_densities[jnp.argmax(log_densities @ amount)]
    masses = state.responsibilities[: len(bands.z)] @ amount / size
    freedom = bands.leverage @ repeats

    narrowness = jnp.maximum(-jnp.log(bands.scale) @ amount / size, 0)
    for_narrowness = freedom @ narrowness * (1 if model.curve.penalty is None else _SMOOTH_CHANCE)
    shared = 1 - divide(amount @ in_peak**2, size * masses[0])
    lightness = jnp.maximum(jnp.log(_LIGHT / masses[0]), 0)
    for_lightness = lightness * (LIGHT_COST + _LIGHT_ROW_COST * size * shared)
    tilt = jnp.abs(state.peak.log_scale.coefficients[1:]).sum()
    for_tilt = _TILT_ROW_COST * size * jnp.minimum(tilt, 1)
    for_background = _BACKGROUND_COST * jnp.minimum(repeats @ (1 - in_peak), 1)
    score = amount @ log_density - for_narrowness - for_lightness - for_tilt - for_background
    # A minority exactly on a curve is a spike, whose likelihood has no bound.
    is_spike = is_collapsed(jnp.exp(-narrowness[0])) & (masses[0] < 0.5)
    score = jnp.where(jnp.isfinite(score) & ~is_spike, score, -jnp.inf)
    by_band = bands.covariance, bands.values, bands.scale, masses, freedom
    return Trial(
        state, *by_band, log_density, score, jnp.where(shared < _STANDS_OUT, for_lightness, 0)
    )


def run_trial(model: Model, state: State) -> Trial:
    def step(i: Array, carried: tuple[State, Details]) -> tuple[State, Details]:
        new, details = model.step(carried[0])
        responsibilities = jnp.where(
            i < _WARM_UP, carried[0].responsibilities, new.responsibilities
        )
        return alike((new._replace(responsibilities=responsibilities), details))

    blank = model.blank_details(state)
    return _judged(model, *jax.lax.fori_loop(0, _TRIAL_STEPS, step, alike((state, blank))))


def with_backgrounds(peak: Array, second: Array) -> Array:
    """Responsibilities, with what is left shared by the two backgrounds."""
    rest = (1 - peak - second) / 2
    return jnp.stack([peak, second, rest, rest])


def initial_state(model: Model, start: Start) -> State:
    near, zero = _FIRST_SHARE * nearness(start.errors / start.scale), jnp.zeros_like(start.scale)
    level = jnp.zeros_like(model.scale_basis.design.matrix[0]).at[0].set(jnp.log(start.scale))
    # The scale's tilt starts out held about as firmly as the data could hold it.
    band = Band(start.centre, Term(level, jnp.log(model.rows.amount.sum())))
    return State(
        jax.tree.map(lambda x: x[None], band),
        Term(zero[None], zero),
        with_backgrounds(near, 0 * near),
    )


def joined(*stacks: Any) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *stacks)
