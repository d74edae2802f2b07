"""The estimator behind `fit`, `fit_histogram`, `fit_peaks` and `bootstrap`.

It takes a sample or a histogram, and gives a `Fit` or `Peaks`. A call passes through these modules:

- `api.py` has the public functions, and `plan.py` checks their options and summarises the data.
- `lanes.py` repeats the fit along an axis, and `near.py` fits at a given place.
- `program.py` is the compiled program that goes from a summary to an answer.
- `search.py` chooses the model, which `model.py` defines and `em.py` fits.
- `peaks.py` picks the peaks to report, and `report.py` gives their estimates and errors.

A summary is the sample's shares in the cells of a mesh, which are short stretches of the line. A
lane is one sample along the chosen axes of an array.

The manual explains it in docs/method.md.
"""
