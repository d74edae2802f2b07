"""Derivatives of a fixed point by the implicit function theorem.

`differentiable` takes a map and its fixed point, and gives the same point with derivatives. They
need a linear solver: `dense_solve` for a small state, or `iterative_solve` for a large one. The
manual explains it in docs/code.md, under "Rules that the code relies on".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._numerics import elimination
from jaxpeak._numerics.loop import iterate
from jaxpeak._runtime.arrays import Array, divide
from jaxpeak._runtime.devices import on_same_devices

# The iterative solver keeps this many directions. EM has few slow ones, so the solver usually ends
# within twenty steps.
_KRYLOV_SIZE = 40
# The iterative solver gives up after this many steps.
_KRYLOV_STEPS = 300
# If a step removes less than this share of the residual, what is left would only offer the same
# direction again, and the solver goes on from the step's image instead.
_LEAST_PROGRESS_SHARE = 0.4
# The solver ends when the residual, relative to the right-hand side, is this power of the
# precision. That is 3e-5 in float32.
_RESIDUAL_POWER = 0.65

# A solver takes a linear operator and a right-hand side, and returns the solution.
Solver = Callable[[Callable[[Array], Array], Array], Array]


def dense_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Return the solution of a small linear system, found by forming its matrix."""
    identity = on_same_devices(jnp.eye(rhs.size, dtype=rhs.dtype), rhs)
    matrix = jax.vmap(operator, out_axes=1)(identity)
    return elimination.solve(matrix, rhs[:, None])[:, 0]


class _GmresState(NamedTuple):
    """What one step of the iterative solver hands to the next."""

    solution: Array
    residual: Array
    candidate: Array  # The vector from which the next direction is made.
    directions: Array  # (_KRYLOV_SIZE, unknowns): the latest directions.
    images: Array  # The operator applied to each direction. These rows are orthonormal.
    steps: Array


def _minimise_residual(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Return the solution by adaptive simpler GMRES, or NaN if that finds none.

    Each step makes a direction whose image is orthogonal to the stored ones, and removes the
    residual's part along that image.

    The program is a fraction of the size of `jax.scipy`'s GMRES, whose compilation would dominate
    that of a fit.
    """
    # The system is solved for a right-hand side of size one, so that its norm stays in range.
    size = jnp.max(jnp.abs(rhs))
    rhs = divide(rhs, size)
    enough = jnp.finfo(rhs.dtype).eps ** _RESIDUAL_POWER * jnp.linalg.norm(rhs)

    def step(old: _GmresState) -> tuple[_GmresState, Array]:
        direction = old.candidate
        image = operator(old.candidate)
        for _ in range(2):  # One pass of Gram-Schmidt leaves float32 far from orthogonal.
            projection = old.images @ image
            direction = direction - projection @ old.directions
            image = image - projection @ old.images
        direction, image = divide(jnp.stack([direction, image]), jnp.linalg.norm(image))
        length = old.residual @ image
        # `slot` marks the oldest row, to be replaced. Under vmap, a mask is far faster than an
        # index.
        slot = (jnp.arange(_KRYLOV_SIZE, dtype=jnp.int32) == old.steps % _KRYLOV_SIZE)[:, None]
        residual = old.residual - length * image
        stalled = jnp.abs(length) < _LEAST_PROGRESS_SHARE * jnp.linalg.norm(old.residual)
        new = _GmresState(
            solution=old.solution + length * direction,
            residual=residual,
            candidate=jnp.where(stalled, image, residual),
            directions=jnp.where(slot, direction[None], old.directions),
            images=jnp.where(slot, image[None], old.images),
            steps=old.steps + 1,
        )
        return new, jnp.linalg.norm(residual) <= enough

    empty = jnp.zeros((_KRYLOV_SIZE, rhs.size), rhs.dtype)
    start = _GmresState(
        solution=jnp.zeros_like(rhs),
        residual=rhs,
        candidate=rhs,
        directions=empty,
        images=empty,
        steps=jnp.int32(0),
    )
    # The loop ends early if what it watches is not finite, as `enough` is for such an `rhs`.
    end = iterate(step, start, _KRYLOV_STEPS, watch=lambda _: enough).state
    return size * jnp.where(jnp.linalg.norm(end.residual) <= enough, end.solution, jnp.nan)


def iterative_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Return the solution of a large linear system, in memory proportional to its size."""
    # The solver is given twice: for the system, and for its transpose in reverse mode.
    return jax.lax.custom_linear_solve(operator, rhs, _minimise_residual, _minimise_residual)


def differentiable(step: Callable[[Any], Any], fixed_point: Any, solve: Solver) -> Any:
    """Return `fixed_point`, with derivatives in whatever `step` closes over.

    The loop that found the point is not differentiated, so memory does not grow with its length.
    """
    point, unravel = ravel_pytree(jax.lax.stop_gradient(fixed_point))

    def residual(point: jax.Array) -> Array:
        return point - ravel_pytree(step(unravel(point)))[0]

    # The root is known already, so the search for it returns its starting point.
    return unravel(jax.lax.custom_root(residual, point, lambda _, point: point, solve))
