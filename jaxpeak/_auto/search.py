"""Greedy search over the model's structure: try every move, keep the best, and repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._arrays import Array, root, select
from jaxpeak._auto import judge
from jaxpeak._auto.components import LEAST_FORM, Bells, Members
from jaxpeak._auto.model import BACKGROUND_NODES, Model, State, Structure, build_model
from jaxpeak._auto.moves import WIDEST_BANDWIDTH, Candidate, Moves, Proposal, available_moves
from jaxpeak._loop import iterate
from jaxpeak._auto.em import Progress, run_em, Slope
from jaxpeak._start import centre_and_width
from jaxpeak._summary.summary import Summary

# The search weighs the evidence as if there were at most this many values. Beyond that, every
# flaw of the family is significant, and the search would spend its components on them.
LARGEST_EVIDENCE = 50_000
# A trial ends when a cycle gains less than this, or when this many more cycles at its present
# pace would not catch the leader.
SETTLED_GAIN, PATIENCE = 0.02, 6.0
_TRIAL_STEPS = 30
# A move must gain this much, so that better convergence alone does not pass for progress.
_LEAST_GAIN = 0.3
# Rounds allowed per component slot: one to add it, and two to adjust the rest.
_ROUNDS_PER_SLOT = 3
# A tail that is set free starts here, between normal and Cauchy.
_FIRST_TAIL = 0.4
# The score for each peak that the caller requires, which outweighs any difference in fit.
_REQUIRED_REWARD = 2e4


class Task(NamedTuple):
    """The options that the search needs, in standard units."""

    fixed: dict[str, Array]  # Held in every component.
    start: dict[str, Array]
    bandwidth: Array | None
    required: int  # The least number of components.
    slots: int  # The most.
    kernel: str
    one_main_peak: bool  # Whether all else is background, and may be fitted with skewed bells.


class Outcome(NamedTuple):
    best: Candidate
    evidence: Array  # The score over that of the best background without components.
    steps: Array


class _Round(NamedTuple):
    current: Candidate
    best: Candidate
    move: Array
    steps: Array
    null_score: Array  # The best of the models without components.


def _launch(
    components: Members, summary: Summary, task: Task, old: State, proposal: Proposal
) -> tuple[Model, State]:
    """The model that a proposal describes, and the state from which its EM starts."""
    shape, cells = components.shape, summary.cells
    free = jnp.array([name not in task.fixed for name in shape.names])
    free = jnp.broadcast_to(free, (proposal.active.size, free.size))

    def quartiles(part: Array) -> Array:
        cumulative = jnp.cumsum(part + 1e-9 * summary.shares)
        levels = cumulative[-1] * jnp.array([0.25, 0.5, 0.75], part.dtype)
        cell = (cumulative[None] < levels[:, None]).sum(axis=1)
        inward = (cumulative[cell] - levels) / (part + 1e-9 * summary.shares)[cell]
        return cells.centre[cell] + cells.width[cell] * (0.5 - jnp.clip(inward, 0, 1))

    def start(part: Array, skew: Array) -> Array:
        return components.start(quartiles(part), skew, task.start | task.fixed)

    fresh = jax.vmap(start)(proposal.allocated, proposal.skew)
    theta = jnp.where(proposal.restart[:, None], fresh, old.theta)
    if isinstance(components, Bells):
        tail = jnp.where(theta[:, 2] >= LEAST_FORM / 2, theta[:, 2], _FIRST_TAIL)
        theta = theta.at[:, 2].set(jnp.where(proposal.formed, tail, 0))
        free = jnp.column_stack([free, proposal.formed])
    structure = Structure(proposal.active, free, proposal.skew, proposal.background, proposal.bandwidth, proposal.continuum)
    model = build_model(components, summary, structure, task.kernel)
    masses = jnp.append(proposal.allocated.sum(axis=1), proposal.leftover.sum())
    return model, State(theta, jnp.log(masses + 1e-9), model.bin(proposal.leftover), old.tilt)


def _trial(model: Model, state: State, to_beat: Array) -> tuple[Slope, Array]:
    """Run EM until it settles or has no hope of reaching `to_beat`."""

    def settled(progress: Progress) -> Array:
        promised = model.summary.size * (progress.slope.gradient @ progress.move)
        pace = jnp.maximum(jnp.abs(progress.gain), promised)
        hopeless = judge.objective(progress.slope.expected) + PATIENCE * pace < to_beat
        return (pace < SETTLED_GAIN) | hopeless

    run = run_em(model, state, settled, _TRIAL_STEPS)
    return run.state.slope, run.iterations


def _blank(components: Members, summary: Summary, task: Task) -> Candidate:
    """A stand-in for a fitted model, in which the background has all the data."""
    dtype, cells, slots = summary.shares.dtype, summary.shares.size, task.slots
    none, zero = jnp.zeros(slots, bool), jnp.zeros((), dtype)
    theta = jnp.zeros((slots, components.n_params), dtype)
    bandwidth = zero + WIDEST_BANDWIDTH
    if task.bandwidth is not None:
        bandwidth = task.bandwidth / summary.stretch
    nothing, by_slot = jnp.zeros((slots, cells), dtype), jnp.zeros(slots, dtype)
    shares = summary.shares
    return Candidate(
        State(theta, jnp.zeros(slots + 1, dtype), jnp.zeros(BACKGROUND_NODES, dtype), zero),
        Structure(none, jnp.zeros(theta.shape, bool), by_slot, jnp.array(True), bandwidth, jnp.array(False)),
        judge.Expectation(nothing, shares, shares, nothing, shares, zero, zero),
        judge.Profile(by_slot, by_slot, jnp.zeros((slots, slots), dtype), by_slot, by_slot, none, none),
        zero - jnp.inf,
    )


def search(components: Members, summary: Summary, task: Task) -> Outcome:
    """Find the best structure with at least `task.required` components."""
    summary = summary._replace(size=jnp.minimum(summary.size, LARGEST_EVIDENCE))
    skews = isinstance(components, Bells) and task.one_main_peak
    moves = available_moves(isinstance(components, Bells), skews, task.bandwidth is None)
    blank = _blank(components, summary, task)

    def reward(active: Array) -> Array:
        missing = jnp.maximum(task.required - active.sum(), 0)
        return -_REQUIRED_REWARD * missing.astype(summary.size.dtype)

    def attempt(proposal: Proposal, now: _Round) -> _Round:
        model, state = _launch(components, summary, task, now.current.state, proposal)
        bonus = judge.MASS_REWARD * jnp.minimum(now.best.looks.mass.max() + 0.2, 1)
        to_beat = now.best.score + judge.structure_cost(model) - reward(proposal.active) - bonus
        slope, steps = _trial(model, state, to_beat)
        state, expected = slope.state, slope.expected
        looks = judge.profile(model, expected)
        score = judge.score(model, state, expected, looks)
        null_score = jnp.where(proposal.active.any(), now.null_score, jnp.maximum(now.null_score, score))
        score += reward(proposal.active)
        trial = Candidate(state, model.structure, expected, looks, score)
        better = score > jnp.maximum(now.best.score, now.current.score + _LEAST_GAIN)
        return now._replace(best=select(better, trial, now.best), steps=now.steps + steps, null_score=null_score)

    def step(now: _Round) -> tuple[_Round, Array]:
        options = Moves(summary, now.current, components.form(now.current.state.theta), skews)
        proposal = jax.lax.switch(now.move, [lambda move=move: move(options) for move in moves])
        if task.bandwidth is not None:
            proposal = proposal._replace(bandwidth=blank.structure.bandwidth)
        now = jax.lax.cond(proposal.worthwhile, attempt, lambda _, now: now, proposal, now)
        last = now.move == len(moves) - 1
        done = last & ~(now.best.score > now.current.score)
        current = select(last, now.best, now.current)
        return now._replace(current=current, move=jnp.where(last, 0, now.move + 1)), done

    start = _Round(blank, blank, jnp.int32(0), jnp.int32(0), blank.score)
    limit = _ROUNDS_PER_SLOT * task.slots * len(moves)
    end = iterate(step, start, limit, watch=lambda now: now.move).state
    return Outcome(end.best, end.best.score - end.null_score, end.steps)
