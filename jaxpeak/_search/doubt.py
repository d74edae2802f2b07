"""The doubt about the choice of model, from the rivals that the search has met."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array
from jaxpeak._numerics.status import Status
from jaxpeak._results.uncertainty import with_errors
from jaxpeak._search.peaks import Request, Selection

# Another sample would also lead the search to rivals that this one never met, so leads are taken
# to vary this many times as much as they would between two given models.
_UNMET_RIVALS = 1.5
# A rival with a smaller chance than this is left out. One with an even chance adds this share of
# its difference to the error; two samples that disagree then still do so by under 1.96 errors.
_LEAST_CHANCE, _EVEN_SHARE = 0.035, 0.65
# A rival reports another peak if its summit is this many widths away. With this chance it makes
# the answer ambiguous.
OTHER_PEAK, AMBIGUOUS_CHANCE = 2.0, 0.33
# A rival without a peak prevails if its chance exceeds the peak's mass by this. Chance offers
# many light bumps, and few heavy ones.
_NO_PEAK_CHANCE = 0.12


class Rival(NamedTuple):
    """What is remembered of every model that was tried."""

    score: Array
    mixture: Array  # Its shares of the cells.
    selection: Selection


def chance_of(lead: Array, variance: Array) -> Array:
    """That another sample would reverse a lead in log-likelihood, which is about normal."""
    lead = lead * jax.lax.rsqrt(variance + 1) / _UNMET_RIVALS
    return jnp.where(lead < jnp.inf, jax.lax.erfc(lead * 0.5**0.5) / 2, 0)


def share_of_shift(chance: Array) -> Array:
    """How much of a rival's difference counts as error."""
    return _EVEN_SHARE * jnp.maximum(chance - _LEAST_CHANCE, 0) / (0.5 - _LEAST_CHANCE)


def _chances(summary: Summary, best: Rival, dispersion: Array, rivals: Rival) -> Array:
    """That another sample would prefer each rival to the best.

    The difference of two log-likelihoods is about normal, and its variance per value is four
    times the squared distance between the roots of their densities (Vuong, 1989).
    """
    gaps = jnp.sqrt(summary.pooled(rivals.mixture)) - jnp.sqrt(summary.pooled(best.mixture))[None]
    squares = jnp.where(summary.observed[None], gaps**2 / summary.pool_sizes[None], 0)
    variance = 4 * summary.size * squares.sum(axis=1)
    return chance_of(best.score - rivals.score, variance / dispersion)


def compare_with_rivals(
    summary: Summary, request: Request, best: Rival, dispersion: Array, rivals: Rival
) -> tuple[Selection, Array]:
    """The best selection, with the status that its rivals leave it; and the covariance they add."""
    ours = best.selection
    theirs = rivals.selection
    chance = _chances(summary, best, dispersion, rivals)
    # Each reported peak is compared with the nearest that the rival reports.
    distance = jnp.abs(theirs.summits[:, None] - ours.summits[None, :, None])
    distance = jnp.where(theirs.used[:, None], distance, jnp.inf)
    nearest = jnp.take_along_axis(theirs.estimates, distance.argmin(axis=2)[..., None], axis=1)
    peakless = (theirs.status == Status.NO_PEAK.value)[:, None]
    elsewhere = distance.min(axis=2) > OTHER_PEAK * ours.widths[None]
    shifts = (nearest - ours.estimates[None]) * share_of_shift(chance)[:, None, None]
    shifts = jnp.where((peakless | elsewhere)[..., None] | ~jnp.isfinite(shifts), 0, shifts)
    # In a window, a rival that splits the line or widens its continuum has no line to compare.
    shifts = jnp.where(summary.is_window, 0, shifts)
    # The search meets some models many times, so the largest shift counts, and not their sum.
    model_covariance = with_errors(
        jnp.einsum("rki,rkj->kij", shifts, shifts), jnp.abs(shifts).max(axis=0)
    )

    none = (peakless[:, 0] & (chance > jnp.minimum(_NO_PEAK_CHANCE + ours.peak_mass, 0.5))).any()
    none &= ~summary.is_window  # That there is a line was judged before its window was cut.
    rivalled = ((elsewhere & ~peakless)[:, 0] & (chance > AMBIGUOUS_CHANCE)).any()
    rivalled &= (ours.status == Status.CONVERGED.value) & (not request.peaks)
    status = jnp.where(rivalled, Status.AMBIGUOUS.value, ours.status)
    used = ours.used & ~(none & request.count_is_free)
    status = jnp.where(none | ours.missed, Status.NO_PEAK.value, status)
    return ours._replace(status=status, used=used), model_covariance
