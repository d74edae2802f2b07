"""Keep data-dependent control flow cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax


def row_by_row(
    function: Callable[..., Any], differentiable: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`function`, but `vmap` runs it on one row after another, in a compiled loop.

    Batched, every `cond` would run both branches and every `while_loop` would wait for the slowest
    row. Derivatives are batched in the usual way. They are those of `differentiable`, which must
    compute the same values, and is traced only if they are needed.
    """
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(differentiable or function, primals, tangents))
    return looped
