"""Components for `BoxCoxNormal`: the healthy and the abnormal groups in laboratory results.

A negative power says that the logarithms are still skewed. In such data the usual cause is a
baseline under a log-normal, whose tails the family cannot follow. So a component with a negative
power may be a shifted log-normal, and is reported as the member with the same reference limits.
"""

import dataclasses
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import QUARTILE
from jaxpeak._numerics.arrays import Array, log1p_over
from jaxpeak._search.components import Members, Structure

# Quartiles estimate the power poorly, so it starts within this range.
_FIRST_POWERS = (-0.5, 1.0)
# The shift takes over from the power within about this distance of zero, to leave no kink there.
_HANDOVER = 0.1
# A shift below this share of loc changes nothing that float32 could match.
_LEAST_SHIFT = 1e-4
# A group that serves as a background can have any log-sd. Up to this, its quantiles are finite.
_WIDEST_SPREAD = 8.0
# The reference limits and the median.
_LEVELS = (0.025, 0.5, 0.975)
# The bend is power * scale / loc. The normal scores are cut off 1 / bend from their centre: at
# zero if it is positive. Healthy values stay below the first; an excess counts up to the second.
HEALTHY_BEND, _PLAINLY_CUT = 0.15, 0.5
# Beyond this bend, the cut-off stops a member's logarithms from growing more lopsided.
_STRONGEST_BEND = -0.6


def _tabulate_bends() -> tuple[np.ndarray, np.ndarray]:
    """Bends below zero, and the normal scores of `_LEVELS` under the cut-off that each causes."""
    normal, bends = NormalDist(), np.linspace(-1e-9, _STRONGEST_BEND, 61)
    return bends, np.array(
        [[normal.inv_cdf(q * normal.cdf(-1 / b)) for b in bends] for q in _LEVELS]
    )


def _lopsidedness(logarithms: Array) -> Array:
    low, middle, high = logarithms
    return (high - middle) / (middle - low)


_BENDS, _SCORES = _tabulate_bends()
_LOPSIDEDNESS = _lopsidedness(-np.log1p(_BENDS * _SCORES))


def excess_bend(theta: Array) -> Array:
    """How much closer to being cut off at zero each group is than a healthy one would be."""
    bend = theta[..., 2] * jnp.exp(theta[..., 1] - theta[..., 0])
    return jnp.clip(bend - HEALTHY_BEND, 0, _PLAINLY_CUT)


def _split_power(power: Array, shifted: Array) -> tuple[Array, Array]:
    """A smaller power and a shift, as a share of loc, with the same skew at the median."""
    negative = jnp.where(shifted, jnp.minimum(power, 0), 0)
    kept = negative * jnp.exp(negative / _HANDOVER)
    return power - negative + kept, (kept - negative) / (1 - negative)


class _Shifted(FamilySpec):
    """Its `theta` has one more entry, the shift as a share of loc."""

    def constrain(self, theta: Array) -> dict[str, Array]:
        return super().constrain(theta) | {"share": theta[..., 3]}

    def log_prob(self, params: dict[str, Array], y: Array) -> Array:
        shift = params["share"] * params["loc"]
        member = {name: params[name] for name in self.names} | {"loc": params["loc"] - shift}
        return super().log_prob(member, y - shift)


def _with_same_limits(theta: Array, power: Array, share: Array) -> Array:
    """The member with a shifted group's reference limits and, if any has, its median."""
    spread = jnp.minimum(jnp.exp(theta[1] - theta[0]) / (1 - share), _WIDEST_SPREAD)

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
class Groups(Members):
    """Components for `BoxCoxNormal`. `theta` is the log loc, the log scale and the power."""

    @property
    def may_shift(self) -> bool:
        return not self.spec.fixed  # The reported member would not keep a fixed parameter.

    def start(self, quartiles: Array, skew: Array, given: dict[str, Array]) -> Array:
        low, median, high = quartiles
        below, above = jnp.log(median / low), jnp.log(high / median)
        # To second order, this power makes the quartiles symmetric.
        power = jnp.clip(2 * (below - above) / (below**2 + above**2), *_FIRST_POWERS)
        guess = {"loc": median, "scale": median * (below + above) / (2 * QUARTILE), "power": power}
        return self.spec.unconstrain(guess | given, jnp.zeros_like(quartiles))

    def log_density(self, theta: Array, structure: Structure, points: Points) -> Array:
        extended = jnp.append(theta[:2], jnp.stack(_split_power(theta[2], structure.shifted)))
        return _Shifted(**vars(self.spec)).log_density(extended, points)

    def core(self, theta: Array, structure: Structure) -> tuple[Array, Array]:
        power, share = _split_power(theta[:, 2], structure.shifted)
        # All groups are matched, and a NaN in an unused match would spoil the derivatives.
        safe = jnp.minimum(power, 0), jnp.maximum(share, _LEAST_SHIFT)
        matched = jax.vmap(_with_same_limits)(theta, *safe)
        return jnp.where(share[:, None] > _LEAST_SHIFT, matched, theta), jnp.ones_like(share)

    def is_member(self, theta: Array, structure: Structure) -> Array:
        return _split_power(theta[:, 2], structure.shifted)[1] <= _LEAST_SHIFT
