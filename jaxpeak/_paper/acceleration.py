"""Algorithm 1's fixed point in a fraction of its iterations, by SQUAREM.

Varadhan & Roland (2008), "Simple and globally convergent methods for accelerating the convergence
of any EM algorithm". Each cycle takes three EM steps, and leaps along the parabola through them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.loop import Run, at_rest, iterate
from jaxpeak._paper.em import Problem, State, em_step

_CYCLE = 3
# EM has many fixed points, and a long leap can leave the path to the paper's. None is longer than
# the steps that would move a parameter by this much of its unit, or the mass by this share of it;
_TRUST_RADIUS = 0.1
# or the background's weight at any node by this share of it, unless it is under this much of even.
_BACKGROUND_RADIUS, _NEGLIGIBLE_WEIGHT = 0.4, 1e-3
# A start that trails another has settled once the way left is this share of their gap in mass.
_SHARE_OF_GAP = 5e-3


class _Cycle(NamedTuple):
    start: Array  # Of the next one, as a flat state.
    end: Array
    move: Array  # Of the parameters and the mass, since the end of the one before.
    density: Array  # The background's, in the last E-step.
    horizon: Array  # About how many steps as long as the last are still to go.
    steps: Array


def _step_length(slope: Array, bend: Array, last: State, unit: Array) -> Array:
    """SQUAREM's third scheme. The background's weights are measured by Hellinger's distance."""
    by_node = (1 - last.mass) / (last.collected + 1 / last.collected.size)
    metric = State(unit**-2, jnp.ones_like(last.mass), by_node).flat()
    return jnp.sqrt(divide(*(jnp.stack([slope, bend]) ** 2 @ metric)))


def _longest(latest: Array, last: State, unit: Array) -> Array:
    """How many steps like the `latest` stay within the trust region."""
    weight = last.collected + _NEGLIGIBLE_WEIGHT / last.collected.size
    radius = State(_TRUST_RADIUS * unit, _TRUST_RADIUS * last.mass, _BACKGROUND_RADIUS * weight)
    return 1 / jnp.max(jnp.abs(latest) / radius.flat())


def _feasible(problem: Problem, leapt: State, last: State) -> State:
    """No weight may go more than half the way to zero, from which it could never return."""
    return State(
        problem.spec.confined(leapt.theta),
        jnp.clip(leapt.mass, last.mass / 2, (1 + last.mass) / 2),
        jnp.maximum(leapt.collected, last.collected / 2),
    )


def run_squarem(
    problem: Problem, state: State, optimiser: Any, tol: Array, max_iter: Array, to_beat: Array
) -> Run:
    """As `run_em`. It counts EM steps, and `to_beat` is the mass that another start has reached."""
    unit = problem.unit(state)

    def step(old: State, _: None) -> tuple[State, tuple[Array, Array]]:
        new, density = em_step(problem, old, optimiser)
        return new, (new.flat(), density)

    def cycle(old: _Cycle) -> tuple[_Cycle, Array]:
        # Unrolled, a short step runs faster; but a long one would take thrice as long to compile.
        last, (states, densities) = jax.lax.scan(
            step,
            state.with_flat(old.start),
            length=_CYCLE,
            unroll=problem.is_closed_form(optimiser),
        )
        slope, latest = jnp.diff(states, axis=0)
        length = _step_length(slope, latest - slope, last, unit)
        # Fast directions can hide the slow ones for a cycle, so the horizon is slow to shrink.
        horizon = jnp.maximum(jnp.maximum(length, old.horizon / 2), 1)
        length = jnp.maximum(jnp.minimum(length, _longest(latest, last, unit)), 1)
        leapt = states[0] + 2 * length * slope + length**2 * (latest - slope)
        start = _feasible(problem, state.with_flat(leapt), last).flat()

        taken = jnp.minimum(max_iter - old.steps, _CYCLE)
        end = states[taken - 1]
        step_move, move = (
            x[: unit.size + 1] / jnp.append(unit, 1) for x in (latest, end - old.end)
        )
        enough = jnp.maximum(tol, _SHARE_OF_GAP * (to_beat - last.mass))
        # Round-off can go round in any number of steps, so it is looked for in whole cycles.
        settled = at_rest(horizon * move, horizon * old.move, tol)
        settled |= horizon * jnp.max(jnp.abs(step_move)) < enough
        new = _Cycle(start, end, move, densities[taken - 1], horizon, old.steps + taken)
        return new, settled & (taken == _CYCLE)

    flat, density = state.flat(), problem.background.density(state.collected)
    far = jnp.ones(unit.size + 1, unit.dtype)
    first = _Cycle(flat, flat, far, density, jnp.ones_like(tol), jnp.int32(0))
    run = iterate(cycle, first, (max_iter + _CYCLE - 1) // _CYCLE, watch=lambda now: now.end)
    end = state.with_flat(run.state.end)
    likelihood = problem.log_likelihood(end.theta, end.mass, run.state.density)
    return run._replace(state=(end, likelihood), iterations=run.state.steps)
