"""Reference intervals by `BoxCoxNormal`, on simulated laboratory data and on real liver tests."""

import numpy as np
import real_data
import study
from lab_data import LIMIT, lab_problem

import jaxpeak
from jaxpeak.families import BoxCoxNormal

LEVELS = np.array([0.025, 0.975])
FIRST_PROBLEM = 20_000  # The estimator was tuned on numbers below 10,000.


def limits_and_status(y):
    """The estimates and the ends of their 90% intervals, in rows; and the status."""
    fit = jaxpeak.fit(y, family=BoxCoxNormal)
    return np.array(fit.quantile(LEVELS, 0.9)), jaxpeak.Status(fit.status)


def one_problem(number, apart):
    analyte, abnormal, y = lab_problem(number, apart)
    (limits, low, high), status = limits_and_status(y)
    truth = analyte.value(np.array([-LIMIT, LIMIT]))
    return abnormal, analyte.error(limits), bool(status), np.mean((low <= truth) & (truth <= high))


def simulated(count):
    def runs(count, apart):
        numbers = range(FIRST_PROBLEM, FIRST_PROBLEM + count)
        return np.array(study.on_all_cores(lambda number: one_problem(number, apart), numbers))

    usual = runs(count, apart=False)
    for label, most, some in (
        ("up to 30%", 0.3, usual),
        ("up to 50%", 0.5, usual),
        ("up to 60% (all)", 0.6, usual),
        ("up to 30%, groups apart", 0.3, runs(count // 2, apart=True)),
    ):
        _, errors, failed, covered = some[some[:, 0] <= most].T
        shares = (f"{np.mean(x):.1%}" for x in (errors > 1, failed, covered))
        yield label, errors.size, errors.mean(), np.median(errors), *shares


def liver_tests(frame):
    for analyte in "ALB", "ALT", "AST", "BIL", "CHE", "CREA", "GGT", "PROT":
        row = [analyte]
        for _, group in frame.groupby("Sex"):
            (limits, low, high), status = limits_and_status(group[analyte])
            healthy = group.loc[group["Category"] == "reference", analyte].quantile(LEVELS)
            row += [
                "{:.1f}-{:.1f} ({:.0f} to {:.0f})".format(*limits, low[1], high[1])
                + f" {status.name}" * bool(status),
                "{:.1f}-{:.1f}".format(*healthy),
            ]
        yield row


if __name__ == "__main__":
    options = study.start(__doc__)
    header = [
        "Abnormal",
        "Problems",
        "Mean error (z)",
        "Median",
        "Over 1",
        "Not converged",
        "90% intervals cover",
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
