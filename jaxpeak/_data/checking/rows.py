"""Turn a user's table into the rows that an estimator sees, with their amounts and known errors.

A row's amounts are its count and its weight. One rule holds for every estimator. A row is left out,
with a warning, if a value or its `sigma` is NaN, infinite or masked. In the other rows, counts and
weights must be finite, and neither they nor `sigma` may be negative. The manual explains it in
docs/input.md, under "Missing values and weights".
"""

import contextlib
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpeak._data.checking.convert import Unit, as_numbers, on_host, stacked, unit_of
from jaxpeak._data.checking.names import (
    columns_by_name,
    entries_by_name,
    in_row_order,
    names_of_errors,
    picked,
)
from jaxpeak._data.checking.sample import (
    Sample,
    alongside,
    in_memory,
    refuse_densities,
    require,
    with_checked_amounts,
)
from jaxpeak._numerics.units import Interval
from jaxpeak._runtime.arrays import Array, Flag, Stored, is_traced, namespace, without_gradient
from jaxpeak._runtime.status import held_warnings

# This stands for any named tuple of arrays whose first field holds the values.
Data = TypeVar("Data", bound=Any)


class Header(NamedTuple):
    """What a table says of its columns. An array has no names, and at most one unit."""

    names: tuple[str, ...] | None = None
    units: tuple[Unit, ...] = (None,)

    @classmethod
    def of(cls, data: Any, name: str) -> "Header":
        """Return the header of any container."""
        columns = columns_by_name(data, name)
        if columns is None:
            return cls(None, (unit_of(data),))
        return cls(tuple(columns), tuple(map(unit_of, columns.values())))


def as_matrix(data: Any, name: str, like: Header) -> Stored:
    """Return numbers with the columns of `like` along the last axis, and in its units.

    If both have names, the columns are found by those.
    """
    columns = entries_by_name(data, name, like.names or ())
    if columns is None:
        return as_numbers(data, name, like.units[0] if len(set(like.units)) == 1 else None)
    names = like.names or tuple(columns)
    units = like.units if like.names else like.units * len(names)
    arrays = [
        as_numbers(column, f"{name}'s column {key!r}", unit)
        for key, column, unit in zip(names, picked(columns, name, names), units, strict=True)
    ]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"{name}'s columns must all be of one length.")
    return stacked(arrays, axis=-1)


def as_errors(sigma: Any, lead: Any, shape: tuple[int, ...], like: Header) -> Array | None:
    """Return the known errors of the container `lead`, whose values have this shape.

    There is one for each value, one for each column, or one for all.
    """
    if sigma is None:
        return None
    sigma = in_row_order(lead, sigma, "sigma")
    columns = entries_by_name(sigma, "sigma", like.names) if like.names else None
    if like.names and columns:
        names = names_of_errors(list(columns), like.names)
        if len(names) != len(like.names):
            raise ValueError(f"sigma must have {len(like.names)} columns, but has {len(names)}.")
        sigma = dict(zip(like.names, picked(columns, "sigma", names), strict=True))
    errors = as_matrix(sigma, "sigma", like)
    if len(shape) == 1 and errors.ndim and not like.names:
        return alongside(None, shape[0], errors, "sigma")
    if errors.shape not in (shape, shape[-1:], ()):
        raise ValueError(
            f"sigma must have X's shape {shape}, or an entry for each column; got {errors.shape}."
        )
    errors = errors if is_traced(errors) else on_host(errors)
    return namespace(errors).broadcast_to(errors, shape)


def with_amounts(values: Stored, lead: Any, lead_name: str, counts: Any, weights: Any) -> Sample:
    """Return a sample of the rows (n, d) that came from the container `lead`."""
    counts = alongside(lead, len(values), counts, "counts", lead_name)
    weights = alongside(lead, len(values), weights, "weights", lead_name)
    if counts is not None:
        refuse_densities(counts, list(values.T))
    return Sample(values, counts, weights)


class CompleteRows(NamedTuple):
    """Rows that are finite throughout. One that was left out copies another, without weight."""

    values: Array  # (n,) or (n, d)
    repeats: Array  # (n,): how often each row occurs.
    weight: Array  # (n,): the weight of all of a row's repeats together.
    squares: Array  # (n,): the sum of the squared weights of its repeats.
    sigma: Array | None  # The known errors, in the shape of the values or of their last column.


@np.errstate(all="ignore")  # Bad counts and weights are refused here.
def complete_rows(
    sample: Sample, dtype: np.dtype, sigma: Array | None = None
) -> tuple[CompleteRows, Flag]:
    """Return the rows in NumPy float64, or in JAX if any is traced; and whether they are valid."""
    sample, sigma = in_memory((sample, sigma), dtype)
    xp = namespace(sample, sigma)
    values = sample.values
    n = len(values)

    def in_whole_row(holds: Array) -> Flag:
        """Return whether a condition holds for every entry of each row, as (n,)."""
        return holds.reshape(n, -1).all(axis=1)

    is_complete = in_whole_row(xp.isfinite(values))
    if sigma is not None:
        is_complete &= in_whole_row(xp.isfinite(sigma))
    # One marker stands for each row, and is NaN if it is incomplete. The checks of a plain sample
    # then apply to the rows.
    markers = sample._replace(values=xp.where(is_complete, xp.zeros(n, values.dtype), np.nan))
    what = "values that are" if values.ndim == 1 else "rows with an entry that is"
    # Under `grad` the markers are concrete, but no transformation is to warn.
    with held_warnings() if is_traced(values, sigma) else contextlib.nullcontext():
        markers, valid = with_checked_amounts(markers, what)
    repeats, weight = markers.amounts()
    is_used = weight > 0

    def filled(array: Array) -> Array:
        """Return the array with a copy of the first used row in place of each unused one."""
        keep = is_used.reshape(n, *[1] * (array.ndim - 1))
        first_used = without_gradient(array[xp.argmax(is_used)])
        return xp.where(keep, array, first_used[None])

    if sigma is not None:
        valid &= require(
            xp.all(in_whole_row(sigma >= 0) | ~is_complete), "sigma must not be negative."
        )
        sigma = filled(sigma)
    squares = markers.squares(repeats, weight)
    rows = CompleteRows(
        values=filled(values), repeats=repeats, weight=weight, squares=squares, sigma=sigma
    )
    return rows, valid


def or_stand_in(data: Data, valid: Flag, support: Interval) -> Data:
    """Return `data` or, if it is not valid, harmless values with ones for its other arrays.

    Bad input raises outside a transformation. Inside one, its NaNs would spread through the
    gradients of a batch and keep its loops running, so a single smooth hill is fitted instead.
    """
    if not is_traced(valid):
        return data
    xp = namespace(valid)
    values, *others = data
    levels = (np.arange(len(values)) + 0.5) / len(values)
    hill = np.log(levels / (1 - levels)) / 2  # These are the quantiles of a logistic distribution.
    if values.ndim > 1:
        hill = np.random.default_rng(0).normal(size=values.shape)
    harmless = support.bound(xp.asarray(hill, values.dtype))
    others = [None if x is None else xp.where(valid, x, xp.ones_like(x)) for x in others]
    return type(data)(xp.where(valid, values, harmless), *others)
