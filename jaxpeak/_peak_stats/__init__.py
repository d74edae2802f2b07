"""`peak_stats` finds the densest normal peak of very many lanes, which run in lockstep.

A lane is one sample along the chosen axes of an array. The manual explains it in docs/method.md,
under "Many lanes".
"""
