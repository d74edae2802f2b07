"""Which components are peaks, which peak is asked for, and which mixture is reported.

`components_of` describes one mixture's components. `select_mixture` takes the search's path, and
gives one mixture, its peak, and what its rivals say. The manual explains it in
docs/multivariate.md, under "Method".

A mixture has a fixed number of places for components, called slots. One holds the floor, a wide
Cauchy that takes the far outliers, and the others hold normals. The path is the sequence of
mixtures that the search fitted, and a rival is one that fits about as well as the best. A hill is a
group of rows with one summit. A plateau is a chain of normals of like height with no deep dip
between them; it may be a single normal. A tied value stands for a small interval, its cell. A value
is saturated if it is tied at either end of its column. The frame is the coordinates of the fit, in
which the rows are centred and whitened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.em import Moments, moments, normals_with_moments, with_ridge
from jaxpeak._multivariate.mixture import (
    FLOOR,
    EStep,
    Mixture,
    distances,
    log_diagonal,
    plain_log_joint,
    posterior,
    similarity,
)
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._multivariate.search import (
    OVERLAP_COST,
    OVERLAP_COST_OF_HILLS,
    MixtureTrial,
    row_scores,
)
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, Flag, Index, divide, pick, zeros_like_result

# Which of a mixture's components are peaks, and which are flat or have no width.

# Two components can form a plateau only if their heights are within this ratio.
_LIKE_HEIGHT_RATIO = 3.0
# The density between them must also keep this share of its value at the lower end.
_SHALLOW_DIP_SHARE = 0.35
# That density is read at these fractions of the way from one centre to the other.
_DIP_FRACTIONS = np.linspace(0, 1, 7)
# A plateau can be flat only below this excess kurtosis per column, which is half a uniform's.
_FLAT_KURTOSIS = -0.6
# Its kurtosis must also lie this many standard errors below a normal's.
_FLAT_STDERRS = 2.0
# A component is a spike if its ties' cells, counted this often, leave it no width. A normal that
# is rounded to three of its scales still has some.
_CELLS_IN_SPIKE = 2.5
# A normal leaves this share of its rows beyond the distance at which its tails are judged.
_TAIL_SHARE = 0.01
# This is the normal score that has that share above it.
_TAIL_SCORE = 2.326
# Tails are counted in two shells, each of which ends this many times as far out as it begins.
_SHELL_RATIO = 1.5
# Rows surround the peak if the mean of their directions from it is shorter than this.
_ONE_SIDED_LENGTH = 0.4


class ComponentTraits(NamedTuple):
    """What the rows say of each slot."""

    observed: Mixture  # Its covariances include the known errors and the ties' cells.
    rounding: Array  # (slots, d, d): what rounding and the cells have added to the covariance.
    excess: Array  # (slots, d): how far saturated values have moved the centre.
    log_height: Array  # The log of the mass times the density at the centre, up to a constant.
    is_spike: Array  # Whether it has no width beyond that of its ties.
    is_peak: Array  # Whether it is a normal that is neither a spike nor part of a flat plateau.
    is_candidate: Array  # Whether it is a peak, or a flat group that no peak towers over.


def _plateaus(observed: Mixture, log_height: Array) -> Array:
    """Return whether each two components belong to one plateau, as (slots, slots)."""
    slots, d = observed.loc.shape
    # Read the mixture's log-density along the line between each two centres.
    along = jnp.asarray(_DIP_FRACTIONS, observed.loc.dtype)[None, None, :, None]
    points = observed.loc[:, None, None] * (1 - along) + observed.loc[None, :, None] * along
    roots = jax.vmap(inverse_root)(observed.covariance)
    logs = posterior(plain_log_joint(observed, roots, points.reshape(-1, d).T))[1]
    logs = logs.reshape(slots, slots, -1)
    dip = logs.min(axis=2) - jnp.minimum(logs[..., 0], logs[..., -1])
    has_like_height = (
        jnp.abs(log_height[:, None] - log_height[None]) < np.log(_LIKE_HEIGHT_RATIO).item()
    )
    joined = has_like_height & (dip > np.log(_SHALLOW_DIP_SHARE).item()) & observed.normals[None]
    # Each pass joins neighbours' neighbours, and so doubles the length of a chain.
    for _ in range((slots - 2).bit_length()):
        joined = jnp.any(joined[:, :, None] & joined[None], axis=1)
    return joined


def _kurtosis(e_step: EStep, plateaus: Array, rows: BlockedRows) -> tuple[Array, Array]:
    """Return Mardia's excess kurtosis per column of each slot's plateau, and its standard error."""
    centres = e_step.mixture.loc
    d = len(rows.whitening)

    def weights(block: RowBlock) -> Array:
        """Return each row's weight (slots, rows) in each slot's plateau."""
        # Item 1 of the E-step is the responsibilities, which are summed over a plateau's members.
        return plateaus.astype(centres.dtype) @ e_step(block)[1] * block.weight[None]

    sums = rows.total(
        lambda block: moments(weights(block), block.values[None] - centres[..., None], block)
    )
    # `hill` is one normal for each whole plateau. The fourth moment below leaves out the cells'
    # variance, so the covariance must too, or tied rows would look flatter than they are.
    hill = normals_with_moments(sums._replace(cells=0 * sums.cells), centres, rows)
    roots = jax.vmap(inverse_root)(hill.covariance)

    def fourth_moment(block: RowBlock) -> Array:
        squared = jnp.sum((roots @ (block.values[None] - hill.loc[..., None])) ** 2, axis=1)
        return jnp.sum(weights(block) * squared * squared, axis=1)

    count = hill.mass * rows.size
    # For a normal, Mardia's mean is d (d + 2) (n - 1) / (n + 1), and his variance 8 d (d + 2) / n.
    # The mean gains a factor ((n - 1) / n)^2 here, since the covariance divides by n - 1.
    expected = d * (d + 2) * (count - 1) ** 3 / ((count + 1) * count**2)
    return (rows.total(fourth_moment) / hill.mass - expected) / d, jnp.sqrt(
        8 * (d + 2) / (d * count)
    )


def components_of(mixture: Mixture, rows: BlockedRows) -> ComponentTraits:
    """Return the traits of each of the mixture's components, as these rows show them."""
    e_step = EStep(mixture, rows)

    def of_block(block: RowBlock) -> tuple[Moments, Array, Array]:
        found, responsibility, _ = e_step(block)
        weight = responsibility * block.weight[None]
        # The fit adds each cell's variance, and rounding itself has added Sheppard's term.
        rounding = block.cells.variance + block.cells.rounding
        excess = block.cells.excess
        return moments(weight, found.deviation, block), weight @ rounding.T, weight @ excess.T

    sums, rounding_sums, excess_sums = rows.total(of_block)
    rounding = divide(rounding_sums, sums.total[:, None])
    excess = divide(excess_sums, sums.total[:, None])
    observed = normals_with_moments(sums, mixture.loc, rows)
    # The floor is no normal, so it keeps its fitted values.
    observed = jax.tree.map(lambda x, given: x.at[FLOOR].set(given[FLOOR]), observed, mixture)
    log_height = jnp.log(observed.mass) + log_diagonal(jax.vmap(inverse_root)(observed.covariance))

    # A spike's covariance has no Cholesky factor once the cells and the ridge are taken out.
    added_covariance = with_ridge(rows.in_frame(divide(sums.cells, sums.total[:, None])))
    added_covariance += with_ridge(observed.covariance) - observed.covariance
    remaining_roots = jax.vmap(inverse_root)(
        observed.covariance - _CELLS_IN_SPIKE * added_covariance
    )
    is_spike = observed.normals & ~jnp.isfinite(remaining_roots).all(axis=(1, 2))
    kurtosis, error = _kurtosis(e_step, _plateaus(observed, log_height), rows)
    is_flat = kurtosis < jnp.minimum(_FLAT_KURTOSIS, -_FLAT_STDERRS * error)
    is_peak = observed.normals & ~is_spike & ~is_flat
    tallest = log_height.max(where=is_peak, initial=-jnp.inf)
    is_low = log_height < tallest - np.log(_LIKE_HEIGHT_RATIO).item()
    is_candidate = observed.normals & ~is_spike & ~(is_flat & is_low)
    rounding = rows.in_frame(rounding)
    excess = excess @ rows.whitening.T
    return ComponentTraits(
        observed=observed,
        rounding=rounding,
        excess=excess,
        log_height=log_height,
        is_spike=is_spike,
        is_peak=is_peak,
        is_candidate=is_candidate,
    )


