"""Make an `Answer` from the ends of the loops: derivatives, standard errors and the background.

`report` takes the `Stages` that `solve` found. The derivatives are those of the fixed-point
equations, so no loop is differentiated. The standard errors are the sandwich of the derivatives in
the points' shares. The manual explains it in docs/paper.md, under "The algorithms".
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpeak._numerics.implicit import differentiable, iterative_solve
from jaxpeak._numerics.loop import unless_broken
from jaxpeak._paper.algorithms import Peeled, PluginState, Problem, Stages
from jaxpeak._paper.observations import Coverage
from jaxpeak._paper.solve import PaperInputs, PaperSettings, PaperSetup, set_up
from jaxpeak._plugin.kde import convolve, place
from jaxpeak._plugin.steps import e_step, whitener
from jaxpeak._results.answer import Answer, as_estimates
from jaxpeak._results.distributions import DensityTable, tabulate
from jaxpeak._results.uncertainty import (
    Spread,
    correlation,
    covariance,
    paper_stderr,
    sandwich,
    sensitivity,
)
from jaxpeak._runtime.arrays import Array, divide, pick, root, without_gradient
from jaxpeak._runtime.status import Status

# This share of a peak's binned weights places it on the grid if it is too narrow to reach a node.
_TRACE_OF_WEIGHTS = 1e-6
# Two masses are a tie within this many standard errors.
_TIE_ERRORS = 2.0


def _with_derivatives(problem: Problem, state: PluginState, known_background: bool) -> PluginState:
    """Return `state`, with the derivatives that the equations of Proposition 1 imply.

    An early stop leaves the background unsettled, so it is then taken as known.
    """
    _, information = problem.score_and_information(state.theta, problem.peak_weights(state))
    free = problem.free & ~problem.spec.at_limit(state.theta)
    # In these coordinates the linear system is well scaled, whatever the family and the units.
    basis = without_gradient(jnp.where(free[:, None] & free[None], whitener(information), 0))
    # The whitened parameters are measured from here, so the fixed point lies at zero.
    anchor = problem.spec.unconstrain(problem.fixed, without_gradient(state.theta))

    def step(whitened: PluginState) -> PluginState:
        """Take `em_step` with one scoring step as its M-step, which has the same fixed point."""
        theta = anchor + basis @ whitened.theta
        background = problem.background.density(whitened.background_weights)
        of_peak, of_background, _ = problem.e_step(theta, whitened.mass, background)
        weights = problem.shares * of_peak
        score, _ = problem.score_and_information(theta, weights)
        background_weights = problem.background.collect(problem.shares * of_background)
        return PluginState(
            jnp.where(free, whitened.theta + score @ basis, 0),
            weights.sum(),
            without_gradient(background_weights) if known_background else background_weights,
        )

    found = differentiable(step, state._replace(theta=jnp.zeros_like(anchor)), iterative_solve)
    return found._replace(theta=anchor + basis @ found.theta)


def _through_the_stages(
    settings: PaperSettings, problem: Problem, stages: Stages, unrolled: bool
) -> tuple[Peeled, Array, Array]:
    """Return what all the stages explain, their thetas and their masses, with derivatives.

    The thetas are (stages, parameters). The masses (stages,) are shares of all the points, and are
    zero for a stage that was not removed.
    """

    def stage(peeled: Peeled, given: tuple[PluginState, Array]) -> tuple[Peeled, tuple]:
        state, removed = given
        state = _with_derivatives(peeled.residual_problem(problem), state, settings.stop_early)
        mass = jnp.where(removed, peeled.remaining * state.mass, 0)
        return peeled.after(problem, state, removed), (state.theta, mass)

    peeled = Peeled.nothing(problem)
    given = (stages.states, stages.removed)
    if not unrolled:
        peeled, stacked = jax.lax.scan(stage, peeled, given)
        thetas, masses = stacked
        return peeled, thetas, masses
    rows = []
    for index in range(stages.removed.size):
        peeled, row = stage(peeled, pick(given, index))
        rows.append(row)
    thetas, masses = map(jnp.stack, zip(*rows, strict=True))
    return peeled, thetas, masses


def _background_table(
    setup: PaperSetup, coverage: Coverage, peeled: Peeled, unreported: tuple[Array, Array] | None
) -> DensityTable:
    """Return the density of all that is not a reported peak, as a table.

    That is the kernel estimate, the values beyond the grid, and any `unreported` peak, which is the
    theta and the mass of a first stage that lost.
    """
    problem = setup.iterated
    grid = setup.grid
    placement = place(problem.values, grid.nodes[0], grid.spacing, grid.nodes.size)
    collect = grid._replace(placement=placement).collect
    heights = convolve(collect(problem.shares * peeled.residual), grid.spectrum)
    background_mass = peeled.remaining
    if unreported is not None:
        # Mix the peak's profile on the nodes into the heights, in proportion to its mass.
        theta, mass = unreported
        profile = grid.spacing * problem._replace(values=grid.nodes).peak_density(theta)
        profile += _TRACE_OF_WEIGHTS * collect(problem.shares * problem.peak_density(theta))
        peak_share = divide(mass, background_mass + mass)
        heights += peak_share * (profile / profile.sum() / grid.spacing - heights)
        background_mass += mass
    tails = divide(coverage.outside, coverage.outside.sum() + coverage.inside * background_mass)
    return tabulate(grid.nodes, heights, jnp.stack([grid.nodes[0], grid.nodes[-1]]), tails)


def _mass_scaled(columns: Any, factor: Array) -> jax.Array:
    """Return JAX's array (peaks, parameters + 1) with its last column, the mass, scaled."""
    return columns.at[:, -1].multiply(factor)


