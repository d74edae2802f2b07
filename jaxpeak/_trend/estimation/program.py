"""The compiled program that finds a curve: the search on some rows, then EM on all of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._numerics.implicit import differentiable, iterative_solve
from jaxpeak._numerics.loop import Run, iterate
from jaxpeak._runtime.arrays import (
    HUGE,
    TINY,
    Array,
    indices_of_true,
    pick,
    round_off,
    without_gradient,
)
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.estimator import solve_and_report
from jaxpeak._runtime.status import Status
from jaxpeak._trend.estimation.em import (
    PEAK,
    SECOND,
    Band,
    StepDetails,
    TrendModel,
    TrendRows,
    TrendState,
)
from jaxpeak._trend.estimation.report import CurveFit, TrendSolution, curve_fit
from jaxpeak._trend.estimation.search import CurveTrial, search
from jaxpeak._trend.model.curves import Curve, Spline
from jaxpeak._trend.model.regression import (
    Basis,
    Term,
    inverse,
    largest_log_smoothing,
)

# Rows that the search looks at: enough for a curve of twenty degrees of freedom at a mass of 0.3.
_SEARCH_ROWS = 1024
# EM on all rows starts from a background this many scales wide, and with the logarithm of each
# smoothing this far below its limit.
_STAND_IN_WIDTH = 40.0
_LOOSENED = 5.0
# EM has settled when the curve moves by less than this share of its standard error. Parts that the
# data hardly determine can creep along for ever, so in the end a larger share will do.
_TIGHT = 1e-4
_LOOSE = 0.02
# In float64 it goes on to this, so that finite differences see the fixed point and not the loop.
_TIGHTEST = 1e-6
# Beyond this many rows that share grows with them, or their steps would grow in number too.
_MOST_EXACTING = 3e5
# The end is after this many passes over a row in all, but within these numbers of iterations.
_PATIENCE = 2**18
_PATIENT_STEPS = (30, 200)
# An optimiser has stalled if Gauss-Newton would move the curve on by this many standard errors.
_STALLED = 0.3


class TrendSettings(NamedTuple):
    """The options that shape the program."""

    scale_varies: bool
    optimiser: Any
    is_built_in: bool  # Whether no code of the user's is part of the program.


class TrendInputs(NamedTuple):
    curve: Curve
    rows: TrendRows
    search_weight: Array  # Of each row; less where its x is far out.
    start: Array
    max_iter: Array


class Residuals(NamedTuple):
    z: Array
    own_share: Array  # The share of each row that is not the crossing curve's.


def _model(settings: TrendSettings, inputs: TrendInputs) -> TrendModel:
    return TrendModel(inputs.curve, inputs.rows, settings.scale_varies, all_smooth=True)


def _search_rows(inputs: TrendInputs) -> TrendRows:
    """One usable row at random from each of equal stretches, so that no order can bias them."""
    rows = inputs.rows
    size = min(_SEARCH_ROWS, inputs.rows.y.size)
    usable = rows.amount > 0
    edges = jnp.floor(jnp.arange(size + 1, dtype=float) * (usable.sum(dtype=float) / size))
    offsets = jnp.floor(jnp.diff(edges) * np.random.default_rng(0).random(size).astype(edges.dtype))
    some = indices_of_true(usable)[(edges[:-1] + offsets).astype(jnp.int32)]
    rows, weight = pick((rows, inputs.search_weight), some)
    amount = jnp.where(jnp.diff(edges) > 0, rows.amount * weight, 0)
    return rows._replace(amount=amount, unit=rows.unit * weight)


def _on_all_rows(model: TrendModel, trial: CurveTrial) -> TrendState:
    """The search's answer, with the responsibilities that it gives to every row."""
    rows = model.rows
    state = trial.state
    plain = model._replace(all_smooth=False)

    def freed(term: Term, old: Basis, new: Basis) -> Term:
        """The same function in a more flexible basis, held no more firmly than it needs to be."""
        if new.penalty is None or not isinstance(model.curve, Spline):
            return term
        targets = old.design.times(term.coefficients)
        gram = new.design.gram(rows.amount)
        found = inverse(gram + jnp.diag(new.penalty)) @ new.design.transposed_times(
            rows.amount * targets
        )
        firmest = largest_log_smoothing(new.penalty, rows.amount.sum()) - _LOOSENED
        return Term(found, jnp.minimum(firmest, -jnp.log(new.penalty @ found**2 + TINY)))

    def handed_over(band: Band, covariance: Array) -> tuple[Band, Array, Array]:
        values, design = model.curve.linearised(band.centre.coefficients, rows.x)
        log_scale = plain.scale_basis.design.times(band.log_scale.coefficients)
        variance = jnp.exp(2 * log_scale) + rows.known + 1e-14
        wider = variance + jnp.clip(design.variances(covariance), 0, HUGE)
        band = band._replace(log_scale=freed(band.log_scale, plain.scale_basis, model.scale_basis))
        return band, jax.scipy.stats.norm.pdf(rows.y, values, jnp.sqrt(wider)), variance

    bands, densities, variances = jax.vmap(handed_over)(state.bands, trial.covariances)
    # Until EM has its own background, one that is level near the peak stands in.
    rest = jnp.maximum(1 - trial.masses.sum(), 1e-3) / (_STAND_IN_WIDTH * jnp.sqrt(variances[:1]))
    responsibilities = jnp.concatenate(
        [jnp.nan_to_num(trial.masses[:, None] * densities), rest / 2, rest / 2]
    )
    log_odds = freed(state.log_odds, plain.odds_basis, model.odds_basis)
    return TrendState(bands, log_odds, responsibilities / responsibilities.sum(axis=0)[None])


