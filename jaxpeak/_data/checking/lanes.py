"""Treat one array as many samples, as `axis=` asks, without making a copy of it.

Each sample is called a lane. `as_lanes` takes the user's arrays and returns `Lanes`, which hands
them out one at a time, as rows for `vmap`, or in parts that fit in memory. The manual explains it
in docs/method.md, under "Many lanes".
"""

import collections
import math
import operator
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_numbers, is_dask, on_host, release_pages, unit_of
from jaxpeak._runtime.arrays import Array, Stored, is_traced
from jaxpeak._runtime.status import Status

# At most this many values are loaded at a time, unless one lane has more.
_VALUES_AT_A_TIME = 1 << 24
# A Dask task may run this often, as one does whose chunk lies across the border of two parts.
_MOST_TASK_RUNS = 2
# A temporary copy may take this share of the free space, which leaves room for other programs.
_MOST_DISK_SHARE = 0.8


class _OneSample:
    """The default of `axis`, under which an array of more dimensions is refused."""

    def __repr__(self) -> str:
        return "<one sample>"


ONE_SAMPLE: Any = _OneSample()


class Lanes(NamedTuple):
    """The values and the arrays that go with them, with the axes of each sample moved last."""

    arrays: dict[str, Stored]
    shape: tuple[int, ...]  # The shape of the leading axes, which number the lanes.

    @property
    def number(self) -> int:
        """Return the number of lanes."""
        return math.prod(self.shape)

    @property
    def length(self) -> int:
        """Return the number of values in each lane."""
        return self.arrays["y"].size // self.number

    def lane(self, flat_index: int) -> dict[str, Stored]:
        """Return the arrays of one lane, each flattened to (length,)."""
        index = np.unravel_index(flat_index, self.shape)
        return {name: array[index].ravel() for name, array in self.arrays.items()}

    def as_rows(self) -> dict[str, Array]:
        """Return JAX arrays (number, length) with a row for each lane, as `vmap` takes them."""
        rows = {}
        for name, array in self.arrays.items():
            if not is_traced(array):
                # The censoring flags keep their type, so that booleans can still be refused.
                array = jnp.asarray(on_host(array) if name != "censored" else array)
            rows[name] = array.reshape(self.number, -1)
        return rows

    def parts(self, most_values: int) -> "list[Lanes]":
        """Return consecutive parts, each with at most `most_values` values or else one lane."""
        size = self.arrays["y"].size
        if size <= most_values or not self.shape:
            return [self]
        rows_per_part = most_values * self.shape[0] // size
        picks: Sequence[slice | int]
        if rows_per_part:
            picks = [slice(i, i + rows_per_part) for i in range(0, self.shape[0], rows_per_part)]
            lane_axes = len(self.shape)
        else:  # Even one row is too large, so each is taken alone and cut along its next axis.
            picks = range(self.shape[0])
            lane_axes = len(self.shape) - 1
        pieces = []
        for pick in picks:
            arrays = {name: array[pick] for name, array in self.arrays.items()}
            part = Lanes(arrays, arrays["y"].shape[:lane_axes])
            pieces.extend(part.parts(most_values))
        return pieces

    def loadable(self) -> "list[Lanes]":
        """Return consecutive parts, each of which is small enough to be `loaded`.

        A Dask array that each part would compute again, such as a stack with one chunk for each
        frame, is first computed once into a temporary file.
        """
        parts = self.parts(_VALUES_AT_A_TIME)
        repeated = {
            name: array
            for name, array in self.arrays.items()
            if is_dask(array) and _repeats_work([part.arrays[name] for part in parts])
        }
        if not repeated or not _can_store(repeated):
            return parts
        return self._replace(arrays=self.arrays | _stored(repeated)).parts(_VALUES_AT_A_TIME)

    def loaded(self) -> "Lanes":
        """Return these lanes with their arrays in NumPy."""
        arrays = self.arrays
        if any(map(is_dask, arrays.values())):
            import dask

            # They are computed in one go, so that they share their work.
            computed = dask.compute(*arrays.values(), traverse=False)
            arrays = dict(zip(arrays, computed, strict=True))
        arrays = {k: np.asarray(x) if isinstance(x, jax.Array) else x for k, x in arrays.items()}
        return self._replace(arrays=arrays)


def _repeats_work(parts: list[Stored]) -> bool:
    """Return whether computing these Dask arrays one by one would run some task too often."""
    from dask.core import flatten, istask

    runs = collections.Counter[Any]()
    for part in parts:
        graph = part.__dask_graph__().cull(set(flatten(part.__dask_keys__())))
        tasks = [key for key, task in graph.items() if istask(task)]
        runs.update(tasks)
        if any(runs[key] > _MOST_TASK_RUNS for key in tasks):
            return True
    return False


