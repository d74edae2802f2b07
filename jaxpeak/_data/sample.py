"""The boundary: turn what people have into arrays, or say what is wrong with it."""

import decimal
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, constant, is_traced, namespace
from jaxpeak._numerics.status import warn

# A peak has three unknowns.
FEWEST_VALUES = 4


class Sample(NamedTuple):
    """Values with their optional `counts` and `weights`."""

    values: Array
    counts: Array | None = None
    weights: Array | None = None

    def amounts(self) -> tuple[Array, Array]:
        """How often each value occurs and how much it weighs in all; zero where it is unusable."""
        xp = namespace(self)
        usable = xp.isfinite(self.values)
        if self.weights is not None:
            usable &= self.weights != 0
        repeats = xp.ones_like(self.values) if self.counts is None else self.counts
        repeats = xp.where(usable, repeats, 0)
        if self.weights is None:
            return repeats, repeats
        return repeats, repeats * xp.where(usable, self.weights, 0)

    def invalid_amounts(self) -> Array:
        """How many counts and weights of usable values are negative or not finite."""
        xp = namespace(self)
        given = [x for x in (self.counts, self.weights) if x is not None]
        return sum(xp.sum(xp.isfinite(self.values) & ~((x >= 0) & (x < xp.inf))) for x in given)

    def largest_weight(self) -> Array:
        xp = namespace(self)
        if self.weights is None:
            return 1.0
        return constant(xp.max(xp.where(xp.isfinite(self.values), self.weights, 0)))

    def reweighted(self, largest: Array) -> "Sample":
        """Divide the weights by the largest, so that their squares cannot overflow."""
        if self.weights is None:
            return self
        xp = namespace(self, largest)
        return self._replace(weights=self.weights / xp.where(largest > 0, largest, 1))


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "to_delayed")


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Numbers mixed with None or pandas' NA."""

    def number(item: Any) -> float:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            return np.nan
        if isinstance(item, numbers.Real | decimal.Decimal):
            return float(item)
        raise TypeError(
            f"{name} must hold real numbers, but it holds {item!r} ({type(item).__name__}). "
            "Convert text first, for example with pandas.to_numeric."
        )

    return np.array([number(item) for item in array.ravel()], float).reshape(array.shape)


def as_column(data: Any, name: str) -> Array:
    """A one-dimensional array of real numbers. Large arrays are neither copied nor loaded."""
    if is_dask(data) and not hasattr(data, "chunks"):
        data = data.to_dask_array(lengths=True)
    elif isinstance(data, list | tuple) and data and isinstance(data[0], jax.core.Tracer):
        data = jnp.stack(data)
    elif not (isinstance(data, jax.Array | np.ma.MaskedArray | np.memmap) or is_dask(data)):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError(
                f"{name} is ragged. To fit several samples, pad them with NaN and use jax.vmap."
            ) from error
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim == 0:
        raise ValueError(f"{name} must be a sequence of numbers, not a single {data.dtype} value.")
    if data.ndim > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {data.shape}. To fit each row, use "
            "jax.vmap(jaxpeak.fit)(rows); to pool them, flatten the array."
        )
    if data.dtype == object and not is_dask(data):
        data = _from_objects(np.ma.filled(data, np.nan), name)
    if not (data.dtype.kind in "biuf" or jnp.issubdtype(data.dtype, jnp.floating)):
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates"}
        found = kinds.get(data.dtype.kind, str(data.dtype))
        raise TypeError(f"{name} must hold real numbers, but it holds {found}. Convert it first.")
    if is_dask(data) and np.isnan(data.size):
        data = data.copy().compute_chunk_sizes()
    if data.size == 0:
        raise ValueError(f"{name} is empty.")
    return data


def as_sample(y: Any, counts: Any = None, weights: Any = None) -> Sample:
    """Check shapes and types, which are known even under a transformation."""
    values = as_column(y, "y")
    return Sample(
        values, alongside(values, counts, "counts"), alongside(values, weights, "weights")
    )


def alongside(values: Array, data: Any, name: str) -> Array | None:
    """An optional column with one entry for each value."""
    if data is None:
        return None
    column = as_column(data, name)
    if column.size != values.size:
        raise ValueError(f"{name} has {column.size} entries, but y has {values.size}.")
    return column


def on_host(array: Array, dtype: Any = float) -> np.ndarray:
    """Native floats, with NaN for masked entries."""
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(dtype), np.nan))
    return np.asarray(array, dtype)


def loaded(sample: Sample, dtype: np.dtype) -> Sample:
    """NumPy float64 arrays or, if any is traced, JAX arrays of the working precision."""
    if not is_traced(sample):
        return jax.tree.map(on_host, sample)
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: jnp.asarray(x if is_traced(x) else on_host(x), dtype), sample)


def centred(sample: Sample, spec: FamilySpec) -> tuple[Sample, float]:
    """Subtract an origin from concrete values before they join a trace, which may round them."""
    if is_traced(sample.values) or not any(role.shifts for role in spec.roles):
        return sample, 0.0
    values = on_host(sample.values)
    finite = values[np.isfinite(values)]
    origin = float(np.quantile(finite, 0.5, method="lower")) if finite.size else 0.0
    return sample._replace(values=values - origin), origin


def require(condition: Array, message: str) -> Array:
    """Raise if `condition` is known to be false; if it is traced, return it for the status."""
    if not is_traced(condition) and not condition:
        raise ValueError(message)
    return condition


def require_valid_amounts(invalid: Array) -> Array:
    return require(invalid == 0, "counts and weights must be finite and not negative.")


def require_enough(size: Array, varied: Array, fewest: int = FEWEST_VALUES) -> Array:
    """Check the number of usable values, and that they are not all equal."""
    enough = require(
        size >= fewest,
        f"y has too few usable values: at least {fewest} must be finite and carry weight.",
    )
    return enough & require(varied, "y is constant: all its usable values are equal.")


def require_support(spec: FamilySpec, distinct: Array) -> Array:
    """Check the number of different values that the family could have produced."""
    return require(
        distinct > 1,
        f"y has almost no values in {tuple(spec.support)}, the support of "
        f"{spec.distribution.__name__}. Choose another family, or change the units.",
    )


def warn_left_out(missing: Array, total: int) -> None:
    if not is_traced(missing) and missing:
        warn(f"Left out {int(missing)} of {total} values that are NaN, infinite or masked.")
