"""Speed and memory beside peers, in one run. Times are warm unless a row says otherwise."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import problems
import study
from astropy.stats import sigma_clipped_stats
from KDEpy import FFTKDE
from peers import bic_mixture

import jaxpeak

FIRST_FIT = "import jaxpeak, numpy; jaxpeak.fit(numpy.random.default_rng(0).normal(size=1000))"
# Fits a file, or as many lazily drawn values, and prints the seconds and the peak memory in MB.
LARGE_FIT = """
import sys, time, dask.array, jaxpeak, numpy
y = numpy.load(sys.argv[1], mmap_mode="r")
jaxpeak.fit(y[:1000])
if sys.argv[2] == "Dask":
    y = dask.array.random.default_rng(0).standard_normal(y.size, chunks=2**22, dtype="f4")
began = time.perf_counter()
assert jaxpeak.fit(y).n == y.size
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - began, int(peak.split()[1]) / 1024)
"""


def sample(n, seed=0):
    return problems.SCENARIOS["diffuse_minority"]._replace(n=n).sample(seed)


def python(*arguments, cache=""):
    settings = (
        {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    )
    command = [sys.executable, "-c", *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | settings, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def versus(work, against, ours, theirs, repeats=7):
    mine, peer = study.warm_seconds(ours, theirs, repeats=repeats)
    return work, against, 1e3 * mine, 1e3 * peer, peer / mine


def comparisons(shrink, folder):
    few = [sample(1000, seed) for seed in range(10)]
    work, against, mine, peer, ratio = versus(
        "`fit`, n = 1e3",
        "scikit-learn mixtures, 1 to 5 by BIC",
        lambda: [jaxpeak.fit(y) for y in few],
        lambda: [bic_mixture(y) for y in few],
    )
    yield work, against, mine / len(few), peer / len(few), ratio
    y = sample(10**6 // shrink)
    yield versus(
        f"`fit`, n = {y.size:,}",
        "astropy `sigma_clipped_stats`",
        lambda: jaxpeak.fit(y),
        lambda: sigma_clipped_stats(y),
    )
    h = jaxpeak.kde(y).bandwidth
    yield versus(
        f"`kde`, n = {y.size:,}",
        "KDEpy `FFTKDE`",
        lambda: jaxpeak.kde(y, bandwidth=h),
        lambda: FFTKDE(bw=h).fit(y).evaluate(1024),
    )
    big = sample(10**7 // shrink)
    yield versus(
        f"`fit`, n = {big.size:,}",
        "`np.histogram`, 1024 bins",
        lambda: jaxpeak.fit(big),
        lambda: np.histogram(big, 1024),
    )

    rows = np.array([sample(1000, seed) for seed in range(1000 // shrink)], np.float32)
    batched = jax.jit(jax.vmap(jaxpeak.fit))
    yield versus(
        f"`vmap(fit)`, {len(rows):,} of n = 1e3",
        "a loop of single fits",
        lambda: batched(rows),
        lambda: [jaxpeak.fit(y) for y in rows],
        1,
    )

    mid = sample(15_000 // shrink)
    jaxpeak.plugin_em(mid, background="exact", max_iter=1)  # Compiles it.
    exact = study.seconds(lambda: jaxpeak.plugin_em(mid, background="exact"))
    (fast,) = study.warm_seconds(lambda: jaxpeak.plugin_em(mid))
    yield (
        f"`plugin_em`, n = {mid.size:,}",
        '`background="exact"`',
        1e3 * fast,
        1e3 * exact,
        exact / fast,
    )

    for label, cache in ("no cache", ""), ("compilation cache", folder):
        yield versus(
            f"import and first fit, {label}",
            "importing jax, numpyro, optax",
            lambda cache=cache: python(FIRST_FIT, cache=cache),
            lambda: python("import jax, numpyro, optax"),
            1,
        )


def large_files(sizes, folder):
    path, block = Path(folder) / "y.npy", sample(10**6).astype(np.float32)
    for n in sizes:
        values = np.lib.format.open_memmap(path, "w+", np.float32, (n,))
        for first in range(0, n, block.size):
            values[first : first + block.size] = block + np.float32(first / n / 1000)
        values.flush()
        del values
        for source in ("memory map", "Dask")[: 1 + (n == sizes[-1])]:
            yield (
                f"{n:,}",
                source,
                *map(float, python(LARGE_FIT, path, source, cache=folder).split()),
            )


if __name__ == "__main__":
    quick = study.start(__doc__, all_cores=False).quick
    with tempfile.TemporaryDirectory() as folder:
        header = ["Work", "Against", "jaxpeak (ms)", "Peer (ms)", "Peer / jaxpeak"]
        study.table("Speed", header, comparisons(50 if quick else 1, folder))
        sizes = [10**6] if quick else [10**6, 10**7, 10**8, 10**9]
        study.table(
            "float32 values",
            ["n", "From", "Seconds", "Peak memory (MB)"],
            large_files(sizes, folder),
        )
