"""The result `Trend`, with its peak at any x, its coefficients and its printed table.

`conditional.py` takes the fitted curve and the `Fit` of its residuals, and joins them. The other
files give what users and the front ends read from that. The manual explains it in docs/trends.md,
under "Method".
"""
