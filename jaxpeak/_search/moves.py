"""The changes to a model that the search tries. Each is a new split of the data."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeak._data.summary import Summary
from jaxpeak._numerics.arrays import Array, divide, select
from jaxpeak._search.components import Structure
from jaxpeak._search.model import Expectation, State
from jaxpeak._search.profile import Profile

# The ladder of bandwidths, in the smoothing coordinate. At the top the background is its trend;
# at the bottom it is about as wide as a lone peak. A background that returns starts between them.
WIDEST_BANDWIDTH, _RETURNING_BANDWIDTH, _NARROWEST_BANDWIDTH, _BANDWIDTH_RATIO = 3.2, 0.8, 0.2, 2.0
# When the background changes it restarts with this share of the data, in case it had died out.
_REVIVAL = 0.03
# Widths, as shares of the mesh, of the windows that are scanned for an excess of values.
_SCAN_WIDTHS = (0.016, 0.03, 0.06, 0.12, 0.24, 0.45)
# An excess is worth a try when its log-likelihood ratio alone reaches this.
_LEAST_EXCESS = 2.5
# A new component takes at least this share of the values in its window.
_LEAST_TAKEN = 0.2
# A component made from the background takes this much of its central range, which is this wide.
_PROMOTED, _CENTRAL_RANGE = 0.95, 0.84
# A peak claims all of a neighbour where it is above 1 / this of its height, and less further out.
_CLAIM = 2.5
# The smaller side of a cleared neighbour becomes a component if it holds this share of it.
_SECOND_SIDE = 0.15
# Below these overlaps there is nothing to clear from under a peak, or to merge.
_LEAST_TO_CLEAR, _LEAST_TO_MERGE = 0.05, 0.2
# A component below this share of the tallest one's height may be a piece of a continuum.
_CONTINUUM_HEIGHT = 0.2
# A form below this is as good as normal.
_NEGLIGIBLE_FORM = 0.04


class Candidate(NamedTuple):
    """A fitted model."""

    state: State
    structure: Structure
    expected: Expectation
    looks: Profile
    score: Array


class Proposal(NamedTuple):
    """A split of the data between components and background, and the structure for it."""

    allocated: Array
    leftover: Array
    restart: Array  # The components that take new starting values from their part.
    formed: Array  # The components whose form is free.
    skew: Array
    active: Array
    background: Array
    bandwidth: Array
    continuum: Array
    shifted: Array
    worthwhile: Array


def _levels(part: Array) -> Array:
    """Each cell's place in the distribution function of a part of the data."""
    return divide(jnp.cumsum(part) - part / 2, part.sum())


