"""Learn a family's support and units by probing it, or say why it cannot be used.

`spec_of` takes a NumPyro class, and gives its `FamilySpec` or raises `TypeError`. The manual
explains it in docs/method.md, under "Families".

A parameter's role says how it changes when the data are shifted or stretched. A frame is one such
shift and stretch, and `theta` is the vector of unconstrained parameters.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from jaxpeak._family.family import parameter_names
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame, Interval, Role
from jaxpeak._runtime.arrays import Array, usual_promotion
from jaxpeak._runtime.user_code import fingerprint_of

# When the data are stretched, a parameter may stay as it is, follow a power of the stretch, or move
# by its logarithm. These guesses are tried in order.
_ROLES = (Role(), Role(1), Role(-1), Role(logarithmic=True), Role(2), Role(-2))
# Every combination of roles is tried, so families with more parameters keep the data's units.
_MOST_PROBED = 5
# A wrong guess at the roles misses the log-density by about 0.1; float32 round-off by 1e-5.
_PROBE_TOLERANCE = 1e-3

NORMAL = FamilySpec(
    distribution=dist.Normal,
    names=("loc", "scale"),
    ranges=(Interval(), Interval(0.0)),
    roles=(Role(1, shifts=True), Role(1)),
)

# What each of the user's classes computed when it was first probed.
_first_digests: dict[tuple[Any, tuple[str, ...]], bytes] = {}


def spec_of(distribution: Any, fixed: tuple[str, ...] = ()) -> FamilySpec:
    """Return all that is static about a NumPyro class, with the parameters in `fixed` held."""
    # The first probe is cached without a digest, which is a hash of what the class computes.
    spec = _probed(distribution, fixed, None)
    if spec.is_built_in:
        return spec
    digest = _fingerprint_of(spec)
    # A class that reads a changed variable may have other units, too.
    if _first_digests.setdefault((distribution, fixed), digest) != digest:
        spec = _probed(distribution, fixed, digest)
    return dataclasses.replace(spec, digest=digest)


def _fingerprint_of(spec: FamilySpec) -> bytes:
    """Return a name for all that jaxpeak may ask of a user's class, as it is now."""

    def everything(params: dict[str, Array], y: Array) -> list[Any]:
        found = [spec.log_prob(params, y), jax.jacfwd(spec.log_prob, (0, 1))(params, y)]
        for method in "cdf", "icdf":
            with contextlib.suppress(Exception):  # A fit needs neither, so it may lack them.
                found.append(getattr(spec.build(params), method)(y))
        return found

    dtype = jax.dtypes.canonicalize_dtype(float)
    # The class is only traced, so the ones give no more than shapes and types.
    params = dict.fromkeys(spec.names, np.ones((), dtype))
    return fingerprint_of(everything, params, np.ones(1, dtype))


@functools.cache
def _probed(distribution: Any, fixed: tuple[str, ...], digest: bytes | None) -> FamilySpec:
    """Return the class's spec. The `digest` only tells its versions apart in this cache."""
    if distribution is dist.Normal:
        return dataclasses.replace(NORMAL, fixed=fixed)
    # A new thread is outside any JAX trace that the caller is in, so probes give real numbers.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_inspect, distribution, fixed).result()


def _interval(constraint: Any) -> Interval:
    """Return the bounds of a NumPyro constraint, which are infinite where it has none."""
    low = getattr(constraint, "lower_bound", -math.inf)
    return Interval(float(low), float(getattr(constraint, "upper_bound", math.inf)))


