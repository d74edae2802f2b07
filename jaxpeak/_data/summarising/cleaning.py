"""Tell what the model must explain from what is set aside: spikes, strays and far groups."""

import enum
from typing import NamedTuple

from jaxpeak._data.checking.sample import Sample
from jaxpeak._data.summarising import mesh, ties
from jaxpeak._data.summarising.tally import Atoms, exact_atoms
from jaxpeak._data.summarising.window import (
    before_wide_gaps,
    densest_half,
    fences,
    wide_gap,
)
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import FARTHEST, Frame, Interval
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    is_traced,
    namespace,
    sum_by_index,
    without_gradient,
)

# Cells for one pass over a large sample: some twenty for each node of the final mesh.
FINE_CELLS = 4096
_FINE_ANCHORS = 64
# A mesh keeps this share of its outermost value's distance from the end of the support.
_LEAST_ROOM = 1e-3


class Target(enum.Enum):
    """What a fit looks for, which decides how much of the sample it must model."""

    CORE = enum.auto()  # The heaviest normal peak, which no far group can be or reach.
    MAIN = enum.auto()  # The heaviest peak, whose tails may reach far.
    ANY = enum.auto()  # A peak that may be light, and lie anywhere.


class Cleaned(NamedTuple):
    """Atoms in standard units, sorted into what is modelled and what is set aside."""

    frame: Frame
    everything: Atoms
    spikes: Array  # The share of each atom that belongs to a spike.
    heap_spacing: Array  # Zero for an atom that is no heap.
    modelled: Array  # Whether the atom lies within the fences and the family's support.
    fences: Array
    reach: Array  # How far out a further value would still have been modelled.
    resolution: Array
    inliers: Atoms  # What the model must explain.
    far: Array  # The weight beyond wide gaps, below and above. `everything` is without it.
    commonest: Array  # The weight of the commonest value, or of all outside the family's support.

    def within(self, ends: Array) -> Array:
        """Whether each atom is modelled and lies between `ends`."""
        values = self.everything.values
        return self.modelled & (values >= ends[0]) & (values <= ends[1])


def ties_of(
    atoms: Atoms, resolution: Array | None, least_step: Array = 0.0
) -> tuple[Array, Array, Array]:
    """The rounding step; and by atom, the share that is no spike and the spacing of its heaps."""
    xp = namespace(atoms, resolution)
    ones = xp.ones_like(atoms.weight)
    if not is_traced(atoms) and atoms.repeats.max() <= 1:  # A shortcut for the commonest case.
        return xp.maximum(0 if resolution is None else resolution, least_step), ones, 0 * ones
    step = ties.detect_resolution(atoms) if resolution is None else resolution
    step = xp.maximum(step, least_step)
    index, regular, spacing = ties.read_ties(atoms, step)
    lost, spacing = sum_by_index(index, xp.stack([1 - regular, spacing], axis=1), ones.size).T
    return step, 1 - lost, spacing


class TiesByValue(NamedTuple):
    """What the repeats in a column mean, for each of its values."""

    step: Array  # The step to which the column was rounded, or zero.
    regular: Array  # (n,): the share of the value that belongs to no spike.
    spacing: Array  # (n,): that of its heaps, or zero.
    spike: Array  # (n,): the share of the whole column that its spike holds.


def ties_by_value(column: Array, repeats: Array) -> TiesByValue:
    """Return `ties_of` a finite column whose values have these numbers of repeats."""
    column, repeats = without_gradient((column, repeats))
    atoms = exact_atoms(Sample(column, repeats))
    step, regular, spacing = ties_of(atoms, None)
    atom = namespace(atoms).searchsorted(atoms.values, column)
    spike = divide(atoms.repeats * (1 - regular), atoms.repeats.sum())
    return TiesByValue(step, regular[atom], spacing[atom], spike[atom])


def _without_far_groups(atoms: Atoms) -> tuple[Atoms, Array]:
    """Also returns the weight of those groups, below and above."""
    xp = namespace(atoms)
    inside = before_wide_gaps(atoms)
    outside = xp.where(inside, 0, atoms.weight)
    is_low = atoms.values < atoms.quantile(0.5)
    far = xp.stack([xp.where(side, outside, 0).sum() for side in (is_low, ~is_low)])
    if is_traced(inside) or not inside.all():
        atoms = atoms.thinned(inside.astype(far.dtype))
    return atoms, far


