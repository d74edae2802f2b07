"""`Trend`, which `fit_trend` returns.

`assemble` takes a `ConditionalPeak` and gives the trend with its status. The trend's methods take a
user's x and y, code them as in the fit, and pass them on to that peak. The manual explains it in
docs/trends.md, under "Method".

A `ConditionalPeak` joins the fitted curve to the `Fit` of its residuals. The mass is the peak's
share of the rows. An estimate's sensitivity is how far it could move under another model that fits
about as well. A spike is one value of y that is far commoner than its neighbours.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.checking.convert import as_values, on_host
from jaxpeak._data.checking.names import in_row_order
from jaxpeak._results.estimates import checked_level
from jaxpeak._results.printing import Page, Printed
from jaxpeak._results.uncertainty import critical_value
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    is_traced,
    namespace,
    root,
    row_variances,
    usual_promotion,
)
from jaxpeak._runtime.rowwise import in_numpy
from jaxpeak._runtime.status import Status, warn
from jaxpeak._trend.checking.covariates import Labels
from jaxpeak._trend.checking.rows import CheckedRows
from jaxpeak._trend.model.curves import Formula, Linear, Spline
from jaxpeak._trend.results import printing
from jaxpeak._trend.results.conditional import ConditionalPeak
from jaxpeak._trend.results.peak_at import PeakAt, peak_at

# Rounding, and spreading values over their step, scatter rows by 0.41 steps. A peak no wider
# than this has no width of its own.
_LEAST_WIDTH_STEPS = 0.45
# The curve and the peak of its residuals are two readings of the data if they lie this many scales
# apart, as no family's loc does from its mean.
_MOST_SCALES_APART = 1.5
# They are two readings too if that peak has less than this share of the curve's mass.
_LEAST_MASS_SHARE = 0.5
# Points this share of x's range beyond its ends still count as inside the data.
_NEARLY_INSIDE_SHARE = 0.01

# The message for a line or a function that does not follow the rows.
_BEND_MESSAGE = (
    "The residuals bend, so the model does not follow the data, and may fit only a part of them. "
    "Plot them, and give model='smooth' or a function that can bend so."
)
# The message for a smooth curve that does not.
_GAP_MESSAGE = (
    "The curve crosses a stretch of x where it has next to no rows, as it does at a jump. Plot "
    "the data, and fit the two sides apart."
)
# These replace the general messages, which advise on a fit without covariates.
_MESSAGES = {
    Status.AMBIGUOUS: (
        "The data leave the curve in doubt: another fits about as well, or too few rows fix it. "
        "Plot them, and fit their groups apart or give a simpler model."
    ),
    Status.COLLAPSED: (
        "The peak has no measurable width: its rows lie on the curve to within y's rounding or "
        "JAX's precision. Look for an exact relation or very coarse values, or enable float64."
    ),
    Status.MAX_ITER: (
        "The fit ran out of iterations. Raise max_iter, give a better start or, with an optax "
        "optimiser, change its learning rate."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trend(Printed):
    """A peak that moves with covariates: an immutable pytree of arrays.

    Attributes:
        status: A `Status` code.
        iterations: The EM iterations on all rows.
        n: The number of rows used.

    >>> import jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 6, 1000)
    >>> trend = jaxpeak.fit_trend(x, rng.normal(np.sin(x), 0.1))
    >>> trend.at([1.6, 4.7]).loc.round(1).tolist()
    [1.0, -1.0]
    """

    status: Array
    iterations: Array
    n: Array
    _model: ConditionalPeak
    _labels: Labels = dataclasses.field(metadata={"static": True})

    @property
    def mass(self) -> Array:
        """The share of all rows that belongs to the peak."""
        return self._model.mass

    @property
    def _message(self) -> str:
        status = Status(int(self.status))
        if status != Status.COLLAPSED and self._model.curve_fit.misfits:
            return _GAP_MESSAGE if self._kind == "smooth" else _BEND_MESSAGE
        return _MESSAGES.get(status, status.message)

    @property
    def _kind(self) -> str:
        """The kind of curve, which is "smooth", "linear" or "function"."""
        curve = self._model.curve
        if isinstance(curve, Spline):
            return "smooth"
        return "function" if isinstance(curve, Formula) and curve.function else "linear"

    def _estimates(self) -> tuple[Array, Array, Array]:
        """Return the coefficients, their standard errors and their whole errors.

        Each lies along a last axis, in the user's units. A whole error also allows for every doubt.
        """
        model = self._model
        curve = self._model.curve
        if isinstance(curve, Spline):
            raise AttributeError("A smooth trend has no coefficients to read. Use trend.at(x).")
        if np.ndim(self.status):
            # This is a batch of trends. Under `vmap`, the same method sees one at a time.
            with usual_promotion():
                return jax.vmap(Trend._estimates)(self)
        xp = namespace(model)
        # The user's coefficients are `readout @ model.coefficients + offset`.
        readout = xp.eye(model.coefficients.size, dtype=model.coefficients.dtype)
        offset: Numeric = 0.0
        if isinstance(curve, Linear):
            offset = model.frame.centre * readout[0]  # Only the intercept has one.
            readout = model.frame.scale * curve.readout
        else:
            readout = readout if curve.linear is None else curve.linear.readout
            readout = readout * xp.asarray(curve.units)[None]
        size = xp.abs(readout).max(axis=1)  # Its square may not fit into float32.
        scaled = readout / size[:, None]
        # There are two covariances: that from sampling alone, and that with every doubt.
        errors = [size * root(row_variances(scaled, x)) for x in model.covariances]
        return readout @ model.coefficients + offset, *errors

    def _shaped(self, vector: Array) -> Any:
        """Return a vector in the form of the user's parameters, or with the columns' names."""
        curve = self._model.curve
        if isinstance(curve, Formula) and curve.function is not None:
            return curve.function.source.layout.unravel(vector)
        if self._labels.is_table and not is_traced(vector) and vector.ndim == 1:
            import pandas  # type: ignore[import-untyped]

            return pandas.Series(np.asarray(vector), ["intercept", *self._labels.names])
        return vector

    @property
    def coefficients(self) -> Any:
        """The intercept and slopes, as a Series if x was a DataFrame; or a function's pytree."""
        return self._shaped(self._estimates()[0])

    @property
    def stderr(self) -> Any:
        """The standard errors of the `coefficients`, in their form."""
        return self._shaped(self._estimates()[1])

    def _limits(self, level: float) -> tuple[Array, Array]:
        """Return the lower and the upper confidence limits of the coefficients, as vectors."""
        values, _, errors = self._estimates()
        freedom = self._model.size * self.mass - values.shape[-1]
        margin = critical_value(checked_level(level), freedom)[..., None] * errors
        return values - margin, values + margin

    @usual_promotion()
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and the upper confidence limits of the `coefficients`, in their form.

        They also allow for the doubt about what lies under the peak, and about the choice of curve.

        >>> import jaxpeak, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 400))
        >>> low, high = jaxpeak.fit_trend(x, 3 * x + noise, model="linear").interval()
        >>> bool(low[1] < 3 < high[1])
        True
        """
        low, high = self._limits(level)
        return self._shaped(low), self._shaped(high)

    def _points(self, x: Any) -> tuple[Array, tuple[int, ...]]:
        """Return `x` as (points, covariates), and the shape of an answer for it."""
        if np.ndim(self.status):
            raise ValueError("This trend is a batch. Use jax.vmap(lambda trend: trend.at(x)).")
        values = self._labels.points(x)
        return self._as_own_kind(values.reshape(-1, values.shape[-1])), values.shape[:-1]

    def _as_own_kind(self, values: Array) -> Array:
        """Return the values as the kind of array that the trend holds, or in JAX if traced."""
        if namespace(self) is np and not is_traced(values):
            return on_host(values)
        return jnp.asarray(values, jax.dtypes.canonicalize_dtype(self.mass.dtype))

    def _model_for(self, *arrays: Any) -> ConditionalPeak:
        """Return the trend's model, with its arrays in JAX if any of these `arrays` is traced."""
        if namespace(self) is np and is_traced(arrays):
            return jax.tree.map(jnp.asarray, self._model)
        return self._model

    @in_numpy
    @usual_promotion()
    def at(self, x: Any) -> PeakAt:
        """Return the peak at each `x`. A point outside the data draws a warning.

        The result has `loc`, `scale`, `mass`, `params`, `stderr`, `sensitivity`, `peak`,
        `interval()` and `quantile()` as a `Fit` has, with one entry for each point.

        >>> import jaxpeak, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
        >>> trend = jaxpeak.fit_trend(x, 3 * x + noise, model="linear")
        >>> limit, low, high = trend.at(1.0).quantile(0.975)
        >>> print(f"{limit:.0f}")
        5
        """
        points, shape = self._points(x)
        if not is_traced(points, self):
            low, high = np.asarray(self._model.extent)
            beyond = np.maximum(low - np.asarray(points), np.asarray(points) - high)
            count = np.any(beyond > _NEARLY_INSIDE_SHARE * (high - low), axis=1).sum()
            if count:
                warn(f"{count} of {len(points)} points lie outside the range of the data's x.")
        found = self._at(points)
        # The points get the shape of x back. Indexing by `()` makes a scalar of a single one.
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:])[()], found)

    @in_numpy
    @usual_promotion()
    def _at(self, points: Array) -> PeakAt:
        """Return the peak at coded points (points, terms), with no warning for those outside."""
        return peak_at(self._model_for(points), points, self._labels)

    def _by_row(self, method: Any, x: Any, y: Any, sigma: Any) -> Array:
        """Return `method(model, points, y, sigma)` for a user's rows, in their broadcast shape."""
        points, shape = self._points(in_row_order(y, x, "x"))
        sigma = in_row_order(y, sigma, "sigma")
        unit = self._model.residuals._unit
        columns = [
            None if column is None else self._as_own_kind(as_values(column, name, unit))
            for column, name in ((y, "y"), (sigma, "sigma"))
        ]
        shapes = [shape, *(column.shape for column in columns if column is not None)]
        try:
            whole = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"x, y and sigma must have one entry for each row; got shapes {shapes}."
            ) from None
        xp = namespace(points, columns)
        points = xp.broadcast_to(points.reshape(*shape, -1), (*whole, points.shape[1]))
        y, sigma = (None if c is None else xp.broadcast_to(c, whole).ravel() for c in columns)
        with np.errstate(all="ignore"):
            found = method(self._model_for(points, columns), points.reshape(y.size, -1), y, sigma)
        return found.reshape(whole)[()]

    @in_numpy
    @usual_promotion()
    def membership(self, x: Any, y: Any, sigma: Any = None) -> Array:
        """Return the probability that each row belongs to the peak.

        `sigma` defaults to a typical one.

        >>> import jaxpeak, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 400))
        >>> trend = jaxpeak.fit_trend(x, 3 * x + noise, model="linear")
        >>> trend.membership([1, 1], [3, 30]).round().tolist()
        [1.0, 0.0]
        """
        return self._by_row(ConditionalPeak.membership, x, y, sigma)

    @in_numpy
    @usual_promotion()
    def z_scores(self, x: Any, y: Any, sigma: Any = None) -> Array:
        """Return each row's normal score under the peak: `(y - loc) / scale` for a normal.

        >>> import jaxpeak, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
        >>> trend = jaxpeak.fit_trend(x, 3 * x + noise, model="linear")
        >>> trend.z_scores([1, 1], [1, 5]).round().tolist()
        [-2.0, 2.0]
        """
        return self._by_row(ConditionalPeak.z_scores, x, y, sigma)

    def _page(self) -> Page:
        return printing.trend_page(self)


