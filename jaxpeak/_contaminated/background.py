"""A background in the standardised residual `z = (y - loc) / scale`, for any `loc` and `scale`.

It is a mixture of fixed shapes, as the sieve in the paper's proof of Proposition 1 is:

- kernels on both sides of the peak, which widen with their distance from it;
- a few broad normals under the peak, for a floor (background that is nearly level there);
- a plateau, a density level in `asinh(z)` nearly to the largest floats, for merely wild values.

Nothing narrow lies near the peak, and that identifies it. All densities here are in the coordinate
`u = asinh(z)`, in which the kernels have one width and so can be convolved on a grid.
Its points are the nodes. The kernels' weights are set at a sparser set of points, the knots.

`density` and `sample` take a weight for each shape, and serve `Contaminated`. `few_shapes_at` is a
cheaper set of shapes for `peak_loss`. The manual explains it in docs/numpyro.md, under "Method".
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._runtime.arrays import Array

# The nearest kernels lie this many scales from the peak. Nearer ones could pass for its own flanks.
_NEAREST_KERNEL = 3.0
# This is the kernels' standard deviation in u, which is about their width over their distance.
_KERNEL_WIDTH = 0.26
# The broad normals have these standard deviations, in scales.
_BROAD_WIDTHS = (3.0, 9.0, 27.0)
# The plateau is level up to this u, at which z is 3e34. Beyond, it falls as a Cauchy tail does.
_PLATEAU_END = 80.0
# At this height, the level part and the two tails integrate to one.
_PLATEAU_HEIGHT = 1 / (2 * _PLATEAU_END + 2)

# This is the grid's spacing in u. With a coarser one, a narrow cluster would prefer the scales that
# put it on a node.
_SPACING = 0.1
# The last kernel lies at this u, which is 1e10 scales away.
_LAST_KERNEL = 24.0
# The kernel is cut off this many nodes from its centre, where under 1e-3 of it is left.
_KERNEL_RADIUS = 9
# The weights are given at knots, and their logarithms are interpolated onto the nodes between. So a
# cluster can lie anywhere, and its place does not pull on the peak's scale. Next to the peak, the
# knots are this far apart in u.
_FIRST_GAP = 0.25
# Each gap is this many times the one before, so that few knots reach the last kernel.
_GAP_GROWTH = 1.15

# Under the prior, the weights' logarithms have this standard deviation. That lets a few shapes
# take nearly all of the background.
_PRIOR_WIDTH = 2.5
# Their mean is level up to this u, which is 27 scales.
_PRIOR_REACH = 4.0
# Then it falls by this much for each unit of u, so that wild values are seldom predicted unless
# some were seen.
_PRIOR_DECAY = 1.2
# It stops falling at this value, which is the plateau's too.
_REMOTE_LOG_WEIGHT = -10.0

# To tell which values are the peak's, these few kernels on each side are enough.
_FEW_DISTANCES = math.asinh(_NEAREST_KERNEL) + 0.4 * np.arange(6)
_FEW_CENTRES = np.concatenate([-_FEW_DISTANCES, _FEW_DISTANCES])
# The few shapes are those kernels, the broad normals and the plateau.
N_FEW_SHAPES = _FEW_CENTRES.size + len(_BROAD_WIDTHS) + 1

# Nodes are counted from the peak. On each side, the kernels are centred on these.
_FIRST_NODE = round(math.asinh(_NEAREST_KERNEL) / _SPACING)
_KERNEL_NODES = np.arange(_FIRST_NODE, round(_LAST_KERNEL / _SPACING) + 1)
# Three nodes without any kernel at each end make the table level there.
_HALF_GRID = int(_KERNEL_NODES[-1]) + _KERNEL_RADIUS + 3
# This is the u of every node, on both sides.
_NODES = _SPACING * np.arange(-_HALF_GRID, _HALF_GRID + 1)


def _knots() -> np.ndarray:
    """Return the u of the knots on one side, from the nearest kernel to beyond the last."""
    knots = [_SPACING * _FIRST_NODE]
    gap = _FIRST_GAP
    while knots[-1] < _LAST_KERNEL:
        knots.append(knots[-1] + gap)
        gap *= _GAP_GROWTH
    return np.array(knots)


_KNOTS = _knots()
# The weights are those of the knots below the peak, from the nearest outwards; of the knots above
# it; of the broad normals; and of the plateau.
N_WEIGHTS = 2 * _KNOTS.size + len(_BROAD_WIDTHS) + 1


def _prior_centre() -> np.ndarray:
    """Return the prior means of the weights' logarithms."""
    of_knots = np.maximum(-_PRIOR_DECAY * np.maximum(_KNOTS - _PRIOR_REACH, 0), _REMOTE_LOG_WEIGHT)
    of_broad = np.zeros(len(_BROAD_WIDTHS))
    return np.concatenate([of_knots, of_knots, of_broad, [_REMOTE_LOG_WEIGHT]])


PRIOR_CENTRE = _prior_centre()


