"""The assumptions that identify a peak, as costs in log-likelihood.

All but a floor lies beside a peak rather than under it, a hill with one summit is one peak, and a
component lies mostly where it can be seen. `fitted` holds shares of the sample, as
(components + 1, cells), with the background last.
"""

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide

# Evidence is weighed as if there were at most this many values. Beyond that, every flaw of the
# components' form is significant.
LARGEST_EVIDENCE = 20_000
# The two costs of overlap double at about this many values, and go on growing. No real hill has
# exactly a component's form, so cutting it in two always gains something per value.
_DOUBLING_SIZE = 3000
# For two parts that lie wholly on top of each other. EM feels this, which settles the many ways in
# which overlapping parts could share their values.
_OVERLAP_COST = 35.0
# For two parts with no valley between them. It is this many times larger if the heavier one is
# skewed: only its form tells a peak from a neighbour, and a skewed one could be any slice.
_SLICING_COST, _SKEWED_SLICE = 3.6, 5.0
# From about this overlap two parts touch, and from this skew a hill is plainly skewed.
_PLAIN = 0.2
# The density between two summits, over that at the lower, at which a valley is deep and at which
# it is none.
_VALLEY = (0.4, 0.75)
# For the share of a component beyond a hard edge, where it answers to no data. Without it, a
# piece of a very wide normal would be a cheaper floor than the background.
_UNSEEN_COST = 12.0
# So few values do not yet show a floor. They could be the tails of a broad hill.
_FEWEST_IN_FLOOR = 40.0
# Whoever counts the peaks does not mean a few strays by one. Each gets this many values in advance.
_PSEUDO_MEMBERS = 4.0


def above_floor(fitted: Array, summary: Summary) -> Array:
    """What is seen of each row, less any floor in the background.

    A floor shows its level all the way to both ends, so no assumption is needed to see it. In the
    window of a line, all of the background is such a floor.
    """
    width = jnp.where(summary.in_window, summary.cells.width, 0)
    level = jnp.where(summary.in_window, divide(fitted[-1], width), jnp.inf).min()
    level = jnp.maximum(level - _FEWEST_IN_FLOOR / summary.size / width.sum(), 0)
    above = jnp.where(summary.is_window, 0, jnp.maximum(fitted[-1] - level * width, 0))
    above = fitted.at[-1].set(above)
    return jnp.where(summary.observed[None], above, 0)


def _cosines(part: Array, whole: Array, width: Array) -> tuple[Array, Array]:
    """Products of the rows of `part` as densities, over the norms of `whole`; and 1 / those."""
    per_width = divide(1, width)
    inverse = jax.lax.rsqrt(whole**2 @ per_width + 1e-20)
    cosine = inverse[:, None] * ((part * per_width[None]) @ part.T) * inverse[None]
    return jnp.where(jnp.eye(len(part), dtype=bool), 0, cosine), inverse


def overlaps(fitted: Array, width: Array) -> Array:
    """The cosine of each pair of rows as densities, which tails hardly sway; zero with itself."""
    return _cosines(fitted, fitted, width)[0]


def _pair_weights(mass: Array, size: Array) -> Array:
    """By pair. One that is light beside the heaviest component is no main peak cut in two."""
    together = jnp.minimum(divide(mass[:, None] + mass[None], mass[:-1].max()), 1)
    return together**2 * (1 + jnp.minimum(size, LARGEST_EVIDENCE) / _DOUBLING_SIZE)


def _overlap_cost(seen: Array, above: Array, summary: Summary) -> tuple[Array, Array]:
    """Only what is `above` a floor overlaps, and a mere ripple on the floor costs nothing."""
    cosine, inverse = _cosines(above, seen, summary.cells.width)
    slopes = _OVERLAP_COST * _pair_weights(above.sum(axis=1), summary.size) * cosine**2
    costs = (slopes * cosine).sum(axis=1)
    by_products = above * ((inverse[:, None] * slopes * inverse[None]) @ above)
    by_norms = (costs * inverse**2)[:, None] * seen**2
    return costs.sum() / 2, 3 * divide(by_products - by_norms, summary.cells.width[None])


def _unseen_cost(fitted: Array, summary: Summary) -> tuple[Array, Array]:
    beyond = 1 - summary.observed.astype(fitted.dtype)
    per_mass = divide(1, fitted.sum(axis=1))
    share = (fitted @ beyond) * per_mass
    slope = _UNSEEN_COST * per_mass[:, None] * (beyond[None] - share[:, None])
    return _UNSEEN_COST * share.sum(), fitted * slope


def _imbalance_cost(peaks: Array) -> tuple[Array, Array]:
    mass = peaks.sum(axis=1)
    count = (mass > 0).sum(dtype=mass.dtype)
    relative = jnp.where(mass > 0, divide(count * mass, mass.sum()), 1)
    slope = jnp.pad(peaks * divide(relative - 1, mass)[:, None], ((0, 1), (0, 0)))
    return -_PSEUDO_MEMBERS * jnp.log(relative).sum(), _PSEUDO_MEMBERS * slope


def assumptions(
    fitted: Array, summary: Summary, share: float, counted: bool
) -> tuple[Array, Array]:
    """The costs that EM feels, and their gradient in the logarithm of each entry of `fitted`.

    `share` scales that of overlap, and `counted` says that the number of peaks was given.
    """
    seen = jnp.where(summary.observed[None], fitted, 0)
    overlap = _overlap_cost(seen, above_floor(fitted, summary), summary)
    parts = [jax.tree.map(lambda x: share * x, overlap)]
    parts += [_unseen_cost(fitted, summary)] + ([_imbalance_cost(seen[:-1])] if counted else [])
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def offsets_from(summit: Array, cells: int) -> Array:
    """(components, cells): how many cells lie from each summit to each cell."""
    return jnp.arange(cells, dtype=summit.dtype)[None] - summit[:, None]


def lowest_between(density: Array, summit: Array) -> Array:
    """(components, components): the least `density` (cells,) from one summit to another."""
    offset = offsets_from(summit, density.size)
    return jnp.where(offset[:, None] * offset[None] <= 0, density[None, None], jnp.inf).min(axis=2)


def _lack_of_valley(density: Array) -> Array:
    """By pair of rows, from 0 for a deep valley between their summits to 1 for none."""
    total, summit = density.sum(axis=0), jnp.argmax(density[:-1], axis=1)
    lower_summit = jnp.minimum(total[summit][:, None], total[summit][None])
    level, (deep, none) = divide(lowest_between(total, summit), lower_summit), _VALLEY
    # The background has no summit, and so no valley.
    return jnp.pad(jnp.clip((level - deep) / (none - deep), 0, 1), (0, 1), constant_values=1)


def slicing_cost(seen: Array, summary: Summary, skew: Array) -> Array:
    """The cost of reading one hill as a peak with a neighbour."""
    mass, joined = seen.sum(axis=1), _lack_of_valley(divide(seen, summary.cells.width[None]))
    touching = jnp.tanh((overlaps(seen, summary.cells.width) / _PLAIN) ** 2)
    # Rows are the heavier part of each pair. A far lighter one takes little from it.
    ratio = divide(mass[None], mass[:, None])
    taken = jnp.where(mass[:, None] > mass[None], jnp.minimum(3 * ratio, 1), 0)
    skewed = 1 + (_SKEWED_SLICE - 1) * jnp.minimum(jnp.abs(jnp.pad(skew, (0, 1))) / _PLAIN, 1)
    by_pair = _pair_weights(mass, summary.size) * joined * touching * taken
    return _SLICING_COST * skewed @ by_pair.sum(axis=1)
