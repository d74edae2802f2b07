"""How `fit` reads laboratory results with `BoxCoxNormal`: a healthy group among abnormal ones.

A negative power says that the logarithms are still skewed. In such data the usual cause is a
baseline under a log-normal, whose tails the family cannot follow. So a component with a negative
power may be a shifted log-normal, and is reported as the member with the same reference limits.

`LabGroups` gives the search these components, and the signs by which it picks the healthy one.
The manual explains it in docs/method.md, under "Families".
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
# These are the levels of the reference limits and of the median.
_LEVELS = (0.025, 0.5, 0.975)
# The bend is power * scale / loc. The normal scores are cut off 1 / bend from their centre: at
# zero if it is positive. Healthy values stay below this.
_HEALTHY_BEND = 0.15
# Beyond this bend, the cut-off stops a member's logarithms from growing more lopsided.
_STRONGEST_BEND = -0.6
# A group that is cut off at zero has taken in a lower neighbour, which costs this much
# log-likelihood.
_BEND_COST = 10.0
# A group with a negative power has taken in an upper neighbour. A prior of this precision holds
# that back.
_NEGATIVE_POWER_PRECISION = 60.0
# These signs count towards being the healthy group, beside the log-mass. Their coefficients come
# from a logistic regression on simulated results.
_SIGNS_OF_HEALTH = (
    -0.44,  # The log of the relative width.
    -3.0,  # The excess bend.
    -0.56,  # The mass of lower groups, since abnormal values are more often high.
    0.6,  # Lying between other groups.
)
# The healthy group has at least this share of the heaviest one's mass.
_LEAST_CONTENDER_SHARE = 0.5
# The healthy group counts as lying between others once this share is on each side of it.
_FLANKING_SHARE = 0.05
# A group that is too light to contend loses this much priority, which is more than any signs of
# health can add.
_TOO_LIGHT_COST = 10.0
# The log-sd is capped at this. A group that serves as a background can have any, and its quantiles
# would overflow.
_WIDEST_LOG_SD = 8.0


def _tabulate_bends() -> tuple[np.ndarray, np.ndarray]:
    """Return bends below zero, and the normal scores (levels, bends) of `_LEVELS` under each.

    The scores allow for the cut-off that the bend causes.
    """
    normal = NormalDist()
    bends = np.linspace(-1e-9, _STRONGEST_BEND, 61)
    scores = [
        [normal.inv_cdf(level * normal.cdf(-1 / bend)) for bend in bends] for level in _LEVELS
    ]
    return bends, np.array(scores)


def _lopsidedness(logarithms: Array) -> Array:
    """Return the upper gap over the lower one, for the logarithms of three quantiles."""
    low, middle, high = logarithms
    return (high - middle) / (middle - low)


# These tables lead from a member's bend to its lopsidedness, and back.
_BENDS, _SCORES = _tabulate_bends()
_LOPSIDEDNESS = _lopsidedness(-np.log1p(_BENDS * _SCORES))


def _excess_bend(theta: Array) -> Array:
    """Return how much closer to being cut off at zero each group is than a healthy one."""
    bend = theta[..., 2] * jnp.exp(theta[..., 1] - theta[..., 0])
    return jnp.clip(bend - _HEALTHY_BEND, 0, 0.5)


def _split_power(power: Array, shifted: Array) -> tuple[Array, Array]:
    """Return a smaller power and a shift, as a share of loc, with the same skew at the median.

    The power is left as it is, with no shift, unless it is negative and the group is `shifted`.
    """
    negative = jnp.where(shifted, jnp.minimum(power, 0), 0)
    remaining = negative * jnp.exp(negative / _HANDOVER)
    return power - negative + remaining, (remaining - negative) / (1 - negative)


def _with_same_limits(theta: Array, power: Array, share: Array) -> Array:
    """Return the `theta` of the family's member that has a shifted group's reference limits.

    It has the group's median too, if any member does. `power` and `share` are from `_split_power`.
    """
    spread = jnp.minimum(jnp.exp(theta[1] - theta[0]) / (1 - share), _WIDEST_LOG_SD)

    def on_table(x: Array, xs: Array, ys: Array) -> Array:
        return jnp.interp(x, *(jnp.asarray(column, x.dtype) for column in (xs, ys)))

    def log_quantiles(bend: Array) -> Array:
        """Return a member's log(quantile / loc) at `_LEVELS`, per unit of scale / loc."""
        scores = jnp.stack([on_table(-bend, -_BENDS, row) for row in _SCORES])
        return scores * log1p_over(bend * scores)

    unshifted = spread * log_quantiles(jnp.maximum(power * spread, _STRONGEST_BEND))
    wanted = jnp.log1p((1 - share) * jnp.expm1(unshifted))
    # The bend is chosen to match the lopsidedness, and then the spread and loc to match the limits.
    matched = on_table(_lopsidedness(wanted), _LOPSIDEDNESS, _BENDS)
    offered = log_quantiles(matched)
    spread = (wanted[2] - wanted[0]) / (offered[2] - offered[0])
    log_loc = theta[0] + wanted[0] - spread * offered[0]
    return jnp.stack([log_loc, log_loc + jnp.log(spread), matched / spread])


