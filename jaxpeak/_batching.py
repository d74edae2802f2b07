"""Keep data-dependent control flow cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax


def row_by_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, but `vmap` runs it on one row after another, in a compiled loop.

    Batched, every `cond` would run both branches and every `while_loop` would wait for the slowest
    row. Derivatives are those of `function`, and are batched in the usual way.
    """
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped
