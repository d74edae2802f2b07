"""How code is run: in NumPy or JAX, compiled and cached, on threads and on devices."""
