"""This folder defines the kinds of curve, their regression, and how a family moves along one."""
