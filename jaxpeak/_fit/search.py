"""The choice of model: try a fixed list of changes to the best so far, while one wins."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._fit.em import Progress, run_em
from jaxpeak._fit.model import (
    LARGEST_EVIDENCE,
    Allocation,
    MeshModel,
    MeshState,
    Structure,
    above_floor,
    overlaps,
    slicing_cost,
)
from jaxpeak._fit.peaks import Request, RivalModel, SelectedPeaks, compare_with_rivals, select_peaks
from jaxpeak._numerics.loop import iterate
from jaxpeak._runtime.arrays import QUARTILE_LEVELS, Array, divide, pick, select, zeros_like_result
from jaxpeak._runtime.devices import on_same_devices

# The score by which one model is better than another, in units of log-likelihood.

# A component must beat the best bump that chance offers. It also pays the logarithm of its
# narrowness, since chance has that many more places to offer a narrow one. The background has one
# parameter more.
_COMPONENT_COST = 4.0
# The size at which a sample is small: it has few ways to show outliers but a free form or a
# background, which then cost less. Its misfit, likewise, says little about lumps.
_SMALL_SAMPLE = 20.0
# With no more than this share beyond a hard edge, both sides of a component's summit are seen.
_HARMLESS_CUT = 0.15
# A component needs this many values, or half of a smaller sample.
_FEWEST_VALUES = 3.5


def overdispersion(model: MeshModel, log_likelihood: Array) -> Array:
    """How many times its misfit exceeds what chance leaves, which is about one for each cell."""
    cells = jnp.where(model.summary.shares > 0, 1 / model.summary.pool_sizes, 0).sum()
    return jnp.maximum(-2 * log_likelihood / (cells + _SMALL_SAMPLE), 1)


def tempered(model: MeshModel, log_likelihood: Array) -> Array:
    """The quasi-likelihood, with its dispersion profiled out.

    Heaps, combs and lumps that no model can follow make every gain count for less.
    """
    dispersion = overdispersion(model, log_likelihood)
    return log_likelihood / dispersion * (1 + jnp.log(dispersion))


def _discount(size: Array) -> Array:
    return size / (size + _SMALL_SAMPLE)


def cost_of_parts(structure: Structure, size: Array) -> Array:
    """The part of a model's cost that is known before it is fitted."""
    count = structure.active.sum(dtype=size.dtype)
    background = jnp.where(structure.present[-1], _COMPONENT_COST + 1, 0)
    return _COMPONENT_COST * count + background * jnp.where(count > 0, _discount(size), 1)


def _narrowness_cost(summary: Summary, peaks: Array) -> Array:
    """The logarithm of how many places the window has for each of `peaks` (components, cells)."""
    shares = divide(peaks, peaks.sum(axis=1)[:, None])
    return jnp.log(jnp.maximum(shares**2 @ divide(summary.span.sum(), summary.span), 1)).sum()


def cost(model: MeshModel, structure: Structure, state: MeshState, allocation: Allocation) -> Array:
    """All that counts against a fitted model; infinite if it is not allowed."""
    summary = model.summary
    components = model.components
    active = structure.active
    seen = jnp.where(structure.present[:, None], above_floor(allocation.fitted, summary), 0)
    mass = seen[:-1].sum(axis=1)
    main = jnp.argmax(mass)
    forms = jnp.where(structure.free_form, components.form_costs(state.theta, main), 0)
    # An edge near its summit hides whether a component is skewed.
    unseen = 1 - divide(mass, allocation.fitted[:-1].sum(axis=1))
    skew = jnp.abs(components.skew(state.theta)) + jnp.maximum(unseen - _HARMLESS_CUT, 0)
    # Alone, a steep background pays for a component too, or any skewed hill could pass for it.
    alone = jnp.where(active.any(), 0, jnp.minimum(state.log_slope**2, _COMPONENT_COST))
    total = (
        alone
        + cost_of_parts(structure, summary.size)
        + allocation.cost
        + _narrowness_cost(summary, seen[:-1])
        + forms.sum() * _discount(summary.size)
        + components.split_cost * slicing_cost(seen, summary, skew)
        + components.cost_as_main(state.theta[main])
    )
    too_light = active & (mass * summary.size < jnp.minimum(_FEWEST_VALUES, summary.size / 2))
    allowed = ~too_light.any() & jnp.isfinite(total + allocation.log_likelihood)
    return jnp.where(allowed, total, jnp.inf)


# The changes to a model that each round of the search tries. Each is a new split of the data.

