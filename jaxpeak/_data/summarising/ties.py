"""Tell what repeated values mean: rounding, heaps on round numbers, or a spike such as a code.

Each function takes a sample's atoms, which are its sorted distinct values with their repeats.
`detect_resolution` returns the rounding step, `merge_blurred_levels` restores rounding that has
since been blurred, and `read_ties` finds the heaps and spikes. The manual explains it in
docs/method.md, under "Summarising the data".

A lattice is the set of evenly spaced values that rounding allows. It is blurred if each level has
been smeared into a narrow cluster, a tooth. A heap is a favoured value with others like it nearby,
and a spike is a far too common value that stands alone.
"""

from typing import NamedTuple

import numpy as np

from jaxpeak._data.summarising.lattice import confirm_step, propose_step
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.window import densest_half, effective_size
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    divide,
    indices_of_true,
    largest,
    namespace,
    select,
    sum_by_index,
    without_gradient,
)

# The step is the smallest gap between neighbours that are at least this common, relative to the
# commonest pair. Rarer neighbours may be stray values that were never rounded.
_COMMON_PAIR_SHARE = 0.25
# Values are rounded if this share of them lies on a lattice.
_ON_LATTICE_SHARE = 0.9
# A value lies on the lattice if it is within this many steps of one of its points.
_SLACK_STEPS = 0.05
# A spike is this many times as common as its neighbours allow.
_SPIKE_RATIO = 3.0
# It must have this many repeats more, as a margin for chance.
_SPIKE_MARGIN_REPEATS = 4.0
# Heaps and spikes are sought among this many of the commonest values. Rarer ones hold so little
# that they pass for noise.
MOST_HEAPS = 48
# Heaps are like each other up to this many widths of the densest half apart.
_HEAP_REACH = 3.0
# A heap is this many times as common as its neighbours allow, beyond a margin for chance.
_HEAP_RATIO = 1.4
# Rounded values within this many steps are next to each other.
_ADJACENT_STEPS = 1.5
# A blurred lattice is sought in a histogram of this many quantiles.
_LATTICE_QUANTILES = 2048
# So many bins show it under noise of up to twenty steps, where a cell of the mesh is a step wide.
_LATTICE_BINS = 512


def _shifted(x: Array, by: int) -> Array:
    """Return `x[i + by]` for each `i`, with zeros beyond the ends."""
    xp = namespace(x)
    zeros = xp.zeros(abs(by), x.dtype)
    return xp.concatenate([zeros, x, zeros])[abs(by) + by :][: x.size]


def _pair_repeats(atoms: Atoms) -> Array:
    """Return how common each atom is as a pair with the next: the lesser of their repeats."""
    return namespace(atoms).minimum(atoms.repeats, _shifted(atoms.repeats, 1))


def lattice_origin(atoms: Atoms) -> Array:
    """Return a value that is surely on the lattice: one of the commonest pair of neighbours."""
    return atoms.values[namespace(atoms).argmax(_pair_repeats(atoms))]


def detect_resolution(atoms: Atoms) -> Array:
    """Return the step to which the values were rounded, or zero."""
    atoms = without_gradient(atoms)
    xp = namespace(atoms)
    pairs = _pair_repeats(atoms)
    gaps = _shifted(atoms.values, 1) - atoms.values
    common = (pairs >= _COMMON_PAIR_SHARE * pairs.max()) & (pairs > 0) & (gaps > 0)
    # Without any such pair, one is a stand-in that keeps the division finite.
    step = xp.where(common.any(), xp.min(xp.where(common, gaps, xp.inf)), 1)
    offsets = (atoms.values - lattice_origin(atoms)) / step

    # One gap carries the round-off of two values; a regression over nearby values removes it.
    # It is a least-squares line through the origin, of the offsets on their whole numbers.
    index = xp.where(xp.abs(offsets) < 1 / _SLACK_STEPS**2, xp.round(offsets), 0)
    weight = xp.where(xp.abs(offsets - index) < _SLACK_STEPS, atoms.repeats * index, 0)
    correction = 1 + divide(weight @ (offsets - index), weight @ index)
    offsets = offsets / correction

    # The step is accepted if nearly all values lie on its lattice.
    on_lattice = xp.abs(offsets - xp.round(offsets)) < _SLACK_STEPS
    # Rounding leaves one value at a point. Between two far codes, the whole sample crowds at one.
    for side in -1, 1:
        close = xp.abs(_shifted(offsets, side) - offsets) < 2 * _SLACK_STEPS
        on_lattice &= ~(close & (_shifted(atoms.repeats, side) >= atoms.repeats))
    # One spike says nothing about rounding, so no value counts for more than the commonest pair.
    votes = xp.minimum(atoms.repeats, pairs.max())
    agreed = xp.sum(xp.where(on_lattice, votes, 0)) >= _ON_LATTICE_SHARE * votes.sum()
    return xp.where(agreed & (atoms.repeats.max() > 1), step * correction, 0)


