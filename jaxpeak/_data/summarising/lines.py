"""Find the narrow lines of a spectrum, before anything is fitted.

A mesh over all the data is too coarse for a line among many others. So a matched filter looks
around one place, at every width, and says which window is worth fitting. `line_near` takes a
`Profile` of a sample or a histogram, in NumPy or in JAX, and returns a rough `Line`. `survey` says
whether the data are a spectrum at all. A line's scale is its standard deviation, and the continuum
is the smooth background under it. The manual explains it in docs/method.md, under "Finding a line".

Here a cell is a short stretch in which the weight is summed, and a window is the run of cells
around one candidate line. A heap is a favoured round number, and a spike is one value that is far
commoner than its neighbours. Intensities are bins that hold measurements rather than counts.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from jaxpeak._runtime.arrays import Array, divide, namespace, root, select

# The filter has these widths, as shares of the data's range. One is within 19% of any line's scale.
_WIDTH_SHARES = 2.0 ** -np.arange(3.5, 21.5, 0.5)
# The filter reads the data in cells of half a width, and moves by one cell at a time.
_CELLS_PER_SCALE = 2
# A line is near a place within this many of its scales.
_REACH_SCALES = 4
# A line's window reaches this many scales to each side. A longer one would need a curved continuum.
WINDOW_SCALES = 9
# A line's own values lie within this many scales, and only the continuum is judged beyond them.
_CORE_SCALES = 2.5
# At least this many scales of continuum must be seen on each side of it.
_LEAST_SIDE_SCALES = 1.0
# A line under this share of a bin's width lies in one bin, and cannot be told from a spike.
_LEAST_BINS = 0.45
# A cell this many deviations above the continuum belongs to another line, and is passed over.
_NEIGHBOUR_DEVIATIONS = 4.0
# This is the median absolute deviation of a normal, in its scales.
_NORMAL_MAD = 0.6745
# Cells may scatter this many times as much as their errors say, by chance. More counts as noise.
_CHANCE_DISPERSION = 1.6
# A line needs this significance. A bare continuum reaches it at about one place in a hundred.
_LEAST_SIGNIFICANCE = 3.25
# Its square is lowered by this for each squared scale between the line and the place, since chance
# has more room farther off.
_OFFSET_COST = 0.6
# The continuum is taken to be curved if it bends by this many standard errors.
_BEND_ERRORS = 2.5
# The bend is measured beyond this many scales, where the line's own tails cannot reach.
_BEND_BEYOND_SCALES = 3.5
# A line may be this much more significant than on a freer curve. More would be a mere bend.
_GAIN_OVER_CURVE = 1.6
# A free bend raises the error of an area by up to this factor.
_MOST_COST_OF_BEND = 1.4
# The filter may leave this share of a line's chi-squared unexplained.
_MOST_MISFIT_SHARE = 0.25
# A misfit under this chi-squared is always allowed, since noise alone can give it.
_CHANCE_MISFIT = 24.0
# For few counts, the filter acts as a box that holds this share of the line.
_SHARE_IN_BOX = 0.87
# This is the ratio of that box's width to the rest of the window.
_BOX_RATIO = 0.25
# Under this ratio of signal to background, the correction for few counts is near one, and is held.
_LEAST_SIGNAL_RATIO = 0.05
# Two detections are of one line only if they lie within this many scales of each other.
_SAME_PLACE_SCALES = 2.0
# Their widths must also differ by less than this ratio.
_SAME_WIDTH_RATIO = 2.9
# A value is a tie if its weight stands for more than this many values, which means two or more.
_TIED_REPEATS = 1.5
# A survey of the whole range uses these numbers of even cells.
_SURVEY_CELLS = 2 ** np.arange(6, 15)
# It counts only lines of this significance, which chance does not reach in so many cells.
_SURVEY_SIGNIFICANCE = 6.0
# Data are a spectrum if they hold this many light lines.
_FEWEST_LINES = 3
# A line is light if it holds under this share of the data.
_LIGHT_SHARE = 0.05
# A spectrum's lines differ in width by less than this ratio. What is wider is its continuum.
_WIDEST_RATIO = 8.0


class Profile(NamedTuple):
    """Running totals over the m sorted values of a sample, or the m bins of a histogram."""

    positions: Array  # (m,)
    borders: Array  # (m + 1,): the edges, or the midpoints between values and the two ends.
    is_firm: Array  # (m + 1,): whether a cell must end on this border, as at a bin or a tie.
    totals: Array  # (m + 1,): the weight below each border.
    variances: Array  # (m + 1,): the variance of that weight.
    one_count: Array  # The weight of one count; zero for intensities, whose noise is normal.

    def below(self, places: Array) -> tuple[Array, Array, Array]:
        """Return the places as they can be resolved, and the weight and variance below them."""
        xp = namespace(self, places)
        places = xp.clip(places, self.borders[0], self.borders[-1])
        index = xp.searchsorted(self.positions, places)
        index = xp.where(places >= self.borders[-1], self.positions.size, index)
        places = xp.where(self.is_firm[index], self.borders[index], places)
        return places, self.totals[index], self.variances[index]

    @property
    def extent(self) -> Array:
        """Return the distance between the outermost borders."""
        return self.borders[-1] - self.borders[0]


def profile_of(
    positions: Array, weight: Array, variance: Array, edges: Array | None, is_counted: bool
) -> Profile:
    """Return the profile of sorted values or, with `edges`, of bins at these positions."""
    xp = namespace(positions, weight, variance, edges)
    if edges is None:
        edges = xp.concatenate(
            [positions[:1], (positions[1:] + positions[:-1]) / 2, positions[-1:]]
        )
        # The squared weight over its variance is the effective number of values at a position.
        is_tied = xp.pad(weight**2 > _TIED_REPEATS * variance, 1)
        is_firm = is_tied[1:] | is_tied[:-1]
    else:
        is_firm = xp.ones(edges.size, bool)
    totals = xp.pad(xp.cumsum(weight), (1, 0))
    variances = xp.pad(xp.cumsum(variance), (1, 0))
    return Profile(
        positions=positions,
        borders=edges,
        is_firm=is_firm,
        totals=totals,
        variances=variances,
        one_count=divide(variances[-1], totals[-1]) * float(is_counted),
    )


class Survey(NamedTuple):
    """What a search of the data's whole range has found."""

    is_spectrum: Array  # Whether it has several light and narrow lines.
    widest: Array  # The largest scale that a line may have.
    strongest: Array  # The place of the most significant line, or of the best candidate.


