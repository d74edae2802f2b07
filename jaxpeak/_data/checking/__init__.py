"""From a user's containers and options to a checked sample."""
