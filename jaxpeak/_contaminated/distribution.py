"""`Contaminated`: a peak of the user's on the background, as a NumPyro distribution.

It takes a peak, its mass (its share of the rows) and the weights of the shapes, the fixed densities
that make up the background. Densities are computed in `u = asinh((y - loc) / scale)`, and converted
at the end by the stretch, dy/du. The manual explains it in docs/numpyro.md, under "Method".
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxpeak._contaminated import background
from jaxpeak._runtime.arrays import Array, is_traced, usual_promotion

# A value further than this many scales from the peak is none of it, whatever the family. Leaving
# such values out of the peak's own density keeps that from overflowing, and its gradient finite.
_FARTHEST_MEMBER_SCALES = 1e8
# The peak's density also counts as zero below that of a normal at this many scales.
_VANISHING_SCALES = 40.0
# The least normal float to this power is added to the density, to keep it from zero. The square of
# that floor is still a normal number, so no gradient overflows.
_FLOOR_POWER = 0.45


def check_peak(peak: Any) -> Any:
    """Return the peak without any `expand`, or raise if it cannot be one."""
    if not isinstance(peak, dist.Distribution):
        raise TypeError(
            f"peak must be a NumPyro distribution, such as dist.Normal(loc, scale); got {peak!r}."
        )
    while isinstance(peak, dist.ExpandedDistribution):
        peak = peak.base_dist
    name = type(peak).__name__
    if peak.event_shape or isinstance(peak, dist.MaskedDistribution):
        raise TypeError(
            f"peak must be a plain distribution of single numbers, which this {name} is not. Apply "
            "to_event or mask to the contaminated distribution, and not to its peak."
        )
    if not (hasattr(peak, "loc") and hasattr(peak, "scale")):
        raise TypeError(f"peak must have a loc and a scale, and {name} has not.")
    if not isinstance(peak.support, type(constraints.real)):
        raise TypeError(
            f"peak must cover the whole line and shift with its loc, which {name} does not. For "
            "positive values, model their logarithms."
        )
    return peak


class Contaminated(dist.Distribution):
    """The mixture `mass * peak + (1 - mass) * background`, which `contaminated` returns.

    The background is a function of `(y - peak.loc) / peak.scale`, so both may vary from row to row.

    Args:
        peak: A NumPyro distribution on the whole line, with a `loc` and a `scale`.
        mass: The peak's share. It broadcasts against the peak.
        weights: The shares of the background's shapes along the last axis, such as a draw of the
            site that `contaminated` adds. Default: the centre of their prior.

    >>> import jaxpeak, numpyro.distributions as dist
    >>> noise = jaxpeak.Contaminated(dist.Normal(10.0, 1.0), 0.8)
    >>> [f"{p:.2f}" for p in noise.membership([10.0, 20.0])]
    ['0.99', '0.00']
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "mass": constraints.unit_interval,
        "weights": constraints.simplex,
    }
    support = constraints.real
    pytree_data_fields = ("peak", "mass", "weights")

    @usual_promotion()
    def __init__(
        self, peak: Any, mass: Any, weights: Any = None, *, validate_args: bool | None = None
    ) -> None:
        self.peak = check_peak(peak)
        self.mass = jnp.asarray(mass, jnp.result_type(mass, float))
        weights = jax.nn.softmax(background.PRIOR_CENTRE) if weights is None else weights
        self.weights = jnp.asarray(weights, jnp.result_type(weights, float))
        if self.weights.shape[-1:] != (background.N_WEIGHTS,):
            raise ValueError(
                f"weights must have {background.N_WEIGHTS} entries along its last axis, one for "
                f"each of the background's shapes; got shape {self.weights.shape}."
            )
        if not is_traced(self.mass) and not np.all((self.mass >= 0) & (self.mass <= 1)):
            raise ValueError(f"mass must lie between 0 and 1; got {mass}.")
        shapes = peak.batch_shape, self.mass.shape, self.weights.shape[:-1]
        super().__init__(jnp.broadcast_shapes(*shapes), validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the peak, the mass and the weights' leading axes broadcast."""
        # The arrays are read too, so that it is still right after a trip through vmap.
        shapes = map(jnp.shape, (self.peak.loc, self.peak.scale, self.mass, self.weights[..., 0]))
        return jnp.broadcast_shapes(self._batch_shape, *shapes)

    def _peak_density(self, value: Array) -> Array:
        """Return the peak's density, with a finite gradient however far out the value lies."""
        held = jax.lax.stop_gradient(self.peak)
        if type(held) is dist.Normal:  # Its own `log_prob` would take several more passes.
            reach = _VANISHING_SCALES * held.scale
            z = jnp.clip(value - self.peak.loc, -reach, reach) / self.peak.scale
            return jnp.exp(-(z**2) / 2) / (math.sqrt(2 * math.pi) * self.peak.scale)
        # First find, without a gradient, the values at which the density is worth evaluating.
        is_member = jnp.abs(value - held.loc) < _FARTHEST_MEMBER_SCALES * held.scale
        # Adding the log-scale gives the log-density of the standardised value, which has no units.
        log_prob = held.log_prob(jnp.where(is_member, value, held.loc)) + jnp.log(held.scale)
        is_member &= log_prob > -(_VANISHING_SCALES**2) / 2
        log_prob = self.peak.log_prob(jnp.where(is_member, value, held.loc))
        return jnp.where(is_member, jnp.exp(log_prob), 0)

    def _parts(self, value: Any) -> tuple[Array, Array, Array]:
        """Return the peak's part of the density in u, the whole of it, and a log-factor.

        Adding the log-factor to the logarithm of either gives a log-density in the value's units.
        """
        value = jnp.asarray(value)
        u, stretch = background.coordinate(value - self.peak.loc, self.peak.scale)
        peak = self._peak_density(value)
        # Where the peak has vanished, a huge stretch would overflow in the gradient.
        peak = self.mass * peak * jnp.where(peak > 0, stretch, 0)
        whole = peak + (1 - self.mass) * background.density(self.weights, u)
        whole += jnp.finfo(whole.dtype).tiny ** _FLOOR_POWER
        # `log_fall` is the decay of the background's outermost tails, which `density` leaves out.
        return peak, whole, background.log_fall(u) - jnp.log(stretch)

    @usual_promotion()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the logarithm of the mixture's density at each value."""
        _, whole, log_factor = self._parts(value)
        log_prob = jnp.log(whole) + log_factor
        return jnp.broadcast_to(log_prob, jnp.broadcast_shapes(log_prob.shape, self.batch_shape))

    @usual_promotion()
    def membership(self, y: Any) -> Array:
        """Return the probability that each value belongs to the peak."""
        peak, whole, _ = self._parts(y)
        return peak / whole

    @usual_promotion()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws from the mixture, with the shape `sample_shape + batch_shape`."""
        choice_key, peak_key, background_key = jax.random.split(key, 3)
        shape = (*sample_shape, *self.batch_shape)
        of_peak = self.peak.expand(self.batch_shape).sample(peak_key, sample_shape)
        z = background.sample(background_key, self.weights, shape)
        is_member = jax.random.bernoulli(choice_key, self.mass, shape)
        largest = jnp.finfo(of_peak.dtype).max
        of_background = jnp.clip(self.peak.loc + self.peak.scale * z, -largest, largest)
        return jnp.where(is_member, of_peak, of_background)
