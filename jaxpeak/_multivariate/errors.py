"""The peak's standard errors, and its sensitivity to what the model assumes.

Both take a fitted mixture and the rows, and give a `Mixture` that holds one figure for each entry
of the peak's mass, loc and covariance. The manual explains them in docs/multivariate.md, under
"Method".

The sensitivity is how far an estimate could move under other models that fit about as well. A rival
is another mixture from the search that does so. A slot is the place of one component in a mixture.
A tied value stands for a small interval, its cell. A value is saturated if it is tied at either end
of its column.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._multivariate.em import Moments, moments
from jaxpeak._multivariate.mixture import EStep, Mixture, distances, log_normal
from jaxpeak._multivariate.peaks import ComponentTraits, SelectedMixture
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._multivariate.search import scored
from jaxpeak._numerics import elimination
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, largest, pick, root, without_gradient

# Sandwich errors of the peak, which allow for its neighbours being estimated too.

# This many components count as estimated: the peak, and those that share most rows with it. The
# others are taken as known.
_ESTIMATED = 3


def _moved(normals: Mixture, widths: Array, theta: Array) -> Mixture:
    """Return the estimated normals, changed by the flat vector `theta`.

    For each normal, `theta` holds the change in its log-mass, in its loc, and in the upper triangle
    of its covariance. Changes are measured in each component's own `widths` (components, d, d),
    which conditions the system well.
    """
    d = widths.shape[1]
    theta = theta.reshape(_ESTIMATED, -1)
    upper = np.zeros((d, d), int)
    upper[np.triu_indices(d)] = np.arange(1 + d, theta.shape[1])
    symmetric = np.maximum(upper, upper.T)  # Where in `theta` each entry of a covariance is.
    return Mixture(
        normals.mass * jnp.exp(theta[:, 0]),
        normals.loc + jnp.einsum("kab,kb->ka", widths, theta[:, 1 : 1 + d]),
        normals.covariance + widths @ theta[:, symmetric] @ widths.mT,
    )


def standard_errors(
    mixture: Mixture, observed: Mixture, slot: Array, rows: BlockedRows, to_columns: Array
) -> Mixture:
    """Return the sandwich errors of the mass, loc and covariance of the component in `slot`.

    Those of loc and covariance are in the coordinates that `to_columns` (d, d) maps to. `observed`
    is the mixture with the known errors and the ties' cells in its covariances.
    """
    d = len(to_columns)
    index = jnp.arange(len(mixture.mass))
    e_step = EStep(mixture, rows)

    # Pick the components that count as estimated, with the peak first.
    # `shared` sums, over the rows, each normal's responsibility times the peak's.
    shared = jnp.where(mixture.normals, scored(*without_gradient((mixture, rows))).shared[slot], -1)
    slots = largest(jnp.where(index == slot, jnp.inf, shared), _ESTIMATED)
    # With too few normals, some of the picked slots hold none. Those get no mass.
    is_normal = mixture.normals[slots]
    is_known = ~(mixture.normals & jnp.isin(index, slots.astype(index.dtype)))
    normals = pick(mixture, slots)._replace(mass=jnp.where(is_normal, mixture.mass[slots], 0))
    covariances = without_gradient(observed.covariance[slots])
    # These are the Cholesky factors of the covariances.
    widths = covariances @ jax.vmap(inverse_root)(covariances).mT

    def reported(theta: Array) -> Array:
        """Return the peak's share, loc and covariance as one vector."""
        moved = _moved(normals, widths, theta)
        mass, loc, covariance = pick(moved, 0).mapped(to_columns)
        # The masses added up to one before the move, so the divisor is their new total.
        share = mass / (1 + moved.mass.sum() - normals.mass.sum())
        return jnp.concatenate([share[None], loc, covariance.ravel()])

    def log_likelihoods(block: RowBlock) -> Callable[[Array], Array]:
        """Return the function from `theta` to each row's log-likelihood.

        It is that of a Poisson process, which frees the masses from adding up to one.
        """
        _, responsibility, log_density = e_step(block)
        known = jnp.where(is_known[:, None], responsibility, 0).sum(axis=0)

        def at(theta: Array) -> Array:
            moved = _moved(normals, widths, theta)
            found = distances(moved, jax.vmap(inverse_root)(moved.covariance), rows, block)
            # Densities are relative to the fitted mixture's, which keeps them in range.
            logs = log_normal(found.squared, found.log_root, d) - log_density[None]
            estimated = moved.mass @ jnp.exp(jnp.where(is_normal[:, None], logs, 0))
            return jnp.log(known + estimated) - moved.mass.sum()

        return at

    def curvature(block: RowBlock) -> Array:
        """Return the Hessian of the block's log-likelihood."""
        at = log_likelihoods(block)
        return jax.hessian(lambda theta: at(theta) @ block.weight)(zero)

    def variances(block: RowBlock) -> Array:
        """Return the weighted sum of the rows' squared influences on each estimate."""
        _, slope = jax.linearize(log_likelihoods(block), zero)
        influences = jax.vmap(slope)(directions)
        return influences**2 @ block.square

    # A normal has one mass, d entries of loc, and d (d + 1) / 2 of covariance.
    per_component = (d + 1) * (d + 2) // 2
    zero = jnp.zeros(_ESTIMATED * per_component, to_columns.dtype)
    # An unused slot gets the identity, so that the information can be inverted.
    padding = jnp.diag(jnp.repeat(~is_normal, per_component).astype(zero.dtype))
    information = padding - rows.total(curvature)
    # A row's influence on an estimate is the slope of its log-likelihood along that estimate's
    # direction, which is the estimate's gradient times the inverse information.
    directions = elimination.solve(information, jax.jacfwd(reported)(zero).T).T
    errors = root(rows.total(variances))
    return Mixture(errors[0], errors[1 : 1 + d], errors[1 + d :].reshape(d, d))