def _status(model: ConditionalPeak, rows: CheckedRows) -> Array:
    """Return the gravest status that the curve, its residuals and the ties in y call for."""
    xp = namespace(model)
    curve_fit = model.curve_fit
    peak = model.residuals
    support = model.loc_scale.spec.support
    # This is y's rounding step on the scale of the fit (log y for a positive family), at a typical
    # y. `model.unit` is the peak's typical standard deviation on that scale.
    step = rows.resolution * support.slope(support.bound(xp.asarray(model.frame.centre)))
    disagree = xp.abs(model.loc_scale.centre(peak.params)) > _MOST_SCALES_APART * model.unit
    disagree |= model.mass < _LEAST_MASS_SHARE * curve_fit.mass * rows.modelled
    collapsed = (curve_fit.status == Status.COLLAPSED.value) | (
        model.unit < _LEAST_WIDTH_STEPS * step
    )
    # Each line overrules those above it.
    status = xp.where(disagree, Status.AMBIGUOUS.value, curve_fit.status)
    status = xp.where(peak.converged, status, peak.status)
    status = xp.where(collapsed, Status.COLLAPSED.value, status)
    # The largest spike, or the values that the family cannot produce, may outweigh the peak.
    status = xp.where(rows.commonest > model.mass, Status.SPIKE.value, status)
    return status.astype(xp.int32)[()]


def assemble(model: ConditionalPeak, rows: CheckedRows, labels: Labels) -> Trend:
    """Return the trend with its status."""
    return Trend(
        status=_status(model, rows),
        iterations=model.curve_fit.iterations,
        n=rows.n,
        _model=model,
        _labels=labels,
    )
