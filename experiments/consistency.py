"""Error against n, and Q-Q plots of the standardised error; saved in `output/consistency.png`."""

import numpy as np
import problems
import study
from matplotlib.figure import Figure
from scipy import stats

import jaxpeak

THREE = [
    (mass, problems.N(mean, var**0.5)) for mass, mean, var in problems.MULTI_PEAK["three apart"][1]
]


def single(method, name):
    problem = problems.SCENARIOS[name]

    def errors(n, seed):
        fit = method(problem._replace(n=n).sample([3, n, seed]))
        return fit.loc - problem.loc, fit.stderr["loc"]

    return errors


def sequential(n, seed):
    """The peak at 0, which Algorithm 2 finds after the one at -6."""
    peaks = jaxpeak.sequential_em(problems.draw(THREE, n, [3, n, seed]), 3)
    middle = np.argmin(np.abs(peaks.loc))
    return peaks.loc[middle], peaks.stderr["loc"][middle]


WIDE, NARROW = (100, 1000, 10_000, 100_000, 1_000_000), (250, 1000, 4000)
CASES = {
    **{
        f"fit, {name}": (single(jaxpeak.fit, name), WIDE)
        for name in ("flat_floor", "separated", "falling_continuum")
    },
    "plugin_em, separated": (single(jaxpeak.plugin_em, "separated"), NARROW),
    "sequential_em, second peak": (sequential, NARROW),
}


def main():
    quick = study.start(__doc__).quick
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    rates, quantiles = figure.subplots(1, 2)
    rows = []
    for name, (errors, sizes) in CASES.items():
        sizes = (300, 500) if quick else sizes
        seeds = [4 if quick else 200 if n == 1000 else 40 for n in sizes]
        runs = [
            np.array([errors(n, seed) for seed in range(k)])
            for n, k in zip(sizes, seeds, strict=True)
        ]
        # The median, scaled to an sd, since in a small sample the other peak can be the heavier.
        typical = [np.median(np.abs(run[:, 0])) / 0.6745 for run in runs]
        scores = np.sort(runs[1][:, 0] / runs[1][:, 1])
        rates.loglog(sizes, typical, "o-", label=name)
        quantiles.plot(stats.norm.ppf((np.arange(scores.size) + 0.5) / scores.size), scores, ".")
        slope = np.polyfit(np.log(sizes), np.log(typical), 1)[0]
        rows.append([name, f"{sizes[0]:,} to {sizes[-1]:,}", slope, scores.mean(), scores.std()])
    rates.loglog(WIDE, 4 / np.sqrt(WIDE), "k--", label="slope -1/2")
    rates.set(xlabel="n", ylabel="typical error of loc")
    rates.legend(fontsize="small")
    quantiles.axline((0, 0), slope=1, color="black", linestyle="--")
    quantiles.set(xlabel="normal quantile", ylabel=f"error / stderr at n = {sizes[1]}")
    study.OUTPUT.mkdir(exist_ok=True)
    figure.savefig(study.OUTPUT / "consistency.png", dpi=100)
    study.table("Consistency", ["Case", "n", "Slope", "Mean of error / stderr", "Its sd"], rows)


if __name__ == "__main__":
    main()
