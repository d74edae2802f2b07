"""The observations as points with shares: checked, standardised and padded.

`prepare` takes a `Sample` and returns `Observations`, with the frame that restores their units.
A large concrete sample is read in chunks where it lies, and a few thousand atoms stand for it. An
atom is a point that carries the weight of the values near it. The manual explains it in
docs/paper.md, under "The algorithms".
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.rows import complete_rows, or_stand_in
from jaxpeak._data.checking.sample import Sample, alongside, centred, require_enough
from jaxpeak._data.summarising.cleaning import TallyLayout, within_support
from jaxpeak._data.summarising.mesh import graded_nodes
from jaxpeak._data.summarising.passes import LARGEST_EXACT, tally_large
from jaxpeak._data.summarising.tally import Atoms, paired_atoms
from jaxpeak._data.summarising.window import densest_half
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._paper.choices import grid_ends, reference_bandwidth
from jaxpeak._runtime.arrays import Array, Flag, Numeric, is_traced, namespace, without_gradient

# Concrete samples are padded to one of these lengths, or else to a power of two, so that one
# compiled program serves many of them.
_PADDED_LENGTHS = 1 << 10, 1 << 12, 1 << 14
# Where the cost grows as the square of the length, it is a power of two from this one up.
_SHORTEST_PADDED_LENGTH = 256
# Each cell of a large sample gives two atoms, and every such sample is padded to this many.
_MOST_ATOMS = 8192
# Edges at this many quantiles of the pilot sample resolve a peak however narrow it is.
_QUANTILE_EDGES = 1024
# This many graded edges resolve the peak's tails.
_GRADED_EDGES = 2048
# The graded edges crowd around this many anchors.
_ANCHORS = 32
# This many edges reach past the pilot's extremes on each side, in steps of about a tenth.
_OUTER_EDGES = 500


class Observations(NamedTuple):
    """Values in standard units. Unusable ones have no share, and stand at a harmless place."""

    values: Array  # (points,), as are the other fields.
    shares: Array  # Each value's share of the sample. They add up to one.
    variances: Array  # The sampling variance of each share.
    unresolved: Array  # How far each stands from the mean of its cell, in a large sample.

    @property
    def size(self) -> Array:
        """The effective number of values."""
        return 1 / self.variances.sum()

    def reference_bandwidth(self) -> Array:
        """Return the normal-reference bandwidth of these values."""
        variance = self.shares @ (self.values - self.shares @ self.values) ** 2
        return reference_bandwidth(variance, self.size)


class Coverage(NamedTuple):
    """How much of the sample the observations are, where far values have been left out of them."""

    outside: Array  # The shares of the sample below the grid and above it.
    quartile_range: Array  # That of the whole sample, or zero if it was not needed.

    @property
    def inside(self) -> Array:
        """The share of the sample that the grid covers."""
        return 1 - self.outside.sum()


class Prepared(NamedTuple):
    """A sample that is ready for the compiled programs."""

    observations: Observations
    coverage: Coverage
    frame: Frame  # It takes the standard units back to the caller's.
    n: Array  # The number of usable values.
    valid: Flag  # It is false for bad input under a transformation, where nothing can be raised.


def _padded_length(size: int, all_pairs: bool) -> int:
    """Return the length to which a sample of `size` values is padded."""
    power_of_two = max(_SHORTEST_PADDED_LENGTH, 1 << (size - 1).bit_length())
    if all_pairs:
        return power_of_two
    return next((length for length in _PADDED_LENGTHS if length >= size), power_of_two)


def _padded(observations: Observations, length: int, xp: Any, dtype: np.dtype) -> Observations:
    """Return the observations filled up to `length`, with weightless copies of the first."""

    def pad(column: Array, fill: Numeric) -> Array:
        return xp.concatenate([column, xp.full(length - column.size, fill)], dtype=dtype)

    return Observations(
        values=pad(observations.values, observations.values[0]),
        shares=pad(observations.shares, 0.0),
        variances=pad(observations.variances, 0.0),
        unresolved=pad(observations.unresolved, 0.0),
    )


def is_large(sample: Sample) -> bool:
    """Return whether the sample is better read in chunks, and taken as atoms."""
    return sample.values.size > LARGEST_EXACT and not is_traced(sample)


def _layout(spec: FamilySpec, pilot: Atoms) -> TallyLayout:
    """Return the cells in which a large sample is tallied, from a `pilot` subsample of it.

    Unlike `fit`, the paper models every value, so the cells cover the whole line.
    """
    # The pilot is empty only if the whole sample is. Any other count is checked after the tally.
    require_enough(np.inf if pilot.repeats.any() else 0, varied=True)
    width = densest_half(pilot) or 1.0  # A constant sample has one atom, whatever the cells are.
    reach = width * np.geomspace(1 / _GRADED_EDGES, FARTHEST, _OUTER_EDGES)
    edges = [
        pilot.quantile(np.linspace(0, 1, _QUANTILE_EDGES)),
        pilot.values[0] - reach,
        pilot.values[-1] + reach,
    ]
    possible = pilot.thinned(spec.support.contains(pilot.values).astype(float))
    if np.sum(possible.weight > 0) > 1:
        ends = within_support(possible.values[[0, -1]], possible, spec.support)
        edges.append(graded_nodes(possible, ends, 0.0, spec.support, _GRADED_EDGES, _ANCHORS))
    found = np.concatenate(edges)
    return TallyLayout(np.unique(found[np.isfinite(found)]), np.float64(0))


@np.errstate(all="ignore")  # Values near 1e308 overflow harmlessly.
def _atoms_of_large(
    sample: Sample, spec: FamilySpec, dtype: np.dtype
) -> tuple[Atoms, Array, Array]:
    """Return the atoms, their distances from their cells' means, and the number of values."""
    sums, layout, n = tally_large(sample, functools.partial(_layout, spec), spec, dtype)
    atoms, unresolved = paired_atoms(sums, layout.edges)
    return atoms, unresolved, n


