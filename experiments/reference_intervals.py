"""Reference intervals by `BoxCoxNormal`, on simulated laboratory data and on real liver tests."""

import time

import numpy as np
import real_data
import study
from lab_data import lab_problem

import jaxpeak
from jaxpeak.families import BoxCoxNormal

LEVELS = np.array([0.025, 0.975])
FIRST_PROBLEM = 20_000  # The estimator was tuned on numbers below 10,000.


def limits_and_status(y):
    fit = jaxpeak.fit(y, family=BoxCoxNormal)
    return np.asarray(fit.peak.icdf(LEVELS)), jaxpeak.Status(fit.status)


def simulated(count):
    runs = []
    for number in range(FIRST_PROBLEM, FIRST_PROBLEM + count):
        analyte, abnormal, y = lab_problem(number)
        began = time.perf_counter()
        limits, status = limits_and_status(y)
        runs.append([abnormal, analyte.error(limits), bool(status), time.perf_counter() - began])
    runs = np.array(runs)
    for label, most in ("up to 30%", 0.3), ("up to 50%", 0.5), ("up to 60% (all)", 0.6):
        _, errors, failed, times = runs[runs[:, 0] <= most].T
        yield (
            label,
            errors.size,
            errors.mean(),
            np.median(errors),
            f"{np.mean(errors > 1):.1%}",
            f"{failed.mean():.1%}",
            np.median(times),
        )


def liver_tests(frame):
    for analyte in "ALB", "ALT", "AST", "BIL", "CHE", "CREA", "GGT", "PROT":
        row = [analyte]
        for _, group in frame.groupby("Sex"):
            limits, status = limits_and_status(group[analyte])
            healthy = group.loc[group["Category"] == "reference", analyte].quantile(LEVELS)
            row += [
                "{:.1f}-{:.1f}".format(*limits) + f" ({status.name})" * bool(status),
                "{:.1f}-{:.1f}".format(*healthy),
            ]
        yield row


if __name__ == "__main__":
    options = study.start(__doc__, all_cores=False)
    header = [
        "Abnormal",
        "Problems",
        "Mean error (z)",
        "Median",
        "Over 1",
        "Not converged",
        "Seconds",
    ]
    study.table("Simulated", header, simulated(8 if options.quick else 1000))
    if (frame := real_data.from_folder(options.data, "livertests")) is not None:
        header = [
            "Analyte",
            "Women, fit",
            "Women, labelled healthy",
            "Men, fit",
            "Men, labelled healthy",
        ]
        study.table("Liver tests", header, liver_tests(frame))
