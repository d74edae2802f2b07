"""The two moves of the search: a component more, and a component less."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import Moments, matching, moments, with_ridge
from jaxpeak._multivariate.mixture import (
    FLOOR,
    EStep,
    Mixture,
    distances,
    log_diagonal,
    log_normal,
    posterior,
)
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._multivariate.score import Score, penalty, row_scores, scored
from jaxpeak._numerics.arrays import Array, divide, largest, pick
from jaxpeak._numerics.elimination import inverse_root

# Balls are centred on this many rows, so that a group of 1% is all but sure to hold one.
_CENTRES = 512
# They hold about these shares of the rows; and this many of each size are tried for a birth.
_BALL_SHARES, _TRIED = (1 / 2, 1 / 8, 1 / 32, 1 / 128), 4
# The rows that stand for a ball, beyond two for each column; and the steps of a birth's own EM.
_BALL_ROWS, _BIRTH_STEPS = 12, 10


class Balls(NamedTuple):
    """Neighbourhoods from which a component may start, along the first axis."""

    normals: Mixture
    members: Array  # Indices of rows.
    log_height: Array


def find_balls(floor: Mixture, rows: Rows) -> Balls:
    """The rows are shuffled, so the nearest few among the first m stand for a share of them all."""
    flat = jax.tree.map(lambda x: jnp.concatenate(x, axis=-1), rows.blocks._replace(noise=None))
    d, n = flat.values.shape
    z = inverse_root(floor.covariance) @ (flat.values - floor.loc[:, None])
    size = 2 * d + _BALL_ROWS
    centres = jnp.arange(_CENTRES) % jnp.maximum(jnp.sum(flat.weight > 0), 1)
    reach = min(round(size / _BALL_SHARES[-1]), n)
    apart = sum((x[centres, None] - x[None, :reach]) ** 2 for x in z)
    closeness = jnp.where(flat.weight[None, :reach] > 0, -apart, -jnp.inf)

    def ball(members: Array, among: Array) -> Mixture:
        block = jax.tree.map(lambda x: x[..., members], flat)
        centre, weight = block.values[:, 0], block.weight / block.weight.sum()
        sums = moments(weight[None], (block.values - centre[:, None])[None], block)
        normal = pick(matching(sums, centre[None], rows), 0)
        return normal._replace(mass=jnp.minimum(block.weight.sum() / among, _BALL_SHARES[0]))

    firsts = [round(size / share) for share in _BALL_SHARES]
    members = jnp.concatenate(
        [jax.vmap(lambda x: largest(x, size))(closeness[:, :m]) for m in firsts]
    )
    among = jnp.repeat(jnp.stack([flat.weight[:m].sum() for m in firsts]), _CENTRES)
    normals = jax.vmap(ball)(members, among)
    log_roots = log_diagonal(jax.vmap(inverse_root)(normals.covariance))
    return Balls(normals, members, jnp.nan_to_num(jnp.log(normals.mass) + log_roots, nan=-jnp.inf))


def with_birth(mixture: Mixture, balls: Balls, rows: Rows) -> Mixture:
    """Greedy EM (Verbeek, Vlassis & Kröse, 2003): candidates are fitted while the rest is held."""
    e_step = EStep(mixture, rows)
    log_rest = jax.lax.map(lambda block: e_step(block)[2], rows.blocks)
    weights = rows.blocks.weight.ravel()[balls.members]
    fitted = divide((weights * log_rest.ravel()[balls.members]).sum(axis=1), weights.sum(axis=1))
    excess = balls.log_height - fitted
    groups = excess.reshape(len(_BALL_SHARES) * _TRIED, -1)
    starts = pick(balls.normals, groups.argmax(axis=1) + groups.shape[1] * jnp.arange(len(groups)))

    def step(new: Mixture, _: None) -> tuple[Mixture, Array]:
        roots = jax.vmap(inverse_root)(new.covariance)

        def of_block(block: Block, log_rest: Array) -> tuple[Moments, Array]:
            found, mass = distances(new, roots, rows, block._replace(noise=None)), new.mass[:, None]
            own = jnp.log(mass) + log_normal(found.squared, found.log_root, len(block.values))
            shares, log_density = posterior(jnp.stack([own, jnp.log1p(-mass) + log_rest[None]]))
            sums = moments(shares[0] * block.weight[None], found.deviation, block)
            return sums, row_scores(shares, log_density) @ block.weight

        sums, score = rows.total(of_block, log_rest)
        new = matching(sums, new.loc, rows)
        gain = jnp.where(new.mass > 0, rows.size * score - penalty(new.mass, rows), -jnp.inf)
        return new._replace(mass=jnp.minimum(new.mass, 1 - 1 / rows.size)), gain

    candidates, gains = jax.lax.scan(step, starts, length=_BIRTH_STEPS)
    born = pick(candidates, jnp.nanargmax(gains[-1]))
    rest, free = mixture._replace(mass=mixture.mass * (1 - born.mass)), mixture.mass.argmin()
    return rest.with_component(free, born)


def with_merger(mixture: Mixture, score: Score, rows: Rows) -> Mixture:
    """The best way to pool a component with the one, or the floor, that shares most of its rows."""
    slots = jnp.arange(len(mixture.mass))
    partners = jnp.where(slots[:, None] == slots[None], -1, score.shared).argmax(axis=1)

    def merged(slot: Array) -> Mixture:
        partner = partners[slot]
        pair = pick(mixture, jnp.stack([slot, partner])).pooled()
        target = jnp.where(partner == FLOOR, slot, partner)  # The floor keeps its form.
        return Mixture(
            mixture.mass.at[partner].set(pair.mass).at[slot].set(0),
            mixture.loc.at[target].set(pair.loc),
            mixture.covariance.at[target].set(with_ridge(pair.covariance[None])[0]),
        )

    def icl(slot: Array) -> Array:
        unused = jnp.full_like(score.bic, -jnp.inf)
        return jax.lax.cond(
            mixture.normals[slot], lambda: scored(merged(slot), rows).icl(), lambda: unused
        )

    return merged(jax.lax.map(icl, slots).argmax())
