"""The algorithms of Barua & Basu, as `plugin_em`, `sequential_em` and `gradient_ascent`.

Read `algorithms.py` with the paper open. A call passes through the other files in this order:

1. `api.py` checks the arguments, and `observations.py` standardises the values.
2. `program.py` compiles the next two steps, and repeats them without binning if that did harm.
3. `solve.py` runs an algorithm, with the defaults of `choices.py`. Its loop is the plain one of
   `algorithms.py`, the fast one of `acceleration.py`, or the optax loop of `ascent.py`.
4. `report.py` adds derivatives and standard errors.

`density.py` is `kde`, and `likelihood.py` is `log_likelihood`. The manual explains it in
docs/paper.md, under "The algorithms".
"""
