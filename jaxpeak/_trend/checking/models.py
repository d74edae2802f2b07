"""The curve that the `model` option asks for, fitted to the spread of the covariates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_values
from jaxpeak._data.checking.sample import require
from jaxpeak._numerics.units import Frame
from jaxpeak._results.text import printable
from jaxpeak._runtime.arrays import (
    HUGE,
    Array,
    Flag,
    divide,
    in_precision,
    namespace,
    without_gradient,
)
from jaxpeak._trend.checking.covariates import Labels, require_few_terms
from jaxpeak._trend.checking.rows import CheckedRows, centre_and_spread, quantiles
from jaxpeak._trend.model.curves import Curve, Formula, Linear, ScaleDesign
from jaxpeak._trend.model.function import Function, ParameterLayout, Source, traced
from jaxpeak._trend.model.location_scale import LocationScale
from jaxpeak._trend.model.spline import KNOT_LEVELS, spline_over

# A few rows far out in x could choose the curve alone. So a row's weight in the search falls
# from this many widths of x's densest half away from that half's middle, with this power.
_CENTRAL = 1.25
_FALL = 4
# It keeps at least this; more with a function, whose far rows may fix a parameter of their own.
_LEAST_WEIGHT = 0.01
_LEAST_WEIGHT_IN_FUNCTION = 0.2
# A scale tilts within this many of those widths. Further on it would grow to take in any outlier.
_TILT_RANGE = 2.0
# A function's values for this many rows must agree this well with those for each row alone.
_PROBED_ROWS = 16
_PROBE_TOLERANCE = 1e-3
# Covariates are collinear if a direction has under this power of the precision as its variance. The
# error names those with over this weight in it.
_COLLINEAR_POWER = 0.8
_NAMED_WEIGHT = 0.01


class ModelOption(NamedTuple):
    """The checked `model` and `start`."""

    smooth: bool
    function: Function | None
    start: Array | None
    parameters: int
    arrays: tuple[Array, ...] = ()  # Those that the function reads.


def check_model(
    model: Any, start: Any, labels: Labels, loc_scale: LocationScale, dtype: np.dtype
) -> ModelOption:
    covariates = len(labels.names)
    if not callable(model) and not (isinstance(model, str) and model in ("smooth", "linear")):
        raise ValueError(
            f"model must be 'smooth', 'linear' or a function f(params, x); got {model!r}."
        )
    if callable(model) == (start is None):
        raise TypeError("start holds the first parameters of a function: give both or neither.")
    if model == "smooth":
        if labels.has_levels:
            raise ValueError("A smooth trend cannot follow categories. Give model='linear'.")
        if covariates > 1:
            raise ValueError(
                f"A smooth trend takes one covariate, but x has {covariates}. Give model='linear'."
            )
        return ModelOption(True, None, None, 2)
    if loc_scale.loc_name is None:
        raise TypeError(
            f"{loc_scale.spec.distribution.__name__} has no loc for the model to give. Use "
            "model='smooth', or a family with one, such as LogNormal."
        )
    if model == "linear":
        return ModelOption(False, None, None, covariates + 1)
    leaves, tree = jax.tree.flatten(start)
    leaves = [as_values(leaf, "start", None) for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("start holds no parameters.")
    xp = namespace(leaves)
    flat = xp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    layout = ParameterLayout(tree, tuple(leaf.shape for leaf in leaves))
    require_few_terms(flat.size, "parameters")
    columns = covariates if labels.is_matrix or labels.has_levels else None
    function, arrays = traced(Source(model, layout, columns, dtype))
    return ModelOption(False, function, flat, flat.size, tuple(arrays))


def _listed(labels: Labels, which: Array) -> str:
    if namespace(which) is not np:
        return ""
    return printable(", ".join(np.array(labels.names)[which]))


def _decorrelated(scaled: Array, amount: Array, labels: Labels) -> tuple[Array, Array]:
    """The matrix that whitens these columns, and whether they are independent."""
    xp = namespace(scaled, amount)
    share = divide(amount, amount.sum())
    centred = scaled - (share @ scaled)[None]
    sizes = xp.sqrt(share @ centred**2)
    centred = divide(centred, sizes[None])
    variances, directions = xp.linalg.eigh(centred.T @ (share[:, None] * centred))
    least = xp.finfo(scaled.dtype).eps ** _COLLINEAR_POWER
    names = _listed(labels, xp.abs(directions[:, 0]) > _NAMED_WEIGHT)
    independent = require(
        variances[0] > least,
        f"The covariates {names} are collinear, with each other or with the intercept. Leave one "
        "of them out.",
    )
    return divide(
        directions / xp.sqrt(xp.maximum(variances, least))[None], sizes[:, None]
    ), independent


class CurveSetup(NamedTuple):
    curve: Curve
    tilt: ScaleDesign
    start: Array
    search_weight: Array
    valid: Flag


def _in_own_units(
    formula: Formula, start: Array, x: Array, dtype: np.dtype
) -> tuple[Formula, Array, Array]:
    """In units in which each coefficient moves the curve about as far as y spreads.

    Also returns the start in them, and whether the curve can be computed there.
    """
    xp = namespace(formula, start, x)
    precision = np.finfo(dtype)
    size = formula.frame.scale * (xp.exp(formula.frame.centre) if formula.logarithmic else 1)
    valid = require(
        (size > precision.tiny / precision.eps) & (size < precision.max * precision.eps),
        f"The model gives y in its own units, which are too large or small for {dtype.name}. "
        "Rescale y, or enable float64.",
    )
    fixed, guess = without_gradient((formula, xp.where(start == 0, 1, xp.abs(start))))
    fixed = dataclasses.replace(fixed, units=guess)
    arguments = (without_gradient(start) / guess, x)
    slopes = xp.abs(fixed.jacobian(*arguments)).mean(axis=0)
    units = guess / xp.where(slopes > 0, slopes, 1)
    valid &= require(
        xp.isfinite(fixed.values(*arguments)).all(),
        "model(start, x) is not finite. Give a start at which it is.",
    )
    return dataclasses.replace(formula, units=units), start / units, valid


def _require_row_by_row(function: Function, option: ModelOption, x: Array) -> Array:
    """The fit calls a function on parts of the rows, and later on new ones."""
    some = x[np.linspace(0, len(x) - 1, _PROBED_ROWS).astype(int)]
    given = in_precision(without_gradient((option.start, some)), function.source.dtype)
    given = jax.tree.map(jnp.asarray, given)
    together, alone = without_gradient(
        (function.source(*given), function([*option.arrays], *given))
    )
    differs = jnp.abs(together - alone) > _PROBE_TOLERANCE * jnp.abs(together).max()
    return require(
        ~differs.any(),
        "model must treat each row on its own, but its value for one depends on the others. "
        "Compute such things as x.mean() beforehand.",
    )


def set_up(
    option: ModelOption,
    rows: CheckedRows,
    frame: Frame,
    labels: Labels,
    loc_scale: LocationScale,
    dtype: np.dtype,
) -> CurveSetup:
    xp = namespace(rows)
    x, amount = without_gradient((rows.x, rows.amount))
    centre, spread = map(xp.stack, zip(*(centre_and_spread(c, amount) for c in x.T), strict=True))
    varied = spread > 0
    valid = require(
        varied.all() if option.function is None else varied.any(),
        f"The covariate {_listed(labels, ~varied)} is constant, so nothing can depend on it."
        + " The intercept is added for you." * (not option.smooth and option.function is None),
    )
    spread = xp.where(varied, spread, 1)
    tilt = ScaleDesign(centre, _TILT_RANGE * spread)
    if option.smooth:
        even = np.linspace(0, 1, KNOT_LEVELS, dtype=x.dtype)
        spline = spline_over(xp.where(valid, quantiles(x[:, 0], amount, KNOT_LEVELS), even))
        return CurveSetup(spline, tilt, xp.zeros_like(spline.penalty), xp.ones_like(amount), valid)

    scaled = xp.clip((x - centre[None]) / spread[None], -HUGE, HUGE)
    search_weight = xp.maximum(xp.abs(scaled).max(axis=1) / _CENTRAL, 1) ** -_FALL
    least = _LEAST_WEIGHT if option.function is None else _LEAST_WEIGHT_IN_FUNCTION
    search_weight = xp.maximum(search_weight, least)
    if (function := option.function) is not None:
        valid &= _require_row_by_row(function, option, x)
        formula = Formula(function, loc_scale.loc_is_positive, None, frame, [*option.arrays], 1.0)
        formula, start, defined = _in_own_units(formula, option.start, x, dtype)
        return CurveSetup(formula, tilt, start, search_weight, valid & defined)
    whitening, independent = _decorrelated(
        scaled, amount / xp.maximum((scaled**2).max(axis=1), 1), labels
    )
    linear = Linear(centre, whitening / spread[:, None])
    start = xp.zeros_like(centre)
    if not loc_scale.loc_is_positive:
        return CurveSetup(linear, tilt, xp.pad(start, (1, 0)), search_weight, valid & independent)
    start = xp.concatenate([xp.exp(frame.centre)[None], start])
    formula, start, defined = _in_own_units(
        Formula(None, True, linear, frame, [], 1.0), start, x, dtype
    )
    return CurveSetup(formula, tilt, start, search_weight, valid & independent & defined)
