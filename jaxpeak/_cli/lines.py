"""Spectra, as the command fits and prints them: a column of places and one of `--counts`."""

from typing import Any

import numpy as np

from jaxpeak._cli import output
from jaxpeak._cli.reading.request import Column
from jaxpeak._data.checking.histogram import are_counts


def holds_intensities(column: Column) -> bool:
    """Return whether the column of `--counts` is a trace, with one real value at each place."""
    if column.counts is None or column.values.ndim > 1:
        return False
    if column.against is not None or column.censored is not None:
        return False
    is_complete = np.isfinite(column.values).all() and np.isfinite(column.counts).all()
    is_distinct = np.unique(column.values).size == column.values.size
    return bool(is_complete and is_distinct and not are_counts(column.counts))


def as_bins(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return a trace's values in rising order of place, and edges halfway between the places."""
    order = np.argsort(column.values)
    places = np.pad(column.values[order], 1, "reflect", reflect_type="odd")
    return np.asarray(column.counts)[order], (places[1:] + places[:-1]) / 2


def as_record(lines: Any, family: str, limits: bool) -> dict[str, Any]:
    """Return the JSON of fits at several places. Its status is that of the first doubtful one."""
    fits = [lines[i] for i in range(len(lines.status))]
    records = [
        {"near": float(near), **output.describe(fit, 1, limits)[0], "status": fit._verdict}
        for near, fit in zip(lines._details.view.near, fits, strict=True)
    ]
    first_doubtful = next((fit for fit in fits if not fit.converged), fits[0])
    return {"peaks": records, **output.verdict(first_doubtful, family)}
