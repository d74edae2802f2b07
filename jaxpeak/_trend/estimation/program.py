"""Find a curve in one compiled program: the search on some rows, and then EM on all of them.

`fit_curve` takes `TrendSettings` and `TrendInputs` in standard units, and gives a `CurveFit` and
the rows' `Residuals`.

Standard units are y less a typical value, over its spread. A band is a curve with its normal
scatter, and its mass is its share of the rows. A row's amount is its total weight, and its unit is
the weight of one of its repeats. A `Term` is a function of x, as coefficients in a `Basis` and the
logarithm of the smoothing that multiplies their penalty.

The manual explains it in docs/trends.md, under "Method".
"""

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

# The search looks at this many rows, enough for twenty degrees of freedom at a mass of 0.3.
_SEARCH_ROWS = 1024
# EM on all rows starts from a level background that is this many scales wide.
_STAND_IN_SCALES = 40.0
# It starts with the logarithm of each smoothing at least this far below its limit.
_LOG_SMOOTHING_MARGIN = 5.0
# EM has settled when the curve moves by less than this share of its standard error.
_TIGHT_TOLERANCE = 1e-4
# In float64 it goes on to this, so that finite differences see the fixed point and not the loop.
_FLOAT64_TOLERANCE = 1e-6
# Parts that the data hardly determine can creep along for ever, so in the end this share will do.
_LOOSE_TOLERANCE = 0.02
# Beyond this many rows the loose tolerance grows with them, or the number of steps would grow too.
_MOST_EXACTING_ROWS = 3e5
# The loose tolerance takes over once the iterations times the rows reach this number.
_TIGHT_ROW_PASSES = 2**18
# Whatever the number of rows, it takes over within this range of iterations.
_TIGHT_STEP_RANGE = (30, 200)
# An optimiser has stalled if Gauss-Newton would move the curve on by this many standard errors.
_STALLED_ERRORS = 0.3


class TrendSettings(NamedTuple):
    """The options that shape the program."""

    scale_varies: bool
    optimiser: Any
    is_built_in: bool  # It is true if no code of the user's is part of the program.


class TrendInputs(NamedTuple):
    """The arrays that the program takes."""

    curve: Curve
    rows: TrendRows
    search_weight: Array  # Each row has this weight in the search; it is less far out in x.
    start: Array  # These are the curve's first coefficients.
    max_iter: Array


class Residuals(NamedTuple):
    """Each row's distance from the curve, from which the peak's shape is then fitted."""

    z: Array  # The residual is in scales, and is corrected for the row's leverage.
    own_share: Array  # This share of each row does not belong to a crossing curve.


def _model(settings: TrendSettings, inputs: TrendInputs) -> TrendModel:
    """Return the model for all rows, in which the scale and the mass may follow a spline too."""
    return TrendModel(inputs.curve, inputs.rows, settings.scale_varies, all_smooth=True)


def _search_rows(inputs: TrendInputs) -> TrendRows:
    """Return the rows that the search looks at, with their weights in it.

    The usable rows are cut into equal stretches, and one is drawn at random from each, so that no
    order of the rows can bias the choice.
    """
    rows = inputs.rows
    size = min(_SEARCH_ROWS, inputs.rows.y.size)
    usable = rows.amount > 0
    ranks = jnp.arange(size + 1, dtype=float)
    edges = jnp.floor(ranks * (usable.sum(dtype=float) / size))
    uniforms = np.random.default_rng(0).random(size).astype(edges.dtype)
    offsets = jnp.floor(jnp.diff(edges) * uniforms)
    some = indices_of_true(usable)[(edges[:-1] + offsets).astype(jnp.int32)]
    rows, weight = pick((rows, inputs.search_weight), some)
    # With fewer usable rows than stretches, some stretches are empty.
    amount = jnp.where(jnp.diff(edges) > 0, rows.amount * weight, 0)
    return rows._replace(amount=amount, unit=rows.unit * weight)


def _on_all_rows(model: TrendModel, trial: CurveTrial) -> TrendState:
    """Return the search's answer as a state for all rows, with their responsibilities."""
    rows = model.rows
    state = trial.state
    plain = model._replace(all_smooth=False)  # The search used the bases of this model.

    def in_new_basis(term: Term, old: Basis, new: Basis) -> Term:
        """Return the same function in a more flexible basis, smoothed no more than it needs."""
        if new.penalty is None or not isinstance(model.curve, Spline):
            return term
        targets = old.design.times(term.coefficients)
        gram = new.design.gram(rows.amount)
        inverted = inverse(gram + jnp.diag(new.penalty))
        found = inverted @ new.design.transposed_times(rows.amount * targets)
        firmest = largest_log_smoothing(new.penalty, rows.amount.sum()) - _LOG_SMOOTHING_MARGIN
        # The smoothing is the one at which this function's penalty comes to one, up to `firmest`.
        return Term(found, jnp.minimum(firmest, -jnp.log(new.penalty @ found**2 + TINY)))

    def carried_over(band: Band, covariance: Array) -> tuple[Band, Array, Array]:
        """Return a band with its scale in the model's basis, and two arrays (rows,).

        They are each row's density under the band, and the variance of the band's own scatter
        with the row's known measurement error. Only the density allows for the curve's error.
        """
        values, design = model.curve.linearised(band.centre.coefficients, rows.x)
        log_scale = plain.scale_basis.design.times(band.log_scale.coefficients)
        variance = jnp.exp(2 * log_scale) + rows.known + 1e-14
        # The curve's own error is added, since the search has seen only some of the rows.
        wider = variance + jnp.clip(design.variances(covariance), 0, HUGE)
        band = band._replace(
            log_scale=in_new_basis(band.log_scale, plain.scale_basis, model.scale_basis)
        )
        return band, jax.scipy.stats.norm.pdf(rows.y, values, jnp.sqrt(wider)), variance

    bands, densities, variances = jax.vmap(carried_over)(state.bands, trial.covariances)
    # Until EM has its own background, one that is level near the peak stands in.
    rest_mass = jnp.maximum(1 - trial.masses.sum(), 1e-3)
    rest = rest_mass / (_STAND_IN_SCALES * jnp.sqrt(variances[:1]))
    of_bands = jnp.nan_to_num(trial.masses[:, None] * densities)
    # EM has two backgrounds, one in the residuals and one in y itself. Each gets half.
    responsibilities = jnp.concatenate([of_bands, rest / 2, rest / 2])
    log_odds = in_new_basis(state.log_odds, plain.odds_basis, model.odds_basis)
    return TrendState(bands, log_odds, responsibilities / responsibilities.sum(axis=0)[None])


