"""One model on the mesh, components on a smooth background, and its E-step.

`build_model` takes the summary of a sample and gives a `MeshModel`. Its `expect` takes a
`Structure` (which parts are present) and a `MeshState` (their parameters), and gives the split of
the data, the objective and its gradient. The objective is the log-likelihood less the costs of the
assumptions that identify a peak, which come first in this file.

Throughout, `fitted` holds shares of the sample as (components + 1, cells), with the background
last. The manual explains it in docs/method.md, under "The model".

The summary holds the sample's shares in the cells of a mesh, which are short stretches of the line.
The window is the range that the model covers. A hard edge is an end at which the data were cut off.
Cells beyond it are not `observed`. A pool is a set of cells of which only the total is seen, as in
a wide bin. A hill is a bump with one summit. A component's form is its departure from the family,
such as a skew or a heavy tail. A floor is a flat level of density. A line is a narrow peak of a
spectrum, and its continuum is the smooth background under it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._family.components import PRIOR_RANGE, Components
from jaxpeak._family.spec import Points
from jaxpeak._plugin.kde import FftBackground, SmallBackground, place, smoother
from jaxpeak._plugin.steps import e_step
from jaxpeak._runtime.arrays import LEAST, TINY, Array, Flag, divide

# The assumptions that identify a peak, as costs in log-likelihood
#
# There are three: all but a flat floor lies beside a peak rather than under it, a hill with one
# summit is one peak, and a component lies mostly where it can be seen.

# Evidence is weighed as if there were at most this many values. Beyond that, every flaw of the
# components' form is significant.
LARGEST_EVIDENCE = 20_000
# The two costs of overlap double at about this many values, and go on growing. No real hill has
# exactly a component's form, so cutting it in two always gains something per value.
_DOUBLING_SIZE = 3000
# Two parts that lie wholly on top of each other cost this much. It is part of EM's objective, which
# settles the many ways in which overlapping parts could share their values.
_OVERLAP_COST = 35.0
# Two parts with no valley between them cost this much.
_SLICING_COST = 3.6
# That cost is this many times larger if the heavier part is skewed: only its form tells a peak from
# a neighbour, and a skewed one could be any slice.
_SKEWED_SLICE_FACTOR = 5.0
# Two parts touch from about this overlap.
_TOUCHING_OVERLAP = 0.2
# A hill is plainly skewed from this skew.
_PLAIN_SKEW = 0.2
# A valley is deep if the density between two summits falls to this share of that at the lower one.
_DEEP_VALLEY_SHARE = 0.4
# There is no valley if that density stays above this share.
_NO_VALLEY_SHARE = 0.75
# This is the cost per share of a component beyond a hard edge, where it answers to no data. Without
# it, a piece of a very wide normal would be a cheaper floor than the background.
_UNSEEN_COST = 12.0
# So few values do not yet show a floor. They could be the tails of a broad hill.
_FEWEST_VALUES_IN_FLOOR = 40.0
# A caller who gives the number of peaks does not count a few strays as one. So each peak is
# credited with this many values in advance, which makes a very light one costly.
_PSEUDO_MEMBERS = 4.0


def above_floor(fitted: jax.Array, summary: Summary) -> Array:
    """Return the observed part of `fitted`, less any flat floor in the background.

    A floor shows its level all the way to both ends, so no assumption is needed to see it. In the
    window of a line, all of the background is such a floor.
    """
    width = jnp.where(summary.in_window, summary.cells.width, 0)
    # The floor's level is the background's lowest density, less what a few values would give.
    level = jnp.where(summary.in_window, divide(fitted[-1], width), jnp.inf).min()
    level = jnp.maximum(level - _FEWEST_VALUES_IN_FLOOR / summary.size / width.sum(), 0)
    above = jnp.where(summary.is_window, 0, jnp.maximum(fitted[-1] - level * width, 0))
    return jnp.where(summary.observed[None], fitted.at[-1].set(above), 0)


def _cosines(part: Array, whole: Array, width: Array) -> tuple[Array, Array]:
    """Return the cosines (rows, rows) between rows of shares, and the inverse norms (rows,).

    The rows are read as densities. The inner products are those of `part`, but the norms that
    divide them are those of `whole`. The diagonal is zero.
    """
    per_width = divide(1, width)
    # The small constant keeps this finite for a row that is empty.
    inverse_norm = jax.lax.rsqrt(whole**2 @ per_width + 1e-20)
    cosine = inverse_norm[:, None] * ((part * per_width[None]) @ part.T) * inverse_norm[None]
    return jnp.where(jnp.eye(len(part), dtype=bool), 0, cosine), inverse_norm


def overlaps(fitted: Array, width: Array) -> Array:
    """Return the overlap (rows, rows) of each pair of rows, with zeros on the diagonal.

    It is the cosine between the two densities, which their tails hardly sway.
    """
    return _cosines(fitted, fitted, width)[0]


def _pair_weights(mass: Array, size: Array) -> Array:
    """Return the weight (rows, rows) of each pair's overlap, from the `mass` of each row.

    A pair that is light beside the heaviest component counts for little, since it cannot be the
    main peak cut in two. All weights grow with the `size` of the sample.
    """
    together = jnp.minimum(divide(mass[:, None] + mass[None], mass[:-1].max()), 1)
    return together**2 * (1 + jnp.minimum(size, LARGEST_EVIDENCE) / _DOUBLING_SIZE)


def _overlap_cost(seen: Array, above: Array, summary: Summary) -> tuple[Array, Array]:
    """Return the cost of overlap, and its gradient in the logarithm of each share.

    A pair costs the cube of its cosine. Only what is `above` a floor overlaps, and the norms are
    those of all that is `seen`, so a mere ripple on the floor costs nothing.
    """
    cosine, inverse_norm = _cosines(above, seen, summary.cells.width)
    slopes = _OVERLAP_COST * _pair_weights(above.sum(axis=1), summary.size) * cosine**2
    costs = (slopes * cosine).sum(axis=1)
    # A cosine is an inner product over two norms, and each gives one term of the gradient. The
    # pairs' weights are taken as constant.
    by_products = above * ((inverse_norm[:, None] * slopes * inverse_norm[None]) @ above)
    by_norms = (costs * inverse_norm**2)[:, None] * seen**2
    # Each pair was counted twice, and the 3 comes from the derivative of the cube.
    return costs.sum() / 2, 3 * divide(by_products - by_norms, summary.cells.width[None])


def _unseen_cost(fitted: Array, summary: Summary) -> tuple[Array, Array]:
    """Return the cost of lying beyond a hard edge, and its gradient in the log-shares.

    Each row pays in proportion to the share of its own mass that lies there.
    """
    beyond = 1 - summary.observed.astype(fitted.dtype)
    per_mass = divide(1, fitted.sum(axis=1))
    share = (fitted @ beyond) * per_mass
    slope = _UNSEEN_COST * per_mass[:, None] * (beyond[None] - share[:, None])
    return _UNSEEN_COST * share.sum(), fitted * slope


def _imbalance_cost(peaks: Array) -> tuple[Array, Array]:
    """Return the cost of unequal masses, and its gradient in the log-shares.

    `peaks` is (components, cells). The gradient has a further row of zeros for the background.
    """
    mass = peaks.sum(axis=1)
    count = (mass > 0).sum(dtype=mass.dtype)
    # With each mass relative to their mean, the cost is minus the log-density of a Dirichlet prior,
    # and is zero for equal masses.
    relative = jnp.where(mass > 0, divide(count * mass, mass.sum()), 1)
    slope = jnp.pad(peaks * divide(relative - 1, mass)[:, None], ((0, 1), (0, 0)))
    return -_PSEUDO_MEMBERS * jnp.log(relative).sum(), _PSEUDO_MEMBERS * slope


def assumptions(
    fitted: jax.Array, summary: Summary, share: float, counted: bool
) -> tuple[Array, Array]:
    """Return the costs in EM's objective, and their gradient in the logarithms of `fitted`.

    `share` scales the cost of overlap, and `counted` says that the number of peaks was given.
    """
    seen = jnp.where(summary.observed[None], fitted, 0)
    overlap = _overlap_cost(seen, above_floor(fitted, summary), summary)
    parts = [jax.tree.map(lambda x: share * x, overlap)]
    parts.append(_unseen_cost(fitted, summary))
    if counted:
        parts.append(_imbalance_cost(seen[:-1]))
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def offsets_from(summit: Array, cells: int) -> Array:
    """Return the signed number of cells from each summit to each cell: (components, cells)."""
    return jnp.arange(cells, dtype=summit.dtype)[None] - summit[:, None]


def lowest_between(density: Array, summit: Array) -> Array:
    """Return the least `density` (cells,) between two summits: (components, components)."""
    offset = offsets_from(summit, density.size)
    # A cell lies between two summits if its offsets from them do not have the same sign.
    is_between = offset[:, None] * offset[None] <= 0
    return jnp.where(is_between, density[None, None], jnp.inf).min(axis=2)


def _lack_of_valley(density: Array) -> Array:
    """Return for each pair of rows from 0, for a deep valley between them, to 1, for none."""
    total = density.sum(axis=0)
    summit = jnp.argmax(density[:-1], axis=1)
    lower_summit = jnp.minimum(total[summit][:, None], total[summit][None])
    level = divide(lowest_between(total, summit), lower_summit)
    lack = jnp.clip((level - _DEEP_VALLEY_SHARE) / (_NO_VALLEY_SHARE - _DEEP_VALLEY_SHARE), 0, 1)
    # The background has no summit, and so no valley.
    return jnp.pad(lack, (0, 1), constant_values=1)


def slicing_cost(seen: Array, summary: Summary, skew: Array) -> Array:
    """Return the cost of reading one hill as a peak with a neighbour.

    `seen` holds shares (components + 1, cells), and `skew` is (components,).
    """
    mass = seen.sum(axis=1)
    joined = _lack_of_valley(divide(seen, summary.cells.width[None]))
    touching = jnp.tanh((overlaps(seen, summary.cells.width) / _TOUCHING_OVERLAP) ** 2)
    # Rows are the heavier part of each pair. A far lighter one takes little from it.
    ratio = divide(mass[None], mass[:, None])
    taken = jnp.where(mass[:, None] > mass[None], jnp.minimum(3 * ratio, 1), 0)
    skewness = jnp.minimum(jnp.abs(jnp.pad(skew, (0, 1))) / _PLAIN_SKEW, 1)
    skewed = 1 + (_SKEWED_SLICE_FACTOR - 1) * skewness
    # A pair pays in full only if it is heavy, has no valley, touches, and has like masses.
    by_pair = _pair_weights(mass, summary.size) * joined * touching * taken
    return _SLICING_COST * skewed @ by_pair.sum(axis=1)


# The model and its E-step

# The background's bandwidth in the summary's smoothing coordinate, which is even near the median
# and logarithmic far from it. It is several times a peak's width, so that the background cannot
# take the peak's place. Sharper contaminants become components.
BANDWIDTH = 2.0
# The background's grid has this many nodes, which puts several in each bandwidth.
_NODES = 24
# Every model spreads this many values over the window, so that a lone outlier is not impossible.
_FLOOR_COUNT = 0.02
# Among n normal values, the outermost has a log-density about `log(n)` minus this below the summit.
_LAST_VALUE_OFFSET = 2.0
# Even a small component keeps its form until its log-density has fallen by this, at 2.5 scales.
_LEAST_DEPTH = 3.0
# This is added to a smoothed density, to keep it above the FFT's round-off.
_FFT_NOISE = 1e-6


class MeshState(NamedTuple):
    """The continuous parameters of a model, which EM iterates."""

    theta: Array  # (components, parameters)
    # (components + 1,), with the background last. A mass includes the part beyond a hard edge.
    log_mass: Array
    background_weights: Array  # The background's weights (omega), binned on its grid.
    log_slope: Array  # The change in the log-density of its exponential across the window.

    def flat(self) -> Array:
        """Return `theta` and `log_mass` as one vector, on which the M-step works."""
        return jnp.concatenate([self.theta.ravel(), self.log_mass])

    def with_flat(self, vector: Array) -> "MeshState":
        """Return this state with `theta` and `log_mass` read from a vector like `flat`'s."""
        theta, log_mass = jnp.split(vector, [self.theta.size])
        return self._replace(theta=theta.reshape(self.theta.shape), log_mass=log_mass)


