"""The paper's starts."""

import jax
import jax.numpy as jnp

from jaxpeak._family.starts import Bump, start_theta
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.loop import iterate
from jaxpeak._paper.em import Problem, State

# Lloyd's algorithm on a line settles in a handful of steps.
_KMEANS_STEPS = 100


def kmeans_splits(values: Array, shares: Array) -> Array:
    """Responsibilities (2, points) that give the peak the heavier cluster, then the other."""

    def step(cut: Array) -> tuple[Array, Array]:
        sides = jnp.stack([jnp.where(values <= cut, shares, 0), jnp.where(values > cut, shares, 0)])
        moved = divide(sides @ values, sides.sum(axis=1)).mean()
        return moved, moved == cut

    left = values <= iterate(step, shares @ values, _KMEANS_STEPS).state
    heavier = left == (2 * jnp.where(left, shares, 0).sum() > 1)
    return jnp.stack([heavier, ~heavier]).astype(values.dtype)


def random_split(key: Array, size: int) -> Array:
    """Responsibilities from a fair coin. A value's toss does not depend on the sample's length."""
    toss = jax.vmap(lambda i: jax.random.bernoulli(jax.random.fold_in(key, i)))
    return toss(jnp.arange(size, dtype=jnp.uint32))


def stage_start(problem: Problem, bandwidth: Array, start: dict[str, Array]) -> State:
    """Algorithm 2's start: r = s = 1/2, and a peak one bandwidth wide at the residual's mode."""
    support, values = problem.spec.support, problem.values
    collected = problem.background.collect(problem.shares)
    possible = support.contains(values) & (problem.shares > 0)
    mode = values[jnp.argmax(jnp.where(possible, problem.background.density(collected), -1))]
    width = bandwidth * support.slope(mode)
    if support.low > -jnp.inf or support.high < jnp.inf:
        width = jnp.minimum(width, 1)  # On a logarithmic scale, wider is no peak at all.
    theta = start_theta(
        problem.spec, Bump(support.unbound(mode), width, 0 * width), start | problem.fixed
    )
    return State(theta, jnp.full_like(mode, 0.5), collected)
