"""The compiled programs behind `plugin_em`, `gradient_ascent` and `sequential_em`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.em_options import EmOptions
from jaxpeak._em.background import ExactBackground, FftBackground, fft_background
from jaxpeak._em.steps import e_step
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, constant, divide
from jaxpeak._numerics.compiled import kept
from jaxpeak._numerics.grid import convolve
from jaxpeak._numerics.loop import Run, unless_broken
from jaxpeak._numerics.status import Status
from jaxpeak._paper import em
from jaxpeak._paper.observations import Observations
from jaxpeak._paper.starts import kmeans_splits, stage_start
from jaxpeak._results.answer import Answer, as_estimates
from jaxpeak._results.distributions import without_tails
from jaxpeak._results.uncertainty import (
    Spread,
    correlation,
    covariance,
    paper_stderr,
    sandwich,
    sensitivity,
)


class Settings(NamedTuple):
    """The options that shape the program."""

    spec: FamilySpec
    kernel: str
    grid_size: int
    exact: bool
    optimiser: Any
    ascent: bool  # Whether the optimiser climbs the log-likelihood, and not just the M-step's Q.
    history: int
    stages: int  # Zero for one peak from the starts in `Inputs`.

    @property
    def is_built_in(self) -> bool:
        """Whether no code of the user's is part of the program."""
        return self.spec.is_built_in and self.optimiser is None


class Inputs(NamedTuple):
    """The data and the options that may be traced, in standard units."""

    observations: Observations
    em_options: EmOptions
    responsibility: Array | None


def _solve(settings: Settings, inputs: Inputs, problem: em.Problem, start: em.State) -> Run:
    loop = em.run_gradient_ascent if settings.ascent else em.run_em
    tol, max_iter = inputs.em_options.tol, inputs.em_options.max_iter
    run = loop(problem, start, settings.optimiser, tol, max_iter, settings.history)
    return run._replace(status=em.verdict(problem, run.state[0], run.status, tol))


def _best_start(settings: Settings, inputs: Inputs, problem: em.Problem) -> Run:
    """Run every start, and keep the one that ends with the larger mass."""
    if inputs.responsibility is None:
        splits = kmeans_splits(problem.values, problem.shares)
    else:
        splits = inputs.responsibility[None]
    start = inputs.em_options.start
    runs = jax.lax.map(
        lambda split: _solve(settings, inputs, problem, problem.start_from(split, start)), splits
    )
    best = jnp.argmax(jnp.where(runs.status == Status.COLLAPSED.value, -1, runs.state[0].mass))
    return jax.tree.map(lambda x: x[best, None], runs)


class _Peeled(NamedTuple):
    """What the stages so far have explained."""

    peaks: Array  # The sum of their masses times their densities, at the observations.
    remaining: Array  # The mass that is left.
    residual: Array  # The residual weights (v).


def _peel(problem: em.Problem, before: _Peeled, state: em.State) -> _Peeled:
    """The residual weights of the paper's text: 1 - peaks / fitted mixture."""
    peaks = before.peaks + before.remaining * state.mass * problem.peak_density(state.theta)
    remaining = before.remaining * (1 - state.mass)
    background = remaining * problem.background.density(state.collected)
    return _Peeled(peaks, remaining, e_step(peaks[None], background)[1])


def _stage(problem: em.Problem, peeled: _Peeled) -> em.Problem:
    weights = problem.shares * peeled.residual
    return problem._replace(shares=divide(weights, weights.sum()))


def _unpeeled(values: Array) -> _Peeled:
    return _Peeled(jnp.zeros_like(values), jnp.ones((), values.dtype), jnp.ones_like(values))


def _stages(settings: Settings, inputs: Inputs, problem: em.Problem, bandwidth: Array) -> Run:
    """Algorithm 2."""

    def stage(peeled: _Peeled, _: None) -> tuple[_Peeled, Run]:
        residual = _stage(problem, peeled)
        start = stage_start(residual, bandwidth, inputs.em_options.start)
        run = _solve(settings, inputs, residual, start)
        return _peel(residual, peeled, run.state[0]), run

    return jax.lax.scan(stage, _unpeeled(problem.values), length=settings.stages)[1]


