"""EM for one structure, with an M-step that allows for the overlap of the components.

`run_em` takes a model, a structure and a starting state, and iterates until the caller's rule is
met. The search uses it for its trials, and `converge` for the final fit, which gives a
`FixedPoint`.

The M-step takes one scoring step for all parameters and masses at once. Plain EM would scale it by
the information of the complete data, and needs hundreds of iterations where components overlap.
Scaling by that of the observed data reaches the same fixed point in about ten.

A structure says which components are present and which parameters are free. The data are shares of
the sample in cells, which are short stretches of the line. A pool is a set of cells of which only
the total is seen, as in a wide bin. A form is a parameter beyond the family's own, such as a skew
or a tail. A wall is the steep side of a very skewed component.

The manual explains it in docs/method.md, under "The model".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._fit.model import (
    LARGEST_EVIDENCE,
    Allocation,
    Expectation,
    MeshModel,
    MeshState,
    Structure,
)
from jaxpeak._numerics.loop import Run, at_rest, iterate
from jaxpeak._plugin.steps import has_stalled, optax_m_step, scoring_step
from jaxpeak._runtime.arrays import LEAST, TINY, Array, divide, round_off, select
from jaxpeak._runtime.status import Status

# Marquardt's damping starts at this share of the complete data's information. At 1, a step is about
# plain EM's.
_FIRST_DAMPING = 0.01
# The damping never falls below this share.
_LEAST_DAMPING = 2e-5
# The damping may rise to this, since values at a wall curve the likelihood far more than the model
# expects.
_MOST_DAMPING = 100.0
# The lower limit of a log-scale moves with its component. So a log-scale that is falling, and is
# within this distance of the limit, counts as being at it.
_NEAR_LIMIT = 0.02
# This many values' worth of extra damping holds back components that have almost no values.
_EXTRA_DAMPING_VALUES = 10.0
# A step may lose this much log-likelihood: the background update smooths rather than maximises.
_ALLOWED_LOSS = 0.2
# The damping rises by this factor after an overshoot.
_DAMPING_RISE = 8
# The damping falls by this factor after any other step.
_DAMPING_FALL = 4
# A step that was rejected is divided by this, and taken again.
_SHORTENING_FACTOR = 3


class Step(NamedTuple):
    """The M-step from one state, in the order of `MeshState.flat`."""

    move: Array
    movable: Array  # Whether each entry is free, and not held at a limit.
    unit: Array  # The standard error that one of its component's values leaves in each entry.
    mass: Array  # The mass of the component to which each entry belongs.

    def slope(self, gradient: Array) -> Array:
        """Return the slope along the move, without the entries that only follow their limit."""
        return gradient @ jnp.where(self.movable, self.move, 0)


def _flat(state: MeshState, by_theta: Array, by_mass: Any) -> Array:
    """Return one vector in the order of `MeshState.flat`, with both parts broadcast to fit."""
    by_theta = jnp.broadcast_to(by_theta, state.theta.shape)
    return jnp.append(by_theta, jnp.full_like(state.log_mass, by_mass, by_theta.dtype))


def _observed_information(summary: Summary, fitted: Array, slopes: Array, movable: Array) -> Array:
    """Return the information matrix of the observed data, in the order of `MeshState.flat`.

    `slopes` (components, parameters, cells) holds the derivatives of the `fitted` shares in
    `theta`.
    """
    # The cells of a pool share its information between them.
    total = summary.pooled(fitted.sum(axis=0)) * summary.pool_sizes
    root_weight = jnp.where(summary.observed, jax.lax.rsqrt(total + 1e-20), 0)
    # Poisson cells with means m have the information sum(dm dm' / m). A share's derivative in its
    # own log-mass is the share itself, so the rows of `fitted` serve for the masses.
    jacobian = jnp.concatenate([slopes.reshape(-1, fitted.shape[1]), fitted])
    jacobian = jnp.where(movable[:, None], summary.pooled(jacobian) * root_weight[None], 0)
    return jacobian @ jacobian.T


@jax.jit  # So that it is traced once.
def m_step(
    model: MeshModel, structure: Structure, state: MeshState, expected: Expectation, damping: Array
) -> Step:
    """Return one damped step of Fisher scoring for all parameters and masses, within limits."""
    spec = model.components.spec
    flat = partial(_flat, state)
    fitted = expected.allocation.fitted
    slopes = expected.scores * fitted[:-1, None]
    mass: Array = fitted.sum(axis=1)

    # Measure each parameter in the standard error that one value would leave.
    complete_information = divide((slopes * expected.scores).sum(axis=2), mass[:-1, None])
    # No logarithm or form may leap, however little the data say of it.
    # So their information is at least a quarter, and their unit at most two.
    logarithmic = jnp.array([*spec.logarithmic, *[0] * model.components.n_forms], mass.dtype)
    bounded = logarithmic.at[len(spec.names) :].set(1)
    unit: Array = jax.lax.rsqrt(jnp.maximum(complete_information, bounded[None] / 4 + TINY))

    # An entry that the gradient presses against a limit follows that limit, and is not solved for.
    low, high = model.limits(state.theta)
    low = flat(low, -jnp.inf)
    high = flat(high, jnp.inf)
    position = state.flat()
    falling = expected.gradient < 0
    limit = jnp.where(falling, low, high)
    room = jnp.where(falling, position - low, high - position)
    at_limit = room <= flat(_NEAR_LIMIT * logarithmic[None], 0) + 16 * jnp.finfo(room.dtype).eps
    free = flat(structure.free & structure.active[:, None], structure.present)
    movable = free & ~at_limit
    # From here on, `unit` and `mass` have one entry for each entry of the flat state.
    unit = jnp.where(movable, flat(unit, 1), 1)
    mass = flat(mass[:-1, None], mass)

    # Solve for the other entries, with the damping and the prior on the diagonal.
    ridge = damping * (mass + _EXTRA_DAMPING_VALUES / model.summary.size) / unit**2
    # An entry that cannot move gets a one, which keeps the matrix invertible.
    ridge = jnp.where(movable, ridge + flat(expected.prior_information, 0), 1)
    information = _observed_information(model.summary, fitted, slopes, movable) + jnp.diag(ridge)
    move = scoring_step(jnp.where(movable, expected.gradient, 0), information, unit)
    target = jnp.where(at_limit, limit, jnp.clip(position + move, low, high))
    return Step(jnp.where(free, target - position, 0), movable, unit, mass)


def optax_step(optimiser: Any, reported: Array) -> Callable[..., Step]:
    """Return an M-step in which `optimiser` moves the reported peaks, and scoring all else."""

    def step(
        model: MeshModel,
        structure: Structure,
        state: MeshState,
        expected: Expectation,
        damping: Array,
    ) -> Step:
        scored = m_step(model, structure, state, expected, damping)
        # `with_flat` serves only to unpack a flat vector into the shape of `theta`.
        free = state.with_flat(scored.movable).theta & reported[:, None]
        unit = state.with_flat(scored.unit).theta
        move = state.with_flat(scored.move)
        low, high = model.limits(state.theta)

        def move_of(k: Array) -> Array:
            """Return the optimiser's move (parameters,) for component `k`."""
            theta = state.theta[k]
            allocated = expected.allocation.allocated[k]
            limits = low[k], high[k]
            # Q includes the prior's part of the gradient, so both M-steps have one fixed point.
            # That part, with the costs', is what is left when the data's own part is taken out.
            by_prior = state.with_flat(expected.gradient).theta[k]
            by_prior -= expected.scores[k] @ (allocated - expected.allocation.fitted[k])

            def q(new: Array) -> Array:
                """Return EM's Q per value: the Poisson log-likelihood of the allocated shares."""
                new = jnp.clip(new, *limits)
                fitted = model.cell_shares(new, state.log_mass[k], structure.free_form[k])
                total = allocated @ jnp.log(fitted + LEAST) - fitted.sum() + by_prior @ new
                return divide(total, allocated.sum())

            best = optax_m_step(optimiser, q, theta, free[k], jnp.diag(unit[k] ** -2))
            return jnp.clip(best, *limits) - theta

        moves = jnp.where(free, jax.vmap(move_of)(jnp.arange(reported.size)), move.theta)
        return scored._replace(move=move._replace(theta=moves).flat())

    return step


