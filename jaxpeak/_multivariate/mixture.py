"""The model: normal components over a wide Cauchy floor, and its density at the rows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, divide, namespace

# The floor, and the most normal components.
FLOOR = 0
SLOTS = 9


class Mixture(NamedTuple):
    """A slot without mass is free."""

    mass: Array  # (slots,)
    loc: Array  # (slots, d)
    covariance: Array  # (slots, d, d)

    @property
    def normals(self) -> Array:
        """Which slots hold a normal component."""
        return (self.mass > 0) & (np.arange(len(self.mass)) != FLOOR)

    def with_component(self, slot: Array, component: "Mixture") -> "Mixture":
        """Return the mixture with a single component put into this slot."""
        return jax.tree.map(lambda slots, x: slots.at[slot].set(x), self, component)

    def pooled(self) -> "Mixture":
        """The one normal that has the components' mass, mean and covariance."""
        xp = namespace(self)
        shares = divide(self.mass, self.mass.sum())
        apart = self.loc - (shares @ self.loc)[None]
        about_mean = self.covariance + apart[:, :, None] * apart[:, None]
        return Mixture(self.mass.sum(), shares @ self.loc, xp.tensordot(shares, about_mean, 1))

    def mapped(self, matrix: Array) -> "Mixture":
        """In other coordinates."""
        covariance = namespace(self, matrix).einsum(
            "ia,...ab,jb->...ij", matrix, self.covariance, matrix
        )
        return Mixture(self.mass, self.loc @ matrix.T, covariance)


class Distances(NamedTuple):
    """Of a block's rows from each component. A length of 1 on the last axis stands for all rows."""

    deviation: Array  # (slots, d, rows)
    squared: Array  # (slots, rows): Mahalanobis, and averaged over a tie's cell.
    log_root: Array  # (slots, rows): of the precision's determinant.
    precision: Array | None  # (slots, d, d, rows), with known errors.


class Level(NamedTuple):
    """Components that are taken to be constant, each at the height of one normal of its mass."""

    slots: Array  # (slots,): which they are.
    log_root: Array  # That normal's.

    def applied(self, squared: Array, log_root: Array) -> tuple[Array, Array]:
        xp = namespace(self, squared)
        among = self.slots[:, None]
        return xp.where(among, 0, squared), xp.where(among, self.log_root, log_root)


def log_diagonal(roots: Array) -> Array:
    """The log-determinants of triangular matrices."""
    xp = namespace(roots)
    return xp.log(xp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def cell_variances(block: RowBlock) -> Array:
    """(d, rows). A saturated value's excess is taken to be exponential."""
    return block.cells.variance + block.cells.excess**2


def distances(mixture: Mixture, roots: Array, rows: BlockedRows, block: RowBlock) -> Distances:
    """`roots` are the inverse Cholesky factors of the covariances."""
    deviation = block.values[None] - mixture.loc[..., None]
    precision = None
    if block.noise is None:
        squared = jnp.sum((roots @ deviation) ** 2, axis=1)
        squared += jnp.sum((roots @ rows.whitening) ** 2, axis=1) @ cell_variances(block)
        return Distances(deviation, squared, log_diagonal(roots)[:, None], precision)
    total = mixture.covariance[:, None] + rows.in_frame(block.noise.T)[None]
    roots = jax.vmap(jax.vmap(inverse_root))(total)
    squared = jnp.sum(jnp.einsum("knab,kbn->kan", roots, deviation) ** 2, axis=1)
    squared += jnp.einsum("knaj,jn->kn", (roots @ rows.whitening) ** 2, cell_variances(block))
    precision = jnp.einsum("knca,kncb->kabn", roots, roots)
    return Distances(deviation, squared, log_diagonal(roots), precision)


def log_normal(squared: Array, log_root: Array, d: int) -> Array:
    return log_root - (squared + d * math.log(2 * math.pi)) / 2


def log_joint(mass: Array, squared: Array, log_root: Array, d: int) -> Array:
    """(slots, rows): the logarithm of each component's mass times its density."""
    xp = namespace(mass, squared)
    power = (d + 1) / 2
    constant = math.lgamma(power) - power * math.log(math.pi)
    floor = constant + log_root[:1] - power * xp.log1p(squared[:1])
    logs = xp.concatenate([floor, log_normal(squared[1:], log_root[1:], d)])
    held = mass[:, None] > 0
    return xp.where(held, logs + xp.log(xp.where(held, mass[:, None], 1)), -np.inf)


def plain_log_joint(mixture: Mixture, roots: Array, points: Array) -> Array:
    """`log_joint` at points (d, rows) that have no errors and no cells."""
    squared = ((roots @ (points[None] - mixture.loc[..., None])) ** 2).sum(axis=1)
    return log_joint(mixture.mass, squared, log_diagonal(roots)[:, None], len(points))


def posterior(logs: Array) -> tuple[Array, Array]:
    """The responsibilities, and the mixture's log-density, from `log_joint`."""
    xp = namespace(logs)
    largest = logs.max(axis=0, keepdims=True)
    shares = xp.exp(logs - largest)
    total = shares.sum(axis=0, keepdims=True)
    return shares / total, (largest + xp.log(total))[0]


class EStep:
    """A mixture, ready to be applied to one block after another."""

    def __init__(self, mixture: Mixture, rows: BlockedRows) -> None:
        self.mixture = mixture
        self.rows = rows
        self.roots = jax.vmap(inverse_root)(mixture.covariance)

    def __call__(self, block: RowBlock) -> tuple[Distances, Array, Array]:
        """Return the distances, the responsibilities (slots, rows) and the log-density (rows,)."""
        found = distances(self.mixture, self.roots, self.rows, block)
        logs = log_joint(self.mixture.mass, found.squared, found.log_root, len(block.values))
        return found, *posterior(logs)


def similarity(one: Mixture, other: Mixture) -> Array:
    """The Bhattacharyya coefficient of two single normal components."""
    middle = (one.covariance + other.covariance) / 2
    roots = jax.vmap(inverse_root)(jnp.stack([middle, one.covariance, other.covariance]))
    logs = log_diagonal(roots)
    apart = roots[0] @ (one.loc - other.loc)
    return jnp.exp(logs[0] - (logs[1] + logs[2]) / 2 - apart @ apart / 8)
