"""Many fits at once, under `vmap` or on threads.

`batchable` gives a JAX function the `vmap` that suits the device. `on_threads` and `stacked` run a
Python function on all cores. The manual explains it in docs/performance.md, under "Many fits".

A row is one member of a batch. Lanes are the rows that a loop computes side by side in one turn.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxpeak._runtime.devices import (
    dealt_to_devices,
    on_any_mesh,
    on_explicit_axes,
    on_same_devices,
)

# More threads than this would queue for the interpreter's lock.
_MOST_THREADS = 8
# Each loop over rows is compiled on its own, which pays only if it has this many rows.
_ROWS_PER_LOOP = 50
# For the same reason, there are at most this many loops.
_MOST_LOOPS = 4
# At most this many results wait to be stacked, which bounds the memory.
_MOST_WAITING_RESULTS = 256
# After this many seconds work counts as long, and gets a progress bar.
LONG_WORK = 3.0


def cores() -> int:
    """Return the number of threads that are worth starting."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST_THREADS)


def _in_lockstep() -> bool:
    """Return whether all rows of a batch should advance together, as suits an accelerator."""
    return jax.default_backend() != "cpu"


def _dealt_to_cores(one: Callable[[Any], Any], rows: Any) -> Any:
    """Return `vmap(one)(rows)`, computed by one loop for each core."""
    size = len(jax.tree.leaves(rows)[0])
    loops = max(min(cores(), _MOST_LOOPS, size // _ROWS_PER_LOOP), 1)
    parts = [jax.tree.map(lambda x, i=i: jnp.array_split(x, loops)[i], rows) for i in range(loops)]
    results = [jax.lax.map(one, part) for part in parts]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *results)


def _in_turns(one: Callable[[Any], Any], rows: Any, lanes: int) -> Any:
    """Return `vmap(one)(rows)`, computed by one loop that takes up to `lanes` rows at a time."""
    size = len(jax.tree.leaves(rows)[0])
    turns = math.ceil(size / lanes)
    # With the number of turns fixed, use the fewest lanes that still cover all rows.
    lanes = math.ceil(size / turns)
    # The last row fills the spare places, since a shorter turn would be compiled on its own.
    places = np.minimum(np.arange(turns * lanes), size - 1)
    rows = jax.tree.map(lambda x: x[places], rows)
    results = jax.lax.map(one, rows, batch_size=lanes if lanes > 1 else None)
    return jax.tree.map(lambda x: x[:size], results)


def batchable(
    function: Callable[..., Any],
    differentiable: Callable[..., Any] | None = None,
    lanes: int | None = None,
) -> Callable[..., Any]:
    """Return `function` with the `vmap` that suits the device, for loops that depend on the data.

    On an accelerator all rows go in lockstep, and each loop waits for its slowest row. On a CPU
    that waiting soon costs more than it saves. So there the rows are dealt out to one compiled loop
    for each core; or, for work so light that overhead outweighs it, go `lanes` at a time.

    Derivatives are batched in the usual way. They are those of `differentiable`, which must
    compute the same values, and is traced only if they are needed.
    """
    function = jax.jit(function)  # So that it is traced once.
    # `dealt` computes the same as `function`, but under `vmap` JAX calls `batched` in its place.
    dealt = jax.custom_batching.custom_vmap(on_any_mesh(function))

    @dealt.def_vmap
    def batched(size: int, flags: Any, *arguments: Any) -> tuple[Any, Any]:
        """Return the results for all rows, and flags that say that each of them is batched.

        `flags` says which of the arguments' leaves have an axis of rows. JAX also passes their
        number, `size`, which is not needed.
        """
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(flags)
        # Calling `dealt` on a single row just runs `function`, so this is no endless recursion. It
        # comes back here only under a further, outer `vmap`, whose rows are then looped over too.
        # Lockstep and lanes use `vmap` themselves, and so must call the plain function.
        each = function if _in_lockstep() or lanes else dealt

        def over_rows(rows: list[Any], shared: list[Any]) -> Any:
            def one(row: list[Any]) -> Any:
                given = [y if x is None else x for x, y in zip(row, shared, strict=True)]
                return each(*jax.tree.unflatten(tree, given))

            if _in_lockstep():
                return jax.vmap(one)(rows)
            return _in_turns(one, rows, lanes) if lanes else _dealt_to_cores(one, rows)

        # Each leaf is in one of these lists, and None holds its place in the other.
        rows = [x if flag else None for x, flag in zip(leaves, flags, strict=True)]
        shared = [None if flag else x for x, flag in zip(leaves, flags, strict=True)]
        results = dealt_to_devices(over_rows, rows, shared)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no reverse-mode derivative, so derivatives bypass `dealt`. The wrappers for
    # axes and devices, here and above, change nothing unless the caller uses a mesh of devices.
    result = jax.custom_jvp(on_explicit_axes(dealt))
    result.defjvp(lambda primals, tangents: jax.jvp(differentiable or function, primals, tangents))
    return lambda *arguments: result(*on_same_devices(arguments))


def progress_bar(total: int, unit: str) -> tqdm:
    """Return a bar that shows once the work has proved long, in a terminal or a notebook only."""
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=total >= 1000,
        delay=LONG_WORK,
        leave=False,
        disable=None,  # This turns it off where standard error is a file or a pipe.
    )


def on_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Yield `function(item)` for each item in order, on all cores and in the caller's precision."""
    precise = jax.config.values["jax_enable_x64"]

    def call(item: Any) -> Any:
        with jax.enable_x64(precise):  # A thread does not inherit its caller's scope.
            return function(item)

    with ThreadPoolExecutor(cores()) as pool:
        for first in range(0, len(items), _MOST_WAITING_RESULTS):
            yield from pool.map(call, items[first : first + _MOST_WAITING_RESULTS])


def stacked(function: Callable[[int], Any], count: int, unit: str) -> Any:
    """Return `function(i)` for every i below `count`, run on all cores and stacked in NumPy."""
    # The first result is computed alone, and gives the shapes and types of the stacks.
    first = function(0)
    leaves, tree = jax.tree.flatten(first)
    stacks = [np.empty((count, *np.shape(leaf)), np.asarray(leaf).dtype) for leaf in leaves]
    with progress_bar(count, unit) as bar:
        rows = itertools.chain([first], on_threads(function, range(1, count)))
        for i, row in enumerate(rows):
            for stack, leaf in zip(stacks, jax.tree.leaves(row), strict=True):
                stack[i] = leaf
            bar.update()
    return jax.tree.unflatten(tree, stacks)