def _of_whole_sample(answer: Answer, coverage: Coverage) -> Answer:
    """Return the answer with the values beyond the grid counted in, as background."""
    inside = coverage.inside
    mass = answer.estimates[:, -1]
    size = answer.size / inside
    # How many values lie beyond the grid is random too.
    added_variance = mass**2 * inside * coverage.outside.sum() / size

    def widened(errors: Any) -> jax.Array:
        """Return JAX's array of errors, with that of the mass scaled and widened."""
        return errors.at[:, -1].set(root((inside * errors[:, -1]) ** 2 + added_variance))

    history: Any = answer.history
    if history is not None:
        # Its last two columns are the mass and the log-likelihood.
        history = history.at[..., -2].multiply(inside).at[..., -1].add(jnp.log(inside))
    return answer._replace(
        estimates=_mass_scaled(answer.estimates, inside),
        spread=Spread(
            stderr=widened(answer.spread.stderr),
            paper_stderr=widened(answer.spread.paper_stderr),
            sensitivity=_mass_scaled(answer.spread.sensitivity, inside),
        ),
        log_likelihood=answer.log_likelihood + jnp.log(inside),
        size=size,
        history=history,
    )


def report(
    settings: PaperSettings, inputs: PaperInputs, stages: Stages, *, unrolled: bool = False
) -> Answer:
    """Return the answer for every stage of Algorithm 2, or else for the last stage alone.

    A scan loses implicit derivatives when the sandwich is itself differentiated, so the stages
    must then be `unrolled`.
    """
    setup = set_up(settings, inputs)
    problem = setup.iterated
    spec = settings.spec
    runs = stages.runs
    shares = problem.shares
    variances = setup.points.variances
    size = inputs.observations.size
    shown = slice(None) if settings.n_peaks else slice(1, None)

    def estimates_at(shares: Array) -> tuple[Array, tuple]:
        """Return the estimates to differentiate, and by-products that are needed below."""
        reweighted = problem._replace(shares=shares)
        peeled, thetas, masses = _through_the_stages(settings, reweighted, stages, unrolled)
        estimates = as_estimates(spec, thetas[shown], masses[shown])
        return estimates, (estimates, peeled, thetas, masses)

    # The influence is each estimate's derivative in each share: (peaks, parameters + 1, points).
    influence, by_products = jax.jacrev(estimates_at, has_aux=True)(shares)
    estimates, peeled, thetas, masses = by_products

    # A last E-step with all the peaks gives the memberships that the errors need.
    background = problem.background.density(problem.background.collect(shares * peeled.residual))
    peaks = masses[:, None] * jax.vmap(problem.peak_density)(thetas)
    of_peaks, _, mixture = e_step(peaks, peeled.remaining * background)
    of_peaks = of_peaks[shown]
    spread = Spread(
        stderr=sandwich(influence, shares, variances),
        paper_stderr=paper_stderr(
            spec, thetas[shown], masses[shown], problem.points, of_peaks, shares, size
        ),
        sensitivity=sensitivity(influence, shares[None] * of_peaks * (1 - of_peaks)),
    ).allowing_for_limits(spec, thetas[shown])
    variances_by_peak = jnp.broadcast_to(variances[None], of_peaks.shape)
    covariances = covariance(influence, variances_by_peak, spread.stderr)

    log_likelihood = shares @ jnp.log(mixture)
    history = runs.history
    unreported = None
    status = unless_broken(runs.status.max(), estimates, spread.stderr)
    if not settings.n_peaks:
        # The second stage is the dominant peak, and the first becomes part of the background.
        unreported = thetas[0], masses[0]
        # A second stage also collects what the first left behind, so a slim lead proves nothing.
        is_tie = stages.removed[0] & (masses[1] - masses[0] < _TIE_ERRORS * spread.stderr[0, -1])
        is_tie &= status == Status.CONVERGED.value
        status = jnp.where(is_tie, Status.AMBIGUOUS.value, status)
        # Algorithm 1 prints the value of its last iteration. It keeps the fixed point's derivative.
        as_printed = runs.state.log_likelihood[1] - log_likelihood
        log_likelihood += without_gradient(jnp.where(stages.removed[0], 0, as_printed))
        if history is not None:
            # The history's masses were shares of what the first stage left.
            history = history[shown].at[..., -2].multiply(without_gradient(1 - masses[0]))

    order = jnp.argsort(-masses[shown])  # The heaviest peak comes first.
    answer = Answer(
        estimates=estimates[order],
        spread=pick(spread, order),
        correlation=correlation(covariances)[order],
        visible=jnp.ones_like(masses[shown]),
        form=jnp.zeros((order.size, 2), masses.dtype),
        table=_background_table(setup, inputs.coverage, peeled, unreported),
        status=status,
        iterations=runs.iterations[shown].sum(),
        log_likelihood=log_likelihood,
        bandwidth=problem.bandwidth,
        size=size,
        resolution=jnp.zeros_like(size),
        bounds=jnp.array([-jnp.inf, jnp.inf], size.dtype),
        history=None if history is None else history[order],
    )
    return _of_whole_sample(answer, inputs.coverage)
