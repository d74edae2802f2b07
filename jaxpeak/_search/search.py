"""The choice of model: try a fixed list of changes to the best so far, while one wins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, pick, select, zeros_like_result
from jaxpeak._numerics.devices import alike
from jaxpeak._numerics.loop import iterate
from jaxpeak._search.doubt import Rival, compare_with_rivals
from jaxpeak._search.model import Model, State, Structure
from jaxpeak._search.moves import Proposal, proposals
from jaxpeak._search.overlap import LARGEST_EVIDENCE
from jaxpeak._search.peaks import Request, Selection, select_peaks
from jaxpeak._search.trial import LEAST_GAIN, SearchOptions, Trial, run_trial

# Components that `fit` may use, and those that `fit_peaks` keeps for what it does not report.
_SLOTS, _SPARE_SLOTS = 5, 2
# While much is unexplained, tempering hides what each further component gains. So the search also
# goes on from a trial that gains this much without tempering.
_UNTEMPERED_GAIN = 10.0


class _Progress(NamedTuple):
    best: Trial
    parent: Trial  # Of the next round.
    score: Array  # The highest of any parent.
    untempered: Array  # Likewise.
    rivals: Rival  # With leading axes (rounds, moves).
    count: Array


def _as_rival(trial: Trial) -> Rival:
    return Rival(trial.score, trial.fitted.sum(axis=-2), trial.selection)


def _selection(model: Model, request: Request, trial: Trial) -> Selection:
    return select_peaks(model, trial.structure, trial.state, trial.fitted, request)


def _all_in_one(model: Model, request: Request, slots: int) -> Trial:
    """A stand-in for a fitted model, in which one component holds all the data."""
    shares, components = model.summary.shares, model.components

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, shares.dtype)

    theta = zeros(slots, len(components.spec.names) + components.n_forms)
    whole, lowest = zeros(slots + 1, shares.size).at[0].set(shares), zeros() - jnp.inf
    structure = Structure(jnp.arange(slots + 1) == 0, zeros(slots) > 0, theta > 0)
    state = State(theta, zeros(slots + 1), model.background.collect(shares), zeros())
    trial = Trial(structure, state, whole, whole, zeros() + 1, lowest, lowest)
    return trial._replace(selection=zeros_like_result(lambda: _selection(model, request, trial)))


@jax.jit  # So that it is traced once.
def _moves_from(model: Model, parent: Trial) -> Proposal:
    forms = model.components.form_cost is not None
    return proposals(model.summary, parent.structure, parent.fitted, parent.allocated, forms)


def _round_of_trials(model: Model, options: SearchOptions, now: _Progress) -> Trial:
    """One for each move from the parent, stacked."""
    moves, lowest = _moves_from(model, now.parent), jnp.full_like(now.score, -jnp.inf)
    skipped = now.parent._replace(score=lowest, untempered=lowest, selection=None)

    def attempt(best_score: Array, move: Proposal) -> tuple[Array, Trial]:
        trial = jax.lax.cond(
            move.applies,
            lambda: alike(run_trial(model, options, now.parent.state, best_score, move)),
            lambda: alike(skipped),
        )
        return jnp.maximum(best_score, trial.score), trial

    moves = moves._replace(restart=moves.restart | (now.count == 0))
    _, trials = jax.lax.scan(attempt, now.score, moves)
    selections = jax.vmap(lambda trial: _selection(model, options.request, trial))(trials)
    return trials._replace(selection=selections)


def _after_round(now: _Progress, trials: Trial) -> tuple[_Progress, Array]:
    """Also returns whether the search has ended."""
    better = trials.score.max() > now.score + LEAST_GAIN
    goes_on = better | (trials.untempered.max() > now.untempered + _UNTEMPERED_GAIN)
    # A background alone can win, but then only as a rival: it has no peak to report.
    has_component = trials.structure.present[:, :-1].any(axis=1)
    best = pick(trials, jnp.where(has_component, trials.score, -jnp.inf).argmax())
    parent = pick(trials, jnp.where(better, trials.score, trials.untempered).argmax())
    return _Progress(
        select((now.count == 0) | (best.score > now.best.score + LEAST_GAIN), best, now.best),
        parent,
        jnp.maximum(now.score, parent.score),
        jnp.maximum(now.untempered, parent.untempered),
        jax.tree.map(lambda old, new: old.at[now.count].set(new), now.rivals, _as_rival(trials)),
        now.count + 1,
    ), ~goes_on


def search(model: Model, options: SearchOptions) -> tuple[Trial, Array]:
    """The best model, and the covariance that its rivals add to the estimates."""
    model = model.with_summary(size=jnp.minimum(model.summary.size, LARGEST_EVIDENCE))
    slots = max(_SLOTS, options.request.peaks + _SPARE_SLOTS)
    rounds = 2 * slots  # One to add each component, and one to adjust the rest.
    start = _all_in_one(model, options.request, slots)
    shape = rounds, len(_moves_from.eval_shape(model, start).applies)
    rivals = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), _as_rival(start))
    best, *_, rivals, _ = iterate(
        lambda now: _after_round(now, _round_of_trials(model, options, now)),
        _Progress(start, start, start.score, start.untempered, rivals, jnp.int32(0)),
        rounds,
        watch=lambda _: start.dispersion,
    ).state
    rivals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rivals)
    selection, model_covariance = compare_with_rivals(
        model.summary, options.request, _as_rival(best), best.dispersion, rivals
    )
    return best._replace(selection=selection), model_covariance
