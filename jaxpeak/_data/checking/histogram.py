"""A histogram with edges, from NumPy's pair or from another library's object."""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit, on_host, unit_of
from jaxpeak._data.checking.sample import as_column, refuse_heights
from jaxpeak._numerics.arrays import Array, is_traced


class Histogram(NamedTuple):
    counts: Array
    edges: Array
    variances: Array  # Of the counts; they differ from them if the entries had weights.


def is_histogram(data: Any) -> bool:
    """Whether `data` is an object like those of `hist`, or a pair as `np.histogram` returns."""
    if isinstance(data, tuple) and len(data) == 2 and all(hasattr(x, "__len__") for x in data):
        return len(data[1]) == len(data[0]) + 1
    return hasattr(data, "to_numpy") and hasattr(data, "variances")


def as_histogram(counts: Any, edges: Any) -> tuple[Histogram, Unit]:
    """Check shapes and types, which are known even under a transformation."""
    variances = None
    if edges is None:
        whole = counts
        parts = whole.to_numpy() if hasattr(whole, "to_numpy") else whole
        if not (isinstance(parts, tuple) and len(parts) == 2):
            raise TypeError(
                "Give counts and edges, as np.histogram returns them, or one object whose "
                "to_numpy() returns those of a histogram with one axis."
            )
        counts, edges = parts
        variances = whole.variances() if hasattr(whole, "variances") else None
    unit, counts, edges = unit_of(edges), as_column(counts, "counts"), as_column(edges, "edges")
    if edges.size != counts.size + 1:
        raise ValueError(
            f"edges must have one entry more than counts, but they have {edges.size} and "
            f"{counts.size}. Counts come first; for centres, use fit(centres, counts=counts)."
        )
    if variances is None and not is_traced(counts, edges):
        refuse_heights(counts, np.diff(on_host(edges)))
    return Histogram(
        counts, edges, counts if variances is None else as_column(variances, "variances")
    ), unit
