"""`fit` along an axis beside astropy's sigma clipping: a stack of frames, and tiles of a sky."""

import numpy as np
import study
from astropy.stats import sigma_clipped_stats

import jaxpeak

SKY, NOISE = 100.0, 5.0


def stack(rng, side):
    """100 frames, with cosmic rays in 3% of the pixels and thin cloud in 15% of the frames."""
    frames = rng.normal(SKY, NOISE, (100, side, side))
    frames += (rng.random(frames.shape) < 0.03) * rng.exponential(30 * NOISE, frames.shape)
    frames[:15] += rng.uniform(2, 6, (15, 1, 1)) * NOISE
    return frames, 0


def tiles(rng, across, stars_per_tile):
    """Tiles of 64 by 64 pixels, with stars whose number rises towards the faint end."""
    side = 64 * across
    image, offsets = rng.normal(SKY, NOISE, (side + 24, side + 24)), np.arange(-12, 13)
    profile = np.exp(-(offsets[:, None] ** 2 + offsets**2) / (2 * 1.5**2))
    for row, column in rng.integers(side - 1, size=(stars_per_tile * across**2, 2)):
        image[row : row + 25, column : column + 25] += 3 * NOISE * (1 + rng.pareto(0.8)) * profile
    return image[12:-12, 12:-12].reshape(across, 64, across, 64), (1, 3)


def compare(name, data, axis):
    jaxpeak.fit(data.ravel()[:100])  # Compiles, or loads.
    results = []
    times = [
        study.seconds(lambda: results.append(jaxpeak.fit(data, axis=axis))),
        study.seconds(lambda: results.append(sigma_clipped_stats(data, axis=axis))),
    ]
    fit, (_, median, spread) = results
    levels = (study.rmse(x, SKY) / NOISE for x in (fit.loc, median))
    noises = (study.rmse(x, NOISE) / NOISE for x in (fit.scale, spread))
    return name, fit.loc.size, *levels, *noises, *times


if __name__ == "__main__":
    quick, rng = study.start(__doc__).quick, np.random.default_rng(2033)
    cases = {
        "stack": stack(rng, 3 if quick else 24),
        "sparse field": tiles(rng, 2 if quick else 12, 4),
        "crowded field": tiles(rng, 2 if quick else 12, 30),
    }
    pairs = [f"{x}, {who}" for x in ("Level", "Noise", "Seconds") for who in ("`fit`", "astropy")]
    rows = (compare(name, *case) for name, case in cases.items())
    study.table("Errors, in units of the noise", ["Data", "Lanes", *pairs], rows)
