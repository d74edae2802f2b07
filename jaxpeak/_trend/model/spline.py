"""The basis of a smooth trend: cubic B-splines, rotated so that the penalty is diagonal."""

from jaxpeak._runtime.arrays import Array, namespace
from jaxpeak._trend.model.curves import Spline

# Intervals between knots, enough for about eight waves; and the nodes in each at which the basis
# is tabulated.
_INTERVALS = 32
_NODES_PER_INTERVAL = 8
# The quantiles of x that the knots follow. More would pass the sample's noise on to the penalty.
KNOT_LEVELS = 17
# No interval is shorter than this share of an even one, however many rows share one x.
_SHORTEST = 0.02
# The penalty is on changes of curvature. This much of the curvature itself leaves only straight
# lines free.
_CURVATURE = 0.1


def _knots(quantiles: Array) -> tuple[Array, Array]:
    """Half by the quantiles of x and half evenly, from zero; and their unit."""
    xp = namespace(quantiles)
    central = quantiles[-2] - quantiles[1]
    unit = xp.where(central > 0, central, quantiles[-1] - quantiles[0])
    quantiles = (quantiles - quantiles[0]) / unit
    near = xp.clip(quantiles, quantiles[1] - 2, quantiles[-2] + 2)
    levels = xp.linspace(0, 1, KNOT_LEVELS, dtype=unit.dtype)
    levels = (levels + (near - near[0]) / (near[-1] - near[0])) / 2
    knots = xp.interp(xp.linspace(0, 1, _INTERVALS + 1, dtype=unit.dtype), levels, quantiles)
    return xp.cumsum(xp.pad(xp.maximum(xp.diff(knots), _SHORTEST / _INTERVALS), (1, 0))), unit


def _b_splines(knots: Array, x: Array) -> Array:
    """By the recursion of Cox and de Boor."""
    x = x[:, None]
    knots = knots[None]
    basis = ((x >= knots[:, :-1]) & (x < knots[:, 1:])).astype(x.dtype)
    for degree in 1, 2, 3:
        rise = (x - knots[:, :-degree]) / (knots[:, degree:] - knots[:, :-degree])
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis


def _roughness(knots: Array) -> Array:
    """Second and third derivatives, each in units of the knots' spacing where it is taken."""
    xp = namespace(knots)
    operator = xp.eye(knots.size - 4, dtype=knots.dtype)
    scaled = []
    for order in 1, 2, 3:
        spans = knots[4 : knots.size - order] - knots[order:-4]
        operator = xp.diff(operator, axis=0) / spans[:, None]
        scaled.append(operator / xp.linalg.norm(operator, axis=1, keepdims=True))
    return xp.concatenate([scaled[2], _CURVATURE * scaled[1]])


def spline_over(quantiles: Array) -> Spline:
    """The basis for an x with these `KNOT_LEVELS` quantiles, from its least to its greatest."""
    xp = namespace(quantiles)
    knots, unit = _knots(quantiles)
    steps = xp.arange(_INTERVALS * _NODES_PER_INTERVAL + 1, dtype=unit.dtype)
    nodes = xp.interp(steps, steps[::_NODES_PER_INTERVAL], knots)
    beyond = xp.arange(1, 4, dtype=unit.dtype)
    knots = xp.concatenate(
        [-knots[1] * beyond[::-1], knots, knots[-1] + (knots[-1] - knots[-2]) * beyond]
    )
    left, roughness, directions = xp.linalg.svd(_roughness(knots), full_matrices=False)
    bends = _b_splines(knots, nodes) @ directions[-3::-1].T  # The last two are the lines.
    line = nodes - xp.median(nodes)
    table = xp.concatenate([xp.ones_like(line)[:, None], line[:, None], bends], axis=1)
    sizes = xp.sqrt((table**2).mean(axis=0))
    penalty = xp.pad(roughness[-3::-1], (2, 0)) ** 2 / sizes**2
    penalty /= penalty[2]
    local = xp.pad(left[:, -3::-1], ((0, 0), (2, 0))) * xp.sqrt(penalty)[None]
    return Spline(quantiles[0] + unit * nodes, table / sizes[None], penalty, local)
