"""Set up the problem, and run the algorithm that was asked for with the loop that suits it.

`solve` takes `PaperSettings`, which are fixed when the program is compiled, and `PaperInputs`,
which may be traced. It returns the runs as `Stages`. The manual explains it in docs/paper.md, under
"The algorithms".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.options import EmOptions
from jaxpeak._family.spec import FamilySpec
from jaxpeak._family.starts import bump_of
from jaxpeak._numerics.loop import Run
from jaxpeak._paper import acceleration, algorithms, choices
from jaxpeak._paper.algorithms import PluginState, Problem, Stages
from jaxpeak._paper.ascent import gradient_ascent
from jaxpeak._paper.observations import Coverage, Observations
from jaxpeak._plugin.kde import ExactBackground, FftBackground, fft_background
from jaxpeak._plugin.steps import has_stalled, whitener
from jaxpeak._runtime.arrays import Array, divide, zeros_like_result
from jaxpeak._runtime.devices import on_same_devices
from jaxpeak._runtime.status import Status

# A peak that draws on fewer observations than this has collapsed.
_FEWEST_OBSERVATIONS = 1.5
# A peak whose standard deviation is below this many units of round-off has collapsed too.
_LEAST_WIDTH_ROUND_OFFS = 20.0
# Round-off shrinks towards zero, so it is taken no nearer to zero than this, in standard units.
_LEAST_MAGNITUDE = 1e-3
# A peak also counts as collapsed if over this share of its variance lies within the cells of a
# large sample.
_MOST_UNRESOLVED_SHARE = 0.25
# A second stage with under this share of the first one's mass loses, however roughly it is known.
_HOPELESS_SHARE = 0.5


class PaperSettings(NamedTuple):
    """The options that shape the program."""

    spec: FamilySpec
    kernel: str
    grid_size: int
    exact: bool  # Whether the background is the sum over all pairs.
    has_optimiser: bool  # Whether the caller gave an optax optimiser.
    ascent: bool  # Whether the optimiser climbs the log-likelihood, and not just the M-step's Q.
    stop_early: bool  # Whether the paper's printed rule ends the loop.
    history_length: int  # The iterations to record; zero for no history.
    n_peaks: int  # The stages of Algorithm 2; zero for the dominant peak alone.
    coarse_size: int  # The nodes on which the iterations see the observations; zero for no binning.

    @property
    def is_built_in(self) -> bool:
        """Whether no code of the user's is part of the program."""
        return self.spec.is_built_in and not self.has_optimiser

    @property
    def defaults(self) -> choices.Defaults:
        """The default bandwidth and grid of the algorithm that was asked for."""
        return choices.SEVERAL_PEAKS if self.n_peaks else choices.ONE_PEAK


class PaperInputs(NamedTuple):
    """The data and the options that may be traced, in standard units."""

    observations: Observations
    coverage: Coverage
    em_options: EmOptions
    # There are two starts from k-means, one from `split`, and none if the modes serve instead.
    n_starts: Array | np.int32
    split: Array  # The caller's responsibilities, if there is one start.


class PaperSetup(NamedTuple):
    """The problem on the observations, and on the points that stand for them in the loops.

    Without binning, the two are one.
    """

    observed: Problem
    iterated: Problem
    points: Observations  # The points of `iterated`.
    grid: FftBackground  # The paper's grid, of `grid_size` nodes.
    resolves_kernel: Array  # Whether the grid of the loops is fine enough for the bandwidth.


def _bandwidth(settings: PaperSettings, inputs: PaperInputs) -> Array:
    """Return the caller's bandwidth, or the default that goes with the starts."""
    observations = inputs.observations
    values = observations.values
    shares = observations.shares
    size = observations.size
    robust = choices.robust_bandwidth(values, shares, size, inputs.coverage.quartile_range)
    # Even with the longest tail, the default is a kernel that the grid can hold.
    robust = jnp.maximum(
        settings.defaults.bandwidth_factor * robust, jnp.ptp(values) / settings.grid_size
    )
    default = jnp.where(inputs.n_starts > 0, observations.reference_bandwidth(), robust)
    return inputs.em_options.bandwidth_or(default)


def set_up(settings: PaperSettings, inputs: PaperInputs) -> PaperSetup:
    """Return the problems with their bandwidth and grids, and any binning of the observations."""
    observations = inputs.observations
    options = inputs.em_options
    values = observations.values
    bandwidth = _bandwidth(settings, inputs)
    grid = fft_background(values, bandwidth, settings.kernel, settings.grid_size)
    problem = Problem(
        spec=settings.spec,
        fixed=options.fixed,
        start=options.start,
        values=values,
        shares=observations.shares,
        background=grid,
        bandwidth=bandwidth,
    )
    if settings.exact:
        problem = problem._replace(background=ExactBackground(values, bandwidth, settings.kernel))
    if not settings.coarse_size:
        return PaperSetup(
            observed=problem,
            iterated=problem,
            points=observations,
            grid=grid,
            resolves_kernel=jnp.array(True),
        )
    coarse, resolves_kernel = acceleration.coarse_background(
        values, bandwidth, settings.kernel, settings.coarse_size, grid
    )
    points, paired = acceleration.binned(observations, coarse)
    iterated = problem._replace(values=points.values, shares=points.shares, background=paired)
    return PaperSetup(
        observed=problem._replace(background=coarse),
        iterated=iterated,
        points=points,
        grid=grid,
        resolves_kernel=resolves_kernel,
    )


