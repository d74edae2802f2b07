"""Reduce a checked sample, wherever it is stored, to its counts on a mesh.

The sample first becomes atoms, which are sorted values with weights (`passes.py`). Spikes and
strays are set aside (`cleaning.py`), and the rest is binned (`summary.py`). The manual explains it
in docs/method.md, under "Summarising the data".
"""
