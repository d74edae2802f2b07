"""The last stage, which fits the peak again with the background fitted to the rows near it.

The mixture is fitted to all rows, so it may trade a poor fit beside the peak for a good one
elsewhere. Local likelihood (Hjort & Jones, 1996) takes that trade back. `kernel_about` takes the
mixture and gives the kernel, and `local_step` is one step of EM under it.

A slot is the place of one component in a mixture. A plateau is a flat stretch of background that
normals tile. The level is the constant density that replaces them near the peak. A spike is a
component with no width beyond that of its tied values.

The manual explains it in docs/multivariate.md, under "Method".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import m_step, moments, scores
from jaxpeak._multivariate.mixture import (
    EStep,
    Level,
    Mixture,
    distances,
    log_diagonal,
    log_joint,
    log_normal,
    posterior,
)
from jaxpeak._multivariate.peaks import ComponentTraits
from jaxpeak._multivariate.rows import BlockedRows, RowBlock
from jaxpeak._numerics.elimination import inverse_root
from jaxpeak._runtime.arrays import Array, divide, pick

# The kernel is this many of the peak's scales wide. A narrower one cannot tell the background from
# the peak.
_BANDWIDTH_SCALES = 1.5
# A plateau passes under the peak if, under the kernel, its mean is within this many scales. Farther
# off, its edge biases a level more than their ripple does the normals.
_CENTRED_SCALES = 0.7


class LocalKernel(NamedTuple):
    """A normal weight that is 1 at the peak's centre, and the mixture as seen through it."""

    slot: Array  # The slot of the peak.
    centre: Array
    root: Array  # The inverse Cholesky factor of its covariance.
    level: Level  # The pieces of a plateau under the peak.
    is_refitted: Array  # (slots,): whether the component's mass is fitted under the kernel.
    start: Mixture  # The mixture, with the level's masses for the level's pieces.
    expected: Array  # (slots,): the weight of the rows that each should then have.

    def weights(self, block: RowBlock) -> Array:
        """Return the kernel's weight (rows,) at each of the block's rows."""
        squared = jnp.sum((self.root @ (block.values - self.centre[:, None])) ** 2, axis=0)
        return jnp.exp(-squared / 2)


def kernel_about(
    mixture: Mixture, noise: Array, found: ComponentTraits, slot: Array
) -> LocalKernel:
    """Return the kernel about the peak in `slot`. Known errors add `noise` to each covariance.

    Normals ripple where they tile a plateau, so one that surrounds the peak is made level.
    """
    observed = mixture.covariance + noise
    centre = mixture.loc[slot]
    covariance = _BANDWIDTH_SCALES**2 * observed[slot]
    root = inverse_root(covariance)

    # A normal's mean weight under a normal kernel has a closed form.
    joint = jax.vmap(inverse_root)(observed + covariance[None])
    apart = jnp.einsum("kab,kb->ka", joint, mixture.loc - centre[None])
    log_weight = log_diagonal(joint) - log_diagonal(root) - jnp.sum(apart**2, axis=1) / 2
    expected = mixture.mass * jnp.exp(log_weight)

    # Nothing is refitted unless the chosen component is itself a peak.
    is_refitted = mixture.normals & ~found.is_spike & found.is_peak[slot]
    is_flat = is_refitted & ~found.is_peak
    # The offset leads from the flat components' mean under the kernel to the peak, in its scales.
    shares = divide(jnp.where(is_flat, expected, 0), expected.sum(where=is_flat))
    offset = _BANDWIDTH_SCALES * root @ covariance @ jnp.einsum("k,kab,ka->b", shares, joint, apart)
    level = Level((shares > 0) & (offset @ offset < _CENTRED_SCALES**2), log_diagonal(root))
    # A level piece is as high as a normal with the kernel's covariance, so its mass equals its
    # weight under the kernel. With `expected` as its mass, it keeps the weight that it had.
    start = mixture._replace(mass=jnp.where(level.slots, expected, mixture.mass))
    is_refitted = is_refitted.at[slot].set(False)  # type: ignore[union-attr]
    return LocalKernel(
        slot=slot,
        centre=centre,
        root=root,
        level=level,
        is_refitted=is_refitted,
        start=start,
        expected=expected,
    )


class Held(NamedTuple):
    """What the local fit does not change, for each block of rows."""

    logs: Array  # (blocks, slots, rows): `log_joint` of the mixture that it starts from.
    weights: Array  # (blocks, rows): the kernel's weights.


def held_for(kernel: LocalKernel, rows: BlockedRows) -> Held:
    """Return the background's densities and the kernel's weights, which every step needs."""
    e_step = EStep(kernel.start, rows)

    def of_block(block: RowBlock) -> Held:
        # Only the E-step's distances are needed, since the level changes the densities.
        found = e_step(block)[0]
        terms = kernel.level.applied(found.squared, found.log_root)
        return Held(log_joint(kernel.start.mass, *terms, len(block.values)), kernel.weights(block))

    return jax.lax.map(of_block, rows.blocks)


def local_step(old: Mixture, rows: BlockedRows, kernel: LocalKernel, held: Held) -> Mixture:
    """Return the next step of EM: the peak on all rows, and other masses under the kernel."""
    slot = kernel.slot
    start = kernel.start
    peak = pick(old, slot[None])
    roots = jax.vmap(inverse_root)(peak.covariance)
    # The other components keep their shapes, so their held log-densities only shift with the mass.
    log_growth = jnp.log(jnp.where(kernel.is_refitted, divide(old.mass, start.mass), 1))

    def of_block(block: RowBlock, held: Held) -> tuple[Any, ...]:
        """Return each slot's weight under the kernel, and the peak's moments and scores."""
        found = distances(peak, roots, rows, block)
        # `peak` is a mixture of one slot, hence the indices 0 and `slot[None]`.
        own = log_normal(found.squared, found.log_root, len(block.values))[0]
        logs = held.logs + log_growth[:, None]
        logs = logs.at[slot].set(own + jnp.log(peak.mass[0]))  # type: ignore[union-attr]
        weight = posterior(logs)[0] * block.weight[None]
        in_peak = weight[slot[None]]
        sums = moments(in_peak, found.deviation, block)
        return weight @ held.weights, sums, scores(in_peak, found, rows, block)

    under_kernel, sums, score_sums = rows.total(of_block, held)
    peak = pick(m_step(peak, roots, sums, score_sums, rows), 0)
    # One row's worth of trust in the mixture steadies a component that hardly reaches the kernel.
    one_row = 1 / rows.size
    factor = jnp.where(
        kernel.is_refitted, (under_kernel + one_row) / (kernel.expected + one_row), 1
    )
    return start._replace(mass=start.mass * factor).with_component(slot, peak)
