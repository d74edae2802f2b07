"""The compiled stages: the search on a sample of the rows, and the final fits on all of them.

They run in the order `searched`, `refined`, `assessed` and `reported`. The first takes rows in
blocks, and the last gives a `Report` of the peak in the whitened frame. The manual explains them in
docs/multivariate.md, under "Method".

A slot is the place of one component in a mixture. The frame is the coordinates of the fit, in which
the rows are centred and whitened. A column's spread is its median absolute deviation. The
sensitivity is how far an estimate could move under other models that fit about as well. A spike is
a component with no width beyond that of its tied values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.em import em_step, run_em
from jaxpeak._multivariate.errors import sensitivity, standard_errors
from jaxpeak._multivariate.local import LocalKernel, held_for, kernel_about, local_step
from jaxpeak._multivariate.mixture import Level, Mixture
from jaxpeak._multivariate.model import PEAK, Slots
from jaxpeak._multivariate.peaks import (
    ComponentTraits,
    PeakRequest,
    SelectedMixture,
    components_of,
    has_heavy_tails,
    matches,
    select_mixture,
)
from jaxpeak._multivariate.rows import SEARCH_BLOCKS, BlockedRows
from jaxpeak._multivariate.search import search
from jaxpeak._numerics.implicit import differentiable, iterative_solve
from jaxpeak._numerics.loop import first_that_holds, unless_broken
from jaxpeak._runtime.arrays import Array, pick, without_gradient
from jaxpeak._runtime.batching import batchable
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.estimator import solve_and_report
from jaxpeak._runtime.status import Status

# A final fit gets at most this many steps.
_MOST_STEPS = 1000
# With many rows it begins near the answer, so it gets fewer steps, down to this many.
_MOST_STEPS_ON_MANY = 60
# It ends when a step is under this power of the machine precision, which is 1e-5 in float32.
_TOL_POWER = 0.72
# If it runs out of steps first, the peak counts as settled once a step is under this share of a
# standard error.
_SETTLED_STDERRS = 0.02


class MultivariateSettings(NamedTuple):
    """The static settings that `cached_program` asks for. These programs have nothing to set."""

    is_built_in: bool = True  # They hold no code of the user's, so they may be kept on disk.


class Assessment(NamedTuple):
    """What is known of the mixture's peak. The errors are in the columns' units of spread."""

    found: ComponentTraits
    noise: Array  # What known errors add to the covariances.
    kernel: LocalKernel
    stderr: Mixture
    sensitivity: Mixture
    status: Array
    has_heavy_tails: Array


class Report(NamedTuple):
    """The fitted peak with its errors, its status and the components around it."""

    peak: Mixture  # It is in the whitened frame, while its errors are in units of spread.
    stderr: Mixture
    sensitivity: Mixture
    status: Array
    slots: Slots
    level: Level
    has_heavy_tails: Array


@cached_program
def searched(
    settings: MultivariateSettings, inputs: tuple[BlockedRows, PeakRequest]
) -> SelectedMixture:
    """Return the mixture that the search selects on a sample of the rows, with its peak."""

    def run(rows: BlockedRows, choice: PeakRequest) -> SelectedMixture:
        return select_mixture(search(rows), rows, choice)

    return batchable(run)(*without_gradient(inputs))


def _most_steps(rows: BlockedRows) -> Array:
    """Return the limit on a final fit's steps, which falls as the rows grow in number."""
    used = len(rows.blocks.weight) if rows.used is None else rows.used
    return jnp.clip(_MOST_STEPS * SEARCH_BLOCKS // used, _MOST_STEPS_ON_MANY, _MOST_STEPS)


def _fixed_point(
    step: Callable[..., Mixture], start: Mixture, steps: Array, rows: BlockedRows, *given: Any
) -> tuple[Mixture, Array]:
    """Return the fixed point of `step(mixture, rows, *given)`, and each slot's last move.

    The fixed point has derivatives by the implicit function theorem, not through the loop.
    """

    # `solve_and_report` passes settings first, and there are none. It runs `solve` without
    # derivatives, and asks `attach` to add them only under differentiation.
    def solve(_: None, inputs: Any) -> tuple[Mixture, Array]:
        start, steps, rows, given = inputs
        tol = jnp.finfo(rows.size.dtype).eps ** _TOL_POWER
        return run_em(lambda old: step(old, rows, *given), start, tol, steps)

    def attach(_: None, inputs: Any, solution: Any, *, derivatives: bool = False) -> Any:
        _start, _steps, rows, given = inputs
        mixture, move = solution
        if derivatives:
            mixture = differentiable(lambda old: step(old, rows, *given), mixture, iterative_solve)
        return mixture, move

    return solve_and_report(solve, attach, None, (start, steps, rows, given))


@cached_program
def refined(
    settings: MultivariateSettings, inputs: tuple[Mixture, BlockedRows]
) -> tuple[Mixture, Array]:
    """Return the mixture as fitted to all rows, and each slot's last move."""
    start, rows = inputs
    return _fixed_point(em_step, start, _most_steps(rows), rows)


class Refined(NamedTuple):
    """The mixture as fitted to all rows, with what `assessed` needs to judge it."""

    mixture: Mixture
    selection: SelectedMixture
    sample: BlockedRows
    size: Array  # The effective size of all the rows, not of the sample.
    choice: PeakRequest
    to_columns: Array  # (d, d), from the frame to the columns' units of spread.


@cached_program
def assessed(settings: MultivariateSettings, inputs: Refined) -> Assessment:
    """Return the peak's errors, and the doubts about its choice."""
    mixture, selection, sample, size, choice, to_columns = inputs
    found = components_of(mixture, sample)
    slot = selection.slot
    errors = standard_errors(mixture, found.observed, slot, sample, to_columns)
    # The errors were found on the sample, so they are scaled to the size of all the rows.
    errors = jax.tree.map(lambda x: x * jnp.sqrt(sample.size / size), errors)
    noise = found.observed.covariance - mixture.covariance
    if sample.blocks.noise is None:  # The difference is then the sample's chance alone.
        noise = jnp.zeros_like(noise)
    in_spikes = jnp.where(found.is_spike, mixture.mass, 0).sum()
    # Another peak is a match if it is nearly as heavy, or as tall, as the chosen one.
    is_matched = matches(found, choice, size).at[slot].set(False).any()
    status = first_that_holds(
        (in_spikes >= mixture.mass[slot], Status.SPIKE),
        # A mixture that fits about as well denies the peak if it has a flat group instead, and
        # contradicts it if it has another peak.
        (~found.is_peak[slot] | selection.is_denied, Status.NO_PEAK),
        (selection.is_contradicted | is_matched, Status.AMBIGUOUS),
    )
    return Assessment(
        found=found,
        noise=noise,
        kernel=kernel_about(mixture, noise, found, slot),
        stderr=errors,
        sensitivity=sensitivity(mixture, found, selection, sample, to_columns),
        status=status,
        has_heavy_tails=has_heavy_tails(*without_gradient((pick(mixture, slot[None]), sample))),
    )


@cached_program
def reported(
    settings: MultivariateSettings, inputs: tuple[Mixture, Array, Assessment, BlockedRows]
) -> Report:
    """Return the peak of the local fit on all rows. Only the last fit has to settle."""
    mixture, mixture_move, assessment, rows = inputs
    found = assessment.found
    kernel = assessment.kernel
    slot = kernel.slot
    # With no background to refit, the mixture's was the last fit, and one step reads its peak.
    refits = kernel.is_refitted.any()
    steps = jnp.where(refits, _most_steps(rows), 1)
    local, move = _fixed_point(
        local_step, kernel.start, steps, rows, kernel, held_for(kernel, rows)
    )
    move = jnp.where(refits, move, mixture_move)
    peak = pick(local, slot)
    # Take out the variance that rounding and the spreading of ties added. A spike has no other.
    rounding = jnp.where(found.is_spike[slot], 0, found.rounding[slot])
    peak = peak._replace(covariance=peak.covariance - rounding)

    is_lost = ~(peak.mass > 0) | ~jnp.isfinite(move[slot])
    # A move is in standard errors of a single row, which the root turns into those of all rows.
    is_moving = move[slot] * jnp.sqrt(rows.size) > _SETTLED_STDERRS
    status = first_that_holds((is_lost, Status.COLLAPSED), (is_moving, Status.MAX_ITER))
    status = jnp.where(assessment.status == Status.CONVERGED.value, status, assessment.status)

    mass = mixture.mass.at[slot].set(peak.mass)  # type: ignore[union-attr]
    slots = Slots(
        observed=Mixture(mass, local.loc, local.covariance + assessment.noise),
        intrinsic=local.covariance,
        local_mass=local.mass,
        is_peak=found.is_peak,
        is_group=found.is_candidate | found.is_spike,
    )
    # Swap the peak into the slot in which a result expects it.
    order = jnp.arange(len(mass)).at[slot].set(PEAK).at[PEAK].set(slot)
    return Report(
        peak=peak,
        stderr=assessment.stderr,
        sensitivity=assessment.sensitivity,
        status=unless_broken(status, *peak, *assessment.stderr),
        slots=pick(slots, order),
        level=kernel.level._replace(slots=kernel.level.slots[order]),
        has_heavy_tails=assessment.has_heavy_tails,
    )
