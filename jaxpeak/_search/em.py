"""EM on the mesh, with an M-step that allows for the overlap of the components.

The M-step takes one scoring step on Q for all parameters and masses at once. Plain EM would scale
it by the information of the complete data, and needs hundreds of iterations where components
overlap. Scaling by the information of the observed data reaches the same fixed point in about ten.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, select
from jaxpeak._numerics.loop import Run, iterate
from jaxpeak._search.model import Expectation, Model, State

# Marquardt's damping, as a share of the complete-data information: 1 is about a plain EM step.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.01, 2e-5, 3.0
_RELAX, _TIGHTEN, _BACKTRACK = 0.25, 8.0, 0.35
# Values' worth of extra damping, which holds back components that have almost none of their own.
_INERTIA = 10.0
# No step moves a component by more than its own width, or a mass or scale by more than a factor e.
_TRUST_RADIUS = 1.0
# A step may lose this much log-likelihood: the background update smooths rather than maximises.
_ALLOWED_LOSS = 0.2
# The information on a logarithm is taken to be at least this per value, even if it has none.
_LEAST_INFORMATION = 0.1


class Slope(NamedTuple):
    """A state, its E-step, and the derivatives of Q there in `flatten`'s order."""

    state: State
    expected: Expectation
    refreshed: State  # With the next background.
    gradient: Array
    information: Array  # Of the observed data.
    sensitivity: Array  # The diagonal of the complete-data information, per value.
    mass: Array  # Of the component that each entry belongs to.
    movable: Array
    limits: tuple[Array, Array]


def flatten(theta: Array, log_mass: Array) -> Array:
    """Parameters and masses as one vector. Any further axes are kept."""
    return jnp.concatenate([theta.reshape(-1, *theta.shape[2:]), log_mass])


def unflatten(vector: Array, like: State) -> State:
    theta, log_mass = jnp.split(vector, [like.theta.size])
    return like._replace(theta=theta.reshape(like.theta.shape), log_mass=log_mass)


def q_gradient(model: Model, state: State, expected: Expectation, scores: Array) -> Array:
    """The gradient of Q, which is zero at the fixed point."""
    given = jnp.concatenate([expected.allocated, expected.leftover[None]]).sum(axis=1)
    # As a product and a sum, its batched transpose would be a third of a fit's time.
    by_theta = jnp.einsum("kpc,kc->kp", scores, expected.allocated)
    prior = model.prior(state)
    belief = flatten(prior.by_theta, jnp.pad(prior.by_log_mass, (0, 1))) / model.summary.size
    return flatten(by_theta, given - jnp.exp(state.log_mass)) + belief


@jax.jit
def slope_at(model: Model, state: State) -> Slope:
    """Run the E-step, and differentiate Q."""
    expected, update = model.expect(state)
    structure, peaks = model.structure, expected.peaks
    gradient = q_gradient(model, state, expected, update.scores)
    mass = jnp.exp(state.log_mass)

    weighted = update.scores * peaks[:, None]
    per_value = divide((weighted * update.scores).sum(axis=2), mass[:-1, None])
    least = _LEAST_INFORMATION * jnp.array(model.components.unitless, mass.dtype)
    per_value = jnp.maximum(per_value, least[None] + 1e-12)

    blur = divide(peaks @ model.summary.cells.blur, mass[:-1])
    low, high = model.components.limits(state.theta, structure.skew, blur)
    unlimited = jnp.full_like(mass, jnp.inf)
    low, high = flatten(low, -unlimited), flatten(high, unlimited)
    position = flatten(state.theta, state.log_mass)
    stuck = jnp.where(gradient < 0, position <= low, position >= high)
    movable = flatten(structure.free & structure.active[:, None], model.present) & ~stuck

    total = peaks.sum(axis=0) + expected.background
    root_weight = jnp.where(model.summary.observed, jax.lax.rsqrt(total + 1e-20), 0)
    jacobian = flatten(weighted, jnp.concatenate([peaks, expected.background[None]]))
    jacobian = jnp.where(movable[:, None], jacobian * root_weight[None], 0)
    prior = jnp.pad(model.prior(state).information, (0, mass.size)) / model.summary.size
    information = jacobian @ jacobian.T + jnp.where(movable[:, None] & movable[None], prior, 0)
    return Slope(
        state=state,
        expected=expected,
        refreshed=state._replace(binned=update.binned, tilt=update.tilt),
        gradient=jnp.where(movable, gradient, 0),
        information=information,
        sensitivity=jnp.where(movable, flatten(per_value, jnp.ones_like(mass)), 1),
        mass=flatten(jnp.broadcast_to(mass[:-1, None], state.theta.shape), mass),
        movable=movable,
        limits=(low, high),
    )


