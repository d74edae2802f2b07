"""Search for the main curve, and for a second one that would otherwise drag it.

`search` takes a model on a subset of the rows, and gives a `CurveChoice`. It runs a short trial of
EM from each start, tries the best curve together with a second one, decides which of the two is the
peak, and measures the doubt that rival curves leave. The file has these parts in that order. A band
is a curve with its normal scatter, and its mass is its share of the rows; it is light if that is
small. A hill is one hump in the density of the residuals, of which a band may be just a slice.

A row's amount is its total weight, and its unit is the weight of one of its repeats. Its
responsibilities are its probabilities of belonging to the peak, the second band, and each of two
backgrounds. A scale tilts if its logarithm has a slope in x. A spline is tabulated at nodes, and
its `rows.x` is each row's position among them.

The manual explains it in docs/trends.md, under "Method".
"""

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

# One trial: a few iterations from a start, and the score of what they reach

# A trial runs for this many iterations of EM.
_TRIAL_STEPS = 24
# In this many first iterations, the responsibilities stay as they are, while the smoothing or the
# function's parameters catch up with them.
_WARM_UP_STEPS = 4
# Noise alone makes more narrow bands than wide ones, so for each degree of freedom a band pays the
# logarithm of its narrowness. A smooth one pays this share, as its prior rules many of them out.
_SMOOTH_NARROWNESS_SHARE = 0.6
# A thin slice of any hill brings a fine background with it, which fits the rest well. So every
# trial may be scored at this bandwidth too.
_FINE_BANDWIDTH = 1.2
# Such a slice is also light, so a band pays for each factor of e that its mass lies below this.
_LIGHT_MASS = 0.3
# For each such factor, it pays this much in log-likelihood.
_LIGHT_COST = 8.0
# It also pays this much for each row, times the share of its own rows that the background could
# claim. That share is large for a slice, which does not stand out.
_LIGHT_ROW_COST = 0.25
# A band stands out if that share is below this. If it lost only for being light, doubt remains.
_STANDS_OUT_SHARE = 0.35
# A scale that tilts can take in a cluster at one end. It pays up to this much for each row.
_TILT_ROW_COST = 0.08
# Setting any row aside costs this much, as in `fit`, since a few precise rows always have a part
# that fits better.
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
    freedom: Array  # This is the effective number of coefficients.
    log_density: Array  # The whole model gives each row this log-density.
    score: Array  # This is the log-likelihood less the costs.
    lightness_cost: Array  # It paid this for being light. It is zero unless the band stands out.


def _scored(model: TrendModel, state: TrendState, details: StepDetails) -> CurveTrial:
    """Return the trial with its score, which is its log-likelihood less four costs.

    The costs are for a narrow band, a light one, a tilted scale, and setting any row aside.
    """
    bands = details.bands
    amount = model.rows.amount
    size = model.rows.amount.sum()
    repeats = divide(amount, model.rows.unit)
    in_peak = state.responsibilities[PEAK]
    bandwidths = jnp.array([BANDWIDTH, _FINE_BANDWIDTH], amount.dtype)
    # The E-step's second result is each row's log-density. The likelier bandwidth counts.
    log_densities = jax.vmap(
        lambda bandwidth: model.e_step(details, state.responsibilities, bandwidth)[1]
    )(bandwidths)
    log_density = log_densities[jnp.argmax(log_densities @ amount)]
    masses = state.responsibilities[: len(bands.z)] @ amount / size
    freedom = bands.leverage @ repeats

    # y is in units of its own spread, so this is the mean log of that spread over a band's scale.
    narrowness = jnp.maximum(-jnp.log(bands.scale) @ amount / size, 0)
    narrowness_share = 1 if model.curve.penalty is None else _SMOOTH_NARROWNESS_SHARE
    for_narrowness = freedom @ narrowness * narrowness_share
    # The other parts of the model claim this share of the peak's own rows.
    shared = 1 - divide(amount @ in_peak**2, size * masses[0])
    lightness = jnp.maximum(jnp.log(_LIGHT_MASS / masses[0]), 0)
    for_lightness = lightness * (_LIGHT_COST + _LIGHT_ROW_COST * size * shared)
    tilt = jnp.abs(state.peak.log_scale.coefficients[1:]).sum()
    for_tilt = _TILT_ROW_COST * size * jnp.minimum(tilt, 1)
    for_background = _BACKGROUND_COST * jnp.minimum(repeats @ (1 - in_peak), 1)
    score = amount @ log_density - for_narrowness - for_lightness - for_tilt - for_background
    # A minority exactly on a curve is a spike, whose likelihood has no bound.
    is_spike = is_collapsed(jnp.exp(-narrowness[0])) & (masses[0] < 0.5)
    score = jnp.where(jnp.isfinite(score) & ~is_spike, score, -jnp.inf)
    return CurveTrial(
        state=state,
        covariances=bands.covariance,
        values=bands.values,
        scales=bands.scale,
        masses=masses,
        freedom=freedom,
        log_density=log_density,
        score=score,
        lightness_cost=jnp.where(shared < _STANDS_OUT_SHARE, for_lightness, 0),
    )


