"""`peak_stats` reads the lanes part by part, and fits them in blocks on all cores.

It takes an array and the axes along which each lane runs, and gives a `PeakStats`. Concrete lanes
are sorted in NumPy, and traced ones in JAX. `points.py` then reduces them to points, which
`program.py` fits.

A lane is one sample along those axes. Its points are its sorted values, or the means of equal
groups of them. Standard units are the data's own, less a centre and divided by a scale. A frame
holds those two.

The manual explains it in docs/method.md, under "Many lanes".
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import release_pages
from jaxpeak._data.checking.lanes import Lanes, as_lanes, remarks_on
from jaxpeak._numerics.units import Frame
from jaxpeak._peak_stats.points import FEWEST_VALUES, SIZES, LanePoints, as_points
from jaxpeak._peak_stats.program import LaneSettings, solve
from jaxpeak._peak_stats.result import PeakStats
from jaxpeak._runtime.arrays import (
    Array,
    Stored,
    as_kind_of,
    in_precision,
    is_traced,
    working_dtype,
)
from jaxpeak._runtime.batching import cores, on_threads, progress_bar
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.status import Status, warn

# One call of the program takes this many points, so that its arrays stay in a core's cache.
_BLOCK_POINTS = 1 << 16
# A thread sorts about this many values at a time.
_PART_VALUES = 1 << 20
# A lane of more values than this is sorted in parts, and thinned to this many.
_LONGEST = 1 << 21


def _sorted_rows(part: Stored, lanes: int) -> tuple[Array, Array]:
    """Return the sorted lanes (lanes, length), and the number of usable values in each.

    Missing values become infinity, so that they come last.
    """
    rows = np.array(np.ma.getdata(part), np.result_type(part.dtype, np.float32))
    missing = ~np.isfinite(rows)
    if np.ma.is_masked(part):
        missing |= part.mask
    n = np.full(lanes, rows.size // lanes, np.int32)
    if missing.any():
        rows[missing] = np.inf
        n -= missing.reshape(lanes, -1).sum(axis=1, dtype=np.int32)
    rows = np.ascontiguousarray(rows).reshape(lanes, -1)
    rows.sort(axis=1)
    return rows, n


def _in_units(stats: PeakStats, frame: Frame, n: Array) -> PeakStats:
    """Return results that are in standard units in the data's own, and with `n` as their sizes."""
    errors = stats.stderr | {name: stats.stderr[name] * frame.scale for name in ("loc", "scale")}
    loc = frame.restore(stats.loc)
    scale = stats.scale * frame.scale
    return dataclasses.replace(stats, loc=loc, scale=scale, stderr=errors, n=n)


def _solved_in_blocks(points: LanePoints, frame: Frame, n: Array) -> PeakStats:
    """Return each lane's peak in the data's units, fitted in blocks of lanes.

    All blocks have one shape, whatever the number of lanes, so they share one compiled program.
    """
    width = _BLOCK_POINTS // len(points.values)

    def block(first: int, x: Array) -> Array:
        """Return `width` lanes of x from the `first` on. Empty lanes fill the last block."""
        x = x[..., first : first + width]
        spare = [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])]
        return np.ascontiguousarray(x) if x.shape[-1] == width else np.pad(x, spare)

    blocks = (jax.tree.map(functools.partial(block, i), points) for i in range(0, n.size, width))
    found = [jax.tree.map(np.asarray, solve(LaneSettings(), block)) for block in blocks]
    stats = jax.tree.map(lambda *parts: np.concatenate(parts)[: n.size], *found)
    return _in_units(stats, in_precision(frame, np.dtype(float)), n)


def _over_parts(function: Callable[[Lanes], Any], lanes: Lanes, bar: Any) -> Iterator[Any]:
    """Yield `function` of consecutive parts of the lanes, of which only a few are in memory."""
    for stretch in lanes.loadable():
        values = stretch.arrays["y"]
        # The parts are of equal size and a multiple of the cores in number, so that no core idles.
        # One lane's length is added, so that rounding to whole lanes leaves no extra part.
        turns = math.ceil(values.size / (cores() * _PART_VALUES))
        part_size = values.size // (turns * cores()) + stretch.length
        yield from on_threads(function, stretch.loaded().parts(max(part_size, _BLOCK_POINTS)))
        release_pages(values)
        bar.update(values.size)


