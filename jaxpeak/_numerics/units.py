"""Standard units: the affine frame of a sample, and how parameters change with it."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeak._runtime.arrays import Array, is_traced, namespace

# Standardised values are clipped here, so that their squares stay finite in float32.
FARTHEST = 1e15
# This many widths from zero, float32 still resolves 1e-5 of a width.
_FAR = 100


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

    def shifted(self, origin: Array) -> "Frame":
        """For values from which `origin` had been subtracted."""
        return self._replace(centre=self.centre + origin)

    @property
    def is_far(self) -> bool:
        """Whether a NumPy caller's values lie so far from zero that float32 would blur them."""
        return namespace(self) is np and bool(np.any(np.abs(self.centre) > _FAR * self.scale))

    def hand_back(self, z: Array) -> Array:
        """`restore` for a JAX array; in NumPy where that keeps digits."""
        return self.restore(np.asarray(z, float) if self.is_far and not is_traced(z) else z)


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
