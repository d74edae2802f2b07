"""Six kinds of contaminated noise, in units of the peak's scale, for models of the user's own."""

import numpy as np

# The share of the rows that each kind takes, and how their noise is drawn.
KINDS = {
    "clean": (0.0, lambda rng, n: np.zeros(n)),
    "wild values": (0.2, lambda rng, n: 20 * rng.standard_cauchy(n)),
    "one-sided tail": (0.35, lambda rng, n: 2 + rng.exponential(5, n)),
    "shifted copy": (0.35, lambda rng, n: rng.normal(5, 1, n)),
    "floor": (0.45, lambda rng, n: rng.uniform(-15, 30, n)),
    "shoulder": (0.3, lambda rng, n: rng.normal(3.5, 1, n)),
}


def noise(kind, rng, n):
    """Return the noise, and which rows belong to the peak."""
    share, draw = KINDS[kind]
    own = rng.random(n) >= share
    return np.where(own, rng.normal(size=n), draw(rng, n)), own
