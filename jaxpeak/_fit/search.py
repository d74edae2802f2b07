"""The choice of model: try a fixed list of changes to the best so far, while one wins.

`search` takes a `MeshModel` and the caller's options. It gives the best model that it finds, and
the covariance that the rivals of that model add to the estimates. The file has four parts: the
score of a model, the moves that propose a new one, the trial of one proposal, and the rounds of
trials.

The summary holds the sample's shares in the cells of a mesh, which are short stretches of the line.
The window is the range that the model covers. A hard edge is an end at which the data were cut off.
A pool is a set of cells of which only the total is seen, as in a wide bin. A hill is a bump with
one summit, and a floor is a flat level in the background. A component with a free form may depart
from its family, as by a skew or a heavy tail. A slot is room for one component, used or not. The
rivals are all the models that were tried.

The manual explains it in docs/method.md, under "Choosing the model".
"""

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
from jaxpeak._runtime.arrays import (
    QUARTILE_LEVELS,
    Array,
    Flag,
    divide,
    pick,
    select,
    zeros_like_result,
)
from jaxpeak._runtime.devices import on_same_devices

# The score by which one model is better than another, in units of log-likelihood.

# Noise alone makes small bumps, so a component must gain this much to explain more than they would.
# It also pays the logarithm of its narrowness, since a narrow bump has that many more places in
# which to arise. The background costs one more, since it has one more parameter.
_COMPONENT_COST = 4.0
# A sample of this size is small: it has few ways to show outliers but a free form or a
# background, which then cost less. Its misfit, likewise, says little about lumps.
_SMALL_SAMPLE_SIZE = 20.0
# With no more than this share beyond a hard edge, both sides of a component's summit are seen.
_HARMLESS_CUT_SHARE = 0.15
# A component needs this many values, or half of a smaller sample.
_FEWEST_VALUES = 3.5


def overdispersion(model: MeshModel, log_likelihood: Array) -> Array:
    """Return how many times the misfit exceeds that from noise, which is about one per cell."""
    # Count the occupied cells, with each pool as one. The log-likelihood is relative to an exact
    # fit, so minus twice it is the deviance.
    cells = jnp.where(model.summary.shares > 0, 1 / model.summary.pool_sizes, 0).sum()
    return jnp.maximum(-2 * log_likelihood / (cells + _SMALL_SAMPLE_SIZE), 1)


def tempered(model: MeshModel, log_likelihood: Array) -> Array:
    """Return the quasi-likelihood, with its dispersion profiled out.

    Heaps, combs and lumps that no model can follow make every gain count for less.
    """
    dispersion = overdispersion(model, log_likelihood)
    # With k degrees of freedom, this is -k (1 + log(dispersion)) / 2. At a dispersion of one, it
    # joins the plain log-likelihood smoothly.
    return log_likelihood / dispersion * (1 + jnp.log(dispersion))


def _discount(size: Array) -> Array:
    """Return the factor, below one, by which a small sample lowers some of the costs."""
    return size / (size + _SMALL_SAMPLE_SIZE)


def cost_of_parts(structure: Structure, size: Array) -> Array:
    """Return the part of a model's cost that is known before it is fitted."""
    count = structure.active.sum(dtype=size.dtype)
    background = jnp.where(structure.present[-1], _COMPONENT_COST + 1, 0)
    return _COMPONENT_COST * count + background * jnp.where(count > 0, _discount(size), 1)


def _narrowness_cost(summary: Summary, peaks: Array) -> Array:
    """Return the summed logarithms of how many places the window has for each peak.

    `peaks` holds shares (components, cells).
    """
    shares = divide(peaks, peaks.sum(axis=1)[:, None])
    # A peak that is spread evenly over 1 / m of the window gives m. `span` holds the cells' widths
    # in the coordinate in which the background is smoothed.
    places = shares**2 @ divide(summary.span.sum(), summary.span)
    return jnp.log(jnp.maximum(places, 1)).sum()