class _TemporaryArray:
    """A memory map that Dask can fill with blocks like those of `array`. Its file has no name."""

    def __init__(self, array: Stored) -> None:
        # The axes that the chunks cut most finely come first, so that each is written in long runs.
        order = np.argsort([-blocks for blocks in array.numblocks], kind="stable")
        shape = tuple(array.shape[axis] for axis in order)
        with tempfile.TemporaryFile() as file:
            values = np.memmap(file, self.dtype_for(array), "w+", shape=shape)
        self.values = values.transpose(np.argsort(order))
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Return a name for this target. Without one, Dask would copy it all to hash it."""
        return self.token

    @staticmethod
    def dtype_for(array: Stored) -> np.dtype:
        """Return a type that holds the array's values, and NaN for those that are masked."""
        return np.result_type(array.dtype, np.float32)

    def __setitem__(self, index: Any, block: Stored) -> None:
        """Write one block with NaN for its masked values, and release the pages that it used."""
        self.values[index] = np.ma.filled(block.astype(self.values.dtype, copy=False), np.nan)
        release_pages(self.values)


def _can_store(arrays: dict[str, Stored]) -> bool:
    """Return whether Dask works in this process, and the arrays fit in the temporary folder."""
    import dask.base
    import dask.local
    import dask.threaded

    scheduler = dask.base.get_scheduler(collections=list(arrays.values()))
    size = sum(x.size * _TemporaryArray.dtype_for(x).itemsize for x in arrays.values())
    has_room = size < _MOST_DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free
    return has_room and scheduler in (dask.threaded.get, dask.local.get_sync)


def _stored(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """Return memory maps of these Dask arrays, for which each task runs once."""
    import dask.array

    targets = {name: _TemporaryArray(array) for name, array in arrays.items()}
    dask.array.store(list(arrays.values()), list(targets.values()), lock=False)
    return {name: target.values for name, target in targets.items()}


def _axes(axis: Any, ndim: int) -> tuple[int, ...]:
    """Return the `axis` option as a tuple of axes that are not negative. None means all axes."""
    if axis is None:
        return tuple(range(ndim))
    try:
        axes = tuple(map(operator.index, axis if isinstance(axis, tuple | list) else [axis]))
    except TypeError:
        raise TypeError(
            f"axis must be a whole number, a tuple of them, or None; got {axis!r}."
        ) from None
    return np.lib.array_utils.normalize_axis_tuple(axes, ndim, "axis")


def as_lanes(axis: Any, y: Any, **alongside: Any) -> Lanes:
    """Return `y` and the arrays `alongside` it as lanes that run along `axis`.

    Each array in `alongside` must broadcast to `y`. For a single axis, it may also be a plain
    column with an entry for each place along that axis.
    """
    values = as_numbers(y, "y", unit_of(y))
    axes = _axes(axis, values.ndim)
    arrays = {"y": values}
    if values.size == 0:
        raise ValueError("y is empty.")
    for name, given in alongside.items():
        if given is None:
            continue
        array = as_numbers(given, name, unit_of(given))
        if len(axes) == 1 and array.shape == (values.shape[axes[0]],):  # As in np.average.
            array = array.reshape([-1 if i in axes else 1 for i in range(values.ndim)])
        try:
            array = on_host(array) if isinstance(array, np.ma.MaskedArray) else array
            xp = jnp if isinstance(array, jax.Array) else np
            arrays[name] = xp.broadcast_to(array, values.shape)
        except ValueError:
            raise ValueError(f"{name} has shape {array.shape}, but y has {values.shape}.") from None
    others = [i for i in range(values.ndim) if i not in axes]
    moved = {name: array.transpose([*others, *axes]) for name, array in arrays.items()}
    return Lanes(moved, tuple(values.shape[i] for i in others))


def remarks_on(status: np.ndarray, missing: int) -> list[str]:
    """Return the sentences of one warning for all lanes, which lack `missing` values in all."""
    remarks = []
    if missing:
        remarks.append(f"Left out {missing:,} values that are NaN, infinite or masked.")
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    if not codes.size:
        return remarks
    if not status.ndim:
        return [*remarks, Status(codes[0]).message]
    kinds = ", ".join(f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    return [
        *remarks,
        f"{counts.sum():,} of {status.size:,} lanes are doubtful ({kinds}); see status.",
    ]
