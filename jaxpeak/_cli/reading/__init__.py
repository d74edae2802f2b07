"""From a file to columns. Readers hand on typed cells, and only text is parsed."""
