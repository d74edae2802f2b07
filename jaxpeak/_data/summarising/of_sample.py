"""From a user's sample to its summary, with the checks that need a pass over the values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.rows import or_stand_in
from jaxpeak._data.checking.sample import Sample, centred, require, require_enough, require_support
from jaxpeak._data.summarising.censoring import Pools, uncensor
from jaxpeak._data.summarising.cleaning import Target, clean
from jaxpeak._data.summarising.passes import Reduced, reduce_sample
from jaxpeak._data.summarising.summary import Summary, summarise
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.ties import merge_blurred_levels
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._runtime.arrays import Array, Flag, in_precision, is_traced, namespace

# A value stored in float32 may have been rounded across the bound at which it was cut. It may cross
# by this share of its size, or of this many times the range of the values.
_SLACK = 1e-6
_SLACK_RANGES = 100


class Summarised(NamedTuple):
    summary: Summary
    frame: Frame
    n: Array
    valid: Flag


def _within(atoms: Atoms, bounds: Array | None) -> Array:
    if bounds is None:
        return True
    xp = namespace(atoms, bounds)
    first = atoms.values[0]
    last = atoms.values[-1]
    size = xp.maximum(xp.abs(first), xp.abs(last))
    slack = _SLACK * xp.minimum(size, _SLACK_RANGES * (last - first))
    return require(
        (first >= bounds[0] - slack) & (last <= bounds[1] + slack),
        "y has values outside bounds, which says where the data were cut off. Remove those values, "
        "or widen bounds.",
    )


def checked_atoms(atoms: Atoms, n: Array, valid: Flag, spec: FamilySpec) -> tuple[Atoms, Array]:
    """The atoms, or under a transformation a stand-in if they cannot be fitted; and which."""
    xp = namespace(atoms)
    occupied = atoms.weight > 0
    valid &= require_enough(n, xp.sum(occupied) > 1)
    valid &= require_support(spec, xp.sum(occupied & spec.support.contains(atoms.values)))
    return or_stand_in(atoms, valid, spec.support), valid


def _check_and_summarise(
    spec: FamilySpec,
    size: int,
    target: Target,
    reduced: Reduced,
    bounds: Array | None,
    resolution: Array | None,
    pools: Pools | None,
) -> Summarised:
    atoms, n, valid, detected = reduced
    atoms, valid = checked_atoms(atoms, n, valid & _within(atoms, bounds), spec)
    if is_traced(valid):
        pools = jax.tree.map(lambda x: jnp.where(valid, x, 0), pools)
    blurred_step = 0.0
    # A search for light peaks may be after the very teeth, as in a spectrum of photoelectrons.
    if resolution is None and target is not Target.ANY:
        atoms, blurred_step = merge_blurred_levels(atoms)
    resolution = detected if resolution is None else resolution
    cleaned = clean(atoms, spec, resolution, target, blurred_step)
    summary = summarise(cleaned, spec.support, size, target, bounds, pools)
    return Summarised(summary, cleaned.frame, n, valid)


_compiled = functools.partial(jax.jit, static_argnums=(0, 1, 2))(_check_and_summarise)


def summary_of(
    sample: Sample,
    spec: FamilySpec,
    dtype: np.dtype,
    size: int,
    bounds: Array | None,
    resolution: Array | None,
    target: Target = Target.MAIN,
    censored: Any = None,
) -> Summarised:
    """Summarise on `size` cells: in NumPy if all is concrete, else in JAX."""
    traced = is_traced(sample, bounds, resolution, censored)
    origin = 0.0
    if traced:
        sample, origin = centred(sample, spec)
        bounds = None if bounds is None else bounds - origin
    pools = None
    valid = True
    with np.errstate(all="ignore"):  # Values near 1e308 overflow harmlessly.
        if censored is not None:
            sample, pools, more, valid = uncensor(sample, censored, resolution, dtype)
        reduced = reduce_sample(sample, spec, dtype, target)
        arguments = reduced._replace(valid=reduced.valid & valid), bounds, resolution, pools
        if traced:
            checked = _compiled(spec, size, target, *in_precision(arguments, dtype))
        else:
            checked = _check_and_summarise(spec, size, target, *arguments)
    n = checked.n if censored is None else checked.n.astype(more.dtype) + more
    return checked._replace(frame=checked.frame.shifted(origin), n=n)
