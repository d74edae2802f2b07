"""`Trend`: the peak at any x, its coefficients and its printed table."""
