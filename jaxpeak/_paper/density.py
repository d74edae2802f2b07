"""`kde`: the paper's kernel density estimate on its own, as a NumPyro distribution.

It takes a sample and returns a `KernelDensity`. The manual explains it in docs/paper.md, under "The
algorithms".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import Unit, on_host, unit_of
from jaxpeak._data.checking.options import (
    check_kernel,
    positive_number,
    whole_number,
)
from jaxpeak._data.checking.sample import Sample, as_sample
from jaxpeak._family.probe import NORMAL
from jaxpeak._numerics.cells import BLOCK
from jaxpeak._numerics.units import Frame
from jaxpeak._paper.choices import reference_bandwidth
from jaxpeak._paper.observations import Observations, prepare
from jaxpeak._plugin.kde import convolve, fft_background, grid_over, smoother
from jaxpeak._results.distributions import DensityTable, Tabulated, without_tails
from jaxpeak._runtime.arrays import (
    Array,
    Flag,
    Numeric,
    in_precision,
    is_traced,
    usual_promotion,
    without_gradient,
    working_dtype,
)
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.status import warn

# With the normal-reference bandwidth, 1024 nodes put about ten in each bandwidth.
GRID_SIZE = 1024
# Fewer nodes than this cannot hold a kernel.
_SMALLEST_GRID = 16
# On many more nodes than this, float32 cannot place the values.
LARGEST_GRID = 1 << 20
# Below this many units of round-off times its largest value, the FFT's estimate is mostly noise.
_NOISE_ROUND_OFFS = 1e3
# The direct sum takes this many terms (values times nodes) at a time, which bounds its memory.
_TERMS_AT_A_TIME = 1 << 22


def _direct_sum(z: Array, nodes: Array, binned: Array, bandwidth: Array) -> Array:
    """Return the log of the binned Gaussian estimate at `z`, which no distance can underflow."""
    terms = jax.scipy.stats.norm.logpdf(z[..., None], nodes, bandwidth[..., None])
    weighted = terms + jnp.log(jnp.where(binned > 0, binned, 1))
    return jax.nn.logsumexp(jnp.where(binned > 0, weighted, -jnp.inf), axis=-1)


@jax.jit
def _direct_sum_in_batches(z: Array, nodes: Array, binned: Array, bandwidth: Array) -> Array:
    """Return `_direct_sum` for values with one leading axis more than the batch of estimates."""
    batch = max(_TERMS_AT_A_TIME // nodes.size, 1)
    one = jax.checkpoint(lambda z: _direct_sum(z, nodes, binned, bandwidth))
    return jax.lax.map(one, z, batch_size=min(batch, len(z)))


class KernelDensity(Tabulated):
    """A kernel estimate by FFT, whose `log_prob` stays right where the FFT sees only round-off."""

    pytree_data_fields = ("binned",)
    pytree_aux_fields = ("kernel",)

    def __init__(
        self,
        table: DensityTable,
        frame: Frame,
        bandwidth: Array,
        unit: Unit,
        binned: Array,
        kernel: str,
    ) -> None:
        self.binned = binned
        self.kernel = kernel
        super().__init__(table, frame, bandwidth, unit)

    @usual_promotion()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the log-density: by FFT, or by the direct sum where the FFT's is too faint."""
        by_fft = super().log_prob(value)
        if self.kernel != "gaussian" or not by_fft.size:  # Other kernels do end.
            return by_fft
        dtype = by_fft.dtype
        log_scale = self.log_scale.astype(dtype)
        noise = _NOISE_ROUND_OFFS * jnp.finfo(dtype).eps * self.table.heights.max(axis=-1)
        faint = without_gradient(by_fft + log_scale < jnp.log(noise))
        z = jnp.broadcast_to(jnp.asarray(self.standardise(value), dtype), by_fft.shape)
        estimate = self.table.nodes, self.binned, self.bandwidth / self.frame.scale
        estimate = jax.tree.map(lambda x: jnp.asarray(x, dtype), estimate)

        if is_traced(faint) or is_traced(z, estimate) or self.batch_shape:
            # The faint values cannot be picked out, so take the direct sum for all.
            trailing_shape = z.shape[z.ndim - len(self.batch_shape) :]
            if trailing_shape != self.batch_shape:
                direct = _direct_sum(z, *estimate)
            else:
                rows = z.reshape(-1, *self.batch_shape)
                direct = _direct_sum_in_batches(rows, *estimate).reshape(z.shape)
            return jnp.where(faint, direct - log_scale, by_fft)

        faint = np.asarray(faint)
        result = np.array(by_fft)
        if faint.any():
            result[faint] = _direct_sum_in_batches(np.asarray(z)[faint], *estimate) - log_scale
        return jnp.asarray(result)


