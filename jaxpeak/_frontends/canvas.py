"""What all plots share: matplotlib, which is optional, and the colours, sizes and legends.

The functions take or give matplotlib's figures and Axes. The manual explains the plots in
docs/guide.md, under "Plots".
"""

import importlib
from typing import Any

import numpy as np

from jaxpeak._runtime.status import Status

# Peaks take these colours in turn.
PEAK_COLOURS = ("#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#7A4EAB")
BACKGROUND_COLOUR = "#D55E00"
DATA_COLOUR = "#CFCFCF"
# A new figure is this wide.
WIDTH_INCHES = 7.5
# It is this high, and a panel of residuals adds one inch.
HEIGHT_INCHES = 4.2
# More rows than this would only hide each other.
_MOST_ROWS = 20_000


def matplotlib_module(module: str) -> Any:
    """Return a module of matplotlib, or raise an error that says how to install it."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error


def new_figure() -> Any:
    """Return a figure that needs no display."""
    return matplotlib_module("figure").Figure(
        figsize=(WIDTH_INCHES, HEIGHT_INCHES), layout="constrained"
    )


def new_axes(*inches: float) -> Any:
    """Return the Axes of a new figure of pyplot's, with this width and height."""
    return matplotlib_module("pyplot").subplots(figsize=inches, layout="constrained")[1]


def use_log_scale(ax: Any, heights: np.ndarray) -> None:
    """Make the vertical axis logarithmic, over the range of the positive ones of these heights."""
    positive = heights[heights > 0]
    if not positive.size:
        raise ValueError("log=True needs some values above zero.")
    ax.set_ylim(0.7 * np.quantile(positive, 0.01), 1.5 * positive.max())
    ax.set_yscale("log")


def some_rows(used: np.ndarray) -> np.ndarray:
    """Return the indices of the rows to draw, in random order, among those that are `used`."""
    return np.random.default_rng(0).permutation(np.flatnonzero(used))[:_MOST_ROWS]


def rows_label(in_view: np.ndarray, used: int) -> str:
    """Return the legend's entry for the rows, which says how many are not shown.

    `in_view` has a flag for each row that was picked for drawing, out of `used` rows.
    """
    remarks = []
    if in_view.size < used:
        remarks.append(f"{in_view.size:,} of {used:,}")
    if not in_view.all():
        remarks.append(f"{np.sum(~in_view):,} out of view")
    return f"rows ({', '.join(remarks)})" if remarks else "rows"


def membership_style(rows: int) -> dict[str, Any]:
    """Return the options of `scatter` that colour so many rows by their membership."""
    colours = matplotlib_module("colors").LinearSegmentedColormap.from_list(
        "membership", [BACKGROUND_COLOUR, DATA_COLOUR, PEAK_COLOURS[0]]
    )
    size = np.clip(400 / np.sqrt(rows), 1.3, 20)
    return {"cmap": colours, "vmin": 0, "vmax": 1, "s": size, "linewidths": 0}


def finish(ax: Any, status: Any, **legend: Any) -> None:
    """Trim the frame, add the legend and, for a doubtful fit, add a title that says so."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(**legend, fontsize="small", framealpha=0.85, edgecolor="none")
    if status != Status.CONVERGED:
        ax.set_title(f"Doubtful fit: {Status(int(status)).name.lower()}", color=BACKGROUND_COLOUR)


def residual_panel(ax: Any, label: str) -> Any:
    """Return new Axes below `ax`, with the range of two standard deviations shaded."""
    ax.tick_params(labelbottom=False)
    panel = ax.inset_axes([0, -0.33, 1, 0.28], sharex=ax, ylabel=label)
    panel.axhspan(-2, 2, color=DATA_COLOUR, alpha=0.5, linewidth=0)
    return panel
