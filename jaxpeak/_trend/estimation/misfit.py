"""Whether the residuals show that a kind of curve cannot follow the rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import rel_entr

from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._trend.estimation.em import CAPPED_SCORE, BandFit, Rows
from jaxpeak._trend.estimation.starts import nearness
from jaxpeak._trend.model.regression import Design, inverse

# A bend matters if it explains this share of the residuals' variance, with a chi-squared that
# chance reaches once in 5000 samples.
_LARGE_BEND, _CERTAIN_BEND = 0.15, 14.0
# It does so too if, in this many refits, it takes in this share of all rows, and at least so many.
_REFITS, _TAKEN_SHARE, _TAKEN_ROWS = 8, 0.15, 6.0
# Gaps are sought in runs of these many nodes. In one, the curve holds less than this share of what
# it holds elsewhere, with a chi-squared that chance reaches once in 100,000 runs.
_RUNS, _EMPTY, _CERTAIN_GAP = (4, 8, 16, 32, 64, 128), 0.25, 18.0
# A gap matters if the curve moves by this many scales in it, or if it is this many nodes long.
_FAR, _LONG = 4.0, 64
# A row is an outlier if a clean sample would hold one like it with no more than this chance.
_UNLIKELY_ROW = 0.01
# It matters if it moves the curve by this many squared standard errors.
_NOTABLE_PULL = 0.5


def _taken_in(design: Design, amount: Array, z: Array) -> Array:
    """How many more rows lie near the curve once it is refitted to those near it, in turns."""

    def refit(_: int, errors: Array) -> Array:
        weight = amount * nearness(errors / 2)
        return z - design.times(inverse(design.gram(weight)) @ design.transposed_times(weight * z))

    return amount @ (nearness(jax.lax.fori_loop(0, _REFITS, refit, z)) - nearness(z))


def bends(design: Design, rows: Rows, responsibility: Array, peak: BandFit) -> Array:
    """Whether the square or the cube of a covariate would add much to a line or a function."""
    weight, slopes = rows.amount * responsibility, Design(design.matrix / peak.scale[:, None])
    powers = jnp.concatenate([rows.tilt[:, 1:] ** 2, rows.tilt[:, 1:] ** 3], axis=1)
    powers /= peak.scale[:, None]
    products = (slopes.matrix.T * weight[None]) @ powers
    new = powers - slopes.matrix @ (inverse(slopes.gram(weight)) @ products)
    z = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE)
    # An indicator's powers are nothing new, and what is left of them is round-off.
    sizes = weight @ (new**2 + 1e-6 * powers**2)
    explained = divide(((weight * z) @ new) ** 2, sizes * (weight @ z**2))
    within = explained.max() > jnp.maximum(_LARGE_BEND, divide(_CERTAIN_BEND, weight.sum()))

    # The curve may hold only the part of the rows in which the bend hardly shows.
    square = new[:, jnp.argmax(explained[: explained.size // 2]), None]
    taken = _taken_in(Design(jnp.concatenate([slopes.matrix, square], axis=1)), rows.amount, peak.z)
    return within | (taken > jnp.maximum(_TAKEN_SHARE * rows.amount.sum(), _TAKEN_ROWS))


def is_pulled(rows: Rows, responsibility: Array, peak: BandFit) -> Array:
    """Return whether the curve is pulled by one of its rows that the others would never predict.

    Among a few rows, an outlier can cost less as part of a wide peak than as a background.
    """
    weight = rows.amount * responsibility
    squares = jnp.clip(peak.z, -CAPPED_SCORE, CAPPED_SCORE) ** 2
    own = rows.unit * responsibility * squares / (1 - peak.leverage)
    freedom = weight.sum() - divide(rows.amount, rows.unit) @ peak.leverage
    # A row's share of the sum of squares has a beta distribution, whose tail is below this.
    share = jnp.minimum(divide(own, weight @ squares), 1)
    chance = weight.sum() * (1 - share) ** jnp.maximum((freedom - 1) / 2, 0)
    moves_curve = own * peak.leverage / (1 - peak.leverage) > _NOTABLE_PULL
    return jnp.any((rows.amount > 0) & (chance < _UNLIKELY_ROW) & moves_curve)


def crosses_a_gap(design: Design, rows: Rows, responsibility: Array, curve: Array) -> Array:
    """Whether a smooth `curve`, in scales at each node, has no rows to go by in some stretch."""
    nodes, weight = len(design.matrix), rows.amount * responsibility
    runs = [np.arange(nodes - length) + np.array([[0], [length]]) for length in _RUNS]
    first, last = np.concatenate(runs, axis=1)
    totals = (jnp.cumsum(design.collected(x)) for x in (weight, rows.amount))
    held, count = (x[last] - x[first] for x in totals)
    elsewhere = divide(weight.sum() - held, rows.amount.sum() - count + 1)
    share = jnp.minimum(divide(held, count), elsewhere)
    divergence = rel_entr(share, elsewhere) + rel_entr(1 - share, 1 - elsewhere)
    matters = (jnp.abs(curve[last] - curve[first]) > _FAR) | (last - first >= _LONG)
    return ((2 * count * divergence > _CERTAIN_GAP) & (share < _EMPTY * elsewhere) & matters).any()
