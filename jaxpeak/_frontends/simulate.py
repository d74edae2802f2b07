"""Simulation studies: many seeds at each setting of a grid, in batches, across all devices.

`simulate` takes a sampler and an estimator, and gives the stacked results. The two are compiled
apart, so a change to one costs the other nothing. The manual explains it in docs/guide.md, under
"Simulation studies".
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from jaxpeak._data.checking.options import is_key, whole_number
from jaxpeak._runtime.arrays import Array, pick
from jaxpeak._runtime.batching import cores
from jaxpeak._runtime.devices import outside_mesh
from jaxpeak._runtime.user_code import fingerprint

# The default batch holds about this many sampled values, so memory does not grow with the study.
_VALUES_PER_BATCH = 1 << 22
# It has at most this many seeds, so that the progress bar moves.
_LARGEST_BATCH = 64
# Seeds are numbered by 32-bit integers.
_MOST_SEEDS = 2**31 - 1
# float32 holds every whole number up to this one.
_LARGEST_EXACT_INTEGER = 2**24
# Each estimator's program holds thousands of memory mappings, of which Linux allows 65,530.
_PROGRAMS_KEPT = 8

# These hold the compiled programs by what they compute, with the latest used last. They are two,
# so that samplers come and go without displacing an estimator.
_samplers: dict[Any, Any] = {}
_estimators: dict[Any, Any] = {}


class _Study(NamedTuple):
    """What all settings of a study share."""

    estimator: Callable[[Any], Any]
    n_seeds: int
    key: Array
    batch_size: int | None


def _checked_grid(grid: Any) -> dict[str, list[Any]]:
    """Return the user's grid as a dict of lists, none of which is empty."""
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise TypeError(
            "grid must map the sampler's keywords to lists of values, as in "
            f"grid={{'gap': [2, 4]}}; got {grid!r}."
        )
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"grid[{name!r}] must be a list of one value or more; got {values!r}.")
    return {name: list(values) for name, values in grid.items()}


def _traceable_axes(sampler: Any, key: Array, grid: dict[str, list[Any]]) -> dict[str, np.ndarray]:
    """Return the axes whose values the sampler can take as arrays, so that they share a program.

    The others, such as a sample size, a flag or a scenario's name, need a program for each value.
    """
    first = {name: values[0] for name, values in grid.items()}
    jax.eval_shape(lambda: sampler(key, **first))  # A fault of the sampler's own shows here.
    traceable = {}
    for name, values in grid.items():
        # Whole numbers go in as floats, since JAX's integers overflow and have no negative powers.
        with contextlib.suppress(TypeError, ValueError, AttributeError, IndexError):
            array = np.asarray(values)
            is_exact = array.dtype.kind in "iu" and np.abs(array).max() <= _LARGEST_EXACT_INTEGER
            if array.dtype.kind == "f" or is_exact:
                array = array.astype(float)
                jax.eval_shape(lambda x, name=name: sampler(key, **first | {name: x}), array[0])
                traceable[name] = array
    return traceable


def _compiled(kept: dict[Any, Any], function: Any, mesh: Mesh, shared: Any, rows: Any) -> Any:
    """Return `function(shared, rows)`, compiled for rows that are split over the devices.

    The program is taken from `kept` if it is there, and is stored there as the latest used.
    """
    split = PartitionSpec("seeds")
    on_devices = jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    digest, lowered = fingerprint(on_devices, shared, rows)
    dtypes = tuple(x.dtype for x in jax.tree.leaves((shared, rows)))
    name = digest, str(lowered.in_tree), dtypes
    program = kept.pop(name, None) or lowered.compile()
    kept[name] = program
    if len(kept) > _PROGRAMS_KEPT:
        del kept[next(iter(kept))]
    # The same numbers may come in another container this time.
    return lambda *given: jax.tree.unflatten(lowered.out_tree, jax.tree.leaves(program(*given)))


