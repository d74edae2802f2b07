"""The few array operations that NumPy and JAX spell differently.

Code at the boundary is written once. It runs in NumPy float64 on concrete data, which keeps every
digit and compiles nothing, and in JAX under a transformation.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
# An array or a plain number, for an argument that is used only in arithmetic.
Numeric: TypeAlias = Array | float
# An array of truth values, or a single one.
Flag: TypeAlias = Array | bool | np.bool_
# A user's numbers as they were found: an array, or a masked, memory-mapped or Dask one.
Stored: TypeAlias = Any
Tree = TypeVar("Tree")  # Any pytree, for a function that returns one of the same form.
Params: TypeAlias = dict[str, Array]  # By NumPyro's names.

# Below this, three terms of a series are exact to float64 where the closed form is 0 / 0.
_SERIES_BELOW = 1e-4
# Normal scores beyond this have no probability in float64, and their squares stay finite.
FARTHEST_SCORE = 1e6
_HOST = {np.ndarray, np.float64, np.bool_, np.int32, np.int64, float, int, bool}
# In standard units, these keep a ratio or a square within float32, and touch no real value.
TINY = 1e-12
HUGE = 1e12
# Likewise a logarithm, of a density or a share that may be zero.
LEAST = 1e-30
QUARTILE_LEVELS = 0.25, 0.5, 0.75
# A short computation gathers about this many round-off errors.
_ROUND_OFFS = 4


def _foreign_kinds(trees: Any) -> set[type]:
    """The types of the leaves, less the usual ones of the host. Every call passes here often."""
    return set(map(type, jax.tree_util.tree_leaves(trees))) - _HOST


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is the placeholder of a JAX transformation."""
    kinds = _foreign_kinds(trees)
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    kinds = _foreign_kinds(trees)
    in_jax = kinds and any(issubclass(kind, jax.Array | jax.core.Tracer) for kind in kinds)
    return jnp if in_jax else np


def without_gradient(x: Tree) -> Tree:
    """`x`, hidden from differentiation."""
    if not is_traced(x):
        return x
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, x)


def round_off(dtype: Any) -> float:
    """The relative error below which a computed difference means nothing."""
    return _ROUND_OFFS * float(jnp.finfo(dtype).eps)


def working_dtype(*arrays: Stored) -> np.dtype:
    """The precision of the core: that of the caller's floats, as far as JAX's settings allow."""
    dtypes = [getattr(array, "dtype", np.dtype(float)) for array in arrays if array is not None]
    narrow = all(jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4 for dtype in dtypes)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """Cast the floats of a pytree to the working precision."""

    def cast(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def sum_by_index(index: Array, amounts: Array, size: int) -> Array:
    """Add up the rows of `amounts` (n, columns) that share an index."""
    if namespace(index, amounts) is np:
        return np.stack([np.bincount(index, column, size) for column in amounts.T], axis=1)
    return jax.ops.segment_sum(amounts, index, size)


def indices_of_true(keep: Array) -> Array:
    """Indices of the true entries, in order; the last one is repeated to preserve the length."""
    xp = namespace(keep)
    rank = xp.cumsum(keep.astype(xp.int32))
    wanted = xp.minimum(xp.arange(1, keep.size + 1, dtype=rank.dtype), rank[-1])
    return xp.searchsorted(rank, wanted)


def largest(x: Array, count: int) -> Array:
    """The indices of the `count` largest entries, largest first."""
    if namespace(x) is np:
        return np.argsort(-x, kind="stable")[:count]
    if not jax.typeof(x).sharding.mesh.empty:  # For `top_k`, XLA would gather a sharded batch.
        return jnp.argsort(-x, stable=True)[:count].astype(jnp.int32)
    return jax.lax.top_k(x, count)[1]


def _reflected(bits: Array) -> Array:
    """Reverse the order of the negative integers. Doing so twice changes nothing."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def ordered_integers(x: Array) -> Array:
    """Return an integer for each float, such that they are ordered as the floats are."""
    return _reflected(jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}")))


def fast_sort(x: Array) -> Array:
    """Return floats in order, without a derivative. XLA sorts integers several times as fast."""
    ordered = jax.lax.sort(ordered_integers(x), is_stable=False)
    return jax.lax.bitcast_convert_type(_reflected(ordered), x.dtype)


def divide(numerator: Numeric, denominator: Numeric) -> Array:
    """The ratio, or zero (with a finite gradient) where the denominator is not positive."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def root(x: Numeric) -> Array:
    """The square root, or zero (with a finite gradient) where `x` is not positive."""
    xp = namespace(x)
    empty = x <= 0
    return xp.where(empty, 0, xp.sqrt(xp.where(empty, 1, x)))


def expm1_over(x: Array) -> Array:
    """`expm1(x) / x`, smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)


def log1p_over(x: Array) -> Array:
    """`log1p(x) / x`, smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 - x / 2 + x**2 / 3, jnp.log1p(safe) / safe)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default promotion rules, on which NumPyro and optax rely whatever the caller set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def select(condition: Flag, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees of the same structure."""
    xp = namespace(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def pick(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the form of what `function` would return, for a loop or a branch to start with."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def as_kind_of(like: Stored, tree: Any, dtype: np.dtype) -> Any:
    """Concrete results for a caller who gave `like`: for a JAX array, JAX's in this precision."""
    return jax.device_put(in_precision(tree, dtype)) if isinstance(like, jax.Array) else tree


def row_variances(rows: Array, covariance: Array) -> Array:
    """The diagonal of `rows @ covariance @ rows.T`."""
    return ((rows @ covariance) * rows).sum(axis=1)
