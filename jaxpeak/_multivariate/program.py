"""The compiled parts: the search on a sample of the rows, and the final fits on all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.choice import Choice, matches
from jaxpeak._multivariate.em import em_step, run_em
from jaxpeak._multivariate.errors import standard_errors
from jaxpeak._multivariate.local import Kernel, kernel_about, local_step
from jaxpeak._multivariate.mixture import Level, Mixture
from jaxpeak._multivariate.model import PEAK, Slots
from jaxpeak._multivariate.peaks import Components, components_of
from jaxpeak._multivariate.rows import SEARCH_BLOCKS, Rows
from jaxpeak._multivariate.search import search
from jaxpeak._multivariate.selection import Selection, select_mixture
from jaxpeak._multivariate.sensitivity import sensitivity
from jaxpeak._numerics.arrays import Array, constant, pick
from jaxpeak._numerics.batching import batchable
from jaxpeak._numerics.compiled import cached_program
from jaxpeak._numerics.estimator import solve_and_report
from jaxpeak._numerics.implicit import differentiable, iterative_solve
from jaxpeak._numerics.loop import first_that_holds, unless_broken
from jaxpeak._numerics.status import Status

# A final fit's most steps. It begins near the answer if there are many rows, and then gets fewer.
_MOST_STEPS, _MOST_STEPS_ON_MANY = 1000, 60
# It ends at this power of the precision, 1e-5 in float32. If it runs out of steps first, the peak
# counts as settled once a step is under this share of a standard error.
_TOL_POWER, _SETTLED = 0.72, 0.02


class Settings(NamedTuple):
    """There is nothing to set."""

    is_built_in: bool = True


class Assessment(NamedTuple):
    """Of the mixture. The errors are in the columns' units of spread."""

    found: Components
    noise: Array  # What known errors add to the covariances.
    kernel: Kernel
    stderr: Mixture
    sensitivity: Mixture
    status: Array


class Report(NamedTuple):
    peak: Mixture  # In the frame.
    stderr: Mixture
    sensitivity: Mixture
    status: Array
    slots: Slots
    level: Level


@cached_program
def searched(settings: Settings, inputs: tuple[Rows, Choice]) -> Selection:
    def run(rows: Rows, choice: Choice) -> Selection:
        return select_mixture(search(rows), rows, choice)

    return batchable(run)(*constant(inputs))


def _fixed_point(
    step: Callable[..., Mixture], start: Mixture, rows: Rows, *given: Any
) -> tuple[Mixture, Array]:
    """Of `step(mixture, rows, *given)`, with its derivatives; and each slot's last move."""

    def solve(_: None, inputs: Any) -> tuple[Mixture, Array]:
        start, rows, given = inputs
        used = len(rows.blocks.weight) if rows.used is None else rows.used
        steps = jnp.clip(_MOST_STEPS * SEARCH_BLOCKS // used, _MOST_STEPS_ON_MANY, _MOST_STEPS)
        tol = jnp.finfo(rows.size.dtype).eps ** _TOL_POWER
        return run_em(lambda old: step(old, rows, *given), start, tol, steps)

    def attach(_: None, inputs: Any, solution: Any, *, derivatives: bool = False) -> Any:
        (_start, rows, given), (mixture, move) = inputs, solution
        if derivatives:
            mixture = differentiable(lambda old: step(old, rows, *given), mixture, iterative_solve)
        return mixture, move

    return solve_and_report(solve, attach, None, (start, rows, given))


@cached_program
def refined(settings: Settings, inputs: tuple[Mixture, Rows]) -> tuple[Mixture, Array]:
    """The mixture on all rows, and each slot's last move."""
    return _fixed_point(em_step, *inputs)


class Refined(NamedTuple):
    mixture: Mixture
    move: Array
    selection: Selection
    sample: Rows
    size: Array  # Of all the rows.
    choice: Choice
    to_columns: Array


@cached_program
def assessed(settings: Settings, inputs: Refined) -> Assessment:
    mixture, move, selection, sample, size, choice, to_columns = inputs
    found, slot = components_of(mixture, sample), selection.slot
    errors = standard_errors(mixture, found.observed, slot, sample, to_columns)
    errors = jax.tree.map(lambda x: x * jnp.sqrt(sample.size / size), errors)
    noise = found.observed.covariance - mixture.covariance
    if sample.blocks.noise is None:  # The difference is then the sample's chance alone.
        noise = jnp.zeros_like(noise)
    kernel = kernel_about(mixture._replace(covariance=mixture.covariance + noise), found, slot)
    in_spikes = jnp.where(found.is_spike, mixture.mass, 0).sum()
    is_matched = matches(found, choice, size).at[slot].set(False).any()
    status = first_that_holds(
        (~(mixture.mass[slot] > 0) | ~jnp.isfinite(move[slot]), Status.COLLAPSED),
        (in_spikes >= mixture.mass[slot], Status.SPIKE),
        (~found.is_peak[slot] | selection.is_denied, Status.NO_PEAK),
        (selection.is_contradicted | is_matched, Status.AMBIGUOUS),
        # The pieces of a plateau creep for long, which does not matter once it is made level.
        ((move[slot] * jnp.sqrt(size) > _SETTLED) & ~kernel.level.slots.any(), Status.MAX_ITER),
    )
    moves = sensitivity(mixture, found, selection, sample, to_columns)
    return Assessment(found, noise, kernel, errors, moves, unless_broken(status, *errors))


@cached_program
def reported(settings: Settings, inputs: tuple[Mixture, Assessment, Rows]) -> Report:
    """The peak of the local fit, on all rows."""
    mixture, (found, noise, kernel, stderr, moves, status), rows = inputs
    start, slot = mixture._replace(mass=kernel.mass), kernel.slot
    local, move = _fixed_point(local_step, start, rows, start, kernel)
    peak = pick(local, slot)
    rounding = jnp.where(found.is_spike[slot], 0, found.rounding[slot])
    peak = peak._replace(covariance=peak.covariance - rounding)
    of_local = first_that_holds(
        (~(peak.mass > 0) | ~jnp.isfinite(move[slot]), Status.COLLAPSED),
        (move[slot] * jnp.sqrt(rows.size) > _SETTLED, Status.MAX_ITER),
    )
    status = jnp.where(status == Status.CONVERGED.value, of_local, status)
    slots = Slots(
        Mixture(mixture.mass.at[slot].set(peak.mass), local.loc, local.covariance + noise),
        local.covariance,
        local.mass,
        found.is_peak,
        found.is_candidate | found.is_spike,
    )
    order = jnp.arange(len(mixture.mass)).at[slot].set(PEAK).at[PEAK].set(slot)
    level = kernel.level._replace(slots=kernel.level.slots[order])
    return Report(peak, stderr, moves, unless_broken(status, *peak), pick(slots, order), level)
