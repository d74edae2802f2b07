"""The fast path to the answers of `algorithms.py`: bin once, leap, and check.

The observations are binned into two points for each cell of a coarse grid, so that no iteration
passes over them. SQUAREM (Varadhan & Roland, 2008) leaps along the parabola through every three
EM steps. Afterwards, one step on the observations shows whether the binning did any harm.

`binned` takes the observations and returns those points. `squarem` takes a `Problem` and a start,
and returns a `Run`. `are_resolved` makes the check. The manual explains it in docs/paper.md, under
"The algorithms".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._family.starts import bump_of
from jaxpeak._numerics.cells import sum_by_cell, two_points
from jaxpeak._numerics.loop import Run, at_rest, iterate
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._paper.algorithms import Ending, Peeled, PluginState, Problem, Stages, em_step
from jaxpeak._paper.observations import Observations
from jaxpeak._plugin.kde import FftBackground, convolve, place, smoother
from jaxpeak._plugin.steps import whitener
from jaxpeak._runtime.arrays import Array, divide

# This gives the coarse grid's nodes for up to so many values. Unless the range is wide, they put
# about four in a bandwidth, which shrinks as n grows.
_NODES_BY_SAMPLE_SIZE = {1 << 10: 128, 1 << 17: 256, 1 << 24: 512, math.inf: 1024}
# The kernel must be this many spacings wide, on the coarse grid and on the paper's.
_LEAST_BANDWIDTH_SPACINGS = 1.5
# A peak must be this many spacings wide. Inside one cell it has the right moments, but not the
# right errors.
_LEAST_PEAK_SPACINGS = 0.75
# Binning may move one EM step by this many standard errors. The fixed point moves further.
_MOST_BINNING_STDERRS = 0.01

# A parabola needs three points, so each leap follows this many EM steps.
_STEPS_PER_CYCLE = 3
# EM has many fixed points, and a long leap can leave the path to the paper's. None is longer than
# the steps that would move a parameter by this much of its unit, or the mass by this share of it.
_TRUST_RADIUS = 0.1
# Nor may a leap move the background's weight at any node by more than this share of it.
_BACKGROUND_RADIUS = 0.4
# A weight under this share of an even one is exempt from that.
_NEGLIGIBLE_WEIGHT = 1e-3
# A run that trails another has settled once the way left is this share of their gap in mass.
_SHARE_OF_GAP = 5e-3


# Binning: two points for each cell stand for the observations.


class PairedBackground(NamedTuple):
    """An `FftBackground` on two points in each cell, which needs no scatter and no gather."""

    fraction: Array  # (2, cells): how far each point lies into its cell.
    spectrum: Array  # The kernel's Fourier transform.

    def collect(self, weights: Array) -> Array:
        """Return the points' weights (2 * cells,), normalised and binned on nodes (cells + 1,)."""
        first, second = divide(weights, weights.sum()).reshape(self.fraction.shape)
        to_upper_node = first * self.fraction[0] + second * self.fraction[1]
        to_lower_node = first + second - to_upper_node
        return jnp.pad(to_lower_node, (0, 1)) + jnp.pad(to_upper_node, (1, 0))

    def density(self, collected: Array) -> Array:
        """Return the kernel estimate at the points (2 * cells,), from the weights on the nodes."""
        at_nodes = convolve(collected, self.spectrum)[None]
        return ((1 - self.fraction) * at_nodes[:, :-1] + self.fraction * at_nodes[:, 1:]).ravel()


def coarse_size(n: int) -> int:
    """Return the number of nodes of the coarse grid for a sample of `n` values."""
    return next(nodes for most, nodes in _NODES_BY_SAMPLE_SIZE.items() if n <= most)


def coarse_background(
    values: Array, bandwidth: Array, kernel: str, size: int, fine: FftBackground
) -> tuple[FftBackground, Array]:
    """Return a coarse form of the `fine` grid, and whether both resolve the kernel.

    It has `size` nodes, which reach only as far as the values.
    """
    first = values.min()
    spacing = (values.max() - first) / (size - 1)
    # Binning and interpolation each add a sixth of the squared spacing to the kernel's variance.
    # The kernel is narrowed by as much as the coarse grid adds beyond the fine one.
    excess = (spacing**2 - fine.spacing**2) / 3
    narrowed = jnp.sqrt(jnp.maximum(bandwidth**2 - excess, bandwidth**2 / 2))
    nodes, spectrum = smoother(first, spacing, narrowed, kernel, size)
    resolves_kernel = bandwidth > _LEAST_BANDWIDTH_SPACINGS * jnp.maximum(spacing, fine.spacing)
    return FftBackground(nodes, place(values, first, spacing, size), spectrum), resolves_kernel


