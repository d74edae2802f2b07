"""The compiled programs behind `fit`, `fit_peaks` and `bootstrap`."""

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
from jaxpeak._runtime.arrays import Array, divide, is_traced, pick, without_gradient
from jaxpeak._runtime.batching import stacked
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.estimator import solve_and_report
from jaxpeak._runtime.status import Status


class FitSettings(NamedTuple):
    """The options that shape the program."""

    spec: FamilySpec
    kernel: str
    has_optimiser: bool
    peaks: int  # The most that `fit_peaks` reports; zero for `fit`.
    exactly: bool  # Whether it must report that many.

    @property
    def is_built_in(self) -> bool:
        """Whether no code of the user's is part of the program."""
        return self.spec.is_built_in and not self.has_optimiser


class FitInputs(NamedTuple):
    """The summary and the options that may be traced, in standard units."""

    summary: Summary
    em_options: EmOptions
    near: Array
    has_near: Array  # If not, `near` is a placeholder.
    prior: PeakPrior


class FitSolution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    fixed_point: FixedPoint
    selection: SelectedPeaks
    model_covariance: Array
    iterations: Array
    status: Array


def _bandwidth(inputs: FitInputs) -> Array:
    return inputs.em_options.bandwidth_or(BANDWIDTH * inputs.summary.stretch)


def _model(settings: FitSettings, inputs: FitInputs) -> MeshModel:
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
    request = Request(settings.peaks, settings.exactly, inputs.near, inputs.has_near, inputs.prior)
    if settings.peaks or not places:
        return request
    near = jnp.where(inputs.has_near, inputs.near, places[0])
    return request._replace(near=near, has_near=jnp.array(True))


def _reported(selection: SelectedPeaks, theta: Array) -> Array:
    return jnp.zeros(len(theta), bool).at[selection.slots].set(selection.used)


def _unitless(spec: FamilySpec, values: dict[str, Array]) -> dict[str, Array]:
    return {name: value for name, value in values.items() if spec.role(name) == Role()}


def _held_everywhere(settings: FitSettings, inputs: FitInputs) -> dict[str, Array]:
    """A fixed location or scale describes `fit`'s peak, not the components around it."""
    fixed = inputs.em_options.fixed
    return fixed if settings.peaks else _unitless(settings.spec, fixed)


def _held(settings: FitSettings, inputs: FitInputs, theta: Array, reported: Array) -> Array:
    """`theta`, with the fixed parameters put in."""
    spec = settings.spec
    theta = spec.unconstrain(_held_everywhere(settings, inputs), theta)
    return jnp.where(reported[:, None], spec.unconstrain(inputs.em_options.fixed, theta), theta)


def _solve(settings: FitSettings, inputs: FitInputs) -> FitSolution:
    """Search, fix the parameters of the peaks to report, and converge."""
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
    (structure, state, *_, selection), model_covariance = search(model, wanted)

    reported = _reported(selection, state.theta)
    structure = structure._replace(power_tailed=structure.active & ~reported)
    theta = _held(settings, inputs, state.theta, reported)
    if spec.fixed:
        # The peak must be of the family itself, or its core would have other parameters.
        moves = (
            jnp.array([*spec.free, *[False] * model.components.n_forms])[None] | ~reported[:, None]
        )
        is_form = jnp.arange(theta.shape[1]) >= len(spec.names)
        theta = jnp.where(is_form[None] & ~moves, 0, theta)
        structure = structure._replace(free=structure.free & moves)
        varies = jnp.array([*spec.free, True])
        model_covariance = jnp.where((varies[:, None] & varies[None])[None], model_covariance, 0)
    state = state._replace(theta=theta)
    run = converge(
        model, structure, state, reported, options.optimiser, options.tol, options.max_iter
    )
    status = jnp.where(selection.status == Status.CONVERGED.value, run.status, selection.status)
    return FitSolution(run.state, selection, model_covariance, run.iterations, status)


def _report(
    settings: FitSettings, inputs: FitInputs, solution: FitSolution, *, derivatives: bool = False
) -> Answer:
    """The differentiable part: estimates, uncertainty and the background's distribution."""
    fixed_point, selection, model_covariance, iterations, status = without_gradient(solution)
    model = _model(settings, inputs)
    summary = inputs.summary
    state = fixed_point.state
    used = selection.used
    held = _held(settings, inputs, state.theta, _reported(selection, state.theta))
    slots = jnp.where(used, selection.slots, selection.slots[0])
    if derivatives:
        step = functools.partial(fixed_point_map, model, fixed_point, held)
        state = differentiable(lambda state: step(state)[0], state, dense_solve)
    reported, influence = report.with_influence(model, fixed_point, held, state, slots)
    spread, correlation, net = report.uncertainty(
        model, state, reported, influence, slots, model_covariance
    )

    cores = reported.cores
    n_forms = model.components.n_forms
    visible = divide(cores @ summary.observed.astype(cores.dtype), cores.sum(axis=1))
    estimates = report.finished(settings.spec, reported, spread.stderr)
    by_peak = (
        estimates.at[:, -1].multiply(used.astype(cores.dtype)),
        jax.tree.map(lambda x: jnp.where(used[:, None], x, 0), spread),
        correlation,
        jnp.where(visible > 0, visible, 1),
        jnp.pad(state.theta[slots, len(settings.spec.names) :], ((0, 0), (0, 2 - n_forms))),
        jnp.where(used, net, 0),
    )
    if settings.peaks:
        by_peak = pick(by_peak, jnp.argsort(-by_peak[0][:, -1]))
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
    """The fit of one summary."""
    return solve_and_report(_solve, _report, settings, inputs)


def _resampled(key: Array, summary: Summary) -> Summary:
    """Rubin's Bayesian bootstrap of the cells: gamma weights with their mean and variance."""
    in_cells = divide(summary.shares**2, summary.variances)
    shapes = jnp.concatenate(
        [in_cells, summary.spikes * summary.size, summary.strays * summary.size]
    )
    factors = divide(jax.random.gamma(key, jnp.maximum(shapes, 1e-3), dtype=shapes.dtype), shapes)
    cells, spikes, strays = jnp.split(factors, [summary.shares.size, 2 * summary.shares.size])
    total = summary.shares @ cells
    return summary._replace(
        shares=summary.shares * cells / total,
        variances=summary.variances * cells / total,
        spikes=summary.spikes * spikes / total,
        strays=summary.strays * strays / total,
    )


_all_resampled = jax.jit(jax.vmap(_resampled, (0, None)))


def resampled_answers(settings: FitSettings, inputs: FitInputs, keys: Array) -> Answer:
    """Fit resampled counts, once for each key."""
    inputs = without_gradient(inputs)
    summaries = _all_resampled(keys, inputs.summary)

    def draw(summary: Summary) -> Answer:
        return answer(settings, inputs._replace(summary=summary))

    if is_traced(summaries):
        return jax.vmap(draw)(summaries)
    summaries = jax.device_get(summaries)
    return stacked(lambda i: draw(pick(summaries, i)), len(keys), "draw")
