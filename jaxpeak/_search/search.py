"""The choice of model: try a fixed list of changes to the best so far, while one wins."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, select
from jaxpeak._numerics.devices import alike
from jaxpeak._numerics.loop import iterate
from jaxpeak._search.doubt import Rival, weigh
from jaxpeak._search.em import Progress, run_em
from jaxpeak._search.model import Model, State, Structure
from jaxpeak._search.moves import Proposal, proposals
from jaxpeak._search.overlap import LARGEST_EVIDENCE
from jaxpeak._search.peaks import Reading, Request, read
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
_PROMISING_GAIN = 10.0
# For more than one hill in residuals of which a trend has set none aside. A slight misfit puts a
# few precise rows in clusters.
_CLEAN_BAND_COST = 8.0


class Task(NamedTuple):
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
    hope: Array  # The score without tempering.
    reading: Any = None  # Filled in for a whole round at once, which is faster.

    def as_rival(self) -> Rival:
        return Rival(self.score, self.fitted.sum(axis=-2), self.reading)


class _Progress(NamedTuple):
    best: Trial
    parent: Trial  # Of the next round.
    record: Array  # The highest score of any parent.
    hope: Array  # Likewise.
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


def _launch(model: Model, task: Task, old: State, proposal: Proposal) -> tuple[Structure, State]:
    """The structure that a proposal describes, and the state from which its EM starts."""
    components, (allocated, restart, formed, upright, _) = model.components, proposal
    mass = allocated.sum(axis=1)
    present = mass > 0
    present = present.at[-1].set(present[-1] | ~present.any() | task.background)
    loose = [jnp.full(formed.shape, name not in task.fixed) for name in components.spec.names]
    free = jnp.stack(loose + [formed] * components.n_forms, axis=1)
    start = jax.vmap(
        functools.partial(components.start, upright=upright, given=task.start | task.fixed)
    )
    fresh = start(
        _quartiles(model.summary, jnp.where(model.summary.observed[None], allocated[:-1], 0)),
        formed,
    )
    theta = jnp.where((restart | ~present[:-1])[:, None], fresh, old.theta)
    collected = model.background.collect(allocated[-1] + 1e-9 * model.summary.shares)
    state = State(theta, jnp.log(mass + 1e-6), collected, old.tilt)
    return Structure(present, formed & present[:-1], free), state


def _try(model: Model, task: Task, old: State, leader: Array, proposal: Proposal) -> Trial:
    """Fit one proposal, for as long as it might come near the `leader`'s score."""
    structure, state = _launch(model, task, old, proposal)
    # Lacking a component that the caller requires outweighs any difference in fit.
    missing = jnp.maximum(task.request.peaks * task.request.exactly - structure.active.sum(), 0)
    forfeit = 1e4 * missing.astype(leader.dtype)
    if task.request.band is not None:
        more = (structure.active.sum() > 1) | structure.present[-1]
        forfeit += jnp.where(task.request.band.clean & more, _CLEAN_BAND_COST, 0 * forfeit)
    handicap = cost_of_parts(structure, model.summary.size) + forfeit

    def settled(now: Progress) -> Array:
        # The M-step's promise does not foresee what a change in the background's shape will gain.
        pace = jnp.maximum(now.promise, jnp.where(structure.present[-1], jnp.abs(now.gain), 0))
        prospect = tempered(model, now.split.objective + _PATIENCE * pace) - handicap
        hopeless = prospect + _OUT_OF_REACH < leader
        return hopeless | (pace < _LEAST_GAIN / 2 * overdispersion(model, now.split.objective))

    state, split, *_ = run_em(model, structure, state, settled, _TRIAL_STEPS).state
    fit, costs = split.log_likelihood, cost(model, structure, state, split) + forfeit
    score, hope = jnp.where(
        costs < jnp.inf,
        jnp.stack([tempered(model, fit), fit]) - costs,
        -jnp.inf,
    )
    dispersion = overdispersion(model, fit)
    return Trial(structure, state, split.fitted, split.allocated, dispersion, score, hope)


