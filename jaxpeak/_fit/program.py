"""The compiled programs behind `fit`, `fit_peaks` and `bootstrap`.

`answer` takes the summary of a sample and the options, and gives an `Answer` in standard units. It
has two halves: `_solve` runs the loops that choose and fit the model, and `_report` computes from
their fixed point all that can be differentiated. The manual explains it in docs/performance.md,
under "Compilation".

The summary holds the sample's shares in the cells of a mesh, which are short stretches of the line.
Standard units are the data's own, less a centre and divided by a scale. A slot is a component's
index in the model. A hill is a normal with a form, which is a skew and a tail, and its core is the
plain normal that is reported for it. Spikes (far too common values) and strays (far outliers) were
set aside before the fit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.checking.options import EmOptions
from jaxpeak._data.summarising.summary import Summary
from jaxpeak._family.hills import components_of
from jaxpeak._family.spec import FamilySpec
from jaxpeak._fit import report
from jaxpeak._fit.em import FixedPoint, converge, fixed_point_map
from jaxpeak._fit.model import BANDWIDTH, MeshModel, build_model
from jaxpeak._fit.peaks import PeakPrior, Request, SelectedPeaks
from jaxpeak._fit.search import SearchOptions, search
from jaxpeak._numerics.implicit import dense_solve, differentiable
from jaxpeak._numerics.loop import unless_broken
from jaxpeak._numerics.units import Role
from jaxpeak._results.answer import Answer
from jaxpeak._runtime.arrays import Array, Flag, Numeric, divide, is_traced, pick, without_gradient
from jaxpeak._runtime.batching import stacked
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.estimator import solve_and_report
from jaxpeak._runtime.status import Status

# An answer has room for this many parameters of a hill's form: its skew and its tail.
_FORM_COLUMNS = 2
# A gamma distribution needs a positive shape, so an empty cell is resampled with this one.
_LEAST_GAMMA_SHAPE = 1e-3


class FitSettings(NamedTuple):
    """The options that shape the program."""

    spec: FamilySpec
    kernel: str
    has_optimiser: bool
    peaks: int  # The most that `fit_peaks` reports; zero for `fit`.
    exactly: bool  # Whether it must report that many.

    @property
    def is_built_in(self) -> bool:
        """Return whether the program is free of any code of the user's."""
        return self.spec.is_built_in and not self.has_optimiser


class FitInputs(NamedTuple):
    """The summary and the options that may be traced, in standard units."""

    summary: Summary
    em_options: EmOptions
    near: Numeric
    has_near: Flag  # If not, `near` is a placeholder.
    prior: PeakPrior


class FitSolution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    fixed_point: FixedPoint
    selection: SelectedPeaks
    model_covariance: Array  # What the doubt about the choice of model adds.
    iterations: Array
    status: Array


def _bandwidth(inputs: FitInputs) -> Array:
    """Return the background's bandwidth at the median: the caller's, or else the default."""
    # `stretch` converts from the coordinate in which the background is smoothed to standard units.
    return inputs.em_options.bandwidth_or(BANDWIDTH * inputs.summary.stretch)


def _model(settings: FitSettings, inputs: FitInputs) -> MeshModel:
    """Return the model on the summary's mesh, with no structure chosen yet."""
    return build_model(
        components_of(settings.spec),
        several=settings.peaks > 0,
        counted=settings.exactly,
        summary=inputs.summary,
        bandwidth=_bandwidth(inputs) / inputs.summary.stretch,
        kernel=settings.kernel,
        # The prior comes from a trend, whose own EM has left heavy tails to the background.
        light_tailed=inputs.prior.given,
    )


def _request(settings: FitSettings, inputs: FitInputs) -> Request:
    """Return what is to be reported. A fixed location stands in for a `near` that is left out."""
    fixed = inputs.em_options.fixed
    places = [value for name, value in fixed.items() if settings.spec.role(name).shifts]
    request = Request(
        peaks=settings.peaks,
        exactly=settings.exactly,
        near=inputs.near,
        has_near=inputs.has_near,
        prior=inputs.prior,
    )
    if settings.peaks or not places:
        return request
    near = jnp.where(inputs.has_near, inputs.near, places[0])
    return request._replace(near=near, has_near=jnp.array(True))


