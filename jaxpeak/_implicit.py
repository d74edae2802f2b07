"""Derivatives of a fixed point by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._arrays import Array, divide
from jaxpeak._loop import iterate

# Directions that the iterative solver keeps, and its most steps. EM has few slow directions, so
# it usually ends within twenty.
_KRYLOV_SIZE, _KRYLOV_STEPS = 40, 300

Solver = Callable[[Callable[[Array], Array], Array], Array]


def dense_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a small linear system by forming its matrix."""
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    return jnp.linalg.solve(matrix, rhs)


def _minimise_residual(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Generalised conjugate residuals: GMRES's iterates, in a program a fraction of the size of
    `jax.scipy`'s, whose compilation would dominate that of a fit."""
    size = jnp.max(jnp.abs(rhs))
    rhs = divide(rhs, size)
    enough = jnp.finfo(rhs.dtype).eps ** 0.65 * jnp.linalg.norm(rhs)

    def step(carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        solution, residual, directions, images, slot = carry
        image = operator(residual)
        shadow = images @ image
        direction, image = residual - shadow @ directions, image - shadow @ images
        direction, image = divide(jnp.stack([direction, image]), jnp.linalg.norm(image))
        length = residual @ image
        residual = residual - length * image
        memory = directions.at[slot].set(direction), images.at[slot].set(image)
        carry = solution + length * direction, residual, *memory, (slot + 1) % _KRYLOV_SIZE
        return carry, jnp.linalg.norm(residual) <= enough

    empty = jnp.zeros((_KRYLOV_SIZE, rhs.size), rhs.dtype)
    start = jnp.zeros_like(rhs), rhs, empty, empty, jnp.int32(0)
    return size * iterate(step, start, _KRYLOV_STEPS, watch=lambda _: enough).state[0]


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
