"""EM for the mixture: its M-step, one whole step, and the loop that runs it to convergence.

`em_step` takes a mixture and the rows, and gives a better mixture. `run_em` repeats any such
update, with momentum. The manual explains it in docs/multivariate.md, under "Method".

A mixture has a fixed number of places for components, called slots. One holds the floor, a wide
Cauchy that takes the far outliers, and the others hold normals. A tied value stands for a small
interval, its cell. Its variance is added to the scatter, so that no normal can collapse onto a tie.
The frame is the coordinates of the fit, in which the rows are centred and whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.mixture import FLOOR, Distances, EStep, Mixture, cell_variances
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root, positive_inverse
from jaxpeak._numerics.loop import all_finite, iterate
from jaxpeak._runtime.arrays import TINY, Array, Index, Numeric, divide, pick, round_off, select

# The floor is this many times as wide as a Cauchy fitted to all rows, so it cannot pass for a peak.
FLOOR_WIDTH = 2.5


class Moments(NamedTuple):
    """Weighted sums over the rows, for each component and about its centre."""

    total: Array  # (slots,): the sum of the weights.
    first: Array  # (slots, d): the sum of the deviations from the centre.
    second: Array  # (slots, d, d): the sum of their outer products.
    cells: Array  # (slots, d): the sum of the variances of the ties' cells, by column.


def moments(weight: Array, deviation: Array, block: RowBlock) -> Moments:
    """Return one block's sums, from weights (slots, rows) and deviations (slots, d, rows)."""
    weighted = weight[:, None] * deviation
    second = jnp.einsum("kan,kbn->kab", weighted, deviation)
    return Moments(
        total=weight.sum(axis=1),
        first=weighted.sum(axis=2),
        second=second,
        cells=weight @ cell_variances(block).T,
    )


def with_ridge(covariance: Array) -> Array:
    """Return covariances (slots, d, d), made symmetric and positive definite despite round-off."""
    identity = jnp.eye(covariance.shape[-1], dtype=covariance.dtype)[None]
    ridge = identity * (round_off(covariance.dtype) * covariance + TINY)
    return (covariance + covariance.mT) / 2 + ridge


def normals_with_moments(sums: Moments, centres: Array, rows: BlockedRows) -> Mixture:
    """Return the normals that have these moments about `centres` (slots, d).

    A component with too few rows for a covariance gets no mass.
    """
    d = centres.shape[1]
    count = sums.total * rows.size
    shift = divide(sums.first, sums.total[:, None])
    # The last term moves the scatter from the old centre to the new mean.
    scatter = sums.second + rows.in_frame(sums.cells) - shift[:, None] * sums.first[..., None]
    enough = count > d + 2
    # One row less is counted, as in the unbiased sample covariance.
    covariance = divide(scatter, (sums.total - 1 / rows.size)[:, None, None])
    covariance = jnp.where(enough[:, None, None], covariance, jnp.eye(d, dtype=shift.dtype)[None])
    return Mixture(jnp.where(enough, sums.total, 0), centres + shift, with_ridge(covariance))


def scores(
    weight: Array, found: Distances, rows: BlockedRows, block: RowBlock
) -> tuple[Array, ...]:
    """Return the weighted sums that `deconvolved` needs, or nothing if no errors are known.

    They are the sums of the rows' precisions (slots, d, d), of the scores of loc (slots, d), and of
    those scores' outer products (slots, d, d).
    """
    if block.noise is None:
        return ()
    score = jnp.einsum("kabn,kbn->kan", found.precision, found.deviation)
    by_column = jnp.einsum("kabn,bj->kajn", found.precision, rows.whitening)
    # A value varies within its cell, which adds to the expected outer product of its score.
    of_cells = by_column * (weight[:, None] * cell_variances(block)[None])[:, None]
    sums = moments(weight, score, block)
    squares = sums.second + jnp.einsum("kajn,kbjn->kab", of_cells, by_column)
    return jnp.einsum("kabn,kn->kab", found.precision, weight), sums.first, squares


def deconvolved(old: Mixture, roots: Array, sums: tuple[Array, ...], rows: BlockedRows) -> Mixture:
    """Return the normals after one Fisher scoring step that takes out the known errors.

    `sums` come from `scores`, and `roots` are the inverse Cholesky factors of the old covariances.
    EM's own step would crawl where the errors outweigh the scatter. As in `normals_with_moments`,
    one row less is counted, which also keeps a covariance off zero.
    """
    precision, first, squares = sums
    inverse = jax.vmap(positive_inverse)(with_ridge(precision))
    # `ratio` is the scatter seen over the scatter expected, and is the identity at the solution.
    # `stretch` is its square root to first order. Applied on both sides, it cannot make a variance
    # negative, as an additive step could.
    ratio = inverse @ (squares + roots.mT @ roots / rows.size)
    stretch = (ratio + jnp.eye(first.shape[1], dtype=ratio.dtype)[None]) / 2
    loc = old.loc + jnp.einsum("kab,kb->ka", inverse, first)
    return Mixture(old.mass, loc, with_ridge(stretch @ old.covariance @ stretch.mT))


