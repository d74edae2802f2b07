"""Turn a histogram into a summary, by merging or dividing its bins into the cells of a mesh.

`histogram_summary` takes a `Histogram`, checks it, and returns the same kind of summary as a sample
has. The manual explains it in docs/method.md, under "Summarising the data".

A summary holds the data's shares in the cells of a mesh, which are short stretches of the line.
Atoms are sorted values with their weights. The fences are limits far outside the bulk of the
values, and the inliers lie within them. The window is the range that the model covers, and an end
of it is hard if the data were cut off there.
"""

import functools

import jax
import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.histogram import Histogram
from jaxpeak._data.checking.sample import (
    Sample,
    centred,
    in_memory,
    require,
)
from jaxpeak._data.summarising import mesh
from jaxpeak._data.summarising.cleaning import Target, clean, within_support
from jaxpeak._data.summarising.of_sample import Summarised, checked_atoms
from jaxpeak._data.summarising.summary import Binned, assemble, graded_nodes
from jaxpeak._data.summarising.tally import Atoms
from jaxpeak._data.summarising.window import Window
from jaxpeak._family.spec import FamilySpec
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    in_precision,
    is_traced,
    namespace,
    sum_by_index,
    without_gradient,
)


def _cells_in_bins(nodes: Array, edges: Array) -> tuple[Array, Array]:
    """Return the cells' borders (nodes,), and which cells are in each pool (nodes, cells).

    A pool is a run of cells between two of the histogram's edges, and the model sees only its
    total. A node moves onto an edge if each is the other's nearest. So bins finer than the mesh are
    merged, and a wider one becomes a pool of several cells.
    """
    xp = namespace(nodes, edges)
    index = np.arange(nodes.size, dtype=np.int32)

    def nearest(among: Array, to: Array) -> Array:
        """Return the index in the sorted `among` that is nearest to each of `to`."""
        return xp.searchsorted(without_gradient(among[1:] + among[:-1]) / 2, without_gradient(to))

    edge = edges[nearest(edges, nodes)]
    on_edge = nearest(nodes, edge) == index
    # A new pool begins at each node that lies on an edge.
    pool = xp.cumsum(on_edge[:-1].astype("int32"))
    borders = xp.where(on_edge, edge, nodes)
    in_pool = pool[None] == index[:, None]
    return borders, in_pool.astype(edges.dtype)


def _summarise(
    spec: FamilySpec, size: int, target: Target, is_window: bool, histogram: Histogram
) -> Summarised:
    """Return the summary of a histogram whose arrays are loaded, after checking it."""
    counts, edges, variances = histogram
    xp = namespace(histogram)
    support = spec.support
    valid = require(
        xp.all(xp.isfinite(edges)) & (is_window | xp.all(xp.diff(edges) > 0)),
        "edges must be finite and increasing. Leave out bins for underflow and overflow.",
    )
    valid &= require(
        xp.all((counts >= 0) & (counts < np.inf) & (variances >= 0)),
        "counts must be finite and not negative. For intensities, give sigma or more bins.",
    )
    valid &= require(xp.sum(counts > 0) > 1, "The counts must fill at least two bins.")

    # Each bin counts as one value at its centre, so that the bins cannot pass for ties.
    # Thinning by one only moves the empty bins to the end, as padding.
    atoms = Atoms(
        values=(edges[1:] + edges[:-1]) / 2,
        repeats=xp.ones_like(counts),
        weight=counts,
        square=variances,
    ).thinned(1)
    n = counts.sum() * (counts.sum() / variances.sum())  # This is Kish's effective sample size.
    atoms, valid = checked_atoms(atoms, n, valid, spec)
    # Bad traced data have been replaced by stand-in atoms, which need edges to match.
    if is_traced(valid):
        edges = xp.where(valid, edges, xp.linspace(atoms.values[0], atoms.values[-1], edges.size))
    # The rounding step is given as zero, or evenly spaced centres would be taken for rounding.
    cleaned = clean(atoms, spec, xp.zeros((), edges.dtype), target)
    inliers = cleaned.inliers
    edges = cleaned.frame.standardise(edges)

    # The outer edges are bounds, unless they lie so far out that they cut nothing off.
    outer = xp.stack([edges[0], edges[-1]])
    hard = (outer >= cleaned.fences[0]) & (outer <= cleaned.fences[1])
    bins = xp.clip(xp.searchsorted(edges, without_gradient(inliers.values)), 1, edges.size - 1)
    ends = xp.where(hard, outer, xp.stack([edges[bins[0] - 1], edges[bins[-1]]]))
    inside = within_support(ends, inliers, support)
    # The grain is the width of the bins, averaged over the values in them.
    grain = xp.diff(edges)[bins - 1] @ inliers.weight / inliers.weight.sum()
    # Here the nodes are the cells' borders, so there is one more of them than there are cells.
    nodes = graded_nodes(inliers, inside, grain / 2, support, size + 1, target)
    borders, pools = _cells_in_bins(nodes, xp.clip(edges, *inside))

    # Sum each cell's share, the variance of that share, and its spikes, of which there are none.
    width = xp.diff(borders)
    total = inliers.weight.sum()
    cell = xp.clip(
        xp.searchsorted(borders, without_gradient(inliers.values)) - 1, 0, width.size - 1
    )
    amounts = xp.stack(
        [inliers.weight / total, inliers.square / total / total, 0 * inliers.weight], axis=1
    )
    # The search's first guess is that a bin's count is spread evenly over its cells.
    spread = divide(pools * width[None], (pools @ width)[:, None])
    amounts = spread.T @ pools @ sum_by_index(cell, amounts, width.size)
    cells = mesh.Cells(centre=borders[:-1] + width / 2, blur=width**2 / 12, width=width)
    # An edge at the end of the family's support hides nothing.
    window = Window(inside, hard & (inside == ends))
    # The resolution is zero, since the cells and pools already allow for the width of the bins.
    binned = Binned(cells=cells, amounts=amounts, window=window, resolution=0 * grain, grain=grain)
    summary = assemble(cleaned, support, binned, pools=None)
    pools = xp.pad(pools > 0, ((0, 0), (mesh.OUTER_CELLS, mesh.OUTER_CELLS)))
    return Summarised(summary=summary._replace(pools=pools), frame=cleaned.frame, n=n, valid=valid)


_compiled = functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))(_summarise)


def histogram_summary(
    histogram: Histogram,
    spec: FamilySpec,
    dtype: np.dtype,
    size: int,
    target: Target,
    is_window: bool,
) -> Summarised:
    """Return the summary on `size` cells: computed in NumPy if all is concrete, else in JAX.

    `is_window` says that this is the window of a line. That was cut from a checked histogram, and
    may have bins without width.
    """
    if not is_traced(histogram):
        with np.errstate(all="ignore"):
            return _summarise(spec, size, target, is_window, jax.tree.map(on_host, histogram))
    centred_edges, origin = centred(Sample(histogram.edges), spec)
    histogram = histogram._replace(edges=centred_edges.values)
    histogram = in_precision(in_memory(histogram, dtype), dtype)
    checked = _compiled(spec, size, target, is_window, histogram)
    return checked._replace(frame=checked.frame.shifted(origin))
