"""Propose the starts from which the search for a curve sets out.

`starts` takes a model with its rows, and gives a stack of `Start`s: quantile regressions, and the
curves through a few rows that have the most rows near them. For a smooth curve, those are chains of
short lines. The median regression is the pilot, from which other starts are measured.

A row's amount is its total weight, and the mass is the peak's share of the rows. A `Term` holds a
curve's coefficients and its smoothing. `curve.linearised` returns the curve's values at the rows,
and then its design matrix.

The manual explains it in docs/trends.md, under "Method".
"""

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

# Quantile regressions are fitted at these levels. The median comes first, since it is the pilot.
_QUANTILE_LEVELS = (0.5, 0.2, 0.8)
# Each of them takes this many steps of reweighting.
_QUANTILE_STEPS = 20
# They start a peak with these scales, as shares of the rows' spread around the pilot.
_QUANTILE_SCALE_SHARES = (1, 0.5, 0.5)
# The other starts seek a peak at these shares of that spread.
_SCALE_SHARES = (0.5, 0.2, 0.08, 0.025)
# This many curves are drawn, each through as many rows as there are coefficients. With four
# coefficients and a mass of 0.3, eight of them pass through the peak's rows alone.
_SUBSETS = 1000
# This damping keeps such a curve finite if its rows do not fix every coefficient.
_SUBSET_DAMPING = 1e-5
# A smooth curve starts as a chain of lines, one in each window of x. A few windows suit a small
# sample.
_FEW_WINDOWS = 5
# Many windows suit a winding curve.
_MANY_WINDOWS = 12
# Each window holds this many rows.
_WINDOW_ROWS = 128
# Each window has this many lines to choose from.
_LINES = 128
# A step between two lines of a chain costs this share of a window's rows.
_STEP_COST = 0.1
# A kink between them costs this share.
_KINK_COST = 0.03
# Nearness falls to zero at this squared normal score, about where a background takes over.
_REACH_SQUARED = 7.0
# Errors cut off at a normal's scale have a mean size of that scale over this.
_SCALE_PER_CUT_ERROR = 1.6


class Start(NamedTuple):
    """A guess at the peak's curve and scale."""

    centre: Term  # It need only be near enough for the first regression to begin from.
    errors: Array  # These are the rows' distances from the curve that the start stands for.
    scale: Array


def nearness(z: Array) -> jax.Array:
    """Return a cheap stand-in for a responsibility, which falls from one at a score z of zero."""
    return jnp.maximum(1 - jnp.minimum(jnp.abs(z), 3) ** 2 / _REACH_SQUARED, 0)


def _uniforms(*shape: int) -> np.ndarray:
    """Return uniform numbers that are the same in every call, so that a fit is deterministic."""
    return np.random.default_rng(0).random(shape, np.float32)


def _rows_at_levels(amount: Array, levels: np.ndarray) -> Array:
    """Return the indices of the rows at these levels, from 0 to 1, of the cumulative amount."""
    cumulative = jnp.cumsum(amount)
    found = jnp.searchsorted(cumulative, cumulative[-1] * levels.astype(amount.dtype), side="right")
    # Round-off could lead past the last row that has an amount, which `argmax` finds.
    return jnp.minimum(found, jnp.argmax(cumulative).astype(found.dtype))


def _updated_scale(errors: Array, share: Array, old: Array) -> Array:
    """Return the next step from `old` towards a scale that half of the rows can be far from."""
    cut_errors = jnp.minimum(jnp.abs(errors), old)
    return jnp.maximum(_SCALE_PER_CUT_ERROR * share @ cut_errors, 1e-6)


def _quantile_regression(model: TrendModel, term: Term, level: Array) -> Start:
    """Return the regression for one quantile `level`, starting from `term`.

    It is found by reweighted least squares, with the kink of the loss rounded.
    """
    rows = model.rows
    share = divide(model.rows.amount, model.rows.amount.sum())

    def errors_of(term: Term) -> Array:
        return rows.y - model.curve.linearised(term.coefficients, rows.x)[0]

    def step(_: int, old: Start) -> Start:
        sides = 2 * jnp.where(old.errors > 0, level, 1 - level)
        # Weights of `sides / abs(errors)` turn squares into the quantile loss, and `hypot` rounds
        # its kink. Dividing by the scale too makes them precisions, as the penalty expects.
        weights = rows.amount * sides / (old.scale * jnp.hypot(old.errors, old.scale / 2))
        term = model.regress(old.centre, weights)[0]
        errors = errors_of(term)
        return Start(term, errors, _updated_scale(errors, share, old.scale))

    start = Start(term, errors_of(term), jnp.ones_like(level))
    return jax.lax.fori_loop(0, _QUANTILE_STEPS, step, on_same_devices(start))


def _through_subsets(model: TrendModel, pilot: Start, scales: Array) -> Array:
    """Return the errors (scales, rows) from the curve with the most rows near it at each scale.

    The candidates are shifts of the pilot that pass through a random subset of the rows.
    """
    amount = model.rows.amount
    count = pilot.centre.coefficients.size
    matrix = model.curve.linearised(pilot.centre.coefficients, model.rows.x)[1].matrix

    def through(subset: Array) -> Array:
        """Return the change of the pilot's coefficients that takes it through these rows."""
        design = Design(matrix[subset])
        gram = design.gram(jnp.ones(count, amount.dtype))
        return inverse(gram, _SUBSET_DAMPING) @ design.transposed_times(pilot.errors[subset])

    subsets = _rows_at_levels(amount, _uniforms(_SUBSETS, count))
    shifts = jax.vmap(through)(subsets)
    errors = jnp.nan_to_num(pilot.errors[None] - shifts @ matrix.T, nan=jnp.inf)

    def errors_of_best(scale: Array) -> Array:
        rows_near = nearness(errors / scale) @ amount
        return errors[jnp.argmax(rows_near)]

    return jax.lax.map(errors_of_best, scales)


