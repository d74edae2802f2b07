"""Starting values for any family.

`bump_of` and `bump_between` outline a peak from weighted values or from quartiles. `start_theta`
takes that outline, and gives the family's unconstrained parameters. The manual explains it in
docs/method.md, under "Families".
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec
from jaxpeak._runtime.arrays import Array, divide

# These are the normal scores of seven equally likely points, scaled to unit variance.
_SCORES = (-1.6, -0.87, -0.4, 0.0, 0.4, 0.87, 1.6)
# This many trials cover every combination of guesses for three parameters. With more parameters,
# the combinations are sampled.
_MOST_TRIALS = 2744
# A normal's standard deviation is this many times its mean absolute deviation: sqrt(pi / 2).
_SD_PER_MEAN_DEVIATION = 1.2533
# To first order, the skewness is this many times the weight below the mean less that above it.
_SKEWNESS_PER_IMBALANCE = 7.5
# This is the upper quartile of the standard normal.
QUARTILE = 0.6745


class Bump(NamedTuple):
    """The outline of a peak, on the scale on which its support is unbounded."""

    centre: Array
    width: Array
    skewness: Array


def bump_of(values: Array, weights: Array) -> Bump:
    """Return the outline of weighted values (n,).

    The centre is their mean. The standard deviation and the skewness resist outliers a little.
    """
    share = divide(weights, weights.sum())
    centre = share @ values
    width = _SD_PER_MEAN_DEVIATION * (share @ jnp.abs(values - centre))
    imbalance = share @ jnp.sign(values - centre)
    return Bump(centre, width, -_SKEWNESS_PER_IMBALANCE * imbalance)


def bump_between(quartiles: Array) -> Bump:
    """Return the outline of a peak with these three quartiles, by Bowley's skewness."""
    low, median, high = quartiles
    bowley = (high + low - 2 * median) / (high - low)
    # By the Cornish-Fisher expansion, Bowley's measure is the skewness times QUARTILE / 6.
    return Bump(median, (high - low) / (2 * QUARTILE), 6 / QUARTILE * bowley)


def start_theta(spec: FamilySpec, outline: Bump, given: dict[str, Array]) -> Array:
    """Return the unconstrained parameters of a peak with this outline.

    Each parameter that is not `given` tries the expressions in the mean and standard deviation that
    moment estimators are made of. The combination that fits the outline best wins.
    """
    centre, width, skewness = outline
    # Seven points stand for the peak. The Cornish-Fisher expansion gives them its skewness.
    scores = jnp.array(_SCORES, centre.dtype)
    scores += jnp.clip(skewness, -1, 1) * (scores**2 - 1) / 6
    points = spec.support.bound(centre + width * scores)
    mean = points.mean()
    sd = points.std()
    median = points[len(_SCORES) // 2]
    # A gamma's shape is `ratio**2`, and its rate `mean / sd**2`. A beta's two shapes add up to
    # about `beta_size`.
    ratio = jnp.abs(mean) / sd
    beta_size = mean * (1 - mean) / sd**2
    # Some guesses suit a location, a scale or a rate, and others suit a shape parameter.
    size_guesses = [median, sd, 1 / sd, mean / sd**2, sd**2, centre, width, 1 / width]
    shape_guesses = [
        ratio**2,
        mean * beta_size,
        (1 - mean) * beta_size,
        0.5,
        2 * jnp.sign(skewness),
        4.0,
    ]
    guesses = jnp.array(size_guesses + shape_guesses, centre.dtype)

    unknown = [name for name in spec.names if name not in given]
    if len(guesses) ** len(unknown) <= _MOST_TRIALS:
        picks = np.array(list(itertools.product(range(len(guesses)), repeat=len(unknown))), int)
    else:
        picks = np.random.default_rng(0).integers(len(guesses), size=(_MOST_TRIALS, len(unknown)))
    trials = {name: guesses[picks[:, i]] for i, name in enumerate(unknown)}
    blank = jnp.zeros((len(picks), len(spec.names)), centre.dtype)
    thetas = spec.unconstrain(trials | given, blank)
    # A guess outside its parameter's range is not finite once unconstrained, and becomes zero.
    thetas = spec.confined(jnp.where(jnp.isfinite(thetas), thetas, 0))
    log_likelihoods = jax.vmap(lambda theta: spec.log_prob(spec.constrain(theta), points).sum())(
        thetas
    )
    return thetas[jnp.argmax(jnp.where(jnp.isfinite(log_likelihoods), log_likelihoods, -jnp.inf))]
