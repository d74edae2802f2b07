"""What repeated values mean: rounding, or a spike such as a detection limit."""

from jaxpeak._data.tally import Atoms
from jaxpeak._data.window import densest_half
from jaxpeak._numerics.arrays import Array, constant, divide, namespace

# The step is the smallest gap between neighbours that are at least this common, relative to the
# commonest pair. Rarer neighbours may be stray values that were never rounded.
_COMMON_PAIR = 0.25
# Values are rounded if this share of them lies within this many steps of a lattice.
_ON_LATTICE, _LATTICE_SLACK = 0.9, 0.05
# A spike is this many times as common as its neighbours allow, plus a margin for chance.
_SPIKE_RATIO, _SPIKE_MARGIN = 3.0, 4.0
# Ties that are not on a lattice are spikes only if there are at most this many of their size.
# More than that is uneven rounding, such as to significant digits.
_MOST_SPIKES = 4
# In a tail, neighbours may be this share of their distance from the median apart.
_TAIL_REACH = 0.5


def _shifted(x: Array, by: int) -> Array:
    """`x[i + by]`, with zeros beyond the ends."""
    xp = namespace(x)
    zeros = xp.zeros(abs(by), x.dtype)
    return xp.concatenate([zeros, x, zeros])[abs(by) + by :][: x.size]


def _pair_repeats(atoms: Atoms) -> Array:
    return namespace(atoms).minimum(atoms.repeats, _shifted(atoms.repeats, 1))


def lattice_origin(atoms: Atoms) -> Array:
    """A value that is surely on the lattice: one of the commonest pair of neighbours."""
    return atoms.values[namespace(atoms).argmax(_pair_repeats(atoms))]


def detect_resolution(atoms: Atoms) -> Array:
    """The step to which the values were rounded, or zero."""
    atoms = constant(atoms)
    xp = namespace(atoms)
    pairs = _pair_repeats(atoms)
    gaps = _shifted(atoms.values, 1) - atoms.values
    common = (pairs >= _COMMON_PAIR * pairs.max()) & (pairs > 0) & (gaps > 0)
    step = xp.where(common.any(), xp.min(xp.where(common, gaps, xp.inf)), 1)
    offsets = (atoms.values - lattice_origin(atoms)) / step
    # One gap carries the round-off of two values; a regression over nearby values removes it.
    index = xp.where(xp.abs(offsets) < 1 / _LATTICE_SLACK**2, xp.round(offsets), 0)
    weight = xp.where(xp.abs(offsets - index) < _LATTICE_SLACK, atoms.repeats * index, 0)
    correction = 1 + divide(weight @ (offsets - index), weight @ index)
    offsets = offsets / correction
    on_lattice = xp.abs(offsets - xp.round(offsets)) < _LATTICE_SLACK
    # Rounding leaves one value at a point. Between two far codes, the whole sample crowds at one.
    for side in -1, 1:
        close = xp.abs(_shifted(offsets, side) - offsets) < 2 * _LATTICE_SLACK
        on_lattice &= ~(close & (_shifted(atoms.repeats, side) >= atoms.repeats))
    # One spike says nothing about rounding, so no value counts for more than the commonest pair.
    votes = xp.minimum(atoms.repeats, pairs.max())
    agreed = xp.sum(xp.where(on_lattice, votes, 0)) >= _ON_LATTICE * votes.sum()
    return xp.where(agreed & (atoms.repeats.max() > 1), step * correction, 0)


def share_without_spikes(atoms: Atoms, resolution: Array) -> Array:
    """The share of each atom that is left when spikes are cut down to their neighbours' level."""
    repeats = constant(atoms.repeats)
    xp = namespace(atoms, resolution)
    # Only a neighbour within reach vouches for a value, or two codes would vouch for each other.
    far_out = xp.abs(atoms.values - atoms.quantile(0.5))
    reach = xp.maximum(xp.maximum(densest_half(atoms), 1.5 * resolution), _TAIL_REACH * far_out)

    def allowed_by(side: int) -> tuple[Array, Array]:
        # A log-concave peak can rise to a value no faster than it rose to the one before.
        gap = xp.abs(_shifted(atoms.values, side) - atoms.values)
        near, far = xp.where(gap <= reach, _shifted(repeats, side), 0), _shifted(repeats, 2 * side)
        adjacent = gap < 1.5 * resolution
        return near, near * xp.where(adjacent, xp.maximum(near / (far + 1), 1), 1)

    (left, from_left), (right, from_right) = allowed_by(-1), allowed_by(1)
    rest = repeats
    for _ in range(_MOST_SPIKES):
        rest = xp.where(xp.arange(rest.size) == xp.argmax(rest), 0, rest)
    usual = xp.where(resolution > 0, 0, rest.max())
    allowed = xp.maximum(xp.maximum(from_left, from_right), usual)
    spike = (repeats > _SPIKE_RATIO * allowed + _SPIKE_MARGIN) & (xp.sum(repeats > 0) > 2)
    # At the end of the range a spike keeps nothing: a code such as -9999 has no true neighbours.
    return xp.where(spike, divide(xp.minimum(left, right), repeats), 1)
