"""How a user's function enters a compiled program, without a stale program ever being reused.

A function is no key by itself, since it may read a variable that has changed since the last call.
So it is traced anew on every call. `freeze` turns the numbers that it read into arguments, and
`fingerprint` names all that is left. Whatever cannot be named gets a key that matches no other.

A jaxpr is JAX's record of a traced function, and an atom is a variable or a literal in one. The
manual explains the caching of programs in docs/performance.md, under "Compilation".
"""

import dataclasses
import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpeak._runtime.arrays import Array, is_traced, usual_promotion


def _all_jaxprs(jaxpr: Any) -> Iterator[Any]:
    """Yield a jaxpr and every one inside it, such as the bodies of its loops and jitted calls."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _all_jaxprs(inner)


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yield the values that one jaxpr holds, whichever way this version of JAX stores them."""
    yield from getattr(jaxpr, "consts", ())
    operands = [atom for equation in jaxpr.eqns for atom in equation.invars]
    for atom in *operands, *getattr(jaxpr, "jaxpr", jaxpr).outvars:
        if _is_literal(atom) and atom.aval.shape:  # Scalars show in the text.
            yield atom.val


def _calls_python(jaxpr: Any) -> bool:
    """Return whether the jaxpr calls back into Python, where it could do anything."""
    return any("callback" in equation.primitive.name for equation in jaxpr.eqns)


def _bytes_of(value: Any) -> bytes:
    """Return an array's bytes. Anything else gets random bytes, which match no others."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic) or hasattr(value, "__array__")
    return np.asarray(value).tobytes() if is_array else uuid.uuid4().bytes


def fingerprint(function: Callable[..., Any], *arguments: Any) -> tuple[bytes, Any]:
    """Return a name for all that `function` now computes from such arguments, and its lowering.

    The program's text is not enough, since it may show neither large constants nor callbacks.
    """
    # The lambda is new, since JAX would not trace a function again that it has seen before. Unused
    # arguments stay, or the text would not tell which of two the function reads.
    traced = jax.jit(lambda *given: function(*given), keep_unused=True).trace(*arguments)
    digest = hashlib.sha256()
    distinct = {id(inner): inner for inner in _all_jaxprs(traced.jaxpr)}
    for jaxpr in distinct.values():
        constants = list(_constants(jaxpr))
        if is_traced(constants):
            raise TypeError(
                "A function or class that you gave to jaxpeak reads a traced value, in a place "
                "where that cannot be compiled. Loop over that value outside jit and vmap."
            )
        for constant in constants:
            digest.update(_bytes_of(constant))
        if _calls_python(jaxpr):
            # Random bytes give a name that matches no other, so the program is never reused.
            digest.update(uuid.uuid4().bytes)
    lowered = traced.lower()
    digest.update(lowered.as_text().encode())
    return digest.digest(), lowered


def _shapes_of(arguments: Any) -> Any:
    """Return the pytree with each array replaced by its shape and type."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), arguments)


@usual_promotion()
def fingerprint_of(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Return a name for what `function` now does to arrays of these shapes and types."""
    return fingerprint(function, *_shapes_of(arguments))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class FrozenCode:
    """A traced function. It is called with the numbers that it read, and then its arguments."""

    jaxpr: Any
    kept: dict[int, Any]  # The constants that did not become arguments, by their position.
    result_tree: Any

    def __call__(self, numbers: list[Array], *arguments: Any) -> Any:
        """Return the function's result, with `numbers` in place of those that it read."""
        # The jaxpr takes its constants, then its arguments. Constants not in `kept` are `numbers`.
        given = iter([*numbers, *jax.tree.leaves(arguments)])
        values = [
            self.kept[i] if i in self.kept else jnp.asarray(next(given), variable.aval.dtype)
            for i, variable in enumerate([*self.jaxpr.constvars, *self.jaxpr.invars])
        ]
        split = len(self.jaxpr.constvars)
        with usual_promotion():
            results = jax.core.eval_jaxpr(self.jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(self.result_tree, results)

    def outline(self) -> bytes:
        """Return a digest of the operations and of the numbers in them, which can be stored.

        A pickled fit keeps it, to check on loading that the function still computes the same.
        """
        digest = hashlib.sha256()
        for jaxpr in _all_jaxprs(self.jaxpr):
            for constant in _constants(jaxpr):
                digest.update(_bytes_of(constant))
            for equation in jaxpr.eqns:
                options = jax.tree.leaves(list(equation.params.values()))
                numbers = [float(x) for x in options if isinstance(x, int | float)]
                scalars = [x.val for x in equation.invars if _is_literal(x) and not x.aval.shape]
                digest.update(f"{equation.primitive.name} {numbers}".encode())
                digest.update(b"".join(map(_bytes_of, scalars)))
        return digest.digest()


@usual_promotion()
def freeze(
    function: Callable[..., Any], *arguments: Any, scalars: bool = False
) -> tuple[FrozenCode, list[Array]]:
    """Trace `function` as it is now, and return its code apart from the numbers that it read.

    Those are its arrays and, with `scalars`, its single floats too, such as a learning rate.
    """
    # The lambda is new, since JAX would not trace a function again that it has seen before.
    make = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    closed, result = make(*_shapes_of(arguments))
    variables = list(closed.jaxpr.constvars)
    values = list(closed.consts)

    def as_variable(atom: Any) -> Any:
        """Return a new variable for a literal that becomes an argument, and else the atom."""
        if not _is_literal(atom):
            return atom
        is_wanted = atom.aval.shape or (scalars and jnp.issubdtype(atom.aval.dtype, jnp.floating))
        if not is_wanted:
            return atom
        variables.append(core.Var(atom.aval))
        values.append(atom.val)
        return variables[-1]

    equations = [old.replace(invars=list(map(as_variable, old.invars))) for old in closed.eqns]
    jaxpr = closed.jaxpr.replace(constvars=variables, eqns=equations)
    # A PRNG key is no number that could be cast or stored.
    kept = {
        i: value
        for i, (variable, value) in enumerate(zip(variables, values, strict=True))
        if jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.extended)
    }
    numbers = [
        value if isinstance(value, jax.Array) else np.array(value)
        for i, value in enumerate(values)
        if i not in kept
    ]
    return FrozenCode(jaxpr, kept, jax.tree.structure(result)), numbers
