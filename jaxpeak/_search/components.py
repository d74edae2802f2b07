"""The parametric components of the model: bells for the normal family, else the family itself."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import QUARTILE, bump_between, start_theta
from jaxpeak._numerics.arrays import Array, divide

# While a bell's form is free it stays above this; below, its score is lost to float32 round-off.
LEAST_FORM = 0.02
# The heaviest tail is a little beyond Cauchy's. The strongest skew is a log-normal's of this sd:
# beyond it, the steep side is finer than the mesh.
_HEAVIEST_TAIL, _STRONGEST_SKEW = 1.25, 1.1
# A bell's variance stays above this share of the blur where it lies: the mesh sees no less.
_LEAST_VARIANCE = 0.25
# A skewed bell starts with a form in this range, since quartiles estimate it poorly.
_FIRST_SKEWS = (0.3, 1.0)


def _log_height_polynomial() -> np.ndarray:
    """log(Student-t height / normal height) in 1 / df; far cheaper than two lgammas."""
    tail = np.linspace(0.005, _HEAVIEST_TAIL, 200)
    exact = [math.lgamma(0.5 / t + 0.5) - math.lgamma(0.5 / t) + math.log(2 * t) / 2 for t in tail]
    return np.append(np.polyfit(tail, exact / tail, 6), 0)  # The error is below 2e-5.


_LOG_HEIGHT = _log_height_polynomial()


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    result = jnp.zeros_like(x)
    for coefficient in coefficients:
        result = result * x + float(coefficient)
    return result


class Structure(NamedTuple):
    """The discrete choices, which EM leaves alone."""

    active: Array
    free: Array  # (components, parameters)
    skew: Array
    background: Array  # Whether there is one.
    bandwidth: Array
    continuum: Array  # Whether the background is smoothed towards an exponential.
    shifted: Array  # Whether a negative Box-Cox power stands for a shift.


@dataclasses.dataclass(frozen=True)
class Members:
    """Components from the user's family. `theta` and `skew` have one row per component."""

    spec: FamilySpec
    several: bool = False  # Whether they are all reported, or all but one are background.
    counted: bool = False  # Whether the caller said how many there are.

    @property
    def n_params(self) -> int:
        return len(self.spec.names)

    @property
    def may_shift(self) -> bool:
        """Whether `Structure.shifted` is a choice."""
        return False

    @property
    def unitless(self) -> tuple[bool, ...]:
        """Which entries of `theta` are logarithms or the like, so that 1 is a large step."""
        return tuple(allowed.low > -math.inf for allowed in self.spec.ranges)

    def start(self, quartiles: Array, skew: Array, given: dict[str, Array]) -> Array:
        """Parameters for a component with about these quartiles."""
        return start_theta(self.spec, bump_between(self.spec.support.unbound(quartiles)), given)

    def log_density(self, theta: Array, structure: Structure, points: Points) -> Array:
        """Of one component."""
        return self.spec.log_density(theta, points)

    def density_and_scores(
        self, theta: Array, structure: Structure, points: Points
    ) -> tuple[Array, Array]:
        """Densities (components, points) and their log-gradients (components, theta, points)."""

        def one(theta: Array) -> tuple[Array, Array]:
            log_density, slope = jax.linearize(
                lambda t: self.log_density(t, structure, points), theta
            )
            scores = jax.vmap(slope)(jnp.eye(theta.size, dtype=theta.dtype))
            density = jnp.exp(log_density)
            return density, jnp.where(density[None] > 0, scores, 0)

        return jax.vmap(one)(theta)

    def limits(self, theta: Array, skew: Array, blur: Array) -> tuple[Array, Array]:
        """The box in which the free entries of `theta` must stay."""
        return self.spec.box(theta)

    def form(self, theta: Array) -> Array:
        """How far each component departs from the family; only bells can."""
        return jnp.zeros_like(theta[..., 0])

    def core(self, theta: Array, structure: Structure) -> tuple[Array, Array]:
        """The member of the family that each component is reported as, and its share of it."""
        return theta, jnp.ones_like(theta[..., 0])

    def is_member(self, theta: Array, structure: Structure) -> Array:
        """Whether each component is exactly a member of the family."""
        return self.form(theta) == 0

    def beyond_core(self, theta: Array, points: Points) -> Array:
        """The share of each component's density, by point, that its core leaves over."""
        return jnp.zeros((len(theta), points.values.size), theta.dtype)

    @property
    def as_family(self) -> FamilySpec:
        """The family, with this class's way of allowing for blur."""
        return self.spec


