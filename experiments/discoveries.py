"""The false-discovery rate and the power of `q_values`, beside Benjamini and Hochberg's rule."""

import numpy as np
import study
from scipy import stats

import jaxpeak

RATE, KEY = 0.1, 2032
# The null's mean and sd; then the share of effects, their mean in null sd, and if both signs occur.
CASES = {
    "pure noise": (0, 1, 0, 0, False),
    "pure noise, shifted and widened": (0.4, 1.3, 0, 0, False),
    "5% at 3": (0, 1, 0.05, 3, False),
    "10% at 3, either sign": (0, 1, 0.1, 3, True),
    "2% at 4": (0, 1, 0.02, 4, False),
    "20% at 2.5": (0, 1, 0.2, 2.5, False),
    "5% at 3, shifted and widened": (0.4, 1.3, 0.05, 3, False),
    "10% at 3, either sign, shifted and widened": (0.4, 1.3, 0.1, 3, True),
}


def one_study(case, n, seed):
    """The share of false discoveries and of effects found, by each method."""
    centre, spread, share, effect, either_sign = case
    rng = np.random.default_rng([KEY, seed])
    real = rng.random(n) < share
    effects = rng.normal(effect, 0.5, n) * (rng.choice([-1, 1], n) if either_sign else 1)
    z = centre + spread * (rng.normal(size=n) + real * effects)
    ours = np.asarray(jaxpeak.fit(z).q_values(z)) <= RATE
    theirs = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) <= RATE
    return [
        part
        for found in (ours, theirs)
        for part in (
            np.sum(found & ~real) / max(found.sum(), 1),
            np.sum(found & real) / max(real.sum(), 1),
        )
    ]


def rows(sizes, n_seeds):
    for name, case in CASES.items():
        for n in sizes:
            runs = study.on_all_cores(
                lambda seed, c=case, n=n: one_study(c, n, seed), range(n_seeds)
            )
            yield name, f"{n:,}", *(f"{x:.3f}" for x in np.mean(runs, axis=0))


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    header = ["Effects", "n", "Rate", "Power", "BH's rate", "BH's power"]
    study.table(
        f"Discoveries at {RATE}", header, rows([1000], 2) if quick else rows([1000, 10_000], 100)
    )
