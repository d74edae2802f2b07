"""From the fixed point of EM to the curve's covariance, its status and its other figures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import rel_entr

from jaxpeak._numerics.loop import unless_broken
from jaxpeak._runtime.arrays import Array, divide, pick
from jaxpeak._runtime.status import Status
from jaxpeak._trend.estimation.em import (
    CAPPED_SCORE,
    PEAK,
    SECOND,
    Band,
    BandFit,
    StepDetails,
    TrendModel,
    TrendRows,
    TrendState,
    is_collapsed,
    least_scale,
)
from jaxpeak._trend.estimation.starts import nearness
from jaxpeak._trend.model.regression import (
    Design,
    inverse,
    prior_precision,
)

# Whether the residuals show that a kind of curve cannot follow the rows.

# A bend matters if it explains this share of the residuals' variance, with a chi-squared that
# chance reaches once in 5000 samples.
_LARGE_BEND = 0.15
_CERTAIN_BEND = 14.0
# It does so too if, in this many refits, it takes in this share of all rows, and at least so many.
_REFITS = 8
_TAKEN_SHARE = 0.15
_TAKEN_ROWS = 6.0
# Gaps are sought in runs of these many nodes. In one, the curve holds less than this share of what
# it holds elsewhere, with a chi-squared that chance reaches once in 100,000 runs.
_RUNS = (4, 8, 16, 32, 64, 128)
_EMPTY = 0.25
_CERTAIN_GAP = 18.0
# A gap matters if the curve moves by this many scales in it, or if it is this many nodes long.
_FAR = 4.0
_LONG = 64
# A row is an outlier if a clean sample would hold one like it with no more than this chance.
_UNLIKELY_ROW = 0.01
# It matters if it moves the curve by this many squared standard errors.
_NOTABLE_PULL = 0.5


def _taken_in(design: Design, amount: Array, z: Array) -> Array:
    """How many more rows lie near the curve once it is refitted to those near it, in turns."""

    def refit(_: int, errors: Array) -> Array:
        weight = amount * nearness(errors / 2)
        return z - design.times(inverse(design.gram(weight)) @ design.transposed_times(weight * z))

    return amount @ (nearness(jax.lax.fori_loop(0, _REFITS, refit, z)) - nearness(z))


def bends(design: Design, rows: TrendRows, responsibility: Array, peak: BandFit) -> Array:
    """Whether the square or the cube of a covariate would add much to a line or a function."""
    weight = rows.amount * responsibility
    slopes = Design(design.matrix / peak.scale[:, None])
    powers = jnp.concatenate([rows.tilt[:, 1:] ** 2, rows.tilt[:, 1:] ** 3], axis=1)
    powers /= peak.scale[:, None]
    products = (slopes.matrix.T * weight[None]) @ powers
    new = powers - slopes.matrix @ (inverse(slopes.gram(weight)) @ products)
    z = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
    # An indicator's powers are nothing new, and what is left of them is round-off.
    sizes = weight @ (new**2 + 1e-6 * powers**2)
    explained = divide(((weight * z) @ new) ** 2, sizes * (weight @ z**2))
    within = explained.max() > jnp.maximum(_LARGE_BEND, divide(_CERTAIN_BEND, weight.sum()))

    # The curve may hold only the part of the rows in which the bend hardly shows.
    square = new[:, jnp.argmax(explained[: explained.size // 2]), None]
    taken = _taken_in(Design(jnp.concatenate([slopes.matrix, square], axis=1)), rows.amount, peak.z)
    return within | (taken > jnp.maximum(_TAKEN_SHARE * rows.amount.sum(), _TAKEN_ROWS))


def is_pulled(rows: TrendRows, responsibility: Array, peak: BandFit) -> Array:
    """Return whether the curve is pulled by one of its rows that the others would never predict.

    Among a few rows, an outlier can cost less as part of a wide peak than as a background.
    """
    weight = rows.amount * responsibility
    squares = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE) ** 2
    own = rows.unit * responsibility * squares / (1 - peak.leverage)
    freedom = weight.sum() - divide(rows.amount, rows.unit) @ peak.leverage
    # A row's share of the sum of squares has a beta distribution, whose tail is below this.
    share = jnp.minimum(divide(own, weight @ squares), 1)
    chance = weight.sum() * (1 - share) ** jnp.maximum((freedom - 1) / 2, 0)
    moves_curve = own * peak.leverage / (1 - peak.leverage) > _NOTABLE_PULL
    return jnp.any((rows.amount > 0) & (chance < _UNLIKELY_ROW) & moves_curve)


def crosses_a_gap(design: Design, rows: TrendRows, responsibility: Array, curve: Array) -> Array:
    """Whether a smooth `curve`, in scales at each node, has no rows to go by in some stretch."""
    nodes = len(design.matrix)
    weight = rows.amount * responsibility
    runs = [np.arange(nodes - length) + np.array([[0], [length]]) for length in _RUNS]
    first, last = np.concatenate(runs, axis=1)
    totals = (jnp.cumsum(design.at_nodes(x)) for x in (weight, rows.amount))
    held, count = (x[last] - x[first] for x in totals)
    elsewhere = divide(weight.sum() - held, rows.amount.sum() - count + 1)
    share = jnp.minimum(divide(held, count), elsewhere)
    divergence = rel_entr(share, elsewhere) + rel_entr(1 - share, 1 - elsewhere)
    matters = (jnp.abs(curve[last] - curve[first]) > _FAR) | (last - first >= _LONG)
    return ((2 * count * divergence > _CERTAIN_GAP) & (share < _EMPTY * elsewhere) & matters).any()


# From the fixed point of EM to the curve's covariance, its status and its other figures.

# A smooth curve with an error of this many scales could as well have followed other rows, unless
# it holds this share of them.
_VAGUE = 0.36
_CLEAN = 0.9
# However doubtful the memberships are, the rows keep this share of their information.
_LEAST_INFORMATION = 0.1


class TrendSolution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    state: TrendState
    details: StepDetails
    crosses: Array
    doubt: Array
    status: Array
    iterations: Array


class Estimate(NamedTuple):
    coefficients: Array
    covariance: Array


class CurveFit(NamedTuple):
    """The curve and what goes with it, in y's standard units."""

    centre: Estimate
    doubt: Array  # The covariance that the choice of curve adds to it.
    log_scale: Estimate
    log_odds: Estimate
    second: Band  # One that crosses the peak's.
    second_mass: Array
    mass: Array  # On average, as this EM has it.
    typical: Array  # The peak's standard deviation, with the known errors.
    known: Array  # Their typical variance.
    round_off: Array  # How far from the curve a row may lie that is exactly on it.
    level_direction: Array  # How the coefficients move if all residuals rise by one scale.
    level: Array  # The peak's mean residual,
    level_variance: Array  # and the part of the curve's variance that such a rise explains.
    freedom: Array
    misfits: Array  # Whether the residuals show that this kind of curve cannot follow the rows.
    status: Array
    iterations: Array


