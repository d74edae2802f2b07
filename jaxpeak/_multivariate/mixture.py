"""The model, which has normal components over a wide Cauchy floor, and its E-step.

Given a mixture and a block of rows, this module gives the rows' distances from each component,
their responsibilities and their log-density. The manual explains it in docs/multivariate.md, under
"Method".

The floor takes the far outliers. A tied value stands for a small interval, its cell. A value is
saturated if it is tied at either end of its column. Its excess is how far beyond that limit it is
expected to lie. A root is the inverse Cholesky factor of a covariance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, Index, divide, namespace

# A mixture has a fixed number of places for components, called slots. This one holds the floor.
FLOOR = 0
# There is room for the floor and for up to eight normal components.
SLOTS = 9


class Mixture(NamedTuple):
    """The masses, centres and covariances of components. A slot without mass is free.

    A single component, and the errors of one, use the same class without the axis of slots.
    """

    mass: Array  # (slots,)
    loc: Array  # (slots, d)
    covariance: Array  # (slots, d, d)

    @property
    def normals(self) -> Array:
        """Return whether each slot holds a normal component."""
        return (self.mass > 0) & (np.arange(len(self.mass)) != FLOOR)

    def with_component(self, slot: Index, component: "Mixture") -> "Mixture":
        """Return the mixture with a single component put into this slot."""
        return jax.tree.map(lambda slots, x: slots.at[slot].set(x), self, component)

    def pooled(self) -> "Mixture":
        """Return the one normal that has the components' total mass, mean and covariance."""
        xp = namespace(self)
        shares = divide(self.mass, self.mass.sum())
        apart = self.loc - (shares @ self.loc)[None]
        about_mean = self.covariance + apart[:, :, None] * apart[:, None]
        return Mixture(self.mass.sum(), shares @ self.loc, xp.tensordot(shares, about_mean, 1))

    def mapped(self, matrix: Array) -> "Mixture":
        """Return the mixture in the coordinates `matrix @ x`."""
        xp = namespace(self, matrix)
        covariance = xp.einsum("ia,...ab,jb->...ij", matrix, self.covariance, matrix)
        return Mixture(self.mass, self.loc @ matrix.T, covariance)


class Distances(NamedTuple):
    """The distances of a block's rows from each component.

    A length of 1 on the last axis stands for all rows.
    """

    deviation: Array  # (slots, d, rows): each row less the component's centre.
    squared: Array  # (slots, rows): the squared Mahalanobis distance, averaged over a tie's cell.
    log_root: Array  # (slots, rows): the log of the square root of the precision's determinant.
    precision: Array | None  # (slots, d, d, rows) with known errors, and None without them.


class Level(NamedTuple):
    """Components that are taken to be constant, each at the height of one normal of its mass.

    The local fit puts such a constant in place of the normals that tile a flat background around
    the peak. The one normal is that fit's kernel.
    """

    slots: Array  # (slots,): whether each component is taken to be constant.
    log_root: Array  # The log of the square root of that normal's precision determinant.

    def applied(self, squared: Array, log_root: Array) -> tuple[Array, Array]:
        """Return these two fields of `Distances`, made constant in the level's slots."""
        xp = namespace(self, squared)
        is_level = self.slots[:, None]
        return xp.where(is_level, 0, squared), xp.where(is_level, self.log_root, log_root)


