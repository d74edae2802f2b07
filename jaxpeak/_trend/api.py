"""`fit_trend` finds the curve, and then the peak of the residuals from it.

It checks the user's columns and options, runs the compiled search for the curve, hands the
residuals to the search of `fit`, and returns a `Trend`.

Standard units measure y from the middle of its densest half, in widths of that half; `frame` holds
those two. The mass is the peak's share of the rows. A row's amount is its total weight: its
repeats, times `rows.unit`, the weight of one repeat.

The manual explains it in docs/trends.md, under "Method".
"""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import unit_of
from jaxpeak._data.checking.options import (
    MOST_ITERATIONS,
    check_m_step,
    whole_number,
    with_defaults,
)
from jaxpeak._data.checking.sample import FEWEST_VALUES, Sample
from jaxpeak._fit.api import fit
from jaxpeak._fit.peaks import PeakPrior
from jaxpeak._fit.plan import Plan
from jaxpeak._numerics.units import Frame
from jaxpeak._results.finishing import finished, widened
from jaxpeak._results.fit import Fit
from jaxpeak._runtime.arrays import (
    HUGE,
    in_precision,
    is_traced,
    namespace,
    working_dtype,
)
from jaxpeak._runtime.blas import on_one_blas_thread
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.status import Status, held_warnings
from jaxpeak._trend.checking.models import CurveSetup, check_model, set_up
from jaxpeak._trend.checking.rows import (
    CheckedRows,
    as_columns,
    centre_and_spread,
    even_noise,
    padded,
    require_resolved,
    usable_rows,
)
from jaxpeak._trend.estimation import program
from jaxpeak._trend.estimation.em import TrendRows
from jaxpeak._trend.estimation.report import CurveFit
from jaxpeak._trend.model.location_scale import LocationScale, as_location_scale
from jaxpeak._trend.results.conditional import ConditionalPeak
from jaxpeak._trend.results.trend import Trend, assemble

# By default, EM on all rows stops after this many iterations.
_MAX_ITER = 500
# A row with less than this share left beside a crossing curve is that curve's. Its residual would
# otherwise stretch the range that the background must cover.
_LEAST_OWN_SHARE = 0.02
# The background of the curve's EM holds half a row in advance, so below this it has no real one.
_FEWEST_BACKGROUND_ROWS = 1.0
# The exponential of a larger distance would leave float32 no room for sums.
_LARGEST_LOG = 60.0


def _program_inputs(
    setup: CurveSetup, rows: CheckedRows, frame: Frame, max_iter: int
) -> program.TrendInputs:
    """Return the inputs of the compiled program, in standard units and padded.

    Input that is not valid gets only one iteration.
    """
    xp = namespace(rows)
    encoded = setup.curve.encode(rows.x)
    y = frame.standardise(rows.y)
    # The known errors go in as variances.
    known = xp.minimum(rows.known / frame.scale, HUGE) ** 2
    standard = TrendRows(
        x=encoded,
        y=y,
        known=known,
        amount=rows.amount,
        unit=rows.unit,
        tilt=setup.tilt.encode(rows.x),
    )
    padded_rows, is_real = padded((standard, setup.search_weight), y.size)
    standard, search_weight = padded_rows
    standard = standard._replace(amount=xp.where(is_real, standard.amount, 0))
    steps = xp.where(rows.valid, max_iter, 1).astype("int32")
    return program.TrendInputs(
        curve=setup.curve,
        rows=standard,
        search_weight=search_weight,
        start=setup.start,
        max_iter=steps,
    )


def _peak_of_residuals(
    plan: Plan,
    loc_scale: LocationScale,
    rows: CheckedRows,
    residuals: program.Residuals,
    curve_fit: CurveFit,
    frame: Frame,
) -> Fit:
    """Return the `Fit` of the residuals from the curve, which keep y's own units."""
    xp = namespace(rows, residuals)
    # This is the peak's typical standard deviation in y's units. It is unrelated to `rows.unit`.
    unit = curve_fit.typical * frame.scale
    z, own_share = (x[: rows.y.size] for x in residuals)  # This drops the padding.
    # Rows exactly on the curve would leave nothing to fit, so they are spread out.
    is_collapsed = curve_fit.status == Status.COLLAPSED.value
    z = z + xp.where(is_collapsed, even_noise(z.size).astype(z.dtype), 0)
    distances = z * unit
    if loc_scale.positive:
        distances = xp.clip(distances, -_LARGEST_LOG, _LARGEST_LOG)
    # A row counts by the share that no crossing curve holds, rescaled so that the least share
    # counts as nothing and a whole row still as one.
    counts = rows.repeats * xp.maximum(own_share - _LEAST_OWN_SHARE, 0) / (1 - _LEAST_OWN_SHARE)
    sample = Sample(loc_scale.spec.support.bound(distances), counts, rows.unit)
    # The peak is expected on the curve, where the residual is zero (`0 * unit` is a zero of the
    # same array type), and as wide as the curve's EM found it. `alone` expects no background.
    background_rows = (1 - curve_fit.mass) * rows.n
    prior = PeakPrior(centre=0 * unit, width=unit, alone=background_rows < _FEWEST_BACKGROUND_ROWS)
    with held_warnings():
        return plan._replace(prior=prior).result(plan.summarise(sample, None), sample)


