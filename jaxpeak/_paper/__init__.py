"""The algorithms of Barua & Basu, as `plugin_em`, `sequential_em` and `gradient_ascent`.

Read `algorithms.py` with the paper open. `docs/code.md` says what the other files add to it.
"""
