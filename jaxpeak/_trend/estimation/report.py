"""From the fixed point of EM to the curve's covariance, its status and its other figures."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array, divide, pick
from jaxpeak._numerics.loop import unless_broken
from jaxpeak._numerics.status import Status
from jaxpeak._trend.estimation.em import (
    CAPPED_SCORE,
    PEAK,
    SECOND,
    Band,
    BandFit,
    Details,
    Model,
    State,
    is_collapsed,
    least_scale,
)
from jaxpeak._trend.estimation.misfit import bends, crosses_a_gap, is_pulled
from jaxpeak._trend.model.regression import (
    Design,
    inverse,
    prior_precision,
)

# A smooth curve with an error of this many scales could as well have followed other rows, unless
# it holds this share of them.
_VAGUE, _CLEAN = 0.36, 0.9
# However doubtful the memberships are, the rows keep this share of their information.
_LEAST_INFORMATION = 0.1


class Solution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    state: State
    details: Details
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


def _sandwich(model: Model, state: State, peak: BandFit, design: Design) -> Array:
    """The covariance of the curve, from residuals that leave their own row out.

    Rows that may not be the peak's take from its information (Louis, 1982). The penalty counts as
    a prior, which makes the intervals allow for the bias of smoothing (Wahba, 1983).
    """
    rows, responsibility = model.rows, state.responsibilities[PEAK]
    weight, z = rows.amount * responsibility, jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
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


def curve_fit(model: Model, state: State, details: Details, solution: Solution) -> CurveFit:
    rows, peak = model.rows, details.peak
    design = model.curve.linearised(state.peak.centre.coefficients, rows.x)[1]
    weight, held = rows.amount * state.responsibilities[PEAK], state.responsibilities @ rows.amount
    share, covariance = divide(weight, weight.sum()), _sandwich(model, state, peak, design)
    mean_slope = design.transposed_times(share / peak.scale)
    typical, precise = jnp.exp(share @ jnp.log(peak.scale)), share / peak.scale**2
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