@np.errstate(all="ignore")
def survey(profile: Profile) -> Survey:
    """Return whether the data are a spectrum, by counting clear lines at each of several widths."""
    xp = namespace(profile)
    dtype = profile.borders.dtype
    # A heap or a spike is one value alone, so none counts for more than its neighbours.
    weight = xp.diff(profile.totals)
    beside = xp.maximum(xp.append(weight[1:], weight[-1]), xp.append(weight[0], weight[:-1]))
    excess = xp.where(profile.is_firm[1:], xp.maximum(weight - beside, 0), 0)
    smooth = profile._replace(totals=profile.totals - xp.pad(xp.cumsum(excess), (1, 0)))

    by_width = [_lines_in_even_cells(smooth, number) for number in _SURVEY_CELLS]
    counts, significances, places = (xp.stack(column) for column in zip(*by_width, strict=True))
    is_spectrum = counts.max() >= _FEWEST_LINES
    # A line shows best in cells of about three of its scales.
    usual_scale = profile.extent / xp.asarray(3 * _SURVEY_CELLS, dtype)[xp.argmax(counts)]
    widest = xp.where(is_spectrum, _WIDEST_RATIO * usual_scale, np.inf)
    return Survey(is_spectrum, widest, places[xp.argmax(significances)])


def _lines_in_even_cells(profile: Profile, number: np.integer) -> tuple[Array, Array, Array]:
    """Return how many light lines show in `number` even cells, and the best z-score and its place.

    A cell's rise above the continuum is a fourth difference of the density, which ignores a cubic.
    """
    xp = namespace(profile)
    even = np.linspace(0, 1, 2 * number + 1, dtype=profile.borders.dtype)
    borders, totals, variances = profile.below(profile.borders[0] + profile.extent * even)
    # Each cell overlaps the next by half, so that no line falls between two.
    width, weight, variance = (x[2:] - x[:-2] for x in (borders, totals, variances))
    density = divide(weight, width)
    # One count is added to the variance, so that an empty cell is not taken as exact.
    noise = divide(variance + profile.one_count**2, width**2)

    # Each pair is a position among nine overlapping cells, and that cell's factor.
    stencil = [(4, 1.0), (2, -2 / 3), (6, -2 / 3), (0, 1 / 6), (8, 1 / 6)]
    inner = density.size - 8
    rise = sum(factor * density[at : at + inner] for at, factor in stencil)
    error = root(sum(factor**2 * noise[at : at + inner] for at, factor in stencil))
    is_resolved = xp.stack([width[at : at + inner] > 0 for at, _ in stencil]).all(axis=0)
    is_top = density[4:-4] > xp.maximum(density[2:-6], density[6:-2])
    z = xp.where(is_resolved & is_top, divide(rise, error), 0)
    is_line = (z > _SURVEY_SIGNIFICANCE) & (rise * width[4:-4] < _LIGHT_SHARE * totals[-1])
    count = xp.sum(is_line[1:] & ~is_line[:-1])  # A run of neighbouring cells is one line.
    # `z` starts at the fifth cell, and a cell's middle is the border after its first.
    return count, z.max(), borders[5:-5][xp.argmax(z)]


