"""The likelihood for the user's own model: a loss for optax, and a distribution for NumPyro.

`loss.py` is `peak_loss`. `distribution.py` is `Contaminated`, `model.py` samples its mass and
weights, and `start.py` finds a start for a sampler. All rest on the shapes of `background.py`. The
manual explains it in docs/loss.md and docs/numpyro.md, under "Method".
"""
