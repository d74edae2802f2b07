"""The likelihood for the user's own model: a loss for optax, and a distribution for NumPyro.

Both rest on the background of `background.py`. The manual's pages are `loss.md` and `numpyro.md`.
"""
