"""Derivatives of a fixed point by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._arrays import Array

# Krylov vectors kept by GMRES. EM has few slow directions, so one round usually suffices.
_KRYLOV_SIZE = 30
_KRYLOV_RESTARTS = 8

Solver = Callable[[Callable[[Array], Array], Array], Array]


def dense_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a small linear system by forming its matrix."""
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    return jnp.linalg.solve(matrix, rhs)


def iterative_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a large linear system by GMRES, in memory proportional to its size."""

    def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
        size = jnp.max(jnp.abs(rhs))
        size = jnp.where(size > 0, size, 1)
        solution, _ = jax.scipy.sparse.linalg.gmres(
            operator,
            rhs / size,
            tol=float(jnp.finfo(rhs.dtype).eps) ** 0.6,
            restart=_KRYLOV_SIZE,
            maxiter=_KRYLOV_RESTARTS,
            solve_method="incremental",
        )
        return solution * size

    return jax.lax.custom_linear_solve(operator, rhs, solve, transpose_solve=solve)


def differentiable(step: Callable[[Any], Any], fixed_point: Any, solve: Solver) -> Any:
    """Return `fixed_point`, with derivatives in whatever `step` closes over.

    The loop that found the point is not differentiated, so memory does not grow with its length.
    """
    point, unravel = ravel_pytree(jax.lax.stop_gradient(fixed_point))

    def residual(point: Array) -> Array:
        return point - ravel_pytree(step(unravel(point)))[0]

    return unravel(jax.lax.custom_root(residual, point, lambda _, point: point, solve))
