"""The observations as support points: checked, standardised and padded."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.sample import (
    Sample,
    centred,
    loaded,
    require_enough,
    require_valid_amounts,
    warn_left_out,
)
from jaxpeak._data.summarising.passes import LARGEST_EXACT
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, constant, divide, is_traced, namespace, root, select
from jaxpeak._numerics.units import Frame
from jaxpeak._paper.large import MOST_ATOMS, atoms_of_large

# The normal-reference rule, which reproduces the paper's figures.
_NORMAL_REFERENCE = 1.06
# Concrete samples are padded to at least this length, and then to a power of two, so that one
# compiled program serves many lengths.
_SHORTEST = 256


def reference_bandwidth(variance: Array, size: Array) -> Array:
    """The normal-reference rule, from the plain variance and the effective number of values."""
    return _NORMAL_REFERENCE * root(divide(variance, 1 - 1 / size)) * size**-0.2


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


class Prepared(NamedTuple):
    observations: Observations
    frame: Frame
    n: Array
    valid: Array


def _padded_length(size: int) -> int:
    """The next of a few standard lengths."""
    return max(_SHORTEST, 1 << (size - 1).bit_length())


def is_large(sample: Sample) -> bool:
    """Whether the sample is better read in chunks, and taken as atoms."""
    return sample.values.size > LARGEST_EXACT and not is_traced(sample)


def _centre_and_spread(values: Array, shares: Array) -> tuple[Array, Array]:
    """The value nearest to the mean and a standard deviation, safe from overflow."""
    xp = namespace(values, shares)
    distance = xp.abs(values - shares @ values)
    reach = distance.max()
    distance = distance / xp.where(reach > 0, reach, 1)
    return values[xp.argmin(distance)], reach * xp.sqrt(shares @ (distance * distance))


def _each_value(sample: Sample, dtype: np.dtype) -> tuple[Atoms, Array]:
    """One atom for each value, in their order; and whether the amounts are valid."""
    sample = loaded(sample, dtype)
    xp = namespace(sample)
    valid = require_valid_amounts(sample.invalid_amounts())
    warn_left_out(
        sample.values.size - xp.count_nonzero(xp.isfinite(sample.values)), sample.values.size
    )
    repeats, weight = sample.reweighted(sample.largest_weight()).amounts()
    values = xp.where(weight > 0, sample.values, sample.values[xp.argmax(weight > 0)])
    return Atoms(values, repeats, weight, sample.squares(repeats, weight)), valid


def prepare(
    sample: Sample,
    spec: FamilySpec,
    dtype: np.dtype,
    *,
    fewest: int,
    spread: Array | None = None,
    in_chunks: bool = False,
) -> Prepared:
    """Standardise a sample, or raise if it is known to be bad. `spread` serves constant data."""
    sample, origin = centred(sample, spec) if is_traced(sample) else (sample, 0.0)
    if in_chunks:
        (atoms, unresolved, n), valid = atoms_of_large(sample, spec, dtype), True
    else:
        atoms, valid = _each_value(sample, dtype)
        n, unresolved = atoms.repeats.sum(), namespace(atoms).zeros_like(atoms.weight)
    xp, (values, _, weight, square) = namespace(atoms), atoms
    valid &= require_enough(n, (values.min() < values.max()) | (spread is not None), fewest)
    if is_traced(valid):
        ones = xp.ones_like(weight)
        stand_in = spec.support.bound(xp.linspace(-1, 1, weight.size, dtype=dtype)), ones, ones
        values, weight, square = select(valid, (values, weight, square), stand_in)

    total = weight.sum()
    shares = weight / total
    centre, width = _centre_and_spread(*constant((values, shares)))
    frame = spec.frame(
        centre, xp.where(width > 0, width, 1.0 if spread is None else constant(spread))
    )
    observations = Observations(
        frame.standardise(values), shares, square / total / total, unresolved / frame.scale
    )
    if not is_traced(observations):
        length = MOST_ATOMS if in_chunks else _padded_length(values.size)
        fills = Observations(observations.values[0], 0.0, 0.0, 0.0)
        observations = jax.tree.map(
            lambda x, fill: xp.concatenate([x, xp.full(length - x.size, fill)], dtype=dtype),
            observations,
            fills,
        )
    return Prepared(observations, frame.shifted(origin), n, valid)
