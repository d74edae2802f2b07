"""Check a user's values and options, and summarise the checked sample on a mesh.

The manual explains it in docs/input.md, and in docs/method.md, under "Summarising the data".
"""
