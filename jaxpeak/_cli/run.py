"""The command's work once its file is read: fit each group, draw, and print.

`fit_and_print` takes the column and the parsed arguments, and gives the outcome for each group. The
manual explains what it prints in docs/command.md, under "Output".
"""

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
from jaxpeak._multivariate.result import multivariate_record
from jaxpeak._results.exports import fit_record, lines_record
from jaxpeak._results.text import printable
from jaxpeak._runtime.batching import LONG_WORK
from jaxpeak._trend.results.exports import trend_record

# More panels than this would be too small to read.
_MOST_PANELS = 30


def _fit(column: Column, arguments: argparse.Namespace) -> Any:
    """Return the result of the estimator that the column and the arguments call for."""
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
        trend = jaxpeak.fit_trend(column.against.values, column.values, model=model, **options)
        return trends.named(trend, column.against)
    if arguments.peaks is None:
        near = arguments.near
        near = near[0] if near and len(near) == 1 else near
        if lines.holds_intensities(column):
            return jaxpeak.fit_histogram(
                *lines.as_bins(column), near=near, family=options["family"]
            )
        return jaxpeak.fit(column.values, near=near, **options)
    count = None if arguments.peaks == "auto" else arguments.peaks
    return jaxpeak.fit_peaks(column.values, count, **options)


def _in_order(label: str) -> tuple[bool, float, str]:
    """Return a key that sorts the labels of groups: numbers by their value, and then text."""
    numeric = is_number(label) and label.replace(".", "", 1).lstrip("-").isdecimal()
    return not numeric, float(label) if numeric else 0, label


def _parts(column: Column) -> Iterator[tuple[str, Column]]:
    """Yield the label and the rows of each group in order, or the whole column with no label."""
    if column.groups is None:
        yield "", column
        return
    labels, members = column.groups
    rows = np.split(np.argsort(members, kind="stable"), np.cumsum(np.bincount(members))[:-1])
    for label, index in sorted(zip(labels, rows, strict=True), key=lambda x: _in_order(x[0])):
        counts = None if column.counts is None else column.counts[index]
        censored = None if column.censored is None else column.censored[index]
        if censored is not None and not censored.any():
            censored = None
        against = column.against
        if against is not None:
            against = against._replace(values=against.values[index])
        part = column._replace(
            values=column.values[index],
            notes=[],
            groups=None,
            censored=censored,
            counts=counts,
            against=against,
        )
        yield label, part


def _fit_part(
    label: str, part: Column, arguments: argparse.Namespace
) -> tuple[output.Outcome, list[str]]:
    """Return the outcome for one group, and its warnings other than that of its status."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxpeak.FitWarning)
        try:
            result = _fit(part, arguments)
        except ValueError as error:
            if arguments.by is None:
                raise
            return output.Outcome(label, None, str(error)), []
    prefix = f"{label or '(blank)'}: " if arguments.by else ""
    messages = (str(warning.message) for warning in caught)
    notes = [prefix + text for text in messages if not text.endswith(output.remedies(result))]
    return output.Outcome(label, result), notes


def _draw(figure: Any, fitted: list[tuple[output.Outcome, Column]], path: str) -> None:
    """Draw a panel for each fitted group and its rows, and save the figure at `path`."""
    across = math.ceil(math.sqrt(len(fitted) / 2))
    down = math.ceil(len(fitted) / across)
    first_outcome, _ = fitted[0]
    status = first_outcome.result.status
    if np.ndim(status):  # Each group is a batch of lines.
        width, height = plot_lines.figure_size(len(status))
        figure.set_size_inches(width * across, height * down)
    elif len(fitted) > 1:
        figure.set_size_inches(6.5 * across, 3.2 * down)
    for place, (outcome, part) in enumerate(fitted, 1):
        result = outcome.result
        ax = figure.add_subplot(down, across, place)
        x = None if part.against is None else part.against.values
        if lines.holds_intensities(part) and isinstance(result, jaxpeak.Fit):
            jaxpeak.plot(result, lines.as_bins(part), ax=ax)
        else:
            amounts: dict[str, Any] = {"counts": part.counts, "censored": part.censored}
            jaxpeak.plot(result, part.values, x=x, ax=ax, **amounts)
        if part.values.ndim == 1:
            name_axis = ax.set_xlabel if x is None else ax.set_ylabel
            name_axis(printable(part.name), parse_math=False)
        ax.set_title(printable(outcome.label), loc="left", parse_math=False)
    # The warnings would be about letters that the font lacks.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(path, dpi=150)


def _notes_on_input(column: Column) -> list[str]:
    """Return the reader's notes, and those on censored values and on missing groups."""
    notes = list(column.notes)
    if column.censored is not None:
        below = int(np.sum(column.censored == -1))
        above = int(np.sum(column.censored == 1))
        sides = []
        if below:
            sides.append(f"{below:,} below")
        if above:
            sides.append(f"{above:,} above")
        notes.append(f"Read {' and '.join(sides)} a limit as censored.")
    if column.groups is not None and any(map(is_missing, column.groups.labels)):
        notes.append("Rows with a blank or missing group are fitted as a group of their own.")
    return notes


def _print(text: str) -> None:
    """Print the text, with escapes for the letters that the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _record(
    outcome: output.Outcome, column: Column, arguments: argparse.Namespace
) -> dict[str, Any]:
    """Return the JSON record of one group's fit, or of its error."""
    if outcome.error:
        return {"error": outcome.error}
    if column.values.ndim > 1:
        return multivariate_record(outcome.result, arguments.family)
    if len(arguments.near or ()) > 1:
        return lines_record(outcome.result, arguments.family, arguments.limits)
    if arguments.against:
        return trend_record(outcome.result, arguments.family, arguments.limits)
    return fit_record(outcome.result, arguments.family, arguments.limits)


def fit_and_print(column: Column, arguments: argparse.Namespace) -> list[output.Outcome]:
    """Fit each group of the column, print the results, and return the outcome for each group."""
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
        if len(fitted) > _MOST_PANELS:
            notes.append(f"The plot shows the first {_MOST_PANELS} groups.")
        _draw(figure, fitted[:_MOST_PANELS], arguments.plot)
    for note in dict.fromkeys(notes):
        print(f"jaxpeak: {printable(note)}", file=sys.stderr)

    if arguments.json:
        records = [_record(outcome, column, arguments) for outcome in outcomes]
        groups = [{"group": o.label} | record for o, record in zip(outcomes, records, strict=True)]
        report = {"groups": groups} if arguments.by else records[0]
        print(json.dumps(report | {"notes": notes}, indent=2, allow_nan=False))
    elif arguments.against:
        table = functools.partial(trends.as_text, limits=arguments.limits)
        _print(output.one_after_another(outcomes, arguments.by, table))
    elif column.values.ndim > 1 or len(arguments.near or ()) > 1:
        _print(output.one_after_another(outcomes, arguments.by, str))
    elif arguments.by:
        _print(output.groups_as_text(outcomes, arguments.by, arguments.limits))
    else:
        print(outcomes[0].result)
        if arguments.limits:
            print(output.limits_as_text(outcomes[0].result))
    return outcomes
