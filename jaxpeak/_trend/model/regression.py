"""Fit a weighted, penalised regression, which is the M-step of all that varies with x.

`scoring_step` takes a function of x (a `Term` in a `Basis`) with each row's gradient and
information. It gives the improved function and the covariance of its coefficients.

A spline's basis is tabulated at nodes, a grid of x, and a placement gives each row's position
between two of them. The smoothing is the factor that multiplies the penalty.

The manual explains it in docs/trends.md, under "Method".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._numerics.elimination import positive_inverse
from jaxpeak._plugin.kde import Placement, interpolate, linear_bin
from jaxpeak._runtime.arrays import TINY, Array, Numeric, row_variances

# The smoothing changes by at most this factor in one step.
_MOST_SMOOTHING_FACTOR = 8.0
# It stops growing where the penalty outweighs the data this many times in every direction.
_MOST_PENALTY_RATIO = 300.0
# The penalty gives way where a curve's squared bend exceeds this share of its prior variance.
_ORDINARY_BEND = 1.0
# A ridge must outweigh the round-off of all entries together, or directions that the data do not
# fix would get a negative variance. So it is at least this many round-offs.
_FEWEST_ROUND_OFFS = 16
# The ridge is at most this share of the diagonal, however large the matrix is.
_LARGEST_RIDGE = 1e-3


class Design(NamedTuple):
    """A design matrix X (rows, coefficients).

    With a `placement`, `matrix` has a row for each node instead, and the data lie between nodes.
    """

    matrix: Array
    placement: Placement | None = None

    def _at_rows(self, x: Array) -> Array:
        """Return values at the nodes interpolated to the rows."""
        return x if self.placement is None else interpolate(self.placement, x)

    def at_nodes(self, x: Array) -> Array:
        """Return amounts at the rows shared out among the nodes."""
        return x if self.placement is None else linear_bin(self.placement, x, len(self.matrix))

    def times(self, coefficients: Array) -> Array:
        """Return `X @ coefficients`, of shape (rows,)."""
        return self._at_rows(self.matrix @ coefficients)

    def transposed_times(self, by_row: Array) -> Array:
        """Return `X.T @ by_row`, of shape (coefficients,)."""
        return self.at_nodes(by_row) @ self.matrix

    def gram(self, weights: Array) -> Array:
        """Return `X.T @ diag(weights) @ X`, of shape (coefficients, coefficients)."""
        return (self.matrix.T * self.at_nodes(weights)[None]) @ self.matrix

    def variances(self, covariance: Array) -> Array:
        """Return the variance (rows,) of the fitted values, given the coefficients' covariance."""
        return self._at_rows(row_variances(self.matrix, covariance))


class Basis(NamedTuple):
    """A design, and the penalty on its coefficients."""

    design: Design
    penalty: Array | None = None  # Each entry multiplies the square of one coefficient.
    # The penalty wins unless the data gain this much chi-squared for each degree of freedom.
    caution: float = 1.0
    # A spline gives this matrix if the penalty should give way where it must bend hard. It takes
    # the coefficients to the change of curvature in each interval between knots, and then to the
    # curvature at each knot. The squares of those add up to the penalty.
    roughness: Array | None = None


class Term(NamedTuple):
    """One function of x, such as the curve or its log-scale."""

    coefficients: Array
    log_smoothing: Array  # This is the logarithm of the factor that multiplies the penalty.


def inverse(matrix: Array, damping: Numeric = 0.0) -> Array:
    """Return the inverse of a positive definite matrix, whatever the units of its rows.

    The matrix is scaled to a unit diagonal, to which `damping` and a small ridge are added.
    """
    if len(matrix) == 1:
        return 1 / (matrix * (1 + damping) + TINY)
    unit = jax.lax.rsqrt(jnp.diag(matrix) + 1e-18)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    round_off = max(_FEWEST_ROUND_OFFS, matrix.size) * float(jnp.finfo(matrix.dtype).eps)
    ridge = damping + min(round_off, _LARGEST_RIDGE)
    scaled = unit[:, None] * matrix * unit[None] + ridge * eye
    return unit[:, None] * positive_inverse(scaled) * unit[None]


def prior_precision(term: Term, basis: Basis) -> Array:
    """Return the precision matrix (coefficients, coefficients) that the penalty stands for.

    If the basis has a `roughness`, the prior has heavy tails: it is weakened wherever the term now
    bends hard, so that one sharp bend leaves the rest smooth.
    """
    smoothing = jnp.exp(term.log_smoothing)
    if basis.roughness is None:
        penalty = jnp.zeros_like(term.coefficients) if basis.penalty is None else basis.penalty
        return jnp.diag(smoothing * penalty)
    # There is a row for each interval and for each knot, and one knot more than intervals.
    intervals = len(basis.roughness) // 2
    squares = smoothing * (basis.roughness @ term.coefficients) ** 2
    # Each square is averaged with its neighbours, which adds an entry beyond each end.
    nearby = jnp.convolve(squares[:intervals], jnp.array([0.25, 0.5, 0.25], squares.dtype))
    # This is the weight that reweighted least squares gives under a Cauchy prior.
    stiffness = 1 / (1 + nearby / _ORDINARY_BEND)
    # The weights follow the rows of `roughness`: first the intervals, and then the knots.
    in_intervals = stiffness[1:-1]
    at_knots = jnp.minimum(stiffness[1:], stiffness[:-1])
    weights = jnp.concatenate([in_intervals, at_knots])
    return smoothing * (basis.roughness.T * weights[None]) @ basis.roughness


def largest_log_smoothing(penalty: Array, information: Array) -> Array:
    """Return the largest `log_smoothing` for data with this much information in all."""
    weakest_penalty = jnp.where(penalty > 0, penalty, jnp.inf).min()
    return jnp.log(_MOST_PENALTY_RATIO * (information + 1) / weakest_penalty)


def scoring_step(
    term: Term, basis: Basis, gradients: Array, information: Array, longest: float | None = None
) -> tuple[Term, Array]:
    """Return the term after one step of Fisher scoring, and the covariance of its coefficients.

    `gradients` and `information` are (rows,), and are taken with respect to the term's value at
    each row. No value moves by more than `longest`. The smoothing takes Fellner and Schall's step
    towards the highest marginal likelihood.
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

    # The smoothing is multiplied by the penalised degrees of freedom over the penalty's value.
    # The row sums are the diagonal of `covariance @ gram`: each coefficient's degrees of freedom.
    freedom = jnp.where(penalty > 0, (covariance * gram).sum(axis=1), 0).sum()
    freedom = caution * jnp.maximum(freedom, TINY)
    # The brake brings that factor down to one as the smoothing nears its limit.
    log_limit = largest_log_smoothing(penalty, information.sum())
    brake = freedom * jnp.exp(term.log_smoothing - log_limit)
    factor = freedom / (moved @ prior @ moved + brake + 1e-18)
    factor = jnp.clip(factor, 1 / _MOST_SMOOTHING_FACTOR, _MOST_SMOOTHING_FACTOR)
    return Term(moved, term.log_smoothing + jnp.log(factor)), covariance
