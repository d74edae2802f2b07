"""The distribution that `kde` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._numerics.arrays import Array, constant, is_traced, usual_promotion
from jaxpeak._numerics.units import Frame
from jaxpeak._results.distributions import Table, Tabulated

# Below this many units of round-off times its largest value, the FFT's estimate is mostly noise.
_NOISE = 1e3
# Values for which the direct sum is taken at a time, times nodes; this bounds its memory.
_TERMS_AT_A_TIME = 1 << 22


def _direct_sum(z: Array, nodes: Array, binned: Array, bandwidth: Array) -> Array:
    """The logarithm of the binned Gaussian estimate, which no distance can underflow."""
    terms = jax.scipy.stats.norm.logpdf(z[..., None], nodes, bandwidth[..., None])
    weighted = terms + jnp.log(jnp.where(binned > 0, binned, 1))
    return jax.nn.logsumexp(jnp.where(binned > 0, weighted, -jnp.inf), axis=-1)


@jax.jit
def _in_batches(z: Array, nodes: Array, binned: Array, bandwidth: Array) -> Array:
    """`_direct_sum` for values with one leading axis more than the batch of estimates."""
    batch = max(_TERMS_AT_A_TIME // nodes.size, 1)
    one = jax.checkpoint(lambda z: _direct_sum(z, nodes, binned, bandwidth))
    return jax.lax.map(one, z, batch_size=min(batch, len(z)))


class KernelDensity(Tabulated):
    """A kernel estimate by FFT, whose `log_prob` stays right where the FFT sees only round-off."""

    pytree_data_fields = ("binned",)
    pytree_aux_fields = ("kernel",)

    def __init__(
        self, table: Table, frame: Frame, bandwidth: Array, unit: Unit, binned: Array, kernel: str
    ) -> None:
        self.binned, self.kernel = binned, kernel
        super().__init__(table, frame, bandwidth, unit)

    @usual_promotion()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        by_fft = super().log_prob(value)
        if self.kernel != "gaussian" or not by_fft.size:  # Other kernels do end.
            return by_fft
        log_scale, dtype = self.log_scale.astype(by_fft.dtype), by_fft.dtype
        noise = _NOISE * jnp.finfo(dtype).eps * self.table.heights.max(axis=-1)
        faint = constant(by_fft + log_scale < jnp.log(noise))
        z = jnp.broadcast_to(jnp.asarray(self.standardise(value), dtype), by_fft.shape)
        parts = self.table.nodes, self.binned, self.bandwidth / self.frame.scale
        parts = jax.tree.map(lambda x: jnp.asarray(x, dtype), parts)
        if is_traced(faint) or is_traced(z, parts) or self.batch_shape:
            if z.shape[z.ndim - len(self.batch_shape) :] != self.batch_shape:
                direct = _direct_sum(z, *parts)
            else:
                direct = _in_batches(z.reshape(-1, *self.batch_shape), *parts).reshape(z.shape)
            return jnp.where(faint, direct - log_scale, by_fft)
        faint, result = np.asarray(faint), np.array(by_fft)
        if faint.any():
            result[faint] = _in_batches(np.asarray(z)[faint], *parts) - log_scale
        return jnp.asarray(result)
