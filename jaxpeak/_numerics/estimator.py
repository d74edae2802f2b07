"""How an estimator's loops and its differentiable report are joined into one program."""

import functools
from collections.abc import Callable
from typing import Any

from jaxpeak._numerics.arrays import constant
from jaxpeak._numerics.batching import batchable


def solve_and_report(
    solve: Callable[..., Any], report: Callable[..., Any], settings: Any, inputs: Any
) -> Any:
    """`report(settings, inputs, solve(settings, inputs))`, without differentiating the loops.

    `report` gets `derivatives=True` only under differentiation, and then attaches those of the
    fixed point. So a plain call does not pay for compiling them.
    """
    solution = batchable(functools.partial(solve, settings))(constant(inputs))
    plain = functools.partial(report, settings)
    return batchable(plain, functools.partial(plain, derivatives=True))(inputs, solution)