def _reported(selection: SelectedPeaks, theta: Array) -> Array:
    """Return a mask (components,) of the components that are reported."""
    return jnp.zeros(len(theta), bool).at[selection.slots].set(selection.used)


def _unitless(spec: FamilySpec, values: dict[str, Array]) -> dict[str, Array]:
    """Return the values of those parameters that do not change with the data's units."""
    return {name: value for name, value in values.items() if spec.role(name) == Role()}


def _held_everywhere(settings: FitSettings, inputs: FitInputs) -> dict[str, Array]:
    """Return the fixed parameters that hold in every component.

    A fixed location or scale describes `fit`'s peak, not the components around it.
    """
    fixed = inputs.em_options.fixed
    return fixed if settings.peaks else _unitless(settings.spec, fixed)


def _held(settings: FitSettings, inputs: FitInputs, theta: Array, reported: Array) -> Array:
    """Return `theta` (components, parameters), with the fixed parameters put in."""
    spec = settings.spec
    theta = spec.unconstrain(_held_everywhere(settings, inputs), theta)
    return jnp.where(reported[:, None], spec.unconstrain(inputs.em_options.fixed, theta), theta)


def _solve(settings: FitSettings, inputs: FitInputs) -> FitSolution:
    """Search for a model, fix the parameters of the peaks to report, and return EM's solution."""
    spec = settings.spec
    options = inputs.em_options
    model = _model(settings, inputs)
    wanted = SearchOptions(
        _request(settings, inputs),
        fixed=_held_everywhere(settings, inputs),
        start=_unitless(spec, options.start),
        # Whoever gives a bandwidth asks for a background, and a line has its continuum.
        background=(options.bandwidth > 0) | inputs.summary.is_window,
    )
    best, model_covariance = search(model, wanted)
    structure = best.structure
    state = best.state
    selection = best.selection

    reported = _reported(selection, state.theta)
    # The other components get power tails, so that far values do not pull on them.
    structure = structure._replace(power_tailed=structure.active & ~reported)
    theta = _held(settings, inputs, state.theta, reported)
    if spec.fixed:
        # The peak must be of the family itself, or its core would have other parameters.
        moves_in_peak = jnp.array([*spec.free, *[False] * model.components.n_forms])
        moves = moves_in_peak[None] | ~reported[:, None]
        is_form = jnp.arange(theta.shape[1]) >= len(spec.names)
        theta = jnp.where(is_form[None] & ~moves, 0, theta)
        structure = structure._replace(free=structure.free & moves)
        # The choice of model adds no doubt to a parameter that is fixed.
        varies = jnp.array([*spec.free, True])  # The last estimate is the mass.
        model_covariance = jnp.where((varies[:, None] & varies[None])[None], model_covariance, 0)
    state = state._replace(theta=theta)
    run = converge(
        model, structure, state, reported, options.optimiser, options.tol, options.max_iter
    )
    # A doubt from the search takes precedence over how the last EM run ended.
    status = jnp.where(selection.status == Status.CONVERGED.value, run.status, selection.status)
    return FitSolution(
        fixed_point=run.state,
        selection=selection,
        model_covariance=model_covariance,
        iterations=run.iterations,
        status=status,
    )


