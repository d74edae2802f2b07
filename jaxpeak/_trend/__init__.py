"""A peak that moves with covariates."""
