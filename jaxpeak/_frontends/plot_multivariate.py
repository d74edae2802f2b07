"""A picture of a peak in several columns: a panel for each pair."""

import itertools
from typing import Any

import numpy as np

from jaxpeak._data.checking.rows import as_matrix, with_amounts
from jaxpeak._data.checking.sample import in_memory
from jaxpeak._frontends.canvas import HEIGHT, WIDTH, finish, membership_style, rows_label, some_rows
from jaxpeak._multivariate.checking import labels_of
from jaxpeak._multivariate.result import MultivariateFit

# The shares of the peak inside its ellipses, and their line styles.
_ELLIPSES = {0.5: "-", 0.95: "--"}
# The view holds this many of the peak's scales, and this many times the rows' central 80%.
_PEAK_VIEW = 3.0
_BULK_VIEW = 3.0
# The inches for each panel, and the share of them that sets it off from the next.
_PANEL = 1.8
_GAP = 0.08


def figure_size(fit: MultivariateFit) -> tuple[float, float]:
    """In inches."""
    panels = len(fit.loc) - 1
    return (WIDTH, HEIGHT) if panels == 1 else (max(WIDTH, _PANEL * panels),) * 2


def _view(fit: MultivariateFit, x: np.ndarray) -> np.ndarray:
    """(2, d): the peak and the bulk of the rows, without far outliers or codes."""
    bulk = np.quantile(x, [0.1, 0.9], axis=0)
    sides = np.array([[-1], [1]])
    low, high = bulk.mean(axis=0) + sides * _BULK_VIEW * np.ptp(bulk, axis=0) / 2
    near = np.where((x >= low) & (x <= high), x, np.nan)
    shown = np.vstack([near, fit.loc + sides * _PEAK_VIEW * fit.scale])
    ends = np.array([np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)])
    return ends + sides * np.ptp(ends, axis=0) / 50


def _ellipse(fit: MultivariateFit, pair: list[int], share: float) -> np.ndarray:
    """(2, points), around this share of the peak's rows as the pair shows them."""
    scale = fit.scale[pair]
    angle = np.linspace(0, 2 * np.pi, 200)
    phase = np.arccos(np.clip(fit.covariance[pair[0], pair[1]] / scale.prod(), -1, 1))
    radius = np.sqrt(-2 * np.log1p(-share))
    return fit.loc[pair, None] + radius * scale[:, None] * np.cos([angle, angle + phase])


def _panel(ax: Any, across: int, up: int, d: int) -> Any:
    if d == 2:
        return ax
    box = np.array([across, d - 1 - up, 1 - _GAP, 1 - _GAP]) / (d - 1)
    return ax.inset_axes(box)


@np.errstate(all="ignore")
def plot_multivariate(
    ax: Any, fit: MultivariateFit, X: Any, counts: Any, weights: Any, sigma: Any
) -> Any:
    membership = np.asarray(fit.membership(X, sigma=sigma))
    amounts = with_amounts(as_matrix(X, "X", fit._header), X, "X", counts, weights)
    amounts = in_memory(amounts, np.dtype(float))
    x = amounts.values
    used = np.isfinite(x).all(axis=1) & (amounts._replace(values=membership).amounts()[1] > 0)
    some = some_rows(used)
    some = some[np.argsort(membership[some])]  # The peak's rows go on top.
    x, membership, d = x[some], membership[some], x.shape[1]
    view = _view(fit, x)
    labels = labels_of(fit._header, d)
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
        panel.set_xlabel(labels[across] * (up == d - 1), parse_math=False)
        panel.set_ylabel(labels[up] * (across == 0), parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    if d > 2:
        ax.set_axis_off()
    ax.figure.colorbar(dots, ax=ax, label="membership", fraction=0.03, pad=0.02)
    finish(ax, fit.status, handles=panel.get_legend_handles_labels()[0], loc="upper right")
    return ax
