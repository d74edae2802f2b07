"""One model on the mesh, components on a smooth background, and its E-step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._family.components import PRIOR_RANGE, Components
from jaxpeak._family.spec import Points
from jaxpeak._numerics.arrays import LEAST, TINY, Array
from jaxpeak._plugin.kde import FftBackground, SmallBackground, place, smoother
from jaxpeak._plugin.steps import e_step
from jaxpeak._search.overlap import LARGEST_EVIDENCE, assumptions

# The background's bandwidth in the summary's smoothing coordinate: several times a peak's width,
# so that it cannot take the peak's place. Sharper contaminants become components.
BANDWIDTH = 2.0
# Nodes of its grid: several in each bandwidth.
_NODES = 24
# Values spread over the window in every model, so that a lone outlier is not impossible.
_FLOOR_COUNT = 0.02
# Among n normal values, the log-density at the last is about log(n) less this below the summit's.
# A small component still keeps its form to this depth, which is 2.5 scales.
_LAST_VALUE, _LEAST_DEPTH = 2.0, 3.0


class State(NamedTuple):
    """What EM iterates."""

    theta: Array  # (components, parameters)
    log_mass: Array  # Of each component, with its part beyond a hard edge; then the background's.
    collected: Array  # The background's weights (omega), binned on its grid.
    log_slope: Array  # The change in the log-density of its exponential across the window.

    def flat(self) -> Array:
        return jnp.concatenate([self.theta.ravel(), self.log_mass])

    def with_flat(self, vector: Array) -> "State":
        theta, log_mass = jnp.split(vector, [self.theta.size])
        return self._replace(theta=theta.reshape(self.theta.shape), log_mass=log_mass)


class Structure(NamedTuple):
    """The discrete choices, which EM leaves alone."""

    present: Array  # Whether each component is in use; then the background.
    free_form: Array  # Whether each component may depart from its family's form.
    free: Array  # (components, parameters)
    power_tailed: Array | None = None  # In the final fit, the components that are not reported.

    @property
    def active(self) -> Array:
        return self.present[:-1]


class Allocation(NamedTuple):
    """Shares of the sample by cell, in a row for each component and a last for the background."""

    fitted: Array
    allocated: Array  # By the E-step. Beyond a hard edge it imputes what is fitted.
    log_likelihood: Array  # With the prior, less that of the saturated model.
    cost: Array  # Under the assumptions that identify a peak.

    @property
    def objective(self) -> Array:
        return self.log_likelihood - self.cost


class Expectation(NamedTuple):
    """What the E-step finds, and what the M-step needs."""

    allocation: Allocation
    gradient: Array  # Of the objective per value, in the order of `State.flat`.
    scores: Array  # (components, parameters, cells)
    prior_information: Array  # On `theta`.
    refreshed: State  # With the next background.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A summary, with what all structures on it share."""

    components: Components = dataclasses.field(metadata={"static": True})
    several: bool = dataclasses.field(metadata={"static": True})  # Peaks are to be reported.
    counted: bool = dataclasses.field(metadata={"static": True})  # Their number was given.
    summary: Summary
    background: SmallBackground
    light_tailed: Array  # Whether heavy tails are left to the background.

    def with_summary(self, **changes: Array) -> "Model":
        return dataclasses.replace(self, summary=self.summary._replace(**changes))

    @property
    def points(self) -> Points:
        return Points(self.summary.cells.centre, self.summary.cells.blur)

    @property
    def _across(self) -> Array:
        """Each cell's place in the window, from -1/2 to 1/2."""
        low, high = self.summary.window.ends
        return jnp.clip((self.summary.cells.centre - low) / (high - low), 0, 1) - 0.5

    def cell_shares(self, theta: Array, log_mass: Array, free_form: Array) -> Array:
        """What one component puts in each cell."""
        log_density = self.components.log_density(theta, free_form, self.points)
        return jnp.exp(log_density + log_mass) * self.summary.cells.width

    def limits(self, theta: Array) -> tuple[Array, Array]:
        """The box in which each row of `theta` must stay."""
        low, high = jax.vmap(self.components.limits, (0, None))(theta, self.points)
        return low, self.with_allowed_tails(high)

    def with_allowed_tails(self, theta: Array) -> Array:
        """Return `theta` (components, parameters), without heavy tails if they are ruled out."""
        return jnp.where(self.light_tailed, self.components.without_heavy_tails(theta), theta)

    def exponential(self, log_slope: Array) -> Array:
        """The exponential that the background is smoothed towards, as shares of the cells."""
        width = jnp.where(self.summary.in_window, self.summary.cells.width, 0)
        exponential = width * jnp.exp(log_slope * self._across - jnp.abs(log_slope) / 2)
        return exponential / exponential.sum()

    def _background(self, collected: Array, exponential: Array) -> Array:
        """Smoothing the ratio to the exponential leaves a continuum unbiased at its edges."""
        data, reference = (
            self.background.density(weights) + 1e-6  # Above the FFT's round-off.
            for weights in (collected, self.background.collect(exponential))
        )
        background = exponential * data / reference
        return background / background.sum()

    def _next_log_slope(self, log_slope: Array, exponential: Array, leftover: Array) -> Array:
        """A Newton step to the mean of the background's values, and of one in the middle."""
        across = self._across
        terms = [exponential * across, exponential * across**2, leftover * across, leftover]
        mean, square, moment, mass = jnp.stack(terms).sum(axis=1)
        step = (moment / (mass + 1 / self.summary.size) - mean) / (square - mean**2 + 1e-6)
        reach = 3 + jnp.abs(log_slope) / 2
        return log_slope + jnp.clip(step, -reach, reach)

    def densities(self, theta: Array, free_form: Array) -> tuple[Array, Array]:
        """The log-densities (components, cells), and scores (components, parameters, cells)."""
        return jax.vmap(self.components.with_scores, (0, 0, None))(theta, free_form, self.points)

    def _with_power_tails(
        self, which: Array, log_mass: Array, log_density: Array, scores: Array
    ) -> tuple[Array, Array]:
        """From where a component expects its last value, let its tails fall as a power.

        That adds under one value to them, and takes the pull from whatever lies further out.
        """
        width = self.summary.cells.width[None]
        count = (jnp.exp(log_density + log_mass[:, None]) * width).sum(axis=1) * self.summary.size
        depth = jnp.maximum(jnp.log1p(count) - _LAST_VALUE, _LEAST_DEPTH)[:, None]
        level = jnp.where(width > 0, log_density, -1 / LEAST).max(axis=1, keepdims=True) - depth
        beyond = jnp.where(which[:, None], jnp.clip(level - log_density, 0, 1e6) / depth, 0)
        softened = jnp.where(beyond > 0, level - depth * jnp.log1p(beyond), log_density)
        return softened, scores / (1 + beyond)[:, None]

    def _fitted_peaks(
        self, state: State, structure: Structure, densities: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """The components' shares (components, cells), and their scores."""
        log_mass = state.log_mass[:-1]
        log_density, scores = densities or self.densities(state.theta, structure.free_form)
        if (which := structure.power_tailed) is not None:
            log_density, scores = self._with_power_tails(which, log_mass, log_density, scores)
        peaks = jnp.exp(log_density + log_mass[:, None]) * self.summary.cells.width[None]
        peaks = jnp.where(structure.active[:, None] & (peaks > 1e-25), peaks, 0)
        return peaks, jnp.where(peaks[:, None] > 0, scores, 0)

    def _prior(
        self, theta: Array, structure: Structure, peaks: Array
    ) -> tuple[Array, Array, Array]:
        """Its log-density; and per value its gradient and information, shaped as `theta`.

        It has Student's form, so that it lets go of a parameter that plainly differs.
        """
        size, mass = self.summary.size, peaks @ self.summary.observed.astype(peaks.dtype)
        centre, precision = self.components.prior(theta, mass, self.several)
        precision = jnp.where(structure.active[:, None] & structure.free, precision, 0)
        # In a large sample the prior keeps the weight that it had in the search.
        precision *= jnp.maximum(size / LARGEST_EVIDENCE, 1)
        squares = ((theta - centre) / PRIOR_RANGE) ** 2
        information = precision / (1 + squares) / size
        log_density = -(precision * jnp.log1p(squares)).sum() * PRIOR_RANGE**2 / 2
        return log_density, -information * (theta - centre), information

    @jax.jit  # So that it is traced once.
    def expect(
        self, state: State, structure: Structure, densities: tuple[Array, Array] | None = None
    ) -> Expectation:
        """The E-step, and the background update that follows from it."""
        summary, exponential = self.summary, self.exponential(state.log_slope)
        shares, observed, has_background = summary.shares, summary.observed, structure.present[-1]
        peaks, scores = self._fitted_peaks(state, structure, densities)
        mass = jnp.where(has_background, jnp.exp(state.log_mass[-1]), 0)
        background = mass * self._background(state.collected, exponential)
        floor = _FLOOR_COUNT / summary.size * summary.span / summary.span.sum()
        # Outside the window, a trace keeps the higher derivatives of the ratios from overflowing.
        _, rest, mixture = e_step(peaks, background + jnp.where(summary.in_window, floor, TINY))
        fitted = jnp.concatenate([peaks, background[None]])
        ratio = jnp.where(observed, summary.pooled(shares) / summary.pooled(mixture), 1)
        allocated = fitted * ratio[None]

        log_prior, by_prior, prior_information = self._prior(state.theta, structure, peaks)
        cost, by_cost = assumptions(fitted, summary, self.components.split_cost, self.counted)
        excess = allocated - fitted - by_cost / summary.size
        by_theta = jnp.einsum("kpc,kc->kp", scores, excess[:-1]) + by_prior
        gradient = jnp.append(by_theta, excess.sum(axis=1))

        leftover = jnp.where(summary.in_window, rest * mixture * ratio, 0)
        log_slope = self._next_log_slope(state.log_slope, exponential, leftover)
        refreshed = state._replace(
            collected=self.background.collect(leftover),
            log_slope=jnp.where(has_background, log_slope, 0),
        )
        by_cell = shares * (1 - jnp.log(jnp.where(shares > 0, ratio, 1))) - mixture
        allocation = Allocation(
            fitted=fitted.at[-1].add(floor),
            allocated=allocated.at[-1].set(leftover),
            log_likelihood=summary.size * jnp.where(observed, by_cell, 0).sum() + log_prior,
            cost=cost,
        )
        return Expectation(allocation, gradient, scores, prior_information, refreshed)


def build_model(
    components: Components,
    several: bool,
    counted: bool,
    summary: Summary,
    bandwidth: Array,
    kernel: str,
    light_tailed: Array,
) -> Model:
    """Lay the background's grid over the window, in the coordinate in which it is smoothed."""
    first = jnp.min(jnp.where(summary.in_window, summary.position, jnp.inf))
    last = jnp.max(jnp.where(summary.in_window, summary.position, -jnp.inf))
    spacing = (last - first) / (_NODES - 1)
    nodes, spectrum = smoother(first, spacing, bandwidth, kernel, _NODES)
    grid = FftBackground(nodes, place(summary.position, first, spacing, _NODES), spectrum)
    return Model(components, several, counted, summary, grid.as_matrices(), light_tailed)
