"""Helpers that let the methods of results run without hidden compiles.

JAX compiles each operation anew for each length. So concrete rows go either through NumPy, or
through JAX in blocks of one size. The manual explains it in docs/performance.md, under
"Compilation".
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxpeak._runtime.arrays import as_kind_of, in_precision, is_traced, pick

Method = TypeVar("Method", bound=Callable[..., Any])

# A block has this many rows: enough to outweigh the cost of a call, and few enough to waste on a
# single row.
ROWS = 4096


def rowwise(function: Callable[[Any], Any], rows: Any, size: int = ROWS) -> Any:
    """Return `function(rows)`, for a JAX function that treats each row of a pytree on its own.

    Concrete rows go in blocks of one `size`, whatever their number, and give NumPy arrays.
    """
    if is_traced(rows):
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    rows = jax.tree.map(np.asarray, rows)

    def block(first: int) -> Any:
        """Return the results of the block from row `first`, padded with the last row or ones."""
        # With no rows, a block of ones still gives the shapes and types of the empty result.
        if not count:
            return function(jax.tree.map(lambda x: np.ones((size, *x.shape[1:]), x.dtype), rows))
        index = np.minimum(np.arange(first, first + size), count - 1)
        return function(pick(rows, index))

    first = block(0)
    # The result can still be traced, by what the function closes over or by an enclosing jit.
    if is_traced(first):
        return function(rows)
    blocks = [first, *map(block, range(size, count, size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def to_host(tree: Any) -> Any:
    """Return the pytree with NumPy arrays in place of JAX's, and their floats in float64."""

    def fetched(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        # The empty index turns an array without axes into a NumPy scalar.
        return in_precision(np.asarray(leaf), np.dtype(float))[()]

    return jax.tree.map(fetched, tree)


def in_numpy(method: Method) -> Method:
    """Return a result's method, made to run in NumPy unless it is traced.

    A result that holds JAX arrays still gives JAX arrays.
    """

    @functools.wraps(method)
    def call(result: Any, *arguments: Any, **options: Any) -> Any:
        if is_traced(result, arguments, options):
            return method(result, *arguments, **options)
        host, arguments, options = to_host((result, arguments, options))
        # The result's `mass` shows which kind of array it holds, and in which precision.
        return as_kind_of(result.mass, method(host, *arguments, **options), result.mass.dtype)

    return cast(Method, call)
