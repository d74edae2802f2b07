"""Bin the observations once, so that no iteration has to pass over them."""

import math

import jax.numpy as jnp

from jaxpeak._em.background import FftBackground, PairedBackground, smoother
from jaxpeak._em.steps import whitener
from jaxpeak._family.starts import bump_of
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.grid import place, sum_by_cell, two_points
from jaxpeak._paper.em import Problem, State
from jaxpeak._paper.observations import Observations

# Nodes of the coarse grid for up to so many values. They put about four in a bandwidth, which
# shrinks as n grows, unless the range is wide.
_NODES = {1 << 10: 128, 1 << 17: 256, 1 << 24: 512, math.inf: 1024}
# The least bandwidth, on either grid, and the least width of a peak, in spacings of the nodes.
_LEAST_BANDWIDTH, _LEAST_WIDTH = 1.5, 0.75
# Binning may move one EM step by this many standard errors. The fixed point moves further.
_LARGEST_ERROR = 0.01


def coarse_size(n: int) -> int:
    return next(nodes for most, nodes in _NODES.items() if n <= most)


def coarse_background(
    values: Array, bandwidth: Array, kernel: str, size: int, fine: FftBackground
) -> tuple[FftBackground, Array]:
    """`fine` on nodes that reach only as far as the values do; and whether those are enough."""
    first, spacing = values.min(), (values.max() - values.min()) / (size - 1)
    # Binning and interpolation each add a sixth of the squared spacing to the kernel's variance.
    excess = (spacing**2 - fine.spacing**2) / 3
    narrowed = jnp.sqrt(jnp.maximum(bandwidth**2 - excess, bandwidth**2 / 2))
    nodes, spectrum = smoother(first, spacing, narrowed, kernel, size)
    enough = bandwidth > _LEAST_BANDWIDTH * jnp.maximum(spacing, fine.spacing)
    return FftBackground(nodes, place(values, first, spacing, size), spectrum), enough


def binned(
    observations: Observations, grid: FftBackground
) -> tuple[Observations, PairedBackground]:
    """Two points in each cell of the grid, with the mean and the variance of its observations."""
    (left, fraction), (_, shares, variances, _) = grid.placement, observations
    columns = [shares, variances, shares * fraction, shares * fraction**2]
    shares, variances, first, second = sum_by_cell(left, columns, grid.nodes.size)
    places, parts = two_points(divide(first, shares), divide(second, shares))
    values = grid.nodes[None, :-1] + grid.spacing * places
    columns = [values, shares[None] * parts, variances[None] * parts, jnp.zeros_like(values)]
    return Observations(*map(jnp.ravel, columns)), PairedBackground(places, grid.spectrum)


def is_resolved(
    state: State, placed: Problem, iterated: Problem, size: Array, spacing: Array
) -> Array:
    """Whether the binned points can stand for the observations, under this peak.

    `placed` has the observations on the coarse grid, and `size` is their effective number.
    """
    exactly, weights = placed.peak_weights(state), iterated.peak_weights(state)
    score, information = iterated.information(state.theta, weights)
    by_theta = (placed.information(state.theta, exactly)[0] - score) @ whitener(information)
    by_mass = (exactly.sum() - weights.sum()) / state.mass
    error = jnp.linalg.norm(jnp.append(by_theta, by_mass)) * jnp.sqrt(size * state.mass)
    # A peak inside one cell has the right mean and variance, but not the right standard errors.
    width = bump_of(iterated.values, weights).width
    return (error < _LARGEST_ERROR) & (width > _LEAST_WIDTH * spacing)
