"""Throughput with a process on every core, over that of one process. No setting is touched."""

import functools
import multiprocessing
import os
import time

import jax
import numpy as np
import problems
import study

import jaxpeak


def sample(n):
    return problems.SCENARIOS["diffuse_minority"]._replace(n=n).sample(0)


def rows(n):
    x = np.random.default_rng(0).uniform(0, 6, n)
    return x, sample(n) + 4 * np.sin(x)


# Each gives a function and its arguments.
WORKS = {
    "`fit`, n = 1e3": lambda: (jaxpeak.fit, sample(1000)),
    "`fit`, n = 15,000": lambda: (jaxpeak.fit, sample(15_000)),
    "`fit_peaks`": lambda: (jaxpeak.fit_peaks, sample(1000)),
    "`plugin_em`, n = 15,000": lambda: (jaxpeak.plugin_em, sample(15_000)),
    "`fit_trend`, smooth": lambda: (jaxpeak.fit_trend, *rows(1000)),
    "`jit(fit_trend)`, smooth": lambda: (jax.jit(jaxpeak.fit_trend), *rows(1000)),
}


def worker(name, turns, barrier, seconds, rates):
    """Work in those `turns` that are true, and idle in the others."""
    study.quiet()
    work = functools.partial(*WORKS[name]())
    study.seconds(work)
    for turn, busy in enumerate(turns):
        barrier.wait()
        began, count = time.perf_counter(), 0
        while busy and time.perf_counter() < began + seconds:
            study.seconds(work)
            count += 1
        rates.put((turn, count / (time.perf_counter() - began)))


def gain(name, seconds, repeats):
    """One process works in every turn, and the others in every second one."""
    context, cores = multiprocessing.get_context("spawn"), os.cpu_count()
    barrier, rates = context.Barrier(cores), context.Queue()
    turns = [[i == 0, True] * repeats for i in range(cores)]
    workers = [
        context.Process(target=worker, args=(name, t, barrier, seconds, rates)) for t in turns
    ]
    for process in workers:
        process.start()
    totals = np.zeros(2 * repeats)
    for _ in range(cores * totals.size):
        turn, rate = rates.get(timeout=600)
        totals[turn] += rate
    for process in workers:
        process.join()
    alone, together = np.median(totals.reshape(-1, 2), axis=0)
    return name, alone, together, together / alone


if __name__ == "__main__":
    quick = study.start(__doc__).quick
    names, seconds, repeats = (list(WORKS)[:1], 0.2, 1) if quick else (WORKS, 1.5, 3)
    header = ["Work", "Fits per second, one process", "All processes", "Ratio"]
    study.table("Busy cores", header, (gain(name, seconds, repeats) for name in names))