def _within_grid(atoms: Atoms, tail: float) -> tuple[Atoms, Coverage]:
    """Return the atoms with no weight beyond the grid's ends, and the share that lay there.

    The atoms that lose their weight are moved inside the grid.
    """
    values, repeats, weight, square = atoms
    xp = namespace(atoms)
    total = weight.sum()
    effective_size = total / square.sum() * total
    ends, quartile_range = grid_ends(values, weight, effective_size, tail)
    low, high = ends
    beyond = xp.stack([values < low, values > high])
    outside = xp.where(beyond, weight[None], 0).sum(axis=1) / total
    is_far = beyond.any(axis=0)
    weight = xp.where(is_far, 0, weight)
    square = xp.where(is_far, 0, square)
    values = xp.where(weight > 0, values, values[xp.argmax(weight > 0)])
    return Atoms(values, repeats, weight, square), Coverage(outside, quartile_range)


def _centre_and_spread(values: Array, shares: Array) -> tuple[Array, Array]:
    """Return the value nearest to the mean, and a standard deviation that cannot overflow."""
    xp = namespace(values, shares)
    distance = xp.abs(values - shares @ values)
    reach = distance.max()
    distance = distance / xp.where(reach > 0, reach, 1)
    return values[xp.argmin(distance)], reach * xp.sqrt(shares @ (distance * distance))


def _each_value(sample: Sample, dtype: np.dtype) -> tuple[Atoms, Flag]:
    """Return one atom for each value, in their order; and whether the amounts are valid."""
    rows, valid = complete_rows(sample, dtype)
    return Atoms(rows.values, rows.repeats, rows.weight, rows.squares), valid


def beside_observations(y: Any, sample: Sample, data: Any, name: str, length: int) -> Array:
    """Return a column with an entry for each value of `y`, padded with zeros to `length`."""
    given = alongside(y, sample.values.size, data, name)
    assert given is not None
    column = given.astype(float) if is_traced(given) else on_host(given)
    return namespace(column).pad(column, (0, length - column.size))


def prepare(
    sample: Sample,
    spec: FamilySpec,
    dtype: np.dtype,
    *,
    fewest: int,
    spread: Array | None = None,
    in_chunks: bool = False,
    all_pairs: bool = False,
    tail: float | None = None,
) -> Prepared:
    """Return the sample in standard units, or raise if it is known to be bad.

    Args:
        sample: The values, with any counts and weights.
        spec: The peak's family, which decides how the values may be shifted and scaled.
        dtype: The precision of the result.
        fewest: The fewest usable values that are accepted.
        spread: The scale to use if all values are equal. Without it, such a sample is bad.
        in_chunks: Whether to summarise the sample as atoms, which suits one that `is_large`.
        all_pairs: Whether the exact background will be used, which makes padding costly.
        tail: If given, the values beyond the `grid_ends` for it are left out.
    """
    origin: Numeric = 0.0
    if is_traced(sample):
        sample, origin = centred(sample, spec)
    valid: Flag
    if in_chunks:
        atoms, unresolved, n = _atoms_of_large(sample, spec, dtype)
        valid = True
    else:
        atoms, valid = _each_value(sample, dtype)
        n = atoms.repeats.sum()
        unresolved = namespace(atoms).zeros_like(atoms.weight)
    xp = namespace(atoms)
    varied = atoms.values.min() < atoms.values.max()
    valid &= require_enough(n, varied | (spread is not None), fewest)
    atoms = or_stand_in(atoms, valid, spec.support)
    coverage = Coverage(np.zeros(2, dtype), np.zeros((), dtype))
    if tail is not None:
        with np.errstate(over="ignore", invalid="ignore"):  # For values near 1e308.
            atoms, coverage = _within_grid(atoms, tail)

    values, _, weight, square = atoms
    total = weight.sum()
    shares = weight / total
    centre, width = _centre_and_spread(*without_gradient((values, shares)))
    width = xp.where(width > 0, width, 1.0 if spread is None else without_gradient(spread))
    frame = spec.frame(centre, width)
    observations = Observations(
        values=frame.standardise(values),
        shares=shares,
        variances=square / total / total,
        unresolved=unresolved / frame.scale,
    )
    if not is_traced(observations):
        length = _MOST_ATOMS if in_chunks else _padded_length(values.size, all_pairs)
        observations = _padded(observations, length, xp, dtype)
    coverage = coverage._replace(quartile_range=coverage.quartile_range / frame.scale)
    return Prepared(observations, coverage, frame=frame.shifted(origin), n=n, valid=valid)
