"""From a fixed point to estimates, their uncertainty and the background's distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._family.spec import FamilySpec
from jaxpeak._fit.em import FixedPoint, fixed_point_map
from jaxpeak._fit.model import MeshModel, MeshState
from jaxpeak._fit.peaks import cores_of, estimates_of
from jaxpeak._numerics.elimination import solve
from jaxpeak._results.distributions import DensityTable, tabulate
from jaxpeak._results.uncertainty import (
    Spread,
    correlation,
    covariance,
    paper_stderr,
    sandwich,
    sensitivity,
)
from jaxpeak._runtime.arrays import Array, divide, root, without_gradient

# The share of one value that the background keeps beyond each end of the window, so that no
# value is impossible in a model that uses it. Beyond a hard edge it is next to nothing.
_BEYOND_SOFT_END = 0.02
_BEYOND_HARD_EDGE = 1e-6
# Newton's step is trusted if it is under this share of a standard error.
_SHORT_STEP = 0.3
# A component that is this many times as wide as a line is part of its continuum.
_CONTINUUM_WIDTHS = 3.0


class Reported(NamedTuple):
    """The reported peaks, in rows, and the model around them."""

    estimates: Array
    remaining: Array  # Newton's step from there to the exact fixed point.
    theta: Array  # In the user's family.
    cores: Array  # Their shares of the cells.
    fitted: Array  # Those of every component, and of the background.


def with_influence(
    model: MeshModel, fixed_point: FixedPoint, held: Array, state: MeshState, slots: Array
) -> tuple[Reported, Array]:
    """The peaks in `slots`, and their estimates' derivatives in the shares of the cells."""
    point, unravel = ravel_pytree(state)
    structure = fixed_point.structure
    shares = model.summary.shares

    # Each component's density depends on its own few parameters alone. Differentiating it once,
    # here, leaves the many reverse passes below only products to take.
    def densities(shift: Array) -> tuple[Any, Any]:
        return (model.densities(state.theta + shift[None], structure.free_form),) * 2

    slopes, at_point = jax.jacfwd(densities, has_aux=True)(jnp.zeros_like(state.theta[0]))
    slopes = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), slopes)

    def equations(point: Array, shares: Array) -> tuple[Array, Array]:
        moved = unravel(point)
        shift = moved.theta - state.theta
        nearby = [
            x + jnp.einsum("k...p,kp->k...", s, shift)
            for x, s in zip(at_point, slopes, strict=True)
        ]
        stepped, _ = fixed_point_map(
            model.with_summary(shares=shares), fixed_point, held, moved, nearby
        )
        return (point - ravel_pytree(stepped)[0],) * 2

    def estimates(point: Array, shares: Array) -> tuple[Array, Reported]:
        state = unravel(point)
        moved = model.with_summary(shares=shares)
        chosen = state.theta[slots], state.log_mass[slots], structure.free_form[slots]
        theta, cores = cores_of(moved, *chosen, jax.vmap(moved.cell_shares)(*chosen))
        found = estimates_of(moved, theta, cores)
        return found, Reported(
            found,
            0 * found,
            theta,
            cores,
            model.expect(state, structure, at_point).allocation.fitted,
        )

    # The implicit function theorem.
    (by_state, by_shares), residual = jax.jacrev(equations, (0, 1), has_aux=True)(point, shares)
    (through, directly), reported = jax.jacrev(estimates, (0, 1), has_aux=True)(point, shares)
    # A component that lies in a pool has directions in which nothing changes.
    by_state += jnp.finfo(point.dtype).eps * jnp.eye(point.size, dtype=point.dtype)
    adjoint = solve(by_state.T, through.reshape(-1, point.size).T)
    reported = reported._replace(
        remaining=-without_gradient(residual @ adjoint).reshape(len(slots), -1)
    )
    return reported, directly - (adjoint.T @ by_shares).reshape(directly.shape)


def finished(spec: FamilySpec, reported: Reported, stderr: Array) -> Array:
    """The estimates at the fixed point itself, wherever the loop happened to stop short of it."""
    near = jnp.abs(reported.remaining) <= _SHORT_STEP * stderr
    *params, mass = reported.estimates.T
    *steps, of_mass = jnp.where(near, reported.remaining, 0).T
    # On its unbounded scale, since a width with a large error could otherwise step past zero.
    moved = [
        allowed.bound(allowed.unbound(x) + step * allowed.slope(x))
        for allowed, x, step in zip(spec.ranges, params, steps, strict=True)
    ]
    return jnp.stack([*moved, jnp.minimum(mass + of_mass, 1)], axis=1)


def _other_lines(model: MeshModel, fitted: Array, slots: Array) -> Array:
    """Return the shares (peaks, cells) of the other components that are about as narrow as each."""
    components = fitted[:-1]
    heights = divide(components, model.summary.cells.width[None]).max(axis=1)
    widths = divide(components.sum(axis=1), heights)
    is_line = widths[None] < _CONTINUUM_WIDTHS * widths[slots, None]
    return jnp.maximum(is_line.astype(fitted.dtype) @ components - fitted[slots], 0)


