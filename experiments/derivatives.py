"""`grad` against central differences, in float64, in one random direction for each sample."""

import jax
import numpy as np
import problems
import study
import trend_problems

import jaxpeak

# No constant was chosen on these seeds or on these trends.
KEY, FIRST_TREND = 2042, 31_000
# Samples are cut or padded to these sizes, so that they share one program.
_VALUES, _ROWS = 2000, 1000
_STEP = 1e-6


def errors_of_the_gradient(function, samples):
    """As shares of the gradient's norm. A sample is y, or y and further arguments."""
    both, errors = jax.jit(jax.value_and_grad(function)), []
    samples = [sample if isinstance(sample, tuple) else (sample,) for sample in samples]
    size = max(len(sample[0]) for sample in samples)
    for seed, sample in enumerate(samples):
        y, *rest = (np.pad(x, (0, size - len(x)), constant_values=np.nan) for x in sample)
        gradient, step = both(y, *rest)[1], _STEP * np.random.default_rng(seed).normal(size=size)
        difference = (both(y + step, *rest)[0] - both(y - step, *rest)[0]) / 2
        errors.append(abs(difference - gradient @ step) / (_STEP * np.linalg.norm(gradient)))
    return np.array(errors)


def row(name, errors):
    return [name, len(errors), *(f"{x:.0e}" for x in np.quantile(errors, [0.5, 0.9]))]


def trend_rows(model, count):
    def loc(y, x):
        return jaxpeak.fit_trend(x, y, model=model).at(0.5).loc

    drawn = (
        trend_problems.random_problem(FIRST_TREND + i, curved=model == "smooth", largest=_ROWS)
        for i in range(2 * count)
    )
    samples = [(p.y, p.x[:, 0]) for p in drawn if p.x.shape[1] == 1][:count]
    return row(f"`fit_trend`, {model}", errors_of_the_gradient(loc, samples))


def rows(seeds, quick):
    draws = problems.SCENARIOS.values()
    samples = [p.sample([KEY, seed])[:_VALUES] for p in draws for seed in range(seeds)]
    errors = errors_of_the_gradient(lambda y: jaxpeak.fit(y).loc, samples).reshape(-1, seeds)
    yield from map(row, (f"`fit`, {name}" for name in problems.SCENARIOS), errors)
    if quick:
        return
    some = samples[:: seeds // 5]
    yield row("`fit_peaks`", errors_of_the_gradient(lambda y: jaxpeak.fit_peaks(y).loc[0], some))
    edges = np.linspace(-10, 30, 101)
    counts = [np.histogram(y, edges)[0] + 0.5 for y in some]
    errors = errors_of_the_gradient(lambda x: jaxpeak.fit_histogram(x, edges).loc, counts)
    yield row("`fit_histogram`, in its counts", errors)
    yield from (trend_rows(model, seeds) for model in ("linear", "smooth"))


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    jax.config.update("jax_enable_x64", True)
    header = ["Location from", "Samples", "Median", "90th percentile"]
    study.table("Error of the gradient", header, rows(1 if quick else 50, quick))
