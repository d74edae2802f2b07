"""The E-step and the M-steps of the paper's Proposition 1, on points with weights.

The E-step takes densities and gives responsibilities. An M-step takes the peak's unconstrained
parameters `theta`, a mask of those that are `free`, and weighted points, and gives the next
`theta`. It comes in three forms: closed for a normal peak, by Fisher scoring for any family, and by
an optax optimiser.

The manual explains it in docs/paper.md, under "The algorithms".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._numerics.elimination import positive_solve
from jaxpeak._numerics.loop import iterate
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._runtime.arrays import Array, divide, round_off, select

# This share is added to the information's diagonal. It keeps the matrix invertible where parameters
# are confounded, as a skew-normal's are at 0.
_DAMPING = 1e-4
# An M-step takes at most this many scoring steps. Each starts from the last one's answer, so the
# cap binds only in the first few.
_SCORING_STEPS = 50
# An M-step by optax takes at most this many steps, which likewise binds only in the first few.
_OPTAX_STEPS = 200
# These fractions of a scoring step are tried, since a family that fits badly can overshoot.
_BACKTRACKING = (1.0, 0.5, 0.2, 0.05)
# An optimiser has stalled if it rests where the whitened gradient is above this.
_STALLED_GRADIENT = 3e-3
# That threshold is raised by this many of the caller's tolerances.
_STALLED_TOLERANCES = 10
# Round-off hides a gain below this many times the precision, so scoring stops there.
_LEAST_GAIN_EPSILONS = 100
# An optax M-step stops when its gradient is this many times a power of the precision.
_LEAST_GRADIENT_FACTOR = 10
# This is that power of the precision.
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
    """Return the points, with the weightless ones moved onto the heaviest.

    The density may be zero where they were, and zero times its logarithm would be NaN.
    """
    heaviest = jnp.argmax(weights)
    return jax.tree.map(lambda x: jnp.where(weights > 0, x, x[heaviest]), points)


def expected_log_density(spec: FamilySpec, theta: Array, points: Points, weights: Array) -> Array:
    """Return the part of the paper's Q that depends on theta, per unit of weight."""
    share = divide(weights, weights.sum())
    return share @ spec.log_density(theta, _where_weighted(points, weights))


def score_and_information(
    spec: FamilySpec, theta: Array, free: Array, points: Points, weights: Array
) -> tuple[Array, Array]:
    """Return the gradient of `expected_log_density` and the mean outer product of the scores.

    Parameters that are not `free` get a zero gradient and a row of the identity.
    """
    share = divide(weights, weights.sum())
    scores = jax.jacfwd(spec.log_density)(theta, _where_weighted(points, weights))
    scores = jnp.where(jnp.isfinite(scores), scores, 0)
    if spec.limits:  # A parameter at a limit is free only if the gradient leads away from it.
        uphill = theta + jnp.sign(share @ scores)
        free &= ~spec.at_limit(theta) | (spec.confined(uphill) == uphill)
    scores = jnp.where(free[None], scores, 0)
    information = scores.T @ (share[:, None] * scores)
    diagonal = jnp.diag(information)
    return share @ scores, information + jnp.diag(jnp.where(diagonal > 0, _DAMPING * diagonal, 1))


def whitener(information: Array) -> Array:
    """Return a matrix W for which W W' is the inverse of the information.

    In `theta + W x`, the entries of x have no units and no correlation.
    """
    # This is Gram-Schmidt in the information's metric, which beats LAPACK for so few parameters.
    columns: list[Array] = []
    for column in jnp.eye(len(information), dtype=information.dtype):
        for done in columns:
            column = column - done * jnp.sum(done[:, None] * information * column[None])
        columns.append(column / jnp.sqrt(jnp.sum(column[:, None] * information * column[None])))
    return jnp.stack(columns, axis=1)


def scoring_step(gradient: Array, information: Array, unit: Array) -> Array:
    """Return a step of Fisher scoring, shortened until no entry moves more than its `unit`."""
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
    """Return the `theta` that maximises Q, found by Fisher scoring with backtracking."""
    precision = jnp.finfo(theta.dtype).eps
    fractions = jnp.array(_BACKTRACKING, theta.dtype)

    def step(theta: Array) -> tuple[Array, Array]:
        gradient, information = score_and_information(spec, theta, free, points, weights)
        # A step may be as long as the standard error from one observation. For a positive
        # parameter, it is at most a factor of e.
        unit = jnp.linalg.norm(whitener(information), axis=1)
        unit = jnp.where(jnp.array(spec.logarithmic), jnp.minimum(unit, 1), unit)
        move = scoring_step(gradient, information, unit)
        trials = spec.confined(theta[None] + fractions[:, None] * move[None])
        values = jax.vmap(lambda t: expected_log_density(spec, t, points, weights))(trials)
        # Near the top, round-off hides the differences; the bonus then favours the full step.
        values = jnp.nan_to_num(values, nan=-jnp.inf) + 2 * round_off(theta.dtype) * fractions
        return trials[jnp.argmax(values)], gradient @ move < _LEAST_GAIN_EPSILONS * precision

    return iterate(step, theta, _SCORING_STEPS).state


def has_stalled(whitened_gradient: Array, tol: Array) -> Array:
    """Return whether an optimiser that has come to rest has done so short of the maximum."""
    return whitened_gradient > _STALLED_GRADIENT + _STALLED_TOLERANCES * tol


class _OptaxState(NamedTuple):
    """The state of an M-step by optax, in whitened coordinates."""

    x: Array
    optimiser_state: Any
    best_x: Array  # The iterate with the smallest gradient so far.
    best_slope: Array  # The norm of that gradient.


def optax_m_step(
    optimiser: Optimiser, q: Callable[[Array], Array], theta: Array, free: Array, information: Array
) -> Array:
    """Return the `theta` that maximises `q`, found by an optax optimiser.

    It works in whitened coordinates, so that its rate has no units. The iterate with the smallest
    gradient is kept, since optimisers with a constant rate never rest.
    """
    basis = jnp.where(free[:, None], whitener(information), 0)
    enough = _LEAST_GRADIENT_FACTOR * jnp.finfo(theta.dtype).eps ** _GRADIENT_POWER

    def loss(x: Array) -> Array:
        return -q(theta + basis @ x)

    def step(old: _OptaxState) -> tuple[_OptaxState, Array]:
        moved, optimiser_state, gradient = optimiser.step(loss, old.x, old.optimiser_state)
        slope = jnp.linalg.norm(gradient)
        is_best = slope < old.best_slope
        best_x, best_slope = select(is_best, (old.x, slope), (old.best_x, old.best_slope))
        return _OptaxState(moved, optimiser_state, best_x, best_slope), slope < enough

    origin = jnp.zeros_like(theta)
    start = _OptaxState(
        x=origin,
        optimiser_state=optimiser.init(origin),
        best_x=origin,
        best_slope=jnp.array(jnp.inf, theta.dtype),
    )
    end = iterate(step, start, _OPTAX_STEPS, watch=lambda state: state.x).state
    return theta + basis @ end.best_x
