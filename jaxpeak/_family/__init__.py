"""A NumPyro class as a function of a parameter vector, with its units, starts and quantiles.

The manual explains it in docs/method.md, under "Families".
"""
