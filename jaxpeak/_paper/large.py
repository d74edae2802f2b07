"""A large concrete sample as a few thousand atoms, read in chunks where it lies."""

import functools

import numpy as np

from jaxpeak._data.checking.sample import Sample, require_enough
from jaxpeak._data.summarising.cleaning import Layout, within_support
from jaxpeak._data.summarising.mesh import graded_nodes
from jaxpeak._data.summarising.passes import tally_large
from jaxpeak._data.summarising.tally import Atoms, paired_atoms
from jaxpeak._data.summarising.window import densest_half
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array
from jaxpeak._numerics.units import FARTHEST

# Each cell gives two atoms, and every large sample is padded to the same number of them.
MOST_ATOMS = 8192
# Edges at the pilot's quantiles resolve a peak however narrow it is. Graded ones, around this many
# anchors, resolve its tails. The last reach past the pilot's extremes, in steps of about a tenth.
_AT_QUANTILES, _GRADED, _ANCHORS, _BEYOND = 1024, 2048, 32, 500


def _layout(spec: FamilySpec, pilot: Atoms) -> Layout:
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
    return Layout(np.unique(found[np.isfinite(found)]), np.float64(0))


@np.errstate(all="ignore")  # Values near 1e308 overflow harmlessly.
def atoms_of_large(sample: Sample, spec: FamilySpec, dtype: np.dtype) -> tuple[Atoms, Array, Array]:
    """The atoms, their distances from their cells' means, and the number of values used."""
    sums, layout, n = tally_large(sample, functools.partial(_layout, spec), spec, dtype)
    return *paired_atoms(sums, layout.edges), n