class Structure(NamedTuple):
    """The discrete choices, which EM leaves alone."""

    present: Array  # Whether each component is in use; then the background.
    free_form: Array  # Whether each component may depart from its family's form.
    free: Array  # (components, parameters): whether EM may move each entry of `theta`.
    power_tailed: Array | None = None  # In the final fit, the components that are not reported.

    @property
    def active(self) -> Array:
        """Return whether each component is in use, without the background."""
        return self.present[:-1]


class Allocation(NamedTuple):
    """Shares of the sample by cell, in a row for each component and a last for the background."""

    fitted: jax.Array  # What the model expects.
    allocated: Array  # The E-step's split of the data. Beyond a hard edge it imputes `fitted`.
    log_likelihood: Array  # It includes the prior, and is relative to the saturated model.
    cost: Array  # The cost under the assumptions that identify a peak.

    @property
    def objective(self) -> Array:
        """Return what EM maximises."""
        return self.log_likelihood - self.cost


class Expectation(NamedTuple):
    """What the E-step finds, and what the M-step needs."""

    allocation: Allocation
    gradient: Array  # The gradient of the objective per value, in the order of `MeshState.flat`.
    scores: Array  # (components, parameters, cells): the log-densities' derivatives in `theta`.
    prior_information: Array  # The prior's information on each entry of `theta`, per value.
    refreshed: MeshState  # The same state with the next background.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeshModel:
    """A summary, with what all structures on it share."""

    components: Components = dataclasses.field(metadata={"static": True})
    several: bool = dataclasses.field(metadata={"static": True})  # Peaks are to be reported.
    counted: bool = dataclasses.field(metadata={"static": True})  # Their number was given.
    summary: Summary
    background: SmallBackground
    light_tailed: Flag  # Whether heavy tails are left to the background.

    def with_summary(self, **changes: Any) -> "MeshModel":
        """Return this model with some fields of its summary replaced."""
        return dataclasses.replace(self, summary=self.summary._replace(**changes))

    @property
    def points(self) -> Points:
        """Return the cells as points at which a density can be evaluated."""
        # A cell's blur is the variance that binning and rounding add to the values in it.
        return Points(self.summary.cells.centre, self.summary.cells.blur)

    @property
    def _across(self) -> Array:
        """Return each cell's place in the window, from -1/2 to 1/2."""
        low, high = self.summary.window.ends
        return jnp.clip((self.summary.cells.centre - low) / (high - low), 0, 1) - 0.5

    def cell_shares(self, theta: Array, log_mass: Array, free_form: Array) -> Array:
        """Return the shares (cells,) that one component puts in the cells."""
        log_density = self.components.log_density(theta, free_form, self.points)
        return jnp.exp(log_density + log_mass) * self.summary.cells.width

    def limits(self, theta: Array) -> tuple[Array, Array]:
        """Return the lower and the upper limits of `theta`, each in its shape."""
        low, high = jax.vmap(self.components.limits, (0, None))(theta, self.points)
        return low, self.with_allowed_tails(high)

    def with_allowed_tails(self, theta: Array) -> Array:
        """Return `theta` (components, parameters), without heavy tails if they are ruled out."""
        return jnp.where(self.light_tailed, self.components.without_heavy_tails(theta), theta)

    def exponential(self, log_slope: Array) -> Array:
        """Return the exponential that the background is smoothed towards, as shares (cells,)."""
        width = jnp.where(self.summary.in_window, self.summary.cells.width, 0)
        # The second term cancels below. It keeps the exponent from being positive and overflowing.
        exponential = width * jnp.exp(log_slope * self._across - jnp.abs(log_slope) / 2)
        return exponential / exponential.sum()

    def _background(self, background_weights: Array, exponential: Array) -> Array:
        """Return the background's shares (cells,), which add up to one.

        What is smoothed is the ratio to the exponential, which leaves a continuum unbiased at its
        edges.
        """
        exponential_weights = self.background.collect(exponential)
        data = self.background.density(background_weights) + _FFT_NOISE
        reference = self.background.density(exponential_weights) + _FFT_NOISE
        background = exponential * data / reference
        return background / background.sum()

    def _next_log_slope(self, log_slope: Array, exponential: Array, leftover: Array) -> Array:
        """Return the exponential's slope after one Newton step of limited length.

        The step moves the exponential's mean towards that of the background's values, `leftover`
        (cells,), with one more value in the middle of the window.
        """
        across = self._across
        terms = [exponential * across, exponential * across**2, leftover * across, leftover]
        mean, square, moment, mass = jnp.stack(terms).sum(axis=1)
        target_mean = moment / (mass + 1 / self.summary.size)
        # The derivative of the exponential's mean in its slope is its variance.
        step = (target_mean - mean) / (square - mean**2 + 1e-6)
        reach = 3 + jnp.abs(log_slope) / 2
        return log_slope + jnp.clip(step, -reach, reach)

    def densities(self, theta: Array, free_form: Array) -> tuple[Array, Array]:
        """Return log-densities (components, cells) and scores (components, parameters, cells)."""
        return jax.vmap(self.components.with_scores, (0, 0, None))(theta, free_form, self.points)

    def _with_power_tails(
        self, which: Array, log_mass: Array, log_density: Array, scores: Array
    ) -> tuple[Array, Array]:
        """Return the log-densities and scores, with power tails for the components in `which`.

        A tail falls as a power from where the component expects its last value. That adds under one
        value to it, and keeps values further out from pulling on the component.
        """
        width = self.summary.cells.width[None]
        count = (jnp.exp(log_density + log_mass[:, None]) * width).sum(axis=1) * self.summary.size
        depth = jnp.maximum(jnp.log1p(count) - _LAST_VALUE_OFFSET, _LEAST_DEPTH)[:, None]
        # `summit` is the highest log-density. `-1 / LEAST` is a finite stand-in for minus infinity.
        summit = jnp.where(width > 0, log_density, -1 / LEAST).max(axis=1, keepdims=True)
        level = summit - depth  # The log-density at which the power tail begins.
        # `beyond` is how far the log-density has fallen below that level, in depths. Its `log1p`
        # joins on with the same slope, and the chain rule divides the scores by `1 + beyond`.
        beyond = jnp.where(which[:, None], jnp.clip(level - log_density, 0, 1e6) / depth, 0)
        softened = jnp.where(beyond > 0, level - depth * jnp.log1p(beyond), log_density)
        return softened, scores / (1 + beyond)[:, None]

    def _fitted_peaks(
        self, state: MeshState, structure: Structure, densities: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """Return the components' shares (components, cells), and their scores."""
        log_mass = state.log_mass[:-1]
        log_density, scores = densities or self.densities(state.theta, structure.free_form)
        if structure.power_tailed is not None:
            log_density, scores = self._with_power_tails(
                structure.power_tailed, log_mass, log_density, scores
            )
        peaks = jnp.exp(log_density + log_mass[:, None]) * self.summary.cells.width[None]
        peaks = jnp.where(structure.active[:, None] & (peaks > 1e-25), peaks, 0)
        return peaks, jnp.where(peaks[:, None] > 0, scores, 0)

    def _prior(
        self, theta: Array, structure: Structure, peaks: Array
    ) -> tuple[Array, Array, Array]:
        """Return the prior's log-density, and its gradient and information per value.

        The last two are shaped as `theta`. The prior has Student's form, so that it lets go of a
        parameter that plainly differs.
        """
        size = self.summary.size
        mass = peaks @ self.summary.observed.astype(peaks.dtype)
        centre, precision = self.components.prior(theta, mass, self.several)
        precision = jnp.where(structure.active[:, None] & structure.free, precision, 0)
        # In a large sample the prior keeps the weight that it had in the search.
        precision *= jnp.maximum(size / LARGEST_EVIDENCE, 1)
        squares = ((theta - centre) / PRIOR_RANGE) ** 2
        # This is the weight of reweighted least squares, which unlike the curvature stays positive.
        information = precision / (1 + squares) / size
        log_density = -(precision * jnp.log1p(squares)).sum() * PRIOR_RANGE**2 / 2
        return log_density, -information * (theta - centre), information

    @jax.jit  # So that it is traced once.
    def expect(
        self, state: MeshState, structure: Structure, densities: tuple[Array, Array] | None = None
    ) -> Expectation:
        """Return the E-step at `state`, with the background update that follows from it.

        `densities` may hold the result of `self.densities`, if the caller has it already.
        """
        summary = self.summary
        exponential = self.exponential(state.log_slope)
        shares = summary.shares
        observed = summary.observed
        has_background = structure.present[-1]

        # Split the data in each cell among the parts, in proportion to what they expect there.
        peaks, scores = self._fitted_peaks(state, structure, densities)
        mass = jnp.where(has_background, jnp.exp(state.log_mass[-1]), 0)
        background = mass * self._background(state.background_weights, exponential)
        floor = _FLOOR_COUNT / summary.size * summary.span / summary.span.sum()
        # Outside the window, `TINY` keeps the higher derivatives of the ratios from overflowing.
        with_floor = background + jnp.where(summary.in_window, floor, TINY)
        _, background_responsibility, mixture = e_step(peaks, with_floor)
        fitted = jnp.concatenate([peaks, background[None]])
        # `ratio` is the data over the model. Where nothing could be seen, one imputes the model.
        ratio = jnp.where(observed, summary.pooled(shares) / summary.pooled(mixture), 1)
        allocated = fitted * ratio[None]

        # Find the gradient of the objective. `excess` is that in the logarithm of each share.
        log_prior, by_prior, prior_information = self._prior(state.theta, structure, peaks)
        cost, by_cost = assumptions(fitted, summary, self.components.split_cost, self.counted)
        excess = allocated - fitted - by_cost / summary.size
        by_theta = jnp.einsum("kpc,kc->kp", scores, excess[:-1]) + by_prior
        gradient = jnp.append(by_theta, excess.sum(axis=1))

        # Update the background from the values that the components leave over.
        leftover = jnp.where(summary.in_window, background_responsibility * mixture * ratio, 0)
        log_slope = self._next_log_slope(state.log_slope, exponential, leftover)
        refreshed = state._replace(
            background_weights=self.background.collect(leftover),
            log_slope=jnp.where(has_background, log_slope, 0),
        )

        # The log-likelihood is Poisson's, relative to a model that fits every cell exactly.
        # With data y and model m, a cell gives y - m - y log(y / m).
        by_cell = shares * (1 - jnp.log(jnp.where(shares > 0, ratio, 1))) - mixture
        allocation = Allocation(
            fitted=fitted.at[-1].add(floor),
            allocated=allocated.at[-1].set(leftover),
            log_likelihood=summary.size * jnp.where(observed, by_cell, 0).sum() + log_prior,
            cost=cost,
        )
        return Expectation(
            allocation=allocation,
            gradient=gradient,
            scores=scores,
            prior_information=prior_information,
            refreshed=refreshed,
        )


def build_model(
    components: Components,
    several: bool,
    counted: bool,
    summary: Summary,
    bandwidth: Array,
    kernel: str,
    light_tailed: Flag,
) -> MeshModel:
    """Return the model of a summary, with the background's grid laid over its window.

    The grid and `bandwidth` are in the coordinate in which the background is smoothed.
    """
    first = jnp.min(jnp.where(summary.in_window, summary.position, jnp.inf))
    last = jnp.max(jnp.where(summary.in_window, summary.position, -jnp.inf))
    spacing = (last - first) / (_NODES - 1)
    nodes, spectrum = smoother(first, spacing, bandwidth, kernel, _NODES)
    grid = FftBackground(nodes, place(summary.position, first, spacing, _NODES), spectrum)
    return MeshModel(
        components=components,
        several=several,
        counted=counted,
        summary=summary,
        background=grid.as_matrices(),
        light_tailed=light_tailed,
    )
