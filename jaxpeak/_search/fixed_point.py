"""The last EM run, on the chosen structure, and the derivatives of its fixed point."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, round_off
from jaxpeak._numerics.loop import Run, at_rest
from jaxpeak._numerics.status import Status
from jaxpeak._plugin.steps import has_stalled
from jaxpeak._search.em import Progress, m_step, optax_step, run_em
from jaxpeak._search.model import Expectation, Model, State, Structure
from jaxpeak._search.overlap import LARGEST_EVIDENCE

# Components that the data hardly determine can creep along for ever. So the tolerance doubles
# in this many steps, until it is this share of a standard error.
_DOUBLING_STEPS, _NEGLIGIBLE = 10, 0.01
# The other components have settled if a step gains them less than this. It doubles likewise.
_LEAST_GAIN = 1e-5
# The background has settled if it moves under this many tolerances, or round-off errors.
_CALM_TOLERANCES, _CALM_ROUND_OFFS = 10, 25


class FixedPoint(NamedTuple):
    """A fixed point of EM, with what its derivative takes as constant."""

    structure: Structure
    state: State
    movable: Array
    step_size: Array  # Scales each entry of the gradient to about a plain EM step.


def converge(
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
    # Only overlap makes EM slow, and the error that it adds does not shrink in a large sample.
    negligible = _NEGLIGIBLE / jnp.sqrt(jnp.minimum(size, LARGEST_EVIDENCE))

    def settled(now: Progress) -> Array:
        doublings = jnp.minimum(now.count.astype(tol.dtype) / _DOUBLING_STEPS, 64)
        limit = jnp.minimum(tol * 2**doublings, jnp.maximum(tol, negligible))
        move, last = (
            jnp.where(watched, x / now.step.unit, 0) for x in (now.step.move, now.last_move)
        )
        allowed = _CALM_TOLERANCES * limit + _CALM_ROUND_OFFS * round_off(tol.dtype)
        calm = now.background_change < allowed
        # The peaks can stand still for a step while what they depend on moves.
        calm &= (now.predicted_gain < _LEAST_GAIN * 2**doublings) & (now.count > 1)
        return at_rest(move, last, limit) & calm

    maximise = m_step if optimiser is None else optax_step(optimiser, reported)
    run = run_em(model, structure, state, settled, max_iter, maximise)
    state, step, status = run.state.state, run.state.step, run.status
    step_size = step.unit**2 / (step.mass + 1e-3 / size)
    if optimiser is not None:
        steepness = jnp.abs(model.expect(state, structure).gradient) * jnp.sqrt(step_size)
        stalled = (watched & step.movable & has_stalled(steepness, tol)).any()
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    return Run(FixedPoint(structure, state, step.movable, step_size), run.iterations, status, None)


def fixed_point_map(
    model: Model, settled: FixedPoint, held: Array, state: State, densities: Any = None
) -> tuple[State, Expectation]:
    """A map whose fixed point is EM's. `held` gives the entries of `theta` that cannot move."""
    structure = settled.structure
    expected = model.expect(state, structure, densities)
    moved = state.flat() + settled.step_size * expected.gradient
    low, high = model.limits(state.theta)
    nearer_limit = jnp.where(held - low < high - held, low, high)
    stuck = structure.free & structure.active[:, None] & ~state.with_flat(settled.movable).theta
    held = jnp.where(stuck, nearer_limit, held)
    moved = jnp.where(settled.movable, moved, settled.state._replace(theta=held).flat())
    return expected.refreshed.with_flat(moved), expected
