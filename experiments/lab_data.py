"""Simulated routine laboratory results with a known reference interval."""

from typing import NamedTuple

import numpy as np
from scipy import special

LIMIT = 1.959964  # The normal score of the reference limits.


class Analyte(NamedTuple):
    """Healthy values are `shift + unit * inverse_boxcox(spread * z, power)` for a normal z."""

    power: float
    spread: float
    unit: float
    shift: float

    def value(self, z: np.ndarray) -> np.ndarray:
        linear = self.spread * z
        if self.power:
            linear = np.maximum(linear, -1 / self.power)
        return self.shift + self.unit * special.inv_boxcox(linear, self.power)

    def score(self, y: np.ndarray) -> np.ndarray:
        ratio = np.maximum((y - self.shift) / self.unit, 1e-12)
        return special.boxcox(ratio, self.power) / self.spread

    def error(self, limits: np.ndarray) -> float:
        """The mean absolute error of the two limits, in z units of the healthy values."""
        return float(np.mean(np.abs(self.score(np.asarray(limits)) - [-LIMIT, LIMIT])))


class LabProblem(NamedTuple):
    analyte: Analyte
    abnormal: float
    y: np.ndarray


def lab_problem(seed: int, apart: bool = False) -> LabProblem:
    """With `apart`, the abnormal groups lie five of their widths beyond the reference limits."""
    rng = np.random.default_rng([29, seed])
    power = rng.choice([1.0, 0.5, 0.0], p=[0.3, 0.2, 0.5])
    widest = {1.0: 0.2, 0.5: 0.45, 0.0: 1.6}[power]
    spread = widest * np.exp(rng.uniform(-2, 0))
    unit = np.exp(rng.uniform(0, 5))
    shift = unit * rng.uniform(0, 1) if power < 1 and rng.random() < 0.25 else 0.0
    analyte = Analyte(power, spread, unit, shift)

    n = int(np.exp(rng.uniform(np.log(1e3), np.log(5e5))))
    abnormal = rng.uniform(0, 0.6)
    low_share = rng.choice([0.0, 1.0, rng.uniform(0.2, 0.8)], p=[0.4, 0.1, 0.5])
    sizes = rng.multinomial(n, [1 - abnormal, abnormal * low_share, abnormal * (1 - low_share)])
    parts = [analyte.value(rng.normal(size=sizes[0]))]
    for side, size in zip((-1, 1), sizes[1:], strict=True):
        # Each abnormal group has 2% to 30% of its values inside the reference interval.
        width, inside = np.exp(rng.uniform(-0.4, 1)), -special.ndtri(rng.uniform(0.02, 0.3))
        inside = 5 if apart else inside
        if rng.random() < 0.5:  # Normal on the scale of the healthy scores, or of the values.
            parts.append(analyte.value(side * (LIMIT + width * rng.normal(inside, 1, size))))
        else:
            limit, further = analyte.value(side * np.array([LIMIT, LIMIT + 0.01]))
            parts.append(limit + 100 * (further - limit) * width * rng.normal(inside, 1, size))
    y = np.concatenate(parts)
    strays = rng.random(n) < 0.001
    y[strays] = analyte.value(np.array(LIMIT)) * np.exp(rng.uniform(0, 4, strays.sum()))

    lower, next_up = analyte.value(np.array([-LIMIT, 1 - LIMIT]))
    step = 10 ** np.floor(np.log10((next_up - lower) * rng.uniform(0.1, 0.8)))
    return LabProblem(analyte, abnormal, rng.permutation(np.round(np.maximum(y, 0) / step) * step))
