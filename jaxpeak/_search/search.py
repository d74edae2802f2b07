"""The choice of model: try a fixed list of changes to the best so far, while one wins."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, select
from jaxpeak._numerics.devices import alike
from jaxpeak._numerics.loop import iterate
from jaxpeak._search.doubt import Rival, compare_with_rivals
from jaxpeak._search.em import Progress, run_em
from jaxpeak._search.model import Model, State, Structure
from jaxpeak._search.moves import Proposal, proposals
from jaxpeak._search.overlap import LARGEST_EVIDENCE
from jaxpeak._search.peaks import Request, Selection, select_peaks
from jaxpeak._search.score import cost, cost_of_parts, overdispersion, tempered

# A gain below this is none: it ends a trial, and does not make a trial the best.
_LEAST_GAIN = 0.2
# Most trials settle in a fifth of these steps, and one that creeps on is judged as it stands.
_TRIAL_STEPS = 30
# Components that `fit` may use, and those that `fit_peaks` keeps for what it does not report.
_SLOTS, _SPARE_SLOTS = 5, 2
# A trial ends if this many steps at its present pace would leave it this far behind another.
_PATIENCE, _OUT_OF_REACH = 20.0, 12.0
# While much is unexplained, tempering hides what each further component gains. So the search also
# goes on from a trial that gains this much without tempering.
_UNTEMPERED_GAIN = 10.0
# For more than one hill in residuals of which a trend has set none aside. A slight misfit puts a
# few precise rows in clusters.
_CLEAN_BAND_COST = 8.0


class SearchOptions(NamedTuple):
    """The options that the search needs, in standard units."""

    request: Request
    fixed: dict[str, Array]  # Held in every component.
    start: dict[str, Array]
    background: bool  # Whether every model must have one.


class Trial(NamedTuple):
    """A fitted model."""

    structure: Structure
    state: State
    fitted: Array
    allocated: Array
    dispersion: Array
    score: Array
    untempered: Array  # The score without tempering.
    selection: Any = None  # Filled in for a whole round at once, which is faster.

    def as_rival(self) -> Rival:
        return Rival(self.score, self.fitted.sum(axis=-2), self.selection)


class _Progress(NamedTuple):
    best: Trial
    parent: Trial  # Of the next round.
    record: Array  # The highest score of any parent.
    untempered: Array  # Likewise.
    rivals: Rival
    count: Array


def _quartiles(summary: Summary, parts: Array) -> Array:
    """Of each row of shares. An empty row gets those of the whole sample."""
    parts = parts + 1e-9 * summary.shares[None]
    cumulative = jnp.cumsum(parts, axis=1)
    levels = cumulative[:, -1:] * jnp.array([[0.25, 0.5, 0.75]], parts.dtype)
    cell = (cumulative[:, None] < levels[:, :, None]).sum(axis=2)
    reached, held = (jnp.take_along_axis(x, cell, axis=1) for x in (cumulative, parts))
    inward = jnp.clip((reached - levels) / held, 0, 1)
    return summary.cells.centre[cell] + summary.cells.width[cell] * (0.5 - inward)


def _initialise(
    model: Model, options: SearchOptions, old: State, proposal: Proposal
) -> tuple[Structure, State]:
    """The structure that a proposal describes, and the state from which its EM starts."""
    components, (allocated, restart, free_form, symmetric, _) = model.components, proposal
    mass = allocated.sum(axis=1)
    present = mass > 0
    present = present.at[-1].set(present[-1] | ~present.any() | options.background)
    loose = [jnp.full(free_form.shape, name not in options.fixed) for name in components.spec.names]
    free = jnp.stack(loose + [free_form] * components.n_forms, axis=1)
    start = jax.vmap(
        functools.partial(
            components.start, symmetric=symmetric, given=options.start | options.fixed
        )
    )
    fresh = start(
        _quartiles(model.summary, jnp.where(model.summary.observed[None], allocated[:-1], 0)),
        free_form,
    )
    theta = jnp.where((restart | ~present[:-1])[:, None], fresh, old.theta)
    collected = model.background.collect(allocated[-1] + 1e-9 * model.summary.shares)
    state = State(theta, jnp.log(mass + 1e-6), collected, old.log_slope)
    return Structure(present, free_form & present[:-1], free), state


def _run_trial(
    model: Model, options: SearchOptions, old: State, best_score: Array, proposal: Proposal
) -> Trial:
    """Fit one proposal, for as long as it might come near the `best_score`'s score."""
    structure, state = _initialise(model, options, old, proposal)
    # Lacking a component that the caller requires outweighs any difference in fit.
    missing = jnp.maximum(
        options.request.peaks * options.request.exactly - structure.active.sum(), 0
    )
    penalty = 1e4 * missing.astype(best_score.dtype)
    if options.request.band is not None:
        more = (structure.active.sum() > 1) | structure.present[-1]
        penalty += jnp.where(options.request.band.clean & more, _CLEAN_BAND_COST, 0 * penalty)
    known_cost = cost_of_parts(structure, model.summary.size) + penalty

    def settled(now: Progress) -> Array:
        # The M-step's promise does not foresee what a change in the background's shape will gain.
        pace = jnp.maximum(
            now.predicted_gain, jnp.where(structure.present[-1], jnp.abs(now.gain), 0)
        )
        projected_score = tempered(model, now.allocation.objective + _PATIENCE * pace) - known_cost
        far_behind = projected_score + _OUT_OF_REACH < best_score
        return far_behind | (
            pace < _LEAST_GAIN / 2 * overdispersion(model, now.allocation.objective)
        )

    state, allocation, *_ = run_em(model, structure, state, settled, _TRIAL_STEPS).state
    fit, costs = allocation.log_likelihood, cost(model, structure, state, allocation) + penalty
    score, untempered = jnp.where(
        costs < jnp.inf,
        jnp.stack([tempered(model, fit), fit]) - costs,
        -jnp.inf,
    )
    dispersion = overdispersion(model, fit)
    return Trial(
        structure, state, allocation.fitted, allocation.allocated, dispersion, score, untempered
    )


