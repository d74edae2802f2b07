"""Convert a user's container, such as a list, a table or a quantity, to an array of numbers.

Every argument that holds values, weights or an option comes through here. Containers are known by
what they offer, so no optional library is imported unless the caller has handed over its object.
The manual explains it in docs/input.md, under "Containers and names".
"""

import decimal
import mmap
import numbers
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.names import columns_by_name, is_instance
from jaxpeak._runtime.arrays import Array, Stored, is_traced, working_dtype

Unit: TypeAlias = Any  # A unit of astropy or Pint, or None.

# Each of these texts ends the error message of `_refusal`.
_DATES = "dates. Convert them to numbers first, as with (t - t.min()) / np.timedelta64(1, 's')."
_DURATIONS = "durations. Convert them to numbers first, as with dt / np.timedelta64(1, 's')."
_TEXT = "text. Convert it first, for example with pandas.to_numeric."
# The keys are NumPy's codes for the kinds of dtype.
_NOT_NUMBERS = {
    "M": _DATES,
    "m": _DURATIONS,
    "c": "complex numbers. Pass their .real or their abs().",
    **dict.fromkeys("UST", _TEXT),
}


def is_dask(data: Any) -> bool:
    """Return whether `data` is a Dask collection, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "to_delayed")


def _refusal(name: str, found: str) -> TypeError:
    """Return the error for an argument that holds something other than real numbers."""
    return TypeError(f"{name} must hold real numbers, but it holds {found}")


def _number(item: Any, name: str) -> float:
    """Return one item of an object array as a float, with NaN for a missing one."""
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return np.nan
    if hasattr(item, "isoformat") and not hasattr(item, "total_seconds"):
        raise _refusal(name, _DATES)
    if hasattr(item, "total_seconds") or isinstance(item, np.timedelta64):
        raise _refusal(name, _DURATIONS)
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item)
    found = _TEXT if isinstance(item, str | bytes) else "something else. Convert it first."
    raise _refusal(name, f"{item!r}, which is {found}")


def _unwrap(data: Any) -> tuple[Any, list[Any], Unit]:
    """Return the array inside any wrappers, and the masks and the unit that they carry."""
    masks: list[Any] = []
    unit = None
    while True:
        if is_instance(data, "xarray", "DataArray", "Variable"):
            data = data.data
        elif is_instance(data, "astropy.nddata", "NDData"):
            masks.append(data.mask)
            unit = data.unit
            data = data.data
        elif is_instance(data, "astropy.utils.masked", "Masked"):
            masks.append(data.mask)
            data = data.unmasked
        elif is_instance(data, "astropy.units", "Quantity"):
            data, unit = data.value, data.unit
        elif is_instance(data, "astropy.table", "Column", "MaskedColumn"):
            data, unit = data.data, data.unit
        elif is_instance(data, "pint", "Quantity"):
            data, unit = data.magnitude, data.units
        else:
            return data, [mask for mask in masks if mask is not None], unit


def _is_wrapped_list(data: Any) -> bool:
    """Return whether NumPy would refuse a list's items, or lose their masks or units."""
    if not isinstance(data, list | tuple):
        return False
    plain = (numbers.Number, np.generic, str, bytes, type(None), list, tuple)
    return any(
        not issubclass(kind, plain) and kind is not np.ndarray and hasattr(kind, "shape")
        for kind in set(map(type, data))
    )


class _Parts(NamedTuple):
    """The pieces of a container that must be converted one by one, and then stacked."""

    items: list[Any]
    axis: int


def _parts(data: Any, name: str) -> _Parts | None:
    """Return a list's items or a table's columns, or None if the container converts as a whole."""
    if _is_wrapped_list(data):
        return _Parts(list(data), axis=0)
    if is_dask(data) or is_instance(data, "pandas", "DataFrame"):
        return None
    columns = columns_by_name(data, name)
    return None if columns is None else _Parts(list(columns.values()), axis=-1)


def stacked(arrays: list[Stored], axis: int) -> Array:
    """Return results of `as_numbers` stacked: in JAX if any is traced, else in NumPy float64."""
    if not is_traced(arrays):
        return np.stack([on_host(array) for array in arrays], axis)
    dtype = working_dtype(*arrays)
    arrays = [array if isinstance(array, jax.Array) else on_host(array) for array in arrays]
    return jnp.stack([jnp.asarray(array, dtype) for array in arrays], axis)


