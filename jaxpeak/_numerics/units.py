"""Standard units: the affine frame of a sample, and how parameters change with it.

A `Frame` takes values to standard units and back, a `Role` does the same for a parameter, and an
`Interval` maps a bounded range onto the whole line. The manual explains it in docs/method.md, under
"Summarising the data".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpeak._runtime.arrays import Array, Numeric, is_traced, namespace

# Standardised values are clipped here, so that their squares stay finite in float32.
FARTHEST = 1e15
# This many widths from zero, float32 still resolves 1e-5 of a width.
_FAR_WIDTHS = 100


class Frame(NamedTuple):
    """The centre and scale of a sample. Standard units are `(y - centre) / scale`."""

    centre: Numeric
    scale: Numeric

    def standardise(self, y: Numeric) -> Array:
        """Return `y` in standard units, clipped at `FARTHEST`."""
        xp = namespace(y, self)
        with np.errstate(over="ignore"):
            return xp.clip((y - self.centre) / self.scale, -FARTHEST, FARTHEST)

    def restore(self, z: Array) -> Array:
        """Return the standardised values `z` in the data's units."""
        return self.centre + self.scale * z

    def shifted(self, origin: Numeric) -> "Frame":
        """Return the frame of the original values, if this is that of `values - origin`."""
        return self._replace(centre=self.centre + origin)

    @property
    def is_far(self) -> bool:
        """Return whether NumPy values lie so far from zero that float32 would blur them."""
        return namespace(self) is np and bool(
            np.any(np.abs(self.centre) > _FAR_WIDTHS * self.scale)
        )

    def hand_back(self, z: Array) -> Array:
        """Return a JAX array in the data's units, as NumPy float64 where that keeps digits."""
        needs_float64 = self.is_far and not is_traced(z)
        return self.restore(np.asarray(z, float) if needs_float64 else z)


class Role(NamedTuple):
    """How one parameter answers a shift and a stretch of the data."""

    power: int = 0  # It is multiplied by this power of the stretch.
    logarithmic: bool = False  # The logarithm of the stretch is added to it.
    shifts: bool = False  # The shift is added to it.

    def factor(self, frame: Frame) -> Numeric:
        """Return the data units per standard unit of this parameter."""
        return frame.scale**self.power

    def offset(self, frame: Frame) -> Numeric:
        """Return what is added to this parameter, after `factor`, to reach the data's units."""
        if self.logarithmic:
            return namespace(frame).log(frame.scale)
        return frame.centre if self.shifts else 0


class Interval(NamedTuple):
    """A range of the real line, with a smooth map onto the whole line."""

    low: float = -math.inf
    high: float = math.inf

    def contains(self, y: Array) -> Array:
        """Return whether each value lies strictly inside the range."""
        return (y > self.low) & (y < self.high)

    def unbound(self, y: Array) -> Array:
        """Return `y` mapped onto the whole line, by the identity, a logarithm or a logit."""
        if self == Interval():
            return y
        xp = namespace(y)
        from_low: Any = xp.log(y - self.low) if self.low > -math.inf else 0
        from_high: Any = xp.log(self.high - y) if self.high < math.inf else 0
        return from_low - from_high

    def bound(self, u: Array) -> Array:
        """Return `u` mapped back into the range. This is the inverse of `unbound`."""
        xp = namespace(u)
        if self == Interval():
            return u
        if self.high == math.inf:
            return self.low + xp.exp(u)
        if self.low == -math.inf:
            return self.high - xp.exp(-u)
        return self.low + (self.high - self.low) / (1 + xp.exp(-u))

    def slope(self, y: Array) -> Array:
        """Return the derivative of `unbound` at `y`."""
        if self == Interval():
            return namespace(y).ones_like(y)
        from_low: Any = 1 / (y - self.low) if self.low > -math.inf else 0
        from_high: Any = 1 / (self.high - y) if self.high < math.inf else 0
        return from_low + from_high
