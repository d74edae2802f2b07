"""Speed and memory beside peers, in one run. Times are warm unless a row says otherwise."""

import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import problems
import study
from astropy.stats import sigma_clipped_stats
from KDEpy import FFTKDE
from numpy_em import numpy_em
from peers import bic_mixture

import jaxpeak
from jaxpeak._cli.reading.reader import read_column

FIRST_FIT = "import jaxpeak, numpy; jaxpeak.fit(numpy.random.default_rng(0).normal(size=1000))"
# Fits a file, or as many lazily drawn values. `REPORT` adds the seconds and the peak memory in MB.
LARGE_FIT = """
import sys, time, dask.array, jaxpeak, numpy
y = numpy.load(sys.argv[1], mmap_mode="r")
jaxpeak.fit(y[:1000])
if sys.argv[2] == "Dask":
    y = dask.array.random.default_rng(0).standard_normal(y.size, chunks=2**22, dtype="f4")
began = time.perf_counter()
assert jaxpeak.fit(y).n == y.size
"""
STACK = """
import sys, time, dask.array, jaxpeak, numpy
y, reduce = numpy.load(sys.argv[1], mmap_mode="r"), jaxpeak.peak_stats
y = y[:, :8, :8] if sys.argv[2] == "corner" else y
if sys.argv[2] == "Dask":
    y = dask.array.random.default_rng(0).standard_normal(y.shape, chunks=(-1, 16, -1), dtype="f4")
began = time.perf_counter()
assert reduce(y, axis=0).converged.mean() > 0.99
"""
COMMAND = """
import sys, time
from jaxpeak._cli.main import main
began = time.perf_counter()
assert main([sys.argv[1], "--column", "x"]) == 0
"""
REPORT = """
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - began, int(peak.split()[1]) / 1024)
"""


def sample(n, seed=0):
    return problems.SCENARIOS["diffuse_minority"]._replace(n=n).sample(seed)


def python(*arguments, cache="off"):
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"JAXPEAK_CACHE": str(cache)}
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def versus(work, against, ours, theirs, repeats=7):
    mine, peer = study.warm_seconds(ours, theirs, repeats=repeats)
    return work, against, 1e3 * mine, 1e3 * peer, peer / mine


def each_of(samples, work, against, ours, theirs, repeats=7):
    """`versus`, for one of these samples on average."""
    calls = (lambda method=method: [method(y) for y in samples] for method in (ours, theirs))
    *_, mine, peer, ratio = versus(work, against, *calls, repeats)
    return work, against, mine / len(samples), peer / len(samples), ratio


def algorithm_1(shrink):
    loop, few = "the NumPy loop", [sample(1000, [9, seed]) for seed in range(10)]
    yield each_of(few, "`plugin_em`, n = 1e3", loop, jaxpeak.plugin_em, numpy_em)
    if shrink > 1:
        return
    samples = np.array([sample(1000, [9, seed]) for seed in range(200)])
    batched, rows = jax.jit(jax.vmap(jaxpeak.plugin_em)), samples.astype(np.float32)
    work = "`jit(vmap(plugin_em))`, 200 of n = 1e3"
    yield versus(work, loop, lambda: batched(rows), lambda: [numpy_em(y) for y in samples], 2)
    few = [sample(10**5, [9, seed]) for seed in range(2)]
    yield each_of(few, "`plugin_em`, n = 1e5", loop, jaxpeak.plugin_em, numpy_em, 2)
    histogram = "`np.histogram`, 1024 bins", jaxpeak.plugin_em, lambda y: np.histogram(y, 1024)
    yield each_of([sample(10**7, [9, 0])], "`plugin_em`, n = 1e7", *histogram)
    few = [problems.SCENARIOS["wild_tail"].sample([9, seed]) for seed in range(10)]
    yield each_of(few, "`plugin_em`, n = 1e3, wild_tail", loop, jaxpeak.plugin_em, numpy_em)


