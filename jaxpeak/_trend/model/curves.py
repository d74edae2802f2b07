"""Define the kinds of curve that a peak can follow: a line, a spline and a formula.

Each takes coefficients and covariates x (rows, covariates), and gives values in y's standard units.
They share four methods. `encode` prepares x once, and `linearised` evaluates the curve on that
encoding in each step of EM. `values` and `jacobian` evaluate a fitted curve at any x. A Jacobian
that does not depend on the coefficients still takes them, so that all kinds are called alike.

Standard units are y less a typical value, over its spread. A `Design` is a design matrix. A
spline's nodes are the grid of x at which its basis is tabulated, and its bends are the columns of
that basis after the constant and the line, from the gentlest to the sharpest.

The manual explains it in docs/trends.md, under "Method".
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.units import FARTHEST, Frame
from jaxpeak._plugin.kde import place
from jaxpeak._runtime.arrays import Array, Numeric, namespace
from jaxpeak._runtime.rowwise import rowwise
from jaxpeak._trend.model.function import Function
from jaxpeak._trend.model.regression import Design

# A spline that should stay level has this many times less penalty on its slope than on its gentlest
# bend.
_BEND_PER_SLOPE_PENALTY = 4
# Before its logarithm is taken, a curve is kept above this share of a typical y.
_LEAST_POSITIVE_SHARE = 1e-6


class Linear(NamedTuple):
    """A line with an intercept. Its covariates are centred and decorrelated, as float32 needs."""

    centre: Array
    whitening: Array  # This matrix (covariates, covariates) decorrelates the centred covariates.

    @property
    def penalty(self) -> None:
        """Return None, since a line is not penalised."""
        return None

    def encode(self, x: Array) -> Array:
        """Return the design matrix (rows, 1 + covariates): ones, then the whitened covariates."""
        xp = namespace(self, x)
        whitened = xp.clip((x - self.centre[None]) @ self.whitening, -FARTHEST, FARTHEST)
        return xp.concatenate([xp.ones_like(whitened[:, :1]), whitened], axis=1)

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        """Return the line's values (rows,) at the encoded rows, and its design."""
        return encoded @ coefficients, Design(encoded)

    def values(self, coefficients: Array, x: Array) -> Array:
        """Return the line's values (rows,) at x."""
        return self.encode(x) @ coefficients

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        """Return the derivatives (rows, coefficients) of the line's values at x."""
        return self.encode(x)

    @property
    def readout(self) -> Array:
        """Return the matrix that turns coefficients into the user's intercept and slopes."""
        xp = namespace(self)
        intercept = xp.concatenate([xp.ones_like(self.centre[:1]), -self.centre @ self.whitening])
        slopes = xp.pad(self.whitening, ((0, 0), (1, 0)))
        return xp.concatenate([intercept[None], slopes])


class ScaleDesign(NamedTuple):
    """The design of a log-scale that is linear in the covariates, and level far out."""

    centre: Array
    reach: Array  # Beyond this distance from the centre, the log-scale is level.

    def encode(self, x: Array) -> Array:
        """Return the design (rows, 1 + covariates): ones, then x scaled and clipped to [-1, 1]."""
        xp = namespace(self, x)
        near = xp.clip((x - self.centre[None]) / self.reach[None], -1, 1)
        return xp.concatenate([xp.ones_like(near[:, :1]), near], axis=1)


