"""`Fit` and `Peaks`: what the estimators return."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._data.convert import Unit, as_values, on_host
from jaxpeak._data.options import real_number
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.arrays import (
    Array,
    divide,
    in_precision,
    is_traced,
    namespace,
    usual_promotion,
    working_dtype,
)
from jaxpeak._numerics.status import Status
from jaxpeak._numerics.units import Frame
from jaxpeak._results.distributions import PeakMixture, Table, Tabulated
from jaxpeak._results.peak import fitted_peak
from jaxpeak._results.printing import as_html, as_text
from jaxpeak._results.quantile import quantile_and_margin
from jaxpeak._results.uncertainty import (
    critical_value,
    freedom_of_width,
    mass_interval,
    parameter_interval,
)


class Details(NamedTuple):
    """What the methods of a result need, beyond its public fields."""

    table: Table
    frame: Frame
    size: Array  # The effective sample size.
    correlation: Array  # Of the errors of the parameters.
    visible: Array  # The share of each peak inside the hard edges.
    form: Array  # The skew and the tail of the hill whose core each peak is.
    resolution: Array
    bounds: Array  # The hard edges; infinite where there is none.


def _checked_level(level: Any) -> Array:
    level = real_number(level, "level")
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return level


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The fields and methods that `Fit` and `Peaks` share."""

    params: dict[str, Array]
    mass: Array
    stderr: dict[str, Array]
    paper_stderr: dict[str, Array]
    sensitivity: dict[str, Array]
    status: Array
    iterations: Array
    log_likelihood: Array
    bandwidth: Array
    n: Array
    history: dict[str, Array] | None
    _details: Details
    _spec: FamilySpec = dataclasses.field(metadata={"static": True})
    _unit: Unit = dataclasses.field(metadata={"static": True})

    def _by_peak(self, x: Array) -> Array:
        """`x` with a last axis over peaks."""
        return x

    def _parameter(self, name: str) -> Array:
        if name not in self.params:
            family, names = self._spec.distribution.__name__, ", ".join(self._spec.names)
            raise AttributeError(f"{family} has no {name}; see params for {names}.")
        return self.params[name]

    @property
    def loc(self) -> Array:
        """`params["loc"]`."""
        return self._parameter("loc")

    @property
    def scale(self) -> Array:
        """`params["scale"]`."""
        return self._parameter("scale")

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`: the loop settled and nothing is in doubt."""
        return self.status == Status.CONVERGED.value

    @property
    def peak(self) -> Any:
        """The peak as a member of its NumPyro family."""
        return fitted_peak(self._spec, self.params, self._details.frame, self._unit)

    @property
    def background(self) -> Tabulated:
        """The distribution of all that is not reported as a peak."""
        return Tabulated(self._details.table, self._details.frame, self.bandwidth, self._unit)

    @property
    def mixture(self) -> PeakMixture:
        """The distribution `mass * peak + (1 - mass) * background`."""
        params, masses = jax.tree.map(self._by_peak, (self.params, self.mass))
        return PeakMixture(self._spec, params, masses, self.background)

    @usual_promotion()
    def _memberships(self, y: Any) -> Array:
        """Along a last axis over peaks."""
        values = as_values(y, "y", self._unit)
        masses, visible = self._by_peak(self.mass), self._by_peak(self._details.visible)
        rest = jnp.maximum(1 - masses.sum(axis=-1, keepdims=True), jnp.finfo(jnp.float32).eps)
        weights = jnp.concatenate([masses / visible, rest], axis=-1)
        terms = jnp.log(weights) + self.mixture.log_densities(values)
        nowhere = jnp.isneginf(terms).all(axis=-1, keepdims=True)
        shares = jnp.where(nowhere, 0, jax.nn.softmax(jnp.where(nowhere, 0, terms), axis=-1))
        return jnp.where(namespace(values).isnan(values)[..., None], jnp.nan, shares[..., :-1])

    def _errors(self) -> dict[str, Array]:
        xp = namespace(self.mass)
        return {name: xp.hypot(self.stderr[name], self.sensitivity[name]) for name in self.stderr}

    def _per_peak(self, x: Array) -> Array:
        """A figure of the whole sample, ready to broadcast against those of the peaks."""
        return x[..., None] if np.ndim(self.mass) > np.ndim(x) else x

    def _freedom(self) -> Array:
        """The degrees of freedom of a location's error."""
        return self.mass * self._per_peak(self._details.size) - sum(self._spec.free)

    @usual_promotion()
    def quantile(self, q: Any, level: float = 0.9) -> tuple[Array, Array, Array]:
        """A quantile of the peak, such as a reference limit, and the ends of its interval.

        `q` may be an array. It broadcasts against a batch of fits, as in `peak.icdf`.

        >>> import jaxpeak, numpy as np
        >>> y = np.random.default_rng(0).normal(5, 1, 4000)
        >>> [f"{x:.2f}" for x in jaxpeak.fit(y).quantile(0.975, level=0.9)]
        ['6.94', '6.90', '6.99']
        """
        q, spec = as_values(q, "q", None), self._spec
        critical = critical_value(_checked_level(level), freedom_of_width(self._freedom()))
        if not is_traced(q) and not np.all((q > 0) & (q < 1)):
            raise ValueError(f"q must lie between 0 and 1, such as 0.975; got {q}.")
        frame, errors = Frame(*map(self._per_peak, self._details.frame)), self._errors()
        errors = {name: errors[name] / spec.role(name).factor(frame) for name in spec.names}
        parts = spec.standardise(self.params, frame), errors, self._details.correlation, q
        centre, margin = quantile_and_margin(spec, *in_precision(parts, working_dtype(self.mass)))
        if not is_traced(centre) and namespace(self.mass) is np:
            centre, margin = on_host(centre), on_host(margin)
        with np.errstate(over="ignore"):
            ends = [spec.support.bound(centre + side * critical * margin) for side in (0, -1, 1)]
        estimate, low, high = map(frame.restore, ends)
        return estimate, low, high

    def interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Confidence limits for each parameter and the mass, allowing for `sensitivity`.

        >>> import jaxpeak, numpy as np
        >>> y = np.random.default_rng(0).normal(5, 1, 400)
        >>> low, high = jaxpeak.fit(y).interval(0.95)["loc"]
        >>> bool(low < 5 < high)
        True
        """
        level, freedom, error = _checked_level(level), self._freedom(), self._errors()
        critical, size = critical_value(level, freedom), self._per_peak(self._details.size)
        limits = {}
        for name, allowed in zip(self._spec.names, self._spec.ranges, strict=True):
            is_place = name == "loc" or self._spec.role(name).shifts
            for_width = freedom_of_width(freedom, divide(self.stderr[name], error[name]))
            margin = (critical if is_place else critical_value(level, for_width)) * error[name]
            limits[name] = parameter_interval(self.params[name], margin, allowed)
        return limits | {
            "mass": mass_interval(
                self.mass, self.stderr["mass"], self.sensitivity["mass"], critical, size
            )
        }

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """One peak and its background: an immutable pytree of arrays.

    Attributes:
        params: The family's parameters by NumPyro's names, in the data's units.
        mass: The share of the sample that belongs to the peak.
        stderr: Standard errors, keyed as `params` and by `"mass"`. They allow for the background
            being estimated.
        paper_stderr: The paper's standard errors, which take the background as known.
        sensitivity: How far each estimate could move under another model that fits about as
            well, or if the background under the peak is not as assumed.
        status: A `Status` code.
        iterations: The EM iterations of the final fit.
        log_likelihood: The mean log-density of the values that the model covers.
        bandwidth: The background's bandwidth in the data's units; for `fit`, at the median.
        n: The number of values used.
        history: With `history=True`, the parameters, `"mass"` and `"log_likelihood"` after each
            iteration, padded with NaN. Otherwise None.

    >>> import jaxpeak, numpy as np
    >>> fit = jaxpeak.fit(np.random.default_rng(0).normal(5, 1, 400))
    >>> print(f"{fit.loc:.1f} +/- {fit.stderr['loc']:.2f}")
    5.0 +/- 0.05
    """

    def _by_peak(self, x: Array) -> Array:
        return x[..., None]

    def membership(self, y: Any) -> Array:
        """The probability that each value belongs to the peak.

        >>> import jaxpeak, numpy as np
        >>> y = np.append(np.random.default_rng(0).normal(5, 1, 400), [40, 50])
        >>> jaxpeak.fit(y).membership([5, 40]).round().tolist()
        [1.0, 0.0]
        """
        return self._memberships(y)[..., 0]

    def q_values(self, y: Any) -> Array:
        """The least false-discovery rate at which each value is called outside the peak.

        It is the mean membership of the values whose membership is no higher, so pass the whole
        sample. With the peak as the empirical null, `q_values(y) <= 0.1` are the discoveries.

        >>> import jaxpeak, numpy as np
        >>> z = np.append(np.random.default_rng(0).normal(0, 1, 900), np.linspace(5, 9, 100))
        >>> bool(np.all(jaxpeak.fit(z).q_values(z)[900:] <= 0.1))
        True
        """
        if np.ndim(self.status):
            raise ValueError("q_values is for one fit. For a batch, use jax.vmap(Fit.q_values).")
        membership = self.membership(y)
        xp = jnp if is_traced(membership) else np  # NumPy sorts far faster.
        flat = xp.asarray(membership, None if xp is jnp else float).ravel()
        ordered = xp.sort(flat)
        count = xp.searchsorted(ordered, flat, side="right")
        rates = xp.cumsum(xp.nan_to_num(ordered))[count - 1] / count.astype(flat.dtype)
        return jnp.asarray(
            xp.where(xp.isnan(flat), np.nan, rates).reshape(membership.shape), membership.dtype
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Peaks(Result):
    """Several peaks: the fields of `Fit`, with an axis over peaks, heaviest first.

    Slots from `count` on are unused. They have mass 0 and repeat the first peak's parameters.

    >>> import jaxpeak, numpy as np
    >>> y = np.random.default_rng(0).normal([0, 0, 9], 1, (200, 3)).ravel()
    >>> peaks = jaxpeak.fit_peaks(y)
    >>> peaks.mass[: peaks.count].round(2).tolist()
    [0.67, 0.33]
    """

    @property
    def count(self) -> Array:
        """The number of peaks."""
        return (self.mass > 0).sum(axis=-1)

    def membership(self, y: Any) -> Array:
        """The probability that each value belongs to each peak, with a leading axis over peaks."""
        return jnp.moveaxis(self._memberships(y), -1, 0)
