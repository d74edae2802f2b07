"""The curve that the `model` option asks for, fitted to the spread of the covariates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeak._data.convert import as_values
from jaxpeak._data.sample import require
from jaxpeak._numerics.arrays import Array, constant, divide, namespace
from jaxpeak._numerics.units import Frame
from jaxpeak._trend.curves import Curve, Formula, Function, Layout, Linear, Tilt
from jaxpeak._trend.motion import Motion
from jaxpeak._trend.rows import Labels, Usable, densest_half, quantiles
from jaxpeak._trend.spline import KNOT_LEVELS, spline_over

# A few rows far out in x could choose the curve alone. So a row's say in the search falls steeply
# from this many widths of x's densest half away from that half's middle.
_CENTRAL = 1.25
# It keeps at least this say; more with a function, whose far rows may fix a parameter of their own.
_LEAST_SAY, _LEAST_SAY_IN_FUNCTION = 0.01, 0.2
# A scale tilts within this many of those widths. Further on it would grow to take in any outlier.
_TILT_REACH = 2.0


class Request(NamedTuple):
    """The checked `model` and `start`."""

    smooth: bool
    function: Function | None
    start: Array | None
    parameters: int


def check_model(model: Any, start: Any, labels: Labels, motion: Motion) -> Request:
    covariates = len(labels.names)
    if not callable(model) and not (isinstance(model, str) and model in ("smooth", "linear")):
        raise ValueError(
            f"model must be 'smooth', 'linear' or a function f(params, x); got {model!r}."
        )
    if callable(model) == (start is None):
        raise TypeError("start holds the first parameters of a function: give both or neither.")
    if model == "smooth":
        if covariates > 1:
            raise ValueError(
                f"A smooth trend takes one covariate, but x has {covariates}. Give model='linear'."
            )
        return Request(True, None, None, 2)
    if motion.place is None:
        raise TypeError(
            f"{motion.spec.distribution.__name__} has no loc for the model to give. Use "
            "model='smooth', or a family with one, such as LogNormal."
        )
    if model == "linear":
        return Request(False, None, None, covariates + 1)
    leaves, tree = jax.tree.flatten(start)
    leaves = [as_values(leaf, "start", None) for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("start holds no parameters.")
    xp = namespace(leaves)
    flat = xp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    layout = Layout(tree, tuple(leaf.shape for leaf in leaves))
    return Request(False, Function(model, layout, labels.is_matrix), flat, flat.size)


def _listed(labels: Labels, which: Array) -> str:
    if namespace(which) is not np:
        return ""
    return ", ".join(name for name, flag in zip(labels.names, which, strict=True) if flag)


def _decorrelated(scaled: Array, amount: Array, labels: Labels) -> tuple[Array, Array]:
    """The matrix that whitens these columns, and whether they are independent."""
    xp, share = namespace(scaled, amount), divide(amount, amount.sum())
    centred = scaled - (share @ scaled)[None]
    sizes = xp.sqrt(share @ centred**2)
    centred = divide(centred, sizes[None])
    variances, directions = xp.linalg.eigh(centred.T @ (share[:, None] * centred))
    least = xp.finfo(scaled.dtype).eps ** 0.8
    independent = require(
        variances[0] > least,
        f"The covariates {_listed(labels, xp.abs(directions[:, 0]) > 0.01)} are collinear, with "
        "each other or with the intercept. Leave one of them out.",
    )
    return divide(
        directions / xp.sqrt(xp.maximum(variances, least))[None], sizes[:, None]
    ), independent


class Setup(NamedTuple):
    curve: Curve
    tilt: Tilt
    start: Array
    centrality: Array
    valid: Array


def set_up(request: Request, rows: Usable, frame: Frame, labels: Labels, motion: Motion) -> Setup:
    xp, (x, amount) = namespace(rows), constant((rows.x, rows.amount))
    centre, spread = map(xp.stack, zip(*(densest_half(c, amount) for c in x.T), strict=True))
    varied = spread > 0
    valid = require(
        varied.all() if request.function is None else varied.any(),
        f"The covariate {_listed(labels, ~varied)} is constant, so nothing can depend on it."
        + " The intercept is added for you." * (not request.smooth and request.function is None),
    )
    spread = xp.where(varied, spread, 1)
    tilt = Tilt(centre, _TILT_REACH * spread)
    if request.smooth:
        levels = np.linspace(0, 1, KNOT_LEVELS)
        found = xp.where(valid, quantiles(x[:, 0], amount, levels), levels.astype(x.dtype))
        spline = spline_over(found)
        return Setup(spline, tilt, xp.zeros_like(spline.penalty), xp.ones_like(amount), valid)

    scaled = xp.clip((x - centre[None]) / spread[None], -1e12, 1e12)
    centrality = xp.clip(xp.abs(scaled).max(axis=1) / _CENTRAL, 1, 1e3) ** -4
    least = _LEAST_SAY if request.function is None else _LEAST_SAY_IN_FUNCTION
    if request.function is not None:
        formula = Formula(request.function, motion.place_is_positive, None, frame)
        defined = xp.isfinite(formula.values(*constant((request.start, x)))).all()
        valid &= require(defined, "model(start, x) is not finite. Give a start at which it is.")
        return Setup(formula, tilt, request.start, xp.maximum(centrality, least), valid)
    whitening, independent = _decorrelated(
        scaled, amount / xp.maximum((scaled**2).max(axis=1), 1), labels
    )
    centrality = xp.maximum(centrality, least)
    linear, start = Linear(centre, whitening / spread[:, None]), xp.zeros_like(centre)
    if not motion.place_is_positive:
        return Setup(linear, tilt, xp.pad(start, (1, 0)), centrality, valid & independent)
    start = xp.concatenate([xp.exp(frame.centre)[None], start])
    return Setup(Formula(None, True, linear, frame), tilt, start, centrality, valid & independent)