def _batches(
    study: _Study, sampler: Callable[..., Any], settings: list[dict[str, Array]]
) -> Iterator[tuple[int, Any]]:
    """Yield the size and the results of each batch, over all seeds of each setting in turn."""
    batch_size = study.batch_size
    if batch_size is None:
        sample = jax.eval_shape(lambda: sampler(study.key, **settings[0]))
        values = sum(leaf.size for leaf in jax.tree.leaves(sample))
        batch_size = int(np.clip(_VALUES_PER_BATCH // max(values, 1), 1, _LARGEST_BATCH))

    total = study.n_seeds * len(settings)
    devices = jax.local_devices()[:total]
    # One CPU device leaves cores idle, so its batches run side by side.
    workers = max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 1
    # Equal batches need one compilation, and waste the least on the last one.
    n_batches = workers * math.ceil(total / (batch_size * len(devices) * workers))
    rows_per_batch = len(devices) * math.ceil(total / (n_batches * len(devices)))
    columns = jax.tree.map(lambda *values: np.stack(values), *settings)

    def rows_from(first: int) -> tuple[Array, dict[str, Array]]:
        """Return each row's seed and setting. The last row fills any spare places."""
        row_numbers = np.minimum(first + np.arange(rows_per_batch), total - 1)
        setting, seed = np.divmod(row_numbers, study.n_seeds)
        return seed.astype(np.uint32), pick(columns, setting)

    def draw(key: Array, rows: Any) -> Any:
        """Return a sample for each row, which is a seed and a setting."""
        # Under vmap, some generators draw other numbers for a key than they do alone.
        return jax.lax.map(lambda row: sampler(jax.random.fold_in(key, row[0]), **row[1]), rows)

    def estimate(_: None, samples: Any) -> Any:
        return jax.vmap(lambda sample: study.estimator(sample))(samples)

    mesh = Mesh(np.array(devices), ("seeds",))
    key = jax.device_put(study.key, NamedSharding(mesh, PartitionSpec()))
    compiled_draw = _compiled(_samplers, draw, mesh, key, rows_from(0))
    compiled_estimate = _compiled(
        _estimators, estimate, mesh, None, compiled_draw(key, rows_from(0))
    )
    uses_float64 = jax.config.values["jax_enable_x64"]

    def batch(first: int) -> tuple[int, Any]:
        """Return the size and the results of the batch that starts at this row."""
        with jax.enable_x64(uses_float64):  # A thread does not inherit its caller's scope.
            results = compiled_estimate(None, compiled_draw(key, rows_from(first)))
        count = min(rows_per_batch, total - first)
        return count, jax.tree.map(lambda x: np.asarray(x)[:count], results)

    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(batch, range(0, total, rows_per_batch))


def _settings(axes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the axes' values, with the last axis changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def simulate(
    sampler: Callable[..., Any],
    estimator: Callable[[Any], Any],
    n_seeds: int,
    *,
    grid: Mapping[str, Any] | None = None,
    key: Array | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Any:
    """Apply `estimator` to `n_seeds` samples, and stack the results as NumPy arrays.

    Seed `i` gets the sample `sampler(jax.random.fold_in(key, i))`, whatever the batch size and
    the number of devices. Every setting of a grid gets the same keys.

    Args:
        sampler: A JAX function from a PRNG key, and the grid's keywords, to a sample.
        estimator: A JAX function from a sample to any pytree of arrays, such as `fit`.
        n_seeds: How many samples to draw at each setting.
        grid: Values for keywords of the sampler, of which every combination is run. The results
            have an axis for each keyword in turn, and then one over seeds. All settings share
            one compilation if the sampler can take them as traced floats. A sample size, an index,
            a flag or a name is given as it is, and compiles for each value.
        key: The study's PRNG key. Default: `jax.random.key(0)`.
        batch_size: Samples per device at a time. Default: as many as hold four million values.
        progress: Whether to show a progress bar.

    >>> import jax, jaxpeak
    >>> def sampler(key, scale):
    ...     return scale * jax.random.normal(key, (400,))
    >>> grid = {"scale": [1.0, 4.0]}
    >>> means = jaxpeak.simulate(sampler, jax.numpy.mean, 1000, grid=grid, progress=False)
    >>> print(means.shape, f"{means[0].std():.2f} {means[1].std():.1f}")
    (2, 1000) 0.05 0.2
    """
    n_seeds = whole_number(n_seeds, "n_seeds", 1, _MOST_SEEDS)
    grid = _checked_grid(grid)
    key = jax.random.key(0) if key is None else key
    if not is_key(key):
        raise TypeError(f"key must be a PRNG key, such as jax.random.key(1); got {key!r}.")
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", 1, _MOST_SEEDS)
    study = _Study(estimator=estimator, n_seeds=n_seeds, key=key, batch_size=batch_size)
    total = n_seeds * math.prod(map(len, grid.values()))

    parts = []
    # The study lays out its own mesh, whichever the caller has set.
    with outside_mesh(), tqdm(total=total, unit="seed", disable=not progress) as bar:
        traced = _traceable_axes(sampler, key, grid)
        static = {name: values for name, values in grid.items() if name not in traced}
        for setting in _settings(static):
            at_setting = functools.partial(sampler, **setting)
            for count, results in _batches(study, at_setting, _settings(traced)):
                parts.append(results)
                bar.update(count)

    order_run = [*static, *traced]
    shape = [*(len(grid[name]) for name in order_run), n_seeds]

    def in_the_grids_order(*pieces: np.ndarray) -> np.ndarray:
        """Join one leaf's batches, with an axis for each keyword of the grid and one for seeds."""
        if len({piece.shape[1:] for piece in pieces}) > 1:
            raise ValueError("The estimator's results must have one shape at all settings.")
        whole = np.concatenate(pieces).reshape(*shape, *pieces[0].shape[1:])
        return np.moveaxis(whole, [order_run.index(name) for name in grid], range(len(grid)))

    return jax.tree.map(in_the_grids_order, *parts)
