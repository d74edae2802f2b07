"""Small linear systems that never wake LAPACK's threads.

Those spin while they wait, which on a machine with busy cores makes a loop of small
solves twenty times slower. No setting could mend that inside a caller's own `jit`.
"""

import jax
import jax.numpy as jnp

from jaxpeak._runtime.arrays import Array
from jaxpeak._runtime.devices import on_same_devices

# With fewer unknowns, OpenBLAS factors a matrix and solves for one column on the caller's thread.
_THREADED_FROM = 64


def inverse_root(matrix: Array) -> Array:
    """The inverse R of the Cholesky factor, so that R' R is the inverse; NaN unless positive."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, rows: Array) -> Array:
        # Each column that is cleared makes room for one of the inverse.
        pivot_row = rows[k]
        here = index == k
        factors = jnp.where(index > k, pivot_row / pivot_row[k], 0)
        kept = jnp.where(here[None] & (index > k)[:, None], 0, rows)
        return kept - factors[:, None] * jnp.where(here, 1, pivot_row)[None]

    rows = jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
    lower = jnp.where(index[:, None] == index[None], 1, jnp.tril(rows))
    return lower * jax.lax.rsqrt(jnp.diag(rows))[:, None]


@jax.custom_jvp
def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return root.T @ root


@positive_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = positive_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def positive_solve(matrix: Array, vector: Array) -> Array:
    """The inverse of a positive definite matrix, times a vector."""
    if len(matrix) >= _THREADED_FROM:
        root = inverse_root(matrix)
        return (root @ vector) @ root
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    """With partial pivoting. The rows stay in place, and each notes the unknown that it gives."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, unknown = state
        pivot = jnp.argmax(jnp.where(unknown < 0, jnp.abs(rows[:, k]), -1))
        scaled = (rows[pivot] / rows[pivot, k])[None]
        here = index == pivot
        rows = jnp.where(here[:, None], scaled, rows - rows[:, k, None] * scaled)
        return rows, jnp.where(here, k, unknown)

    start = jnp.concatenate([matrix, rhs], axis=1), jnp.full_like(index, -1)
    rows, unknown = jax.lax.fori_loop(0, len(matrix), eliminate, on_same_devices(start))
    return (index[:, None] == unknown[None]).astype(rows.dtype) @ rows[:, len(matrix) :]


def solve(matrix: Array, rhs: Array) -> Array:
    """`matrix` (n, n) times the result is `rhs` (n, columns)."""
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        lambda _, b: _gauss_jordan(fixed, b),
        lambda _, b: _gauss_jordan(fixed.T, b),
    )
