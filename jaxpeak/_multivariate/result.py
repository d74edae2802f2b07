"""`MultivariateFit`: one peak among rows with several columns.

Its methods take any rows, and apply the fitted mixture of `model.py` to them. The functions below
the class give the front ends its JSON record, its columns and its inliers. The manual explains it
in docs/multivariate.md, under "Method".
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import as_values
from jaxpeak._data.checking.rows import Header, as_errors, as_matrix
from jaxpeak._multivariate.checking import labels_of
from jaxpeak._multivariate.model import FittedMixture, OtherPeak, squared_distances
from jaxpeak._numerics.units import Interval
from jaxpeak._results.estimates import checked_level
from jaxpeak._results.exports import status_record
from jaxpeak._results.fit import false_discovery_rates
from jaxpeak._results.printing import HEADER, Page, Printed, estimate_cells, to_precision
from jaxpeak._results.uncertainty import (
    critical_value,
    freedom_of_width,
    mass_interval,
    parameter_interval,
)
from jaxpeak._runtime.arrays import Array, is_traced, namespace, usual_promotion
from jaxpeak._runtime.rowwise import in_numpy
from jaxpeak._runtime.status import Status

# These replace the general messages, which advise on one column.
_MESSAGES = {
    Status.MAX_ITER: "The fit did not settle: the peak and its neighbours are hard to tell apart.",
    Status.COLLAPSED: "The peak lost its rows or its width. Look for ties and collinear columns.",
    Status.BAD_INPUT: (
        "The input cannot be fitted. Fit these rows outside jit and vmap for the exact cause."
    ),
    Status.NO_PEAK: (
        "No peak stands out, or none where near= asked for one. The best candidate may be flat, as "
        "uniform data are. These figures describe only that one. Plot the data before you use them."
    ),
    Status.AMBIGUOUS: (
        "Another peak is nearly as heavy or as tall, or the rows divide into peaks about as well "
        "in another way. Plot the data, and choose with near=."
    ),
    Status.SPIKE: (
        "Rows that share one value in a column, or lie exactly on a plane, outweigh the peak. "
        "Remove them if they are not measurements, or leave that column out."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultivariateFit(Printed):
    """A normal peak in d columns, and its background: an immutable pytree of arrays.

    Attributes:
        loc: The peak's centre, (d,).
        scale: Its standard deviations, (d,).
        covariance: Its covariance, (d, d).
        mass: The share of the rows that belong to it.
        stderr: Standard errors, keyed by those four names.
        sensitivity: How far each could move under another model that fits about as well.
        status: A `Status` code.
        n: The number of rows used.

    >>> import jaxpeak, numpy as np
    >>> fit = jaxpeak.fit_multivariate(np.random.default_rng(0).normal([3, 5], 2, (1600, 2)))
    >>> fit.stderr["loc"].round(2).tolist()
    [0.05, 0.05]
    """

    loc: Array
    scale: Array
    covariance: Array
    mass: Array
    stderr: dict[str, Array]
    sensitivity: dict[str, Array]
    status: Array
    n: Array
    _model: FittedMixture
    _header: Header = dataclasses.field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the columns, if they came with any."""
        return self._header.names

    @property
    def other_peaks(self) -> list[OtherPeak]:
        """The other peaks that stand out, heaviest first, each with `mass`, `loc` and `scale`.

        Their number varies, so they cannot be read from a batch or under a transformation.

        >>> import jaxpeak, numpy as np
        >>> X = np.random.default_rng(0).normal([[0, 0], [0, 0], [9, 5]], 1, (300, 3, 2))
        >>> (other,) = jaxpeak.fit_multivariate(X.reshape(-1, 2)).other_peaks
        >>> other.loc.round().tolist(), f"{other.mass:.2f}"
        ([9.0, 5.0], '0.33')
        """
        if np.ndim(self.status) or is_traced(self):
            raise ValueError("other_peaks is for one fit, outside jit and vmap. Index the batch.")
        return [] if self.status == Status.BAD_INPUT else self._model.other_peaks()

    @property
    def peak(self) -> dist.MultivariateNormal:
        """The peak as a NumPyro distribution."""
        with usual_promotion():
            root = self.scale[..., None] * jnp.linalg.cholesky(self._model.correlation)
            return dist.MultivariateNormal(self.loc, scale_tril=root)

    @in_numpy
    @usual_promotion()
    @np.errstate(all="ignore")
    def interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Return confidence limits for each entry of the estimates, allowing for `sensitivity`.

        >>> import jaxpeak, numpy as np
        >>> X = np.random.default_rng(0).normal([3, 5], 1, (400, 2))
        >>> low, high = jaxpeak.fit_multivariate(X).interval()["loc"]
        >>> bool(np.all((low < [3, 5]) & ([3, 5] < high)))
        True
        """
        xp = namespace(self)
        confidence = checked_level(level)
        size = self._model.size
        # The degrees of freedom are the peak's effective number of rows, less the columns.
        freedom = self.mass * size - self.loc.shape[-1]
        critical = critical_value(confidence, freedom)
        # The error of a width rests on fourth moments, so it has fewer degrees of freedom.
        width_critical = critical_value(confidence, freedom_of_width(freedom))
        error = {name: xp.hypot(x, self.sensitivity[name]) for name, x in self.stderr.items()}
        shift = critical[..., None] * error["loc"]
        scales = parameter_interval(
            self.scale, width_critical[..., None] * error["scale"], Interval(0)
        )
        margin = width_critical[..., None, None] * error["covariance"]
        low, high = self.covariance - margin, self.covariance + margin
        # The limits of a variance are the squares of those of its scale.
        diagonal = np.eye(self.loc.shape[-1], dtype=bool)
        return {
            "loc": (self.loc - shift, self.loc + shift),
            "scale": scales,
            "covariance": (
                xp.where(diagonal, scales[0][..., None] ** 2, low),
                xp.where(diagonal, scales[1][..., None] ** 2, high),
            ),
            "mass": mass_interval(
                self.mass, self.stderr["mass"], self.sensitivity["mass"], critical, size
            ),
        }

    @usual_promotion()
    @np.errstate(all="ignore")
    def _by_row(self, method: Any, X: Any, sigma: Any) -> Array:
        """Return `method(rows, errors)` for an X of shape (..., d), with NaN for incomplete rows.

        The method gets the rows as (n, d), and their known errors likewise or as None.
        """
        if np.ndim(self.status):
            raise ValueError("This is a batch of fits. Pick one, or use jax.vmap.")
        x = as_values(as_matrix(X, "X", self._header), "X", None)
        d = len(self.loc)
        if x.shape[-1:] != (d,):
            raise ValueError(f"X must have the fit's {d} columns, but has shape {x.shape}.")
        errors = None
        if sigma is not None:
            errors = as_values(as_errors(sigma, X, x.shape, self._header), "sigma", None)
        xp = namespace(self, x, errors)
        rows = x.reshape(-1, d)
        complete = ~xp.isnan(rows).any(axis=1) & (self.status != Status.BAD_INPUT.value)
        if errors is not None:
            errors = errors.reshape(-1, d)
            complete &= xp.isfinite(errors).all(axis=1)
            errors = xp.where(complete[:, None], errors, 0)
        # The centre stands in for incomplete rows, so that no NaN reaches a gradient.
        found = method(xp.where(complete[:, None], rows, self.loc), errors)
        return xp.where(complete, found, np.nan).reshape(x.shape[:-1])[()]

    @in_numpy
    def membership(self, X: Any, *, sigma: Any = None) -> Array:
        """Return the probability that each row belongs to the peak.

        Without `sigma`, a fit that had known errors takes them to be of the usual size.

        >>> import jaxpeak, numpy as np
        >>> X = np.random.default_rng(0).normal([3, 5], 1, (400, 2))
        >>> jaxpeak.fit_multivariate(X).membership([[3, 5], [30, 5]]).round().tolist()
        [1.0, 0.0]
        """
        return self._by_row(self._model.membership, X, sigma)

    @in_numpy
    def distances(self, X: Any, *, sigma: Any = None) -> Array:
        """Return each row's Mahalanobis distance from `loc`, under `covariance` and any `sigma`.

        >>> import jaxpeak, numpy as np
        >>> X = np.random.default_rng(0).normal([3, 5], 1, (4000, 2))
        >>> jaxpeak.fit_multivariate(X).distances([[6, 9]]).round().tolist()
        [5.0]
        """

        def method(rows: Array, errors: Array | None) -> Array:
            # The work is in units of `scale`, since the covariance may not fit into float32.
            covariance = self._model.correlation[None]
            if errors is not None:
                diagonal = np.eye(len(self.loc), dtype=bool)
                covariance = covariance + diagonal * (errors[:, None] / self.scale) ** 2
            squared = squared_distances((rows - self.loc) / self.scale, covariance)[0]
            xp = namespace(rows)
            return xp.where(xp.isinf(rows).any(axis=1), np.inf, squared**0.5)

        return self._by_row(method, X, sigma)

    @in_numpy
    def q_values(self, X: Any, *, sigma: Any = None) -> Array:
        """Return the least false-discovery rate at which each row is called outside the peak.

        As with `Fit.q_values`, pass the whole sample.

        >>> import jaxpeak, numpy as np
        >>> X = np.vstack([np.random.default_rng(0).normal(size=(400, 2)), [[9, 9]]])
        >>> np.flatnonzero(jaxpeak.fit_multivariate(X).q_values(X) <= 0.05).tolist()
        [400]
        """
        return false_discovery_rates(self.membership(X, sigma=sigma))

    @property
    def _message(self) -> str:
        status = Status(int(self.status))
        return _MESSAGES.get(status, status.message)

    def _page(self) -> Page:
        """Return the table of the estimates, with notes on other peaks, tails and spikes."""
        limits = self.interval()
        labels = labels_of(self._header, len(self.loc))

        def cells(name: str, index: Any) -> list[str]:
            """Return the table's entries for one estimate, its error and its limits."""
            columns = getattr(self, name), self.stderr[name], *limits[name]
            return estimate_cells(*(float(np.asarray(x)[index]) for x in columns))

        rows = [["", *HEADER]]
        for name in "loc", "scale":
            for j, label in enumerate(labels):
                rows.append([name if j == 0 else "", label, *cells(name, j)])
        rows.append(["mass", "", *cells("mass", ())])
        notes = []
        for mass, loc, scale in self.other_peaks:
            by_column = ", ".join(
                f"{label} {to_precision(x, width)} (scale {to_precision(width, width)})"
                for label, x, width in zip(labels, loc, scale, strict=True)
            )
            notes.append(f"Another peak, of mass {mass:.2g}: {by_column}.")
        if self._model.has_heavy_tails:
            notes.append(
                "The hill has heavier tails than a normal. These figures describe its normal core."
            )
        share = float(self._model.in_spikes)
        if share > 0:
            notes.append(
                f"About {share:.0%} of the rows repeat one value in a column, as imputed values "
                "do. They were set aside, and are no part of the mass."
            )
        return Page(f"Normal peak in {int(self.n):,} rows of {len(labels)} columns", rows, notes)


# What a fit gives to the front ends.


def header_of(fit: MultivariateFit) -> Header:
    """Return the names and the units that the fitted columns came with."""
    return fit._header


def inlier_moments(fit: MultivariateFit) -> tuple[Array, Array]:
    """Return the mean and the covariance of the groups that hold the majority of the rows.

    A group is any component but the wide Cauchy and flat pieces of background. If the fit found
    none, raise a ValueError with the message of its status.
    """
    if not fit._model.slots.is_group.any():
        raise ValueError(fit._message)
    return fit._model.majority()


def multivariate_record(fit: MultivariateFit, family: str) -> dict[str, Any]:
    """Return the JSON record of one fit. A number that is not finite becomes None."""
    fields = "loc", "scale", "covariance", "mass", "stderr", "sensitivity"
    numbers = {name: getattr(fit, name) for name in fields}
    numbers["interval"] = fit.interval()
    numbers["other_peaks"] = [peak._asdict() for peak in fit.other_peaks]
    plain = jax.tree.map(lambda x: np.ma.masked_invalid(np.float64(x)).tolist(), numbers)
    return {"columns": fit.names, **plain, **status_record(fit, family)}
