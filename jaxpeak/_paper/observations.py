"""The observations as points with shares: checked, standardised and padded.

A large concrete sample is read in chunks where it lies, and a few thousand atoms stand for it.
"""

import functools
from typing import Any, NamedTuple

import jax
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
from jaxpeak._runtime.arrays import Array, Flag, is_traced, namespace, without_gradient

# Concrete samples are padded to one of these lengths, or else to a power of two, so that one
# compiled program serves many of them.
_LENGTHS = 1 << 10, 1 << 12, 1 << 14
# Where the cost grows as the square of the length, it is a power of two from this one up.
_SHORTEST = 256
# Each cell of a large sample gives two atoms, and every such sample is padded to this many.
_MOST_ATOMS = 8192
# Edges at this many quantiles of the pilot sample resolve a peak however narrow it is.
_AT_QUANTILES = 1024
# This many graded edges, which crowd around so many anchors, resolve its tails.
_GRADED = 2048
_ANCHORS = 32
# This many more reach past the pilot's extremes on each side, in steps of about a tenth.
_BEYOND = 500


class Observations(NamedTuple):
    """Values in standard units. Unusable ones have no share, and stand at a harmless place."""

    values: Array
    shares: Array
    variances: Array  # The sampling variance of each share.
    unresolved: Array  # How far each stands from the mean of its cell, in a large sample.

    @property
    def size(self) -> Array:
        """The effective number of values."""
        return 1 / self.variances.sum()

    def reference_bandwidth(self) -> Array:
        variance = self.shares @ (self.values - self.shares @ self.values) ** 2
        return reference_bandwidth(variance, self.size)


class Coverage(NamedTuple):
    """How much of the sample the observations are, where far values have been left out of them."""

    outside: Array  # The shares of the sample below the grid and above it.
    quartile_range: Array  # Of the whole sample; zero if it was not needed.

    @property
    def inside(self) -> Array:
        return 1 - self.outside.sum()


class Prepared(NamedTuple):
    observations: Observations
    coverage: Coverage
    frame: Frame
    n: Array
    valid: Flag


def _padded_length(size: int, all_pairs: bool) -> int:
    power_of_two = max(_SHORTEST, 1 << (size - 1).bit_length())
    return next((n for n in _LENGTHS if n >= size and not all_pairs), power_of_two)


def is_large(sample: Sample) -> bool:
    """Whether the sample is better read in chunks, and taken as atoms."""
    return sample.values.size > LARGEST_EXACT and not is_traced(sample)


def _layout(spec: FamilySpec, pilot: Atoms) -> TallyLayout:
    """Unlike `fit`, the paper models every value, so the cells cover the whole line."""
    require_enough(np.inf if pilot.repeats.any() else 0, True)  # If empty, it is the whole sample.
    width = densest_half(pilot) or 1.0  # A constant sample has one atom, whatever the cells are.
    reach = width * np.geomspace(1 / _GRADED, FARTHEST, _BEYOND)
    edges = [
        pilot.quantile(np.linspace(0, 1, _AT_QUANTILES)),
        pilot.values[0] - reach,
        pilot.values[-1] + reach,
    ]
    possible = pilot.thinned(spec.support.contains(pilot.values).astype(float))
    if np.sum(possible.weight > 0) > 1:
        ends = within_support(possible.values[[0, -1]], possible, spec.support)
        edges.append(graded_nodes(possible, ends, 0.0, spec.support, _GRADED, _ANCHORS))
    found = np.concatenate(edges)
    return TallyLayout(np.unique(found[np.isfinite(found)]), np.float64(0))


@np.errstate(all="ignore")  # Values near 1e308 overflow harmlessly.
def _atoms_of_large(
    sample: Sample, spec: FamilySpec, dtype: np.dtype
) -> tuple[Atoms, Array, Array]:
    """Return the atoms, their distances from their cells' means, and the number of values."""
    sums, layout, n = tally_large(sample, functools.partial(_layout, spec), spec, dtype)
    return *paired_atoms(sums, layout.edges), n


def _within_grid(atoms: Atoms, tail: float) -> tuple[Atoms, Coverage]:
    """Take the weight from the atoms beyond the grid's ends, and move them inside."""
    values, repeats, weight, square = atoms
    xp = namespace(atoms)
    total = weight.sum()
    size = total / square.sum() * total
    (low, high), quartile_range = grid_ends(values, weight, size, tail)
    beyond = xp.stack([values < low, values > high])
    outside = xp.where(beyond, weight[None], 0).sum(axis=1) / total
    is_far = beyond.any(axis=0)
    weight = xp.where(is_far, 0, weight)
    square = xp.where(is_far, 0, square)
    values = xp.where(weight > 0, values, values[xp.argmax(weight > 0)])
    return Atoms(values, repeats, weight, square), Coverage(outside, quartile_range)


def _centre_and_spread(values: Array, shares: Array) -> tuple[Array, Array]:
    """The value nearest to the mean and a standard deviation, safe from overflow."""
    xp = namespace(values, shares)
    distance = xp.abs(values - shares @ values)
    reach = distance.max()
    distance = distance / xp.where(reach > 0, reach, 1)
    return values[xp.argmin(distance)], reach * xp.sqrt(shares @ (distance * distance))


def _each_value(sample: Sample, dtype: np.dtype) -> tuple[Atoms, Array]:
    """Return one atom for each value, in their order; and whether the amounts are valid."""
    rows, valid = complete_rows(sample, dtype)
    return Atoms(rows.values, rows.repeats, rows.weight, rows.squares), valid


def beside_observations(y: Any, sample: Sample, data: Any, name: str, length: int) -> Array:
    """Return a column with an entry for each value of `y`, padded with zeros to `length`."""
    column: Array = alongside(y, sample.values.size, data, name)
    column = column.astype(float) if is_traced(column) else on_host(column)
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
    """Standardise a sample, or raise if it is known to be bad. `spread` serves constant data.

    With a `tail`, the values beyond the `grid_ends` for it are left out. `all_pairs` says
    that the exact background will be used.
    """
    sample, origin = centred(sample, spec) if is_traced(sample) else (sample, 0.0)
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
    frame = spec.frame(
        centre, xp.where(width > 0, width, 1.0 if spread is None else without_gradient(spread))
    )
    observations = Observations(
        frame.standardise(values), shares, square / total / total, unresolved / frame.scale
    )
    if not is_traced(observations):
        length = _MOST_ATOMS if in_chunks else _padded_length(values.size, all_pairs)
        fills = Observations(observations.values[0], 0.0, 0.0, 0.0)
        observations = jax.tree.map(
            lambda x, fill: xp.concatenate([x, xp.full(length - x.size, fill)], dtype=dtype),
            observations,
            fills,
        )
    coverage = coverage._replace(quartile_range=coverage.quartile_range / frame.scale)
    return Prepared(observations, coverage, frame.shifted(origin), n, valid)
