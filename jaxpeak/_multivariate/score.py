"""How mixtures are compared: by BIC, less a cost for components that overlap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import entr

from jaxpeak._multivariate.mixture import EStep, Mixture
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._numerics.arrays import Array

# The share of the responsibilities' entropy that is charged. With none, a large sample's skewed
# hill is cut into pieces; with all, as in ICL, a cluster inside a dense field is lost. The search,
# and the choice of the tallest peak, lean to the cluster; any other choice to the whole hill.
OVERLAP_COST, OVERLAP_COST_OF_HILLS = 0.3, 0.45


class Score(NamedTuple):
    bic: Array  # As a log-likelihood: higher is better.
    entropy: Array
    shared: Array  # (slots, slots): the sums of the products of the responsibilities.

    def icl(self, cost: Array = OVERLAP_COST) -> Array:
        return self.bic - cost * self.entropy


def penalty(mass: Array, rows: Rows) -> Array:
    """BIC's for a normal's own rows, with Hurvich & Tsai's factor for few of them.

    A light one also pays for the many places at which a chance clump could have been found.
    """
    d = len(rows.whitening)
    count = jnp.maximum(mass * rows.size, d + 3)
    cost = (d + 1) * (d + 2) / 4 * jnp.log(count) * count / (count - d - 2)
    return jnp.where(mass > 0, cost + jnp.log(rows.size / count), 0)


def row_scores(responsibility: Array, log_density: Array, cost: Array = OVERLAP_COST) -> Array:
    return log_density - cost * entr(responsibility).sum(axis=0)


def scored(mixture: Mixture, rows: Rows) -> Score:
    e_step = EStep(mixture, rows)

    def of_block(block: Block) -> tuple[Array, Array]:
        _, responsibility, log_density = e_step(block)
        both = jnp.stack([log_density, entr(responsibility).sum(axis=0)])
        return both @ block.weight, (responsibility * block.weight[None]) @ responsibility.T

    means, shared = rows.total(of_block)
    cost = penalty(jnp.where(mixture.normals, mixture.mass, 0), rows).sum()
    bic, entropy = rows.size * means[0] - cost, rows.size * means[1]
    sound = jnp.isfinite(bic + entropy) & mixture.normals.any()
    return Score(jnp.where(sound, bic, -jnp.inf), jnp.where(sound, entropy, 0), shared)
