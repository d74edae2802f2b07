"""From the user's columns and `model` option to checked rows and a kind of curve."""
