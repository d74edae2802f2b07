"""Standard units: the affine frame of a sample, and how parameters change with it."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeak._numerics.arrays import Array, namespace

# Standardised values are clipped here, so that their squares stay finite in float32.
FARTHEST = 1e15


class Frame(NamedTuple):
    """Standard units are `(y - centre) / scale`."""

    centre: Array
    scale: Array

    def standardise(self, y: Array) -> Array:
        xp = namespace(y, self)
        with np.errstate(over="ignore"):
            return xp.clip((y - self.centre) / self.scale, -FARTHEST, FARTHEST)

    def restore(self, z: Array) -> Array:
        return self.centre + self.scale * z


class Role(NamedTuple):
    """How one parameter answers a shift and a stretch of the data."""

    power: int = 0  # It is multiplied by this power of the stretch.
    logarithmic: bool = False  # The logarithm of the stretch is added to it.
    shifts: bool = False  # The shift is added to it.

    def factor(self, frame: Frame) -> Array:
        """Data units per standard unit of this parameter."""
        return frame.scale**self.power

    def offset(self, frame: Frame) -> Array:
        if self.logarithmic:
            return namespace(frame).log(frame.scale)
        return frame.centre if self.shifts else 0


class Interval(NamedTuple):
    """A range of the real line, with a smooth map onto the whole line."""

    low: float = -math.inf
    high: float = math.inf

    def contains(self, y: Array) -> Array:
        return (y > self.low) & (y < self.high)

    def unbound(self, y: Array) -> Array:
        """The identity, a logarithm or a logit."""
        if self == Interval():
            return y
        xp = namespace(y)
        above = xp.log(y - self.low) if self.low > -math.inf else 0
        return above - (xp.log(self.high - y) if self.high < math.inf else 0)

    def bound(self, u: Array) -> Array:
        """The inverse of `unbound`."""
        xp = namespace(u)
        if self == Interval():
            return u
        if self.high == math.inf:
            return self.low + xp.exp(u)
        if self.low == -math.inf:
            return self.high - xp.exp(-u)
        return self.low + (self.high - self.low) / (1 + xp.exp(-u))

    def slope(self, y: Array) -> Array:
        """The derivative of `unbound`."""
        if self == Interval():
            return namespace(y).ones_like(y)
        above = 1 / (y - self.low) if self.low > -math.inf else 0
        return above + (1 / (self.high - y) if self.high < math.inf else 0)
