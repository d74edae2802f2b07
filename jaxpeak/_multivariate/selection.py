"""The choice of one mixture from the search's path, and what its rivals say."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.choice import Choice, chosen
from jaxpeak._multivariate.mixture import EStep, Mixture, similarity
from jaxpeak._multivariate.peaks import components_of
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._multivariate.score import OVERLAP_COST, OVERLAP_COST_OF_HILLS, row_scores
from jaxpeak._multivariate.search import Trial
from jaxpeak._numerics.arrays import Array, pick, zeros_like_result

# Peaks with a Bhattacharyya coefficient above the first are the same, and below the second differ.
_SAME_PEAK, _OTHER_PEAK = 0.985, 0.5
# A mixture is a rival if it scores within this many standard errors of the best (Vuong, 1989).
_RIVAL_WITHIN = 1.5
# That is too kind to a further component, since the best of many chance clumps always comes close.
# If it is another peak, its BIC must be within this.
_CLUMP_WITHIN = 3.0
# A mixture that loses only for its overlap has read the same peak if it leaves it this share of its
# mass. With less it has cut the hill into pieces, which is what the cost of overlap rules out.
_LEAST_KEPT = 0.8
# Its peak is a limit and no typical error, so it counts so far that a 95% interval just holds it.
_SHARE_OF_LIMIT = 0.6


class Selection(NamedTuple):
    mixture: Mixture
    slot: Array  # Of the peak.
    peaks: Mixture  # The peak according to each mixture on the path.
    index: Array  # Of the selected one among those.
    shares: Array  # How much of its difference from that one each adds to the sensitivity.
    is_contradicted: Array  # Whether a rival has another peak altogether.
    is_denied: Array  # Whether it has a flat group instead.


def _noise_of_scores(path: Trial, best: Array, cost: Array, rows: Rows) -> Array:
    """The standard error of each mixture's score, less that of the best."""
    reference = EStep(pick(path.mixture, best), rows)

    def of_mixture(mixture: Mixture) -> Array:
        e_step = EStep(mixture, rows)

        def of_block(block: Block) -> Array:
            own, of_best = (row_scores(*step(block)[1:], cost) for step in (e_step, reference))
            return (own - of_best) ** 2 @ block.square

        return rows.size * jnp.sqrt(rows.total(of_block))

    return _along(path, of_mixture)


def _along(path: Trial, function: Callable[[Mixture], Any]) -> Any:
    """`function` of each mixture that the path holds; zeros for the rest."""
    zeros = zeros_like_result(function, pick(path.mixture, 0))

    def if_used(trial: Trial) -> Any:
        return jax.lax.cond(jnp.isfinite(trial.score.bic), function, lambda _: zeros, trial.mixture)

    return jax.lax.map(if_used, path)


def select_mixture(path: Trial, rows: Rows, choice: Choice) -> Selection:
    """The overlap cost decides what the peak is. Among mixtures that agree on it, BIC decides."""

    def peak_of(mixture: Mixture) -> tuple[Array, Array, Mixture, Mixture]:
        found = components_of(mixture, rows)
        slot = chosen(found, choice, rows.size)
        return slot, found.is_peak[slot], pick(mixture, slot), pick(found.observed, slot)

    (slots, is_peak, peaks, observed), bic = _along(path, peak_of), path.score.bic
    cost = jnp.where(choice.tallest, OVERLAP_COST, OVERLAP_COST_OF_HILLS).astype(bic.dtype)
    icl = path.score.icl(cost)
    best = icl.argmax()
    agreement = jax.vmap(similarity, (0, None))(observed, pick(observed, best))
    index = jnp.where((agreement > _SAME_PEAK) | (icl == icl[best]), bic, -jnp.inf).argmax()
    is_close = icl >= icl[best] - _RIVAL_WITHIN * _noise_of_scores(path, best, cost, rows)
    differs, counts = agreement < _OTHER_PEAK, jnp.sum(path.mixture.mass > 0, axis=1)
    is_close &= ~(differs & (counts > counts[index]) & (bic < bic[index] - _CLUMP_WITHIN))
    is_close &= jnp.isfinite(bic)
    is_finer = (bic >= bic[index]) & ~differs & (peaks.mass > _LEAST_KEPT * peaks.mass[index])
    return Selection(
        mixture=pick(path.mixture, index),
        slot=slots[index],
        peaks=peaks,
        index=index,
        shares=jnp.where(is_close, jnp.ones_like(bic), jnp.where(is_finer, _SHARE_OF_LIMIT, 0)),
        is_contradicted=jnp.any(is_close & differs),
        is_denied=jnp.any(is_close & differs & ~is_peak),
    )
