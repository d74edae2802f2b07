"""One model on the mesh, components on a smooth background, and its E-step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._family.components import PRIOR_RANGE, Components
from jaxpeak._family.spec import Points
from jaxpeak._plugin.kde import FftBackground, SmallBackground, place, smoother
from jaxpeak._plugin.steps import e_step
from jaxpeak._runtime.arrays import LEAST, TINY, Array, divide

# The assumptions that identify a peak, as costs in log-likelihood.
#
# All but a floor lies beside a peak rather than under it, a hill with one summit is one peak, and a
# component lies mostly where it can be seen. `fitted` holds shares of the sample, as
# (components + 1, cells), with the background last.

# Evidence is weighed as if there were at most this many values. Beyond that, every flaw of the
# components' form is significant.
LARGEST_EVIDENCE = 20_000
# The two costs of overlap double at about this many values, and go on growing. No real hill has
# exactly a component's form, so cutting it in two always gains something per value.
_DOUBLING_SIZE = 3000
# For two parts that lie wholly on top of each other. EM feels this, which settles the many ways in
# which overlapping parts could share their values.
_OVERLAP_COST = 35.0
# For two parts with no valley between them. It is this many times larger if the heavier one is
# skewed: only its form tells a peak from a neighbour, and a skewed one could be any slice.
_SLICING_COST = 3.6
_SKEWED_SLICE = 5.0
# From about this overlap two parts touch, and from this skew a hill is plainly skewed.
_PLAIN = 0.2
# The density between two summits, over that at the lower, at which a valley is deep and at which
# it is none.
_VALLEY = (0.4, 0.75)
# For the share of a component beyond a hard edge, where it answers to no data. Without it, a
# piece of a very wide normal would be a cheaper floor than the background.
_UNSEEN_COST = 12.0
# So few values do not yet show a floor. They could be the tails of a broad hill.
_FEWEST_IN_FLOOR = 40.0
# Whoever counts the peaks does not mean a few strays by one. Each gets this many values in advance.
_PSEUDO_MEMBERS = 4.0


def above_floor(fitted: Array, summary: Summary) -> Array:
    """What is seen of each row, less any floor in the background.

    A floor shows its level all the way to both ends, so no assumption is needed to see it. In the
    window of a line, all of the background is such a floor.
    """
    width = jnp.where(summary.in_window, summary.cells.width, 0)
    level = jnp.where(summary.in_window, divide(fitted[-1], width), jnp.inf).min()
    level = jnp.maximum(level - _FEWEST_IN_FLOOR / summary.size / width.sum(), 0)
    above = jnp.where(summary.is_window, 0, jnp.maximum(fitted[-1] - level * width, 0))
    above = fitted.at[-1].set(above)
    return jnp.where(summary.observed[None], above, 0)


def _cosines(part: Array, whole: Array, width: Array) -> tuple[Array, Array]:
    """Products of the rows of `part` as densities, over the norms of `whole`; and 1 / those."""
    per_width = divide(1, width)
    inverse = jax.lax.rsqrt(whole**2 @ per_width + 1e-20)
    cosine = inverse[:, None] * ((part * per_width[None]) @ part.T) * inverse[None]
    return jnp.where(jnp.eye(len(part), dtype=bool), 0, cosine), inverse


def overlaps(fitted: Array, width: Array) -> Array:
    """The cosine of each pair of rows as densities, which tails hardly sway; zero with itself."""
    return _cosines(fitted, fitted, width)[0]


def _pair_weights(mass: Array, size: Array) -> Array:
    """By pair. One that is light beside the heaviest component is no main peak cut in two."""
    together = jnp.minimum(divide(mass[:, None] + mass[None], mass[:-1].max()), 1)
    return together**2 * (1 + jnp.minimum(size, LARGEST_EVIDENCE) / _DOUBLING_SIZE)


def _overlap_cost(seen: Array, above: Array, summary: Summary) -> tuple[Array, Array]:
    """Only what is `above` a floor overlaps, and a mere ripple on the floor costs nothing."""
    cosine, inverse = _cosines(above, seen, summary.cells.width)
    slopes = _OVERLAP_COST * _pair_weights(above.sum(axis=1), summary.size) * cosine**2
    costs = (slopes * cosine).sum(axis=1)
    by_products = above * ((inverse[:, None] * slopes * inverse[None]) @ above)
    by_norms = (costs * inverse**2)[:, None] * seen**2
    return costs.sum() / 2, 3 * divide(by_products - by_norms, summary.cells.width[None])


def _unseen_cost(fitted: Array, summary: Summary) -> tuple[Array, Array]:
    beyond = 1 - summary.observed.astype(fitted.dtype)
    per_mass = divide(1, fitted.sum(axis=1))
    share = (fitted @ beyond) * per_mass
    slope = _UNSEEN_COST * per_mass[:, None] * (beyond[None] - share[:, None])
    return _UNSEEN_COST * share.sum(), fitted * slope


def _imbalance_cost(peaks: Array) -> tuple[Array, Array]:
    mass = peaks.sum(axis=1)
    count = (mass > 0).sum(dtype=mass.dtype)
    relative = jnp.where(mass > 0, divide(count * mass, mass.sum()), 1)
    slope = jnp.pad(peaks * divide(relative - 1, mass)[:, None], ((0, 1), (0, 0)))
    return -_PSEUDO_MEMBERS * jnp.log(relative).sum(), _PSEUDO_MEMBERS * slope


def assumptions(
    fitted: Array, summary: Summary, share: float, counted: bool
) -> tuple[Array, Array]:
    """The costs that EM feels, and their gradient in the logarithm of each entry of `fitted`.

    `share` scales that of overlap, and `counted` says that the number of peaks was given.
    """
    seen = jnp.where(summary.observed[None], fitted, 0)
    overlap = _overlap_cost(seen, above_floor(fitted, summary), summary)
    parts = [jax.tree.map(lambda x: share * x, overlap)]
    parts += [_unseen_cost(fitted, summary)] + ([_imbalance_cost(seen[:-1])] if counted else [])
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def offsets_from(summit: Array, cells: int) -> Array:
    """(components, cells): how many cells lie from each summit to each cell."""
    return jnp.arange(cells, dtype=summit.dtype)[None] - summit[:, None]


def lowest_between(density: Array, summit: Array) -> Array:
    """(components, components): the least `density` (cells,) from one summit to another."""
    offset = offsets_from(summit, density.size)
    return jnp.where(offset[:, None] * offset[None] <= 0, density[None, None], jnp.inf).min(axis=2)


def _lack_of_valley(density: Array) -> Array:
    """By pair of rows, from 0 for a deep valley between their summits to 1 for none."""
    total = density.sum(axis=0)
    summit = jnp.argmax(density[:-1], axis=1)
    lower_summit = jnp.minimum(total[summit][:, None], total[summit][None])
    level = divide(lowest_between(total, summit), lower_summit)
    deep, none = _VALLEY
    # The background has no summit, and so no valley.
    return jnp.pad(jnp.clip((level - deep) / (none - deep), 0, 1), (0, 1), constant_values=1)


def slicing_cost(seen: Array, summary: Summary, skew: Array) -> Array:
    """The cost of reading one hill as a peak with a neighbour."""
    mass = seen.sum(axis=1)
    joined = _lack_of_valley(divide(seen, summary.cells.width[None]))
    touching = jnp.tanh((overlaps(seen, summary.cells.width) / _PLAIN) ** 2)
    # Rows are the heavier part of each pair. A far lighter one takes little from it.
    ratio = divide(mass[None], mass[:, None])
    taken = jnp.where(mass[:, None] > mass[None], jnp.minimum(3 * ratio, 1), 0)
    skewed = 1 + (_SKEWED_SLICE - 1) * jnp.minimum(jnp.abs(jnp.pad(skew, (0, 1))) / _PLAIN, 1)
    by_pair = _pair_weights(mass, summary.size) * joined * touching * taken
    return _SLICING_COST * skewed @ by_pair.sum(axis=1)


# One model on the mesh, components on a smooth background, and its E-step.

# The background's bandwidth in the summary's smoothing coordinate: several times a peak's width,
# so that it cannot take the peak's place. Sharper contaminants become components.
BANDWIDTH = 2.0
# Nodes of its grid: several in each bandwidth.
_NODES = 24
# Values spread over the window in every model, so that a lone outlier is not impossible.
_FLOOR_COUNT = 0.02
# Among n normal values, the log-density at the last is about log(n) less this below the summit's.
# A small component still keeps its form to this depth, which is 2.5 scales.
_LAST_VALUE = 2.0
_LEAST_DEPTH = 3.0


class MeshState(NamedTuple):
    """What EM iterates."""

    theta: Array  # (components, parameters)
    log_mass: Array  # Of each component, with its part beyond a hard edge; then the background's.
    background_weights: Array  # The background's weights (omega), binned on its grid.
    log_slope: Array  # The change in the log-density of its exponential across the window.

    def flat(self) -> Array:
        return jnp.concatenate([self.theta.ravel(), self.log_mass])

    def with_flat(self, vector: Array) -> "MeshState":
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
    gradient: Array  # Of the objective per value, in the order of `MeshState.flat`.
    scores: Array  # (components, parameters, cells)
    prior_information: Array  # On `theta`.
    refreshed: MeshState  # With the next background.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeshModel:
    """A summary, with what all structures on it share."""

    components: Components = dataclasses.field(metadata={"static": True})
    several: bool = dataclasses.field(metadata={"static": True})  # Peaks are to be reported.
    counted: bool = dataclasses.field(metadata={"static": True})  # Their number was given.
    summary: Summary
    background: SmallBackground
    light_tailed: Array  # Whether heavy tails are left to the background.

    def with_summary(self, **changes: Array) -> "MeshModel":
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

    def _background(self, background_weights: Array, exponential: Array) -> Array:
        """Smoothing the ratio to the exponential leaves a continuum unbiased at its edges."""
        data, reference = (
            self.background.density(weights) + 1e-6  # Above the FFT's round-off.
            for weights in (background_weights, self.background.collect(exponential))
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
        self, state: MeshState, structure: Structure, densities: tuple[Array, Array] | None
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
        size = self.summary.size
        mass = peaks @ self.summary.observed.astype(peaks.dtype)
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
        self, state: MeshState, structure: Structure, densities: tuple[Array, Array] | None = None
    ) -> Expectation:
        """The E-step, and the background update that follows from it."""
        summary = self.summary
        exponential = self.exponential(state.log_slope)
        shares = summary.shares
        observed = summary.observed
        has_background = structure.present[-1]
        peaks, scores = self._fitted_peaks(state, structure, densities)
        mass = jnp.where(has_background, jnp.exp(state.log_mass[-1]), 0)
        background = mass * self._background(state.background_weights, exponential)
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
            background_weights=self.background.collect(leftover),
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
) -> MeshModel:
    """Lay the background's grid over the window, in the coordinate in which it is smoothed."""
    first = jnp.min(jnp.where(summary.in_window, summary.position, jnp.inf))
    last = jnp.max(jnp.where(summary.in_window, summary.position, -jnp.inf))
    spacing = (last - first) / (_NODES - 1)
    nodes, spectrum = smoother(first, spacing, bandwidth, kernel, _NODES)
    grid = FftBackground(nodes, place(summary.position, first, spacing, _NODES), spectrum)
    return MeshModel(components, several, counted, summary, grid.as_matrices(), light_tailed)
