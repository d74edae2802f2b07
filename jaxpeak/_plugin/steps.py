"""The E-step and the M-steps of the paper's Proposition 1, on points with weights.

The M-step for the peak's parameters comes in three forms: closed for a normal peak, by Fisher
scoring for any family, and by an optax optimiser.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._numerics.elimination import positive_solve
from jaxpeak._numerics.loop import iterate
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._runtime.arrays import Array, divide, round_off, select

# Keeps the information invertible where parameters are confounded, as a skew-normal's are at 0.
_DAMPING = 1e-4
# Every M-step starts from the last one's answer, so these caps bind only in the first few.
_SCORING_STEPS = 50
_OPTAX_STEPS = 200
# Fractions of a scoring step to try, since a family that fits badly can overshoot.
_BACKTRACKING = (1.0, 0.5, 0.2, 0.05)
# An optimiser that rests with a whitened gradient above this, and so many tolerances, has stalled.
_STALLED = 3e-3
_STALLED_TOLERANCES = 10
# Round-off hides a gain below this many times the precision, so scoring stops there.
_LEAST_GAIN = 100
# An optax M-step stops at a gradient of `_LEAST_GRADIENT * precision ** _GRADIENT_POWER`.
_LEAST_GRADIENT = 10
_GRADIENT_POWER = 0.75


def e_step(peaks: Array, background: Array) -> tuple[Array, Array, Array]:
    """Return the responsibilities of the peaks (r) and the background (s), and the mixture.

    `peaks` (peaks, points) and `background` (points,) are densities times their masses.
    """
    # The floor's square must be a normal number, or the gradient of the ratio overflows.
    background = background + jnp.finfo(background.dtype).tiny ** 0.45
    mixture = peaks.sum(axis=0) + background
    return peaks / mixture[None], background / mixture, mixture


def _where_weighted(points: Points, weights: Array) -> Points:
    """Move weightless points, where the density may be zero, onto the heaviest one."""
    heaviest = jnp.argmax(weights)
    return jax.tree.map(lambda x: jnp.where(weights > 0, x, x[heaviest]), points)


def expected_log_density(spec: FamilySpec, theta: Array, points: Points, weights: Array) -> Array:
    """The part of the paper's Q that depends on theta, per unit of weight."""
    share = divide(weights, weights.sum())
    return share @ spec.log_density(theta, _where_weighted(points, weights))


def score_and_information(
    spec: FamilySpec, theta: Array, free: Array, points: Points, weights: Array
) -> tuple[Array, Array]:
    """The gradient of `expected_log_density` and the mean outer product of the scores.

    Parameters that are not `free` get a zero gradient and a row of the identity.
    """
    share = divide(weights, weights.sum())
    scores = jax.jacfwd(spec.log_density)(theta, _where_weighted(points, weights))
    scores = jnp.where(jnp.isfinite(scores), scores, 0)
    if spec.limits:
        uphill = theta + jnp.sign(share @ scores)
        free &= ~spec.at_limit(theta) | (spec.confined(uphill) == uphill)
    scores = jnp.where(free[None], scores, 0)
    information = scores.T @ (share[:, None] * scores)
    diagonal = jnp.diag(information)
    return share @ scores, information + jnp.diag(jnp.where(diagonal > 0, _DAMPING * diagonal, 1))


def whitener(information: Array) -> Array:
    """A matrix W with W W' = 1 / information: in `theta + W x`, x has no units or correlation."""
    # Gram-Schmidt in the information's metric. For so few parameters, it beats a LAPACK call.
    columns: list[Array] = []
    for column in jnp.eye(len(information), dtype=information.dtype):
        for done in columns:
            column = column - done * jnp.sum(done[:, None] * information * column[None])
        columns.append(column / jnp.sqrt(jnp.sum(column[:, None] * information * column[None])))
    return jnp.stack(columns, axis=1)


def scoring_step(gradient: Array, information: Array, unit: Array) -> Array:
    """One step of Fisher scoring, shortened until no entry moves by more than its `unit`."""
    step = positive_solve(unit[:, None] * information * unit[None], unit * gradient)
    return unit * step / jnp.maximum(jnp.max(jnp.abs(step)), 1)


def normal_m_step(theta: Array, free: Array, values: Array, weights: Array) -> Array:
    """Return the weighted mean and the logarithm of the weighted standard deviation."""
    share = weights / weights.sum()
    loc = jnp.where(free[0], share @ values, theta[0])
    log_scale = 0.5 * jnp.log(share @ (values - loc) ** 2)
    return jnp.stack([loc, jnp.where(free[1], log_scale, theta[1])])


def scoring_m_step(
    spec: FamilySpec, theta: Array, free: Array, points: Points, weights: Array
) -> Array:
    """Maximise by Fisher scoring with backtracking."""
    precision = jnp.finfo(theta.dtype).eps
    fractions = jnp.array(_BACKTRACKING, theta.dtype)

    def step(theta: Array) -> tuple[Array, Array]:
        gradient, information = score_and_information(spec, theta, free, points, weights)
        # The standard error from one observation; for a positive parameter, at most a factor of e.
        unit = jnp.linalg.norm(whitener(information), axis=1)
        unit = jnp.where(jnp.array(spec.logarithmic), jnp.minimum(unit, 1), unit)
        move = scoring_step(gradient, information, unit)
        trials = spec.confined(theta[None] + fractions[:, None] * move[None])
        values = jax.vmap(lambda t: expected_log_density(spec, t, points, weights))(trials)
        # Near the top, round-off hides the differences; the bonus then favours the full step.
        values = jnp.nan_to_num(values, nan=-jnp.inf) + 2 * round_off(theta.dtype) * fractions
        return trials[jnp.argmax(values)], gradient @ move < _LEAST_GAIN * precision

    return iterate(step, theta, _SCORING_STEPS).state


def has_stalled(whitened_gradient: Array, tol: Array) -> Array:
    """Whether an optimiser that has come to rest has done so short of the maximum."""
    return whitened_gradient > _STALLED + _STALLED_TOLERANCES * tol


def optax_m_step(
    optimiser: Optimiser, q: Callable[[Array], Array], theta: Array, free: Array, information: Array
) -> Array:
    """Maximise `q` with an optax optimiser, in whitened coordinates so that its rate has no units.

    The iterate with the smallest gradient is kept: optimisers with a constant rate never rest.
    """
    basis = jnp.where(free[:, None], whitener(information), 0)
    enough = _LEAST_GRADIENT * jnp.finfo(theta.dtype).eps ** _GRADIENT_POWER

    def loss(x: Array) -> Array:
        return -q(theta + basis @ x)

    def step(carry: Any) -> tuple[Any, Array]:
        x, state, best = carry
        moved, state, gradient = optimiser.step(loss, x, state)
        slope = jnp.linalg.norm(gradient)
        return (moved, state, select(slope < best[1], (x, slope), best)), slope < enough

    origin = jnp.zeros_like(theta)
    start = origin, optimiser.init(origin), (origin, jnp.array(jnp.inf, theta.dtype))
    _, _, (best, _) = iterate(step, start, _OPTAX_STEPS, watch=lambda carry: carry[0]).state
    return theta + basis @ best