def uncertainty(
    model: MeshModel,
    state: MeshState,
    reported: Reported,
    influence: Array,
    slots: Array,
    model_covariance: Array,
) -> tuple[Spread, Array, Array]:
    """Return the measures of doubt, the correlation of the errors, and the error of the area.

    That last is a share of the total, and takes the continuum to be smooth under the peak.
    `model_covariance` is the covariance that the choice of model adds.
    """
    summary = model.summary
    spec = model.components.spec
    fitted = reported.fitted
    stderr = sandwich(influence, summary.shares, summary.variances)
    mass = reported.estimates[:, -1]
    covered = 1 / summary.whole
    # How many values are spikes or strays is random too.
    set_aside = jnp.zeros_like(stderr).at[:, -1].set(mass**2 * (1 - covered) / summary.size)
    # The sandwich takes its residuals from the fit, which leaves them too small in a small peak.
    count = jnp.maximum(mass * summary.size / covered, 3)
    few_values = count / (count - 2)
    stderr = root(stderr**2 * few_values[:, None] + set_aside)

    responsibility = divide(fitted[slots], fitted.sum(axis=0)[None])
    # A continuum passes under the peak without any further assumption.
    bumps = jnp.abs(fitted[-1] - fitted[-1].sum() * model.exponential(state.log_slope))
    others = (fitted[:-1].sum(axis=0) + bumps)[None] - fitted[slots]
    lines = _other_lines(model, fitted, slots)
    shared, with_lines = (
        jnp.where(summary.observed[None], responsibility * x, 0)
        for x in (jnp.where(summary.is_window, lines, others), lines)
    )
    in_core = jnp.minimum(divide(reported.cores, fitted.sum(axis=0)[None]), 1)
    paper = paper_stderr(
        spec, reported.theta, mass / covered, model.points, in_core, summary.shares, summary.size
    )
    exposure = sensitivity(influence, shared)
    spread = Spread(
        stderr, paper, root(exposure**2 + jnp.diagonal(model_covariance, axis1=1, axis2=2))
    )
    spread = spread.allowing_for_limits(spec, state.theta[slots, : len(spec.names)])
    weights = jnp.broadcast_to(summary.variances[None], shared.shape)
    parts = covariance(influence, weights, spread.stderr), covariance(influence, shared, exposure)

    # Unlike the mass, the area also varies with the total.
    of_mass = influence[:, -1]
    of_area = of_mass + (mass * covered - of_mass @ summary.shares / summary.shares.sum())[:, None]
    net_variance = of_area**2 @ summary.variances * few_values + model_covariance[:, -1, -1]
    net_error = root(net_variance + sensitivity(influence, with_lines)[:, -1] ** 2)
    return spread, correlation(sum(parts, model_covariance)), net_error


def misfit(model: MeshModel, reported: Reported) -> Array:
    """Return the mean squared residual of the cells under the first peak, in their own errors."""
    summary = model.summary
    residuals = summary.pooled(summary.shares - reported.fitted.sum(axis=0))
    squares = divide(residuals**2, summary.pooled(summary.variances))
    weights = jnp.where(summary.in_window, reported.cores[0], 0)
    return divide(weights @ squares, weights.sum())


def background_table(model: MeshModel, reported: Reported, used: Array) -> DensityTable:
    """All that is not a reported peak: background, other components, tails, spikes and strays."""
    summary = model.summary
    cells = model.summary.cells
    rest = reported.fitted[:-1].sum(axis=0) - used.astype(cells.width.dtype) @ reported.cores
    shares = reported.fitted[-1] + jnp.maximum(rest, 0)
    shares = jnp.where(summary.observed, shares, 0) + summary.spikes
    heights = divide(shares, cells.width)
    # Unused nodes repeat the last used one, and must repeat its height.
    nodes = jax.lax.cummax(jnp.where(cells.width > 0, jnp.arange(heights.size), 0))
    beyond = jnp.where(summary.hard_edges, _BEYOND_HARD_EDGE, _BEYOND_SOFT_END)
    tails = summary.strays + beyond * jnp.minimum(1 / summary.size, shares.sum())
    tails = tails / (tails.sum() + shares.sum())
    return tabulate(cells.centre[nodes], heights[nodes], summary.window.ends, tails)


def mean_log_density(model: MeshModel, fitted: Array) -> Array:
    summary = model.summary
    # A censored value has a probability in place of a density.
    density = divide(
        summary.pooled(fitted.sum(axis=0)),
        jnp.where(summary.in_window, summary.pooled(summary.cells.width), 1),
    )
    return summary.shares @ jnp.log(jnp.where(summary.shares > 0, density, 1) / summary.whole)
