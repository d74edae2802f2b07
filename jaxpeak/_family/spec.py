"""A family as the core sees it, which is a log-density of an unconstrained parameter vector.

`FamilySpec` converts between that vector, named parameters and the data's units, and gives the
log-density at support points. The manual explains it in docs/method.md, under "Families".

The core is the compiled part of a fit, and support points are the places at which it evaluates a
density. A frame is the centre and scale that take the data to standard units.
"""

import dataclasses
import inspect
import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from jaxpeak._numerics.units import Frame, Interval, Role
from jaxpeak._runtime.arrays import Array, namespace, select, usual_promotion, without_gradient

# Laplace's kink is rounded over this many scales while fitting. With the kink, the likelihood
# has no stationary point to converge to or to differentiate.
_KINK_SCALES = 0.04
# On normal data a Student-t's df would grow until float32 could no longer compute its density.
_STUDENT_LIMITS = {"df": (0.2, 100.0)}
# An unconstrained parameter within this distance of a limit counts as being at it.
_LIMIT_SLACK = 1e-5
# Below this log-density a value has no part in the derivatives. Above it they fit into float32.
_VANISHING_LOG_DENSITY = -1e9


class Points(NamedTuple):
    """Support points. `blur` is the variance that binning and rounding add at each."""

    values: Array
    blur: Array | None = None  # It is None for the observations themselves.


