"""How far `plugin_em`, binned and accelerated, is from plain EM on the values in NumPy float64."""

import numpy as np
import problems
import real_data
import study
from numpy_em import numpy_em

import jaxpeak

NEAR = 0.05
# Plain EM is slow, so it needs these to end near its fixed point.
TOL, MAX_ITER = 1e-7, 50_000
# Every column of decimals in these files is a sample, if their folder is given.
FILES = ["snapper", "galaxies", "hiv_z", "cms_z_dimuon", "livertests", "caliper", "icesat2_photons"]


def distance(y):
    """The largest over loc, scale and mass, in standard errors."""
    fit = jaxpeak.plugin_em(y)
    found = np.array([fit.loc, fit.scale, fit.mass])
    errors = np.array([fit.stderr[name] for name in ("loc", "scale", "mass")])
    with np.errstate(all="ignore"):
        expected = numpy_em(y, TOL, MAX_ITER)
        return np.max(np.abs(found - expected) / errors) if expected[2] else float(fit.converged)


def row(name, distances):
    distances = np.nan_to_num(distances, nan=np.inf)
    return name, len(distances), np.median(distances), f"{np.mean(distances < NEAR):.1%}"


def rows(names, n_seeds, real):
    found = []
    for name in names:
        samples = [problems.SCENARIOS[name].sample([6, seed]) for seed in range(n_seeds)]
        found += study.on_all_cores(distance, samples)
        yield row(name, found[-n_seeds:])
    yield row("**all scenarios**", found)
    yield row("real samples", study.on_all_cores(distance, real))


if __name__ == "__main__":
    options = study.start(__doc__)
    real = [real_data.newcomb(), real_data.SHOSHONI, real_data.iris_petals()]
    for name in FILES:
        if (table := real_data.from_folder(options.data, name)) is not None:
            real += [c.dropna().to_numpy(float) for _, c in table.select_dtypes(float).items()]
    cases = (["separated"], 3) if options.quick else (problems.SCENARIOS, 50)
    header = ["Scenario", "Samples", "Median distance", f"Within {NEAR}"]
    study.table("Distance from plain EM, in standard errors", header, rows(*cases, real))
