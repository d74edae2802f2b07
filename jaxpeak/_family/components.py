"""The parametric parts of `fit`'s model: here, members of the user's family."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxpeak._family.spec import FamilySpec, Points
from jaxpeak._family.starts import bump_between, start_theta
from jaxpeak._runtime.arrays import Array, divide

# The precision of a prior that several peaks have similar log-scales. It steadies those that
# overlap, and never pulls harder than about four values do.
_SIMILAR_SCALES = 40.0
# A prior lets go of a parameter beyond this distance, so that what plainly differs is left alone.
PRIOR_RANGE = 0.25


class Prior(NamedTuple):
    """What each entry of `theta` is drawn towards, and how strongly while it is near."""

    centre: Array
    precision: Array


@dataclasses.dataclass(frozen=True)
class Components:
    """A family as the search sees it. A family's `_components` may name a subclass.

    A component with a `free_form` may depart from the family's form in the way that the
    subclass defines. Methods take one component's `theta`, unless they say otherwise.
    """

    spec: FamilySpec

    n_forms: ClassVar[int] = (
        0  # Entries of `theta` after the family's own; zero without a free form.
    )
    form_cost: ClassVar[float | None] = None  # In log-likelihood; None if there is no other form.
    split_cost: ClassVar[float] = 1.0  # The share of the usual cost of overlap that applies.
    drops_continua: ClassVar[bool] = True  # Whether a far taller peak makes a hill its background.

    def start(
        self, quartiles: Array, free_form: Array, symmetric: Array, given: dict[str, Array]
    ) -> Array:
        """Parameters for a component with about these quartiles; if `symmetric`, without a skew."""
        return start_theta(self.spec, bump_between(self.spec.support.unbound(quartiles)), given)

    def log_density(self, theta: Array, free_form: Array, points: Points) -> Array:
        """Up to a constant, which the component's mass absorbs."""
        return self.spec.log_density(theta, points)

    def with_scores(self, theta: Array, free_form: Array, points: Points) -> tuple[Array, Array]:
        """`log_density`, and its gradient (parameters, points)."""
        log_density, slope = jax.linearize(lambda t: self.log_density(t, free_form, points), theta)
        return log_density, jax.vmap(slope)(jnp.eye(theta.size, dtype=theta.dtype))

    def limits(self, theta: Array, points: Points) -> tuple[Array, Array]:
        """The box in which `theta` must stay, on a mesh of these points."""
        return self.spec.box(theta)

    def without_heavy_tails(self, theta: Array) -> Array:
        """Return the rows of `theta`, with no tail heavier than the family's own."""
        return theta

    def core(self, theta: Array) -> tuple[Array, Array]:
        """The plain component that is reported for this one, and the log of its share."""
        return theta, jnp.zeros((), theta.dtype)

    def as_member(self, theta: Array, free_form: Array) -> Array:
        """A core's parameters in the user's family."""
        return theta[: len(self.spec.names)]

    def skew(self, theta: Array) -> Array:
        """How far a component leans beyond what the family allows."""
        return jnp.zeros_like(theta[..., 0])

    def counted_share(self, theta: Array) -> Array:
        """The share of each component, in rows, that counts towards its being the main peak."""
        return jnp.ones_like(theta[:, 0])

    def prior(self, theta: Array, mass: Array, several: bool) -> Prior:
        """On all components' `theta`, in rows."""
        centre = precision = jnp.zeros_like(theta)
        if several and "scale" in self.spec.names:
            # Each is drawn to those that are like it already.
            column = self.spec.names.index("scale")
            others = ~jnp.eye(mass.size, dtype=bool) & (mass > 0)[None]
            gaps = theta[None, :, column] - theta[:, None, column]
            likeness = jnp.where(others, 1 / (1 + (gaps / PRIOR_RANGE) ** 2), 0)
            centre = centre.at[:, column].set(
                theta[:, column] + divide((likeness * gaps).sum(axis=1), likeness.sum(axis=1))
            )
            precision = precision.at[:, column].set(_SIMILAR_SCALES)
        return Prior(centre, precision)

    def form_costs(self, theta: Array, main: Array) -> Array:
        """What a free form costs in each component, in rows."""
        return jnp.full_like(theta[:, 0], self.form_cost or 0)

    def cost_as_main(self, theta: Array) -> Array:
        """What counts against a model whose heaviest component is this one."""
        return jnp.zeros((), theta.dtype)

    def priority(self, theta: Array, mass: Array) -> Array:
        """The claim of each component, in rows, to be reported; on the scale of a log-mass."""
        return jnp.log(mass + 1e-9)
