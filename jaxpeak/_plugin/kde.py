"""The paper's weighted kernel density estimate ("Fast weighted KDE via binning and FFT").

It takes points with weights, and gives the smoothed density at those points. Its three steps come
in the paper's order: linear binning, convolution by FFT, and interpolation. `FftBackground` joins
them into the background update of Proposition 1, and `ExactBackground` is the sum over all pairs
that they approximate.

The manual explains it in docs/paper.md, under "The algorithms".
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxpeak._numerics.cells import sum_by_cell
from jaxpeak._runtime.arrays import Array, Numeric, divide

# The exact estimate holds this many rows of the kernel matrix at a time, so that memory is O(n).
_EXACT_ROWS = 128


class Kernel(NamedTuple):
    """A density with unit variance, and the radius beyond which it is zero or negligible."""

    density: Callable[[Array], Array]
    radius: float


def _gaussian(u: Array) -> Array:
    return jnp.exp(-0.5 * u**2) / math.sqrt(2 * math.pi)


def _triweight(u: Array) -> Array:
    """Return the triweight kernel, stretched to (-3, 3) so that its variance is one."""
    return 35 / 96 * jnp.maximum(1 - u**2 / 9, 0) ** 3


# The Gaussian has 2e-9 of its mass beyond six standard deviations.
KERNELS = {"gaussian": Kernel(_gaussian, 6.0), "triweight": Kernel(_triweight, 3.0)}


class Placement(NamedTuple):
    """Where points lie on a grid: the node to the left (j) and the way to the next (alpha)."""

    left: Array
    fraction: Array


def place(points: Array, first: Numeric, spacing: Numeric, size: int) -> Placement:
    """Return where points lie on an even grid of `size` nodes that starts at `first`.

    Points beyond the grid go to its end nodes.
    """
    position = (points - first) / spacing
    position = jnp.where(position < 0, 0, jnp.where(position > size - 1, size - 1, position))
    left = jnp.minimum(jnp.floor(position), size - 2)
    return Placement(left.astype(jnp.int32), position - left)


def linear_bin(placement: Placement, weights: Array, size: int) -> Array:
    """Return the weights at the nodes (size,), each split between the two around its point."""
    left, fraction = placement
    below, above = sum_by_cell(left, [weights * (1 - fraction), weights * fraction], size)
    return jnp.pad(below, (0, 1)) + jnp.pad(above, (1, 0))


def kernel_taps(kernel: str, bandwidth: Numeric, spacing: Array, size: int) -> Array:
    """Return the kernel at every lag, in the wrap-around order of an FFT of length `2 * size`.

    No lag is dropped, so the truncation that Lemma 1 leaves out does not arise.
    """
    index = jnp.arange(2 * size, dtype=jnp.result_type(bandwidth, spacing))
    lag = jnp.minimum(index, 2 * size - index)
    return KERNELS[kernel].density(lag * (spacing / bandwidth)) / bandwidth


def spectrum_of(taps: Array) -> Array:
    """Return the Fourier transform of a symmetric kernel, which is real."""
    return jnp.fft.rfft(taps).real


def convolve(binned: Array, spectrum: Array) -> jax.Array:
    """Return the convolution of `binned` (..., nodes) with the kernel that has this spectrum.

    Padding with zeros keeps it from wrapping around, and round-off below zero is cut off.
    """
    size = binned.shape[-1]
    transform = jnp.fft.rfft(binned, 2 * size)
    product = transform * jnp.broadcast_to(spectrum, transform.shape).astype(transform.dtype)
    return jnp.maximum(jnp.fft.irfft(product, 2 * size)[..., :size], 0)


def interpolate(placement: Placement, at_nodes: Array) -> Array:
    """Return the values at the points, interpolated linearly from those at the nodes."""
    left, fraction = placement
    right = left + 1
    at_nodes = jnp.asarray(at_nodes)
    below = at_nodes.at[left].get(mode="promise_in_bounds")
    above = at_nodes.at[right].get(mode="promise_in_bounds")
    return (1 - fraction) * below + fraction * above


class Background(Protocol):
    """A weighted kernel density estimate at a fixed set of points."""

    def collect(self, weights: Array) -> Array:
        """Return the background's state, from a weight on any scale for each point."""

    def density(self, collected: Array) -> Array:
        """Return the density at each point, from the state that `collect` gave."""


