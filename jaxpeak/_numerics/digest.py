"""Tell users' code apart by what it computes, so that no program for other code is reused.

A function is no key by itself: it may read a variable that has changed since the last call.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax

from jaxpeak._numerics.arrays import usual_promotion


def digest_of(lowered: Any) -> bytes | None:
    """None for a program that calls back into Python, since its text does not say what it calls."""
    text = lowered.as_text()
    return None if "callback" in text else hashlib.sha256(text.encode()).digest()


@usual_promotion()
def traced_digest(function: Callable[..., Any], *arguments: Any) -> bytes | None:
    """The digest of what `function` does now to floats of these shapes, given as arrays."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), arguments)
    # JAX would not trace a function again that it has seen before.
    return digest_of(jax.jit(lambda *given: function(*given)).lower(*shapes))
