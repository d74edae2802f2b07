"""Define `PeakStats`, which holds a few numbers for each lane and gives their intervals.

A lane is one sample along the chosen axes of an array.

The manual explains it in docs/method.md, under "Many lanes".
"""

import dataclasses

import jax
import numpy as np

from jaxpeak._results.estimates import checked_level
from jaxpeak._results.printing import Page, Printed, estimate_rows
from jaxpeak._results.uncertainty import critical_value
from jaxpeak._runtime.arrays import Array, divide, namespace, usual_promotion
from jaxpeak._runtime.rowwise import in_numpy

# Each value of the peak counts as this many degrees of freedom. It is only half, since a few values
# that lie close by chance can pass for the whole peak.
_FREEDOM_PER_VALUE = 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PeakStats(Printed):
    """The densest normal peak of each lane. Each field has one entry for each lane.

    >>> import jaxpeak, numpy as np
    >>> jaxpeak.peak_stats(np.random.default_rng(0).normal(size=(4, 500)), axis=1)
    PeakStats(batch of (4,), 4 converged)
    """

    loc: Array
    scale: Array
    mass: Array
    stderr: dict[str, Array]
    n: Array
    status: Array

    @in_numpy
    @usual_promotion()
    @np.errstate(all="ignore")
    def interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Return the ends of the intervals for `"loc"`, `"scale"` and `"mass"`.

        They allow for sampling error, and not for what a background under the peak adds.

        >>> import jaxpeak, numpy as np
        >>> stats = jaxpeak.peak_stats(np.random.default_rng(0).normal(5, 1, 900))
        >>> low, high = stats.interval()["loc"]
        >>> bool(low < 5 < high)
        True
        """
        xp = namespace(self)
        n = self.n.astype(self.mass.dtype)
        critical = critical_value(checked_level(level), _FREEDOM_PER_VALUE * self.mass * n)
        loc_margin = critical * self.stderr["loc"]
        mass_margin = critical * self.stderr["mass"]
        # The scale's interval is symmetric in its logarithm, so that it stays positive.
        factor = xp.exp(critical * divide(1, self.scale) * self.stderr["scale"])
        return {
            "loc": (self.loc - loc_margin, self.loc + loc_margin),
            "scale": (self.scale / factor, self.scale * factor),
            "mass": (
                xp.maximum(self.mass - mass_margin, 0),
                xp.minimum(self.mass + mass_margin, 1),
            ),
        }

    def _page(self) -> Page:
        """Return the printed summary of a single lane."""
        rows = estimate_rows(self, {"loc": self.loc, "scale": self.scale}, ())
        return Page(f"Normal peak in {int(self.n):,} values", rows, [])