def cost(model: MeshModel, structure: Structure, state: MeshState, allocation: Allocation) -> Array:
    """Return all that counts against a fitted model, or infinity if it is not allowed."""
    summary = model.summary
    components = model.components
    active = structure.active
    seen = jnp.where(structure.present[:, None], above_floor(allocation.fitted, summary), 0)
    mass = seen[:-1].sum(axis=1)
    main = jnp.argmax(mass)
    forms = jnp.where(structure.free_form, components.form_costs(state.theta, main), 0)
    # An edge near its summit hides whether a component is skewed.
    unseen = 1 - divide(mass, allocation.fitted[:-1].sum(axis=1))
    skew = jnp.abs(components.skew(state.theta)) + jnp.maximum(unseen - _HARMLESS_CUT_SHARE, 0)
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

# Runs of cells (scan windows) of these widths, as shares of the mesh, are searched for an excess.
_SCAN_WIDTHS = (0.016, 0.03, 0.06, 0.12, 0.24, 0.45)
# A background that returns, or a component that is added, starts with at least this share of the
# values where it lies.
_SEED_SHARE = 0.05
# Every window expects this many values in addition, so that one value in an empty stretch is no
# great excess.
_EXTRA_EXPECTED_VALUES = 0.1
# Two components touch from this overlap.
_TOUCHING_OVERLAP = 0.05
# The normal that is peeled off the top of a component starts this many times as tall.
_PEELED_HEIGHT_RATIO = 1.2


class Proposal(NamedTuple):
    """A split of the data, from which a trial starts. Flags are (components,) or scalars."""

    allocated: jax.Array  # Shares (components + 1, cells). An empty row is absent.
    restart: Array  # The components that take new starting values from their rows.
    free_form: Array  # The components that may depart from their family's form.
    symmetric: Array  # Whether free forms start from heavy tails rather than from a skew.
    applies: Flag  # Whether it changes anything. If not, its trial is skipped.

    def give(self, which: Array, part: Array, free_form: Flag | None = None) -> "Proposal":
        """Return this split, with the component that `which` marks started anew from `part`.

        `part` holds shares (cells,). `free_form` says whether that component's form is free, and
        None leaves that as it is.
        """
        rows = jnp.append(which, False)[:, None]
        allocated = jnp.where(rows, part[None], self.allocated)
        restart = self.restart | which
        forms = self.free_form if free_form is None else jnp.where(which, free_form, self.free_form)
        return self._replace(allocated=allocated, restart=restart, free_form=forms)

    def part(self, which: Array) -> Array:
        """Return the summed shares (cells,) of the components that `which` marks."""
        return which.astype(self.allocated.dtype) @ self.allocated[:-1]

    def only_if(self, condition: Flag) -> "Proposal":
        """Return this split, to be tried only if `condition` holds."""
        return self._replace(applies=condition)

    def with_background(self, part: Array) -> "Proposal":
        """Return this split, with the shares `part` (cells,) as its background."""
        return self._replace(allocated=self.allocated.at[-1].set(part))


def _levels(part: Array) -> Array:
    """Return each cell's place in the distribution function of a part of the data."""
    return divide(jnp.cumsum(part) - part / 2, part.sum())


def _excess(summary: Summary, fitted: Array) -> Array:
    """Return the share (cells,) of each cell to take for a new component.

    It is zero outside the window in which the data most exceed the mixture `fitted` (cells,).
    """
    # List a window of each width around each cell.
    cells = summary.shares.size
    reaches = np.ceil((np.array(_SCAN_WIDTHS) * cells - 1) / 2).astype(np.int32)[:, None]
    index = np.arange(cells, dtype=np.int32)
    starts = np.clip(index - reaches, 0, cells).ravel()
    stops = np.clip(index + reaches + 1, 0, cells).ravel()

    # Count the values that are seen and expected in each window.
    # A pool's total is shared among its cells as the fit expects.
    shares = fitted * divide(summary.pooled(summary.shares), summary.pooled(fitted))
    both = jnp.stack([shares, jnp.where(summary.observed, fitted, 0)])
    cumulative = jnp.pad(jnp.cumsum(summary.size * both, axis=1), ((0, 0), (1, 0)))
    seen, expected = cumulative[:, stops] - cumulative[:, starts]
    expected += _EXTRA_EXPECTED_VALUES

    # Take the window with the largest Poisson likelihood ratio.
    ratio = jnp.maximum(seen / expected, 1)
    best = jnp.argmax(expected * (ratio * jnp.log(ratio) - ratio + 1))
    window = (index >= jnp.asarray(starts)[best]) & (index < jnp.asarray(stops)[best])
    # Of the values in that window, the share 1 - 1 / ratio is more than was expected.
    return jnp.where(window, jnp.maximum(1 - 1 / ratio[best], _SEED_SHARE), 0)