def run_trial(model: TrendModel, state: TrendState) -> CurveTrial:
    """Return the scored result of a fixed number of EM steps from `state`."""

    def step(i: Array, carried: tuple[TrendState, StepDetails]) -> tuple[TrendState, StepDetails]:
        old, _ = carried
        new, details = model.step(old)
        responsibilities = jnp.where(i < _WARM_UP_STEPS, old.responsibilities, new.responsibilities)
        return on_same_devices((new._replace(responsibilities=responsibilities), details))

    # `on_same_devices` changes no value. It keeps the loop's types constant under `shard_map`.
    start = on_same_devices((state, model.blank_details(state)))
    state, details = jax.lax.fori_loop(0, _TRIAL_STEPS, step, start)
    return _scored(model, state, details)


def with_backgrounds(peak: Array, second: Array) -> Array:
    """Return responsibilities (4, rows), in which the backgrounds share what two bands leave."""
    rest = (1 - peak - second) / 2
    return jnp.stack([peak, second, rest, rest])


def initial_state(model: TrendModel, start: Start) -> TrendState:
    """Return a state with one band, which holds the rows that lie near the start's curve.

    The second band's responsibilities are zero. The log-odds of the mass are a placeholder, which
    the first step replaces.
    """
    near = _FIRST_SHARE * nearness(start.errors / start.scale)
    zero = jnp.zeros_like(start.scale)
    # These are the log-scale's coefficients: the start's as the intercept, and no slopes.
    level = jnp.zeros_like(model.scale_basis.design.matrix[0]).at[0].set(jnp.log(start.scale))
    # The scale's tilt starts out held about as firmly as the data could hold it.
    band = Band(start.centre, Term(level, jnp.log(model.rows.amount.sum())))
    return TrendState(
        bands=jax.tree.map(lambda x: x[None], band),
        log_odds=Term(zero[None], zero),
        responsibilities=with_backgrounds(near, 0 * near),
    )


def joined(*stacks: Any) -> Any:
    """Return pytrees of one form concatenated along the first axis of each leaf."""
    return jax.tree.map(lambda *x: jnp.concatenate(x), *stacks)


# Two curves at once: how they are joined, and which of them is the peak

# A second curve must gain this much in log-likelihood.
_SECOND_COST = 4.0
# It must gain this much more for each of its rows. No real band is exactly normal and evenly wide,
# so cutting one in two always gains a little for each row.
_SECOND_ROW_COST = 0.2
# Two bands are apart where their curves differ by this many of their joint scales.
_APART_SCALES = 2.0
# They must be apart at this share of each one's rows, or they are slices of the same hill.
_APART_SHARE = 0.2
# Two bands tie if their masses differ by less than this many standard errors.
_TIE_ERRORS = 1.4
# Parallel bands also tie if the lighter is the taller, and has this share of the other's mass.
_TALL_TIE_SHARE = 0.5
# A second band this many times thinner than the peak lacks the noise of a measurement. It is left
# to the background, or it would take every row where the two meet.
_NEEDLE_RATIO = 4.0


def _exchanges(model: TrendModel, first: CurveTrial, second: CurveTrial) -> list[Array]:
    """Return masks (rows,) of where two smooth curves may have changed places.

    Where two curves meet, each fit may go on along the other curve. The first mask marks the
    stretches between meetings in which the first curve is the lighter. The second marks all rows
    beyond the closest meeting. Other kinds of curve get no masks.
    """
    if not isinstance(model.curve, Spline):
        return []
    change = first.state.peak.centre.coefficients - second.state.peak.centre.coefficients
    gap = jnp.abs(model.curve.table @ change)
    # The curves meet at each node where their gap has a local minimum.
    meets = jnp.pad((gap[1:-1] < gap[:-2]) & (gap[1:-1] <= gap[2:]), 1)
    node = jnp.round(model.rows.x).astype(int)
    stretch = jnp.cumsum(meets)[node]
    ours = first.state.responsibilities[PEAK]
    # The second curve was fitted to what the first left, so its share is of `1 - ours`.
    lead = model.rows.amount * (ours - (1 - ours) * second.state.responsibilities[PEAK])
    lighter = jax.ops.segment_sum(lead, stretch, gap.size)[stretch] < 0
    closest_meeting = jnp.argmin(jnp.where(meets, gap, jnp.inf))
    return [lighter, node > closest_meeting]


