"""Test problems with known truth: fourteen named scenarios, random ones, and their oracle."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

Mixture = list[tuple[float, Any]]


class Problem(NamedTuple):
    """A peak from a location-scale family, and a background that is a mixture."""

    n: int
    mass: float
    peak: Any
    background: Mixture

    @property
    def loc(self) -> float:
        return float(self.peak.args[-2])

    @property
    def scale(self) -> float:
        return float(self.peak.args[-1])

    @property
    def is_normal(self) -> bool:
        return self.peak.dist.name == "norm"

    def sample(self, seed: Any) -> np.ndarray:
        rest = [((1 - self.mass) * share, part) for share, part in self.background]
        return draw([(self.mass, self.peak), *rest], self.n, seed)

    def oracle(self, y: np.ndarray) -> float:
        """The maximum-likelihood location, given the true background density and peak family."""
        family, shape = self.peak.dist, self.peak.args[:-2]
        z = (y - self.loc) / self.scale
        background = sum(share * part.pdf(y) for share, part in self.background) * self.scale

        def loss(x: np.ndarray) -> float:
            peak = family._pdf((z - x[0]) / np.exp(x[1]), *shape) / np.exp(x[1])
            mass = x[2] if self.background else 1.0
            return -np.mean(np.log(mass * peak + (1 - mass) * background + 1e-300))

        limits = [(-3, 3), (-3, 3), (1e-3, 1 - 1e-9)]
        best = optimize.minimize(loss, [0, 0, min(self.mass, 0.999)], bounds=limits, tol=1e-11)
        return self.loc + self.scale * best.x[0]


def draw(mixture: Mixture, n: int, seed: Any) -> np.ndarray:
    """A shuffled sample from a mixture of SciPy distributions."""
    rng = np.random.default_rng(seed)
    sizes = rng.multinomial(n, [share for share, _ in mixture])
    parts = [part.rvs(k, random_state=rng) for k, (_, part) in zip(sizes, mixture, strict=True)]
    return rng.permutation(np.concatenate(parts))


N, C = stats.norm, stats.cauchy
SCENARIOS = {
    "separated": Problem(500, 0.6, N(10, 1), [(1, N(15, 1))]),
    "diffuse_majority": Problem(1000, 0.6, N(10, 4), [(1, N(15, 1))]),
    "diffuse_minority": Problem(1000, 0.6, N(10, 1), [(1, N(20, 4))]),
    "cauchy_2_1": Problem(500, 0.6, C(0, 2), [(1, C(10, 1))]),
    "cauchy_5_1": Problem(1000, 0.6, C(0, 5), [(1, C(10, 1))]),
    "clean": Problem(1000, 1.0, N(0, 1), []),
    "small_outliers": Problem(50, 0.9, N(0, 1), [(1, N(8, 3))]),
    "flat_floor": Problem(1000, 0.5, N(0, 1), [(1, stats.uniform(-8, 28))]),
    "shoulder": Problem(2000, 0.7, N(0, 1), [(1, N(2.5, 1.2))]),
    "skewed_tail": Problem(2000, 0.7, N(0, 1), [(1, stats.gamma(2, 0.5, 2))]),
    "falling_continuum": Problem(5000, 0.5, N(6, 0.5), [(1, stats.expon(0, 6))]),
    "many_clusters": Problem(
        2000, 0.4, N(0, 1), [(0.35, N(-5, 1)), (0.35, N(4, 0.5)), (0.3, N(9, 2))]
    ),
    "wild_tail": Problem(1000, 0.6, N(0, 1), [(1, stats.lognorm(3, 2, 5))]),
    "two_sided": Problem(20000, 0.8, N(0, 1), [(0.3, N(-3, 1)), (0.7, stats.lognorm(0.6, 1, 2.5))]),
}
OVERLAP = ("shoulder", "skewed_tail", "wild_tail", "two_sided")

# The paper's three mixtures of several peaks: n, then (mass, mean, variance) of each.
MULTI_PEAK = {
    "three apart": (500, [(0.45, -6, 1), (0.3, 0, 2), (0.25, 8, 2.5)]),
    "three overlapping": (1000, [(0.3, -3, 1.5), (0.4, 0, 1), (0.3, 3, 1.5)]),
    "five": (10000, [(0.15, -6, 1), (0.2, -3, 1), (0.25, 0, 1), (0.2, 3, 1), (0.2, 6, 1)]),
}


def draw_multi_peak(name: str, seed: Any) -> np.ndarray:
    n, peaks = MULTI_PEAK[name]
    return draw([(mass, N(mean, variance**0.5)) for mass, mean, variance in peaks], n, seed)


def random_problem(seed: int, largest_n: float = 1e5) -> Problem:
    """A problem with random shapes, distances, masses, size and units, for tuning on."""
    rng = np.random.default_rng([17, seed])

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    n = int(log_uniform(30, largest_n) if rng.random() < 0.4 else log_uniform(300, 5000))
    unit = log_uniform(1e-3, 1e3)
    centre = unit * rng.normal(0, 30)
    heavy = rng.random() < 0.2
    peak = stats.t(rng.choice([1, 2, 3, 5]), centre, unit) if heavy else N(centre, unit)

    def contaminant(kind: str) -> Any:
        side, width = rng.choice([-1, 1]), log_uniform(0.25, 4)
        if kind in ("cluster", "heavy"):
            at = centre + side * unit * log_uniform(1.1, 5) * (1 + width)
            return N(at, unit * width) if kind == "cluster" else stats.t(1.5, at, unit * width)
        if kind == "gamma":
            start = centre + unit * rng.uniform(0.3, 3)
            return stats.gamma(rng.uniform(1.5, 4), start, unit * log_uniform(1, 4))
        if kind == "lognormal":
            start = centre + unit * rng.uniform(1, 3)
            return stats.lognorm(log_uniform(0.5, 3), start, unit * log_uniform(2, 8))
        span = unit * log_uniform(12, 300)
        if kind == "floor":
            return stats.uniform(centre - span * rng.uniform(0.15, 0.85), span)
        if kind == "falling":
            return stats.expon(centre - span * rng.uniform(0.2, 1), span / 2)
        return stats.gamma(1.3, centre - span * rng.uniform(0.2, 1), span / 2)

    kinds = ["cluster", "heavy", "gamma", "lognormal", "floor", "falling", "bent"]
    chosen = rng.choice(kinds, rng.choice([1, 1, 2, 3]), p=[0.4, 0.1, 0.12, 0.12, 0.1, 0.1, 0.06])
    shares = rng.dirichlet(np.full(len(chosen), 4.0))
    # The peak must outweigh every lump of the background by more than sampling error.
    lumps = [s for s, k in zip(shares, chosen, strict=True) if k not in ("floor", "falling")]
    rival = max(lumps, default=0.0)
    lightest = min(max((rival + 0.15 + 3 / n**0.5) / (1 + rival), 0.15 + 2 / n**0.5), 0.9)
    mass = lightest + (0.97 - lightest) * rng.random() ** 1.5
    return Problem(
        n, mass, peak, [(s, contaminant(k)) for s, k in zip(shares, chosen, strict=True)]
    )
