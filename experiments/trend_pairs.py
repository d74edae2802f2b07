"""Whether `fit_trend` can be trusted on real pairs of columns, whose random halves must agree.

Each table gives its first measurement as x and its second as y. The halves are compared at the
20%, 50% and 80% quantiles of x, and a line's also by its slope.
"""

import hashlib

import numpy as np
import real_columns
import study

import jaxpeak

_CRITICAL, _PLACES = 1.96, [0.2, 0.5, 0.8]
# Larger tables are sampled down to this, for time's sake.
_MOST_ROWS = 8000


def pairs(most_tables=None):
    found = {}
    for table, frame in real_columns.measurements(most_tables):
        rows = frame.to_numpy()[np.isfinite(frame).all(axis=1)]
        if rows.shape[1] == 2 and len(rows) >= 200 and np.ptp(rows, axis=0).all():
            name = f"{table}: {frame.columns[1]} against {frame.columns[0]}"
            found.setdefault(hashlib.sha256(np.sort(rows[:, 1])).digest(), (name, rows))
    return list(found.values())


def halves(rows, seed):
    return np.array_split(np.random.default_rng([43, seed]).permutation(rows)[:_MOST_ROWS], 2)


def estimates(rows, places, model):
    """Values, their errors and whether the fit converged; at each place, and for the slope."""
    try:
        trend = jaxpeak.fit_trend(*rows.T, model=model)
    except ValueError:  # A half can be constant.
        return np.zeros((3, len(places) + 1))
    peak = trend.at(places)
    found = np.array([peak.loc, *peak.interval()["loc"]])
    slope = (
        [trend.coefficients, *trend.interval()] if model == "linear" else np.full((3, 2), np.nan)
    )
    value, low, high = np.column_stack([found, np.array(slope)[:, 1]])
    return np.array([value, (high - low) / (2 * _CRITICAL), np.full(value.shape, trend.converged)])


def differences(found):
    """Which pairs converged in both halves, and by how many errors those halves differ."""
    value, error, converged = np.moveaxis(found, 2, 0)
    both = converged.all(axis=(1, 2))
    apart = np.abs(value[both, 0] - value[both, 1])
    return both, apart / np.hypot(error[both, 0], error[both, 1])


def figures(found):
    """From `estimates` by pair and half."""
    both, errors = differences(found)
    shares = [both.mean(), np.mean(errors[:, :-1] > _CRITICAL), np.mean(errors[:, :-1] > 4)]
    slopes = "" if np.isnan(errors[:, -1]).all() else f"{np.mean(errors[:, -1] > _CRITICAL):.1%}"
    return [*(f"{share:.1%}" for share in shares), slopes]


def main():
    quick = study.start(__doc__).quick
    # The estimator was tuned on the pairs in even places.
    samples = [rows[: 400 if quick else None] for _, rows in pairs(15 if quick else None)[1::2]]

    def row(model):
        def both(seed):
            places = np.quantile(samples[seed][:, 0], _PLACES)
            return [estimates(half, places, model) for half in halves(samples[seed], seed)]

        return [model, *figures(np.array(study.on_all_cores(both, range(len(samples)))))]

    header = [
        "Model",
        "Both converged",
        "Differ by over 1.96 errors",
        "By over 4",
        "Slopes, by over 1.96",
    ]
    study.table(f"{len(samples)} real pairs", header, map(row, ["linear", "smooth"]))


if __name__ == "__main__":
    main()
