"""Standard errors from the influence of the data, and the intervals that are built on them.

The influence is the derivative of each estimate in the share of the sample at each point, as
(peaks, estimates, points). The estimates are the parameters and then the mass. The first functions
take it and give errors, and the last ones take errors and give intervals. The manual explains them
in docs/method.md, under "Errors and intervals".
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._numerics.units import Interval
from jaxpeak._plugin.steps import whitener
from jaxpeak._runtime.arrays import Array, Numeric, divide, is_traced, namespace, root

# The sensitivity is the shift that follows if this share of the values that the peak shares with
# its neighbours was put on the wrong side. `experiments/accuracy.py` checks the choice.
MISASSIGNED = 0.4
# The standard error of a width or a shape rests on fourth moments. By Satterthwaite's rule, a
# normal sample needs seven values to give it one degree of freedom, which proves too cautious.
_VALUES_PER_FREEDOM = 6
# The information's diagonal grows by this share, so that a singular one can be inverted.
_RIDGE_SHARE = 1e-6


class Spread(NamedTuple):
    """Three measures of doubt, each with one entry per estimate."""

    stderr: Array
    paper_stderr: Array
    sensitivity: Array

    def allowing_for_limits(self, spec: FamilySpec, thetas: Array) -> "Spread":
        """Return the spread with the paper's error for each parameter that stopped at its limit.

        Such a parameter has no derivative, yet it is not known exactly.
        """
        stopped = jnp.pad(spec.at_limit(thetas), ((0, 0), (0, 1)))
        return self._replace(stderr=jnp.where(stopped, self.paper_stderr, self.stderr))


def sandwich(influence: Array, shares: Array, variances: Array) -> Array:
    """Return the standard errors (peaks, estimates), given the points' shares and their variances.

    The derivatives in `influence` pass through the whole fixed point, so they allow for the fitted
    background.
    """
    centred = influence - (influence @ shares)[..., None] / shares.sum()
    return root(centred**2 @ variances)


def sensitivity(influence: Array, shared: Array) -> Array:
    """Return how far each estimate would move if some shared values were wrongly assigned.

    `influence` is (peaks, estimates, points). `shared` (peaks, points) is the share of the sample
    at each point that a peak shares with its neighbours. The result is (peaks, estimates).
    """
    return MISASSIGNED * (jnp.abs(influence) * shared[:, None]).sum(axis=2)


def with_errors(matrix: Array, errors: Array) -> Array:
    """Return covariances with the standard deviations `errors` and the correlations of `matrix`.

    `errors` is (peaks, estimates). `matrix` and the result are (peaks, estimates, estimates).
    """
    own = root(jnp.diagonal(matrix, axis1=1, axis2=2))
    scaled = matrix * divide(errors, own)[:, :, None] * divide(errors, own)[:, None]
    return jnp.where(jnp.eye(errors.shape[1], dtype=bool)[None], errors[:, None] ** 2, scaled)


def covariance(influence: Array, weights: Array, errors: Array) -> Array:
    """Return each peak's covariance of its estimates, scaled to the standard deviations `errors`.

    The estimates move with independent points, whose variances are `weights` (peaks, points).
    """
    return with_errors(jnp.einsum("kic,kc,kjc->kij", influence, weights, influence), errors)


def correlation(matrix: Array) -> Array:
    """Return each peak's correlation of its parameters, from the covariance of all estimates."""
    return with_errors(matrix, jnp.ones_like(matrix[:, 0]))[:, :-1, :-1]