# Widths, as shares of the mesh, of the windows that are scanned for an excess of values.
_SCAN_WIDTHS = (0.016, 0.03, 0.06, 0.12, 0.24, 0.45)
# A background that returns, or a component that is added, starts with at least this share of the
# values where it lies.
_SEED_SHARE = 0.05
# Values that every window expects in addition, so that one in an empty stretch is no great excess.
_EXPECTED_ANYWAY = 0.1
# Two components touch from this overlap.
_TOUCHING = 0.05
# The normal that is peeled off the top of a component starts this many times as tall.
_PEELED_HEIGHT = 1.2


class Proposal(NamedTuple):
    """A split of the data, from which a trial starts. Flags are (components,) or scalars."""

    allocated: Array  # Shares (components + 1, cells). An empty row is absent.
    restart: Array  # The components that take new starting values from their rows.
    free_form: Array
    symmetric: Array  # Whether those start from heavy tails rather than from a skew.
    applies: Array  # Whether it changes anything.

    def give(self, which: Array, part: Array, free_form: Array | bool | None = None) -> "Proposal":
        """Start the component that `which` marks anew, from `part`."""
        rows = jnp.append(which, False)[:, None]
        return self._replace(
            allocated=jnp.where(rows, part[None], self.allocated),
            restart=self.restart | which,
            free_form=self.free_form
            if free_form is None
            else jnp.where(which, free_form, self.free_form),
        )

    def part(self, which: Array) -> Array:
        """The shares of the components that `which` marks, together."""
        return which.astype(self.allocated.dtype) @ self.allocated[:-1]

    def only_if(self, condition: Array) -> "Proposal":
        return self._replace(applies=condition)

    def with_background(self, part: Array) -> "Proposal":
        return self._replace(allocated=self.allocated.at[-1].set(part))


def _levels(part: Array) -> Array:
    """Each cell's place in the distribution function of a part of the data."""
    return divide(jnp.cumsum(part) - part / 2, part.sum())


def _excess(summary: Summary, fitted: Array) -> Array:
    """The share of each cell to take for a new component where the data most exceed the fit."""
    cells = summary.shares.size
    reaches = np.ceil((np.array(_SCAN_WIDTHS) * cells - 1) / 2).astype(np.int32)[:, None]
    index = np.arange(cells, dtype=np.int32)
    starts, stops = (np.clip(i, 0, cells).ravel() for i in (index - reaches, index + reaches + 1))
    shares = fitted * divide(summary.pooled(summary.shares), summary.pooled(fitted))
    both = jnp.stack([shares, jnp.where(summary.observed, fitted, 0)])
    cumulative = jnp.pad(jnp.cumsum(summary.size * both, axis=1), ((0, 0), (1, 0)))
    seen, expected = cumulative[:, stops] - cumulative[:, starts]
    expected += _EXPECTED_ANYWAY
    ratio = jnp.maximum(seen / expected, 1)
    best = jnp.argmax(expected * (ratio * jnp.log(ratio) - ratio + 1))
    window = (index >= jnp.asarray(starts)[best]) & (index < jnp.asarray(stops)[best])
    return jnp.where(window, jnp.maximum(1 - 1 / ratio[best], _SEED_SHARE), 0)


def _best(priority: Array, among: Array) -> Array:
    """A mask of the one component `among` some that has the highest priority; empty if none."""
    return among & (jnp.arange(among.size) == jnp.argmax(jnp.where(among, priority, -1)))


def _split(same: Proposal, main: Array, vacancy: Array, width: Array) -> Proposal:
    """The main component's denser half and the rest, which share its middle third."""
    whole = same.part(main)
    upper = whole * jnp.clip(3 * _levels(whole) - 1, 0, 1)
    density = divide(whole, width)
    sparser = jnp.where(density @ upper > density @ (whole - upper), whole - upper, upper)
    return same.give(main, whole - sparser, False).give(vacancy, sparser, False)


def _peeled(pool: Array, density: Array, width: Array) -> tuple[Array, Array, Array]:
    """A `pool` of shares in three: a normal at the top of `density`, and the rest on each side.

    The heavier side comes first.
    """
    top = jnp.minimum(pool, _PEELED_HEIGHT * density**2 / density.max() * width)
    rest = (pool - top) * (1 - density / density.max())
    above = jnp.arange(pool.size) > density.argmax()
    heavier = jnp.where(above == (2 * rest @ above.astype(rest.dtype) > rest.sum()), rest, 0)
    return top, heavier, rest - heavier


