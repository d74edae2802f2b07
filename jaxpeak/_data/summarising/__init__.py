"""From a checked sample, wherever it lies, to its counts on a mesh."""
