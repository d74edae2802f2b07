"""The mathematics that the estimators share, and that knows nothing of peaks.

It has standard units, sums over cells, small linear systems, the loop driver, implicit derivatives
and a wrapper for optax. The manual explains their use in docs/code.md, under "Rules that the code
relies on".
"""
