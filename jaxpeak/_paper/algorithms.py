"""Algorithms 1 and 2 of Barua & Basu, and the starts from which they run.

They take a `Problem`, which is points with shares of the sample. Those may be the observations
themselves, or fewer points that stand for them. Algorithm 1 returns a `Run`, and Algorithm 2 one
for each peak, as `Stages`. The equations that they call are in `_plugin`. The manual explains it in
docs/paper.md, under "The algorithms".

| Paper            | Here                        |
|------------------|-----------------------------|
| theta, pi_0      | `theta`, `mass`             |
| r, s             | `of_peak`, `of_background`  |
| omega, binned: c | `background_weights`        |
| v, normalised: w | `Peeled.residual`, `shares` |
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import Bump, bump_of, start_theta
from jaxpeak._numerics.loop import Run, at_rest, iterate
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._plugin import steps
from jaxpeak._plugin.kde import Background
from jaxpeak._results.answer import as_estimates
from jaxpeak._runtime.arrays import HUGE, Array, Flag, divide, pick, select
from jaxpeak._runtime.devices import on_same_devices
from jaxpeak._runtime.status import Status

# Lloyd's algorithm on a line settles in a handful of steps, so this limit is generous.
_KMEANS_STEPS = 100
# A stage's peak starts this many bandwidths wide. A wider one can spread over close neighbours,
# and a narrower one is mostly absorbed by the background before an early stop.
_START_BANDWIDTHS = 0.7
# A stage keeps this many scales away from the earlier peaks when it looks for its start. What they
# left behind would otherwise be the residual's mode.
_AVOIDED_SCALES = 1.5


class PluginState(NamedTuple):
    """What one iteration hands to the next."""

    theta: Array  # The peak's parameters, unconstrained.
    mass: Array
    background_weights: Array  # The background's weights, as `Background.collect` gives them.


class Problem(NamedTuple):
    """Points with their shares of the sample, the peak's family, and a background on them."""

    spec: FamilySpec
    fixed: dict[str, Array]  # The parameters that the caller holds.
    start: dict[str, Array]  # The parameters for which the caller gives a start.
    values: Array  # (points,)
    shares: Array  # (points,), which add up to one.
    background: Background
    bandwidth: Array

    @property
    def free(self) -> Array:
        """Whether each parameter is estimated, and not held: (parameters,)."""
        return jnp.array(self.spec.free)

    @property
    def points(self) -> Points:
        """The values, in the form that a family takes."""
        return Points(self.values)

    def peak_density(self, theta: Array) -> Array:
        """Return the peak's density at the points, without its mass: (points,)."""
        return jnp.exp(self.spec.log_density(theta, self.points))

    def e_step(self, theta: Array, mass: Array, background: Array) -> tuple[Array, Array, Array]:
        """Return r, s and the mixture's density, given the background's; all are (points,)."""
        peak = mass * self.peak_density(theta)
        of_peaks, of_background, mixture = steps.e_step(peak[None], (1 - mass) * background)
        return of_peaks[0], of_background, mixture

    def m_step(self, theta: Array, weights: Array, optimiser: Optimiser | None = None) -> Array:
        """Return the `theta` that maximises the log-density of the points under these weights."""
        if self.has_closed_form(optimiser):
            return steps.normal_m_step(theta, self.free, self.values, weights)
        if optimiser is None:
            return steps.scoring_m_step(self.spec, theta, self.free, self.points, weights)

        def expected_log_density(theta: Array) -> Array:
            """Return the paper's Q, which the optimiser climbs."""
            theta = self.spec.confined(theta)
            return steps.expected_log_density(self.spec, theta, self.points, weights)

        _, information = self.score_and_information(theta, weights)
        climbed = steps.optax_m_step(optimiser, expected_log_density, theta, self.free, information)
        return self.spec.confined(climbed)

    def has_closed_form(self, optimiser: Optimiser | None = None) -> bool:
        """Return whether the M-step is a weighted mean and standard deviation."""
        return optimiser is None and self.spec.distribution is dist.Normal

    def log_likelihood(self, theta: Array, mass: Array, background: Array) -> Array:
        """Return the working log-likelihood, given the background's density at the points."""
        _, _, mixture = self.e_step(theta, mass, background)
        return self.shares @ jnp.log(mixture)

    def peak_weights(self, state: PluginState) -> Array:
        """Return the part of each point's share that the E-step gives to the peak."""
        background = self.background.density(state.background_weights)
        of_peak, _, _ = self.e_step(state.theta, state.mass, background)
        return self.shares * of_peak

    def score_and_information(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        """Return the weighted score (parameters,) and information (parameters, parameters)."""
        return steps.score_and_information(self.spec, theta, self.free, self.points, weights)

    def step_units(self, state: PluginState) -> Array:
        """Return the standard error that one of the peak's values leaves in each parameter."""
        _, information = self.score_and_information(state.theta, self.peak_weights(state))
        return jnp.diag(information) ** -0.5

    def history_row(self, state: PluginState, log_likelihood: Array) -> Array:
        """Return the parameters, the mass and the log-likelihood as one row (parameters + 2,)."""
        return jnp.append(as_estimates(self.spec, state.theta, state.mass), log_likelihood)


class Ending(NamedTuple):
    """Where a loop ended. It is the `state` of the loop's `Run`."""

    state: PluginState
    log_likelihood: Array


# Algorithm 1: one peak.


def em_step(
    problem: Problem, old: PluginState, optimiser: Optimiser | None
) -> tuple[PluginState, Array]:
    """Return the state after one iteration (Proposition 1), and the background that it saw."""
    # Background density: convolve by FFT, and interpolate from the grid to the points.
    background = problem.background.density(old.background_weights)
    # E-step: split each point between the peak and the background.
    of_peak, of_background, _ = problem.e_step(old.theta, old.mass, background)
    # M-step: fit the mass and the parameters to the peak's part.
    weights = problem.shares * of_peak
    mass = jnp.minimum(weights.sum(), 1)
    theta = problem.m_step(old.theta, weights, optimiser)
    # Background update: normalise the weights, and bin them.
    background_weights = problem.background.collect(problem.shares * of_background)
    return PluginState(theta, mass, background_weights), background


def algorithm_1(
    problem: Problem,
    start: PluginState,
    optimiser: Optimiser | None,
    tol: Array,
    max_iter: Array,
    *,
    stop_early: bool = False,
    history_length: int = 0,
) -> Run:
    """Return a run of `em_step`, until the parameters, the mass and the log-likelihood settle.

    With `stop_early`, follow the printed rule, which looks at the log-likelihood alone.
    """
    units = problem.step_units(start)

    def step(carry: tuple[Ending, Array]) -> tuple[tuple[Ending, Array], Array]:
        ending, old_move = carry
        old, old_log_likelihood = ending
        new, background = em_step(problem, old, optimiser)
        log_likelihood = problem.log_likelihood(new.theta, new.mass, background)
        gain = log_likelihood - old_log_likelihood
        move = jnp.append((new.theta - old.theta) / units, jnp.stack([new.mass - old.mass, gain]))
        settled = jnp.abs(gain) < tol if stop_early else at_rest(move, old_move, tol)
        return (Ending(new, log_likelihood), move), settled

    def history_row(carry: tuple[Ending, Array]) -> Array:
        ending, _ = carry
        return problem.history_row(ending.state, ending.log_likelihood)

    # The loop must not settle at once, so it starts from a very low likelihood and a long move.
    before = Ending(start, jnp.full_like(start.mass, -HUGE))
    long_move = jnp.ones(start.theta.size + 2, start.theta.dtype)
    run = iterate(
        step, (before, long_move), max_iter, watch=history_row, history_length=history_length
    )
    ending, _ = run.state
    return run._replace(state=ending)


# Algorithm 2: one peak after another.

# A loop is Algorithm 1, or another with the same fixed points. It takes a problem, a start, and a
# mass that another run has reached, so that a hopeless run may end sooner.
Loop = Callable[[Problem, PluginState, Array], Run]


class Stages(NamedTuple):
    """Runs in the order in which they were made, along a leading axis."""

    runs: Run
    removed: Array  # Whether each run's peak was taken out of the data that the later ones saw.

    @property
    def states(self) -> PluginState:
        """The state in which each run ended."""
        return self.runs.state.state

    @property
    def masses(self) -> Array:
        """Each peak's share of the whole sample. Its state has its share of the residual."""
        left = jnp.cumprod(1 - jnp.where(self.removed, self.states.mass, 0))
        return self.states.mass * jnp.pad(left[:-1], (1, 0), constant_values=1)


class Peeled(NamedTuple):
    """What the stages so far have explained."""

    peaks: Array  # The sum of their masses times their densities, at the points.
    remaining: Array  # The mass that is left.
    residual: Array  # The residual weights (v), at the points.

    @classmethod
    def nothing(cls, problem: Problem) -> "Peeled":
        """Return the start of the first stage, at which all of the sample is left."""
        ones = jnp.ones_like(problem.shares)
        return on_same_devices(
            cls(peaks=0 * ones, remaining=ones[0], residual=ones), problem.shares
        )

    def residual_problem(self, problem: Problem) -> Problem:
        """Return the problem of the next stage, whose shares are the normalised weights (w)."""
        weights = problem.shares * self.residual
        return problem._replace(shares=divide(weights, weights.sum()))

    def after(self, problem: Problem, state: PluginState, removed: Flag = True) -> "Peeled":
        """Return what is explained with this peak too, if it is `removed`.

        The residual weights are those of the paper's text: one less the peaks over the mixture.
        """
        peaks = self.peaks + self.remaining * state.mass * problem.peak_density(state.theta)
        remaining = self.remaining * (1 - state.mass)
        background = remaining * problem.background.density(state.background_weights)
        _, residual, _ = steps.e_step(peaks[None], background)
        return select(removed, Peeled(peaks, remaining, residual), self)


def algorithm_2(problem: Problem, loop: Loop, n_peaks: int) -> Stages:
    """Return the stages that fit one peak after another, each to what the earlier ones left."""

    def stage(carry: tuple[Peeled, Array], _: None) -> tuple[tuple[Peeled, Array], Run]:
        peeled, unvisited = carry
        residual = peeled.residual_problem(problem)
        start = start_at_mode(residual, unvisited)
        no_rival = jnp.zeros_like(peeled.remaining)
        run = loop(residual, start, no_rival)
        state = run.state.state
        peeled = peeled.after(problem, state)
        unvisited = unvisited * _away_from(problem, state)
        return (peeled, unvisited), run

    nothing = Peeled.nothing(problem)
    all_unvisited = nothing.residual  # This is one at every point.
    _, runs = jax.lax.scan(stage, (nothing, all_unvisited), length=n_peaks)
    return Stages(runs, removed=jnp.ones(n_peaks, bool))


# The dominant peak: two runs, of which the heavier is kept.


def two_runs(
    problem: Problem, loop: Loop, starts: PluginState, n_starts: Array | np.int32
) -> Stages:
    """Return runs from the first `n_starts` of two `starts`; or, if that is zero, two stages.

    The paper's "Notes on practical usage" run Algorithm 1 twice, since a run may take a sharp
    minority for the peak. But from any start the background can absorb a diffuse majority, unless
    the sharp peak is removed first. So the second run is by default a second stage.
    """
    in_stages = n_starts == 0
    # A peak whose place the caller has given is not looked for anywhere else.
    is_placed = any(problem.spec.role(name).shifts for name in problem.fixed | problem.start)
    has_second = (n_starts == 2) | (in_stages & (not is_placed))

    def one_run(
        carry: tuple[Peeled, Array, Array], given: PluginState
    ) -> tuple[tuple[Peeled, Array, Array], tuple[Run, Array]]:
        """Make one run, and record it with whether its peak was removed."""
        peeled, unvisited, to_beat = carry
        residual = peeled.residual_problem(problem)
        start = select(in_stages, start_at_mode(residual, unvisited), given)
        run = loop(residual, start, to_beat)
        state = run.state.state
        # A collapsed peak has no density to remove, and in the paper's runs it never wins.
        is_sound = run.status != Status.COLLAPSED.value
        removed = in_stages & is_sound
        peeled = peeled.after(problem, state, removed)
        # The second run must beat this mass, as a share of the data that it will see.
        to_beat = jnp.where(is_sound | in_stages, state.mass / peeled.remaining, 0)
        # The scan always makes two runs, but one that cannot win ends after a single step.
        to_beat = jnp.where(has_second, to_beat, jnp.inf)
        return (peeled, _away_from(problem, state), to_beat), (run, removed)

    nothing = Peeled.nothing(problem)
    all_unvisited = nothing.residual  # This is one at every point.
    no_rival = 0 * nothing.remaining
    _, records = jax.lax.scan(one_run, (nothing, all_unvisited, no_rival), starts)
    runs, removed = records
    stages = Stages(runs, removed)
    # Without a second run, the first stands in both places.
    return pick(stages, jnp.where(has_second, jnp.arange(2), 0))


def heavier(stages: Stages, n_starts: Array | np.int32) -> Stages:
    """Return the two stages that lead to the heavier peak, which comes last.

    If the winner was fitted to what the first stage left, that stage comes before it. Otherwise the
    first slot holds a copy of the winner that is not `removed`, and so has no effect.
    """
    is_disqualified = (n_starts > 0) & (stages.runs.status == Status.COLLAPSED.value)
    first, second = jnp.where(is_disqualified, -1, stages.masses)
    follows_first = (second > first) & stages.removed[0]
    winner = (second > first).astype(jnp.int32)
    first_slot = jnp.where(follows_first, 0, winner)
    runs = pick(stages.runs, jnp.stack([first_slot, winner]))
    return Stages(runs, removed=jnp.stack([follows_first, jnp.ones_like(follows_first)]))


# The starts.


def start_at_mode(problem: Problem, unvisited: Array) -> PluginState:
    """Return Algorithm 2's start: r = s = 1/2, and a narrow peak at a mode of the residual.

    `unvisited` (points,) falls from one to zero near the peaks of the earlier stages.
    """
    spec = problem.spec
    background = problem.background
    density = background.density(background.collect(problem.shares * unvisited))
    possible = spec.support.contains(problem.values) & (problem.shares > 0)
    mode = problem.values[jnp.argmax(jnp.where(possible, density, -1))]
    width = _START_BANDWIDTHS * problem.bandwidth * spec.support.slope(mode)
    if spec.support.low > -jnp.inf or spec.support.high < jnp.inf:
        width = jnp.minimum(width, 1)  # On a logarithmic scale, wider is no peak at all.
    given = problem.start | problem.fixed
    if problem.has_closed_form():
        theta = spec.unconstrain(given, jnp.stack([mode, jnp.log(width)]))
    else:
        bump = Bump(centre=spec.support.unbound(mode), width=width, skewness=0 * width)
        theta = start_theta(spec, bump, given)
    return PluginState(theta, jnp.full_like(mode, 0.5), background.collect(problem.shares))


def _away_from(problem: Problem, state: PluginState) -> Array:
    """Return a weight for each point, which is zero at the peak's summit and one far from it."""
    log_density = problem.spec.log_density(state.theta, problem.points)
    depth = jnp.nan_to_num(log_density.max() - log_density)
    return -jnp.expm1(-depth / _AVOIDED_SCALES**2)


def start_from_split(problem: Problem, of_peak: Array) -> PluginState:
    """Return Algorithm 1's start: the M-step from given responsibilities (points,)."""
    spec = problem.spec
    weights = problem.shares * jnp.where(spec.support.contains(problem.values), of_peak, 0)
    if problem.has_closed_form():  # The closed form needs no first guess.
        theta = spec.unconstrain(problem.fixed, jnp.zeros_like(weights, shape=problem.free.shape))
    else:
        # Points without weight may lie outside the support, so the heaviest stands in for them.
        safe = jnp.where(weights > 0, problem.values, problem.values[jnp.argmax(weights)])
        bump = bump_of(spec.support.unbound(safe), weights)
        theta = start_theta(spec, bump, problem.start | problem.fixed)
        weights = jnp.where(spec.log_density(theta, problem.points) > -jnp.inf, weights, 0)
    theta = spec.unconstrain(problem.start, problem.m_step(theta, weights))
    return PluginState(theta, weights.sum(), problem.background.collect(problem.shares - weights))


def kmeans_splits(values: Array, shares: Array) -> Array:
    """Return responsibilities (2, points) for the heavier cluster, and then for the other."""

    def step(cut: Array) -> tuple[Array, Array]:
        """Return the midpoint of the means on the two sides of `cut`, and whether it stayed."""
        sides = jnp.stack([jnp.where(values <= cut, shares, 0), jnp.where(values > cut, shares, 0)])
        moved = divide(sides @ values, sides.sum(axis=1)).mean()
        return moved, moved == cut

    cut = iterate(step, shares @ values, _KMEANS_STEPS).state
    is_left = values <= cut
    left_is_heavier = 2 * jnp.where(is_left, shares, 0).sum() > 1
    in_heavier = is_left == left_is_heavier
    return jnp.stack([in_heavier, ~in_heavier]).astype(values.dtype)


def random_split(key: Array, size: int) -> Array:
    """Return responsibilities from a fair coin. A toss does not depend on the sample's length."""
    toss = jax.vmap(lambda i: jax.random.bernoulli(jax.random.fold_in(key, i)))
    return toss(jnp.arange(size, dtype=jnp.uint32))
