"""What all plots share: matplotlib, which is optional, and the colours."""

import importlib
from typing import Any

from jaxpeak._numerics.status import Status

PEAK_COLOURS = ("#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#7A4EAB")
BACKGROUND_COLOUR, DATA_COLOUR = "#D55E00", "#CFCFCF"
# In inches. A panel of residuals adds one to the height.
WIDTH, HEIGHT = 7.5, 4.2


def matplotlib_module(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error


def new_figure() -> Any:
    """A figure that needs no display."""
    return matplotlib_module("figure").Figure(figsize=(WIDTH, HEIGHT), layout="constrained")


def finish(ax: Any, status: Any, **legend: Any) -> None:
    """The frame, the legend and, for a doubtful fit, a title that says so."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(**legend, fontsize="small", framealpha=0.85, edgecolor="none")
    if status != Status.CONVERGED:
        ax.set_title(f"Doubtful fit: {Status(int(status)).name.lower()}", color=BACKGROUND_COLOUR)


def residual_panel(ax: Any, label: str) -> Any:
    """Axes below `ax`, with the range of two standard deviations shaded."""
    ax.tick_params(labelbottom=False)
    panel = ax.inset_axes([0, -0.33, 1, 0.28], sharex=ax, ylabel=label)
    panel.axhspan(-2, 2, color=DATA_COLOUR, alpha=0.5, linewidth=0)
    return panel
