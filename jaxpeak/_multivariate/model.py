"""The fitted mixture as a `MultivariateFit` keeps it, for use on any rows.

It holds the components in the whitened frame of the fit. Its methods take rows and give estimates
in the data's units. The manual explains it in docs/multivariate.md, under "Method".

A mixture has a fixed number of places for components, called slots. One holds the floor, a wide
Cauchy that takes the far outliers, and the others hold normals. The frame is the affine map that
centres and whitens the rows. A spike is many repeats of one value.
"""

from typing import NamedTuple

import numpy as np

from jaxpeak._multivariate.mixture import (
    Level,
    Mixture,
    log_diagonal,
    log_joint,
    plain_log_joint,
    posterior,
)
from jaxpeak._multivariate.rows import WhiteningFrame
from jaxpeak._runtime.arrays import Array, namespace
from jaxpeak._runtime.rowwise import to_host

# The slot of the reported peak.
PEAK = 1
# Between groups whose masses are within this ratio, a choice of the inliers would be arbitrary.
_NEARLY_AS_HEAVY = 0.75


class OtherPeak(NamedTuple):
    """A peak beside the reported one: its share of the rows, and its (d,) centre and scales."""

    mass: Array
    loc: Array
    scale: Array


def squared_distances(deviation: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the squared Mahalanobis lengths of the rows (n, d), and the log-roots.

    `covariance` is (1, d, d) for all rows, or (n, d, d). A log-root is the log-determinant of the
    inverse Cholesky factor of a covariance, which a normal's log-density needs.
    """
    xp = namespace(deviation, covariance)
    roots = xp.linalg.inv(xp.linalg.cholesky(covariance))
    return ((roots @ deviation[..., None]) ** 2).sum(axis=(1, 2)), log_diagonal(roots)


class Slots(NamedTuple):
    """The components in the whitened frame. Each field has a leading axis over the slots."""

    observed: Mixture  # Its covariances include the rows' known errors, at their usual size.
    intrinsic: Array  # The covariances without the known errors.
    local_mass: Array  # The masses as they were fitted near the peak.
    is_peak: Array
    is_group: Array  # Which slots are neither the floor nor a flat piece of background.


class FittedMixture(NamedTuple):
    """The mixture around the reported peak, and what else the result's methods need."""

    frame: WhiteningFrame
    slots: Slots
    level: Level  # The components that are taken to be constant near the peak.
    size: Array  # The effective sample size.
    others: Slots  # The mixture of all rows, in which only the other peaks count as peaks.
    in_spikes: Array  # The share of the rows that was set aside for a spike in a column.
    has_heavy_tails: Array
    correlation: Array  # The peak's, which is kept since its covariance may not fit into float32.

    def _in_units(self, loc: Array, covariance: Array) -> tuple[Array, Array]:
        """Return a component's centre (d,) and covariance (d, d) in the data's units."""
        to_units = self.frame.spread[:, None] * self.frame.root
        return self.frame.centre + to_units @ loc, to_units @ covariance @ to_units.T

    def _distances(self, x: Array, errors: Array | None) -> tuple[Array, Array]:
        """Return the squared distances and the log-roots of rows (n, d) in the data's units.

        Both have a leading axis over the slots, and then one that broadcasts against the rows.
        """
        xp = namespace(self, x, errors)
        whitening = xp.linalg.inv(self.frame.root)
        covariance = self.slots.observed.covariance[:, None]
        if errors is not None:
            # Each row's own errors, carried into the frame, replace those of the usual size.
            noise = self.frame.in_spreads(errors) ** 2
            covariance = self.slots.intrinsic[:, None] + (whitening * noise[:, None]) @ whitening.T
        z = self.frame.standardise(x) @ whitening.T
        deviations = (z - loc for loc in self.slots.observed.loc)
        by_slot = map(squared_distances, deviations, covariance)
        squared, log_roots = zip(*by_slot, strict=True)
        return xp.stack(squared), xp.stack(log_roots)

    def membership(self, x: Array, errors: Array | None) -> Array:
        """Return the probability that each of the rows (n, d) belongs to the reported peak."""
        # As in the local fit, a flat background around the peak counts as a constant density.
        squared, log_root = self.level.applied(*self._distances(x, errors))
        joint = log_joint(self.slots.local_mass, squared, log_root, x.shape[1])
        responsibilities = posterior(joint)[0]
        return responsibilities[PEAK]

    def other_peaks(self) -> list[OtherPeak]:
        """Return the other peaks that outweigh all else at their own centres, heaviest first."""
        model = to_host(self)
        mixture = model.others.observed
        roots = np.linalg.inv(np.linalg.cholesky(mixture.covariance))
        # Entry (j, k) is the responsibility of component j at the centre of component k.
        at_centres = posterior(plain_log_joint(mixture, roots, mixture.loc.T))[0]
        own_share = np.diag(at_centres)
        found = []
        for k in np.argsort(-mixture.mass):
            if model.others.is_peak[k] and own_share[k] > 0.5:
                loc, covariance = model._in_units(mixture.loc[k], model.others.intrinsic[k])
                found.append(OtherPeak(mixture.mass[k], loc, np.diag(covariance) ** 0.5))
        return found

    def majority(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the heaviest groups that hold half of all groups.

        A group that is nearly as heavy as one of those is taken too.
        """
        # A group is any component but the floor and flat pieces of background.
        mass = self.slots.observed.mass * self.slots.is_group
        in_heavier_groups = (mass[None] > mass[:, None]) @ mass
        is_needed = in_heavier_groups < mass.sum() / 2
        mass = np.where(mass >= _NEARLY_AS_HEAVY * mass[is_needed].min(), mass, 0)
        whole = self.slots.observed._replace(mass=mass).pooled()
        return self._in_units(whole.loc, whole.covariance)
