"""`contaminated`: the sample sites that a `Contaminated` likelihood needs in a NumPyro model.

It takes a name and a peak, samples the mass and the background's weights, and returns the
distribution. The manual explains it in docs/numpyro.md, under "Method".

The mass is the peak's share of the rows. The background is a mixture of fixed densities, its
shapes, and the weights are their shares in it.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, infer
from numpyro.primitives import _PYRO_STACK

from jaxpeak._contaminated import background
from jaxpeak._contaminated.distribution import Contaminated, check_peak
from jaxpeak._runtime.status import warn

# Below a half, the background's broad shapes could take the peak's place.
_LEAST_MASS = 0.5
# These strategies start a chain without a look at the data.
_BLIND_STARTS = (
    infer.init_to_uniform,
    infer.init_to_median,
    infer.init_to_mean,
    infer.init_to_feasible,
    infer.init_to_sample,
)


def _applies_to_rows(handler: Any) -> bool:
    """Return whether a NumPyro handler is a plate, or a mask or a scale that varies by row."""
    if isinstance(handler, handlers.mask):
        return jnp.ndim(handler.mask) > 0
    if isinstance(handler, handlers.scale):
        return jnp.ndim(handler.scale) > 0
    return isinstance(handler, numpyro.plate)


@contextlib.contextmanager
def _once_for_all_rows() -> Iterator[None]:
    """Step out of the plates, masks and weights of the rows, for sites that all rows share.

    NumPyro has no public way to leave some handlers and keep the others.
    """
    whole = list(_PYRO_STACK)
    _PYRO_STACK[:] = [handler for handler in whole if not _applies_to_rows(handler)]
    try:
        yield
    finally:
        _PYRO_STACK[:] = whole


def _warn_of_a_blind_start() -> None:
    """Warn if NumPyro is running the model to choose a start, by a strategy that ignores data."""
    for handler in _PYRO_STACK:
        strategy = getattr(handler, "substitute_fn", None)
        strategy = getattr(strategy, "func", strategy)  # It may be wrapped in a `partial`.
        if strategy in _BLIND_STARTS:
            warn(
                f"A model with jaxpeak.contaminated is being started by {strategy.__name__}. From "
                "there it can settle on the wrong peak, and still look converged. Pass "
                "jaxpeak.init_to_peak(key, model, *arguments) as the kernel's init_strategy, or as "
                "the guide's init_loc_fn."
            )


def contaminated(name: str, peak: Any, *, mass: Any = None) -> Contaminated:
    """Return a likelihood for a NumPyro model: `peak`, on a nonparametric background.

    It samples the sites `{name}_mass` and `{name}_logits`, and records the background's weights as
    `{name}_weights`. All rows share them, even inside a plate. Start the model by `init_to_peak`.

    Args:
        name: The prefix of those sites.
        peak: A NumPyro distribution on the whole line. Its `loc` and `scale` may vary by row.
        mass: The prior of the peak's share, as a distribution; or the share itself, which may vary
            by row. Default: uniform from 0.5 to 1.

    >>> import jaxpeak, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     peak = dist.Normal(numpyro.sample("loc", dist.Normal(0, 10)), 1.0)
    ...     numpyro.sample("y", jaxpeak.contaminated("noise", peak), obs=y)
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(3.0))
    ['loc', 'noise_mass', 'noise_logits', 'noise_weights', 'y']
    """
    if not isinstance(name, str):
        raise TypeError(
            f"contaminated takes a name first, as in contaminated('noise', peak); got {name!r}."
        )
    check_peak(peak)
    _warn_of_a_blind_start()
    mass = dist.Uniform(_LEAST_MASS, 1.0) if mass is None else mass
    with _once_for_all_rows():
        if isinstance(mass, dist.Distribution):
            # `to_event` makes a prior with a batch shape one draw, which then needs no plate.
            mass = numpyro.sample(f"{name}_mass", mass.to_event())
        standard = dist.Normal(jnp.zeros(background.N_WEIGHTS), 1.0).to_event(1)
        logits = numpyro.sample(f"{name}_logits", standard)
        weights = numpyro.deterministic(f"{name}_weights", background.weights_from(logits))
    return Contaminated(peak, mass, weights)
