"""The search for the curve, and EM on all rows."""
