"""The public functions `fit`, `fit_histogram`, `fit_peaks` and `bootstrap`.

Each takes the user's data and options, checks them into a `Plan`, and gives a `Fit` or `Peaks`. The
manual explains the result in docs/guide.md, under "Reading a result", and the method in
docs/method.md.

A lane is one sample along the chosen axes of an array. The mesh is the set of cells, short
stretches of the line, in which the data are binned. A hard edge is an end at which the data were
cut off.
"""

import functools
from typing import Any

import jax
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import on_host, unit_of
from jaxpeak._data.checking.histogram import as_histogram
from jaxpeak._data.checking.lanes import ONE_SAMPLE
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._data.checking.options import MOST_PEAKS, is_key, whole_number, with_defaults
from jaxpeak._data.checking.sample import Sample, as_sample
from jaxpeak._fit import program
from jaxpeak._fit.lanes import fit_lanes
from jaxpeak._fit.near import fit_at_places, fit_sample, histogram_data
from jaxpeak._fit.plan import Plan
from jaxpeak._results.fit import Fit, Peaks
from jaxpeak._runtime.arrays import Array, is_traced, working_dtype
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh

# The final fit usually takes about ten iterations, and a few hundred with an optax M-step.
_MAX_ITER = 1000
# This is the default length of the peak axis of `fit_peaks`.
_MAX_PEAKS = 8
# `bootstrap` refuses more draws than this.
_MOST_DRAWS = 1_000_000


@on_one_blas_thread
@on_any_mesh
def _run(
    y: Any,
    *,
    counts: Any,
    weights: Any,
    censored: Any,
    axis: Any = ONE_SAMPLE,
    solve: Any = None,
    **options: Any,
) -> Any:
    """Return the fit of one sample, or of each lane along `axis`.

    `solve` replaces the compiled program, and `options` are those of `Plan.checked`.
    """

    def plan_for(dtype: Any) -> Plan:
        return Plan.checked(unit_of(y), dtype, **options)

    censored = in_row_order(y, censored, "censored")
    if axis is not ONE_SAMPLE:
        counts = in_row_order(y, counts, "counts")
        weights = in_row_order(y, weights, "weights")
        return fit_lanes(plan_for, axis, y, counts=counts, weights=weights, censored=censored)
    sample = as_sample(y, counts, weights)
    plan = plan_for(working_dtype(sample.values))
    return fit_sample(plan, sample, censored, solve)


def fit(
    y: Any,
    *,
    family: Any = dist.Normal,
    m_step: Any = None,
    counts: Any = None,
    weights: Any = None,
    censored: Any = None,
    axis: Any = ONE_SAMPLE,
    bounds: Any = None,
    resolution: Any = None,
    near: Any = None,
    bandwidth: Any = None,
    kernel: str = "gaussian",
    grid_size: int | None = None,
    tol: Any = None,
    max_iter: int = _MAX_ITER,
) -> Fit:
    """Find the dominant peak of a sample, with nothing to tune.

    NaN, infinite and masked values are left out, with a warning. Bad input raises an error and a
    doubtful fit warns; under `jit`, `vmap` or `grad`, both show only in `Fit.status`.

    Args:
        y: The sample: any array or column of numbers, with or without a mask and a unit.
        family: A NumPyro distribution class, or a `Family`.
        m_step: An optax optimiser for the peak's M-step in the final fit.
        counts: How often each value occurred. The result is that of repeating the values.
        weights: Importance weights, on any scale.
        censored: For each value, -1 if the true one is below it (a detection limit), +1 if it is
            above, and 0 if it is exact.
        axis: Fit each lane along this axis or these axes; the other axes lead in the result. None
            takes all values as one sample.
        bounds: `(low, high)` at which the data were cut off; None for a side that was not.
            Default: detect hard edges.
        resolution: The step to which the values were rounded; 0 for none. Default: detect it.
        near: Report the peak nearest to this value, however narrow or light, instead of the
            heaviest. With a list of values, the result has a leading axis over them.
        bandwidth: The background's bandwidth at the median. Default: choose it.
        kernel: `"gaussian"` or `"triweight"`.
        grid_size: The cells of the mesh on which the data are binned. Default: 144.
        tol: Stop when the parameters move by less than this many widths of the peak.
        max_iter: The most iterations of the final fit.

    >>> import jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(10, 1, 600), rng.normal(20, 4, 400))
    >>> fit = jaxpeak.fit(y)
    >>> print(f"{fit.loc:.1f} {fit.scale:.1f} {fit.mass:.1f}")
    10.0 1.0 0.6
    """
    return _run(**locals())  # The only local names are the arguments.


