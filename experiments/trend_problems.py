"""Random trends with a known curve, among five kinds of contamination."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

KINDS = ("floor", "tail", "parallel", "crossing", "leverage")
# The oracle and the peers fit a curve with cubic B-splines: the number of them, among these, that
# suits the peak's own values best.
_BASIS_SIZES = (4, 6, 8, 10, 13, 16, 20)
# A group holds at most this share of the peak's mass, so that the peak is the main one. The rest
# of the contamination is a floor.
_HEAVIEST_GROUP = 0.7


class Problem(NamedTuple):
    """The peak has unit scale."""

    x: np.ndarray  # (n, covariates)
    y: np.ndarray
    member: np.ndarray
    truth: Callable[[np.ndarray], np.ndarray]
    coefficients: np.ndarray | None  # None for a curve.
    kind: str

    @property
    def points(self):
        """Where the curve is judged: at the peak's own rows."""
        return self.x[self.member][:500]

    def error(self, fitted):
        return np.sqrt(np.mean((fitted - self.truth(self.points)) ** 2))

    def least_squares(self, basis):
        return np.linalg.lstsq(basis(self.x[self.member]), self.y[self.member])[0]

    def basis(self):
        """The design matrix, as a function of x."""
        if self.coefficients is not None:
            return lambda x: np.column_stack([np.ones(len(x)), x])

        def splines(size):
            knots = np.r_[0, 0, 0, np.linspace(0, 1, size - 2), 1, 1, 1]
            # A constant in place of the first spline spans the same curves.
            return lambda x: np.column_stack(
                [np.ones(len(x)), BSpline.design_matrix(x[:, 0], knots, 3).toarray()[:, 1:]]
            )

        def expected_error(size):
            matrix, truth = splines(size)(self.points), self.truth(self.points)
            bias = truth - matrix @ np.linalg.lstsq(matrix, truth)[0]
            return np.mean(bias**2) + size / self.member.sum()

        return splines(min(_BASIS_SIZES, key=expected_error))


def _curve(rng):
    height, phase = rng.uniform(2, 10), rng.uniform(0, 2 * np.pi)
    waves, middle, width = rng.uniform(0.5, 2), rng.uniform(0.3, 0.7), rng.uniform(0.08, 0.2)
    shapes = [
        lambda x: np.sin(2 * np.pi * waves * x + phase),
        lambda x: 2 * np.exp(-(((x - middle) / width) ** 2) / 2),
        lambda x: np.tanh((x - middle) / width),
        lambda x: 2 * np.exp(-x / width) + x,
    ]
    shape = shapes[rng.integers(len(shapes))]
    return lambda x: height * shape(x[:, 0])


def random_problem(number, *, curved, clean=False, largest=1e5):
    """n is log-uniform from 100, and the mass uniform from 0.3 to 0.9."""
    rng = np.random.default_rng([77, number, curved])
    kinds = KINDS[:4] if curved else KINDS  # A smooth curve rightly follows a cluster far out in x.
    kind = "clean" if clean else kinds[number % len(kinds)]
    n, mass = int(100 * (largest / 100) ** rng.random()), 1 if clean else rng.uniform(0.3, 0.9)
    x = rng.random((n, 1 if curved else rng.choice([1, 1, 3])))
    coefficients = None if curved else rng.normal(0, 8, x.shape[1] + 1)
    truth = _curve(rng) if curved else lambda x: coefficients[0] + x @ coefficients[1:]

    centre, draw, side = truth(x), rng.random(n), rng.choice([-1, 1])
    member, noise = draw < mass, rng.normal(size=n)
    grouped = ~member & (draw < mass * (1 + _HEAVIEST_GROUP))
    below, above = rng.uniform(6, 25, 2)
    y = np.where(member, centre + noise, rng.uniform(centre.min() - below, centre.max() + above, n))
    if kind == "tail":
        tail = rng.uniform(1.5, 4) + rng.exponential(rng.uniform(3, 10), n)
        y = np.where(member, y, centre + side * tail)
    elif kind == "parallel":
        y = np.where(grouped, centre + side * rng.uniform(4, 10) + rng.uniform(0.8, 2) * noise, y)
    elif kind == "crossing":
        away = side * rng.uniform(15, 40) * (x[:, 0] - rng.uniform(0.2, 0.8))
        y = np.where(grouped, centre + away + rng.uniform(0.8, 2) * noise, y)
    elif kind == "leverage":
        x[grouped] = rng.uniform(1.5, 4, x.shape[1]) + 0.1 * rng.normal(size=x[grouped].shape)
        far = truth(x)[grouped].mean() + side * rng.uniform(10, 40) if grouped.any() else 0
        y = np.where(grouped, far + noise, y)
    return Problem(x, y, member, truth, coefficients, kind)
