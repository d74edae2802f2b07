"""The search for mixtures: up by births while BIC improves, then down by mergers to one normal.

`search` takes a sample of the rows, and gives every mixture on that path with its score. The manual
explains it in docs/multivariate.md, under "Method".

A mixture has a fixed number of places for components, called slots. One holds the floor, a wide
Cauchy that takes the far outliers, and the others hold normals. A birth adds a normal, and a merger
pools two components. A hill is a group of rows with one summit, which need not be normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import entr

from jaxpeak._multivariate.em import (
    FLOOR_WIDTH,
    Moments,
    em_step,
    moments,
    normals_with_moments,
    run_em,
    with_ridge,
)
from jaxpeak._multivariate.mixture import (
    FLOOR,
    SLOTS,
    EStep,
    Mixture,
    distances,
    log_diagonal,
    log_normal,
    posterior,
)
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._numerics.loop import iterate
from jaxpeak._runtime.arrays import Array, Numeric, divide, largest, pick, zeros_like_result

# How mixtures are compared: by BIC, less a cost for components that overlap.

# This share of the responsibilities' entropy is charged. With none, a large sample's skewed hill is
# cut into pieces; with all, as in ICL, a cluster inside a dense field is lost. The search, and the
# choice of the tallest peak, lean to the cluster.
OVERLAP_COST = 0.3
# Any other choice of peak leans to the whole hill, and so charges a larger share.
OVERLAP_COST_OF_HILLS = 0.45


class Score(NamedTuple):
    """How well a mixture fits the rows, and how much its components overlap."""

    bic: Array  # It is on the scale of a log-likelihood, so higher is better.
    entropy: Array  # The entropy of the responsibilities, summed over the rows.
    shared: Array  # (slots, slots): the sums of the products of the responsibilities.

    def icl(self, cost: Numeric = OVERLAP_COST) -> Array:
        """Return the BIC less the share `cost` of the entropy. With all of it, this is ICL."""
        return self.bic - cost * self.entropy


def penalty(mass: Array, rows: BlockedRows) -> Array:
    """Return the BIC penalty of a normal of each mass, or zero for a free slot.

    It counts the normal's own rows, with Hurvich & Tsai's factor for few of them. A light normal
    also pays for the many places at which a chance clump could have been found.
    """
    d = len(rows.whitening)
    count = jnp.maximum(mass * rows.size, d + 3)
    # BIC charges log(count) / 2 for each of a normal's (d + 1) (d + 2) / 2 parameters.
    cost = (d + 1) * (d + 2) / 4 * jnp.log(count) * count / (count - d - 2)
    return jnp.where(mass > 0, cost + jnp.log(rows.size / count), 0)


def row_scores(responsibility: Array, log_density: Array, cost: Numeric = OVERLAP_COST) -> Array:
    """Return each row's log-density less its cost of overlap, as (rows,)."""
    return log_density - cost * entr(responsibility).sum(axis=0)


def scored(mixture: Mixture, rows: BlockedRows) -> Score:
    """Return the mixture's score. Its BIC is minus infinity if it is broken or has no normal."""
    e_step = EStep(mixture, rows)

    def of_block(block: RowBlock) -> tuple[Array, Array]:
        _, responsibility, log_density = e_step(block)
        both = jnp.stack([log_density, entr(responsibility).sum(axis=0)])
        return both @ block.weight, (responsibility * block.weight[None]) @ responsibility.T

    means, shared = rows.total(of_block)
    cost = penalty(jnp.where(mixture.normals, mixture.mass, 0), rows).sum()
    bic = rows.size * means[0] - cost
    entropy = rows.size * means[1]
    sound = jnp.isfinite(bic + entropy) & mixture.normals.any()
    return Score(jnp.where(sound, bic, -jnp.inf), jnp.where(sound, entropy, 0), shared)


# The two moves of the search: a component more, and a component less.

# A new component starts from a ball, which is the nearest neighbours of one row. Balls are centred
# on this many rows, so that a group of 1% is all but sure to hold one.
_BALL_CENTRES = 512
# Balls come in several sizes, which hold about these shares of the rows.
_BALL_SHARES = (1 / 2, 1 / 8, 1 / 32, 1 / 128)
# This many balls of each size are tried for a birth.
_TRIED_PER_SIZE = 4
# This many rows stand for a ball, beyond two for each column.
_BALL_ROWS = 12
# The candidates for a birth get this many steps of their own EM.
_BIRTH_STEPS = 10


class Balls(NamedTuple):
    """Neighbourhoods from which a component may start, along the first axis."""

    normals: Mixture  # The normal that is fitted to each ball's rows.
    members: Array  # (balls, rows of a ball): the indices of those rows.
    log_height: Array  # (balls,): the log of each normal's height, up to a constant.