@on_one_blas_thread
@on_any_mesh
def fit_histogram(counts: Any, edges: Any = None, *, sigma: Any = None, **options: Any) -> Fit:
    """Find the dominant peak of a histogram or a spectrum, or its lines at given places.

    The width of the bins is taken out of the peak's, and the outer edges are where the data were
    cut off. Bins may be uneven. They hold intensities if `sigma` is given, or if any is negative or
    no whole number; the noise of intensities is estimated unless it is given.

    Args:
        counts: The count or the intensity in each bin; or one object with `to_numpy()`, as those
            of `hist` and `boost-histogram` are. Its `variances()` are used if it has any.
        edges: The increasing edges of the bins, one more than there are counts.
        sigma: The standard error of the intensities: one number, or one for each bin.
        options: Those of `fit`, apart from the ones that describe the values.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal(10, 1, 5000)
    >>> fit = jaxpeak.fit_histogram(*np.histogram(y, np.geomspace(2, 50, 25)))
    >>> print(f"{fit.loc:.1f} {fit.scale:.1f}")
    10.0 1.0
    """
    sample_options = "counts", "weights", "censored", "axis", "bounds", "resolution"
    options = with_defaults(options, fit, "fit_histogram", without=sample_options)
    # `trace` records how intensities were made to pass for counts, and is None for true counts.
    histogram, trace, unit = as_histogram(counts, edges, sigma)
    # The result holds JAX arrays if the caller gave one.
    given = counts if isinstance(counts, jax.Array) else histogram.edges
    like = Sample(given, histogram.counts)
    plan = Plan.checked(unit, working_dtype(histogram.edges), **options)
    # Plain counts are fitted as a whole. Intensities and given places need the search for lines.
    if plan.near is None and trace is None:
        total = histogram.counts.sum() if is_traced(histogram) else on_host(histogram.counts).sum()
        return plan.result(plan.summarise_histogram(histogram), like, total=total)
    return fit_at_places(plan, histogram_data(plan, histogram, trace, like))


def fit_peaks(
    y: Any, n_peaks: int | None = None, *, max_peaks: int = _MAX_PEAKS, **options: Any
) -> Peaks:
    """Find several peaks at once, heaviest first.

    Args:
        y: The sample.
        n_peaks: How many to report. Default: as many as the data support.
        max_peaks: The length of the peak axis when `n_peaks` is not given.
        options: Those of `fit`, apart from `near`.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal([-6, -6, 8], 1, (200, 3)).ravel()
    >>> peaks = jaxpeak.fit_peaks(y)
    >>> peaks.loc[: peaks.count].round().tolist()
    [-6.0, 8.0]
    """
    options = with_defaults(options, fit, "fit_peaks", without=("near",))
    exactly = n_peaks is not None
    name, count = ("n_peaks", n_peaks) if exactly else ("max_peaks", max_peaks)
    count = whole_number(count, name, 1, MOST_PEAKS)
    return _run(y, peaks=count, exactly=exactly, **options)


def bootstrap(key: Array, y: Any, n_draws: int = 500, **options: Any) -> Fit:
    """Refit to resampled bins, so that a draw costs the same for any size of sample.

    The result has a leading axis over draws, and the options are those of `fit`. Every draw chooses
    its model anew, so their spread includes the doubt about that choice.

    >>> import jax, jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal(5, 1, 400)
    >>> draws = jaxpeak.bootstrap(jax.random.key(0), y, n_draws=200)
    >>> print(draws.loc.shape, f"{draws.loc.std():.2f}")
    (200,) 0.05
    """
    if not is_key(key):
        raise TypeError("bootstrap takes a PRNG key first: bootstrap(jax.random.key(0), y).")
    options = with_defaults(options, fit, "bootstrap", without=("axis",))
    keys = jax.random.split(key, whole_number(n_draws, "n_draws", 1, _MOST_DRAWS))
    return _run(y, solve=functools.partial(program.resampled_answers, keys=keys), **options)