def _estimates(
    shares: Array, problem: em.Problem, states: em.State
) -> tuple[Array, tuple[Array, Array, _Peeled]]:
    """Go through the stages again, now with the derivatives of their fixed points."""

    problem, peeled = problem._replace(shares=shares), _unpeeled(problem.values)
    thetas, masses = [], []
    # Unrolled: a scan loses implicit derivatives when the sandwich is itself differentiated.
    for state in map(em.State, *states):
        residual = _stage(problem, peeled)
        state = em.fixed_point(residual, state)
        thetas.append(state.theta)
        masses.append(peeled.remaining * state.mass)
        peeled = _peel(residual, peeled, state)
    estimates = as_estimates(problem.spec, jnp.stack(thetas), jnp.stack(masses))
    return estimates, (estimates, jnp.stack(thetas), peeled)


def _problem(settings: Settings, inputs: Inputs) -> tuple[em.Problem, FftBackground, Array]:
    values, shares, _ = inputs.observations
    bandwidth, fixed = inputs.em_options.bandwidth, inputs.em_options.fixed
    bandwidth = inputs.observations.reference_bandwidth() if bandwidth is None else bandwidth
    grid = fft_background(values, bandwidth, settings.kernel, settings.grid_size)
    background = ExactBackground(values, bandwidth, settings.kernel) if settings.exact else grid
    return em.Problem(settings.spec, fixed, values, shares, background), grid, bandwidth


@kept
def answer(settings: Settings, inputs: Inputs) -> Answer:
    """Solve on constant inputs, then attach the derivatives and the uncertainty."""
    frozen = constant(inputs)
    problem, _, bandwidth = _problem(settings, frozen)
    if settings.stages:
        runs = _stages(settings, frozen, problem, bandwidth)
    else:
        runs = _best_start(settings, frozen, problem)
    states, likelihoods = runs.state

    problem, grid, bandwidth = _problem(settings, inputs)
    spec, size = settings.spec, inputs.observations.size
    _, shares, variances = inputs.observations
    influence, (estimates, thetas, peeled) = jax.jacrev(_estimates, has_aux=True)(
        shares, problem, states
    )
    stderr = sandwich(influence, shares, variances)
    table = without_tails(
        grid.nodes, convolve(grid.collect(shares * peeled.residual), grid.spectrum)
    )
    masses = estimates[:, -1]
    background = problem.background.density(problem.background.collect(shares * peeled.residual))
    peaks = masses[:, None] * jax.vmap(problem.peak_density)(thetas)
    responsibility, _, mixture = e_step(peaks, peeled.remaining * background)
    spread = Spread(
        stderr,
        paper_stderr(spec, thetas, masses, problem.points, responsibility, shares, size),
        sensitivity(influence, shares[None] * responsibility * (1 - responsibility)),
    )
    spread = spread.allowing_for_limits(spec, thetas)
    errors = covariance(
        influence, jnp.broadcast_to(variances[None], responsibility.shape), spread.stderr
    )
    log_likelihood = shares @ jnp.log(mixture)
    if not settings.stages:
        # The value of the last iteration, as printed, with the fixed point's derivative.
        log_likelihood += constant(likelihoods[0] - log_likelihood)
    order = jnp.argsort(-masses)
    return Answer(
        estimates=estimates[order],
        spread=jax.tree.map(lambda x: x[order], spread),
        correlation=correlation(errors)[order],
        visible=jnp.ones_like(masses),
        form=jnp.zeros((masses.size, 2), masses.dtype),
        table=table,
        status=unless_broken(runs.status.max(), estimates, spread.stderr),
        iterations=runs.iterations.sum(),
        log_likelihood=log_likelihood,
        bandwidth=bandwidth,
        size=size,
        resolution=jnp.zeros_like(size),
        bounds=jnp.array([-jnp.inf, jnp.inf], size.dtype),
        history=runs.history[order] if settings.history else None,
    )
