"""One fit for each lane of an image or a stack.

A lane is the values along the chosen axes, at one index of the others. `fit_lanes` takes the whole
array, and gives one result whose leading axes are those others. The manual explains it in
docs/method.md, under "Many lanes".

A plan holds the checked options of the call.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpeak._data.checking.convert import on_host
from jaxpeak._data.checking.lanes import Lanes, as_lanes, remarks_on
from jaxpeak._data.checking.sample import as_sample
from jaxpeak._fit.near import fit_sample
from jaxpeak._fit.plan import Plan
from jaxpeak._results.finishing import marked_bad
from jaxpeak._runtime.arrays import Array, as_kind_of, is_traced, working_dtype
from jaxpeak._runtime.batching import stacked
from jaxpeak._runtime.status import held_warnings, warn

# A fit takes about this long on a small machine.
_SECONDS_PER_LANE = 0.012
# A caller who would wait longer than this is told of a faster way.
_PATIENCE_SECONDS = 60.0


def _fit_one(plan: Plan, lane: dict[str, Array]) -> Any:
    """Return the fit of one lane, whose arrays are named as the arguments of `fit` are."""
    sample = as_sample(lane["y"], lane.get("counts"), lane.get("weights"))
    return fit_sample(plan, sample, lane.get("censored"))


class _Reader:
    """A source of lanes that keeps at most two parts of a lazy array in memory.

    Several threads may call it, and they must ask for the lanes in about their order.
    """

    def __init__(self, lanes: Lanes) -> None:
        self.parts = lanes.loadable()
        self.lock = threading.Lock()
        self.starts = np.cumsum([0, *(part.number for part in self.parts)])
        self.held: dict[int, Lanes] = {}

    def __call__(self, index: int) -> dict[str, Array]:
        """Return the arrays of one lane, and load the part that holds it if need be."""
        which = int(np.searchsorted(self.starts, index, side="right")) - 1
        with self.lock:
            if which not in self.held:
                # Another thread may still need the part just before this one.
                self.held = {k: v for k, v in self.held.items() if k == which - 1}
                self.held[which] = self.parts[which].loaded()
            part = self.held[which]
        return part.lane(index - self.starts[which])


def _fit_concrete(plan: Plan, lanes: Lanes) -> Any:
    """Return the stacked fits of all lanes, with one warning for all that was doubtful."""
    read = _Reader(lanes)
    refusals = dict[int, ValueError]()
    missing = list[int]()

    def attempt(index: int) -> Any:
        """Return a lane's fit, or note why it was refused and return None."""
        lane = read(index)
        missing.append(int(np.sum(~np.isfinite(on_host(lane["y"])))))
        try:
            with held_warnings():
                return _fit_one(plan, lane)
        except ValueError as error:
            refusals[index] = error
            return None

    # The first lane that can be fitted shows the form of a result.
    for first in range(lanes.number):
        first_fit = attempt(first)
        if first_fit:
            break
    else:
        raise ValueError(f"No lane can be fitted. In the first: {refusals[0]}")
    seconds = lanes.number * _SECONDS_PER_LANE
    if seconds > _PATIENCE_SECONDS:
        warn(
            f"{lanes.number:,} lanes may take {seconds / 60:,.0f} min. For the densest normal peak "
            "of each, jaxpeak.peak_stats(y, axis) is hundreds of times faster."
        )
    # A refused lane gets a result of the same shape, blanked out, in which no values were used.
    bad_fit = marked_bad(dataclasses.replace(first_fit, n=0 * first_fit.n), np.False_)

    def fit_lane(index: int) -> Any:
        """Return a lane's result, without repeating the attempts above."""
        if index < first:  # It has been refused already.
            return bad_fit
        if index == first:
            return first_fit
        return attempt(index) or bad_fit

    results = stacked(fit_lane, lanes.number, "lane")
    remarks = remarks_on(results.status, sum(missing))
    if refusals:
        place = tuple(map(int, np.unravel_index(min(refusals), lanes.shape)))
        remarks.append(f"In lane {place}: {refusals[min(refusals)]}")
    if remarks:
        warn(" ".join(remarks))
    return results


def fit_lanes(plan_for: Callable[[np.dtype], Plan], axis: Any, y: Any, **alongside: Any) -> Any:
    """Return the fits of all lanes along `axis`, with the other axes leading.

    `plan_for` gives the plan for a precision, and `alongside` holds the counts, weights and
    censoring. A lane that cannot be fitted gets the status `BAD_INPUT`.
    """
    lanes = as_lanes(axis, y, **alongside)
    values = lanes.arrays["y"]
    plan = plan_for(working_dtype(values))
    if not lanes.shape:  # No other axes are left, so all values are one sample.
        return _fit_one(plan, {name: x.ravel() for name, x in lanes.arrays.items()})
    if is_traced(lanes.arrays, plan.em_options, plan.bounds, plan.resolution, plan.near):
        results = jax.vmap(lambda lane: _fit_one(plan, lane))(lanes.as_rows())
    else:
        results = as_kind_of(values, _fit_concrete(plan, lanes), plan.dtype)
    return jax.tree.map(lambda x: x.reshape(*lanes.shape, *x.shape[1:]), results)
