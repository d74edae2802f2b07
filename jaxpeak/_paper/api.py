"""`plugin_em`, `gradient_ascent` and `sequential_em`, and the checks of their arguments.

Each takes a sample and returns a `Fit`, or `Peaks`. All three go through `_run`, which checks and
standardises the input, calls the compiled program, and restores the units. The manual explains it
in docs/paper.md, under "The algorithms".
"""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import unit_of
from jaxpeak._data.checking.options import (
    MOST_PEAKS,
    check_em_options,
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
    Sample,
    as_sample,
    require,
    require_support,
)
from jaxpeak._paper import program, solve
from jaxpeak._paper.acceleration import coarse_size
from jaxpeak._paper.algorithms import random_split
from jaxpeak._paper.density import GRID_SIZE, check_grid_size
from jaxpeak._paper.observations import beside_observations, is_large, prepare
from jaxpeak._plugin.kde import grid_over
from jaxpeak._results.answer import AnyResult, finished_result, unfinished_result
from jaxpeak._results.fit import Fit, Peaks
from jaxpeak._runtime.arrays import Array, Flag, in_precision, is_traced, namespace, working_dtype
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.status import warn

# Algorithm 1 needs a few thousand iterations where the background can explain the peak too.
_MAX_ITER = 5000
# One iteration of the exact background takes about 10 s at this size, and a fit needs hundreds.
_MOST_EXACT_VALUES = 100_000
# The paper gives no tolerance for its rule. This one reproduces its figures.
_EARLY_STOP_TOL = 1e-3
_INIT_CHOICES = "'modes', 'kmeans', a PRNG key, or one responsibility in [0, 1] for each value"


def _count_starts(init: Any) -> int:
    """Return how many starts `init` gives Algorithm 1. With none, stages start from modes."""
    named = {"modes": 0, "kmeans": 2}
    if init is None or (isinstance(init, str) and init not in named):
        raise ValueError(f"init must be {_INIT_CHOICES}; got {init!r}.")
    return named[init] if isinstance(init, str) else 1


def _given_split(init: Any, y: Any, sample: Sample, length: int) -> tuple[Array, Flag]:
    """Return the responsibilities that `init` gives, or zeros; and whether they are valid."""
    if isinstance(init, str):
        return np.zeros(length), True
    if is_key(init):
        return random_split(init, length).astype(float), True
    column = beside_observations(y, sample, init, "init", length)
    xp = namespace(column)
    in_range = xp.all((column >= 0) & (column <= 1)) & xp.any(column > 0)
    valid = require(in_range, f"init must be {_INIT_CHOICES}.")
    return column, valid


def _check_grid_holds(bandwidth: Array, values: Array, settings: solve.PaperSettings) -> Flag:
    """Warn if the grid is coarser than the caller's bandwidth, and return whether to go on.

    The result is false only under a transformation, where no warning can be given.
    """
    _, spacing = grid_over(
        values.min(), values.max(), bandwidth, settings.kernel, settings.grid_size
    )
    holds = spacing <= bandwidth
    if is_traced(holds):
        return holds
    if not holds:
        warn(
            "The grid is coarser than the bandwidth, so the background is smoother than asked. "
            "Raise grid_size, or remove far outliers."
        )
    return True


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
    stop: str = "parameters",
    init: Any = "modes",
    ascent: bool = False,
    n_peaks: int = 0,
) -> AnyResult:
    """Return the result of any of the three estimators, as a `kind`, which is `Fit` or `Peaks`.

    The options are those of `plugin_em`. With `ascent`, the `optimiser` climbs the log-likelihood,
    and otherwise it makes the M-step. `n_peaks` is for Algorithm 2; zero asks for the dominant peak
    alone.
    """
    # Check the options.
    sample = as_sample(y, counts, weights)
    unit = unit_of(y)
    spec, family = check_family(family, unit)
    if background not in ("fft", "exact"):
        raise ValueError(f"background must be 'fft' or 'exact'; got {background!r}.")
    if background == "exact" and sample.values.size > _MOST_EXACT_VALUES:
        raise ValueError(
            "background='exact' costs O(n^2) per iteration and is limited to "
            f"{_MOST_EXACT_VALUES:,} values; y has {sample.values.size:,}. Use background='fft'."
        )
    if stop not in ("parameters", "log_likelihood"):
        raise ValueError(f"stop must be 'parameters' or 'log_likelihood'; got {stop!r}.")
    stop_early = stop == "log_likelihood"
    tol = _EARLY_STOP_TOL if stop_early and tol is None else tol
    dtype = working_dtype(sample.values)
    if ascent:  # This optimiser moves the mass too.
        optimiser = check_optimiser(optimiser, "optimizer", np.zeros(len(spec.names) + 1, dtype))
    else:
        optimiser = check_m_step(optimiser, np.zeros(len(spec.names), dtype))
    em_options, valid_options = check_em_options(
        spec, family, unit, dtype, bandwidth, tol, max_iter, optimiser
    )
    may_bin = background == "fft" and not history
    settings = solve.PaperSettings(
        spec=spec,
        kernel=check_kernel(kernel),
        grid_size=check_grid_size(grid_size),
        exact=background == "exact",
        has_optimiser=optimiser is not None,
        ascent=ascent,
        stop_early=stop_early,
        history_length=int(em_options.max_iter) if history else 0,
        n_peaks=n_peaks,
        coarse_size=coarse_size(sample.values.size) if may_bin else 0,
    )
    n_starts = _count_starts(init)

    # Standardise the sample, and make the checks that need it.
    observations, coverage, frame, n, valid = prepare(
        sample,
        spec,
        dtype,
        fewest=FEWEST_VALUES,
        in_chunks=is_large(sample) and settings.coarse_size > 0 and isinstance(init, str),
        all_pairs=settings.exact,
        tail=None if n_starts else settings.defaults.tail,
    )
    possible = spec.support.contains(observations.values) & (observations.shares > 0)
    valid &= require_support(spec, possible.sum())
    split, valid_split = _given_split(init, y, sample, observations.values.size)
    valid = valid & valid_options & valid_split
    if bandwidth is not None and not settings.exact:
        standard_bandwidth = em_options.bandwidth / frame.scale
        valid &= _check_grid_holds(standard_bandwidth, observations.values, settings)
    em_options = em_options.standardised(spec, frame, valid)

    # Fit, and restore the caller's units.
    inputs = solve.PaperInputs(
        observations=observations,
        coverage=coverage,
        em_options=em_options,
        n_starts=np.int32(n_starts),
        split=split,
    )
    answer = program.answer(settings, in_precision(inputs, dtype))
    result = unfinished_result(kind, answer, spec=spec, family=family, frame=frame, n=n, unit=unit)
    return finished_result(result, valid, sample, dtype)


