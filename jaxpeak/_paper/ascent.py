"""Gradient ascent on the working log-likelihood: a loop with the fixed points of Algorithm 1.

It takes a `Problem`, a start and an optax optimiser, and returns a `Run`. The manual explains it in
docs/paper.md, under "The algorithms".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.loop import Run, iterate
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._paper.algorithms import Ending, PluginState, Problem
from jaxpeak._plugin.steps import whitener
from jaxpeak._runtime.arrays import Array

# A step is mostly momentum, so the gradient may be this many tolerances long at the end.
_GRADIENT_TOLERANCES = 5.0
# The mass starts at least this far from zero and from one, where its logit has no gradient.
_LEAST_START_MASS = 1e-4


class _Climb(NamedTuple):
    """What one step of the ascent hands to the next."""

    ending: Ending
    position: Array  # The whitened parameters and the mass's logit, measured from the start.
    optimiser_state: Any


def gradient_ascent(
    problem: Problem,
    start: PluginState,
    optimiser: Optimiser,
    tol: Array,
    max_iter: Array,
    history_length: int,
) -> Run:
    """Return a run with one optax update of the peak and its mass for each of the background."""
    _, information = problem.score_and_information(start.theta, problem.peak_weights(start))
    basis = jnp.where(problem.free[:, None], whitener(information), 0)
    logit = jax.scipy.special.logit(jnp.clip(start.mass, _LEAST_START_MASS, 1 - _LEAST_START_MASS))

    def theta_and_mass(position: Array) -> tuple[Array, Array]:
        """Return the parameters and the mass at a `position` (parameters + 1,)."""
        theta = problem.spec.confined(start.theta + basis @ position[:-1])
        # A logit has at most a quarter of the information of the whitened parameters.
        return theta, jax.nn.sigmoid(logit + 2 * position[-1])

    def step(old: _Climb) -> tuple[_Climb, Array]:
        """Return the state after one update of each kind, and whether it has settled."""
        old_weights = old.ending.state.background_weights
        background = problem.background.density(old_weights)

        def loss(position: Array) -> Array:
            return -problem.log_likelihood(*theta_and_mass(position), background)

        position, optimiser_state, gradient = optimiser.step(
            loss, old.position, old.optimiser_state
        )
        theta, mass = theta_and_mass(position)
        _, of_background, mixture = problem.e_step(theta, mass, background)
        weights = problem.background.collect(problem.shares * of_background)
        # The background must have come to rest too. This is how much of the sample it moved.
        drift = (1 - mass) * jnp.abs(weights - old_weights).sum()
        settled = jnp.maximum(jnp.max(jnp.abs(gradient)), drift) < _GRADIENT_TOLERANCES * tol
        ending = Ending(PluginState(theta, mass, weights), problem.shares @ jnp.log(mixture))
        return _Climb(ending, position, optimiser_state), settled

    origin = jnp.zeros(start.theta.size + 1, start.theta.dtype)
    run = iterate(
        step,
        _Climb(Ending(start, jnp.zeros_like(start.mass)), origin, optimiser.init(origin)),
        max_iter,
        watch=lambda climb: problem.history_row(*climb.ending),
        history_length=history_length,
    )
    return run._replace(state=run.state.ending)
