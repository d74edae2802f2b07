"""Simulation studies: many seeds, in batches, across all devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from tqdm.auto import tqdm

from jaxpeak._data.options import is_key, whole_number
from jaxpeak._numerics.arrays import Array

# The default batch holds about this many sampled values, so memory does not grow with the study;
# and at most this many seeds, so that the progress bar moves.
_VALUES_PER_BATCH, _LARGEST_BATCH = 1 << 22, 64
_MOST_SEEDS = 2**31 - 1


@functools.lru_cache(maxsize=32)
def _program(sampler: Any, estimator: Any, mesh: Mesh) -> Callable[[Array, Array], Any]:
    def on_one_device(key: Array, seeds: Array) -> Any:
        return jax.vmap(lambda seed: estimator(sampler(jax.random.fold_in(key, seed))))(seeds)

    split, whole = PartitionSpec("seeds"), PartitionSpec()
    return jax.jit(
        jax.shard_map(
            on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    )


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
        values = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(sampler, key)))
        batch_size = int(np.clip(_VALUES_PER_BATCH // max(values, 1), 1, _LARGEST_BATCH))
    batch_size = whole_number(batch_size, "batch_size", 1, _MOST_SEEDS)

    devices = jax.local_devices()[:n_seeds]
    program = _program(sampler, estimator, Mesh(np.array(devices), ("seeds",)))
    # Equal batches need one compilation, and waste the least on the last one.
    n_batches = -(-n_seeds // (batch_size * len(devices)))
    stride = -(-n_seeds // (n_batches * len(devices))) * len(devices)
    parts = []
    with tqdm(total=n_seeds, unit="seed", disable=not progress) as bar:
        for first in range(0, n_seeds, stride):
            kept = min(stride, n_seeds - first)
            results = program(key, jnp.arange(first, first + stride, dtype=jnp.uint32))
            parts.append(jax.tree.map(lambda x, kept=kept: np.asarray(x)[:kept], results))
            bar.update(kept)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
