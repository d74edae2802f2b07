"""Quantiles of a fitted peak, with intervals by the delta method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.quantiles import has_icdf, invert_cdf
from jaxpeak._family.spec import FamilySpec
from jaxpeak._runtime.arrays import (
    Array,
    Params,
    in_precision,
    namespace,
    root,
    usual_promotion,
    working_dtype,
)
from jaxpeak._runtime.rowwise import rowwise

# Slopes are central differences, since NumPyro's distribution functions lack some derivatives.
# The step is this share of the parameter's error, and large enough to outweigh round-off.
_STEP_SHARE = 0.2
_LEAST_STEP = 1e-3
# Quantiles at a time. They are few, since one that needs bisection is slow and most calls want one.
_AT_A_TIME = 32


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _in_rows(spec: FamilySpec, rows: tuple[Params, Params, Array, Array]) -> tuple[Array, Array]:
    params, errors, correlation, q = rows
    count = len(spec.names)
    # Rows are the estimate, a step up in each parameter, and a step down in each.
    signs = jnp.concatenate([jnp.zeros((1, count)), jnp.eye(count), -jnp.eye(count)])
    signs = signs[..., None].astype(q.dtype)
    moved = {}
    per_step = []
    for i, (name, allowed) in enumerate(zip(spec.names, spec.ranges, strict=True)):
        error = errors[name] * allowed.slope(params[name])
        step = jax.lax.stop_gradient(jnp.clip(_STEP_SHARE * error, _LEAST_STEP, _STEP_SHARE))
        moved[name] = allowed.bound(allowed.unbound(params[name]) + signs[:, i] * step)
        per_step.append(error / (2 * step))
    peaks = spec.build(moved)
    found = peaks.icdf(q) if has_icdf(spec.distribution, spec.names) else invert_cdf(peaks, q)
    found = spec.support.unbound(found)
    shifts = jnp.moveaxis((found[1 : count + 1] - found[count + 1 :]) * jnp.stack(per_step), 0, -1)
    variance = (shifts[..., None] * correlation * shifts[..., None, :]).sum(axis=(-1, -2))
    return found[0], root(variance)


def quantile_and_margin(
    spec: FamilySpec, params: Params, errors: Params, correlation: Array, q: Array
) -> tuple[Array, Array]:
    """In standard units, on the scale on which the family's support is unbounded."""
    xp = namespace(params, errors, correlation, q)
    matrix = correlation.shape[-2:]
    shape = np.broadcast_shapes(q.shape, correlation.shape[:-2])
    params, errors, q = jax.tree.map(
        lambda x: xp.broadcast_to(x, shape).ravel(), (params, errors, q)
    )
    correlation = xp.broadcast_to(correlation, shape + matrix).reshape(-1, *matrix)
    found = rowwise(functools.partial(_in_rows, spec), (params, errors, correlation, q), _AT_A_TIME)
    return jax.tree.map(lambda x: x.reshape(shape), found)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _normal_scores(spec: FamilySpec, params: Params, z: Array) -> Array:
    return jax.scipy.special.ndtri(spec.build(params).cdf(z))


def normal_scores(spec: FamilySpec, params: Params, z: Array) -> Array:
    """Of a column of values in the family's support, under one peak; all in standard units."""
    params, z = in_precision((params, z), working_dtype(z))
    return rowwise(functools.partial(_normal_scores, spec, params), z)