class Moves:
    """The proposals that can be made from one candidate."""

    def __init__(self, summary: Summary, current: Candidate, forms: Array, skews: bool) -> None:
        structure = current.structure
        self.summary, self.looks, self.expected = summary, current.looks, current.expected
        self.active, self.forms, self.skews = structure.active, forms, skews
        self.started = current.score > -jnp.inf  # The first round fits the background alone.
        self.slots = jnp.arange(self.active.size)
        self.vacancy = self.slots == jnp.argmin(self.active)
        self.main = self.slots == jnp.argmax(
            jnp.where(self.looks.is_peak, 1, 0.0) + self.looks.mass
        )
        self.fitted = self.expected.peaks.sum(axis=0) + self.expected.background
        self.widest = jnp.full_like(structure.bandwidth, WIDEST_BANDWIDTH)
        self.same = Proposal(
            allocated=self.expected.allocated,
            leftover=self.expected.leftover,
            restart=jnp.zeros_like(self.active),
            formed=forms > 0,
            skew=structure.skew,
            active=self.active,
            background=structure.background,
            bandwidth=structure.bandwidth,
            continuum=structure.continuum,
            shifted=structure.shifted,
            worthwhile=jnp.array(True),
        )

    def _part(self, which: Array) -> Array:
        return jnp.where(which[:, None], self.same.allocated, 0).sum(axis=0)

    def _with_component(self, base: Proposal, taken: Array, worthwhile: Array) -> Proposal:
        """Add a component, with heavy tails if the main peak has them."""
        return base._replace(
            allocated=jnp.where(self.vacancy[:, None], taken[None], base.allocated),
            restart=base.restart | self.vacancy,
            formed=jnp.where(self.vacancy, (base.formed & self.main).any(), base.formed),
            skew=jnp.where(self.vacancy, 0, base.skew),
            active=self.active | self.vacancy,
            worthwhile=worthwhile & self.started & ~self.active.all(),
        )

    def _with_background(self, dissolved: Array | None = None) -> Proposal:
        """Revive the background, and give it the `dissolved` components."""
        dissolved = jnp.zeros_like(self.active) if dissolved is None else dissolved
        leftover = self.same.leftover + self._part(dissolved)
        return self.same._replace(
            allocated=jnp.where(dissolved[:, None], 0, (1 - _REVIVAL) * self.same.allocated),
            leftover=(1 - _REVIVAL) * leftover + _REVIVAL * self.summary.shares,
            active=self.active & ~dissolved,
            background=jnp.array(True),
        )

    def add_at_excess(self) -> Proposal:
        """A component where the data most clearly exceed the fit, over windows of all widths."""
        shares, size, cells = self.summary.shares, self.summary.size, self.summary.shares.size
        reaches = np.ceil((np.array(_SCAN_WIDTHS) * cells - 1) / 2).astype(np.int32)[:, None]
        index = np.arange(cells, dtype=np.int32)
        starts, stops = (
            np.clip(i, 0, cells).ravel() for i in (index - reaches, index + reaches + 1)
        )
        both = jnp.stack([shares, jnp.where(self.summary.observed, self.fitted, 0)])
        cumulative = jnp.pad(jnp.cumsum(size * both, axis=1), ((0, 0), (1, 0)))
        seen, fitted = cumulative[:, stops] - cumulative[:, starts]
        fitted = fitted + 0.1  # So that one value in an empty stretch is no overwhelming excess.
        ratio = jnp.maximum(seen / fitted, 1)
        evidence = fitted * (ratio * jnp.log(ratio) - ratio + 1)
        best = jnp.argmax(evidence)
        window = (index >= jnp.asarray(starts)[best]) & (index < jnp.asarray(stops)[best])
        kept = jnp.where(window, jnp.minimum(1 / ratio[best], 1 - _LEAST_TAKEN), 1)
        base = self.same._replace(
            allocated=self.same.allocated * kept[None], leftover=self.same.leftover * kept
        )
        return self._with_component(base, shares * (1 - kept), evidence[best] > _LEAST_EXCESS)

    def add_heavy_at_excess(self) -> Proposal:
        """The same with heavy tails all round, before wide normals have taken the tails' place."""
        added = self.add_at_excess()
        early = ~self.same.formed.any() & (self.active.sum() < 2)
        return added._replace(formed=added.active, worthwhile=added.worthwhile & early)

    def promote_background(self) -> Proposal:
        """A component from the bulk of the background, which becomes as smooth as it can be."""
        leftover = self.same.leftover
        taken = jnp.where(
            jnp.abs(_levels(leftover) - 0.5) < _CENTRAL_RANGE / 2, _PROMOTED * leftover, 0
        )
        base = self.same._replace(leftover=leftover - taken, bandwidth=self.widest)
        enough = (taken.sum() * self.summary.size > 4) | ~self.active.any()
        return self._with_component(base, taken, enough)

    def replace_background(self) -> Proposal:
        """A component in place of the background, from the part of it that no peak covers."""
        taken = self.same.leftover * divide(self.expected.background, self.fitted) ** 2
        enough = (taken.sum() * self.summary.size > 2) & self.same.background
        return self._with_component(self.same._replace(background=jnp.array(False)), taken, enough)

    def clear_under_peak(self) -> Proposal:
        """Give the most prominent peak what its closest neighbour holds beneath it.

        The rest of the neighbour goes to one or both sides. A greedy search needs this move, since
        a wide component that was added early stays under the peak.
        """
        looks, allocated = self.looks, self.same.allocated
        peak = jnp.argmax(
            jnp.where(looks.is_peak & ~looks.collapsed, looks.mass**2 * looks.height, 0)
        )
        neighbour = jnp.argmax(looks.overlap[peak] * jnp.sqrt(looks.mass))
        density = divide(self.expected.peaks[peak], self.summary.cells.width)
        claimed = allocated[neighbour] * jnp.minimum(_CLAIM * divide(density, density.max()), 1)
        rest = allocated[neighbour] - claimed
        above = jnp.arange(density.size) > jnp.argmax(density)
        upwards = 2 * jnp.where(above, rest, 0).sum() > rest.sum()
        larger = jnp.where(above == upwards, rest, 0)
        outwards = jnp.where(upwards, 1, -1).astype(rest.dtype) * int(self.skews)
        is_peak, is_neighbour = self.slots == peak, self.slots == neighbour
        allocated = jnp.where(is_peak[:, None], allocated + claimed[None], allocated)
        one_side = self.same._replace(
            allocated=jnp.where(is_neighbour[:, None], larger[None], allocated),
            restart=is_peak | is_neighbour,
            formed=jnp.where(is_neighbour, self.skews, self.same.formed),
            skew=jnp.where(is_neighbour, outwards, self.same.skew),
            worthwhile=looks.overlap[peak, neighbour] > _LEAST_TO_CLEAR,
        )
        smaller = rest - larger
        both = self._with_component(one_side, smaller, smaller.sum() > _SECOND_SIDE * rest.sum())
        return select(both.worthwhile & one_side.worthwhile, both, one_side)

    def _split(self, which: Array) -> Proposal:
        part = self._part(which)
        upper = part * jnp.clip(3 * _levels(part) - 1, 0, 1)  # The middle third is shared.
        base = self.same._replace(
            allocated=jnp.where(which[:, None], (part - upper)[None], self.same.allocated),
            restart=which,
            formed=self.same.formed & ~which,
            skew=jnp.where(which, 0, self.same.skew),
        )
        return self._with_component(base, upper, (which & self.active).any())

    def split_main(self) -> Proposal:
        return self._split(self.main)

    def split_worst(self) -> Proposal:
        """Halve the other component that fits its part worst, by Kolmogorov's distance."""
        gap = jnp.cumsum(self.same.allocated - self.expected.peaks, axis=1)
        misfit = divide(jnp.max(gap**2, axis=1), self.looks.mass)
        others = self.active & ~self.main
        return self._split(others & (self.slots == jnp.argmax(jnp.where(others, misfit, -1))))

    def merge_closest(self) -> Proposal:
        """One component, whose tails may be heavy, in place of the two that overlap most."""
        mass = self.looks.mass
        closeness = self.looks.overlap * mass[:, None] ** 0.25  # Prefers pairs that matter.
        pair = jnp.argmax(jnp.where(mass[:, None] <= mass[None], closeness, 0))
        lighter, heavier = self.slots == pair // mass.size, self.slots == pair % mass.size
        allocated = jnp.where(
            heavier[:, None], self._part(lighter | heavier)[None], self.same.allocated
        )
        return self.same._replace(
            allocated=jnp.where(lighter[:, None], 0, allocated),
            restart=heavier,
            formed=self.same.formed | heavier,
            skew=jnp.where(heavier, 0, self.same.skew),
            active=self.active & ~lighter,
            worthwhile=self.looks.overlap.max() > _LEAST_TO_MERGE,
        )

    def dissolve_faintest(self) -> Proposal:
        """Give the background the component that stands out from the rest least."""
        rest = jnp.maximum(self.fitted[None] - self.expected.peaks, 1e-9)
        contrast = (self.same.allocated * jnp.log1p(self.expected.peaks / rest)).sum(axis=1)
        faintest = self.slots == jnp.argmin(jnp.where(self.active, contrast, jnp.inf))
        return self._with_background(faintest)._replace(worthwhile=self.active.sum() > 1)

    def free_tails(self) -> Proposal:
        normal = self.active & ~self.same.formed
        return self.same._replace(formed=self.active, worthwhile=normal.any())

    def drop_faintest_form(self) -> Proposal:
        formed = self.same.formed & self.active
        faintest = jnp.argmin(jnp.where(formed, self.forms**2 * self.looks.mass, jnp.inf))
        kept = formed & (self.forms > _NEGLIGIBLE_FORM) & (self.slots != faintest)
        return self.same._replace(
            formed=kept, skew=jnp.where(kept, self.same.skew, 0), worthwhile=formed.any()
        )

    def toggle_shift(self) -> Proposal:
        return self.same._replace(shifted=~self.same.shifted, worthwhile=self.active.any())

    def toggle_background(self) -> Proposal:
        """Drop the background, or bring it back. In the first round, fit it alone."""
        return self.same._replace(
            leftover=self._with_background().leftover,
            background=~self.same.background | ~self.started,
            bandwidth=jnp.where(self.started, _RETURNING_BANDWIDTH, self.widest),
            continuum=jnp.array(False),
            worthwhile=~self.started | self.active.any(),
        )

    def switch_trend(self) -> Proposal:
        """The other trend for the background. A continuum takes over the low components."""
        continuum = ~(self.same.continuum & self.same.background)
        low = self.active & (self.looks.height < _CONTINUUM_HEIGHT * self.looks.height.max())
        return self._with_background(low & continuum)._replace(
            bandwidth=self.widest, continuum=continuum
        )

    def narrow_bandwidth(self) -> Proposal:
        narrower = self.same.bandwidth / _BANDWIDTH_RATIO
        possible = self.same.background & (narrower > 0.99 * _NARROWEST_BANDWIDTH)
        return self._with_background()._replace(
            bandwidth=narrower, worthwhile=possible & self.active.any()
        )

    def widen_bandwidth(self) -> Proposal:
        wider = self.same.bandwidth * _BANDWIDTH_RATIO
        possible = self.same.background & (wider < 1.01 * WIDEST_BANDWIDTH)
        return self.same._replace(bandwidth=wider, worthwhile=possible)


def available_moves(tails: bool, shift: bool, bandwidth: bool) -> list[Callable[[Moves], Proposal]]:
    """The moves in the order in which they are tried: likely winners first, to end losers early."""
    moves = [Moves.add_at_excess, Moves.replace_background, Moves.promote_background]
    moves += [Moves.toggle_background, Moves.clear_under_peak, Moves.split_main, Moves.switch_trend]
    moves += [Moves.add_heavy_at_excess, Moves.free_tails, Moves.drop_faintest_form] * tails
    moves += [Moves.toggle_shift] * shift
    moves += [Moves.narrow_bandwidth, Moves.widen_bandwidth] * bandwidth
    return [*moves, Moves.split_worst, Moves.merge_closest, Moves.dissolve_faintest]
