"""How an estimator's loops and its differentiable report are joined into one program.

`batchable` gives a function the `vmap` that suits the device. Its second argument is the version of
that function to differentiate.

The manual explains it in docs/code.md, under "Rules that the code relies on".
"""

import functools
from collections.abc import Callable
from typing import Any

from jaxpeak._runtime.arrays import without_gradient
from jaxpeak._runtime.batching import batchable


def solve_and_report(
    solve: Callable[..., Any], report: Callable[..., Any], settings: Any, inputs: Any
) -> Any:
    """Return `report(settings, inputs, solve(settings, inputs))`, never differentiating `solve`.

    `report` gets `derivatives=True` only under differentiation, and then attaches those of the
    fixed point. So a plain call does not pay for compiling them.
    """
    solution = batchable(functools.partial(solve, settings))(without_gradient(inputs))
    plain = functools.partial(report, settings)
    with_derivatives = functools.partial(plain, derivatives=True)
    return batchable(plain, with_derivatives)(inputs, solution)
