"""The algorithms of Barua & Basu as printed, on the observations themselves."""
