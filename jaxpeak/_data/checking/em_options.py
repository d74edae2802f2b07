"""The options that every estimator shares and that may be traced."""

from typing import Any, NamedTuple

import numpy as np

from jaxpeak._data.checking.convert import Unit
from jaxpeak._data.checking.options import MOST_ITERATIONS, positive_number, whole_number
from jaxpeak._family.family import Family
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import Array, namespace
from jaxpeak._numerics.optimiser import Optimiser
from jaxpeak._numerics.units import Frame

# The default tolerance is this power of the precision: 3e-6 in float32, 3e-13 in float64.
_TOL_POWER = 0.8


class EmOptions(NamedTuple):
    fixed: dict[str, Array]
    start: dict[str, Array]
    bandwidth: Array  # Zero if it was left out, so that giving one needs no other program.
    tol: Array
    max_iter: Array
    optimiser: Optimiser | None

    def bandwidth_or(self, default: Array) -> Array:
        """Return the caller's bandwidth, or `default` if there is none."""
        return namespace(self, default).where(self.bandwidth > 0, self.bandwidth, default)

    def standardised(self, spec: FamilySpec, frame: Frame, valid: Array) -> "EmOptions":
        """In standard units. Input that is not `valid` gets one iteration."""
        return self._replace(
            fixed=spec.standardise(self.fixed, frame),
            start=spec.standardise(self.start, frame),
            bandwidth=self.bandwidth / frame.scale,
            max_iter=namespace(valid).where(valid, self.max_iter, 1).astype("int32"),
        )


def check_em_options(
    spec: FamilySpec,
    family: Family,
    unit: Unit,
    dtype: np.dtype,
    bandwidth: Any,
    tol: Any,
    max_iter: Any,
    optimiser: Optimiser | None,
) -> tuple[EmOptions, Array]:
    """The options in the data's units, and whether they are valid."""
    max_iter = whole_number(max_iter, "max_iter", 1, MOST_ITERATIONS)
    bandwidth, valid_bandwidth = positive_number(bandwidth, "bandwidth", unit)
    tol = np.finfo(dtype).eps ** _TOL_POWER if tol is None else tol
    tol, valid_tol = positive_number(tol, "tol", or_zero=True)
    fixed, start = family.fixed, family.start
    valid = valid_bandwidth & valid_tol
    for name, value in (fixed | start).items():
        valid = valid & spec.ranges[spec.names.index(name)].contains(value)
    bandwidth = 0.0 if bandwidth is None else bandwidth
    return EmOptions(fixed, start, bandwidth, tol, max_iter, optimiser), valid
