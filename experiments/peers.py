"""The error of the location, over the oracle's, beside other libraries' estimators."""

import warnings

import numpy as np
import problems
import study
from astropy.stats import sigma_clipped_stats
from sklearn.mixture import GaussianMixture
from statsmodels.robust.norms import HuberT, estimate_location
from statsmodels.robust.scale import mad

import jaxpeak


def bic_mixture(y):
    """The heaviest component of the best of 1 to 5."""
    column = y[:, None]
    mixtures = [GaussianMixture(k, random_state=0).fit(column) for k in range(1, 6)]
    best = min(mixtures, key=lambda mixture: mixture.bic(column))
    return best.means_[np.argmax(best.weights_), 0]


ESTIMATORS = {
    "`fit`": lambda y: jaxpeak.fit(y).loc,
    "BIC mixture": bic_mixture,
    "Median": np.median,
    "Huber": lambda y: estimate_location(y, mad(y), HuberT(), maxiter=500),
    "Sigma clipping": lambda y: sigma_clipped_stats(y)[0],
}


def rows(names, n_seeds):
    ratios = []
    for name in names:
        problem = problems.SCENARIOS[name]
        samples = [problem.sample([2026, seed]) for seed in range(n_seeds)]
        oracle, *errors = (
            study.rmse([estimator(y) for y in samples], problem.loc)
            for estimator in (problem.oracle, *ESTIMATORS.values())
        )
        ratios.append(np.array(errors) / oracle)
        yield name, *ratios[-1]
    yield "**score**", *study.geometric_mean(ratios)


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    warnings.filterwarnings("ignore", module="sklearn")
    names, n_seeds = (["separated"], 4) if quick else (problems.SCENARIOS, 30)
    study.table(
        f"RMSE over the oracle's, {n_seeds} seeds", ["Scenario", *ESTIMATORS], rows(names, n_seeds)
    )
