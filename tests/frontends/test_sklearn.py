"""The scikit-learn estimators."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxpeak
from jaxpeak.sklearn import PeakDetector, TrendRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
@pytest.mark.parametrize("estimator", [PeakDetector, TrendRegressor])
def test_scikit_learn_s_own_checks_pass(estimator):
    outcomes = check_estimator(estimator(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30


@pytest.mark.parametrize("d", [1, 2])
def test_clean_rows_are_flagged_at_the_nominal_rate(d):
    x = np.random.default_rng(0).normal(size=(8000, d))
    assert 0.015 < np.mean(PeakDetector().fit_predict(x) < 0) < 0.035


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_skewed_columns_widen_the_limit():
    samples = np.random.default_rng(0).lognormal(size=(4, 4000, 2))
    limits = [-PeakDetector().fit(x).offset_ for x in samples]
    assert np.median(limits) > 1.1 * stats.chi(2).ppf(0.975)


@pytest.mark.parametrize("inliers", [200, 600])
def test_any_share_of_outliers_is_found(cloud, inliers):
    flagged = PeakDetector().fit_predict(cloud[600 - inliers :]) < 0
    assert flagged[:inliers].mean() < 0.05 and flagged[inliers:].mean() > 0.93


@pytest.mark.parametrize("model", ["linear", "smooth"])
def test_the_regressor_predicts_as_the_trend_does(line, model):
    x, y, own = line
    regressor, trend = (
        TrendRegressor(model).fit(x[:, None], y),
        jaxpeak.fit_trend(x, y, model=model),
    )
    np.testing.assert_allclose(regressor.predict(x[:, None]), trend.at(x).loc, atol=1e-4)
    assert regressor.predict([[20]]) == pytest.approx(41, abs=1)
    assert np.mean(regressor.inlier_mask_ == own) > 0.9


@pytest.mark.slow
def test_both_work_in_a_pipeline_in_two_processes(cloud, line):
    options = {"cv": KFold(2, shuffle=True, random_state=0), "n_jobs": 2, "error_score": "raise"}
    detector, regressor = (
        make_pipeline(StandardScaler(), x()) for x in (PeakDetector, TrendRegressor)
    )
    labels = np.where(np.arange(len(cloud)) < 600, 1, -1)
    assert cross_val_score(detector, cloud, labels, scoring="f1", **options).min() > 0.95
    x, y, _ = line
    scores = cross_val_score(
        regressor, x[:, None], y, scoring="neg_median_absolute_error", **options
    )
    assert scores.min() > -1


def test_a_pickle_holds_plain_arrays_and_a_later_format_is_refused(cloud):
    table = pd.DataFrame(cloud, columns=["a", "b"])
    detector = PeakDetector().fit(table)
    stored = pickle.dumps(detector)
    assert b"jaxpeak._" not in stored and b"jax." not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(table), detector.predict(table))
    with pytest.raises(ValueError, match="Upgrade jaxpeak"):
        PeakDetector().__setstate__(detector.__getstate__() | {"format_version": 2})


def test_estimators_stored_in_format_1_open():
    """They were fitted to the fixtures `cloud` and `line`, and to a sine."""
    detector, linear, smooth = pickle.loads(
        Path(__file__).with_name("format_1.pickle").read_bytes()
    )
    assert detector.predict([[3, 5], [4, 7], [9, 5]]).tolist() == [1, 1, -1]
    np.testing.assert_allclose(linear.predict([[0], [5]]), [1, 11], atol=0.15)
    np.testing.assert_allclose(smooth.predict([[1], [4]]), np.sin([1, 4]), atol=0.05)
    assert linear.get_params() == {"model": "linear"} and detector.status_ == 0


@pytest.mark.parametrize("d", [1, 3])
def test_equal_rows_that_are_the_majority_are_the_inliers(d):
    x = np.full((200, d), 20.0)
    x[:5, 0] = 21, 3, 50, 60, 90
    assert np.flatnonzero(PeakDetector().fit_predict(x) < 0).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("model", ["linear", "smooth"])
@pytest.mark.parametrize("outliers", [[], [9, 12, 30]])
def test_a_value_that_is_the_majority_is_the_trend(model, outliers):
    y = np.append(np.full(57, 3.0), outliers)
    regressor = TrendRegressor(model).fit(np.arange(y.size)[:, None], y)
    np.testing.assert_allclose(regressor.predict([[0], [99]]), 3)
    assert regressor.inlier_mask_.sum() == 57


@pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
def test_groups_skew_and_heavy_tails_never_make_many_outliers():
    rng = np.random.default_rng(0)
    groups = rng.normal([0, 10, 20], 1, (300, 3)).reshape(-1, 1)
    for x in groups, rng.exponential(size=(1000, 1)), rng.standard_t(2, (1000, 2)):
        assert np.mean(PeakDetector().fit_predict(x) < 0) < 0.13


def test_the_detector_takes_redundant_and_one_hot_columns(cloud):
    one_hot = np.eye(3)[np.arange(len(cloud)) % 3]
    x = np.column_stack([np.full(len(cloud), 7.0), cloud, cloud @ [2, 3], one_hot])
    detector = PeakDetector().fit(x)
    flagged = detector.predict(x) < 0
    assert flagged[:600].mean() < 0.03 and flagged[600:].mean() > 0.9
    usual = x[np.argmax(detector.score_samples(x))]
    assert detector.predict([usual, *(usual + np.eye(7)[[0, 3]])]).tolist() == [1, -1, -1]


def test_the_regressor_takes_redundant_columns(line):
    x, y, _ = line
    regressor = TrendRegressor().fit(np.column_stack([0 * x, x, 1 - 2 * x]), y)
    np.testing.assert_allclose(regressor.coef_, [0, 2, 0], atol=0.03)


def test_a_failed_fit_leaves_nothing_fitted(line):
    regressor = TrendRegressor().fit(line[0][:, None], line[1])
    with pytest.raises(ValueError, match="too few"):
        regressor.fit([[1], [2], [3]], [1, 5, 2])
    with pytest.raises(NotFittedError):
        regressor.predict([[1]])
