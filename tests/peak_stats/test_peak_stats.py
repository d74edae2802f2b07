"""What `peak_stats` finds, against known truth and other estimators."""

import numpy as np
import pytest
from astropy.stats import sigma_clipped_stats
from scipy import optimize

from jaxpeak import FitWarning, Status, peak_stats

# Among thousands of lanes, a few are doubtful.
pytestmark = pytest.mark.filterwarnings("ignore:.*lanes are doubtful")


def rmse(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.mark.parametrize("length", [12, 100, 3000])
@pytest.mark.parametrize("share", [0, 0.2])
def test_intervals_cover_on_clean_lanes_and_where_the_rest_lies_apart(length, share):
    rng, shape = np.random.default_rng(0), (500, length)
    y = rng.normal(7, 2, shape) + (rng.random(shape) < share) * rng.uniform(25, 60, shape)
    stats = peak_stats(y, 1)
    for name, truth in {"loc": 7, "scale": 2, "mass": 1 - share}.items():
        low, high = stats.interval()[name]
        assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert np.median(stats.stderr["loc"]) < 1.4 * 2 / np.sqrt((1 - share) * length)
    assert stats.converged.mean() > 0.99


@pytest.mark.parametrize(("length", "most"), [(12, 1.05), (100, 1), (3000, 0.75)])
def test_the_level_under_sources_is_better_than_the_clipped_median(length, most):
    rng, shape = np.random.default_rng(1), (length, 600)
    y = rng.normal(size=shape) + (rng.random(shape) < 0.25) * rng.exponential(6, shape)
    assert rmse(peak_stats(y, 0).loc) < most * rmse(sigma_clipped_stats(y, axis=0)[1])


def test_the_error_allows_for_the_choice_of_fit_on_a_skewed_hill():
    stats = peak_stats(np.random.default_rng(0).gamma(2, size=(4000, 200)), axis=1)
    assert 0.85 < stats.stderr["loc"].mean() / stats.loc.std() < 1.3


def test_where_the_fits_agree_it_minimises_the_gamma_divergence():
    rng = np.random.default_rng(2)
    y, gamma = np.append(rng.normal(size=200), rng.normal(30, 3, 40)), 0.2 * (240 / 15) ** 0.25

    def divergence(x):
        weight = np.exp(-gamma * ((y - x[0]) / np.exp(x[1])) ** 2 / 2).mean()
        return gamma / (1 + gamma) * x[1] - np.log(weight)

    (loc, log_scale), stats = optimize.minimize(divergence, [0, 0]).x, peak_stats(y)
    np.testing.assert_allclose([stats.loc, stats.scale], [loc, np.exp(log_scale)], atol=0.01)


def test_the_densest_peak_may_be_a_minority():
    rng = np.random.default_rng(3)
    for rest in rng.uniform(-20, 60, 1800), rng.normal(20, 4, 1800):
        stats = peak_stats(np.append(rng.normal(size=1200), rest))
        np.testing.assert_allclose([stats.loc, stats.scale, stats.mass], [0, 1, 0.4], atol=0.1)


@pytest.mark.parametrize("length", [100, 3000])
@pytest.mark.parametrize(("unit", "offset"), [(-1, 0), (1e-3, 1.7e9), (1e-200, 0), (1e200, 0)])
def test_units_and_offsets_change_nothing(length, unit, offset):
    y = np.random.default_rng(4).standard_t(3, length)
    plain, moved = peak_stats(y), peak_stats(y * unit + offset)
    found = (moved.loc - offset) / unit, moved.scale / abs(unit), moved.mass
    np.testing.assert_allclose(found, [plain.loc, plain.scale, plain.mass], atol=1e-3)


@pytest.mark.parametrize("noise", [0.2, 0.4, 0.6, 0.9, 3])
def test_counts_with_little_noise_are_right_or_flagged(noise):
    rng, levels = np.random.default_rng(5), np.linspace(100, 101, 21)
    y = rng.normal(levels, noise, (3000, 21)) + (rng.random((3000, 21)) < 0.05) * 900
    stats = peak_stats(y.round().astype(">u2"), 0)
    if noise > 0.5:
        assert stats.converged.all()
        np.testing.assert_allclose([stats.loc - levels, stats.scale - noise], 0, atol=0.08 * noise)
    else:
        assert np.all(stats.status == Status.COLLAPSED) and np.abs(stats.loc - levels).max() <= 0.6


@pytest.mark.parametrize("length", [100, 3000])
@pytest.mark.parametrize("code", [0, 65535, 1e38])
def test_a_saturated_or_blank_part_is_no_peak(length, code):
    y = np.random.default_rng(6).normal(1000, 30, length).round()
    y[: int(0.4 * length)] = code
    stats = peak_stats(y)
    assert abs(stats.loc - 1000) < 3 * stats.stderr["loc"] and abs(stats.mass - 0.6) < 0.05


@pytest.mark.parametrize(
    ("lane", "level", "mass", "status"),
    [
        ([997, 1003, 1100], 1000, 2 / 3, Status.CONVERGED),
        ([1000, 1000, 60000], 1000, 2 / 3, Status.COLLAPSED),
        ([1000, 1400, 1000, 1900, 1000], 1000, 3 / 5, Status.COLLAPSED),
        ([1000, 1500, 1000, 1502, 1000], 1000, 3 / 5, Status.COLLAPSED),
    ],
)
def test_cosmic_rays_in_a_few_frames_are_left_out(lane, level, mass, status):
    stats = peak_stats([lane], axis=1)
    np.testing.assert_allclose([stats.loc[0], stats.mass[0]], [level, mass], rtol=1e-4)
    assert stats.status[0] == status


@pytest.mark.parametrize(("length", "hits"), [(3, 0), (3, 1), (4, 1), (5, 2), (6, 2), (10, 2)])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_short_lane_is_never_much_worse_than_its_median(length, hits, is_rounded):
    rng = np.random.default_rng(9)
    for height in 30, 60, 200, 50_000:
        y = rng.normal(1000, 5, (1000, length))
        y[:, :hits] += height * rng.uniform(0.7, 1.3, (1000, hits))
        y = y.round() if is_rounded else y
        assert rmse(peak_stats(y, 1).loc - 1000) < 1.5 * rmse(np.median(y, axis=1) - 1000)


@pytest.mark.parametrize(("noise", "gain"), [(0.7, 1), (1, 1), (1, 2.7), (2, 0.4)])
@pytest.mark.parametrize(
    ("spread", "interpolated"), [(1e-5, 0), (1e-3, 0), (1.5e-3, 0.01), (0, 0.01), (0, 0.05)]
)
def test_a_flat_field_or_interpolation_does_not_hide_rounding(noise, gain, spread, interpolated):
    rng = np.random.default_rng(10)
    frames = rng.normal(100.3, noise, (5, 10, 4096)).round()
    y = np.where(rng.random((10, 4096)) < interpolated, frames[1:].mean(axis=0), frames[0])
    stats = peak_stats(gain * y / rng.normal(1, spread, y.shape), 1)
    assert stats.converged.all() and stats.mass.min() > 0.93
    np.testing.assert_allclose(stats.loc / gain, 100.3, atol=0.07 * noise)
    np.testing.assert_allclose(stats.scale / gain, noise, rtol=0.1)


def test_blurred_levels_in_a_small_tile_are_right_or_flagged():
    rng = np.random.default_rng(11)
    y = rng.normal(100.3, 0.7, (200, 100)).round() / rng.normal(1, 5e-4, (200, 100))
    stats = peak_stats(y, 1)
    assert np.mean(stats.converged & (stats.scale < 0.4)) < 0.03


@pytest.mark.parametrize("shares", [(0.2, 0.6, 0.2), (0.2, 0.5, 0.2, 0.1)])
def test_evenly_spaced_groups_are_no_rounding(shares):
    rng = np.random.default_rng(12)
    stats = peak_stats(rng.normal(10 * rng.choice(len(shares), 4096, p=shares)))
    np.testing.assert_allclose([stats.loc, stats.scale, stats.mass], [10, 1, shares[1]], atol=0.1)


@pytest.mark.parametrize("length", [100, 1024])
@pytest.mark.parametrize("rate", [0.5, 2, 20])
def test_the_level_of_photon_counts_is_their_rate(length, rate):
    rng = np.random.default_rng(13)
    counts = rng.poisson(rate, (400, length)) + 500 * (rng.random((400, length)) < 0.01)
    stats = peak_stats(1.7 * counts, 1)
    low, high = stats.interval()["loc"]
    assert np.mean((low < 1.7 * rate) & (1.7 * rate < high)) > 0.9
    assert stats.converged.mean() > 0.98
    assert np.median(stats.scale) == pytest.approx(1.7 * rate**0.5, rel=0.05)


def test_zeros_with_hits_of_one_height_are_no_counts():
    stats = peak_stats([np.repeat([0, 60000], [95, 5])], axis=1)
    assert (stats.loc[0], stats.status[0]) == (0, Status.COLLAPSED)


DOUBTFUL = {
    "cut by saturation": (lambda rng: np.minimum(rng.normal(size=3000), 0.8), Status.SPIKE),
    "counts cut by saturation": (
        lambda rng: np.minimum(rng.normal(0, 9, 3000), 5).round(),
        Status.SPIKE,
    ),
    "filled with zeros": (
        lambda rng: rng.normal(size=3000) * (rng.random(3000) > 0.2),
        Status.SPIKE,
    ),
    "uniform": (lambda rng: rng.random(3000), Status.NO_PEAK),
    "twins": (lambda rng: rng.normal([0, 9], 1, (1500, 2)), Status.AMBIGUOUS),
    "constant": (lambda rng: np.full(3000, 0.1), Status.COLLAPSED),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_sample_says_why(name):
    draw, status = DOUBTFUL[name]
    with pytest.warns(FitWarning, match=status.message[:20]):
        stats = peak_stats(draw(np.random.default_rng(7)))
    assert stats.status == status and status.name.lower() in repr(stats)


def test_one_lane_prints_its_table():
    stats = peak_stats(np.random.default_rng(8).normal(50, 2, 3000))
    assert repr(stats).startswith("Normal peak in 3,000 values: converged")
    assert f"<td>{stats.loc:.3f}</td>" in stats._repr_html_()
