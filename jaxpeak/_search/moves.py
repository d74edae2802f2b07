"""The changes to a model that each round of the search tries. Each is a new split of the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.summarising.summary import Summary
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._search.model import Structure
from jaxpeak._search.overlap import overlaps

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
    upper, density = whole * jnp.clip(3 * _levels(whole) - 1, 0, 1), divide(whole, width)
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
    active, free_form, shares = structure.active, structure.free_form, summary.shares
    nothing, width = jnp.zeros_like(shares), summary.cells.width
    leftover, mass = allocated[-1], allocated[:-1].sum(axis=1)
    allocated = jnp.where(structure.present[:, None], allocated, 0)
    same = Proposal(allocated, active & False, free_form, jnp.array(False), jnp.array(True))
    without_background = same.with_background(nothing)

    overlap, densities = overlaps(fitted[:-1], width), divide(fitted[:-1], width[None])
    vacancy, main = _best(mass, ~active), _best(mass, active)
    with_main, room, some = main.astype(mass.dtype) @ overlap, vacancy.any(), active.any()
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
    further, pool = _best(mass, ~active & ~beside), same.part(main | touches) + leftover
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
