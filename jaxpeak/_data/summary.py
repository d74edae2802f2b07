"""The fixed-size summary of a sample that `fit` and `fit_peaks` work on."""

from typing import NamedTuple

import numpy as np

from jaxpeak._data import mesh, ties
from jaxpeak._data.tally import Atoms
from jaxpeak._data.window import (
    Window,
    before_wide_gaps,
    densest_half,
    fences,
    find_window,
    smooth_quantile,
    wide_gap,
)
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, constant, divide, is_traced, namespace, sum_by_index
from jaxpeak._numerics.units import FARTHEST, Frame, Interval

# One anchor quantile for this many nodes: 28 by default, enough to find a peak holding 10%.
_NODES_PER_ANCHOR = 5
# The background's bandwidth is constant within about this many interquartile ranges of the
# median, and grows in proportion to the distance beyond.
_EVEN_RANGE = 1.5
# Cells for one pass over a large sample: some twenty for each node of the final mesh.
FINE_CELLS, _FINE_ANCHORS = 4096, 64


class Summary(NamedTuple):
    """Counts on a mesh, in standard units. Shares are of the weight that the model covers."""

    cells: mesh.Cells
    shares: Array
    variances: Array  # The sampling variance of each share.
    in_window: Array
    observed: Array  # False beyond a hard edge, where an empty cell is no evidence.
    position: Array  # The coordinate in which the background is smoothed.
    span: Array  # Each cell's width in that coordinate.
    stretch: Array  # Standard units per unit of that coordinate, at the median.
    size: Array  # The effective number of values that the model covers.
    spikes: Array  # Shares set aside as spikes, by node.
    strays: Array  # Shares beyond the window, below and above.
    commonest: Array  # The share of the commonest value, or of all that the family cannot produce.
    window: Window
    resolution: Array

    @property
    def whole(self) -> Array:
        """The weight of the whole sample, with spikes and strays, in units of `shares`."""
        return self.shares.sum() + self.spikes.sum() + self.strays.sum()


class Cleaned(NamedTuple):
    """Atoms in standard units, sorted into what is modelled and what is set aside."""

    frame: Frame
    everything: Atoms
    spikes: Array  # The share of each atom that belongs to a spike.
    heap_spacing: Array  # Zero for an atom that is no heap.
    modelled: Array  # Whether the atom lies within the fences and the family's support.
    fences: Array
    reach: Array  # How far out a further value would still have been modelled.
    resolution: Array
    kept: Atoms
    far: Array  # The weight beyond wide gaps, below and above. `everything` is without it.
    commonest: Array  # The weight of the commonest value, or of all outside the family's support.


def _ties_of(atoms: Atoms, resolution: Array | None) -> tuple[Array, Array, Array]:
    """The rounding step; and by atom, the share that is no spike and the spacing of its heaps."""
    xp = namespace(atoms, resolution)
    ones = xp.ones_like(atoms.weight)
    if not is_traced(atoms) and atoms.repeats.max() <= 1:  # A shortcut for the commonest case.
        return np.float64(0) if resolution is None else resolution, ones, 0 * ones
    step = ties.detect_resolution(atoms) if resolution is None else resolution
    index, kept, spacing = ties.read_ties(atoms, step)
    lost, spacing = sum_by_index(index, xp.stack([1 - kept, spacing], axis=1), ones.size).T
    return step, 1 - lost, spacing