def log_diagonal(roots: Array) -> Array:
    """Return the log-determinants (...) of triangular matrices (..., d, d)."""
    xp = namespace(roots)
    return xp.log(xp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def cell_variances(block: RowBlock) -> Array:
    """Return the variance (d, rows) of each value within its tie's cell.

    A saturated value's excess is taken to be exponential, so its variance is its mean squared.
    """
    return block.cells.variance + block.cells.excess**2


def distances(mixture: Mixture, roots: Array, rows: BlockedRows, block: RowBlock) -> Distances:
    """Return the distances of the block's rows from each of the mixture's components.

    `roots` (slots, d, d) are the inverse Cholesky factors of the covariances.
    """
    deviation = block.values[None] - mixture.loc[..., None]
    precision = None
    if block.noise is None:
        squared = jnp.sum((roots @ deviation) ** 2, axis=1)
        # Averaging over a cell adds each column's variance in it, times that column's precision.
        squared += jnp.sum((roots @ rows.whitening) ** 2, axis=1) @ cell_variances(block)
        return Distances(deviation, squared, log_diagonal(roots)[:, None], precision)

    # With known errors, each pair of a component and a row has a covariance of its own.
    total = mixture.covariance[:, None] + rows.in_frame(block.noise.T)[None]
    roots = jax.vmap(jax.vmap(inverse_root))(total)
    squared = jnp.sum(jnp.einsum("knab,kbn->kan", roots, deviation) ** 2, axis=1)
    squared += jnp.einsum("knaj,jn->kn", (roots @ rows.whitening) ** 2, cell_variances(block))
    precision = jnp.einsum("knca,kncb->kabn", roots, roots)
    return Distances(deviation, squared, log_diagonal(roots), precision)


def log_normal(squared: Array, log_root: Array, d: int) -> Array:
    """Return the log-density of a normal in d dimensions, from two fields of `Distances`."""
    return log_root - (squared + d * math.log(2 * math.pi)) / 2


def log_joint(mass: Array, squared: Array, log_root: Array, d: int) -> Array:
    """Return the log of each component's mass times its density, as (slots, rows).

    The first slot is the Cauchy floor and the others are normal. A free slot gets minus infinity.
    """
    xp = namespace(mass, squared)
    power = (d + 1) / 2
    # This is the multivariate Cauchy density, a Student-t with one degree of freedom.
    log_normaliser = math.lgamma(power) - power * math.log(math.pi)
    floor = log_normaliser + log_root[:1] - power * xp.log1p(squared[:1])
    logs = xp.concatenate([floor, log_normal(squared[1:], log_root[1:], d)])
    has_mass = mass[:, None] > 0
    # The inner `where` avoids log(0), which would make the gradient NaN.
    return xp.where(has_mass, logs + xp.log(xp.where(has_mass, mass[:, None], 1)), -np.inf)


def plain_log_joint(mixture: Mixture, roots: Array, points: Array) -> Array:
    """Return `log_joint` at points (d, rows) that have no errors and no cells."""
    squared = ((roots @ (points[None] - mixture.loc[..., None])) ** 2).sum(axis=1)
    return log_joint(mixture.mass, squared, log_diagonal(roots)[:, None], len(points))


def posterior(logs: Array) -> tuple[Array, Array]:
    """Return the responsibilities (slots, rows) and the log-density (rows,) from `log_joint`."""
    xp = namespace(logs)
    largest = logs.max(axis=0, keepdims=True)
    shares = xp.exp(logs - largest)
    total = shares.sum(axis=0, keepdims=True)
    return shares / total, (largest + xp.log(total))[0]


class EStep:
    """The E-step of one mixture, factorised once to be applied to one block after another."""

    def __init__(self, mixture: Mixture, rows: BlockedRows) -> None:
        self.mixture = mixture
        self.rows = rows
        self.roots = jax.vmap(inverse_root)(mixture.covariance)

    def __call__(self, block: RowBlock) -> tuple[Distances, Array, Array]:
        """Return the distances, the responsibilities (slots, rows) and the log-density (rows,)."""
        found = distances(self.mixture, self.roots, self.rows, block)
        logs = log_joint(self.mixture.mass, found.squared, found.log_root, len(block.values))
        responsibility, log_density = posterior(logs)
        return found, responsibility, log_density


def similarity(one: Mixture, other: Mixture) -> Array:
    """Return the Bhattacharyya coefficient of two single normals, which is 1 if they are equal."""
    middle = (one.covariance + other.covariance) / 2
    roots = jax.vmap(inverse_root)(jnp.stack([middle, one.covariance, other.covariance]))
    logs = log_diagonal(roots)
    apart = roots[0] @ (one.loc - other.loc)
    return jnp.exp(logs[0] - (logs[1] + logs[2]) / 2 - apart @ apart / 8)