def weights_from(logits: Array) -> Array:
    """Return the weights (..., N_WEIGHTS) for `logits` that are standard normal under the prior."""
    shape = (1,) * (logits.ndim - 1) + (-1,)
    centre = PRIOR_CENTRE.astype(logits.dtype).reshape(shape)
    return jax.nn.softmax(centre + _PRIOR_WIDTH * logits, axis=-1)


@jax.custom_jvp
def coordinate(residual: Array, scale: Array) -> tuple[Array, Array]:
    """Return u, and the stretch, which is how fast the residual grows with u. Neither overflows."""
    # The stretch is hypot(residual, scale), and |u| is log((|residual| + stretch) / scale).
    size = jnp.abs(residual)
    larger = jnp.maximum(size, scale)
    stretch = larger * jnp.sqrt(1 + (jnp.minimum(size, scale) / larger) ** 2)
    # Halving every term changes nothing, but keeps the sum from overflowing.
    distance = jnp.log(size / 2 + stretch / 2) - jnp.log(scale / 2)
    return jnp.where(residual < 0, -distance, distance), stretch


@coordinate.defjvp
def _coordinate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Return `coordinate` and its derivatives, as ratios that cannot overflow."""
    residual, scale = primals
    residual_change, scale_change = tangents
    u, stretch = coordinate(residual, scale)
    u_change = residual_change / stretch - residual / stretch * (scale_change / scale)
    stretch_change = residual / stretch * residual_change + scale / stretch * scale_change
    return (u, stretch), (u_change, stretch_change)


def _normal(x: np.ndarray, width: Any) -> np.ndarray:
    """Return the density at `x` of a normal with mean zero and this standard deviation."""
    return np.exp(-((x / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


def few_shapes_at(z: Array) -> Array:
    """Return the densities in z (N_FEW_SHAPES, points) of the shapes that matter near the peak.

    They are the nearer kernels, the broad normals and the plateau. Each is a bell in u or in z, or
    is flat, so one expression gives all. That is several times as fast as joining three.
    """
    u, stretch = coordinate(z, jnp.ones((), z.dtype))
    # Each shape is exp(-(per_u * u + per_z * z - shift) ** 2 / 2), times a height.
    kernels = [(1 / _KERNEL_WIDTH, 0, centre / _KERNEL_WIDTH) for centre in _FEW_CENTRES]
    broad = [(0, 1 / width, 0) for width in _BROAD_WIDTHS]
    plateau = (0, 0, 0)
    coefficients = np.array([*kernels, *broad, plateau], z.dtype)
    per_u, per_z, shift = coefficients.T[..., None]  # Each is (N_FEW_SHAPES, 1).
    bells = jnp.exp(-((per_u * u[None] + per_z * z[None] - shift) ** 2) / 2)
    height_in_z = per_z / math.sqrt(2 * math.pi)
    height_in_u = per_u / math.sqrt(2 * math.pi)
    height_in_u[-1] = _PLATEAU_HEIGHT
    # A density in u becomes one in z when it is divided by the stretch.
    return bells * (height_in_z + height_in_u * (1 / stretch)[None])


@functools.cache
def _interpolation() -> np.ndarray:
    """Return the matrix (knots, kernel nodes) of a cubic B-spline whose variable counts knots."""
    position = np.interp(_SPACING * _KERNEL_NODES, _KNOTS, np.arange(_KNOTS.size))
    distance = np.abs(position[None] - np.arange(_KNOTS.size)[:, None])
    # This is six times the B-spline. Dividing by the sum removes the six, and makes up for the
    # knots that are missing beyond the ends.
    basis = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    return basis / basis.sum(axis=0)


def _kernel_shares(knot_weights: Array) -> Array:
    """Return the weights (..., sides, knots) spread over nodes: (..., sides, kernel nodes).

    Each side keeps its total.
    """
    matrix = _interpolation().astype(knot_weights.dtype)
    nodes_per_knot = matrix.sum(axis=1)
    floor = jnp.finfo(matrix.dtype).tiny ** 0.5  # It keeps the logarithm of a zero weight finite.
    # A knot's height is its weight per node. The softmax turns the interpolated logarithms back
    # into shares of the side.
    log_heights = jnp.log(knot_weights / nodes_per_knot + floor)
    return jax.nn.softmax(log_heights @ matrix, axis=-1) * knot_weights.sum(axis=-1, keepdims=True)


def node_shares(weights: Array) -> Array:
    """Return each node's share (..., nodes) of the background, apart from the plateau."""
    batch = weights.shape[:-1]
    dtype = weights.dtype
    on_knots = weights[..., : 2 * _KNOTS.size].reshape(*batch, 2, _KNOTS.size)
    shares = _kernel_shares(on_knots)
    # Lay the two sides on one line, with zeros under the peak and beyond the last kernels.
    between = jnp.zeros((*batch, 2 * _FIRST_NODE - 1), dtype)
    # The outer zeros reach one kernel radius past the grid, which the convolution uses up.
    beyond = jnp.zeros((*batch, 2 * _KERNEL_RADIUS + 3), dtype)
    parts = [beyond, shares[..., 0, ::-1], between, shares[..., 1, :], beyond]
    binned = jnp.concatenate(parts, axis=-1)

    # The kernel is short, so the direct sum is as fast as an FFT, and leaves no round-off in gaps.
    taps = _normal(_SPACING * np.arange(-_KERNEL_RADIUS, _KERNEL_RADIUS + 1), _KERNEL_WIDTH)
    convolved = sum(
        float(tap) * binned[..., lag : lag + _NODES.size]
        for lag, tap in enumerate(taps / taps.sum())
    )
    # The broad normals are bells in z = sinh(u), so their densities in u gain a factor cosh(u).
    broad = _normal(np.sinh(_NODES), np.array(_BROAD_WIDTHS)[:, None]) * np.cosh(_NODES)
    broad = (broad / broad.sum(axis=1, keepdims=True)).astype(dtype)
    return convolved + weights[..., 2 * _KNOTS.size : -1] @ broad


