"""`init_to_peak`: a start for NUTS or SVI at the mode in which the peak holds the densest rows.

From several places within the prior, a short variational fit climbs first as `peak_loss` would, and
then on the model's own posterior. The one with the best evidence bound gives the start. Unlike the
highest density, that bound is not won by a hierarchy whose spread has collapsed to zero.

It takes a key, a model and the model's arguments, and returns a NumPyro strategy. The manual
explains it in docs/numpyro.md, under "Method".

A guide is the variational approximation to the posterior. In a `Contaminated` likelihood, the mass
is the peak's share of the rows, and the weights are those of the background's components.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import optax
from jax.flatten_util import ravel_pytree
from numpyro import handlers, infer
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from jaxpeak._contaminated.distribution import Contaminated
from jaxpeak._contaminated.loss import find_peak
from jaxpeak._data.checking.options import is_key
from jaxpeak._data.checking.sample import require
from jaxpeak._runtime.arrays import Array, Flag, usual_promotion
from jaxpeak._runtime.status import held_warnings

# A climb can end at a minor mode, so this many are made from different places.
_STARTS = 8
# This many draws show how wide each parameter's prior is, which sets the length of the first steps.
_PRIOR_DRAWS = 32
# For a normal prior, these quantiles are its mean and one standard deviation to either side.
_LEVELS = 0.16, 0.5, 0.84
# A climb first travels for this many steps, whose lengths the prior sets.
_TRAVELLING_STEPS = 400
# It then seeks the peak for this many steps, whose lengths the posterior sets.
_SEEKING_STEPS = 250
# Last, it settles on the model's own posterior for this many steps.
_SETTLING_STEPS = 250
# The first travelling step is this share of the prior's width, so that it can cross the prior.
_FIRST_STEP_SHARE = 0.3
# The travelling steps shrink geometrically, down to this share of the prior's width.
_LAST_STEP_SHARE = 1e-4
# Every step is at least this share of the posterior's present width.
_STEP_IN_WIDTHS = 0.3
# The logarithm of that width moves by about this much in a step.
_LOG_WIDTH_STEP = 0.1
# That width starts at this share of the prior's.
_FIRST_WIDTH_SHARE = 0.01
# The evidence bound is averaged over this many last steps.
_JUDGED_STEPS = 100
# Adam squares the gradient, which from a wild start could overflow unless it is clipped here.
_LARGEST_GRADIENT = 1e15
# Adam forgets quickly, since the gradients fall by many powers of ten on the way.
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.9, eps=1e-30)


class _Seeking(dist.Distribution):
    """A stand-in for a `Contaminated`, whose peak gets the gradient of the paper's M-step.

    `used` is the mask of the rows that count.
    """

    support = dist.constraints.real

    def __init__(self, noise: Contaminated, used: Flag) -> None:
        self.noise = noise
        self.used = used
        super().__init__(noise.batch_shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        """Return a term for each value that has this gradient. It is no true log-density."""
        peak = self.noise.peak
        held = jax.lax.stop_gradient(self.noise.peak)
        z, used = jnp.broadcast_arrays((value - held.loc) / held.scale, self.used)
        # The residuals' own peak is free to lie off centre, so it can lead from between two modes.
        found = find_peak(z.ravel(), used.ravel())
        membership, _ = found.e_step(z.ravel())
        membership = membership.reshape(z.shape)
        # Rows outside the peak are moved to its centre, since zero times -inf would be NaN.
        of_peak = membership * peak.log_prob(jnp.where(membership > 0, value, held.loc))
        # The mass and the weights learn meanwhile, without a say in where the peak goes.
        return of_peak + Contaminated(held, self.noise.mass, self.noise.weights).log_prob(value)


def _seeking(distribution: Any, used: Flag = True) -> Any:
    """Return the distribution with a `_Seeking` in place of the `Contaminated` that it wraps.

    It takes off one of NumPyro's wrappers, calls itself on what is inside, and wraps that again.
    `used` gathers the masks on the way. An unwrapped distribution of another kind is left as it is.
    """
    if isinstance(distribution, Contaminated):
        return _Seeking(distribution, used)
    if isinstance(distribution, dist.MaskedDistribution):
        mask = distribution._mask
        if distribution.event_shape:  # The mask is of whole events, and the rows lie within them.
            mask = jnp.reshape(mask, jnp.shape(mask) + (1,) * len(distribution.event_shape))
        return _seeking(distribution.base_dist, used & mask).mask(distribution._mask)
    if isinstance(distribution, dist.ExpandedDistribution):
        return _seeking(distribution.base_dist, used).expand(distribution.batch_shape)
    if isinstance(distribution, dist.Independent):
        return _seeking(distribution.base_dist, used).to_event(
            distribution.reinterpreted_batch_ndims
        )
    return distribution


class _seek_peaks(Messenger):
    """A handler under which every contaminated site is `_Seeking`."""

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["value"] is not None:
            message["fn"] = _seeking(message["fn"])


class _Guide(NamedTuple):
    """Independent normals for the unconstrained parameters, as one vector."""

    mean: jax.Array
    log_width: jax.Array


def _latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
    """Return the sample sites of a trace that are not observed, or raise if one is discrete."""
    sites = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    for name, site in sites.items():
        if site["fn"].support.is_discrete:
            raise TypeError(f"init_to_peak needs continuous parameters, but {name!r} is discrete.")
    return sites


def _prior_draw(model: Callable[[], Any], key: Array) -> dict[str, Array]:
    """Return one draw of the unconstrained parameters. An improper prior gives a small number."""
    drawing = handlers.substitute(handlers.seed(model, key), substitute_fn=infer.init_to_sample)
    trace = handlers.trace(drawing).get_trace()
    observed = [site["fn"] for site in trace.values() if site.get("is_observed")]
    if all(_seeking(distribution) is distribution for distribution in observed):
        raise ValueError(
            "The model has no observed site with a contaminated distribution. Give init_to_peak "
            "the same arguments as the sampler, with the data among them."
        )
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in _latent_sites(trace).items()
    }


def _bounded(gradient: Array) -> Array:
    """Return a gradient with zero for NaN, and with no entry whose square would overflow."""
    return jnp.clip(jnp.nan_to_num(gradient), -_LARGEST_GRADIENT, _LARGEST_GRADIENT)


def _climb(
    energy: Callable[[jax.Array, Array], Array],
    guide: _Guide,
    key: Array,
    lengths: jax.Array,
    widths: jax.Array,
) -> tuple[_Guide, Array]:
    """Return the guide after a step for each of `lengths`, and the evidence bound that it reached.

    `energy` takes the unconstrained parameters and a key, and returns the negative log-posterior.
    The `lengths` (steps,) are shares of the prior's `widths` (parameters,).
    """

    def negative_bound(guide: _Guide, key: Array) -> Array:
        """Return the negative evidence bound from one draw of the guide, up to a constant."""
        noise_key, model_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, guide.mean.shape, guide.mean.dtype)
        position = guide.mean + jnp.exp(guide.log_width) * noise
        # The last two terms are the guide's log-density at the draw. Unlike its mean, that cancels
        # the energy's own noise when the guide fits well.
        return energy(position, model_key) - guide.log_width.sum() - noise @ noise / 2

    def step(
        carry: tuple[_Guide, Any], given: tuple[Array, Array]
    ) -> tuple[tuple[_Guide, Any], tuple[Array, Array]]:
        """Take one step of Adam, and record the negative bound and the new mean."""
        guide, adam_state = carry
        key, length = given
        value, gradient = jax.value_and_grad(negative_bound)(guide, key)
        gradient = jax.tree.map(_bounded, gradient)
        direction, adam_state = _ADAM.update(gradient, adam_state)
        stride = length * widths + _STEP_IN_WIDTHS * jnp.exp(guide.log_width)
        log_width = guide.log_width - _LOG_WIDTH_STEP * direction.log_width
        mean = guide.mean - stride * direction.mean
        guide = _Guide(mean, jnp.minimum(log_width, jnp.log(widths)))  # No wider than the prior.
        return (guide, adam_state), (value, guide.mean)

    keys = jax.random.split(key, len(lengths))
    carry, records = jax.lax.scan(step, (guide, _ADAM.init(guide)), (keys, lengths))
    guide, _ = carry
    negative_bounds, means = records
    # Each step rests on one random draw, so the last steps are pooled.
    guide = guide._replace(mean=means[-_JUDGED_STEPS:].mean(axis=0))
    return guide, -jnp.median(negative_bounds[-_JUDGED_STEPS:])


def _best_start(model: Callable[[], Any], key: Array) -> tuple[dict[str, Array], Array]:
    """Return the parameters of the best climb, and whether any had a finite evidence bound."""
    draw_key, climb_key = jax.random.split(key)

    # Measure each parameter's prior from draws of it.
    draw_keys = jax.random.split(draw_key, _PRIOR_DRAWS)
    draws = jax.vmap(functools.partial(_prior_draw, model))(draw_keys)
    _, unravel = ravel_pytree(jax.tree.map(lambda x: x[0], draws))
    vectors = jax.vmap(lambda draw: ravel_pytree(draw)[0])(draws)
    low, centre, high = jnp.nanquantile(vectors, jnp.array(_LEVELS, vectors.dtype), axis=0)
    widths = jnp.nan_to_num((high - low) / 2, nan=1.0, posinf=1.0)
    centre = jnp.nan_to_num(centre, posinf=0.0, neginf=0.0)

    def energy_of(model: Callable[[], Any]) -> Callable[[jax.Array, Array], Array]:
        """Return the model's negative log-posterior, as a function of a vector and a key."""
        # The key serves a plate that draws a subsample.
        return lambda x, key: potential_energy(handlers.seed(model, key), (), {}, unravel(x))

    def from_start(key: Array) -> tuple[Array, Array]:
        """Return the end of one climb from a random place, and its evidence bound."""
        start_key, seek_key, settle_key = jax.random.split(key, 3)
        mean = centre + widths / 2 * jax.random.normal(start_key, centre.shape, centre.dtype)
        guide = _Guide(mean, jnp.log(_FIRST_WIDTH_SHARE * widths))
        lengths = jnp.geomspace(
            _FIRST_STEP_SHARE, _LAST_STEP_SHARE, _TRAVELLING_STEPS, dtype=mean.dtype
        )
        # With a length of zero, the guide's own width alone sets the step.
        lengths = jnp.pad(lengths, (0, _SEEKING_STEPS))
        guide, _ = _climb(energy_of(_seek_peaks(model)), guide, seek_key, lengths, widths)
        lengths = jnp.zeros(_SETTLING_STEPS, mean.dtype)
        guide, bound = _climb(energy_of(model), guide, settle_key, lengths, widths)
        return guide.mean, bound

    means, bounds = jax.lax.map(from_start, jax.random.split(climb_key, _STARTS))
    succeeded = jnp.isfinite(bounds).any()
    best = means[jnp.argmax(jnp.where(jnp.isfinite(bounds), bounds, -jnp.inf))]
    # Under a transformation, a failure shows as a start of NaN.
    best = unravel(jnp.where(succeeded, best, jnp.nan))
    return infer.util.constrain_fn(handlers.seed(model, key), (), {}, best), succeeded