def clean(atoms: Atoms, spec: FamilySpec, resolution: Array | None, main_only: bool) -> Cleaned:
    """Standardise, and tell spikes and strays from the values that the model must explain.

    With `main_only`, small groups beyond a wide gap are strays, and leave no trace in the rest.
    """
    xp = namespace(atoms, resolution)
    far, commonest = xp.zeros(2, atoms.weight.dtype), atoms.weight.max()
    if main_only:
        inside = before_wide_gaps(atoms)
        outside, low_side = xp.where(inside, 0, atoms.weight), atoms.values < atoms.quantile(0.5)
        far = xp.stack([xp.where(side, outside, 0).sum() for side in (low_side, ~low_side)])
        atoms = atoms.thinned(inside.astype(far.dtype))
    step, share, spacing = _ties_of(atoms, resolution)
    possible = spec.support.contains(atoms.values)
    rest = constant(atoms.thinned(share * possible.astype(share.dtype)))
    frame = spec.frame(rest.quantile(0.5), densest_half(rest))
    atoms, rest = (a._replace(values=frame.standardise(a.values)) for a in (atoms, rest))
    step = step / frame.scale
    unbounded = rest._replace(values=spec.support.unbound(rest.values))
    limits = fences(unbounded, constant(step) * spec.support.slope(rest.quantile(0.5)))
    low, high = limits = spec.support.bound(xp.stack(limits))
    modelled = possible & (atoms.values >= low) & (atoms.values <= high)
    kept = atoms.thinned(share * modelled.astype(share.dtype))
    reach = limits
    if main_only:
        ends = xp.stack([kept.values[0] - wide_gap(kept), kept.values[-1] + wide_gap(kept)])
        reach = constant(xp.clip(ends, low, high))
    impossible = xp.where(possible, 0, atoms.weight).sum()
    spacing, commonest = (
        xp.where(modelled, spacing / frame.scale, 0),
        xp.maximum(commonest, impossible),
    )
    return Cleaned(
        frame, atoms, 1 - share, spacing, modelled, limits, reach, step, kept, far, commonest
    )


class Layout(NamedTuple):
    """How a large sample is tallied, in the data's units."""

    edges: Array
    frame: Frame
    resolution: Array  # The tally cannot show it, since a cell may hold several steps.


def fine_layout(pilot: Atoms, spec: FamilySpec) -> Layout:
    """Lay out the tally of a large sample, from the atoms of a small part of it."""
    cleaned = clean(pilot, spec, None, main_only=False)
    xp = namespace(pilot)
    kept = cleaned.kept
    ends = _within_support(xp.clip(cleaned.fences, -FARTHEST, FARTHEST), kept, spec.support)
    nodes = mesh.graded_nodes(kept, ends, 0.0, spec.support, FINE_CELLS - 2, _FINE_ANCHORS)
    # Two more cells keep the values just past the fences apart from those far past them.
    # They end with the support: measured from a far edge, a zero would lose all its digits.
    beyond = nodes[-1] - nodes[0]
    nodes = xp.clip(xp.concatenate([nodes[:1] - beyond, nodes, nodes[-1:] + beyond]), *spec.support)
    frame = cleaned.frame
    return constant(Layout(xp.sort(frame.restore(nodes)), frame, cleaned.resolution * frame.scale))


def _within_support(ends: Array, kept: Atoms, support: Interval, room: float = 1e-3) -> Array:
    """Keep the ends from the limits of the support by a share of the outermost values' distance."""
    xp = namespace(ends)
    low, high = ends
    if support.low > -xp.inf:
        low = xp.maximum(low, support.low + room * (kept.values[0] - support.low))
    if support.high < xp.inf:
        high = xp.minimum(high, support.high - room * (support.high - kept.values[-1]))
    return xp.stack([low, high])


def _window(cleaned: Cleaned, kept: Atoms, support: Interval, bounds: Array | None) -> Window:
    xp = namespace(kept, bounds)
    ends, hard = find_window(kept, cleaned.resolution)
    if bounds is not None:
        bounds = cleaned.frame.standardise(bounds)
        # A bound far from every value cuts nothing off, and would only waste nodes.
        hard = (bounds >= cleaned.fences[0]) & (bounds <= cleaned.fences[1])
        extremes = xp.stack([kept.values[0], kept.values[-1]])
        half_step = xp.asarray([-0.5, 0.5], ends.dtype) * cleaned.resolution
        # A rounded value at a bound stands for its whole rounding interval.
        covering = xp.where(
            xp.abs(bounds - extremes) < xp.abs(half_step), extremes + half_step, bounds
        )
        ends = xp.where(hard, covering, ends)
    return Window(_within_support(ends, kept, support, room=0.4), hard)


