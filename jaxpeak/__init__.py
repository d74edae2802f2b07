"""Find the main peak of a messy sample: where it is, how wide, how heavy, and how certain.

Start with `fit`, which takes a sample and returns a `Fit`. The manual explains that result in
docs/guide.md, under "Reading a result".

Only the names in `__all__` and those in `jaxpeak.families` and `jaxpeak.sklearn` are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpeak import families
    from jaxpeak._contaminated.distribution import Contaminated
    from jaxpeak._contaminated.loss import peak_loss
    from jaxpeak._contaminated.model import contaminated
    from jaxpeak._contaminated.start import init_to_peak
    from jaxpeak._family.family import Family
    from jaxpeak._fit.api import bootstrap, fit, fit_histogram, fit_peaks
    from jaxpeak._frontends.plot import plot
    from jaxpeak._frontends.simulate import simulate
    from jaxpeak._multivariate.api import fit_multivariate
    from jaxpeak._multivariate.result import MultivariateFit
    from jaxpeak._paper.api import gradient_ascent, plugin_em, sequential_em
    from jaxpeak._paper.density import kde
    from jaxpeak._paper.likelihood import log_likelihood
    from jaxpeak._peak_stats.api import peak_stats
    from jaxpeak._peak_stats.result import PeakStats
    from jaxpeak._results.fit import Fit, Peaks
    from jaxpeak._runtime.status import FitWarning, Status
    from jaxpeak._trend.api import fit_trend
    from jaxpeak._trend.results.trend import Trend

__version__ = "0.2.0"
__all__ = [
    "Contaminated",
    "Family",
    "Fit",
    "FitWarning",
    "MultivariateFit",
    "PeakStats",
    "Peaks",
    "Status",
    "Trend",
    "bootstrap",
    "contaminated",
    "families",
    "fit",
    "fit_histogram",
    "fit_multivariate",
    "fit_peaks",
    "fit_trend",
    "gradient_ascent",
    "init_to_peak",
    "kde",
    "log_likelihood",
    "peak_loss",
    "peak_stats",
    "plot",
    "plugin_em",
    "sequential_em",
    "simulate",
]

# Names load on first use, so that `jaxpeak --help` need not import JAX.
_HOMES = {
    "_fit.api": ("bootstrap", "fit", "fit_histogram", "fit_peaks"),
    "_peak_stats.api": ("peak_stats",),
    "_peak_stats.result": ("PeakStats",),
    "_multivariate.api": ("fit_multivariate",),
    "_multivariate.result": ("MultivariateFit",),
    "_trend.api": ("fit_trend",),
    "_trend.results.trend": ("Trend",),
    "_contaminated.distribution": ("Contaminated",),
    "_contaminated.loss": ("peak_loss",),
    "_contaminated.model": ("contaminated",),
    "_contaminated.start": ("init_to_peak",),
    "_family.family": ("Family",),
    "_paper.api": ("gradient_ascent", "plugin_em", "sequential_em"),
    "_paper.density": ("kde",),
    "_paper.likelihood": ("log_likelihood",),
    "_frontends.plot": ("plot",),
    "_results.fit": ("Fit", "Peaks"),
    "_frontends.simulate": ("simulate",),
    "_runtime.status": ("FitWarning", "Status"),
}


def __getattr__(name: str) -> Any:
    """Return a public name, and import its module if this is the first use."""
    if name == "families":
        return importlib.import_module("jaxpeak.families")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxpeak.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxpeak' has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, whether or not they have been loaded."""
    return [*__all__, "__version__"]
