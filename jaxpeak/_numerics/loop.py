"""The loop driver behind every iteration in the package.

`iterate` takes a step function and a first state, and gives a `Run`: the last state, the number of
iterations and a status. The other functions help to decide when to stop, and with which status. The
manual explains it in docs/code.md, under "Rules that the code relies on".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._runtime.arrays import Array, Flag, Index, select
from jaxpeak._runtime.devices import on_same_devices
from jaxpeak._runtime.status import Status

# This is the status of a loop that has not ended. No `Status` has this code.
_RUNNING = -1
# A step that keeps this share of the last one's length has not shrunk.
_UNSHRUNK_SHARE = 0.8


class Run(NamedTuple):
    """The end of a loop. Rows of `history` past the last iteration are NaN."""

    state: Any
    iterations: Array
    status: Array
    history: Any


def all_finite(tree: Any) -> Array:
    """Return whether every leaf is free of NaN and infinity."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def first_that_holds(*cases: tuple[Flag, Status]) -> Array:
    """Return the code of the first case whose condition is true, or else that of convergence."""
    codes = [jnp.int32(status.value) for _, status in cases]
    return jnp.select([holds for holds, _ in cases], codes, jnp.int32(Status.CONVERGED.value))


def unless_broken(status: Array, *results: Array) -> Array:
    """Return `status`, but `COLLAPSED` if it claims convergence for non-finite results."""
    broken = ~all_finite(results) & (status == Status.CONVERGED.value)
    return jnp.where(broken, Status.COLLAPSED.value, status)


def at_rest(move: Array, previous: Array, tol: Array) -> Array:
    """Return whether a step, in units without dimension, is below `tol` or is mere round-off.

    Round-off shows as small steps that turn back on each other without shrinking.
    """
    length = jnp.max(jnp.abs(move))
    before = jnp.max(jnp.abs(previous))
    # A `tol` of zero asks for every iteration, so round-off does not end the loop then.
    jitter = (move @ previous <= 0) & (length >= _UNSHRUNK_SHARE * before) & (tol > 0)
    return (length < tol) | (jitter & (length < jnp.finfo(move.dtype).eps ** 0.5))


def iterate(
    step: Callable[[Any], tuple[Any, Array]],
    state: Any,
    max_iter: Index,
    *,
    watch: Callable[[Any], Any] = lambda state: state,
    history_length: int = 0,
) -> Run:
    """Apply `step` until it settles or `max_iter` is reached, and return the `Run`.

    `step` returns the next state and whether it has settled. The loop stops as collapsed, at the
    last good state, if `watch(state)` leaves the finite numbers. With a `history_length`, the
    watched values of every iteration are kept.
    """

    def advance(run: Run) -> Run:
        state, settled = step(run.state)
        watched = watch(state)
        finite = all_finite(watched)
        # Each line overrules the one before it.
        status = jnp.where(run.iterations + 1 >= max_iter, Status.MAX_ITER.value, _RUNNING)
        status = jnp.where(settled, Status.CONVERGED.value, status)
        status = jnp.where(finite, status, Status.COLLAPSED.value).astype(jnp.int32)
        history = run.history
        if history_length:
            history = jax.tree.map(lambda h, row: h.at[run.iterations].set(row), history, watched)
        return Run(select(finite, state, run.state), run.iterations + 1, status, history)

    def blank(row: Array) -> Array:
        return jnp.full((history_length, *row.shape), jnp.nan, row.dtype)

    history = jax.tree.map(blank, watch(state)) if history_length else None
    start = Run(state, jnp.int32(0), jnp.int32(_RUNNING), history)
    return jax.lax.while_loop(
        lambda run: run.status == _RUNNING, advance, on_same_devices(start, max_iter)
    )
