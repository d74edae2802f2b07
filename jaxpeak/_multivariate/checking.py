"""The checks that only rows of several columns need, and the frame that they are fitted in.

`checked` takes a sample of rows, and gives the complete ones in standard units. Bad input raises an
error, or under a JAX transformation is marked as not valid. The manual explains it in
docs/multivariate.md, under "Method".

The frame is the affine map that centres and whitens the rows. Standard units measure each column
from its median, in spreads. A column's spread is its median absolute deviation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_values
from jaxpeak._data.checking.rows import CompleteRows, Header, as_matrix, complete_rows, or_stand_in
from jaxpeak._data.checking.sample import Sample, in_memory, require
from jaxpeak._multivariate.rows import WhiteningFrame, bulk_covariance, centre_and_spread
from jaxpeak._numerics.units import Interval
from jaxpeak._results.text import printable
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    Scalar,
    is_traced,
    namespace,
    round_off,
    select,
    without_gradient,
)

# A component has about d * d / 2 parameters, and beyond this few samples could pay for two.
MOST_COLUMNS = 20
# A column is collinear if the ones before it leave it less than this share of its variance. Values
# stored with six digits leave about 1e-12.
COLLINEAR = 1e-10


def labels_of(header: Header, d: int) -> list[str]:
    """Return a printable name for each of the d columns."""
    return list(map(printable, header.names)) if header.names else [f"x{i}" for i in range(d)]


def require_shape(shape: tuple[int, ...]) -> None:
    """Raise unless this is the shape of a table that `fit_multivariate` takes."""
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


def _require_rows(count: Scalar, d: int) -> Flag:
    """Return whether `count` rows are enough for d columns. Raise if they are known not to be."""
    fewest = 2 * (d + 1)
    return require(
        count >= fewest,
        f"X has too few rows: {d} columns need {fewest} that are complete and carry weight.",
    )


def as_point(near: Any, d: int, like: Header) -> tuple[Array, Flag]:
    """Return `near` as a vector, and whether it is valid."""
    point = as_values(as_matrix(near, "near", like), "near", None)
    point = point[0] if point.shape == (1, d) else point
    if point.shape != (d,):
        raise ValueError(f"near must have one number for each of the {d} columns; got {near!r}.")
    is_finite = namespace(point).isfinite(point).all()
    return point, require(is_finite, f"near must be finite; got {near}.")


def independent_columns(covariance: Array) -> list[int]:
    """Return the columns that are neither constant nor a linear function of those before them."""
    kept: list[int] = []
    for j, variance in enumerate(np.diag(covariance)):
        shared = covariance[j, kept]
        explained = shared @ np.linalg.solve(covariance[np.ix_(kept, kept)], shared)
        if explained < (1 - COLLINEAR) * variance:
            kept.append(j)
    return kept


def _root_of(covariance: Array, labels: list[str]) -> tuple[Array, Flag]:
    """Return the Cholesky factor, and whether the columns are independent."""
    if is_traced(covariance):
        root = jnp.linalg.cholesky(covariance)
        # A squared diagonal entry is the variance that the columns before it leave unexplained.
        least = max(COLLINEAR, round_off(root.dtype)) * jnp.diag(covariance)
        return root, jnp.all(jnp.diag(root) ** 2 > least)
    kept = independent_columns(covariance)
    for j, label in enumerate(labels):
        require(
            j in kept,
            f"X's columns are collinear: {label} is a linear function of those before it. "
            "Leave it out.",
        )
    return np.linalg.cholesky(covariance), np.True_


class Checked(NamedTuple):
    """The rows in units of each column's spread, and the frame that leads back to the data's."""

    frame: WhiteningFrame
    rows: CompleteRows
    valid: Flag


@np.errstate(all="ignore")
def checked(sample: Sample, sigma: Array | None, header: Header, dtype: np.dtype) -> Checked:
    """Return the checked rows of a sample (n, d) in standard units, with their frame."""
    sample, sigma = in_memory((sample, sigma), dtype)
    xp = namespace(sample)
    d = sample.values.shape[1]
    labels = labels_of(header, d)
    for label, has_values in zip(labels, xp.isfinite(sample.values).any(axis=0), strict=True):
        require(has_values, f"X's column {label} has no finite values. Leave it out.")
    rows, valid = complete_rows(sample, dtype, sigma)
    is_used = rows.weight > 0
    # However often a row is repeated, it counts at most twice towards the least number of rows.
    most_from_repeats = 2 * is_used.sum().astype(rows.repeats.dtype)
    valid &= _require_rows(xp.minimum(rows.repeats.sum(), most_from_repeats), d)

    # The spread is taken over values that differ from the centre, and is infinite if none does.
    centre, spread = centre_and_spread(without_gradient(rows.values), is_used)
    for label, varies in zip(labels, xp.isfinite(spread), strict=True):
        valid &= require(varies, f"X's column {label} is constant. Leave it out.")
    # Standardising does not use the root, which is found from the standardised rows below.
    frame = WhiteningFrame(centre, spread, root=np.eye(d))
    z = frame.standardise(rows.values)
    root, independent = _root_of(bulk_covariance(without_gradient(z), is_used), labels)
    valid &= independent

    frame = frame._replace(root=root)
    errors = None if rows.sigma is None else frame.in_spreads(rows.sigma)
    rows = rows._replace(values=z, sigma=errors)
    if is_traced(valid):
        # Under a transformation bad rows cannot raise, so they get a harmless frame instead.
        plain = WhiteningFrame(
            xp.zeros_like(centre), xp.ones_like(spread), xp.eye(d, dtype=root.dtype)
        )
        frame = select(valid, frame, plain)
    # Invalid traced rows are replaced by harmless ones, on the whole line (`Interval()`).
    return Checked(frame, or_stand_in(rows, valid, Interval()), valid)
