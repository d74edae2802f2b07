"""How code is run: in NumPy or JAX, compiled and cached, on threads and on devices.

The manual explains it in docs/code.md, under "Rules that the code relies on".
"""
