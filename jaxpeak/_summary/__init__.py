"""From a sample of any size to counts on a small mesh: tally, clean, lay the mesh, bin."""
