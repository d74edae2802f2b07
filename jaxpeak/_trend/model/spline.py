"""Build the basis of a smooth trend: cubic B-splines, rotated so that the penalty is diagonal.

`spline_over` takes quantiles of the covariate, and gives a `Spline`.

The knots join the cubic pieces. The nodes are a finer grid of x, at which the basis is tabulated. A
bend is a column of the basis other than the constant and the straight line. A roughness matrix
takes a curve's coefficients to its local derivatives, whose sum of squares is the penalty.

The manual explains it in docs/trends.md, under "Method".
"""

from jaxpeak._runtime.arrays import Array, namespace
from jaxpeak._trend.model.curves import Spline

# There are this many intervals between knots, which is enough for about eight waves.
_INTERVALS = 32
# The basis is tabulated at this many nodes in each interval.
_NODES_PER_INTERVAL = 8
# The knots follow this many quantiles of x. More would pass the sample's noise on to the penalty.
KNOT_LEVELS = 17
# No interval is shorter than this share of an even one, however many rows share one x.
_SHORTEST_SHARE = 0.02
# The penalty is on changes of curvature. This much of the curvature itself leaves only straight
# lines free.
_CURVATURE_WEIGHT = 0.1


def _knots(quantiles: Array) -> tuple[Array, Array]:
    """Return the knots, measured from the least x, and the unit in which they are measured.

    Their spacing is halfway between that of the quantiles of x and an even one.
    """
    xp = namespace(quantiles)
    # The unit leaves out the least and the greatest x, unless nothing else varies.
    central = quantiles[-2] - quantiles[1]
    unit = xp.where(central > 0, central, quantiles[-1] - quantiles[0])
    quantiles = (quantiles - quantiles[0]) / unit
    # A far outlier in x must not draw the evenly spaced knots away from the other rows.
    near = xp.clip(quantiles, quantiles[1] - 2, quantiles[-2] + 2)
    # Each quantile gets a level from 0 to 1. The knots lie at even steps of that level.
    by_rank = xp.linspace(0, 1, KNOT_LEVELS, dtype=unit.dtype)
    by_distance = (near - near[0]) / (near[-1] - near[0])
    levels = (by_rank + by_distance) / 2
    knots = xp.interp(xp.linspace(0, 1, _INTERVALS + 1, dtype=unit.dtype), levels, quantiles)
    intervals = xp.maximum(xp.diff(knots), _SHORTEST_SHARE / _INTERVALS)
    return xp.cumsum(xp.pad(intervals, (1, 0))), unit


def _b_splines(knots: Array, x: Array) -> Array:
    """Return the cubic B-splines at x, as (points, knots - 4), by Cox and de Boor's recursion."""
    x = x[:, None]
    knots = knots[None]
    basis = ((x >= knots[:, :-1]) & (x < knots[:, 1:])).astype(x.dtype)
    for degree in 1, 2, 3:
        rise = (x - knots[:, :-degree]) / (knots[:, degree:] - knots[:, :-degree])
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis


def _roughness(knots: Array) -> Array:
    """Return the matrix that takes B-spline coefficients to third and then second derivatives.

    Each derivative is in units of the knots' spacing where it is taken.
    """
    xp = namespace(knots)
    operator = xp.eye(knots.size - 4, dtype=knots.dtype)
    scaled = []
    for order in 1, 2, 3:
        # A spline's derivative has as coefficients the differences of its own, over these spans.
        # The usual constant factor is left out, since each row is then scaled to length one.
        spans = knots[4 : knots.size - order] - knots[order:-4]
        operator = xp.diff(operator, axis=0) / spans[:, None]
        scaled.append(operator / xp.linalg.norm(operator, axis=1, keepdims=True))
    _, second, third = scaled
    return xp.concatenate([third, _CURVATURE_WEIGHT * second])


def spline_over(quantiles: Array) -> Spline:
    """Return the basis for an x with these `KNOT_LEVELS` quantiles, from least to greatest."""
    xp = namespace(quantiles)
    knots, unit = _knots(quantiles)
    steps = xp.arange(_INTERVALS * _NODES_PER_INTERVAL + 1, dtype=unit.dtype)
    nodes = xp.interp(steps, steps[::_NODES_PER_INTERVAL], knots)

    # Cubic B-splines need three more knots beyond each end.
    beyond = xp.arange(1, 4, dtype=unit.dtype)
    before = -knots[1] * beyond[::-1]
    after = knots[-1] + (knots[-1] - knots[-2]) * beyond
    knots = xp.concatenate([before, knots, after])

    # The singular vectors of the roughness make the penalty diagonal. The last two are straight
    # lines, so `[-3::-1]` takes the bends, from the gentlest to the sharpest.
    left, singular_values, directions = xp.linalg.svd(_roughness(knots), full_matrices=False)
    bends = _b_splines(knots, nodes) @ directions[-3::-1].T
    line = nodes - xp.median(nodes)
    table = xp.concatenate([xp.ones_like(line)[:, None], line[:, None], bends], axis=1)

    # Each column gets a mean square of one, and the gentlest bend gets a penalty of one.
    sizes = xp.sqrt((table**2).mean(axis=0))
    penalty = xp.pad(singular_values[-3::-1], (2, 0)) ** 2 / sizes**2
    penalty /= penalty[2]
    # This is the matrix of `_roughness` again, but for the rotated and rescaled coefficients, so
    # `roughness.T @ roughness` is `diag(penalty)`. The diagonal penalty no longer tells where in x
    # the curve bends. These rows do, which lets the fit relax the penalty at one sharp bend.
    roughness = xp.pad(left[:, -3::-1], ((0, 0), (2, 0))) * xp.sqrt(penalty)[None]
    return Spline(
        nodes=quantiles[0] + unit * nodes,
        table=table / sizes[None],
        penalty=penalty,
        roughness=roughness,
    )
