"""The choice of model behind `fit`, `fit_peaks` and `bootstrap`."""
