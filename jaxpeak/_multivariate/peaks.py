"""Which of a mixture's components are peaks, and which are flat or have no width."""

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
from jaxpeak._runtime.arrays import Array, divide, pick, zeros_like_result

# Which of a mixture's components are peaks, and which are flat or have no width.

# Two components form a plateau if their heights are within this ratio, and the density between
# them keeps this share of its value at the lower end. It is read at these places.
_LIKE_HEIGHT = 3.0
_SHALLOW_DIP = 0.35
_BETWEEN = np.linspace(0, 1, 7)
# A plateau is flat below this excess kurtosis per column, half a uniform's; and if it lies so many
# standard errors below a normal's.
_FLAT_KURTOSIS = -0.6
_FLAT_EVIDENCE = 2.0
# A component is a spike if its ties' cells, counted this often, leave it no width. A normal that
# is rounded to three of its scales still has some.
_CELLS_IN_SPIKE = 2.5
# A normal leaves this share of its rows beyond the distance at which its tails are judged, and
# that is its normal score.
_TAIL_SHARE = 0.01
_TAIL_SCORE = 2.326
# Tails are counted in two shells, each of which ends this many times as far out as it begins.
_SHELL_RATIO = 1.5
# Rows surround the peak if the mean of their directions from it is shorter than this.
_ONE_SIDED = 0.4


class ComponentTraits(NamedTuple):
    """What the rows say of each slot."""

    observed: Mixture  # With the known errors and the cells in its covariances.
    rounding: Array  # What rounding and the cells have added to its covariance.
    excess: Array  # How far saturated values have moved its centre.
    log_height: Array
    is_spike: Array
    is_peak: Array
    is_candidate: Array  # A peak, or a flat group that no peak towers over.


def _plateaus(observed: Mixture, log_height: Array) -> Array:
    """(slots, slots): whether two components belong to one."""
    slots, d = observed.loc.shape
    along = jnp.asarray(_BETWEEN, observed.loc.dtype)[None, None, :, None]
    points = observed.loc[:, None, None] * (1 - along) + observed.loc[None, :, None] * along
    roots = jax.vmap(inverse_root)(observed.covariance)
    logs = posterior(plain_log_joint(observed, roots, points.reshape(-1, d).T))[1]
    logs = logs.reshape(slots, slots, -1)
    dip = logs.min(axis=2) - jnp.minimum(logs[..., 0], logs[..., -1])
    alike = jnp.abs(log_height[:, None] - log_height[None]) < np.log(_LIKE_HEIGHT).item()
    joined = alike & (dip > np.log(_SHALLOW_DIP).item()) & observed.normals[None]
    for _ in range((slots - 2).bit_length()):  # Neighbours' neighbours too.
        joined = jnp.any(joined[:, :, None] & joined[None], axis=1)
    return joined


def _kurtosis(e_step: EStep, plateaus: Array, rows: BlockedRows) -> tuple[Array, Array]:
    """Mardia's excess kurtosis per column of each slot's plateau, and its standard error."""
    centres = e_step.mixture.loc
    d = len(rows.whitening)

    def weights(block: RowBlock) -> Array:
        return plateaus.astype(centres.dtype) @ e_step(block)[1] * block.weight[None]

    sums = rows.total(
        lambda block: moments(weights(block), block.values[None] - centres[..., None], block)
    )
    hill = normals_with_moments(sums._replace(cells=0 * sums.cells), centres, rows)
    roots = jax.vmap(inverse_root)(hill.covariance)

    def fourth(block: RowBlock) -> Array:
        squared = jnp.sum((roots @ (block.values[None] - hill.loc[..., None])) ** 2, axis=1)
        return jnp.sum(weights(block) * squared * squared, axis=1)

    count = hill.mass * rows.size
    expected = d * (d + 2) * (count - 1) ** 3 / ((count + 1) * count**2)
    return (rows.total(fourth) / hill.mass - expected) / d, jnp.sqrt(8 * (d + 2) / (d * count))