def unit_of(data: Any) -> Unit:
    """Return the unit that a container carries, or None. A table gives the first that it has."""
    parts = _parts(data, "The table")
    if parts is not None:
        return next((unit for unit in map(unit_of, parts.items) if unit is not None), None)
    _, _, unit = _unwrap(data)
    return unit


def _from_dask(data: Any, name: str) -> Stored:
    """Return a Dask collection as a lazy array of known size, whose blocks `on_host` can read."""
    if not hasattr(type(data), "chunks"):  # A Series or a DataFrame.
        kinds = data.dtypes if data.ndim > 1 else [data.dtype]
        if not all(isinstance(kind, np.dtype) for kind in kinds):
            _without_unit(data._meta_nonempty, name)  # Dask's stand-in values show text and dates.
            data = data.astype(float)
        data = data.to_dask_array(lengths=True)
    if data.dtype == object:
        blank = np.empty((0,) * data.ndim)
        data = data.map_blocks(
            lambda block: on_host(_without_unit(block, name)), dtype=float, meta=blank
        )
    return data.copy().compute_chunk_sizes() if np.isnan(data.size) else data


def _without_unit(data: Any, name: str) -> Stored:
    """Return a container's numbers as an array that keeps its masks, or raise if it has none."""
    parts = _parts(data, name)
    if parts is not None:
        unit = unit_of(data)
        items = [as_numbers(item, name, unit) for item in parts.items]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} is ragged: its parts are not all of one length.")
        return stacked(items, parts.axis)

    data, masks, _ = _unwrap(data)
    if is_dask(data):
        data = _from_dask(data, name)
    elif hasattr(getattr(data, "type", None), "index_type"):  # NumPy would lose Arrow's nulls.
        data = np.array(data.to_pylist(), object)
    elif not isinstance(data, jax.Array | np.ma.MaskedArray | np.memmap):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError(
                f"{name} is ragged. To fit several samples, pad them with NaN and use jax.vmap."
            ) from error

    for mask in masks:
        data = np.ma.masked_array(data, np.broadcast_to(mask, data.shape))
    if data.dtype == object:
        objects = np.ma.filled(data, np.nan).ravel()
        data = np.array([_number(item, name) for item in objects], float).reshape(data.shape)
    if not (data.dtype.kind in "biuf" or jnp.issubdtype(data.dtype, jnp.floating)):
        raise _refusal(name, _NOT_NUMBERS.get(data.dtype.kind, f"{data.dtype}. Convert it first."))
    return data


def as_numbers(data: Any, name: str, unit: Unit) -> Stored:
    """Return real numbers of any shape in `unit`. Those without a unit are taken to be in it.

    The result is a NumPy, masked, JAX or Dask array. A large one is neither copied nor loaded.
    """
    values = _without_unit(data, name)
    own = unit_of(data)
    if own is None or (unit is not None and own == unit):
        return values
    try:
        converted = (on_host(values) * own).to("" if unit is None else unit)
    except (TypeError, ValueError) as error:
        wanted = "the sample has no unit" if unit is None else f"{unit} is needed"
        raise ValueError(f"{name} is in {own}, but {wanted}.") from error
    return np.asarray(_unwrap(converted)[0])


def on_host(array: Stored) -> np.ndarray:
    """Return a result of `as_numbers` as NumPy float64, with NaN for masked entries."""
    if is_dask(array):
        array = _without_unit(array.compute(), "the Dask array")
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array, float)


def as_values(data: Any, name: str, unit: Unit) -> Array:
    """Return a JAX array as it is, and all else in float64 to keep a large offset's digits."""
    values = as_numbers(data, name, unit)
    return values if isinstance(values, jax.Array) else on_host(values)


def release_pages(*arrays: Stored) -> None:
    """Drop the pages of memory-mapped files, which would otherwise stay resident."""
    for array in arrays:
        # A copy-on-write map would lose its changes.
        if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            source = getattr(array, "_mmap", None)
            if source is not None:
                source.madvise(mmap.MADV_DONTNEED)
