"""EM against the optax M-step and gradient ascent: iterations, time and error."""

import functools

import numpy as np
import numpyro.distributions as dist
import optax
import problems
import study
from scipy import stats

import jaxpeak

ADAM, LBFGS = optax.adam(0.05), optax.lbfgs()
METHODS = {
    "EM": jaxpeak.plugin_em,
    "M-step by Adam": functools.partial(jaxpeak.plugin_em, m_step=ADAM),
    "M-step by L-BFGS": functools.partial(jaxpeak.plugin_em, m_step=LBFGS),
    "Ascent by Adam": functools.partial(jaxpeak.gradient_ascent, optimizer=ADAM),
    "Ascent by L-BFGS": functools.partial(jaxpeak.gradient_ascent, optimizer=LBFGS),
}
FAMILIES = {
    "Normal": (dist.Normal, stats.norm(10, 1)),
    "Gumbel": (dist.Gumbel, stats.gumbel_r(10, 1)),
}


def rows(families, methods, n_seeds):
    for name in families:
        family, peak = FAMILIES[name]
        problem = problems.Problem(1000, 0.7, peak, [(1, stats.norm(25, 4))])
        samples = [problem.sample([4, seed]) for seed in range(n_seeds)]
        for label in methods:
            method = functools.partial(METHODS[label], family=family, init="kmeans")
            fits = [method(y) for y in samples]
            times = [study.seconds(functools.partial(method, y)) for y in samples]
            iterations = int(np.median([fit.iterations for fit in fits]))
            error = study.rmse([fit.loc for fit in fits], problem.loc)
            yield (
                name,
                label,
                iterations,
                1e3 * np.median(times),
                error,
                sum(not fit.converged for fit in fits),
            )


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    cases = (["Gumbel"], ["EM", "Ascent by Adam"], 2) if quick else (FAMILIES, METHODS, 20)
    header = ["Family", "Method", "Iterations", "ms", "RMSE of loc", "Not converged"]
    study.table(f"n = 1000, {cases[2]} seeds", header, rows(*cases))
