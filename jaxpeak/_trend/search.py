"""The choice of the main curve, and of a second one that would otherwise drag it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, select
from jaxpeak._trend.curves import Spline
from jaxpeak._trend.doubt import Rival, weigh
from jaxpeak._trend.em import BANDWIDTH, PEAK, SECOND, Band, Details, Model, State, is_collapsed
from jaxpeak._trend.regression import Term
from jaxpeak._trend.starts import Start, nearness, starts

# Iterations of a trial. In the first few its rows stay as they are, while its smoothing or its
# function's parameters catch up with them.
_TRIAL_STEPS, _WARM_UP = 24, 4
# Chance offers more narrow bands than wide ones. For each degree of freedom, a band pays this
# share of the logarithm of its narrowness.
_CHANCE_COST = 0.6
# A thin slice of any hill brings a fine background with it, which fits the rest well. So every
# trial may be scored at this bandwidth too, and one under this mass pays this much for each row and
# each factor of e that it is lighter.
_FINE_BANDWIDTH, _LIGHT, _LIGHT_COST = 1.2, 0.3, 0.1
# What a second curve must gain beyond that, and for each of its rows. No real band is exactly
# normal and evenly wide, so cutting one in two always gains a little for each row.
_SECOND_COST, _SECOND_ROW_COST = 4.0, 0.2
# Two bands are apart where their curves differ by this many of their joint scales. A second
# curve must be so at this share of the rows, or it is a slice of the same hill.
_APART, _APART_SHARE = 2.0, 0.2
# To be the peak, a parallel band this many times as wide as the other must be as much heavier.
_BROAD = 2.5
# Two bands tie if their masses differ by less than this many standard errors.
_TIE = 1.4
# A second band this many times thinner than the peak lacks the noise of a measurement. It is left
# to the background, or it would take every row where the two meet.
_NEEDLE = 4.0


class Trial(NamedTuple):
    """A fitted model. The arrays by band have the peak first."""

    state: State
    covariances: Array
    values: Array
    totals: Array
    masses: Array
    freedom: Array
    log_density: Array
    score: Array


class Choice(NamedTuple):
    trial: Trial  # Its second band has no rows if it is not needed.
    crosses: Array  # Whether that band's distance from the peak changes along x.
    ambiguous: Array
    doubt: Array  # The covariance of the coefficients that the other trials add.


def _judged(model: Model, state: State, details: Details) -> Trial:
    amount, size = model.rows.amount, model.rows.amount.sum()
    bands = details.bands
    bandwidths = jnp.array([BANDWIDTH, _FINE_BANDWIDTH], amount.dtype)
    log_densities = jax.vmap(lambda x: model.expect(details, state.owned, x)[1])(bandwidths)
    log_density = log_densities[jnp.argmax(log_densities @ amount)]
    masses = state.owned[: len(bands.z)] @ amount / size
    freedom = bands.leverage @ divide(amount, model.rows.unit)
    narrowness = jnp.maximum(-jnp.log(bands.total) @ amount / size, 0)
    lightness = jnp.maximum(jnp.log(_LIGHT / masses[0]), 0)
    score = (
        amount @ log_density - _CHANCE_COST * freedom @ narrowness - _LIGHT_COST * size * lightness
    )
    # A minority exactly on a curve is a spike, whose likelihood has no bound.
    spike = is_collapsed(jnp.exp(-narrowness[0])) & (masses[0] < 0.5)
    score = jnp.where(jnp.isfinite(score) & ~spike, score, -jnp.inf)
    return Trial(
        state, bands.covariance, bands.values, bands.total, masses, freedom, log_density, score
    )


def _fitted(model: Model, state: State) -> Trial:
    def step(i: Array, carried: tuple[State, Details]) -> tuple[State, Details]:
        new, details = model.step(carried[0])
        return new._replace(owned=jnp.where(i < _WARM_UP, carried[0].owned, new.owned)), details

    blank = model.blank_details(state)
    return _judged(model, *jax.lax.fori_loop(0, _TRIAL_STEPS, step, (state, blank)))


def _owned(peak: Array, second: Array) -> Array:
    """Responsibilities, with what is left shared by the two backgrounds."""
    rest = (1 - peak - second) / 2
    return jnp.stack([peak, second, rest, rest])


def _launched(start: Start) -> State:
    near, zero = 0.98 * nearness(start.errors / start.scale), jnp.zeros_like(start.scale)
    band = Band(start.centre, Term(jnp.log(start.scale)[None], zero))
    return State(
        jax.tree.map(lambda x: x[None], band), Term(zero[None], zero), _owned(near, 0 * near)
    )


def _pick(trials: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: x[index], trials)


def _joined(*stacks: Any) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *stacks)


def _two_rounds(model: Model, given: Term) -> Trial:
    """Trials of one curve on all rows, and then on those that the best of them leaves."""

    def one_round(amount: Array, _: None) -> tuple[Array, Trial]:
        weighted = model._replace(rows=model.rows._replace(amount=amount))
        trials = jax.lax.map(
            lambda start: _fitted(weighted, _launched(start)), starts(weighted, given)
        )
        return amount * (1.001 - trials.state.owned[trials.score.argmax(), PEAK]), trials

    return jax.lax.scan(one_round, model.rows.amount, length=2)[1]


def _as_rival(trial: Trial) -> Rival:
    coefficients = trial.state.peak.centre.coefficients
    return Rival(trial.score, trial.log_density, coefficients, trial.values[0], trial.masses[0])


def _exchanges(model: Model, first: Trial, second: Trial) -> list[Array]:
    """Rows on which two smooth curves may have changed places, each going on along the other."""
    if not isinstance(model.curve, Spline):
        return []
    change = first.state.peak.centre.coefficients - second.state.peak.centre.coefficients
    gap = jnp.abs(model.curve.table @ change)
    meets = jnp.pad((gap[1:-1] < gap[:-2]) & (gap[1:-1] <= gap[2:]), 1)
    node = jnp.round(model.rows.x).astype(jnp.int32)
    stretch = jnp.cumsum(meets)[node]
    ours = first.state.owned[PEAK]
    lead = model.rows.amount * (ours - (1 - ours) * second.state.owned[PEAK])
    lighter = jax.ops.segment_sum(lead, stretch, gap.size)[stretch] < 0
    return [lighter, node > jnp.argmin(jnp.where(meets, gap, jnp.inf))]


def _pairs(model: Model, first: Trial, second: Trial) -> Trial:
    """The first curve alone, and then with the second in each way that they could be joined."""
    ours = first.state.owned[PEAK]
    theirs = (1 - ours) * second.state.owned[PEAK]
    owned = [first.state.owned, _owned(ours, theirs)]
    owned += [
        _owned(jnp.where(rows, theirs, ours), jnp.where(rows, ours, theirs))
        for rows in _exchanges(model, first, second)
    ]
    both = first.state._replace(bands=_joined(first.state.bands, second.state.bands))
    return jax.lax.map(lambda x: _fitted(model, both._replace(owned=x)), jnp.stack(owned))


def _swapped(trial: Trial) -> Trial:
    bands, log_odds, owned = trial.state
    state = State(_pick(bands, slice(None, None, -1)), log_odds, _owned(owned[SECOND], owned[PEAK]))
    by_band = "covariances", "values", "totals", "masses", "freedom"
    return trial._replace(state=state, **{name: getattr(trial, name)[::-1] for name in by_band})


class _Pair(NamedTuple):
    """Two bands, of which the first has the better claim to be the peak."""

    trial: Trial  # Its score allows for the second band's cost.
    apart: Array
    crosses: Array
    swapped: Array
    tie: Array


def _ranked(model: Model, trial: Trial) -> _Pair:
    size = model.rows.amount.sum()
    share = model.rows.amount / size
    gaps = jnp.clip((trial.values[1] - trial.values[0]) / jnp.hypot(*trial.totals), -1e3, 1e3)
    own = divide(trial.state.owned[:2] * share[None], trial.masses[:, None])
    crosses = (((gaps[None] - (own @ gaps)[:, None]) ** 2 * own).sum(axis=1) > 1).all()
    apart = (jnp.where(jnp.abs(gaps[None]) > _APART, own, 0).sum(axis=1) > _APART_SHARE).all()
    widths = trial.totals @ share
    broad = (widths > _BROAD * widths[::-1]) & ~crosses
    # A needle takes all rows where it meets a band, which has as good a claim to them.
    near = nearness((model.rows.y[None] - trial.values) / trial.totals)
    shared = (near * trial.state.owned[1::-1]) @ share
    claims = trial.masses + jnp.where(widths > _NEEDLE * widths[::-1], shared, 0)
    claims = jnp.where(broad, claims / _BROAD, claims)
    swapped = claims[1] > claims[0]
    lead = jnp.maximum(jnp.abs(claims[0] - claims[1]), jnp.abs(trial.masses[0] - trial.masses[1]))
    tie = lead**2 < _TIE**2 * trial.masses.sum() / size
    score = trial.score - _SECOND_COST - _SECOND_ROW_COST * size * trial.masses.min()
    trial = select(swapped, _swapped(trial), trial)._replace(
        score=jnp.where(apart, score, -jnp.inf)
    )
    return _Pair(trial, apart, crosses, swapped, tie & apart)


def search(model: Model, given: Term) -> Choice:
    """The likeliest curve is not always the main one: a thin, light band can beat it."""
    rounds = _two_rounds(model, given)
    first, second = (_pick(_pick(rounds, i), rounds.score[i].argmax()) for i in (0, 1))
    trials = _pairs(model, first, second)
    alone, pairs = (
        _pick(trials, 0),
        jax.vmap(lambda x: _ranked(model, x))(_pick(trials, slice(1, None))),
    )
    pair = _pick(pairs, pairs.trial.score.argmax())
    # A background can hold a parallel or a level band as well, so the likelihood has no say here.
    overruled = pair.apart & pair.swapped
    paired = overruled | (pair.trial.score > alone.score)
    trial = select(paired, pair.trial, alone)

    crossing = pairs.trial._replace(score=jnp.where(pairs.crosses, pairs.trial.score, -jnp.inf))
    rivals = _joined(*map(jax.vmap(_as_rival), (_pick(rounds, 0), crossing)))
    peak = trial.state.owned[PEAK], trial.totals[0], trial.freedom[0]
    rivalled, doubt = weigh(model.rows, _as_rival(trial), *peak, rivals)

    widths = trial.totals @ model.rows.amount
    kept = paired & (_NEEDLE * widths[1] > widths[0])
    trial = trial._replace(masses=jnp.where(jnp.array([True, kept]), trial.masses, 0))
    ambiguous = pair.tie | (rivalled & ~overruled)
    return Choice(trial, pair.crosses & kept, ambiguous, jnp.where(overruled, 0, doubt))
