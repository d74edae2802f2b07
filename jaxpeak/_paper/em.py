"""The two-component problem, and the paper's loops on it: Algorithm 1 and gradient ascent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpeak._em.background import Background
from jaxpeak._em.steps import (
    e_step,
    expected_log_density,
    has_stalled,
    normal_m_step,
    optax_init,
    optax_m_step,
    optax_update,
    score_and_information,
    scoring_m_step,
    whitener,
)
from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import bump_of, start_theta
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.implicit import differentiable, iterative_solve
from jaxpeak._numerics.loop import Run, at_rest, iterate
from jaxpeak._numerics.status import Status
from jaxpeak._paper.observations import Observations
from jaxpeak._results.answer import as_estimates

# A peak that draws on fewer observations than this has collapsed.
_FEWEST_OBSERVATIONS = 1.5
# So has one whose standard deviation is below this many units of round-off.
_LEAST_WIDTH = 20.0
# And one that has over this share of its variance within the cells of a large sample.
_MOST_UNRESOLVED = 0.25
# A step of gradient ascent is mostly momentum; its gradient may be this many tolerances long.
_GRADIENT_SLACK = 5.0
# Ascent starts at least this far from a mass of zero or one, where the logit has no gradient.
_LEAST_START = 1e-4


class State(NamedTuple):
    """The paper's theta and pi_0, and the background's collected weights."""

    theta: Array
    mass: Array
    collected: Array

    def flat(self) -> Array:
        return jnp.concatenate([self.theta, self.mass[None], self.collected])

    def with_flat(self, vector: Array) -> "State":
        size = self.theta.size
        return State(vector[:size], vector[size], vector[size + 1 :])


class Problem(NamedTuple):
    """Support points with shares, a family with its fixed values, and a background."""

    spec: FamilySpec
    fixed: dict[str, Array]
    values: Array
    shares: Array
    background: Background

    @property
    def free(self) -> Array:
        return jnp.array(self.spec.free)

    @property
    def points(self) -> Points:
        return Points(self.values)

    def peak_density(self, theta: Array) -> Array:
        return jnp.exp(self.spec.log_density(theta, self.points))

    def e_step(self, theta: Array, mass: Array, density: Array) -> tuple[Array, Array, Array]:
        """The responsibilities r and s, and the mixture, given the background's density."""
        peak = mass * self.peak_density(theta)
        responsibility, rest, mixture = e_step(peak[None], (1 - mass) * density)
        return responsibility[0], rest, mixture

    def log_likelihood(self, theta: Array, mass: Array, density: Array) -> Array:
        """The working log-likelihood."""
        return self.shares @ jnp.log(self.e_step(theta, mass, density)[2])

    def is_closed_form(self, optimiser: Any) -> bool:
        """Whether the M-step is."""
        return optimiser is None and self.spec.distribution is dist.Normal

    def m_step(self, theta: Array, weights: Array, optimiser: Any = None) -> Array:
        if optimiser is not None:

            def q(theta: Array) -> Array:
                return expected_log_density(
                    self.spec, self.spec.confined(theta), self.points, weights
                )

            information = self.information(theta, weights)[1]
            return self.spec.confined(optax_m_step(optimiser, q, theta, self.free, information))
        if self.is_closed_form(optimiser):
            return normal_m_step(theta, self.free, self.values, weights)
        return scoring_m_step(self.spec, theta, self.free, self.points, weights)

    def information(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        return score_and_information(self.spec, theta, self.free, self.points, weights)

    def unit(self, state: State) -> Array:
        """The doubt that one of the peak's values leaves in each parameter."""
        return jnp.diag(self.information(state.theta, self.peak_weights(state))[1]) ** -0.5

    def peak_weights(self, state: State) -> Array:
        """The part of each point's share that the E-step gives to the peak."""
        density = self.background.density(state.collected)
        return self.shares * self.e_step(state.theta, state.mass, density)[0]

    def start_from(self, responsibility: Array, start: dict[str, Array]) -> State:
        """The M-step from given responsibilities."""
        responsibility = jnp.where(self.spec.support.contains(self.values), responsibility, 0)
        weights = self.shares * responsibility
        if self.is_closed_form(None):  # It needs no guess.
            theta = self.spec.unconstrain(
                self.fixed, jnp.zeros_like(weights, shape=self.free.shape)
            )
        else:
            safe = jnp.where(weights > 0, self.values, self.values[jnp.argmax(weights)])
            bump = bump_of(self.spec.support.unbound(safe), weights)
            theta = start_theta(self.spec, bump, start | self.fixed)
            weights = jnp.where(self.spec.log_density(theta, self.points) > -jnp.inf, weights, 0)
        theta = self.spec.unconstrain(start, self.m_step(theta, weights))
        return State(theta, weights.sum(), self.background.collect(self.shares - weights))

    def watched(self, state: State, log_likelihood: Array) -> Array:
        return jnp.append(as_estimates(self.spec, state.theta, state.mass), log_likelihood)


def em_step(problem: Problem, old: State, optimiser: Any) -> tuple[State, Array]:
    """One iteration of Algorithm 1, and the background's density that its E-step saw."""
    density = problem.background.density(old.collected)
    responsibility, rest, _ = problem.e_step(old.theta, old.mass, density)
    weights = problem.shares * responsibility
    theta, mass = problem.m_step(old.theta, weights, optimiser), jnp.minimum(weights.sum(), 1)
    return State(theta, mass, problem.background.collect(problem.shares * rest)), density


def run_em(
    problem: Problem, state: State, optimiser: Any, tol: Array, max_iter: Array, history: int
) -> Run:
    """Algorithm 1 as printed. It stops when the log-likelihood and the parameters have settled."""
    unit = problem.unit(state)

    def step(carry: tuple[State, Array, Array]) -> tuple[Any, Array]:
        old, old_likelihood, old_move = carry
        new, density = em_step(problem, old, optimiser)
        likelihood = problem.log_likelihood(new.theta, new.mass, density)
        others = jnp.stack([new.mass - old.mass, likelihood - old_likelihood])
        move = jnp.append((new.theta - old.theta) / unit, others)
        return (new, likelihood, move), at_rest(move, old_move, tol)

    start = state, jnp.zeros_like(state.mass), jnp.ones(state.theta.size + 2, state.theta.dtype)
    watch = lambda carry: problem.watched(*carry[:2])  # noqa: E731
    run = iterate(step, start, max_iter, watch=watch, history_length=history)
    return run._replace(state=run.state[:2])


def run_gradient_ascent(
    problem: Problem, state: State, optimiser: Any, tol: Array, max_iter: Array, history: int
) -> Run:
    """One optax update of the peak and its mass for each refresh of the background."""
    _, information = problem.information(state.theta, problem.peak_weights(state))
    basis = jnp.where(problem.free[:, None], whitener(information), 0)
    logit = jax.scipy.special.logit(jnp.clip(state.mass, _LEAST_START, 1 - _LEAST_START))

    def unpack(x: Array) -> tuple[Array, Array]:
        theta = problem.spec.confined(state.theta + basis @ x[:-1])
        # A logit has at most a quarter of the information of the whitened parameters.
        return theta, jax.nn.sigmoid(logit + 2 * x[-1])

    def step(carry: tuple[State, Array, Array, Any]) -> tuple[Any, Array]:
        old, _, x, memory = carry
        density = problem.background.density(old.collected)

        def loss(x: Array) -> Array:
            return -problem.log_likelihood(*unpack(x), density)

        x, memory, gradient = optax_update(optimiser, loss, x, memory)
        theta, mass = unpack(x)
        _, rest, mixture = problem.e_step(theta, mass, density)
        new = State(theta, mass, problem.background.collect(problem.shares * rest))
        drift = (1 - mass) * jnp.abs(new.collected - old.collected).sum()
        settled = jnp.maximum(jnp.max(jnp.abs(gradient)), drift) < _GRADIENT_SLACK * tol
        return (new, problem.shares @ jnp.log(mixture), x, memory), settled

    origin = jnp.zeros(state.theta.size + 1, state.theta.dtype)
    start = state, jnp.zeros_like(state.mass), origin, optax_init(optimiser, origin)
    watch = lambda carry: problem.watched(*carry[:2])  # noqa: E731
    run = iterate(step, start, max_iter, watch=watch, history_length=history)
    return run._replace(state=run.state[:2])


def verdict(
    problem: Problem, points: Observations, state: State, status: Array, tol: Array
) -> Array:
    """The loop's status, unless the peak has collapsed or the optimiser has stalled."""
    weights = problem.peak_weights(state)
    gradient, information = problem.information(state.theta, weights)
    stalled = has_stalled(jnp.linalg.norm(gradient @ whitener(information)), tol)
    centre, width, _ = bump_of(problem.values, weights)
    squares = divide(weights, points.shares) ** 2 @ points.variances
    distinct = weights.sum() ** 2 > _FEWEST_OBSERVATIONS * squares
    distinct &= weights @ points.unresolved**2 <= _MOST_UNRESOLVED * width**2 * weights.sum()
    wide = width > _LEAST_WIDTH * jnp.finfo(width.dtype).eps * jnp.maximum(jnp.abs(centre), 1e-3)
    status = jnp.where(stalled & (status == Status.CONVERGED.value), Status.MAX_ITER.value, status)
    return jnp.where(distinct & wide, status, Status.COLLAPSED.value)


def fixed_point(problem: Problem, state: State) -> State:
    """`state`, with the derivatives that the fixed-point equations imply."""
    _, information = problem.information(state.theta, problem.peak_weights(state))
    free = problem.free & ~problem.spec.at_limit(state.theta)
    # In these coordinates the linear system is well scaled, whatever the family and the units.
    basis = jax.lax.stop_gradient(jnp.where(free[:, None] & free[None], whitener(information), 0))
    anchor = problem.spec.unconstrain(problem.fixed, jax.lax.stop_gradient(state.theta))

    def step(whitened: State) -> State:
        theta = anchor + basis @ whitened.theta
        density = problem.background.density(whitened.collected)
        responsibility, rest, _ = problem.e_step(theta, whitened.mass, density)
        weights = problem.shares * responsibility
        gradient, _ = problem.information(theta, weights)
        moved = jnp.where(free, whitened.theta + gradient @ basis, 0)
        return State(moved, weights.sum(), problem.background.collect(problem.shares * rest))

    found = differentiable(step, state._replace(theta=jnp.zeros_like(anchor)), iterative_solve)
    return found._replace(theta=anchor + basis @ found.theta)