def has_heavy_tails(peak: Mixture, rows: BlockedRows) -> Array:
    """Return whether too many rows lie just beyond a lone component, as in Student's t.

    Such rows surround it and thin out with distance. A neighbour lies on one side, and a floor
    has more rows in each further shell.
    """
    d = len(rows.whitening)
    roots = jax.vmap(inverse_root)(peak.covariance)
    # The inner shell begins at this squared distance, Wilson and Hilferty's chi-squared quantile.
    edge = d * (1 - 2 / (9 * d) + _TAIL_SCORE * (2 / (9 * d)) ** 0.5) ** 3

    def of_block(block: RowBlock) -> tuple[Array, Array, Array]:
        """Return the weight in each shell, and the sum of the inner one's directions."""
        found = distances(peak, roots, rows, block)
        # The inner shell is number 0 and the outer is 1. The 2 is there as distances are squared.
        shell = jnp.floor(jnp.log(found.squared[0] / edge) / (2 * np.log(_SHELL_RATIO).item()))
        inner = jnp.where(shell == 0, block.weight, 0)
        outer = jnp.where(shell == 1, block.weight, 0)
        whitened = roots[0] @ found.deviation[0]
        directions = divide(whitened, jnp.linalg.norm(whitened, axis=0, keepdims=True))
        return inner.sum(), outer.sum(), directions @ inner

    inner, outer, direction = (rows.size * x for x in rows.total(of_block))
    expected = _TAIL_SHARE * peak.mass[0] * rows.size
    # The inner shell must hold twice a normal's whole tail, and three Poisson errors more.
    is_excess = inner > 2 * expected + 3 * jnp.sqrt(expected + 1)
    # The last term is the squared length that a sum of so many random directions has by chance.
    surrounds = direction @ direction < (_ONE_SIDED_LENGTH * inner) ** 2 + inner
    thins_out = outer < inner - jnp.sqrt(inner + outer)
    return is_excess & surrounds & thins_out


