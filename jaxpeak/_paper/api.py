"""`plugin_em`, `gradient_ascent` and `sequential_em`."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import on_host, unit_of
from jaxpeak._data.checking.em_options import check_em_options
from jaxpeak._data.checking.options import (
    MOST_PEAKS,
    check_family,
    check_kernel,
    check_m_step,
    check_optimiser,
    is_key,
    whole_number,
    with_defaults,
)
from jaxpeak._data.checking.sample import (
    FEWEST_VALUES,
    alongside,
    as_sample,
    require,
    require_support,
)
from jaxpeak._numerics.arrays import Array, in_precision, is_traced, namespace, working_dtype
from jaxpeak._numerics.blas import on_one_blas_thread
from jaxpeak._numerics.devices import on_any_mesh
from jaxpeak._paper import program, solve
from jaxpeak._paper.binning import coarse_size
from jaxpeak._paper.kde import GRID_SIZE, check_grid_size
from jaxpeak._paper.observations import is_large, prepare
from jaxpeak._paper.starts import random_split
from jaxpeak._results.answer import AnyResult, build_result
from jaxpeak._results.fit import Fit, Peaks

# Algorithm 1 needs a few thousand iterations where the background can explain the peak too.
_MAX_ITER = 5000
# One iteration of the exact background takes about 10 s at this size, and a fit needs hundreds.
_LARGEST_EXACT = 100_000
_INIT_CHOICES = "'kmeans', a PRNG key, or one responsibility between 0 and 1 for each value"


def _responsibility(init: Any, values: Array, length: int) -> tuple[Array, Array]:
    """The start that `init` asks for, or zeros for the two k-means starts; and if it is valid."""
    if isinstance(init, str):
        if init != "kmeans":
            raise ValueError(f"init must be {_INIT_CHOICES}; got {init!r}.")
        return np.zeros(length), True
    if is_key(init):
        return random_split(init, length).astype(float), True
    if init is None:
        raise ValueError(f"init must be {_INIT_CHOICES}; got None.")
    column: Array = alongside(values, init, "init")
    column = column.astype(float) if is_traced(column) else on_host(column)
    xp = namespace(column)
    valid = xp.all((column >= 0) & (column <= 1)) & xp.any(column > 0)
    return xp.pad(column, (0, length - column.size)), require(
        valid, f"init must be {_INIT_CHOICES}."
    )


@on_one_blas_thread
@on_any_mesh
def _run(
    kind: type[AnyResult],
    y: Any,
    *,
    counts: Any,
    weights: Any,
    family: Any,
    optimiser: Any,
    bandwidth: Any,
    kernel: str,
    grid_size: int,
    tol: Any,
    max_iter: int,
    history: bool,
    background: str,
    init: Any = "kmeans",
    ascent: bool = False,
    stages: int = 0,
) -> AnyResult:
    sample, unit = as_sample(y, counts, weights), unit_of(y)
    spec, family = check_family(family, unit)
    if background not in ("fft", "exact"):
        raise ValueError(f"background must be 'fft' or 'exact'; got {background!r}.")
    if background == "exact" and sample.values.size > _LARGEST_EXACT:
        raise ValueError(
            f"background='exact' costs O(n^2) per iteration and is limited to {_LARGEST_EXACT:,} "
            f"values; y has {sample.values.size:,}. Use background='fft'."
        )
    dtype = working_dtype(sample.values)
    em_options, valid_options = check_em_options(
        spec, family, unit, dtype, bandwidth, tol, max_iter
    )
    settings = solve.Settings(
        spec=spec,
        kernel=check_kernel(kernel),
        grid_size=check_grid_size(grid_size),
        exact=background == "exact",
        optimiser=optimiser,
        ascent=ascent,
        history=em_options.max_iter if history else 0,
        stages=stages,
        binned=coarse_size(sample.values.size) if background == "fft" and not history else 0,
    )
    in_chunks = is_large(sample) and settings.binned > 0 and isinstance(init, str)
    observations, frame, n, valid = prepare(
        sample, spec, dtype, fewest=FEWEST_VALUES, in_chunks=in_chunks
    )
    possible = spec.support.contains(observations.values) & (observations.shares > 0)
    valid &= require_support(spec, possible.sum())
    responsibility, valid_init = _responsibility(init, sample.values, observations.values.size)
    valid = valid & valid_options & valid_init
    inputs = solve.Inputs(observations, em_options.standardised(spec, frame, valid), responsibility)
    answer = program.answer(settings, in_precision(inputs, dtype))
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


def plugin_em(
    y: Any,
    *,
    family: Any = dist.Normal,
    m_step: Any = None,
    init: Any = "kmeans",
    background: str = "fft",
    counts: Any = None,
    weights: Any = None,
    bandwidth: Any = None,
    kernel: str = "gaussian",
    grid_size: int = GRID_SIZE,
    tol: Any = None,
    max_iter: int = _MAX_ITER,
    history: bool = False,
) -> Fit:
    """Algorithm 1 of Barua & Basu. For an answer that you can rely on, use `fit`.

    The values are binned once and the iterations are accelerated, which leaves the answer that of
    plain EM to a small fraction of its standard error.

    Args:
        y: The sample.
        family: A NumPyro distribution class, or a `Family`.
        m_step: An optax optimiser for the M-step. By default a normal peak uses the closed form,
            and any other Fisher scoring.
        init: `"kmeans"` runs from each of two clusters and keeps the heavier peak. A PRNG key
            splits the data at random. An array gives each value's responsibility (r).
        background: `"fft"`, or `"exact"` for the O(n^2) sum over all pairs.
        counts: How often each value occurred.
        weights: Importance weights, on any scale.
        bandwidth: The kernel's standard deviation (h). Default: `1.06 * sd * n ** -0.2`.
        kernel: `"gaussian"` or `"triweight"`.
        grid_size: The nodes of the FFT grid (M).
        tol: Stop when the mass and the parameters have less than about this left to move.
        max_iter: The most EM steps from each start.
        history: Whether to run the plain iterations on the values, and keep them in `Fit.history`.

    >>> import jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(10, 1, 600), rng.normal(20, 4, 400))
    >>> print(f"{jaxpeak.plugin_em(y).loc:.1f}")
    10.0
    """
    return _run(
        Fit,
        y,
        counts=counts,
        weights=weights,
        family=family,
        optimiser=check_m_step(m_step),
        init=init,
        background=background,
        bandwidth=bandwidth,
        kernel=kernel,
        grid_size=grid_size,
        tol=tol,
        max_iter=max_iter,
        history=history,
    )


def gradient_ascent(y: Any, optimizer: Any, **options: Any) -> Fit:
    """Climb the plug-in log-likelihood with an optax optimiser, refreshing the background.

    It has the fixed points of `plugin_em`, and takes the same options apart from `m_step`. The
    parameters are whitened, so one learning rate suits data in any units.

    >>> import jaxpeak, numpy as np, optax
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(10, 1, 600), rng.normal(20, 4, 400))
    >>> print(f"{jaxpeak.gradient_ascent(y, optax.adam(0.05)).loc:.1f}")
    10.0
    """
    options = with_defaults(options, plugin_em, "gradient_ascent", without=("m_step",))
    optimizer = check_optimiser(optimizer, "optimizer")
    return _run(Fit, y, optimiser=optimizer, ascent=True, **options)


def sequential_em(y: Any, n_peaks: int, **options: Any) -> Peaks:
    """Algorithm 2 of Barua & Basu: peel off `n_peaks` peaks, each from what the others left.

    It takes the options of `plugin_em` apart from `init`: each stage starts at the mode of the
    residual. For an answer that you can rely on, use `fit_peaks`.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal([-6, -6, 8], 1, (200, 3)).ravel()
    >>> jaxpeak.sequential_em(y, n_peaks=2).loc.round().tolist()
    [-6.0, 8.0]
    """
    options = with_defaults(options, plugin_em, "sequential_em", without=("init",))
    m_step = check_m_step(options.pop("m_step"))
    stages = whole_number(n_peaks, "n_peaks", 1, MOST_PEAKS)
    return _run(Peaks, y, optimiser=m_step, stages=stages, **options)
