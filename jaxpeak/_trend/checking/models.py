"""Set up the curve that the `model` option asks for, to suit the spread of the covariates.

`check_model` checks `model` and `start`. `set_up` takes its answer and the checked rows, and gives
the curve, its first coefficients, and each row's weight in the search.

A row's amount is its total weight. `frame` holds the centre and the spread by which y is
standardised. A scale tilts if its logarithm is linear in x. `require` raises if its condition
fails; when traced it cannot, and returns the condition as a flag.

The manual explains it in docs/trends.md, under "Method".
"""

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

# A few rows far out in x could choose the curve alone. So a row's weight in the search starts to
# fall at this many widths of x's densest half from that half's middle.
_CENTRAL_WIDTHS = 1.25
# From there on, the weight falls with this power of the distance.
_FALL_POWER = 4
# A row keeps at least this weight in the search for a line.
_LEAST_WEIGHT = 0.01
# It keeps more with a function, whose far rows may fix a parameter of their own.
_LEAST_WEIGHT_IN_FUNCTION = 0.2
# A scale tilts within this many widths of x's densest half. Further on it would grow to take in any
# outlier.
_TILT_WIDTHS = 2.0
# A function is tried on this many rows, both together and one at a time.
_PROBED_ROWS = 16
# The two results must agree within this share of the largest value.
_PROBE_TOLERANCE = 1e-3
# Covariates are collinear if some direction's variance is below this power of the precision.
_COLLINEAR_POWER = 0.8
# The error then names the covariates that have more than this weight in that direction.
_NAMED_WEIGHT = 0.01


class ModelOption(NamedTuple):
    """The checked `model` and `start`."""

    smooth: bool
    function: Function | None
    start: Array | None  # A function's first parameters are flattened into this vector.
    parameters: int  # The data must fix this many parameters, which no penalty holds.
    arrays: tuple[Array, ...] = ()  # The function reads these arrays.


def check_model(
    model: Any, start: Any, labels: Labels, loc_scale: LocationScale, dtype: np.dtype
) -> ModelOption:
    """Return the checked `model` and `start`, or raise if they do not suit x or the family."""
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
        # The penalty leaves a spline's intercept and slope free, which makes two parameters.
        return ModelOption(smooth=True, function=None, start=None, parameters=2)
    if loc_scale.loc_name is None:
        raise TypeError(
            f"{loc_scale.spec.distribution.__name__} has no loc for the model to give. Use "
            "model='smooth', or a family with one, such as LogNormal."
        )
    if model == "linear":
        return ModelOption(smooth=False, function=None, start=None, parameters=covariates + 1)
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
    return ModelOption(
        smooth=False, function=function, start=flat, parameters=flat.size, arrays=tuple(arrays)
    )


def _listed(labels: Labels, which: Array) -> str:
    """Return the names of the terms that the mask `which` picks, or nothing if it is JAX's."""
    if namespace(which) is not np:
        return ""
    return printable(", ".join(np.array(labels.names)[which]))


def _decorrelated(scaled: Array, amount: Array, labels: Labels) -> tuple[Array, Flag]:
    """Return the matrix that whitens the columns of `scaled`, and whether they are independent."""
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
    whitening = directions / xp.sqrt(xp.maximum(variances, least))[None]
    return divide(whitening, sizes[:, None]), independent


class CurveSetup(NamedTuple):
    """The kind of curve to fit, and what the search for it begins with."""

    curve: Curve
    tilt: ScaleDesign  # The log-scale may be linear in this design.
    start: Array  # These are the curve's first coefficients.
    search_weight: Array  # Each row has this weight in the search; it is less far out in x.
    valid: Flag


def _in_own_units(
    formula: Formula, start: Array, x: Array, dtype: np.dtype
) -> tuple[Formula, Array, Flag]:
    """Return the formula with units, the start in them, and whether the curve is finite there.

    The units are such that each coefficient moves the curve about as far as y spreads.
    """
    xp = namespace(formula, start, x)
    precision = np.finfo(dtype)
    # This is y's spread in its own units. A spread of log y is relative, so a typical y scales it.
    size = formula.frame.scale * (xp.exp(formula.frame.centre) if formula.logarithmic else 1)
    valid = require(
        (size > precision.tiny / precision.eps) & (size < precision.max * precision.eps),
        f"The model gives y in its own units, which are too large or small for {dtype.name}. "
        "Rescale y, or enable float64.",
    )
    # The size of each first parameter is a guess at its unit, which the slopes then correct.
    guess = without_gradient(xp.where(start == 0, 1, xp.abs(start)))
    fixed = dataclasses.replace(without_gradient(formula), units=guess)
    arguments = (without_gradient(start) / guess, x)
    slopes = xp.abs(fixed.jacobian(*arguments)).mean(axis=0)
    units = guess / xp.where(slopes > 0, slopes, 1)
    valid &= require(
        xp.isfinite(fixed.values(*arguments)).all(),
        "model(start, x) is not finite. Give a start at which it is.",
    )
    return dataclasses.replace(formula, units=units), start / units, valid