def plugin_em(
    y: Any,
    *,
    family: Any = dist.Normal,
    m_step: Any = None,
    init: Any = "modes",
    stop: str = "parameters",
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
    """Fit the dominant peak by Algorithm 1 of Barua & Basu, and return a `Fit`.

    The values are binned once and the iterations are accelerated, which leaves the answer that of
    plain EM to a small fraction of its standard error. For an answer that you can rely on, use
    `fit`.

    Args:
        y: The sample.
        family: A NumPyro distribution class, or a `Family`.
        m_step: An optax optimiser for the M-step. By default a normal peak uses the closed form,
            and any other Fisher scoring.
        init: `"modes"` runs from the highest mode. If that peak is a minority, a second stage runs
            on what it leaves, and the heavier peak is kept. `"kmeans"` runs from each of two
            clusters and keeps the heavier peak. A PRNG key splits the data at random. An array
            gives each value's responsibility (r).
        stop: `"parameters"` runs to the fixed point. `"log_likelihood"` is the paper's printed
            rule, which stops when the log-likelihood changes by less than `tol`. The errors and
            derivatives of such a fit take the background as known.
        background: `"fft"`, or `"exact"` for the O(n^2) sum over all pairs.
        counts: How often each value occurred.
        weights: Importance weights, on any scale.
        bandwidth: The kernel's standard deviation (h). Default: a robust rule with `"modes"`,
            and `1.06 * sd * n ** -0.2` with any other `init`.
        kernel: `"gaussian"` or `"triweight"`.
        grid_size: The nodes of the FFT grid (M).
        tol: Stop when the mass and the parameters have less than about this left to move.
            With `stop="log_likelihood"` it is the change in that, and 1e-3 by default.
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
        optimiser=m_step,
        init=init,
        stop=stop,
        background=background,
        bandwidth=bandwidth,
        kernel=kernel,
        grid_size=grid_size,
        tol=tol,
        max_iter=max_iter,
        history=history,
    )


def gradient_ascent(y: Any, optimizer: Any, **options: Any) -> Fit:
    """Climb the plug-in log-likelihood with an optax optimiser, and return a `Fit`.

    The background is updated after every step. The method has the fixed points of `plugin_em`, and
    takes the same options apart from `m_step` and `stop`. The parameters are whitened, so one
    learning rate suits data in any units. The rate may be traced, and a new one compiles nothing,
    unless the optimiser makes a line search.

    >>> import jaxpeak, numpy as np, optax
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(10, 1, 600), rng.normal(20, 4, 400))
    >>> print(f"{jaxpeak.gradient_ascent(y, optax.adam(0.05)).loc:.1f}")
    10.0
    """
    options = with_defaults(options, plugin_em, "gradient_ascent", without=("m_step", "stop"))
    return _run(Fit, y, optimiser=optimizer, ascent=True, **options)


def sequential_em(y: Any, n_peaks: int, **options: Any) -> Peaks:
    """Peel off `n_peaks` peaks by Algorithm 2 of Barua & Basu, and return them as `Peaks`.

    Each peak is fitted to what the earlier ones left. The options are those of `plugin_em` apart
    from `init`: each stage starts at a mode of the residual, away from the earlier peaks. Where
    peaks overlap, the background goes on absorbing them, and `stop="log_likelihood"` does better.
    For an answer to rely on, use `fit_peaks`.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal([-6, -6, -6, 1, 1, 8], 1, (100, 6)).ravel()
    >>> jaxpeak.sequential_em(y, n_peaks=3).loc.round().tolist()
    [-6.0, 1.0, 8.0]
    """
    options = with_defaults(options, plugin_em, "sequential_em", without=("init",))
    m_step = options.pop("m_step")
    n_peaks = whole_number(n_peaks, "n_peaks", 1, MOST_PEAKS)
    return _run(Peaks, y, optimiser=m_step, n_peaks=n_peaks, **options)
