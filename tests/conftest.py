"""Strict JAX settings, and samples that several test files share."""

import os
import tempfile
from pathlib import Path

import compiling
import hypothesis
import jax
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
os.environ.setdefault("XLA_FLAGS", " ".join(compiling.FLAGS))
compiling.optimise_the_busy_programs()
# The workers of one run share what they compile.
_RUN = os.environ.get("PYTEST_XDIST_TESTRUNUID", str(os.getpid()))
os.environ.setdefault("JAXPEAK_CACHE", f"{tempfile.gettempdir()}/jaxpeak-{_RUN}")
os.environ["MPLBACKEND"] = "agg"

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def slow(*cases):
    """Mark some cases of a parametrised test."""
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def pytest_collection_modifyitems(items):
    """Start one worker on the paper's algorithms, or both would begin by compiling `fit`."""
    items.sort(key=lambda item: item.path.name != "test_paper.py")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Linux allows a process 65,530 memory mappings, and each compiled fit holds thousands."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def y():
    """0.6 N(10, sd 1) + 0.4 N(20, sd 4), the paper's example of the role flip."""
    rng = np.random.default_rng(1)
    return rng.permutation(np.append(rng.normal(10, 1, 300), rng.normal(20, 4, 200)))


@pytest.fixture
def compilations():
    """Grows by one entry for each program that JAX lowers."""
    seen = []

    def note(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def line():
    """x, y and the peak's rows: 1 + 2 x with a scale of 0.5 and a mass of 0.6, on a floor."""
    rng = np.random.default_rng(2)
    x, member = rng.uniform(0, 10, 800), rng.random(800) < 0.6
    return x, np.where(member, rng.normal(1 + 2 * x, 0.5), rng.uniform(-10, 35, 800)), member


@pytest.fixture
def cloud():
    """600 rows of a correlated peak at (3, 5) with scales 1 and 2, and then 400 on a floor."""
    rng = np.random.default_rng(2)
    peak = rng.multivariate_normal([3, 5], [[1, 1], [1, 4]], 600)
    return np.vstack([peak, rng.uniform(-25, 25, (400, 2))])
