"""Lines in spectra: how often they are found, and their areas beside least squares.

The gamma-ray spectrum is not part of the project: give its folder with --data.
"""

import numpy as np
import real_data
import study
from scipy import optimize, stats

import jaxpeak

# No constant was chosen on these seeds.
KEY = 2951
EDGES = np.arange(2049.0)
CENTRES = EDGES[1:] - 0.5
# In keV. There is no line at the last two.
_KELP_PLACES = 238.6, 351.9, 583.2, 609.3, 661.7, 911.2, 1460.8, 1764.5, 2614.5, 1050, 2000


def unit_line(edges, centre, scale):
    return np.diff(stats.norm.cdf(edges, centre, scale))


def least_squares(values, errors, edges, centre, scale):
    """Return the area, centre and scale of a normal on a straight line, and the area's error."""
    centres = (edges[1:] + edges[:-1]) / 2
    inside = np.flatnonzero(np.abs(centres - centre) < 7 * scale)
    ends, x, y = edges[inside[0] : inside[-1] + 2], centres[inside] - centre, values[inside]

    def model(_, area, place, width, level, slope):
        return area * unit_line(ends, place, width) + level + slope * x

    start = max(np.sum(y - np.median(y)), errors[inside].mean()), centre, scale, np.median(y), 0
    best, covariance = optimize.curve_fit(model, x, y, start, errors[inside], absolute_sigma=True)
    return *best[:3], np.sqrt(covariance[0, 0])


class Spectrum:
    """A random continuum and one line, alone or among others, in counts or in intensities."""

    def __init__(self, seed, errors, kind, others=0):
        rng = np.random.default_rng([KEY, seed])
        self.centre, self.scale = rng.uniform(300, 1700), np.exp(rng.uniform(0, 2))
        x = (CENTRES - self.centre) / 2048
        hump = rng.uniform(0, 1) * np.exp(-(((x - rng.uniform(-0.4, 0.4)) / 0.2) ** 2))
        mean = 10 ** rng.uniform(0.5, 4) * (np.exp(-rng.uniform(0, 4) * x) + hump)
        level = np.interp(self.centre, CENTRES, mean)
        for place in rng.uniform(0, 2048, others):
            if abs(place - self.centre) > 12 * self.scale:
                strength = 10 ** rng.uniform(1, 3) * np.sqrt(level * self.scale)
                mean += strength * unit_line(EDGES, place, self.scale)

        def noise(mean):
            return np.sqrt(mean if kind in ("counts", "scaled counts") else level + 0 * mean)

        # The area is so many of the errors that least squares would give it.
        line = unit_line(EDGES, self.centre, self.scale)
        self.area = 10 * np.sqrt(level * self.scale)
        z = (CENTRES - self.centre) / self.scale
        slopes = np.stack([line, line * z, line * (z**2 - 1), z**0, z])[:, np.abs(z) < 7]
        for _ in range(6):
            weights = noise(mean + self.area * line)[np.abs(z) < 7] ** -2
            self.error = np.linalg.inv(slopes * weights @ slopes.T)[0, 0] ** 0.5
            self.area = max(errors, 1) * self.error
        self.area *= errors > 0
        mean = mean + self.area * line
        self.options = {"near": self.centre + rng.uniform(-1, 1) * self.scale}
        if kind in ("counts", "scaled counts"):
            self.unit = 1 if kind == "counts" else 0.37
            self.values = self.unit * rng.poisson(mean)
        else:
            self.unit = 1
            self.values = rng.normal(mean - level, noise(mean))
            self.options |= {"sigma": noise(level)} if kind == "with sigma" else {}

    def fit(self):
        return jaxpeak.fit_histogram(self.values, EDGES, **self.options)


def simulated(kinds, count):
    for number, (kind, others) in enumerate(kinds):
        row = [kind, others]
        for errors in 0, 5, 20, 100:
            seeds = range(count * (1000 * number + errors), count * (1000 * number + errors + 1))
            spectra = [Spectrum(seed, errors, kind, others) for seed in seeds]
            fits = study.on_all_cores(Spectrum.fit, spectra)
            found = np.array([fit.converged for fit in fits])
            row.append(f"{found.mean():.1%}")
            if errors:
                areas = [np.divide(f.area(), s.unit) for f, s in zip(fits, spectra, strict=True)]
                _, low, high = np.transpose(areas)[:, found]
                truth, error = np.transpose([(s.area, s.error) for s in spectra])[:, found]
                widths = np.quantile((high - low) / (2 * 1.96 * error), [0.5, 0.95])
                row += [f"{np.mean((low < truth) & (truth < high)):.0%}"]
                row += ["{:.2f}, {:.2f}".format(*widths)]
        yield row


def kelp(folder):
    if (table := real_data.from_folder(folder, "kelp_gamma")) is None:
        return
    counts = table["counts"].to_numpy(float)
    edges = np.append(table["low_kev"], table["high_kev"].iloc[-1])
    lines = jaxpeak.fit_histogram(counts, edges, near=_KELP_PLACES)
    for i, place in enumerate(_KELP_PLACES):
        line = lines[i]
        status = jaxpeak.Status(int(line.status)).name
        if not line.converged:
            yield place, status, "", "", "", ""
            continue
        area, centre, _, error = least_squares(counts, np.sqrt(counts), edges, place, line.scale)
        ours, low, high = line.area()
        theirs = f"{area:,.0f} +/- {error:.0f}"
        yield place, status, line.loc - centre, f"{ours:,.0f}", theirs, (high - low) / 3.92 / error


def speed(count):
    """Return the warm time of many places in 16,384 bins, in seconds and over that of one."""
    rng = np.random.default_rng(KEY)
    edges = np.arange(16385.0)
    places = np.linspace(200, 16200, count)
    mean = 2000 * np.exp(-edges[1:] / 4000)
    mean += sum(10 ** rng.uniform(3, 5) * unit_line(edges, x, 2 + x / 4000) for x in places)
    counts = rng.poisson(mean)
    many, one = study.warm_seconds(
        lambda: jaxpeak.fit_histogram(counts, edges, near=places),
        lambda: jaxpeak.fit_histogram(counts, edges, near=places[0]),
        repeats=3,
    )
    return (
        count,
        jaxpeak.fit_histogram(counts, edges, near=places).converged.sum(),
        many,
        many / one,
    )


def main():
    options = study.start(__doc__)
    kinds = [("counts", 0), ("counts", 30), ("with sigma", 0), ("noise estimated", 30)]
    kinds += [("scaled counts", 0)]
    header = ["Bins hold", "Other lines", "Bare: found"]
    header += [
        x for errors in (5, 20, 100) for x in (f"{errors} errors: found", "covered", "width")
    ]
    study.table("Simulated lines", header, simulated(kinds, 2 if options.quick else 200))
    header = ["Place", "Status", "Centre less theirs", "Area", "Least squares", "Width over theirs"]
    study.table("A gamma-ray spectrum", header, kelp(options.data))
    header = ["Places", "Found", "Seconds", "Over one place"]
    study.table("Speed", header, [speed(5 if options.quick else 50)])


if __name__ == "__main__":
    main()
