"""How a family's parameters change when its peak is moved and widened."""

from collections.abc import Callable
from typing import NamedTuple

import numpyro.distributions as dist

from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame, Interval, Role
from jaxpeak._runtime.arrays import Array, Params, namespace
from jaxpeak.families import BoxCoxNormal

# The parameters of y ** k, for the positive families that hold it.
_RAISED: dict[type, Callable[[Params, Array], Params]] = {
    BoxCoxNormal: lambda p, k: {
        "loc": p["loc"] ** k,
        "scale": k * p["scale"] * p["loc"] ** (k - 1),
        "power": p["power"] / k,
    },
    dist.LogNormal: lambda p, k: {"loc": k * p["loc"], "scale": k * p["scale"]},
    dist.Weibull: lambda p, k: {"scale": p["scale"] ** k, "concentration": p["concentration"] / k},
}


class LocationScale(NamedTuple):
    """Distances are on the scale on which the support is unbounded: y itself, or its logarithm."""

    spec: FamilySpec
    loc_name: str | None  # The parameter that the curve gives.
    scale_varies: bool  # Whether the width can change without leaving the family.

    @property
    def positive(self) -> bool:
        return self.spec.support != Interval()

    @property
    def loc_is_positive(self) -> bool:
        """Whether that parameter is a value of y, and not of its logarithm as LogNormal's is."""
        name = self.loc_name
        return self.positive and name is not None and bool(self.spec.role(name).power)

    def centre(self, params: Params) -> Array:
        if self.loc_name is None:
            return 0.0
        value = params[self.loc_name]
        return namespace(value).log(value) if self.loc_is_positive else value

    def frame(self, distance: Array, width: Array = 1.0) -> Frame:
        """The change of units that moves a peak this far."""
        xp = namespace(distance)
        if self.positive:
            return Frame(xp.zeros_like(distance), xp.exp(distance))
        return Frame(distance, width * xp.ones_like(distance))

    def moved(self, params: Params, distance: Array) -> Params:
        return self.spec.restore(params, self.frame(distance))

    def widened(self, params: Params, factor: Array) -> Params:
        """Of a peak that lies at zero."""
        if not self.scale_varies:
            return params
        if self.positive:
            return _RAISED[self.spec.distribution](params, factor)
        return self.spec.restore(params, Frame(0.0, factor))


def as_location_scale(spec: FamilySpec) -> LocationScale:
    """Raises if the family cannot follow a curve."""
    name = spec.distribution.__name__
    roles = dict(zip(spec.names, spec.roles, strict=True))
    stretched = [n for n, role in roles.items() if role.power or role.logarithmic]
    if spec.support == Interval():
        movers = [n for n, role in roles.items() if role.shifts]
        loc_name = next(iter(movers), None)
        scale_varies = bool(stretched) and not {*stretched} & {*spec.fixed}
    else:
        movers = stretched if spec.support == Interval(0.0) else []
        is_place = roles.get("loc") in (Role(1), Role(logarithmic=True))
        loc_name = "loc" if is_place else None
        scale_varies = spec.distribution in _RAISED and not spec.fixed
    if not movers:
        raise TypeError(
            f"{name} cannot follow a trend, since neither a shift nor a stretch of y stays in the "
            "family. Transform y, as by a logit, and use a family on the whole line."
        )
    for fixed in sorted({*movers} & {*spec.fixed}):
        raise ValueError(f"{name}'s {fixed} moves with the trend, so it cannot be fixed.")
    return LocationScale(spec, loc_name, scale_varies)
