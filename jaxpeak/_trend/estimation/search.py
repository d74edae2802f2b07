"""The choice of the main curve, and of a second one that would otherwise drag it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, pick, select
from jaxpeak._trend.estimation.doubt import Rival, compare_with_rivals
from jaxpeak._trend.estimation.em import PEAK, Model
from jaxpeak._trend.estimation.pairs import NEEDLE, pair_trials, ranked
from jaxpeak._trend.estimation.starts import starts
from jaxpeak._trend.estimation.trial import (
    LIGHT_COST,
    Trial,
    initial_state,
    joined,
    run_trial,
)
from jaxpeak._trend.model.regression import Term

# The second round keeps this share of the rows that the first has taken, so that it is never empty.
_KEPT_SHARE = 0.001


class Choice(NamedTuple):
    trial: Trial  # Its second band has no rows if it is not needed.
    crosses: Array  # Whether that band's distance from the peak changes along x.
    ambiguous: Array
    doubt: Array  # The covariance of the coefficients that the other trials add.


def _two_rounds(model: Model, given: Term) -> Trial:
    """Trials of one curve on all rows, and then on those that the best of them leaves."""

    def one_round(amount: Array, _: None) -> tuple[Array, Trial]:
        weighted = model._replace(rows=model.rows._replace(amount=amount))
        trials = jax.lax.map(
            lambda start: run_trial(weighted, initial_state(weighted, start)),
            starts(weighted, given),
        )
        taken = trials.state.responsibilities[trials.score.argmax(), PEAK]
        return amount * (1 + _KEPT_SHARE - taken), trials

    return jax.lax.scan(one_round, model.rows.amount, length=2)[1]


def _as_rival(trial: Trial) -> Rival:
    coefficients = trial.state.peak.centre.coefficients
    return Rival(trial.score, trial.log_density, coefficients, trial.values[0], trial.masses[0])


def search(model: Model, given: Term) -> Choice:
    """The likeliest curve is not always the main one: a thin, light band can beat it."""
    rounds = _two_rounds(model, given)
    first, second = (pick(pick(rounds, i), rounds.score[i].argmax()) for i in (0, 1))
    trials = pair_trials(model, first, second)
    alone = pick(trials, 0)
    pairs = jax.vmap(lambda trial: ranked(model, trial))(pick(trials, slice(1, None)))
    pair = pick(pairs, pairs.trial.score.argmax())
    # A background can hold a parallel or a level band as well, so the likelihood cannot decide.
    overruled = pair.apart & pair.swapped
    paired = overruled | (pair.trial.score > alone.score)
    trial = select(paired, pair.trial, alone)

    crossing = pairs.trial._replace(score=jnp.where(pairs.crosses, pairs.trial.score, -jnp.inf))
    rivals = joined(*map(jax.vmap(_as_rival), (pick(rounds, 0), crossing)))
    peak = trial.state.responsibilities[PEAK], trial.scales[0], trial.freedom[0]
    rivalled, doubt = compare_with_rivals(model.rows, _as_rival(trial), *peak, rivals)

    widths = trial.scales @ model.rows.amount
    has_second = paired & (NEEDLE * widths[1] > widths[0])
    trial = trial._replace(masses=jnp.where(jnp.array([True, has_second]), trial.masses, 0))
    passed_over = (rounds.score + rounds.lightness_cost)[
        0
    ].max() > first.score + first.lightness_cost + LIGHT_COST
    ambiguous = pair.tie | passed_over | (rivalled & ~overruled)
    return Choice(trial, pair.crosses & has_second, ambiguous, jnp.where(overruled, 0, doubt))