class Line(NamedTuple):
    """A rough estimate of a line and its continuum, in the data's units."""

    centre: Array
    scale: Array
    area: Array
    noise: Array  # The standard deviation of the continuum's weight in a stretch of one scale.
    continuum: Array  # (3,): its weight in such a stretch, by powers of the distance in scales.
    cost_of_bend: Array  # How many times larger the area's error is for the continuum's bend.
    is_found: Array  # If not, this is only the best candidate.


class _Regression(NamedTuple):
    """Weighted least squares along the last axis, one term after another."""

    weights: Array
    basis: tuple[Array, ...] = ()  # Orthonormal under the weights.

    def dot(self, one: Array, other: Array) -> Array:
        """Return the weighted inner product of two columns."""
        return (self.weights * one * other).sum(axis=-1, keepdims=True)

    def residual(self, column: Array) -> Array:
        """Return what the terms so far leave unexplained of a column."""
        for term in self.basis:
            column = column - self.dot(column, term) * term
        return column

    def with_term(self, column: Array) -> "_Regression":
        """Return the regression with one more term, by a step of Gram-Schmidt."""
        new = self.residual(column)
        return self._replace(basis=(*self.basis, divide(new, root(self.dot(new, new)))))


def _median(values: Array, among: Array) -> Array:
    """Return the median along the last axis of the values `among` those chosen, or else zero."""
    xp = namespace(values, among)
    middle = among.sum(axis=-1, keepdims=True) // 2
    found = xp.take_along_axis(xp.sort(xp.where(among, values, np.inf), axis=-1), middle, -1)
    return xp.where(xp.isfinite(found), found, 0)


def _is_neighbour(excess: Array, noise: Array, among: Array) -> Array:
    """Return which cells lie too far above the others to be continuum."""
    xp = namespace(excess)
    excess = excess - _median(excess, among)
    spread = xp.maximum(_median(xp.abs(excess), among) / _NORMAL_MAD, noise)
    return among & (excess > _NEIGHBOUR_DEVIATIONS * spread)


def _for_few_counts(z: Array, area: Array, one_count: Array) -> Array:
    """Return the significance by the likelihood ratio of Li & Ma (1983), given the normal one."""
    xp = namespace(z, area)
    signal = xp.maximum(_SHARE_IN_BOX * divide(area, one_count), 0)
    # This is the background in the box that gives `z` = signal / sqrt(background (1 + ratio)).
    background = divide(signal, z) ** 2 / (1 + _BOX_RATIO)
    # The ratio of the two depends on the signal's share alone, and is near one if that is small.
    share = xp.maximum(divide(signal, background), _LEAST_SIGNAL_RATIO)
    # The counts in the box and outside it are in units of the background in the box.
    inside = 1 + share
    outside = 1 / _BOX_RATIO
    mean = (inside + outside) / (1 + outside)
    deviance = 2 * (inside * xp.log(inside / mean) - outside * xp.log(mean))
    # This equals sqrt(background * deviance), but has the sign of `z`.
    return z * root(deviance * (1 + _BOX_RATIO)) / share