def _has_collapsed(problem: Problem, points: Observations, weights: Array) -> Array:
    """Return whether a peak with these weights has lost its data or its width."""
    # Measured from one of the values, ties have no width whatever the round-off in their mean.
    centre = problem.values[jnp.argmax(weights)]
    width = bump_of(problem.values - centre, weights).width
    # The peak's effective number of observations is its squared weight over these squares.
    squares = divide(weights, points.shares) ** 2 @ points.variances
    has_data = weights.sum() ** 2 > _FEWEST_OBSERVATIONS * squares
    is_resolved = (
        weights @ points.unresolved**2 <= _MOST_UNRESOLVED_SHARE * width**2 * weights.sum()
    )
    round_off = jnp.finfo(width.dtype).eps * jnp.maximum(jnp.abs(centre), _LEAST_MAGNITUDE)
    return ~(has_data & is_resolved & (width > _LEAST_WIDTH_ROUND_OFFS * round_off))


def _loop(
    settings: PaperSettings,
    options: EmOptions,
    points: Observations,
    problem: Problem,
    start: PluginState,
    to_beat: Array,
) -> Run:
    """Return the run from one start, by the loop that the settings call for.

    Its status also tells of a collapsed peak or a stalled optimiser.
    """
    optimiser = options.optimiser
    tol = options.tol
    # No run can reach a mass over one, so such a run gets the one step that a loop must take.
    max_iter = jnp.where(to_beat < 1, options.max_iter, 1)
    if settings.ascent and optimiser is not None:
        run = gradient_ascent(problem, start, optimiser, tol, max_iter, settings.history_length)
    elif settings.history_length or settings.stop_early:
        run = algorithms.algorithm_1(
            problem,
            start,
            optimiser,
            tol,
            max_iter,
            stop_early=settings.stop_early,
            history_length=settings.history_length,
        )
    else:
        run = acceleration.squarem(problem, start, optimiser, tol, max_iter, to_beat)

    state = run.state.state
    status = run.status
    weights = problem.peak_weights(state)
    if not settings.stop_early:
        # An optimiser can come to rest where the score is not zero, which is no convergence.
        score, information = problem.score_and_information(state.theta, weights)
        stalled = has_stalled(jnp.linalg.norm(score @ whitener(information)), tol)
        stalled &= status == Status.CONVERGED.value
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    collapsed = _has_collapsed(problem, points, weights)
    return run._replace(status=jnp.where(collapsed, Status.COLLAPSED.value, status))


def _given_starts(inputs: PaperInputs, observed: Problem) -> PluginState:
    """Return two starts from splits of the observations; or zeros, if the modes serve instead."""

    def from_splits() -> PluginState:
        by_kmeans = algorithms.kmeans_splits(observed.values, observed.shares)
        splits = jnp.where(inputs.n_starts == 1, inputs.split[None], by_kmeans)
        return on_same_devices(
            jax.vmap(functools.partial(algorithms.start_from_split, observed))(splits)
        )

    unused = on_same_devices(zeros_like_result(from_splits), observed.shares)
    return jax.lax.cond(inputs.n_starts > 0, from_splits, lambda: unused)


def solve(settings: PaperSettings, inputs: PaperInputs) -> tuple[Stages, Array]:
    """Return the stages that lead to the answer, and whether any binning left that unharmed."""
    setup = set_up(settings, inputs)
    # Iterations on a grid that is known to be too coarse would be wasted.
    max_iter = jnp.where(setup.resolves_kernel, inputs.em_options.max_iter, 1)
    options = inputs.em_options._replace(max_iter=max_iter)
    loop = functools.partial(_loop, settings, options, setup.points)
    if settings.n_peaks:
        stages = algorithms.algorithm_2(setup.iterated, loop, settings.n_peaks)
        kept = stages
        hopeless = jnp.zeros(settings.n_peaks, bool)
    else:
        starts = _given_starts(inputs, setup.observed)
        stages = algorithms.two_runs(setup.iterated, loop, starts, inputs.n_starts)
        kept = algorithms.heavier(stages, inputs.n_starts)
        first, second = stages.masses
        # A second stage that has plainly lost need not pass the check below.
        lost = stages.removed[0] & ((first >= 0.5) | (second < _HOPELESS_SHARE * first))
        hopeless = jnp.stack([jnp.zeros_like(lost), lost])
    if not settings.coarse_size:
        return kept, jnp.array(True)
    size = inputs.observations.size
    sound = acceleration.are_resolved(stages, setup.observed, setup.iterated, size)
    sound &= stages.runs.status == Status.CONVERGED.value
    return kept, (sound | hopeless).all() & setup.resolves_kernel
