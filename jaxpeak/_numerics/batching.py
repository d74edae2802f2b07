"""Many fits at once: under `vmap`, or on threads."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

# More threads than this would queue for the interpreter's lock.
_MOST_THREADS = 8
# Each loop over rows is compiled on its own, which pays only with this many rows, and this often.
_ROWS_PER_LOOP, _MOST_LOOPS = 50, 4
# Results that may wait to be stacked, which bounds the memory.
_WAITING = 256
# Seconds after which work counts as long, and gets a progress bar.
LONG_WORK = 3.0


def cores() -> int:
    """The threads worth starting."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST_THREADS)


def _in_lockstep() -> bool:
    return jax.default_backend() != "cpu"


def batchable(
    function: Callable[..., Any], differentiable: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`function`, with the `vmap` that suits the device, for work whose loops depend on the data.

    On an accelerator all rows go in lockstep, and each loop waits for its slowest row. On a CPU,
    where one row already fills the vector units, that waiting would cost more than it saves. So
    there the rows are dealt out to one compiled loop for each core.

    Derivatives are batched in the usual way. They are those of `differentiable`, which must
    compute the same values, and is traced only if they are needed.
    """
    dealt = jax.custom_batching.custom_vmap(function)

    @dealt.def_vmap
    def over_rows(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)

        def one(row: list[Any]) -> Any:
            given = [shared if x is None else x for x, shared in zip(row, leaves, strict=True)]
            return (function if _in_lockstep() else dealt)(*jax.tree.unflatten(tree, given))

        rows = [x if flag else None for x, flag in zip(leaves, flags, strict=True)]
        if _in_lockstep():
            results = jax.vmap(one)(rows)
        else:
            loops = max(min(cores(), _MOST_LOOPS, size // _ROWS_PER_LOOP), 1)
            parts = [
                jax.tree.map(lambda x, i=i: jnp.array_split(x, loops)[i], rows)
                for i in range(loops)
            ]
            results = jax.tree.map(
                lambda *x: jnp.concatenate(x), *(jax.lax.map(one, p) for p in parts)
            )
        return results, jax.tree.map(lambda _: True, results)

    result = jax.custom_jvp(dealt)
    result.defjvp(lambda primals, tangents: jax.jvp(differentiable or function, primals, tangents))
    return result


def stacked(function: Callable[[int], Any], count: int, unit: str) -> Any:
    """`function(i)` for every i below `count`, on all cores, stacked as NumPy arrays."""
    leaves, tree = jax.tree.flatten(function(0))
    stacks = [np.empty((count, *np.shape(leaf)), np.asarray(leaf).dtype) for leaf in leaves]
    precise = jax.config.values["jax_enable_x64"]

    def fill(i: int) -> None:
        with jax.enable_x64(precise):  # A thread does not inherit its caller's scope.
            row = jax.tree.leaves(function(i)) if i else leaves
        for stack, leaf in zip(stacks, row, strict=True):
            stack[i] = leaf

    with (
        ThreadPoolExecutor(cores()) as pool,
        tqdm(total=count, unit=unit, delay=LONG_WORK, leave=False) as bar,
    ):
        for first in range(0, count, _WAITING):
            for _ in pool.map(fill, range(first, min(first + _WAITING, count))):
                bar.update()
    return jax.tree.unflatten(tree, stacks)


def outside_mesh() -> contextlib.AbstractContextManager:
    """Leave the caller's mesh, if there is one. The oldest supported JAX cannot."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)
