"""A peak's estimates, and the distribution, intervals and quantiles that follow from them.

`fitted_peak` takes the parameters and gives a member of the user's NumPyro family. `Estimates` has
the methods that `Fit`, `Peaks` and a trend's `PeakAt` share. The manual explains the intervals in
docs/method.md, under "Errors and intervals".
"""

import functools
from typing import Any

import numpy as np
import numpyro

from jaxpeak._data.checking.convert import Unit, as_values, on_host
from jaxpeak._data.checking.options import real_number
from jaxpeak._family.quantiles import has_icdf, invert_cdf
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._results.quantile import quantile_and_margin
from jaxpeak._results.uncertainty import (
    critical_value,
    freedom_of_width,
    mass_interval,
    parameter_interval,
)
from jaxpeak._runtime.arrays import (
    Array,
    divide,
    in_precision,
    is_traced,
    namespace,
    usual_promotion,
    working_dtype,
)
from jaxpeak._runtime.rowwise import in_numpy

# `Fit.peak` is a member of the user's NumPyro family, with what that class lacks added.


def _rebuilt(spec: FamilySpec, far: bool, unit: Unit, params: dict[str, Array]) -> Any:
    """Return the peak with these parameters, as a member of the class from `_extended`."""
    # NumPyro would raise at the NaN parameters of one bad row in a batch.
    with numpyro.validation_enabled(False), usual_promotion():
        return _extended(spec, far, unit)(**params)


@functools.cache
def _extended(spec: FamilySpec, far: bool, unit: Unit) -> Any:
    """Return the family's class, or a subclass of it that adds what this peak needs.

    The subclass finds quantiles by inversion if the family has no `icdf`, and takes values with a
    physical `unit`. If the peak is `far` from zero beside its width, the subclass computes at zero
    and shifts the values, which keeps all their digits.
    """
    base = spec.distribution
    has_quantiles = has_icdf(spec.distribution, spec.names)
    if has_quantiles and not far and unit is None:
        return base
    place = next((name for name in spec.names if far and spec.role(name).shifts), None)

    def params_of(peak: Any) -> dict[str, Array]:
        return {name: getattr(peak, name) for name in spec.names}

    def at_origin(peak: Any) -> tuple[Any, Frame]:
        """Return a twin of the plain class, moved to zero if it is far, and the way back."""
        if place is None:
            return super(extended, peak), Frame(0.0, 1.0)
        params = params_of(peak)
        moved = params | {place: namespace(params[place]).zeros_like(params[place])}
        return _rebuilt(spec, False, None, moved), Frame(params[place], 1.0)

    def of_values(method: str) -> Any:
        """Return a version of a method that takes values, which first moves them to the twin."""

        def call(peak: Any, value: Any, *args: Any, **options: Any) -> Array:
            twin, frame = at_origin(peak)
            value = as_values(value, "value", unit) - frame.centre
            return getattr(twin, method)(value, *args, **options)

        return call

    def to_values(method: str) -> Any:
        """Return a version of a method that gives values, which moves them back from the twin."""

        def call(peak: Any, *args: Any, **options: Any) -> Array:
            twin, frame = at_origin(peak)
            if method == "icdf" and place is None and not has_quantiles:
                return invert_cdf(peak, *args, **options)
            return frame.hand_back(getattr(twin, method)(*args, **options))

        return call

    methods = {name: of_values(name) for name in ("log_prob", "cdf")}
    methods |= {name: to_values(name) for name in ("icdf", "sample")}
    # Pickle cannot find the subclass by its name, so it is told how to make the peak again.
    methods["__reduce__"] = lambda peak: (_rebuilt, (spec, far, unit, params_of(peak)))
    extended = type(base)(base.__name__, (base,), methods)
    return extended


def fitted_peak(spec: FamilySpec, params: dict[str, Array], frame: Frame, unit: Unit) -> Any:
    """Return the peak with these parameters, for a sample with this frame and unit."""
    peak = _rebuilt(spec, frame.is_far, unit, params)
    # With the checks back on, a value off the support has no density, as in any NumPyro object.
    vars(peak).pop("_validate_args", None)
    return peak


# The intervals and the quantiles.


def checked_level(level: Any) -> Array:
    """Return a confidence level as a number. Raise if it is concrete and not between 0 and 1."""
    level = real_number(level, "level")
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return level


class Estimates:
    """The methods of a result that holds a peak's estimates and their errors.

    Its `_details` must have a `frame`, a `size` and a `correlation`.
    """

    params: dict[str, Array]
    mass: Array
    stderr: dict[str, Array]
    sensitivity: dict[str, Array]
    _details: Any
    _spec: FamilySpec
    _unit: Unit

    def _parameter(self, name: str) -> Array:
        if name not in self.params:
            family = self._spec.distribution.__name__
            names = ", ".join(self._spec.names)
            raise AttributeError(f"{family} has no {name}; see params for {names}.")
        return self.params[name]

    @property
    def loc(self) -> Array:
        """`params["loc"]`."""
        return self._parameter("loc")

    @property
    def scale(self) -> Array:
        """`params["scale"]`."""
        return self._parameter("scale")

    @property
    def peak(self) -> Any:
        """The peak as a member of its NumPyro family."""
        return fitted_peak(self._spec, self.params, self._details.frame, self._unit)

    def _errors(self) -> dict[str, Array]:
        """Return each estimate's whole error: its standard error and sensitivity in quadrature."""
        xp = namespace(self.mass)
        return {name: xp.hypot(self.stderr[name], self.sensitivity[name]) for name in self.stderr}

    def _per_peak(self, x: Any) -> Array:
        """Return a figure of the whole sample, ready to broadcast against those of the peaks."""
        return x[..., None] if np.ndim(self.mass) > np.ndim(x) else x

    def _freedom(self) -> Array:
        """Return the degrees of freedom of a location's error."""
        return self.mass * self._per_peak(self._details.size) - sum(self._spec.free)

    @in_numpy
    @usual_promotion()
    def quantile(self, q: Any, level: float = 0.9) -> tuple[Array, Array, Array]:
        """Return a quantile of the peak, such as a reference limit, and the ends of its interval.

        `q` may be an array. It broadcasts against a batch of fits, as in `peak.icdf`.

        >>> import jaxpeak, numpy as np
        >>> y = np.random.default_rng(0).normal(5, 1, 4000)
        >>> [f"{x:.2f}" for x in jaxpeak.fit(y).quantile(0.975, level=0.9)]
        ['6.94', '6.90', '6.99']
        """
        q = as_values(q, "q", None)
        spec = self._spec
        critical = critical_value(checked_level(level), freedom_of_width(self._freedom()))
        if not is_traced(q) and not np.all((q > 0) & (q < 1)):
            raise ValueError(f"q must lie between 0 and 1, such as 0.975; got {q}.")
        frame = Frame(*map(self._per_peak, self._details.frame))
        errors = self._errors()
        errors = {name: errors[name] / spec.role(name).factor(frame) for name in spec.names}
        params = spec.standardise(self.params, frame)
        arguments = in_precision(
            (params, errors, self._details.correlation, q), working_dtype(self.mass)
        )
        centre, margin = quantile_and_margin(spec, *arguments)
        if not is_traced(centre):
            centre = on_host(centre)
            margin = on_host(margin)
        with np.errstate(over="ignore"):
            ends = [spec.support.bound(centre + side * critical * margin) for side in (0, -1, 1)]
        estimate, low, high = map(frame.restore, ends)
        return estimate, low, high

    @in_numpy
    def interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Return confidence limits for each parameter and the mass, allowing for `sensitivity`.

        >>> import jaxpeak, numpy as np
        >>> y = np.random.default_rng(0).normal(5, 1, 400)
        >>> low, high = jaxpeak.fit(y).interval(0.95)["loc"]
        >>> bool(low < 5 < high)
        True
        """
        confidence = checked_level(level)
        freedom = self._freedom()
        error = self._errors()
        critical = critical_value(confidence, freedom)
        size = self._per_peak(self._details.size)
        limits = {}
        for name, allowed in zip(self._spec.names, self._spec.ranges, strict=True):
            is_place = name == "loc" or self._spec.role(name).shifts
            width_freedom = freedom_of_width(freedom, divide(self.stderr[name], error[name]))
            multiple = critical if is_place else critical_value(confidence, width_freedom)
            margin = multiple * error[name]
            limits[name] = parameter_interval(self.params[name], margin, allowed)
        limits["mass"] = mass_interval(
            self.mass, self.stderr["mass"], self.sensitivity["mass"], critical, size
        )
        return limits