def _require_row_by_row(function: Function, option: ModelOption, x: Array) -> Flag:
    """Raise if a function's value for one row depends on the others; if traced, return a flag.

    The fit calls the function on parts of the rows, and later on new ones.
    """
    some = x[np.linspace(0, len(x) - 1, _PROBED_ROWS).astype(int)]
    given = in_precision(without_gradient((option.start, some)), function.source.dtype)
    given = jax.tree.map(jnp.asarray, given)
    together = without_gradient(function.source(*given))
    alone = without_gradient(function([*option.arrays], *given))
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
    """Return the curve to fit to these rows, its start, and each row's weight in the search."""
    xp = namespace(rows)
    x, amount = without_gradient((rows.x, rows.amount))
    by_column = [centre_and_spread(column, amount) for column in x.T]
    centre = xp.stack([middle for middle, _ in by_column])
    spread = xp.stack([width for _, width in by_column])
    varied = spread > 0
    is_line = not option.smooth and option.function is None
    hint = " The intercept is added for you." if is_line else ""
    valid = require(
        varied.all() if option.function is None else varied.any(),
        f"The covariate {_listed(labels, ~varied)} is constant, so nothing can depend on it."
        + hint,
    )
    spread = xp.where(varied, spread, 1)
    tilt = ScaleDesign(centre, _TILT_WIDTHS * spread)

    # A smooth curve starts level, and gives every row its full weight in the search.
    if option.smooth:
        # Even quantiles stand in for those of a constant x, which cannot raise when traced.
        even = np.linspace(0, 1, KNOT_LEVELS, dtype=x.dtype)
        spline = spline_over(xp.where(valid, quantiles(x[:, 0], amount, KNOT_LEVELS), even))
        return CurveSetup(
            curve=spline,
            tilt=tilt,
            start=xp.zeros_like(spline.penalty),
            search_weight=xp.ones_like(amount),
            valid=valid,
        )

    # For a function or a line, rows far out in x have little say in the search.
    scaled = xp.clip((x - centre[None]) / spread[None], -HUGE, HUGE)
    remoteness = xp.abs(scaled).max(axis=1) / _CENTRAL_WIDTHS
    search_weight = xp.maximum(remoteness, 1) ** -_FALL_POWER
    least = _LEAST_WEIGHT if option.function is None else _LEAST_WEIGHT_IN_FUNCTION
    search_weight = xp.maximum(search_weight, least)

    function = option.function
    if function is not None:
        assert option.start is not None  # `check_model` gives a start with every function.
        valid &= _require_row_by_row(function, option, x)
        formula = Formula(
            function=function,
            logarithmic=loc_scale.loc_is_positive,
            linear=None,
            frame=frame,
            arrays=[*option.arrays],
            units=1.0,
        )
        formula, start, defined = _in_own_units(formula, option.start, x, dtype)
        return CurveSetup(
            curve=formula,
            tilt=tilt,
            start=start,
            search_weight=search_weight,
            valid=valid & defined,
        )

    # Far rows are weighted down by their squared distance, so that none dominates the whitening.
    central_amount = amount / xp.maximum((scaled**2).max(axis=1), 1)
    whitening, independent = _decorrelated(scaled, central_amount, labels)
    linear = Linear(centre, whitening / spread[:, None])
    slopes = xp.zeros_like(centre)
    if not loc_scale.loc_is_positive:
        return CurveSetup(
            curve=linear,
            tilt=tilt,
            start=xp.pad(slopes, (1, 0)),
            search_weight=search_weight,
            valid=valid & independent,
        )

    # A positive y is fitted as its logarithm, in which a line is no longer linear.
    start = xp.concatenate([xp.exp(frame.centre)[None], slopes])
    formula = Formula(
        function=None, logarithmic=True, linear=linear, frame=frame, arrays=[], units=1.0
    )
    formula, start, defined = _in_own_units(formula, start, x, dtype)
    return CurveSetup(
        curve=formula,
        tilt=tilt,
        start=start,
        search_weight=search_weight,
        valid=valid & independent & defined,
    )
