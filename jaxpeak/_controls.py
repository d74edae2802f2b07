"""The options that every estimator shares and that may be traced."""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak import _options
from jaxpeak._arrays import Array, namespace
from jaxpeak._family import Family
from jaxpeak._shape import Shape
from jaxpeak._units import Frame


class Controls(NamedTuple):
    fixed: dict[str, Array]
    start: dict[str, Array]
    bandwidth: Array | None
    tol: Array
    max_iter: Array

    def standardised(self, shape: Shape, frame: Frame, valid: Array) -> "Controls":
        """In standard units. Input that is not `valid` gets one iteration."""
        return Controls(
            fixed=shape.standardise(self.fixed, frame),
            start=shape.standardise(self.start, frame),
            bandwidth=None if self.bandwidth is None else self.bandwidth / frame.scale,
            tol=self.tol,
            max_iter=namespace(valid).where(valid, self.max_iter, 1).astype("int32"),
        )


def check_controls(
    shape: Shape, family: Family, dtype: np.dtype, bandwidth: Any, tol: Any, max_iter: Any
) -> tuple[Controls, Array]:
    """The controls in the data's units, and whether they are valid."""
    max_iter = _options.whole_number(max_iter, "max_iter", 1, _options.MOST_ITERATIONS)
    bandwidth, valid_bandwidth = _options.positive_number(bandwidth, "bandwidth")
    # The default is as tight as the precision allows: 3e-6 in float32, 3e-13 in float64.
    tol = np.finfo(dtype).eps ** 0.8 if tol is None else tol
    tol, valid_tol = _options.positive_number(tol, "tol", or_zero=True)
    fixed, start = _options.real_numbers(family.fixed), _options.real_numbers(family.start)
    valid = valid_bandwidth & valid_tol
    for name, value in (fixed | start).items():
        valid = valid & shape.ranges[shape.names.index(name)].contains(value)
    return Controls(fixed, start, bandwidth, tol, max_iter), valid
