"""`peak_loss`: the paper's E-step on a batch of residuals, with its M-step left to the optimiser.

In each batch, a few steps of EM find the residuals' peak and their background. The gradient then
pulls the peak's rows towards their targets. The loss takes predictions and targets, and returns one
value for each. The manual explains it in docs/loss.md, under "Method".

The background is a mixture of fixed densities, its shapes, which are laid around the peak. A
`Frame` is a centre and a scale to standardise by. A row's membership is the probability that it
belongs to the peak, and its pull is its term in the estimating equation (an M-estimator's psi).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._contaminated.background import N_FEW_SHAPES, few_shapes_at
from jaxpeak._numerics.units import Frame
from jaxpeak._plugin.steps import e_step
from jaxpeak._runtime.arrays import TINY, Array, Numeric, divide, fast_sort, usual_promotion
from jaxpeak._runtime.devices import on_any_mesh

# EM starts from the shortest stretch that holds this share of the residuals.
_DENSEST_SHARE = 0.35
# It takes that stretch to be this many scales long, which errs on the narrow side. A peak that
# starts too wide spreads over a shoulder, whereas a narrow one grows.
_DENSEST_SCALES = 1.8
# EM starts with this mass in the peak, and the rest shared evenly among the background's shapes.
_FIRST_MASS = 0.7
# The background's shapes are laid around the peak only this often, since they are the costly part.
_ROUNDS = 2
# Each laying of the shapes serves this many EM steps.
_STEPS_PER_ROUND = 3
# EM sees at most this many rows of a batch. They fix the scale to about 3%.
_MOST_ROWS = 1024
# Residuals are clipped at this many scales, where the peak and the shapes have long vanished.
_FARTHEST_SCALES = 1e4
# The rows outside the peak pull as if they lay at most this many scales away.
_LONGEST_PULL_SCALES = 10.0
# Rows within this many scales may be the flanks of a peak that EM has left too narrow.
_FLANK_SCALES = 4.0
# These strengths of that pull are tried, from none to the full one.
_PULL_STRENGTHS = np.linspace(0, 1, 21) ** 1.5
# The strongest is taken that adds at most this share to the variance of the fit.
_ALLOWED_EXTRA_VARIANCE = 0.12


def _standardised(residuals: Array, frame: Frame) -> Array:
    """Return the residuals in the frame's units, clipped so that their squares stay finite."""
    return jnp.clip((residuals - frame.centre) / frame.scale, -_FARTHEST_SCALES, _FARTHEST_SCALES)


class ResidualPeak(NamedTuple):
    """A normal peak among residuals, and their background, both in the units of a `frame`."""

    frame: Frame
    loc: Numeric
    scale: Numeric
    mass: Numeric
    weights: Array  # The weights of the background's shapes, which add up to one less the mass.

    @property
    def own_frame(self) -> Frame:
        """The peak's place and scale, in the units of the residuals."""
        return Frame(self.frame.centre + self.frame.scale * self.loc, self.frame.scale * self.scale)

    def e_step(self, residuals: Array) -> tuple[Array, Array]:
        """Return each row's membership of the peak, and the mixture's density in the frame."""
        z = _standardised(residuals, self.frame)
        height = self.mass / (self.scale * math.sqrt(2 * math.pi))
        peak = height * jnp.exp(-(((z - self.loc) / self.scale) ** 2) / 2)
        # This is the imported `e_step`, not this method. It takes a stack of peaks, here of one.
        of_peak, _, mixture = e_step(peak[None], self.weights @ few_shapes_at(z))
        return of_peak[0], mixture


