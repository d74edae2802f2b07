"""How `fit` reads laboratory results with `BoxCoxNormal`: a healthy group among abnormal ones.

A negative power says that the logarithms are still skewed. In such data the usual cause is a
baseline under a log-normal, whose tails the family cannot follow. So a component with a negative
power may be a shifted log-normal, and is reported as the member with the same reference limits.
"""

import dataclasses
import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np

from jaxpeak._family.components import Components, Prior
from jaxpeak._family.spec import Points
from jaxpeak._family.starts import QUARTILE
from jaxpeak._runtime.arrays import Array, expm1_over, log1p_over

# The shift takes over from the power within about this distance of zero, to leave no kink there.
_HANDOVER = 0.1
# The reference limits and the median.
_LEVELS = (0.025, 0.5, 0.975)
# The bend is power * scale / loc. The normal scores are cut off 1 / bend from their centre: at
# zero if it is positive. Healthy values stay below this.
_HEALTHY_BEND = 0.15
# Beyond this bend, the cut-off stops a member's logarithms from growing more lopsided.
_STRONGEST_BEND = -0.6
# A group that is cut off at zero has taken in a lower neighbour, and one with a negative power an
# upper one. The first costs this much log-likelihood; this is the precision of a prior against
# the second.
_BEND_COST = 10.0
_AGAINST_NEGATIVE_POWER = 60.0
# What counts towards being the healthy group beside the log-mass, from a logistic regression on
# simulated results: the log relative width, the excess bend, the mass of lower groups (abnormal
# values are more often high), and lying between others.
_SIGNS_OF_HEALTH = (-0.44, -3.0, -0.56, 0.6)
# The healthy group has at least this share of the heaviest one's mass.
_LEAST_CONTENDER = 0.5
# The healthy group counts as lying between others once this share is on each side of it.
_FLANKING = 0.05
# A lighter group loses this much priority, which is more than any signs of health can add.
_NO_CONTENDER = 10.0
# A group that serves as a background can have any log-sd, and its quantiles would overflow.
_WIDEST = 8.0


def _tabulate_bends() -> tuple[np.ndarray, np.ndarray]:
    """Bends below zero, and the normal scores of `_LEVELS` under the cut-off that each causes."""
    normal = NormalDist()
    bends = np.linspace(-1e-9, _STRONGEST_BEND, 61)
    return bends, np.array(
        [[normal.inv_cdf(q * normal.cdf(-1 / b)) for b in bends] for q in _LEVELS]
    )


def _lopsidedness(logarithms: Array) -> Array:
    low, middle, high = logarithms
    return (high - middle) / (middle - low)


_BENDS, _SCORES = _tabulate_bends()
_LOPSIDEDNESS = _lopsidedness(-np.log1p(_BENDS * _SCORES))


def _excess_bend(theta: Array) -> Array:
    """How much closer to being cut off at zero each group is than a healthy one would be."""
    bend = theta[..., 2] * jnp.exp(theta[..., 1] - theta[..., 0])
    return jnp.clip(bend - _HEALTHY_BEND, 0, 0.5)


def _split_power(power: Array, shifted: Array) -> tuple[Array, Array]:
    """A smaller power and a shift, as a share of loc, with the same skew at the median."""
    negative = jnp.where(shifted, jnp.minimum(power, 0), 0)
    remaining = negative * jnp.exp(negative / _HANDOVER)
    return power - negative + remaining, (remaining - negative) / (1 - negative)


def _with_same_limits(theta: Array, power: Array, share: Array) -> Array:
    """The member with a shifted group's reference limits and, if any has, its median."""
    spread = jnp.minimum(jnp.exp(theta[1] - theta[0]) / (1 - share), _WIDEST)

    def on_table(x: Array, xs: np.ndarray, ys: np.ndarray) -> Array:
        return jnp.interp(x, *(jnp.asarray(column, x.dtype) for column in (xs, ys)))

    def log_quantiles(bend: Array) -> Array:
        """Of a member, over its loc and per unit of scale / loc."""
        scores = jnp.stack([on_table(-bend, -_BENDS, row) for row in _SCORES])
        return scores * log1p_over(bend * scores)

    unshifted = spread * log_quantiles(jnp.maximum(power * spread, _STRONGEST_BEND))
    wanted = jnp.log1p((1 - share) * jnp.expm1(unshifted))
    matched = on_table(_lopsidedness(wanted), _LOPSIDEDNESS, _BENDS)
    offered = log_quantiles(matched)
    spread = (wanted[2] - wanted[0]) / (offered[2] - offered[0])
    log_loc = theta[0] + wanted[0] - spread * offered[0]
    return jnp.stack([log_loc, log_loc + jnp.log(spread), matched / spread])


