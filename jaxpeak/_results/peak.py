"""`Fit.peak`: a member of the user's NumPyro family, with what that class lacks added."""

import functools
from typing import Any

import numpyro

from jaxpeak._data.checking.convert import Unit, as_values
from jaxpeak._family.quantiles import has_icdf, invert_cdf
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, namespace, usual_promotion
from jaxpeak._numerics.units import Frame


def _rebuilt(spec: FamilySpec, far: bool, unit: Unit, params: dict[str, Array]) -> Any:
    # NumPyro would raise at the NaN parameters of one bad row in a batch.
    with numpyro.validation_enabled(False), usual_promotion():
        return _extended(spec, far, unit)(**params)


@functools.cache
def _extended(spec: FamilySpec, far: bool, unit: Unit) -> Any:
    """The family's class, or a subclass with quantiles, a unit, or all the digits of a far peak."""
    base, inverts = spec.distribution, has_icdf(spec.distribution, spec.names)
    if inverts and not far and unit is None:
        return base
    place = next((name for name in spec.names if far and spec.role(name).shifts), None)

    def params_of(peak: Any) -> dict[str, Array]:
        return {name: getattr(peak, name) for name in spec.names}

    def at_origin(peak: Any) -> tuple[Any, Frame]:
        """A twin of the plain class, moved to zero if it is far, and the way back."""
        if place is None:
            return super(extended, peak), Frame(0.0, 1.0)
        params = params_of(peak)
        moved = params | {place: namespace(params[place]).zeros_like(params[place])}
        return _rebuilt(spec, False, None, moved), Frame(params[place], 1.0)

    def of_values(method: str) -> Any:
        def call(peak: Any, value: Any, *args: Any, **options: Any) -> Array:
            twin, frame = at_origin(peak)
            value = as_values(value, "value", unit) - frame.centre
            return getattr(twin, method)(value, *args, **options)

        return call

    def to_values(method: str) -> Any:
        def call(peak: Any, *args: Any, **options: Any) -> Array:
            twin, frame = at_origin(peak)
            if method == "icdf" and place is None and not inverts:
                return invert_cdf(peak, *args, **options)
            return frame.hand_back(getattr(twin, method)(*args, **options))

        return call

    methods = {name: of_values(name) for name in ("log_prob", "cdf")}
    methods |= {name: to_values(name) for name in ("icdf", "sample")}
    methods["__reduce__"] = lambda peak: (_rebuilt, (spec, far, unit, params_of(peak)))
    extended = type(base)(base.__name__, (base,), methods)
    return extended


def fitted_peak(spec: FamilySpec, params: dict[str, Array], frame: Frame, unit: Unit) -> Any:
    """The peak with these parameters, for a sample with this frame and unit."""
    peak = _rebuilt(spec, frame.is_far, unit, params)
    # With the checks back on, a value off the support has no density, as in any NumPyro object.
    vars(peak).pop("_validate_args", None)
    return peak
