"""Which components are reported, and the doubts that go with that choice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.status import Status
from jaxpeak._search.groups import excess_bend
from jaxpeak._search.search import Outcome

# Two masses tie if they differ by less than this many standard errors, or this share of their sum.
_TIE_ERRORS, _TIE_SHARE = 2.0, 0.025
# A peak stands out if it beats a continuum alone by this score; uniform data rarely offer more.
_EVIDENCE_NEEDED = 8.0
# Twenty values cannot tell a normal from a uniform. So a peak that holds most of a small sample
# gets the benefit of the doubt: this much score, fading to none at this many values.
_BENEFIT, _BENEFIT_ENDS = 13.0, 100.0

# The log-odds that a group is the healthy one, from a logistic regression on simulated laboratory
# data. Its log-mass counts for it. Its log relative width and its bend count against it, and so
# does the mass of lower groups, since abnormal values are more often high.
_PER_LOG_MASS, _PER_LOG_WIDTH, _PER_BEND, _PER_MASS_BELOW = 3.6, 1.6, 11.0, 2.0
# This much counts for having other groups on both sides; in full if each side holds this mass.
_FLANKED, _FULL_FLANK = 2.2, 0.05
# It needs this share of the heaviest group's mass. Below this lead in log-odds, two groups tie.
_LEAST_CONTENDER, _TIE_ODDS = 0.4, 0.25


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


def _one(outcome: Outcome, summary: Summary, slot: Array, eligible: Array, tie: Array) -> Choice:
    looks = outcome.best.looks
    doubt = _first_that_holds(
        (summary.largest_spike > looks.mass.max(), Status.SPIKE),
        (looks.collapsed[slot], Status.COLLAPSED),
        (~eligible[slot] | ~_stands_out(outcome, summary), Status.NO_PEAK),
        (tie, Status.AMBIGUOUS),
    )
    return Choice(slot[None], jnp.ones(1, bool), doubt)


def heaviest_peak(outcome: Outcome, summary: Summary) -> Choice:
    looks = outcome.best.looks
    first, second = _ranking(outcome, looks.is_peak, looks.mass)[:2]
    lead, both = looks.mass[first] - looks.mass[second], looks.mass[first] + looks.mass[second]
    tie = lead < jnp.maximum(_TIE_ERRORS * jnp.sqrt(both / summary.size), _TIE_SHARE * both)
    outweighed = (looks.is_pedestal & (looks.mass > looks.mass[first])).any()
    return _one(outcome, summary, first, looks.is_peak, (tie & looks.is_peak[second]) | outweighed)


def nearest_peak(outcome: Outcome, summary: Summary, near: Array) -> Choice:
    best = outcome.best
    eligible = best.looks.is_peak | best.looks.is_pedestal
    summits = jnp.argmax(divide(best.expected.peaks, summary.cells.width[None]), axis=1)
    distance = jnp.abs(summary.cells.centre[summits] - jnp.clip(near, *summary.window.ends))
    first = _ranking(outcome, eligible, 1 - distance / (distance.max() + 1))[0]
    return _one(outcome, summary, first, eligible, jnp.array(False))


def healthy_group(outcome: Outcome, summary: Summary) -> Choice:
    """The group that is heavy, narrow, low or between the others, and not cut off at zero."""
    looks, theta = outcome.best.looks, outcome.best.state.theta
    log_loc, log_scale = theta[:, 0], theta[:, 1]
    gap = log_loc[:, None] - log_loc[None]
    below, above = jnp.where(jnp.stack([gap > 0, gap < 0]), looks.mass[None, None], 0).sum(axis=2)
    odds = (
        _PER_LOG_MASS * jnp.log(looks.mass + 1e-9)
        - _PER_LOG_WIDTH * (log_scale - log_loc)
        - _PER_BEND * excess_bend(theta)
        - _PER_MASS_BELOW * below
        + _FLANKED * jnp.minimum(jnp.minimum(below, above) / _FULL_FLANK, 1)
    )
    mass = jnp.where(looks.is_peak, looks.mass, 0)
    contends = (mass > _LEAST_CONTENDER * mass.max()) & ~looks.collapsed
    merit = jnp.where(contends, 1 + jax.nn.softmax(odds, where=contends), looks.mass) / 2
    first, second = _ranking(outcome, looks.is_peak, merit)[:2]
    tie = contends[second] & (odds[first] - odds[second] < _TIE_ODDS)
    return _one(outcome, summary, first, looks.is_peak, tie)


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
