"""The last step of every estimator, which makes the result that the caller gets.

It takes a result in the data's units. Under a transformation, the result for bad input is blanked
and marked. Outside one, a doubtful result warns, and its arrays become those of the caller's kind.
The manual explains the status in docs/guide.md, under "Reading a result".
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.sample import Sample
from jaxpeak._runtime.arrays import Array, Flag, as_kind_of, in_precision, is_traced, namespace
from jaxpeak._runtime.status import Status, warn

# This stands for a dataclass with the fields `status` and `n`, which is also a `Printed`.
AnyResult = TypeVar("AnyResult", bound=Any)


def widened(tree: Any) -> Any:
    """Return concrete arrays as NumPy's, with floats in float64 for the way back to data units."""
    return jax.tree.map(lambda leaf: leaf[()], in_precision(jax.device_get(tree), np.dtype(float)))


def marked_bad(result: AnyResult, valid: Flag) -> AnyResult:
    """Unless `valid`, return a result of NaNs and zeros with the status BAD_INPUT. `n` is kept."""
    xp = namespace(result, valid)

    def blanked(leaf: Array) -> Array:
        leaf = xp.asarray(leaf)
        blank = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
        is_valid = xp.reshape(valid, np.shape(valid) + (1,) * (leaf.ndim - np.ndim(valid)))
        return xp.where(is_valid, leaf, np.array(blank, leaf.dtype))

    status = xp.where(valid, result.status, Status.BAD_INPUT.value)
    return dataclasses.replace(jax.tree.map(blanked, result), status=status, n=result.n)


def _whole(n: Array, like: Sample) -> Array:
    """Return `n` as an integer, unless it might be too large for the caller's kind of integer."""
    kind = jax.dtypes.canonicalize_dtype(int) if isinstance(like.values, jax.Array) else np.int64
    n = np.rint(n)
    return n.astype(np.int64 if np.all(n < np.iinfo(kind).max) else np.float64)[()]


def _warn_if_doubtful(result: Any) -> None:
    """Warn once for each doubtful status, and for a batch say how many fits have it."""
    status = np.asarray(result.status)
    for code in sorted({*status.ravel().tolist()} - {Status.CONVERGED}):
        if status.ndim:
            warn(f"{np.sum(status == code)} of {status.size} fits: {Status(code).message}")
        else:
            warn(result._message)


def finished(
    result: AnyResult, valid: Flag, like: Sample, dtype: np.dtype, *, must_be_finite: Any = ()
) -> AnyResult:
    """Return the result for a caller who gave the sample `like`, and computes in `dtype`.

    A result whose `must_be_finite` arrays have overflowed in the data's units is no answer, and
    gets the status COLLAPSED.
    """
    if is_traced(result, valid):
        # Counts can add up to more than an int32 holds.
        n = jnp.round(jnp.asarray(result.n)).astype(int if like.counts is None else dtype)
        return marked_bad(in_precision(dataclasses.replace(result, n=n), dtype), valid)
    status = result.status
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(must_be_finite)):
        status = np.where(result.converged, np.int32(Status.COLLAPSED), status)[()]
    result = dataclasses.replace(result, status=status, n=_whole(result.n, like))
    _warn_if_doubtful(result)
    return as_kind_of(like.values, result, dtype)
