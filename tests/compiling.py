"""How the checks compile. Run as a script, this prints the flags for `XLA_FLAGS`.

Most programs of the checks run only a few times, so compiling is nearly all of their cost. Without
optimisation they compile in a third of the time, and run four times slower.
"""

from unittest import mock

import jax
import numpy as np

FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1",
]
# XLA's older code generator is quicker. Later versions of jax abort at this flag.
if jax.__version_info__ < (0, 11):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")

# For a `jax.jit` whose program runs a long loop.
OPTIMISED = {"xla_backend_optimization_level": 1}


def _runs_often(function, settings, inputs):
    """Whether the tests run this program so often that optimising it pays."""
    if not settings.is_built_in or any(x.dtype == np.float64 for x in jax.tree.leaves(inputs)):
        return False
    match function.__module__.split(".")[1]:
        case "_fit":
            return settings.spec.distribution.__name__ == "Normal" and not settings.peaks
        case "_trend":
            return inputs.rows.y.size == 1024 and inputs.start.size == 2
        case "_multivariate":
            return any(x.shape[-2:] == (2, 2) for x in jax.tree.leaves(inputs))
    return False


def optimise_the_busy_programs():
    """Make exceptions to `FLAGS` for the few programs that fit hundreds of samples."""
    from jaxpeak._runtime import compiled

    usual = compiled._loaded_or_compiled

    def loaded_or_compiled(function, settings, inputs, name):
        is_ours = function.__module__.startswith("jaxpeak.")
        level = int(is_ours and _runs_often(function, settings, inputs))
        with mock.patch.dict(compiled._CPU_OPTIONS, xla_backend_optimization_level=level):
            return usual(function, settings, inputs, name)

    compiled._loaded_or_compiled = loaded_or_compiled


if __name__ == "__main__":
    print(*FLAGS)
