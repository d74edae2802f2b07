"""`fit_multivariate` on random problems and on halves of real pairs, beside scikit-learn."""

import warnings

import numpy as np
import study
import trend_pairs
from cloud_problems import KINDS, cloud_problem
from sklearn.covariance import MinCovDet
from sklearn.mixture import GaussianMixture

import jaxpeak

_HELD_OUT, _CRITICAL = 100_000, 1.96
# A peak is lost if its centre is missed by one of its own scales beyond thrice the oracle's error.
_LOST = 1.0


def bic_mixture(x, choose="heaviest"):
    """The centre of a normal mixture's heaviest or tallest component, with BIC for their number."""
    centre, root = x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))
    z = np.linalg.solve(root, (x - centre).T).T
    models = [GaussianMixture(k, random_state=0).fit(z) for k in range(1, 7)]
    best = min(models, key=lambda model: model.bic(z))
    merit = (
        np.log(best.weights_) - (choose == "tallest") * np.linalg.slogdet(best.covariances_)[1] / 2
    )
    return centre + root @ best.means_[merit.argmax()]


def mcd(x):
    return MinCovDet(random_state=0).fit(x / x.std(axis=0)).location_ * x.std(axis=0)


def outcome(problem):
    """The error over the oracle's expected, the oracle's, and: lost, converged, share covered."""
    fit = jaxpeak.fit_multivariate(problem.x, choose=problem.choose)
    limits, error = fit.interval(), problem.error(fit.loc)
    oracle = problem.error(problem.x[problem.own].mean(axis=0))
    scale = np.sqrt(np.diag(problem.covariance))
    truth = {"loc": problem.loc, "scale": scale, "mass": problem.mass}
    covered = [np.mean((limits[k][0] <= x) & (x <= limits[k][1])) for k, x in truth.items()]
    unit = np.sqrt(len(problem.loc) / problem.own.sum())
    return error / unit, oracle / unit, error > _LOST + 3 * unit, fit.converged, *covered


def summary(found):
    error, oracle, lost, converged, *covered = np.transpose(found)
    shares = lost.mean(), np.mean(lost * converged), converged.mean(), *np.mean(covered, axis=1)
    ratios = study.geometric_mean(error / oracle), np.median(error / oracle)
    kept = lost == 0
    rms = np.sqrt(np.mean(error[kept] ** 2) / np.mean(oracle[kept] ** 2))
    return [*ratios, rms, *(f"{share:.1%}" for share in shares)]


_SUMMARY = [
    "Error",
    "Median",
    "RMS if found",
    "Lost",
    "Silently",
    "Converged",
    "loc covered",
    "scale",
    "mass",
]


def random_problems(problems):
    found, kinds = np.array(study.on_all_cores(outcome, problems)), [p.kind for p in problems]
    rows = [[kind, *summary(found[np.equal(kinds, kind)])] for kind in KINDS]
    study.table(f"{len(problems)} problems", ["Kind", *_SUMMARY], [*rows, ["all", *summary(found)]])


def peers(problems):
    def ratios(problem):
        own = jaxpeak.fit_multivariate(problem.x, choose=problem.choose).loc
        centres = own, mcd(problem.x), bic_mixture(problem.x, problem.choose)
        oracle = problem.error(problem.x[problem.own].mean(axis=0))
        return [problem.error(centre) / oracle for centre in centres]

    found, kinds = np.array(list(map(ratios, problems))), [p.kind for p in problems]
    rows = [[kind, *study.geometric_mean(found[np.equal(kinds, kind)])] for kind in KINDS]
    rows.append(["all", *study.geometric_mean(found)])
    study.table(f"Error on {len(problems)}", ["Kind", "jaxpeak", "MinCovDet", "BIC mixture"], rows)


def plain_data(columns, seeds):
    def row(d, n):
        samples = [np.random.default_rng([53, d, n, seed]) for seed in range(seeds)]
        normal = [rng.normal(size=(n, d)) for rng in samples]
        fits = study.on_all_cores(jaxpeak.fit_multivariate, normal)
        own = [(f.loc, f.covariance - np.eye(d)) for f in fits]
        plain = [(x.mean(axis=0), np.cov(x.T) - np.eye(d)) for x in normal]
        errors = [[study.rmse([x[i] for x in side], 0) for i in (0, 1)] for side in (own, plain)]
        flat = study.on_all_cores(jaxpeak.fit_multivariate, [r.random((n, d)) for r in samples])
        refused = np.mean([fit.status == jaxpeak.Status.NO_PEAK for fit in flat])
        shares = np.mean([f.converged for f in fits]), refused, np.mean([f.converged for f in flat])
        return [d, n, *np.divide(*errors), *(f"{share:.0%}" for share in shares)]

    header = ["d", "n", "Normal: loc", "Covariance", "Converged", "Uniform: no peak", "Converged"]
    rows = (row(d, n) for d in columns for n in (100, 300, 3000))
    study.table("Errors over the sample moments', and uniform data", header, rows)


def half_estimates(rows):
    """The centre, its error and whether the fit converged."""
    try:
        fit = jaxpeak.fit_multivariate(rows)
    except ValueError:  # A half can be constant, and two columns collinear.
        return np.zeros((3, 2))
    low, high = fit.interval()["loc"]
    return np.array([fit.loc, (high - low) / (2 * _CRITICAL), [fit.converged] * 2])


def real_halves(samples):
    def both(seed):
        return [half_estimates(half) for half in trend_pairs.halves(samples[seed], seed)]

    found = np.array(study.on_all_cores(both, range(len(samples))))
    converged, apart = trend_pairs.differences(found)
    shares = converged.mean(), np.mean(apart > _CRITICAL), np.mean(apart > 4)
    header = ["Both converged", "Differ by over 1.96 errors", "By over 4"]
    study.table(f"Halves of {len(samples)} real pairs", header, [[f"{x:.1%}" for x in shares]])


def speed(columns, sizes):
    def row(d, n):
        problems = [cloud_problem(_HELD_OUT + i, n, d) for i in range(len(KINDS) - 1)]
        works = [lambda: [jaxpeak.fit_multivariate(p.x) for p in problems]]
        works += [lambda: [mcd(p.x) for p in problems]] * (n <= 10**5)
        own, *other = study.warm_seconds(*works, repeats=1) / len(problems)
        error = study.geometric_mean([np.divide(*outcome(p)[:2]) for p in problems])
        return [d, f"{n:,}", own, other[0] / own if other else "", error]

    header = ["d", "n", "Seconds", "MinCovDet's time over it", "Error"]
    study.table("Time of a fit", header, (row(d, n) for d in columns for n in sizes))


def main():
    quick = study.start(__doc__).quick
    warnings.filterwarnings("ignore", module="sklearn")
    count, columns = (5, [2]) if quick else (500, [2, 3, 10])
    problems = [cloud_problem(_HELD_OUT + i, d=2 if quick else None) for i in range(count)]
    random_problems(problems)
    peers(problems[:150])
    if not quick:
        random_problems([cloud_problem(_HELD_OUT + i, 10**5) for i in range(100)])
    plain_data(columns, 2 if quick else 30)
    # The estimator was tuned on the pairs in even places.
    real_halves([rows for _, rows in trend_pairs.pairs(15 if quick else None)[1::2]])
    speed(columns[::2], [1000] if quick else [10**3, 10**4, 10**5, 10**6])


if __name__ == "__main__":
    main()
