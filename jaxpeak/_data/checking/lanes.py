"""`axis=`: an array as many samples, without a copy of it."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_numbers, is_dask, on_host, unit_of
from jaxpeak._numerics.arrays import Array, is_traced
from jaxpeak._numerics.status import Status

# Values that are loaded at a time, at most; unless one lane has more.
_VALUES_AT_A_TIME = 1 << 24


class _OneSample:
    """The default of `axis`, under which an array of more dimensions is refused."""

    def __repr__(self) -> str:
        return "<one sample>"


ONE_SAMPLE: Any = _OneSample()


class Lanes(NamedTuple):
    """The values and the arrays that go with them, with the axes of each sample moved last."""

    arrays: dict[str, Array]
    shape: tuple[int, ...]  # Of the other axes.

    @property
    def number(self) -> int:
        return math.prod(self.shape)

    @property
    def length(self) -> int:
        return self.arrays["y"].size // self.number

    def lane(self, flat_index: int) -> dict[str, Array]:
        index = np.unravel_index(flat_index, self.shape)
        return {name: array[index].ravel() for name, array in self.arrays.items()}

    def as_rows(self) -> dict[str, Array]:
        """For `vmap`."""
        arrays = {
            k: x if is_traced(x) else jnp.asarray(on_host(x) if k != "censored" else x)
            for k, x in self.arrays.items()
        }
        return {name: array.reshape(self.number, -1) for name, array in arrays.items()}

    def parts(self, most_values: int) -> "list[Lanes]":
        """Consecutive parts with no more than so many values, or else with one lane."""
        size = self.arrays["y"].size
        if size <= most_values or not self.shape:
            return [self]
        step = most_values * self.shape[0] // size
        picks = (
            [slice(i, i + step) for i in range(0, self.shape[0], step)]
            if step
            else range(self.shape[0])
        )
        picked = ({name: array[pick] for name, array in self.arrays.items()} for pick in picks)
        axes = len(self.shape) - (not step)
        parts = (Lanes(part, part["y"].shape[:axes]) for part in picked)
        return [piece for part in parts for piece in part.parts(most_values)]

    def loadable(self) -> "list[Lanes]":
        """Consecutive parts, each of which is small enough to be `loaded`."""
        return self.parts(_VALUES_AT_A_TIME)

    def loaded(self) -> "Lanes":
        arrays = {
            k: x.compute() if is_dask(x) else np.asarray(x) if isinstance(x, jax.Array) else x
            for k, x in self.arrays.items()
        }
        return self._replace(arrays=arrays)


def _axes(axis: Any, ndim: int) -> tuple[int, ...]:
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
    """Arrays in `alongside` must broadcast to `y`; one for a single axis may be a plain column."""
    values = as_numbers(y, "y", unit_of(y))
    axes, arrays = _axes(axis, values.ndim), {"y": values}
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
            arrays[name] = (jnp if isinstance(array, jax.Array) else np).broadcast_to(
                array, values.shape
            )
        except ValueError:
            raise ValueError(f"{name} has shape {array.shape}, but y has {values.shape}.") from None
    others = [i for i in range(values.ndim) if i not in axes]
    moved = {name: array.transpose([*others, *axes]) for name, array in arrays.items()}
    return Lanes(moved, tuple(values.shape[i] for i in others))


def remarks_on(status: np.ndarray, missing: int) -> list[str]:
    """What a warning should say of all lanes, which have this many `missing` values together."""
    remarks = [f"Left out {missing:,} values that are NaN, infinite or masked."] * bool(missing)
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