def _report(
    settings: FitSettings, inputs: FitInputs, solution: FitSolution, *, derivatives: bool = False
) -> Answer:
    """Return the estimates, their uncertainty and the background's distribution.

    This is the differentiable part. With `derivatives`, the fixed point follows the inputs by the
    implicit function theorem.
    """
    fixed_point, selection, model_covariance, iterations, status = without_gradient(solution)
    model = _model(settings, inputs)
    summary = inputs.summary
    state = fixed_point.state
    used = selection.used
    held = _held(settings, inputs, state.theta, _reported(selection, state.theta))
    # An unused row repeats the first peak, and its mass and errors are set to zero below.
    slots = jnp.where(used, selection.slots, selection.slots[0])
    if derivatives:
        step = functools.partial(fixed_point_map, model, fixed_point, held)
        # This leaves the state's value as it is, and gives it the derivative of a fixed point.
        # `step` returns the next state first, and then the E-step, which is not needed.
        state = differentiable(lambda state: step(state)[0], state, dense_solve)
    reported, influence = report.with_influence(model, fixed_point, held, state, slots)
    spread, correlation, net_error = report.uncertainty(
        model, state, reported, influence, slots, model_covariance
    )

    cores = reported.cores
    n_forms = model.components.n_forms
    # `visible` is the share of each peak that lies where values could have been recorded.
    visible = divide(cores @ summary.observed.astype(cores.dtype), cores.sum(axis=1))
    estimates = report.finished(settings.spec, reported, spread.stderr)
    estimates = estimates.at[:, -1].multiply(used.astype(cores.dtype))
    spread = jax.tree.map(lambda x: jnp.where(used[:, None], x, 0), spread)
    visible = jnp.where(visible > 0, visible, 1)
    form = state.theta[slots, len(settings.spec.names) :]
    form = jnp.pad(form, ((0, 0), (0, _FORM_COLUMNS - n_forms)))
    net_error = jnp.where(used, net_error, 0)
    by_peak = estimates, spread, correlation, visible, form, net_error
    if settings.peaks:
        heaviest_first = jnp.argsort(-estimates[:, -1])
        by_peak = pick(by_peak, heaviest_first)
    unbounded = jnp.array([-jnp.inf, jnp.inf], cores.dtype)
    estimates, spread, correlation, visible, form, net_error = by_peak
    return Answer(
        estimates=estimates,
        spread=spread,
        correlation=correlation,
        visible=visible,
        form=form,
        table=report.background_table(model, reported, used),
        status=unless_broken(status, estimates, spread.stderr),
        iterations=iterations,
        log_likelihood=report.mean_log_density(model, reported.fitted),
        bandwidth=_bandwidth(inputs),
        size=summary.size * summary.whole,
        resolution=summary.resolution,
        bounds=jnp.where(summary.hard_edges, summary.window.ends, unbounded),
        history=None,
        net_error=net_error,
        misfit=report.misfit(model, reported),
    )


@cached_program
def answer(settings: FitSettings, inputs: FitInputs) -> Answer:
    """Return the fit of one summary, in standard units."""
    return solve_and_report(_solve, _report, settings, inputs)


def _resampled(key: Array, summary: Summary) -> Summary:
    """Return one draw of Rubin's Bayesian bootstrap of the summary.

    The share of each cell, spike and stray is multiplied by a gamma factor with mean one, which
    gives it its sampling variance.
    """
    # A gamma factor with mean one has the variance 1 / shape, so its shape is the effective count.
    effective_counts = divide(summary.shares**2, summary.variances)
    shapes = jnp.concatenate(
        [effective_counts, summary.spikes * summary.size, summary.strays * summary.size]
    )
    draws = jax.random.gamma(key, jnp.maximum(shapes, _LEAST_GAMMA_SHAPE), dtype=shapes.dtype)
    factors = divide(draws, shapes)
    cells, spikes, strays = jnp.split(factors, [summary.shares.size, 2 * summary.shares.size])
    total = summary.shares @ cells
    # A count's variance is in proportion to the count, so the factors are not squared for it.
    return summary._replace(
        shares=summary.shares * cells / total,
        variances=summary.variances * cells / total,
        spikes=summary.spikes * spikes / total,
        strays=summary.strays * strays / total,
    )


_all_resampled = jax.jit(jax.vmap(_resampled, (0, None)))


def resampled_answers(settings: FitSettings, inputs: FitInputs, keys: Array) -> Answer:
    """Return the stacked fits of resampled counts, one for each key."""
    inputs = without_gradient(inputs)
    summaries = _all_resampled(keys, inputs.summary)

    def draw(summary: Summary) -> Answer:
        return answer(settings, inputs._replace(summary=summary))

    if is_traced(summaries):
        return jax.vmap(draw)(summaries)
    summaries = jax.device_get(summaries)
    return stacked(lambda i: draw(pick(summaries, i)), len(keys), "draw")
