"""`kde` and `log_likelihood`: the paper's building blocks on their own."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import Unit, on_host, unit_of
from jaxpeak._data.checking.options import (
    check_family,
    check_kernel,
    parameter_values,
    positive_number,
    real_number,
    whole_number,
)
from jaxpeak._data.checking.sample import Sample, alongside, as_sample, require
from jaxpeak._em.background import fft_background, grid_over, smoother
from jaxpeak._em.steps import e_step
from jaxpeak._family.probe import NORMAL
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, in_precision, is_traced, namespace, working_dtype
from jaxpeak._numerics.blas import on_one_blas_thread
from jaxpeak._numerics.devices import on_any_mesh
from jaxpeak._numerics.grid import BLOCK, convolve, linear_bin_on_host
from jaxpeak._numerics.status import warn
from jaxpeak._numerics.units import Frame
from jaxpeak._paper.density import KernelDensity
from jaxpeak._paper.observations import Observations, is_large, prepare, reference_bandwidth
from jaxpeak._results.distributions import Table, without_tails

# With the normal-reference bandwidth, 1024 nodes put about ten in each bandwidth.
GRID_SIZE = 1024
# Fewer nodes cannot hold a kernel, and float32 cannot place values on many more.
_SMALLEST_GRID, _LARGEST_GRID = 16, 1 << 20


def check_grid_size(grid_size: Any) -> int:
    return whole_number(grid_size, "grid_size", _SMALLEST_GRID, _LARGEST_GRID)


def _bandwidth_or_rule(observations: Observations, bandwidth: Array | None) -> Array:
    return observations.reference_bandwidth() if bandwidth is None else bandwidth


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate(
    kernel: str, size: int, observations: Observations, bandwidth: Array | None, valid: Array
) -> tuple[Table, Array, Array]:
    bandwidth = _bandwidth_or_rule(observations, bandwidth)
    grid = fft_background(observations.values, bandwidth, kernel, size)
    binned = grid.collect(observations.shares)
    table = without_tails(grid.nodes, convolve(binned, grid.spectrum))
    table = table._replace(heights=jnp.where(valid, table.heights, jnp.nan))
    return table, binned, bandwidth


@functools.partial(jax.jit, static_argnums=0)
def _smooth(kernel: str, binned: Array, spacing: Array) -> Table:
    """The estimate from shares on a grid that starts at zero, in units of the bandwidth."""
    nodes, spectrum = smoother(0.0, spacing, jnp.ones_like(spacing), kernel, binned.size)
    return without_tails(nodes, convolve(binned, spectrum))


def _estimate_on_host(
    sample: Sample, bandwidth: Array | None, kernel: str, size: int, dtype: np.dtype, unit: Unit
) -> KernelDensity | None:
    """A shortcut for a large plain array, which needs no padding. None for any other sample."""
    plain = sample.counts is None and sample.weights is None and sample.values.size > BLOCK
    if not plain or is_traced(sample, bandwidth):
        return None
    values = on_host(sample.values)
    with np.errstate(all="ignore"):
        if bandwidth is None:
            bandwidth = reference_bandwidth(values.var(), values.size)
        first, spacing = grid_over(values.min(), values.max(), bandwidth, kernel, size)
    if not (0 < spacing < bandwidth < np.inf and first + spacing > first):
        return None  # Missing values, or something to warn of.
    binned = linear_bin_on_host(values, first, spacing, size) / values.size
    table = _smooth(kernel, *in_precision((binned, spacing / bandwidth), dtype))
    return KernelDensity(table, Frame(first, bandwidth), bandwidth, unit, binned, kernel)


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
    """A weighted kernel density estimate by FFT, as a NumPyro distribution.

    The result has `log_prob`, `cdf`, `sample` and `bandwidth`. The options are those of
    `plugin_em`. Under a transformation, bad input gives a density of NaN.

    >>> import jaxpeak
    >>> density = jaxpeak.kde([-1.0, 0.0, 1.0], bandwidth=0.3)
    >>> print(f"{density.cdf(0.0):.3f}")
    0.500
    """
    sample, kernel = as_sample(y, counts, weights), check_kernel(kernel)
    unit = unit_of(y)
    dtype, grid_size = working_dtype(sample.values), check_grid_size(grid_size)
    bandwidth, valid_bandwidth = positive_number(bandwidth, "bandwidth", unit)
    if (
        estimate := _estimate_on_host(sample, bandwidth, kernel, grid_size, dtype, unit)
    ) is not None:
        return estimate
    observations, frame, _, valid = prepare(sample, NORMAL, dtype, fewest=1, spread=bandwidth)
    bandwidth = None if bandwidth is None else bandwidth / frame.scale
    arguments = in_precision((observations, bandwidth, valid & valid_bandwidth), dtype)
    table, binned, bandwidth = _estimate(kernel, grid_size, *arguments)
    if is_traced(table):
        frame = in_precision(frame, dtype)
        return KernelDensity(table, frame, bandwidth * frame.scale, unit, binned, kernel)
    nodes, bandwidth = on_host(table.nodes), float(bandwidth)
    if nodes[1] - nodes[0] > bandwidth:
        warn(
            "The grid is coarser than the bandwidth, so the estimate is smoother than asked. "
            "Raise grid_size, or remove far outliers."
        )
    return KernelDensity(table, frame, bandwidth * frame.scale, unit, binned, kernel)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _mean_log_density(
    spec: FamilySpec,
    kernel: str,
    size: int,
    observations: Observations,
    params: dict[str, Array],
    mass: Array,
    background_weights: Array,
    bandwidth: Array | None,
) -> Array:
    values, shares, *_ = observations
    grid = fft_background(values, _bandwidth_or_rule(observations, bandwidth), kernel, size)
    weights = jnp.where(shares > 0, shares * background_weights, 0)
    background = (1 - mass) * grid.density(grid.collect(weights))
    _, _, mixture = e_step((mass * jnp.exp(spec.log_prob(params, values)))[None], background)
    return shares @ jnp.log(mixture)


@on_one_blas_thread
@on_any_mesh
def log_likelihood(
    y: Any,
    params: Mapping[str, Any],
    mass: Any,
    background_weights: Any = None,
    *,
    family: Any = dist.Normal,
    counts: Any = None,
    weights: Any = None,
    bandwidth: Any = None,
    kernel: str = "gaussian",
    grid_size: int = GRID_SIZE,
) -> Array:
    """The FFT plug-in log-likelihood, as a mean over the values; differentiable in every number.

    Args:
        y: The sample.
        params: The peak's parameters (theta), apart from those that `family` holds fixed.
        mass: The peak's mass (pi_0).
        background_weights: Each value's weight in the background (omega), on any scale.
            Default: equal weights.

    The other options are those of `plugin_em`. Under a transformation, bad input gives NaN.

    >>> import jax, jaxpeak
    >>> y = [0.1, -0.3, 0.4, 0.0, 9.0]
    >>> def at(loc):
    ...     return jaxpeak.log_likelihood(y, {"loc": loc, "scale": 0.3}, 0.8, bandwidth=1.0)
    >>> bool(jax.grad(at)(-0.2) > 0)
    True
    """
    sample, unit = as_sample(y, counts, weights), unit_of(y)
    spec, family = check_family(family, unit)
    if sorted([*params, *family.fixed]) != sorted(spec.names):
        loose = ", ".join(name for name in spec.names if name not in family.fixed)
        raise ValueError(f"params must have exactly the keys {loose}; got {', '.join(params)}.")
    params = parameter_values(spec, params, unit) | family.fixed
    mass, dtype = real_number(mass, "mass"), working_dtype(sample.values)
    bandwidth, valid = positive_number(bandwidth, "bandwidth", unit)
    valid &= require((mass >= 0) & (mass <= 1), "mass must lie between 0 and 1.")
    for name, allowed in zip(spec.names, spec.ranges, strict=True):
        valid &= require(allowed.contains(params[name]), f"{name} must lie in {tuple(allowed)}.")
    in_chunks = is_large(sample) and background_weights is None
    observations, frame, _, usable = prepare(
        sample, spec, dtype, fewest=1, spread=bandwidth, in_chunks=in_chunks
    )

    omega = alongside(sample.values, background_weights, "background_weights")
    if omega is None:
        omega = namespace(observations).ones_like(observations.shares)
    else:
        omega = omega.astype(float) if is_traced(omega) else on_host(omega)
        xp = namespace(omega, observations)
        omega = xp.where(
            observations.shares > 0, xp.pad(omega, (0, observations.shares.size - omega.size)), 0
        )
        valid &= require(
            xp.all((omega >= 0) & (omega < xp.inf)) & (xp.any(omega > 0) | (mass == 1)),
            "background_weights must be finite, not negative, and not all zero.",
        )
    bandwidth = None if bandwidth is None else bandwidth / frame.scale
    arguments = observations, spec.standardise(params, frame), mass, omega, bandwidth
    kernel, grid_size = check_kernel(kernel), check_grid_size(grid_size)
    standard = _mean_log_density(spec, kernel, grid_size, *in_precision(arguments, dtype))
    log_scale = in_precision(namespace(frame).log(frame.scale), dtype)
    return jnp.where(valid & usable, standard - log_scale, jnp.nan)
