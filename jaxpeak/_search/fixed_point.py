"""The last EM run, on the chosen structure, and the derivatives of its fixed point."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpeak._em.steps import STALLED
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.loop import Run, at_rest
from jaxpeak._numerics.status import Status
from jaxpeak._search.em import Progress, m_step, optax_step, run_em
from jaxpeak._search.model import Expectation, Model, Reach, State, Structure

# Components that the data hardly determine can creep along for ever. After this many steps, it is
# enough that the peaks move by less than this share of a standard error.
_PATIENT_STEPS, _NEGLIGIBLE = 60, 0.01

# Among n normal values, the log-density at the last is about log(n) less this below the summit's.
# A small component still keeps its form to this depth, which is 2.5 scales.
_LAST_VALUE, _LEAST_DEPTH = 2.0, 3.0


class Settled(NamedTuple):
    """A fixed point of EM, with what its derivative takes as constant."""

    structure: Structure
    state: State
    movable: Array
    step_size: Array  # Scales each entry of the gradient to about a plain EM step.


def reach_of_neighbours(model: Model, state: State, fitted: Array, reported: Array) -> Reach:
    """Only the reported peaks are held to their form all the way out."""
    height = divide(fitted[:-1], model.summary.cells.width[None]).max(axis=1)
    count = fitted[:-1].sum(axis=1) * model.summary.size
    depth = jnp.maximum(jnp.log(count + 1) - _LAST_VALUE, _LEAST_DEPTH)
    level = jnp.log(height) - state.log_mass[:-1] - depth
    return Reach(jnp.where(reported | (height <= 0), -1e30, level), depth)


def settle(
    model: Model,
    structure: Structure,
    state: State,
    reported: Array,
    optimiser: Any,
    tol: Array,
    max_iter: Array,
) -> Run:
    """Run EM until the reported peaks have stopped moving."""
    size, rows = model.summary.size, jnp.broadcast_to(reported[:, None], state.theta.shape)
    watched = jnp.append(rows, jnp.append(reported, False))

    def settled(now: Progress) -> Array:
        patient = (now.count < _PATIENT_STEPS) | (tol == 0)
        limit = jnp.where(patient, tol, jnp.maximum(tol, _NEGLIGIBLE / jnp.sqrt(size)))
        move, last = (
            jnp.where(watched, x / now.step.unit, 0) for x in (now.step.move, now.last_move)
        )
        calm = now.reshaping < 10 * limit + 100 * jnp.finfo(tol.dtype).eps
        # The first step may leave the peaks in place, and move only what they depend on.
        return at_rest(move, last, limit) & calm & (now.count > 1)

    maximise = m_step if optimiser is None else optax_step(optimiser, reported)
    run = run_em(model, structure, state, settled, max_iter, maximise)
    state, step, status = run.state.state, run.state.step, run.status
    step_size = step.unit**2 / (step.mass + 1e-3 / size)
    if optimiser is not None:
        steepness = jnp.abs(model.expect(state, structure).gradient) * jnp.sqrt(step_size)
        stalled = (watched & step.movable & (steepness > STALLED + 10 * tol)).any()
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    return Run(Settled(structure, state, step.movable, step_size), run.iterations, status, None)


def fixed_point_map(
    model: Model, settled: Settled, held: Array, state: State, densities: Any = None
) -> tuple[State, Expectation]:
    """A map whose fixed point is EM's. `held` gives the entries of `theta` that cannot move."""
    expected = model.expect(state, settled.structure, densities)
    moved = state.flat() + settled.step_size * expected.gradient
    moved = jnp.where(settled.movable, moved, settled.state._replace(theta=held).flat())
    return expected.refreshed.with_flat(moved), expected
