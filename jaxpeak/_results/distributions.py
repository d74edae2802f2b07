"""The NumPyro distributions that results hand out.

`Tabulated` takes a `DensityTable` and is the background. `PeakMixture` takes that and the peaks'
parameters, and is the whole fitted density. Both compute in standard units, and take and give
values in the data's. The manual explains them in docs/guide.md, under "Reading a result".
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from jaxpeak._data.checking.convert import Unit, as_values
from jaxpeak._family.quantiles import invert_cdf
from jaxpeak._numerics.units import Frame
from jaxpeak._runtime.arrays import Array, divide, in_precision, namespace, root, usual_promotion
from jaxpeak._runtime.devices import on_any_mesh
from jaxpeak._runtime.rowwise import ROWS, rowwise


class DensityTable(NamedTuple):
    """A density in standard units: linear between nodes, plus a heavy tail beyond each end.

    A tail falls as `1 / (1 + depth) ** 2`, where the depth is the distance beyond its start in
    units of the distance between the two starts.
    """

    nodes: Array  # The rising places, as (m,).
    heights: Array  # The density at each of them.
    tail_starts: Array  # Where the lower and the upper tail begin, as (2,).
    tail_masses: Array  # The probability in each tail, as (2,).


def tabulate(nodes: Array, heights: Array, tail_starts: Array, tail_shares: Array) -> DensityTable:
    """Return a table whose heights are scaled so that, with its tails, it integrates to one."""
    area = _cumulative(nodes, heights)[-1]
    return DensityTable(
        nodes, heights * divide(1 - tail_shares.sum(), area), tail_starts, tail_shares
    )


def without_tails(nodes: Array, heights: Array) -> DensityTable:
    """Return a table that integrates to one, and is zero beyond its nodes."""
    return tabulate(nodes, heights, jnp.stack([nodes[0], nodes[-1]]), jnp.zeros(2, nodes.dtype))


def _cumulative(nodes: Array, heights: Array) -> Array:
    """Return the area up to each node, by the trapezoid rule."""
    return jnp.pad(jnp.cumsum(jnp.diff(nodes) * (heights[1:] + heights[:-1]) / 2), (1, 0))


def _segment(knots: Array, x: Array) -> Array:
    """Return the index of the knot that begins the segment which holds `x`, or the nearest one."""
    return jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, knots.size - 2)


def _tails(table: DensityTable, z: Array) -> tuple[Array, Array]:
    """Return the depth (2,) of `z` in each tail, and the distance between the tails' starts.

    The depth is in units of that distance, and is negative outside the tail.
    """
    low, high = table.tail_starts
    return jnp.stack([low - z, z - high]) / (high - low), high - low


def _log_density(table: DensityTable, z: Array) -> Array:
    """Return the log-density of one table at the scalar `z`."""
    depth, width = _tails(table, z)
    tails = jnp.where(depth > 0, table.tail_masses / (1 + jnp.abs(depth)) ** 2, 0).sum() / width
    density = jnp.interp(z, table.nodes, table.heights, left=0, right=0) + tails
    density += 0 * table.heights[0]  # The table of a bad sample is NaN everywhere.
    return jnp.where(density <= 0, -jnp.inf, jnp.log(jnp.where(density <= 0, 1, density)))


def _cdf(table: DensityTable, z: Array) -> Array:
    """Return the probability below the scalar `z` under one table."""
    nodes = table.nodes
    heights = table.heights
    inside = jnp.clip(z, nodes[0], nodes[-1])
    i = _segment(nodes, inside)
    within_segment = (inside - nodes[i]) * (heights[i] + jnp.interp(inside, nodes, heights)) / 2
    depth, _ = _tails(table, z)
    # These are the lower tail's probability below `z`, and the upper tail's above it.
    below, above = table.tail_masses / (1 + jnp.maximum(depth, 0))
    return jnp.clip(
        below + _cumulative(nodes, heights)[i] + within_segment + table.tail_masses[1] - above, 0, 1
    )


def _draw(table: DensityTable, choice: Array, level: Array) -> Array:
    """Return one draw from a table, given the uniform scalars `choice` and `level`.

    `choice` picks a tail or the nodes' range, whose distribution function is inverted at `level`.
    """
    nodes = table.nodes
    heights = table.heights
    cumulative = _cumulative(nodes, heights)
    i = _segment(cumulative, level * cumulative[-1])
    rest = level * cumulative[-1] - cumulative[i]
    slope = divide(heights[i + 1] - heights[i], nodes[i + 1] - nodes[i])
    # The area within a segment is quadratic. This form of its root holds for a slope of zero too.
    inside = nodes[i] + divide(2 * rest, heights[i] + root(heights[i] ** 2 + 2 * slope * rest))
    low, high = table.tail_starts
    depth = (high - low) * level / (1 - level)
    above = jnp.where(1 - choice < table.tail_masses[1], high + depth, inside)
    return jnp.where(choice < table.tail_masses[0], low - depth, above)


def _moment(power: int, table: DensityTable, centre: Array) -> Array:
    """Return the mean of `(z - centre) ** power`, for a power of 1 or 2.

    The tails are too heavy to have moments, so they are winsorised: each counts at its own start.
    """
    tails = table.tail_masses @ (table.tail_starts - centre) ** power
    # Simpson's rule is exact here, since the density is linear between the nodes.
    z = table.nodes - centre
    heights = table.heights
    at_nodes = heights * z**power
    midway = (heights[1:] + heights[:-1]) / 2 * ((z[1:] + z[:-1]) / 2) ** power
    return tails + jnp.diff(z) @ (at_nodes[1:] + 4 * midway + at_nodes[:-1]) / 6


# These are made once, since `_elementwise` compiles anew for each function object.
_FIRST_MOMENT = functools.partial(_moment, 1)
_SECOND_MOMENT = functools.partial(_moment, 2)


def _quantiles(standard: Any, frame: Frame, q: Any) -> Array:
    """Return the quantiles of a distribution that is given in standard units, in the data's."""
    return frame.hand_back(_inverted(standard, jnp.asarray(as_values(q, "q", None), float)))


