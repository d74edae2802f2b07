"""From a user's sample to its summary, with the checks that need a pass over the values."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpeak._data.passes import Reduced, reduce_sample
from jaxpeak._data.sample import Sample, centred, require, require_enough, require_support
from jaxpeak._data.summary import Summary, clean, summarise
from jaxpeak._data.tally import Atoms
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, in_precision, is_traced, namespace, select
from jaxpeak._numerics.units import Frame


class Checked(NamedTuple):
    summary: Summary
    frame: Frame
    n: Array
    valid: Array


def _within(atoms: Atoms, bounds: Array | None) -> Array:
    if bounds is None:
        return True
    xp, first, last = namespace(atoms, bounds), atoms.values[0], atoms.values[-1]
    # A value stored in float32 may have been rounded across the bound at which it was cut.
    slack = 1e-6 * xp.minimum(xp.maximum(xp.abs(first), xp.abs(last)), 100 * (last - first))
    return require(
        (first >= bounds[0] - slack) & (last <= bounds[1] + slack),
        "y has values outside bounds, which says where the data were cut off. Remove those values, "
        "or widen bounds.",
    )


def _stand_in(atoms: Atoms, spec: FamilySpec) -> Atoms:
    """Harmless data in place of a bad row, whose NaNs would spread through shared gradients."""
    xp = namespace(atoms)
    values = spec.support.bound(
        xp.linspace(-1, 1, atoms.values.size, dtype=atoms.values.dtype) ** 3
    )
    return Atoms(values, *[xp.ones_like(values)] * 3)


def _check_and_summarise(
    spec: FamilySpec,
    size: int,
    main_only: bool,
    reduced: Reduced,
    bounds: Array | None,
    resolution: Array | None,
) -> Checked:
    atoms, n, valid, detected = reduced
    xp = namespace(atoms)
    occupied = atoms.weight > 0
    valid &= require_enough(n, xp.sum(occupied) > 1)
    valid &= require_support(spec, xp.sum(occupied & spec.support.contains(atoms.values)))
    valid &= _within(atoms, bounds)
    if is_traced(valid):
        atoms = select(valid, atoms, _stand_in(atoms, spec))
    cleaned = clean(atoms, spec, detected if resolution is None else resolution, main_only)
    return Checked(summarise(cleaned, spec.support, size, bounds), cleaned.frame, n, valid)


_compiled = functools.partial(jax.jit, static_argnums=(0, 1, 2))(_check_and_summarise)


def summary_of(
    sample: Sample,
    spec: FamilySpec,
    dtype: np.dtype,
    size: int,
    bounds: Array | None,
    resolution: Array | None,
    main_only: bool = False,
) -> Checked:
    """Summarise on `size` cells: in NumPy if all is concrete, else in JAX."""
    if not is_traced(sample, bounds, resolution):
        with np.errstate(all="ignore"):  # Values near 1e308 overflow harmlessly.
            return _check_and_summarise(
                spec, size, main_only, reduce_sample(sample, spec, dtype), bounds, resolution
            )
    sample, origin = centred(sample, spec)
    bounds = None if bounds is None else bounds - origin
    reduced = reduce_sample(sample, spec, dtype)
    checked = _compiled(spec, size, main_only, *in_precision((reduced, bounds, resolution), dtype))
    return checked._replace(frame=checked.frame._replace(centre=checked.frame.centre + origin))