class FftBackground(NamedTuple):
    """The estimate by linear binning, FFT convolution and interpolation, in O(n + M log M)."""

    nodes: Array
    placement: Placement
    spectrum: Array

    @property
    def spacing(self) -> Array:
        return (self.nodes[-1] - self.nodes[0]) / (self.nodes.size - 1)

    def collect(self, weights: Array) -> Array:
        """Return the normalised weights (omega), binned onto the nodes (c)."""
        return linear_bin(self.placement, divide(weights, weights.sum()), self.nodes.size)

    def density(self, collected: Array) -> Array:
        """Return the density at each point, from the binned weights."""
        return interpolate(self.placement, convolve(collected, self.spectrum))

    def as_matrices(self) -> "SmallBackground":
        """Return the same two maps as matrices. Interpolation is the transpose of binning."""
        left, fraction = self.placement
        size = self.nodes.size
        nodes = jnp.arange(size, dtype=left.dtype)[None]
        binning = jnp.where(nodes == left[:, None], 1 - fraction[:, None], 0)
        binning += jnp.where(nodes == left[:, None] + 1, fraction[:, None], 0)
        convolution = convolve(jnp.eye(size, dtype=fraction.dtype), self.spectrum)
        return SmallBackground(binning=binning, smoothing=convolution @ binning.T)


class SmallBackground(NamedTuple):
    """An `FftBackground` on so few points that products with its matrices are faster."""

    binning: Array  # (points, nodes)
    smoothing: Array  # (nodes, points)

    def collect(self, weights: Array) -> Array:
        """Return the normalised weights, binned onto the nodes."""
        return divide(weights, weights.sum()) @ self.binning

    def density(self, collected: Array) -> Array:
        """Return the density at each point, from the binned weights."""
        return collected @ self.smoothing


def grid_over(
    low: Array, high: Array, bandwidth: Array, kernel: str, size: int
) -> tuple[Array, Array]:
    """Return the first node and the spacing of a grid that covers a range and its kernels."""
    margin = KERNELS[kernel].radius * bandwidth
    return low - margin, (high - low + 2 * margin) / (size - 1)


def smoother(
    first: Numeric, spacing: Array, bandwidth: Numeric, kernel: str, size: int
) -> tuple[Array, Array]:
    """Return the nodes of a grid, and the spectrum of the kernel on it."""
    taps = kernel_taps(kernel, bandwidth, spacing, size)
    # Normalising changes nothing where the grid resolves the kernel, and keeps it a density where
    # the grid does not.
    taps = taps / (spacing * taps.sum())
    return first + spacing * jnp.arange(size, dtype=taps.dtype), spectrum_of(taps)


def fft_background(values: Array, bandwidth: Array, kernel: str, size: int) -> FftBackground:
    """Return the estimate at `values`, on a grid of `size` nodes that covers them all."""
    first, spacing = grid_over(values.min(), values.max(), bandwidth, kernel, size)
    nodes, spectrum = smoother(first, spacing, bandwidth, kernel, size)
    return FftBackground(nodes, place(values, first, spacing, size), spectrum)


class ExactBackground(NamedTuple):
    """The estimate as a sum over all pairs of points, in O(n^2)."""

    values: Array
    bandwidth: Array
    kernel: str

    def collect(self, weights: Array) -> Array:
        """Return the normalised weights (omega)."""
        return divide(weights, weights.sum())

    def density(self, collected: Array) -> Array:
        """Return the density at each point, from the normalised weights."""

        @jax.checkpoint  # Without this, the reverse pass would store the whole matrix.
        def at(y: Array) -> Array:
            return KERNELS[self.kernel].density((self.values - y) / self.bandwidth) @ collected

        return jax.lax.map(at, self.values, batch_size=_EXACT_ROWS) / self.bandwidth
