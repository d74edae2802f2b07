"""The experiments of Barua & Basu: their figures beside their algorithms and `fit`."""

import functools

import jax
import numpy as np
import problems
import real_data
import study

import jaxpeak

SINGLE = {
    "separated": 9.98,
    "diffuse_majority": 9.28,
    "diffuse_minority": 9.98,
    "cauchy_2_1": -0.25,
    "cauchy_5_1": 1.08,
}
# With the two minus signs that the printed text lacks.
SEVERAL = {
    "three apart": "-5.97, -0.06, 7.99",
    "three overlapping": "-2.87, 0.08, 2.65",
    "five": "-6.18, -3.25, 0.01, 2.99, 6.09",
}
# Seconds on the authors' computer: FFT, then exact.
RUNTIMES = {
    500: (0.049, 1.39),
    2000: (0.059, 18.1),
    5000: (0.113, 164),
    15000: (0.315, 6036),
}
KEY = 2611  # No constant was chosen on these seeds.
FROM_KMEANS = functools.partial(jaxpeak.plugin_em, init="kmeans")
STOPPED_EARLY = functools.partial(jaxpeak.sequential_em, stop="log_likelihood")
FLIP = problems.SCENARIOS["diffuse_minority"]


def listed(values, digits=2):
    return ", ".join(f"{value:.{digits}f}" for value in np.sort(np.atleast_1d(values)))


def summary(locs, truth, tolerance):
    """The median over seeds, and how often every location is near its truth."""
    locs = np.sort(np.reshape(locs, (len(locs), -1)), axis=1)
    near = np.abs(locs - truth).max(axis=1) < tolerance
    return f"{listed(np.median(locs, axis=0))} ({near.mean():.0%})"


def one_peak(names, n_seeds):
    for name in names:
        problem = problems.SCENARIOS[name]
        columns = (
            study.over_seeds(method, problem.sample, n_seeds, KEY)[0].loc
            for method in (jaxpeak.plugin_em, FROM_KMEANS, jaxpeak.fit)
        )
        cells = (summary(locs, problem.loc, problem.scale / 2) for locs in columns)
        yield name, problem.loc, SINGLE[name], *cells
    starts = [jaxpeak.plugin_em(FLIP.sample(s), init=jax.random.key(s)).loc for s in range(n_seeds)]
    yield "role flip, random start", FLIP.loc, 19.91, summary(starts, FLIP.loc, 0.5), "", ""


def several_peaks(names, n_seeds):
    for name in names:
        truth = [mean for _, mean, _ in problems.MULTI_PEAK[name][1]]
        cells = []
        for method in jaxpeak.sequential_em, STOPPED_EARLY, jaxpeak.fit_peaks:
            peaks, _ = study.over_seeds(
                functools.partial(method, n_peaks=len(truth)),
                functools.partial(problems.draw_multi_peak, name),
                n_seeds,
                KEY,
            )
            cells.append(f"{summary(peaks.loc, truth, 0.5)}; {peaks.mass.sum(axis=1).mean():.2f}")
        yield name, listed(truth, 0), SEVERAL[name], *cells


def scenarios(names, n_seeds):
    """The error of the location over the oracle's, and the median mass."""
    ratios, mass_errors = [], []
    for name in names:
        problem = problems.SCENARIOS[name]
        default, samples = study.over_seeds(jaxpeak.plugin_em, problem.sample, n_seeds, KEY)
        both = default, study.over_seeds(FROM_KMEANS, problem.sample, n_seeds, KEY)[0]
        oracle = study.rmse([problem.oracle(y) for y in samples], problem.loc)
        ratios.append([study.rmse(fits.loc, problem.loc) / oracle for fits in both])
        masses = [np.median(fits.mass) for fits in both]
        mass_errors.append(np.abs(np.subtract(masses, problem.mass)))
        yield name, *ratios[-1], problem.mass, *(f"{mass:.2f}" for mass in masses)
    off_by = (f"off by {error:.3f}" for error in np.mean(mass_errors, axis=0))
    yield "**Mean**", *study.geometric_mean(ratios), "", *off_by


def real_samples(snapper):
    cases = [
        ("Newcomb", real_data.newcomb(), None, "27.922"),
        ("Shoshoni", real_data.SHOSHONI, None, "0.630"),
        ("iris", real_data.iris_petals(), 3, "1.449, 4.493, 5.600"),
    ]
    if snapper is not None:
        cases += [
            ("snapper", snapper, None, "5.386"),
            ("snapper, two peaks", snapper, 2, "5.342, 7.499"),
        ]
    for name, y, count, printed in cases:
        both = (
            (jaxpeak.sequential_em(y, count), jaxpeak.fit_peaks(y, count))
            if count
            else (jaxpeak.plugin_em(y), jaxpeak.fit(y))
        )
        yield name, printed, *(listed(result.loc, 3) for result in both)
    yield "Melbourne rainfall", "1.239", "data not public", "data not public"


def runtimes(sizes):
    for n in sizes:
        y = FLIP._replace(n=n).sample(0)
        fast, exact = (functools.partial(FROM_KMEANS, y, background=b) for b in ("fft", "exact"))
        FROM_KMEANS(y, background="exact", max_iter=1)  # Compiles it.
        yield n, *RUNTIMES[n], study.warm_seconds(fast)[0], study.seconds(exact)


def main():
    options = study.start(__doc__)
    snapper = real_data.from_folder(options.data, "snapper")
    n_seeds = 4 if options.quick else 400

    def some(names):
        return list(names)[:1] if options.quick else names

    header = ["Experiment", "Truth", "Paper", "Default", '`init="kmeans"`', "`fit`"]
    title = f"One peak: median of {n_seeds} seeds (share near the truth)"
    study.table(title, header, one_peak(some(SINGLE), n_seeds))
    header = ["Experiment", "Truth", "Paper", "Default", '`stop="log_likelihood"`', "`fit_peaks`"]
    title = f"Several peaks: median of {n_seeds // 4} seeds (share near the truth); sum of masses"
    study.table(title, header, several_peaks(some(SEVERAL), n_seeds // 4))
    header = ["Data", "Paper", "Paper's algorithm here", "`fit`, `fit_peaks`"]
    study.table("Real data", header, real_samples(snapper))
    header = ["Scenario", "Error, default", "k-means", "True mass", "Mass, default", "k-means"]
    title = f"The scenarios, over {n_seeds // 4} seeds"
    study.table(title, header, scenarios(some(problems.SCENARIOS), n_seeds // 4))
    header = ["n", "Paper, FFT", "Paper, exact", "Here, FFT", "Here, exact"]
    study.table("Seconds per fit", header, runtimes([500] if options.quick else RUNTIMES))


if __name__ == "__main__":
    main()
