"""The entry of the `jaxpeak` command.

`main` takes the arguments, checks that they go together, has the file read and fitted, and gives
the exit status. The manual explains it in docs/command.md, under "Reading files" and "Output".
"""

import argparse
import logging
import sys
from collections.abc import Sequence

import numpy as np

import jaxpeak
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column
from jaxpeak._cli.reading.request import Column
from jaxpeak._results.text import printable

# The choices of --family, which are classes of NumPyro or of `jaxpeak.families`.
FAMILIES = (
    "Normal",
    "StudentT",
    "Cauchy",
    "Laplace",
    "Logistic",
    "Gumbel",
    "LogNormal",
    "Gamma",
    "Weibull",
    "Beta",
    "SkewNormal",
    "BoxCoxNormal",
)
_DECIMAL_MARKS = {"point": ".", "comma": ","}
# The options that pick something from a file.
_FILE_FLAGS = ("column", "counts", "by", "sheet", "against")
# The exit status if nothing could be fitted.
_EXIT_FAILED = 1
# The exit status if some fit is doubtful or missing. argparse takes 2 for bad usage.
_EXIT_DOUBTFUL = 3
# The exit status that shells give to a program that Ctrl-C has stopped.
_EXIT_INTERRUPTED = 130


def _peaks_option(text: str) -> int | str:
    """Return the value of --peaks, which is a positive whole number or "auto"."""
    if text.lower() == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a positive whole number or 'auto', not {text!r}")
    return int(text)


def _family_option(text: str) -> str:
    """Return the family that the text names in any case and punctuation, or else the text."""
    plain = "".join(filter(str.isalnum, text.lower()))
    return next((name for name in FAMILIES if name.lower() == plain), text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxpeak",
        description="Find the main peak of a column of numbers: its place, width and mass.",
        epilog=(
            f"Exit status: 0 converged, {_EXIT_FAILED} failed, 2 bad usage, "
            f"{_EXIT_DOUBTFUL} doubtful."
        ),
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="text, .gz, .xlsx, .parquet or .npy; - for stdin")
    add("--demo", action="store_true", help="fit a simulated sample instead of a file")
    add(
        "--column",
        action="append",
        metavar="NAME",
        help="the column's name, or its position from 1; repeat it for a peak in several columns",
    )
    add("--counts", metavar="NAME", help="a column that says how often each value occurred")
    add("--by", metavar="NAME", help="a column of groups, each of which is fitted on its own")
    add("--against", metavar="NAME", help="a column of numbers or dates that the peak follows")
    add("--model", choices=("smooth", "linear"), help="how it depends on it (default: smooth)")
    add("--sheet", metavar="NAME", help="the sheet of an .xlsx file, or its position from 1")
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
    add(
        "--near",
        type=float,
        action="append",
        metavar="X",
        help="report the peak nearest to X; repeat it for several lines, or for several columns",
    )
    add("--choose", choices=("heaviest", "tallest"), help="which peak, in several columns")
    add("--limits", action="store_true", help="add the 2.5%% and 97.5%% limits of the peak")
    add("--plot", metavar="OUT.png", help="save a plot of the fit (needs matplotlib)")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--version", action="version", version=f"jaxpeak {jaxpeak.__version__}")
    return parser


def _demo() -> Column:
    """Return the simulated column of --demo."""
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(10, 1, 1200), rng.normal(20, 4, 800)])
    return Column(values, "value", ["Demo: 60% from N(10, sd 1) and 40% from N(20, sd 4)."])


def _run(arguments: argparse.Namespace) -> int:
    """Read the input, fit and print it, and return the exit status."""
    source = arguments.file or "-"
    named = {flag: getattr(arguments, flag) for flag in _FILE_FLAGS}
    first, *further = arguments.column or [None]
    named["column"] = first
    named["further"] = tuple(further)
    try:
        decimal = _DECIMAL_MARKS.get(arguments.decimal)
        column = _demo() if arguments.demo else read_column(source, decimal=decimal, **named)
    except ReadError as error:
        raise ValueError(f"{'standard input' if source == '-' else source}: {error}") from None
    from jaxpeak._cli.run import fit_and_print  # This comes late, since it imports JAX.

    fits = [outcome.result for outcome in fit_and_print(column, arguments)]
    if all(fit is None for fit in fits):
        return _EXIT_FAILED
    all_converged = all(fit is not None and np.all(fit.converged) for fit in fits)
    return 0 if all_converged else _EXIT_DOUBTFUL


def _check_several_columns(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Exit with a usage error if an option does not suit the number of chosen columns."""
    if len(arguments.column or ()) < 2:
        if arguments.choose:
            parser.error("--choose picks a peak in several columns, so repeat --column")
        if arguments.limits and len(arguments.near or ()) > 1:
            parser.error("--limits is for one peak, so it cannot go with a repeated --near")
        return
    for flag in "against", "peaks", "limits", "family":
        if getattr(arguments, flag) != parser.get_default(flag):
            parser.error(f"--{flag} is for one column, so it cannot go with a repeated --column")
    if arguments.near and (arguments.choose or len(arguments.near) != len(arguments.column)):
        parser.error("give --near once for each --column, and without --choose")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.demo and any(getattr(arguments, flag) for flag in ("file", *_FILE_FLAGS)):
        parser.error(f"--demo takes no FILE, and none of --{', --'.join(_FILE_FLAGS)}")
    if not (arguments.demo or arguments.file) and sys.stdin.isatty():
        parser.error("give a FILE, pipe values in, or try --demo")
    if arguments.peaks is not None and arguments.near is not None:
        parser.error("--near picks one peak, so it cannot go with --peaks")
    if arguments.model and not arguments.against:
        parser.error("--model describes a trend, so it needs --against")
    if arguments.against and (arguments.peaks is not None or arguments.near is not None):
        parser.error("--against follows the main peak, so it cannot go with --peaks or --near")
    _check_several_columns(parser, arguments)
    log = logging.getLogger("jaxpeak")
    to_user = logging.StreamHandler()
    to_user.setFormatter(logging.Formatter("jaxpeak: %(message)s"))
    log.setLevel(logging.INFO)
    log.addHandler(to_user)
    try:
        return _run(arguments)
    except OSError as error:
        log.error(printable(f"error: {error.filename or 'output'}: {error.strerror or error}"))
    except (ValueError, TypeError, ImportError) as error:
        log.error(printable(f"error: {error}"))
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    finally:
        log.removeHandler(to_user)
    return _EXIT_FAILED
