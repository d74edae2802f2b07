"""The compiled programs behind `fit`, `fit_peaks` and `bootstrap`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpeak._data.em_options import EmOptions
from jaxpeak._data.summary import Summary
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, constant, divide
from jaxpeak._numerics.batching import row_by_row
from jaxpeak._numerics.loop import unless_broken
from jaxpeak._numerics.status import Status
from jaxpeak._numerics.units import Role
from jaxpeak._results.answer import Answer
from jaxpeak._search import choice, finish, report
from jaxpeak._search.components import Bells, Members, Structure
from jaxpeak._search.groups import Groups
from jaxpeak._search.model import Model, State, build_model
from jaxpeak._search.search import Task, search
from jaxpeak.families import BoxCoxNormal

# Components that `fit` may use, and those that `fit_peaks` keeps for what is not reported.
_SLOTS, _SPARE_SLOTS = 6, 2
# Bootstrap draws per vmapped batch, which bounds the memory.
_DRAWS_PER_BATCH = 50


class Settings(NamedTuple):
    """The options that shape the program."""

    spec: FamilySpec
    kernel: str
    optimiser: Any
    peaks: int  # The most that `fit_peaks` reports; zero for `fit`.
    exactly: bool  # Whether it must report that many.

    @property
    def components(self) -> Members:
        kind = {dist.Normal: Bells, BoxCoxNormal: Groups}.get(self.spec.distribution, Members)
        return kind(self.spec, self.peaks > 0, self.exactly)


class Inputs(NamedTuple):
    """The summary and the options that may be traced, in standard units."""

    summary: Summary
    em_options: EmOptions
    near: Array | None


class Solution(NamedTuple):
    """Everything that loops decide. Derivatives take it as constant."""

    structure: Structure
    settled: finish.Settled
    chosen: choice.Choice
    iterations: Array
    status: Array


def _reported(structure: Structure, chosen: choice.Choice) -> Array:
    return jnp.zeros_like(structure.active).at[chosen.slots].set(chosen.used)


def _model(settings: Settings, inputs: Inputs, structure: Structure) -> Model:
    if (bandwidth := inputs.em_options.bandwidth) is not None:
        structure = structure._replace(bandwidth=bandwidth / inputs.summary.stretch)
    return build_model(settings.components, inputs.summary, structure, settings.kernel)


def _unitless(spec: FamilySpec, values: dict[str, Array]) -> dict[str, Array]:
    return {name: value for name, value in values.items() if spec.role(name) == Role()}


def _held_everywhere(settings: Settings, inputs: Inputs) -> dict[str, Array]:
    """A fixed location or scale describes `fit`'s peak, not the components around it."""
    fixed = inputs.em_options.fixed
    return fixed if settings.peaks else _unitless(settings.spec, fixed)


def _held(settings: Settings, inputs: Inputs, theta: Array, reported: Array) -> Array:
    """`theta`, with the fixed parameters put in."""
    spec = settings.spec
    theta = spec.unconstrain(_held_everywhere(settings, inputs), theta)
    return jnp.where(reported[:, None], spec.unconstrain(inputs.em_options.fixed, theta), theta)


def _choose(settings: Settings, inputs: Inputs) -> tuple[Structure, State, choice.Choice]:
    """Search, pick the components to report, and fix their parameters."""
    spec, summary, components = settings.spec, inputs.summary, settings.components
    places = [value for name, value in inputs.em_options.fixed.items() if spec.role(name).shifts]
    near = places[0] if places and inputs.near is None else inputs.near
    task = Task(
        fixed=_held_everywhere(settings, inputs),
        start=_unitless(spec, inputs.em_options.start),
        bandwidth=inputs.em_options.bandwidth,
        required=settings.peaks if settings.exactly else 1,
        slots=max(_SLOTS, settings.peaks + _SPARE_SLOTS),
        kernel=settings.kernel,
        one_main_peak=not settings.peaks and near is None,
    )
    outcome = search(components, summary, task)
    if settings.peaks:
        chosen = choice.several_peaks(outcome, summary, settings.peaks, settings.exactly)
    elif near is not None:
        chosen = choice.nearest_peak(outcome, summary, near)
    elif isinstance(components, Groups):
        chosen = choice.healthy_group(outcome, summary)
    else:
        chosen = choice.heaviest_peak(outcome, summary)

    structure, state = outcome.best.structure, outcome.best.state
    reported = _reported(structure, chosen)
    theta, free = _held(settings, inputs, state.theta, reported), structure.free
    width = len(spec.names)
    free = free.at[:, :width].set(
        free[:, :width] & (jnp.array(spec.free)[None] | ~reported[:, None])
    )
    # A peak with a fixed scale must be of the family itself, or its core would have another.
    plain = reported & ((structure.skew != 0) | ("scale" in spec.fixed))
    beyond_family = plain[:, None] & (jnp.arange(theta.shape[1]) >= width)[None]
    free &= ~beyond_family & ~outcome.best.looks.collapsed[:, None]
    structure = structure._replace(free=free, skew=jnp.where(plain, 0, structure.skew))
    return structure, state._replace(theta=jnp.where(beyond_family, 0, theta)), chosen


