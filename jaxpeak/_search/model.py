"""The model on the mesh, components plus a smooth background: its background update and E-step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._data.summary import Summary
from jaxpeak._em.steps import e_step
from jaxpeak._family.spec import Points
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.grid import (
    Placement,
    convolve,
    interpolate,
    kernel_taps,
    linear_bin,
    place,
    spectrum_of,
)
from jaxpeak._search.components import Members, Structure
from jaxpeak._search.prior import Prior, prior

# Nodes of the background's even grid, and how far it reaches in the smoothing coordinate:
# sinh(4.5) is 45 even ranges. Cells further out share the end nodes.
BACKGROUND_NODES, _BACKGROUND_REACH = 64, 4.5
# Values spread over the window, so that a lone outlier has a background to belong to; and the
# trace that is left of them in a model without background.
_PSEUDO_COUNT, _TRACE_COUNT = 0.5, 0.02
# Shares below this drown in the FFT's float32 round-off.
_ROUND_OFF = 1e-6
# The scaling of an excess of mass sets in within this of one, to leave the likelihood no kink.
_SLIGHT_EXCESS = 1e-4
# Values of evidence for a level continuum, which steady the slope of a nearly empty one.
_LEVEL_PRIOR = 1.0
# The continuum's log-density changes across the window by at most this much per step.
_LARGEST_TILT_STEP = 3.0


class State(NamedTuple):
    """What EM iterates."""

    theta: Array  # (components, parameters)
    log_mass: Array  # Of each component, with its part beyond a hard edge; then the background's.
    binned: Array  # The background's weights (omega), binned on its grid. They sum to one.
    tilt: Array  # The change in the continuum's log-density across the window.


class Expectation(NamedTuple):
    """Shares of the sample by cell."""

    peaks: Array  # Expected, by component.
    background: Array  # Expected.
    bumps: Array  # How far the background is from a flat or exponential continuum.
    allocated: Array  # Given to each component by the E-step, or imputed beyond a hard edge.
    leftover: Array  # Given to the background.
    log_likelihood: Array  # Leave-one-out, less that of the saturated model.
    degrees: Array  # The background's degrees of freedom.


class Update(NamedTuple):
    """What the E-step hands to the M-step."""

    scores: Array  # (components, parameters, cells)
    binned: Array
    tilt: Array


def _at_most_whole(cell_mass: Array, scores: Array) -> tuple[Array, Array, Array]:
    """Scale down a component that claims more than its whole mass, as a very narrow one can.

    The scores follow, or EM would climb another function than the likelihood, and never settle.
    Also returns each component's share that lies beyond the mesh.
    """
    claimed = cell_mass.sum(axis=1)
    onset = jnp.clip((claimed - 1) / (2 * _SLIGHT_EXCESS) + 0.5, 0, 1)
    beyond = jnp.maximum(1 - _SLIGHT_EXCESS - claimed, 0) + _SLIGHT_EXCESS * (1 - onset) ** 2
    cell_mass = cell_mass / (claimed + beyond)[:, None]
    growth = onset[:, None] * jnp.einsum("kpc,kc->kp", scores, cell_mass)
    return cell_mass, scores - growth[:, :, None], beyond


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A summary and a structure, with what can be worked out before the loop."""

    components: Members = dataclasses.field(metadata={"static": True})
    summary: Summary
    structure: Structure
    placement: Placement
    spectrum: Array
    own_weight: Array  # The kernel's weight on a value itself, after binning and interpolation.
    level: Array  # The trend without its tilt.
    across: Array  # Each cell's place in the window, from -1/2 to 1/2.
    floor: Array

    @property
    def points(self) -> Points:
        return Points(self.summary.cells.centre, self.summary.cells.blur)

    @property
    def present(self) -> Array:
        """Which entries of `State.log_mass` are in use."""
        return jnp.append(self.structure.active, self.structure.background)

    def prior(self, state: State) -> Prior:
        active, skew = self.structure.active, self.structure.skew
        return prior(self.components, state.theta, state.log_mass[:-1], active, skew)

    def with_shares(self, shares: Array) -> "Model":
        return dataclasses.replace(self, summary=self.summary._replace(shares=shares))

    def bin(self, shares: Array) -> Array:
        return linear_bin(self.placement, divide(shares, shares.sum()), BACKGROUND_NODES)

    def _trend(self, tilt: Array) -> Array:
        """The shape that the background is smoothed towards."""
        trend = self.level * jnp.exp(tilt * self.across - jnp.abs(tilt) / 2)
        return trend / trend.sum()

    def _background(self, binned: Array, trend: Array) -> tuple[Array, Array]:
        """The trend times the smoothed ratio of the data to it, and one value's part in that.

        Smoothing the ratio leaves the trend itself unbiased, up to the very edges.
        """
        smoothed = convolve(jnp.stack([binned, self.bin(trend)]), self.spectrum)
        data, reference = (interpolate(self.placement, row) + _ROUND_OFF for row in smoothed)
        background = data * trend / reference
        return (
            background / background.sum(),
            self.own_weight * trend / reference / self.summary.size,
        )

    def _next_tilt(self, tilt: Array, trend: Array, leftover: Array) -> Array:
        """A Newton step towards the exponential with the mean of the background's values."""
        across = self.across
        mean, square, moment, mass = jnp.stack(
            [trend * across, trend * across**2, leftover * across, leftover]
        ).sum(axis=1)
        target = moment / (mass + _LEVEL_PRIOR / self.summary.size)
        step = (target - mean) / jnp.maximum(square - mean**2, _ROUND_OFF)
        step = jnp.clip(step, -_LARGEST_TILT_STEP, _LARGEST_TILT_STEP)
        return jnp.where(self.structure.background & self.structure.continuum, tilt + step, 0)

    @jax.jit
    def expect(self, state: State) -> tuple[Expectation, Update]:
        """The background update and the E-step."""
        summary, structure = self.summary, self.structure
        mass = jnp.where(self.present, jnp.exp(state.log_mass), 0)
        trend = self._trend(state.tilt)
        background, own = self._background(state.binned, trend)
        background = mass[-1] * background

        density, scores = self.components.density_and_scores(state.theta, structure, self.points)
        cell_mass = jnp.where(structure.active[:, None], density * summary.cells.width[None], 0)
        cell_mass, scores, beyond_mesh = _at_most_whole(cell_mass, scores)
        peaks = cell_mass * mass[:-1, None]

        # No value may prop up the background under itself.
        _, share, in_sample = e_step(peaks, background + self.floor)
        left_out = jnp.maximum(background - share * own, 0) + self.floor
        responsibility, share, mixture = e_step(peaks, left_out)
        allocated = jnp.where(summary.observed[None], responsibility * summary.shares[None], peaks)
        leftover = share * summary.shares

        seen = jnp.where(summary.shares > 0, summary.shares, 1)
        # Summed where the data lie: the mass beyond a hard edge can be so large as to drown it.
        surplus = jnp.where(summary.observed, in_sample, 0) - summary.shares
        by_cell = [
            summary.shares * jnp.log(mixture / seen) - surplus + self.floor,
            summary.shares * jnp.log(in_sample / mixture),
        ]
        fit, degrees = summary.size * jnp.stack(by_cell).sum(axis=1)
        log_likelihood = (
            fit - summary.size * (mass[:-1] @ beyond_mesh) + self.prior(state).log_density
        )
        bumps = jnp.abs(background - jnp.where(structure.continuum, mass[-1] * trend, 0))
        return (
            Expectation(
                peaks, background + self.floor, bumps, allocated, leftover, log_likelihood, degrees
            ),
            Update(scores, self.bin(leftover), self._next_tilt(state.tilt, trend, leftover)),
        )