def pair_trials(model: TrendModel, first: CurveTrial, second: CurveTrial) -> CurveTrial:
    """Return stacked trials: the first curve alone, then each way of joining it to the second."""
    ours = first.state.responsibilities[PEAK]
    # The second curve was fitted to what the first left, so its share is of `1 - ours`.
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
    """Return a trial of two bands with the peak and the second band exchanged."""
    bands, log_odds, responsibilities = trial.state
    state = TrendState(
        bands=pick(bands, slice(None, None, -1)),
        log_odds=log_odds,
        responsibilities=with_backgrounds(responsibilities[SECOND], responsibilities[PEAK]),
    )
    return trial._replace(
        state=state,
        covariances=trial.covariances[::-1],
        values=trial.values[::-1],
        scales=trial.scales[::-1],
        masses=trial.masses[::-1],
        freedom=trial.freedom[::-1],
    )


class Pair(NamedTuple):
    """Two bands, of which the first has the better claim to be the peak."""

    trial: CurveTrial  # Its score allows for the second band's cost.
    apart: Array  # The bands are distinct, and not slices of one hill.
    crosses: Array  # Their distance changes along x.
    swapped: Array  # The band that was found second has become the peak.
    tie: Array  # Either band could be the peak.


def ranked(model: TrendModel, trial: CurveTrial) -> Pair:
    """Return a trial of two bands with the peak put first, and how the two are related.

    The heavier band is the peak. Between parallel bands, height counts as well.
    """
    size = model.rows.amount.sum()
    share = model.rows.amount / size

    # The gaps (rows,) are in joint scales. `own` (2, rows) averages over each band's own rows.
    gaps = jnp.clip((trial.values[1] - trial.values[0]) / jnp.hypot(*trial.scales), -1e3, 1e3)
    own = divide(trial.state.responsibilities[:2] * share[None], trial.masses[:, None])
    mean_gaps = own @ gaps
    gap_variances = ((gaps[None] - mean_gaps[:, None]) ** 2 * own).sum(axis=1)
    # A band veers if its gap to the other varies by more than one joint scale over its own rows.
    veers = gap_variances > 1
    crosses = veers.all()
    parallel = ~veers.any()
    apart_shares = jnp.where(jnp.abs(gaps[None]) > _APART_SCALES, own, 0).sum(axis=1)
    apart = (apart_shares > _APART_SHARE).all()

    widths = trial.scales @ share
    masses = trial.masses
    heights = masses / widths
    # A broad band beside another may be the body of its tail, so there height counts as well.
    claims = jnp.where(parallel, jnp.sqrt(masses * heights), masses)
    # The difference of two nearly equal multinomial shares has the variance of their sum over n.
    masses_tie = (masses[0] - masses[1]) ** 2 < _TIE_ERRORS**2 * masses.sum() / size
    # A very thin band takes all rows where it crosses a wide one. If it still only ties, the wide
    # one is really the heavier.
    wider_wins = masses_tie & crosses & (widths.max() > _NEEDLE_RATIO * widths.min())
    swapped = jnp.where(wider_wins, widths, claims).argmax() == SECOND
    lighter_is_taller = heights.argmax() != masses.argmax()
    heights_tie = lighter_is_taller & (masses.min() > _TALL_TIE_SHARE * masses.max())
    tie = (masses_tie & ~wider_wins) | (parallel & heights_tie)

    score = trial.score - _SECOND_COST - _SECOND_ROW_COST * size * masses.min()
    trial = select(swapped, _swapped(trial), trial)
    trial = trial._replace(score=jnp.where(apart, score, -jnp.inf))
    return Pair(trial=trial, apart=apart, crosses=crosses, swapped=swapped, tie=tie & apart)


# The doubt about the choice of curve, from the rivals that the search has met

# A rival counts only if it has this share of the best curve's mass.
_RIVAL_MASS_SHARE = 0.6
# It must also differ from that curve by more than this many squared errors for each degree of
# freedom, or it is the same curve found again.
_SAME_CURVE_CHI_SQUARED = 3.0


class RivalCurve(NamedTuple):
    """The figures that the search keeps of every curve that it has tried."""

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
    """Return whether a distant rival is about as good, and the covariance that the rivals add.

    `rivals` is stacked. `responsibility` (rows,), `scale` (rows,) and `freedom` are the best
    curve's. Each rival counts by the chance that another sample would prefer it.
    """
    # This is the variance of the best curve's lead in log-likelihood over each rival.
    variance = (rivals.log_density - best.log_density[None]) ** 2 @ (rows.amount * rows.unit)
    weight = rows.amount * responsibility
    squares = ((rivals.values - best.values[None]) / scale[None]) ** 2 @ weight
    is_distinct = squares > _SAME_CURVE_CHI_SQUARED * freedom
    is_heavy = rivals.mass > _RIVAL_MASS_SHARE * best.mass
    chance = jnp.where(is_distinct & is_heavy, chance_of(best.score - rivals.score, variance), 0)
    # This share of a rival's difference counts as error. It grows with the rival's chance.
    share = share_of_shift(chance)
    shifts = share[:, None] * (rivals.coefficients - best.coefficients[None])
    shifts = jnp.where(share[:, None] > 0, shifts, 0)
    sizes = jnp.where(share > 0, share**2 * squares, 0)
    # A rival is distant if its root mean square distance exceeds `OTHER_PEAK` scales.
    far = squares > OTHER_PEAK**2 * weight.sum()
    # The search meets some curves many times, so the largest shift counts, and not their sum.
    covariance = shifts.T @ shifts * divide(sizes.max(), sizes.sum())
    return (far & (chance > AMBIGUOUS_CHANCE)).any(), covariance


