"""Greedy search over the model's structure: try every move, keep the best, and repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summary import Summary
from jaxpeak._numerics.arrays import Array, select
from jaxpeak._numerics.loop import Run, iterate
from jaxpeak._search import judge
from jaxpeak._search.components import LEAST_FORM, Bells, Members, Structure
from jaxpeak._search.em import Progress, run_em
from jaxpeak._search.model import BACKGROUND_NODES, Expectation, Model, State, build_model
from jaxpeak._search.moves import WIDEST_BANDWIDTH, Candidate, Moves, Proposal, available_moves
from jaxpeak._search.profile import Profile, profile

# The search weighs the evidence as if there were at most this many values. Beyond that, every
# flaw of the family is significant, and the search would spend its components on them.
LARGEST_EVIDENCE = 50_000
# A trial ends when a step promises less than this, or when this many steps at its present pace
# would not catch the leader, or after the last number of steps.
_SETTLED_GAIN, _PATIENCE, _TRIAL_STEPS = 0.05, 3.0, 30
# A trial's peak may still grow by this much, which its hopes must allow for.
_MASS_TO_GAIN = 0.2
# A move must gain this much, so that better convergence alone does not pass for progress.
_LEAST_GAIN = 0.3
# Rounds allowed per component slot: one to add it, and two to adjust the rest.
_ROUNDS_PER_SLOT = 3
# A tail that is set free starts here, between normal and Cauchy.
_FIRST_TAIL = 0.4
# The cost of lacking a component that the caller requires, which outweighs any difference in fit.
_MISSING_COST = 2e4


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
    evidence: Array  # Its score over that of a continuum alone, without the reward for mass.


class _Round(NamedTuple):
    current: Candidate
    best: Candidate
    null_score: Array  # That of a flat or exponential continuum alone.


def _quartiles(summary: Summary, parts: Array) -> Array:
    """Of each row of shares. An empty row gets those of the whole sample."""
    parts = parts + 1e-9 * summary.shares[None]
    cumulative = jnp.cumsum(parts, axis=1)
    levels = cumulative[:, -1:] * jnp.array([[0.25, 0.5, 0.75]], parts.dtype)
    cell = (cumulative[:, None] < levels[:, :, None]).sum(axis=2)
    reached, held = (jnp.take_along_axis(x, cell, axis=1) for x in (cumulative, parts))
    inward = jnp.clip((reached - levels) / held, 0, 1)
    return summary.cells.centre[cell] + summary.cells.width[cell] * (0.5 - inward)


def _launch(
    components: Members, summary: Summary, task: Task, old: State, proposal: Proposal
) -> tuple[Model, State]:
    """The model that a proposal describes, and the state from which its EM starts."""
    free = jnp.array([name not in task.fixed for name in components.spec.names])
    free = jnp.broadcast_to(free, (task.slots, free.size))

    def restarted() -> Array:
        start = jax.vmap(components.start, (0, 0, None))
        fresh = start(
            _quartiles(summary, proposal.allocated), proposal.skew, task.start | task.fixed
        )
        return jnp.where(proposal.restart[:, None], fresh, old.theta)

    theta = jax.lax.cond(proposal.restart.any(), restarted, lambda: old.theta)
    if isinstance(components, Bells):
        form = jnp.where(theta[:, 2] >= LEAST_FORM / 2, theta[:, 2], _FIRST_TAIL)
        theta = jnp.column_stack(
            [theta[:, :2], jnp.where(proposal.formed & proposal.active, form, 0)]
        )
        free = jnp.column_stack([free, proposal.formed])
    if task.bandwidth is not None:  # Whoever gives a bandwidth asks for a background.
        proposal = proposal._replace(
            background=jnp.array(True), bandwidth=task.bandwidth / summary.stretch
        )
    structure = Structure(
        proposal.active,
        free,
        proposal.skew,
        proposal.background,
        proposal.bandwidth,
        proposal.continuum,
        proposal.shifted,
    )
    model = build_model(components, summary, structure, task.kernel)
    masses = jnp.append(proposal.allocated.sum(axis=1), proposal.leftover.sum())
    return model, State(theta, jnp.log(masses + 1e-9), model.bin(proposal.leftover), old.tilt)


def _race(model: Model, state: State, to_beat: Array) -> Run:
    """Run EM until it settles or has no hope of reaching `to_beat`."""
    structure = model.structure
    # The M-step's promise does not foresee what a change in the background's shape will gain.
    reshaping = structure.background & (
        structure.continuum | (structure.bandwidth < WIDEST_BANDWIDTH)
    )

    def settled(progress: Progress) -> Array:
        pace = jnp.maximum(progress.promise, jnp.where(reshaping, jnp.abs(progress.gain), 0))
        hopeless = judge.objective(progress.slope.expected) + _PATIENCE * pace < to_beat
        return (pace < _SETTLED_GAIN) | hopeless

    return run_em(model, state, settled, _TRIAL_STEPS)


def _blank(components: Members, summary: Summary, slots: int) -> Candidate:
    """A stand-in for a fitted model, in which the background has all the data."""
    shares = summary.shares

    def zeros(*spec: int) -> Array:
        return jnp.zeros(spec, shares.dtype)

    theta, none, nothing = (
        zeros(slots, components.n_params),
        zeros(slots) > 0,
        zeros(slots, shares.size),
    )
    return Candidate(
        State(theta, zeros(slots + 1), zeros(BACKGROUND_NODES), zeros()),
        Structure(
            none,
            theta > 0,
            zeros(slots),
            jnp.array(True),
            zeros() + WIDEST_BANDWIDTH,
            jnp.array(False),
            jnp.array(components.may_shift),
        ),
        Expectation(nothing, shares, shares, nothing, shares, zeros(), zeros()),
        Profile(
            zeros(slots),
            zeros(slots),
            zeros(slots),
            zeros(slots),
            zeros(slots, slots),
            none,
            none,
            none,
        ),
        zeros() - jnp.inf,
    )


def search(components: Members, summary: Summary, task: Task) -> Outcome:
    """Find the best structure with at least `task.required` components."""
    summary = summary._replace(size=jnp.minimum(summary.size, LARGEST_EVIDENCE))
    bells = isinstance(components, Bells)
    moves = available_moves(
        tails=bells, shift=components.may_shift, bandwidth=task.bandwidth is None
    )

    def attempt(proposal: Proposal, now: _Round) -> _Round:
        model, state = _launch(components, summary, task, now.current.state, proposal)
        missing = jnp.maximum(task.required - proposal.active.sum(dtype=summary.size.dtype), 0)
        hoped_mass = jnp.minimum(
            judge.rewarded_mass(components.several, now.best.looks) + _MASS_TO_GAIN, 1
        )
        handicap = (
            judge.structure_cost(model)
            + _MISSING_COST * missing
            - judge.mass_reward(components, summary.size) * hoped_mass
        )
        # The continuum alone is the yardstick for the evidence, so it runs to its end.
        to_beat = jnp.where(proposal.active.any(), now.best.score + handicap, -jnp.inf)
        state, expected = _race(model, state, to_beat).state.slope[:2]
        looks = profile(model, expected)
        score = judge.score(model, state, expected, looks)
        trial = Candidate(state, model.structure, expected, looks, score - _MISSING_COST * missing)
        better = trial.score > jnp.maximum(now.best.score, now.current.score + _LEAST_GAIN)
        null_score = jnp.maximum(
            now.null_score, jnp.where(proposal.continuum & ~proposal.active.any(), score, -jnp.inf)
        )
        return now._replace(best=select(better, trial, now.best), null_score=null_score)

    def one_round(now: _Round) -> tuple[_Round, Array]:
        forms = components.form(now.current.state.theta)
        options = Moves(summary, now.current, forms, skews=bells and task.one_main_peak)

        def try_move(index: Array, now: _Round) -> _Round:
            proposal = jax.lax.switch(index, [lambda move=move: move(options) for move in moves])
            return jax.lax.cond(proposal.worthwhile, attempt, lambda _, now: now, proposal, now)

        after = jax.lax.fori_loop(0, len(moves), try_move, now)
        return after._replace(current=after.best), ~(after.best.score > now.current.score)

    blank = _blank(components, summary, task.slots)
    start = _Round(blank, blank, blank.score)
    end = iterate(
        one_round, start, _ROUNDS_PER_SLOT * task.slots, watch=lambda _: summary.size
    ).state
    reward = judge.mass_reward(components, summary.size) * judge.rewarded_mass(
        components.several, end.best.looks
    )
    return Outcome(end.best, end.best.score - reward - end.null_score)