def _of_long_lane(values: Stored, dtype: np.dtype, bar: Any) -> PeakStats:
    """Return the peak of one lane that is too long to sort at once.

    Evenly spaced quantiles stand for each part of the lane, and then for all of it.
    """

    def quantiles(part: Lanes) -> tuple[Array, Array]:
        """Return a part's quantiles, and the number of values that each stands for."""
        (row,), (n,) = _sorted_rows(part.arrays["y"], 1)  # The part is a single lane.
        size = min(n, SIZES[-1])
        per_quantile = n / max(size, 1)
        ranks = (np.arange(size) + 0.5) * per_quantile
        return row[ranks.astype(int)], np.full(size, per_quantile)

    parts = _over_parts(quantiles, Lanes({"y": values}, values.shape), bar)
    quantiles_by_part, counts_by_part = zip(*parts, strict=True)
    pooled = np.concatenate(quantiles_by_part)
    counts = np.concatenate(counts_by_part)

    # Take evenly spaced quantiles of the pooled ones, each weighted by the values it stands for.
    order = np.argsort(pooled)
    n = round(counts.sum())
    size = min(n, _LONGEST)
    ranks = (np.arange(size) + 0.5) * (n / max(size, 1))
    picks = np.searchsorted(np.cumsum(counts[order]), ranks)
    # The padding gives even a lane without usable values the least length.
    row = np.append(pooled[order[picks]], [np.inf] * FEWEST_VALUES)
    points, frame = as_points(row[None], np.array([size], np.int32), dtype)
    # The errors must rest on the lane's true size, and not on the number of quantiles.
    return _solved_in_blocks(points._replace(n=np.array([n], dtype)), frame, np.array([n]))


def _one_by_one(lanes: Lanes) -> Iterator[Array]:
    """Yield the values of each lane. Lanes that can be loaded together are computed together."""
    for part in lanes.loadable():
        values = (part.loaded() if part.number > 1 else part).arrays["y"]
        yield from (values[index] for index in np.ndindex(part.shape))


def _on_host(lanes: Lanes, dtype: np.dtype) -> PeakStats:
    """Return the peaks of concrete lanes, as flat NumPy arrays with an entry for each lane."""
    values = lanes.arrays["y"]

    def of_part(part: Lanes) -> PeakStats:
        rows, n = _sorted_rows(part.arrays["y"], part.number)
        points, frame = as_points(rows, n, dtype)
        return _solved_in_blocks(points, frame, n)

    def empty(leaf: Array) -> Array:
        """Return room for one field of all lanes' results."""
        return np.empty(lanes.number, float if leaf.dtype.kind == "f" else leaf.dtype)

    with progress_bar(values.size, " values") as bar:
        parts = (
            (_of_long_lane(lane, dtype, bar) for lane in _one_by_one(lanes))
            if lanes.length > _LONGEST
            else _over_parts(of_part, lanes, bar)
        )
        done = 0
        for part in parts:
            if not done:  # The first part shows which fields there are, and their types.
                stats = jax.tree.map(empty, part)
            for whole, leaf in zip(jax.tree.leaves(stats), jax.tree.leaves(part), strict=True):
                whole[done : done + leaf.size] = leaf
            done += part.n.size
    return stats


def _traced(lanes: Lanes, dtype: np.dtype) -> PeakStats:
    """Return the peaks of lanes under a JAX transformation, all fitted in one call."""
    rows = lanes.as_rows()["y"].astype(dtype)
    n = jnp.isfinite(rows).sum(axis=1, dtype=jnp.int32)
    rows = jnp.sort(jnp.where(jnp.isfinite(rows), rows, jnp.inf), axis=1)
    points, frame = as_points(rows, n, dtype)
    return _in_units(solve(LaneSettings(), points), frame, n)


@on_any_mesh
def peak_stats(y: Any, axis: Any = None) -> PeakStats:
    """Find the densest normal peak of each lane of an array, fast and with nothing to tune.

    It does the job of sigma clipping. For one sample, or where other values overlap the peak,
    `fit` is more accurate. NaN, infinite and masked values are left out. One warning counts them
    and the doubtful lanes; under `jit`, `vmap` or `grad`, these show only in `n` and `status`.

    Args:
        y: Any array that `fit` takes. A memory map or a Dask array is read part by part.
        axis: The axis or the axes along which each lane runs. `None` pools all values.

    >>> import jaxpeak, numpy as np
    >>> frames = np.random.default_rng(0).normal(100, 2, (100, 2, 2))
    >>> frames[:20] += 500
    >>> stats = jaxpeak.peak_stats(frames, axis=0)
    >>> stats.loc.round().tolist(), stats.mass.round(1).tolist()
    ([[100.0, 100.0], [100.0, 100.0]], [[0.8, 0.8], [0.8, 0.8]])
    """
    lanes = as_lanes(axis, y)
    values = lanes.arrays["y"]
    dtype = working_dtype(values)
    if lanes.length < FEWEST_VALUES:
        raise ValueError(f"A lane needs at least {FEWEST_VALUES} values, but has {lanes.length}.")
    stats = _traced(lanes, dtype) if is_traced(values) else _on_host(lanes, dtype)
    # Indexing by `()` turns the result of a single lane into scalars.
    stats = jax.tree.map(lambda x: x.reshape(lanes.shape)[()], stats)
    if is_traced(values):
        return stats
    if not lanes.shape and stats.status == Status.BAD_INPUT:
        raise ValueError(
            f"y needs at least {FEWEST_VALUES} finite, unmasked values; got {stats.n}."
        )
    left_out = values.size - int(stats.n.sum())
    remarks = remarks_on(stats.status, left_out)
    if remarks:
        warn(" ".join(remarks))
    return as_kind_of(values, stats, dtype)
