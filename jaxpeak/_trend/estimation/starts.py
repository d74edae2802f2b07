"""Where the search for a curve starts: quantile regressions, and curves through a few rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._runtime.arrays import Array, divide, pick
from jaxpeak._runtime.devices import on_same_devices
from jaxpeak._trend.estimation.em import TrendModel
from jaxpeak._trend.model.curves import Formula, Spline
from jaxpeak._trend.model.regression import Design, Term, inverse

# The median comes first: it is the pilot, from which the other starts are measured.
_LEVELS = (0.5, 0.2, 0.8)
_QUANTILE_STEPS = 20
# The scales that a peak is sought at, as shares of the rows' spread around the pilot.
_LADDER = (0.5, 0.2, 0.08, 0.025)
# Curves through as many rows as there are coefficients. With four coefficients and a mass of 0.3,
# eight of them pass through the peak's rows alone.
_SUBSETS = 1000
# A smooth curve starts as a chain of lines, one in each window of x. Few windows suit a small
# sample, and many a winding curve. Each window has this many rows, and lines to choose from.
_WINDOWS = (5, 12)
_WINDOW_ROWS = 128
_LINES = 128
# What a step and a kink between two lines cost, in shares of a window's rows.
_STEP_COST = 0.1
_KINK_COST = 0.03
# Nearness falls to zero at this squared normal score, about where a background takes over.
_OUT_OF_REACH = 7.0
# Errors cut off at a normal's scale have a mean size of that scale over this.
_SCALE_PER_CUT_ERROR = 1.6


class Start(NamedTuple):
    centre: Term  # Only near enough for the first regression to begin from.
    errors: Array  # Of the rows, from the curve that the start stands for.
    scale: Array


def nearness(z: Array) -> Array:
    """A cheap stand-in for a responsibility."""
    return jnp.maximum(1 - jnp.minimum(jnp.abs(z), 3) ** 2 / _OUT_OF_REACH, 0)


def _uniforms(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def _drawn(amount: Array, levels: np.ndarray) -> Array:
    """Rows at these levels of the cumulative amount."""
    cumulative = jnp.cumsum(amount)
    found = jnp.searchsorted(cumulative, cumulative[-1] * levels.astype(amount.dtype), side="right")
    return jnp.minimum(found, jnp.argmax(cumulative).astype(found.dtype))


def _spread(errors: Array, share: Array, old: Array) -> Array:
    """A step towards a scale that half of the rows can be far from."""
    return jnp.maximum(_SCALE_PER_CUT_ERROR * share @ jnp.minimum(jnp.abs(errors), old), 1e-6)


def _quantile_regression(model: TrendModel, term: Term, level: Array) -> Start:
    """By reweighting, with the kink of the loss rounded."""
    rows = model.rows
    share = divide(model.rows.amount, model.rows.amount.sum())

    def errors_of(term: Term) -> Array:
        return rows.y - model.curve.linearised(term.coefficients, rows.x)[0]

    def step(_: int, old: Start) -> Start:
        sides = 2 * jnp.where(old.errors > 0, level, 1 - level)
        weights = rows.amount * sides / (old.scale * jnp.hypot(old.errors, old.scale / 2))
        term = model.regress(old.centre, weights)[0]
        errors = errors_of(term)
        return Start(term, errors, _spread(errors, share, old.scale))

    start = Start(term, errors_of(term), jnp.ones_like(level))
    return jax.lax.fori_loop(0, _QUANTILE_STEPS, step, on_same_devices(start))


def _through_subsets(model: TrendModel, pilot: Start, scales: Array) -> Array:
    """For each scale, the errors from the curve that has the most rows near it."""
    amount = model.rows.amount
    count = pilot.centre.coefficients.size
    matrix = model.curve.linearised(pilot.centre.coefficients, model.rows.x)[1].matrix

    def through(subset: Array) -> Array:
        design = Design(matrix[subset])
        gram = design.gram(jnp.ones(count, amount.dtype))
        return inverse(gram, 1e-5) @ design.transposed_times(pilot.errors[subset])

    shifts = jax.vmap(through)(_drawn(amount, _uniforms(_SUBSETS, count)))
    errors = jnp.nan_to_num(pilot.errors[None] - shifts @ matrix.T, nan=jnp.inf)
    return jax.lax.map(lambda scale: errors[jnp.argmax(nearness(errors / scale) @ amount)], scales)


def _best_chain(merits: Array, costs: Array) -> Array:
    """Viterbi's path: a choice in each row of `merits`, with `costs` from each row to the next."""

    def forward(best: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        merit, cost = window
        reached = best[:, None] - cost
        return merit + reached.max(axis=0), reached.argmax(axis=0)

    best, sources = jax.lax.scan(forward, merits[0], (merits[1:], costs))
    first, rest = jax.lax.scan(lambda i, row: (row[i], i), best.argmax(), sources, reverse=True)
    return jnp.append(first, rest)


def _along_chains(model: TrendModel, scales: Array, windows: int, heights: Array) -> Array:
    """For each scale, the errors of `heights` from the chain with the most rows near it."""
    x = model.rows.x
    size = windows * _WINDOW_ROWS
    order = jnp.argsort(x)
    some = order[_drawn(model.rows.amount[order], (np.arange(size) + 0.5) / size)]
    xs, ys = (column[some].reshape(windows, _WINDOW_ROWS) for column in (x, heights))
    # Each line runs from a row in the window's first half to one in its second.
    left, right = ((_uniforms(2, _LINES) + np.array([[0], [1]])) * _WINDOW_ROWS / 2).astype(
        np.int32
    )
    slopes = divide(ys[:, right] - ys[:, left], xs[:, right] - xs[:, left])

    def lines_at(x: Array) -> Array:
        """From (windows, points) to (windows, lines, points)."""
        return ys[:, left, None] + slopes[..., None] * (x[:, None] - xs[:, left, None])

    errors = ys[:, None] - lines_at(xs)
    edges = jnp.append(xs[:, 0], xs[-1, -1])
    ends = lines_at(jnp.stack([edges[:-1], edges[1:]], axis=1))
    steps = ends[:-1, :, None, 1] - ends[1:, None, :, 0]
    rises = ends[..., 1] - ends[..., 0]
    kinks = rises[:-1, :, None] - rises[1:, None]
    window = (x[:, None] >= edges[None, 1:-1]).sum(axis=1)

    def chain(scale: Array) -> Array:
        costs = _STEP_COST * jnp.log1p((steps / (2 * scale)) ** 2)
        costs += _KINK_COST * jnp.log1p((kinks / (6 * scale)) ** 2)
        line = _best_chain(nearness(errors / scale).mean(axis=2), costs)[window]
        anchor = window, jnp.asarray(left)[line]
        return heights - ys[anchor] - slopes[window, line] * (x - xs[anchor])

    return jax.lax.map(chain, scales)


def starts(model: TrendModel, given: Term) -> Start:
    """All starts, stacked. `given` is the user's for a function, and otherwise a level line."""
    rows = model.rows
    dtype = model.rows.y.dtype
    levels = jnp.array(_LEVELS, dtype)
    quantiles = jax.lax.map(lambda level: _quantile_regression(model, given, level), levels)
    pilot = pick(quantiles, 0)
    scales = pilot.scale * jnp.array(_LADDER, dtype)
    if isinstance(model.curve, Spline):
        # A pilot takes out a strong trend; but where it passes between groups, it adds bends.
        along = functools.partial(_along_chains, model, scales[:3])
        both = jnp.stack([pilot.errors, rows.y])
        found = [
            along(_WINDOWS[0], pilot.errors),
            *jax.lax.map(lambda y: along(_WINDOWS[1], y), both),
        ]
    else:
        found = [_through_subsets(model, pilot, scales)]
    groups = [quantiles._replace(scale=pilot.scale * jnp.array([1, 0.5, 0.5], dtype))]
    for errors in found:
        centres = Term(*(jnp.repeat(x[None], len(errors), axis=0) for x in pilot.centre))
        groups.append(Start(centres, errors, scales[: len(errors)]))
    if isinstance(model.curve, Formula) and model.curve.function is not None:
        errors = rows.y - model.curve.linearised(given.coefficients, rows.x)[0]
        groups.append(jax.tree.map(lambda x: x[None], Start(given, errors, scales[0])))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)
