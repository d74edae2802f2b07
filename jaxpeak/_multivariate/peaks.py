"""Which of a mixture's components are peaks, and which are flat or have no width."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.em import Moments, matching, moments, with_ridge
from jaxpeak._multivariate.mixture import (
    FLOOR,
    EStep,
    Mixture,
    distances,
    log_diagonal,
    plain_log_joint,
    posterior,
)
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._numerics.elimination import inverse_root

# Two components form a plateau if their heights are within this ratio, and the density between
# them keeps this share of its value at the lower end. It is read at these places.
_LIKE_HEIGHT, _SHALLOW_DIP, _BETWEEN = 3.0, 0.35, np.linspace(0, 1, 7)
# A plateau is flat below this excess kurtosis per column, half a uniform's; and if it lies so many
# standard errors below a normal's.
_FLAT_KURTOSIS, _FLAT_EVIDENCE = -0.6, 2.0
# A component is a spike if its ties' cells, counted this often, leave it no width. A normal that
# is rounded to three of its scales still has some.
_CELLS_IN_SPIKE = 2.5
# A normal leaves this share of its rows beyond the distance at which its tails are judged, and
# that is its normal score.
_TAIL_SHARE = 0.01
_TAIL_SCORE = 2.326
# Tails are counted in two shells, each of which ends this many times as far out as it begins.
_SHELL_RATIO = 1.5
# Rows surround the peak if the mean of their directions from it is shorter than this.
_ONE_SIDED = 0.4


class Components(NamedTuple):
    """What the rows say of each slot."""

    observed: Mixture  # With the known errors and the cells in its covariances.
    rounding: Array  # What rounding and the cells have added to its covariance.
    excess: Array  # How far saturated values have moved its centre.
    log_height: Array
    is_spike: Array
    is_peak: Array
    is_candidate: Array  # A peak, or a flat group that no peak towers over.


def _plateaus(observed: Mixture, log_height: Array) -> Array:
    """(slots, slots): whether two components belong to one."""
    slots, d = observed.loc.shape
    along = jnp.asarray(_BETWEEN, observed.loc.dtype)[None, None, :, None]
    points = observed.loc[:, None, None] * (1 - along) + observed.loc[None, :, None] * along
    roots = jax.vmap(inverse_root)(observed.covariance)
    logs = posterior(plain_log_joint(observed, roots, points.reshape(-1, d).T))[1]
    logs = logs.reshape(slots, slots, -1)
    dip = logs.min(axis=2) - jnp.minimum(logs[..., 0], logs[..., -1])
    alike = jnp.abs(log_height[:, None] - log_height[None]) < np.log(_LIKE_HEIGHT).item()
    joined = alike & (dip > np.log(_SHALLOW_DIP).item()) & observed.normals[None]
    for _ in range((slots - 2).bit_length()):  # Neighbours' neighbours too.
        joined = jnp.any(joined[:, :, None] & joined[None], axis=1)
    return joined


def _kurtosis(e_step: EStep, plateaus: Array, rows: Rows) -> tuple[Array, Array]:
    """Mardia's excess kurtosis per column of each slot's plateau, and its standard error."""
    centres, d = e_step.mixture.loc, len(rows.whitening)

    def weights(block: Block) -> Array:
        return plateaus.astype(centres.dtype) @ e_step(block)[1] * block.weight[None]

    sums = rows.total(
        lambda block: moments(weights(block), block.values[None] - centres[..., None], block)
    )
    hill = matching(sums._replace(cells=0 * sums.cells), centres, rows)
    roots = jax.vmap(inverse_root)(hill.covariance)

    def fourth(block: Block) -> Array:
        squared = jnp.sum((roots @ (block.values[None] - hill.loc[..., None])) ** 2, axis=1)
        return jnp.sum(weights(block) * squared * squared, axis=1)

    count = hill.mass * rows.size
    expected = d * (d + 2) * (count - 1) ** 3 / ((count + 1) * count**2)
    return (rows.total(fourth) / hill.mass - expected) / d, jnp.sqrt(8 * (d + 2) / (d * count))


def components_of(mixture: Mixture, rows: Rows) -> Components:
    e_step = EStep(mixture, rows)

    def of_block(block: Block) -> tuple[Moments, Array, Array]:
        found, responsibility, _ = e_step(block)
        weight = responsibility * block.weight[None]
        rounding, excess = block.cells.variance + block.cells.rounding, block.cells.excess
        return moments(weight, found.deviation, block), weight @ rounding.T, weight @ excess.T

    sums, *cells = rows.total(of_block)
    rounding, excess = (divide(x, sums.total[:, None]) for x in cells)
    observed = matching(sums, mixture.loc, rows)
    observed = jax.tree.map(lambda x, given: x.at[FLOOR].set(given[FLOOR]), observed, mixture)
    log_height = jnp.log(observed.mass) + log_diagonal(jax.vmap(inverse_root)(observed.covariance))
    artificial = with_ridge(rows.in_frame(divide(sums.cells, sums.total[:, None])))
    artificial += with_ridge(observed.covariance) - observed.covariance
    left = jax.vmap(inverse_root)(observed.covariance - _CELLS_IN_SPIKE * artificial)
    is_spike = observed.normals & ~jnp.isfinite(left).all(axis=(1, 2))
    kurtosis, error = _kurtosis(e_step, _plateaus(observed, log_height), rows)
    is_flat = kurtosis < jnp.minimum(_FLAT_KURTOSIS, -_FLAT_EVIDENCE * error)
    is_peak = observed.normals & ~is_spike & ~is_flat
    tallest = log_height.max(where=is_peak, initial=-jnp.inf)
    is_low = log_height < tallest - np.log(_LIKE_HEIGHT).item()
    is_candidate = observed.normals & ~is_spike & ~(is_flat & is_low)
    rounding, excess = rows.in_frame(rounding), excess @ rows.whitening.T
    return Components(observed, rounding, excess, log_height, is_spike, is_peak, is_candidate)


def has_heavy_tails(peak: Mixture, rows: Rows) -> Array:
    """Return whether too many rows lie just beyond a lone component, as in Student's t.

    Such rows surround it and thin out with distance. A neighbour lies on one side, and a floor
    has more rows in each further shell.
    """
    d = len(rows.whitening)
    roots = jax.vmap(inverse_root)(peak.covariance)
    # Wilson and Hilferty's quantile of chi-squared.
    edge = d * (1 - 2 / (9 * d) + _TAIL_SCORE * (2 / (9 * d)) ** 0.5) ** 3

    def of_block(block: Block) -> tuple[Array, Array, Array]:
        found = distances(peak, roots, rows, block)
        shell = jnp.floor(jnp.log(found.squared[0] / edge) / (2 * np.log(_SHELL_RATIO).item()))
        inner = jnp.where(shell == 0, block.weight, 0)
        outer = jnp.where(shell == 1, block.weight, 0)
        whitened = roots[0] @ found.deviation[0]
        directions = divide(whitened, jnp.linalg.norm(whitened, axis=0, keepdims=True))
        return inner.sum(), outer.sum(), directions @ inner

    inner, outer, direction = (rows.size * x for x in rows.total(of_block))
    expected = _TAIL_SHARE * peak.mass[0] * rows.size
    is_excess = inner > 2 * expected + 3 * jnp.sqrt(expected + 1)
    surrounds = direction @ direction < (_ONE_SIDED * inner) ** 2 + inner
    thins_out = outer < inner - jnp.sqrt(inner + outer)
    return is_excess & surrounds & thins_out
