"""The kinds of curve, the regression that fits them, and how a family moves along one."""
