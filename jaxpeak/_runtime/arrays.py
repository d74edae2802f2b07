"""The types of arrays, and the few array operations that NumPy and JAX spell differently.

Code at the boundary is written once. It runs in NumPy float64 on concrete data, which keeps every
digit and compiles nothing, and in JAX under a transformation. The manual explains it in
docs/code.md, under "Rules that the code relies on".

The core is the compiled part of a fit, the boundary is the code before and after it, and the host
is Python with NumPy.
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
# An array, or a single number of Python's or NumPy's.
Scalar: TypeAlias = Numeric | np.number
# An array of integers or a single one, as an index or a count.
Index: TypeAlias = Array | int | np.integer
# A user's numbers as they were found: an array, or a masked, memory-mapped or Dask one.
Stored: TypeAlias = Any
Tree = TypeVar("Tree")  # Any pytree, for a function that returns one of the same form.
Params: TypeAlias = dict[str, Array]  # A family's parameters, by NumPyro's names.

# Below this, three terms of a series are exact to float64 where the closed form is 0 / 0.
_SERIES_BELOW = 1e-4
# Normal scores beyond this have no probability in float64, and their squares stay finite.
FARTHEST_SCORE = 1e6
# These are the usual types of leaves that do not belong to JAX.
_HOST = {np.ndarray, np.float64, np.bool_, np.int32, np.int64, float, int, bool}
# In standard units, this lower bound keeps a ratio within float32, and touches no real value.
TINY = 1e-12
# This upper bound does the same for a square.
HUGE = 1e12
# This lower bound keeps the logarithm finite, for a density or a share that may be zero.
LEAST = 1e-30
# These are the levels of the lower quartile, the median and the upper quartile.
QUARTILE_LEVELS = 0.25, 0.5, 0.75
# A short computation gathers about this many round-off errors.
_ROUND_OFFS = 4


def _foreign_kinds(trees: Any) -> set[type]:
    """Return the leaves' types, less the host's usual ones. It is called often, so must be fast."""
    return set(map(type, jax.tree_util.tree_leaves(trees))) - _HOST


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf is the placeholder of a JAX transformation."""
    kinds = _foreign_kinds(trees)
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    kinds = _foreign_kinds(trees)
    in_jax = kinds and any(issubclass(kind, jax.Array | jax.core.Tracer) for kind in kinds)
    return jnp if in_jax else np


def without_gradient(x: Tree) -> Tree:
    """Return `x`, hidden from differentiation."""
    if not is_traced(x):
        return x
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, x)


def round_off(dtype: Any) -> float:
    """Return the relative error below which a computed difference means nothing."""
    return _ROUND_OFFS * float(jnp.finfo(dtype).eps)


def working_dtype(*arrays: Stored) -> np.dtype:
    """Return the core's precision: that of the caller's floats, as far as JAX's settings allow."""
    dtypes = [getattr(array, "dtype", np.dtype(float)) for array in arrays if array is not None]
    narrow = all(jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4 for dtype in dtypes)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """Return the pytree with its floats cast to `dtype`."""

    def cast(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def sum_by_index(index: Array, amounts: Array, size: int) -> Array:
    """Return the sums (size, columns) of the rows of `amounts` (n, columns) that share an index."""
    if namespace(index, amounts) is np:
        return np.stack([np.bincount(index, column, size) for column in amounts.T], axis=1)
    return jax.ops.segment_sum(amounts, index, size)


def indices_of_true(keep: Array) -> Array:
    """Return the true entries' indices in order, with the last repeated to keep the length."""
    xp = namespace(keep)
    rank = xp.cumsum(keep.astype(xp.int32))
    # The k-th true entry is the first place at which the running count reaches k.
    wanted = xp.minimum(xp.arange(1, keep.size + 1, dtype=rank.dtype), rank[-1])
    return xp.searchsorted(rank, wanted)


def largest(x: Array, count: int) -> Array:
    """Return the indices of the `count` largest entries, largest first."""
    if namespace(x) is np:
        return np.argsort(-x, kind="stable")[:count]
    if not jax.typeof(x).sharding.mesh.empty:  # For `top_k`, XLA would gather a sharded batch.
        return jnp.argsort(-x, stable=True)[:count].astype(jnp.int32)
    return jax.lax.top_k(x, count)[1]


def _reflected(bits: Array) -> jax.Array:
    """Return the integers with the negative ones in reverse order. Twice over, nothing changes."""
    # A float's bits are a sign and a magnitude, so negative floats read as integers run backwards.
    # Flipping all bits but the sign turns them round.
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def ordered_integers(x: Array) -> jax.Array:
    """Return an integer for each float, such that they are ordered as the floats are."""
    return _reflected(jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}")))


def fast_sort(x: Array) -> Array:
    """Return floats in order, without a derivative. XLA sorts integers several times as fast."""
    ordered = jax.lax.sort(ordered_integers(x), is_stable=False)
    return jax.lax.bitcast_convert_type(_reflected(ordered), x.dtype)


def divide(numerator: Numeric, denominator: Numeric) -> Array:
    """Return the ratio, or zero (with a finite gradient) where the denominator is not positive."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    # The inner `where` is needed too: a NaN in the branch not taken would still reach the gradient.
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def root(x: Numeric) -> Array:
    """Return the square root, or zero (with a finite gradient) where `x` is not positive."""
    xp = namespace(x)
    empty = x <= 0
    return xp.where(empty, 0, xp.sqrt(xp.where(empty, 1, x)))


def expm1_over(x: Array) -> Array:
    """Return `expm1(x) / x`, which is smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)


def log1p_over(x: Array) -> Array:
    """Return `log1p(x) / x`, which is smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 - x / 2 + x**2 / 3, jnp.log1p(safe) / safe)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Use JAX's default promotion rules whatever the caller set, as NumPyro and optax need."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def select(condition: Flag, if_true: Any, if_false: Any) -> Any:
    """Return `where(condition, a, b)` for the leaves of two pytrees of the same structure."""
    xp = namespace(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def pick(tree: Any, index: Any) -> Any:
    """Return the pytree with the first axis of every leaf indexed by `index`."""
    return jax.tree.map(lambda x: x[index], tree)


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return zeros in the form of `function`'s result, for a loop or a branch to start with."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def as_kind_of(like: Stored, tree: Any, dtype: np.dtype) -> Any:
    """Return concrete results as JAX arrays of `dtype` if `like` is one, and else unchanged."""
    return jax.device_put(in_precision(tree, dtype)) if isinstance(like, jax.Array) else tree


def row_variances(rows: Array, covariance: Array) -> Array:
    """Return the diagonal of `rows @ covariance @ rows.T`."""
    return ((rows @ covariance) * rows).sum(axis=1)
