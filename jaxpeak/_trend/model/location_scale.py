"""Work out how a family's parameters change when its peak is moved and widened.

`as_location_scale` takes a family's specification and gives a `LocationScale`, whose methods carry
the parameters of the residuals' peak to any place along the curve.

A parameter's `Role` says how it answers a change of y's units: it `shifts` with y, is multiplied by
a `power` of the stretch, or gains the stretch's logarithm. `spec.restore` applies such a change,
given as a `Frame(shift, stretch)`. `Interval()` is the whole line, and `Interval(0.0)` its positive
half.

The manual explains it in docs/trends.md, under "Method".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpyro.distributions as dist

from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame, Interval, Role
from jaxpeak._runtime.arrays import Array, Numeric, Params, namespace
from jaxpeak.families import BoxCoxNormal

# These positive families also hold y ** k. Each entry takes the parameters p of y, and returns
# those of y ** k.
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
    """A family, seen as one whose peak can be moved and perhaps widened.

    Distances are on the scale on which the support is unbounded: y itself, or its logarithm.
    """

    spec: FamilySpec
    loc_name: str | None  # The curve gives the parameter of this name.
    scale_varies: bool  # It is true if the width can change without leaving the family.

    @property
    def positive(self) -> bool:
        """Return whether the family is for positive values, and not for the whole line."""
        return self.spec.support != Interval()

    @property
    def loc_is_positive(self) -> bool:
        """Return whether the curve gives a positive y, and not its logarithm as for LogNormal."""
        name = self.loc_name
        return self.positive and name is not None and bool(self.spec.role(name).power)

    def centre(self, params: Params) -> Numeric:
        """Return the peak's place on the unbounded scale, or zero for a family without a loc."""
        if self.loc_name is None:
            return 0.0
        value = params[self.loc_name]
        return namespace(value).log(value) if self.loc_is_positive else value

    def frame(self, distance: Array, width: Numeric = 1.0) -> Frame:
        """Return the change of units that moves a peak by `distance`.

        On the whole line, it also stretches the peak by `width`.
        """
        xp = namespace(distance)
        if self.positive:
            return Frame(xp.zeros_like(distance), xp.exp(distance))
        return Frame(distance, width * xp.ones_like(distance))

    def moved(self, params: Params, distance: Array) -> Params:
        """Return the parameters of the peak after it has moved by `distance`."""
        return self.spec.restore(params, self.frame(distance))

    def widened(self, params: Params, factor: Array) -> Params:
        """Return the parameters of a peak at zero, widened by `factor` if the family allows."""
        if not self.scale_varies:
            return params
        if self.positive:
            # Stretching log y by a factor raises y to that power.
            return _RAISED[self.spec.distribution](params, factor)
        return self.spec.restore(params, Frame(0.0, factor))


def as_location_scale(spec: FamilySpec) -> LocationScale:
    """Return how the family moves and widens, or raise if it cannot follow a curve."""
    name = spec.distribution.__name__
    roles = dict(zip(spec.names, spec.roles, strict=True))
    stretched = [key for key, role in roles.items() if role.power or role.logarithmic]
    # The movers are the parameters that change when the peak moves. On the whole line a move is a
    # shift of y, and for positive values it is a stretch.
    if spec.support == Interval():
        movers = [key for key, role in roles.items() if role.shifts]
        loc_name = next(iter(movers), None)
        scale_varies = bool(stretched) and not {*stretched} & {*spec.fixed}
    else:
        movers = stretched if spec.support == Interval(0.0) else []
        # A loc is the peak's place if it is in the units of y, or in those of log y.
        is_place = roles.get("loc") in (Role(1), Role(logarithmic=True))
        loc_name = "loc" if is_place else None
        scale_varies = spec.distribution in _RAISED and not spec.fixed
    if not movers:
        raise TypeError(
            f"{name} cannot follow a trend, since neither a shift nor a stretch of y stays in the "
            "family. Transform y, as by a logit, and use a family on the whole line."
        )
    fixed_movers = sorted({*movers} & {*spec.fixed})
    if fixed_movers:
        raise ValueError(f"{name}'s {fixed_movers[0]} moves with the trend, so it cannot be fixed.")
    return LocationScale(spec, loc_name, scale_varies)
