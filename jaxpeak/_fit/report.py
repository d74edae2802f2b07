"""From a fixed point to estimates, their uncertainty and the background's distribution.

The functions take the model and EM's final state, and give the fields of an `Answer` in standard
units. The errors rest on the influence, which is the derivative of each estimate in the share of
each cell. The manual explains it in docs/method.md, under "Errors and intervals".

The summary holds the sample's shares in the cells of a mesh, which are short stretches of the line.
Standard units are the data's own, less a centre and divided by a scale. The window is the range
that the model covers. Its ends are hard edges if the data were cut off there, and else soft. Spikes
(far too common values) and strays (far outliers) were set aside before the fit. A slot is a
component's index in the model. A core is the part of a component that is reported: for a skewed or
heavy-tailed normal, the plain normal at its summit. A line is a narrow peak of a spectrum, and its
continuum is the smooth background.
"""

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

# The background keeps this share of one value beyond each end of the window, so that no value is
# impossible in a model that uses it.
_BEYOND_SOFT_END = 0.02
# Beyond a hard edge, that share is next to nothing.
_BEYOND_HARD_EDGE = 1e-6
# Newton's step is trusted if it is under this share of a standard error.
_TRUSTED_STEP_ERRORS = 0.3
# A component that is this many times as wide as a line is part of its continuum.
_CONTINUUM_WIDTHS = 3.0


class Reported(NamedTuple):
    """The reported peaks, in rows, and the model around them."""

    estimates: Array  # (peaks, parameters + 1): the family's parameters, then the mass.
    remaining: Array  # Newton's step from the estimates to the exact fixed point.
    theta: Array  # The unconstrained parameters, in the user's family.
    cores: Array  # (peaks, cells): the peaks' shares of the cells.
    fitted: Array  # (components + 1, cells): the shares of every component and the background.


def with_influence(
    model: MeshModel, fixed_point: FixedPoint, held: Array, state: MeshState, slots: Array
) -> tuple[Reported, Array]:
    """Return the peaks in `slots`, and the influence (peaks, parameters + 1, cells).

    The influence is the derivative of their estimates in the shares of the cells. `held` gives the
    entries of `theta` that cannot move.
    """
    point, unravel = ravel_pytree(state)
    structure = fixed_point.structure
    shares = model.summary.shares

    # Each component's density depends on its own few parameters alone. Differentiating it once,
    # here, leaves the many reverse passes below only products to take.
    def densities(shift: Array) -> tuple[Any, Any]:
        shifted = model.densities(state.theta + shift[None], structure.free_form)
        return shifted, shifted  # One copy is differentiated, and the other is kept as it is.

    # One shift moves all components at once, which gives each one's derivative in its own `theta`.
    slopes, at_point = jax.jacfwd(densities, has_aux=True)(jnp.zeros_like(state.theta[0]))
    slopes = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), slopes)

    def equations(point: jax.Array, shares: Array) -> tuple[Array, Array]:
        """Return, twice, the residual that is zero at EM's fixed point."""
        moved = unravel(point)
        shift = moved.theta - state.theta
        # These are the log-densities and the scores, to first order in the shift.
        nearby = [
            x + jnp.einsum("k...p,kp->k...", s, shift)
            for x, s in zip(at_point, slopes, strict=True)
        ]
        stepped, _ = fixed_point_map(
            model.with_summary(shares=shares), fixed_point, held, moved, nearby
        )
        residual = point - ravel_pytree(stepped)[0]
        # One copy is differentiated, and `has_aux` hands back the value of the other.
        return residual, residual

    def estimates(point: jax.Array, shares: Array) -> tuple[Array, Reported]:
        """Return the estimates, to be differentiated, and all that is reported with them."""
        state = unravel(point)
        moved = model.with_summary(shares=shares)
        chosen = state.theta[slots], state.log_mass[slots], structure.free_form[slots]
        theta, cores = cores_of(moved, *chosen, jax.vmap(moved.cell_shares)(*chosen))
        found = estimates_of(moved, theta, cores)
        return found, Reported(
            estimates=found,
            remaining=0 * found,  # It is filled in below, once the derivatives are known.
            theta=theta,
            cores=cores,
            fitted=model.expect(state, structure, at_point).allocation.fitted,
        )

    # The estimates depend on the shares directly, and through the state. The implicit function
    # theorem gives the second part.
    equation_slopes, residual = jax.jacrev(equations, (0, 1), has_aux=True)(point, shares)
    by_state, by_shares = equation_slopes
    estimate_slopes, reported = jax.jacrev(estimates, (0, 1), has_aux=True)(point, shares)
    through_state, directly = estimate_slopes
    # A component that lies in a pool (cells of which only the total is seen) has directions in
    # which nothing changes. A tiny ridge keeps the matrix invertible.
    by_state += jnp.finfo(point.dtype).eps * jnp.eye(point.size, dtype=point.dtype)
    # The adjoint (state, estimates) is how far the estimates fall per unit of each residual.
    adjoint = solve(by_state.T, through_state.reshape(-1, point.size).T)
    reported = reported._replace(
        remaining=-without_gradient(residual @ adjoint).reshape(len(slots), -1)
    )
    return reported, directly - (adjoint.T @ by_shares).reshape(directly.shape)


