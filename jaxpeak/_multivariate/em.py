"""EM for the mixture, and the loop that runs it to rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.mixture import FLOOR, Distances, EStep, Mixture, cell_variances
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root, positive_inverse
from jaxpeak._numerics.loop import all_finite, iterate
from jaxpeak._runtime.arrays import TINY, Array, divide, pick, round_off, select

# The floor is this many times as wide as a Cauchy fitted to all rows, so it cannot pass for a peak.
FLOOR_WIDTH = 2.5


class Moments(NamedTuple):
    """Weighted sums over the rows, for each component and about its centre."""

    total: Array
    first: Array
    second: Array
    cells: Array


def moments(weight: Array, deviation: Array, block: RowBlock) -> Moments:
    weighted = weight[:, None] * deviation
    second = jnp.einsum("kan,kbn->kab", weighted, deviation)
    return Moments(
        weight.sum(axis=1), weighted.sum(axis=2), second, weight @ cell_variances(block).T
    )


def with_ridge(covariance: Array) -> Array:
    """Symmetric, and positive despite round-off."""
    identity = jnp.eye(covariance.shape[-1], dtype=covariance.dtype)[None]
    ridge = identity * (round_off(covariance.dtype) * covariance + TINY)
    return (covariance + covariance.mT) / 2 + ridge


def normals_with_moments(sums: Moments, centres: Array, rows: BlockedRows) -> Mixture:
    """The normals with these moments. One with too few rows for a covariance gets no mass."""
    d = centres.shape[1]
    count = sums.total * rows.size
    shift = divide(sums.first, sums.total[:, None])
    scatter = sums.second + rows.in_frame(sums.cells) - shift[:, None] * sums.first[..., None]
    enough = count > d + 2
    covariance = divide(scatter, (sums.total - 1 / rows.size)[:, None, None])
    covariance = jnp.where(enough[:, None, None], covariance, jnp.eye(d, dtype=shift.dtype)[None])
    return Mixture(jnp.where(enough, sums.total, 0), centres + shift, with_ridge(covariance))


def scores(
    weight: Array, found: Distances, rows: BlockedRows, block: RowBlock
) -> tuple[Array, ...]:
    """With known errors: the sums of the precisions, of the scores of loc, and of their squares."""
    if block.noise is None:
        return ()
    score = jnp.einsum("kabn,kbn->kan", found.precision, found.deviation)
    by_column = jnp.einsum("kabn,bj->kajn", found.precision, rows.whitening)
    of_cells = by_column * (weight[:, None] * cell_variances(block)[None])[:, None]
    sums = moments(weight, score, block)
    squares = sums.second + jnp.einsum("kajn,kbjn->kab", of_cells, by_column)
    return jnp.einsum("kabn,kn->kab", found.precision, weight), sums.first, squares


def deconvolved(old: Mixture, roots: Array, sums: tuple[Array, ...], rows: BlockedRows) -> Mixture:
    """A scoring step. EM's own would crawl where the errors outweigh the scatter.

    As in `normals_with_moments`, one row less is counted, which also keeps a covariance off zero.
    """
    precision, first, squares = sums
    inverse = jax.vmap(positive_inverse)(with_ridge(precision))
    ratio = inverse @ (squares + roots.mT @ roots / rows.size)
    stretch = (ratio + jnp.eye(first.shape[1], dtype=ratio.dtype)[None]) / 2
    loc = old.loc + jnp.einsum("kab,kb->ka", inverse, first)
    return Mixture(old.mass, loc, with_ridge(stretch @ old.covariance @ stretch.mT))


def m_step(
    old: Mixture, roots: Array, sums: Moments, of_errors: tuple[Array, ...], rows: BlockedRows
) -> Mixture:
    """Return the normals that suit these `moments` and, with known errors, these `scores`."""
    new = normals_with_moments(sums, old.loc, rows)
    if not of_errors:
        return new
    exact = deconvolved(old, roots, of_errors, rows)._replace(mass=new.mass)
    return jax.vmap(select)(new.mass > 0, exact, new)


def em_step(old: Mixture, rows: BlockedRows) -> Mixture:
    """The floor's mass is its responsibilities', but its form is fitted to all rows alike."""
    e_step = EStep(old, rows)
    is_floor = jnp.arange(len(old.mass)) == FLOOR

    def of_block(block: RowBlock) -> tuple[Moments, Array, tuple[Array, ...]]:
        found, responsibility, _ = e_step(block)
        as_cauchy = 1 / (1 + FLOOR_WIDTH**2 * found.squared[FLOOR])
        weight = jnp.where(is_floor[:, None], as_cauchy[None], responsibility) * block.weight[None]
        sums = moments(weight, found.deviation, block)
        on_floor = responsibility[FLOOR] @ block.weight
        return sums, on_floor, scores(weight, found, rows, block)

    sums, on_floor, of_errors = rows.total(of_block)
    of_floor = jax.tree.map(lambda x: x[FLOOR, None] / sums.total[FLOOR], sums)
    cauchy = pick(normals_with_moments(of_floor, old.loc[FLOOR, None], rows), 0)
    # Half a row keeps the floor from vanishing.
    floor = Mixture(on_floor + 0.5 / rows.size, cauchy.loc, FLOOR_WIDTH**2 * cauchy.covariance)
    new = m_step(old, e_step.roots, sums, of_errors, rows).with_component(FLOOR, floor)
    return new._replace(mass=new.mass / new.mass.sum())


def change(old: Mixture, new: Mixture, roots: Array) -> Array:
    """(slots, parameters), in standard errors of a single row: the same in any frame."""
    shift = jnp.einsum("kab,kb->ka", roots, new.loc - old.loc)
    stretch = (roots @ (new.covariance - old.covariance) @ roots.mT).reshape(len(shift), -1) / 2
    growth = divide(new.mass - old.mass, new.mass)[:, None]
    return jnp.sqrt(new.mass)[:, None] * jnp.concatenate([growth, shift, stretch], axis=1)


class _MomentumState(NamedTuple):
    mixture: Mixture
    previous: Mixture
    streak: Array  # Steps since the momentum was last dropped.
    move: Array  # (slots,): the largest change in the last step.


def run_em(
    update: Callable[[Mixture], Mixture], start: Mixture, tol: Array, max_iter: Array
) -> tuple[Mixture, Array]:
    """The mixture and each slot's last move, by restarted momentum (O'Donoghue & Candès, 2015)."""

    def step(state: _MomentumState) -> tuple[_MomentumState, Array]:
        now = state.mixture
        momentum = state.streak / (state.streak + 3)
        ahead = jax.tree.map(lambda x, y: x + momentum * (x - y), now, state.previous)
        ahead = ahead._replace(mass=jnp.maximum(ahead.mass, now.mass / 2))
        new = update(ahead)
        roots = jax.vmap(inverse_root)(new.covariance)
        by_em = change(ahead, new, roots)
        in_all = change(now, new, roots)
        sound = all_finite(by_em)
        streak = jnp.where(sound & (jnp.sum(by_em * in_all) > 0), state.streak + 1, 0)
        move = jnp.where(sound, jnp.maximum(jnp.abs(by_em), jnp.abs(in_all)).max(axis=1), jnp.inf)
        ended = (move.max() < tol) | (~sound & (state.streak == 0))
        return _MomentumState(select(sound, new, now), now, streak, move), ended

    first = _MomentumState(start, start, jnp.zeros_like(start.mass[0]), jnp.zeros_like(start.mass))
    end = iterate(step, first, max_iter, watch=lambda state: state.streak).state
    return end.mixture, end.move