def summarise(cleaned: Cleaned, support: Interval, size: int, bounds: Array | None) -> Summary:
    """Bin the atoms on a mesh of `size` cells."""
    xp = namespace(cleaned)
    kept, step = cleaned.kept, cleaned.resolution
    window = _window(cleaned, kept, support, bounds)

    inner_size, anchors = size - 2 * mesh.OUTER_CELLS, size // _NODES_PER_ANCHOR
    grain = step + cleaned.heap_spacing @ cleaned.everything.weight / kept.weight.sum()
    nodes = mesh.graded_nodes(kept, window.ends, grain, support, inner_size, anchors)
    # A lattice far finer than the mesh changes nothing, and its index would outgrow float32.
    step = xp.where(step > 0.02 * xp.min(xp.diff(nodes)), step, 0)
    nodes = mesh.snap_to_lattice(nodes, ties.lattice_origin(kept), step)
    inner = mesh.inner_cells(nodes, step)
    ends = xp.stack([nodes[0] - step / 2, nodes[-1] + step / 2])
    ends = _within_support(ends, kept, support, room=0.2)
    last_width = inner.width[xp.sum(inner.width > 0) - 1]
    # Beyond a hard edge the cells hold what a peak would have had there, however far it reaches.
    reach = xp.where(window.hard, xp.asarray([-FARTHEST, FARTHEST], ends.dtype), cleaned.reach)
    below = mesh.outer_cells(ends[0], inner.width[0], -1, support, reach[0])
    above = mesh.outer_cells(ends[1], last_width, 1, support, reach[1])
    cells = mesh.Cells(*(xp.concatenate(parts) for parts in zip(below, inner, above, strict=True)))
    index = xp.arange(size)
    is_below, is_above = index < mesh.OUTER_CELLS, index >= size - mesh.OUTER_CELLS

    everything, total = cleaned.everything, kept.weight.sum()
    weight, values = everything.weight / total, everything.values
    covered = cleaned.modelled & (values >= ends[0]) & (values <= ends[1])
    regular = xp.where(cleaned.modelled, 1 - cleaned.spikes, 0)
    spiked = xp.where(covered, cleaned.spikes, 0)
    amounts = xp.stack(
        [weight * regular, everything.square / total / total * regular, weight * spiked], 1
    )
    binned, heap_blur = mesh.bin_with_heaps(values, amounts, cleaned.heap_spacing, nodes, ends)
    cells = cells._replace(blur=cells.blur + xp.pad(heap_blur, mesh.OUTER_CELLS))
    shares, variances, spikes = xp.pad(binned, ((mesh.OUTER_CELLS,) * 2, (0, 0))).T
    stray, low_side = weight * (1 - regular - spiked), values < kept.values[0]
    strays = xp.stack([xp.where(side, stray, 0).sum() for side in (low_side, ~low_side)])

    quartiles = support.unbound(smooth_quantile(kept, xp.asarray([0.25, 0.5, 0.75], step.dtype)))
    slope = support.slope(support.bound(quartiles[1]))
    even_range = _EVEN_RANGE * (quartiles[2] - quartiles[0] + step * slope / 2)
    distance = (support.unbound(cells.centre) - quartiles[1]) / even_range
    in_window = ~is_below & ~is_above & (cells.width > 0)
    span = cells.width * support.slope(cells.centre) / (even_range * xp.hypot(1, distance))
    return Summary(
        cells=cells,
        shares=shares,
        variances=variances,
        in_window=in_window,
        observed=~(is_below & window.hard[0]) & ~(is_above & window.hard[1]),
        position=xp.arcsinh(distance),
        span=xp.where(in_window, span, 0),
        stretch=even_range / slope,
        size=divide(1, variances.sum()),
        spikes=spikes,
        strays=strays + cleaned.far / total,
        commonest=cleaned.commonest / total,
        window=Window(ends, window.hard),
        resolution=step,
    )
