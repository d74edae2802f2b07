"""The last EM run, on the chosen structure, and the derivatives of its fixed point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._em.steps import STALLED, optax_m_step
from jaxpeak._numerics.arrays import Array
from jaxpeak._numerics.implicit import dense_solve, differentiable
from jaxpeak._numerics.loop import Run, at_rest
from jaxpeak._numerics.status import Status
from jaxpeak._search import em
from jaxpeak._search.model import Expectation, Model, State

# Components that the data hardly determine can creep along for ever. After this many steps, it is
# enough that the peaks move by less than this share of a standard error.
_PATIENT_STEPS, _NEGLIGIBLE = 150, 0.01
# The FFT's round-off in the background's shape, in units of the precision.
_SHAPE_NOISE = 1000


class Settled(NamedTuple):
    """A fixed point of EM, with what its derivative takes as constant."""

    state: State
    movable: Array
    step_size: Array  # Scales each entry of Q's gradient to about a plain EM step.


def _optax_move(optimiser: Any, reported: Array) -> Any:
    """An M-step in which `optimiser` moves the reported peaks, and scoring all else."""

    def move(model: Model, slope: em.Slope, damping: Array) -> Array:
        state, components = slope.state, model.components
        # Any other component has a likelihood that the family's does not describe.
        by_optax = reported & components.is_member(state.theta, model.structure)
        width = len(components.spec.names)
        free = em.unflatten(slope.movable, state).theta[:, :width] & by_optax[:, None]

        def one(theta: Array, free: Array, weights: Array) -> Array:
            return optax_m_step(optimiser, components.as_family, theta, free, model.points, weights)

        best = jax.vmap(one)(state.theta[:, :width], free, slope.expected.allocated)
        scored = em.unflatten(em.scoring_move(model, slope, damping), state)
        moves = jnp.where(free, best - state.theta[:, :width], scored.theta[:, :width])
        return em.flatten(scored.theta.at[:, :width].set(moves), scored.log_mass)

    return move


def settle(
    model: Model, state: State, reported: Array, optimiser: Any, tol: Array, max_iter: Array
) -> Run:
    """Run EM until the reported peaks have stopped moving."""
    watched = em.flatten(
        jnp.broadcast_to(reported[:, None], state.theta.shape), jnp.append(reported, False)
    )

    def settled(progress: em.Progress) -> Array:
        slope = progress.slope
        patient = (progress.count < _PATIENT_STEPS) | (tol == 0)
        limit = jnp.where(
            patient, tol, jnp.maximum(tol, _NEGLIGIBLE / jnp.sqrt(model.summary.size))
        )
        weight = jnp.where(watched, jnp.sqrt(slope.sensitivity), 0)
        reshaped = jnp.abs(slope.refreshed.binned - slope.state.binned).sum() * slope.mass[-1]
        calm = ~model.structure.background | (
            reshaped < 10 * limit + _SHAPE_NOISE * jnp.finfo(tol.dtype).eps
        )
        # The first step may leave the peaks in place, and move only what they depend on.
        return (
            at_rest(weight * progress.move, weight * progress.last_move, limit)
            & calm
            & (progress.count > 1)
        )

    m_step = em.scoring_move if optimiser is None else _optax_move(optimiser, reported)
    run = em.run_em(model, state, settled, max_iter, m_step)
    slope = run.state.slope
    step_size = 1 / (slope.sensitivity * (slope.mass + 1e-3 / model.summary.size))
    steepness = em.unflatten(jnp.abs(slope.gradient) * jnp.sqrt(step_size), state).theta
    steepest = jnp.max(jnp.where(reported[:, None], steepness, 0))
    stalled = (run.status == Status.CONVERGED.value) & (steepest > STALLED + 10 * tol)
    status = jnp.where(stalled, Status.MAX_ITER.value, run.status)
    return Run(Settled(slope.state, slope.movable, step_size), run.iterations, status, None)


def fixed_point_map(
    model: Model, settled: Settled, held: Array, state: State
) -> tuple[State, Expectation]:
    """A map whose fixed point is EM's. `held` gives the entries of `theta` that cannot move."""
    expected, update = model.expect(state)
    gradient = em.q_gradient(model, state, expected, update.scores)
    moved = em.flatten(state.theta, state.log_mass) + settled.step_size * gradient
    moved = jnp.where(settled.movable, moved, em.flatten(held, settled.state.log_mass))
    return em.unflatten(moved, state._replace(binned=update.binned, tilt=update.tilt)), expected


def fixed_point(model: Model, settled: Settled, held: Array) -> State:
    """The settled state, with the derivatives that the fixed-point equations imply."""
    return differentiable(
        lambda state: fixed_point_map(model, settled, held, state)[0], settled.state, dense_solve
    )