class Spline(NamedTuple):
    """A spline basis, tabulated at nodes. Its first column is constant, and its second linear."""

    nodes: Array  # These values of x rise from its least to its greatest.
    table: Array  # The basis has shape (nodes, coefficients).
    penalty: Array  # Each entry multiplies the square of one coefficient.
    # This matrix splits the penalty into local parts. Its rows give the change of curvature in each
    # interval, and then the curvature at each knot.
    roughness: Array

    @property
    def penalty_to_constant(self) -> Array:
        """Return a penalty that also shrinks the slope.

        It is for the scale and the mass, which stay level unless the data say otherwise.
        """
        first_bend = self.penalty[2]
        is_slope = jnp.arange(self.penalty.size) == 1
        return jnp.where(is_slope, first_bend / _BEND_PER_SLOPE_PENALTY, self.penalty)

    def encode(self, x: Array) -> Array:
        """Return each row's position (rows,) among the nodes, as a fractional index.

        Beyond the first and the last node, the position goes on in a straight line.
        """
        xp = namespace(self, x)
        x = x[:, 0]
        left = xp.clip(xp.searchsorted(self.nodes, x, side="right") - 1, 0, self.nodes.size - 2)
        low, high = self.nodes[left], self.nodes[left + 1]
        return left.astype(low.dtype) + (x - low) / xp.where(high > low, high - low, 1)

    def design(self, encoded: Array) -> Design:
        """Return the design that interpolates the table at the encoded rows."""
        # The positions are indices, so their grid starts at 0 and has a spacing of 1.
        return Design(self.table, place(encoded, 0.0, 1.0, self.nodes.size))

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        """Return the spline's values (rows,) at the encoded rows, and its design."""
        design = self.design(encoded)
        return design.times(coefficients), design

    def _interpolate(self, table: Array, x: Array) -> Array:
        """Return a table (nodes, columns) interpolated linearly at x, as (rows, columns)."""
        xp = namespace(self, x)
        position = self.encode(x)
        left = xp.clip(xp.floor(position), 0, self.nodes.size - 2)
        fraction = (position - left)[:, None]
        # A missing x needs a valid index. Its `fraction` still makes the result NaN.
        left = xp.nan_to_num(left).astype(xp.int32)
        return table[left] * (1 - fraction) + table[left + 1] * fraction

    def values(self, coefficients: Array, x: Array) -> Array:
        """Return the spline's values (rows,) at x."""
        return self._interpolate(self.table @ coefficients[:, None], x)[:, 0]

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        """Return the derivatives (rows, coefficients) of the spline's values at x."""
        return self._interpolate(self.table, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Formula:
    """A curve that is given in the data's units, and so need not be linear in standard units.

    It is the user's function or, if there is none, the line `linear`.
    """

    function: Function | None = dataclasses.field(metadata={"static": True})
    logarithmic: bool = dataclasses.field(metadata={"static": True})  # y is fitted as its log.
    linear: Linear | None
    frame: Frame  # It takes y to standard units.
    arrays: list[Array]  # The function reads these arrays.
    # A parameter is a coefficient times its unit. Without units, squares could outgrow float32.
    units: Numeric

    @property
    def penalty(self) -> None:
        """Return None, since a formula is not penalised."""
        return None

    def encode(self, x: Array) -> Array:
        """Return x as it is for a function, and the design matrix for a line."""
        return x if self.linear is None else self.linear.encode(x)

    def at(self, coefficients: Array, encoded: Array) -> Array:
        """Return the curve's values (rows,) at the encoded rows, in y's standard units."""
        coefficients = jnp.asarray(coefficients)
        encoded = jnp.asarray(encoded)
        parameters = coefficients * jnp.asarray(self.units, coefficients.dtype)
        values: Array
        if self.function is None:
            values = encoded @ parameters
        else:
            values = self.function(self.arrays, parameters, encoded)
        centre, scale = (jnp.asarray(x, values.dtype) for x in self.frame)
        if self.logarithmic:
            values = jnp.log(jnp.maximum(values, _LEAST_POSITIVE_SHARE * jnp.exp(centre)))
        return (values - centre) / scale

    def linearised(self, coefficients: Array, encoded: Array) -> tuple[Array, Design]:
        """Return the values (rows,) at the encoded rows, and their Jacobian as a design.

        Where the function is not defined, the curve is put far from every value.
        """
        slopes = jax.jacfwd(self.at)(jnp.asarray(coefficients), encoded)
        values = self.at(coefficients, encoded)
        defined = jnp.abs(values) < FARTHEST
        slopes = jnp.where(defined[:, None] & jnp.isfinite(slopes), slopes, 0)
        return jnp.where(defined, values, FARTHEST), Design(slopes)

    def values(self, coefficients: Array, x: Array) -> Array:
        """Return the formula's values (rows,) at x."""
        values = rowwise(functools.partial(self.at, coefficients), self.encode(x))
        return namespace(self, x).asarray(values, x.dtype)

    def jacobian(self, coefficients: Array, x: Array) -> Array:
        """Return the derivatives (rows, coefficients) of the formula's values at x."""
        slopes = rowwise(lambda x: self.linearised(coefficients, x)[1].matrix, self.encode(x))
        return namespace(self, x).asarray(slopes, x.dtype)


Curve = Linear | Spline | Formula
