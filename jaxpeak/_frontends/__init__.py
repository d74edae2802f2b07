"""What is built on finished fits: `plot`, which draws one, and `simulate`, which makes many.

They read a result only through its public members and the functions that stand beside it. The
manual explains them in docs/guide.md, under "Plots" and "Simulation studies".
"""