# The loop carries the state, the details of its last step, and the number of steps so far.
_Carried = tuple[TrendState, StepDetails, Array]


def _converge(model: TrendModel, state: TrendState, max_iter: Array) -> Run:
    """Return the run of EM on all rows, until the peak's curve and scale have stopped moving."""
    amount = model.rows.amount
    size = state.peak.centre.coefficients.size
    tight_steps = int(np.clip(_TIGHT_ROW_PASSES // amount.size, *_TIGHT_STEP_RANGE))
    tight = (_FLOAT64_TOLERANCE if amount.dtype == np.float64 else _TIGHT_TOLERANCE) ** 2
    loose = _LOOSE_TOLERANCE**2 * jnp.maximum(amount.sum() / _MOST_EXACTING_ROWS, 1)

    def advance(old: _Carried) -> tuple[_Carried, Array]:
        """Return what the loop carries after one more step, and whether it has settled."""
        old_state, old_details, count = old
        state, details = model.step(old_state)
        before = old_details.peak
        peak = details.peak
        weight = amount * state.responsibilities[PEAK]
        changes = jnp.stack([peak.values - before.values, peak.scale - before.scale])
        moves = changes / peak.scale[None]
        # Round-off alone moves each row by this many scales.
        noise = round_off(amount.dtype) * (1 + 1 / peak.scale)
        # A move of one standard error in each of the `size` coefficients has a chi-squared of
        # `size`.
        limit = size * jnp.where(count < tight_steps, tight, loose) + weight @ noise**2
        chi_squared = (jnp.clip(moves, -10, 10) ** 2 @ weight).sum()
        return (state, details, count + 1), chi_squared < limit

    start = state, model.blank_details(state), jnp.int32(0)
    # The loop stops as collapsed if the rows held by any part of the model cease to be finite.
    return iterate(advance, start, max_iter, watch=lambda now: now[0].responsibilities @ amount)


def _solve(settings: TrendSettings, inputs: TrendInputs) -> TrendSolution:
    """Return the fixed point of EM on all rows, from the curve that the search chooses."""
    given = Term(inputs.start, jnp.zeros((), inputs.start.dtype))
    choice = search(TrendModel(inputs.curve, _search_rows(inputs), settings.scale_varies), given)
    model = _model(settings, inputs)._replace(optimiser=settings.optimiser)
    run = _converge(model, _on_all_rows(model, choice.trial), inputs.max_iter)
    state, details, _ = run.state
    status = run.status
    if settings.optimiser is not None:
        # An optimiser that has stalled stops moving too, so a Gauss-Newton step checks it.
        _, checked = model._replace(optimiser=None).step(state)
        gap = checked.peak.values - details.peak.values
        weight = model.rows.amount * state.responsibilities[PEAK]
        stalled = weight @ (gap / details.peak.scale) ** 2 > _STALLED_ERRORS**2
        status = jnp.where(stalled, Status.MAX_ITER.value, status)
    status = jnp.where(choice.ambiguous, Status.AMBIGUOUS.value, status)
    return TrendSolution(
        state=state,
        details=details,
        crosses=choice.crosses,
        doubt=choice.doubt,
        status=status,
        iterations=run.iterations,
    )


def _report(
    settings: TrendSettings,
    inputs: TrendInputs,
    solution: TrendSolution,
    *,
    derivatives: bool = False,
) -> tuple[CurveFit, Residuals]:
    """Return the fitted curve and the residuals, with implicit `derivatives` if they are wanted."""
    model = _model(settings, inputs)
    solution = without_gradient(solution)
    state = solution.state
    details = solution.details
    if derivatives:
        # This equals `state`, with the derivatives that the implicit function theorem gives it.
        fixed_point = differentiable(lambda x: model.step(x)[0], state, iterative_solve)
        stepped = model.step(fixed_point)
        # The values stay those of the solution, and take on the derivatives of that step.
        state, details = jax.tree.map(
            lambda x, y: x + (y - without_gradient(y)), (state, details), stepped
        )
    found = curve_fit(model, state, details, solution)
    # A fitted residual has only 1 - leverage of its row's variance, so it is studentised.
    z = details.peak.z * jax.lax.rsqrt(1 - details.peak.leverage)
    crossing_share = jnp.where(solution.crosses, state.responsibilities[SECOND], 0)
    return found, Residuals(z, own_share=1 - crossing_share)


@cached_program
def fit_curve(settings: TrendSettings, inputs: TrendInputs) -> tuple[CurveFit, Residuals]:
    """Return the main curve through these rows, and their residuals from it."""
    return solve_and_report(_solve, _report, settings, inputs)
