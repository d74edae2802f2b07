"""Spectra as the command takes them: a column of places, and one of `--counts`.

The functions take the column that was read, and give the bins that `fit_histogram` needs. The
manual explains such data in docs/spectra.md, under "Intensities".
"""

import numpy as np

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
