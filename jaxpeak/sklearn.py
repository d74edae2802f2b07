"""The scikit-learn estimators `PeakDetector` and `TrendRegressor`. They need the extra `sklearn`.

Each takes a table `X` as scikit-learn's own do. A fitted one holds only numbers and NumPy arrays,
so its pickle opens in every later release. The manual explains the fits behind them in
docs/multivariate.md and docs/trends.md, under "Method".
"""

from typing import Any, NamedTuple, Self

import numpy as np

try:
    from scipy.interpolate import make_interp_spline
    from scipy.ndimage import gaussian_filter1d
    from scipy.stats import chi2
    from sklearn.base import BaseEstimator, OutlierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxpeak.sklearn needs scikit-learn 1.6 or later. Install it with: "
        "pip install --upgrade scikit-learn"
    ) from error

import jaxpeak
from jaxpeak._data.checking.rows import Header
from jaxpeak._data.checking.sample import Sample
from jaxpeak._multivariate.api import fit_rows
from jaxpeak._multivariate.checking import independent_columns, require_shape
from jaxpeak._multivariate.model import squared_distances
from jaxpeak._multivariate.result import inlier_moments
from jaxpeak._multivariate.rows import bulk_covariance, centre_and_spread
from jaxpeak._runtime.status import Status
from jaxpeak._trend.results.exports import smooth_curve

__all__ = ["PeakDetector", "TrendRegressor"]

# Raise it, and convert the older states in `__setstate__`, when a fitted attribute changes.
_FORMAT_VERSION = 1
# The share of clean normal rows that pass as inliers, as is usual for robust distances.
_INLIER_LEVEL = 0.975
# Rows that run on from the inliers without a gap are their own skewed or heavy tail. Nothing in the
# data says where that ends, so this share of all rows is flagged, about as `IsolationForest` does.
_OUTER_SHARE = 0.12
# A gap in the distances has under this share of the density on both its sides.
_GAP_DEPTH = 0.75
# It must also lie below them by this many standard errors, so that it is not noise.
_GAP_ERRORS = 2.5
# Gaps are sought at this many places.
_GAP_NODES = 512
# Where the inliers do not vary, they get this share of a column's spread as their scale. So a new
# row that breaks a constant or a relation between columns is an outlier, and round-off is not.
_NO_WIDTH = 1e-4