def _best_chain(merits: jax.Array, costs: jax.Array) -> Array:
    """Return the line (windows,) to choose in each window, by Viterbi's algorithm.

    The chain has the greatest sum of `merits` (windows, lines), less the `costs` (windows - 1,
    lines, lines) of going from a line in one window to a line in the next.
    """

    def forward(
        best: jax.Array, window: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return the best total up to each line of a window, and the line that it comes from."""
        merit, cost = window
        reached = best[:, None] - cost
        return merit + reached.max(axis=0), reached.argmax(axis=0)

    def backward(line: jax.Array, source: jax.Array) -> tuple[jax.Array, jax.Array]:
        return source[line], line

    best, sources = jax.lax.scan(forward, merits[0], (merits[1:], costs))
    first, rest = jax.lax.scan(backward, best.argmax(), sources, reverse=True)
    return jnp.append(first, rest)


def _along_chains(model: TrendModel, scales: Array, windows: int, heights: Array) -> Array:
    """Return the errors (scales, rows) of `heights` from the best chain of lines at each scale.

    The range of x is cut into windows of equal weight. The best chain has one line in each, with
    many rows near it, and with small steps and kinks between its lines.
    """
    x = model.rows.x
    size = windows * _WINDOW_ROWS
    order = jnp.argsort(x)
    even_levels = (np.arange(size) + 0.5) / size
    some = order[_rows_at_levels(model.rows.amount[order], even_levels)]
    xs = x[some].reshape(windows, _WINDOW_ROWS)
    ys = heights[some].reshape(windows, _WINDOW_ROWS)
    # Each line runs from a row in the window's first half to one in its second.
    halves = _uniforms(2, _LINES) + np.array([[0], [1]])
    left, right = (halves * _WINDOW_ROWS / 2).astype(np.int32)
    slopes = divide(ys[:, right] - ys[:, left], xs[:, right] - xs[:, left])

    def lines_at(x: Array) -> Array:
        """Return the lines' values (windows, lines, points) at x (windows, points)."""
        return ys[:, left, None] + slopes[..., None] * (x[:, None] - xs[:, left, None])

    errors = ys[:, None] - lines_at(xs)
    edges = jnp.append(xs[:, 0], xs[-1, -1])
    ends = lines_at(jnp.stack([edges[:-1], edges[1:]], axis=1))
    # The steps and kinks are (windows - 1, lines, lines), for each line and each of the next ones.
    steps = ends[:-1, :, None, 1] - ends[1:, None, :, 0]
    rises = ends[..., 1] - ends[..., 0]
    kinks = rises[:-1, :, None] - rises[1:, None]
    window = (x[:, None] >= edges[None, 1:-1]).sum(axis=1)  # Each row lies in this window.

    def chain(scale: Array) -> Array:
        """Return every row's error (rows,) from the best chain at this scale."""
        costs = _STEP_COST * jnp.log1p((steps / (2 * scale)) ** 2)
        costs += _KINK_COST * jnp.log1p((kinks / (6 * scale)) ** 2)
        merits = nearness(errors / scale).mean(axis=2)
        # Each row takes the line of its window, which is anchored at that line's left point.
        line = _best_chain(merits, costs)[window]
        anchor = window, jnp.asarray(left)[line]
        return heights - ys[anchor] - slopes[window, line] * (x - xs[anchor])

    return jax.lax.map(chain, scales)


def starts(model: TrendModel, given: Term) -> Start:
    """Return all starts, stacked along a first axis.

    `given` is the user's start for a function, and otherwise a level line.
    """
    rows = model.rows
    dtype = model.rows.y.dtype
    levels = jnp.array(_QUANTILE_LEVELS, dtype)
    quantiles = jax.lax.map(lambda level: _quantile_regression(model, given, level), levels)
    pilot = pick(quantiles, 0)
    scales = pilot.scale * jnp.array(_SCALE_SHARES, dtype)
    if isinstance(model.curve, Spline):
        # A pilot takes out a strong trend; but where it passes between groups, it adds bends.
        # So chains are fitted both to the errors from the pilot and to y itself.
        along = functools.partial(_along_chains, model, scales[:3])
        both = jnp.stack([pilot.errors, rows.y])
        coarse = along(_FEW_WINDOWS, pilot.errors)
        fine = jax.lax.map(lambda heights: along(_MANY_WINDOWS, heights), both)
        found = [coarse, *fine]
    else:
        found = [_through_subsets(model, pilot, scales)]

    groups = [quantiles._replace(scale=pilot.scale * jnp.array(_QUANTILE_SCALE_SHARES, dtype))]
    for errors in found:
        # These starts borrow the pilot's coefficients. Only their errors differ, and those decide
        # which rows the first regression is fitted to.
        centres = Term(*(jnp.repeat(x[None], len(errors), axis=0) for x in pilot.centre))
        groups.append(Start(centres, errors, scales[: len(errors)]))
    if isinstance(model.curve, Formula) and model.curve.function is not None:
        errors = rows.y - model.curve.linearised(given.coefficients, rows.x)[0]
        users_start = Start(given, errors, scales[0])
        groups.append(jax.tree.map(lambda x: x[None], users_start))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)
