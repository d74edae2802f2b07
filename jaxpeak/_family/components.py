"""The parametric components of `fit`'s model, as plain members of the user's family.

`Components` tells the search how to start, evaluate, constrain and report a component with the
parameters `theta`. The manual explains it in docs/method.md, under "The model".

`theta` is a vector of unconstrained parameters. A free form is a shape beyond the family's own,
such as a skew for a normal. A component's core is the plain member of the family that is reported
for it. A hill is a component with one summit, and the mesh is the grid of cells into which the data
are binned.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import bump_between, start_theta
from jaxpeak._runtime.arrays import Array, divide

# This is the precision of a prior that several peaks have similar log-scales. It steadies those
# that overlap, and never pulls harder than about four values do.
_SIMILAR_SCALES_PRECISION = 40.0
# A prior lets go of a parameter beyond this distance, so that what plainly differs is left alone.
PRIOR_RANGE = 0.25


class Prior(NamedTuple):
    """What each entry of `theta` is drawn towards, and how strongly while it is near."""

    centre: jax.Array
    precision: jax.Array


@dataclasses.dataclass(frozen=True)
class Components:
    """A family as the search sees it. A family's `_components` may name a subclass.

    A component with a `free_form` may depart from the family's form in the way that the
    subclass defines. Methods take one component's `theta`, unless they say otherwise.

    This class has no free form. So many of its methods ignore arguments or return a neutral value,
    and are there for subclasses to override.
    """

    spec: FamilySpec

    # `theta` has this many entries after the family's own. They are zero without a free form.
    n_forms: ClassVar[int] = 0
    # A free form costs this much log-likelihood. It is None if there is no other form.
    form_cost: ClassVar[float | None] = None
    # The search charges this share of its usual costs for components that overlap.
    split_cost: ClassVar[float] = 1.0
    # This says whether a broad component under a far taller peak counts as its background.
    drops_continua: ClassVar[bool] = True

    def start(
        self, quartiles: Array, free_form: Array, symmetric: Array, given: dict[str, Array]
    ) -> Array:
        """Return `theta` for a component with about these quartiles, unskewed if `symmetric`."""
        return start_theta(self.spec, bump_between(self.spec.support.unbound(quartiles)), given)

    def log_density(self, theta: Array, free_form: Array, points: Points) -> Array:
        """Return the log-density (points,), up to a constant that the component's mass absorbs."""
        return self.spec.log_density(theta, points)

    def with_scores(self, theta: Array, free_form: Array, points: Points) -> tuple[Array, Array]:
        """Return `log_density` (points,), and its gradient (parameters, points)."""
        log_density, slope = jax.linearize(lambda t: self.log_density(t, free_form, points), theta)
        return log_density, jax.vmap(slope)(jnp.eye(theta.size, dtype=theta.dtype))

    def limits(self, theta: Array, points: Points) -> tuple[Array, Array]:
        """Return the lowest and the highest `theta` allowed on a mesh of these points."""
        return self.spec.box(theta)

    def without_heavy_tails(self, theta: Array) -> Array:
        """Return the rows of `theta`, with no tail heavier than the family's own."""
        return theta

    def core(self, theta: Array) -> tuple[Array, Array]:
        """Return the plain component that is reported for this one, and the log of its share."""
        return theta, jnp.zeros((), theta.dtype)

    def as_member(self, theta: Array, free_form: Array) -> Array:
        """Return a core's parameters in the user's family."""
        return theta[: len(self.spec.names)]

    def skew(self, theta: Array) -> Array:
        """Return how far a component leans beyond what the family allows."""
        return jnp.zeros_like(theta[..., 0])

    def counted_share(self, theta: Array) -> Array:
        """Return the share of each component that counts towards its being the main peak.

        `theta` is (components, parameters).
        """
        return jnp.ones_like(theta[:, 0])

    def prior(self, theta: Array, mass: Array, several: bool) -> Prior:
        """Return the prior on `theta` (components, parameters).

        If the caller asked for `several` peaks, their scales are drawn towards each other.
        """
        centre = jnp.zeros_like(theta)
        precision = centre
        if several and "scale" in self.spec.names:
            # Each log-scale is drawn to those that are like it already.
            column = self.spec.names.index("scale")
            others = ~jnp.eye(mass.size, dtype=bool) & (mass > 0)[None]
            gaps = theta[None, :, column] - theta[:, None, column]
            likeness = jnp.where(others, 1 / (1 + (gaps / PRIOR_RANGE) ** 2), 0)
            own = theta[:, column]
            mean_gap = divide((likeness * gaps).sum(axis=1), likeness.sum(axis=1))
            centre = centre.at[:, column].set(own + mean_gap)
            precision = precision.at[:, column].set(_SIMILAR_SCALES_PRECISION)
        return Prior(centre, precision)

    def form_costs(self, theta: Array, main: Array) -> Array:
        """Return what a free form costs for each row of `theta`, where row `main` is the peak."""
        return jnp.full_like(theta[:, 0], self.form_cost or 0)

    def cost_as_main(self, theta: Array) -> Array:
        """Return what counts against a model whose heaviest component is this one."""
        return jnp.zeros((), theta.dtype)

    def priority(self, theta: Array, mass: Array) -> Array:
        """Return the claim of each row of `theta` to be reported, on the scale of a log-mass."""
        # The small term keeps the logarithm finite for a component without mass.
        return jnp.log(mass + 1e-9)
