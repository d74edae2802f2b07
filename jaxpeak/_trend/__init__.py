"""`fit_trend` finds a peak that moves with covariates.

`checking` turns the user's columns into rows, `model` defines the kinds of curve, `estimation`
finds the curve, and `results` presents it. The manual explains it in docs/trends.md, under
"Method".
"""
