"""From a user's table and options to checked arrays."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import Unit, as_numbers, as_values, unit_of
from jaxpeak._data.checking.sample import Sample, as_column, loaded, require, require_valid_amounts
from jaxpeak._multivariate.rows import Frame, bulk_covariance, centre_and_spread
from jaxpeak._numerics.arrays import Array, constant, is_traced, namespace, round_off, working_dtype
from jaxpeak._numerics.status import warn
from jaxpeak._results.text import printable

# A component has about d * d / 2 parameters, and beyond this few samples could pay for two.
MOST_COLUMNS = 20
# A column is collinear if the ones before it leave it less than this share of its variance. Values
# stored with six digits leave about 1e-12.
_COLLINEAR = 1e-10


class Columns(NamedTuple):
    """What a table says of its columns."""

    names: tuple[str, ...] | None = None
    units: tuple[Unit, ...] | None = None

    def labels(self, d: int) -> list[str]:
        return (
            [printable(name) for name in self.names] if self.names else [f"x{i}" for i in range(d)]
        )


def _by_name(data: Any, name: str) -> dict[str, Any] | None:
    """The columns of a DataFrame, an astropy Table or a dict; None for an array."""
    if not (isinstance(data, dict) or hasattr(data, "columns")):
        return None
    keys = list(data if isinstance(data, dict) else data.columns)
    if len(set(map(str, keys))) < len(keys):
        raise ValueError(f"{name} has several columns of the same name. Rename them.")
    return {str(key): data[key] for key in keys}


def columns_of(data: Any) -> Columns:
    if (columns := _by_name(data, "X")) is not None:
        return Columns(tuple(columns), tuple(map(unit_of, columns.values())))
    return Columns(None, None if unit_of(data) is None else (unit_of(data),))


def as_table(data: Any, name: str, like: Columns) -> Array:
    """Numbers in the units of `like`. If both have names, the columns are picked by those."""
    columns, units = _by_name(data, name), like.units or (None,)
    if columns is None:
        return as_numbers(data, name, units[0] if len(set(units)) == 1 else None)
    if lacking := [key for key in like.names or () if key not in columns]:
        raise ValueError(f"{name} lacks the columns {', '.join(map(repr, lacking))}.")
    wanted = zip(like.names or columns, itertools.cycle(units))
    arrays = [as_numbers(columns[key], f"{name}'s column {key!r}", unit) for key, unit in wanted]
    if len({array.shape for array in arrays}) != 1:
        raise ValueError(f"{name} must have columns, all of one length.")
    arrays = loaded(arrays, working_dtype(*arrays))
    return namespace(arrays).stack(arrays, axis=-1)


def require_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        advice = "For one column, use fit." if len(shape) < 2 else "For a batch, use jax.vmap."
        raise ValueError(f"X must have shape (rows, columns), but has shape {shape}. {advice}")
    if not 2 <= shape[1] <= MOST_COLUMNS:
        advice = (
            "For one, use fit."
            if shape[1] < 2
            else "Choose some, or transpose X if they are its rows."
        )
        raise ValueError(f"X must have 2 to {MOST_COLUMNS} columns, but has {shape[1]}. {advice}")
    _require_rows(shape[0], shape[1])


def _require_rows(count: Array, d: int) -> Array:
    fewest = 2 * (d + 1)
    return require(
        count >= fewest,
        f"X has too few rows: {d} columns need {fewest} that are complete and carry weight.",
    )


def as_amounts(counts: Any, weights: Any, n: int) -> Sample:
    """A sample that has yet to get its values."""

    def per_row(data: Any, name: str) -> Array | None:
        column = None if data is None else as_column(data, name)
        if column is not None and column.size != n:
            raise ValueError(f"{name} has {column.size} entries, but X has {n} rows.")
        return column

    return Sample(None, per_row(counts, "counts"), per_row(weights, "weights"))


def as_errors(sigma: Any, shape: tuple[int, ...], like: Columns) -> Array:
    """Known errors, for each value or for each column. Their names need not be those of X."""
    named = set(_by_name(sigma, "sigma") or ()) == set(like.names or ())
    errors = as_table(sigma, "sigma", like if named else like._replace(names=None))
    if errors.shape not in (shape, shape[-1:], ()):
        raise ValueError(
            f"sigma must have X's shape {shape}, or an entry for each column; got {errors.shape}."
        )
    return errors


def as_point(near: Any, d: int, like: Columns) -> tuple[Array, Array]:
    """`near` as a vector, and whether it is valid."""
    if like.names and hasattr(near, "to_dict") and set(map(str, near.keys())) >= set(like.names):
        near = near.to_dict()  # A row of the DataFrame.
    point = as_values(as_table(near, "near", like), "near", None)
    if point.shape != (d,):
        raise ValueError(f"near must have one number for each of the {d} columns; got {near!r}.")
    return point, require(
        namespace(point).isfinite(point).all(), f"near must be finite; got {near}."
    )


class Checked(NamedTuple):
    """Finite arrays in units of spread. Rows that are left out have no weight."""

    frame: Frame
    z: Array
    repeats: Array
    weight: Array
    noise: Array | None
    valid: Array


def _root_of(covariance: Array, labels: list[str]) -> tuple[Array, Array]:
    """The Cholesky factor, and whether the columns are independent."""
    if is_traced(covariance):
        root = jnp.linalg.cholesky(covariance)
        least = max(_COLLINEAR, round_off(root.dtype)) * jnp.diag(covariance)
        return root, jnp.all(jnp.diag(root) ** 2 > least)
    for j in range(1, len(labels)):
        explained = covariance[j, :j] @ np.linalg.solve(covariance[:j, :j], covariance[:j, j])
        require(
            explained < (1 - _COLLINEAR) * covariance[j, j],
            f"X's columns are collinear: {labels[j]} is a linear function of those before it. "
            "Leave it out.",
        )
    return np.linalg.cholesky(covariance), np.True_


@np.errstate(all="ignore")
def checked(
    x: Array, columns: Columns, counts: Any, weights: Any, sigma: Any, dtype: np.dtype
) -> Checked:
    (n, d), errors = x.shape, None if sigma is None else as_errors(sigma, x.shape, columns)
    x, errors, amounts = loaded((x, errors, as_amounts(counts, weights, n)), dtype)
    xp, labels = namespace(x), columns.labels(d)
    finite = xp.isfinite(x)
    for label, has_values in zip(labels, finite.any(axis=0), strict=True):
        require(has_values, f"X's column {label} has no finite values. Leave it out.")
    complete = finite.all(axis=1)
    if errors is not None:
        errors = xp.broadcast_to(errors, x.shape)
        complete &= xp.isfinite(errors).all(axis=1)
    sample = amounts._replace(values=xp.where(complete, xp.zeros(n, x.dtype), np.nan))
    valid = require_valid_amounts(sample.invalid_amounts())
    repeats, weight = sample.reweighted(sample.largest_weight()).amounts()
    usable = weight > 0
    valid &= _require_rows(xp.minimum(repeats.sum(), 2 * usable.sum().astype(x.dtype)), d)

    centre, spread = centre_and_spread(constant(x), usable)
    for label, varies in zip(labels, xp.isfinite(spread), strict=True):
        valid &= require(varies, f"X's column {label} is constant. Leave it out.")
    frame = Frame(centre, spread, None)
    z = frame.standardise(xp.where(usable[:, None], x, centre[None]))
    root, independent = _root_of(bulk_covariance(constant(z), usable), labels)
    if errors is not None:
        errors = xp.where(usable[:, None], errors, 0)
        valid &= require((errors >= 0).all(), "sigma must not be negative.")
        errors = frame.in_spreads(errors) ** 2
    if not is_traced(x, errors, amounts) and not complete.all():
        warn(
            f"Left out {n - complete.sum()} of {n} rows that have a NaN, infinite or masked value."
        )
    return Checked(frame._replace(root=root), z, repeats, weight, errors, valid & independent)
