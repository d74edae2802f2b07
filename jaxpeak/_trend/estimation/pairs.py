"""Two curves at once: how they are joined, and which of them is the peak."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, pick, select
from jaxpeak._trend.estimation.em import PEAK, SECOND, Model, State
from jaxpeak._trend.estimation.trial import Trial, joined, run_trial, with_backgrounds
from jaxpeak._trend.model.curves import Spline

# What a second curve must gain in log-likelihood, and for each of its rows. No real band is exactly
# normal and evenly wide, so cutting one in two always gains a little for each row.
_SECOND_COST, _SECOND_ROW_COST = 4.0, 0.2
# Two bands are apart where their curves differ by this many of their joint scales. A second
# curve must be so at this share of the rows, or it is a slice of the same hill.
_APART, _APART_SHARE = 2.0, 0.2
# Two bands tie if their masses differ by less than this many standard errors; and parallel ones if
# the lighter is the taller, and has this share of the other's mass.
_TIE, _TALL_TIE = 1.4, 0.5
# A second band this many times thinner than the peak lacks the noise of a measurement. It is left
# to the background, or it would take every row where the two meet.
NEEDLE = 4.0


def _exchanges(model: Model, first: Trial, second: Trial) -> list[Array]:
    """Rows on which two smooth curves may have changed places, each going on along the other."""
    if not isinstance(model.curve, Spline):
        return []
    change = first.state.peak.centre.coefficients - second.state.peak.centre.coefficients
    gap = jnp.abs(model.curve.table @ change)
    meets = jnp.pad((gap[1:-1] < gap[:-2]) & (gap[1:-1] <= gap[2:]), 1)
    node = jnp.round(model.rows.x).astype(int)
    stretch = jnp.cumsum(meets)[node]
    ours = first.state.responsibilities[PEAK]
    lead = model.rows.amount * (ours - (1 - ours) * second.state.responsibilities[PEAK])
    lighter = jax.ops.segment_sum(lead, stretch, gap.size)[stretch] < 0
    return [lighter, node > jnp.argmin(jnp.where(meets, gap, jnp.inf))]


def pair_trials(model: Model, first: Trial, second: Trial) -> Trial:
    """The first curve alone, and then with the second in each way that they could be joined."""
    ours = first.state.responsibilities[PEAK]
    theirs = (1 - ours) * second.state.responsibilities[PEAK]
    responsibilities = [first.state.responsibilities, with_backgrounds(ours, theirs)]
    responsibilities += [
        with_backgrounds(jnp.where(rows, theirs, ours), jnp.where(rows, ours, theirs))
        for rows in _exchanges(model, first, second)
    ]
    both = first.state._replace(bands=joined(first.state.bands, second.state.bands))
    return jax.lax.map(
        lambda x: run_trial(model, both._replace(responsibilities=x)), jnp.stack(responsibilities)
    )


def _swapped(trial: Trial) -> Trial:
    bands, log_odds, responsibilities = trial.state
    state = State(
        pick(bands, slice(None, None, -1)),
        log_odds,
        with_backgrounds(responsibilities[SECOND], responsibilities[PEAK]),
    )
    by_band = "covariances", "values", "scales", "masses", "freedom"
    return trial._replace(state=state, **{name: getattr(trial, name)[::-1] for name in by_band})


class Pair(NamedTuple):
    """Two bands, of which the first has the better claim to be the peak."""

    trial: Trial  # Its score allows for the second band's cost.
    apart: Array
    crosses: Array
    swapped: Array
    tie: Array


def ranked(model: Model, trial: Trial) -> Pair:
    size = model.rows.amount.sum()
    share = model.rows.amount / size
    gaps = jnp.clip((trial.values[1] - trial.values[0]) / jnp.hypot(*trial.scales), -1e3, 1e3)
    own = divide(trial.state.responsibilities[:2] * share[None], trial.masses[:, None])
    veers = ((gaps[None] - (own @ gaps)[:, None]) ** 2 * own).sum(axis=1) > 1
    crosses, parallel = veers.all(), ~veers.any()
    apart = (jnp.where(jnp.abs(gaps[None]) > _APART, own, 0).sum(axis=1) > _APART_SHARE).all()
    widths = trial.scales @ share
    masses, heights = trial.masses, trial.masses / widths
    # A broad band beside another may be the body of its tail, so there height counts as well.
    claims = jnp.where(parallel, jnp.sqrt(masses * heights), masses)
    tie = (masses[0] - masses[1]) ** 2 < _TIE**2 * masses.sum() / size
    # A needle takes all rows where it crosses a band. If it still only ties, the band is heavier.
    settled = tie & crosses & (widths.max() > NEEDLE * widths.min())
    swapped = jnp.where(settled, widths, claims).argmax() == SECOND
    outgrown = (heights.argmax() != masses.argmax()) & (masses.min() > _TALL_TIE * masses.max())
    tie = (tie & ~settled) | (parallel & outgrown)
    score = trial.score - _SECOND_COST - _SECOND_ROW_COST * size * masses.min()
    trial = select(swapped, _swapped(trial), trial)._replace(
        score=jnp.where(apart, score, -jnp.inf)
    )
    return Pair(trial, apart, crosses, swapped, tie & apart)