@dataclasses.dataclass(frozen=True)
class LabGroups(Components):
    """Components whose `theta` is the log loc, the log scale and the power.

    A component with a free form is one without a shift.
    """

    form_cost = 0.5
    # Abnormal groups do overlap the healthy one, whose family can already bend to follow a skew.
    split_cost = 0.2
    drops_continua = False  # A log-normal group lies under every narrow one below it.

    def _split(self, theta: Array, free_form: Array) -> tuple[Array, Array]:
        """Return the component's power, and its shift as a share of loc."""
        # Nothing is shifted if a parameter is fixed, since the reported member would not keep it.
        return _split_power(theta[..., 2], ~free_form & (not self.spec.fixed))

    def start(
        self, quartiles: Array, free_form: Array, symmetric: Array, given: dict[str, Array]
    ) -> Array:
        low, median, high = quartiles
        below = jnp.log(median / low)
        above = jnp.log(high / median)
        # To second order, this power makes the quartiles symmetric. They estimate it poorly.
        power = jnp.clip(2 * (below - above) / (below**2 + above**2), -0.5, 1)
        guess = {"loc": median, "scale": median * (below + above) / (2 * QUARTILE), "power": power}
        return self.spec.unconstrain(guess | given, jnp.zeros_like(quartiles))

    def log_density(self, theta: Array, free_form: Array, points: Points) -> Array:
        """Return the shifted group's log-density (points,), averaged over each point's blur."""
        power, share = self._split(theta, free_form)
        assert points.blur is not None  # Groups are only evaluated on a mesh.
        loc, scale = jnp.exp(theta[:2])
        # Two points a standard deviation either side match the blur's first two moments.
        reach = jnp.sqrt(points.blur)
        pair = jnp.stack([points.values - reach, points.values + reach])
        ratio = (pair / loc - share) / (1 - share)
        log_ratio = jnp.log(jnp.where(ratio > 0, ratio, 1))
        score = log_ratio * expm1_over(power * log_ratio) * (loc * (1 - share) / scale)
        logarithms = (power - 1) * log_ratio - jnp.clip(score, -1e3, 1e3) ** 2 / 2
        logarithms = jnp.where(ratio > 0, logarithms, -1e6)
        return jnp.logaddexp(*logarithms) - theta[1] - math.log(8 * math.pi) / 2

    def as_member(self, theta: Array, free_form: Array) -> Array:
        """Return the `theta` of the Box-Cox normal that is reported for this group."""
        power, share = self._split(theta, free_form)
        # A smaller shift changes nothing that float32 could match, and its match could be NaN.
        least = 1e-4
        matched = _with_same_limits(theta, jnp.minimum(power, 0), jnp.maximum(share, least))
        return jnp.where(share > least, matched, theta)

    def prior(self, theta: Array, mass: Array, several: bool) -> Prior:
        """Return the usual prior, and one that draws a negative power towards zero."""
        centre, precision = super().prior(theta, mass, several)
        negative = jnp.where(theta[:, 2] < 0, _NEGATIVE_POWER_PRECISION, 0)
        return Prior(centre, precision.at[:, 2].set(negative.astype(theta.dtype)))

    def cost_as_main(self, theta: Array) -> Array:
        """Return the log-likelihood that a main group loses for being cut off at zero."""
        return _BEND_COST * jnp.log1p((_excess_bend(theta) / _HEALTHY_BEND) ** 2)

    def priority(self, theta: Array, mass: Array) -> Array:
        """Return each group's claim to be the healthy one, on the scale of a log-mass.

        The healthy group is heavy, narrow, low or between others, and not cut off at zero.
        """
        gap = theta[:, None, 0] - theta[None, :, 0]
        mass_below, mass_above = jnp.where(jnp.stack([gap > 0, gap < 0]), mass[None, None], 0).sum(
            axis=2
        )
        flanked = jnp.minimum(jnp.minimum(mass_below, mass_above) / _FLANKING_SHARE, 1)
        signs = jnp.stack([theta[:, 1] - theta[:, 0], _excess_bend(theta), mass_below, flanked])
        priority = super().priority(theta, mass) + jnp.array(_SIGNS_OF_HEALTH, mass.dtype) @ signs
        return jnp.where(
            mass > _LEAST_CONTENDER_SHARE * mass.max(), priority, priority - _TOO_LIGHT_COST
        )