def find_balls(floor: Mixture, rows: BlockedRows) -> Balls:
    """Return a ball of each size about each centre, with distances in the floor's metric.

    The rows are shuffled, so the nearest few among the first m stand for a share of them all.
    """
    all_rows = jax.tree.map(lambda x: jnp.concatenate(x, axis=-1), rows.blocks._replace(noise=None))
    d, n = all_rows.values.shape
    z = inverse_root(floor.covariance) @ (all_rows.values - floor.loc[:, None])
    ball_rows = 2 * d + _BALL_ROWS
    # The first rows are the centres. If too few have weight, they are used more than once.
    centres = jnp.arange(_BALL_CENTRES) % jnp.maximum(jnp.sum(all_rows.weight > 0), 1)
    reach = min(round(ball_rows / _BALL_SHARES[-1]), n)
    squared_distance = sum((x[centres, None] - x[None, :reach]) ** 2 for x in z)
    closeness = jnp.where(all_rows.weight[None, :reach] > 0, -squared_distance, -jnp.inf)

    def ball(members: Array, pool_weight: Array) -> Mixture:
        """Return the normal of these rows, which were picked from rows of weight `pool_weight`."""
        block = jax.tree.map(lambda x: x[..., members], all_rows)
        centre = block.values[:, 0]
        weight = block.weight / block.weight.sum()
        sums = moments(weight[None], (block.values - centre[:, None])[None], block)
        normal = pick(normals_with_moments(sums, centre[None], rows), 0)
        return normal._replace(mass=jnp.minimum(block.weight.sum() / pool_weight, _BALL_SHARES[0]))

    # A ball holds the `ball_rows` nearest of the first m rows, its pool, so m sets its share.
    pool_sizes = [round(ball_rows / share) for share in _BALL_SHARES]
    members = jnp.concatenate(
        [jax.vmap(lambda x: largest(x, ball_rows))(closeness[:, :m]) for m in pool_sizes]
    )
    pool_weight = jnp.repeat(
        jnp.stack([all_rows.weight[:m].sum() for m in pool_sizes]), _BALL_CENTRES
    )
    normals = jax.vmap(ball)(members, pool_weight)
    log_roots = log_diagonal(jax.vmap(inverse_root)(normals.covariance))
    return Balls(normals, members, jnp.nan_to_num(jnp.log(normals.mass) + log_roots, nan=-jnp.inf))


def with_birth(mixture: Mixture, balls: Balls, rows: BlockedRows) -> Mixture:
    """Return the mixture with one more normal, in a free slot.

    This is greedy EM (Verbeek, Vlassis & Kröse, 2003): several candidates are fitted while the rest
    of the mixture is held, and the one that gains most is added.
    """
    e_step = EStep(mixture, rows)
    # This is each row's log-density under the present mixture, as (blocks, rows).
    log_rest = jax.lax.map(lambda block: e_step(block)[2], rows.blocks)

    # In each group of balls, start from the one that most exceeds the present fit.
    weights = rows.blocks.weight.ravel()[balls.members]
    fitted = divide((weights * log_rest.ravel()[balls.members]).sum(axis=1), weights.sum(axis=1))
    excess = balls.log_height - fitted
    groups = excess.reshape(len(_BALL_SHARES) * _TRIED_PER_SIZE, -1)
    starts = pick(balls.normals, groups.argmax(axis=1) + groups.shape[1] * jnp.arange(len(groups)))

    def step(new: Mixture, _: None) -> tuple[Mixture, Array]:
        """Return the candidates after a step of EM, and what each scored before it."""
        roots = jax.vmap(inverse_root)(new.covariance)

        def of_block(block: RowBlock, log_rest: Array) -> tuple[Moments, Array]:
            """Return each candidate's weighted moments and its score, from an E-step on a block."""
            # The rows' measurement errors are ignored here. The EM after a birth allows for them.
            # `found` has the squared distances, and the log of the root of each precision's
            # determinant, which together give a normal's log-density.
            found = distances(new, roots, rows, block._replace(noise=None))
            mass = new.mass[:, None]
            own = jnp.log(mass) + log_normal(found.squared, found.log_root, len(block.values))
            # Each candidate forms a mixture of two parts: itself, and all of the present mixture.
            shares, log_density = posterior(jnp.stack([own, jnp.log1p(-mass) + log_rest[None]]))
            sums = moments(shares[0] * block.weight[None], found.deviation, block)
            return sums, row_scores(shares, log_density) @ block.weight

        sums, score = rows.total(of_block, log_rest)
        new = normals_with_moments(sums, new.loc, rows)
        gain = jnp.where(new.mass > 0, rows.size * score - penalty(new.mass, rows), -jnp.inf)
        # The rest keeps one row's mass, so that its logarithm stays finite.
        return new._replace(mass=jnp.minimum(new.mass, 1 - 1 / rows.size)), gain

    candidates, gains = jax.lax.scan(step, starts, length=_BIRTH_STEPS)
    born = pick(candidates, jnp.nanargmax(gains[-1]))
    rest = mixture._replace(mass=mixture.mass * (1 - born.mass))
    free_slot = mixture.mass.argmin()
    return rest.with_component(free_slot, born)