def comparisons(shrink, folder):
    yield from algorithm_1(shrink)
    few = [sample(1000, seed) for seed in range(10)]
    mixtures = "scikit-learn mixtures, 1 to 5 by BIC"
    yield each_of(few, "`fit`, n = 1e3", mixtures, jaxpeak.fit, bic_mixture)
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

    rows = np.array([sample(1000, seed) for seed in range(200 // shrink)], np.float32)
    batched = jax.jit(jax.vmap(jaxpeak.fit))
    yield versus(
        f"`jit(vmap(fit))`, {len(rows)} of n = 1e3",
        mixtures,
        lambda: batched(rows),
        lambda: [bic_mixture(y.astype(float)) for y in rows],
        1,
    )

    for label, path in tables(10**6 // shrink, folder):
        marks = {"sep": ";", "decimal": ","} if "commas" in label else {}
        yield versus(
            f"reading a CSV column, {label}",
            "`pandas.read_csv`",
            lambda path=path: read_column(str(path), "x"),
            lambda path=path, marks=marks: pd.read_csv(path, usecols=["x"], **marks),
            3,
        )

    runs = {
        "the command, first run": (["-m", "jaxpeak", "--demo"], "off"),
        "the command, later runs": (["-m", "jaxpeak", "--demo"], folder),
        "a script, later runs": (["-c", FIRST_FIT], folder),
    }
    for label, (arguments, cache) in list(runs.items())[shrink > 1 :]:
        yield versus(
            label,
            "importing jax, numpyro, optax",
            lambda arguments=arguments, cache=cache: python(*arguments, cache=cache),
            lambda: python("-c", "import jax, numpyro, optax"),
            1 if cache == "off" or shrink > 1 else 3,
        )


def tables(n, folder):
    """Files of `n` rows, as programs write them."""
    frame = pd.DataFrame({"id": np.arange(n), "site": "north", "x": sample(n).round(4)})
    gapped = frame.assign(x=frame["x"].mask(frame["id"] % 50 == 0))
    path = Path(folder) / "table.csv"
    for label, table, options in (
        ("plain", frame, {}),
        ("quoted, with NA", gapped, {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"}),
        ("decimal commas", frame, {"sep": ";", "decimal": ","}),
    ):
        table.to_csv(path, index=False, **options)
        yield label, path


def long_table(n, folder):
    """The seconds and the peak memory of the command on a CSV file of `n` rows."""
    _, path = next(tables(10**6, folder))
    header, body = path.read_text().split("\n", 1)
    path.write_text(header + "\n" + body * (n // 10**6))
    return (
        f"{n:,}",
        "CSV, by the command",
        *map(float, python("-c", COMMAND + REPORT, path, cache=folder).split()[-2:]),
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
                *map(float, python("-c", LARGE_FIT + REPORT, path, source, cache=folder).split()),
            )


def large_stack(side, folder):
    """100 frames. The first run compiles, and the others load."""
    path, frame = Path(folder) / "stack.npy", np.random.default_rng(0).normal(size=side**2 + 100)
    frames = np.lib.format.open_memmap(path, "w+", np.float32, (100, side, side))
    for i in range(len(frames)):
        frames[i] = frame[i : i + side**2].reshape(side, side)
    frames.flush()
    del frames
    for source in "corner", "memory map", "Dask":
        yield source, *map(float, python("-c", STACK + REPORT, path, source, cache=folder).split())


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    with tempfile.TemporaryDirectory() as folder:
        header = ["Work", "Against", "jaxpeak (ms)", "Peer (ms)", "Peer / jaxpeak"]
        study.table("Speed", header, comparisons(50 if quick else 1, folder))
        sizes = [10**6] if quick else [10**6, 10**8, 10**9]
        study.table(
            "Large samples",
            ["n", "From", "Seconds", "Peak memory (MB)"],
            [*large_files(sizes, folder), long_table(10**6 if quick else 10**7, folder)],
        )
        header = ["From", "Seconds", "Peak memory (MB)"]
        study.table("peak_stats of a stack", header, large_stack(64 if quick else 2048, folder))
