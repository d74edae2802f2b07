"""The fitted mixture as a result keeps it, for use on any rows."""

from typing import NamedTuple

import numpy as np

from jaxpeak._multivariate.mixture import (
    Mixture,
    log_diagonal,
    log_joint,
    plain_log_joint,
    posterior,
)
from jaxpeak._multivariate.rows import Frame
from jaxpeak._numerics.arrays import Array, namespace
from jaxpeak._numerics.rowwise import to_host

# The slot of the reported peak.
PEAK = 1


class OtherPeak(NamedTuple):
    mass: Array
    loc: Array
    scale: Array


def squared_distances(deviation: Array, covariance: Array) -> tuple[Array, Array]:
    """Of rows (n, d), under one covariance (1, d, d) or n; and `log_diagonal` of their roots."""
    xp = namespace(deviation, covariance)
    roots = xp.linalg.inv(xp.linalg.cholesky(covariance))
    return ((roots @ deviation[..., None]) ** 2).sum(axis=(1, 2)), log_diagonal(roots)


class Model(NamedTuple):
    """The whole mixture, in the frame."""

    frame: Frame
    observed: Mixture
    intrinsic: Array  # The covariances without the known errors.
    is_peak: Array
    is_group: Array  # Which slots are neither the floor nor a flat piece of background.
    size: Array  # The effective sample size.

    def _in_units(self, loc: Array, covariance: Array) -> tuple[Array, Array]:
        to_units = self.frame.spread[:, None] * self.frame.root
        return self.frame.centre + to_units @ loc, to_units @ covariance @ to_units.T

    def responsibilities(self, x: Array, errors: Array | None = None) -> Array:
        """(slots, n), for rows (n, d) in the data's units."""
        xp = namespace(self, x, errors)
        whitening, covariance = xp.linalg.inv(self.frame.root), self.observed.covariance[:, None]
        if errors is not None:
            noise = self.frame.in_spreads(errors) ** 2
            covariance = self.intrinsic[:, None] + (whitening * noise[:, None]) @ whitening.T
        z = self.frame.standardise(x) @ whitening.T
        by_slot = map(squared_distances, (z - loc for loc in self.observed.loc), covariance)
        squared, log_root = map(xp.stack, zip(*by_slot, strict=True))
        return posterior(log_joint(self.observed.mass, squared, log_root, x.shape[1]))[0]

    def membership(self, x: Array, errors: Array | None) -> Array:
        return self.responsibilities(x, errors)[PEAK]

    def other_peaks(self) -> list[OtherPeak]:
        """Those that outweigh all else at their own centres, heaviest first."""
        model, found = to_host(self), []
        mixture = model.observed
        roots = np.linalg.inv(np.linalg.cholesky(mixture.covariance))
        own_share = np.diag(posterior(plain_log_joint(mixture, roots, mixture.loc.T))[0])
        for k in np.argsort(-mixture.mass):
            if model.is_peak[k] and own_share[k] > 0.5 and k != PEAK:
                loc, covariance = model._in_units(mixture.loc[k], model.intrinsic[k])
                found.append(OtherPeak(mixture.mass[k], loc, np.diag(covariance) ** 0.5))
        return found

    def majority(self) -> tuple[Array, Array]:
        """The mean and the covariance of the heaviest groups that hold half of the grouped rows."""
        mass, loc, covariance = self.observed
        mass = mass * self.is_group
        mass = np.where((mass[None] > mass[:, None]) @ mass < mass.sum() / 2, mass, 0)
        centre = np.average(loc, axis=0, weights=mass)
        between = (loc - centre)[:, :, None] * (loc - centre)[:, None]
        return self._in_units(centre, np.average(covariance + between, axis=0, weights=mass))
