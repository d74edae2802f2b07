"""What a plot shows."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpeak


def drawn(result, y, **options):
    ax = Figure().subplots()
    assert jaxpeak.plot(result, y, ax=ax, **options) is ax
    return ax, {line.get_label().split()[0]: line.get_data() for line in ax.lines}


def test_curves_add_up_and_outliers_are_counted(y):
    y = np.append(y, [1e300, -1e6])
    ax, curves = drawn(jaxpeak.fit(y), y, residuals=True)
    np.testing.assert_allclose(curves["total"][1], curves["peak"][1] + curves["background"][1])
    assert np.trapezoid(*curves["total"][::-1]) == pytest.approx(1, abs=0.02)
    assert 0 < ax.get_xlim()[0] < ax.get_xlim()[1] < 40
    assert "out of view" in ax.get_legend().get_texts()[0].get_text()
    assert np.std(ax.child_axes[0].lines[0].get_ydata()) == pytest.approx(1, abs=0.3)


def test_bins_hold_whole_rounding_steps(y):
    ax, _ = drawn(jaxpeak.fit(y.round()), y.round())
    np.testing.assert_allclose(ax.patches[0].get_data().edges % 1, 0.5, atol=1e-4)


def test_every_peak_is_drawn(y):
    ax, _ = drawn(jaxpeak.fit_peaks(y), y)
    assert sum(line.get_label().startswith("peak") for line in ax.lines) == 2


def test_without_matplotlib_the_error_says_what_to_install(y, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxpeak.plot(jaxpeak.fit(y), y)


def test_heaps_do_not_make_the_bars_jagged():
    y = np.random.default_rng(0).normal(170, 12, 20_000).round()
    y[:8000] = 5 * np.round(y[:8000] / 5)
    heights = drawn(jaxpeak.fit(y), y)[0].patches[0].get_data().values
    assert np.sum(np.diff(np.sign(np.diff(heights[heights > heights.max() / 20]))) != 0) == 1


def test_a_peak_between_two_nodes_of_the_grid_is_drawn():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(700, 0.03, 300), rng.normal(0, 100, 200))
    low, high = drawn(jaxpeak.plugin_em(y), y)[0].get_xlim()
    assert low < 700 < high
