"""What it takes to run on a caller's mesh of devices.

A mesh's axes are explicit, where an array's type says how it is split, or automatic, where the
compiler decides. These wrappers move a function between the two, and change nothing without a mesh.
The manual explains it in docs/performance.md, under "Many fits".

A mesh is JAX's grid of devices. Inside `shard_map` its axes are manual: each device runs the code
on its own part of the data.
"""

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
    """Return the mesh of the first traced leaf that has one, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            mesh = jax.typeof(leaf).sharding.mesh
            if not mesh.empty:
                return mesh
    return None


def outside_mesh() -> contextlib.AbstractContextManager:
    """Return a context that leaves the caller's mesh, if any. The oldest supported JAX cannot."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def on_any_mesh(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Return `function`, with its work placed by the compiler if the mesh has explicit axes.

    On explicit axes, JAX cannot sort, search or scatter.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        mesh = _mesh_of((arguments, list(options.values())))
        if mesh is None or not mesh.explicit_axes:
            return function(*arguments, **options)
        leaves, tree = jax.tree.flatten((arguments, options))

        def placed(traced: list[Any]) -> Returned:
            """Call the function with these traced leaves, and with the others as they were."""
            given = [leaf if x is None else x for x, leaf in zip(traced, leaves, strict=True)]
            arguments, options = jax.tree.unflatten(tree, given)
            return function(*arguments, **options)

        # An empty `PartitionSpec` splits nothing, so every device gets the whole result.
        whole = NamedSharding(mesh, PartitionSpec())
        traced = [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in leaves]
        return jax.sharding.auto_axes(placed, axes=mesh.explicit_axes, out_sharding=whole)(traced)

    return call


def on_same_devices(tree: Any, *others: Any) -> Any:
    """Return `tree`, typed as differing between devices wherever any leaf given here does.

    Inside `shard_map` a loop's carry must keep its type, and a constant start would not.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    # Only types matter here. Each flag is a False that varies between devices if its leaf does.
    # `where(varying, leaf, leaf)` keeps the leaf's value, and takes on the type of `varying`.
    flags = [jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves((tree, others))]
    varying = functools.reduce(jnp.logical_or, flags)
    return jax.tree.map(lambda leaf: jnp.where(varying, leaf, leaf), tree)


def on_explicit_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, run with the mesh's automatic axes made explicit.

    This is the reverse of `on_any_mesh`. Only on explicit axes may a batching rule split `vmap`'s
    own axis.
    """

    def call(*arguments: Any) -> Any:
        mesh = _mesh_of(arguments)
        if mesh is None or not mesh.auto_axes:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            typed = jax.sharding.explicit_axes(function, axes=mesh.auto_axes)
            return typed(*arguments, in_sharding=PartitionSpec())

    return call


def dealt_to_devices(over_rows: Callable[[Any, Any], Any], rows: Any, shared: Any) -> Any:
    """Return `over_rows(rows, shared)`, with an equal run of rows on each device of their mesh.

    Left to itself, the compiler would gather the rows for a loop, and run all on every device.
    """
    mesh = _mesh_of(rows)
    first = jax.tree.leaves(rows)[0]
    if mesh is None or not mesh.explicit_axes:
        return over_rows(rows, shared)
    # JAX keeps in an array's type which axis of the mesh, if any, its rows are split over.
    # `given` is how the rows came split, and how the results go back. `split` is used in between.
    given = PartitionSpec(jax.typeof(first).sharding.spec[0])
    # Rows whose type names no axis are split over all the axes, if they divide evenly.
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
