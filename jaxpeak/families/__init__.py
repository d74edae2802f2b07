"""Families for skewed peaks, as ordinary NumPyro distributions."""

from jaxpeak.families._box_cox import BoxCoxNormal
from jaxpeak.families._skew_normal import SkewNormal

__all__ = ["BoxCoxNormal", "SkewNormal"]
