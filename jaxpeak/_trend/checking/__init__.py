"""This folder turns the user's columns and `model` option into checked rows and a curve."""
