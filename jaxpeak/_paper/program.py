"""The compiled programs behind `plugin_em`, `gradient_ascent` and `sequential_em`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._em.steps import e_step
from jaxpeak._numerics.arrays import Array, constant, is_traced, pick, select
from jaxpeak._numerics.batching import batchable
from jaxpeak._numerics.compiled import cached_program
from jaxpeak._numerics.devices import alike
from jaxpeak._numerics.grid import convolve, place
from jaxpeak._numerics.loop import Run, unless_broken
from jaxpeak._paper import em
from jaxpeak._paper.solve import Inputs, Settings, set_up, solve
from jaxpeak._paper.stages import Peeled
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

# Binned rows of a batch that go in lockstep. More would share more overhead, and wait longer.
_LANES = 16


def _estimates(
    shares: Array, problem: em.Problem, states: em.State
) -> tuple[Array, tuple[Array, Array, Peeled]]:
    """Go through the stages again, now with the derivatives of their fixed points."""
    problem, peeled = problem._replace(shares=shares), Peeled.nothing(problem)
    thetas, masses = [], []
    # Unrolled: a scan loses implicit derivatives when the sandwich is itself differentiated.
    for state in map(em.State, *states):
        residual = peeled.residual_problem(problem)
        state = em.fixed_point(residual, state)
        thetas.append(state.theta)
        masses.append(peeled.remaining * state.mass)
        peeled = peeled.after(residual, state)
    estimates = as_estimates(problem.spec, jnp.stack(thetas), jnp.stack(masses))
    return estimates, (estimates, jnp.stack(thetas), peeled)


def _report(settings: Settings, inputs: Inputs, runs: Run) -> Answer:
    """Attach the derivatives and the uncertainty to the fixed points."""
    _, problem, points, grid, bandwidth, _ = set_up(settings, inputs)
    spec, shares, size = settings.spec, problem.shares, inputs.observations.size
    (states, likelihoods), variances = runs.state, points.variances
    influence, (estimates, thetas, peeled) = jax.jacrev(_estimates, has_aux=True)(
        shares, problem, states
    )
    stderr = sandwich(influence, shares, variances)
    placement = place(problem.values, grid.nodes[0], grid.spacing, grid.nodes.size)
    collected = grid._replace(placement=placement).collect(shares * peeled.residual)
    table = without_tails(grid.nodes, convolve(collected, grid.spectrum))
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
        spread=pick(spread, order),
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


@cached_program
def _attempt(settings: Settings, inputs: Inputs) -> tuple[Answer, Array]:
    """The answer, and whether it stands for that on the observations."""
    lanes = _LANES if settings.binned else None
    runs, faithful = batchable(functools.partial(solve, settings), lanes=lanes)(constant(inputs))
    # An answer that is thrown away may be NaN, which must not reach the derivatives.
    inputs = select(faithful, inputs, constant(inputs))
    return batchable(functools.partial(_report, settings), lanes=lanes)(inputs, runs), faithful


@functools.partial(jax.jit, static_argnums=0)
def _unless_faithful(unbinned: Settings, inputs: Inputs, found: Answer, faithful: Array) -> Answer:
    """The last line of `answer`, under a transformation."""
    again = jax.jit(lambda inputs: alike(solve(unbinned, inputs)[0]))

    def solve_again(inputs: Inputs, faithful: Array) -> Run:
        unused = jax.tree.map(jnp.zeros_like, again.eval_shape(inputs))
        return jax.lax.cond(faithful, lambda _: alike(unused, faithful), again, inputs)

    def report(inputs: Inputs, runs: Run, found: Answer, faithful: Array) -> Answer:
        return jax.lax.cond(faithful, lambda: found, lambda: alike(_report(unbinned, inputs, runs)))

    def report_both(inputs: Inputs, runs: Run, found: Answer, faithful: Array) -> Answer:
        """`report` without a `cond`, whose derivative JAX cannot batch inside `shard_map`."""
        inputs = select(faithful, constant(inputs), inputs)
        return select(faithful, found, _report(unbinned, inputs, runs))

    runs = batchable(solve_again, lanes=1)(constant(inputs), faithful)
    return batchable(report, report_both, lanes=1)(inputs, runs, found, faithful)


def answer(settings: Settings, inputs: Inputs) -> Answer:
    """The fit on the binned observations; or, where that will not do, on the observations."""
    found, faithful = _attempt(settings, inputs)
    if not settings.binned:
        return found
    unbinned = settings._replace(binned=0)
    if is_traced(faithful):
        return _unless_faithful(unbinned, inputs, found, faithful)
    return found if np.asarray(faithful) else _attempt(unbinned, inputs)[0]
