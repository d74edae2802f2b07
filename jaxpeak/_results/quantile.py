"""Quantiles of a fitted peak, with intervals by the delta method."""

import functools

import jax
import jax.numpy as jnp

from jaxpeak._family.quantiles import has_icdf, invert_cdf
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, root, usual_promotion

# Slopes are central differences, since NumPyro's distribution functions lack some derivatives.
# The step is this share of the parameter's error, and large enough to outweigh round-off.
_STEP_SHARE, _LEAST_STEP = 0.2, 1e-3


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def quantile_and_margin(
    spec: FamilySpec,
    params: dict[str, Array],
    errors: dict[str, Array],
    correlation: Array,
    q: Array,
) -> tuple[Array, Array]:
    """In standard units, on the scale on which the family's support is unbounded."""
    count = len(spec.names)
    shape = jnp.broadcast_shapes(q.shape, correlation.shape[:-2])
    # Rows are the estimate, a step up in each parameter, and a step down in each.
    signs = jnp.concatenate([jnp.zeros((1, count)), jnp.eye(count), -jnp.eye(count)])
    signs = signs.reshape(*signs.shape, *[1] * len(shape)).astype(q.dtype)
    moved, per_step = {}, []
    for i, (name, allowed) in enumerate(zip(spec.names, spec.ranges, strict=True)):
        error = errors[name] * allowed.slope(params[name])
        step = jax.lax.stop_gradient(jnp.clip(_STEP_SHARE * error, _LEAST_STEP, _STEP_SHARE))
        row = allowed.bound(allowed.unbound(params[name]) + signs[:, i] * step)
        moved[name] = jnp.broadcast_to(row, (len(signs), *shape))
        per_step.append(jnp.broadcast_to(error / (2 * step), shape))
    peaks = spec.build(moved)
    found = peaks.icdf(q) if has_icdf(spec.distribution, spec.names) else invert_cdf(peaks, q)
    found = spec.support.unbound(found)
    shifts = jnp.moveaxis((found[1 : count + 1] - found[count + 1 :]) * jnp.stack(per_step), 0, -1)
    variance = (shifts[..., None] * correlation * shifts[..., None, :]).sum(axis=(-1, -2))
    return found[0], root(variance)