@dataclasses.dataclass(frozen=True)
class LabGroups(Components):
    """`theta` is the log loc, the log scale and the power. A free form is one without a shift."""

    form_cost = 0.5
    # Abnormal groups do overlap the healthy one, whose family can already bend to follow a skew.
    split_cost = 0.2
    drops_continua = False  # A log-normal group lies under every narrow one below it.

    def _split(self, theta: Array, free_form: Array) -> tuple[Array, Array]:
        # The reported member would not keep a fixed parameter.
        return _split_power(theta[..., 2], ~free_form & (not self.spec.fixed))

    def start(
        self, quartiles: Array, free_form: Array, symmetric: Array, given: dict[str, Array]
    ) -> Array:
        low, median, high = quartiles
        below, above = jnp.log(median / low), jnp.log(high / median)
        # To second order, this power makes the quartiles symmetric. They estimate it poorly.
        power = jnp.clip(2 * (below - above) / (below**2 + above**2), -0.5, 1)
        guess = {"loc": median, "scale": median * (below + above) / (2 * QUARTILE), "power": power}
        return self.spec.unconstrain(guess | given, jnp.zeros_like(quartiles))

    def log_density(self, theta: Array, free_form: Array, points: Points) -> Array:
        power, share = self._split(theta, free_form)
        loc, scale = jnp.exp(theta[:2])
        reach = jnp.sqrt(points.blur)
        pair = jnp.stack([points.values - reach, points.values + reach])
        ratio = (pair / loc - share) / (1 - share)
        log_ratio = jnp.log(jnp.where(ratio > 0, ratio, 1))
        score = log_ratio * expm1_over(power * log_ratio) * (loc * (1 - share) / scale)
        logarithms = (power - 1) * log_ratio - jnp.clip(score, -1e3, 1e3) ** 2 / 2
        logarithms = jnp.where(ratio > 0, logarithms, -1e6)
        return jnp.logaddexp(*logarithms) - theta[1] - math.log(8 * math.pi) / 2

    def as_member(self, theta: Array, free_form: Array) -> Array:
        power, share = self._split(theta, free_form)
        # A smaller shift changes nothing that float32 could match, and its match could be NaN.
        least = 1e-4
        matched = _with_same_limits(theta, jnp.minimum(power, 0), jnp.maximum(share, least))
        return jnp.where(share > least, matched, theta)

    def prior(self, theta: Array, mass: Array, several: bool) -> Prior:
        centre, precision = super().prior(theta, mass, several)
        negative = jnp.where(theta[:, 2] < 0, _AGAINST_NEGATIVE_POWER, 0)
        return Prior(centre, precision.at[:, 2].set(negative.astype(theta.dtype)))

    def cost_as_main(self, theta: Array) -> Array:
        return _BEND_COST * jnp.log1p((_excess_bend(theta) / _HEALTHY_BEND) ** 2)

    def priority(self, theta: Array, mass: Array) -> Array:
        """The healthy group is heavy, narrow, low or between others, and not cut off at zero."""
        gap = theta[:, None, 0] - theta[None, :, 0]
        below, above = jnp.where(jnp.stack([gap > 0, gap < 0]), mass[None, None], 0).sum(axis=2)
        flanked = jnp.minimum(jnp.minimum(below, above) / _FLANKING, 1)
        signs = jnp.stack([theta[:, 1] - theta[:, 0], _excess_bend(theta), below, flanked])
        priority = super().priority(theta, mass) + jnp.array(_SIGNS_OF_HEALTH, mass.dtype) @ signs
        return jnp.where(mass > _LEAST_CONTENDER * mass.max(), priority, priority - _NO_CONTENDER)