def paper_stderr(
    spec: FamilySpec,
    thetas: Array,
    masses: Array,
    points: Points,
    responsibilities: Array,
    shares: Array,
    size: Array,
) -> Array:
    """Return the paper's standard errors (peaks, estimates), from the inverse information.

    Each peak takes all else as known. `thetas` (peaks, parameters) are unconstrained,
    `responsibilities` is (peaks, points), `shares` is (points,), and `size` is the effective sample
    size.
    """

    def of_one_peak(theta: Array, mass: Array, responsibility: Array) -> Array:
        scores = jax.jacfwd(spec.log_density)(theta, points).T * responsibility[None]
        # The mass's score is multiplied by mass * (1 - mass), to stay finite at a mass of one.
        scores = jnp.concatenate([scores, (responsibility - mass)[None]])
        free = jnp.append(jnp.array(spec.free), mass < 1 - 0.5 / size)
        scores = jnp.where(free[:, None] & jnp.isfinite(scores), scores, 0)
        information = (scores * shares[None]) @ scores.T
        diagonal = jnp.diag(information)
        ridge = jnp.where(diagonal > 0, _RIDGE_SHARE * diagonal, 1)
        basis = whitener(information + jnp.diag(ridge))
        error = jnp.where(free, root((basis**2).sum(axis=1) / size), 0)
        # The delta method leads from the unconstrained parameters to the reported ones.
        _, slopes = jax.jvp(spec.constrain, (theta,), (jnp.ones_like(theta),))
        return error * jnp.abs(jnp.stack([*(slopes[n] for n in spec.names), mass * (1 - mass)]))

    return jax.vmap(of_one_peak)(thetas, masses, responsibilities)


def freedom_of_width(freedom: Array, sampled: Numeric = 1.0) -> Array:
    """Return the degrees of freedom of a width's or a shape's error, from a location's.

    Only the standard error, which is the share `sampled` of the error, rests on fourth moments.
    """
    own = 1 + (freedom - 1) / _VALUES_PER_FREEDOM
    return namespace(freedom, sampled).minimum(own / (sampled**4 + 1e-6), freedom)


def critical_value(level: Any, freedom: Numeric) -> Array:
    """Return Student's two-sided quantile for a `level` that is a number or is traced.

    It comes from Fisher's expansion, which is within 1% from 3 degrees of freedom on.
    """
    tail = (1 - level) / 2  # One less the tail would round to one in float32.
    z = -(jax.scipy.special.ndtri(tail) if is_traced(level) else NormalDist().inv_cdf(tail))
    xp = namespace(level, freedom)
    z = xp.asarray(z)
    inverse = 1 / xp.maximum(freedom, 1)
    terms = [
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    ]
    expansion: Any = sum(term * inverse**power for power, term in enumerate(terms))
    return expansion


def parameter_interval(value: Array, margin: Array, allowed: Interval) -> tuple[Array, Array]:
    """Return the ends of an interval of about `value` +/- `margin` that stays in range.

    It is symmetric on the scale on which the parameter is unbounded.
    """
    xp = namespace(value, margin)
    centre = allowed.unbound(value)
    reach = margin * allowed.slope(value)
    with np.errstate(over="ignore"):
        low, high = allowed.bound(centre - reach), allowed.bound(centre + reach)
    return xp.where(margin == 0, value, low), xp.where(margin == 0, value, high)


def mass_interval(
    mass: Array, error: Array, exposure: Array, critical: Array, size: Array
) -> tuple[Array, Array]:
    """Return Agresti and Coull's interval, for the number of trials that has this standard error.

    Each side then grows by the sensitivity, `exposure`, in quadrature.
    """
    xp = namespace(mass, error, critical)
    variance = mass * (1 - mass)
    # Half a value either way keeps the number of trials finite at a mass of one.
    implied_trials = (variance + 0.5 / size) / (error**2 + 0.5 / size**2)
    trials = xp.minimum(implied_trials, size) + critical**2
    centre = mass + (0.5 - mass) * critical**2 / trials
    margin = critical * xp.sqrt(centre * (1 - centre) / trials)
    below, above = (
        xp.hypot(margin + side * (centre - mass), critical * exposure) for side in (-1, 1)
    )
    low = xp.maximum(mass - below, 0)
    high = xp.where(mass == 0, 0, xp.minimum(mass + above, 1))
    return low, high
