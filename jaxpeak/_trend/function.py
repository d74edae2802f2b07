"""The user's function, as it was when the trend was fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._numerics.arrays import Array, usual_promotion
from jaxpeak._numerics.digest import digest_of


class Layout(NamedTuple):
    """How a vector stands for a pytree of parameters."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(np.prod(shape, dtype=int) for shape in self.shapes)

    def unravel(self, vector: Array) -> Any:
        """Along the last axis."""
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        leaves = [
            vector[..., start:stop].reshape((*vector.shape[:-1], *shape))[()]
            for start, stop, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.tree, leaves)


class Source(NamedTuple):
    """The function itself, and the form in which it takes its arguments."""

    call: Callable[[Any, Array], Array]
    layout: Layout
    columns: int | None  # None if x is a vector.
    dtype: np.dtype

    @usual_promotion()
    def __call__(self, parameters: Array, x: Array) -> Array:
        values = self.call(self.layout.unravel(parameters), x[:, 0] if self.columns is None else x)
        if jnp.shape(values) not in ((), (len(x),)):
            raise ValueError(
                f"model must return one value for each row; for {len(x)} rows it returned shape "
                f"{jnp.shape(values)}."
            )
        return jnp.broadcast_to(values, (len(x),)).astype(parameters.dtype)


class Function:
    """What a `Source` traces to on one row. A later change to a variable has no effect on it.

    Functions that compute the same are equal, and so share their programs. The arrays that one
    reads are no part of it, but arguments.
    """

    def __init__(self, source: Source) -> None:
        shapes = (source.layout.size,), (1, source.columns or 1)
        arguments = [jax.ShapeDtypeStruct(shape, source.dtype) for shape in shapes]
        traced = jax.make_jaxpr(lambda *given: source(*given))(*arguments)
        self.source, self._jaxpr, self._arrays = source, traced.jaxpr, traced.consts
        arrays = [jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in traced.consts]
        with_slopes = jax.jit(lambda *given: (self(*given), jax.jacfwd(self, 1)(*given)))
        digest = digest_of(with_slopes.lower(arrays, *arguments))
        self._key = digest or source.call, source[1:]

    @classmethod
    def of(cls, source: Source) -> tuple["Function", list[Array]]:
        """The function, and the arrays that it reads."""
        function = cls(source)
        arrays, function._arrays = function._arrays, []  # They may be tracers.
        return function, [x if isinstance(x, jax.Array) else np.array(x) for x in arrays]

    @usual_promotion()
    def __call__(self, arrays: list[Array], parameters: Array, x: Array) -> Array:
        """From (parameters,) and (rows, covariates) to (rows,)."""

        def one(row: Array) -> Array:
            return jax.core.eval_jaxpr(self._jaxpr, arrays, own, row[None])[0][0]

        pairs = zip(arrays, self._jaxpr.constvars, strict=True)
        arrays = [jnp.asarray(array, variable.aval.dtype) for array, variable in pairs]
        own = parameters.astype(self.source.dtype)
        return jax.vmap(one)(x.astype(own.dtype)).astype(parameters.dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[type, tuple[Source]]:
        return Function, (self.source,)
