"""Accuracy and interval coverage of `fit` and `fit_peaks` with default options."""

import functools

import numpy as np
import problems
import real_data
import study

import jaxpeak

# No constant of the estimator was chosen on these seeds or on these random problems.
KEY, FIRST_RANDOM_PROBLEM = 2041, 60_000


def coverage(limits, truth):
    return np.mean((limits[0] <= truth) & (truth <= limits[1]))


def scenarios(names, n_seeds):
    accuracy, intervals = [], []
    for name in names:
        problem = problems.SCENARIOS[name]
        fits, samples = study.over_seeds(jaxpeak.fit, problem.sample, n_seeds, KEY)
        error = study.rmse(fits.loc, problem.loc)
        ratio = error / study.rmse([problem.oracle(y) for y in samples], problem.loc)
        wrong = int(np.sum(np.abs(fits.loc - problem.loc) > problem.scale))
        medians = (
            f"{np.median(fits.mass):.3f} ({problem.mass})",
            np.median(fits.scale) / problem.scale,
        )
        accuracy.append([name, ratio, wrong, int(np.sum(~fits.converged)), *medians])
        limits = fits.interval(0.95)
        truths = {"loc": problem.loc, "scale": problem.scale, "mass": problem.mass}
        covered = [
            f"{coverage(limits[k], v):.1%}" if problem.is_normal or k == "loc" else ""
            for k, v in truths.items()
        ]
        width = np.mean(limits["loc"][1] - limits["loc"][0]) / (2 * 1.96 * error)
        intervals.append([name, covered[0], width, *covered[1:]])
    _, ratios, wrong, doubtful, _, _ = zip(*accuracy, strict=True)
    accuracy.append(["**all**", study.geometric_mean(ratios), sum(wrong), sum(doubtful), "", ""])
    header = [
        "Scenario",
        "RMSE / oracle's",
        "Wrong peak",
        "Not converged",
        "Mass (truth)",
        "Scale / truth",
    ]
    study.table(f"Scenarios, {n_seeds} seeds each", header, accuracy)
    study.table(
        "95% intervals",
        ["Scenario", "Covers loc", "Width / needed", "Covers scale", "Covers mass"],
        intervals,
    )


def random_problems(first, count, largest_n, n_seeds=8):
    """The geometric mean of RMSE over the oracle's, and the shares of wrong peaks and of cover."""
    ratios, wrong, covered = [], [], []
    for number in range(first, first + count):
        problem = problems.random_problem(number, largest_n)
        samples = [problem.sample([number, seed]) for seed in range(n_seeds)]
        fits = study.on_all_cores(jaxpeak.fit, samples)
        locs = np.array([fit.loc for fit in fits])
        oracle = [problem.oracle(y) for y in samples]
        ratios.append(study.rmse(locs, problem.loc) / study.rmse(oracle, problem.loc))
        wrong.append(np.mean(np.abs(locs - problem.loc) > problem.scale))
        covered += [coverage(fit.interval()["loc"], problem.loc) for fit in fits]
    return study.geometric_mean(ratios), f"{np.mean(wrong):.1%}", f"{np.mean(covered):.1%}"


def several_peaks(cases, n_seeds):
    for name, n_peaks in cases:
        truth = [mean for _, mean, _ in problems.MULTI_PEAK[name][1]]
        draw = functools.partial(problems.draw_multi_peak, name)
        results = study.on_all_cores(
            functools.partial(jaxpeak.fit_peaks, n_peaks=n_peaks),
            [draw([KEY, seed]) for seed in range(n_seeds)],
        )
        found = [
            np.sort(peaks.loc[: peaks.count]) for peaks in results if peaks.count == len(truth)
        ]
        close = sum(np.abs(locs - truth).max() < 0.5 for locs in found)
        yield name, n_peaks or "automatic", f"{len(found) / n_seeds:.1%}", f"{close / n_seeds:.1%}"


def real_samples(folder):
    samples = {"newcomb": real_data.newcomb(), "shoshoni": real_data.SHOSHONI}
    for name in "snapper", "hiv_z", "cms_z_dimuon":
        if (frame := real_data.from_folder(folder, name)) is not None:
            samples[name] = frame.iloc[:, 0]
    fits = {name: jaxpeak.fit(y) for name, y in samples.items()}
    return [
        (name, f"{f.loc:.4g}", f.scale, f.mass, jaxpeak.Status(f.status).name)
        for name, f in fits.items()
    ]


def main():
    options = study.start(__doc__)
    quick = options.quick
    scenarios(["separated", "clean"] if quick else problems.SCENARIOS, 8 if quick else 500)
    count = 3 if quick else 150
    header = ["RMSE / oracle's", "Wrong peak", "Covers loc"]
    study.table(
        f"{count} random problems, 8 seeds each",
        header,
        [random_problems(FIRST_RANDOM_PROBLEM, count, 1e5)],
    )
    cases = [*((name, None) for name in problems.MULTI_PEAK), ("three overlapping", 3)]
    rows = several_peaks(cases[:1], 4) if quick else several_peaks(cases, 200)
    study.table("Several peaks", ["Mixture", "Count", "Count right", "All within 0.5"], rows)
    study.table("Real data", ["Data", "loc", "scale", "mass", "Status"], real_samples(options.data))


if __name__ == "__main__":
    main()
