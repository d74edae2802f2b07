"""scikit-learn estimators. They need the extra `sklearn`.

A fitted one holds only numbers and NumPy arrays, so its pickle opens in every later release.
"""

from typing import Any, Self

import numpy as np

try:
    from scipy.interpolate import make_interp_spline
    from scipy.stats import chi2
    from sklearn.base import BaseEstimator, OutlierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxpeak.sklearn needs scikit-learn 1.6 or later. Install it with: "
        "pip install --upgrade scikit-learn"
    ) from error

import jaxpeak
from jaxpeak._multivariate.model import squared_distances
from jaxpeak._numerics.rowwise import to_host

__all__ = ["PeakDetector", "TrendRegressor"]

# Raise it, and convert the older states in `__setstate__`, when a fitted attribute changes.
_FORMAT_VERSION = 1
# The share of clean normal rows that pass as inliers, as is usual for robust distances.
_INLIER_LEVEL = 0.975


class _Stored(BaseEstimator):
    """The state carries our format's version, since it does not depend on scikit-learn's."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version")) > _FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release "
                f"reads up to {_FORMAT_VERSION}. Upgrade jaxpeak."
            )
        self.__dict__.update(state)

    def _new_rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=float, reset=False)

    def _as_table(self, x: np.ndarray) -> Any:
        """With the user's names, for the messages."""
        names = getattr(self, "feature_names_in_", None)
        return x if names is None else dict(zip(names, x.T, strict=True))


def _cutoff(distances: np.ndarray, weights: np.ndarray, d: int) -> float:
    """A normal's limit, stretched on a log scale as far as the inner half of the rows is.

    Skewed columns show there, and outliers do not.
    """
    inner = [0.25, 0.5]
    low, middle, limit = np.log(chi2.ppf([*inner, _INLIER_LEVEL], d)) / 2
    quartile, median = np.quantile(distances, inner, weights=weights, method="inverted_cdf")
    stretched = median * (median / quartile) ** ((limit - middle) / (middle - low))
    return max(stretched if quartile > 0 else 0.0, np.exp(limit))


class PeakDetector(OutlierMixin, _Stored):
    """An outlier detector with no contamination to guess.

    The inliers are those of the main peak, pooled with the next heaviest groups if those outweigh
    it. The limit on their distances is a normal's, and wider for skewed columns.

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
        x = validate_data(self, X, dtype=float, ensure_min_samples=2)
        if x.shape[1] == 1:
            fit = jaxpeak.fit(x[:, 0])
            self.location_, self.covariance_ = np.full(1, fit.loc), np.full((1, 1), fit.scale**2)
            in_groups, self.status_ = np.asarray(fit.membership(x[:, 0])), int(fit.status)
        else:
            found = to_host(jaxpeak.fit_multivariate(self._as_table(x)))
            if not found._model.slots.is_group.any():
                raise ValueError(found._message)
            self.location_, self.covariance_ = found._model.majority()
            in_groups = found._model.in_groups(x)
            self.status_ = int(found.status)
        self.offset_ = -float(_cutoff(self._distances(x), in_groups, x.shape[1]))
        return self

    def _distances(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(squared_distances(x - self.location_, self.covariance_[None])[0])

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus each row's Mahalanobis distance: the lower, the more unusual."""
        return -self._distances(self._new_rows(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """1 for inliers and -1 for outliers."""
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
        if self.model not in ("auto", "linear", "smooth"):
            raise ValueError(f"model must be 'auto', 'linear' or 'smooth'; got {self.model!r}.")
        x, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        smooth = self.model == "smooth" or (self.model == "auto" and x.shape[1] == 1)
        trend: Any = jaxpeak.fit_trend(x, y.astype(float), model="smooth" if smooth else "linear")
        for name in "intercept_", "coef_", "nodes_", "values_":
            self.__dict__.pop(name, None)
        if smooth:
            self.nodes_ = np.unique(np.asarray(trend._model.curve.nodes, float))
            self.values_ = np.asarray(trend._at(self.nodes_[:, None]).loc, float)
        else:
            coefficients = np.asarray(trend.coefficients, float)
            self.intercept_, self.coef_ = float(coefficients[0]), coefficients[1:]
        self.inlier_mask_ = np.asarray(trend.membership(x, y)) > 0.5
        self.status_ = int(trend.status)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The peak's centre at each row."""
        x = self._new_rows(X)
        if hasattr(self, "coef_"):
            return self.intercept_ + x @ self.coef_
        return make_interp_spline(self.nodes_, self.values_, k=1)(x[:, 0])
