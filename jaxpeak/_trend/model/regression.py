"""The M-step of everything that varies with x: a weighted, penalised regression."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.elimination import positive_inverse
from jaxpeak._plugin.kde import Placement, interpolate, linear_bin
from jaxpeak._runtime.arrays import TINY, Array, row_variances

# The smoothing changes by at most this factor in one step, and ends where the penalty outweighs
# the data this many times in every direction.
_SMOOTHING_STEP = 8.0
_STIFFEST = 300.0
# The penalty gives way where a curve's squared bend exceeds this share of its prior variance.
_ORDINARY_BEND = 1.0
# A ridge must outweigh the round-off of all entries together, or directions that the data do not
# fix would get a negative variance. It is at least so many round-offs, and at most this share.
_FEWEST_ROUND_OFFS = 16
_LARGEST_RIDGE = 1e-3


class Design(NamedTuple):
    """A design matrix. With a `placement` its rows are nodes, between which the data lie."""

    matrix: Array
    placement: Placement | None = None

    def _at_rows(self, x: Array) -> Array:
        return x if self.placement is None else interpolate(self.placement, x)

    def at_nodes(self, x: Array) -> Array:
        return x if self.placement is None else linear_bin(self.placement, x, len(self.matrix))

    def times(self, coefficients: Array) -> Array:
        return self._at_rows(self.matrix @ coefficients)

    def transposed_times(self, by_row: Array) -> Array:
        return self.at_nodes(by_row) @ self.matrix

    def gram(self, weights: Array) -> Array:
        return (self.matrix.T * self.at_nodes(weights)[None]) @ self.matrix

    def variances(self, covariance: Array) -> Array:
        return self._at_rows(row_variances(self.matrix, covariance))


class Basis(NamedTuple):
    design: Design
    penalty: Array | None = None  # On the square of each coefficient.
    caution: float = 1.0  # The chi-squared for each degree of freedom below which the penalty wins.
    roughness: Array | None = None  # A spline's, if its penalty gives way where it must bend hard.


class Term(NamedTuple):
    """One function of x."""

    coefficients: Array
    log_smoothing: Array


def inverse(matrix: Array, damping: Array = 0.0) -> Array:
    """Of a positive definite matrix, whatever the units of its rows."""
    if len(matrix) == 1:
        return 1 / (matrix * (1 + damping) + TINY)
    unit = jax.lax.rsqrt(jnp.diag(matrix) + 1e-18)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    round_off = max(_FEWEST_ROUND_OFFS, matrix.size) * float(jnp.finfo(matrix.dtype).eps)
    ridge = damping + min(round_off, _LARGEST_RIDGE)
    scaled = unit[:, None] * matrix * unit[None] + ridge * eye
    return unit[:, None] * positive_inverse(scaled) * unit[None]


def prior_precision(term: Term, basis: Basis) -> Array:
    """With `roughness`, of a heavy-tailed prior: one sharp bend leaves the rest smooth."""
    smoothing = jnp.exp(term.log_smoothing)
    if basis.roughness is None:
        penalty = jnp.zeros_like(term.coefficients) if basis.penalty is None else basis.penalty
        return jnp.diag(smoothing * penalty)
    intervals = len(basis.roughness) // 2
    squares = smoothing * (basis.roughness @ term.coefficients) ** 2
    nearby = jnp.convolve(squares[:intervals], jnp.array([0.25, 0.5, 0.25], squares.dtype))
    stiffness = 1 / (1 + nearby / _ORDINARY_BEND)
    weights = jnp.concatenate([stiffness[1:-1], jnp.minimum(stiffness[1:], stiffness[:-1])])
    return smoothing * (basis.roughness.T * weights[None]) @ basis.roughness


def largest_log_smoothing(penalty: Array, information: Array) -> Array:
    """The largest `log_smoothing`, for data with this much information in all."""
    return jnp.log(_STIFFEST * (information + 1) / jnp.where(penalty > 0, penalty, jnp.inf).min())


def scoring_step(
    term: Term, basis: Basis, gradients: Array, information: Array, longest: float | None = None
) -> tuple[Term, Array]:
    """One step of Fisher scoring from each row's gradient and information; and the covariance.

    No value moves by more than `longest`. The smoothing takes Fellner and Schall's step towards
    the highest marginal likelihood.
    """
    design, penalty, caution, _ = basis
    prior = prior_precision(term, basis)
    gram = design.gram(information)
    covariance = inverse(gram + prior)
    step = covariance @ (design.transposed_times(gradients) - prior @ term.coefficients)
    if longest is not None:
        step /= jnp.maximum(jnp.abs(design.matrix @ step).max() / longest, 1)
    moved = term.coefficients + step
    if penalty is None:
        return term._replace(coefficients=moved), covariance
    freedom = jnp.where(penalty > 0, (covariance * gram).sum(axis=1), 0).sum()
    freedom = caution * jnp.maximum(freedom, TINY)
    at_limit = freedom * jnp.exp(
        term.log_smoothing - largest_log_smoothing(penalty, information.sum())
    )
    factor = jnp.clip(
        freedom / (moved @ prior @ moved + at_limit + 1e-18), 1 / _SMOOTHING_STEP, _SMOOTHING_STEP
    )
    return Term(moved, term.log_smoothing + jnp.log(factor)), covariance
