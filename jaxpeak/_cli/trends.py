"""Trends as the command prints them.

The functions take a `Trend` in one covariate, name that as the file does, and give its text. The
manual explains it in docs/command.md, under "Output".
"""

from typing import Any

from jaxpeak._cli import output
from jaxpeak._cli.reading.request import Covariate
from jaxpeak._results.printing import aligned
from jaxpeak._results.text import printable
from jaxpeak._trend.results.exports import covariate_labels, with_covariate_name
from jaxpeak._trend.results.printing import places


def named(trend: Any, against: Covariate) -> Any:
    """Return the trend, with its covariate called as in the file."""
    return with_covariate_name(trend, printable(against.name) or "x")


def as_text(trend: Any, limits: bool) -> str:
    """Return the trend's table, followed with `limits` by a table of its reference limits."""
    if not limits:
        return str(trend)
    points = places(trend)
    covariate = covariate_labels(trend)
    (labels,) = covariate.shown(points[:, None])
    rows = output.limit_rows(trend.at(points), covariate.names[0], labels)
    return "\n".join([str(trend), *aligned(rows)])