@on_one_blas_thread
@on_any_mesh
def fit_trend(
    x: Any,
    y: Any,
    *,
    model: Any = "smooth",
    start: Any = None,
    family: Any = dist.Normal,
    m_step: Any = None,
    counts: Any = None,
    weights: Any = None,
    sigma: Any = None,
    max_iter: int = _MAX_ITER,
) -> Trend:
    """Find the main peak of `y` where its place depends on `x`, with nothing to tune.

    Rows with a NaN, infinite or masked entry are left out, with a warning. Bad input raises an
    error and a doubtful fit warns; under `jit`, `vmap` or `grad`, both show only in `Trend.status`.

    Args:
        x: The covariates: a column, an array (n, p) or a table. Dates count as days since the
            first. In a line, text or categories have a term for each level but the first.
        y: The values.
        model: `"smooth"`, in which the place, the scale and the mass follow one covariate as
            closely as the data warrant; `"linear"`, with an intercept; or a JAX function
            `f(params, x)` that gives `loc` for each row.
        start: The function's first parameters, as any pytree.
        family: A NumPyro distribution class, or a `Family`.
        m_step: An optax optimiser for the function's parameters. Default: Gauss-Newton.
        counts: How often each row occurred.
        weights: Importance weights, on any scale.
        sigma: The known standard error of each `y`. The peak's scale is then the scatter beyond it.
        max_iter: The most iterations of EM on all rows.

    >>> import jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 1000)
    >>> y = np.append(rng.normal(1 + 2 * x[:400], 0.5), rng.uniform(-10, 40, 600))
    >>> trend = jaxpeak.fit_trend(x, y, model="linear")
    >>> print(f"{trend.coefficients[1]:.1f} {trend.at(5).scale:.1f} {trend.mass:.1f}")
    2.0 0.5 0.4
    """
    is_linear = isinstance(model, str) and model == "linear"
    columns, labels = as_columns(x, y, counts, weights, sigma, is_linear)
    dtype = working_dtype(columns.sample.values)
    # The residuals will be fitted with the defaults of `fit`, but as unrounded values, since y is
    # spread over its rounding step beforehand.
    defaults = with_defaults(
        {}, fit, "fit_trend", without=("counts", "weights", "censored", "axis")
    )
    defaults.update(family=family, resolution=0)
    plan = Plan.checked(unit_of(y), dtype, **defaults)
    loc_scale = as_location_scale(plan.settings.spec)
    option = check_model(model, start, labels, loc_scale, dtype)
    if m_step is not None and option.function is None:
        raise TypeError(
            f"m_step is for a function's parameters; a {model} trend has an exact M-step."
        )
    if sigma is not None and not loc_scale.scale_varies:
        raise ValueError(
            "sigma widens each row's peak, which this family, as it is fixed, cannot do."
        )
    is_built_in = option.function is None  # Only a function takes an optimiser.
    settings = program.TrendSettings(loc_scale.scale_varies, check_m_step(m_step), is_built_in)
    max_iter = whole_number(max_iter, "max_iter", 1, MOST_ITERATIONS)

    with np.errstate(all="ignore"):  # Values near 1e308 overflow harmlessly.
        if option.function is None:
            require_resolved(columns, dtype)
        rows = usable_rows(columns, loc_scale.spec, option.parameters + FEWEST_VALUES, dtype)
        frame = Frame(*centre_and_spread(rows.y, rows.amount))
        setup = set_up(option, rows, frame, labels, loc_scale, dtype)
        rows = rows._replace(valid=rows.valid & setup.valid)
        inputs = in_precision(_program_inputs(setup, rows, frame, max_iter), dtype)
    curve_fit, residuals = program.fit_curve(settings, inputs)
    if not is_traced(curve_fit):
        # What follows is then done in NumPy's float64.
        curve_fit, residuals = widened((curve_fit, residuals))
    peak = _peak_of_residuals(plan, loc_scale, rows, residuals, curve_fit, frame)

    found = ConditionalPeak.of(curve_fit, peak, setup, frame, rows, loc_scale)
    return finished(assemble(found, rows, labels), rows.valid, columns.sample, dtype)
