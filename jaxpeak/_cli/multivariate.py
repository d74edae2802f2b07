"""A peak in several columns, as the command fits and prints it."""

import argparse
from typing import Any

import jax
import numpy as np

import jaxpeak
from jaxpeak._cli import output
from jaxpeak._cli.reading.request import Column

_ESTIMATES = "loc", "scale", "covariance", "mass"


def fit(column: Column, arguments: argparse.Namespace) -> Any:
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


def as_record(result: Any, family: str, limits: bool) -> dict[str, Any]:
    numbers = {name: getattr(result, name) for name in (*_ESTIMATES, "stderr", "sensitivity")}
    numbers["interval"] = result.interval()
    numbers["other_peaks"] = [peak._asdict() for peak in result.other_peaks]
    plain = jax.tree.map(lambda x: np.ma.masked_invalid(np.float64(x)).tolist(), numbers)
    return {"columns": result.names, **plain, **output.verdict(result, family)}
