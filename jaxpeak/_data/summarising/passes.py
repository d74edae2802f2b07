"""Reduce a sample to atoms where it lies: in memory, on disk, in Dask, on devices or in a trace.

Atoms are sorted values with their weights. `reduce_sample` takes a `Sample` and returns them. A
small sample gives one atom for each distinct value. From a large one, a small pilot sample is drawn
to lay out fine cells, and one pass over all the values then gives an atom for each cell. The manual
explains it in docs/performance.md, under "Large data".

A cell is the stretch between two consecutive edges, and a layout is a set of such edges. Amounts
are counts and weights. `Target.ANY` says that the peak that is sought may be light.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxpeak._data.checking.convert import is_dask, on_host, release_pages
from jaxpeak._data.checking.sample import (
    Sample,
    centred,
    in_memory,
    ready_for_jax,
    require,
    require_enough,
    require_support,
    require_valid_amounts,
    warn_left_out,
    with_checked_amounts,
)
from jaxpeak._data.summarising import tally as cells
from jaxpeak._data.summarising.cleaning import TallyLayout, Target, fine_layout
from jaxpeak._data.summarising.tally import Buckets
from jaxpeak._data.summarising.window import effective_size
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.cells import in_blocks
from jaxpeak._runtime.arrays import Array, Flag, Numeric, Stored, is_traced, without_gradient
from jaxpeak._runtime.batching import cores
from jaxpeak._runtime.devices import outside_mesh

# Up to this size every distinct value is an atom. Beyond it, a pilot sample lays out fine cells.
LARGEST_EXACT = 16384
# The pilot sample usually has this many values.
_PILOT_SIZE = 8192
# A light peak shows only in a larger pilot, of up to this size.
_FINE_PILOT_SIZE = 65536
# A pilot with fewer effective values (mostly NaN, or very uneven weights) is drawn again, larger.
_LEAST_PILOT = 512
# Each such pilot is this many times as large as the one before.
_PILOT_GROWTH = 16
# A pilot of this size is accepted whatever it holds, since it must fit in memory.
_LARGEST_PILOT = 1 << 25
# A chunk on the host has this many values, which is enough that its start costs little.
_CHUNK = 1 << 20
# NumPy works on chunks without the interpreter's lock. More threads than this would queue for it.
_MOST_THREADS = 4
# During a pass, a memory map's pages are handed back after this many chunks.
_CHUNKS_HELD = 16
# While a pilot is drawn, they are handed back after this many values.
_PILOT_VALUES_HELD = 128
# A traced pilot is drawn from this many levels, which float32 still tells apart.
_PILOT_LEVELS = 1 << 22


class Reduced(NamedTuple):
    """A sample as atoms."""

    atoms: cells.Atoms
    n: Array  # The number of values used, exactly.
    valid: Flag  # False if bad counts or weights were met under a transformation.
    resolution: Numeric | None = None  # The rounding step, if a pilot has found it.


class Tallied(NamedTuple):
    """A large sample as sums over the cells of a layout."""

    sums: cells.Tally
    layout: TallyLayout
    n: Array  # The number of values used.


# A function that chooses the cells, given the atoms of a pilot sample.
LayOut = Callable[[cells.Atoms], TallyLayout]


class _Pass(NamedTuple):
    """What one pass finds in one part of the sample. The parts add up."""

    sums: cells.Tally
    used: Array  # The number of values that were summed.
    missing: Array  # The number of values that are not finite.
    invalid: Array | int  # The number of counts and weights that are negative or not finite.


# Working through a sample chunk by chunk.


def _add(first: Any, second: Any) -> Any:
    """Return the sum of two pytrees, leaf by leaf."""
    return jax.tree.map(np.add, first, second)


def _fold_chunks(function: Any, combine: Any, sample: Sample, mapper: Any = map) -> Any:
    """Return the results of `function` on each chunk, reduced to one by `combine`.

    `mapper` may run the chunks in threads. They are combined in a fixed order, so that the result
    does not depend on the threads.
    """
    starts = range(0, max(sample.values.size, 1), _CHUNK)
    chunks = [Sample(*(None if x is None else x[i : i + _CHUNK] for x in sample)) for i in starts]
    # A thread does not inherit its caller's handling of overflow.
    function = np.errstate(all="ignore")(function)

    def parts() -> Iterator[Any]:
        """Yield each chunk's result, and release a memory map's pages after each batch."""
        for start in range(0, len(chunks), _CHUNKS_HELD):
            yield from mapper(function, chunks[start : start + _CHUNKS_HELD])
            release_pages(*sample)

    return functools.reduce(combine, parts())


def _fold(function: Callable[[Sample], Any], combine: Any, sample: Sample) -> Any:
    """Return the combined results of `function` on every chunk, holding only a few at a time.

    For Dask arrays the result is delayed.
    """
    if not is_dask(sample.values):
        if sample.values.size <= _CHUNK:
            return _fold_chunks(function, combine, sample)
        with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
            return _fold_chunks(function, combine, sample, pool.map)
    import dask

    # If they were optimised one by one, columns from a common source would each compute it.
    blocks = [
        [None] * sample.values.npartitions if x is None else x.to_delayed(optimize_graph=False)
        for x in sample
    ]
    fold_block = dask.delayed(functools.partial(_fold_block, function, combine))
    parts = [fold_block(*arrays) for arrays in zip(*blocks, strict=True)]
    while len(parts) > 1:  # Combine them in pairs, as a tree.
        pairs = zip(parts[0::2], parts[1::2], strict=False)
        unpaired = parts[len(parts) // 2 * 2 :]
        parts = [dask.delayed(combine)(*pair) for pair in pairs] + unpaired
    return parts[0]


def _fold_block(function: Any, combine: Any, *arrays: Any) -> Any:
    """Return `_fold_chunks` of one Dask block, whose columns are given as `arrays`."""
    return _fold_chunks(function, combine, Sample(*arrays))


def _aligned(sample: Sample) -> Sample:
    """Return the sample with every column in Dask and chunked alike, or else all on the host."""
    lazy = next((x for x in sample if is_dask(x)), None)
    if lazy is None:
        return Sample(*(np.asarray(x) if isinstance(x, jax.Array) else x for x in sample))
    import dask.array

    return Sample(*(x if x is None else dask.array.asarray(x).rechunk(lazy.chunks) for x in sample))


# Drawing the pilot sample.


def _spread_indices(size: int, count: int) -> np.ndarray:
    """Return one random index from each of `count` equal stretches of `size` entries.

    No order or period in the data can bias such a choice.
    """
    starts = np.linspace(0, size, min(count, size) + 1).astype(np.int64)
    return np.random.default_rng(0).integers(starts[:-1], starts[1:])


def _take_from_blocks(sample: Sample, index: np.ndarray) -> Sample:
    """Return the entries of a Dask sample at the sorted `index`, taken block by block."""
    import dask

    starts = np.cumsum([0, *sample.values.chunks[0]])
    wanted = np.split(index, np.searchsorted(index, starts[1:-1]))

    def tasks(column: Stored) -> list[Any]:
        """Return a delayed task for each block, which takes the wanted entries from it."""
        # `starts` has one entry more than there are blocks, which `zip` drops.
        blocks = zip(column.to_delayed(optimize_graph=False), wanted, starts, strict=False)
        return [dask.delayed(_take_column)(block, at - start) for block, at, start in blocks]

    columns = dask.compute(*(None if x is None else tasks(x) for x in sample))
    return Sample(*(None if parts is None else np.concatenate(parts) for parts in columns))


def _take(sample: Sample, index: np.ndarray) -> Sample:
    """Return the sample's entries at the sorted `index`, in NumPy, without loading the rest."""
    if is_dask(sample.values):
        return _take_from_blocks(sample, index)
    if not any(isinstance(x, np.memmap) for x in sample):
        picked = (None if x is None else _take_column(x, index) for x in sample)
        return Sample(*picked)
    parts = []
    for start in range(0, index.size, _PILOT_VALUES_HELD):
        batch = index[start : start + _PILOT_VALUES_HELD]
        parts.append(jax.tree.map(operator.itemgetter(batch), sample))
        release_pages(*sample)
    return jax.tree.map(lambda *pieces: np.concatenate([on_host(p) for p in pieces]), *parts)