def _sandwich(model: TrendModel, state: TrendState, peak: BandFit, design: Design) -> Array:
    """The covariance of the curve, from residuals that leave their own row out.

    Rows that may not be the peak's take from its information (Louis, 1982). The penalty counts as
    a prior, which makes the intervals allow for the bias of smoothing (Wahba, 1983).
    """
    rows = model.rows
    responsibility = state.responsibilities[PEAK]
    weight = rows.amount * responsibility
    z = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
    left = divide(weight @ (1 - (1 - responsibility) * z**2), weight.sum())
    gram = design.gram(jnp.maximum(left, _LEAST_INFORMATION) * weight / peak.scale**2)
    prior = prior_precision(state.peak.centre, model.centre_basis(design))
    if model.curve.penalty is not None:
        # The data cannot rule out a bend that is as large as its own error.
        prior /= 1 + prior[2, 2] / gram[2, 2]
    bread = inverse(gram + prior)
    scores = responsibility * z / (peak.scale * (1 - peak.leverage))
    # A row that the curve passes through says little of the scatter; the model fills that in.
    squares = (1 - peak.leverage) * scores**2 + peak.leverage * responsibility / peak.scale**2
    return bread @ (design.gram(rows.amount * rows.unit * squares) + prior) @ bread


def curve_fit(
    model: TrendModel, state: TrendState, details: StepDetails, solution: TrendSolution
) -> CurveFit:
    rows = model.rows
    peak = details.peak
    design = model.curve.linearised(state.peak.centre.coefficients, rows.x)[1]
    weight = rows.amount * state.responsibilities[PEAK]
    held = state.responsibilities @ rows.amount
    share = divide(weight, weight.sum())
    covariance = _sandwich(model, state, peak, design)
    mean_slope = design.transposed_times(share / peak.scale)
    typical = jnp.exp(share @ jnp.log(peak.scale))
    precise = share / peak.scale**2
    precise = divide(precise, precise.sum())
    mass = divide(rows.amount @ details.mass, rows.amount.sum())
    if model.curve.penalty is None:
        misfits = bends(design, rows, state.responsibilities[PEAK], peak)
        doubtful = misfits | is_pulled(rows, state.responsibilities[PEAK], peak)
    else:
        at_nodes = design.matrix @ state.peak.centre.coefficients / typical
        misfits = crosses_a_gap(design, rows, state.responsibilities[PEAK], at_nodes)
        variances = design.variances(covariance + solution.doubt) / peak.scale**2
        is_vague = share @ jnp.minimum(variances, 2 * _VAGUE**2) > _VAGUE**2
        doubtful = misfits | (is_vague & (weight.sum() < _CLEAN * rows.amount.sum()))
    status = jnp.where(doubtful, Status.AMBIGUOUS.value, solution.status)
    status = jnp.where(is_collapsed(typical), Status.COLLAPSED.value, status)
    return CurveFit(
        centre=Estimate(state.peak.centre.coefficients, covariance),
        doubt=solution.doubt,
        log_scale=Estimate(state.peak.log_scale.coefficients, peak.scale_covariance),
        log_odds=Estimate(state.log_odds.coefficients, details.odds_covariance),
        second=pick(state.bands, SECOND),
        second_mass=jnp.where(
            solution.crosses, (1 - mass) * divide(held[SECOND], held[SECOND:].sum()), 0
        ),
        mass=mass,
        typical=typical,
        known=precise @ rows.known,
        round_off=jnp.where(is_collapsed(typical), least_scale(typical.dtype), 0 * typical),
        level_direction=peak.covariance @ mean_slope * weight.sum(),
        level=share @ peak.z,
        level_variance=mean_slope @ covariance @ mean_slope,
        freedom=divide(rows.amount, rows.unit) @ peak.leverage,
        misfits=misfits,
        status=unless_broken(status, covariance, typical),
        iterations=solution.iterations,
    )
