"""Checks of the keyword options, and the limits on them."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import Unit, as_values
from jaxpeak._data.checking.sample import require
from jaxpeak._family.family import Family
from jaxpeak._family.probe import spec_of
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.optimiser import Optimiser, as_optimiser
from jaxpeak._numerics.units import Frame
from jaxpeak._plugin.kde import KERNELS
from jaxpeak._runtime.arrays import Array, Flag, is_traced, namespace

# Checks of the keyword options, and the limits on them.

# Limits, each far above what a fit needs. Beyond them, a call would seem to hang.
MOST_PEAKS = 32
MOST_ITERATIONS = 10_000_000


def whole_number(value: Any, name: str, low: int, high: int) -> int:
    """An option that fixes the shapes of arrays."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: bind it with functools.partial before jit.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}.") from None
    if not low <= number <= high:
        raise ValueError(f"{name} must be between {low} and {high:,}; got {number:,}.")
    return number


def real_number(value: Any, name: str, unit: Unit = None) -> Array:
    """A scalar option in `unit`, which may be traced."""
    try:
        number = None if value is None or isinstance(value, bool) else as_values(value, name, unit)
    except TypeError:
        number = None
    if number is None or number.ndim:
        raise TypeError(f"{name} must be one real number; got {value!r}.")
    return number.astype(float) if is_traced(number) else np.float64(number)


def parameter_values(spec: FamilySpec, values: Mapping[str, Any], unit: Unit) -> dict[str, Array]:
    """A family's parameters, each in its own power of the sample's unit."""

    def own_unit(name: str) -> Unit:
        power = spec.role(name).power
        return unit**power if power and unit is not None else None

    return {name: real_number(value, name, own_unit(name)) for name, value in values.items()}


def check_family(family: Any, unit: Unit) -> tuple[FamilySpec, Family]:
    """Split the `family` option into its static part and its checked values."""
    family = family if isinstance(family, Family) else Family(family)
    spec = spec_of(family.distribution, tuple(sorted(family.fixed)))
    for name, value in (family.fixed | family.start).items():
        if np.ndim(value):
            raise ValueError(f"The family's {name} must be one number; use jax.vmap for several.")
    fixed, start = (parameter_values(spec, x, unit) for x in (family.fixed, family.start))
    for name, value in (fixed | start).items():
        allowed = spec.ranges[spec.names.index(name)]
        if not is_traced(value) and not allowed.contains(value):
            raise ValueError(f"The family's {name} must lie in {tuple(allowed)}; got {value}.")
    return spec, Family.tree_unflatten(family.distribution, (fixed, start))


def positive_number(
    value: Any, name: str, unit: Unit = None, *, or_zero: bool = False
) -> tuple[Array | None, Array]:
    """An optional positive scalar, and whether it is valid."""
    if value is None:
        return None, True
    number = real_number(value, name, unit)
    valid = ((number >= 0) if or_zero else (number > 0)) & (number < np.inf)
    return number, require(valid, f"{name} must be positive and finite; got {value}.")


def check_bounds(bounds: Any, unit: Unit) -> tuple[Array | None, Array]:
    """`bounds` as an array, with an infinity for None, and whether it is valid."""
    if bounds is None:
        return None, True
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), either may be None; got {bounds!r}.")
    low, high = (
        real_number(default if bound is None else bound, "each of the bounds", unit)
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    valid = require(low < high, f"bounds must be (low, high) with low < high; got {bounds}.")
    return namespace(low, high).stack([low, high]), valid


def is_key(value: Any) -> bool:
    """Whether `value` is a PRNG key, typed or raw."""
    if not isinstance(value, jax.Array):
        return False
    raw = value.dtype == np.uint32 and value.shape == (2,)
    return raw or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_kernel(kernel: Any) -> str:
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, KERNELS))}; got {kernel!r}.")
    return kernel


def check_optimiser(optimiser: Any, name: str, like: np.ndarray | None = None) -> Optimiser:
    """`like` has the shape and the type of the vector that it will move, if they are known."""
    # NumPyro's optimisers have the same two methods, with other arguments.
    from_numpyro = hasattr(optimiser, "get_params")
    if from_numpyro or not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        found = "one from numpyro.optim" if from_numpyro else repr(optimiser)
        raise TypeError(
            f"{name} must be an optax optimiser, such as optax.adam(0.05); got {found}."
        )
    return as_optimiser(optimiser, like)


def check_m_step(m_step: Any, like: np.ndarray | None = None) -> Optimiser | None:
    return m_step if m_step is None else check_optimiser(m_step, "m_step", like)


def with_defaults(
    options: dict[str, Any], model: Any, caller: str, *, without: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Complete the keywords of a function that shares the options of `model`."""
    defaults = {name: value for name, value in model.__kwdefaults__.items() if name not in without}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{caller} has no option {name!r}; it takes {', '.join(defaults)}.")
    return defaults | options


# The options that every estimator shares and that may be traced.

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

    def standardised(self, spec: FamilySpec, frame: Frame, valid: Flag) -> "EmOptions":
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
    fixed = family.fixed
    start = family.start
    valid = valid_bandwidth & valid_tol
    for name, value in (fixed | start).items():
        valid = valid & spec.ranges[spec.names.index(name)].contains(value)
    bandwidth = 0.0 if bandwidth is None else bandwidth
    return EmOptions(fixed, start, bandwidth, tol, max_iter, optimiser), valid