def _three_in_a_row(heights: Array, first: Array) -> Array:
    """Return the heights (..., 3) of the nodes `first`, `first + 1` and `first + 2`."""
    table = jnp.stack([heights[:-2], heights[1:-1], heights[2:]], axis=-1)
    return table.at[first].get(mode="promise_in_bounds")


@jax.custom_jvp
def _look_up(heights: Array, first: Array) -> Array:
    """Return `_three_in_a_row` of heights that are not negative.

    The `cond` keeps XLA from fusing all that went before into the look-up, where it would be
    computed one row at a time. That halves the cost of a gradient. The two branches give the same
    result: the `abs` only keeps XLA from seeing that.
    """
    return jax.lax.cond(
        heights[0] >= 0,
        _three_in_a_row,
        lambda heights, first: _three_in_a_row(jnp.abs(heights), first),
        heights,
        first,
    )


@_look_up.defjvp
def _look_up_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """Return `_look_up` and its derivative, which is the same look-up in the heights' change."""
    heights, first = primals
    heights_change, _ = tangents
    return _look_up(heights, first), _three_in_a_row(heights_change, first)


def density(weights: Array, u: Array) -> Array:
    """Return the density at `u`, which broadcasts against the leading axes of `weights`.

    Each node spreads its share as a quadratic B-spline does. So the density integrates to one
    exactly, and has the continuous slope that NUTS needs.
    """
    heights = node_shares(weights) / _SPACING + _PLATEAU_HEIGHT * weights[..., -1:]
    # Positions from k to k + 1 are served by the nodes k, k + 1 and k + 2. Half a node is taken
    # off, so that the middle one of the three is the nearest to u.
    position = u / _SPACING + (_HALF_GRID - 0.5)
    held = jax.lax.stop_gradient(position)
    # The last three nodes start at size - 3, and serve the positions around size - 2.5. The
    # gradient may bypass this clip, since the heights are level at both ends and give no slope.
    inside = jnp.clip(held, 0, _NODES.size - 2.5)
    node = jnp.floor(inside)
    # This is the part of the way from k to k + 1. The last term is zero, but carries the gradient.
    way = inside - node + (position - held)
    # The tables of a batch lie end to end, so that one look-up serves all.
    tables = np.arange(math.prod(weights.shape[:-1])).reshape(weights.shape[:-1])
    found = _look_up(heights.ravel(), node.astype(jnp.int32) + tables * _NODES.size)
    before = found[..., 0]
    at = found[..., 1]
    after = found[..., 2]
    # The B-spline's weights are (1 - way)**2 / 2 before, way**2 / 2 after, and the rest between.
    return at + ((1 - way) ** 2 * (before - at) + way**2 * (after - at)) / 2


def log_fall(u: Array) -> Array:
    """Return what the logarithm of `density` loses beyond the plateau's end.

    It has no gradient, so that even the largest floats have no pull.
    """
    return -jnp.maximum(jnp.abs(jax.lax.stop_gradient(u)) - _PLATEAU_END, 0)


def sample(key: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Return draws of z with this shape, which ends in the leading axes of `weights`."""
    level, *uniforms = jax.random.uniform(key, (5, *shape), weights.dtype)
    # The first uniform chooses a node by its share. One past the last node means the plateau.
    cumulative = jnp.cumsum(node_shares(weights), axis=-1)
    level = level * (cumulative[..., -1] + weights[..., -1])
    search = functools.partial(jnp.searchsorted, side="right")
    node = jnp.vectorize(search, signature="(m),()->()")(cumulative, level)
    # The sum of three uniforms, less its mean of 1.5, has the quadratic B-spline as its density.
    on_grid = _SPACING * (node - _HALF_GRID + sum(uniforms[:3]) - 1.5)

    # Each tail of the plateau has the share of one more unit of its length.
    place = (2 * uniforms[3] - 1) * (_PLATEAU_END + 1)
    in_tail = jnp.clip(jnp.abs(place) - _PLATEAU_END, 0, 0.999)
    # In a tail, the uniform excess becomes an exponential one, which the clip keeps finite.
    on_plateau = jnp.sign(place) * (jnp.abs(place) - in_tail - jnp.log1p(-in_tail))
    return jnp.sinh(jnp.where(node < _NODES.size, on_grid, on_plateau))