def binned(
    observations: Observations, grid: FftBackground
) -> tuple[Observations, PairedBackground]:
    """Return two points for each cell of the grid, and the background on those points.

    The two have the share, the mean and the variance of the cell's observations. Each array of the
    result is (2 * cells,).
    """
    left, fraction = grid.placement
    shares = observations.shares
    columns = [shares, observations.variances, shares * fraction, shares * fraction**2]
    cell_shares, cell_variances, sums, squares = sum_by_cell(left, columns, grid.nodes.size)
    # Both are (2, cells): how far each point lies into its cell, and its part of the cell's share.
    places, parts = two_points(divide(sums, cell_shares), divide(squares, cell_shares))
    values = grid.nodes[None, :-1] + grid.spacing * places
    points = Observations(
        values=jnp.ravel(values),
        shares=jnp.ravel(cell_shares[None] * parts),
        variances=jnp.ravel(cell_variances[None] * parts),
        unresolved=jnp.ravel(jnp.zeros_like(values)),
    )
    return points, PairedBackground(places, grid.spectrum)


# SQUAREM: a leap after every three EM steps.


class _Cycle(NamedTuple):
    """What one cycle of three EM steps and a leap hands to the next."""

    start: Array  # The flat state after the leap, at which the next cycle starts.
    end: Array  # The flat state after the last EM step, which is the answer if the loop ends here.
    move: Array  # How far the parameters and the mass have moved since the end of the cycle before.
    background: Array  # The background's density in the last E-step.
    horizon: Array  # About how many steps as long as the last are still to go.
    steps: Array  # The EM steps so far.


def _flat(state: PluginState) -> Array:
    """Return the state as one vector (parameters + 1 + nodes,)."""
    return jnp.concatenate([state.theta, state.mass[None], state.background_weights])


def _unflat(vector: Array, like: PluginState) -> PluginState:
    """Return the state that `_flat` made into this vector, with the shapes of `like`."""
    size = like.theta.size
    return PluginState(vector[:size], vector[size], vector[size + 1 :])


def _step_length(slope: Array, bend: Array, last: PluginState, units: Array) -> Array:
    """Return the length of a leap, in EM steps, by SQUAREM's third scheme.

    That is the norm of the flat states' first difference (`slope`) over that of their second
    (`bend`). The norm measures the parameters in `units`, and the background by Hellinger's
    distance.
    """
    weights = last.background_weights
    by_node = (1 - last.mass) / (weights + 1 / weights.size)
    metric = _flat(PluginState(units**-2, jnp.ones_like(last.mass), by_node))
    squared_slope, squared_bend = jnp.stack([slope, bend]) ** 2 @ metric
    return jnp.sqrt(divide(squared_slope, squared_bend))


def _longest_leap(latest: Array, last: PluginState, units: Array) -> Array:
    """Return how many steps like the `latest` stay within the trust region."""
    weights = last.background_weights + _NEGLIGIBLE_WEIGHT / last.background_weights.size
    radius = PluginState(
        _TRUST_RADIUS * units, _TRUST_RADIUS * last.mass, _BACKGROUND_RADIUS * weights
    )
    return 1 / jnp.max(jnp.abs(latest) / _flat(radius))


def _feasible(problem: Problem, leapt: PluginState, last: PluginState) -> PluginState:
    """Return the state after a leap, with its parameters in their ranges.

    No weight may go more than half the way to zero, from which it could never return.
    """
    return PluginState(
        problem.spec.confined(leapt.theta),
        jnp.clip(leapt.mass, last.mass / 2, (1 + last.mass) / 2),
        jnp.maximum(leapt.background_weights, last.background_weights / 2),
    )


