"""The changes to a model that the search tries, each a new split of the data."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeak._arrays import Array, divide, select
from jaxpeak._auto.judge import Profile
from jaxpeak._auto.model import Expectation, State, Structure
from jaxpeak._summary.summary import Summary

# The ladder of bandwidths, in the smoothing coordinate. At the top the background is its trend.
WIDEST_BANDWIDTH, NARROWEST_BANDWIDTH, _BANDWIDTH_RATIO = 3.2, 0.2, 2.0
# When the background changes it restarts with this share of the data, in case it had died out.
_REVIVAL = 0.03
# Widths, as shares of the mesh, of the windows that are scanned for an excess of values.
_SCAN_WIDTHS = (0.016, 0.03, 0.06, 0.12, 0.24, 0.45)
# An excess is worth a try when its likelihood ratio alone reaches this.
_LEAST_EXCESS = 2.0
# A tail index below this may be chance, so the search tries without it.
_DOUBTFUL_TAIL = 0.3


class Candidate(NamedTuple):
    """A fitted model."""

    state: State
    structure: Structure
    expected: Expectation
    looks: Profile
    score: Array


class Proposal(NamedTuple):
    """A split of the data between components and background, from which EM starts."""

    allocated: Array
    leftover: Array
    restart: Array  # The components that take new starting values from their part.
    formed: Array  # The components whose form is free.
    skew: Array
    active: Array
    background: Array
    bandwidth: Array
    continuum: Array
    worthwhile: Array


class Moves:
    """The proposals that can be made from one candidate."""

    def __init__(self, summary: Summary, current: Candidate, tails: Array, skews: bool) -> None:
        self.skews = skews
        self.summary, self.looks, self.expected = summary, current.looks, current.expected
        self.active, self.tails = current.structure.active, tails
        self.started = current.score > -jnp.inf
        self.slots = jnp.arange(self.active.size)
        self.vacancy = self.slots == jnp.argmin(self.active)
        self.heaviest = self.slots == jnp.argmax(self.looks.mass + self.looks.is_peak)
        self.fitted = self.expected.peaks.sum(axis=0) + self.expected.background
        self.same = Proposal(
            allocated=self.expected.allocated,
            leftover=self.expected.leftover,
            restart=jnp.zeros_like(self.active),
            formed=tails > 0,
            skew=current.structure.skew,
            background=current.structure.background,
            active=self.active,
            bandwidth=current.structure.bandwidth,
            continuum=current.structure.continuum,
            worthwhile=jnp.array(True),
        )

    def _with_component(self, base: Proposal, taken: Array, worthwhile: Array) -> Proposal:
        return base._replace(
            allocated=jnp.where(self.vacancy[:, None], taken[None], base.allocated),
            restart=base.restart | self.vacancy,
            formed=jnp.where(self.vacancy, (base.formed & self.heaviest).any(), base.formed),
            skew=jnp.where(self.vacancy, 0, base.skew),
            active=self.active | self.vacancy,
            worthwhile=worthwhile & self.started & ~self.active.all(),
        )

    def _revived(self, **changes: Array) -> Proposal:
        return self.same._replace(
            allocated=(1 - _REVIVAL) * self.same.allocated,
            leftover=(1 - _REVIVAL) * self.same.leftover + _REVIVAL * self.summary.shares,
            background=jnp.array(True),
        )._replace(**changes)

    def add_at_excess(self) -> Proposal:
        """A component where the data most clearly exceed the fit, over windows of all widths."""
        shares, cells = self.summary.shares, self.summary.shares.size
        widths = np.ceil(np.array(_SCAN_WIDTHS) * cells).astype(int)
        # Windows may overhang either end, so that mirrored data meet the same windows.
        starts = np.arange(cells)[None] - widths[:, None] // 2
        starts, stops = (np.clip(i, 0, cells).ravel() for i in (starts, starts + widths[:, None]))
        both = jnp.stack([shares, jnp.where(self.summary.observed, self.fitted, 0)])
        cumulative = jnp.pad(jnp.cumsum(both, axis=1), ((0, 0), (1, 0)))
        seen, fitted = cumulative[:, stops] - cumulative[:, starts]
        fitted = fitted + 0.1 / self.summary.size
        ratio = jnp.maximum(seen / fitted, 1)
        evidence = self.summary.size * fitted * (ratio * jnp.log(ratio) - ratio + 1)
        best, index = jnp.argmax(evidence), jnp.arange(cells)
        window = (index >= jnp.asarray(starts)[best]) & (index < jnp.asarray(stops)[best])
        kept = jnp.where(window, jnp.minimum(1 / ratio[best], 0.8), 1)
        base = self.same._replace(
            allocated=self.same.allocated * kept[None], leftover=self.same.leftover * kept
        )
        return self._with_component(base, shares * (1 - kept), evidence[best] > _LEAST_EXCESS)

    def promote_background(self) -> Proposal:
        """A component from the bulk of the background, which becomes as smooth as it can be."""
        leftover = self.same.leftover
        level = divide(jnp.cumsum(leftover) - leftover / 2, leftover.sum())
        taken = leftover * jnp.where(jnp.abs(level - 0.5) < 0.42, 0.95, 0)
        widest = jnp.full_like(self.same.bandwidth, WIDEST_BANDWIDTH)
        base = self.same._replace(leftover=leftover - taken, bandwidth=widest)
        enough = (leftover.sum() * self.summary.size > 5) | ~self.active.any()
        return self._with_component(base, taken, enough)

    def _split(self, which: Array, worthwhile: Array) -> Proposal:
        part = jnp.where(which[:, None], self.same.allocated, 0).sum(axis=0)
        level = divide(jnp.cumsum(part) - part / 2, part.sum())
        upper = part * jnp.clip(0.5 + 3 * (level - 0.5), 0, 1)
        base = self.same._replace(
            allocated=jnp.where(which[:, None], (part - upper)[None], self.same.allocated),
            restart=which,
            formed=self.same.formed & ~which,
            skew=jnp.where(which, 0, self.same.skew),
        )
        return self._with_component(base, upper, worthwhile & (which & self.active).any())

    def split_heaviest(self) -> Proposal:
        return self._split(self.heaviest, jnp.array(True))

    def split_worst(self) -> Proposal:
        """Halve the other component whose part of the data it fits worst."""
        gap = jnp.cumsum(self.same.allocated - self.expected.peaks, axis=1)
        misfit = divide(jnp.max(gap**2, axis=1), self.looks.mass)
        others = self.active & ~self.heaviest
        return self._split(self.slots == jnp.argmax(jnp.where(others, misfit, -1)), others.any())

    def _closest_pair(self) -> tuple[Array, Array]:
        """The lighter and the heavier of the two components that overlap most."""
        mass = self.looks.mass
        overlap = jnp.where(mass[:, None] <= mass[None], self.looks.overlap, 0)
        lighter, heavier = jnp.divmod(jnp.argmax(overlap), mass.size)
        return self.slots == lighter, self.slots == heavier

    def merge_closest(self) -> Proposal:
        """One component, whose tails may be heavy, in place of the two that overlap most."""
        lighter, heavier = self._closest_pair()
        part = jnp.where(lighter[:, None], self.same.allocated, 0).sum(axis=0)
        allocated = self.same.allocated + jnp.where(heavier[:, None], part[None], 0)
        return self.same._replace(
            allocated=jnp.where(lighter[:, None], 0, allocated),
            restart=heavier,
            formed=self.same.formed | heavier,
            skew=jnp.where(heavier & ~self.heaviest & self.skews, self._lean(allocated), 0 * self.same.skew + jnp.where(heavier, 0, self.same.skew)),
            active=self.active & ~lighter,
            worthwhile=self.looks.overlap.max() > 0.2,
        )

    def _dissolve(self, which: Array, **changes: Array) -> Proposal:
        base = self._revived(**changes)
        return base._replace(
            allocated=jnp.where(which[:, None], 0, base.allocated),
            leftover=base.leftover + jnp.where(which[:, None], base.allocated, 0).sum(axis=0),
            active=self.active & ~which,
        )

    def dissolve_faintest(self) -> Proposal:
        """Give the background the component that stands out from it least."""
        contrast = jnp.log1p(divide(self.expected.peaks, (self.fitted[None] - self.expected.peaks + 1e-9)))
        gain = (self.same.allocated * contrast).sum(axis=1)
        faintest = self.slots == jnp.argmin(jnp.where(self.active, gain, jnp.inf))
        return self._dissolve(faintest, worthwhile=self.active.sum() > 1)

    def switch_trend(self) -> Proposal:
        """The other trend for the background, with only the tallest components left on it."""
        height = divide(self.expected.peaks, self.summary.cells.width[None]).max(axis=1)
        low = self.active & (height < 0.2 * height.max()) & ~self.same.continuum
        return self._dissolve(low, bandwidth=jnp.full_like(self.same.bandwidth, WIDEST_BANDWIDTH), continuum=~(self.same.continuum & self.same.background))

    def _lean(self, allocated: Array) -> Array:
        """The side on which each component has its longer tail."""
        share = divide(allocated, allocated.sum(axis=1, keepdims=True))
        centre = self.summary.cells.centre
        below = jnp.where(centre[None] < (share @ centre)[:, None], share, 0).sum(axis=1)
        return jnp.where(below > 0.5, 1, -1).astype(below.dtype)

    def free_tails(self) -> Proposal:
        """Heavy tails for the two heaviest normal components, with the background smoothed out."""
        light = self.active & ~self.same.formed
        return self.same._replace(formed=self.active, worthwhile=light.any())

    def add_heavy_at_excess(self) -> Proposal:
        added = self.add_at_excess()
        return added._replace(formed=added.active, worthwhile=added.worthwhile & ~self.same.formed.any() & (self.active.sum() < HEAVY_BIRTHS))

    def clear_under_peak(self) -> Proposal:
        """Give the most prominent peak what its closest neighbour holds beneath it.

        The rest of the neighbour becomes one component on either side, leaning outwards.
        """
        looks, allocated = self.looks, self.same.allocated
        main = jnp.argmax(jnp.where(looks.is_peak & ~looks.collapsed, looks.mass**2 * looks.height, 0))
        neighbour = jnp.argmax(looks.overlap[main] * jnp.sqrt(looks.mass))
        density = divide(self.expected.peaks[main], self.summary.cells.width)
        nearness = jnp.minimum(CARVE * density / density.max(), 1)
        rest = allocated[neighbour] * (1 - nearness)
        above = jnp.arange(density.size) > jnp.argmax(density)
        upwards = 2 * jnp.where(above, rest, 0).sum() > rest.sum()
        larger = jnp.where(above == upwards, rest, 0)
        smaller = rest - larger
        side = jnp.where(upwards, 1, -1).astype(rest.dtype) * self.skews
        is_main, is_neighbour = self.slots == main, self.slots == neighbour
        base = self.same._replace(
            allocated=allocated.at[neighbour].set(larger).at[main].add(allocated[neighbour] * nearness),
            restart=is_main | is_neighbour,
            formed=jnp.where(is_neighbour, self.skews, self.same.formed),
            skew=jnp.where(is_neighbour, side, self.same.skew),
            worthwhile=looks.overlap[main, neighbour] > 0.05,
        )
        both = self._with_component(base, smaller, smaller.sum() > BOTH * rest.sum())
        return select(both.worthwhile & base.worthwhile, both, base)

    def drop_faintest_form(self) -> Proposal:
        formed = self.same.formed & self.active
        evidence = jnp.where(formed, self.tails**2 * self.looks.mass, jnp.inf)
        formed_left = formed & (self.slots != jnp.argmin(evidence))
        skew = jnp.where(formed_left, self.same.skew, 0)
        return self.same._replace(formed=formed_left, skew=skew, worthwhile=formed.any())

    def toggle_background(self) -> Proposal:
        """Do without a background; or, at the very start, with nothing else."""
        return self.same._replace(
            background=~self.same.background | ~self.started,
            worthwhile=~self.started | self.active.any(),
            bandwidth=jnp.where(self.started, FIRST_BW, jnp.full_like(self.same.bandwidth, WIDEST_BANDWIDTH)),
            continuum=jnp.array(False),
            leftover=self._revived().leftover,
        )

    def narrow_bandwidth(self) -> Proposal:
        narrower = self.same.bandwidth / _BANDWIDTH_RATIO
        return self._revived(bandwidth=narrower, worthwhile=self.active.any() & (narrower > 0.99 * NARROWEST_BANDWIDTH))

    def widen_bandwidth(self) -> Proposal:
        wider = self.same.bandwidth * _BANDWIDTH_RATIO
        return self.same._replace(bandwidth=wider, worthwhile=self.same.background & (wider < 1.01 * WIDEST_BANDWIDTH))


Move = Callable[[Moves], Proposal]


def available_moves(tails: bool, skews: bool, bandwidth: bool) -> list[Move]:
    """The moves in the order in which they are tried: likely winners first, to end losers early."""
    moves: list[Move] = [Moves.add_at_excess, Moves.promote_background, Moves.clear_under_peak, Moves.split_heaviest]
    moves += [Moves.toggle_background, Moves.switch_trend]
    moves += [Moves.add_heavy_at_excess, Moves.free_tails, Moves.drop_faintest_form] if tails else []
    moves += [Moves.narrow_bandwidth, Moves.widen_bandwidth] if bandwidth else []
    return [m for m in [*moves, Moves.split_worst, Moves.merge_closest, Moves.dissolve_faintest] if m.__name__ not in SKIP]

SKIP = ()
CARVE=2.5
BOTH=0.15
HEAVY_BIRTHS=2
FIRST_BW=0.8
