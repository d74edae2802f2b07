"""The equations of Barua & Basu that every estimator shares.

`kde.py` has the binned kernel density estimate, and `steps.py` the E-step and the M-steps. The
manual explains them in docs/paper.md, under "The algorithms".
"""
