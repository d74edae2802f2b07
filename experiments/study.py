"""What the experiments share: options, the runner over seeds, timing and tables."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpeak

OUTPUT = Path(__file__).parent / "output"


def quiet() -> None:
    """The tables count doubtful fits, so their warnings would only be noise."""
    warnings.simplefilter("ignore", jaxpeak.FitWarning)


def start(description: str | None) -> argparse.Namespace:
    """Parse the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small cases, as a smoke test")
    parser.add_argument("--data", metavar="FOLDER", help="CSV files of further real data sets")
    quiet()
    return parser.parse_args()


def on_all_cores(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Eager fits share one compiled program whatever their n, and run side by side."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


def over_seeds(
    method: Callable[[Any], Any], draw: Callable[[Any], np.ndarray], n_seeds: int, key: int
) -> tuple[Any, np.ndarray]:
    """The stacked results of `method` on `draw(seed)` for many seeds, and the samples."""
    samples = np.array([draw([key, seed]) for seed in range(n_seeds)])
    return jax.tree.map(lambda *rows: np.stack(rows), *on_all_cores(method, samples)), samples


def rmse(estimates: Any, truth: float) -> float:
    return float(np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2)))


def geometric_mean(values: Any) -> Any:
    return np.exp(np.mean(np.log(values), axis=0))


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def warm_seconds(*works: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """Median times after a first call, taken in turns so that a busy spell slows all alike."""
    times = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, row by row as they are computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{x:.3g}" if isinstance(x, float | np.floating) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)
