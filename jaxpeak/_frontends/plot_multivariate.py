"""The plot of a peak in several columns, with a panel for each pair of them.

`plot_multivariate` takes a `MultivariateFit` and its rows, draws on the given Axes, and gives them
back. The manual explains it in docs/guide.md, under "Plots".
"""

import itertools
from typing import Any

import numpy as np

from jaxpeak._data.checking.rows import as_matrix, with_amounts
from jaxpeak._data.checking.sample import in_memory
from jaxpeak._frontends.canvas import (
    HEIGHT_INCHES,
    WIDTH_INCHES,
    finish,
    membership_style,
    rows_label,
    some_rows,
)
from jaxpeak._multivariate.checking import labels_of
from jaxpeak._multivariate.result import MultivariateFit, header_of

# The shares of the peak inside its ellipses, and their line styles.
_ELLIPSES = {0.5: "-", 0.95: "--"}
# The view reaches at least this many of the peak's scales from its centre.
_PEAK_VIEW_SCALES = 3.0
# It also holds the rows within a range this many times as wide as their central 80%.
_BULK_VIEW_FACTOR = 3.0
# Each panel is this wide and this high.
_PANEL_INCHES = 1.8
# This share of a panel's place sets it off from the next.
_GAP_SHARE = 0.08


def figure_size(fit: MultivariateFit) -> tuple[float, float]:
    """Return the width and the height of a figure for this fit, in inches."""
    panels = len(fit.loc) - 1
    if panels == 1:
        return WIDTH_INCHES, HEIGHT_INCHES
    side = max(WIDTH_INCHES, _PANEL_INCHES * panels)
    return side, side


def _view(fit: MultivariateFit, x: np.ndarray) -> np.ndarray:
    """Return the ends (2, d) of a view of the peak and most rows, without far outliers or codes."""
    bulk = np.quantile(x, [0.1, 0.9], axis=0)
    sides = np.array([[-1], [1]])
    low, high = bulk.mean(axis=0) + sides * _BULK_VIEW_FACTOR * np.ptp(bulk, axis=0) / 2
    near = np.where((x >= low) & (x <= high), x, np.nan)
    shown = np.vstack([near, fit.loc + sides * _PEAK_VIEW_SCALES * fit.scale])
    ends = np.array([np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)])
    return ends + sides * np.ptp(ends, axis=0) / 50


def _ellipse(fit: MultivariateFit, pair: list[int], share: float) -> np.ndarray:
    """Return the points (2, 200) of the ellipse around this share of the peak, in two columns."""
    scale = fit.scale[pair]
    angle = np.linspace(0, 2 * np.pi, 200)
    phase = np.arccos(np.clip(fit.covariance[pair[0], pair[1]] / scale.prod(), -1, 1))
    radius = np.sqrt(-2 * np.log1p(-share))
    return fit.loc[pair, None] + radius * scale[:, None] * np.cos([angle, angle + phase])


def _panel(ax: Any, across: int, up: int, d: int) -> Any:
    """Return the Axes for the columns `across` and `up`, in the lower triangle of d columns."""
    if d == 2:
        return ax
    box = np.array([across, d - 1 - up, 1 - _GAP_SHARE, 1 - _GAP_SHARE]) / (d - 1)
    return ax.inset_axes(box)


@np.errstate(all="ignore")
def plot_multivariate(
    ax: Any, fit: MultivariateFit, X: Any, counts: Any, weights: Any, sigma: Any
) -> Any:
    """Draw each pair of columns with the peak's ellipses on `ax`, and return it."""
    membership = np.asarray(fit.membership(X, sigma=sigma))
    amounts = with_amounts(as_matrix(X, "X", header_of(fit)), X, "X", counts, weights)
    amounts = in_memory(amounts, np.dtype(float))
    x = amounts.values
    row_amounts = amounts._replace(values=membership).amounts()[1]
    used = np.isfinite(x).all(axis=1) & (row_amounts > 0)
    some = some_rows(used)
    some = some[np.argsort(membership[some])]  # The peak's rows go on top.
    x = x[some]
    membership = membership[some]
    d = x.shape[1]
    view = _view(fit, x)
    labels = labels_of(header_of(fit), d)
    style = membership_style(len(x) * (d - 1))
    label = rows_label(np.all((x >= view[0]) & (x <= view[1]), axis=1), used.sum())

    for across, up in itertools.combinations(range(d), 2):
        panel = _panel(ax, across, up, d)
        pair = [across, up]
        dots = panel.scatter(*x[:, pair].T, c=membership, label=label, **style)
        for share, line in _ELLIPSES.items():
            name = f"{share:.0%} of the peak, of mass {fit.mass:.2g}"
            panel.plot(*_ellipse(fit, pair, share), "k" + line, linewidth=1, label=name)
        panel.set(xlim=view[:, across], ylim=view[:, up])
        panel.tick_params(labelbottom=up == d - 1, labelleft=across == 0)
        panel.set_xlabel(labels[across] if up == d - 1 else "", parse_math=False)
        panel.set_ylabel(labels[up] if across == 0 else "", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    if d > 2:
        ax.set_axis_off()
    ax.figure.colorbar(dots, ax=ax, label="membership", fraction=0.03, pad=0.02)
    finish(ax, fit.status, handles=panel.get_legend_handles_labels()[0], loc="upper right")
    return ax
