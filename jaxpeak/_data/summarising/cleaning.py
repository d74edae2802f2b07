"""Tell what the model must explain from what is set aside: spikes, strays and far groups.

A spike is one value that is far commoner than its neighbours, such as a code for "missing". A heap
is a round number that was favoured, and a stray is a value beyond the fences. `clean` takes a
sample's atoms (its sorted values with their weights), and returns them in standard units with those
labels. `fine_layout` uses it to choose the cells in which a large sample is summed. The manual
explains it in docs/method.md, under "Summarising the data".

The fences are limits far outside the bulk of the values. A blurred lattice is rounding whose levels
have been smeared into narrow clusters. A pilot is a small part of a large sample. Standard units
are the data's own, less a centre and divided by a scale. The unbounded scale maps the family's
support onto the whole line, by a logarithm or a logit if need be.
"""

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
    Numeric,
    divide,
    is_traced,
    namespace,
    sum_by_index,
    without_gradient,
)

# A pass over a large sample uses this many cells: some twenty for each node of the final mesh.
FINE_CELLS = 4096
# Those cells crowd around this many quantiles of the pilot sample.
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

    frame: Frame  # The centre and scale that define the standard units.
    everything: Atoms
    spikes: Array  # (atoms,): the share of each atom that belongs to a spike.
    heap_spacing: Array  # (atoms,): the distance to the next heap, or zero if the atom is no heap.
    modelled: Array  # (atoms,): whether the atom lies within the fences and the family's support.
    fences: Array  # (2,): the limits beyond which a value is a stray.
    reach: Array  # (2,): how far out a further value would still have been modelled.
    resolution: Array  # The step to which the values were rounded, or zero.
    inliers: Atoms  # What the model must explain.
    far: Array  # (2,): the weight beyond wide gaps, below and above. `everything` is without it.
    commonest: Array  # The weight of the commonest value, or of all outside the family's support.

    def within(self, ends: Array) -> Array:
        """Return whether each atom is modelled and lies between `ends`."""
        values = self.everything.values
        return self.modelled & (values >= ends[0]) & (values <= ends[1])


def ties_of(
    atoms: Atoms, resolution: Numeric | None, least_step: Numeric = 0.0
) -> tuple[Array, Array, Array]:
    """Return the rounding step, each atom's share that is no spike, and each atom's heap spacing.

    The step is the given `resolution` or else the detected one, and is at least `least_step`.
    """
    xp = namespace(atoms, resolution)
    ones = xp.ones_like(atoms.weight)
    if not is_traced(atoms) and atoms.repeats.max() <= 1:  # A shortcut for the commonest case.
        step = xp.maximum(0 if resolution is None else resolution, least_step)
        # Without repeats, every atom is wholly regular and none is a heap.
        return step, ones, 0 * ones
    step = ties.detect_resolution(atoms) if resolution is None else resolution
    step = xp.maximum(step, least_step)
    index, regular, spacing = ties.read_ties(atoms, step)
    # Only the commonest values were judged, so scatter their results among all the atoms.
    # The spike's share is scattered, rather than its complement, so that the others get zero.
    findings = xp.stack([1 - regular, spacing], axis=1)
    spike_share, spacing = sum_by_index(index, findings, ones.size).T
    return step, 1 - spike_share, spacing


class TiesByValue(NamedTuple):
    """What the repeats in a column mean, for each of its values."""

    step: Array  # The step to which the column was rounded, or zero.
    regular: Array  # (n,): the share of the value that belongs to no spike.
    spacing: Array  # (n,): the distance between the heaps of which it is one, or zero.
    spike: Array  # (n,): the share of the whole column that its spike holds.


def ties_by_value(column: Array, repeats: Array) -> TiesByValue:
    """Return what the ties mean in a finite column (n,) whose values have these `repeats`."""
    column, repeats = without_gradient((column, repeats))
    atoms = exact_atoms(Sample(column, repeats))
    step, regular, spacing = ties_of(atoms, None)
    atom = namespace(atoms).searchsorted(atoms.values, column)
    spike = divide(atoms.repeats * (1 - regular), atoms.repeats.sum())
    return TiesByValue(step=step, regular=regular[atom], spacing=spacing[atom], spike=spike[atom])


