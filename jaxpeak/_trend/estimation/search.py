"""The choice of the main curve, and of a second one that would otherwise drag it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._fit.peaks import AMBIGUOUS_CHANCE, OTHER_PEAK, chance_of, share_of_shift
from jaxpeak._runtime.arrays import Array, divide, pick, select
from jaxpeak._runtime.devices import on_same_devices
from jaxpeak._trend.estimation.em import (
    BANDWIDTH,
    PEAK,
    SECOND,
    Band,
    StepDetails,
    TrendModel,
    TrendRows,
    TrendState,
    is_collapsed,
)
from jaxpeak._trend.estimation.starts import Start, nearness, starts
from jaxpeak._trend.model.curves import Spline
from jaxpeak._trend.model.regression import Term

# One trial of the search: a few iterations from a start, and the score of what they reach.

# Iterations of a trial. In the first few its rows stay as they are, while its smoothing or its
# function's parameters catch up with them.
_TRIAL_STEPS = 24
_WARM_UP = 4
# Chance offers more narrow bands than wide ones, so for each degree of freedom a band pays the
# logarithm of its narrowness. A smooth one pays this share, as its prior rules many of them out.
_SMOOTH_CHANCE = 0.6
# A thin slice of any hill brings a fine background with it, which fits the rest well. So every
# trial may be scored at this bandwidth too.
_FINE_BANDWIDTH = 1.2
# And for each factor of e that it is lighter than this, it pays this much; and this much per row,
# times the share of its own rows that the background could claim. A slice does not stand out.
_LIGHT = 0.3
LIGHT_COST = 8.0
_LIGHT_ROW_COST = 0.25
# A band stands out if that share is below this. One that lost only for being light leaves a doubt.
_STANDS_OUT = 0.35
# A scale that tilts can take in a cluster at one end. It pays up to this much for each row.
_TILT_ROW_COST = 0.08
# For setting any row aside, as in `fit`. A few precise rows always have a part that fits better.
_BACKGROUND_COST = 5.0
# The most of a row that a start gives to the peak, so that the backgrounds begin everywhere.
_FIRST_SHARE = 0.98


class CurveTrial(NamedTuple):
    """A fitted model. The five arrays after `state` have a row for each band, the peak first."""

    state: TrendState
    covariances: Array
    values: Array
    scales: Array
    masses: Array
    freedom: Array  # The effective number of coefficients.
    log_density: Array
    score: Array
    lightness_cost: Array  # What it paid for being light, if it stands out all the same.


def _judged(model: TrendModel, state: TrendState, details: StepDetails) -> CurveTrial:
    bands = details.bands
    amount = model.rows.amount
    size = model.rows.amount.sum()
    repeats = divide(amount, model.rows.unit)
    in_peak = state.responsibilities[PEAK]
    bandwidths = jnp.array([BANDWIDTH, _FINE_BANDWIDTH], amount.dtype)
    log_densities = jax.vmap(lambda x: model.e_step(details, state.responsibilities, x)[1])(
        bandwidths
    )
    log_density = log_densities[jnp.argmax(log_densities @ amount)]
    masses = state.responsibilities[: len(bands.z)] @ amount / size
    freedom = bands.leverage @ repeats

    narrowness = jnp.maximum(-jnp.log(bands.scale) @ amount / size, 0)
    for_narrowness = freedom @ narrowness * (1 if model.curve.penalty is None else _SMOOTH_CHANCE)
    shared = 1 - divide(amount @ in_peak**2, size * masses[0])
    lightness = jnp.maximum(jnp.log(_LIGHT / masses[0]), 0)
    for_lightness = lightness * (LIGHT_COST + _LIGHT_ROW_COST * size * shared)
    tilt = jnp.abs(state.peak.log_scale.coefficients[1:]).sum()
    for_tilt = _TILT_ROW_COST * size * jnp.minimum(tilt, 1)
    for_background = _BACKGROUND_COST * jnp.minimum(repeats @ (1 - in_peak), 1)
    score = amount @ log_density - for_narrowness - for_lightness - for_tilt - for_background
    # A minority exactly on a curve is a spike, whose likelihood has no bound.
    is_spike = is_collapsed(jnp.exp(-narrowness[0])) & (masses[0] < 0.5)
    score = jnp.where(jnp.isfinite(score) & ~is_spike, score, -jnp.inf)
    by_band = bands.covariance, bands.values, bands.scale, masses, freedom
    return CurveTrial(
        state, *by_band, log_density, score, jnp.where(shared < _STANDS_OUT, for_lightness, 0)
    )


def run_trial(model: TrendModel, state: TrendState) -> CurveTrial:
    def step(i: Array, carried: tuple[TrendState, StepDetails]) -> tuple[TrendState, StepDetails]:
        new, details = model.step(carried[0])
        responsibilities = jnp.where(
            i < _WARM_UP, carried[0].responsibilities, new.responsibilities
        )
        return on_same_devices((new._replace(responsibilities=responsibilities), details))

    blank = model.blank_details(state)
    return _judged(
        model, *jax.lax.fori_loop(0, _TRIAL_STEPS, step, on_same_devices((state, blank)))
    )


def with_backgrounds(peak: Array, second: Array) -> Array:
    """Responsibilities, with what is left shared by the two backgrounds."""
    rest = (1 - peak - second) / 2
    return jnp.stack([peak, second, rest, rest])


def initial_state(model: TrendModel, start: Start) -> TrendState:
    near = _FIRST_SHARE * nearness(start.errors / start.scale)
    zero = jnp.zeros_like(start.scale)
    level = jnp.zeros_like(model.scale_basis.design.matrix[0]).at[0].set(jnp.log(start.scale))
    # The scale's tilt starts out held about as firmly as the data could hold it.
    band = Band(start.centre, Term(level, jnp.log(model.rows.amount.sum())))
    return TrendState(
        jax.tree.map(lambda x: x[None], band),
        Term(zero[None], zero),
        with_backgrounds(near, 0 * near),
    )


def joined(*stacks: Any) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *stacks)


# Two curves at once: how they are joined, and which of them is the peak.

# What a second curve must gain in log-likelihood, and for each of its rows. No real band is exactly
# normal and evenly wide, so cutting one in two always gains a little for each row.
_SECOND_COST = 4.0
_SECOND_ROW_COST = 0.2
# Two bands are apart where their curves differ by this many of their joint scales. A second
# curve must be so at this share of the rows, or it is a slice of the same hill.
_APART = 2.0
_APART_SHARE = 0.2
# Two bands tie if their masses differ by less than this many standard errors; and parallel ones if
# the lighter is the taller, and has this share of the other's mass.
_TIE = 1.4
_TALL_TIE = 0.5
# A second band this many times thinner than the peak lacks the noise of a measurement. It is left
# to the background, or it would take every row where the two meet.
NEEDLE = 4.0


def _exchanges(model: TrendModel, first: CurveTrial, second: CurveTrial) -> list[Array]:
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


def pair_trials(model: TrendModel, first: CurveTrial, second: CurveTrial) -> CurveTrial:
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


def _swapped(trial: CurveTrial) -> CurveTrial:
    bands, log_odds, responsibilities = trial.state
    state = TrendState(
        pick(bands, slice(None, None, -1)),
        log_odds,
        with_backgrounds(responsibilities[SECOND], responsibilities[PEAK]),
    )
    by_band = "covariances", "values", "scales", "masses", "freedom"
    return trial._replace(state=state, **{name: getattr(trial, name)[::-1] for name in by_band})


class Pair(NamedTuple):
    """Two bands, of which the first has the better claim to be the peak."""

    trial: CurveTrial  # Its score allows for the second band's cost.
    apart: Array
    crosses: Array
    swapped: Array
    tie: Array


def ranked(model: TrendModel, trial: CurveTrial) -> Pair:
    size = model.rows.amount.sum()
    share = model.rows.amount / size
    gaps = jnp.clip((trial.values[1] - trial.values[0]) / jnp.hypot(*trial.scales), -1e3, 1e3)
    own = divide(trial.state.responsibilities[:2] * share[None], trial.masses[:, None])
    veers = ((gaps[None] - (own @ gaps)[:, None]) ** 2 * own).sum(axis=1) > 1
    crosses = veers.all()
    parallel = ~veers.any()
    apart = (jnp.where(jnp.abs(gaps[None]) > _APART, own, 0).sum(axis=1) > _APART_SHARE).all()
    widths = trial.scales @ share
    masses = trial.masses
    heights = trial.masses / widths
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


# The doubt about the choice of curve, from the rivals that the search has met.

# A rival counts if it has this share of the best curve's mass; and if it differs from that curve by
# more than this many squared errors for each degree of freedom, or it is the same one found again.
_CONTENDER = 0.6
_SAME = 3.0


class RivalCurve(NamedTuple):
    """What is remembered of every curve that was tried."""

    score: Array
    log_density: Array
    coefficients: Array
    values: Array
    mass: Array


def compare_with_rivals(
    rows: TrendRows,
    best: RivalCurve,
    responsibility: Array,
    scale: Array,
    freedom: Array,
    rivals: RivalCurve,
) -> tuple[Array, Array]:
    """Whether a rival is about as good and far away; and the covariance that the rivals add."""
    variance = (rivals.log_density - best.log_density[None]) ** 2 @ (rows.amount * rows.unit)
    weight = rows.amount * responsibility
    squares = ((rivals.values - best.values[None]) / scale[None]) ** 2 @ weight
    counts = (squares > _SAME * freedom) & (rivals.mass > _CONTENDER * best.mass)
    chance = jnp.where(counts, chance_of(best.score - rivals.score, variance), 0)
    share = share_of_shift(chance)
    shifts = share[:, None] * (rivals.coefficients - best.coefficients[None])
    shifts = jnp.where(share[:, None] > 0, shifts, 0)
    sizes = jnp.where(share > 0, share**2 * squares, 0)
    far = squares > OTHER_PEAK**2 * weight.sum()
    # The search meets some curves many times, so the largest shift counts, and not their sum.
    covariance = shifts.T @ shifts * divide(sizes.max(), sizes.sum())
    return (far & (chance > AMBIGUOUS_CHANCE)).any(), covariance


# The choice of the main curve, and of a second one that would otherwise drag it.

# The second round keeps this share of the rows that the first has taken, so that it is never empty.
_KEPT_SHARE = 0.001


class CurveChoice(NamedTuple):
    trial: CurveTrial  # Its second band has no rows if it is not needed.
    crosses: Array  # Whether that band's distance from the peak changes along x.
    ambiguous: Array
    doubt: Array  # The covariance of the coefficients that the other trials add.


def _two_rounds(model: TrendModel, given: Term) -> CurveTrial:
    """Trials of one curve on all rows, and then on those that the best of them leaves."""

    def one_round(amount: Array, _: None) -> tuple[Array, CurveTrial]:
        weighted = model._replace(rows=model.rows._replace(amount=amount))
        trials = jax.lax.map(
            lambda start: run_trial(weighted, initial_state(weighted, start)),
            starts(weighted, given),
        )
        taken = trials.state.responsibilities[trials.score.argmax(), PEAK]
        return amount * (1 + _KEPT_SHARE - taken), trials

    return jax.lax.scan(one_round, model.rows.amount, length=2)[1]


def _as_rival(trial: CurveTrial) -> RivalCurve:
    coefficients = trial.state.peak.centre.coefficients
    return RivalCurve(
        trial.score, trial.log_density, coefficients, trial.values[0], trial.masses[0]
    )


def search(model: TrendModel, given: Term) -> CurveChoice:
    """The likeliest curve is not always the main one: a thin, light band can beat it."""
    rounds = _two_rounds(model, given)
    first, second = (pick(pick(rounds, i), rounds.score[i].argmax()) for i in (0, 1))
    trials = pair_trials(model, first, second)
    alone = pick(trials, 0)
    pairs = jax.vmap(lambda trial: ranked(model, trial))(pick(trials, slice(1, None)))
    pair = pick(pairs, pairs.trial.score.argmax())
    # A background can hold a parallel or a level band as well, so the likelihood cannot decide.
    overruled = pair.apart & pair.swapped
    paired = overruled | (pair.trial.score > alone.score)
    trial = select(paired, pair.trial, alone)

    crossing = pairs.trial._replace(score=jnp.where(pairs.crosses, pairs.trial.score, -jnp.inf))
    rivals = joined(*map(jax.vmap(_as_rival), (pick(rounds, 0), crossing)))
    peak = trial.state.responsibilities[PEAK], trial.scales[0], trial.freedom[0]
    rivalled, doubt = compare_with_rivals(model.rows, _as_rival(trial), *peak, rivals)

    widths = trial.scales @ model.rows.amount
    has_second = paired & (NEEDLE * widths[1] > widths[0])
    trial = trial._replace(masses=jnp.where(jnp.array([True, has_second]), trial.masses, 0))
    passed_over = (rounds.score + rounds.lightness_cost)[
        0
    ].max() > first.score + first.lightness_cost + LIGHT_COST
    ambiguous = pair.tie | passed_over | (rivalled & ~overruled)
    return CurveChoice(trial, pair.crosses & has_second, ambiguous, jnp.where(overruled, 0, doubt))