def clean(
    atoms: Atoms,
    spec: FamilySpec,
    resolution: Array | None,
    target: Target,
    least_step: Array = 0.0,
) -> Cleaned:
    """Standardise, and tell spikes and strays from the values that the model must explain.

    For `Target.CORE`, small groups beyond a wide gap are strays, and leave no trace in the rest.
    `least_step` is that of a blurred lattice, which the ties need not show.
    """
    xp = namespace(atoms, resolution)
    far = xp.zeros(2, atoms.weight.dtype)
    commonest = atoms.weight.max()
    if target is Target.CORE:
        atoms, far = _without_far_groups(atoms)
    step, share, spacing = ties_of(atoms, resolution, least_step)
    possible = spec.support.contains(atoms.values)
    rest = without_gradient(atoms.thinned(share * possible.astype(share.dtype)))
    # Among a few distinct values, what is left beside a spike can have no width of its own.
    width = densest_half(rest)
    whole_range = without_gradient(atoms.values[-1] - atoms.values[0])
    frame = spec.frame(rest.quantile(0.5), xp.where(width > 0, width, whole_range))
    atoms, rest = (a._replace(values=frame.standardise(a.values)) for a in (atoms, rest))
    step = step / frame.scale
    unbounded = rest._replace(values=spec.support.unbound(rest.values))
    unbounded_step = without_gradient(step) * spec.support.slope(rest.quantile(0.5))
    limits = fences(unbounded, unbounded_step, target is Target.ANY)
    low, high = limits = spec.support.bound(xp.stack(limits))
    modelled = possible & (atoms.values >= low) & (atoms.values <= high)
    inliers = atoms.thinned(share * modelled.astype(share.dtype))
    reach = limits
    if target is Target.CORE:
        ends = inliers.values[xp.asarray([0, -1])] + xp.asarray([-1, 1], far.dtype) * wide_gap(
            inliers
        )
        reach = without_gradient(xp.clip(ends, low, high))
    commonest = xp.maximum(commonest, xp.where(possible, 0, atoms.weight).sum())
    spacing = xp.where(modelled, spacing / frame.scale, 0)
    return Cleaned(
        frame, atoms, 1 - share, spacing, modelled, limits, reach, step, inliers, far, commonest
    )


class TallyLayout(NamedTuple):
    """How a large sample is tallied, in the data's units."""

    edges: Array
    resolution: Array  # The tally cannot show it, since a cell may hold several steps.


def fine_layout(pilot: Atoms, spec: FamilySpec, target: Target) -> TallyLayout:
    """Lay out the tally of a large sample, from the atoms of a small part of it."""
    # A group that is far and small in the pilot may not be so in the whole sample.
    cleaned = clean(pilot, spec, None, Target.MAIN if target is Target.CORE else target)
    xp = namespace(pilot)
    inliers = cleaned.inliers
    ends = within_support(xp.clip(cleaned.fences, -FARTHEST, FARTHEST), inliers, spec.support)
    nodes = mesh.graded_nodes(
        inliers, ends, 0.0, spec.support, FINE_CELLS - 2, _FINE_ANCHORS, target is Target.ANY
    )
    # Two more cells keep the values just past the fences apart from those far past them.
    # They end with the support: measured from a far edge, a zero would lose all its digits.
    beyond = nodes[-1] - nodes[0]
    nodes = xp.clip(xp.concatenate([nodes[:1] - beyond, nodes, nodes[-1:] + beyond]), *spec.support)
    frame = cleaned.frame
    return without_gradient(
        TallyLayout(xp.sort(frame.restore(nodes)), cleaned.resolution * frame.scale)
    )


def within_support(
    ends: Array, inliers: Atoms, support: Interval, room: float = _LEAST_ROOM
) -> Array:
    """Keep the ends from the limits of the support by a share of the outermost values' distance."""
    xp = namespace(ends)
    low, high = ends
    if support.low > -xp.inf:
        low = xp.maximum(low, support.low + room * (inliers.values[0] - support.low))
    if support.high < xp.inf:
        high = xp.minimum(high, support.high - room * (support.high - inliers.values[-1]))
    return xp.stack([low, high])
