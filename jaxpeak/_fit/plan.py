"""The checked options of a fit, and the way from a sample to its result under them.

`Plan.checked` takes the user's options. The plan then summarises the data on a mesh, runs the
compiled program on that summary, and gives its answer as a result in the data's units. The manual
explains it in docs/method.md, under "Summarising the data".

A summary is the sample's shares in the cells of a mesh, which are short stretches of the line.
Standard units are the data's own, less a centre and divided by a scale. A frame holds those two.
The unbounded scale maps the family's support onto the whole line, by a logarithm or a logit if need
be.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpeak._data.checking.convert import Unit, as_values, on_host
from jaxpeak._data.checking.histogram import Histogram
from jaxpeak._data.checking.options import (
    EmOptions,
    check_bounds,
    check_em_options,
    check_family,
    check_kernel,
    check_m_step,
    positive_number,
    real_number,
    whole_number,
)
from jaxpeak._data.checking.sample import Sample, require
from jaxpeak._data.summarising.cleaning import Target
from jaxpeak._data.summarising.of_histogram import histogram_summary
from jaxpeak._data.summarising.of_sample import Summarised, summary_of
from jaxpeak._family.family import Family
from jaxpeak._family.hills import components_of
from jaxpeak._fit import program
from jaxpeak._fit.peaks import NO_PRIOR, PeakPrior
from jaxpeak._numerics.units import Frame
from jaxpeak._results.answer import Answer, finished_result, unfinished_result
from jaxpeak._results.fit import Fit, Peaks, View
from jaxpeak._runtime.arrays import Array, Flag, in_precision, is_traced, namespace

# The default mesh has two cells in each standard deviation of a peak with a tenth of the data.
_GRID_SIZE = 144
# `fit_peaks` gets this many more cells for each peak that it may report.
_CELLS_PER_PEAK = 16
# Fewer cells than this cannot resolve a peak.
_SMALLEST_GRID = 64
# The pass over a large sample has no more cells than this.
_LARGEST_GRID = 4096


# A function that takes the place of `program.answer`, as the bootstrap's does.
Solve = Callable[[program.FitSettings, program.FitInputs], Answer]


def _places(near: Any, unit: Unit) -> Array:
    """Return `near` as one number or a vector."""
    if not np.iterable(near) or isinstance(near, str):
        return real_number(near, "near", unit)
    if isinstance(near, list | tuple) and is_traced(near):
        near = jnp.asarray(near)
    places = as_values(near, "near", unit)
    if places.ndim != 1 or not places.size:
        raise ValueError(f"near must be a number or a list of them, but has shape {places.shape}.")
    return places.astype(float) if is_traced(places) else on_host(places)


class Plan(NamedTuple):
    """The checked options of one call. Numbers are in the unit of the data."""

    settings: program.FitSettings
    family: Family
    em_options: EmOptions
    bounds: Array | None
    resolution: Array | None
    near: Array | None
    grid_size: int
    unit: Unit
    dtype: np.dtype
    valid: Flag  # Under a transformation, a bad option makes this false instead of raising.
    prior: PeakPrior | None = None

    @classmethod
    def checked(
        cls,
        unit: Unit,
        dtype: np.dtype,
        *,
        family: Any,
        m_step: Any,
        bandwidth: Any,
        kernel: str,
        grid_size: int | None,
        tol: Any,
        max_iter: int,
        bounds: Any = None,
        resolution: Any = None,
        near: Any = None,
        peaks: int = 0,
        exactly: bool = False,
    ) -> "Plan":
        """Return the plan for the options of `fit`, or raise an error that names a bad one.

        `peaks` is the most that `fit_peaks` may report, and `exactly` says that it must report that
        many.
        """
        spec, family = check_family(family, unit)
        settings = program.FitSettings(
            spec=spec,
            kernel=check_kernel(kernel),
            has_optimiser=m_step is not None,
            peaks=peaks,
            exactly=exactly,
        )
        # The optimiser is checked on a dummy with one component's parameters: the family's own, and
        # any for its form (a skew and a tail).
        theta = np.zeros(len(spec.names) + components_of(spec).n_forms, dtype)
        optimiser = check_m_step(m_step, theta)
        grid_size = _GRID_SIZE + _CELLS_PER_PEAK * peaks if grid_size is None else grid_size
        grid_size = whole_number(grid_size, "grid_size", _SMALLEST_GRID, _LARGEST_GRID)
        em_options, valid = check_em_options(
            spec, family, unit, dtype, bandwidth, tol, max_iter, optimiser
        )
        bounds, valid_bounds = check_bounds(bounds, unit)
        resolution, valid_resolution = positive_number(resolution, "resolution", unit, or_zero=True)
        valid = valid & valid_bounds & valid_resolution
        if near is not None:
            near = _places(near, unit)
            valid &= require((abs(near) < np.inf).all(), f"near must be finite; got {near}.")
        return cls(
            settings=settings,
            family=family,
            em_options=em_options,
            bounds=bounds,
            resolution=resolution,
            near=near,
            grid_size=grid_size,
            unit=unit,
            dtype=dtype,
            valid=valid,
        )

    @property
    def traceable(self) -> Any:
        """Return those of the options that a transformation has traced."""
        options = self.em_options.fixed, self.em_options.start, self.em_options.tol
        leaves = jax.tree.leaves((options, self.bounds, self.resolution, self.near))
        return [leaf for leaf in leaves if is_traced(leaf)]

    @property
    def _target(self) -> Target:
        """Return what the fit looks for, which decides how much of the sample it models."""
        spec = self.settings.spec
        has_fixed_location = any(spec.role(name).shifts for name in spec.fixed)
        # `ANY` is a peak that may be light and lie anywhere. `MAIN` is the heaviest peak, and
        # `CORE` the heaviest normal one, for which small groups far away can be set aside.
        if self.settings.peaks or has_fixed_location or self.near is not None:
            return Target.ANY
        return Target.CORE if spec.distribution is dist.Normal and not spec.fixed else Target.MAIN

    def summarise(self, sample: Sample, censored: Any) -> Summarised:
        """Return a sample's summary on the mesh, in standard units."""
        options = self.bounds, self.resolution, self._target, censored
        return summary_of(sample, self.settings.spec, self.dtype, self.grid_size, *options)

    def summarise_histogram(self, histogram: Histogram, is_window: bool = False) -> Summarised:
        """Return a histogram's summary on the mesh, in standard units.

        `is_window` says that it is the stretch that was cut out around one line of a spectrum.
        """
        # Its bins are all modelled, since empty ones between them are evidence too.
        target = Target.MAIN if self._target is Target.CORE else self._target
        return histogram_summary(
            histogram, self.settings.spec, self.dtype, self.grid_size, target, is_window
        )

    def answer(self, summarised: Summarised, solve: Solve | None = None) -> Answer:
        """Run the program on a summary, and return its answer in standard units."""
        spec = self.settings.spec
        summary, frame, _, usable = summarised
        valid = self.valid & usable
        # The zero is a placeholder, so that one program serves with and without `near`.
        near = 0.0 if self.near is None else frame.standardise(self.near)
        prior = self.prior
        if prior is not None:
            # The prior is on the unbounded scale, so two of its points go to standard units by way
            # of the data's own scale.
            ends = namespace(frame, prior).stack([prior.centre, prior.centre + prior.width])
            centre, edge = spec.support.unbound(frame.standardise(spec.support.bound(ends)))
            prior = prior._replace(centre=centre, width=edge - centre)
        options = self.em_options.standardised(spec, frame, valid)
        # Under a transformation the program is the caller's, and can be shared with no other.
        # Otherwise, room for pools (cells of which only the total is seen) gives plain, censored
        # and binned data one shape, and so one program.
        if not is_traced(summary) and self.grid_size == _GRID_SIZE:
            summary = summary.with_room_for_pools()
        inputs = program.FitInputs(
            summary=summary,
            em_options=options,
            near=near,
            has_near=self.near is not None,
            prior=prior or NO_PRIOR,
        )
        return (solve or program.answer)(self.settings, in_precision(inputs, self.dtype))

    def unfinished(
        self, answer: Answer, frame: Frame, n: Array, total: Array | None, view: View | None = None
    ) -> Any:
        """Return an answer as a result in the data's units."""
        return unfinished_result(
            Peaks if self.settings.peaks else Fit,
            answer,
            spec=self.settings.spec,
            family=self.family,
            frame=frame,
            n=n,
            total=total,
            unit=self.unit,
            view=view,
        )

    def result(
        self,
        summarised: Summarised,
        like: Sample,
        solve: Solve | None = None,
        total: Array | None = None,
    ) -> Any:
        """Return the fit of all the data, in arrays of the kind that `like` holds."""
        answer = self.answer(summarised, solve)
        result = self.unfinished(answer, summarised.frame, summarised.n, total)
        return finished_result(result, self.valid & summarised.valid, like, self.dtype)
