"""The last stage: the peak again, with the background's masses fitted to the rows near it.

The mixture is fitted to all rows, so it may trade a poor fit beside the peak for a good one
elsewhere. Local likelihood (Hjort & Jones, 1996) takes that trade back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import deconvolved, matching, moments, scores
from jaxpeak._multivariate.mixture import EStep, Level, Mixture, log_diagonal
from jaxpeak._multivariate.peaks import Components
from jaxpeak._multivariate.rows import Block, Rows
from jaxpeak._numerics.arrays import Array, divide, pick, select
from jaxpeak._numerics.elimination import inverse_root

# The kernel's width, in the peak's scales. A narrower one cannot tell the background from the peak.
_BANDWIDTH = 1.5
# A plateau passes under the peak if, under the kernel, its mean is within this many scales. Farther
# off, its edge biases a level more than their ripple does the normals.
_CENTRED = 0.7


class Kernel(NamedTuple):
    """A normal weight that is 1 at the peak's centre, and the mixture as seen through it."""

    slot: Array  # Of the peak.
    centre: Array
    root: Array  # The inverse Cholesky factor of its covariance.
    level: Level  # The pieces of a plateau under the peak.
    is_refitted: Array  # (slots,)
    mass: Array  # (slots,): the mixture's, but for the level's.
    expected: Array  # (slots,): the weight of the rows that each should then have.

    def weights(self, block: Block) -> Array:
        squared = jnp.sum((self.root @ (block.values - self.centre[:, None])) ** 2, axis=0)
        return jnp.exp(-squared / 2)


def kernel_about(mixture: Mixture, found: Components, slot: Array) -> Kernel:
    """Normals ripple where they tile a plateau, so one that surrounds the peak is made level."""
    centre, covariance = mixture.loc[slot], _BANDWIDTH**2 * mixture.covariance[slot]
    root = inverse_root(covariance)
    joint = jax.vmap(inverse_root)(mixture.covariance + covariance[None])
    apart = jnp.einsum("kab,kb->ka", joint, mixture.loc - centre[None])
    log_weight = log_diagonal(joint) - log_diagonal(root) - jnp.sum(apart**2, axis=1) / 2
    expected = mixture.mass * jnp.exp(log_weight)

    is_refitted = mixture.normals & ~found.is_spike & found.is_peak[slot]
    is_flat = is_refitted & ~found.is_peak
    shares = divide(jnp.where(is_flat, expected, 0), expected.sum(where=is_flat))
    offset = _BANDWIDTH * root @ covariance @ jnp.einsum("k,kab,ka->b", shares, joint, apart)
    level = Level((shares > 0) & (offset @ offset < _CENTRED**2), log_diagonal(root))
    mass = jnp.where(level.slots, expected, mixture.mass)
    return Kernel(slot, centre, root, level, is_refitted, mass, expected)


def local_step(old: Mixture, rows: Rows, start: Mixture, kernel: Kernel) -> Mixture:
    """EM for the peak on all rows, and for the other masses on the rows under the kernel."""
    e_step, own = EStep(old, rows, kernel.level), kernel.slot[None]

    def of_block(block: Block) -> tuple[Array, ...]:
        found, responsibility, _ = e_step(block)
        weight, found = responsibility * block.weight[None], pick(found, own)
        sums = moments(weight[own], found.deviation, block)
        return weight @ kernel.weights(block), sums, scores(weight[own], found, rows, block)

    seen, sums, of_errors = rows.total(of_block)
    peak = matching(sums, old.loc[own], rows)
    if of_errors:
        exact = deconvolved(pick(old, own), e_step.roots[own], of_errors, rows)
        peak = select(peak.mass[0] > 0, exact._replace(mass=peak.mass), peak)
    # One row's worth of trust in the mixture steadies a component that hardly reaches the kernel.
    one_row = 1 / rows.size
    factor = jnp.where(kernel.is_refitted, (seen + one_row) / (kernel.expected + one_row), 1)
    new = start._replace(mass=kernel.mass * factor)
    return jax.tree.map(lambda slots, x: slots.at[own].set(x), new, peak)
