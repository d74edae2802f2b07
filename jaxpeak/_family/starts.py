"""Starting values for any family, from a centre and a width."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._family.spec import FamilySpec
from jaxpeak._runtime.arrays import Array, divide

# Normal scores of seven equally likely points, scaled to unit variance.
_SCORES = (-1.6, -0.87, -0.4, 0.0, 0.4, 0.87, 1.6)
# Enough for every combination of guesses for three parameters; beyond that they are sampled.
_MOST_TRIALS = 2744
_SD_PER_MEAN_DEVIATION = 1.2533
_SKEWNESS_PER_IMBALANCE = 7.5
QUARTILE = 0.6745  # Of the standard normal.


class Bump(NamedTuple):
    """The outline of a peak, on the scale on which its support is unbounded."""

    centre: Array
    width: Array
    skewness: Array


def bump_of(values: Array, weights: Array) -> Bump:
    """The weighted mean, with a standard deviation and a skewness that resist outliers a little."""
    share = divide(weights, weights.sum())
    centre = share @ values
    width = _SD_PER_MEAN_DEVIATION * (share @ jnp.abs(values - centre))
    # To first order, skewness moves this much more of the weight to below the mean.
    return Bump(centre, width, -_SKEWNESS_PER_IMBALANCE * (share @ jnp.sign(values - centre)))


def bump_between(quartiles: Array) -> Bump:
    low, median, high = quartiles
    bowley = (high + low - 2 * median) / (high - low)
    return Bump(median, (high - low) / (2 * QUARTILE), 6 / QUARTILE * bowley)


def start_theta(spec: FamilySpec, outline: Bump, given: dict[str, Array]) -> Array:
    """Parameters for a peak with this outline.

    Each parameter that is not `given` tries the expressions in the mean and standard deviation
    that moment estimators are made of. The combination that fits the outline best wins.
    """
    centre, width, skewness = outline
    scores = jnp.array(_SCORES, centre.dtype)
    scores += jnp.clip(skewness, -1, 1) * (scores**2 - 1) / 6
    bump = spec.support.bound(centre + width * scores)
    mean = bump.mean()
    sd = bump.std()
    median = bump[len(_SCORES) // 2]
    ratio = jnp.abs(mean) / sd
    beta_size = mean * (1 - mean) / sd**2
    of_size = [median, sd, 1 / sd, mean / sd**2, sd**2, centre, width, 1 / width]
    of_form = [ratio**2, mean * beta_size, (1 - mean) * beta_size, 0.5, 2 * jnp.sign(skewness), 4.0]
    guesses = jnp.array(of_size + of_form, centre.dtype)

    loose = [name for name in spec.names if name not in given]
    if len(guesses) ** len(loose) <= _MOST_TRIALS:
        picks = np.array(list(itertools.product(range(len(guesses)), repeat=len(loose))), int)
    else:
        picks = np.random.default_rng(0).integers(len(guesses), size=(_MOST_TRIALS, len(loose)))
    trials = {name: guesses[picks[:, i]] for i, name in enumerate(loose)}
    blank = jnp.zeros((len(picks), len(spec.names)), centre.dtype)
    thetas = spec.unconstrain(trials | given, blank)
    thetas = spec.confined(jnp.where(jnp.isfinite(thetas), thetas, 0))
    fits = jax.vmap(lambda theta: spec.log_prob(spec.constrain(theta), bump).sum())(thetas)
    return thetas[jnp.argmax(jnp.where(jnp.isfinite(fits), fits, -jnp.inf))]