class _Stored(BaseEstimator):
    """An estimator whose state carries our format's version, which is not scikit-learn's."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("format_version")
        if version > _FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release "
                f"reads up to {_FORMAT_VERSION}. Upgrade jaxpeak."
            )
        self.__dict__.update(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "status_")

    def _forget_fit(self) -> None:
        """Remove the fitted attributes, so that none outlasts a later fit or one that fails."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _new_rows(self, X: Any) -> np.ndarray:
        """Return `X` as floats, after checking that it has the columns that were fitted."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=float, reset=False)

    def _names(self, columns: list[int]) -> tuple[str, ...]:
        """Return the names of these columns for messages: the user's, or scikit-learn's."""
        names = getattr(self, "feature_names_in_", None)
        return tuple(f"x{j}" if names is None else str(names[j]) for j in columns)


class _Redundancy(NamedTuple):
    """How all columns follow from those that are neither constant nor collinear."""

    kept: list[int]  # The indices of those columns.
    row: np.ndarray  # A central row, as (d,).
    slopes: np.ndarray  # The regression of each column on the kept ones, as (d, kept).
    spread: np.ndarray  # Each column's, as (d,). A constant column has its own size, or one.


def _redundancy(x: np.ndarray) -> _Redundancy:
    """Return the independent columns of `x` (n, d), and how the others follow from them."""
    everywhere = np.ones(len(x), bool)
    centre, spread = centre_and_spread(x, everywhere)
    magnitude = np.where(centre == 0, 1, np.abs(centre))
    spread = np.where(np.isfinite(spread), spread, magnitude)
    z = (x - centre) / spread
    covariance = bulk_covariance(z, everywhere)
    kept = independent_columns(covariance)
    slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept]).T
    row = x[np.abs(z).sum(axis=1).argmin()]
    return _Redundancy(
        kept=kept, row=row, slopes=spread[:, None] * slopes / spread[kept], spread=spread
    )


def _majority_row(x: np.ndarray) -> np.ndarray | None:
    """Return the row or the value that most are equal to, or None."""
    middle = np.quantile(x, 0.5, axis=0, method="lower")
    is_equal = (x == middle).reshape(len(x), -1).all(axis=1)
    return middle if np.mean(is_equal) > 0.5 else None


def _inliers(x: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, Status]:
    """Return the mean and the covariance of the inliers among independent columns, and the status.

    A column of two values has no peak, and either value is as ordinary as it is common. So such
    columns keep the moments of all rows.
    """
    is_binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    location = x.mean(axis=0)
    covariance = np.cov(x.T) * np.outer(is_binary, is_binary)
    measured = np.flatnonzero(~is_binary)
    if not measured.size:
        return location, covariance, Status.CONVERGED
    require_shape((len(x), max(measured.size, 2)))
    header = Header(tuple(names[j] for j in measured), (None,) * measured.size)
    fit = fit_rows(Sample(x[:, measured]), None, header)
    measured_location, measured_covariance = inlier_moments(fit)
    location[measured] = measured_location
    covariance[np.ix_(measured, measured)] = measured_covariance
    return location, covariance, Status(int(fit.status))


def _gap(distances: np.ndarray, low: float, high: float) -> float | None:
    """Return the distance between `low` and `high` at which the rows part, or None if they do not.

    A gap is a clear dip in a kernel estimate of the density of the log-distances.
    """
    logs = np.log(np.maximum(distances, _NO_WIDTH))
    spread = min(logs.std(), np.ptp(np.quantile(logs, [0.25, 0.75])) / 1.34) or 1.0
    bandwidth = 0.9 * spread * len(logs) ** -0.2  # Silverman's rule.
    ends = np.log(low) - 3 * bandwidth, np.log(high) + 6 * spread
    counts, edges = np.histogram(np.minimum(logs, ends[1]), _GAP_NODES, ends)
    width = bandwidth / (edges[1] - edges[0])
    # This is about how many rows lie within a bandwidth, so its variance is about itself.
    nearby = gaussian_filter1d(counts.astype(float), width) * width * np.sqrt(2 * np.pi)
    # A place is compared with the highest density on each side of it, whichever is lower.
    from_below = np.maximum.accumulate(nearby)
    from_above = np.maximum.accumulate(nearby[::-1])[::-1]
    sides = np.minimum(from_below, from_above)
    places = np.exp((edges[1:] + edges[:-1]) / 2)
    is_certain = sides - nearby > _GAP_ERRORS * np.sqrt((sides + nearby) / np.sqrt(2) + 1)
    is_gap = is_certain & (nearby < _GAP_DEPTH * sides) & (places > low) & (places < high)
    if not is_gap.any():
        return None
    # Smoothing moves the lowest point away from the inliers, so the limit is halfway down to it.
    depths = nearby[is_gap] / sides[is_gap]
    return places[is_gap][np.argmax(depths <= (depths.min() + _GAP_DEPTH) / 2)]


def _limit(distances: np.ndarray, d: int) -> float:
    """Return the distance beyond which a row is an outlier, for inliers in d dimensions.

    It is never inside a normal's limit. Beyond that, it lies at a gap, or else so far out that it
    leaves only the outer rows.
    """
    middle, normal = np.sqrt(chi2.ppf([0.5, _INLIER_LEVEL], max(d, 1)))
    outer = np.quantile(distances, 1 - _OUTER_SHARE, method="higher")
    if outer <= normal or not d:
        return normal
    return max(normal, _gap(distances, middle, outer) or outer)


class PeakDetector(OutlierMixin, _Stored):
    """An outlier detector with no contamination to guess.

    The inliers are those of the main peak, pooled with the next heaviest groups if those outweigh
    it; or the equal rows, if those are the majority. The limit on their distances is a normal's. If
    many rows lie beyond it, it moves out to a gap, or else until it leaves 12% of them.

    Attributes:
        location_: The inliers' centre.
        covariance_: Their covariance.
        offset_: Minus the Mahalanobis distance beyond which a row is an outlier.
        status_: The `Status` code of the fit.

    >>> import numpy as np
    >>> from jaxpeak.sklearn import PeakDetector
    >>> rng = np.random.default_rng(0)
    >>> X = np.vstack([rng.normal(size=(600, 2)), rng.uniform(-20, 20, (400, 2))])
    >>> PeakDetector().fit(X).predict([[1, 0], [6, 0]]).tolist()
    [1, -1]
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the inliers among the rows of `X`. `y` is not used."""
        self._forget_fit()
        x = validate_data(self, X, dtype=float, ensure_min_samples=2)
        kept, row, slopes, spread = _redundancy(x)
        equal = _majority_row(x)
        if equal is not None:
            kept = []
            location = equal
            covariance = np.zeros((len(row),) * 2)
            status = Status.SPIKE
        else:
            location, covariance, status = _inliers(x[:, kept], self._names(kept))
            location = row + slopes @ (location - row[kept])
            covariance = slopes @ covariance @ slopes.T
        no_width = _NO_WIDTH**2 * np.maximum(spread**2, np.diag(covariance))
        no_width[kept] = 0
        self.location_ = location
        self.covariance_ = covariance + np.diag(no_width)
        self.offset_ = -float(_limit(self._distances(x), len(kept)))
        self.status_ = int(status)
        return self

    def _distances(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(squared_distances(x - self.location_, self.covariance_[None])[0])

    def score_samples(self, X: Any) -> np.ndarray:
        """Return minus each row's Mahalanobis distance: the lower, the more unusual."""
        return -self._distances(self._new_rows(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """Return a score for each row that is negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """Return 1 for each inlier and -1 for each outlier."""
        return np.where(self.decision_function(X) >= 0, 1, -1)


class TrendRegressor(RegressorMixin, _Stored):
    """A regressor that follows the main peak of `y`, as `fit_trend` does.

    Args:
        model: `"linear"`, `"smooth"` for one column, or `"auto"`: smooth if it can be.

    Attributes:
        intercept_, coef_: Those of a linear model.
        nodes_, values_: The points of a smooth one. It is straight between and beyond them.
        inlier_mask_: Which of the fitted rows more likely than not belong to the peak.
        status_: The `Status` code of the fit.

    >>> import numpy as np
    >>> from jaxpeak.sklearn import TrendRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (1000, 1))
    >>> y = np.append(rng.normal(1 + 2 * X[:400, 0], 0.5), rng.uniform(-10, 40, 600))
    >>> TrendRegressor(model="linear").fit(X, y).predict([[5]]).round().tolist()
    [11.0]
    """

    def __init__(self, model: str = "auto") -> None:
        self.model = model

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the trend of `y` in the columns of `X`."""
        self._forget_fit()
        if self.model not in ("auto", "linear", "smooth"):
            raise ValueError(f"model must be 'auto', 'linear' or 'smooth'; got {self.model!r}.")
        x, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        y = y.astype(float)
        smooth = self.model == "smooth" or (self.model == "auto" and x.shape[1] == 1)
        kept = _redundancy(x).kept
        equal = _majority_row(y)
        if equal is not None:
            self._set_level(x, float(equal), smooth)
            self.inlier_mask_ = y == equal
            self.status_ = int(Status.SPIKE)
        elif not kept:
            fit = jaxpeak.fit(y)
            self._set_level(x, float(fit.loc), smooth)
            self.inlier_mask_ = np.asarray(fit.membership(y)) > 0.5
            self.status_ = int(fit.status)
        else:
            self._fit_trend(x, y, list(range(x.shape[1])) if smooth else kept, smooth)
        return self

    def _set_level(self, x: np.ndarray, level: float, smooth: bool) -> None:
        """Predict one value everywhere."""
        if smooth and x.shape[1] == 1:
            # The two nodes must differ, even if x is constant.
            stretch = abs(x.max()) + 1 if x.max() == x.min() else 0.0
            self.nodes_ = np.array([x.min(), x.max() + stretch])
            self.values_ = np.full(2, level)
        else:
            self.intercept_ = level
            self.coef_ = np.zeros(x.shape[1])

    def _fit_trend(self, x: np.ndarray, y: np.ndarray, kept: list[int], smooth: bool) -> None:
        """Fit the trend in the `kept` columns. The others get a coefficient of zero."""
        table = dict(zip(self._names(kept), x[:, kept].T, strict=True))
        trend: Any = jaxpeak.fit_trend(table, y, model="smooth" if smooth else "linear")
        if smooth:
            self.nodes_, self.values_ = smooth_curve(trend)
        else:
            self._set_level(x, float(trend.coefficients[0]), smooth)
            self.coef_[kept] = trend.coefficients[1:]
        self.inlier_mask_ = np.asarray(trend.membership(table, y)) > 0.5
        self.status_ = int(trend.status)

    def predict(self, X: Any) -> np.ndarray:
        """Return the peak's centre at each row."""
        x = self._new_rows(X)
        if hasattr(self, "coef_"):
            return self.intercept_ + x @ self.coef_
        return make_interp_spline(self.nodes_, self.values_, k=1)(x[:, 0])
