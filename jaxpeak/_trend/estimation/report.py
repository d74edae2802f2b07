"""Compute the curve's covariance, its status and its other figures at the fixed point of EM.

`curve_fit` takes the model and its final state, and gives a `CurveFit`. The tests before it ask
whether the residuals show that this kind of curve cannot follow the rows.

A band is a curve with its normal scatter, and its mass is its share of the rows. A row's amount is
its total weight, its unit is the weight of one of its repeats, and its responsibility is the
probability that it belongs to the peak. A smooth curve is tabulated at nodes, a grid of x.
`nearness` is a weight that falls from one on the curve to zero at about 2.6 scales.

The manual explains it in docs/trends.md, under "Method".
"""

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

# Tests of whether the curve can follow the rows

# A bend in the residuals matters if it explains this share of their variance.
_LARGE_BEND_SHARE = 0.15
# It must also have this chi-squared, which chance reaches once in 5000 samples.
_BEND_CHI_SQUARED = 14.0
# To see how many more rows a bent curve would take in, it is refitted this many times.
_REFITS = 8
# A bend also matters if those refits take in this share of all rows.
_TAKEN_SHARE = 0.15
# In a small sample, they must take in at least this many rows.
_TAKEN_ROWS = 6.0
# Gaps are sought in runs of these numbers of nodes.
_RUN_NODES = (4, 8, 16, 32, 64, 128)
# In a gap, the curve holds less than this share of what it holds elsewhere.
_GAP_SHARE = 0.25
# That shortfall must have this chi-squared, which chance reaches once in 100,000 runs.
_GAP_CHI_SQUARED = 18.0
# A gap matters if the curve moves by this many scales in it.
_FAR_SCALES = 4.0
# It also matters if it is this many nodes long.
_LONG_NODES = 64
# A row is an outlier if a clean sample would hold one like it with no more than this chance.
_UNLIKELY_ROW = 0.01
# It matters if it moves the curve by this many squared standard errors.
_NOTABLE_PULL = 0.5


def _taken_in(design: Design, amount: Array, z: Array) -> Array:
    """Return how many more rows lie near the curve after it is refitted to the rows near it.

    `z` (rows,) holds the residuals in scales, and each refit regresses them on `design`.
    """

    def refit(_: int, errors: Array) -> Array:
        # The reach is doubled, so that the refit can find the rows that the curve has missed.
        weight = amount * nearness(errors / 2)
        shift = inverse(design.gram(weight)) @ design.transposed_times(weight * z)
        return z - design.times(shift)

    refitted = jax.lax.fori_loop(0, _REFITS, refit, z)
    return amount @ (nearness(refitted) - nearness(z))


def bends(design: Design, rows: TrendRows, responsibility: Array, peak: BandFit) -> Array:
    """Return whether the square or the cube of a covariate would add much to a line or function."""
    weight = rows.amount * responsibility
    slopes = Design(design.matrix / peak.scale[:, None])
    # After its column of ones, `rows.tilt` holds the covariates, scaled into [-1, 1].
    powers = jnp.concatenate([rows.tilt[:, 1:] ** 2, rows.tilt[:, 1:] ** 3], axis=1)
    powers /= peak.scale[:, None]
    # `new` is the part of each power that the curve cannot already imitate.
    products = (slopes.matrix.T * weight[None]) @ powers
    new = powers - slopes.matrix @ (inverse(slopes.gram(weight)) @ products)
    z = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
    # An indicator's powers are nothing new, and what is left of them is round-off.
    sizes = weight @ (new**2 + 1e-6 * powers**2)
    explained = divide(((weight * z) @ new) ** 2, sizes * (weight @ z**2))
    # `explained` holds squared correlations, and n times such a square is a chi-squared.
    least_explained = jnp.maximum(_LARGE_BEND_SHARE, divide(_BEND_CHI_SQUARED, weight.sum()))
    own_rows_bend = explained.max() > least_explained

    # The curve may hold only the part of the rows in which the bend hardly shows.
    explained_by_squares = explained[: explained.size // 2]
    best_square = new[:, jnp.argmax(explained_by_squares), None]
    bent = Design(jnp.concatenate([slopes.matrix, best_square], axis=1))
    taken = _taken_in(bent, rows.amount, peak.z)
    return own_rows_bend | (taken > jnp.maximum(_TAKEN_SHARE * rows.amount.sum(), _TAKEN_ROWS))


def is_pulled(rows: TrendRows, responsibility: Array, peak: BandFit) -> Array:
    """Return whether the curve is pulled by one of its rows that the others would never predict.

    Among a few rows, an outlier can cost less as part of a wide peak than as a background.
    """
    weight = rows.amount * responsibility
    squares = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE) ** 2
    # Leaving one repeat of a row out would lower the sum of squares by this much.
    own = rows.unit * responsibility * squares / (1 - peak.leverage)
    freedom = weight.sum() - divide(rows.amount, rows.unit) @ peak.leverage
    # A row's share of the sum of squares has a beta distribution, whose tail is below the power
    # in `chance`. The factor allows for testing every row (Bonferroni).
    share = jnp.minimum(divide(own, weight @ squares), 1)
    chance = weight.sum() * (1 - share) ** jnp.maximum((freedom - 1) / 2, 0)
    # This is Cook's distance, not divided by the number of coefficients.
    moves_curve = own * peak.leverage / (1 - peak.leverage) > _NOTABLE_PULL
    return jnp.any((rows.amount > 0) & (chance < _UNLIKELY_ROW) & moves_curve)