def _take_column(array: Stored, index: np.ndarray) -> np.ndarray:
    """Return one column's entries at `index` in NumPy. A JAX array is read shard by shard."""
    if not isinstance(array, jax.Array):
        return on_host(array[index])
    picked = np.empty(index.size)
    for shard in array.addressable_shards:
        start, stop, _ = shard.index[0].indices(array.size)
        here = (index >= start) & (index < stop)
        with outside_mesh():  # A caller's mesh has no room for an array on one device.
            picked[here] = shard.data[index[here] - start]
    return picked


def _pilot_size(sample: Sample, target: Target) -> int:
    """Return the number of values to draw at first, which is larger if light peaks are sought."""
    if target is not Target.ANY:
        return _PILOT_SIZE
    return int(np.clip(sample.values.size // 2, _PILOT_SIZE, _FINE_PILOT_SIZE))


def _pilot(sample: Sample, target: Target) -> tuple[cells.Atoms, float]:
    """Return the atoms of a small part of the sample, and the weight that counts as one."""
    size = sample.values.size
    count = _pilot_size(sample, target)
    while True:
        part = _take(sample, _spread_indices(size, count))
        require_valid_amounts(part.invalid_amounts())
        atoms = cells.exact_atoms(part.reweighted(part.largest_weight()))
        enough = np.sum(atoms.weight > 0) > 1 and _independent_values(part) >= _LEAST_PILOT
        if enough or count >= min(size, _LARGEST_PILOT):
            return atoms, float(part.largest_weight())
        count *= _PILOT_GROWTH


def _independent_values(part: Sample) -> Array:
    """Return the effective number of entries, however many values each one stands for."""
    _, weight = part.reweighted(part.largest_weight()).amounts()
    # Each entry counts as one value with its whole weight. Only the last two fields are read.
    entries = cells.Atoms(values=part.values, repeats=weight, weight=weight, square=weight**2)
    return effective_size(entries)


# The pass over all the values.


def _plain_pass(buckets: Buckets, chunk: Sample) -> _Pass:
    """Return the pass over a chunk on the host that has neither counts nor weights."""
    sums = cells.tally_by_buckets(chunk.values, buckets)
    used = sums.repeats.sum()
    return _Pass(sums=sums, used=used, missing=chunk.values.size - used, invalid=0)


def _weighted_pass(edges: Array, largest_weight: float, chunk: Sample) -> _Pass:
    """Return the pass over a chunk on the host that has counts or weights."""
    chunk = jax.tree.map(on_host, chunk).reweighted(largest_weight)
    sums = cells.tally(chunk, edges)
    return _Pass(
        sums=sums,
        used=sums.repeats.sum(),
        missing=np.sum(~np.isfinite(chunk.values)),
        invalid=chunk.invalid_amounts(),
    )


def _pass_in_jax(sample: Sample, edges: Array) -> _Pass:
    """Return the pass over a sample, or one shard of it, that JAX holds."""
    repeats, _ = sample.amounts()
    # The values are counted in integers where possible, since float32 cannot count past 2^24.
    used = repeats.sum() if sample.counts is not None else jnp.sum(repeats > 0)
    missing = jnp.sum(~jnp.isfinite(sample.values))
    return _Pass(
        sums=cells.tally(sample, edges),
        used=used,
        missing=missing,
        invalid=sample.invalid_amounts(),
    )


@functools.partial(jax.jit, static_argnames="sharding")
def _pass_on_devices(sample: Sample, edges: Array, sharding: NamedSharding | None) -> _Pass:
    """Return the pass over a JAX sample. Each device sums its own shard, and the sums are added."""
    sample = in_memory(sample, edges.dtype)
    if sharding is None:
        return _pass_in_jax(sample, edges)
    return jax.shard_map(
        lambda shard, edges: jax.lax.psum(_pass_in_jax(shard, edges), sharding.spec[0]),
        mesh=sharding.mesh,
        in_specs=(sharding.spec, PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(sample, edges)


def _split_sharding(values: jax.Array) -> NamedSharding | None:
    """Return the array's sharding if it is split among devices, or else None."""
    split = isinstance(values.sharding, NamedSharding) and not values.is_fully_replicated
    return values.sharding if split else None  # type: ignore[return-value]


def _stays_on_devices(values: Stored) -> bool:
    """Return whether NumPy could read the array only by copying it."""
    if not isinstance(values, jax.Array):
        return False
    return _split_sharding(values) is not None or next(iter(values.devices())).platform != "cpu"


def _tally_on_devices(
    sample: Sample, lay_out: LayOut, spec: FamilySpec, dtype: np.dtype, target: Target
) -> tuple[_Pass, TallyLayout]:
    """Return the pass and its layout, for a sample that stays on its devices."""
    sharding = sample.values.sharding
    origin: Numeric = 0.0
    # Large integers would lose digits as floats, so an origin is taken off and put back at the end.
    if jnp.issubdtype(sample.values.dtype, jnp.integer):
        sample, origin = centred(sample, spec)
    sample = jax.device_put(ready_for_jax(sample, dtype), sharding)
    pilot, unit_weight = _pilot(sample, target)
    layout = lay_out(pilot)
    edges = np.clip(layout.edges, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    found = _pass_on_devices(sample.reweighted(unit_weight), edges, _split_sharding(sample.values))
    found, edges = jax.tree.map(on_host, (found, edges))
    return found, layout._replace(edges=edges + float(origin))


def _tally_on_host(sample: Sample, lay_out: LayOut, target: Target) -> tuple[_Pass, TallyLayout]:
    """Return the pass and its layout, for a sample in NumPy, in a memory map or in Dask."""
    sample = _aligned(sample)
    pilot, unit_weight = _pilot(sample, target)
    layout = lay_out(pilot)
    if sample.counts is None and sample.weights is None:
        pass_over_chunk = functools.partial(_plain_pass, Buckets.over(layout.edges))
    else:
        pass_over_chunk = functools.partial(_weighted_pass, layout.edges, unit_weight)
    found = _fold(pass_over_chunk, _add, sample)
    if is_dask(sample.values):
        found = found.compute()
    return found, layout


def tally_large(
    sample: Sample, lay_out: LayOut, spec: FamilySpec, dtype: np.dtype, target: Target = Target.MAIN
) -> Tallied:
    """Return a concrete sample's sums over cells, taken where it lies. Bad amounts raise."""
    if _stays_on_devices(sample.values):
        found, layout = _tally_on_devices(sample, lay_out, spec, dtype, target)
    else:
        found, layout = _tally_on_host(sample, lay_out, target)
    require_valid_amounts(found.invalid)
    require(
        np.isfinite(found.sums.square).all(),
        "weights are too uneven: a few of them outweigh all the others by many powers of ten.",
    )
    warn_left_out(found.missing, sample.values.size)
    return Tallied(found.sums, layout, found.used)


# From the pass to atoms.


def _checked_layout(spec: FamilySpec, target: Target, pilot: cells.Atoms) -> TallyLayout:
    """Return the fine cells for a large sample, or raise if its pilot shows it cannot be fitted."""
    # The pilot is the whole sample by now, if it has found no two different values.
    # A pilot does not tell the sample's size, so infinity passes that test unless it is empty.
    require_enough(np.inf if pilot.repeats.sum() else 0, np.sum(pilot.weight > 0) > 1)
    require_support(spec, np.sum((pilot.weight > 0) & spec.support.contains(pilot.values)))
    return fine_layout(pilot, spec, target)


def _running_total(amounts: Array) -> Array:
    """Return the cumulative sum, computed by blocks.

    For a plain `cumsum` of a sharded axis, XLA would gather the whole and take seconds.
    """
    within = jnp.cumsum(in_blocks(amounts), axis=1)
    before = jnp.pad(jnp.cumsum(within[:-1, -1]), (1, 0))
    return (within + before[:, None]).ravel()[: amounts.size]


@functools.partial(jax.jit, static_argnames=("spec", "target"))
def _reduce_traced(sample: Sample, spec: FamilySpec, target: Target) -> Reduced:
    """Return the atoms of a traced sample, in arrays whose shapes do not depend on its values."""
    valid = sample.invalid_amounts() == 0
    sample = sample.reweighted(sample.largest_weight())
    if sample.values.size <= LARGEST_EXACT:
        atoms = cells.exact_atoms(sample)
        return Reduced(atoms, atoms.repeats.sum(), valid)
    # The pilot is spread over the cumulative weight, so that padding takes no part of it.
    repeats, weight = without_gradient(sample.amounts())
    plain = sample.counts is None and sample.weights is None
    # Plain values are counted in integers, since float32 cannot count past 2^24.
    amounts = (repeats > 0).astype(jnp.int32) if plain else weight
    cumulative = _running_total(amounts).astype(weight.dtype)
    levels = (_spread_indices(_PILOT_LEVELS, _pilot_size(sample, target)) + 0.5) / _PILOT_LEVELS
    index = jnp.searchsorted(cumulative, cumulative[-1] * levels.astype(weight.dtype))
    pilot = cells.exact_atoms(Sample(without_gradient(sample.values)[index]))
    edges, resolution = fine_layout(pilot, spec, target)
    found = _pass_in_jax(sample, edges)
    return Reduced(
        atoms=cells.atoms_of(found.sums, edges), n=found.used, valid=valid, resolution=resolution
    )


def reduce_sample(
    sample: Sample, spec: FamilySpec, dtype: np.dtype, target: Target = Target.MAIN
) -> Reduced:
    """Return a sample's atoms. Concrete input gives NumPy float64, and raises if it is bad."""
    if is_traced(sample):
        return _reduce_traced(in_memory(sample, dtype), spec, target)
    if sample.values.size > LARGEST_EXACT:
        lay_out = functools.partial(_checked_layout, spec, target)
        sums, layout, n = tally_large(sample, lay_out, spec, dtype, target)
        atoms = cells.atoms_of(sums, layout.edges)
        return Reduced(atoms=atoms, n=n, valid=True, resolution=layout.resolution)
    sample, _ = with_checked_amounts(in_memory(sample, dtype))
    atoms = cells.exact_atoms(sample)
    return Reduced(atoms=atoms, n=atoms.repeats.sum(), valid=True)
