"""Run every start or stage: on the binned observations, or on the observations themselves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.checking.em_options import EmOptions
from jaxpeak._em.background import ExactBackground, FftBackground, fft_background
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, pick
from jaxpeak._numerics.loop import Run
from jaxpeak._numerics.status import Status
from jaxpeak._paper import em
from jaxpeak._paper.acceleration import run_squarem
from jaxpeak._paper.binning import binned, coarse_background, is_resolved
from jaxpeak._paper.observations import Observations
from jaxpeak._paper.stages import Peeled
from jaxpeak._paper.starts import kmeans_splits, stage_start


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
    binned: int  # The nodes on which the iterations see the observations; zero for no binning.

    @property
    def is_built_in(self) -> bool:
        """Whether no code of the user's is part of the program."""
        return self.spec.is_built_in and self.optimiser is None


class Inputs(NamedTuple):
    """The data and the options that may be traced, in standard units."""

    observations: Observations
    em_options: EmOptions
    responsibility: Array  # The start that the caller gave; all zero for the k-means starts.


class Problems(NamedTuple):
    """Without binning, the first two are one."""

    placed: em.Problem  # The observations, on the grid of the iterations.
    iterated: em.Problem
    points: Observations  # Of that one.
    grid: FftBackground  # The paper's.
    bandwidth: Array
    resolves_kernel: Array


def set_up(settings: Settings, inputs: Inputs) -> Problems:
    values, shares, *_ = inputs.observations
    bandwidth = inputs.em_options.bandwidth_or(inputs.observations.reference_bandwidth())
    grid = fft_background(values, bandwidth, settings.kernel, settings.grid_size)
    problem = functools.partial(em.Problem, settings.spec, inputs.em_options.fixed)
    if not settings.binned:
        background = ExactBackground(values, bandwidth, settings.kernel) if settings.exact else grid
        stated = problem(values, shares, background)
        return Problems(stated, stated, inputs.observations, grid, bandwidth, jnp.array(True))
    coarse, enough = coarse_background(values, bandwidth, settings.kernel, settings.binned, grid)
    points, paired = binned(inputs.observations, coarse)
    iterated = problem(points.values, points.shares, paired)
    return Problems(problem(values, shares, coarse), iterated, points, grid, bandwidth, enough)


def _run(
    settings: Settings, inputs: Inputs, problem: em.Problem, start: em.State, to_beat: Array = 0.0
) -> Run:
    options = inputs.em_options
    arguments = problem, start, settings.optimiser, options.tol, options.max_iter
    if settings.ascent:
        return em.run_gradient_ascent(*arguments, settings.history)
    if settings.history:
        return em.run_em(*arguments, settings.history)
    return run_squarem(*arguments, to_beat)


def _judged(settings: Settings, inputs: Inputs, problems: Problems, run: Run) -> tuple[Run, Array]:
    """The run with its final status; and whether it stands for one on the observations."""
    state, tol = run.state[0], inputs.em_options.tol
    status = em.verdict(problems.iterated, problems.points, state, run.status, tol)
    run = run._replace(status=status)
    if not settings.binned:
        return run, jnp.array(True)
    placed, size = problems.placed, inputs.observations.size
    spacing = jnp.ptp(placed.values) / (settings.binned - 1)
    resolved = is_resolved(state, placed, problems.iterated, size, spacing)
    return run, resolved & (status == Status.CONVERGED.value)


def _best_start(settings: Settings, inputs: Inputs, problems: Problems) -> tuple[Run, Array]:
    """Run every start, and keep the one that ends with the larger mass."""
    placed, given = problems.placed, inputs.responsibility
    splits = jnp.where(given.any(), given[None], kmeans_splits(placed.values, placed.shares))
    starts = jax.vmap(placed.start_from, (0, None))(splits, inputs.em_options.start)

    def from_start(to_beat: Array, start: em.State) -> tuple[Array, Run]:
        run = _run(settings, inputs, problems.iterated, start, to_beat)
        # A leader may yet be judged collapsed. Only a binned fit is then run again as a whole.
        return run.state[0].mass if settings.binned else to_beat, run

    _, runs = jax.lax.scan(from_start, jnp.zeros_like(starts.mass[0]), starts)
    runs, faithful = jax.vmap(functools.partial(_judged, settings, inputs, problems))(runs)
    best = jnp.argmax(jnp.where(runs.status == Status.COLLAPSED.value, -1, runs.state[0].mass))
    return pick(runs, best[None]), faithful


def _stages(settings: Settings, inputs: Inputs, problems: Problems) -> tuple[Run, Array]:
    """Algorithm 2."""

    def stage(peeled: tuple[Peeled, Peeled], _: None) -> Any:
        placed, iterated = map(
            Peeled.residual_problem, peeled, (problems.placed, problems.iterated)
        )
        residual = problems._replace(placed=placed, iterated=iterated)
        start = stage_start(placed, problems.bandwidth, inputs.em_options.start)
        run, faithful = _judged(settings, inputs, residual, _run(settings, inputs, iterated, start))
        peeled = peeled[0].after(placed, run.state[0]), peeled[1].after(iterated, run.state[0])
        return peeled, (run, faithful)

    unpeeled = Peeled.nothing(problems.placed), Peeled.nothing(problems.iterated)
    return jax.lax.scan(stage, unpeeled, length=settings.stages)[1]


def solve(settings: Settings, inputs: Inputs) -> tuple[Run, Array]:
    """A run for each peak, stacked; and whether they stand for runs on the observations."""
    search = _stages if settings.stages else _best_start
    problems = set_up(settings, inputs)
    # Iterations on a grid that is known to be too coarse would be wasted.
    steps = jnp.where(problems.resolves_kernel, inputs.em_options.max_iter, 1)
    inputs = inputs._replace(em_options=inputs.em_options._replace(max_iter=steps))
    runs, faithful = search(settings, inputs, problems)
    return runs, faithful.all() & problems.resolves_kernel
