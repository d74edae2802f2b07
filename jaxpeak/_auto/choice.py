"""Which components are reported, and the doubts that go with that choice."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._arrays import Array, divide
from jaxpeak._auto.search import Outcome
from jaxpeak._status import Status
from jaxpeak._summary.summary import Summary

# Two masses tie if they differ by less than this many standard errors, or this share of their sum.
_TIE_ERRORS, _TIE_SHARE = 2.0, 0.025
# Where height decides, two peaks tie if the lower has this share of the other's.
_TIE_HEIGHT = 0.85
# A peak stands out if it beats a continuum alone by this score; uniform data rarely offer more.
_EVIDENCE_NEEDED = 8.0
# Twenty values cannot tell a normal from a uniform. So a peak that holds most of a small sample
# gets the benefit of the doubt: this much score, fading to none at this many values.
_BENEFIT, _BENEFIT_ENDS = 13.0, 100.0


class Choice(NamedTuple):
    slots: Array  # The components to report, best first.
    used: Array  # Whether each of those is reported.
    doubt: Array  # A status code.


def _first_that_holds(*cases: tuple[Array, Status]) -> Array:
    codes = [jnp.int32(status.value) for _, status in cases]
    return jnp.select([holds for holds, _ in cases], codes, jnp.int32(Status.CONVERGED.value))


def _stands_out(outcome: Outcome, summary: Summary) -> Array:
    benefit = (
        _BENEFIT * outcome.best.looks.mass.sum() * jnp.maximum(1 - summary.size / _BENEFIT_ENDS, 0)
    )
    return outcome.evidence + benefit > _EVIDENCE_NEEDED


def _ranking(outcome: Outcome, eligible: Array, merit: Array) -> Array:
    """Peaks first, then other components, each by `merit` between 0 and 1."""
    best = outcome.best
    return jnp.argsort(
        -(merit + jnp.where(best.structure.active, 2, 0.0) + jnp.where(eligible, 2, 0.0))
    )


def main_peak(outcome: Outcome, summary: Summary, near: Array | None, contender: float) -> Choice:
    """The peak nearest to a value; or the tallest with `contender` times the greatest mass."""
    looks = outcome.best.looks
    heaviest = jnp.max(jnp.where(looks.is_peak, looks.mass, 0))
    contends = looks.is_peak & ~looks.collapsed & (looks.mass >= contender * heaviest)
    merit = jnp.where(contends, 1 + divide(looks.height, looks.height.max()), looks.mass) / 2
    eligible = looks.is_peak
    if near is not None:
        eligible |= looks.is_pedestal
        summits = jnp.argmax(divide(outcome.best.expected.peaks, summary.cells.width[None]), axis=1)
        distance = jnp.abs(summary.cells.centre[summits] - jnp.clip(near, *summary.window.ends))
        merit = 1 - distance / (distance.max() + 1)
    first, second = _ranking(outcome, eligible, merit)[:2]
    lead, both = looks.mass[first] - looks.mass[second], looks.mass[first] + looks.mass[second]
    tie = lead < jnp.maximum(_TIE_ERRORS * jnp.sqrt(both / summary.size), _TIE_SHARE * both)
    outweighed = (looks.is_pedestal & (looks.mass > looks.mass[first])).any()
    if contender < 1:
        tie = contends[second] & (looks.height[second] > _TIE_HEIGHT * looks.height[first])
    doubt = _first_that_holds(
        (summary.largest_spike > looks.mass.max(), Status.SPIKE),
        (looks.collapsed[first], Status.COLLAPSED),
        (~eligible[first] | ~_stands_out(outcome, summary), Status.NO_PEAK),
        (((tie & looks.is_peak[second]) | outweighed) & (near is None), Status.AMBIGUOUS),
    )
    return Choice(first[None], jnp.ones(1, bool), doubt)


def several_peaks(outcome: Outcome, summary: Summary, most: int, exactly: bool) -> Choice:
    """The `most` heaviest components, or as many of them as are peaks."""
    best, looks = outcome.best, outcome.best.looks
    eligible = looks.is_peak | looks.is_pedestal
    slots = _ranking(outcome, eligible, looks.mass)[:most]
    used = (
        best.structure.active[slots] if exactly else eligible[slots] & _stands_out(outcome, summary)
    )
    lacking = ~(used.all() & _stands_out(outcome, summary)) if exactly else ~used.any()
    doubt = _first_that_holds(
        (summary.largest_spike > looks.mass.max(), Status.SPIKE),
        ((looks.collapsed[slots] & used).any(), Status.COLLAPSED),
        (lacking, Status.NO_PEAK),
        ((best.structure.active.all() | (eligible.sum() > most)) & (not exactly), Status.CROWDED),
    )
    return Choice(slots, used, doubt)
