"""The compiled parts: the search on a sample of the rows, and the final fit on all of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._multivariate.choice import Choice, matches
from jaxpeak._multivariate.em import em_step, run_em
from jaxpeak._multivariate.errors import standard_errors
from jaxpeak._multivariate.mixture import Mixture
from jaxpeak._multivariate.model import PEAK
from jaxpeak._multivariate.peaks import components_of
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

# The final fit's most steps. It begins near the answer if there are many rows, and then gets fewer.
_MOST_STEPS, _MOST_STEPS_ON_MANY = 1000, 60
# It ends at this power of the precision, 1e-5 in float32. If it runs out of steps first, the peak
# counts as settled once a step is under this share of a standard error.
_TOL_POWER, _SETTLED = 0.72, 0.02


class Settings(NamedTuple):
    """There is nothing to set."""

    is_built_in: bool = True


class Report(NamedTuple):
    """The errors are in the columns' units of spread, and all else in the frame."""

    peak: Mixture
    stderr: Mixture
    sensitivity: Mixture
    status: Array
    observed: Mixture
    intrinsic: Array
    is_peak: Array
    is_group: Array


@cached_program
def searched(settings: Settings, inputs: tuple[Rows, Choice]) -> Selection:
    def run(rows: Rows, choice: Choice) -> Selection:
        return select_mixture(search(rows), rows, choice)

    return batchable(run)(*constant(inputs))


def _solve(settings: Settings, inputs: tuple[Mixture, Rows]) -> tuple[Mixture, Array]:
    start, rows = inputs
    used = len(rows.blocks.weight) if rows.used is None else rows.used
    steps = jnp.clip(_MOST_STEPS * SEARCH_BLOCKS // used, _MOST_STEPS_ON_MANY, _MOST_STEPS)
    return run_em(start, rows, jnp.finfo(rows.size.dtype).eps ** _TOL_POWER, steps)


def _attach(
    settings: Settings,
    inputs: tuple[Mixture, Rows],
    solution: tuple[Mixture, Array],
    *,
    derivatives: bool = False,
) -> tuple[Mixture, Array]:
    (_, rows), (mixture, move) = inputs, solution
    if derivatives:
        mixture = differentiable(lambda mixture: em_step(mixture, rows), mixture, iterative_solve)
    return mixture, move


@cached_program
def refined(settings: Settings, inputs: tuple[Mixture, Rows]) -> tuple[Mixture, Array]:
    """The fixed point on all rows, and each slot's last move."""
    return solve_and_report(_solve, _attach, settings, inputs)


class Final(NamedTuple):
    mixture: Mixture
    move: Array
    selection: Selection
    sample: Rows
    size: Array  # Of all the rows.
    choice: Choice
    to_columns: Array


@cached_program
def reported(settings: Settings, final: Final) -> Report:
    mixture, move, selection, sample, size, choice, to_columns = final
    found, slot = components_of(mixture, sample), selection.slot
    errors = standard_errors(mixture, found.observed, slot, sample, to_columns)
    errors = jax.tree.map(lambda x: x * jnp.sqrt(sample.size / size), errors)
    peak = pick(mixture, slot)
    rounding = jnp.where(found.is_spike[slot], 0, found.rounding[slot])
    peak = peak._replace(covariance=peak.covariance - rounding)
    in_spikes = jnp.where(found.is_spike, mixture.mass, 0).sum()
    is_matched = matches(found, choice, size).at[slot].set(False).any()
    status = first_that_holds(
        (~(peak.mass > 0) | ~jnp.isfinite(move[slot]), Status.COLLAPSED),
        (in_spikes >= peak.mass, Status.SPIKE),
        (~found.is_peak[slot] | selection.is_denied, Status.NO_PEAK),
        (selection.is_contradicted | is_matched, Status.AMBIGUOUS),
        (move[slot] * jnp.sqrt(size) > _SETTLED, Status.MAX_ITER),
    )
    order = jnp.arange(len(mixture.mass)).at[slot].set(PEAK).at[PEAK].set(slot)
    model = (
        found.observed._replace(mass=mixture.mass, loc=mixture.loc),
        mixture.covariance,
        found.is_peak,
        found.is_candidate | found.is_spike,
    )
    moves = sensitivity(mixture, found, selection, sample, to_columns)
    return Report(peak, errors, moves, unless_broken(status, *peak, *errors), *pick(model, order))