def _merged(same: Proposal, active: Array, mass: Array, overlap: Array, forms: bool) -> Proposal:
    """With the two closest components as one. If there are no two, it is the model itself."""
    closeness = jnp.where(mass[:, None] <= mass[None], overlap * mass[:, None] ** 0.25, 0)
    lighter = _best(closeness.max(axis=1), active) & (closeness.max() > 0)
    heavier = _best(lighter.astype(mass.dtype) @ closeness, active & ~lighter) & lighter.any()
    merged = same.give(heavier, same.part(lighter | heavier), forms).give(
        lighter, 0 * same.part(lighter)
    )
    return merged._replace(symmetric=jnp.array(True))


def proposals(
    summary: Summary, structure: Structure, fitted: Array, allocated: Array, forms: bool
) -> Proposal:
    """All moves from one fitted model, stacked. `forms` says whether a form can be freed."""
    active = structure.active
    free_form = structure.free_form
    shares = summary.shares
    nothing = jnp.zeros_like(shares)
    width = summary.cells.width
    leftover = allocated[-1]
    mass = allocated[:-1].sum(axis=1)
    allocated = jnp.where(structure.present[:, None], allocated, 0)
    same = Proposal(allocated, active & False, free_form, jnp.array(False), jnp.array(True))
    without_background = same.with_background(nothing)

    overlap = overlaps(fitted[:-1], width)
    densities = divide(fitted[:-1], width[None])
    vacancy = _best(mass, ~active)
    main = _best(mass, active)
    with_main = main.astype(mass.dtype) @ overlap
    room = vacancy.any()
    some = active.any()
    neighbour = _best(with_main * jnp.sqrt(mass) + 1e-3 * mass, active & ~main)
    lowest = _best(divide(1, densities.max(axis=1)), active)

    taken = _excess(summary, fitted.sum(axis=0))
    added = same._replace(allocated=allocated * (1 - taken)[None]).give(
        vacancy, shares * taken, False
    )

    # Of a background, a component can take the place of the part that no peak covers.
    uncovered = leftover * divide(fitted[-1], fitted.sum(axis=0))
    replaced = without_background.give(vacancy, uncovered, False)
    replaced = replaced.only_if(room & (uncovered.sum() * summary.size > 2))

    touches = neighbour & (with_main > _TOUCHING)
    beside = jnp.where(touches.any(), touches, vacancy)
    further = _best(mass, ~active & ~beside)
    pool = same.part(main | touches) + leftover
    top, one_side, other_side = _peeled(pool, main.astype(mass.dtype) @ densities, width)
    peeled = without_background.give(main, top, False).give(beside, one_side, forms)

    seeded = leftover + _SEED_SHARE * shares
    # Likely winners come first, to end the losers early.
    moves = [
        added.only_if(room),
        replaced,
        _split(same, main, vacancy, width).only_if(room & some),
        peeled.only_if(beside.any() & some),
        peeled.give(further, other_side, False).only_if(further.any() & some),
        same.with_background(jnp.where(structure.present[-1], 0, seeded)).only_if(some),
        same.give(lowest, nothing).with_background(seeded + same.part(lowest)).only_if(some),
        _merged(same, active, mass, overlap, forms),
    ]
    if forms:
        all_free = added._replace(restart=vacancy | ~free_form, free_form=active | vacancy)
        moves += [
            same.give(main, same.part(main), ~free_form).only_if(some),
            same.give(neighbour, same.part(neighbour), ~free_form).only_if(neighbour.any()),
            all_free._replace(symmetric=jnp.array(True)),
        ]
    return jax.tree.map(lambda *rows: jnp.stack(rows), *moves)


# One trial of the search: a few steps of EM from a proposal, and the score of what they reach.

# A gain below this is none: it ends a trial, and does not make a trial the best.
LEAST_GAIN = 0.2
# Most trials settle in a fifth of these steps, and one that creeps on is judged as it stands.
_TRIAL_STEPS = 30
# A trial ends if this many steps at its present pace would leave it this far behind another.
_PATIENCE = 20.0
_FAR_BEHIND = 12.0
# For each component that the caller requires and a model lacks. It outweighs any difference in fit.
_MISSING_COST = 1e4
# For any other part, if the peak is expected to be alone. A trend's slight misfit puts a few
# precise residuals in clusters.
_NOT_ALONE_COST = 8.0
# This share of the whole sample gives an empty component or background a place to start.
_TRACE = 1e-9


class SearchOptions(NamedTuple):
    """In standard units."""

    request: Request
    fixed: dict[str, Array]  # Held in every component.
    start: dict[str, Array]
    background: Array  # Whether every model must have one.


