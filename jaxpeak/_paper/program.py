"""The compiled programs: a fit on the binned observations, and another if that will not do.

`answer` takes the settings and the standardised inputs, and returns an `Answer`. A fit is
"faithful" if the binning did it no harm. The manual explains it in docs/paper.md, under "The
algorithms".
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._paper.algorithms import Stages
from jaxpeak._paper.report import report
from jaxpeak._paper.solve import PaperInputs, PaperSettings, solve
from jaxpeak._results.answer import Answer
from jaxpeak._runtime.arrays import Array, is_traced, select, without_gradient
from jaxpeak._runtime.batching import batchable
from jaxpeak._runtime.compiled import cached_program
from jaxpeak._runtime.devices import on_same_devices

# This many binned rows of a batch go in lockstep. More would share more overhead, and wait longer.
_LANES = 16


@cached_program
def _attempt(settings: PaperSettings, inputs: PaperInputs) -> tuple[Answer, Array]:
    """Return the answer, and whether it is faithful to the one on the observations."""
    lanes = _LANES if settings.coarse_size else None
    solver = batchable(functools.partial(solve, settings), lanes=lanes)
    stages, faithful = solver(without_gradient(inputs))
    # An answer that is thrown away may be NaN, which must not reach the derivatives.
    inputs = select(faithful, inputs, without_gradient(inputs))
    scanned = functools.partial(report, settings)
    reporter = batchable(scanned, functools.partial(scanned, unrolled=True), lanes=lanes)
    return reporter(inputs, stages), faithful


@functools.partial(jax.jit, static_argnums=0)
def _unless_faithful(
    unbinned: PaperSettings, inputs: PaperInputs, found: Answer, faithful: Array
) -> Answer:
    """Return `found` if it is faithful, and otherwise the fit without binning.

    This is the choice at the end of `answer`, for when `faithful` is traced.
    """
    again = jax.jit(lambda inputs: on_same_devices(solve(unbinned, inputs)[0]))

    def solve_again(inputs: PaperInputs, faithful: Array) -> Stages:
        """Return the stages without binning, or zeros if they will not be used."""
        unused = jax.tree.map(jnp.zeros_like, again.eval_shape(inputs))
        return jax.lax.cond(faithful, lambda _: on_same_devices(unused, faithful), again, inputs)

    def one_report(inputs: PaperInputs, stages: Stages, found: Answer, faithful: Array) -> Answer:
        """Return the answer that applies, and compute no other."""
        return jax.lax.cond(
            faithful, lambda: found, lambda: on_same_devices(report(unbinned, inputs, stages))
        )

    def both_reports(inputs: PaperInputs, stages: Stages, found: Answer, faithful: Array) -> Answer:
        """Return the same without a `cond`, whose derivative JAX cannot batch in `shard_map`."""
        inputs = select(faithful, without_gradient(inputs), inputs)
        return select(faithful, found, report(unbinned, inputs, stages, unrolled=True))

    stages = batchable(solve_again, lanes=1)(without_gradient(inputs), faithful)
    return batchable(one_report, both_reports, lanes=1)(inputs, stages, found, faithful)


def answer(settings: PaperSettings, inputs: PaperInputs) -> Answer:
    """Return the fit on the binned observations or, where that will not do, without binning."""
    found, faithful = _attempt(settings, inputs)
    if not settings.coarse_size:
        return found
    unbinned = settings._replace(coarse_size=0)
    if is_traced(faithful):
        return _unless_faithful(unbinned, inputs, found, faithful)
    if np.asarray(faithful):
        return found
    found, _ = _attempt(unbinned, inputs)
    return found