@dataclasses.dataclass(frozen=True)
class FamilySpec:
    """All that is static about a family. `theta` holds its parameters, unconstrained, in order."""

    distribution: Any  # The NumPyro class.
    names: tuple[str, ...]  # The names of its parameters.
    ranges: tuple[Interval, ...]  # The values that each parameter may take.
    roles: tuple[Role, ...]  # How each parameter follows a change of the data's units.
    support: Interval = dataclasses.field(default_factory=Interval)
    fixed: tuple[str, ...] = ()  # The names of the parameters that are held fixed.
    # A user's own log-density has a fingerprint here, so that a changed one compiles anew.
    digest: bytes | None = None

    @property
    def is_built_in(self) -> bool:
        """Return whether the class is NumPyro's or jaxpeak's, so that versions identify it."""
        home = self.distribution.__module__
        name = self.distribution.__name__
        ours = home.split(".")[0] in ("numpyro", "jaxpeak")
        return ours and getattr(sys.modules[home], name, None) is self.distribution

    @property
    def free(self) -> tuple[bool, ...]:
        """Return whether each parameter is fitted, and not held fixed."""
        return tuple(name not in self.fixed for name in self.names)

    @property
    def logarithmic(self) -> tuple[bool, ...]:
        """Return which entries of `theta` are logarithms or the like, so that 1 is a big step."""
        return tuple(allowed.low > -math.inf for allowed in self.ranges)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """Return the ranges to which a fit keeps parameters that could otherwise run away."""
        limits = _STUDENT_LIMITS if issubclass(self.distribution, dist.StudentT) else {}
        limits = getattr(self.distribution, "_fitted_within", limits)
        return {
            name: pair
            for name, pair in limits.items()
            if name in self.names and name not in self.fixed
        }

    def box(self, theta: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest `theta` within `limits`."""

        def corner(side: int, unlimited: float) -> Array:
            ends = {
                name: jnp.asarray(pair[side], theta.dtype) for name, pair in self.limits.items()
            }
            return self.unconstrain(ends, jnp.full_like(theta, unlimited))

        return corner(0, -math.inf), corner(1, math.inf)

    def confined(self, theta: Array) -> Array:
        """Return `theta`, clipped to `limits`."""
        return jnp.clip(theta, *self.box(theta)) if self.limits else theta

    def at_limit(self, theta: Array) -> Array:
        """Return whether each entry of `theta` has reached one of its `limits`."""
        low, high = self.box(theta)
        return (theta <= low + _LIMIT_SLACK) | (theta >= high - _LIMIT_SLACK)

    def constrain(self, theta: Array) -> dict[str, Array]:
        """Return the named parameters that the last axis of `theta` stands for."""
        constraints = self.distribution.arg_constraints
        return {n: biject_to(constraints[n])(theta[..., i]) for i, n in enumerate(self.names)}

    def unconstrain(self, params: Mapping[str, Array], default: Array) -> Array:
        """Return the vector `default`, with the entries that `params` names replaced."""
        for name, value in params.items():
            entry = biject_to(self.distribution.arg_constraints[name]).inv(value)
            column = self.names.index(name)
            default = default.at[..., column].set(entry)  # type: ignore[union-attr]
        return default

    def frame(self, centre: Array, spread: Array) -> Frame:
        """Return as much of this shift and stretch as the family's parameters can absorb."""
        xp = namespace(centre, spread)
        if any(role.shifts for role in self.roles):
            return Frame(centre, spread if self._stretches else xp.ones_like(spread))
        # A family that cannot shift keeps its zero, so the unit must cover the distance from it
        # too.
        size = xp.maximum(xp.abs(centre), spread)
        return Frame(xp.zeros_like(centre), size if self._stretches else xp.ones_like(size))

    @property
    def _stretches(self) -> bool:
        """Return whether any parameter follows a stretch of the data."""
        return any(role.power or role.logarithmic for role in self.roles)

    def role(self, name: str) -> Role:
        """Return the role of a parameter. The mass, which has no units, has the neutral one."""
        return self.roles[self.names.index(name)] if name in self.names else Role()

    def standardise(self, params: dict[str, Array], frame: Frame) -> dict[str, Array]:
        """Return parameters in the frame's standard units, given them in the data's."""
        return {
            name: (value - self.role(name).offset(frame)) / self.role(name).factor(frame)
            for name, value in params.items()
        }

    def restore(self, params: dict[str, Array], frame: Frame) -> dict[str, Array]:
        """Return parameters in the data's units, given them in the frame's."""
        return {
            name: value * self.role(name).factor(frame) + self.role(name).offset(frame)
            for name, value in params.items()
        }

    def build(self, params: dict[str, Array]) -> Any:
        """Return the distribution without NumPyro's checks, which raise at a row that is NaN."""
        takes_flag = "validate_args" in inspect.signature(self.distribution.__init__).parameters
        options = {"validate_args": False} if takes_flag else {}
        return self.distribution(**params, **options)

    @usual_promotion()
    def log_prob(self, params: dict[str, Array], y: Array) -> Array:
        """Return the log-density. Off the support it is minus infinity, with a finite gradient."""
        peak = self.build(params)
        if self.support == Interval() and not dist.constraints.is_dependent(type(peak).support):
            return peak.log_prob(y)
        inside = self.support.contains(y) & peak.support(y)
        # A point inside the support stands in for those outside, whose NaN would reach the
        # gradient.
        safe = jax.lax.stop_gradient(biject_to(peak.support)(jnp.zeros((), y.dtype)))
        return jnp.where(inside, peak.log_prob(jnp.where(inside, y, safe)), -jnp.inf)

    def _tamed_log_prob(self, params: dict[str, Array], y: Array) -> Array:
        """Return `log_prob`, without a derivative far out in a tail.

        Gumbel's derivative and others overflow there. Zero weight on such a value would not help,
        since zero times infinity is NaN. So the likeliest value stands in for it.
        """
        plain = self.log_prob(*without_gradient((params, y)))
        has_derivative = plain > _VANISHING_LOG_DENSITY
        likeliest = without_gradient(y).ravel()[
            jnp.argmax(jnp.where(has_derivative, plain, -jnp.inf))
        ]
        # If all values are that far out, none can stand in, and the parameters get no derivative.
        params = select(has_derivative.any(), params, without_gradient(params))
        tamed = self.log_prob(params, jnp.where(has_derivative, y, likeliest))
        return jnp.where(has_derivative, tamed, plain)

    def log_density(self, theta: Array, points: Points) -> Array:
        """Return the log-density that the fit uses, averaged over each point's blur."""
        params = self.constrain(theta)

        def at(y: Array) -> Array:
            if self.distribution is dist.Laplace:
                distance = jnp.hypot((y - params["loc"]) / params["scale"], _KINK_SCALES)
                return -distance - jnp.log(2 * params["scale"])
            # A normal's derivatives grow only as a power of the distance, and need no taming.
            if self.distribution is dist.Normal:
                return self.log_prob(params, y)
            return self._tamed_log_prob(params, y)

        if points.blur is None:
            return at(points.values)
        # Two points a standard deviation either side match the blur's first two moments.
        reach = jnp.sqrt(points.blur)
        pair = at(jnp.stack([points.values - reach, points.values + reach]))
        # This is the log of the two densities' mean. The bound keeps minus infinity out of it.
        return jnp.logaddexp(*jnp.maximum(pair, jnp.finfo(pair.dtype).min)) - math.log(2)
