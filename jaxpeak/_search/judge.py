"""The score by which one model is better than another: log-likelihood less costs."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._numerics.arrays import Array
from jaxpeak._search.components import Members
from jaxpeak._search.groups import HEALTHY_BEND, Groups, excess_bend
from jaxpeak._search.model import Expectation, Model, State
from jaxpeak._search.profile import Profile

# All costs are in units of log-likelihood. `experiments/ablation.py` measures what they buy.

# A component must beat the best bump that chance offers. It also pays the logarithm of its
# narrowness, since chance has that many more places to offer a narrow one.
COMPONENT_COST = 4.0
# Heavy tails or a skew are one parameter on the boundary of its range. Chance gains this much
# with it once in 300 samples. Tails count half at this many values, which have no other way to
# show outliers.
FORM_COST, _HALF_FORM_SIZE = 3.7, 20.0
# Tails come from the way of measuring. Once the main peak's are plainly heavy, like a Student-t's
# with three degrees of freedom, the same in others is free, and earns one reward.
PLAINLY_HEAVY, SHARED_TAIL_REWARD = 0.3, 5.0
# For having a background at all, and for the slope of a continuum.
BACKGROUND_COST, SLOPE_COST = 4.0, 1.0
# For the share of a component that lies beyond a hard edge, where it is not answerable to any data.
# Without it, a piece of a very wide normal would be a cheaper floor than the background.
UNSEEN_COST = 15.0
# Leaving one out already charges 1 per degree of freedom of the background; this is on top.
DEGREE_COST = 1.5
# For the main peak's mass. A majority is then reported as a peak even if the background could
# explain it nearly as well, and is not split by chance. It is halved at this many values, or it
# would pay a small sample's peak to swallow the outliers.
MASS_REWARD, _HALF_REWARD_SIZE = 15.0, 100.0
# For the squared overlap of others with the main peak, at 1000 values. It says that neighbours lie
# beside the peak rather than under it, and grows slowly with n, as misfit does.
OVERLAP_COST, _OVERLAP_GROWTH = 8.0, 0.25
# Per value, for two components that lie on top of each other. No real peak is exactly normal, and
# in a large sample a slight skew would otherwise split it in two.
SPLIT_COST = 0.006
# The overlaps between which that cost sets in. Equal normals 2 sd apart have 0.61.
_SPLIT_OVERLAPS = (0.6, 0.8)
# For a main group that is cut off at zero, the mark of having taken in a lower neighbour.
BEND_COST = 10.0

# A component needs this many values, or half of a smaller sample.
_FEWEST_VALUES = 3.5
# A skewed component counts as background, so it may outweigh the main peak only if it is this low.
_LOW_HEIGHT = 0.25


class _Shares(NamedTuple):
    """How much of the reward for mass, and of the costs of overlap and of a component, counts."""

    mass: float = 1.0
    overlap: float = 1.0
    component: float = 1.0


# A Box-Cox group can bend to take in a neighbour, which all three invite.
GROUP_SHARES = _Shares(mass=0.3, overlap=0.35, component=0.6)


def _shares(components: Members) -> _Shares:
    return GROUP_SHARES if isinstance(components, Groups) else _Shares()


def objective(expected: Expectation) -> Array:
    """The part of the score that EM changes most."""
    return expected.log_likelihood - DEGREE_COST * expected.degrees


def structure_cost(model: Model) -> Array:
    """The part of the score that is known before EM runs."""
    structure, dtype = model.structure, model.summary.size.dtype
    background = BACKGROUND_COST + SLOPE_COST * structure.continuum.astype(dtype)
    return (
        _shares(model.components).component * COMPONENT_COST * structure.active.sum(dtype=dtype)
        + FORM_COST * (structure.active & (structure.skew != 0)).sum(dtype=dtype)
        + jnp.where(structure.background, background, 0)
    )


def mass_reward(components: Members, size: Array) -> Array:
    return _shares(components).mass * MASS_REWARD * size / (size + _HALF_REWARD_SIZE)


def _peak_masses(looks: Profile) -> Array:
    return jnp.where((looks.is_peak | looks.is_pedestal) & ~looks.collapsed, looks.mass, 0)


def rewarded_mass(several: bool, looks: Profile) -> Array:
    """The mass of all the peaks, or of the main one."""
    return _peak_masses(looks).sum() if several else _peak_masses(looks).max()


def _tail_cost(model: Model, state: State, main: Array) -> Array:
    structure = model.structure
    tail = jnp.where(
        structure.active & (structure.skew == 0), model.components.form(state.theta), 0
    )
    plainly = tail > PLAINLY_HEAVY
    shared = plainly & plainly[main] & (jnp.arange(tail.size) != main)
    cost = FORM_COST * jnp.where(shared, 0, jnp.sign(tail)).sum()
    cost -= jnp.where(shared.any(), SHARED_TAIL_REWARD, 0)
    return cost * model.summary.size / (model.summary.size + _HALF_FORM_SIZE)


def _overlap_cost(model: Model, looks: Profile, main: Array) -> Array:
    size = model.summary.size
    onset, full = _SPLIT_OVERLAPS
    together = looks.mass[:, None] + looks.mass[None]
    could_be_main = (looks.is_peak | looks.is_pedestal)[:, None] & (together > looks.mass[main])
    split = jnp.where(
        could_be_main, together * jnp.clip((looks.overlap - onset) / (full - onset), 0, 1), 0
    )
    # Several peaks are expected to touch, so only a close overlap counts against them.
    beneath = (
        (looks.overlap**4).sum() / 2
        if model.components.several
        else (looks.overlap[main] ** 2).sum()
    )
    beneath *= (size / 1000) ** _OVERLAP_GROWTH
    cost = _shares(model.components).overlap * OVERLAP_COST
    return cost * beneath + SPLIT_COST * size * split.max()


def score(model: Model, state: State, expected: Expectation, looks: Profile) -> Array:
    """The score; minus infinity for a model that is not allowed."""
    structure, size, masses = model.structure, model.summary.size, _peak_masses(looks)
    main = jnp.argmax(masses)
    total = (
        objective(expected)
        + mass_reward(model.components, size) * rewarded_mass(model.components.several, looks)
        - structure_cost(model)
        - UNSEEN_COST * looks.lost.sum()
        - jnp.log(jnp.maximum(looks.narrowness, 1)).sum()
        - _tail_cost(model, state, main)
        - _overlap_cost(model, looks, main)
    )
    if isinstance(model.components, Groups):
        total -= BEND_COST * jnp.log1p((excess_bend(state.theta[main]) / HEALTHY_BEND) ** 2)
    starved = looks.mass * size < jnp.minimum(_FEWEST_VALUES, size / 2)
    rival = (looks.mass > masses[main]) & (looks.height > _LOW_HEIGHT * looks.height[main])
    forbidden = structure.active & (starved | (rival & (structure.skew != 0)))
    return jnp.where(forbidden.any() | ~jnp.isfinite(total), -jnp.inf, total)