def scoring_move(model: Model, slope: Slope, damping: Array) -> Array:
    """The damped scoring step, as a vector."""
    unit = jax.lax.rsqrt(slope.sensitivity)
    ridge = damping * (slope.mass + _INERTIA / model.summary.size)
    matrix = unit[:, None] * slope.information * unit[None] + jnp.diag(
        jnp.where(slope.movable, ridge, 1)
    )
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    move = jax.scipy.linalg.cho_solve((factor, True), unit * slope.gradient)
    position = flatten(slope.state.theta, slope.state.log_mass)
    move = unit * move / jnp.maximum(jnp.max(jnp.abs(move)) / _TRUST_RADIUS, 1)
    return jnp.where(slope.movable, jnp.clip(position + move, *slope.limits) - position, 0)


class Progress(NamedTuple):
    """The state of the loop."""

    slope: Slope  # At the latest state.
    anchor: State  # The last accepted state, with its next background.
    log_likelihood: Array  # There.
    gain: Array  # By the latest step.
    move: Array  # From the anchor to the next state.
    last_move: Array
    promise: Array  # The gain that the move would make if Q were linear.
    damping: Array
    least_damping: Array
    count: Array


def run_em(
    model: Model,
    state: State,
    settled: Callable[[Progress], Array],
    max_iter: Array,
    m_step: Callable[[Model, Slope, Array], Array] = scoring_move,
) -> Run:
    """Iterate until `settled`. A step that loses likelihood is taken again, shorter."""
    size = model.summary.size

    def step(old: Progress) -> tuple[Progress, Array]:
        base = old.anchor
        slope = slope_at(model, unflatten(flatten(base.theta, base.log_mass) + old.move, base))
        log_likelihood = slope.expected.log_likelihood
        gain = log_likelihood - old.log_likelihood
        allowed = _ALLOWED_LOSS + 4 * jnp.finfo(gain.dtype).eps * size
        # If a step is too short to be at fault, the loss is the background update's.
        accepted = (gain > -allowed) | ((old.promise < allowed) & jnp.isfinite(gain))
        overshot = ~accepted | (size * (slope.gradient @ old.move) < -0.4 * old.promise)
        # Each overshoot raises the floor, so that the damping cannot cycle for ever.
        least = jnp.minimum(old.least_damping * jnp.where(overshot, 2, 1), 1)
        damping = jnp.clip(
            old.damping * jnp.where(overshot, _TIGHTEN, _RELAX), least, _MOST_DAMPING
        )
        move = m_step(model, slope, damping)
        forward = slope.refreshed, log_likelihood, move, size * (slope.gradient @ move)
        back = base, old.log_likelihood, _BACKTRACK * old.move, _BACKTRACK * old.promise
        anchor, log_likelihood, move, promise = select(accepted, forward, back)
        new = Progress(
            slope,
            anchor,
            log_likelihood,
            gain,
            move,
            old.move,
            promise,
            damping,
            least,
            old.count + 1,
        )
        return new, accepted & settled(new)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), slope_at.eval_shape(model, state))
    zero, still = jnp.zeros_like(size), blank.gradient
    damping = zero + _FIRST_DAMPING / _RELAX, zero + _LEAST_DAMPING
    start = Progress(blank, state, zero - 1e30, zero, still, still, zero, *damping, jnp.int32(0))
    return iterate(step, start, max_iter, watch=lambda _: zero)
