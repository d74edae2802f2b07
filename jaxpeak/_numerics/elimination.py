"""Small linear systems that never wake LAPACK's threads.

The functions take a square matrix, and give its inverse or the solution of a system. LAPACK's
threads spin while they wait, which on a machine with busy cores makes a loop of small solves twenty
times slower. No setting could mend that inside a caller's own `jit`.

The manual explains it in docs/code.md, under "Rules that the code relies on".
"""

import jax
import jax.numpy as jnp

from jaxpeak._runtime.arrays import Array
from jaxpeak._runtime.devices import on_same_devices

# With fewer unknowns, OpenBLAS factors a matrix and solves for one column on the caller's thread.
_FEWEST_THREADED_UNKNOWNS = 64


def inverse_root(matrix: Array) -> Array:
    """Return the inverse R of the Cholesky factor, so that R' R is the matrix's inverse.

    The result holds NaN unless the matrix is positive definite.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, rows: Array) -> Array:
        # Each column that is cleared makes room for one of the inverse.
        pivot_row = rows[k]
        here = index == k
        factors = jnp.where(index > k, pivot_row / pivot_row[k], 0)
        kept = jnp.where(here[None] & (index > k)[:, None], 0, rows)
        return kept - factors[:, None] * jnp.where(here, 1, pivot_row)[None]

    # Write the matrix as L D L', with ones on L's diagonal. Elimination leaves D on the diagonal
    # and the inverse of L below it. R is that inverse, with its rows divided by the roots of D.
    rows = jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
    lower = jnp.where(index[:, None] == index[None], 1, jnp.tril(rows))
    return lower * jax.lax.rsqrt(jnp.diag(rows))[:, None]


@jax.custom_jvp
def positive_inverse(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return root.T @ root


@positive_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return the inverse and its derivative, without differentiating the elimination."""
    inverse = positive_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def positive_solve(matrix: jax.Array, vector: Array) -> Array:
    """Return the inverse of a positive definite matrix, times a vector."""
    if len(matrix) >= _FEWEST_THREADED_UNKNOWNS:
        root = inverse_root(matrix)
        return (root @ vector) @ root
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    """Return the solution (n, columns), by Gauss-Jordan elimination with partial pivoting.

    The rows are never swapped. Each notes in `unknown` which unknown it gives, or -1 until it has
    been a pivot, and they are put in order at the end.
    """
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
    # The first factor is the permutation that puts the rows in the order of their unknowns.
    return (index[:, None] == unknown[None]).astype(rows.dtype) @ rows[:, len(matrix) :]


def solve(matrix: Array, rhs: Array) -> Array:
    """Return the x for which `matrix @ x == rhs`, with `matrix` (n, n) and `rhs` (n, columns)."""
    # Derivatives come from the product `matrix @ x`, so the elimination is never differentiated.
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        solve=lambda _, b: _gauss_jordan(fixed, b),
        transpose_solve=lambda _, b: _gauss_jordan(fixed.T, b),
    )