class ModelTrial(NamedTuple):
    """A fitted model."""

    structure: Structure
    state: MeshState
    fitted: Array  # As in `Allocation`.
    allocated: Array
    dispersion: Array
    score: Array
    untempered: Array  # The score without tempering.
    selection: Any = None  # Filled in for a whole round at once, which is faster.


def _quartiles(summary: Summary, parts: Array) -> Array:
    """From shares (components, cells) to (components, 3)."""
    parts = jnp.where(summary.observed[None], parts, 0) + _TRACE * summary.shares[None]
    cumulative = jnp.cumsum(parts, axis=1)
    levels = cumulative[:, -1:] * jnp.array([QUARTILE_LEVELS], parts.dtype)
    cell = (cumulative[:, None] < levels[:, :, None]).sum(axis=2)
    reached, held = (jnp.take_along_axis(x, cell, axis=1) for x in (cumulative, parts))
    inward = jnp.clip((reached - levels) / held, 0, 1)
    return summary.cells.centre[cell] + summary.cells.width[cell] * (0.5 - inward)


def _initialise(
    model: MeshModel, options: SearchOptions, old: MeshState, proposal: Proposal
) -> tuple[Structure, MeshState]:
    """The structure that a proposal describes, and the state from which its EM starts."""
    components = model.components
    allocated, restart, free_form, symmetric, _ = proposal
    mass = allocated.sum(axis=1)
    given = options.start | options.fixed
    present = mass > 0
    present = present.at[-1].set(present[-1] | ~present.any() | options.background)
    own = [jnp.full(free_form.shape, name not in options.fixed) for name in components.spec.names]
    free = jnp.stack(own + [free_form] * components.n_forms, axis=1)
    start = jax.vmap(functools.partial(components.start, symmetric=symmetric, given=given))
    fresh = start(_quartiles(model.summary, allocated[:-1]), free_form)
    fresh = model.with_allowed_tails(fresh)
    theta = jnp.where((restart | ~present[:-1])[:, None], fresh, old.theta)
    background_weights = model.background.collect(allocated[-1] + _TRACE * model.summary.shares)
    state = MeshState(theta, jnp.log(mass + 1e-6), background_weights, old.log_slope)
    return Structure(present, free_form & present[:-1], free), state


def _cost_under(request: Request, structure: Structure, dtype: Any) -> Array:
    """For a number of parts that goes against the caller's request."""
    count = structure.active.sum(dtype=dtype)
    total = _MISSING_COST * jnp.maximum(request.peaks * request.exactly - count, 0)
    has_others = (count > 1) | structure.present[-1]
    return total + _NOT_ALONE_COST * (request.prior.alone & has_others).astype(dtype)


def run_trial(
    model: MeshModel, options: SearchOptions, old: MeshState, best_score: Array, proposal: Proposal
) -> ModelTrial:
    """Fit one proposal, for as long as it might come near the best score so far."""
    structure, state = _initialise(model, options, old, proposal)
    penalty = _cost_under(options.request, structure, best_score.dtype)
    known_cost = cost_of_parts(structure, model.summary.size) + penalty

    def settled(now: Progress) -> Array:
        # The M-step does not foresee what a change in the background's shape will gain.
        by_background = jnp.where(structure.present[-1], jnp.abs(now.gain), 0)
        pace = jnp.maximum(now.predicted_gain, by_background)
        objective = now.allocation.objective
        projected = tempered(model, objective + _PATIENCE * pace) - known_cost
        has_slowed = pace < LEAST_GAIN / 2 * overdispersion(model, objective)
        return has_slowed | (projected + _FAR_BEHIND < best_score)

    state, allocation, *_ = run_em(model, structure, state, settled, _TRIAL_STEPS).state
    fitted, allocated, log_likelihood, _ = allocation
    costs = cost(model, structure, state, allocation) + penalty
    scores = jnp.stack([tempered(model, log_likelihood), log_likelihood]) - costs
    scores = jnp.where(costs < jnp.inf, scores, -jnp.inf)
    return ModelTrial(
        structure, state, fitted, allocated, overdispersion(model, log_likelihood), *scores
    )


# The choice of model: try a fixed list of changes to the best so far, while one wins.

# Components that `fit` may use, and those that `fit_peaks` keeps for what it does not report.
_SLOTS = 5
_SPARE_SLOTS = 2
# While much is unexplained, tempering hides what each further component gains. So the search also
# goes on from a trial that gains this much without tempering.
_UNTEMPERED_GAIN = 10.0


class _Progress(NamedTuple):
    best: ModelTrial
    parent: ModelTrial  # Of the next round.
    score: Array  # The highest of any parent.
    untempered: Array  # Likewise.
    rivals: RivalModel  # With leading axes (rounds, moves).
    count: Array


