"""`fit_multivariate`: the main peak of rows with several columns."""
