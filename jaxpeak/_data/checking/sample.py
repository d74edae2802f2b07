"""Hold a sample's values with their counts and weights, and check that they can be fitted.

`as_sample` takes the user's containers and returns a `Sample` without loading it. Counts and
weights together are called amounts. A check raises an error on concrete data, and returns a flag
under a transformation. The manual explains it in docs/input.md, under "Missing values and weights".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_numbers, is_dask, on_host, unit_of
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._family.spec import FamilySpec
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    Numeric,
    Stored,
    divide,
    in_precision,
    is_traced,
    namespace,
    without_gradient,
)
from jaxpeak._runtime.status import warn

# A sample needs this many values, since a peak has three unknowns.
FEWEST_VALUES = 4
# Counts are checked for being a density's heights if there are no more than a plot could have bars.
_MOST_BARS = 100_000
# Such heights have an area this close to one. It is not exact, since the bins' widths must be
# guessed from their centres.
_AREA_TOLERANCE = 0.01


class Sample(NamedTuple):
    """Values with their optional `counts` and `weights`. Large columns may not be loaded yet."""

    values: Stored
    counts: Stored = None  # How often each value occurs, or None for once.
    weights: Stored = None  # The weight of each occurrence, or None for one.

    def amounts(self) -> tuple[Array, Array]:
        """Return how often each value occurs, and the total weight of those repeats.

        Both are zero for a value that is not finite or has no weight.
        """
        xp = namespace(self)
        usable = xp.isfinite(self.values)
        if self.weights is not None:
            usable &= self.weights != 0
        repeats = xp.ones_like(self.values) if self.counts is None else self.counts
        repeats = xp.where(usable, repeats, 0)
        if self.weights is None:
            return repeats, repeats
        return repeats, repeats * xp.where(usable, self.weights, 0)

    def squares(self, repeats: Array, weight: Array) -> Array:
        """Return the sum of the squared weights of each value's repeats, given its `amounts`."""
        return weight if self.weights is None else divide(weight**2, repeats)

    def invalid_amounts(self) -> Array | int:
        """Return how many counts and weights of finite values are negative or not finite."""
        xp = namespace(self)
        invalid = 0
        for amount in self.counts, self.weights:
            if amount is not None:
                is_valid = (amount >= 0) & (amount < xp.inf)
                invalid = invalid + xp.sum(xp.isfinite(self.values) & ~is_valid)
        return invalid

    def largest_weight(self) -> Numeric:
        """Return the largest weight of a finite value, or one if there are no weights."""
        xp = namespace(self)
        if self.weights is None:
            return 1.0
        return without_gradient(xp.max(xp.where(xp.isfinite(self.values), self.weights, 0)))

    def reweighted(self, largest: Numeric) -> "Sample":
        """Return the sample with weights divided by the `largest`, so that no square overflows."""
        if self.weights is None:
            return self
        xp = namespace(self.weights, largest)
        return self._replace(weights=self.weights / xp.where(largest > 0, largest, 1))


def as_column(data: Any, name: str) -> Stored:
    """Return a one-dimensional array of real numbers, in the unit that it came in."""
    data = as_numbers(data, name, unit_of(data))
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim == 0:
        raise ValueError(f"{name} must be a sequence of numbers, not a single {data.dtype} value.")
    if data.ndim > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {data.shape}. To fit each row, use "
            "fit(y, axis=1) or jax.vmap; to pool them, give axis=None or flatten the array."
        )
    if data.size == 0:
        raise ValueError(f"{name} is empty.")
    return data


def as_sample(y: Any, counts: Any = None, weights: Any = None) -> Sample:
    """Return a sample whose shapes and types are checked, as they can be even if it is traced."""
    values = as_column(y, "y")
    counts = alongside(y, values.size, counts, "counts")
    weights = alongside(y, values.size, weights, "weights")
    refuse_densities(counts, [values])
    return Sample(values, counts, weights)


def alongside(lead: Any, rows: int, data: Any, name: str, lead_name: str = "y") -> Stored | None:
    """Return an optional column with an entry for each of the `rows` of the container `lead`."""
    if data is None:
        return None
    column = as_column(in_row_order(lead, data, name), name)
    if column.size != rows:
        raise ValueError(f"{name} has {column.size} entries, but {lead_name} has {rows}.")
    return column


@np.errstate(all="ignore")
def refuse_densities(counts: Stored | None, centres: list[Stored]) -> None:
    """Raise if `counts` are the heights of a normalised histogram with these centres."""
    if counts is None or not 1 < counts.size <= _MOST_BARS:
        return
    if is_traced(counts, centres) or any(map(is_dask, [counts, *centres])):
        return
    volumes = np.ones(counts.size)
    for column in map(on_host, centres):
        places = np.unique(column[np.isfinite(column)])
        if places.size > 1:
            volumes *= np.interp(column, places, np.gradient(places))
    refuse_heights(counts, volumes)