# The whole search

# The second round keeps this share of the rows that the first has taken, so that it is never empty.
_KEPT_SHARE = 0.001


class CurveChoice(NamedTuple):
    """The search's answer."""

    trial: CurveTrial  # Its second band has no rows if it is not needed.
    crosses: Array  # It is true if that band's distance from the peak changes along x.
    ambiguous: Array  # It is true if another curve could as well be the main one.
    doubt: Array  # The other trials add this covariance to the coefficients.


def _two_rounds(model: TrendModel, given: Term) -> CurveTrial:
    """Return trials of one curve from every start, stacked as (2 rounds, starts).

    The first round has all rows, and the second those that the first round's best trial leaves.
    """

    def one_round(amount: Array, _: None) -> tuple[Array, CurveTrial]:
        """Return the amounts that the best trial leaves of each row, and all the trials.

        The second argument is the input of `scan`, which has none here.
        """
        weighted = model._replace(rows=model.rows._replace(amount=amount))
        trials = jax.lax.map(
            lambda start: run_trial(weighted, initial_state(weighted, start)),
            starts(weighted, given),
        )
        taken = trials.state.responsibilities[trials.score.argmax(), PEAK]
        return amount * (1 + _KEPT_SHARE - taken), trials

    return jax.lax.scan(one_round, model.rows.amount, length=2)[1]


def _as_rival(trial: CurveTrial) -> RivalCurve:
    """Return the figures of a trial's peak by which it is compared with others."""
    return RivalCurve(
        score=trial.score,
        log_density=trial.log_density,
        coefficients=trial.state.peak.centre.coefficients,
        values=trial.values[0],
        mass=trial.masses[0],
    )


def search(model: TrendModel, given: Term) -> CurveChoice:
    """Return the main curve, with a second one if it is needed, and the doubt about the choice.

    The likeliest curve is not always the main one, since a thin, light band can beat it. So the
    best curves of two rounds are fitted together, and then ranked by their masses.
    """
    rounds = _two_rounds(model, given)
    first = pick(pick(rounds, 0), rounds.score[0].argmax())
    second = pick(pick(rounds, 1), rounds.score[1].argmax())

    # Choose between the first curve alone and the best pair.
    trials = pair_trials(model, first, second)
    alone = pick(trials, 0)
    pairs = jax.vmap(lambda trial: ranked(model, trial))(pick(trials, slice(1, None)))
    pair = pick(pairs, pairs.trial.score.argmax())
    # A background can hold a parallel or a level band as well, so the likelihood cannot decide.
    # If the band found second is distinct and outranks the first, the pair wins whatever its score.
    overruled = pair.apart & pair.swapped
    paired = overruled | (pair.trial.score > alone.score)
    trial = select(paired, pair.trial, alone)

    # The rivals are the trials of the first round, and the pairs that cross.
    crossing = pairs.trial._replace(score=jnp.where(pairs.crosses, pairs.trial.score, -jnp.inf))
    as_rivals = jax.vmap(_as_rival)
    rivals = joined(as_rivals(pick(rounds, 0)), as_rivals(crossing))
    rivalled, doubt = compare_with_rivals(
        model.rows,
        responsibility=trial.state.responsibilities[PEAK],
        scale=trial.scales[0],
        freedom=trial.freedom[0],
        best=_as_rival(trial),
        rivals=rivals,
    )

    # A second band that is too thin is left to the background.
    widths = trial.scales @ model.rows.amount
    has_second = paired & (_NEEDLE_RATIO * widths[1] > widths[0])
    trial = trial._replace(masses=jnp.where(jnp.array([True, has_second]), trial.masses, 0))

    # A band that stands out may have lost the first round only for being light.
    without_lightness = (rounds.score + rounds.lightness_cost)[0]
    passed_over = without_lightness.max() > first.score + first.lightness_cost + _LIGHT_COST
    ambiguous = pair.tie | passed_over | (rivalled & ~overruled)
    return CurveChoice(
        trial=trial,
        crosses=pair.crosses & has_second,
        ambiguous=ambiguous,
        doubt=jnp.where(overruled, 0, doubt),
    )
