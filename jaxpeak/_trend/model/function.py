"""Freeze the user's function as it was when the trend was fitted.

`traced` takes the user's `f(params, x)` as a `Source`, and gives a `Function` of a flat vector of
parameters that can be compared, cached and pickled.

The manual explains it in docs/trends.md, under "Method".
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._runtime.arrays import Array, usual_promotion
from jaxpeak._runtime.user_code import FrozenCode, fingerprint_of, freeze


class ParameterLayout(NamedTuple):
    """How a vector stands for a pytree of parameters."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        """Return the length of the vector."""
        return sum(np.prod(shape, dtype=int) for shape in self.shapes)

    def unravel(self, vector: Array) -> Any:
        """Return the pytree of parameters that the last axis of `vector` stands for."""
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        # Indexing by `()` turns a NumPy array without axes into a scalar.
        leaves = [
            vector[..., start:stop].reshape((*vector.shape[:-1], *shape))[()]
            for start, stop, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.tree, leaves)


class Source(NamedTuple):
    """The function itself, and the form in which it takes its arguments."""

    call: Callable[[Any, Array], Array]
    layout: ParameterLayout
    columns: int | None  # This is the number of x's columns, or None if x is a vector.
    dtype: np.dtype

    @usual_promotion()
    def __call__(self, parameters: Array, x: Array) -> Array:
        """Return the values (rows,) for parameters (parameters,) and x (rows, covariates)."""
        params = self.layout.unravel(parameters)
        covariates = x[:, 0] if self.columns is None else x
        values = self.call(params, covariates)
        if jnp.shape(values) not in ((), (len(x),)):
            raise ValueError(
                f"model must return one value for each row; for {len(x)} rows it returned shape "
                f"{jnp.shape(values)}."
            )
        return jnp.broadcast_to(values, (len(x),)).astype(parameters.dtype)


def _on_each_row(code: FrozenCode, arrays: list[Array], parameters: Array, x: Array) -> Array:
    """Return the values (rows,) of code that was traced for a single row of x."""
    values = jax.vmap(lambda row: code(arrays, parameters, row[None])[0])
    return values(x).astype(parameters.dtype)


@dataclasses.dataclass(frozen=True)
class Function:
    """The code that a `Source` traces to on one row. Later changes to variables do not affect it.

    Two functions that compute the same are equal, and so share their compiled programs. The arrays
    that a function reads are no part of it, but are passed to it as arguments.
    """

    source: Source = dataclasses.field(compare=False)
    code: FrozenCode = dataclasses.field(compare=False, repr=False)
    key: Any  # Equality and the hash depend on this alone.

    def __call__(self, arrays: list[Array], parameters: Array, x: Array) -> Array:
        """Return the values (rows,) for parameters (parameters,) and x (rows, covariates)."""
        return _on_each_row(self.code, arrays, parameters, x)

    def __deepcopy__(self, _: Any) -> "Function":
        return self  # Nothing in it can change.

    def __reduce__(self) -> tuple[Any, tuple[Source, bytes]]:
        return _traced_again, (self.source, self.code.outline())  # A jaxpr cannot be pickled.


def traced(source: Source) -> tuple[Function, list[Array]]:
    """Return the function frozen as it is now, and the arrays that it reads."""
    shapes = (source.layout.size,), (1, source.columns or 1)
    # These stand for the parameters and for one row of x. The trace needs only their shapes.
    arguments = [np.ones(shape, source.dtype) for shape in shapes]
    code, arrays = freeze(source.__call__, *arguments)
    values = functools.partial(_on_each_row, code)

    def with_slopes(*given: Any) -> tuple[Array, Array]:
        """Return the values and their Jacobian, since equal functions must agree in both."""
        return values(*given), jax.jacfwd(values, 1)(*given)

    key = fingerprint_of(with_slopes, arrays, *arguments)
    # The key takes in the source's layout, columns and dtype, but not the callable's identity.
    return Function(source, code, (key, *source[1:])), arrays


def _traced_again(source: Source, outline: bytes | None = None) -> Function:
    """Return the function of a pickled trend, or raise if it is not the one that was fitted."""
    function = traced(source)[0]
    if outline is not None and function.code.outline() != outline:
        raise pickle.UnpicklingError(
            "This trend's function no longer computes what it did in the fit. Its code, a variable "
            "that it reads or the version of JAX has changed. Restore that, or fit again."
        )
    return function