def crosses_a_gap(design: Design, rows: TrendRows, responsibility: Array, curve: Array) -> Array:
    """Return whether a smooth curve has no rows to go by in some stretch of x.

    `curve` (nodes,) is its value at each node, in scales of the peak.
    """
    nodes = len(design.matrix)
    weight = rows.amount * responsibility
    # Each run of nodes goes from `first` to `last`, and has `count` rows, of which `held` are the
    # curve's.
    runs = [np.arange(nodes - length) + np.array([[0], [length]]) for length in _RUN_NODES]
    first, last = np.concatenate(runs, axis=1)
    cumulative_held = jnp.cumsum(design.at_nodes(weight))
    held = cumulative_held[last] - cumulative_held[first]
    cumulative_count = jnp.cumsum(design.at_nodes(rows.amount))
    count = cumulative_count[last] - cumulative_count[first]

    # A binomial likelihood ratio compares the curve's share of a run with its share elsewhere.
    elsewhere = divide(weight.sum() - held, rows.amount.sum() - count + 1)
    share = jnp.minimum(divide(held, count), elsewhere)
    divergence = rel_entr(share, elsewhere) + rel_entr(1 - share, 1 - elsewhere)
    is_gap = (2 * count * divergence > _GAP_CHI_SQUARED) & (share < _GAP_SHARE * elsewhere)
    matters = (jnp.abs(curve[last] - curve[first]) > _FAR_SCALES) | (last - first >= _LONG_NODES)
    return (is_gap & matters).any()


# The report

# A smooth curve with an error of this many scales could as well have followed other rows.
_VAGUE_SCALES = 0.36
# That is no cause for doubt if the curve holds this share of all rows.
_CLEAN_SHARE = 0.9
# However doubtful the memberships are, the rows keep this share of their information.
_LEAST_INFORMATION = 0.1


class TrendSolution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    state: TrendState
    details: StepDetails
    crosses: Array  # It is true if a second curve crosses the peak's.
    doubt: Array  # The choice among rival curves adds this covariance to the coefficients.
    status: Array
    iterations: Array


class Estimate(NamedTuple):
    """The coefficients of a function of x, with their covariance."""

    coefficients: Array
    covariance: Array


class CurveFit(NamedTuple):
    """The curve and what goes with it, in y's standard units."""

    centre: Estimate
    doubt: Array  # The choice among rival curves adds this covariance to that of the centre.
    log_scale: Estimate
    log_odds: Estimate
    second: Band  # This band crosses the peak's, unless its mass is zero.
    second_mass: Array
    mass: Array  # This is the peak's mean mass over the rows, as this EM has it.
    typical: Array  # This is the peak's typical standard deviation, with the known errors.
    known: Array  # This is the typical variance of the known errors.
    round_off: Array  # A row that is exactly on the curve may seem to lie this far from it.
    level_direction: Array  # The coefficients move by this if all residuals rise by one scale.
    level: Array  # This is the peak's mean residual, in scales.
    level_variance: Array  # This is the variance of the curve's mean height, in squared scales.
    freedom: Array  # This is the curve's effective number of coefficients.
    misfits: Array  # It is true if this kind of curve evidently cannot follow the rows.
    status: Array
    iterations: Array


