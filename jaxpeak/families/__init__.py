"""Families for skewed peaks, as ordinary NumPyro distributions.

The manual explains them in docs/method.md, under "Families".
"""

from jaxpeak.families._box_cox import BoxCoxNormal
from jaxpeak.families._skew_normal import SkewNormal

__all__ = ["BoxCoxNormal", "SkewNormal"]
