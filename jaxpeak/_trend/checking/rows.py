"""From the user's columns to checked rows."""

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
# Steps in which the densest half is sought.
_HALVES = 20
# Rows are padded to one of these sizes, or a power of two. Small programs run in no time.
_SIZES = 256, 1024, 4096


class Columns(NamedTuple):
    x: Array  # (rows, covariates)
    sample: Sample
    sigma: Array | None


@np.errstate(all="ignore")  # Bad counts and weights are refused later.
def as_columns(
    x: Any, y: Any, counts: Any, weights: Any, sigma: Any, linear: bool
) -> tuple[Columns, Labels]:
    """Check shapes and types, and turn the covariates into numbers."""
    sample = as_sample(y, counts, weights)
    sigma = as_errors(sigma, y, sample.values.shape, Header(None, (unit_of(y),)))
    used = np.ones(sample.values.size, bool)
    if not is_traced(sample):
        used = in_memory(sample, np.dtype(float)).amounts()[1] != 0
    covariates, labels = coded(in_row_order(y, x, "x"), used, linear)
    if counts is not None:
        refuse_densities(sample.counts, [*covariates.T, sample.values])
    return Columns(covariates, sample, sigma), labels


def require_resolved(columns: Columns, dtype: np.dtype) -> None:
    """Beside a traced column, x is cast to JAX's precision. That could erase timestamps."""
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
    """At `count` even levels, from the least to the greatest of the rows that have an amount."""
    xp = namespace(column, amount)
    order = xp.argsort(without_gradient(column))
    atoms = Atoms(column[order], *[without_gradient(amount)[order]] * 3).thinned(1)
    # The small step keeps off the exact steps of the cumulative amount.
    levels = xp.asarray(np.linspace(0, 1, count)[:-1] - 1e-5, column.dtype)
    return xp.append(atoms.quantile(levels), atoms.values[-1])


def centre_and_spread(column: Array, amount: Array) -> tuple[Array, Array]:
    """The middle and the width of the densest half; if that is one value, the whole range's width.

    A covariate may be zero in most rows, and those next to zero say nothing of its spread.
    """
    xp = namespace(column, amount)
    found = quantiles(column, amount, 2 * _HALVES + 1)
    widths = found[_HALVES:] - found[: _HALVES + 1]
    first = xp.argmin(widths)
    whole = found[-1] - found[0]
    return found[first] + widths[first] / 2, xp.where(widths[first] > 0, widths[first], whole)


def even_noise(size: int) -> np.ndarray:
    """From -1/2 to 1/2. Multiples of the golden ratio fill that evenly in any run of rows."""
    return np.arange(1, size + 1) * (5**0.5 - 1) / 2 % 1 - 0.5


class CheckedRows(NamedTuple):
    """Rows that are finite throughout. Those that were not have no repeats."""

    x: Array
    y: Array  # On the scale on which the family's support is unbounded.
    known: Array  # The standard deviation of y's known error and its rounding, on that scale.
    repeats: Array  # Without those that a spike holds, or that the family cannot produce.
    unit: Array  # The weight of one repeat. All add up to the effective sample size.
    n: Array
    modelled: Array  # The share of the sample that `repeats` holds.
    commonest: Array  # The share of the largest spike, or of all that the family cannot produce.
    resolution: Array
    valid: Flag

    @property
    def amount(self) -> Array:
        return self.repeats * self.unit


class _Complete(NamedTuple):
    y: Array
    x: Array
    repeats: Array
    unit: Array
    sigma: Array


def _complete(columns: Columns, fewest: int, dtype: np.dtype) -> tuple[_Complete, Array]:
    """Return the rows with a usable one, without repeats, in place of each that lacks something."""
    x, sample, sigma = in_memory(columns, dtype)
    xp = namespace(x, sample)
    table = xp.concatenate([x, sample.values[:, None]], axis=1)
    rows, valid = complete_rows(sample._replace(values=table), dtype, sigma)
    is_used = rows.weight > 0
    valid &= require(
        (rows.repeats.sum() >= fewest) & (is_used.sum() > fewest - FEWEST_VALUES),
        f"There are too few usable rows: this model needs {fewest} that are finite and carry "
        "weight.",
    )
    x, y = rows.values[:, :-1], rows.values[:, -1]
    valid &= require(y.max() > y.min(), "y is constant: all its usable values are equal.")
    unit = xp.where(is_used, divide(rows.weight, rows.repeats), 1)
    sigma = xp.zeros_like(y) if rows.sigma is None else rows.sigma
    return _Complete(y, x, rows.repeats, unit, sigma), valid


def _dithered(rows: _Complete, steps: Array, support: Interval) -> Array:
    """y, spread evenly over its rounding `steps`. Else a thin band would fit each of its levels."""
    xp = namespace(rows, steps)
    y, x, repeats, *_ = rows
    if xp is np and not steps.any():
        return y
    # Dealt out by rank, so that the order of the rows does not matter.
    rank = xp.argsort(xp.lexsort(without_gradient((x[:, 0], y, repeats <= 0))))
    spread = y + steps * xp.asarray(even_noise(y.size), y.dtype)[rank]
    return xp.where(support.contains(spread), spread, y)


def usable_rows(columns: Columns, spec: FamilySpec, fewest: int, dtype: np.dtype) -> CheckedRows:
    """In NumPy float64, or in JAX if anything is traced."""
    rows, valid = _complete(columns, fewest, dtype)
    xp = namespace(rows)
    support = spec.support
    valid &= require_support(spec, xp.sum((rows.repeats > 0) & support.contains(rows.y)))
    y, x, repeats, unit, sigma = or_stand_in(rows, valid, support)
    unit = unit * (repeats @ unit) / (repeats @ unit**2)

    ties = ties_by_value(y, repeats)
    possible = support.contains(y)
    steps = xp.maximum(ties.step, ties.spacing)
    y = _dithered(rows, steps, support)
    y = xp.where(possible, y, without_gradient(y[xp.argmax(possible)]))
    # The rounding and the dithering each add a twelfth of the squared step.
    known = xp.sqrt(sigma**2 + steps**2 / 6 + xp.finfo(y.dtype).tiny) * support.slope(y)

    modelled = xp.where(possible, repeats * ties.regular, 0)
    size = repeats @ unit
    commonest = xp.maximum(ties.spike.max(), xp.where(possible, 0, repeats) @ unit / size)
    y = support.unbound(y)
    share = modelled @ unit / size
    return CheckedRows(
        x, y, known, modelled, unit, repeats.sum(), share, commonest, ties.step, valid
    )


def padded(tree: Any, size: int) -> Any:
    """Repeat the last row, up to one of a few sizes, so that samples share their programs."""
    target = next((x for x in _SIZES if size <= x), 1 << (size - 1).bit_length())
    index = np.minimum(np.arange(target), size - 1)
    return pick(tree, index), np.arange(target) < size
