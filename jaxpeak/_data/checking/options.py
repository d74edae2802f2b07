"""Check the keyword options of the estimators.

Each check takes what the user gave and returns it in a standard form, or raises an error that names
the option. A traced value cannot raise, so its check also returns whether it is valid. The manual
explains that rule in docs/code.md, under "Rules that the code relies on".
"""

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

# This is far more peaks than a fit needs. With more, a call would seem to hang.
MOST_PEAKS = 32
# This is far more iterations than a fit needs, and is a limit for the same reason.
MOST_ITERATIONS = 10_000_000
# The default tolerance is this power of the precision: 3e-6 in float32, 3e-13 in float64.
_TOL_POWER = 0.8


def whole_number(value: Any, name: str, low: int, high: int) -> int:
    """Return an integer option from `low` to `high`. It may fix shapes, so it cannot be traced."""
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
    """Return a scalar option as a float in `unit`. It may be traced."""
    try:
        number = None if value is None or isinstance(value, bool) else as_values(value, name, unit)
    except TypeError:
        number = None
    if number is None or number.ndim:
        raise TypeError(f"{name} must be one real number; got {value!r}.")
    if is_traced(number):
        return number.astype(float)
    # A NumPy scalar serves as an array without axes, although mypy does not count it as one.
    return np.float64(number)  # type: ignore[return-value]


def parameter_values(spec: FamilySpec, values: Mapping[str, Any], unit: Unit) -> dict[str, Array]:
    """Return a family's parameters as numbers, each in its own power of the sample's unit."""

    def own_unit(name: str) -> Unit:
        power = spec.role(name).power
        return unit**power if power and unit is not None else None

    return {name: real_number(value, name, own_unit(name)) for name, value in values.items()}


def check_family(family: Any, unit: Unit) -> tuple[FamilySpec, Family]:
    """Return the static part of the `family` option, and the family with checked values."""
    family = family if isinstance(family, Family) else Family(family)
    spec = spec_of(family.distribution, tuple(sorted(family.fixed)))
    for name, value in (family.fixed | family.start).items():
        if np.ndim(value):
            raise ValueError(f"The family's {name} must be one number; use jax.vmap for several.")
    fixed = parameter_values(spec, family.fixed, unit)
    start = parameter_values(spec, family.start, unit)
    for name, value in (fixed | start).items():
        allowed = spec.ranges[spec.names.index(name)]
        if not is_traced(value) and not allowed.contains(value):
            raise ValueError(f"The family's {name} must lie in {tuple(allowed)}; got {value}.")
    return spec, Family.tree_unflatten(family.distribution, (fixed, start))


def positive_number(
    value: Any, name: str, unit: Unit = None, *, or_zero: bool = False
) -> tuple[Array | None, Flag]:
    """Return an optional scalar that must be positive and finite, and whether it is valid."""
    if value is None:
        return None, True
    number = real_number(value, name, unit)
    is_large_enough = number >= 0 if or_zero else number > 0
    valid = is_large_enough & (number < np.inf)
    return number, require(valid, f"{name} must be positive and finite; got {value}.")


def check_bounds(bounds: Any, unit: Unit) -> tuple[Array | None, Flag]:
    """Return `bounds` as an array (2,), infinite at an open end, and whether it is valid."""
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
    """Return whether `value` is a PRNG key, typed or raw."""
    if not isinstance(value, jax.Array):
        return False
    raw = value.dtype == np.uint32 and value.shape == (2,)
    return raw or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_kernel(kernel: Any) -> str:
    """Return the name of the kernel, or raise if it is unknown."""
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, KERNELS))}; got {kernel!r}.")
    return kernel


def check_optimiser(optimiser: Any, name: str, like: np.ndarray | None = None) -> Optimiser:
    """Return a user's optax optimiser as an `Optimiser`, or raise if it is anything else.

    `like` has the shape and the type of the vector that it will move, if they are known.
    """
    # NumPyro's optimisers have the same two methods, with other arguments.
    from_numpyro = hasattr(optimiser, "get_params")
    if from_numpyro or not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        found = "one from numpyro.optim" if from_numpyro else repr(optimiser)
        raise TypeError(
            f"{name} must be an optax optimiser, such as optax.adam(0.05); got {found}."
        )
    return as_optimiser(optimiser, like)


def check_m_step(m_step: Any, like: np.ndarray | None = None) -> Optimiser | None:
    """Return the checked optimiser for the M-step, or None if the user gave none."""
    return m_step if m_step is None else check_optimiser(m_step, "m_step", like)


def with_defaults(
    options: dict[str, Any], model: Any, caller: str, *, without: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Return `options`, completed with the keyword defaults of the function `model`.

    `caller` names a function that shares those options, except the ones in `without`. Any other
    option is refused.
    """
    defaults = {name: value for name, value in model.__kwdefaults__.items() if name not in without}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{caller} has no option {name!r}; it takes {', '.join(defaults)}.")
    return defaults | options


# The options of the EM iteration.


class EmOptions(NamedTuple):
    """The options that every estimator shares and that may be traced."""

    fixed: dict[str, Array]  # The family's parameters that are held at a value.
    start: dict[str, Array]  # The starting values that were given for the others.
    bandwidth: Array  # Zero if it was left out, so that giving one needs no other program.
    tol: Array
    max_iter: Array
    optimiser: Optimiser | None

    def bandwidth_or(self, default: Array) -> Array:
        """Return the caller's bandwidth, or `default` if there is none."""
        return namespace(self, default).where(self.bandwidth > 0, self.bandwidth, default)

    def standardised(self, spec: FamilySpec, frame: Frame, valid: Flag) -> "EmOptions":
        """Return the options in standard units. Input that is not `valid` gets one iteration."""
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
) -> tuple[EmOptions, Flag]:
    """Return the options in the data's units, and whether they are valid."""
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
    options = EmOptions(
        fixed=fixed,
        start=start,
        bandwidth=bandwidth,
        tol=tol,
        max_iter=max_iter,
        optimiser=optimiser,
    )
    return options, valid