def squarem(
    problem: Problem,
    start: PluginState,
    optimiser: Optimiser | None,
    tol: Array,
    max_iter: Array,
    to_beat: Array,
) -> Run:
    """Return a run to the fixed point of `algorithm_1`, in a fraction of its steps.

    `max_iter` and the run's `iterations` still count EM steps. `to_beat` is a mass that another run
    has reached. A run that stays well below it will lose, and so may settle more roughly.
    """
    units = problem.step_units(start)

    def step(old: PluginState, _: None) -> tuple[PluginState, tuple[Array, Array]]:
        new, background = em_step(problem, old, optimiser)
        return new, (_flat(new), background)

    def in_units(move: Array) -> Array:
        """Return a flat move's parameters in their `units`, and its mass: (parameters + 1,)."""
        return move[: units.size + 1] / jnp.append(units, 1)

    def cycle(old: _Cycle) -> tuple[_Cycle, Array]:
        """Return the state after three EM steps and a leap, and whether it has settled."""
        # Unrolled, a short step runs faster; but a long one would take thrice as long to compile.
        last, (states, backgrounds) = jax.lax.scan(
            step,
            _unflat(old.start, start),
            length=_STEPS_PER_CYCLE,
            unroll=problem.has_closed_form(optimiser),
        )

        # Leap along the parabola through the three states.
        slope, latest = jnp.diff(states, axis=0)
        length = _step_length(slope, latest - slope, last, units)
        # Fast directions can hide the slow ones for a cycle, so the horizon is slow to shrink.
        horizon = jnp.maximum(jnp.maximum(length, old.horizon / 2), 1)
        length = jnp.maximum(jnp.minimum(length, _longest_leap(latest, last, units)), 1)
        leapt = states[0] + 2 * length * slope + length**2 * (latest - slope)

        # Judge the last EM step that `max_iter` allows, and not the leap.
        taken = jnp.minimum(max_iter - old.steps, _STEPS_PER_CYCLE)
        end = states[taken - 1]
        move = in_units(end - old.end)
        loose_tol = jnp.maximum(tol, _SHARE_OF_GAP * (to_beat - last.mass))
        # Round-off can go round in any number of steps, so it is looked for in whole cycles.
        settled = at_rest(horizon * move, horizon * old.move, tol)
        settled |= horizon * jnp.max(jnp.abs(in_units(latest))) < loose_tol
        new = _Cycle(
            start=_flat(_feasible(problem, _unflat(leapt, start), last)),
            end=end,
            move=move,
            background=backgrounds[taken - 1],
            horizon=horizon,
            steps=old.steps + taken,
        )
        return new, settled & (taken == _STEPS_PER_CYCLE)

    first = _Cycle(
        start=_flat(start),
        end=_flat(start),
        move=jnp.ones(units.size + 1, units.dtype),
        background=problem.background.density(start.background_weights),
        horizon=jnp.ones_like(tol),
        steps=jnp.int32(0),
    )
    cycles = (max_iter + _STEPS_PER_CYCLE - 1) // _STEPS_PER_CYCLE
    run = iterate(cycle, first, cycles, watch=lambda now: now.end)
    end = _unflat(run.state.end, start)
    log_likelihood = problem.log_likelihood(end.theta, end.mass, run.state.background)
    return run._replace(state=Ending(end, log_likelihood), iterations=run.state.steps)


# The check that binning did no harm.


def _is_resolved(state: PluginState, observed: Problem, paired: Problem, size: Array) -> Array:
    """Return whether a fit on the `paired` points holds for the `observed` ones too.

    One EM step from `state` must go to nearly the same place on both, and the peak must not be too
    narrow for the grid. `size` is the effective number of observations.
    """
    exact_weights = observed.peak_weights(state)
    weights = paired.peak_weights(state)
    exact_score, _ = observed.score_and_information(state.theta, exact_weights)
    score, information = paired.score_and_information(state.theta, weights)
    # Express the difference between the two steps in standard errors.
    by_theta = (exact_score - score) @ whitener(information)
    by_mass = (exact_weights.sum() - weights.sum()) / state.mass
    error = jnp.linalg.norm(jnp.append(by_theta, by_mass)) * jnp.sqrt(size * state.mass)
    spacing = jnp.ptp(observed.values) / (state.background_weights.size - 1)
    width = bump_of(paired.values, weights).width
    return (error < _MOST_BINNING_STDERRS) & (width > _LEAST_PEAK_SPACINGS * spacing)


def are_resolved(stages: Stages, observed: Problem, paired: Problem, size: Array) -> Array:
    """Return, for each run on the `paired` points, whether they stood for the observations.

    `observed` has the observations on the coarse grid, and `size` is their effective number.
    """

    def check(
        peeled: tuple[Peeled, Peeled], stage: tuple[PluginState, Array]
    ) -> tuple[tuple[Peeled, Peeled], Array]:
        """Check one stage on what the earlier ones left of each problem, and peel it off both."""
        of_observed, of_paired = peeled
        state, removed = stage
        resolved = _is_resolved(
            state, of_observed.residual_problem(observed), of_paired.residual_problem(paired), size
        )
        of_observed = of_observed.after(observed, state, removed)
        of_paired = of_paired.after(paired, state, removed)
        return (of_observed, of_paired), resolved

    nothing = Peeled.nothing(observed), Peeled.nothing(paired)
    _, resolved = jax.lax.scan(check, nothing, (stages.states, stages.removed))
    return resolved
