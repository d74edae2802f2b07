"""The background update, the E-step and the M-steps, on support points with weights."""
