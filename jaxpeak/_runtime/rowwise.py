"""Methods of results without hidden compiles. JAX compiles each operation anew for each length."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxpeak._runtime.arrays import as_kind_of, in_precision, is_traced, pick

Method = TypeVar("Method", bound=Callable[..., Any])

# Rows at a time: enough to outweigh the cost of a call, and few enough to waste on a single one.
ROWS = 4096


def rowwise(function: Callable[[Any], Any], rows: Any, size: int = ROWS) -> Any:
    """`function(rows)`, for a JAX function that treats each row of a pytree on its own.

    Concrete rows go in blocks of one `size`, whatever their number, and give NumPy arrays.
    """
    if is_traced(rows):
        return function(rows)
    rows, count = jax.tree.map(np.asarray, rows), len(jax.tree.leaves(rows)[0])

    def block(first: int) -> Any:
        if not count:
            return function(jax.tree.map(lambda x: np.ones((size, *x.shape[1:]), x.dtype), rows))
        index = np.minimum(np.arange(first, first + size), count - 1)
        return function(pick(rows, index))

    first = block(0)
    if is_traced(first):  # By what the function closes over, or by an enclosing jit.
        return function(rows)
    blocks = [first, *map(block, range(size, count, size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def to_host(tree: Any) -> Any:
    """With NumPy float64 in place of the floats that JAX holds."""

    def fetched(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        return in_precision(np.asarray(leaf), np.dtype(float))[()]

    return jax.tree.map(fetched, tree)


def in_numpy(method: Method) -> Method:
    """Run a result's method on the host, unless traced. A JAX result still gives JAX arrays."""

    @functools.wraps(method)
    def call(result: Any, *arguments: Any, **options: Any) -> Any:
        if is_traced(result, arguments, options):
            return method(result, *arguments, **options)
        host, arguments, options = to_host((result, arguments, options))
        return as_kind_of(result.mass, method(host, *arguments, **options), result.mass.dtype)

    return cast(Method, call)