def merge_blurred_levels(atoms: Atoms) -> tuple[Atoms, Numeric]:
    """Return the atoms with one for each level of a blurred lattice, and the step of that lattice.

    Without such a lattice, the atoms are returned as they are, with a step of zero.
    """
    xp = namespace(atoms)
    fixed = without_gradient(atoms)
    levels = (xp.arange(_LATTICE_QUANTILES, dtype=fixed.values.dtype) + 0.5) / _LATTICE_QUANTILES
    count = xp.asarray(_LATTICE_QUANTILES, levels.dtype)
    size = effective_size(fixed)
    # The search takes a batch of samples, so this one gets a leading axis.
    proposal = propose_step(fixed.quantile(levels)[None], count[None], size[None], _LATTICE_BINS)
    if xp is np and not proposal.step.any():
        return atoms, np.float64(0)
    # The weights are scaled to add up to the effective number of values.
    counts = fixed.weight * divide(size, fixed.weight.sum())
    lattice = confirm_step(proposal, fixed.values[None], counts[None])
    (origin,) = lattice.origin
    (step,) = lattice.step

    # Number the levels. Without a lattice, each atom is a level of its own.
    tooth = xp.round((fixed.values - origin) * divide(1, step))
    is_first = xp.concatenate([xp.ones(1, bool), (tooth[1:] != tooth[:-1]) | (step == 0)])
    level = xp.cumsum(is_first.astype(xp.int32)) - 1
    # Each level lies at the mean of its values, which is taken from the first to keep its digits.
    first = atoms.values[indices_of_true(is_first)]
    moments = atoms.weight * (atoms.values - first[level])
    amounts = xp.stack([moments, atoms.repeats, atoms.weight, atoms.square], axis=1)
    moment, repeats, weight, square = sum_by_index(level, amounts, level.size).T
    merged = Atoms(first + divide(moment, weight), repeats, weight, square).thinned(1)
    # Where each level is one value already, the ties show the step more exactly.
    searched = (fixed.weight > 0) & (fixed.values > proposal.low) & (fixed.values < proposal.high)
    is_blurred = (searched & ~is_first).any()
    return select(is_blurred, merged, atoms), xp.where(is_blurred, step, 0)


class Ties(NamedTuple):
    """What the commonest values stand for."""

    atom_index: Array  # Their positions among the atoms.
    regular: Array  # The share of each that is left when a spike is cut down to its neighbours.
    spacing: Array  # For a heap, the distance to the next one like it; else zero.


def _allowed_by(
    atoms: Atoms, index: Array, reach: Array, step: Numeric, side: int
) -> tuple[Array, Array]:
    """Return the repeats of each chosen atom's neighbour on one `side`, and how many they allow.

    A log-concave peak can rise to a value no faster than it rose to the one before, which limits
    the repeats that the atom can have without being a spike or a heap. A neighbour beyond `reach`
    allows none.
    """
    xp = namespace(atoms, step)
    values = atoms.values
    repeats = atoms.repeats
    gap = xp.abs(_shifted(values, side) - values)[index]
    near = xp.where(gap <= reach, _shifted(repeats, side)[index], 0)
    # This is the rise from the second neighbour to the first. The added one allows for an empty
    # one.
    rise = xp.maximum(near / (_shifted(repeats, 2 * side)[index] + 1), 1)
    return near, near * xp.where(gap < _ADJACENT_STEPS * step, rise, 1)


def read_ties(atoms: Atoms, resolution: Numeric) -> Ties:
    """Return which of the commonest values are heaps, and how much of each is a spike.

    A heap has others like it nearby, and a spike has none.
    """
    atoms, step = without_gradient((atoms, resolution))
    xp = namespace(atoms, step)
    values = atoms.values
    repeats = atoms.repeats
    # These are indices, commonest first. One more is taken, to show the repeats at the cut-off.
    ranked = largest(repeats, min(MOST_HEAPS + 1, repeats.size))
    index = ranked[:MOST_HEAPS]
    own = repeats[ranked[:MOST_HEAPS]]
    # Only a value within reach vouches for another, or two far codes would vouch for each other.
    reach = xp.maximum(_HEAP_REACH * densest_half(atoms), _ADJACENT_STEPS * step)
    left, from_left = _allowed_by(atoms, index, reach, step, side=-1)
    right, from_right = _allowed_by(atoms, index, reach, step, side=1)

    # Rows are the commonest values, and columns all atoms. Another atom is comparable to a value
    # if that is no spike beside it, and is its equal if that is no heap beside it either.
    distance = xp.abs(values[None] - values[index, None])
    nearby = (repeats > 0)[None] & (distance > 0) & (distance <= reach)
    least_comparable = (own - _SPIKE_MARGIN_REPEATS) / _SPIKE_RATIO
    # The square root is one Poisson standard error, as a margin for chance.
    least_equal = own / _HEAP_RATIO - xp.sqrt(own)
    comparable = nearby & (repeats[None] >= least_comparable[:, None])
    equal = nearby & (repeats[None] >= least_equal[:, None])
    in_pattern = comparable.sum(axis=1) > 1
    is_spike = ~in_pattern & (xp.maximum(from_left, from_right) < least_comparable)
    # At the end of the range a spike keeps nothing: a code such as -9999 has no true neighbours.
    # Any other keeps as many repeats as its rarer neighbour has. Of two values, neither is cut.
    is_cut = is_spike & (xp.sum(repeats > 0) > 2)
    regular = xp.where(is_cut, divide(xp.minimum(left, right), own), 1)

    # A heap reaches to the next value that is its equal or, failing that, is comparable.
    peers = xp.where(equal.any(axis=1)[:, None], equal, comparable)
    spacing = xp.where(peers, distance, xp.inf).min(axis=1)
    # Equally common values are all heaps or none, whichever of them made the list.
    listed = (own > repeats[ranked[-1]]) | (repeats.size <= MOST_HEAPS)
    # Spreading a value does less harm than cutting it, so here one side's word is enough.
    stands_out = (xp.minimum(from_left, from_right) < least_equal) | (step == 0)
    is_heap = (
        in_pattern & listed & stands_out & (least_equal > 1) & (spacing > _ADJACENT_STEPS * step)
    )
    return Ties(index, regular, xp.where(is_heap, spacing, 0))