def _as_rival(trial: ModelTrial) -> RivalModel:
    return RivalModel(trial.score, trial.fitted.sum(axis=-2), trial.selection)


def _selection(model: MeshModel, request: Request, trial: ModelTrial) -> SelectedPeaks:
    return select_peaks(model, trial.structure, trial.state, trial.fitted, request)


def _all_in_one(model: MeshModel, request: Request, slots: int) -> ModelTrial:
    """A stand-in for a fitted model, in which one component holds all the data."""
    shares = model.summary.shares
    components = model.components

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, shares.dtype)

    theta = zeros(slots, len(components.spec.names) + components.n_forms)
    whole = zeros(slots + 1, shares.size).at[0].set(shares)
    lowest = zeros() - jnp.inf
    structure = Structure(jnp.arange(slots + 1) == 0, zeros(slots) > 0, theta > 0)
    state = MeshState(theta, zeros(slots + 1), model.background.collect(shares), zeros())
    trial = ModelTrial(structure, state, whole, whole, zeros() + 1, lowest, lowest)
    return trial._replace(selection=zeros_like_result(lambda: _selection(model, request, trial)))


@jax.jit  # So that it is traced once.
def _moves_from(model: MeshModel, parent: ModelTrial) -> Proposal:
    forms = model.components.form_cost is not None
    return proposals(model.summary, parent.structure, parent.fitted, parent.allocated, forms)


def _round_of_trials(model: MeshModel, options: SearchOptions, now: _Progress) -> ModelTrial:
    """One for each move from the parent, stacked."""
    moves = _moves_from(model, now.parent)
    lowest = jnp.full_like(now.score, -jnp.inf)
    skipped = now.parent._replace(score=lowest, untempered=lowest, selection=None)

    def attempt(best_score: Array, move: Proposal) -> tuple[Array, ModelTrial]:
        trial = jax.lax.cond(
            move.applies,
            lambda: on_same_devices(run_trial(model, options, now.parent.state, best_score, move)),
            lambda: on_same_devices(skipped),
        )
        return jnp.maximum(best_score, trial.score), trial

    moves = moves._replace(restart=moves.restart | (now.count == 0))
    _, trials = jax.lax.scan(attempt, now.score, moves)
    selections = jax.vmap(lambda trial: _selection(model, options.request, trial))(trials)
    return trials._replace(selection=selections)


def _after_round(now: _Progress, trials: ModelTrial) -> tuple[_Progress, Array]:
    """Also returns whether the search has ended."""
    better = trials.score.max() > now.score + LEAST_GAIN
    goes_on = better | (trials.untempered.max() > now.untempered + _UNTEMPERED_GAIN)
    # A background alone can win, but then only as a rival: it has no peak to report.
    has_component = trials.structure.present[:, :-1].any(axis=1)
    best = pick(trials, jnp.where(has_component, trials.score, -jnp.inf).argmax())
    parent = pick(trials, jnp.where(better, trials.score, trials.untempered).argmax())
    return _Progress(
        select((now.count == 0) | (best.score > now.best.score + LEAST_GAIN), best, now.best),
        parent,
        jnp.maximum(now.score, parent.score),
        jnp.maximum(now.untempered, parent.untempered),
        jax.tree.map(lambda old, new: old.at[now.count].set(new), now.rivals, _as_rival(trials)),
        now.count + 1,
    ), ~goes_on


def search(model: MeshModel, options: SearchOptions) -> tuple[ModelTrial, Array]:
    """The best model, and the covariance that its rivals add to the estimates."""
    model = model.with_summary(size=jnp.minimum(model.summary.size, LARGEST_EVIDENCE))
    slots = max(_SLOTS, options.request.peaks + _SPARE_SLOTS)
    rounds = 2 * slots  # One to add each component, and one to adjust the rest.
    start = _all_in_one(model, options.request, slots)
    shape = rounds, len(_moves_from.eval_shape(model, start).applies)
    rivals = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), _as_rival(start))
    best, *_, rivals, _ = iterate(
        lambda now: _after_round(now, _round_of_trials(model, options, now)),
        _Progress(start, start, start.score, start.untempered, rivals, jnp.int32(0)),
        rounds,
        watch=lambda _: start.dispersion,
    ).state
    rivals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rivals)
    selection, model_covariance = compare_with_rivals(
        model.summary, options.request, _as_rival(best), best.dispersion, rivals
    )
    return best._replace(selection=selection), model_covariance