def finished(spec: FamilySpec, reported: Reported, stderr: Array) -> jax.Array:
    """Return the estimates at the fixed point itself, wherever the loop stopped short of it."""
    is_trusted = jnp.abs(reported.remaining) <= _TRUSTED_STEP_ERRORS * stderr
    *params, mass = reported.estimates.T
    *steps, mass_step = jnp.where(is_trusted, reported.remaining, 0).T
    # Each parameter moves on its unbounded scale, since a width with a large error could otherwise
    # step past zero.
    moved = [
        allowed.bound(allowed.unbound(x) + step * allowed.slope(x))
        for allowed, x, step in zip(spec.ranges, params, steps, strict=True)
    ]
    return jnp.stack([*moved, jnp.minimum(mass + mass_step, 1)], axis=1)


def _other_lines(model: MeshModel, fitted: Array, slots: Array) -> Array:
    """Return the shares (peaks, cells) of the other components that are about as narrow as each."""
    components = fitted[:-1]
    heights = divide(components, model.summary.cells.width[None]).max(axis=1)
    # A component's width is taken as its mass over its height.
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

    The measures are the sandwich standard error, the paper's (which takes all but the peak as
    known), and the sensitivity: how far an estimate would move if some of the values that the peak
    shares were wrongly assigned, together with the doubt about the model.
    """
    summary = model.summary
    spec = model.components.spec
    fitted = reported.fitted
    stderr = sandwich(influence, summary.shares, summary.variances)
    mass = reported.estimates[:, -1]
    covered = 1 / summary.whole  # The share of the sample that is neither spikes nor strays.
    # How many values are spikes or strays is random too, which adds a binomial variance to mass.
    set_aside = jnp.zeros_like(stderr).at[:, -1].set(mass**2 * (1 - covered) / summary.size)
    # The sandwich takes its residuals from the fit, which leaves them too small in a small peak.
    # So two degrees of freedom are taken off the number of its values.
    count = jnp.maximum(mass * summary.size / covered, 3)
    small_sample_factor = count / (count - 2)
    stderr = root(stderr**2 * small_sample_factor[:, None] + set_aside)

    responsibility = divide(fitted[slots], fitted.sum(axis=0)[None])
    # The sensitivity measures how much the estimates rest on the values that a peak shares with
    # other parts. A continuum passes under the peak without any further assumption, so only the
    # background's bumps count.
    bumps = jnp.abs(fitted[-1] - fitted[-1].sum() * model.exponential(state.log_slope))
    others = (fitted[:-1].sum(axis=0) + bumps)[None] - fitted[slots]
    lines = _other_lines(model, fitted, slots)
    neighbours = jnp.where(summary.is_window, lines, others)
    shared = jnp.where(summary.observed[None], responsibility * neighbours, 0)
    shared_with_lines = jnp.where(summary.observed[None], responsibility * lines, 0)
    in_core = jnp.minimum(divide(reported.cores, fitted.sum(axis=0)[None]), 1)
    paper = paper_stderr(
        spec, reported.theta, mass / covered, model.points, in_core, summary.shares, summary.size
    )
    # `exposure` is the part of the sensitivity that comes from the shared values.
    exposure = sensitivity(influence, shared)
    model_variance = jnp.diagonal(model_covariance, axis1=1, axis2=2)
    spread = Spread(stderr, paper, root(exposure**2 + model_variance))
    spread = spread.allowing_for_limits(spec, state.theta[slots, : len(spec.names)])
    weights = jnp.broadcast_to(summary.variances[None], shared.shape)
    sampling_covariance = covariance(influence, weights, spread.stderr)
    overlap_covariance = covariance(influence, shared, exposure)

    # Unlike the mass, the area also varies with the total.
    # It is their product, so its influence is that on the mass, centred, plus the mass itself.
    on_mass = influence[:, -1]
    through_total = mass * covered - on_mass @ summary.shares / summary.shares.sum()
    on_area = on_mass + through_total[:, None]
    # Under a smooth continuum, only the values that are shared with other lines add doubt.
    net_variance = (
        on_area**2 @ summary.variances * small_sample_factor + model_covariance[:, -1, -1]
    )
    net_error = root(net_variance + sensitivity(influence, shared_with_lines)[:, -1] ** 2)
    total_covariance = model_covariance + sampling_covariance + overlap_covariance
    return spread, correlation(total_covariance), net_error


def misfit(model: MeshModel, reported: Reported) -> Array:
    """Return the mean squared residual of the cells under the first peak, in their own errors."""
    summary = model.summary
    residuals = summary.pooled(summary.shares - reported.fitted.sum(axis=0))
    squares = divide(residuals**2, summary.pooled(summary.variances))
    weights = jnp.where(summary.in_window, reported.cores[0], 0)
    return divide(weights @ squares, weights.sum())


def background_table(model: MeshModel, reported: Reported, used: Array) -> DensityTable:
    """Return the density of all that is not a reported peak, as a table.

    That is the background, the other components, the peaks' tails, and the spikes and strays.
    """
    summary = model.summary
    cells = model.summary.cells
    # `used` (peaks,) marks the rows that hold a reported peak. `rest` is what their cores leave.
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
    """Return the log-likelihood per value of the shares `fitted` (components + 1, cells)."""
    summary = model.summary
    # A censored value has a probability in place of a density.
    density = divide(
        summary.pooled(fitted.sum(axis=0)),
        jnp.where(summary.in_window, summary.pooled(summary.cells.width), 1),
    )
    # Dividing by `whole` makes it a density of the whole sample, with its spikes and strays.
    return summary.shares @ jnp.log(jnp.where(summary.shares > 0, density, 1) / summary.whole)
