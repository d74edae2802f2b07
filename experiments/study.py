"""What the experiments share: options, the runner over seeds, timing and tables."""

import argparse
import functools
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpeak

OUTPUT = Path(__file__).parent / "output"
# Samples are padded with NaN to one of these lengths, so that problems share compiled programs.
LENGTHS = (1000, 5000, 20000)


def start(description: str | None, *, all_cores: bool = True) -> argparse.Namespace:
    """Parse the command line. With `all_cores`, each core becomes a device for `simulate`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small cases, as a smoke test")
    parser.add_argument("--data", metavar="FOLDER", help="CSV files of further real data sets")
    if all_cores:
        jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    # The tables count doubtful fits, so their warnings would only be noise.
    warnings.simplefilter("ignore", jaxpeak.FitWarning)
    return parser.parse_args()


class _Runner:
    """A sampler and an estimator for `simulate`, whose NumPy source can change between studies."""

    def __init__(self, method: Callable[[Any], Any], length: int) -> None:
        self.method, self.length = method, length
        self.draw: Callable[[Any], np.ndarray]

    def _padded(self, seed: Any) -> np.ndarray:
        y = self.draw(np.asarray(seed).tolist()).astype(np.float32)
        return np.pad(y, (0, self.length - y.size), constant_values=np.nan)

    def sampler(self, key: Any) -> Any:
        shape = jax.ShapeDtypeStruct((self.length,), np.float32)
        return jax.pure_callback(
            self._padded, shape, jax.random.key_data(key), vmap_method="sequential"
        )

    def estimator(self, y: Any) -> Any:
        return self.method(y), y


_runner = functools.cache(_Runner)


def over_seeds(
    method: Callable[[Any], Any], draw: Callable[[Any], np.ndarray], n_seeds: int, key: int
) -> tuple[Any, np.ndarray]:
    """The stacked results of `method` on `draw(seed)` for many seeds, and the samples."""
    n = draw(0).size
    runner = _runner(method, next((length for length in LENGTHS if length >= n), n))
    runner.draw = draw
    results, samples = jaxpeak.simulate(
        runner.sampler, runner.estimator, n_seeds, key=jax.random.key(key), progress=False
    )
    return results, samples[:, :n].astype(float)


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
