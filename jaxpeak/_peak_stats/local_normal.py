"""A normal fitted to the values near it, by gamma divergence (Kanamori & Fujisawa, 2015).

A value at `z` scales from the peak has the weight `exp(-gamma * z**2 / 2)`. So a larger `gamma`
heeds the background less, and a smaller one uses the peak's own values better.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array
from jaxpeak._peak_stats.points import Points

# A step allows for the window having hidden at most this many times as much as it expects.
_MOST_GROWTH = 1.5
# The window is at least this many rounding steps wide, or it would pick out one level.
_LEAST_WINDOW = 1.5
# Beyond this many widths of the window, a weight is below round-off.
_NO_WEIGHT = 9.0
# Keeps a window that holds nothing, or one value, finite.
_TINY = 1e-10


class LocalFit(NamedTuple):
    loc: Array
    scale: Array
    mass: Array  # It exceeds one if the top is flatter than a normal's.
    gamma: Array  # As rounding has allowed it.
    unsettled: Array  # The last step of loc, which counts as error.

    @property
    def estimates(self) -> Array:
        """(3, lanes): loc, log(scale) and mass."""
        return jnp.stack([self.loc, jnp.log(self.scale), self.mass])

    def errors(self, points: Points) -> Array:
        """Of the `estimates`, for a normal peak that lies apart from the other values."""
        gamma, mass, wide = self.gamma, jnp.clip(self.mass, 1 / points.n, 1), 1 + 2 * self.gamma
        of_loc = covariance_of_locs(gamma, gamma) / (mass * points.n)
        # The mean square of a member's influence on the mass, which is one at a gamma of zero.
        bend = gamma * (1 + gamma) / (2 * wide)
        square = (1 + gamma) / jnp.sqrt(wide) * ((1 - gamma / 2 + bend) ** 2 + 2 * bend**2)
        variances = [
            of_loc * self.scale**2 + self.unsettled**2,
            of_loc * (1 / 2 + 3 / 4 * gamma**2 / wide),
            # A single point is always in doubt.
            mass * jnp.maximum(square - mass, 0) / points.n + 1 / points.count**2,
        ]
        return jnp.sqrt(jnp.stack(variances))


def covariance_of_locs(gamma: Array, other: Array) -> Array:
    """Of two fits to a normal sample, in units of the variance of its mean."""
    ratio = (1 + gamma) * (1 + other) / (1 + gamma + other)
    return ratio * jnp.sqrt(ratio)


def _scoring_step(points: Points, old: LocalFit, gamma: Array) -> LocalFit:
    """The normal that would show the same weight, mean and variance through the present window."""
    window = jnp.maximum(old.scale / jnp.sqrt(gamma), _LEAST_WINDOW * points.step)
    gamma = (old.scale / window) ** 2
    distance = (points.values - old.loc[None]) * (1 / window)[None]
    distance = jnp.clip(distance, -_NO_WEIGHT, _NO_WEIGHT)
    weight = jnp.exp(-(distance**2) / 2)
    total = weight.sum(axis=0) + _TINY
    mean, square = ((weight * distance**power).sum(axis=0) / total for power in (1, 2))
    share = total / points.count
    bessel = 1 + 1 / jnp.maximum(share * points.n - 1, 0.5)
    variance = jnp.maximum(square - mean**2, _TINY) * bessel
    # The normal's variance over the part that the window lets through.
    growth = 1 / jnp.maximum(1 - variance, 1 / (_MOST_GROWTH * (1 + gamma)))
    return LocalFit(
        loc=old.loc + window * mean * growth,
        scale=window * jnp.sqrt(variance * growth),
        mass=share * jnp.sqrt(growth) * jnp.exp(jnp.minimum(mean**2 * growth, 1) / 2),
        gamma=gamma,
        unsettled=window * mean * growth,
    )


def local_fit(points: Points, start: LocalFit, gamma: Array, steps: int) -> LocalFit:
    """The number of steps is fixed. So no lane waits for another, and autodiff is exact."""
    return jax.lax.fori_loop(0, steps, lambda _, old: _scoring_step(points, old, gamma), start)