def _sandwich(model: TrendModel, state: TrendState, peak: BandFit, design: Design) -> Array:
    """Return the covariance of the curve's coefficients, from leave-one-out residuals.

    Rows that may not be the peak's take from its information (Louis, 1982). The penalty counts as a
    prior, which makes the intervals allow for the bias of smoothing (Wahba, 1983).
    """
    rows = model.rows
    responsibility = state.responsibilities[PEAK]
    weight = rows.amount * responsibility
    z = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
    information_share = divide(weight @ (1 - (1 - responsibility) * z**2), weight.sum())
    information_share = jnp.maximum(information_share, _LEAST_INFORMATION)
    gram = design.gram(information_share * weight / peak.scale**2)
    prior = prior_precision(state.peak.centre, model.centre_basis(design))
    if model.curve.penalty is not None:
        # The data cannot rule out a bend that is as large as its own error. So the prior is widened
        # until the gentlest bend, coefficient 2, has its sampling variance added to its prior one.
        prior /= 1 + prior[2, 2] / gram[2, 2]
    bread = inverse(gram + prior)
    scores = responsibility * z / (peak.scale * (1 - peak.leverage))
    # A row that the curve passes through says little of the scatter; the model fills that in.
    squares = (1 - peak.leverage) * scores**2 + peak.leverage * responsibility / peak.scale**2
    meat = design.gram(rows.amount * rows.unit * squares) + prior
    return bread @ meat @ bread


def curve_fit(
    model: TrendModel, state: TrendState, details: StepDetails, solution: TrendSolution
) -> CurveFit:
    """Return the fitted curve with its covariance, its status and its other figures.

    `state` and `details` equal those of `solution`, but may carry derivatives.
    """
    rows = model.rows
    peak = details.peak
    design = model.curve.linearised(state.peak.centre.coefficients, rows.x)[1]
    weight = rows.amount * state.responsibilities[PEAK]
    held = state.responsibilities @ rows.amount
    share = divide(weight, weight.sum())
    covariance = _sandwich(model, state, peak, design)
    # This is the gradient, in the coefficients, of the curve's mean height in scales.
    mean_slope = design.transposed_times(share / peak.scale)
    typical = jnp.exp(share @ jnp.log(peak.scale))
    precision_share = share / peak.scale**2
    precision_share = divide(precision_share, precision_share.sum())
    mass = divide(rows.amount @ details.mass, rows.amount.sum())

    # A line or a function is doubtful if its residuals bend, or if one row pulls it. A smooth curve
    # is doubtful if it crosses a gap, or if it is vague and there are other rows to follow.
    if model.curve.penalty is None:
        misfits = bends(design, rows, state.responsibilities[PEAK], peak)
        doubtful = misfits | is_pulled(rows, state.responsibilities[PEAK], peak)
    else:
        at_nodes = design.matrix @ state.peak.centre.coefficients / typical
        misfits = crosses_a_gap(design, rows, state.responsibilities[PEAK], at_nodes)
        variances = design.variances(covariance + solution.doubt) / peak.scale**2
        is_vague = share @ jnp.minimum(variances, 2 * _VAGUE_SCALES**2) > _VAGUE_SCALES**2
        doubtful = misfits | (is_vague & (weight.sum() < _CLEAN_SHARE * rows.amount.sum()))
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
        known=precision_share @ rows.known,
        round_off=jnp.where(is_collapsed(typical), least_scale(typical.dtype), 0 * typical),
        level_direction=peak.covariance @ mean_slope * weight.sum(),
        level=share @ peak.z,
        level_variance=mean_slope @ covariance @ mean_slope,
        freedom=divide(rows.amount, rows.unit) @ peak.leverage,
        misfits=misfits,
        status=unless_broken(status, covariance, typical),
        iterations=solution.iterations,
    )
