"""The results `Fit` and `Peaks`, with their distributions, uncertainty and printed table.

`answer.py` takes what a compiled core found and builds the result of `fit.py`. `exports.py` gives
its record and the data for its plot. The manual explains the results in docs/guide.md, under
"Reading a result".
"""