# Which of the peaks is asked for, and whether another is a match for it.

# Two masses or heights are a match if they lie within this many standard errors.
_TIE_STDERRS = 2.0
# However large the sample, they are a match if their logarithms differ by less than this.
_TIE_LOG_RATIO = 0.1


class PeakRequest(NamedTuple):
    """Which peak the caller asked for."""

    tallest: Flag  # Whether the tallest peak is wanted, and not the heaviest.
    near: Array  # (d,): a point in the frame whose nearest peak is wanted, or NaN for none.


def matches(
    found: ComponentTraits, choice: PeakRequest, size: Array, errors: float = _TIE_STDERRS
) -> jax.Array:
    """Return whether each slot may be the one asked for, in a sample of this size.

    A slot matches if its log-mass or log-height is within `errors` standard errors of the best. If
    a point was given, only the nearest slot matches.
    """
    mass, loc, covariance = found.observed
    allowed = jnp.where(found.is_candidate.any(), found.is_candidate, found.observed.normals)
    merit = jnp.where(allowed, jnp.where(choice.tallest, found.log_height, jnp.log(mass)), -jnp.inf)
    # A log-mass has the variance 1 / count. A log-height adds d / (2 count) for the covariance.
    variance = jnp.where(choice.tallest, 1 + loc.shape[1] / 2, 1) / (mass * size)
    margin = jnp.maximum(errors * jnp.sqrt(variance + variance[merit.argmax()]), _TIE_LOG_RATIO)
    # Nearness is measured by the floor's covariance, which is the same for all candidates.
    apart = (loc - choice.near[None]) @ inverse_root(covariance[FLOOR]).T
    distance = jnp.where(allowed, jnp.sum(apart**2, axis=1), jnp.inf)
    by_merit = jnp.isnan(choice.near).any()
    return allowed & jnp.where(by_merit, merit > merit.max() - margin, distance == distance.min())


def chosen(found: ComponentTraits, choice: PeakRequest, size: Array) -> Array:
    """Return the slot of the peak that is asked for.

    Within one standard error, a tie in mass goes to the taller, and one in height to the heavier.
    """
    other_merit = jnp.where(choice.tallest, found.observed.mass, found.log_height)
    return jnp.where(matches(found, choice, size, errors=1), other_merit, -jnp.inf).argmax()


# The choice of one mixture from the search's path, and what its rivals say.

# Two peaks are the same if their Bhattacharyya coefficient is above this.
_SAME_PEAK = 0.985
# They are different peaks if it is below this.
_OTHER_PEAK = 0.5
# A mixture is a rival if it scores within this many standard errors of the best (Vuong, 1989).
_RIVAL_STDERRS = 1.5
# That test is too kind to a further component, since the best of many chance clumps always comes
# close. A larger mixture with another peak is a rival only if its BIC is also within this.
_CLUMP_BIC_GAP = 3.0
# A mixture that loses only for its overlap says what the peak's mass may be if it leaves it this
# share. With less it has cut the hill into pieces, and the mass of one says nothing of the whole.
_LEAST_KEPT_SHARE = 0.8