def _best(priority: Array, among: Array) -> Array:
    """Return a mask of the one component `among` some with the highest priority, if any."""
    return among & (jnp.arange(among.size) == jnp.argmax(jnp.where(among, priority, -1)))


def _split(same: Proposal, main: Array, vacancy: Array, width: Array) -> Proposal:
    """Return the proposal that cuts the `main` component in two.

    The halves share its middle third. The denser one stays, and the other goes to the `vacancy`.
    """
    whole = same.part(main)
    # The upper half's share rises from none at the level 1/3 to all at 2/3.
    upper = whole * jnp.clip(3 * _levels(whole) - 1, 0, 1)
    density = divide(whole, width)
    sparser = jnp.where(density @ upper > density @ (whole - upper), whole - upper, upper)
    with_denser = same.give(main, whole - sparser, free_form=False)
    return with_denser.give(vacancy, sparser, free_form=False)


def _peeled(pool: Array, density: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the merged shares `pool` (cells,) in three parts that add up to at most the whole.

    They are a normal at the top of `density`, the rest on its heavier side, and the rest on its
    lighter side.
    """
    # The square of a normal density is a narrower normal one.
    top = jnp.minimum(pool, _PEELED_HEIGHT_RATIO * density**2 / density.max() * width)
    # The rest fades out towards the summit, so that its parts start beside the normal.
    rest = (pool - top) * (1 - density / density.max())
    above = jnp.arange(pool.size) > density.argmax()
    more_lies_above = 2 * rest @ above.astype(rest.dtype) > rest.sum()
    heavier = jnp.where(above == more_lies_above, rest, 0)
    return top, heavier, rest - heavier


def _merged(same: Proposal, active: Array, mass: Array, overlap: Array, forms: bool) -> Proposal:
    """Return the proposal that joins the two closest components.

    If there are no two, it is the model itself.
    """
    # Rows are the lighter of each pair. The fourth root mildly favours pairs that are both heavy.
    closeness = jnp.where(mass[:, None] <= mass[None], overlap * mass[:, None] ** 0.25, 0)
    lighter = _best(closeness.max(axis=1), active) & (closeness.max() > 0)
    heavier = _best(lighter.astype(mass.dtype) @ closeness, active & ~lighter) & lighter.any()
    merged = same.give(heavier, same.part(lighter | heavier), free_form=forms)
    # An empty row makes the lighter one absent.
    merged = merged.give(lighter, 0 * same.part(lighter))
    return merged._replace(symmetric=jnp.array(True))


def proposals(
    summary: Summary, structure: Structure, fitted: Array, allocated: Array, forms: bool
) -> Proposal:
    """Return all moves from one fitted model, stacked along a leading axis.

    `fitted` and `allocated` are shares (components + 1, cells). `forms` says whether a component's
    form can be freed.
    """
    active = structure.active
    free_form = structure.free_form
    shares = summary.shares
    nothing = jnp.zeros_like(shares)
    width = summary.cells.width
    leftover = allocated[-1]
    mass = allocated[:-1].sum(axis=1)
    allocated = jnp.where(structure.present[:, None], allocated, 0)
    # Every move is a change to this proposal, which is the model as it stands.
    same = Proposal(
        allocated=allocated,
        restart=active & False,  # None restarts.
        free_form=free_form,
        symmetric=jnp.array(False),
        applies=jnp.array(True),
    )
    without_background = same.with_background(nothing)

    # Each of these masks marks at most one component: an unused one, the heaviest, its chief
    # neighbour, and the one with the lowest summit.
    overlap = overlaps(fitted[:-1], width)
    densities = divide(fitted[:-1], width[None])
    vacancy = _best(mass, ~active)
    main = _best(mass, active)
    with_main = main.astype(mass.dtype) @ overlap
    has_room = vacancy.any()
    has_component = active.any()
    # The small second term picks the heaviest if none overlaps the main one.
    neighbour = _best(with_main * jnp.sqrt(mass) + 1e-3 * mass, active & ~main)
    lowest = _best(divide(1, densities.max(axis=1)), active)

    # Add a component where the data most exceed the fit.
    taken = _excess(summary, fitted.sum(axis=0))
    added = same._replace(allocated=allocated * (1 - taken)[None])
    added = added.give(vacancy, shares * taken, free_form=False)

    # Replace the background by a component, which takes the part of it that no peak covers.
    uncovered = leftover * divide(fitted[-1], fitted.sum(axis=0))
    replaced = without_background.give(vacancy, uncovered, free_form=False)
    replaced = replaced.only_if(has_room & (uncovered.sum() * summary.size > 2))

    # Pool the main component, a neighbour that touches it and the background. Peel a normal off the
    # top, and give the rest on one side, or on each side, to another component.
    touches = neighbour & (with_main > _TOUCHING_OVERLAP)
    beside = jnp.where(touches.any(), touches, vacancy)
    further = _best(mass, ~active & ~beside)
    pool = same.part(main | touches) + leftover
    top, one_side, other_side = _peeled(pool, main.astype(mass.dtype) @ densities, width)
    peeled = without_background.give(main, top, free_form=False)
    peeled = peeled.give(beside, one_side, free_form=forms)

    seeded = leftover + _SEED_SHARE * shares
    # Likely winners come first, to end the losers early.
    moves = [
        added.only_if(has_room),
        replaced,
        _split(same, main, vacancy, width).only_if(has_room & has_component),
        peeled.only_if(beside.any() & has_component),
        peeled.give(further, other_side, free_form=False).only_if(further.any() & has_component),
        # Drop the background if there is one, and add one if there is none.
        same.with_background(jnp.where(structure.present[-1], 0, seeded)).only_if(has_component),
        # Hand the lowest component's values to the background.
        same.give(lowest, nothing)
        .with_background(seeded + same.part(lowest))
        .only_if(has_component),
        _merged(same, active, mass, overlap, forms),
    ]
    if forms:
        all_free = added._replace(restart=vacancy | ~free_form, free_form=active | vacancy)
        moves += [
            # Free the form of the main component, or hold it if it is free.
            same.give(main, same.part(main), ~free_form).only_if(has_component),
            # Do the same for its neighbour.
            same.give(neighbour, same.part(neighbour), ~free_form).only_if(neighbour.any()),
            # Add a component, and free the forms of all.
            all_free._replace(symmetric=jnp.array(True)),
        ]
    return jax.tree.map(lambda *rows: jnp.stack(rows), *moves)


# One trial of the search: a few steps of EM from a proposal, and the score of what they reach.

# A gain below this is none: it ends a trial, and does not make a trial the best.
LEAST_GAIN = 0.2
# Most trials settle in a fifth of these steps, and one that creeps on is judged as it stands.
_TRIAL_STEPS = 30
# A trial's final score is foreseen as that after this many more steps at its present pace.
_LOOKAHEAD_STEPS = 20.0
# A trial ends if the score that is foreseen lies this far behind the best.
_HOPELESS_SCORE_GAP = 12.0
# A model pays this for each component that the caller requires and it lacks. That outweighs any
# difference in fit.
_MISSING_COST = 1e4
# A model pays this for having any other part if the peak is expected to be alone, since a trend's
# slight misfit puts a few precise residuals in clusters.
_NOT_ALONE_COST = 8.0
# This share of the whole sample gives an empty component or background a place to start.
_TRACE_SHARE = 1e-9


class SearchOptions(NamedTuple):
    """What the caller asks of the search, in standard units."""

    request: Request
    fixed: dict[str, Array]  # The parameters that are held in every component.
    start: dict[str, Array]  # The caller's starting values.
    background: Array  # Whether every model must have one.


class ModelTrial(NamedTuple):
    """A fitted model, with its score."""

    structure: Structure
    state: MeshState
    fitted: Array  # This and `allocated` are as in `Allocation`.
    allocated: Array
    dispersion: Array  # The model's `overdispersion`.
    score: Array  # The tempered log-likelihood, less all costs.
    untempered: Array  # The score without tempering.
    selection: Any = None  # It is filled in for a whole round at once, which is faster.


def _quartiles(summary: Summary, parts: Array) -> Array:
    """Return the quartiles (components, 3) of each row of shares (components, cells)."""
    # A trace of the whole sample gives even an empty row quartiles.
    parts = jnp.where(summary.observed[None], parts, 0) + _TRACE_SHARE * summary.shares[None]
    cumulative = jnp.cumsum(parts, axis=1)
    levels = cumulative[:, -1:] * jnp.array([QUARTILE_LEVELS], parts.dtype)
    cell = (cumulative[:, None] < levels[:, :, None]).sum(axis=2)
    # Interpolate within the cell that holds each quartile, inward from its upper edge.
    reached = jnp.take_along_axis(cumulative, cell, axis=1)
    held = jnp.take_along_axis(parts, cell, axis=1)
    inward = jnp.clip((reached - levels) / held, 0, 1)
    return summary.cells.centre[cell] + summary.cells.width[cell] * (0.5 - inward)


def _initialise(
    model: MeshModel, options: SearchOptions, old: MeshState, proposal: Proposal
) -> tuple[Structure, MeshState]:
    """Return the structure that a proposal describes, and the state from which its EM starts."""
    components = model.components
    allocated, restart, free_form, symmetric, _ = proposal
    mass = allocated.sum(axis=1)
    given = options.start | options.fixed
    present = mass > 0
    # A model has a background if it has nothing else, or if the caller requires one.
    present = present.at[-1].set(present[-1] | ~present.any() | options.background)
    # The family's own parameters are free unless fixed, and the others only with a free form.
    own = [jnp.full(free_form.shape, name not in options.fixed) for name in components.spec.names]
    free = jnp.stack(own + [free_form] * components.n_forms, axis=1)

    # New and absent components start from their quartiles, and the others go on as they were.
    start = jax.vmap(functools.partial(components.start, symmetric=symmetric, given=given))
    fresh = start(_quartiles(model.summary, allocated[:-1]), free_form)
    fresh = model.with_allowed_tails(fresh)
    theta = jnp.where((restart | ~present[:-1])[:, None], fresh, old.theta)
    background_weights = model.background.collect(
        allocated[-1] + _TRACE_SHARE * model.summary.shares
    )
    # The small constant keeps the log-mass of an absent part finite.
    state = MeshState(theta, jnp.log(mass + 1e-6), background_weights, old.log_slope)
    return Structure(present, free_form & present[:-1], free), state


def _cost_under(request: Request, structure: Structure, dtype: Any) -> Array:
    """Return the cost of having a number of parts that goes against the caller's request."""
    count = structure.active.sum(dtype=dtype)
    # The product is the number of peaks that are required, which is zero unless `exactly`.
    total = _MISSING_COST * jnp.maximum(request.peaks * request.exactly - count, 0)
    has_others = (count > 1) | structure.present[-1]
    return total + _NOT_ALONE_COST * (request.prior.alone & has_others).astype(dtype)


def run_trial(
    model: MeshModel, options: SearchOptions, old: MeshState, best_score: Array, proposal: Proposal
) -> ModelTrial:
    """Return the fit of one proposal, pursued while it might come near the best score."""
    structure, state = _initialise(model, options, old, proposal)
    penalty = _cost_under(options.request, structure, best_score.dtype)
    known_cost = cost_of_parts(structure, model.summary.size) + penalty

    def settled(now: Progress) -> Array:
        """Return whether the trial has slowed down, or has no hope of catching up."""
        # The M-step does not foresee what a change in the background's shape will gain.
        by_background = jnp.where(structure.present[-1], jnp.abs(now.gain), 0)
        pace = jnp.maximum(now.predicted_gain, by_background)
        objective = now.allocation.objective
        projected = tempered(model, objective + _LOOKAHEAD_STEPS * pace) - known_cost
        has_slowed = pace < LEAST_GAIN / 2 * overdispersion(model, objective)
        return has_slowed | (projected + _HOPELESS_SCORE_GAP < best_score)

    end = run_em(model, structure, state, settled, _TRIAL_STEPS).state
    state = end.state
    allocation = end.allocation
    fitted, allocated, log_likelihood, _ = allocation
    costs = cost(model, structure, state, allocation) + penalty
    scores = jnp.stack([tempered(model, log_likelihood), log_likelihood]) - costs
    # A model that is not allowed gets the lowest score, even if its log-likelihood is NaN.
    scores = jnp.where(costs < jnp.inf, scores, -jnp.inf)
    dispersion = overdispersion(model, log_likelihood)
    score, untempered = scores
    return ModelTrial(
        structure=structure,
        state=state,
        fitted=fitted,
        allocated=allocated,
        dispersion=dispersion,
        score=score,
        untempered=untempered,
    )


# The rounds of the search, each of which tries every move from one parent model.

# A model has room for at least this many components.
_SLOTS = 5
# `fit_peaks` keeps this many components for what it does not report.
_SPARE_SLOTS = 2
# While much is unexplained, tempering hides what each further component gains. So the search also
# goes on from a trial that gains this much without tempering.
_UNTEMPERED_GAIN = 10.0


class _SearchState(NamedTuple):
    """What one round of the search hands to the next."""

    best: ModelTrial  # The best model so far that has a component.
    parent: ModelTrial  # The model from which the next round's moves start.
    score: Array  # The highest score of any parent.
    untempered: Array  # The highest untempered score of any parent.
    rivals: RivalModel  # Every trial so far, with leading axes (rounds, moves).
    rounds_done: Array


def _as_rival(trial: ModelTrial) -> RivalModel:
    """Return what is remembered of a trial, or of a stack of them."""
    return RivalModel(trial.score, trial.fitted.sum(axis=-2), trial.selection)


def _selection(model: MeshModel, request: Request, trial: ModelTrial) -> SelectedPeaks:
    """Return the peaks that a trial would report."""
    return select_peaks(model, trial.structure, trial.state, trial.fitted, request)


def _all_in_one(model: MeshModel, request: Request, slots: int) -> ModelTrial:
    """Return a stand-in for a fitted model, in which one component holds all the data."""
    shares = model.summary.shares
    components = model.components

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros(shape, shares.dtype)

    theta = zeros(slots, len(components.spec.names) + components.n_forms)
    whole = zeros(slots + 1, shares.size).at[0].set(shares)
    lowest = zeros() - jnp.inf
    # Only the first component is present. The comparisons make masks that are false throughout.
    structure = Structure(jnp.arange(slots + 1) == 0, zeros(slots) > 0, theta > 0)
    state = MeshState(theta, zeros(slots + 1), model.background.collect(shares), zeros())
    trial = ModelTrial(
        structure=structure,
        state=state,
        fitted=whole,
        allocated=whole,
        dispersion=zeros() + 1,
        score=lowest,
        untempered=lowest,
    )
    # The loop needs a selection of the right shape from the start, but never uses its values.
    return trial._replace(selection=zeros_like_result(lambda: _selection(model, request, trial)))


@jax.jit  # So that it is traced once.
def _moves_from(model: MeshModel, parent: ModelTrial) -> Proposal:
    """Return all proposals from a parent model, stacked."""
    forms = model.components.form_cost is not None
    return proposals(model.summary, parent.structure, parent.fitted, parent.allocated, forms)


def _round_of_trials(model: MeshModel, options: SearchOptions, now: _SearchState) -> ModelTrial:
    """Return one trial for each move from the parent, stacked."""
    moves = _moves_from(model, now.parent)
    lowest = jnp.full_like(now.score, -jnp.inf)
    # A move that does not apply must still give a trial of the same shape. This one cannot win.
    skipped = now.parent._replace(score=lowest, untempered=lowest, selection=None)

    def attempt(best_score: Array, move: Proposal) -> tuple[Array, ModelTrial]:
        trial = jax.lax.cond(
            move.applies,
            lambda: on_same_devices(run_trial(model, options, now.parent.state, best_score, move)),
            lambda: on_same_devices(skipped),
        )
        return jnp.maximum(best_score, trial.score), trial

    # The first parent is only a stand-in, so every component needs starting values.
    moves = moves._replace(restart=moves.restart | (now.rounds_done == 0))
    _, trials = jax.lax.scan(attempt, now.score, moves)
    selections = jax.vmap(lambda trial: _selection(model, options.request, trial))(trials)
    return trials._replace(selection=selections)


def _after_round(now: _SearchState, trials: ModelTrial) -> tuple[_SearchState, Array]:
    """Return the state after a round of trials, and whether the search has ended."""
    better = trials.score.max() > now.score + LEAST_GAIN
    goes_on = better | (trials.untempered.max() > now.untempered + _UNTEMPERED_GAIN)
    # A background alone can win, but then only as a rival: it has no peak to report.
    has_component = trials.structure.present[:, :-1].any(axis=1)
    best = pick(trials, jnp.where(has_component, trials.score, -jnp.inf).argmax())
    # If no trial has a better score, the search goes on from the best without tempering.
    parent = pick(trials, jnp.where(better, trials.score, trials.untempered).argmax())
    is_new_best = (now.rounds_done == 0) | (best.score > now.best.score + LEAST_GAIN)
    after = _SearchState(
        best=select(is_new_best, best, now.best),
        parent=parent,
        score=jnp.maximum(now.score, parent.score),
        untempered=jnp.maximum(now.untempered, parent.untempered),
        rivals=jax.tree.map(
            lambda old, new: old.at[now.rounds_done].set(new), now.rivals, _as_rival(trials)
        ),
        rounds_done=now.rounds_done + 1,
    )
    return after, ~goes_on


def search(model: MeshModel, options: SearchOptions) -> tuple[ModelTrial, Array]:
    """Return the best model, and the covariance that its rivals add to the estimates."""
    # In a larger sample, every slight flaw of a component's form would earn another component.
    model = model.with_summary(size=jnp.minimum(model.summary.size, LARGEST_EVIDENCE))
    slots = max(_SLOTS, options.request.peaks + _SPARE_SLOTS)
    rounds = 2 * slots  # Each component has a round to be added, and one to adjust the rest.
    start = _all_in_one(model, options.request, slots)
    # Make room for every trial. Rounds that are never run keep the stand-in's score of -inf.
    shape = rounds, len(_moves_from.eval_shape(model, start).applies)
    rivals = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), _as_rival(start))
    first = _SearchState(
        best=start,
        parent=start,
        score=start.score,
        untempered=start.untempered,
        rivals=rivals,
        rounds_done=jnp.int32(0),
    )

    def one_round(now: _SearchState) -> tuple[_SearchState, Array]:
        return _after_round(now, _round_of_trials(model, options, now))

    # Scores may be infinite, so the loop is given a constant to check for finiteness.
    last = iterate(one_round, first, rounds, watch=lambda _: start.dispersion).state
    best = last.best
    rivals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), last.rivals)
    selection, model_covariance = compare_with_rivals(
        model.summary, options.request, _as_rival(best), best.dispersion, rivals
    )
    return best._replace(selection=selection), model_covariance
