"""`Fit` and `Peaks`, which the estimators of one column return.

They hold the estimates in the data's units, and give the fitted distributions, each value's
membership and the peak's area. `estimates.py` adds the intervals, and `printing.py` the table. The
manual explains them in docs/guide.md, under "Reading a result".
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeak._data.checking.convert import Unit, as_values
from jaxpeak._family.spec import FamilySpec
from jaxpeak._numerics.units import Frame
from jaxpeak._results.distributions import DensityTable, PeakMixture, Tabulated
from jaxpeak._results.estimates import Estimates, checked_level
from jaxpeak._results.printing import Page, Printed, fit_page, lines_page
from jaxpeak._results.uncertainty import critical_value
from jaxpeak._runtime.arrays import (
    Array,
    Numeric,
    namespace,
    usual_promotion,
    without_gradient,
)
from jaxpeak._runtime.rowwise import in_numpy

# A batch of more fits than this is a study and no list of lines, and is not printed row by row.
_MOST_LINES = 200


class View(NamedTuple):
    """What is known of a peak that was asked for by its place, or fitted to intensities."""

    near: Numeric  # The place that was asked for, or NaN if none was.
    is_window: Array  # Whether it was fitted as a line, in a window of the data.
    is_trace: Array  # Whether the data were intensities.
    continuum: Array  # The data's density without the peak, at the table's nodes, over their total.


class FitDetails(NamedTuple):
    """What the methods of a result need, beyond its public fields."""

    table: DensityTable  # The background's density, in standard units.
    frame: Frame  # The way from standard units to the data's.
    size: Array  # The effective sample size.
    correlation: Array  # The correlation of the parameters' errors.
    visible: Array  # The share of each peak inside the hard edges.
    form: Array  # The skew and the tail of the hill whose core each peak is.
    resolution: Array  # The rounding step, or zero.
    bounds: Array  # The two hard edges, each infinite if there is none.
    total: Numeric = np.nan  # The sum of the data, of which `mass` is a share.
    net_error: Numeric = np.nan  # The error of each peak's area, as a share of that total.
    view: View | None = None


def false_discovery_rates(membership: Array) -> Array:
    """Return, for each value, the mean membership of those whose membership is no higher."""
    xp = namespace(membership)
    flat = (membership.astype(float) if xp is np else membership).ravel()
    ordered = xp.sort(flat)
    count = xp.searchsorted(ordered, flat, side="right")
    rates = xp.cumsum(xp.nan_to_num(ordered))[count - 1] / count.astype(flat.dtype)
    rates = xp.where(xp.isnan(flat), np.nan, rates).reshape(membership.shape)
    return rates.astype(membership.dtype)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Estimates, Printed):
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
    _details: FitDetails
    _spec: FamilySpec = dataclasses.field(metadata={"static": True})
    _unit: Unit = dataclasses.field(metadata={"static": True})

    def _by_peak(self, x: Array) -> Array:
        """Return `x` with a last axis over peaks, which `Peaks` has already."""
        return x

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
    @np.errstate(all="ignore")
    def _memberships(self, y: Any) -> Array:
        """Return the probability that each value belongs to each peak, along a new last axis."""
        values = as_values(y, "y", self._unit)
        logs = self.mixture.log_densities(values)
        xp = namespace(logs, self.mass)
        masses = self._by_peak(self.mass)
        visible = self._by_peak(self._details.visible)
        background_mass = xp.maximum(
            1 - masses.sum(axis=-1, keepdims=True), np.finfo(np.float32).eps
        )
        weights = xp.concatenate([masses / visible, background_mass], axis=-1)
        terms = xp.log(weights).astype(logs.dtype) + logs
        # This is a softmax that gives zeros for a value to which nothing gives any density.
        largest = without_gradient(terms.max(axis=-1, keepdims=True))
        shares = xp.exp(terms - xp.where(largest > -np.inf, largest, 0))
        shares = shares[..., :-1] / xp.maximum(shares.sum(axis=-1, keepdims=True), 1)
        return xp.where(namespace(values).isnan(values)[..., None], np.nan, shares)

    @in_numpy
    @usual_promotion()
    def area(self, level: float = 0.95) -> tuple[Array, Array, Array]:
        """Return the peak's net total, and the ends of its confidence interval.

        It is a number of values or counts, or for intensities their sum over the bins. The
        interval takes the continuum to be smooth under the peak. For a peak that stands in no such
        continuum, the interval of `mass` is the cautious one.

        >>> import jaxpeak, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = np.append(rng.uniform(0, 100, 9000), rng.normal(40, 0.2, 1000))
        >>> area, low, high = jaxpeak.fit(y, near=40).area()
        >>> bool(900 < low < 1000 < high < 1100)
        True
        """
        total = self._per_peak(self._details.total)
        critical = critical_value(checked_level(level), self._freedom())
        area = self.mass * total
        margin = critical * self._details.net_error * total
        return area, namespace(area).maximum(area - margin, 0), area + margin

    def _page(self) -> Page:
        return fit_page(self)

    def _batch_page(self) -> Page | None:
        """Return a table with a row for each line, if this is a short list of fits at places."""
        is_printable = self._is_at_places and np.size(self.status) <= _MOST_LINES
        return lines_page(self) if is_printable else None

    @property
    def _is_at_places(self) -> bool:
        """Whether this is a batch over a list of places, and not over draws, lanes or samples."""
        view = self._details.view
        if view is None or np.ndim(self.status) != 1:
            return False
        is_one_place = np.size(view.near) > 1 and np.ptp(view.near) == 0
        return bool(np.isfinite(view.near).all() and not is_one_place and np.ptp(self.n) == 0)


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

    @in_numpy
    def membership(self, y: Any) -> Array:
        """Return the probability that each value belongs to the peak.

        >>> import jaxpeak, numpy as np
        >>> y = np.append(np.random.default_rng(0).normal(5, 1, 400), [40, 50])
        >>> jaxpeak.fit(y).membership([5, 40]).round().tolist()
        [1.0, 0.0]
        """
        return jax.device_put(self._memberships(y)[..., 0])

    @in_numpy
    def q_values(self, y: Any) -> Array:
        """Return the least false-discovery rate at which each value is called outside the peak.

        It is the mean membership of the values whose membership is no higher, so pass the whole
        sample. With the peak as the empirical null, `q_values(y) <= 0.1` are the discoveries.

        >>> import jaxpeak, numpy as np
        >>> z = np.append(np.random.default_rng(0).normal(0, 1, 900), np.linspace(5, 9, 100))
        >>> bool(np.all(jaxpeak.fit(z).q_values(z)[900:] <= 0.1))
        True
        """
        if np.ndim(self.status):
            raise ValueError("q_values is for one fit. For a batch, use jax.vmap(Fit.q_values).")
        return jax.device_put(false_discovery_rates(self._memberships(y)[..., 0]))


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

    @in_numpy
    def membership(self, y: Any) -> Array:
        """Return the probability that each value belongs to each peak, with peaks on axis 0."""
        shares = self._memberships(y)
        return jax.device_put(namespace(shares).moveaxis(shares, -1, 0))
