"""One trial of the search: a few steps of EM from a proposal, and the score of what they reach."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import QUARTILE_LEVELS, Array
from jaxpeak._search.em import Progress, run_em
from jaxpeak._search.model import Model, State, Structure
from jaxpeak._search.moves import Proposal
from jaxpeak._search.peaks import Request
from jaxpeak._search.score import cost, cost_of_parts, overdispersion, tempered

# A gain below this is none: it ends a trial, and does not make a trial the best.
LEAST_GAIN = 0.2
# Most trials settle in a fifth of these steps, and one that creeps on is judged as it stands.
_TRIAL_STEPS = 30
# A trial ends if this many steps at its present pace would leave it this far behind another.
_PATIENCE, _FAR_BEHIND = 20.0, 12.0
# For each component that the caller requires and a model lacks. It outweighs any difference in fit.
_MISSING_COST = 1e4
# For any other part, if the peak is expected to be alone. A trend's slight misfit puts a few
# precise residuals in clusters.
_NOT_ALONE_COST = 8.0
# This share of the whole sample gives an empty component or background a place to start.
_TRACE = 1e-9


class SearchOptions(NamedTuple):
    """In standard units."""

    request: Request
    fixed: dict[str, Array]  # Held in every component.
    start: dict[str, Array]
    background: Array  # Whether every model must have one.


class Trial(NamedTuple):
    """A fitted model."""

    structure: Structure
    state: State
    fitted: Array  # As in `Allocation`.
    allocated: Array
    dispersion: Array
    score: Array
    untempered: Array  # The score without tempering.
    selection: Any = None  # Filled in for a whole round at once, which is faster.


def _quartiles(summary: Summary, parts: Array) -> Array:
    """From shares (components, cells) to (components, 3)."""
    parts = jnp.where(summary.observed[None], parts, 0) + _TRACE * summary.shares[None]
    cumulative = jnp.cumsum(parts, axis=1)
    levels = cumulative[:, -1:] * jnp.array([QUARTILE_LEVELS], parts.dtype)
    cell = (cumulative[:, None] < levels[:, :, None]).sum(axis=2)
    reached, held = (jnp.take_along_axis(x, cell, axis=1) for x in (cumulative, parts))
    inward = jnp.clip((reached - levels) / held, 0, 1)
    return summary.cells.centre[cell] + summary.cells.width[cell] * (0.5 - inward)


def _initialise(
    model: Model, options: SearchOptions, old: State, proposal: Proposal
) -> tuple[Structure, State]:
    """The structure that a proposal describes, and the state from which its EM starts."""
    components, (allocated, restart, free_form, symmetric, _) = model.components, proposal
    mass, given = allocated.sum(axis=1), options.start | options.fixed
    present = mass > 0
    present = present.at[-1].set(present[-1] | ~present.any() | options.background)
    own = [jnp.full(free_form.shape, name not in options.fixed) for name in components.spec.names]
    free = jnp.stack(own + [free_form] * components.n_forms, axis=1)
    start = jax.vmap(functools.partial(components.start, symmetric=symmetric, given=given))
    fresh = start(_quartiles(model.summary, allocated[:-1]), free_form)
    fresh = model.with_allowed_tails(fresh)
    theta = jnp.where((restart | ~present[:-1])[:, None], fresh, old.theta)
    collected = model.background.collect(allocated[-1] + _TRACE * model.summary.shares)
    state = State(theta, jnp.log(mass + 1e-6), collected, old.log_slope)
    return Structure(present, free_form & present[:-1], free), state


def _cost_under(request: Request, structure: Structure, dtype: Any) -> Array:
    """For a number of parts that goes against the caller's request."""
    count = structure.active.sum(dtype=dtype)
    total = _MISSING_COST * jnp.maximum(request.peaks * request.exactly - count, 0)
    has_others = (count > 1) | structure.present[-1]
    return total + _NOT_ALONE_COST * (request.prior.alone & has_others).astype(dtype)


def run_trial(
    model: Model, options: SearchOptions, old: State, best_score: Array, proposal: Proposal
) -> Trial:
    """Fit one proposal, for as long as it might come near the best score so far."""
    structure, state = _initialise(model, options, old, proposal)
    penalty = _cost_under(options.request, structure, best_score.dtype)
    known_cost = cost_of_parts(structure, model.summary.size) + penalty

    def settled(now: Progress) -> Array:
        # The M-step does not foresee what a change in the background's shape will gain.
        by_background = jnp.where(structure.present[-1], jnp.abs(now.gain), 0)
        pace, objective = jnp.maximum(now.predicted_gain, by_background), now.allocation.objective
        projected = tempered(model, objective + _PATIENCE * pace) - known_cost
        has_slowed = pace < LEAST_GAIN / 2 * overdispersion(model, objective)
        return has_slowed | (projected + _FAR_BEHIND < best_score)

    state, allocation, *_ = run_em(model, structure, state, settled, _TRIAL_STEPS).state
    fitted, allocated, log_likelihood, _ = allocation
    costs = cost(model, structure, state, allocation) + penalty
    scores = jnp.stack([tempered(model, log_likelihood), log_likelihood]) - costs
    scores = jnp.where(costs < jnp.inf, scores, -jnp.inf)
    return Trial(
        structure, state, fitted, allocated, overdispersion(model, log_likelihood), *scores
    )
