"""Lines in spectra and traces: finding them by `near`, their areas, their plot and the command."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from spectra import EDGES, Spectrum, least_squares, unit_line

import jaxpeak
from jaxpeak import FitWarning, Status
from jaxpeak._cli.main import main

doubt_allowed = pytest.mark.filterwarnings("ignore::jaxpeak.FitWarning")
CENTRES = EDGES[1:] - 0.5
# The place, the scale and the area of each.
LINES = [(150.3, 1.2, 3000), (420, 1.5, 2e5), (700.5, 2, 900), (730, 2, 5e4), (1900, 3, 400)]
PLACES = [place for place, _, _ in LINES]


@pytest.fixture(scope="module")
def counts():
    """Five lines on a falling continuum with a hump."""
    mean = 900 * np.exp(-CENTRES / 600) + 200 * np.exp(-(((CENTRES - 1200) / 200) ** 2))
    mean += sum(area * unit_line(EDGES, place, scale) for place, scale, area in LINES)
    return np.random.default_rng(0).poisson(mean)


@pytest.fixture(scope="module")
def lines(counts):
    return jaxpeak.fit_histogram(counts, EDGES, near=np.add(PLACES, 1))


def test_each_line_agrees_with_least_squares_in_its_own_window(counts, lines):
    areas, low, high = lines.area()
    for i, (place, scale, _) in enumerate(LINES):
        area, centre, _, error = least_squares(counts, np.sqrt(counts), EDGES, place, scale)
        assert abs(lines.loc[i] - centre) < lines.stderr["loc"][i] + 0.01
        assert abs(areas[i] - area) < 1.5 * error
        assert 0.8 < (high[i] - low[i]) / (2 * 1.96 * error) < 2
    np.testing.assert_allclose(lines.mass, areas / counts.sum())
    assert np.all(lines.n == counts.sum()) and str(lines).count("converged") == len(LINES)


def test_a_list_of_places_gives_the_single_fits_and_compiles_nothing(counts, lines, compilations):
    single = jaxpeak.fit_histogram(counts, EDGES, near=PLACES[2] + 1)
    jaxpeak.fit_histogram(counts, EDGES, near=PLACES[:3])
    assert not compilations and single.area() == lines[2].area()


def test_a_line_s_mixture_is_a_distribution_of_all_the_data(counts, lines):
    line = lines[2]
    assert line.mixture.cdf(700.5) == pytest.approx(counts[:700].sum() / counts.sum(), abs=0.002)
    assert np.dot(line.membership(CENTRES), counts) == pytest.approx(line.area()[0], rel=0.1)


def test_a_hump_is_no_line(counts):
    with pytest.warns(FitWarning, match="3 of 4 fits.*near="):
        found = jaxpeak.fit_histogram(counts, EDGES, near=[420, 1000, 1200, 5000])
    assert found.status.tolist() == [Status.CONVERGED, *[Status.NO_PEAK] * 3]


@doubt_allowed
@pytest.mark.parametrize("kind", ["counts", "with sigma", "noise estimated"])
def test_faint_lines_are_found_and_covered_and_a_bare_continuum_has_none(kind):
    spectra = [Spectrum(10**7 + seed, 6, kind) for seed in range(15)]
    fits = [spectrum.fit() for spectrum in spectra]
    covered = [f.area()[1] < s.area < f.area()[2] for f, s in zip(fits, spectra, strict=True)]
    assert sum(fit.converged for fit in fits) >= 13 and sum(covered) >= 12
    assert sum(Spectrum(10**8 + seed, 0, kind).fit().converged for seed in range(15)) <= 1


@doubt_allowed
def test_a_faint_line_is_found_in_a_sample():
    samples = [
        np.append(rng.random(2000), rng.normal(0.5, 0.02, 80))
        for rng in map(np.random.default_rng, range(10))
    ]
    assert sum(jaxpeak.fit(y, near=0.5).converged for y in samples) >= 9


def test_values_with_counts_give_the_lines_of_their_histogram(counts, lines):
    found = jaxpeak.fit(CENTRES, counts=counts, near=PLACES)
    _, low, high = lines.area()
    assert np.all((low < found.area()[0]) & (found.area()[0] < high))


def test_noise_on_a_strong_line_is_no_line_of_its_own():
    counts = np.random.default_rng(0).poisson(200 + 2000 * unit_line(EDGES, 700, 5))
    counts[700:702] += 55
    assert jaxpeak.fit_histogram(counts, EDGES, near=701).scale > 4


def test_a_narrow_line_is_found_among_very_many_values():
    rng = np.random.default_rng(0)
    y = np.append(rng.exponential(100, 500_000), rng.normal(70, 0.001, 60))
    _, low, high = jaxpeak.fit(y, near=70).area()
    assert 30 < low < 60 < high < 90


def test_the_area_of_any_fit_is_its_mass_in_values(y):
    for fit in jaxpeak.fit(y), jaxpeak.plugin_em(y):
        area, low, high = fit.area()
        assert area == pytest.approx(fit.mass * y.size) and 240 < low < 300 < high < 360


TRACE_EDGES = np.linspace(0, 30, 501)
TRACE = 300 * unit_line(TRACE_EDGES, 15, 0.2) + np.random.default_rng(1).normal(0, 0.5, 500)


@pytest.mark.parametrize("near", [None, 15.1])
@pytest.mark.parametrize(("level", "unit"), [(5, 1e-3), (5, 1e5), (-20, 1), (1e6, 1), (0, 1e-30)])
def test_intensities_do_not_depend_on_their_unit_or_level(near, level, unit):
    plain = jaxpeak.fit_histogram(TRACE, TRACE_EDGES, near=near)
    fit = jaxpeak.fit_histogram(unit * (TRACE + level), TRACE_EDGES, near=near)
    np.testing.assert_allclose(np.divide(fit.area(), unit), plain.area(), rtol=1e-3)
    assert fit.stderr["loc"] == pytest.approx(plain.stderr["loc"], rel=0.01)
    assert (fit.loc, fit.scale) == pytest.approx((15, 0.2), abs=0.006)


@pytest.mark.parametrize("sigma", [None, 0.5, np.full(500, 0.5)])
def test_the_errors_of_intensities_are_those_of_least_squares(sigma):
    area, _, _, error = least_squares(TRACE, np.full(500, 0.5), TRACE_EDGES, 15, 0.2)
    ours, low, high = jaxpeak.fit_histogram(TRACE, TRACE_EDGES, sigma=sigma).area()
    assert abs(ours - area) < error and 0.85 < (high - low) / (2 * 1.96 * error) < 1.7


def test_a_broad_peak_in_intensities_is_the_dominant_one():
    values = 500 * unit_line(TRACE_EDGES, 9, 3) + TRACE / 10
    fit = jaxpeak.fit_histogram(values, TRACE_EDGES)
    assert (fit.loc, fit.scale) == pytest.approx((9, 3), abs=0.2)
    assert fit.area()[0] == pytest.approx(500, rel=0.05)


def test_light_lines_do_not_displace_the_dominant_peak_of_intensities():
    edges = np.linspace(0, 100, 2001)
    mean = 200_000 * unit_line(edges, 50, 5)
    mean += sum(3000 * unit_line(edges, place, 0.05) for place in (10, 20, 90))
    fit = jaxpeak.fit_histogram(0.5 * np.random.default_rng(0).poisson(mean), edges)
    assert (fit.loc, fit.scale) == pytest.approx((50, 5), abs=0.3)


@doubt_allowed
def test_an_empty_place_in_a_trace_without_noise_has_no_peak():
    values = sum(300 * unit_line(EDGES, place, 2) for place in (200, 400, 600, 800))
    found = jaxpeak.fit_histogram(values, EDGES, near=[300, 400])
    assert found.status.tolist() == [Status.NO_PEAK, Status.CONVERGED]
    assert found.area()[0][1] == pytest.approx(300, rel=0.01)


def test_a_bootstrap_of_a_line_is_a_batch_of_draws(counts, lines):
    draws = jaxpeak.bootstrap(jax.random.key(0), CENTRES, 20, counts=counts, near=PLACES[0])
    assert "batch of (20,)" in str(draws)
    assert draws.loc.std() == pytest.approx(lines.stderr["loc"][0], rel=0.5)


def test_the_command_takes_a_weighted_sample_for_no_trace(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(10, 1, 2000), "w": rng.uniform(0.5, 1.5, 2000)})
    table.to_csv(path := tmp_path / "weighted.csv", index=False)
    assert main([str(path), "--column", "y", "--counts", "w", "--json"]) == 0
    params = json.loads(capsys.readouterr().out)["peaks"][0]["params"]
    assert params == pytest.approx({"loc": 10, "scale": 1}, abs=0.1)


def test_a_weighted_histogram_of_few_bins_keeps_its_peak():
    rng = np.random.default_rng(0)
    bins = np.histogram(rng.normal(10, 1, 5000), 30, weights=rng.random(5000))
    fit = jaxpeak.fit_histogram(*bins)
    assert (fit.loc, fit.scale) == pytest.approx((10, 1), abs=0.06)


@doubt_allowed
def test_smoothed_noise_makes_no_lines():
    noise = np.convolve(np.random.default_rng(0).normal(size=2048), stats.norm.pdf(range(-4, 5)))
    found = jaxpeak.fit_histogram(noise[4:-4], EDGES, near=np.arange(100, 2000, 95))
    assert found.converged.sum() <= 1


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (TRACE, {"sigma": 0}, "positive and finite"),
        (TRACE, {"sigma": [1, 2]}, "each of the 500 bins"),
        (np.append(np.nan, TRACE[1:]), {}, "must be finite"),
        (np.full(500, 0.5), {}, "all equal"),
        (TRACE, {"near": [[1, 2]]}, "a number or a list"),
        (TRACE, {"near": [15, np.nan]}, "finite"),
    ],
)
def test_bad_traces_name_their_cause(values, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpeak.fit_histogram(values, TRACE_EDGES, **options)


@pytest.mark.slow
def test_lines_under_jit_are_those_outside_it(counts, lines):
    places = np.append(np.add(PLACES, 1), 1200)
    found = jax.jit(lambda x: jaxpeak.fit_histogram(x, EDGES, near=places))(jnp.asarray(counts))
    assert found.status.tolist() == [*lines.status, Status.NO_PEAK]
    np.testing.assert_allclose(found.area()[0][:-1], lines.area()[0], rtol=0.02)


@pytest.mark.slow
@pytest.mark.slowest
def test_a_line_moves_with_its_sample():
    rng = np.random.default_rng(0)
    y = np.append(rng.uniform(0, 100, 3000), rng.normal(40, 0.05, 60))
    at = jax.jit(jax.value_and_grad(lambda y: jaxpeak.fit(y, near=40).loc))
    loc, gradient = at(jnp.asarray(y))
    assert loc == pytest.approx(jaxpeak.fit(y, near=40).loc, abs=0.002)
    assert gradient.sum() == pytest.approx(1, abs=0.1) and not gradient[:3000][y[:3000] > 45].any()


@pytest.mark.parametrize("log", [False, True])
def test_the_plot_shows_each_line_on_its_continuum(counts, lines, log):
    ax = jaxpeak.plot(lines, (counts, EDGES), log=log, ax=Figure().subplots())
    ax.figure.canvas.draw()
    assert ax.get_yscale() == ("log" if log else "linear")
    for panel, area in zip(ax.child_axes, lines.area()[0], strict=True):
        total, continuum = (curve.get_xydata() for curve in panel.lines)
        heights, edges, _ = panel.patches[0].get_data()
        assert np.trapezoid(total[:, 1] - continuum[:, 1], total[:, 0]) == pytest.approx(area, 0.01)
        assert np.trapezoid(*total.T[::-1]) == pytest.approx(heights @ np.diff(edges), rel=0.03)


@pytest.mark.parametrize("unit", [1, 0.37])
def test_the_command_prints_a_row_for_each_line(counts, lines, tmp_path, capsys, unit):
    path, picture = tmp_path / "spectrum.csv", tmp_path / "lines.png"
    pd.DataFrame({"kev": CENTRES, "n": unit * counts}).to_csv(path, index=False)
    arguments = [str(path), "--column", "kev", "--counts", "n", "--near", "420", "--near", "730"]
    assert main([*arguments, "--plot", str(picture)]) == 0 and picture.stat().st_size
    header, *rows = capsys.readouterr().out.splitlines()[1:4]
    assert "area" in header and [row.split()[0] for row in rows] == ["420", "730"]
    assert main([*arguments, "--near", "1200", "--json"]) == 3
    *peaks, none = json.loads(capsys.readouterr().out)["peaks"]
    areas = [peak["area"]["estimate"] / unit for peak in peaks]
    np.testing.assert_allclose(areas, lines.area()[0][[1, 3]], rtol=0.02)
    assert (none["near"], none["status"]) == (1200, "no_peak")
