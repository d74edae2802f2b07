"""Starting values for any family, from a centre and a width."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._arrays import Array, divide
from jaxpeak._shape import Shape

# Normal scores of seven equally likely points, scaled to unit variance.
_SCORES = (-1.6, -0.87, -0.4, 0.0, 0.4, 0.87, 1.6)
# Enough for every combination of guesses for three parameters; beyond that they are sampled.
_MOST_TRIALS = 2200
_SD_PER_MEAN_DEVIATION = 1.2533


def centre_and_width(values: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean, and a standard deviation from the mean absolute deviation."""
    share = divide(weights, weights.sum())
    centre = share @ values
    return centre, _SD_PER_MEAN_DEVIATION * (share @ jnp.abs(values - centre))


def start_theta(shape: Shape, centre: Array, width: Array, given: dict[str, Array]) -> Array:
    """Parameters for a bump of this centre and width, both on the scale of `support.unbound`.

    Each parameter that is not `given` tries the expressions in the mean and standard deviation
    that moment estimators are made of. The combination that fits the bump best wins.
    """
    bump = shape.support.bound(centre + width * jnp.array(_SCORES, centre.dtype))
    mean, sd, median = bump.mean(), bump.std(), bump[len(_SCORES) // 2]
    ratio = jnp.abs(mean) / sd
    beta_size = mean * (1 - mean) / sd**2
    of_size = [median, sd, 1 / sd, mean / sd**2, sd**2, centre, width, 1 / width]
    of_form = [ratio**2, mean * beta_size, (1 - mean) * beta_size, 0.5, 4.0]
    guesses = jnp.array(of_size + of_form, centre.dtype)

    loose = [name for name in shape.names if name not in given]
    if len(guesses) ** len(loose) <= _MOST_TRIALS:
        picks = np.array(list(itertools.product(range(len(guesses)), repeat=len(loose))), int)
    else:
        picks = np.random.default_rng(0).integers(len(guesses), size=(_MOST_TRIALS, len(loose)))
    trials = {name: guesses[picks[:, i]] for i, name in enumerate(loose)}
    blank = jnp.zeros((len(picks), len(shape.names)), centre.dtype)
    thetas = shape.unconstrain(trials | given, blank)
    thetas = jnp.where(jnp.isfinite(thetas), thetas, 0)
    fits = jax.vmap(lambda theta: shape.log_prob(shape.constrain(theta), bump).sum())(thetas)
    return thetas[jnp.argmax(jnp.where(jnp.isfinite(fits), fits, -jnp.inf))]