def build_model(components: Members, summary: Summary, structure: Structure, kernel: str) -> Model:
    """Lay the background's grid over the window and transform its kernel."""
    position = jnp.clip(summary.position, -_BACKGROUND_REACH, _BACKGROUND_REACH)
    first = jnp.min(jnp.where(summary.in_window, position, _BACKGROUND_REACH))
    last = jnp.max(jnp.where(summary.in_window, position, -_BACKGROUND_REACH))
    spacing = (last - first) / (BACKGROUND_NODES - 1)
    taps = kernel_taps(kernel, structure.bandwidth, spacing, BACKGROUND_NODES)
    taps = taps / taps[0]
    low, high = summary.window.ends
    pseudo_count = jnp.where(structure.background, _PSEUDO_COUNT, _TRACE_COUNT)
    return Model(
        components=components,
        summary=summary,
        structure=structure,
        placement=place(position, first, spacing, BACKGROUND_NODES),
        spectrum=spectrum_of(taps),
        own_weight=(2 + taps[1]) / 3,
        level=jnp.where(structure.continuum & summary.in_window, summary.cells.width, summary.span),
        across=jnp.clip((summary.cells.centre - low) / (high - low), 0, 1) - 0.5,
        floor=pseudo_count / summary.size * summary.span / summary.span.sum(),
    )
