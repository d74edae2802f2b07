"""`log_likelihood`: the paper's working log-likelihood on its own, for any parameters.

It takes a sample, a peak and the background's weights, and returns one number. Where far values
make the grid too coarse, the gaps between them are closed first. The manual explains it in
docs/paper.md, under "The algorithms".
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import unit_of
from jaxpeak._data.checking.options import (
    check_family,
    check_kernel,
    parameter_values,
    positive_number,
    real_number,
)
from jaxpeak._data.checking.sample import as_sample, require
from jaxpeak._family.spec import FamilySpec
from jaxpeak._paper.density import GRID_SIZE, LARGEST_GRID, check_grid_size
from jaxpeak._paper.observations import Observations, beside_observations, is_large, prepare
from jaxpeak._plugin.kde import (
    KERNELS,
    fft_background,
    grid_over,
)
from jaxpeak._plugin.steps import e_step
from jaxpeak._runtime.arrays import Array, in_precision, is_traced, namespace, working_dtype
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh

# A grid serves with this many nodes in a bandwidth. The log-likelihood is then right to about 1e-3.
_FEWEST_NODES_PER_BANDWIDTH = 2
# The grid that takes the place of a coarser one has at least this many nodes in a bandwidth.
_FINE_NODES_PER_BANDWIDTH = 4
# The host judges the grid by this share of the bandwidth, so that round-off cannot make the
# compiled program refuse a grid that the host accepted.
_CAUTIOUS_BANDWIDTH_SHARE = 0.999


def _with_gaps_closed(values: Array, reach: Array) -> Array:
    """Return the values with no gap wider than `reach`, across which no kernel is felt anyway."""
    order = jnp.argsort(values)
    gaps = jnp.minimum(jnp.diff(values[order]), reach)
    return jnp.zeros_like(values).at[order[1:]].set(jnp.cumsum(gaps))


def _is_fine_enough(values: Array, bandwidth: Array, kernel: str, size: int) -> Array:
    """Return whether a grid of `size` nodes over the values resolves the bandwidth."""
    _, spacing = grid_over(values.min(), values.max(), bandwidth, kernel, size)
    return _FEWEST_NODES_PER_BANDWIDTH * spacing <= bandwidth


def _background(
    kernel: str, size: int, closes_gaps: bool, values: Array, weights: Array, bandwidth: Array
) -> Array:
    """Return the background's density at the values; or NaN, if no grid is fine enough."""
    if closes_gaps:
        radius = KERNELS[kernel].radius
        values = _with_gaps_closed(values, radius * bandwidth)
        # That is enough nodes even if every value lies alone.
        needed = _FINE_NODES_PER_BANDWIDTH * radius * (values.size + 2)
        size = min(max(size, 1 << int(needed).bit_length()), LARGEST_GRID)
    grid = fft_background(values, bandwidth, kernel, size)
    density = grid.density(grid.collect(weights))
    return jnp.where(_is_fine_enough(values, bandwidth, kernel, size), density, jnp.nan)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _mean_log_density(
    spec: FamilySpec,
    kernel: str,
    size: int,
    closes_gaps: bool | None,
    observations: Observations,
    params: dict[str, Array],
    mass: Array,
    background_weights: Array,
    bandwidth: Array,
) -> Array:
    """Return the working log-likelihood in standard units, as a mean over the observations.

    `closes_gaps` says whether the plain grid is too coarse. It is None if that is known only when
    the program runs.
    """
    values = observations.values
    shares = observations.shares
    given = values, jnp.where(shares > 0, shares * background_weights, 0), bandwidth
    plain = functools.partial(_background, kernel, size, False)
    closed = functools.partial(_background, kernel, size, True)
    if closes_gaps is None:
        is_fine = _is_fine_enough(values, bandwidth, kernel, size)
        background = jax.lax.cond(is_fine, plain, closed, *given)
    else:
        background = closed(*given) if closes_gaps else plain(*given)
    peak = mass * jnp.exp(spec.log_prob(params, values))
    _, _, mixture = e_step(peak[None], (1 - mass) * background)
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
    """Return the FFT plug-in log-likelihood, as a mean over the values.

    It is differentiable in every number that it takes.

    Args:
        y: The sample.
        params: The peak's parameters (theta), apart from those that `family` holds fixed.
        mass: The peak's mass (pi_0).
        background_weights: Each value's weight in the background (omega), on any scale.
            Default: equal weights.

    The other options are those of `kde`. Where far values leave `grid_size` nodes too few for the
    bandwidth, a finer grid is used. Under a transformation, bad input gives NaN.

    >>> import jax, jaxpeak
    >>> y = [0.1, -0.3, 0.4, 0.0, 9.0]
    >>> def at(loc):
    ...     return jaxpeak.log_likelihood(y, {"loc": loc, "scale": 0.3}, 0.8, bandwidth=1.0)
    >>> bool(jax.grad(at)(-0.2) > 0)
    True
    """
    sample = as_sample(y, counts, weights)
    unit = unit_of(y)
    spec, family = check_family(family, unit)
    if sorted([*params, *family.fixed]) != sorted(spec.names):
        free_names = ", ".join(name for name in spec.names if name not in family.fixed)
        raise ValueError(
            f"params must have exactly the keys {free_names}; got {', '.join(params)}."
        )
    params = parameter_values(spec, params, unit) | family.fixed
    mass = real_number(mass, "mass")
    dtype = working_dtype(sample.values)
    bandwidth, valid = positive_number(bandwidth, "bandwidth", unit)
    valid &= require((mass >= 0) & (mass <= 1), "mass must lie between 0 and 1.")
    for name, allowed in zip(spec.names, spec.ranges, strict=True):
        valid &= require(allowed.contains(params[name]), f"{name} must lie in {tuple(allowed)}.")
    in_chunks = is_large(sample) and background_weights is None
    observations, _, frame, _, usable = prepare(
        sample, spec, dtype, fewest=1, spread=bandwidth, in_chunks=in_chunks
    )

    if background_weights is None:
        omega = namespace(observations).ones_like(observations.shares)
    else:
        length = observations.shares.size
        omega = beside_observations(y, sample, background_weights, "background_weights", length)
        xp = namespace(omega, observations)
        omega = xp.where(observations.shares > 0, omega, 0)
        valid &= require(
            xp.all((omega >= 0) & (omega < xp.inf)) & (xp.any(omega > 0) | (mass == 1)),
            "background_weights must be finite, not negative, and not all zero.",
        )
    bandwidth = observations.reference_bandwidth() if bandwidth is None else bandwidth / frame.scale
    arguments = observations, spec.standardise(params, frame), mass, omega, bandwidth
    kernel = check_kernel(kernel)
    grid_size = check_grid_size(grid_size)
    arguments = in_precision(arguments, dtype)
    cautious_bandwidth = _CAUTIOUS_BANDWIDTH_SHARE * bandwidth
    is_fine = _is_fine_enough(observations.values, cautious_bandwidth, kernel, grid_size)
    closes_gaps = None if is_traced(is_fine) else not is_fine
    standard = _mean_log_density(spec, kernel, grid_size, closes_gaps, *arguments)
    if closes_gaps and not is_traced(standard) and np.isnan(standard):
        raise ValueError(
            "The bandwidth is too small for a grid to cover so many scattered values. Give a "
            "larger one, or remove the far values."
        )
    log_scale = in_precision(namespace(frame).log(frame.scale), dtype)
    return jnp.where(valid & usable, standard - log_scale, jnp.nan)