class Progress(NamedTuple):
    """The state of the loop. `state` is the last that was accepted, with its next background."""

    state: MeshState
    allocation: Allocation
    step: Step  # The step to take next.
    last_move: Array
    predicted_gain: Array  # What the next move would gain if the log-likelihood were linear.
    gain: Array  # What the last move and background update gained.
    background_change: Array  # The share of the sample that the last background update moved.
    damping: Array
    least_damping: Array
    accepted_steps: Array


def _next_damping(old: Progress, overshot: Array) -> tuple[Array, Array]:
    """Return the damping for the next step, and the floor under it."""
    # Each overshoot raises the floor, so that the damping cannot cycle for ever.
    least = jnp.minimum(old.least_damping * jnp.where(overshot, 2, 1), _MOST_DAMPING)
    factor = jnp.where(overshot, _DAMPING_RISE, 1 / _DAMPING_FALL)
    return jnp.clip(old.damping * factor, least, _MOST_DAMPING), least


def _first_progress(model: MeshModel, state: MeshState, zero: Array) -> Progress:
    """Return the loop's start: a step of no length, from an objective that any state beats.

    `zero` is a scalar that gives the other scalars their precision.
    """
    no_move = jnp.zeros_like(state.flat())
    damping = zero + _DAMPING_FALL * _FIRST_DAMPING  # It falls once before it is first used.
    least_damping = zero + _LEAST_DAMPING
    no_step = Step(move=no_move, movable=no_move > 0, unit=no_move + 1, mass=no_move)
    rows = jnp.zeros((state.log_mass.size, model.summary.shares.size), zero.dtype)
    no_allocation = Allocation(
        fitted=rows, allocated=rows, log_likelihood=zero - 1 / LEAST, cost=zero
    )
    return Progress(
        state=state,
        allocation=no_allocation,
        step=no_step,
        last_move=no_move,
        predicted_gain=zero,
        gain=zero,
        background_change=zero,
        damping=damping,
        least_damping=least_damping,
        accepted_steps=jnp.int32(0),
    )