# How far the peak could move under other assumptions that fit about as well.

# The background under the peak is only inferred. For the mass, loc and covariance in turn, its
# logarithm may be off by this much. A background that fans out from the peak hides its narrow end
# under one side of it, which `loc` feels most.
_BACKGROUND_DOUBT = (0.5, 1.0, 0.5)


def _by_rivals(selection: SelectedMixture, to_columns: Array) -> Mixture:
    """Return the farthest that any rival mixture moves each estimate."""

    def farthest(x: Array, is_counted: Array) -> Array:
        """Return the largest gap of a counted mixture's `x` from the selected mixture's."""
        moves = jax.vmap(jnp.where)(
            is_counted, x - x[selection.path_index][None], jnp.zeros_like(x)
        )
        return jnp.abs(moves).max(axis=0)

    # For the mass, a rival counts only if it does not cut the peak into pieces.
    is_counted = Mixture(selection.keeps_whole, selection.is_rival, selection.is_rival)
    return jax.tree.map(farthest, selection.peaks.mapped(to_columns), is_counted)


def _by_background(mixture: Mixture, observed: Mixture, slot: Array, rows: BlockedRows) -> Mixture:
    """Return the slope of each estimate in the logarithm of the background's density.

    A responsibility r has the slope -r (1 - r) in that logarithm, so the rows' moments are summed
    with these weights. The sign is dropped, since only the slope's size is used.
    """
    e_step = EStep(mixture, rows)

    def of_block(block: RowBlock) -> Moments:
        found, share, _ = e_step(block)
        return moments(share * (1 - share) * block.weight[None], found.deviation, block)

    sums = pick(rows.total(of_block), slot)
    mass, _, covariance = pick(observed, slot)
    return Mixture(sums.total, sums.first / mass, (sums.second - sums.total * covariance) / mass)


def sensitivity(
    mixture: Mixture,
    found: ComponentTraits,
    selection: SelectedMixture,
    rows: BlockedRows,
    to_columns: Array,
) -> Mixture:
    """Return how far the peak's mass, loc and covariance could move under other assumptions.

    Rival mixtures, the level of the background and saturated values add in quadrature. The loc and
    covariance are in the coordinates that `to_columns` (d, d) maps to.
    """
    slopes = _by_background(mixture, found.observed, selection.slot, rows).mapped(to_columns)
    # `hidden` is the move due to what the rows do not show: the background under the peak.
    hidden = Mixture(*map(jnp.multiply, _BACKGROUND_DOUBT, slopes))
    # Saturated values may lie half as far beyond their limit again, or half less.
    hidden = hidden._replace(
        loc=jnp.hypot(hidden.loc, to_columns @ found.excess[selection.slot] / 2)
    )
    return without_gradient(jax.tree.map(jnp.hypot, _by_rivals(selection, to_columns), hidden))
