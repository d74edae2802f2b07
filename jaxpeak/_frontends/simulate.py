"""Simulation studies: many seeds, in batches, across all devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from jaxpeak._data.checking.options import is_key, whole_number
from jaxpeak._numerics.arrays import Array
from jaxpeak._numerics.batching import cores
from jaxpeak._numerics.devices import outside_mesh
from jaxpeak._numerics.digest import digest_of

# The default batch holds about this many sampled values, so memory does not grow with the study;
# and at most this many seeds, so that the progress bar moves.
_VALUES_PER_BATCH, _LARGEST_BATCH = 1 << 22, 64
_MOST_SEEDS = 2**31 - 1


# Compiled studies, by what they compute.
_compiled: dict[Any, Any] = {}
_PROGRAMS_KEPT = 8


def _compile(sampler: Any, estimator: Any, mesh: Mesh, key: Array, seeds: Array) -> Any:
    def on_one_device(key: Array, seeds: Array) -> Any:
        # Under vmap, some generators draw other numbers for a key than they do alone.
        samples = jax.lax.map(lambda seed: sampler(jax.random.fold_in(key, seed)), seeds)
        return jax.vmap(lambda sample: estimator(sample))(samples)

    split, whole = PartitionSpec("seeds"), PartitionSpec()
    lowered = jax.jit(
        jax.shard_map(
            on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    ).lower(key, seeds)
    if (digest := digest_of(lowered)) is None:
        return lowered.compile()
    name = digest, str(lowered.in_tree), key.dtype
    _compiled[name] = _compiled.pop(name, None) or lowered.compile()
    if len(_compiled) > _PROGRAMS_KEPT:
        del _compiled[next(iter(_compiled))]
    program = _compiled[name]
    # The same numbers may come in another container this time.
    return lambda *given: jax.tree.unflatten(lowered.out_tree, jax.tree.leaves(program(*given)))


def simulate(
    sampler: Callable[[Array], Any],
    estimator: Callable[[Any], Any],
    n_seeds: int,
    *,
    key: Array | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Any:
    """Apply `estimator` to `n_seeds` samples, and stack the results as NumPy arrays.

    Seed `i` gets the sample `sampler(jax.random.fold_in(key, i))`, whatever the batch size and
    the number of devices.

    Args:
        sampler: A JAX function from a PRNG key to a sample.
        estimator: A JAX function from a sample to any pytree of arrays, such as `fit`.
        n_seeds: How many samples to draw.
        key: The study's PRNG key. Default: `jax.random.key(0)`.
        batch_size: Samples per device at a time. Default: as many as hold four million values.
        progress: Whether to show a progress bar.

    >>> import jax, jaxpeak
    >>> def sampler(key):
    ...     return jax.random.normal(key, (400,))
    >>> means = jaxpeak.simulate(sampler, jax.numpy.mean, 1000, progress=False)
    >>> print(means.shape, f"{means.std():.2f}")
    (1000,) 0.05
    """
    n_seeds = whole_number(n_seeds, "n_seeds", 1, _MOST_SEEDS)
    key = jax.random.key(0) if key is None else key
    if not is_key(key):
        raise TypeError(f"key must be a PRNG key, such as jax.random.key(1); got {key!r}.")
    if batch_size is None:
        sample = jax.eval_shape(lambda key: sampler(key), key)
        values = sum(leaf.size for leaf in jax.tree.leaves(sample))
        batch_size = int(np.clip(_VALUES_PER_BATCH // max(values, 1), 1, _LARGEST_BATCH))
    batch_size = whole_number(batch_size, "batch_size", 1, _MOST_SEEDS)

    devices = jax.local_devices()[:n_seeds]
    # One CPU device leaves cores idle, so its batches run side by side.
    workers = max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 1
    precise = jax.config.values["jax_enable_x64"]
    # Equal batches need one compilation, and waste the least on the last one.
    n_batches = -(-n_seeds // (batch_size * len(devices)))
    n_batches = -(-n_batches // workers) * workers
    stride = -(-n_seeds // (n_batches * len(devices))) * len(devices)
    parts, seeds = [], np.arange(stride, dtype=np.uint32)
    # The study lays out its own mesh, whichever the caller has set.
    with outside_mesh(), tqdm(total=n_seeds, unit="seed", disable=not progress) as bar:
        mesh = Mesh(np.array(devices), ("seeds",))
        key = jax.device_put(key, NamedSharding(mesh, PartitionSpec()))
        program = _compile(sampler, estimator, mesh, key, seeds)

        def batch(first: int) -> Any:
            with jax.enable_x64(precise):  # A thread does not inherit its caller's scope.
                results = program(key, seeds + np.uint32(first))
            return jax.tree.map(lambda x: np.asarray(x)[: n_seeds - first], results)

        with ThreadPoolExecutor(workers) as pool:
            firsts = range(0, n_seeds, stride)
            for first, part in zip(firsts, pool.map(batch, firsts), strict=True):
                parts.append(part)
                bar.update(min(stride, n_seeds - first))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
