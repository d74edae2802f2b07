"""The paper's fast density estimate: linear binning, FFT convolution, linear interpolation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._numerics.arrays import Array, divide, namespace, root

# float32 sums drift by 1% over a million additions to one bin, so longer inputs go in blocks.
BLOCK = 1 << 15
# Under this share of the largest variance that a cell allows, what it shows is round-off on a tie.
_LEAST_VARIANCE = 1e-4


class Kernel(NamedTuple):
    """A density with unit variance, and the radius beyond which it is zero or negligible."""

    density: Callable[[Array], Array]
    radius: float


def _gaussian(u: Array) -> Array:
    return jnp.exp(-0.5 * u**2) / math.sqrt(2 * math.pi)


def _triweight(u: Array) -> Array:
    return 35 / 96 * jnp.maximum(1 - u**2 / 9, 0) ** 3


# The Gaussian has 2e-9 of its mass beyond six standard deviations.
KERNELS = {"gaussian": Kernel(_gaussian, 6.0), "triweight": Kernel(_triweight, 3.0)}


class Placement(NamedTuple):
    """Where points lie on a grid: the node to the left (j) and the way to the next (alpha)."""

    left: Array
    fraction: Array


def place(points: Array, first: Array, spacing: Array, size: int) -> Placement:
    """Locate points on an evenly spaced grid; those beyond it go to the end nodes."""
    position = (points - first) / spacing
    position = jnp.where(position < 0, 0, jnp.where(position > size - 1, size - 1, position))
    left = jnp.minimum(jnp.floor(position), size - 2)
    return Placement(left.astype(jnp.int32), position - left)


def in_blocks(array: Array) -> Array:
    """Pad with zeros and fold into rows of `BLOCK` values."""
    return jnp.pad(array, (0, -array.size % BLOCK)).reshape(-1, BLOCK)


def sum_by_cell(left: Array, columns: list[Array], size: int) -> Array:
    """Each column's sum between each two of `size` nodes: (columns, size - 1)."""

    def in_block(left: Array, *columns: Array) -> Array:
        rows = jnp.stack(columns, axis=1)
        return jax.ops.segment_sum(rows, left, size - 1, mode="promise_in_bounds").T

    if left.size <= BLOCK:
        return in_block(left, *columns)
    return jax.vmap(in_block)(*map(in_blocks, (left, *columns))).sum(axis=0)


def linear_bin(placement: Placement, weights: Array, size: int) -> Array:
    """Split each weight between the two nodes around its point."""
    left, fraction = placement
    below, above = sum_by_cell(left, [weights * (1 - fraction), weights * fraction], size)
    return jnp.pad(below, (0, 1)) + jnp.pad(above, (1, 0))


def two_points(mean: Array, mean_square: Array) -> tuple[Array, Array]:
    """The places and the shares (2, cells) of two points with these moments, in a cell from 0 to 1.

    They are the nodes of linear binning with its shares, drawn towards the mean until the variance
    that it adds is gone. The error of a smooth sum then falls as the fourth power of the spacing.
    """
    xp = namespace(mean, mean_square)
    mean = xp.where(mean < 0, 0, xp.where(mean > 1, 1, mean))
    variance = divide(mean_square - mean**2, mean * (1 - mean))
    spread = root(xp.where(variance > _LEAST_VARIANCE, xp.minimum(variance, 1), 0))
    places = xp.stack([mean - spread * mean, mean + spread * (1 - mean)])
    return places, xp.stack([1 - mean, mean])


def linear_bin_on_host(values: np.ndarray, first: float, spacing: float, size: int) -> np.ndarray:
    """`linear_bin` for unweighted NumPy values inside the grid, without a copy to the device."""
    counts, fractions = np.zeros((2, size))
    for start in range(0, values.size, BLOCK):
        position = (values[start : start + BLOCK] - first) * (1 / spacing)
        left = position.astype(np.intp)
        counts += np.bincount(left, minlength=size)
        fractions += np.bincount(left, position - left, size)
    return counts - fractions + np.roll(fractions, 1)


def kernel_taps(kernel: str, bandwidth: Array, spacing: Array, size: int) -> Array:
    """The kernel at every lag, in the wrap-around order of an FFT of twice the grid's size.

    No lag is dropped, so the truncation that Lemma 1 leaves out does not arise.
    """
    index = jnp.arange(2 * size, dtype=jnp.result_type(bandwidth, spacing))
    lag = jnp.minimum(index, 2 * size - index)
    return KERNELS[kernel].density(lag * (spacing / bandwidth)) / bandwidth


def spectrum_of(taps: Array) -> Array:
    """The Fourier transform of a symmetric kernel, which is real."""
    return jnp.fft.rfft(taps).real


def convolve(binned: Array, spectrum: Array) -> Array:
    """Zero-padded convolution along the last axis, without round-off below zero."""
    size = binned.shape[-1]
    transform = jnp.fft.rfft(binned, 2 * size)
    product = transform * jnp.broadcast_to(spectrum, transform.shape).astype(transform.dtype)
    return jnp.maximum(jnp.fft.irfft(product, 2 * size)[..., :size], 0)


def interpolate(placement: Placement, at_nodes: Array) -> Array:
    """Read values at the nodes back at the points."""
    left, fraction = placement
    below, above = (at_nodes.at[i].get(mode="promise_in_bounds") for i in (left, left + 1))
    return (1 - fraction) * below + fraction * above