@usual_promotion()
def _inspect(distribution: Any, fixed: tuple[str, ...]) -> FamilySpec:
    """Return the class's spec. Raise `TypeError` with the reason if it cannot be a family."""
    names = parameter_names(distribution)
    refusal = f"{distribution.__name__} cannot be a family:"
    declared = distribution.support
    may_move = constraints.is_dependent(declared) or not isinstance(
        declared, constraints.Constraint
    )
    if not may_move:
        _check_support(declared, refusal)
    for name in names:
        constraint = distribution.arg_constraints[name]
        if constraints.is_dependent(constraint):
            raise TypeError(f"{refusal} the range of {name} depends on its other parameters.")
        if constraint.is_discrete:
            raise TypeError(f"{refusal} its parameter {name} is discrete.")
        if constraint.event_dim:
            raise TypeError(f"{refusal} it is multivariate, with a vector parameter {name}.")
    ranges = tuple(_interval(distribution.arg_constraints[name]) for name in names)
    spec = FamilySpec(distribution, names, ranges, roles=(Role(),) * len(names), fixed=fixed)

    theta = jnp.linspace(0.3, 0.7, len(names))  # Any values that no symmetry singles out.
    support = distribution(**spec.constrain(theta)).support
    _check_support(support, refusal)

    def moves_support(index: int) -> bool:
        nudged = distribution(**spec.constrain(theta.at[index].add(0.1)))
        return _interval(nudged.support) != _interval(support)

    movers = [name for i, name in enumerate(names) if may_move and moves_support(i)]
    loose = [name for name in movers if name not in fixed]
    if loose:
        raise TypeError(
            f"{refusal} its support moves with {loose[0]}, so the likelihood has no smooth "
            f"maximum. Hold it fixed: Family({distribution.__name__}, {loose[0]}=...)."
        )
    # A support that moves with a fixed parameter is not static, so `log_prob` checks it instead.
    spec = dataclasses.replace(spec, support=Interval() if movers else _interval(support))
    # The roles are tested at five arbitrary points inside the support.
    y = biject_to(support)(jnp.linspace(-0.8, 1.3, 5))
    return dataclasses.replace(spec, roles=_find_roles(spec, spec.constrain(theta), y))


def _check_support(support: Any, refusal: str) -> None:
    """Raise `TypeError` unless the support is a continuous stretch of the line."""
    if support.is_discrete:
        raise TypeError(f"{refusal} it is discrete, and the peak must be continuous.")
    if support is constraints.circular:
        raise TypeError(
            f"{refusal} it is circular, and the background lies on a line. Rotate the angles so "
            "that the peak is in the middle of their range, and fit them with the normal family."
        )
    if support.event_dim:
        raise TypeError(f"{refusal} it is multivariate, and the peak must be univariate.")


def _find_roles(spec: FamilySpec, params: dict[str, Any], y: Any) -> tuple[Role, ...]:
    """Return the roles under which the log-density follows a stretch, and if possible a shift."""
    log_prob = jax.jit(jax.vmap(spec.log_prob, (0, None)))
    values: dict[str, Any] = {name: float(value) for name, value in params.items()}

    def first_match(guesses: list[tuple[Role, ...]], frame: Frame) -> tuple[Role, ...] | None:
        """Return the first guess under which the density is the same in the frame's units."""
        moved = [dataclasses.replace(spec, roles=g).restore(values, frame) for g in guesses]
        # The first row holds the parameters as they were, and each further row one guess.
        versions = [values, *moved]
        stacked = {name: np.array([v[name] for v in versions], y.dtype) for name in spec.names}
        before = np.asarray(log_prob(stacked, y))[:1]
        # The logarithm of the stretch is the Jacobian of the change of units.
        after = np.asarray(log_prob(stacked, frame.restore(y)))[1:] + math.log(frame.scale)
        matches = np.flatnonzero(np.abs(after - before).max(axis=1) < _PROBE_TOLERANCE)
        return guesses[matches[0]] if matches.size else None

    roles = spec.roles
    if len(roles) > _MOST_PROBED:
        return roles
    with np.errstate(invalid="ignore"):
        # Try an arbitrary stretch first, and then an arbitrary shift of one parameter at a time.
        guesses = list(itertools.product(_ROLES, repeat=len(roles)))
        roles = first_match(guesses, Frame(0.0, 1.7)) or roles
        shifted = [
            (*roles[:i], role._replace(shifts=True), *roles[i + 1 :])
            for i, role in enumerate(roles)
        ]
        return first_match(shifted, Frame(0.9, 1.0)) or roles
