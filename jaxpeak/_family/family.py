"""`Family`, the user's choice of family for the peak, and the check that a class can be one.

It takes a NumPyro class, with any parameters that are fixed or given a start. The manual explains
it in docs/method.md, under "Families".
"""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpyro.distributions as dist


def parameter_names(distribution: Any) -> tuple[str, ...]:
    """Return the constrained parameters of a NumPyro class, in its constructor's order."""
    is_truncated = getattr(distribution, "__module__", "") == dist.TruncatedNormal.__module__
    if is_truncated and inspect.isfunction(distribution):
        raise TypeError(
            f"{distribution.__name__} cannot be a family. Give the family that was truncated, and "
            "say where with bounds=, as in fit(y, family=dist.Normal, bounds=(0, None))."
        )
    if dist.Distribution not in getattr(distribution, "__mro__", ()):
        raise TypeError(
            "family must be a NumPyro distribution class, such as dist.StudentT, or a "
            f"jaxpeak.Family; got {distribution!r}. To hold a parameter fixed, write "
            "jaxpeak.Family(dist.StudentT, df=4)."
        )
    return _names_in_class(distribution)


@functools.cache
def _names_in_class(distribution: Any) -> tuple[str, ...]:
    """Return the class's parameter names. Raise `TypeError` if they do not suit a family."""
    name = distribution.__name__
    constrained = distribution.arg_constraints
    if not isinstance(constrained, Mapping):
        raise TypeError(f"{name} cannot be a family: arg_constraints must be a class-level dict.")
    arguments = list(inspect.signature(distribution.__init__).parameters.values())[1:]
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    unknown = [a.name for a in named if a.default is a.empty and a.name not in constrained]
    if unknown:
        raise TypeError(
            f"{name} cannot be a family: its constructor needs {', '.join(unknown)}, which "
            "arg_constraints does not list. Write a subclass that supplies them."
        )
    names = tuple(a.name for a in named if a.name in constrained) or tuple(constrained)
    if not names:
        raise TypeError(f"{name} cannot be a family: arg_constraints lists no parameter.")
    clashes = sorted({"mass", "log_likelihood"} & {*names})
    if clashes:
        clash = clashes[0]
        raise TypeError(
            f"{name} cannot be a family: its parameter {clash} would clash with the fit's own "
            f"{clash}. Write a subclass that calls it something else."
        )
    return names


@jax.tree_util.register_pytree_node_class
class Family:
    """A NumPyro distribution class with some parameters held fixed or given a start.

    Keywords hold parameters fixed and `start` maps parameters to starting values, both in the
    data's units. A `Family` is a pytree, so its values can be traced and differentiated.

    >>> import jaxpeak, numpyro.distributions as dist
    >>> jaxpeak.Family(dist.StudentT, df=4, start={"loc": 10})
    Family(StudentT, df=4, start={'loc': 10})
    """

    def __init__(
        self, distribution: type, /, *, start: Mapping[str, Any] | None = None, **fixed: Any
    ) -> None:
        names = parameter_names(distribution)
        self.distribution = distribution
        self.fixed = fixed
        self.start = dict(start or {})
        for name in (*fixed, *self.start):
            if name not in names:
                raise ValueError(
                    f"{distribution.__name__} has no parameter {name!r}; "
                    f"its parameters are {', '.join(names)}."
                )
            if name in fixed and name in self.start:
                raise ValueError(f"{name!r} is both fixed and given a start; choose one.")

    def __repr__(self) -> str:
        parts = [self.distribution.__name__, *(f"{k}={v}" for k, v in self.fixed.items())]
        if self.start:
            parts.append(f"start={self.start}")
        return f"Family({', '.join(parts)})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], type]:
        return (self.fixed, self.start), self.distribution

    @classmethod
    def tree_unflatten(cls, distribution: type, children: tuple[Any, Any]) -> "Family":
        # JAX may pass placeholders for the values, so the constructor's checks are skipped.
        family = object.__new__(cls)
        family.distribution = distribution
        family.fixed, family.start = children
        return family
