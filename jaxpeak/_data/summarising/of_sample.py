"""Turn a user's sample into its summary, with the checks that need a pass over the values.

`summary_of` takes a `Sample` and runs every step in order: it hands on the weight of censored
values, reduces the sample to atoms, cleans those, and bins them on a mesh. The manual explains it
in docs/method.md, under "Summarising the data".

Atoms are sorted values with their weights. Cleaning sets aside far too common values and far
outliers. A mesh is a set of cells, which are short stretches of the line. The pools hold the
censored weight beyond all exact values. Standard units are the data's own, less a centre and
divided by a scale.
"""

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
from jaxpeak._runtime.arrays import Array, Flag, Numeric, in_precision, is_traced, namespace

# A value stored in float32 may have been rounded across the bound at which it was cut. It may cross
# by this share of its size.
_SLACK_SHARE = 1e-6
# That size counts as no more than this many times the range of the values.
_SLACK_RANGES = 100


class Summarised(NamedTuple):
    """A summary, with what is needed to report a fit of it in the data's units."""

    summary: Summary
    frame: Frame  # The centre and scale that define the summary's standard units.
    n: Array  # The number of values that were used.
    valid: Flag  # False if bad data were met under a transformation.


def _require_within(atoms: Atoms, bounds: Array | None) -> Flag:
    """Require that all atoms lie within the `bounds`, apart from round-off."""
    if bounds is None:
        return True
    xp = namespace(atoms, bounds)
    first = atoms.values[0]
    last = atoms.values[-1]
    size = xp.maximum(xp.abs(first), xp.abs(last))
    slack = _SLACK_SHARE * xp.minimum(size, _SLACK_RANGES * (last - first))
    return require(
        (first >= bounds[0] - slack) & (last <= bounds[1] + slack),
        "y has values outside bounds, which says where the data were cut off. Remove those values, "
        "or widen bounds.",
    )


def checked_atoms(atoms: Atoms, n: Array, valid: Flag, spec: FamilySpec) -> tuple[Atoms, Flag]:
    """Return the atoms and whether they can be fitted.

    If they cannot, concrete atoms raise an error, and traced ones are replaced by a stand-in.
    """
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
    resolution: Numeric | None,
    pools: Pools | None,
) -> Summarised:
    """Return the summary of a sample that has been reduced to atoms, after checking them."""
    atoms, n, valid, detected = reduced
    atoms, valid = checked_atoms(atoms, n, valid & _require_within(atoms, bounds), spec)
    # Bad traced data have been replaced by a stand-in, to which their pools do not belong.
    if is_traced(valid):
        pools = jax.tree.map(lambda x: jnp.where(valid, x, 0), pools)
    blurred_step: Numeric = 0.0
    # Rounded levels that were smeared into narrow clusters are merged again. But a search for light
    # peaks may be after those very clusters, as in a spectrum of photoelectrons.
    if resolution is None and target is not Target.ANY:
        atoms, blurred_step = merge_blurred_levels(atoms)
    resolution = detected if resolution is None else resolution
    cleaned = clean(atoms, spec, resolution, target, blurred_step)
    summary = summarise(cleaned, spec.support, size, target, bounds, pools)
    return Summarised(summary=summary, frame=cleaned.frame, n=n, valid=valid)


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
    """Return the summary on `size` cells: computed in NumPy if all is concrete, else in JAX."""
    traced = is_traced(sample, bounds, resolution, censored)
    origin: Numeric = 0.0
    if traced:
        # Taking off an origin keeps digits that the working precision would lose. It is put back
        # last.
        sample, origin = centred(sample, spec)
        bounds = None if bounds is None else bounds - origin
    pools = None
    valid: Flag = True
    with np.errstate(all="ignore"):  # Values near 1e308 overflow harmlessly.
        if censored is not None:
            sample, pools, n_censored, valid = uncensor(sample, censored, resolution, dtype)
        reduced = reduce_sample(sample, spec, dtype, target)
        reduced = reduced._replace(valid=reduced.valid & valid)
        arguments = (reduced, bounds, resolution, pools)
        if traced:
            checked = _compiled(spec, size, target, *in_precision(arguments, dtype))
        else:
            checked = _check_and_summarise(spec, size, target, *arguments)
    # Censored values have no weight among the atoms, but still count as used.
    n = checked.n if censored is None else checked.n.astype(n_censored.dtype) + n_censored
    return checked._replace(frame=checked.frame.shifted(origin), n=n)
