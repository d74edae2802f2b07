"""What each rule of the search buys: the random tuning problems, with one rule off at a time."""

from unittest import mock

import jax
import study
from accuracy import random_problems

from jaxpeak._search import judge, moves


def without_moves(*names):
    def never(self):
        return self.same._replace(worthwhile=~self.same.worthwhile)

    return mock.patch.multiple(moves.Moves, **dict.fromkeys(names, never))


VARIANTS = {
    "nothing": mock.patch.object(judge, "MASS_REWARD", judge.MASS_REWARD),
    "the reward for mass": mock.patch.object(judge, "MASS_REWARD", 0.0),
    "the costs of overlap": mock.patch.multiple(judge, OVERLAP_COST=0.0, SPLIT_COST=0.0),
    "clearing under the peak, and skewed bells": without_moves("clear_under_peak"),
    "heavy tails": without_moves("add_heavy_at_excess", "free_tails", "merge_closest"),
}


def rows(names, count):
    for name in names:
        jax.clear_caches()
        with VARIANTS[name]:
            yield name, *random_problems(0, count, 1e5)


if __name__ == "__main__":
    quick = study.start(__doc__, all_cores=False).quick
    header = ["Without", "RMSE / oracle's", "Wrong peak", "Covers loc"]
    study.table("Ablation", header, rows(["heavy tails"], 2) if quick else rows(VARIANTS, 60))