class SelectedMixture(NamedTuple):
    """The mixture that is selected from the path, and what the others on it say of its peak."""

    mixture: Mixture
    slot: Array  # The slot of the peak.
    peaks: Mixture  # The peak according to each mixture on the path.
    path_index: Array  # The selected mixture's place on the path.
    is_rival: Array  # Whether each mixture on the path fits about as well.
    keeps_whole: Array  # Whether a rival's peak is the whole peak, and not one of its pieces.
    is_contradicted: Array  # Whether a rival has another peak altogether.
    is_denied: Array  # Whether a rival has a flat group instead of the peak.


def _noise_of_scores(path: MixtureTrial, best: Index, cost: Array, rows: BlockedRows) -> Array:
    """Return the standard error of the gap between each mixture's score and the best one's."""
    reference = EStep(pick(path.mixture, best), rows)

    def of_mixture(mixture: Mixture) -> Array:
        e_step = EStep(mixture, rows)

        def of_block(block: RowBlock) -> Array:
            # Items 1 and 2 of an E-step are the responsibilities and the log-density.
            own = row_scores(*e_step(block)[1:], cost)
            of_best = row_scores(*reference(block)[1:], cost)
            return (own - of_best) ** 2 @ block.square

        return rows.size * jnp.sqrt(rows.total(of_block))

    return _along(path, of_mixture)


def _along(path: MixtureTrial, function: Callable[[Mixture], Any]) -> Any:
    """Return `function` of each mixture on the path, stacked, with zeros for unused places."""
    zeros = zeros_like_result(function, pick(path.mixture, 0))

    def if_used(trial: MixtureTrial) -> Any:
        return jax.lax.cond(jnp.isfinite(trial.score.bic), function, lambda _: zeros, trial.mixture)

    return jax.lax.map(if_used, path)


def select_mixture(path: MixtureTrial, rows: BlockedRows, choice: PeakRequest) -> SelectedMixture:
    """Return the mixture to report from the path, with its peak and its rivals.

    The overlap cost decides what the peak is. Among mixtures that agree on it, BIC decides.
    """

    def peak_of(mixture: Mixture) -> tuple[Array, Array, Mixture, Mixture]:
        """Return the chosen slot, whether it is a peak, and its fitted and observed normals."""
        found = components_of(mixture, rows)
        slot = chosen(found, choice, rows.size)
        return slot, found.is_peak[slot], pick(mixture, slot), pick(found.observed, slot)

    slots, is_peak, peaks, observed = _along(path, peak_of)
    bic = path.score.bic
    cost = jnp.where(choice.tallest, OVERLAP_COST, OVERLAP_COST_OF_HILLS).astype(bic.dtype)
    icl = path.score.icl(cost)
    # `best` scores highest with the cost of overlap. `index` is the mixture that is reported: the
    # one with the best BIC among those that have the same peak as `best`.
    best = icl.argmax()
    agreement = jax.vmap(similarity, (0, None))(observed, pick(observed, best))
    index = jnp.where((agreement > _SAME_PEAK) | (icl == icl[best]), bic, -jnp.inf).argmax()

    # Find the rivals, which score about as well as the best.
    is_close = icl >= icl[best] - _RIVAL_STDERRS * _noise_of_scores(path, best, cost, rows)
    differs = agreement < _OTHER_PEAK
    n_components = jnp.sum(path.mixture.mass > 0, axis=1)
    is_chance_clump = (
        differs & (n_components > n_components[index]) & (bic < bic[index] - _CLUMP_BIC_GAP)
    )
    is_close &= ~is_chance_clump
    is_close &= jnp.isfinite(bic)
    # A mixture that fits better and only overlaps more is a fair reading of the same peak.
    is_finer = (bic >= bic[index]) & ~differs
    return SelectedMixture(
        mixture=pick(path.mixture, index),
        slot=slots[index],
        peaks=peaks,
        path_index=index,
        is_rival=is_close | is_finer,
        keeps_whole=is_close | (is_finer & (peaks.mass > _LEAST_KEPT_SHARE * peaks.mass[index])),
        is_contradicted=jnp.any(is_close & differs),
        is_denied=jnp.any(is_close & differs & ~is_peak),
    )