def check_grid_size(grid_size: Any) -> int:
    """Return the number of nodes as an integer, or raise if it is out of range."""
    return whole_number(grid_size, "grid_size", _SMALLEST_GRID, LARGEST_GRID)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate(
    kernel: str, size: int, observations: Observations, bandwidth: Array | None, valid: Flag
) -> tuple[DensityTable, Array, Array]:
    """Return the estimate's table, the binned shares (size,), and the bandwidth that was used.

    All are in standard units. The table's heights are NaN unless the input is `valid`.
    """
    bandwidth = observations.reference_bandwidth() if bandwidth is None else bandwidth
    grid = fft_background(observations.values, bandwidth, kernel, size)
    binned = grid.collect(observations.shares)
    table = without_tails(grid.nodes, convolve(binned, grid.spectrum))
    table = table._replace(heights=jnp.where(valid, table.heights, jnp.nan))
    return table, binned, bandwidth


@functools.partial(jax.jit, static_argnums=0)
def _smooth(kernel: str, binned: Array, spacing: Array) -> DensityTable:
    """Return the estimate from shares on a grid that starts at zero, in units of the bandwidth."""
    nodes, spectrum = smoother(0.0, spacing, jnp.ones_like(spacing), kernel, binned.size)
    return without_tails(nodes, convolve(binned, spectrum))


def _linear_bin_on_host(
    values: np.ndarray, first: Numeric, spacing: Numeric, size: int
) -> np.ndarray:
    """Return the linearly binned counts (size,) of unweighted NumPy values inside the grid.

    This does what `linear_bin` does, without a copy to the device.
    """
    counts, fractions = np.zeros((2, size))
    for start in range(0, values.size, BLOCK):
        position = (values[start : start + BLOCK] - first) * (1 / spacing)
        left = position.astype(np.intp)
        counts += np.bincount(left, minlength=size)
        fractions += np.bincount(left, position - left, size)
    # Each value hands its fraction of the way across the cell to the next node.
    return counts - fractions + np.roll(fractions, 1)


def _estimate_on_host(
    sample: Sample, bandwidth: Array | None, kernel: str, size: int, dtype: np.dtype, unit: Unit
) -> KernelDensity | None:
    """Return the estimate for a large plain array, or None for any other sample.

    This is a shortcut that needs no padding.
    """
    plain = sample.counts is None and sample.weights is None and sample.values.size > BLOCK
    if not plain or is_traced(sample, bandwidth):
        return None
    values = on_host(sample.values)
    with np.errstate(all="ignore"):
        if bandwidth is None:
            bandwidth = reference_bandwidth(values.var(), values.size)
        first, spacing = grid_over(values.min(), values.max(), bandwidth, kernel, size)
    if not (0 < spacing < bandwidth < np.inf and first + spacing > first):
        return None  # There are missing values, or there is something to warn of.
    binned = _linear_bin_on_host(values, first, spacing, size) / values.size
    table = _smooth(kernel, *in_precision((binned, spacing / bandwidth), dtype))
    return KernelDensity(
        table, Frame(first, bandwidth), bandwidth, unit, binned=binned, kernel=kernel
    )


@on_one_blas_thread
@on_any_mesh
def kde(
    y: Any,
    *,
    bandwidth: Any = None,
    counts: Any = None,
    weights: Any = None,
    kernel: str = "gaussian",
    grid_size: int = GRID_SIZE,
) -> KernelDensity:
    """Return a weighted kernel density estimate by FFT, as a NumPyro distribution.

    The result has `log_prob`, `cdf`, `icdf`, `sample`, `mean`, `variance` and `bandwidth`. The
    options are those of `plugin_em`, but the default bandwidth is `1.06 * sd * n ** -0.2`.

    Under a transformation, bad input gives a density of NaN, and so does a grid that
    is coarser than the bandwidth.

    >>> import jaxpeak
    >>> density = jaxpeak.kde([-1.0, 0.0, 1.0], bandwidth=0.3)
    >>> print(f"{density.cdf(0.0):.3f}")
    0.500
    """
    sample = as_sample(y, counts, weights)
    kernel = check_kernel(kernel)
    unit = unit_of(y)
    dtype = working_dtype(sample.values)
    grid_size = check_grid_size(grid_size)
    bandwidth, valid_bandwidth = positive_number(bandwidth, "bandwidth", unit)
    estimate = _estimate_on_host(sample, bandwidth, kernel, grid_size, dtype, unit)
    if estimate is not None:
        return estimate

    observations, _, frame, _, valid = prepare(sample, NORMAL, dtype, fewest=1, spread=bandwidth)
    bandwidth = None if bandwidth is None else bandwidth / frame.scale
    arguments = in_precision((observations, bandwidth, valid & valid_bandwidth), dtype)
    table, binned, bandwidth = _estimate(kernel, grid_size, *arguments)
    if is_traced(table):
        # No warning can be given here, and a grid that is too coarse must not pass in silence.
        is_fine = table.nodes[1] - table.nodes[0] <= bandwidth
        table = table._replace(heights=jnp.where(is_fine, table.heights, jnp.nan))
        frame = in_precision(frame, dtype)
        return KernelDensity(table, frame, bandwidth * frame.scale, unit, binned, kernel)
    nodes = on_host(table.nodes)
    bandwidth = float(bandwidth)
    if nodes[1] - nodes[0] > bandwidth:
        warn(
            "The grid is coarser than the bandwidth, so the estimate is smoother than asked. "
            "Raise grid_size, or remove far outliers."
        )
    return KernelDensity(table, frame, bandwidth * frame.scale, unit, binned, kernel)
