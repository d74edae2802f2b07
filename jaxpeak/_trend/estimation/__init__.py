"""This folder searches for the curve, runs EM on all rows, and computes the curve's errors."""