def _all_in_one(model: Model, task: Task, slots: int) -> Trial:
    """A stand-in for a fitted model, in which one component holds all the data."""
    shares, components = model.summary.shares, model.components

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, shares.dtype)

    theta = zeros(slots, len(components.spec.names) + components.n_forms)
    whole = zeros(slots + 1, shares.size).at[0].set(shares)
    structure = Structure(jnp.arange(slots + 1) == 0, zeros(slots) > 0, theta > 0)
    state = State(theta, zeros(slots + 1), model.background.collect(shares), zeros())
    reading = jax.eval_shape(lambda: read(model, structure, state, whole, task.request))
    reading = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), reading)
    lowest = zeros() - jnp.inf
    return Trial(structure, state, whole, whole, zeros() + 1, lowest, lowest, reading)


def search(model: Model, task: Task) -> tuple[Trial, Array]:
    """The best model, and the covariance that its rivals add to the estimates."""
    model = model.with_summary(size=jnp.minimum(model.summary.size, LARGEST_EVIDENCE))
    slots = max(_SLOTS, task.request.peaks + _SPARE_SLOTS)
    rounds = 2 * slots  # One to add each component, and one to adjust the rest.
    forms = model.components.form_cost is not None

    @jax.jit
    def moves_from(parent: Trial) -> Proposal:
        return proposals(model.summary, parent.structure, parent.fitted, parent.allocated, forms)

    def reading_of(trial: Trial) -> Reading:
        return read(model, trial.structure, trial.state, trial.fitted, task.request)

    def one_round(now: _Progress) -> tuple[_Progress, Array]:
        moves, first = moves_from(now.parent), now.count == 0

        def attempt(leader: Array, move: Proposal) -> tuple[Array, Trial]:
            trial = jax.lax.cond(
                move.applies,
                lambda: alike(_try(model, task, now.parent.state, leader, move)),
                lambda: alike(
                    now.parent._replace(score=start.score, hope=start.hope, reading=None)
                ),
            )
            return jnp.maximum(leader, trial.score), trial

        _, trials = jax.lax.scan(attempt, now.record, moves._replace(restart=moves.restart | first))
        trials = trials._replace(reading=jax.vmap(reading_of)(trials))
        better = trials.score.max() > now.record + _LEAST_GAIN
        promising = trials.hope.max() > now.hope + _PROMISING_GAIN
        # A background alone can win, but then only as a rival: it has no peak to report.
        reportable = jnp.where(trials.structure.present[:, :-1].any(axis=1), trials.score, -jnp.inf)
        best, parent = (
            jax.tree.map(lambda x, by=by: x[jnp.argmax(by)], trials)
            for by in (reportable, jnp.where(better, trials.score, trials.hope))
        )
        return _Progress(
            select(first | (best.score > now.best.score + _LEAST_GAIN), best, now.best),
            parent,
            jnp.maximum(now.record, parent.score),
            jnp.maximum(now.hope, parent.hope),
            jax.tree.map(
                lambda old, new: old.at[now.count].set(new), now.rivals, trials.as_rival()
            ),
            now.count + 1,
        ), ~(better | promising)

    start = _all_in_one(model, task, slots)
    lanes = len(jax.eval_shape(moves_from, start).formed)
    rivals = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (rounds, lanes, *x.shape)), start.as_rival()
    )
    progress = _Progress(start, start, start.score, start.hope, rivals, jnp.int32(0))
    best, *_, rivals, _ = iterate(
        one_round, progress, rounds, watch=lambda _: start.dispersion
    ).state
    rivals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rivals)
    reading, doubt = weigh(model.summary, task.request, best.as_rival(), best.dispersion, rivals)
    return best._replace(reading=reading), doubt
