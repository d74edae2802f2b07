"""Spectra as the command takes them: a column of places, and one of `--counts`.

The functions take the column that was read, and give the bins that `fit_histogram` needs. The
manual explains such data in docs/spectra.md, under "Intensities".
"""

import numpy as np

from jaxpeak._cli.reading.request import Column
from jaxpeak._data.checking.histogram import are_counts

# In a trace, this share of the gaps between places is within this ratio of the next gap. Among
# random values, only a third are.
_EVEN_SHARE = 0.95
_MOST_GAP_RATIO = 2.0


def holds_intensities(column: Column) -> bool:
    """Return whether the column of `--counts` is a trace, with one real value at each place."""
    if column.counts is None or column.values.ndim > 1:
        return False
    if column.against is not None or column.censored is not None:
        return False
    is_complete = np.isfinite(column.values).all() and np.isfinite(column.counts).all()
    if not is_complete or are_counts(column.counts):
        return False
    # An instrument's places are about evenly spaced, and the values of a weighted sample are not.
    gaps = np.diff(np.sort(column.values))
    wider, narrower = np.maximum(gaps[1:], gaps[:-1]), np.minimum(gaps[1:], gaps[:-1])
    return bool(gaps.min() > 0 and np.mean(wider <= _MOST_GAP_RATIO * narrower) >= _EVEN_SHARE)


def as_bins(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return a trace's values in rising order of place, and edges halfway between the places."""
    order = np.argsort(column.values)
    places = np.pad(column.values[order], 1, "reflect", reflect_type="odd")
    return np.asarray(column.counts)[order], (places[1:] + places[:-1]) / 2
