"""Arrays, units, status codes, the loop driver, implicit derivatives, binning and FFT."""
