"""Values that are known only to lie below or above a limit.

The weight of such a value passes to the exact values beyond its limit, as in Kaplan and Meier's
estimate. Where there are none, it joins a pool past the end of the window, of which the model sees
only the total. The E-step imputes how the pool is spread.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.sample import (
    Sample,
    alongside,
    in_memory,
    require,
    require_valid_amounts,
)
from jaxpeak._data.summarising.tally import exact_atoms
from jaxpeak._data.summarising.ties import detect_resolution
from jaxpeak._runtime.arrays import Array, Flag, divide, namespace, without_gradient

# A limit cuts into a rounded value's step if it is this near: half a step, less round-off.
_WITHIN_STEP = 0.49


class Pools(NamedTuple):
    """What lies below all exact values, and what lies above them."""

    limits: Array
    shares: Array  # Of the weight of the exact values.
    variances: Array


class Uncensored(NamedTuple):
    sample: Sample  # Censored values have no weight in it.
    pools: Pools
    count: Array  # Of the censored values.
    valid: Flag


def _pass_down(weight: Array, censored: Array, exact: Array) -> tuple[Array, Array]:
    """In order of value, the factor by which each weight grows; and which are left in the pool."""
    xp = namespace(weight, censored)
    pooled = censored & (xp.cumsum(exact.astype("int32")) == 0)
    before = xp.pad(xp.cumsum(weight)[:-1], (1, 0))
    gain = xp.where(censored & ~pooled, xp.log1p(divide(weight, before)), 0)
    return xp.where(censored & ~pooled, 0, xp.exp(xp.cumsum(gain[::-1])[::-1])), pooled


def _pooled_at_limits(sample: Sample, flags: Array, step: Array | None) -> tuple[Sample, Array]:
    """Move each outermost limit in to the next border between rounded values.

    A rounded value at a limit covers its whole step if the rounding came first, and otherwise only
    its own side. Together with the censored values, it covers the same range in either order.
    """
    xp = namespace(sample, flags, step)
    values = sample.values
    used = sample.amounts()[1] > 0
    if step is None:
        exact = sample._replace(values=xp.where(flags == 0, values, np.nan))
        step = detect_resolution(exact_atoms(without_gradient(exact)))
    for side in -1, 1:
        inward = without_gradient(-side * values)
        first = xp.where(used & (flags == 0), inward, np.inf).min()
        censored = used & (flags == side)
        meets = xp.any(censored & (xp.abs(inward - first) < _WITHIN_STEP * step))
        joins = meets & used & (censored | (flags == 0)) & (inward < first + _WITHIN_STEP * step)
        values = xp.where(joins, -side * (first + step / 2), values)
        flags = xp.where(joins, side, flags)
    return sample._replace(values=values), flags


def uncensor(
    sample: Sample, censored: Any, resolution: Array | None, dtype: np.dtype
) -> Uncensored:
    """Turn a sample with limits into a weighted one of exact values, and two pools."""
    flags = alongside(None, sample.values.size, censored, "censored")
    if flags is not None and flags.dtype == bool:
        raise TypeError(
            "censored must say on which side each true value lies: -1 below y, 0 at it, +1 above. "
            "For values under a detection limit, pass -1 * flags."
        )
    sample, flags = in_memory((sample, flags), dtype)
    xp = namespace(sample, flags)
    valid = require_valid_amounts(sample.invalid_amounts())
    sample = sample.reweighted(sample.largest_weight())
    repeats, weight = sample.amounts()
    used = weight > 0
    valid &= require(
        xp.all(~used | (flags == 0) | (xp.abs(flags) == 1)),
        "censored must hold -1 (the true value is below y), 0 (exact) or +1 (above y).",
    )
    sample, flags = _pooled_at_limits(sample, flags, resolution)
    valid &= require(
        xp.any(used & (flags == 0)), "Every value is censored, so there is no shape to fit."
    )
    order = xp.lexsort(without_gradient((flags, sample.values)))
    values = sample.values[order]
    weight = weight[order]
    sides = xp.where(used, flags, np.nan)[order]
    down, low = _pass_down(weight, sides == -1, sides == 0)
    up, high = _pass_down(*(x[::-1] for x in (weight * down, sides == 1, sides == 0)))
    up = up[::-1]
    high = high[::-1]
    weight = weight * down * up
    growth = xp.where(sides == 0, down * up, 0)[xp.argsort(order)]
    pooled = (
        xp.where(xp.stack([low, high]), weight[None], 0) / xp.where(sides == 0, weight, 0).sum()
    )
    limits = [xp.where(low, values, -np.inf).max(), xp.where(high, values, np.inf).min()]
    variances = divide(pooled**2, repeats[order][None]).sum(axis=1)
    weights = growth if sample.weights is None else growth * xp.where(used, sample.weights, 0)
    pools = Pools(xp.stack(limits), pooled.sum(axis=1), variances)
    return Uncensored(
        sample._replace(weights=weights), pools, xp.where(growth > 0, 0, repeats).sum(), valid
    )
