"""`peak_stats` beside sigma clipping, the tools for sky maps, and `fit`."""

import time

import numpy as np
import problems
import sep
import study
from astropy.stats import sigma_clipped_stats
from photutils.background import Background2D

import jaxpeak

SKY, NOISE = 100.0, 5.0
FIRST_PROBLEM = 40_000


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


def sources(rng, length, values, share, brightness):
    """Lanes along the first axis, in which a share of the values has a source on top."""
    shape = length, max(values // length, 4)
    added = (rng.random(shape) < share) * rng.exponential(brightness * NOISE, shape)
    return (rng.normal(SKY, NOISE, shape) + added), 0


def errors(level, noise):
    return study.rmse(level, SKY) / NOISE, study.rmse(noise, NOISE) / NOISE


def against_clipping(name, data, axis):
    stats, (_, median, spread) = (
        jaxpeak.peak_stats(data, axis),
        sigma_clipped_stats(data, axis=axis),
    )
    ours, theirs = study.warm_seconds(
        lambda: jaxpeak.peak_stats(data, axis),
        lambda: sigma_clipped_stats(data, axis=axis),
        repeats=3,
    )
    ratios = np.divide(errors(stats.loc, stats.scale), errors(median, spread))
    return name, data.size // median.size, *ratios, 1e6 * ours / median.size, theirs / ours


def against_fit(name, data, axis):
    jaxpeak.fit(data.ravel()[:100])  # Compiles, or loads.
    row = [name]
    for method in jaxpeak.peak_stats, jaxpeak.fit:
        began, found = time.perf_counter(), method(data, axis=axis)
        row += [*errors(found.loc, found.scale), time.perf_counter() - began]
    return row


def sky_maps(name, data, axis):
    data = np.ascontiguousarray(data, np.float32)
    image, unfiltered = data.reshape(64 * len(data), -1), {"fw": 1, "fh": 1}

    def by_peak_stats():
        stats = jaxpeak.peak_stats(data, axis)
        return stats.loc, stats.scale

    def by_photutils():
        found = Background2D(image, 64, filter_size=1, exclude_percentile=100)
        return found.background_mesh, found.background_rms_mesh

    def at_centres(found):
        return found.back()[32::64, 32::64], found.rms()[32::64, 32::64]

    methods = {
        "`peak_stats`": (by_peak_stats, tuple),
        "`sigma_clipped_stats`": (lambda: sigma_clipped_stats(data, axis=axis)[1:], tuple),
        "photutils": (by_photutils, tuple),
        "sep": (lambda: sep.Background(image, bw=64, bh=64, **unfiltered), at_centres),
    }
    for method, (work, read) in methods.items():
        yield name, method, *errors(*read(work())), *study.warm_seconds(work, repeats=1)


def cover(rng, length, values):
    row = [length]
    for share in 0, 0.2:
        shape = min(max(values // length, 100), 5000), length
        y = rng.normal(size=shape) + (rng.random(shape) < share) * rng.uniform(10, 30, shape)
        found, truth = (
            jaxpeak.peak_stats(y, 1).interval(),
            {"loc": 0, "scale": 1, "mass": 1 - share},
        )
        row += [f"{np.mean((found[k][0] <= x) & (x <= found[k][1])):.0%}" for k, x in truth.items()]
    return row


def few_frames(rng, length, hits, lanes):
    """Return the level's error on clean lanes, and at the worst of several heights of a hit."""

    def over_peers(height):
        y = rng.normal(SKY, NOISE, (lanes, length))
        y[:, :hits] += height * NOISE * rng.uniform(0.7, 1.3, (lanes, hits))
        peers = np.median(y, axis=1), sigma_clipped_stats(y, axis=1)[0]
        error = study.rmse(jaxpeak.peak_stats(y, 1).loc, SKY)
        return [error / study.rmse(level, SKY) for level in peers]

    worst = np.max([over_peers(height) for height in (5, 8, 12, 20, 50, 1000)], axis=0)
    return length, hits, *over_peers(0), *worst


def detectors(rng, lanes):
    """Yield the name, the true level and the tiles of each kind of detector."""
    shape = lanes, 4096
    for noise in 0.7, 1:
        frames = rng.normal(100.3, noise, (5, *shape)).round()
        for spread in 0.001, 0.003:
            flat_field = rng.normal(1, spread, shape)
            yield f"noise {noise}, flat field of {spread:.1%}", 100.3, frames[0] / flat_field
        mended = np.where(rng.random(shape) < 0.01, frames[1:].mean(axis=0), frames[0])
        yield f"noise {noise}, 1% interpolated", 100.3, mended
    for rate in 0.5, 2, 20:
        yield f"counts at a rate of {rate}", rate, rng.poisson(rate, shape)


def on_detector(name, level, y):
    stats = jaxpeak.peak_stats(y, 1)
    low, high = stats.interval()["loc"]
    levels = stats.loc, np.median(y, axis=1), sigma_clipped_stats(y, axis=1)[0]
    shares = stats.converged.mean(), np.mean((low <= level) & (level <= high))
    return name, *(study.rmse(x, level) for x in levels), *(f"{x:.0%}" for x in shares)


def detector_tables(quick):
    rng = np.random.default_rng(2034)
    header = [f"{kind}: {x}" for kind in ("Clean", "Hit") for x in ("median", "clipped mean")]
    stacks = [(3, 1), (4, 1), (5, 2), (6, 2), (10, 2)]
    rows = (few_frames(rng, *case, 20 if quick else 5000) for case in stacks)
    study.table("A few frames", ["Frames", "Hits", *header], rows)

    header = ["Data", "`peak_stats`", "Median", "Clipped mean", "Converged", "Covered"]
    rows = (on_detector(*case) for case in detectors(rng, 2 if quick else 200))
    study.table("Whole numbers", header, rows)


def on_random_problems(count, largest_n):
    """Those whose peak is the majority. No constant was chosen on them."""
    drawn = (problems.random_problem(FIRST_PROBLEM + i, largest_n) for i in range(count))
    found = []
    for number, problem in enumerate(p for p in drawn if p.mass > 0.5):
        samples = [problem.sample([number, seed]) for seed in range(8)]
        locs = [[method(y).loc for y in samples] for method in (jaxpeak.peak_stats, jaxpeak.fit)]
        found.append((np.array(locs) - problem.loc) / problem.scale)
    ours, fits = study.geometric_mean(np.sqrt(np.mean(np.square(found), axis=2)))
    return len(found), ours / fits, *(f"{x:.1%}" for x in np.mean(np.abs(found) > 1, axis=(0, 2)))


def main():
    quick, rng = study.start(__doc__).quick, np.random.default_rng(2033)
    values, across = (10_000, 2) if quick else (6_000_000, 64)
    fields = {"sparse field": tiles(rng, across, 4), "crowded field": tiles(rng, across, 30)}
    cases = [
        (f"{share:.0%} at {brightness}", sources(rng, length, values, share, brightness))
        for length in ([10] if quick else [10, 20, 30, 100, 2000])
        for share, brightness in [(0.08, 30), (0.25, 4)]
    ]
    cases += [("stack", stack(rng, 3 if quick else 256)), *fields.items()]
    header = ["Data", "Length", "Level", "Noise", "µs a lane", "Speed"]
    study.table("Over astropy's", header, (against_clipping(name, *case) for name, case in cases))

    rows = (row for name, case in fields.items() for row in sky_maps(name, *case))
    study.table("Sky maps", ["Data", "Method", "Level", "Noise", "Seconds"], rows)

    few = {name: (data[:12, :, :12], axis) for name, (data, axis) in fields.items()}
    few["stack"] = stack(rng, 3 if quick else 24)
    header = [f"{x}, `{who}`" for who in ("peak_stats", "fit") for x in ("Level", "Noise", "s")]
    study.table("Beside fit", ["Data", *header], (against_fit(k, *case) for k, case in few.items()))

    header = ["Problems", "Error over `fit`'s", "Wrong peak", "Wrong peak, `fit`"]
    study.table("Random problems", header, [on_random_problems(*(3, 2e3) if quick else (250, 1e5))])

    header = [f"{kind}: {x}" for kind in ("Clean", "Apart") for x in ("loc", "scale", "mass")]
    lengths = [10] if quick else [3, 4, 6, 10, 30, 100, 1000, 10_000, 300_000]
    study.table(
        "95% intervals cover", ["Length", *header], (cover(rng, n, values) for n in lengths)
    )
    detector_tables(quick)


if __name__ == "__main__":
    main()
