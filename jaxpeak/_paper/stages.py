"""What Algorithm 2 carries from one stage to the next."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeak._em.steps import e_step
from jaxpeak._numerics.arrays import Array, divide
from jaxpeak._paper.em import Problem, State


class Peeled(NamedTuple):
    """What the stages so far have explained."""

    peaks: Array  # The sum of their masses times their densities, at the support points.
    remaining: Array  # The mass that is left.
    residual: Array  # The residual weights (v).

    @classmethod
    def nothing(cls, problem: Problem) -> "Peeled":
        ones = jnp.ones_like(problem.values)
        return cls(jnp.zeros_like(ones), ones[0], ones)

    def residual_problem(self, problem: Problem) -> Problem:
        """The next stage's."""
        weights = problem.shares * self.residual
        return problem._replace(shares=divide(weights, weights.sum()))

    def after(self, problem: Problem, state: State) -> "Peeled":
        """With one more peak. The residual weights are the text's: 1 - peaks / fitted mixture."""
        peaks = self.peaks + self.remaining * state.mass * problem.peak_density(state.theta)
        remaining = self.remaining * (1 - state.mass)
        background = remaining * problem.background.density(state.collected)
        return Peeled(peaks, remaining, e_step(peaks[None], background)[1])
