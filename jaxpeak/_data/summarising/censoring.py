"""Account for values that are known only to lie below or above a limit.

The weight of such a value passes to the exact values beyond its limit, as in Kaplan and Meier's
estimate. Where there are none, it joins a pool past the end of the window, of which the model sees
only the total. The E-step imputes how the pool is spread.

`uncensor` takes a sample with a flag for each value (-1 below, 0 exact, +1 above), and returns a
weighted sample of exact values with the two pools. The manual explains it in docs/method.md, under
"Summarising the data".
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
    """The censored weight that lies below all exact values, and that which lies above them."""

    limits: Array  # (2,): the innermost limit in each pool.
    shares: Array  # (2,): each pool's weight, as a share of the weight of the exact values.
    variances: Array  # (2,): the sampling variance of each share.


class Uncensored(NamedTuple):
    """A sample in which the censored values have handed on their weight."""

    sample: Sample  # Censored values have no weight in it.
    pools: Pools
    n_censored: Array  # The number of censored values.
    valid: Flag


def _pass_down(weight: Array, censored: Array, exact: Array) -> tuple[Array, Array]:
    """Return the factor by which each weight grows, and which censored values are pooled.

    All arrays are (n,), in order of value. Each censored value shares its weight out among those
    before it, in proportion to theirs. If no exact value comes before it, it is pooled instead.
    """
    xp = namespace(weight, censored)
    pooled = censored & (xp.cumsum(exact.astype("int32")) == 0)
    hands_on = censored & ~pooled
    weight_before = xp.pad(xp.cumsum(weight)[:-1], (1, 0))
    # A censored weight w multiplies all the weight W before it by 1 + w / W. A value's growth is
    # the product of these factors over all that come after it.
    log_gain = xp.where(hands_on, xp.log1p(divide(weight, weight_before)), 0)
    growth = xp.exp(xp.cumsum(log_gain[::-1])[::-1])
    return xp.where(hands_on, 0, growth), pooled


def _pooled_at_limits(sample: Sample, flags: Array, step: Array | None) -> tuple[Sample, Array]:
    """Return the sample and flags, with each outermost limit moved in to a rounding border.

    A rounded value at a limit covers its whole step if the rounding came first, and otherwise only
    its own side. Together with the censored values, it covers the same range in either order, so it
    is flagged as censored too.
    """
    xp = namespace(sample, flags, step)
    values = sample.values
    used = sample.amounts()[1] > 0
    if step is None:
        exact = sample._replace(values=xp.where(flags == 0, values, np.nan))
        step = detect_resolution(exact_atoms(without_gradient(exact)))
    for side in -1, 1:
        # This coordinate rises from that side towards the middle, so one rule serves both sides.
        inward = without_gradient(-side * values)
        # The first exact value on the way in is the outermost one.
        first = xp.where(used & (flags == 0), inward, np.inf).min()
        censored = used & (flags == side)
        margin = _WITHIN_STEP * step
        limit_meets_first = xp.any(censored & (xp.abs(inward - first) < margin))
        joins = limit_meets_first & used & (censored | (flags == 0)) & (inward < first + margin)
        values = xp.where(joins, -side * (first + step / 2), values)
        flags = xp.where(joins, side, flags)
    return sample._replace(values=values), flags


def uncensor(
    sample: Sample, censored: Any, resolution: Array | None, dtype: np.dtype
) -> Uncensored:
    """Return a weighted sample of the exact values, and the two pools of censored weight.

    `censored` has a flag for each value: -1 if the true value is below it, +1 if above, and else 0.
    """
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

    # Pass the weight of the values below a limit downwards, and then that of the others upwards.
    # Among equal values, those censored below come first and those censored above come last.
    order = xp.lexsort(without_gradient((flags, sample.values)))
    values = sample.values[order]
    weight = weight[order]
    # NaN equals no flag, so an unused value is neither exact nor censored.
    sides = xp.where(used, flags, np.nan)[order]
    is_exact = sides == 0
    down, in_low_pool = _pass_down(weight, sides == -1, is_exact)
    up, in_high_pool = _pass_down((weight * down)[::-1], (sides == 1)[::-1], is_exact[::-1])
    up = up[::-1]
    in_high_pool = in_high_pool[::-1]
    weight = weight * down * up
    growth = xp.where(is_exact, down * up, 0)[xp.argsort(order)]  # In the sample's own order.
    weights = growth if sample.weights is None else growth * xp.where(used, sample.weights, 0)

    # What could not be passed on makes up the two pools.
    in_pools = xp.stack([in_low_pool, in_high_pool])
    pooled = xp.where(in_pools, weight[None], 0) / xp.where(is_exact, weight, 0).sum()
    low_limit = xp.where(in_low_pool, values, -np.inf).max()
    high_limit = xp.where(in_high_pool, values, np.inf).min()
    # A pooled weight w that stands for r values has the variance w^2 / r.
    pools = Pools(
        limits=xp.stack([low_limit, high_limit]),
        shares=pooled.sum(axis=1),
        variances=divide(pooled**2, repeats[order][None]).sum(axis=1),
    )
    return Uncensored(
        sample=sample._replace(weights=weights),
        pools=pools,
        n_censored=xp.where(growth > 0, 0, repeats).sum(),
        valid=valid,
    )