def _without_far_groups(atoms: Atoms) -> tuple[Atoms, Array]:
    """Return the atoms less small groups beyond wide gaps, and the weight lost on each side."""
    xp = namespace(atoms)
    inside = before_wide_gaps(atoms)
    outside = xp.where(inside, 0, atoms.weight)
    is_low = atoms.values < atoms.quantile(0.5)
    far = xp.stack([xp.where(side, outside, 0).sum() for side in (is_low, ~is_low)])
    # Traced values cannot be tested, so they are always thinned.
    if is_traced(inside) or not inside.all():
        atoms = atoms.thinned(inside.astype(far.dtype))
    return atoms, far


def clean(
    atoms: Atoms,
    spec: FamilySpec,
    resolution: Numeric | None,
    target: Target,
    least_step: Numeric = 0.0,
) -> Cleaned:
    """Return the atoms in standard units, with spikes and strays told from the inliers.

    For `Target.CORE`, small groups beyond a wide gap are strays, and leave no trace in the rest.
    `least_step` is the step of a blurred lattice, which the ties need not show.
    """
    xp = namespace(atoms, resolution)
    far = xp.zeros(2, atoms.weight.dtype)
    commonest = atoms.weight.max()
    if target is Target.CORE:
        atoms, far = _without_far_groups(atoms)
    step, regular_share, spacing = ties_of(atoms, resolution, least_step)
    in_support = spec.support.contains(atoms.values)

    # The standard units come from the regular values: those in the support that are no spike.
    regular = without_gradient(
        atoms.thinned(regular_share * in_support.astype(regular_share.dtype))
    )
    # Among a few distinct values, what is left beside a spike can have no width of its own.
    width = densest_half(regular)
    whole_range = without_gradient(atoms.values[-1] - atoms.values[0])
    frame = spec.frame(regular.quantile(0.5), xp.where(width > 0, width, whole_range))
    atoms = atoms._replace(values=frame.standardise(atoms.values))
    regular = regular._replace(values=frame.standardise(regular.values))
    step = step / frame.scale

    # The fences are set on the scale on which the support is unbounded.
    unbounded = regular._replace(values=spec.support.unbound(regular.values))
    unbounded_step = without_gradient(step) * spec.support.slope(regular.quantile(0.5))
    unbounded_limits = fences(unbounded, unbounded_step, target is Target.ANY)
    limits = spec.support.bound(xp.stack(unbounded_limits))
    low, high = limits
    modelled = in_support & (atoms.values >= low) & (atoms.values <= high)
    inliers = atoms.thinned(regular_share * modelled.astype(regular_share.dtype))

    reach = limits
    if target is Target.CORE:  # A further value would have been set aside beyond a wide gap.
        extremes = inliers.values[xp.asarray([0, -1])]
        outwards = xp.asarray([-1, 1], far.dtype)
        reach = without_gradient(xp.clip(extremes + outwards * wide_gap(inliers), low, high))
    return Cleaned(
        frame=frame,
        everything=atoms,
        spikes=1 - regular_share,
        heap_spacing=xp.where(modelled, spacing / frame.scale, 0),
        modelled=modelled,
        fences=limits,
        reach=reach,
        resolution=step,
        inliers=inliers,
        far=far,
        commonest=xp.maximum(commonest, xp.where(in_support, 0, atoms.weight).sum()),
    )


class TallyLayout(NamedTuple):
    """How a large sample is tallied, in the data's units."""

    edges: Array
    # The rounding step. The tally cannot show it, since a cell may hold several steps.
    resolution: Numeric


def fine_layout(pilot: Atoms, spec: FamilySpec, target: Target) -> TallyLayout:
    """Return the cells for tallying a large sample, from the atoms of a small part of it."""
    # A group that is far and small in the pilot may not be so in the whole sample.
    cleaned = clean(pilot, spec, None, Target.MAIN if target is Target.CORE else target)
    xp = namespace(pilot)
    inliers = cleaned.inliers
    ends = within_support(xp.clip(cleaned.fences, -FARTHEST, FARTHEST), inliers, spec.support)
    nodes = mesh.graded_nodes(
        inliers,
        ends,
        resolution=0.0,
        support=spec.support,
        size=FINE_CELLS - 2,  # Two more are added below.
        anchors=_FINE_ANCHORS,
        light_peaks=target is Target.ANY,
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
    """Return the `ends` (2,), moved inwards if they are too near a limit of the support.

    Each stays away by the share `room` of the outermost inlier's distance from that limit.
    """
    xp = namespace(ends)
    low, high = ends
    if support.low > -xp.inf:
        low = xp.maximum(low, support.low + room * (inliers.values[0] - support.low))
    if support.high < xp.inf:
        high = xp.minimum(high, support.high - room * (support.high - inliers.values[-1]))
    return xp.stack([low, high])