class _BlurredNormal(FamilySpec):
    def log_density(self, theta: Array, points: Points) -> Array:
        scale = jnp.sqrt(jnp.exp(2 * theta[1]) + points.blur)
        return jax.scipy.stats.norm.logpdf(points.values, theta[0], scale)


@dataclasses.dataclass(frozen=True)
class Bells(Members):
    """Components for the normal family. `theta` is the mode, the log scale and the form.

    Form 0 is normal. Otherwise the bell is a Student-t with 1 / form degrees of freedom or, where
    `skew` is 1 or -1, a shifted log-normal with that log-sd whose long side points that way.
    """

    @property
    def n_params(self) -> int:
        return 3

    @property
    def unitless(self) -> tuple[bool, ...]:
        return False, True, True

    def start(self, quartiles: Array, skew: Array, given: dict[str, Array]) -> Array:
        low, median, high = quartiles
        lean = skew * jnp.log((high - median) / (median - low)) / QUARTILE
        form = jnp.where(skew == 0, 0, jnp.clip(lean, *_FIRST_SKEWS))
        width = (high - low) / (2 * QUARTILE)
        # A log-normal's mode lies before its median, where it is narrower by this factor.
        narrowing = jnp.exp(-(form**2))
        mode = median - skew * width * divide(1 - narrowing, form)
        theta = jnp.stack([mode, jnp.log(width * narrowing), form])
        return self.spec.unconstrain(given, theta)

    def form(self, theta: Array) -> Array:
        return theta[..., 2]

    def density_and_scores(
        self, theta: Array, structure: Structure, points: Points
    ) -> tuple[Array, Array]:
        loc, variance, form = theta[:, :1], jnp.exp(2 * theta[:, 1:2]), theta[:, 2:]
        skew = structure.skew[:, None]
        skewed, normal = skew != 0, form < LEAST_FORM / 2
        safe = jnp.maximum(form, LEAST_FORM / 2)
        distance = points.values[None] - loc
        # Blur widens a normal exactly so, but leaves a slowly falling tail as it is.
        fading = 1 / (1 + form * distance**2 / variance)
        precision = jax.lax.rsqrt(variance + points.blur[None] * fading**2)
        u = distance * precision

        base = 1 + safe * jnp.where(skewed, skew * u, u**2)
        inside = base > 1e-6
        base = jnp.where(inside, base, 1)
        logarithm, inverse = jnp.log(base) / safe, 1 / base
        energy = jnp.where(skewed, logarithm**2, jnp.where(normal, u**2, (1 + form) * logarithm))
        height = jnp.where(skewed, -(form**2) / 2, _horner(_LOG_HEIGHT, form))
        density = jnp.exp(height - energy / 2) * precision / math.sqrt(2 * math.pi)

        pull = jnp.where(skewed, skew * logarithm, (1 + form) * u) * jnp.where(normal, 1, inverse)
        by_form = jnp.where(
            skewed,
            (logarithm**2 - pull * u) / safe - form,
            (logarithm - pull * u) / (2 * safe) + _horner(np.polyder(_LOG_HEIGHT), form),
        )
        scores = [pull * precision, (pull * u - 1) * variance * precision**2, by_form]
        return jnp.where(inside, density, 0), jnp.stack(scores, axis=1)

    def limits(self, theta: Array, skew: Array, blur: Array) -> tuple[Array, Array]:
        low, high = super().limits(theta, skew, blur)
        low = low.at[:, 1].set(jnp.log(_LEAST_VARIANCE * blur + 1e-30) / 2).at[:, 2].set(LEAST_FORM)
        return low, high.at[:, 2].set(jnp.where(skew == 0, _HEAVIEST_TAIL, _STRONGEST_SKEW))

    def core(self, theta: Array, structure: Structure) -> tuple[Array, Array]:
        """The normal with a Student-t's height and curvature at its mode, which lies under it."""
        form = self.form(theta)
        narrowing = jnp.log1p(form) / 2
        normal = jnp.stack([theta[..., 0], theta[..., 1] - narrowing], axis=-1)
        return normal, jnp.exp(_horner(_LOG_HEIGHT, form) - narrowing)

    def beyond_core(self, theta: Array, points: Points) -> Array:
        form, square = (
            theta[:, 2:],
            ((points.values[None] - theta[:, :1]) / jnp.exp(theta[:, 1:2])) ** 2,
        )
        energy = jnp.log1p(form * square) / jnp.maximum(form, LEAST_FORM / 2)
        return jnp.where(
            form > 0, -jnp.expm1(jnp.minimum((1 + form) / 2 * (energy - square), 0)), 0
        )

    @property
    def as_family(self) -> FamilySpec:
        return _BlurredNormal(**vars(self.spec))