def m_step(
    old: Mixture, roots: Array, sums: Moments, score_sums: tuple[Array, ...], rows: BlockedRows
) -> Mixture:
    """Return the normals that suit these `moments` and, with known errors, these `scores`."""
    new = normals_with_moments(sums, old.loc, rows)
    if not score_sums:
        return new
    without_errors = deconvolved(old, roots, score_sums, rows)._replace(mass=new.mass)
    return jax.vmap(select)(new.mass > 0, without_errors, new)


def em_step(old: Mixture, rows: BlockedRows) -> Mixture:
    """Return the mixture after one E-step and one M-step over all rows.

    The floor's mass is the sum of its responsibilities, but its centre and covariance are those of
    a Cauchy fitted to all rows alike.
    """
    e_step = EStep(old, rows)
    is_floor = jnp.arange(len(old.mass)) == FLOOR

    def of_block(block: RowBlock) -> tuple[Moments, Array, tuple[Array, ...]]:
        """Return the E-step's sums for one block: the moments, the floor's mass and the scores."""
        found, responsibility, _ = e_step(block)
        # The factor undoes the floor's widening, which gives distances from the fitted Cauchy. The
        # textbook's numerator, d + 1, cancels when the sums are divided by their total.
        cauchy_weight = 1 / (1 + FLOOR_WIDTH**2 * found.squared[FLOOR])
        weight = (
            jnp.where(is_floor[:, None], cauchy_weight[None], responsibility) * block.weight[None]
        )
        sums = moments(weight, found.deviation, block)
        floor_mass = responsibility[FLOOR] @ block.weight
        return sums, floor_mass, scores(weight, found, rows, block)

    sums, floor_mass, score_sums = rows.total(of_block)

    # The M-step fits the floor first, and then the normals.
    floor_moments = jax.tree.map(lambda x: x[FLOOR, None] / sums.total[FLOOR], sums)
    cauchy = pick(normals_with_moments(floor_moments, old.loc[FLOOR, None], rows), 0)
    # Half a row keeps the floor from vanishing.
    floor = Mixture(floor_mass + 0.5 / rows.size, cauchy.loc, FLOOR_WIDTH**2 * cauchy.covariance)
    new = m_step(old, e_step.roots, sums, score_sums, rows).with_component(FLOOR, floor)
    return new._replace(mass=new.mass / new.mass.sum())


def change(old: Mixture, new: Mixture, roots: Array) -> Array:
    """Return the step from `old` to `new`, as (slots, parameters).

    It is measured in standard errors of a single row, so it is the same in any frame. `roots` are
    the inverse Cholesky factors of the new covariances.
    """
    shift = jnp.einsum("kab,kb->ka", roots, new.loc - old.loc)
    stretch = (roots @ (new.covariance - old.covariance) @ roots.mT).reshape(len(shift), -1) / 2
    growth = divide(new.mass - old.mass, new.mass)[:, None]
    return jnp.sqrt(new.mass)[:, None] * jnp.concatenate([growth, shift, stretch], axis=1)


class _MomentumState(NamedTuple):
    """What `run_em` carries from one step to the next."""

    mixture: Mixture
    previous: Mixture
    streak: Array  # The number of steps since the momentum was last dropped.
    move: Array  # (slots,): the largest change in the last step.


def run_em(
    update: Callable[[Mixture], Mixture], start: Mixture, tol: Numeric, max_iter: Index
) -> tuple[Mixture, Array]:
    """Return the fixed point of `update`, and the size of each slot's last step (slots,).

    EM is sped up by momentum, which restarts when it opposes EM's own step (O'Donoghue & Candès,
    2015). The loop ends when no step exceeds `tol`, or when even a plain step is not finite.
    """

    def step(state: _MomentumState) -> tuple[_MomentumState, Array]:
        now = state.mixture
        # This is Nesterov's schedule.
        momentum = state.streak / (state.streak + 3)
        ahead = jax.tree.map(lambda x, y: x + momentum * (x - y), now, state.previous)
        # Momentum may at most halve a mass, so that it cannot empty a slot.
        ahead = ahead._replace(mass=jnp.maximum(ahead.mass, now.mass / 2))
        new = update(ahead)
        roots = jax.vmap(inverse_root)(new.covariance)
        em_change = change(ahead, new, roots)
        total_change = change(now, new, roots)
        is_finite = all_finite(em_change)
        keeps_momentum = is_finite & (jnp.sum(em_change * total_change) > 0)
        streak = jnp.where(keeps_momentum, state.streak + 1, 0)
        move = jnp.where(
            is_finite, jnp.maximum(jnp.abs(em_change), jnp.abs(total_change)).max(axis=1), jnp.inf
        )
        ended = (move.max() < tol) | (~is_finite & (state.streak == 0))
        mixture = select(is_finite, new, now)
        return _MomentumState(mixture=mixture, previous=now, streak=streak, move=move), ended

    first = _MomentumState(
        mixture=start,
        previous=start,
        streak=jnp.zeros_like(start.mass[0]),
        move=jnp.zeros_like(start.mass),
    )
    # `step` deals with non-finite values itself, so the loop watches a count that stays finite.
    end = iterate(step, first, max_iter, watch=lambda state: state.streak).state
    return end.mixture, end.move
