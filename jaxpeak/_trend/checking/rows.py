"""Turn the user's columns into checked rows.

`as_columns` checks the shapes and types of x, y and their companions. `usable_rows` then gives
`CheckedRows`, which are finite, have their spikes set aside, and are spread over their rounding.

A spike is one value of y that is far commoner than its neighbours, such as a code for "missing". A
row's amount is its total weight: its repeats, times the weight of one repeat.

The manual explains it in docs/trends.md, under "Method".
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import on_host, unit_of
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.rows import Header, as_errors, complete_rows, or_stand_in
from jaxpeak._data.checking.sample import (
    FEWEST_VALUES,
    Sample,
    as_sample,
    in_memory,
    refuse_densities,
    require,
    require_support,
)
from jaxpeak._data.summarising.cleaning import ties_by_value
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Interval
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    divide,
    is_traced,
    namespace,
    pick,
    without_gradient,
)
from jaxpeak._trend.checking.covariates import Labels, coded

# The range of x must hold this many of the steps that the working precision resolves.
_FEWEST_STEPS = 1000
# The densest half of a column is sought among quantiles, with this many steps to a half.
_STEPS_PER_HALF = 20
# Rows are padded to one of these sizes, or a power of two. Small programs run in no time.
_PADDED_SIZES = 256, 1024, 4096
# Quantiles are taken this far below their levels, to keep off the steps of the cumulative amount.
_LEVEL_OFFSET = 1e-5


class Columns(NamedTuple):
    """The user's data as numbers, which may still have missing values."""

    x: Array  # (rows, covariates)
    sample: Sample
    sigma: Array | None


@np.errstate(all="ignore")  # Bad counts and weights are refused later.
def as_columns(
    x: Any, y: Any, counts: Any, weights: Any, sigma: Any, linear: bool
) -> tuple[Columns, Labels]:
    """Return the data as numbers, and the covariates' labels, after checking shapes and types."""
    sample = as_sample(y, counts, weights)
    sigma = as_errors(sigma, y, sample.values.shape, Header(None, (unit_of(y),)))
    used = np.ones(sample.values.size, bool)
    if not is_traced(sample):
        # The second of `amounts()` is each row's total weight.
        used = in_memory(sample, np.dtype(float)).amounts()[1] != 0
    covariates, labels = coded(in_row_order(y, x, "x"), used, linear)
    if counts is not None:
        refuse_densities(sample.counts, [*covariates.T, sample.values])
    return Columns(covariates, sample, sigma), labels


def require_resolved(columns: Columns, dtype: np.dtype) -> None:
    """Raise if the working precision cannot tell the values of x apart.

    Beside a traced column, x is cast to JAX's precision. That could erase timestamps.
    """
    if is_traced(columns) and not is_traced(columns.x):
        x = on_host(columns.x)
        x = x[np.isfinite(x).all(axis=1)]
        low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        blurred = (high > low) & (high - low < _FEWEST_STEPS * np.finfo(dtype).eps * np.abs(low))
        require(
            not blurred.any(),
            f"x lies too far from zero for {dtype.name}, which jit, vmap and grad use here. "
            "Subtract a typical value from it first.",
        )


def quantiles(column: Array, amount: Array, count: int) -> Array:
    """Return `count` evenly spaced quantiles of the rows that have an amount, with both ends."""
    xp = namespace(column, amount)
    order = xp.argsort(without_gradient(column))
    amounts = without_gradient(amount)[order]
    # `Atoms` are sorted values with three kinds of total. Quantiles need just one, so all are
    # alike.
    atoms = Atoms(values=column[order], repeats=amounts, weight=amounts, square=amounts)
    atoms = atoms.thinned(1)  # This moves the rows without an amount out of the way.
    levels = xp.asarray(np.linspace(0, 1, count)[:-1] - _LEVEL_OFFSET, column.dtype)
    return xp.append(atoms.quantile(levels), atoms.values[-1])


def centre_and_spread(column: Array, amount: Array) -> tuple[Array, Array]:
    """Return the middle and the width of a column's densest half.

    If that half is a single value, the width is that of the whole range. A covariate may be zero in
    most rows, and those next to zero say nothing of its spread.
    """
    xp = namespace(column, amount)
    found = quantiles(column, amount, 2 * _STEPS_PER_HALF + 1)
    widths = found[_STEPS_PER_HALF:] - found[: _STEPS_PER_HALF + 1]
    densest = xp.argmin(widths)
    whole_range = found[-1] - found[0]
    centre = found[densest] + widths[densest] / 2
    spread = xp.where(widths[densest] > 0, widths[densest], whole_range)
    return centre, spread


def even_noise(size: int) -> np.ndarray:
    """Return `size` numbers between -1/2 and 1/2, of which any run fills that range evenly.

    They are the fractional parts of multiples of the golden ratio, so they need no seed.
    """
    return np.arange(1, size + 1) * (5**0.5 - 1) / 2 % 1 - 0.5


