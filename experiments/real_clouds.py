"""`fit_multivariate` on star fields, cytometry and banknotes; `PeakDetector` on labelled outliers.

The files are not part of the project: give their folder with --data.
"""

import warnings

import numpy as np
import real_data
import study
from sklearn.covariance import EllipticEnvelope
from sklearn.ensemble import IsolationForest
from sklearn.metrics import f1_score, roc_auc_score

import jaxpeak
from jaxpeak.sklearn import PeakDetector

# Proper motions in mas/yr and parallax in mas, by NGC number (Hunt & Reffert, 2023).
_CLUSTERS = {
    103: (-2.815, -1.066, 0.286),
    225: (-5.361, -0.243, 1.437),
    2112: (-2.710, 4.277, 0.919),
    2527: (-5.569, 7.331, 1.565),
    6405: (-1.368, -5.847, 2.177),
}
_LABELLED = "breastw", "glass", "mammography", "pima", "thyroid", "vertebral", "wilt"


def status(fit):
    return jaxpeak.Status(int(fit.status)).name


def star_clusters(folder):
    rows = []
    for number, centre in _CLUSTERS.items():
        if (stars := real_data.from_folder(folder, f"gaia_ngc{number}")) is not None:
            fit = jaxpeak.fit_multivariate(stars[["pmra", "pmdec", "parallax"]], choose="tallest")
            miss = np.abs(fit.loc - centre).max()
            rows.append([f"NGC {number}", len(stars), miss, fit.mass, status(fit)])
    study.table("Star clusters", ["Field", "Stars", "Largest miss", "Mass", "Status"], rows)


def groups(folder):
    if (cells := real_data.from_folder(folder, "flow_dlbcl_a")) is not None:
        gates = cells.pop("label")
        fit = jaxpeak.fit_multivariate(cells)
        score = f1_score(gates == gates.mode()[0], fit.membership(cells) > 0.5)
        print(f"The largest lymphoma gate: F1 {score:.3f}, {status(fit)}")
    if (notes := real_data.from_folder(folder, "classic_banknote")) is not None:
        print("Two kinds of banknote:", status(jaxpeak.fit_multivariate(notes.iloc[:, 1:])))


def labelled_outliers(folder):
    def scores(detector, x, is_outlier):
        decision = detector.fit(x).decision_function(x)
        return roc_auc_score(is_outlier, -decision), f1_score(is_outlier, decision < 0)

    detectors = PeakDetector(), EllipticEnvelope(random_state=0), IsolationForest(random_state=0)
    found = {}
    for name in _LABELLED:
        if (x := real_data.from_folder(folder, f"odds_{name}")) is not None:
            is_outlier = x.pop("outlier")
            found[name] = np.ravel([scores(each, x, is_outlier) for each in detectors], "F")
    if found:
        found["mean"] = np.mean(list(found.values()), axis=0)
        header = [f"{score}: {type(x).__name__}" for score in ("AUC", "F1") for x in detectors]
        study.table("Labelled outliers", ["Set", *header], [[k, *x] for k, x in found.items()])


def main():
    folder = study.start(__doc__).data
    warnings.filterwarnings("ignore", module="sklearn")
    star_clusters(folder)
    groups(folder)
    labelled_outliers(folder)


if __name__ == "__main__":
    main()