def _densest_stretch(residuals: Array, used: Array) -> Frame:
    """Return the middle of the shortest stretch of the used residuals, and a scale from it."""
    ordered = fast_sort(jnp.where(used, residuals, jnp.inf))
    count = used.sum()
    # A stretch runs from each residual to the one `span` places later.
    span = jnp.minimum(jnp.ceil(_DENSEST_SHARE * count).astype(int), count - 1)
    ends = jnp.arange(ordered.size) + span
    lengths = ordered[jnp.minimum(ends, ordered.size - 1)] - ordered
    # Equal residuals have no width to start from.
    lengths = jnp.where((ends < count) & (lengths > 0), lengths, jnp.inf)
    first = jnp.argmin(lengths)
    middle = jnp.where(count > 0, ordered[first + span // 2], 0)
    # If no stretch has a length, the residuals' own size is the only scale there is.
    fallback = jnp.where(middle == 0, 1, jnp.abs(middle))
    scale = jnp.where(lengths[first] < jnp.inf, lengths[first] / _DENSEST_SCALES, fallback)
    return Frame(middle, scale)


def find_peak(residuals: Array, used: Array) -> ResidualPeak:
    """Return the peak of the `used` residuals (rows,), wherever it lies.

    If its place were fixed at zero, a model could settle between the peak and a shifted copy.
    """
    if residuals.size > _MOST_ROWS:
        # Take a subsample, spread by the golden ratio so that no period in the rows can bias it.
        places = np.arange(_MOST_ROWS) * (math.sqrt(5) - 1) / 2 % 1
        rows = jnp.searchsorted(jnp.cumsum(used), places * used.sum(), side="right")
        residuals = residuals[rows]
        used = used[rows]
    first = _densest_stretch(residuals, used)
    count = jnp.maximum(used.sum(), 1).astype(residuals.dtype)
    shares = used / count

    def em_step(old: ResidualPeak) -> ResidualPeak:
        """Return the peak and the background's weights after one E-step and one M-step."""
        z = _standardised(residuals, old.frame)
        membership, mixture = old.e_step(residuals)
        # These are the peak's moments of order 0, 1 and 2, per row of the batch.
        mass, total, squares = jnp.stack([jnp.ones_like(z), z, z**2]) @ (shares * membership)
        loc = divide(total, mass)
        # Taking off `loc * total` centres the squares. One made-up value at the first scale keeps
        # the peak from collapsing onto ties.
        squares += (first.scale / old.frame.scale) ** 2 / count - loc * total
        scale = jnp.sqrt(squares / (mass + 1 / count))
        # Each shape's new weight is its mean responsibility.
        weights = old.weights * (few_shapes_at(z) @ (shares / mixture))
        return ResidualPeak(old.frame, loc=loc, scale=scale, mass=mass, weights=weights)

    weights = jnp.full(N_FEW_SHAPES, (1 - _FIRST_MASS) / N_FEW_SHAPES, residuals.dtype)
    peak = ResidualPeak(first, loc=0.0, scale=1.0, mass=_FIRST_MASS, weights=weights)
    # Unrolled, the steps of a round share one evaluation of the shapes.
    for _ in range(_ROUNDS):
        # The shapes lie around the frame, so moving it onto the peak lays them anew.
        peak = peak._replace(frame=peak.own_frame, loc=0.0, scale=1.0)
        for _ in range(_STEPS_PER_ROUND):
            peak = em_step(peak)
    return peak


def _pull_of_the_others(z: Array, membership: Array, used: Array) -> Array:
    """Return a weak pull (rows,) for the rows outside the peak, in its scales.

    A feature that the model has yet to learn looks just like outliers, so they must not be written
    off. Less its mean, their pull cancels where they are spread evenly, and adds up where they
    gather. On clean data it makes the loss the squared error.
    """
    # `own` is each row's pull as a member of the peak, and `others` its pull as a non-member.
    own = membership * z
    others = (used - membership) * jnp.clip(z, -_LONGEST_PULL_SCALES, _LONGEST_PULL_SCALES)
    count = jnp.maximum(used.sum(), 1)
    mean_of_flanks = jnp.where(jnp.abs(z) < _FLANK_SCALES, others, 0).sum() / count
    others = used * (others - others.sum() / count)

    # Choose the strength of the others' pull by the variance that each would give the fit.
    # An M-estimate's variance is that of its pull, over the square of that pull's mean slope.
    # On a level background, a membership m has the slope -m (1 - m) z, which gives that of `own`.
    # Before centring, the two pulls add up to z wherever it is not clipped, and so have slope one.
    own_slope = membership @ (1 - (1 - membership) * z**2)
    others_slope = (used & (jnp.abs(z) < _LONGEST_PULL_SCALES)).sum() - own_slope
    squares = (
        own @ own + 2 * _PULL_STRENGTHS * (own @ others) + _PULL_STRENGTHS**2 * (others @ others)
    )
    variances = squares / jnp.maximum(own_slope + _PULL_STRENGTHS * others_slope, TINY) ** 2
    is_allowed = variances <= (1 + _ALLOWED_EXTRA_VARIANCE) * variances.min()
    strength = jnp.where(is_allowed, _PULL_STRENGTHS, 0).max().astype(z.dtype)

    # Only data that look clean allow nearly the full strength. The flanks are then the peak's own,
    # and their mean is no bias but information. The fourth power gives it back only in that case.
    return strength * (others + used * strength**4 * mean_of_flanks)


def _deviation(values: Array, weights: Array, unit: Array) -> Array:
    """Return the weighted standard deviation. It is computed in `unit`, so as not to overflow."""
    shares = divide(weights, weights.sum())
    values = jnp.where(shares > 0, values, 0)
    distances = jnp.where(shares > 0, values - shares @ values, 0) / unit
    return unit * jnp.sqrt(shares @ distances**2)


def _values_and_slopes(residuals: Array, targets: Array, used: Array) -> tuple[Array, Array]:
    """Return each row's loss, and its slope in the residual."""
    peak = find_peak(residuals, used)
    membership, mixture = peak.e_step(residuals)
    membership = jnp.where(used, membership, 0)
    loc, scale = peak.own_frame
    z = _standardised(residuals, peak.own_frame)
    # While the peak is off centre, its rows scatter about zero by more than its scale.
    spread = jnp.hypot(scale, loc)
    # Adding `loc / scale` measures the peak's rows from zero, which is where they should lie.
    pull = membership * (z + loc / scale) + _pull_of_the_others(z, membership, used)
    # This is the negative log-density, plus log(spread / scale) while the peak is off centre.
    values = jnp.log(spread) - jnp.log(peak.scale * mixture)
    # The gradient is that of `optax.l2_loss` on standardised targets, which suits any units. The
    # likelihood's own would grow as the fit improves, and Adam then ends less accurately.
    unit = jnp.maximum(spread, _deviation(targets, membership, spread))
    # This is the pull in the residuals' units, over `unit` squared, which itself might overflow.
    slopes = pull * (scale / unit) / unit
    return jnp.where(used, values, 0), slopes


@on_any_mesh
@jax.jit
@usual_promotion()
def _loss(predictions: Array, targets: Array) -> Array:
    """Return each element's loss, with the gradient that `_values_and_slopes` sets for it."""
    dtype = jnp.result_type(predictions, targets, jnp.float32, float)
    used = ~jnp.isnan(targets)
    largest = jnp.finfo(dtype).max / 4  # An infinite target is as far away as any can be.
    targets = jnp.clip(jnp.where(used, targets, 0).astype(dtype), -largest, largest)
    residuals = jnp.where(used, targets - predictions.astype(dtype), 0)

    held = jax.lax.stop_gradient(residuals)
    # Each output becomes a column (rows, outputs), and has a peak of its own.
    columns = [x.reshape(len(x), -1) for x in (held, jax.lax.stop_gradient(targets), used)]
    if residuals.size == len(residuals):  # One output needs no batching, which is slower.
        found = _values_and_slopes(*(x[:, 0] for x in columns))
    else:
        found = jax.vmap(_values_and_slopes, in_axes=1, out_axes=1)(*columns)
    values, slopes = (x.reshape(residuals.shape) for x in found)
    # The second term is zero, but its derivative in the residuals is the slopes.
    return values + slopes * (residuals - held)


def peak_loss(predictions: Any, targets: Any) -> Array:
    """Return a loss that fits the main peak of the residuals, and has nothing to tune.

    It takes the place of a loss of optax, and likewise returns one value for each element: the
    negative log-density of its residual, plus a term while the peak is off centre. Their mean falls
    as the fit improves. The gradient is that of the paper's M-step, with the peak's scale and the
    background found anew in each batch.

    Args:
        predictions: The model's outputs. The first axis is the batch, which should have 32 rows or
            more. Every entry along the other axes is an output with a scale of its own.
        targets: Of the same shape. Where one is NaN, the loss and its gradient are zero.

    >>> import jax, jaxpeak, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(10, 1, 600), rng.normal(20, 4, 400))
    >>> slope = jax.jit(jax.grad(lambda level: jaxpeak.peak_loss(level + 0 * y, y).mean()))
    >>> level = y.mean()
    >>> for _ in range(200):
    ...     level -= slope(level)
    >>> print(f"{y.mean():.1f} {level:.1f}")
    13.8 10.0
    """
    predictions = jnp.asarray(predictions)
    targets = jnp.asarray(targets)
    if predictions.shape != targets.shape:
        raise ValueError(
            f"predictions have shape {predictions.shape}, but targets have {targets.shape}. They "
            "must match, since broadcasting would compare every row with every other."
        )
    if not targets.ndim or len(targets) < 2:
        raise ValueError(
            f"peak_loss needs a batch along the first axis, to find its peak; got shape "
            f"{targets.shape}. Call it on the whole batch, and not on each row under vmap."
        )
    if jnp.iscomplexobj(predictions) or jnp.iscomplexobj(targets):
        raise TypeError("peak_loss takes real numbers. Give the two parts as two outputs.")
    return _loss(predictions, targets)
