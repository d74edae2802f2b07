"""What it takes to run on a caller's mesh of devices."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def _mesh_of(tree: Any) -> Any:
    """The mesh of the first traced leaf that has one; else None."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return next((m for m in (jax.typeof(x).sharding.mesh for x in traced) if not m.empty), None)


def outside_mesh() -> contextlib.AbstractContextManager:
    """Leave the caller's mesh, if there is one. The oldest supported JAX cannot."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def on_any_mesh(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let the compiler place the work. On explicit axes, JAX cannot sort, search or scatter."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        mesh = _mesh_of((arguments, list(options.values())))
        if mesh is None or not mesh.explicit_axes:
            return function(*arguments, **options)
        leaves, tree = jax.tree.flatten((arguments, options))

        def placed(traced: list[Any]) -> Returned:
            given = [leaf if x is None else x for x, leaf in zip(traced, leaves, strict=True)]
            arguments, options = jax.tree.unflatten(tree, given)
            return function(*arguments, **options)

        whole = NamedSharding(mesh, PartitionSpec())
        traced = [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in leaves]
        return jax.sharding.auto_axes(placed, axes=mesh.explicit_axes, out_sharding=whole)(traced)

    return call


def on_same_devices(tree: Any, *others: Any) -> Any:
    """`tree`, typed as differing between devices wherever any of its leaves or the others' does.

    Inside `shard_map` a loop's carry must keep its type, and a constant start would not.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves((tree, others))]
    varying = functools.reduce(jnp.logical_or, flags)
    return jax.tree.map(lambda leaf: jnp.where(varying, leaf, leaf), tree)


def on_explicit_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    """The reverse of `on_any_mesh`. Only there may a batching rule split `vmap`'s own axis."""

    def call(*arguments: Any) -> Any:
        mesh = _mesh_of(arguments)
        if mesh is None or not mesh.auto_axes:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            typed = jax.sharding.explicit_axes(function, axes=mesh.auto_axes)
            return typed(*arguments, in_sharding=PartitionSpec())

    return call


def dealt_to_devices(over_rows: Callable[[Any, Any], Any], rows: Any, shared: Any) -> Any:
    """`over_rows(rows, shared)`, where each device of the rows' mesh takes an equal run of them.

    Left to itself, the compiler would gather the rows for a loop, and run all on every device.
    """
    mesh = _mesh_of(rows)
    first = jax.tree.leaves(rows)[0]
    if mesh is None or not mesh.explicit_axes:
        return over_rows(rows, shared)
    given = PartitionSpec(jax.typeof(first).sharding.spec[0])
    # Axes that the compiler places do not say where the rows lie, so those are split over all.
    divisible = len(first) % math.prod(mesh.shape[axis] for axis in mesh.explicit_axes) == 0
    split = PartitionSpec(mesh.explicit_axes) if divisible and given[0] is None else given
    results = jax.shard_map(
        over_rows,
        mesh=mesh,
        axis_names=frozenset(mesh.explicit_axes),
        in_specs=(split, PartitionSpec()),
        out_specs=split,
        check_vma=False,
    )(jax.sharding.reshard(rows, split), shared)
    return jax.sharding.reshard(results, given)