class _Windows(NamedTuple):
    """The cells of each window, as (widths, offsets, cells). Lengths are in the filter's scales."""

    place: Array
    width: Array  # Zero for a cell that the bins cannot resolve, or that lies beyond the data.
    density: Array
    variance: Array  # Of the cell's weight.
    shape: Array  # The density of a normal line of unit area.

    @property
    def is_core(self) -> Array:
        """Return which cells hold the line's own values."""
        distance = namespace(self.place).abs(self.place)
        return (self.width > 0) & (distance < _CORE_SCALES)

    def sum(self, by_cell: Array, among: Array) -> Array:
        """Return each window's sum over the chosen cells, as (widths, offsets, 1)."""
        return namespace(self).where(among, by_cell, 0).sum(axis=-1, keepdims=True)

    def polynomial(self, among: Array, degree: int) -> _Regression:
        """Return the regression of these cells on a polynomial in their place."""
        fit = _Regression(namespace(self).where(among, self.width, 0))
        for power in range(degree + 1):
            fit = fit.with_term(self.place**power)
        return fit

    def noise(self, among: Array, one_count: Array) -> Array:
        """Return the mean variance of the weight in one scale. It is never quite zero in counts."""
        return divide(self.sum(self.variance, among) + one_count**2, self.sum(self.width, among))

    def estimate(self, term: Array, others: _Regression, noise: Array) -> tuple[Array, Array]:
        """Return the coefficient of one more term in a regression, and its standard error."""
        # Only the part of the term that the others cannot explain says anything of its coefficient.
        own = others.residual(term)
        information = others.dot(own, own)
        return divide(others.dot(own, self.density), information), root(divide(noise, information))


def _windows(profile: Profile, near: Array) -> tuple[_Windows, Array, Array]:
    """Return the windows around `near`, and their centres and scales as (widths, offsets)."""
    xp = namespace(profile, near)
    dtype = profile.borders.dtype
    # For each width, read one row of cells that is long enough for the windows at all offsets.
    reach = _REACH_SCALES * _CELLS_PER_SCALE
    half = WINDOW_SCALES * _CELLS_PER_SCALE
    steps = np.arange(-reach - half, reach + half + 1, dtype=dtype) / _CELLS_PER_SCALE
    scales = profile.extent * _WIDTH_SHARES.astype(dtype)[:, None]
    borders, totals, variances = profile.below(near + scales * steps[None])

    # Cut that row into windows. The index is (offsets, edges of a window).
    index = np.arange(2 * reach + 1)[:, None] + np.arange(2 * half + 1)[None]
    offsets = steps[half:-half]
    edges = ((borders - near) / scales)[:, index] - offsets[None, :, None]
    width = xp.diff(edges)
    normal_cdf = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
    windows = _Windows(
        place=(edges[..., 1:] + edges[..., :-1]) / 2,
        width=width,
        density=divide(xp.diff(totals[:, index]), width),
        variance=xp.diff(variances[:, index]),
        shape=divide(xp.diff(normal_cdf(edges)), width),
    )
    centres = near + scales * offsets[None]
    return windows, centres, xp.broadcast_to(scales, centres.shape)


def _continuum_cells(windows: _Windows, one_count: Array) -> tuple[Array, Array]:
    """Return which cells hold the continuum alone, and each cell's excess over it and the line."""
    is_side = (windows.width > 0) & ~windows.is_core
    is_continuum = is_side
    excess = windows.density
    for _ in range(2):  # The first round judges by the level, and the second by the fitted curve.
        variance = divide(windows.noise(is_continuum, one_count), windows.width)
        noise = root(variance) + divide(one_count, windows.width)
        is_continuum = is_side & ~_is_neighbour(excess, noise, is_side)
        curve = windows.polynomial(windows.is_core | is_continuum, 2)
        excess = curve.with_term(windows.shape).residual(windows.density)
    return is_continuum, excess


def _looks_like_a_line(
    windows: _Windows, is_continuum: Array, misfit: Array, chi_squared: Array
) -> Array:
    """Return whether the core has about the filter's shape, and a continuum on each side."""
    fits = (misfit < _MOST_MISFIT_SHARE * chi_squared) | (misfit < _CHANCE_MISFIT)
    for side in -1, 1:  # A slope up to the end of the data is no line.
        seen = windows.sum(windows.width, is_continuum & (side * windows.place > 0))
        fits &= seen > _LEAST_SIDE_SCALES
    return fits