def with_merger(mixture: Mixture, score: Score, rows: BlockedRows) -> Mixture:
    """Return the best mixture that has one normal less.

    Each normal is tried, pooled with the normal or the floor that shares most of its rows.
    """
    slots = jnp.arange(len(mixture.mass))
    partners = jnp.where(slots[:, None] == slots[None], -1, score.shared).argmax(axis=1)

    def merged(slot: Array) -> Mixture:
        """Return the mixture with this slot pooled into its partner."""
        partner = partners[slot]
        pair = pick(mixture, jnp.stack([slot, partner])).pooled()
        covariance = with_ridge(pair.covariance[None])[0]
        # The floor takes only the mass. The pooled moments then go to the freed slot, unused.
        target = jnp.where(partner == FLOOR, slot, partner)
        return Mixture(
            mixture.mass.at[partner].set(pair.mass).at[slot].set(0),  # type: ignore[union-attr]
            mixture.loc.at[target].set(pair.loc),  # type: ignore[union-attr]
            mixture.covariance.at[target].set(covariance),  # type: ignore[union-attr]
        )

    def icl(slot: Array) -> Array:
        unused = jnp.full_like(score.bic, -jnp.inf)
        return jax.lax.cond(
            mixture.normals[slot], lambda: scored(merged(slot), rows).icl(), lambda: unused
        )

    return merged(jax.lax.map(icl, slots).argmax())


# The path of the search: up by births while BIC improves, and down by mergers to one component.

# A trial's EM ends when a step is under this share of a standard error.
_TRIAL_TOL_STDERRS = 0.1
# Otherwise it ends after this many steps.
_TRIAL_STEPS = 40
# The path has room for a birth into every slot, and a merger out of each.
_LONGEST_PATH = 2 * SLOTS


class MixtureTrial(NamedTuple):
    """A fitted mixture and its score, or a whole path of them along a first axis."""

    mixture: Mixture
    score: Score


class _PathState(NamedTuple):
    path: MixtureTrial
    length: Array  # The number of mixtures on the path so far.
    growing: Array  # Whether the next move is a birth, and not a merger.


def _fitted(start: Mixture, rows: BlockedRows) -> Mixture:
    """Return the mixture after a trial's short run of EM."""
    tol = _TRIAL_TOL_STDERRS / jnp.sqrt(rows.size)
    return run_em(lambda old: em_step(old, rows), start, tol, _TRIAL_STEPS)[0]


def _first(rows: BlockedRows) -> Mixture:
    """Return the mixture that the path starts from: the floor, and one normal in its middle."""
    d = len(rows.whitening)
    dtype = rows.size.dtype
    # A mixture of one slot is the floor alone. Once fitted, it is copied into every slot, and the
    # normals' copies are narrowed back to the Cauchy's own width.
    alone = Mixture(jnp.ones(1, dtype), jnp.zeros((1, d), dtype), jnp.eye(d, dtype=dtype)[None])
    without_noise = rows._replace(blocks=rows.blocks._replace(noise=None))
    slots = jax.tree.map(lambda x: x.repeat(SLOTS, axis=0), _fitted(alone, without_noise))
    mass = jnp.zeros(SLOTS, dtype).at[:2].set(0.5)
    return Mixture(mass, slots.loc, slots.covariance.at[1:].divide(FLOOR_WIDTH**2))


def search(rows: BlockedRows) -> MixtureTrial:
    """Return the mixtures on the path, along a first axis. Unused places score minus infinity."""
    first = _first(rows)
    balls = find_balls(pick(first, FLOOR), rows)

    def advance(state: _PathState) -> tuple[_PathState, Array]:
        """Return the path with one more mixture, and whether the search has ended."""
        last = pick(state.path, state.length - 1)
        moves = [
            lambda: first,
            lambda: with_birth(last.mixture, balls, rows),
            lambda: with_merger(last.mixture, last.score, rows),
        ]
        move = jnp.where(state.length == 0, 0, jnp.where(state.growing, 1, 2))
        mixture = _fitted(jax.lax.switch(move, moves), rows)
        trial = MixtureTrial(mixture, scored(mixture, rows))
        n_normals = mixture.normals.sum()
        # Births go on while each gains more than one unit of log-likelihood in BIC.
        improved = (trial.score.bic > last.score.bic + 1) | (state.length == 0)
        growing = state.growing & improved & (n_normals < SLOTS - 1) & (state.length < SLOTS)
        path = jax.tree.map(lambda past, x: past.at[state.length].set(x), state.path, trial)
        return _PathState(path, state.length + 1, growing), ~growing & (n_normals <= 1)

    # A compiled loop needs arrays of fixed size, so the path starts out full of unused places.
    zero_score = zeros_like_result(scored, first, rows)
    unused = MixtureTrial(first, zero_score._replace(bic=zero_score.bic - jnp.inf))
    blank = jax.tree.map(lambda x: x[None].repeat(_LONGEST_PATH, axis=0), unused)
    start = _PathState(blank, jnp.int32(0), jnp.bool_(True))
    return iterate(advance, start, _LONGEST_PATH, watch=lambda state: state.length).state.path