def _settle(
    settings: Settings, inputs: Inputs, structure: Structure, state: State, chosen: choice.Choice
) -> Solution:
    model, reported = _model(settings, inputs, structure), _reported(structure, chosen)
    tol, max_iter = inputs.em_options.tol, inputs.em_options.max_iter
    run = finish.settle(model, state, reported, settings.optimiser, tol, max_iter)
    status = jnp.where(chosen.doubt == Status.CONVERGED.value, run.status, chosen.doubt)
    return Solution(structure, run.state, chosen, run.iterations, status)


def _solve(settings: Settings, inputs: Inputs) -> Solution:
    return _settle(settings, inputs, *_choose(settings, inputs))


def _report(
    settings: Settings, inputs: Inputs, solution: Solution, *, derivatives: bool = False
) -> Answer:
    """The differentiable part: estimates, uncertainty and the background's distribution."""
    solution, summary = constant(solution), inputs.summary
    model, (slots, used, _) = _model(settings, inputs, solution.structure), solution.chosen
    reported = _reported(solution.structure, solution.chosen)
    held = _held(settings, inputs, solution.settled.state.theta, reported)
    slots = jnp.where(used, slots, slots[0])
    state = (
        finish.fixed_point(model, solution.settled, held) if derivatives else solution.settled.state
    )
    estimates, spread, expected = report.uncertainty(model, solution.settled, held, state, slots)

    estimates = estimates.at[:, -1].multiply(used.astype(estimates.dtype))
    spread = jax.tree.map(lambda x: jnp.where(used[:, None], x, 0), spread)
    peaks = expected.peaks[slots]
    visible = divide(jnp.where(summary.observed[None], peaks, 0).sum(axis=1), peaks.sum(axis=1))
    by_peak = (
        estimates,
        spread,
        jnp.where(visible > 0, visible, 1),
        model.components.form(state.theta)[slots],
    )
    if settings.peaks:
        by_peak = jax.tree.map(lambda x: x[jnp.argsort(-estimates[:, -1])], by_peak)
    return Answer(
        *by_peak,
        table=report.background_table(model, state, expected, reported),
        status=unless_broken(solution.status, estimates, spread.stderr),
        iterations=solution.iterations,
        log_likelihood=report.mean_log_density(model, expected),
        bandwidth=model.structure.bandwidth * summary.stretch,
        size=summary.size * (1 + summary.spikes.sum() + summary.strays.sum()),
        resolution=summary.resolution,
        bounds=jnp.where(
            summary.window.hard, summary.window.ends, jnp.array([-jnp.inf, jnp.inf], peaks.dtype)
        ),
        history=None,
    )


@functools.partial(jax.jit, static_argnums=0)
def answer(settings: Settings, inputs: Inputs) -> Answer:
    """The fit of one summary."""
    solution = row_by_row(functools.partial(_solve, settings))(constant(inputs))
    plain = functools.partial(_report, settings)
    return row_by_row(plain, functools.partial(plain, derivatives=True))(inputs, solution)


def _resampled(key: Array, summary: Summary) -> Summary:
    """Rubin's Bayesian bootstrap of the cells: gamma weights with their mean and variance."""
    counts = (
        divide(summary.shares**2, summary.variances),
        summary.spikes * summary.size,
        summary.strays * summary.size,
    )
    shapes = jnp.concatenate(counts)
    factors = divide(jax.random.gamma(key, jnp.maximum(shapes, 1e-3), dtype=shapes.dtype), shapes)
    cells, spikes, strays = jnp.split(factors, [summary.shares.size, 2 * summary.shares.size])
    total = summary.shares @ cells
    return summary._replace(
        shares=summary.shares * cells / total,
        variances=summary.variances * cells / total,
        spikes=summary.spikes * spikes / total,
        strays=summary.strays * strays / total,
    )


@functools.partial(jax.jit, static_argnums=0)
def resampled_answers(settings: Settings, inputs: Inputs, keys: Array) -> Answer:
    """Refit the chosen structure to resampled counts, once for each key."""
    inputs = constant(inputs)
    structure, state, chosen = row_by_row(functools.partial(_choose, settings))(inputs)

    def draw(key: Array) -> Answer:
        drawn = inputs._replace(summary=_resampled(key, inputs.summary))
        return _report(settings, drawn, _settle(settings, drawn, structure, state, chosen))

    batch = min(_DRAWS_PER_BATCH, len(keys))
    whole_batches = keys[jnp.arange(-(-len(keys) // batch) * batch) % len(keys)]
    return jax.tree.map(
        lambda x: x[: len(keys)], jax.lax.map(draw, whole_batches, batch_size=batch)
    )
