"""An optax optimiser as a pytree, so that one compiled program serves every learning rate.

`as_optimiser` takes an optax transformation and gives an `Optimiser`. That keeps the code, which is
static, apart from the numbers that the code reads, which are arguments of the program. The manual
explains it in docs/performance.md, under "Compilation".
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpeak._runtime.arrays import Array, usual_promotion
from jaxpeak._runtime.user_code import fingerprint_of, freeze

Loss = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class _Rule:
    """An optimiser's code, which equals any other that computes the same.

    Both functions take the optimiser's `numbers` first.
    """

    init: Callable[..., Any] = dataclasses.field(compare=False, repr=False)
    update: Callable[..., Any] = dataclasses.field(compare=False, repr=False)
    key: bytes  # A fingerprint of what the code computes. Only this is compared.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optimiser:
    """The code of an optimiser, and the numbers that it reads, such as its learning rate."""

    rule: _Rule = dataclasses.field(metadata={"static": True})
    numbers: tuple[Any, ...]

    def init(self, x: Array) -> Any:
        """Return the first state, as arrays that a loop can carry."""
        return self.rule.init(self.numbers, x)

    def step(self, loss: Loss, x: Array, state: Any) -> tuple[Array, Any, Array]:
        """Return the next point, the next state, and the gradient of `loss` at `x`."""
        with usual_promotion():
            value, gradient = jax.value_and_grad(loss)(x)
        moved, state = self.rule.update(self.numbers, x, state, value, gradient, loss)
        return moved, state, gradient


def _as_written(transformation: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the two functions of a `_Rule` that calls the optimiser, with its numbers inside.

    They ignore their first argument, in which a rule gets any numbers that are kept apart.
    """

    @usual_promotion()
    def init(_: Any, x: Array) -> Any:
        return jax.tree.map(jnp.asarray, transformation.init(x))

    @usual_promotion()
    def update(_: Any, x: Array, state: Any, value: Array, gradient: Array, loss: Loss) -> Any:
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        move, new_state = transformation.update(gradient, state, x, **extras)
        # A loop's state must keep its types from step to step.
        new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
        return x + move.astype(x.dtype), new_state

    return init, update


def _optimiser(init: Any, update: Any, numbers: tuple[Any, ...], like: np.ndarray) -> Optimiser:
    """Return an `Optimiser` whose rule is known by the fingerprint of its first step.

    That step is traced on a quadratic loss, for a vector `like` this one.
    """

    def first_step(numbers: tuple[Any, ...], x: Array) -> Any:
        # The step is only traced, so `x.sum()` and `x` can stand for the loss and its gradient.
        return update(numbers, x, init(numbers, x), x.sum(), x, lambda x: x @ x)

    return Optimiser(_Rule(init, update, fingerprint_of(first_step, numbers, like)), numbers)


class _NeedsTheLoss(Exception):
    """The optimiser evaluates the loss itself, as a line search does."""


def _with_numbers_apart(init: Any, update: Any, like: np.ndarray) -> Optimiser:
    """Return the optimiser traced for vectors `like` this one, with its numbers as arguments.

    It raises `_NeedsTheLoss` if the optimiser evaluates the loss itself.
    """

    def no_loss(*_: Any, **__: Any) -> None:
        raise _NeedsTheLoss

    # `freeze` traces a function and returns its code apart from the numbers that it read. The empty
    # tuple fills the argument for numbers, which these two functions ignore.
    init_code, init_numbers = freeze(lambda x: init((), x), like, scalars=True)
    state = jax.eval_shape(init_code, init_numbers, like)
    # The four arguments stand for the point, the state, the value of the loss and its gradient.
    update_code, update_numbers = freeze(
        lambda *given: update((), *given, no_loss), like, state, like[0], like, scalars=True
    )

    def frozen_init(numbers: tuple[Any, ...], x: Array) -> Any:
        return init_code(numbers[0], x)

    def frozen_update(
        numbers: tuple[Any, ...], x: Array, state: Any, value: Array, gradient: Array, _: Loss
    ) -> Any:
        return update_code(numbers[1], x, state, value, gradient)

    return _optimiser(frozen_init, frozen_update, (init_numbers, update_numbers), like)


def as_optimiser(transformation: Any, like: np.ndarray | None) -> Optimiser:
    """Return an optax optimiser wrapped for vectors `like` this one, or for any if that is None.

    Its numbers stay inside its code if it cannot be traced ahead of the loop: for an unknown
    vector, for a line search, and on a mesh, where types depend on the place in the program.
    """
    init, update = _as_written(optax.with_extra_args_support(transformation))
    # The mesh is the caller's grid of devices, and is empty if none is in use.
    if like is not None and jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(_NeedsTheLoss):
            return _with_numbers_apart(init, update, like)
    any_vector = np.ones(2, jax.dtypes.canonicalize_dtype(float))
    return _optimiser(init, update, (), any_vector if like is None else like)