def _filtered(profile: Profile, near: Array) -> tuple[Line, Array]:
    """Return a line for each width and offset, as (widths, offsets); and their significances."""
    xp = namespace(profile, near)
    windows, centres, scales = _windows(profile, near)
    place = windows.place
    width = windows.width
    is_core = windows.is_core
    one_count = profile.one_count
    is_continuum, excess = _continuum_cells(windows, one_count)
    continuum_cells = windows.sum(xp.ones_like(width), is_continuum)
    scatter = divide(windows.sum(width * excess**2, is_continuum), continuum_cells)
    # The noise is what the errors say, unless the continuum scatters clearly more than that.
    noise = xp.maximum(windows.noise(is_continuum, one_count), scatter / _CHANCE_DISPERSION)

    # The continuum is read where the line's own tails cannot reach.
    is_outer = is_continuum & (xp.abs(place) > _BEND_BEYOND_SCALES)
    bend, bend_error = windows.estimate(place**2, windows.polynomial(is_outer, 1), noise)
    is_curved = xp.abs(bend) > _BEND_ERRORS * bend_error
    bend = xp.where(is_curved, bend, 0)
    unbent = windows._replace(density=windows.density - bend * place**2)
    slope, _ = unbent.estimate(place, windows.polynomial(is_outer, 0), noise)
    level = divide(
        windows.sum(width * (unbent.density - slope * place), is_outer),
        windows.sum(width, is_outer),
    )

    # Estimate the area on a straight, a quadratic and a quartic continuum. Each estimate is a pair
    # of the area and its error. The significance is checked against the next freer curve.
    on_straight, on_quadratic, on_quartic = (
        windows.estimate(windows.shape, windows.polynomial(is_core | is_continuum, degree), noise)
        for degree in (1, 2, 4)
    )
    _, error = on_straight
    _, curved_error = on_quadratic
    area, own_error = select(is_curved, on_quadratic, on_straight)
    on_freer_curve = divide(*select(is_curved, on_quartic, on_quadratic))
    z = xp.minimum(divide(area, own_error), _GAIN_OVER_CURVE * on_freer_curve)
    z = xp.where(one_count > 0, _for_few_counts(z, area, one_count), z)

    # Measure how well the core has the filter's shape, and whether the bins can show that shape.
    core_noise = xp.maximum(noise, windows.noise(is_core, one_count))
    misfit = divide(windows.sum(width * excess**2, is_core), core_noise)
    # The area's variance is that from the continuum, and the Poisson variance of its own counts.
    chi_squared = divide(area**2, error**2 + area * one_count)
    is_resolved = xp.where(is_core, width, 0).max(axis=-1) < 1 / _LEAST_BINS
    is_resolved &= is_core.sum(axis=-1) > 1

    # A bend may also be too slight to be seen, so half of its cost is always paid.
    cost_of_bend = xp.clip(divide(curved_error, error), 1, _MOST_COST_OF_BEND)
    cost_of_bend = xp.where(is_curved, cost_of_bend, (1 + cost_of_bend) / 2)
    lines = Line(
        centre=centres,
        scale=scales,
        area=area[..., 0],
        noise=root(noise)[..., 0],
        continuum=xp.concatenate([level, slope, bend], axis=-1),
        cost_of_bend=cost_of_bend[..., 0],
        is_found=_looks_like_a_line(windows, is_continuum, misfit, chi_squared)[..., 0],
    )
    return lines, xp.where(is_resolved, z[..., 0], -np.inf)


@np.errstate(all="ignore")
def line_near(profile: Profile, near: Array, widest: Array) -> Line:
    """Return the nearest significant line under the `widest` scale, or else the best candidate."""
    xp = namespace(profile, near)
    lines, z = _filtered(profile, near)
    z = xp.where(lines.scale < widest, z, -np.inf).ravel()
    lines = jax.tree.map(lambda x: x.reshape(z.size, *x.shape[2:]), lines)
    distance = xp.abs(lines.centre - near)
    # The merit is the signed square of the significance, less a cost for lying far from `near`.
    merit = xp.sign(z) * z**2 - _OFFSET_COST * (distance / lines.scale) ** 2
    is_found = lines.is_found & (merit > _LEAST_SIGNIFICANCE**2)
    # Noise on top of a strong line can pass for a faint and narrow one.
    covering = xp.where(is_found & (distance < _SAME_PLACE_SCALES * lines.scale), z, 0).max()
    is_found &= z > xp.minimum(covering / 2, _SURVEY_SIGNIFICANCE)

    # One line is detected at several widths and offsets. The most significant of those is taken.
    nearest = xp.argmin(xp.where(is_found, distance + lines.scale, np.inf))
    centre = lines.centre[nearest]
    scale = lines.scale[nearest]
    is_same = xp.abs(lines.centre - centre) <= _SAME_PLACE_SCALES * xp.maximum(scale, lines.scale)
    is_same &= xp.abs(xp.log(lines.scale / scale)) < np.log(_SAME_WIDTH_RATIO).item()
    best = xp.where(
        is_found.any(),
        xp.argmax(xp.where(is_found & is_same, z, -np.inf)),
        xp.argmax(xp.nan_to_num(merit, nan=-np.inf)),
    )
    return jax.tree.map(lambda x: x[best], lines._replace(is_found=is_found))
