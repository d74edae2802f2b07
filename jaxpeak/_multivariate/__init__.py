"""`fit_multivariate`, which finds the main peak of rows with several columns.

Start at `api.py`, which checks the rows and runs the stages in `program.py`. In shapes, d is the
number of columns, and a slot is the place of one component in a mixture.

The manual explains it in docs/multivariate.md, under "Method".
"""
