"""The kinds of curve that a peak can follow. Each gives its values in y's standard units."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._plugin.kde import place
from jaxpeak._runtime.arrays import Array, namespace
from jaxpeak._runtime.rowwise import rowwise
from jaxpeak._trend.model.function import Function
from jaxpeak._trend.model.regression import Design


class Linear(NamedTuple):
    """An intercept, and covariates that are centred and decorrelated for float32's sake."""

    centre: Array
    whitening: Array

    @property
    def penalty(self) -> None:
        return None

    def encode(self, x: Array) -> Array:
        xp = namespace(self, x)
        whitened = xp.clip((x - self.centre[None]) @ self.whitening, -FARTHEST, FARTHEST)
        return xp.concatenate([xp.ones_like(whitened[:, :1]), whitened], axis=1)

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        return encoded @ coefficients, Design(encoded)

    def values(self, coefficients: Array, x: Array) -> Array:
        return self.encode(x) @ coefficients

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        return self.encode(x)

    @property
    def readout(self) -> Array:
        """The matrix that gives the intercept and the slopes in the covariates as they came."""
        xp = namespace(self)
        first = xp.concatenate([xp.ones_like(self.centre[:1]), -self.centre @ self.whitening])
        return xp.concatenate([first[None], xp.pad(self.whitening, ((0, 0), (1, 0)))])


class ScaleDesign(NamedTuple):
    """The design of a log-scale that is linear in the covariates, and level far out."""

    centre: Array
    reach: Array

    def encode(self, x: Array) -> Array:
        xp = namespace(self, x)
        near = xp.clip((x - self.centre[None]) / self.reach[None], -1, 1)
        return xp.concatenate([xp.ones_like(near[:, :1]), near], axis=1)


class Spline(NamedTuple):
    """A basis, tabulated at nodes. Its first column is constant, and its second linear in x."""

    nodes: Array
    table: Array
    penalty: Array  # On the square of each coefficient.
    # Its parts: the change of curvature in each interval, and then the curvature at each knot.
    roughness: Array

    @property
    def penalty_to_constant(self) -> Array:
        """For the scale and the mass, which stay level unless the data say otherwise."""
        first_bend = self.penalty[2]
        return jnp.where(jnp.arange(self.penalty.size) == 1, first_bend / 4, self.penalty)

    def encode(self, x: Array) -> Array:
        """The position among the nodes. Beyond their ends it goes on in a straight line."""
        xp = namespace(self, x)
        x = x[:, 0]
        left = xp.clip(xp.searchsorted(self.nodes, x, side="right") - 1, 0, self.nodes.size - 2)
        low, high = self.nodes[left], self.nodes[left + 1]
        return left.astype(low.dtype) + (x - low) / xp.where(high > low, high - low, 1)

    def design(self, encoded: Array) -> Design:
        return Design(self.table, place(encoded, 0.0, 1.0, self.nodes.size))

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        design = self.design(encoded)
        return design.times(coefficients), design

    def _read(self, table: Array, x: Array) -> Array:
        xp = namespace(self, x)
        position = self.encode(x)
        left = xp.clip(xp.floor(position), 0, self.nodes.size - 2)
        way = (position - left)[:, None]
        left = xp.nan_to_num(left).astype(xp.int32)
        return table[left] * (1 - way) + table[left + 1] * way

    def values(self, coefficients: Array, x: Array) -> Array:
        return self._read(self.table @ coefficients[:, None], x)[:, 0]

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        return self._read(self.table, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Formula:
    """A curve in the data's units: the user's function or, without one, a `Linear` of them."""

    function: Function | None = dataclasses.field(metadata={"static": True})
    logarithmic: bool = dataclasses.field(metadata={"static": True})  # y is fitted as its log.
    linear: Linear | None
    frame: Frame
    arrays: list[Array]  # Those that the function reads.
    units: Array  # Of the coefficients, whose squares would otherwise outgrow float32.

    @property
    def penalty(self) -> None:
        return None

    def encode(self, x: Array) -> Array:
        return x if self.linear is None else self.linear.encode(x)

    def at(self, coefficients: Array, encoded: Array) -> Array:
        coefficients = jnp.asarray(coefficients)
        encoded = jnp.asarray(encoded)
        parameters = coefficients * jnp.asarray(self.units, coefficients.dtype)
        if self.function is None:
            values = encoded @ parameters
        else:
            values = self.function(self.arrays, parameters, encoded)
        centre, scale = (jnp.asarray(x, values.dtype) for x in self.frame)
        if self.logarithmic:
            values = jnp.log(jnp.maximum(values, 1e-6 * jnp.exp(centre)))
        return (values - centre) / scale

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        """Where the function is not defined, the curve is far from every value."""
        slopes = jax.jacfwd(self.at)(jnp.asarray(coefficients), encoded)
        values = self.at(coefficients, encoded)
        defined = jnp.abs(values) < FARTHEST
        slopes = jnp.where(defined[:, None] & jnp.isfinite(slopes), slopes, 0)
        return jnp.where(defined, values, FARTHEST), Design(slopes)

    def values(self, coefficients: Array, x: Array) -> Array:
        values = rowwise(functools.partial(self.at, coefficients), self.encode(x))
        return namespace(self, x).asarray(values, x.dtype)

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        slopes = rowwise(lambda x: self.linearised(coefficients, x)[1].matrix, self.encode(x))
        return namespace(self, x).asarray(slopes, x.dtype)


Curve = Linear | Spline | Formula