def _converge(model: TrendModel, state: TrendState, max_iter: Array) -> Run:
    """EM on all rows, until the peak's curve and scale have stopped moving."""
    amount = model.rows.amount
    size = state.peak.centre.coefficients.size
    patient = int(np.clip(_PATIENCE // amount.size, *_PATIENT_STEPS))
    tight = (_TIGHTEST if amount.dtype == np.float64 else _TIGHT) ** 2
    loose = _LOOSE**2 * jnp.maximum(amount.sum() / _MOST_EXACTING, 1)

    def advance(
        old: tuple[TrendState, StepDetails, Array],
    ) -> tuple[tuple[TrendState, StepDetails, Array], Array]:
        state, details = model.step(old[0])
        before = old[1].peak
        count = old[2]
        peak = details.peak
        weight = amount * state.responsibilities[PEAK]
        moves = (
            jnp.stack([peak.values - before.values, peak.scale - before.scale]) / peak.scale[None]
        )
        noise = round_off(amount.dtype) * (1 + 1 / peak.scale)
        limit = size * jnp.where(count < patient, tight, loose) + weight @ noise**2
        return (state, details, count + 1), (jnp.clip(moves, -10, 10) ** 2 @ weight).sum() < limit

    start = state, model.blank_details(state), jnp.int32(0)
    return iterate(advance, start, max_iter, watch=lambda now: now[0].responsibilities @ amount)


def _solve(settings: TrendSettings, inputs: TrendInputs) -> TrendSolution:
    given = Term(inputs.start, jnp.zeros((), inputs.start.dtype))
    choice = search(TrendModel(inputs.curve, _search_rows(inputs), settings.scale_varies), given)
    model = _model(settings, inputs)._replace(optimiser=settings.optimiser)
    (state, details, _), iterations, status, _ = _converge(
        model, _on_all_rows(model, choice.trial), inputs.max_iter
    )
    if settings.optimiser is not None:  # One that has stalled stops moving too.
        gap = model._replace(optimiser=None).step(state)[1].peak.values - details.peak.values
        stalled = (model.rows.amount * state.responsibilities[PEAK]) @ (
            gap / details.peak.scale
        ) ** 2 > _STALLED**2
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    status = jnp.where(choice.ambiguous, Status.AMBIGUOUS.value, status)
    return TrendSolution(state, details, choice.crosses, choice.doubt, status, iterations)


def _report(
    settings: TrendSettings,
    inputs: TrendInputs,
    solution: TrendSolution,
    *,
    derivatives: bool = False,
) -> tuple[CurveFit, Residuals]:
    model = _model(settings, inputs)
    solution = without_gradient(solution)
    state = solution.state
    details = solution.details
    if derivatives:
        stepped = model.step(differentiable(lambda x: model.step(x)[0], state, iterative_solve))
        state, details = jax.tree.map(
            lambda x, y: x + (y - without_gradient(y)), (state, details), stepped
        )
    found = curve_fit(model, state, details, solution)
    z = details.peak.z * jax.lax.rsqrt(1 - details.peak.leverage)
    return found, Residuals(z, 1 - jnp.where(solution.crosses, state.responsibilities[SECOND], 0))


@cached_program
def fit_curve(settings: TrendSettings, inputs: TrendInputs) -> tuple[CurveFit, Residuals]:
    """The main curve through these rows, and their residuals from it."""
    return solve_and_report(_solve, _report, settings, inputs)