@np.errstate(all="ignore")
def refuse_heights(counts: Stored, volumes: np.ndarray) -> None:
    """Raise if `counts` are not whole and add up to one, alone or times their bins' `volumes`.

    The heights of a normalised histogram would pass for a tiny sample, with huge errors.
    """
    heights = on_host(counts)
    totals = np.array([np.nansum(heights), np.nansum(heights * volumes)])
    if np.any(heights % 1 > 0) and np.any(np.abs(totals - 1) < _AREA_TOLERANCE):
        raise ValueError(
            "counts look like densities or shares, which do not say how many values there were. "
            "Convert them with counts=n * heights / heights.sum(), for n values in even bins."
        )


def in_memory(columns: Any, dtype: np.dtype) -> Any:
    """Return a pytree's columns in NumPy float64 or, if any is traced, in JAX with this `dtype`."""
    if any(map(is_dask, jax.tree.leaves(columns))):
        import dask

        # They are computed in one go, so that they share their work.
        leaves, tree = jax.tree.flatten(columns)
        columns = jax.tree.unflatten(tree, dask.compute(*leaves, traverse=False))
    if not is_traced(columns):
        return jax.tree.map(on_host, columns)

    def is_sample(x: Any) -> bool:
        return isinstance(x, Sample)

    columns = jax.tree.map(
        lambda x: ready_for_jax(x, dtype) if is_sample(x) else x, columns, is_leaf=is_sample
    )
    return jax.tree.map(
        lambda x: jnp.asarray(x if isinstance(x, jax.Array) else on_host(x), dtype), columns
    )


def ready_for_jax(sample: Sample, dtype: np.dtype) -> Sample:
    """Return the sample in this precision. NumPy weights are scaled first, to fit the type."""
    sample = Sample(*(x if x is None or isinstance(x, jax.Array) else on_host(x) for x in sample))
    if isinstance(sample.weights, np.ndarray):
        sizes = np.abs(sample.weights)
        sample = sample.reweighted(np.max(sizes, where=np.isfinite(sizes), initial=0))
    return in_precision(sample, dtype)


def centred(sample: Sample, spec: FamilySpec) -> tuple[Sample, Numeric]:
    """Return the sample less an origin, and that origin.

    This keeps the digits that a cast to the working precision could round away. The origin is zero
    if the family cannot be shifted, or if the values are JAX floats already.
    """
    values = sample.values
    if not any(role.shifts for role in spec.roles):
        return sample, 0.0
    if isinstance(values, jax.Array):
        if not jnp.issubdtype(values.dtype, jnp.integer):
            return sample, 0.0
        # The rounded mean is rough, but lies among the values and is exact as integer and as float.
        origin = without_gradient(jnp.round(jnp.mean(values.astype(jnp.float32))))
        whole = origin.astype(values.dtype)
        # The difference is taken in halves, since the whole one may overflow.
        halves = (values // 2).astype(int) - (whole // 2).astype(int)
        rest = (values % 2).astype(float) - (whole % 2).astype(float)
        return sample._replace(values=2 * halves.astype(float) + rest), whole.astype(float)
    values = on_host(values)
    finite = values[np.isfinite(values)]
    median = float(np.quantile(finite, 0.5, method="lower")) if finite.size else 0.0
    return sample._replace(values=values - median), median


def require(condition: Flag, message: str) -> Flag:
    """Raise if `condition` is known to be false; if it is traced, return it for the status."""
    if is_traced(condition):
        return condition
    if not condition:
        raise ValueError(message)
    return np.True_  # A JAX boolean would draw the host's later work into JAX's precision.


def require_valid_amounts(invalid: Array | int) -> Flag:
    """Require that the number of `invalid` counts and weights is zero."""
    return require(invalid == 0, "counts and weights must be finite and not negative.")


def with_checked_amounts(sample: Sample, what: str = "values that are") -> tuple[Sample, Flag]:
    """Return a loaded sample with its weights scaled, and whether its amounts are valid.

    A warning counts the values that are missing.
    """
    xp = namespace(sample)
    valid = require_valid_amounts(sample.invalid_amounts())
    warn_left_out(xp.sum(~xp.isfinite(sample.values)), sample.values.size, what)
    return sample.reweighted(sample.largest_weight()), valid


def require_enough(size: Numeric, varied: Flag, fewest: int = FEWEST_VALUES) -> Flag:
    """Require at least the `fewest` usable values, and that they are not all equal."""
    enough = require(
        size >= fewest,
        f"y has too few usable values: at least {fewest} must be finite and carry weight.",
    )
    return enough & require(varied, "y is constant: all its usable values are equal.")


def require_support(spec: FamilySpec, distinct: Array | np.number | np.bool_) -> Flag:
    """Require more than one `distinct` value that the family could have produced."""
    return require(
        distinct > 1,
        f"y has almost no values in {tuple(spec.support)}, the support of "
        f"{spec.distribution.__name__}. Choose another family, or change the units.",
    )


def warn_left_out(missing: Numeric, total: int, what: str = "values that are") -> None:
    """Warn that so many values, or rows, could not be used."""
    if not is_traced(missing) and 0 < missing < total:  # With none left, an error follows.
        warn(f"Left out {int(missing)} of {total} {what} NaN, infinite or masked.")
