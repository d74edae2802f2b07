"""A NumPyro class as a function of a parameter vector: its units, starts and quantiles."""
