"""The path of the search: up by births while BIC improves, and down by mergers to one component."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import FLOOR_WIDTH, em_step, run_em
from jaxpeak._multivariate.mixture import FLOOR, SLOTS, Mixture
from jaxpeak._multivariate.moves import find_balls, with_birth, with_merger
from jaxpeak._multivariate.rows import Rows
from jaxpeak._multivariate.score import Score, scored
from jaxpeak._numerics.arrays import Array, pick, zeros_like_result
from jaxpeak._numerics.loop import iterate

# A trial ends when a step is this share of a standard error, or after this many.
_TRIAL_TOL, _TRIAL_STEPS = 0.1, 40
_LONGEST_PATH = 2 * SLOTS


class Trial(NamedTuple):
    mixture: Mixture
    score: Score


class _State(NamedTuple):
    path: Trial
    length: Array
    growing: Array


def _fitted(start: Mixture, rows: Rows) -> Mixture:
    tol = _TRIAL_TOL / jnp.sqrt(rows.size)
    return run_em(lambda old: em_step(old, rows), start, tol, _TRIAL_STEPS)[0]


def _first(rows: Rows) -> Mixture:
    """The floor, and one normal in its middle."""
    d, dtype = len(rows.whitening), rows.size.dtype
    alone = Mixture(jnp.ones(1, dtype), jnp.zeros((1, d), dtype), jnp.eye(d, dtype=dtype)[None])
    without_noise = rows._replace(blocks=rows.blocks._replace(noise=None))
    slots = jax.tree.map(lambda x: x.repeat(SLOTS, axis=0), _fitted(alone, without_noise))
    mass = jnp.zeros(SLOTS, dtype).at[:2].set(0.5)
    return Mixture(mass, slots.loc, slots.covariance.at[1:].divide(FLOOR_WIDTH**2))


def search(rows: Rows) -> Trial:
    """The mixtures on the path, along a first axis. Unused places score minus infinity."""
    first = _first(rows)
    balls = find_balls(pick(first, FLOOR), rows)

    def advance(state: _State) -> tuple[_State, Array]:
        last = pick(state.path, state.length - 1)
        moves = [
            lambda: first,
            lambda: with_birth(last.mixture, balls, rows),
            lambda: with_merger(last.mixture, last.score, rows),
        ]
        move = jnp.where(state.length == 0, 0, jnp.where(state.growing, 1, 2))
        mixture = _fitted(jax.lax.switch(move, moves), rows)
        trial, count = Trial(mixture, scored(mixture, rows)), mixture.normals.sum()
        improved = (trial.score.bic > last.score.bic + 1) | (state.length == 0)
        growing = state.growing & improved & (count < SLOTS - 1) & (state.length < SLOTS)
        path = jax.tree.map(lambda all, x: all.at[state.length].set(x), state.path, trial)
        return _State(path, state.length + 1, growing), ~growing & (count <= 1)

    none = zeros_like_result(scored, first, rows)
    unused = Trial(first, none._replace(bic=none.bic - jnp.inf))
    blank = jax.tree.map(lambda x: x[None].repeat(_LONGEST_PATH, axis=0), unused)
    start = _State(blank, jnp.int32(0), jnp.bool_(True))
    return iterate(advance, start, _LONGEST_PATH, watch=lambda state: state.length).state.path
