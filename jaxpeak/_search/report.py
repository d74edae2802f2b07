"""From a fixed point to estimates, their uncertainty and the background's distribution."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpeak._numerics.arrays import Array, divide, root
from jaxpeak._results.answer import as_estimates
from jaxpeak._results.distributions import Table, tabulate
from jaxpeak._results.uncertainty import Spread, paper_stderr, sandwich, sensitivity
from jaxpeak._search.finish import Settled, fixed_point_map
from jaxpeak._search.model import Expectation, Model, State

# The share of one value that the background keeps beyond each end of the window, so that no
# value is impossible in a model that uses it. Beyond a hard edge it is next to nothing.
_BEYOND_SOFT_END, _BEYOND_HARD_EDGE = 0.02, 1e-6


def _whole(model: Model) -> Array:
    """The weight of the whole sample, with spikes and strays, in units of `Summary.shares`."""
    summary = model.summary
    return summary.shares.sum() + summary.spikes.sum() + summary.strays.sum()


def estimates_of(model: Model, state: State, expected: Expectation, slots: Array) -> Array:
    """The parameters and the mass of the components in `slots`, as members of the family."""
    theta, core_share = model.components.core(state.theta, model.structure)
    given = jnp.where(model.summary.observed[None], expected.allocated, 0).sum(axis=1)
    mass = jnp.minimum(core_share * given / _whole(model), 1)
    return as_estimates(model.components.spec, theta[slots], mass[slots])


def _influence(
    model: Model, settled: Settled, held: Array, state: State, slots: Array
) -> tuple[Array, Array, Expectation]:
    """The estimates, their derivatives in the shares through the fixed point, and the E-step."""
    point, unravel = ravel_pytree(state)

    def equations(point: Array, shares: Array) -> tuple[Array, tuple[Array, Expectation]]:
        state, moved = unravel(point), model.with_shares(shares)
        stepped, expected = fixed_point_map(moved, settled, held, state)
        estimates = estimates_of(moved, state, expected, slots)
        residual = point - ravel_pytree(stepped)[0]
        return jnp.concatenate([residual, estimates.ravel()]), (estimates, expected)

    # One reverse pass gives all four blocks that the implicit function theorem needs.
    jacobian = jax.jacrev(equations, (0, 1), has_aux=True)
    (by_state, by_shares), (estimates, expected) = jacobian(point, model.summary.shares)
    adjoint = jnp.linalg.solve(by_state[: point.size].T, by_state[point.size :].T)
    influence = by_shares[point.size :] - adjoint.T @ by_shares[: point.size]
    return estimates, influence.reshape(*estimates.shape, -1), expected


def uncertainty(
    model: Model, settled: Settled, held: Array, state: State, slots: Array
) -> tuple[Array, Spread, Expectation]:
    """The estimates, their doubts, and the E-step behind them."""
    summary = model.summary
    estimates, influence, expected = _influence(model, settled, held, state, slots)
    stderr = sandwich(influence, summary.shares, summary.variances)
    mass, covered = estimates[:, -1], 1 / _whole(model)
    # How many values are spikes or strays is random too.
    set_aside = jnp.zeros_like(stderr).at[:, -1].set(mass**2 * (1 - covered) / summary.size)
    # The sandwich takes its residuals from the fit, which leaves them too small in a small peak.
    count = jnp.maximum(mass * summary.size / covered, 3)
    stderr = root(stderr**2 * (count / (count - 2))[:, None] + set_aside)

    total = expected.peaks.sum(axis=0) + expected.background
    cores = expected.peaks * (1 - model.components.beyond_core(state.theta, model.points))
    responsibility = divide(expected.peaks[slots], total[None])
    # A continuum passes under the peak without any further assumption.
    uneven = (expected.peaks.sum(axis=0) + expected.bumps)[None] - cores[slots]
    theta, _ = model.components.core(state.theta, model.structure)
    paper = paper_stderr(
        model.components.spec,
        theta[slots],
        mass / covered,
        model.points,
        responsibility,
        summary.shares,
        summary.size,
    )
    shared = jnp.where(summary.observed[None], divide(cores[slots], total[None]) * uneven, 0)
    spread = Spread(stderr, paper, sensitivity(influence, shared))
    fitted = state.theta[slots, : theta.shape[1]]
    return estimates, spread.allowing_for_limits(model.components.spec, fitted), expected


def background_table(model: Model, state: State, expected: Expectation, reported: Array) -> Table:
    """All that is not a reported peak: background, other components, tails, spikes and strays."""
    summary = model.summary
    cells = summary.cells
    rest = jnp.where(reported[:, None], model.components.beyond_core(state.theta, model.points), 1)
    shares = expected.background + (rest * expected.peaks).sum(axis=0)
    shares = jnp.where(summary.observed, shares, 0) + summary.spikes
    heights = divide(shares, cells.width)
    # Unused nodes repeat the last used one, and must repeat its height.
    used = jax.lax.cummax(jnp.where(cells.width > 0, jnp.arange(heights.size), 0))
    beyond = jnp.where(summary.window.hard, _BEYOND_HARD_EDGE, _BEYOND_SOFT_END)
    tails = summary.strays + beyond * jnp.minimum(1 / summary.size, shares.sum())
    tails = tails / (tails.sum() + shares.sum())
    return tabulate(cells.centre[used], heights[used], summary.window.ends, tails)


def mean_log_density(model: Model, expected: Expectation) -> Array:
    summary = model.summary
    density = divide(expected.peaks.sum(axis=0) + expected.background, summary.cells.width)
    return summary.shares @ jnp.log(jnp.where(summary.shares > 0, density, 1) / _whole(model))
