"""`Fit` and `Peaks`: their numbers, distributions, uncertainty and printed table."""
