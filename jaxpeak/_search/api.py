"""`fit`, `fit_peaks` and `bootstrap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checked import summary_of
from jaxpeak._data.convert import unit_of
from jaxpeak._data.em_options import check_em_options
from jaxpeak._data.options import (
    MOST_PEAKS,
    check_bounds,
    check_family,
    check_kernel,
    check_m_step,
    is_key,
    positive_number,
    real_number,
    whole_number,
    with_defaults,
)
from jaxpeak._data.sample import as_sample, require
from jaxpeak._numerics.arrays import Array, in_precision, working_dtype
from jaxpeak._results.answer import Answer, AnyResult, build_result
from jaxpeak._results.fit import Fit, Peaks
from jaxpeak._search import program

# Enough cells for three in each standard deviation of a peak that holds a tenth of the data.
_GRID_SIZE = 144
# `fit_peaks` adds this many for each peak that it may report.
_CELLS_PER_PEAK = 16
# The pass over a large sample is no finer than this.
_LARGEST_GRID = 4096
# The final fit usually takes about ten iterations, and a few hundred with an optax M-step.
_MAX_ITER = 1000
_MAX_PEAKS = 8
_MOST_DRAWS = 1_000_000


def _run(
    kind: type[AnyResult],
    solve: Callable[[program.Settings, program.Inputs], Answer],
    y: Any,
    *,
    family: Any,
    m_step: Any,
    counts: Any,
    weights: Any,
    bounds: Any,
    resolution: Any,
    bandwidth: Any,
    kernel: str,
    grid_size: int | None,
    tol: Any,
    max_iter: int,
    near: Any = None,
    peaks: int = 0,
    exactly: bool = False,
) -> AnyResult:
    sample, unit = as_sample(y, counts, weights), unit_of(y)
    spec, family = check_family(family, unit)
    dtype = working_dtype(sample.values)
    optimiser = check_m_step(m_step)
    settings = program.Settings(spec, check_kernel(kernel), optimiser, peaks, exactly)
    grid_size = _GRID_SIZE + _CELLS_PER_PEAK * peaks if grid_size is None else grid_size
    grid_size = whole_number(grid_size, "grid_size", 64, _LARGEST_GRID)
    em_options, valid = check_em_options(spec, family, unit, dtype, bandwidth, tol, max_iter)
    bounds, valid_bounds = check_bounds(bounds, unit)
    resolution, valid_resolution = positive_number(resolution, "resolution", unit, or_zero=True)
    valid = valid & valid_bounds & valid_resolution
    if near is not None:
        near = real_number(near, "near", unit)
        valid &= require(abs(near) < np.inf, f"near must be finite; got {near}.")

    # Another family's own tail may reach across a gap.
    main_only = spec.distribution is dist.Normal and not (peaks or family.fixed) and near is None
    summary, frame, n, usable = summary_of(
        sample, spec, dtype, grid_size, bounds, resolution, main_only
    )
    valid = valid & usable
    near = None if near is None else frame.standardise(near)
    inputs = program.Inputs(summary, em_options.standardised(spec, frame, valid), near)
    answer = solve(settings, in_precision(inputs, dtype))
    return build_result(
        kind,
        answer,
        spec=spec,
        family=family,
        frame=frame,
        n=n,
        valid=valid,
        unit=unit,
        like=sample,
    )


def fit(
    y: Any,
    *,
    family: Any = dist.Normal,
    m_step: Any = None,
    counts: Any = None,
    weights: Any = None,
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
        y: The sample: a list, a NumPy, JAX or Dask array, a memory map or a pandas column.
        family: A NumPyro distribution class, or a `Family`.
        m_step: An optax optimiser for the peak's M-step in the final fit.
        counts: How often each value occurred. The result is that of repeating the values.
        weights: Importance weights, on any scale.
        bounds: `(low, high)` at which the data were cut off; None for a side that was not.
            Default: detect hard edges.
        resolution: The step to which the values were rounded; 0 for none. Default: detect it.
        near: Report the peak nearest to this value, instead of the heaviest.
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
    return _run(
        Fit,
        program.answer,
        y,
        family=family,
        m_step=m_step,
        counts=counts,
        weights=weights,
        bounds=bounds,
        resolution=resolution,
        near=near,
        bandwidth=bandwidth,
        kernel=kernel,
        grid_size=grid_size,
        tol=tol,
        max_iter=max_iter,
    )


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
    return _run(Peaks, program.answer, y, peaks=count, exactly=exactly, **options)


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
    options = with_defaults(options, fit, "bootstrap")
    keys = jax.random.split(key, whole_number(n_draws, "n_draws", 1, _MOST_DRAWS))
    return _run(Fit, functools.partial(program.resampled_answers, keys=keys), y, **options)
