"""`peak_stats`: the densest normal peak of very many lanes, which run in lockstep."""
