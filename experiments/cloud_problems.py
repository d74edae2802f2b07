"""Random problems in several dimensions, with a known peak."""

from typing import NamedTuple

import numpy as np

KINDS = "floor", "neighbour", "fan", "arc", "cluster"


class Cloud(NamedTuple):
    kind: str
    x: np.ndarray
    own: np.ndarray  # Which rows are the peak's.
    loc: np.ndarray
    covariance: np.ndarray
    mass: float

    @property
    def choose(self):
        return "tallest" if self.kind == "cluster" else "heaviest"

    def error(self, loc):
        """The distance from the truth, in the peak's standard deviations."""
        return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(self.covariance), loc - self.loc))


def _others(kind, rng, n, d):
    """Around a standard normal peak."""
    z, along = rng.normal(size=(n, d)), np.eye(d)[0]
    if kind == "floor":
        return rng.uniform(6, 15) * (rng.uniform(-1, 1, (n, d)) + rng.uniform(-0.5, 0.5, d))
    if kind == "neighbour":
        scales = np.exp(rng.uniform(-1.2, 0.7) + rng.normal(0, 0.2, d))
        return z * scales + along * rng.uniform(2.5, 4) * (1 + scales[0])
    if kind == "fan":
        reach = rng.uniform(0, 3) + rng.exponential(rng.uniform(3, 8), (n, 1))
        return z * (1 + rng.uniform(0, 0.4) * reach) + along * reach
    if kind == "arc":
        angle, radius = rng.uniform(0, rng.uniform(2, 5), n), rng.uniform(4, 9)
        circle = np.outer(np.cos(angle), along) + np.outer(np.sin(angle), np.eye(d)[1])
        return z * rng.uniform(0.4, 1.2) + radius * circle
    tails = np.sqrt(rng.chisquare(df := rng.choice([4, 10, 1000]), (n, 1)) / df)
    return rng.uniform(6, 20) * (z / tails + rng.normal(0, 1 / np.sqrt(d), d))


def cloud_problem(number, n=None, d=None):
    """Numbers below 10,000 are for tuning."""
    rng = np.random.default_rng([47, number])
    kind = KINDS[number % len(KINDS)]
    columns, rows = rng.choice([2, 3, 5, 10]), int(10 ** rng.uniform(2, 4.3))
    d, n = d or columns, n or rows
    low, high = {"floor": (0.3, 0.9), "cluster": (0.02, 0.15)}.get(kind, (0.58, 0.9))
    mass = rng.uniform(low, high)
    if kind == "cluster":  # It needs some rows of its own.
        n = max(n, int(10 * d / mass))
    own = rng.random(n) < mass
    z = np.where(own[:, None], rng.normal(size=(n, d)), _others(kind, rng, n, d))
    mixing = rng.normal(size=(d, d)) * np.exp(rng.normal(0, 2, (d, 1)))
    loc = 10 * mixing @ rng.normal(size=d)
    return Cloud(kind, z @ mixing.T + loc, own, loc, mixing @ mixing.T, mass)
