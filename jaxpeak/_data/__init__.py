"""From a user's values and options to a checked sample, and on to its summary on a mesh."""
