"""A peak in several columns, as the command fits it.

It takes the columns that were read and the command's arguments, and gives a `MultivariateFit`. The
manual explains how columns are chosen in docs/command.md, under "Reading files".
"""

import argparse
from typing import Any

import jaxpeak
from jaxpeak._cli.reading.request import Column


def fit(column: Column, arguments: argparse.Namespace) -> Any:
    """Return the fit of all chosen columns. Those that share a name are told apart by position."""
    names = [
        f"{name} ({place})" if column.names.count(name) > 1 else name
        for place, name in enumerate(column.names, 1)
    ]
    return jaxpeak.fit_multivariate(
        dict(zip(names, column.values.T, strict=True)),
        choose=arguments.choose or "heaviest",
        near=arguments.near,
        counts=column.counts,
    )
