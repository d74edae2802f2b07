"""Arguments in, a table or JSON out."""

import argparse
import json
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxpeak
from jaxpeak._cli.cells import ReadError
from jaxpeak._cli.reader import Column, read_column

FAMILIES = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel"),
    *("LogNormal", "Gamma", "Weibull", "Beta", "SkewNormal", "BoxCoxNormal"),
)
_DECIMAL_MARKS = {"point": ".", "comma": ","}
_FAILED, _DOUBTFUL = 1, 3  # argparse uses 2.


def _peaks_option(text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a positive whole number or 'auto', not {text!r}")
    return int(text)


def _family_option(text: str) -> str:
    plain = "".join(filter(str.isalnum, text.lower()))
    return next((name for name in FAMILIES if name.lower() == plain), text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxpeak",
        description="Find the main peak of a column of numbers: its place, width and mass.",
        epilog=f"Exit status: 0 converged, {_FAILED} failed, 2 bad usage, {_DOUBTFUL} doubtful.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="CSV, TSV, one value a line or .npy; - for stdin")
    add("--demo", action="store_true", help="fit a simulated sample instead of a file")
    add("--column", metavar="NAME", help="the column's name, or its position from 1")
    add("--decimal", choices=_DECIMAL_MARKS, help="the decimal mark, where the file leaves it open")
    add("--peaks", type=_peaks_option, metavar="N|auto", help="fit several peaks")
    add(
        "--family",
        type=_family_option,
        choices=FAMILIES,
        default="Normal",
        metavar="NAME",
        help=f"the peak's shape: {', '.join(FAMILIES)} (default: Normal)",
    )
    add("--near", type=float, metavar="X", help="report the peak nearest to X, not the heaviest")
    add("--plot", metavar="OUT.png", help="save a plot of the fit (needs matplotlib)")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--version", action="version", version=f"jaxpeak {jaxpeak.__version__}")
    return parser


def _demo() -> Column:
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(10, 1, 1200), rng.normal(20, 4, 800)])
    return Column(values, "value", ["Demo: 60% from N(10, sd 1) and 40% from N(20, sd 4)."])


def _fit(values: np.ndarray, arguments: argparse.Namespace) -> Any:
    import numpyro.distributions as dist

    home = jaxpeak.families if arguments.family in jaxpeak.families.__all__ else dist
    family = getattr(home, arguments.family)
    if arguments.peaks is None:
        return jaxpeak.fit(values, family=family, near=arguments.near)
    return jaxpeak.fit_peaks(
        values, None if arguments.peaks == "auto" else arguments.peaks, family=family
    )


def _as_json(result: Any, family: str, notes: list[str]) -> str:
    def number(x: Any, peak: int = 0) -> float | None:
        value = float(np.atleast_1d(x)[peak])
        return value if math.isfinite(value) else None

    def describe(peak: int) -> dict[str, Any]:
        def named(values: dict[str, Any]) -> dict[str, float | None]:
            return {name: number(x, peak) for name, x in values.items()}

        return {
            "params": named(result.params),
            "mass": number(result.mass, peak),
            "stderr": named(result.stderr),
            "sensitivity": named(result.sensitivity),
            "interval": {
                k: [number(x, peak) for x in pair] for k, pair in result.interval().items()
            },
        }

    status = jaxpeak.Status(int(result.status))
    report = {
        "peaks": [describe(peak) for peak in range(int(getattr(result, "count", 1)))],
        "family": family,
        "status": status.name.lower(),
        "converged": bool(result.converged),
        "message": status.message,
        "n": int(result.n),
        "log_likelihood": number(result.log_likelihood),
        "notes": notes,
    }
    return json.dumps(report, indent=2, allow_nan=False)


def _run(arguments: argparse.Namespace) -> int:
    source = arguments.file or "-"
    try:
        decimal = _DECIMAL_MARKS.get(arguments.decimal)
        column = _demo() if arguments.demo else read_column(source, arguments.column, decimal)
    except ReadError as error:
        raise ValueError(f"{'standard input' if source == '-' else source}: {error}") from None
    if arguments.plot:
        from jaxpeak._frontends.plot import new_figure

        figure = new_figure()  # Before the fit, so that a missing matplotlib is reported at once.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpeak.FitWarning)
        result = _fit(column.values, arguments)
        if arguments.plot:
            axes = jaxpeak.plot(result, column.values, ax=figure.subplots())
            axes.set_xlabel(column.name, parse_math=False)
            figure.savefig(arguments.plot, dpi=150)
    # The result carries its own status message.
    said = jaxpeak.Status(int(result.status)).message
    notes = column.notes + [str(w.message) for w in caught if str(w.message) != said]
    for note in dict.fromkeys(notes):
        print(f"jaxpeak: {note}", file=sys.stderr)
    print(_as_json(result, arguments.family, notes) if arguments.json else result)
    return 0 if result.converged else _DOUBTFUL


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.demo and (arguments.file or arguments.column):
        parser.error("--demo takes no FILE and no --column")
    if not (arguments.demo or arguments.file) and sys.stdin.isatty():
        parser.error("give a FILE, pipe values in, or try --demo")
    if arguments.peaks is not None and arguments.near is not None:
        parser.error("--near picks one peak, so it cannot go with --peaks")
    log, to_user = logging.getLogger("jaxpeak"), logging.StreamHandler()
    to_user.setFormatter(logging.Formatter("jaxpeak: %(message)s"))
    log.setLevel(logging.INFO)
    log.addHandler(to_user)
    try:
        return _run(arguments)
    except OSError as error:
        print(
            f"jaxpeak: error: {error.filename or 'output'}: {error.strerror or error}",
            file=sys.stderr,
        )
    except (ValueError, TypeError, ImportError) as error:
        print(f"jaxpeak: error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(to_user)
    return _FAILED
