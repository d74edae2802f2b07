"""The score by which one model is better than another, in units of log-likelihood."""

import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._search.model import Allocation, Model, State, Structure
from jaxpeak._search.overlap import above_floor, slicing_cost

# A component must beat the best bump that chance offers. It also pays the logarithm of its
# narrowness, since chance has that many more places to offer a narrow one. The background has one
# parameter more.
_COMPONENT_COST = 4.0
# The size at which a sample is small: it has few ways to show outliers but a free form or a
# background, which then cost less. Its misfit, likewise, says little about lumps.
_SMALL_SAMPLE = 20.0
# With no more than this share beyond a hard edge, both sides of a component's summit are seen.
_HARMLESS_CUT = 0.15
# A component needs this many values, or half of a smaller sample.
_FEWEST_VALUES = 3.5


def overdispersion(model: Model, log_likelihood: Array) -> Array:
    """How many times its misfit exceeds what chance leaves, which is about one for each cell."""
    cells = jnp.where(model.summary.shares > 0, 1 / model.summary.pool_sizes, 0).sum()
    return jnp.maximum(-2 * log_likelihood / (cells + _SMALL_SAMPLE), 1)


def tempered(model: Model, log_likelihood: Array) -> Array:
    """The quasi-likelihood, with its dispersion profiled out.

    Heaps, combs and lumps that no model can follow make every gain count for less.
    """
    dispersion = overdispersion(model, log_likelihood)
    return log_likelihood / dispersion * (1 + jnp.log(dispersion))


def _discount(size: Array) -> Array:
    return size / (size + _SMALL_SAMPLE)


def cost_of_parts(structure: Structure, size: Array) -> Array:
    """The part of a model's cost that is known before it is fitted."""
    count = structure.active.sum(dtype=size.dtype)
    background = jnp.where(structure.present[-1], _COMPONENT_COST + 1, 0)
    return _COMPONENT_COST * count + background * jnp.where(count > 0, _discount(size), 1)


def _narrowness_cost(summary: Summary, peaks: Array) -> Array:
    """The logarithm of how many places the window has for each of `peaks` (components, cells)."""
    shares = divide(peaks, peaks.sum(axis=1)[:, None])
    return jnp.log(jnp.maximum(shares**2 @ divide(summary.span.sum(), summary.span), 1)).sum()


def cost(model: Model, structure: Structure, state: State, allocation: Allocation) -> Array:
    """All that counts against a fitted model; infinite if it is not allowed."""
    summary, components, active = model.summary, model.components, structure.active
    seen = jnp.where(structure.present[:, None], above_floor(allocation.fitted, summary), 0)
    mass = seen[:-1].sum(axis=1)
    main = jnp.argmax(mass)
    forms = jnp.where(structure.free_form, components.form_costs(state.theta, main), 0)
    # An edge near its summit hides whether a component is skewed.
    unseen = 1 - divide(mass, allocation.fitted[:-1].sum(axis=1))
    skew = jnp.abs(components.skew(state.theta)) + jnp.maximum(unseen - _HARMLESS_CUT, 0)
    # Alone, a steep background pays for a component too, or any skewed hill could pass for it.
    alone = jnp.where(active.any(), 0, jnp.minimum(state.log_slope**2, _COMPONENT_COST))
    total = (
        alone
        + cost_of_parts(structure, summary.size)
        + allocation.cost
        + _narrowness_cost(summary, seen[:-1])
        + forms.sum() * _discount(summary.size)
        + components.split_cost * slicing_cost(seen, summary, skew)
        + components.cost_as_main(state.theta[main])
    )
    too_light = active & (mass * summary.size < jnp.minimum(_FEWEST_VALUES, summary.size / 2))
    allowed = ~too_light.any() & jnp.isfinite(total + allocation.log_likelihood)
    return jnp.where(allowed, total, jnp.inf)
