"""Quantiles of a fitted peak with their errors by the delta method, and normal scores under it.

The functions take the peak's parameters in standard units, and give arrays in those units. The
manual explains the errors in docs/method.md, under "Errors and intervals".
"""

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
# The step is this share of the parameter's error, and never more than this itself.
_STEP_SHARE = 0.2
# The step is at least this large, so that it outweighs round-off.
_LEAST_STEP = 1e-3
# Only so many quantiles are found at a time, since bisection is slow and most calls want one.
_QUANTILES_AT_A_TIME = 32


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _in_rows(spec: FamilySpec, rows: tuple[Params, Params, Array, Array]) -> tuple[Array, Array]:
    """Return the quantile and its error for each of n rows, both as (n,).

    A row has its own parameters and their errors, each (n,) by name, their correlation (n,
    parameters, parameters), and its level `q` (n,).
    """
    params, errors, correlation, q = rows
    count = len(spec.names)
    # The quantile is found at the estimate, a step up in each parameter, and a step down in each.
    signs = jnp.concatenate([jnp.zeros((1, count)), jnp.eye(count), -jnp.eye(count)])
    signs = signs[..., None].astype(q.dtype)
    moved = {}
    errors_per_step = []
    for i, (name, allowed) in enumerate(zip(spec.names, spec.ranges, strict=True)):
        error = errors[name] * allowed.slope(params[name])
        step = jax.lax.stop_gradient(jnp.clip(_STEP_SHARE * error, _LEAST_STEP, _STEP_SHARE))
        moved[name] = allowed.bound(allowed.unbound(params[name]) + signs[:, i] * step)
        errors_per_step.append(error / (2 * step))
    peaks = spec.build(moved)
    found = peaks.icdf(q) if has_icdf(spec.distribution, spec.names) else invert_cdf(peaks, q)
    found = spec.support.unbound(found)
    differences = found[1 : count + 1] - found[count + 1 :]
    # This is how far one error in each parameter moves the quantile, as (n, parameters).
    shifts = jnp.moveaxis(differences * jnp.stack(errors_per_step), 0, -1)
    variance = (shifts[..., None] * correlation * shifts[..., None, :]).sum(axis=(-1, -2))
    return found[0], root(variance)


def quantile_and_margin(
    spec: FamilySpec, params: Params, errors: Params, correlation: Array, q: Array
) -> tuple[Array, Array]:
    """Return the peak's quantiles at `q` and their errors, broadcast over `q` and a batch.

    Both are in standard units, on the scale on which the family's support is unbounded.
    """
    xp = namespace(params, errors, correlation, q)
    matrix_shape = correlation.shape[-2:]
    shape = np.broadcast_shapes(q.shape, correlation.shape[:-2])
    params, errors, q = jax.tree.map(
        lambda x: xp.broadcast_to(x, shape).ravel(), (params, errors, q)
    )
    correlation = xp.broadcast_to(correlation, shape + matrix_shape).reshape(-1, *matrix_shape)
    found = rowwise(
        functools.partial(_in_rows, spec), (params, errors, correlation, q), _QUANTILES_AT_A_TIME
    )
    return jax.tree.map(lambda x: x.reshape(shape), found)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _normal_scores(spec: FamilySpec, params: Params, z: Array) -> Array:
    return jax.scipy.special.ndtri(spec.build(params).cdf(z))


def normal_scores(spec: FamilySpec, params: Params, z: Array) -> Array:
    """Return the standard normal values that have the same ranks as `z` has under one peak.

    `z` is a column of values in the family's support. It and `params` are in standard units.
    """
    params, z = in_precision((params, z), working_dtype(z))
    return rowwise(functools.partial(_normal_scores, spec, params), z)
