"""How far `plugin_em`, binned and accelerated, is from plain EM on the values."""

import numpy as np
import problems
import real_data
import study
from numpy_em import numpy_em

import jaxpeak

NEAR = 0.05
# Plain EM is slow, so it needs these to end near its fixed point.
TOL, MAX_ITER = 1e-7, 50_000
PLAIN = {"history": True, "tol": TOL, "max_iter": MAX_ITER}
# Every column of decimals in these files is a sample, if their folder is given.
FILES = ["snapper", "galaxies", "hiv_z", "cms_z_dimuon", "livertests", "caliper", "icesat2_photons"]


def distances(y):
    """From its own plain iterations and from NumPy's: the largest of loc, scale and mass."""
    fit, plain = (jaxpeak.plugin_em(y, init="kmeans", **more) for more in ({}, PLAIN))
    found, own = (np.array([x.loc, x.scale, x.mass]) for x in (fit, plain))
    if fit.status == plain.status == jaxpeak.Status.COLLAPSED:
        return 0.0, 0.0
    errors = np.array([fit.stderr[name] for name in ("loc", "scale", "mass")])
    with np.errstate(all="ignore"):
        return np.max(np.abs(found - [own, numpy_em(y, TOL, MAX_ITER, "kmeans")]) / errors, axis=1)


def row(name, found):
    found = np.nan_to_num(found, nan=np.inf)
    shares = (f"{share:.1%}" for share in np.mean(found < NEAR, axis=0))
    return name, len(found), np.median(found[:, 0]), *shares


def rows(names, n_seeds, real):
    found = []
    for name in names:
        samples = [problems.SCENARIOS[name].sample([6, seed]) for seed in range(n_seeds)]
        found += study.on_all_cores(distances, samples)
        yield row(name, found[-n_seeds:])
    yield row("**all scenarios**", found)
    yield row("real samples", study.on_all_cores(distances, real))


if __name__ == "__main__":
    options = study.start(__doc__)
    real = [real_data.newcomb(), real_data.SHOSHONI, real_data.iris_petals()]
    for name in FILES:
        if (table := real_data.from_folder(options.data, name)) is not None:
            real += [c.dropna().to_numpy(float) for _, c in table.select_dtypes(float).items()]
    cases = (["separated"], 3) if options.quick else (problems.SCENARIOS, 30)
    header = ["Scenario", "Samples", "Median distance", f"Within {NEAR}", "Of NumPy's"]
    study.table("Distance from plain EM, in standard errors", header, rows(*cases, real))
