"""Reduce a checked sample, wherever it is stored, to its counts on a mesh.

The sample first becomes atoms, which are sorted values with weights (`passes.py`). Spikes and
strays are set aside (`cleaning.py`), and the rest is binned (`summary.py`). The manual explains it
in docs/method.md, under "Summarising the data".

A mesh is a set of cells, which are short stretches of the line. A spike is one value that is far
commoner than its neighbours, and a stray is a far outlier.
"""