def run_em(
    model: MeshModel,
    structure: Structure,
    state: MeshState,
    settled: Callable[[Progress], Array],
    max_iter: Array | int,
    maximise: Callable[..., Step] = m_step,
) -> Run:
    """Iterate EM until `settled`, and return a `Run` whose state is the last `Progress`.

    `maximise` is the M-step. A step that loses likelihood is taken again, shorter.
    """
    size = model.summary.size

    def advance(old: Progress) -> tuple[Progress, Array]:
        """Try the pending step, and return the new progress and whether EM has settled."""
        state = old.state.with_flat(old.state.flat() + old.step.move)
        expected = model.expect(state, structure)
        gain = expected.allocation.objective - old.allocation.objective
        allowed = _ALLOWED_LOSS + round_off(gain.dtype) * size
        # If a step is too short to be at fault, the loss is the background update's.
        accepted = (gain > -allowed) | ((old.predicted_gain < allowed) & jnp.isfinite(gain))
        # A step has overshot if the slope along it has turned steeply downhill.
        overshot = ~accepted | (size * old.step.slope(expected.gradient) < -old.predicted_gain / 2)
        damping, least = _next_damping(old, overshot)

        step = maximise(model, structure, state, expected, damping)
        reshaped = jnp.abs(expected.refreshed.background_weights - state.background_weights).sum()
        # `forward` follows if the step is accepted, and `shorter` if it is not.
        forward = Progress(
            state=expected.refreshed,
            allocation=expected.allocation,
            step=step,
            last_move=old.step.move,
            predicted_gain=size * step.slope(expected.gradient),
            gain=gain,
            background_change=jnp.where(structure.present[-1], reshaped * step.mass[-1], 0),
            damping=damping,
            least_damping=least,
            accepted_steps=old.accepted_steps + 1,
        )
        shorter = old._replace(
            step=old.step._replace(move=old.step.move / _SHORTENING_FACTOR),
            predicted_gain=old.predicted_gain / _SHORTENING_FACTOR,
        )
        new = select(accepted, forward, shorter)._replace(damping=damping, least_damping=least)
        return new, accepted & settled(new)

    zero = jnp.zeros_like(size)
    start = _first_progress(model, state, zero)
    # Watching a constant turns off the loop's check for NaN, since such a step is rejected above.
    return iterate(advance, start, max_iter, watch=lambda _: zero)


# The last EM run, on the chosen structure, and the derivatives of its fixed point