_inverted = jax.jit(invert_cdf)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=0)
def _elementwise(function: Any, table: DensityTable, *arguments: Array) -> Array:
    """Return `function` of one table and some scalars, broadcast over batches of both."""
    table = jax.tree.map(lambda x: x.astype(table.heights.dtype), table)
    arguments = tuple(x.astype(table.heights.dtype) for x in arguments)
    signature = "(m),(m),(k),(k)" + ",()" * len(arguments) + "->()"

    def of_arrays(*arrays: Array) -> Array:
        return function(DensityTable(*arrays[:4]), *arrays[4:])

    return jnp.vectorize(of_arrays, signature=signature)(*table, *arguments)


class _InFrame(dist.Distribution):
    """A distribution that is held in standard units, with a `frame` that leads to the data's."""

    frame: Frame

    def standard_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance in standard units."""
        raise NotImplementedError

    @property
    @usual_promotion()
    def mean(self) -> Array:
        return self.frame.hand_back(self.standard_moments()[0])

    @property
    @usual_promotion()
    def variance(self) -> Array:
        return self.frame.scale**2 * self.standard_moments()[1]


class Tabulated(_InFrame):
    """A density estimate on a grid. `bandwidth` is that of its kernel, in the data's units."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    pytree_data_fields: tuple[str, ...] = ("table", "frame", "bandwidth")
    pytree_aux_fields: tuple[str, ...] = ("unit",)

    def __init__(self, table: DensityTable, frame: Frame, bandwidth: Array, unit: Unit) -> None:
        self.table = table
        self.frame = frame
        self.bandwidth = bandwidth
        self.unit = unit
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # It is read from the arrays, so that it is still right after a trip through vmap.
        return self.table.nodes.shape[:-1]

    @property
    def log_scale(self) -> Array:
        return namespace(self.frame).log(self.frame.scale)

    def standardise(self, value: Any) -> Array:
        """Return a user's values in standard units."""
        return self.frame.standardise(as_values(value, "value", self.unit))

    @usual_promotion()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        standard = _elementwise(_log_density, self.table, self.standardise(value))
        return standard - self.log_scale.astype(standard.dtype)

    @usual_promotion()
    def cdf(self, value: Any) -> Array:
        return _elementwise(_cdf, self.table, self.standardise(value))

    def in_standard_units(self) -> "Tabulated":
        """Return this distribution as one whose values are in standard units."""
        ones = jnp.ones(self.batch_shape)
        return Tabulated(self.table, Frame(0 * ones, ones), ones, None)

    @usual_promotion()
    def icdf(self, q: Any) -> Array:
        return _quantiles(self.in_standard_units(), self.frame, q)

    @usual_promotion()
    def standard_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance in standard units."""
        mean = _elementwise(_FIRST_MOMENT, self.table, jnp.zeros(()))
        return mean, _elementwise(_SECOND_MOMENT, self.table, mean)

    @usual_promotion()
    def standard_sample(self, key: Any, sample_shape: tuple[int, ...]) -> Array:
        """Return draws in standard units."""
        shape = (2, *sample_shape, *self.batch_shape)
        uniforms = jax.random.uniform(key, shape, jnp.result_type(self.table.heights))
        return _elementwise(_draw, self.table, *uniforms)

    @usual_promotion()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.frame.hand_back(self.standard_sample(key, sample_shape))


@on_any_mesh
@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _log_densities(family: Any, params: dict[str, Array], table: DensityTable, z: Array) -> Array:
    """Return the log-density of each peak and then of the background, along a new last axis.

    Everything is in standard units.
    """
    rest = _elementwise(_log_density, table, z)[..., None]
    return jnp.concatenate([family.log_prob(params, z[..., None]).astype(rest.dtype), rest], -1)


class PeakMixture(_InFrame):
    """Peaks from one family, along the last axis of `masses`, and a background with the rest."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    pytree_data_fields = ("params", "masses", "background")
    pytree_aux_fields = ("family",)

    def __init__(self, family: Any, params: dict[str, Array], masses: Array, background: Tabulated):
        self.family = family
        self.params = params
        self.masses = masses
        self.background = background
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.background.batch_shape

    @property
    def frame(self) -> Frame:  # type: ignore[override]
        return self.background.frame

    def _shares(self) -> Array:
        """Return the mass of each peak and then of the background, along the last axis."""
        rest = jnp.maximum(1 - self.masses.sum(axis=-1, keepdims=True), 0)
        return jnp.concatenate([self.masses, rest], axis=-1)

    def _standard(self, *values: Array | DensityTable) -> Any:
        """Return the parameters in standard units and then `values`, in the table's precision."""
        params = self.family.standardise(self.params, self._frame_by_peak)
        dtype = jax.dtypes.canonicalize_dtype(self.background.table.heights.dtype)
        return in_precision((params, *values), dtype)

    @property
    def _frame_by_peak(self) -> Frame:
        """The frame, with a last axis that broadcasts against the peaks."""
        return jax.tree.map(lambda x: x[..., None], self.background.frame)

    @usual_promotion()
    def log_densities(self, value: Any) -> Array:
        """Return the log-density of each peak and then of the background, along a new last axis.

        For concrete values it is a NumPy array.
        """
        background = self.background
        batch = self.batch_shape
        params, table, z = self._standard(background.table, background.standardise(value))
        standard = rowwise(
            functools.partial(_log_densities, self.family, params, table),
            z.reshape(-1, *batch),
            max(ROWS // math.prod(batch), 1),
        )
        log_scale = background.log_scale.astype(standard.dtype)
        return standard.reshape(*z.shape, standard.shape[-1]) - log_scale[..., None]

    @usual_promotion()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jax.nn.logsumexp(self.log_densities(value), b=self._shares(), axis=-1)

    @usual_promotion()
    def cdf(self, value: Any) -> Array:
        value = as_values(value, "value", self.background.unit)
        params, y = self._standard(self.background.standardise(value)[..., None])
        peaks = self.family.build(jax.tree.map(jnp.asarray, params))
        inside = self.family.support.contains(y) & peaks.support(y)
        # A value outside the support is replaced by one inside, and has all or no mass below it.
        safe = biject_to(peaks.support)(jnp.zeros(peaks.batch_shape))
        levels = jnp.where(inside, peaks.cdf(jnp.where(inside, y, safe)), y > safe)
        parts = jnp.concatenate([levels, self.background.cdf(value)[..., None]], axis=-1)
        return (self._shares() * parts).sum(axis=-1)

    @usual_promotion()
    def icdf(self, q: Any) -> Array:
        (params,) = self._standard()
        background = self.background.in_standard_units()
        return _quantiles(PeakMixture(self.family, params, self.masses, background), self.frame, q)

    @usual_promotion()
    def standard_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance in standard units."""
        (params,) = jax.tree.map(jnp.asarray, self._standard())
        peaks = self.family.build(params)
        shares = self._shares()
        rest_mean, rest_variance = self.background.standard_moments()
        means = jnp.concatenate([peaks.mean, rest_mean[..., None]], axis=-1)
        variances = jnp.concatenate([peaks.variance, rest_variance[..., None]], axis=-1)
        # An unused slot has no share, and must not turn an infinite moment into NaN.
        mean = jnp.where(shares > 0, shares * means, 0).sum(axis=-1)
        squares = variances + (means - mean[..., None]) ** 2
        return mean, jnp.where(shares > 0, shares * squares, 0).sum(axis=-1)

    @usual_promotion()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        choice_key, peak_key, background_key = jax.random.split(key, 3)
        (params,) = jax.tree.map(jnp.asarray, self._standard())
        peaks = self.family.build(params).sample(peak_key, sample_shape)
        rest = self.background.standard_sample(background_key, sample_shape)[..., None]
        components = dist.Categorical(self._shares(), validate_args=False)
        choice = components.sample(choice_key, sample_shape)
        draws = jnp.concatenate([peaks.astype(rest.dtype), rest], axis=-1)
        chosen = jnp.take_along_axis(draws, choice[..., None], axis=-1)[..., 0]
        return self.background.frame.hand_back(chosen)