class CheckedRows(NamedTuple):
    """Rows that are finite throughout. Those that were not have been given zero repeats."""

    x: Array  # The covariates have shape (rows, terms).
    y: Array  # It is on the scale on which the family's support is unbounded.
    known: Array  # This is the standard deviation of y's known error and rounding, on that scale.
    repeats: Array  # They leave out what a spike holds, and what the family cannot produce.
    unit: Array  # This is the weight of one repeat. All add up to the effective sample size.
    n: Array  # This counts all usable repeats, with the spikes.
    modelled: Array  # `repeats` holds this share of the sample.
    # This is the share of the largest spike, or of all that the family cannot produce.
    commonest: Array
    resolution: Array  # This is the step to which y is rounded.
    valid: Flag  # Bad input makes this false under a transformation, where it cannot raise.

    @property
    def amount(self) -> Array:
        """Return each row's total weight."""
        return self.repeats * self.unit


class _CompleteRows(NamedTuple):
    """Rows that lack nothing. The fields mean what they do in `CheckedRows`."""

    y: Array
    x: Array
    repeats: Array
    unit: Array
    sigma: Array


def _complete(columns: Columns, fewest: int, dtype: np.dtype) -> tuple[_CompleteRows, Flag]:
    """Return rows that lack nothing, and whether they can be fitted.

    A row that lacks something is replaced by a usable one with zero repeats.
    """
    x, sample, sigma = in_memory(columns, dtype)
    xp = namespace(x, sample)
    table = xp.concatenate([x, sample.values[:, None]], axis=1)
    rows, valid = complete_rows(sample._replace(values=table), dtype, sigma)
    is_used = rows.weight > 0
    # `fewest` is the number of parameters plus `FEWEST_VALUES`. Repeats count towards it, but the
    # rows themselves must outnumber the parameters.
    valid &= require(
        (rows.repeats.sum() >= fewest) & (is_used.sum() > fewest - FEWEST_VALUES),
        f"There are too few usable rows: this model needs {fewest} that are finite and carry "
        "weight.",
    )
    x, y = rows.values[:, :-1], rows.values[:, -1]
    valid &= require(y.max() > y.min(), "y is constant: all its usable values are equal.")
    unit = xp.where(is_used, divide(rows.weight, rows.repeats), 1)
    sigma = xp.zeros_like(y) if rows.sigma is None else rows.sigma
    return _CompleteRows(y=y, x=x, repeats=rows.repeats, unit=unit, sigma=sigma), valid


def _dithered(rows: _CompleteRows, steps: Array, support: Interval) -> Array:
    """Return y spread evenly over its rounding `steps`, or a thin band would fit each level."""
    xp = namespace(rows, steps)
    y, x, repeats, *_ = rows
    if xp is np and not steps.any():
        return y
    # The noise is dealt out by rank, so that the order of the rows does not matter.
    rank = xp.argsort(xp.lexsort(without_gradient((x[:, 0], y, repeats <= 0))))
    spread = y + steps * xp.asarray(even_noise(y.size), y.dtype)[rank]
    return xp.where(support.contains(spread), spread, y)


def usable_rows(columns: Columns, spec: FamilySpec, fewest: int, dtype: np.dtype) -> CheckedRows:
    """Return the checked rows, of which the model needs at least `fewest`.

    The work is done in NumPy's float64, or in JAX if anything is traced.
    """
    rows, valid = _complete(columns, fewest, dtype)
    xp = namespace(rows)
    support = spec.support
    valid &= require_support(spec, xp.sum((rows.repeats > 0) & support.contains(rows.y)))
    # Invalid rows cannot raise when traced, so harmless ones take their place.
    y, x, repeats, unit, sigma = or_stand_in(rows, valid, support)
    # The weights are scaled to add up to the effective sample size.
    unit = unit * (repeats @ unit) / (repeats @ unit**2)

    ties = ties_by_value(y, repeats)
    possible = support.contains(y)
    # A value is rounded to the column's step or, if it is a favoured round number, to the spacing
    # of such numbers.
    steps = xp.maximum(ties.step, ties.spacing)
    y = _dithered(rows, steps, support)
    # A value that the family cannot produce is replaced by one that it can, and loses its repeats.
    y = xp.where(possible, y, without_gradient(y[xp.argmax(possible)]))
    # The rounding and the dithering each add a twelfth of the squared step. `tiny` keeps the root's
    # gradient finite, and the slope carries the error over to the unbounded scale.
    known = xp.sqrt(sigma**2 + steps**2 / 6 + xp.finfo(y.dtype).tiny) * support.slope(y)

    # `ties.regular` is the share of each value's repeats that belongs to no spike.
    modelled = xp.where(possible, repeats * ties.regular, 0)
    size = repeats @ unit
    impossible_share = xp.where(possible, 0, repeats) @ unit / size
    return CheckedRows(
        x=x,
        y=support.unbound(y),
        known=known,
        repeats=modelled,
        unit=unit,
        n=repeats.sum(),
        modelled=modelled @ unit / size,
        commonest=xp.maximum(ties.spike.max(), impossible_share),
        resolution=ties.step,
        valid=valid,
    )


def padded(tree: Any, size: int) -> Any:
    """Return arrays of `size` rows padded with their last row, and a mask of the real rows.

    They are padded to one of a few sizes, so that samples share their compiled programs.
    """
    power_of_two = 1 << (size - 1).bit_length()
    target = next((x for x in _PADDED_SIZES if size <= x), power_of_two)
    index = np.minimum(np.arange(target), size - 1)
    return pick(tree, index), np.arange(target) < size