# Components that the data hardly determine can creep along for ever, so the tolerance doubles in
# this many steps.
_DOUBLING_STEPS = 10
# The tolerance stops growing at this share of a standard error.
_NEGLIGIBLE_ERRORS = 0.01
# The doublings are capped at this number, so that their factor stays finite in float32.
_MOST_DOUBLINGS = 64
# The unreported components have settled if a step gains less than this. It doubles likewise.
_LEAST_GAIN = 1e-5
# The background has settled if it moves by less than this many tolerances.
_CALM_TOLERANCES = 10
# It may move by this many round-off errors in addition.
_CALM_ROUND_OFFS = 25


class FixedPoint(NamedTuple):
    """A fixed point of EM, with what its derivative takes as constant."""

    structure: Structure
    state: MeshState
    movable: Array
    step_size: Array  # It scales each entry of the gradient to about a plain EM step.


def converge(
    model: MeshModel,
    structure: Structure,
    state: MeshState,
    reported: Array,
    optimiser: Any,
    tol: Array,
    max_iter: Array,
) -> Run:
    """Run EM until the reported peaks stop moving, and return a `Run` with a `FixedPoint`.

    `reported` (components,) marks those peaks. If `optimiser` is not None, it takes their M-step.
    """
    size = model.summary.size
    rows = jnp.broadcast_to(reported[:, None], state.theta.shape)
    # This marks the reported peaks' parameters and masses, in the order of `MeshState.flat`.
    watched = jnp.append(rows, jnp.append(reported, False))
    # Only overlap makes EM slow, and the error that it adds does not shrink in a large sample.
    negligible = _NEGLIGIBLE_ERRORS / jnp.sqrt(jnp.minimum(size, LARGEST_EVIDENCE))

    def settled(now: Progress) -> Array:
        """Return whether the reported peaks are at rest, and all else is calm."""
        doublings = jnp.minimum(
            now.accepted_steps.astype(tol.dtype) / _DOUBLING_STEPS, _MOST_DOUBLINGS
        )
        limit = jnp.minimum(tol * 2**doublings, jnp.maximum(tol, negligible))
        move = jnp.where(watched, now.step.move / now.step.unit, 0)
        last = jnp.where(watched, now.last_move / now.step.unit, 0)
        allowed = _CALM_TOLERANCES * limit + _CALM_ROUND_OFFS * round_off(tol.dtype)
        calm = now.background_change < allowed
        # The peaks can stand still for a step while what they depend on moves.
        calm &= (now.predicted_gain < _LEAST_GAIN * 2**doublings) & (now.accepted_steps > 1)
        return at_rest(move, last, limit) & calm

    maximise = m_step if optimiser is None else optax_step(optimiser, reported)
    run = run_em(model, structure, state, settled, max_iter, maximise)
    # The loop's state is a `Progress`, which holds the model's own state.
    state = run.state.state
    step = run.state.step
    status = run.status
    # This is the inverse of the complete data's information, kept finite for an empty component.
    step_size = step.unit**2 / (step.mass + 1e-3 / size)
    if optimiser is not None:  # An optimiser can come to rest short of the maximum.
        steepness = jnp.abs(model.expect(state, structure).gradient) * jnp.sqrt(step_size)
        stalled = (watched & step.movable & has_stalled(steepness, tol)).any()
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    fixed_point = FixedPoint(structure, state, step.movable, step_size)
    return Run(state=fixed_point, iterations=run.iterations, status=status, history=None)


def fixed_point_map(
    model: MeshModel, settled: FixedPoint, held: Array, state: MeshState, densities: Any = None
) -> tuple[MeshState, Expectation]:
    """Return the next state under a map whose fixed point is EM's, and the E-step.

    The map is a plain gradient step, which is simple to differentiate. `held` gives the entries of
    `theta` that cannot move. A free entry that is stuck at a limit follows that limit.
    """
    structure = settled.structure
    expected = model.expect(state, structure, densities)
    moved = state.flat() + settled.step_size * expected.gradient
    low, high = model.limits(state.theta)
    nearer_limit = jnp.where(held - low < high - held, low, high)
    stuck = structure.free & structure.active[:, None] & ~state.with_flat(settled.movable).theta
    held = jnp.where(stuck, nearer_limit, held)
    moved = jnp.where(settled.movable, moved, settled.state._replace(theta=held).flat())
    return expected.refreshed.with_flat(moved), expected
