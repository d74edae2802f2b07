"""Turn a user's containers and options into a checked sample.

The manual explains it in docs/input.md, under "Containers and names" and "Missing values and
weights".
"""
