"""Derivatives of a fixed point by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._numerics import elimination
from jaxpeak._numerics.loop import iterate
from jaxpeak._runtime.arrays import Array, divide
from jaxpeak._runtime.devices import on_same_devices

# Directions that the iterative solver keeps, and its most steps. EM has few slow directions, so
# it usually ends within twenty.
_KRYLOV_SIZE = 40
_KRYLOV_STEPS = 300
# If a step removes less than this of the residual, what is left would only offer the same direction
# again, and the solver goes on from the step's image instead.
_LEAST_PROGRESS = 0.4

Solver = Callable[[Callable[[Array], Array], Array], Array]
# It ends at this power of the precision, relative to the right-hand side: 3e-5 in float32.
_RESIDUAL_POWER = 0.65


def dense_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a small linear system by forming its matrix."""
    matrix = jax.vmap(operator, out_axes=1)(
        on_same_devices(jnp.eye(rhs.size, dtype=rhs.dtype), rhs)
    )
    return elimination.solve(matrix, rhs[:, None])[:, 0]


class _Search(NamedTuple):
    solution: Array
    residual: Array
    candidate: Array  # For the next direction.
    directions: Array
    images: Array  # Of the directions under the operator. They are orthonormal.
    count: Array


def _minimise_residual(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Adaptive simpler GMRES. It gives NaN if it finds no solution.

    The program is a fraction of the size of `jax.scipy`'s GMRES, whose compilation would dominate
    that of a fit.
    """
    size = jnp.max(jnp.abs(rhs))
    rhs = divide(rhs, size)
    enough = jnp.finfo(rhs.dtype).eps ** _RESIDUAL_POWER * jnp.linalg.norm(rhs)

    def step(old: _Search) -> tuple[_Search, Array]:
        direction = old.candidate
        image = operator(old.candidate)
        for _ in range(2):  # One pass of Gram-Schmidt leaves float32 far from orthogonal.
            shadow = old.images @ image
            direction = direction - shadow @ old.directions
            image = image - shadow @ old.images
        direction, image = divide(jnp.stack([direction, image]), jnp.linalg.norm(image))
        length = old.residual @ image
        # Under vmap, a mask is far faster than an index.
        slot = (jnp.arange(_KRYLOV_SIZE, dtype=jnp.int32) == old.count % _KRYLOV_SIZE)[:, None]
        residual = old.residual - length * image
        stalled = jnp.abs(length) < _LEAST_PROGRESS * jnp.linalg.norm(old.residual)
        new = _Search(
            solution=old.solution + length * direction,
            residual=residual,
            candidate=jnp.where(stalled, image, residual),
            directions=jnp.where(slot, direction[None], old.directions),
            images=jnp.where(slot, image[None], old.images),
            count=old.count + 1,
        )
        return new, jnp.linalg.norm(residual) <= enough

    empty = jnp.zeros((_KRYLOV_SIZE, rhs.size), rhs.dtype)
    start = _Search(jnp.zeros_like(rhs), rhs, rhs, empty, empty, jnp.int32(0))
    end = iterate(step, start, _KRYLOV_STEPS, watch=lambda _: enough).state
    return size * jnp.where(jnp.linalg.norm(end.residual) <= enough, end.solution, jnp.nan)


def iterative_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a large linear system in memory proportional to its size."""
    return jax.lax.custom_linear_solve(operator, rhs, _minimise_residual, _minimise_residual)


def differentiable(step: Callable[[Any], Any], fixed_point: Any, solve: Solver) -> Any:
    """Return `fixed_point`, with derivatives in whatever `step` closes over.

    The loop that found the point is not differentiated, so memory does not grow with its length.
    """
    point, unravel = ravel_pytree(jax.lax.stop_gradient(fixed_point))

    def residual(point: Array) -> Array:
        return point - ravel_pytree(step(unravel(point)))[0]

    return unravel(jax.lax.custom_root(residual, point, lambda _, point: point, solve))
