"""The self-tuning estimator: a model, a search over its structure, and the final fit."""