def components_of(mixture: Mixture, rows: BlockedRows) -> ComponentTraits:
    e_step = EStep(mixture, rows)

    def of_block(block: RowBlock) -> tuple[Moments, Array, Array]:
        found, responsibility, _ = e_step(block)
        weight = responsibility * block.weight[None]
        rounding = block.cells.variance + block.cells.rounding
        excess = block.cells.excess
        return moments(weight, found.deviation, block), weight @ rounding.T, weight @ excess.T

    sums, *cells = rows.total(of_block)
    rounding, excess = (divide(x, sums.total[:, None]) for x in cells)
    observed = normals_with_moments(sums, mixture.loc, rows)
    observed = jax.tree.map(lambda x, given: x.at[FLOOR].set(given[FLOOR]), observed, mixture)
    log_height = jnp.log(observed.mass) + log_diagonal(jax.vmap(inverse_root)(observed.covariance))
    artificial = with_ridge(rows.in_frame(divide(sums.cells, sums.total[:, None])))
    artificial += with_ridge(observed.covariance) - observed.covariance
    left = jax.vmap(inverse_root)(observed.covariance - _CELLS_IN_SPIKE * artificial)
    is_spike = observed.normals & ~jnp.isfinite(left).all(axis=(1, 2))
    kurtosis, error = _kurtosis(e_step, _plateaus(observed, log_height), rows)
    is_flat = kurtosis < jnp.minimum(_FLAT_KURTOSIS, -_FLAT_EVIDENCE * error)
    is_peak = observed.normals & ~is_spike & ~is_flat
    tallest = log_height.max(where=is_peak, initial=-jnp.inf)
    is_low = log_height < tallest - np.log(_LIKE_HEIGHT).item()
    is_candidate = observed.normals & ~is_spike & ~(is_flat & is_low)
    rounding = rows.in_frame(rounding)
    excess = excess @ rows.whitening.T
    return ComponentTraits(observed, rounding, excess, log_height, is_spike, is_peak, is_candidate)


def has_heavy_tails(peak: Mixture, rows: BlockedRows) -> Array:
    """Return whether too many rows lie just beyond a lone component, as in Student's t.

    Such rows surround it and thin out with distance. A neighbour lies on one side, and a floor
    has more rows in each further shell.
    """
    d = len(rows.whitening)
    roots = jax.vmap(inverse_root)(peak.covariance)
    # Wilson and Hilferty's quantile of chi-squared.
    edge = d * (1 - 2 / (9 * d) + _TAIL_SCORE * (2 / (9 * d)) ** 0.5) ** 3

    def of_block(block: RowBlock) -> tuple[Array, Array, Array]:
        found = distances(peak, roots, rows, block)
        shell = jnp.floor(jnp.log(found.squared[0] / edge) / (2 * np.log(_SHELL_RATIO).item()))
        inner = jnp.where(shell == 0, block.weight, 0)
        outer = jnp.where(shell == 1, block.weight, 0)
        whitened = roots[0] @ found.deviation[0]
        directions = divide(whitened, jnp.linalg.norm(whitened, axis=0, keepdims=True))
        return inner.sum(), outer.sum(), directions @ inner

    inner, outer, direction = (rows.size * x for x in rows.total(of_block))
    expected = _TAIL_SHARE * peak.mass[0] * rows.size
    is_excess = inner > 2 * expected + 3 * jnp.sqrt(expected + 1)
    surrounds = direction @ direction < (_ONE_SIDED * inner) ** 2 + inner
    thins_out = outer < inner - jnp.sqrt(inner + outer)
    return is_excess & surrounds & thins_out


# Which of the peaks is asked for, and whether another is a match for it.

# Two masses or heights are a match within so many standard errors, or within this ratio.
_TIE_ERRORS = 2.0
_TIE_RATIO = 0.1


class PeakRequest(NamedTuple):
    tallest: Array  # Whether that is wanted, and not the heaviest.
    near: Array  # A point in the frame; NaN for none.


def matches(
    found: ComponentTraits, choice: PeakRequest, size: Array, errors: float = _TIE_ERRORS
) -> Array:
    """The slots that may be the one asked for, in a sample of this size."""
    mass, loc, covariance = found.observed
    allowed = jnp.where(found.is_candidate.any(), found.is_candidate, found.observed.normals)
    merit = jnp.where(allowed, jnp.where(choice.tallest, found.log_height, jnp.log(mass)), -jnp.inf)
    variance = jnp.where(choice.tallest, 1 + loc.shape[1] / 2, 1) / (mass * size)
    margin = jnp.maximum(errors * jnp.sqrt(variance + variance[merit.argmax()]), _TIE_RATIO)
    apart = (loc - choice.near[None]) @ inverse_root(covariance[FLOOR]).T
    distance = jnp.where(allowed, jnp.sum(apart**2, axis=1), jnp.inf)
    by_merit = jnp.isnan(choice.near).any()
    return allowed & jnp.where(by_merit, merit > merit.max() - margin, distance == distance.min())


