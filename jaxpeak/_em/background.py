"""The background update: a weighted kernel density estimate at the support points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.grid import (
    KERNELS,
    Placement,
    convolve,
    interpolate,
    kernel_taps,
    linear_bin,
    place,
    spectrum_of,
)

# Rows of the kernel matrix that the exact estimate holds at a time, so that memory is O(n).
_EXACT_ROWS = 128


class FftBackground(NamedTuple):
    """Linear binning, FFT convolution and linear interpolation: O(n + M log M)."""

    nodes: Array
    placement: Placement
    spectrum: Array

    @property
    def spacing(self) -> Array:
        return (self.nodes[-1] - self.nodes[0]) / (self.nodes.size - 1)

    def collect(self, weights: Array) -> Array:
        """The background's state: the normalised weights (omega), binned."""
        return linear_bin(self.placement, divide(weights, weights.sum()), self.nodes.size)

    def density(self, collected: Array) -> Array:
        return interpolate(self.placement, convolve(collected, self.spectrum))

    def as_matrices(self) -> "SmallBackground":
        """The same two maps. Interpolation is the transpose of binning."""
        (left, fraction), size = self.placement, self.nodes.size
        nodes = jnp.arange(size, dtype=left.dtype)[None]
        binning = jnp.where(nodes == left[:, None], 1 - fraction[:, None], 0)
        binning += jnp.where(nodes == left[:, None] + 1, fraction[:, None], 0)
        return SmallBackground(
            binning, convolve(jnp.eye(size, dtype=fraction.dtype), self.spectrum) @ binning.T
        )


class SmallBackground(NamedTuple):
    """An `FftBackground` on so few points that products with its matrices are faster."""

    binning: Array  # (points, nodes)
    smoothing: Array  # (nodes, points)

    def collect(self, weights: Array) -> Array:
        return divide(weights, weights.sum()) @ self.binning

    def density(self, collected: Array) -> Array:
        return collected @ self.smoothing


class PairedBackground(NamedTuple):
    """An `FftBackground` on two points in each cell, which needs no scatter and no gather."""

    fraction: Array  # (2, cells): how far each point lies into its cell.
    spectrum: Array

    def collect(self, weights: Array) -> Array:
        first, second = divide(weights, weights.sum()).reshape(self.fraction.shape)
        above = first * self.fraction[0] + second * self.fraction[1]
        return jnp.pad(first + second - above, (0, 1)) + jnp.pad(above, (1, 0))

    def density(self, collected: Array) -> Array:
        at_nodes = convolve(collected, self.spectrum)[None]
        return ((1 - self.fraction) * at_nodes[:, :-1] + self.fraction * at_nodes[:, 1:]).ravel()


def grid_over(
    low: Array, high: Array, bandwidth: Array, kernel: str, size: int
) -> tuple[Array, Array]:
    """The first node and the spacing of a grid over a range and the kernel's reach beyond it."""
    margin = KERNELS[kernel].radius * bandwidth
    return low - margin, (high - low + 2 * margin) / (size - 1)


def smoother(
    first: Array, spacing: Array, bandwidth: Array, kernel: str, size: int
) -> tuple[Array, Array]:
    """The nodes of a grid, and the spectrum of the kernel on it."""
    taps = kernel_taps(kernel, bandwidth, spacing, size)
    # Changes nothing where the grid resolves the kernel, and keeps it a density where not.
    taps = taps / (spacing * taps.sum())
    return first + spacing * jnp.arange(size, dtype=taps.dtype), spectrum_of(taps)


def fft_background(values: Array, bandwidth: Array, kernel: str, size: int) -> FftBackground:
    first, spacing = grid_over(values.min(), values.max(), bandwidth, kernel, size)
    nodes, spectrum = smoother(first, spacing, bandwidth, kernel, size)
    return FftBackground(nodes, place(values, first, spacing, size), spectrum)


class ExactBackground(NamedTuple):
    """The sum over all pairs: O(n^2)."""

    values: Array
    bandwidth: Array
    kernel: str

    def collect(self, weights: Array) -> Array:
        """The background's state: the normalised weights (omega)."""
        return divide(weights, weights.sum())

    def density(self, collected: Array) -> Array:
        @jax.checkpoint  # Or the reverse pass would store the whole matrix.
        def at(y: Array) -> Array:
            return KERNELS[self.kernel].density((self.values - y) / self.bandwidth) @ collected

        return jax.lax.map(at, self.values, batch_size=_EXACT_ROWS) / self.bandwidth


Background = FftBackground | PairedBackground | ExactBackground
