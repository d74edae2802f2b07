"""Many fits at once: under `vmap`, or on threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

# More threads than this would queue for the interpreter's lock.
_MOST_THREADS = 8
# Results that may wait to be stacked, which bounds the memory.
_WAITING = 256
# Seconds after which work counts as long, and gets a progress bar.
LONG_WORK = 3.0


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
        ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool,
        tqdm(total=count, unit=unit, delay=LONG_WORK, leave=False) as bar,
    ):
        for first in range(0, count, _WAITING):
            for _ in pool.map(fill, range(first, min(first + _WAITING, count))):
                bar.update()
    return jax.tree.unflatten(tree, stacks)