def _all_in_one(model: Model, options: SearchOptions, slots: int) -> Trial:
    """A stand-in for a fitted model, in which one component holds all the data."""
    shares, components = model.summary.shares, model.components

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, shares.dtype)

    theta = zeros(slots, len(components.spec.names) + components.n_forms)
    whole = zeros(slots + 1, shares.size).at[0].set(shares)
    structure = Structure(jnp.arange(slots + 1) == 0, zeros(slots) > 0, theta > 0)
    state = State(theta, zeros(slots + 1), model.background.collect(shares), zeros())
    selection = jax.eval_shape(
        lambda: select_peaks(model, structure, state, whole, options.request)
    )
    selection = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), selection)
    lowest = zeros() - jnp.inf
    return Trial(structure, state, whole, whole, zeros() + 1, lowest, lowest, selection)


def search(model: Model, options: SearchOptions) -> tuple[Trial, Array]:
    """The best model, and the covariance that its rivals add to the estimates."""
    model = model.with_summary(size=jnp.minimum(model.summary.size, LARGEST_EVIDENCE))
    slots = max(_SLOTS, options.request.peaks + _SPARE_SLOTS)
    rounds = 2 * slots  # One to add each component, and one to adjust the rest.
    forms = model.components.form_cost is not None

    @jax.jit
    def moves_from(parent: Trial) -> Proposal:
        return proposals(model.summary, parent.structure, parent.fitted, parent.allocated, forms)

    def selection_of(trial: Trial) -> Selection:
        return select_peaks(model, trial.structure, trial.state, trial.fitted, options.request)

    def one_round(now: _Progress) -> tuple[_Progress, Array]:
        moves, first = moves_from(now.parent), now.count == 0

        def attempt(best_score: Array, move: Proposal) -> tuple[Array, Trial]:
            trial = jax.lax.cond(
                move.applies,
                lambda: alike(_run_trial(model, options, now.parent.state, best_score, move)),
                lambda: alike(
                    now.parent._replace(
                        score=start.score, untempered=start.untempered, selection=None
                    )
                ),
            )
            return jnp.maximum(best_score, trial.score), trial

        _, trials = jax.lax.scan(attempt, now.record, moves._replace(restart=moves.restart | first))
        trials = trials._replace(selection=jax.vmap(selection_of)(trials))
        better = trials.score.max() > now.record + _LEAST_GAIN
        promising = trials.untempered.max() > now.untempered + _UNTEMPERED_GAIN
        # A background alone can win, but then only as a rival: it has no peak to report.
        reportable = jnp.where(trials.structure.present[:, :-1].any(axis=1), trials.score, -jnp.inf)
        best, parent = (
            jax.tree.map(lambda x, by=by: x[jnp.argmax(by)], trials)
            for by in (reportable, jnp.where(better, trials.score, trials.untempered))
        )
        return _Progress(
            select(first | (best.score > now.best.score + _LEAST_GAIN), best, now.best),
            parent,
            jnp.maximum(now.record, parent.score),
            jnp.maximum(now.untempered, parent.untempered),
            jax.tree.map(
                lambda old, new: old.at[now.count].set(new), now.rivals, trials.as_rival()
            ),
            now.count + 1,
        ), ~(better | promising)

    start = _all_in_one(model, options, slots)
    lanes = len(jax.eval_shape(moves_from, start).free_form)
    rivals = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (rounds, lanes, *x.shape)), start.as_rival()
    )
    progress = _Progress(start, start, start.score, start.untempered, rivals, jnp.int32(0))
    best, *_, rivals, _ = iterate(
        one_round, progress, rounds, watch=lambda _: start.dispersion
    ).state
    rivals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rivals)
    selection, model_covariance = compare_with_rivals(
        model.summary, options.request, best.as_rival(), best.dispersion, rivals
    )
    return best._replace(selection=selection), model_covariance
