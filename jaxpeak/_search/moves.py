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


class Proposal(NamedTuple):
    """Shares of the cells for each component and the background. An empty row is absent."""

    allocated: Array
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
    both = jnp.stack(
        [
            shares,
            jnp.where(summary.observed, fitted, 0),
        ]
    )
    cumulative = jnp.pad(jnp.cumsum(summary.size * both, axis=1), ((0, 0), (1, 0)))
    seen, expected = cumulative[:, stops] - cumulative[:, starts]
    expected += 0.1  # So that one value in an empty stretch is no overwhelming excess.
    ratio = jnp.maximum(seen / expected, 1)
    best = jnp.argmax(expected * (ratio * jnp.log(ratio) - ratio + 1))
    window = (index >= jnp.asarray(starts)[best]) & (index < jnp.asarray(stops)[best])
    return jnp.where(window, jnp.maximum(1 - 1 / ratio[best], _SEED_SHARE), 0)


def proposals(
    summary: Summary, structure: Structure, fitted: Array, allocated: Array, forms: bool
) -> Proposal:
    """All moves from one fitted model, stacked."""
    active, free_form, shares = structure.active, structure.free_form, summary.shares
    slots, nothing, width = jnp.arange(active.size), jnp.zeros_like(shares), summary.cells.width
    leftover, mass = allocated[-1], allocated[:-1].sum(axis=1)
    same = Proposal(
        jnp.where(structure.present[:, None], allocated, 0),
        active & False,
        free_form,
        jnp.array(False),
        jnp.array(True),
    )

    def best(priority: Array, among: Array) -> Array:
        return among & (slots == jnp.argmax(jnp.where(among, priority, -1)))

    def part(which: Array) -> Array:
        return which.astype(shares.dtype) @ allocated[:-1]

    overlap = overlaps(fitted[:-1], width)
    vacancy, main = best(mass, ~active), best(mass, active)
    neighbour = best(
        main.astype(mass.dtype) @ overlap * jnp.sqrt(mass) + 1e-3 * mass, active & ~main
    )

    # The main component's denser half and the rest, which share its middle third.
    whole = part(main)
    upper, crowding = whole * jnp.clip(3 * _levels(whole) - 1, 0, 1), divide(whole, width)
    loose = jnp.where(crowding @ upper > crowding @ (whole - upper), whole - upper, upper)

    # A normal at the top of the main component, and new neighbours for the rest on either side.
    density = divide(main.astype(shares.dtype) @ fitted[:-1], width)
    touches = neighbour & (main.astype(mass.dtype) @ overlap > 0.05)
    pool = part(main | touches) + leftover
    top = jnp.minimum(pool, 1.2 * density**2 / density.max() * width)
    rest, above = (
        (pool - top) * (1 - density / density.max()),
        jnp.arange(shares.size) > jnp.argmax(density),
    )
    larger = jnp.where(above == (2 * rest @ above.astype(rest.dtype) > rest.sum()), rest, 0)
    beside = jnp.where(touches.any(), touches, vacancy)
    peeled = same.with_background(nothing).give(main, top, False).give(beside, larger, forms)

    taken = _excess(summary, fitted.sum(axis=0))
    thinned = same._replace(allocated=same.allocated * (1 - taken)[None])
    added = thinned.give(vacancy, shares * taken, False)
    # Of a background, a component can take the place of the part that no peak covers.
    uncovered = leftover * divide(fitted[-1], fitted.sum(axis=0))
    without_background = same.with_background(nothing)
    seeded = leftover + _SEED_SHARE * shares
    closeness = jnp.where(mass[:, None] <= mass[None], overlap * mass[:, None] ** 0.25, 0)
    lighter = best(closeness.max(axis=1), active) & (closeness.max() > 0)
    heavier = best(lighter.astype(mass.dtype) @ closeness, active & ~lighter) & lighter.any()
    lowest = best(divide(1, divide(fitted[:-1], width[None]).max(axis=1)), active)

    room, some = vacancy.any(), active.any()
    replaced = without_background.give(vacancy, uncovered, False)
    replaced = replaced.only_if(room & (uncovered.sum() * summary.size > 2))
    merged = same.give(heavier, part(lighter | heavier), forms).give(lighter, nothing)
    further = best(mass, ~active & ~beside)
    # Likely winners come first, to end the losers early.
    moves = [
        added.only_if(room),
        replaced,
        same.give(main, whole - loose, False).give(vacancy, loose, False).only_if(room & some),
        peeled.only_if(beside.any() & some),
        peeled.give(further, rest - larger, False).only_if(further.any() & some),
        same.with_background(jnp.where(structure.present[-1], 0, seeded)).only_if(some),
        same.give(lowest, nothing).with_background(seeded + part(lowest)).only_if(some),
        merged._replace(
            symmetric=~same.symmetric
        ),  # With nothing to merge, it fits the model itself.
    ]
    if forms:
        all_free = added._replace(restart=vacancy | ~free_form, free_form=active | vacancy)
        moves += [
            same.give(main, part(main), ~free_form).only_if(some),
            same.give(neighbour, part(neighbour), ~free_form).only_if(neighbour.any()),
            replaced.give(vacancy, uncovered, True),
            all_free._replace(symmetric=~same.symmetric),
        ]
    return jax.tree.map(lambda *rows: jnp.stack(rows), *moves)