def init_to_peak(key: Array, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Return a start for a model with `contaminated`, at the mode where the peak is the main one.

    The result is an `init_strategy` for NUTS, and an `init_loc_fn` for SVI's automatic guides. The
    call also works inside `jit` and `vmap`.

    Args:
        key: A PRNG key.
        model: The NumPyro model. Its parameters must be continuous.
        args: The model's arguments, with the data among them.
        kwargs: Its keyword arguments.

    >>> import jax, jaxpeak, numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     peak = dist.Normal(numpyro.sample("loc", dist.Normal(0, 100)), 1.0)
    ...     numpyro.sample("y", jaxpeak.contaminated("noise", peak), obs=y)
    >>> y = np.random.default_rng(0).normal([10, 10, 15], 1, (200, 3)).ravel()
    >>> start = jaxpeak.init_to_peak(jax.random.key(0), model, y)
    >>> kernel = numpyro.infer.NUTS(model, init_strategy=start)
    >>> print(f"{start.keywords['values']['loc']:.0f}")
    10
    """
    if not is_key(key):
        raise TypeError(
            "init_to_peak takes a PRNG key first: init_to_peak(jax.random.key(0), model, ...)."
        )
    search = jax.jit(functools.partial(_best_start, lambda: model(*args, **kwargs)))
    with held_warnings(), usual_promotion():
        values, succeeded = search(key)
    require(
        succeeded,
        "init_to_peak found no start at which the model's density is finite. Mask any NaN among "
        "the observations, and check the priors.",
    )
    return infer.init_to_value(values=values)
