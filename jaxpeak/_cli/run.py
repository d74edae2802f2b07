"""Read, fit, draw and print, as the arguments say."""

import argparse
import functools
import json
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist
from tqdm import tqdm

import jaxpeak
from jaxpeak._cli import lines, multivariate, output, trends
from jaxpeak._cli.reading.cells import is_missing, is_number
from jaxpeak._cli.reading.request import Column
from jaxpeak._frontends import plot_lines
from jaxpeak._frontends.canvas import new_figure
from jaxpeak._results.text import printable
from jaxpeak._runtime.batching import LONG_WORK

# More panels than this would be too small to read.
_MOST_PANELS = 30


def _fit(column: Column, arguments: argparse.Namespace) -> Any:
    if column.values.ndim > 1:
        return multivariate.fit(column, arguments)
    home = jaxpeak.families if arguments.family in jaxpeak.families.__all__ else dist
    options = {
        "family": getattr(home, arguments.family),
        "counts": column.counts,
        "censored": column.censored,
    }
    if column.against is not None:
        if options.pop("censored") is not None:
            raise ValueError("A trend cannot take values beyond a limit, such as <0.5.")
        model = arguments.model or "smooth"
        return trends.named(
            jaxpeak.fit_trend(column.against.values, column.values, model=model, **options),
            column.against,
        )
    if arguments.peaks is None:
        near = arguments.near
        near = near[0] if near and len(near) == 1 else near
        if lines.holds_intensities(column):
            return jaxpeak.fit_histogram(
                *lines.as_bins(column), near=near, family=options["family"]
            )
        return jaxpeak.fit(column.values, near=near, **options)
    return jaxpeak.fit_peaks(
        column.values, None if arguments.peaks == "auto" else arguments.peaks, **options
    )


def _in_order(label: str) -> tuple[bool, float, str]:
    """Numbers by their value, and then text."""
    numeric = is_number(label) and label.replace(".", "", 1).lstrip("-").isdecimal()
    return not numeric, float(label) if numeric else 0, label


def _parts(column: Column) -> Iterator[tuple[str, Column]]:
    if column.groups is None:
        yield "", column
        return
    labels, members = column.groups
    rows = np.split(np.argsort(members, kind="stable"), np.cumsum(np.bincount(members))[:-1])
    for label, index in sorted(zip(labels, rows, strict=True), key=lambda x: _in_order(x[0])):
        counts, censored = (x if x is None else x[index] for x in (column.counts, column.censored))
        censored = censored if censored is not None and censored.any() else None
        against = column.against and column.against._replace(values=column.against.values[index])
        part = column._replace(values=column.values[index], notes=[], groups=None)
        yield label, part._replace(censored=censored, counts=counts, against=against)


def _fit_part(
    label: str, part: Column, arguments: argparse.Namespace
) -> tuple[output.Outcome, list[str]]:
    """The outcome, and the warnings other than its status."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpeak.FitWarning)
        try:
            result = _fit(part, arguments)
        except ValueError as error:
            if arguments.by is None:
                raise
            return output.Outcome(label, None, str(error)), []
    prefix = f"{label or '(blank)'}: " * bool(arguments.by)
    messages = (str(warning.message) for warning in caught)
    notes = [prefix + text for text in messages if not text.endswith(output.remedies(result))]
    return output.Outcome(label, result), notes


def _draw(figure: Any, fitted: list[tuple[output.Outcome, Column]], path: str) -> None:
    across = math.ceil(math.sqrt(len(fitted) / 2))
    down = math.ceil(len(fitted) / across)
    if np.ndim(status := fitted[0][0].result.status):
        width, height = plot_lines.figure_size(len(status))
        figure.set_size_inches(width * across, height * down)
    elif len(fitted) > 1:
        figure.set_size_inches(6.5 * across, 3.2 * down)
    for place, ((label, result, _), part) in enumerate(fitted, 1):
        ax = figure.add_subplot(down, across, place)
        x = part.against and part.against.values
        if lines.holds_intensities(part) and isinstance(result, jaxpeak.Fit):
            jaxpeak.plot(result, lines.as_bins(part), ax=ax)
        else:
            amounts: dict[str, Any] = {"counts": part.counts, "censored": part.censored}
            jaxpeak.plot(result, part.values, x=x, ax=ax, **amounts)
        if part.values.ndim == 1:
            (ax.set_xlabel if x is None else ax.set_ylabel)(printable(part.name), parse_math=False)
        ax.set_title(printable(label), loc="left", parse_math=False)
    # They would be of letters that the font lacks.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(path, dpi=150)


def _notes_on_input(column: Column) -> list[str]:
    notes = list(column.notes)
    if column.censored is not None:
        below, above = (int(np.sum(column.censored == side)) for side in (-1, 1))
        sides = [
            f"{count:,} {side}" for count, side in ((below, "below"), (above, "above")) if count
        ]
        notes.append(f"Read {' and '.join(sides)} a limit as censored.")
    if column.groups is not None and any(map(is_missing, column.groups.labels)):
        notes.append("Rows with a blank or missing group are fitted as a group of their own.")
    return notes


def _print(text: str) -> None:
    """With escapes for the letters that the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def fit_and_print(column: Column, arguments: argparse.Namespace) -> list[output.Outcome]:
    """Fit each group of the column, and print the result."""
    figure = new_figure() if arguments.plot else None  # A missing matplotlib is reported at once.
    parts = list(_parts(column))
    outcomes = []
    notes = _notes_on_input(column)
    is_silent = len(parts) < 2 or None  # With None, there is a bar in a terminal alone.
    for label, part in tqdm(parts, unit="group", delay=LONG_WORK, leave=False, disable=is_silent):
        outcome, warned = _fit_part(label, part, arguments)
        outcomes.append(outcome)
        notes += warned
    fitted = [(o, part) for o, (_, part) in zip(outcomes, parts, strict=True) if o.error is None]
    if figure is not None and fitted:
        notes += [f"The plot shows the first {_MOST_PANELS} groups."] * (len(fitted) > _MOST_PANELS)
        _draw(figure, fitted[:_MOST_PANELS], arguments.plot)
    for note in dict.fromkeys(notes):
        print(f"jaxpeak: {printable(note)}", file=sys.stderr)

    several = column.values.ndim > 1
    as_record = (multivariate if several else trends if arguments.against else output).as_record
    if not several and len(arguments.near or ()) > 1:
        several = True
        as_record = lines.as_record
    if arguments.json:
        records = [
            {"error": error} if error else as_record(result, arguments.family, arguments.limits)
            for _, result, error in outcomes
        ]
        groups = [{"group": o.label} | record for o, record in zip(outcomes, records, strict=True)]
        report = {"groups": groups} if arguments.by else records[0]
        print(json.dumps(report | {"notes": notes}, indent=2, allow_nan=False))
    elif arguments.against:
        table = functools.partial(trends.as_text, limits=arguments.limits)
        _print(output.one_after_another(outcomes, arguments.by, table))
    elif several:
        _print(output.one_after_another(outcomes, arguments.by, str))
    elif arguments.by:
        _print(output.groups_as_text(outcomes, arguments.by, arguments.limits))
    else:
        print(outcomes[0].result)
        if arguments.limits:
            print(output.limits_as_text(outcomes[0].result))
    return outcomes
