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
    1000: (0.043, 6.26),
    2000: (0.059, 18.1),
    3000: (0.059, 38.7),
    5000: (0.113, 164),
    7000: (0.133, 253),
    10000: (0.343, 1146),
    12000: (0.220, 2148),
    15000: (0.315, 6036),
}
FLIP = problems.SCENARIOS["diffuse_minority"]


def listed(values, digits=2):
    return ", ".join(f"{value:.{digits}f}" for value in np.sort(np.atleast_1d(values)))


def summary(locs, truth, tolerance):
    """The median over seeds, and how often every location is near its truth."""
    locs = np.sort(np.reshape(locs, (len(locs), -1)), axis=1)
    near = np.abs(locs - truth).max(axis=1) < tolerance
    return f"{listed(np.median(locs, axis=0))} ({near.mean():.0%})"


def simulations(single, several, n_seeds):
    for name in single:
        problem = problems.SCENARIOS[name]
        fits, samples = study.over_seeds(jaxpeak.plugin_em, problem.sample, n_seeds, 1)
        both = fits.loc, [jaxpeak.fit(y).loc for y in samples]
        yield (
            name,
            problem.loc,
            SINGLE[name],
            *(summary(x, problem.loc, problem.scale / 2) for x in both),
        )
    starts = [jaxpeak.plugin_em(FLIP.sample(s), init=jax.random.key(s)).loc for s in range(n_seeds)]
    yield (
        "role flip, random start",
        FLIP.loc,
        19.91,
        summary(starts, FLIP.loc, 0.5),
        "no start to give",
    )
    for name in several:
        truth = [mean for _, mean, _ in problems.MULTI_PEAK[name][1]]
        samples = [problems.draw_multi_peak(name, [1, seed]) for seed in range(n_seeds)]
        both = (
            [method(y, len(truth)).loc for y in samples]
            for method in (jaxpeak.sequential_em, jaxpeak.fit_peaks)
        )
        yield name, listed(truth, 0), SEVERAL[name], *(summary(x, truth, 0.5) for x in both)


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
        yield name, "", printed, *(listed(result.loc, 3) for result in both)
    yield "Melbourne rainfall", "", "1.239", "data not public", "data not public"


def runtimes(sizes):
    for n in sizes:
        y = FLIP._replace(n=n).sample(0)
        fast, exact = (
            functools.partial(jaxpeak.plugin_em, y, background=b) for b in ("fft", "exact")
        )
        jaxpeak.plugin_em(y, background="exact", max_iter=1)  # Compiles it.
        yield n, *RUNTIMES[n], study.warm_seconds(fast)[0], study.seconds(exact)


def main():
    options = study.start(__doc__)
    snapper = real_data.from_folder(options.data, "snapper")
    n_seeds = 4 if options.quick else 30
    cases = (["separated"], ["three apart"]) if options.quick else (SINGLE, SEVERAL)
    rows = [*simulations(*cases, n_seeds), *real_samples(snapper)]
    header = ["Experiment", "Truth", "Paper", "Paper's algorithm here", "`fit`, `fit_peaks`"]
    study.table(f"Locations: median of {n_seeds} seeds (share near the truth)", header, rows)
    header = ["n", "Paper, FFT", "Paper, exact", "Here, FFT", "Here, exact"]
    study.table("Seconds per fit", header, runtimes([500] if options.quick else RUNTIMES))


if __name__ == "__main__":
    main()