def chosen(found: ComponentTraits, choice: PeakRequest, size: Array) -> Array:
    """Within one error, a tie in mass goes to the taller, and one in height to the heavier."""
    other_merit = jnp.where(choice.tallest, found.observed.mass, found.log_height)
    return jnp.where(matches(found, choice, size, errors=1), other_merit, -jnp.inf).argmax()


# The choice of one mixture from the search's path, and what its rivals say.

# Peaks with a Bhattacharyya coefficient above the first are the same, and below the second differ.
_SAME_PEAK = 0.985
_OTHER_PEAK = 0.5
# A mixture is a rival if it scores within this many standard errors of the best (Vuong, 1989).
_RIVAL_WITHIN = 1.5
# That is too kind to a further component, since the best of many chance clumps always comes close.
# If it is another peak, its BIC must be within this.
_CLUMP_WITHIN = 3.0
# A mixture that loses only for its overlap says what the peak's mass may be if it leaves it this
# share. With less it has cut the hill into pieces, and the mass of one says nothing of the whole.
_LEAST_KEPT = 0.8


class SelectedMixture(NamedTuple):
    mixture: Mixture
    slot: Array  # Of the peak.
    peaks: Mixture  # The peak according to each mixture on the path.
    index: Array  # Of the selected one among those.
    is_rival: Array
    keeps_whole: Array  # Whether a rival's peak is the whole peak, and not one of its pieces.
    is_contradicted: Array  # Whether a rival has another peak altogether.
    is_denied: Array  # Whether it has a flat group instead.


def _noise_of_scores(path: MixtureTrial, best: Array, cost: Array, rows: BlockedRows) -> Array:
    """The standard error of each mixture's score, less that of the best."""
    reference = EStep(pick(path.mixture, best), rows)

    def of_mixture(mixture: Mixture) -> Array:
        e_step = EStep(mixture, rows)

        def of_block(block: RowBlock) -> Array:
            own, of_best = (row_scores(*step(block)[1:], cost) for step in (e_step, reference))
            return (own - of_best) ** 2 @ block.square

        return rows.size * jnp.sqrt(rows.total(of_block))

    return _along(path, of_mixture)


def _along(path: MixtureTrial, function: Callable[[Mixture], Any]) -> Any:
    """`function` of each mixture that the path holds; zeros for the rest."""
    zeros = zeros_like_result(function, pick(path.mixture, 0))

    def if_used(trial: MixtureTrial) -> Any:
        return jax.lax.cond(jnp.isfinite(trial.score.bic), function, lambda _: zeros, trial.mixture)

    return jax.lax.map(if_used, path)


def select_mixture(path: MixtureTrial, rows: BlockedRows, choice: PeakRequest) -> SelectedMixture:
    """The overlap cost decides what the peak is. Among mixtures that agree on it, BIC decides."""

    def peak_of(mixture: Mixture) -> tuple[Array, Array, Mixture, Mixture]:
        found = components_of(mixture, rows)
        slot = chosen(found, choice, rows.size)
        return slot, found.is_peak[slot], pick(mixture, slot), pick(found.observed, slot)

    slots, is_peak, peaks, observed = _along(path, peak_of)
    bic = path.score.bic
    cost = jnp.where(choice.tallest, OVERLAP_COST, OVERLAP_COST_OF_HILLS).astype(bic.dtype)
    icl = path.score.icl(cost)
    best = icl.argmax()
    agreement = jax.vmap(similarity, (0, None))(observed, pick(observed, best))
    index = jnp.where((agreement > _SAME_PEAK) | (icl == icl[best]), bic, -jnp.inf).argmax()
    is_close = icl >= icl[best] - _RIVAL_WITHIN * _noise_of_scores(path, best, cost, rows)
    differs = agreement < _OTHER_PEAK
    counts = jnp.sum(path.mixture.mass > 0, axis=1)
    is_close &= ~(differs & (counts > counts[index]) & (bic < bic[index] - _CLUMP_WITHIN))
    is_close &= jnp.isfinite(bic)
    # A mixture that fits better and only overlaps more is a fair reading of the same peak.
    is_finer = (bic >= bic[index]) & ~differs
    return SelectedMixture(
        mixture=pick(path.mixture, index),
        slot=slots[index],
        peaks=peaks,
        index=index,
        is_rival=is_close | is_finer,
        keeps_whole=is_close | (is_finer & (peaks.mass > _LEAST_KEPT * peaks.mass[index])),
        is_contradicted=jnp.any(is_close & differs),
        is_denied=jnp.any(is_close & differs & ~is_peak),
    )
