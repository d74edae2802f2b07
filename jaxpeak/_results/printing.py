"""Results as a short table that a person can read."""

import html
import math
import textwrap
from collections.abc import Container
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeak._runtime.arrays import Array, is_traced
from jaxpeak._runtime.status import Status

# The sensitivity is worth a remark once it is this many standard errors, and so sets the interval.
_NOTABLE_SENSITIVITY = 1.0
# A mass near one has next to no standard error, so its sensitivity must also reach this.
_NOTABLE_MASS = 0.01
# A hill's form is worth one once its normal core misses it by about 3%.
_NOTABLE_SKEW = 0.08
_NOTABLE_TAIL = 0.04
_NOTABLE_FLATNESS = 0.2
_LINE_WIDTH = 88
HEADER = ["", "estimate", "stderr", "95% interval"]
# An estimate gets the digits of its error, or of this share of its interval if that is more.
_SHARE_OF_INTERVAL = 1 / 8


class Page(NamedTuple):
    title: str
    rows: list[list[str]]  # The first is the header.
    notes: list[str]


def to_precision(value: float, error: float) -> str:
    """`value` with as many digits as two significant digits of `error` call for."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 4 and abs(value) < 1e12:
        return f"{value:z.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 1), 15)}e}"


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table, with its cells flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]


def peak_count(result: Any) -> int:
    return int(getattr(result, "count", 1))


def _title(result: Any) -> str:
    count = peak_count(result)
    family = result._spec.distribution.__name__
    several = f"{count} " * hasattr(result, "count")
    view = result._details.view
    what = "bins" if view is not None and view.is_trace else "values"
    return f"{several}{family} peak{'s' * (count != 1)} in {int(result.n):,} {what}"


def estimate_cells(
    value: float, error: float, low: float, high: float, unit: float | None = None
) -> list[str]:
    """The estimate, its error and its interval, to the digits that they or `unit` call for."""
    unit = max(error, _SHARE_OF_INTERVAL * (high - low)) if unit is None else unit
    cells = [to_precision(float(x), unit) for x in (value, error, low, high)]
    return [*cells[:2], " to ".join(cells[2:])]


def estimate_rows(result: Any, params: dict[str, Any], fixed: Container[str]) -> list[list[str]]:
    """A header, and a row for each of the parameters and for the mass."""
    limits = result.interval()
    several = hasattr(result, "count")
    rows = [["peak"] * several + HEADER]
    for peak in range(peak_count(result)):
        for line, (name, estimate) in enumerate((params | {"mass": result.mass}).items()):
            columns = estimate, result.stderr[name], *limits[name]
            value, error, low, high = (float(np.atleast_1d(x)[peak]) for x in columns)
            cells = estimate_cells(value, error, low, high, None if name == "mass" else error)
            label = [str(peak + 1) if line == 0 else ""] * several
            rows.append([*label, name, *([cells[0], "fixed", ""] if name in fixed else cells)])
    return rows


def form_note(result: Any, peak: int, origin: float = 0.0) -> str | None:
    """What a normal core leaves out of its hill, and the family that would take all of it.

    The values were measured from `origin`.
    """
    details = result._details
    skew, tail = np.atleast_2d(details.form)[peak]
    if abs(skew) > _NOTABLE_SKEW:
        lowest = origin + details.frame.restore(details.table.tail_starts[0])
        positive = lowest > -details.frame.scale / 2
        family = "BoxCoxNormal" if skew > 0 and positive else "SkewNormal"
        found = f"is skewed to the {'right' if skew > 0 else 'left'}"
    elif tail > _NOTABLE_TAIL:
        family = "StudentT"
        found = "has heavier tails than a normal"
    elif tail < -_NOTABLE_FLATNESS:
        return "The hill has a flatter top than a normal, so its summit is hard to place."
    else:
        return None
    return (
        f"The hill {found}. These figures describe its normal core; the {family} family would "
        "take in all of it."
    )


def _notes(result: Any) -> list[str]:
    details = result._details
    count = peak_count(result)
    notes = list[str]()
    shifts = []
    for name in (*result._spec.names, "mass"):
        shift, error = (np.atleast_1d(x[name])[:count] for x in (result.sensitivity, result.stderr))
        notable = (shift > _NOTABLE_SENSITIVITY * error) & (name != "mass" or shift > _NOTABLE_MASS)
        if notable.any():
            shifts.append(f"{name} by {shift[notable].max():.2g}")
    if shifts:
        notes.append(
            "The peak overlaps other data, or its form is in doubt, so the answer depends on the "
            f"assumptions. Others that fit about as well could move {', '.join(shifts)}. The "
            "intervals allow for that."
        )
    notes += dict.fromkeys(filter(None, (form_note(result, peak) for peak in range(count))))
    if details.resolution > 0:
        notes.append(f"The fit allows for rounding to steps of {float(details.resolution):.3g}.")
    width = float(np.ptp(details.table.tail_starts) * details.frame.scale)
    edges = [to_precision(float(x), width / 10) for x in details.bounds if math.isfinite(x)]
    if edges:
        notes.append(f"The fit allows for the data being cut off at {' and '.join(edges)}.")
    return notes


def is_concrete(result: Any) -> bool:
    kinds = jax.Array | np.ndarray | np.generic
    return not is_traced(result) and all(isinstance(x, kinds) for x in jax.tree.leaves(result))


def fit_page(result: Any) -> Page:
    params = {name: result.params[name] for name in result._spec.names}
    rows = estimate_rows(result, params, result._spec.fixed)
    view = result._details.view
    if view is None or not (view.is_window or view.is_trace):
        return Page(_title(result), rows, _notes(result))
    area, low, high = result.area()
    error = result._details.net_error * result._details.total
    return Page(
        _title(result), [*rows, ["area", *estimate_cells(area, error, low, high)]], _notes(result)
    )


def with_interval(value: float, low: float, high: float) -> str:
    """Return an estimate with its interval in brackets, to the digits that this calls for."""
    return "{} ({} to {})".format(*(to_precision(x, (high - low) / 2) for x in (value, low, high)))


def lines_page(lines: Any) -> Page:
    """Return a row for each of a batch of fits at several places."""
    limits = lines.interval()
    columns = {name: (lines.params[name], *limits[name]) for name in lines._spec.names}
    columns["area"] = lines.area()
    rows = [["near", *columns, "status"]]
    for i, (near, status) in enumerate(zip(lines._details.view.near, lines.status, strict=True)):
        cells = [with_interval(*(float(x[i]) for x in column)) for column in columns.values()]
        has_figures = status not in (Status.NO_PEAK, Status.BAD_INPUT)
        cells = cells if has_figures else [""] * len(cells)
        rows.append([f"{near:.8g}", *cells, Status(int(status)).name.lower()])
    doubts = sorted({*np.asarray(lines.status).tolist()} - {Status.CONVERGED})
    notes = [f"{Status(code).name.lower()}: {Status(code).message}" for code in doubts]
    title = f"{lines._spec.distribution.__name__} peaks at {len(rows) - 1} places"
    return Page(title, rows, ["In brackets: 95% intervals.", *notes])


def _placeholder(result: Any, opening: str) -> str | None:
    """A line for results that have no single table: traced, batched, or mapped to other leaves."""
    if not is_concrete(result):
        return f"{opening}abstract)"
    is_mapped = np.asarray(result.status).dtype.kind != "i"
    if is_mapped or (np.ndim(result.status) and result._batch_page() is None):
        return f"{opening}batch of {np.shape(result.status)}, {np.sum(result.converged)} converged)"
    return None


class Printed:
    """A result with a status, which shows itself as a table. A batch of them can be indexed."""

    status: Array

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`: the fit settled and nothing is in doubt."""
        return self.status == Status.CONVERGED.value

    def __getitem__(self, index: Any) -> Self:
        """Return a part of a batch of results. The index applies to the axes of `status`.

        >>> import jaxpeak, numpy as np
        >>> stats = jaxpeak.peak_stats(np.random.default_rng(0).normal(size=(4, 3, 100)), axis=2)
        >>> stats[1].loc.shape, bool(stats[1, 2].loc == stats.loc[1, 2])
        ((3,), True)
        """
        batch = np.shape(self.status)
        if not batch:
            raise TypeError(
                f"This {type(self).__name__} is one result and not a batch, so it cannot be "
                "indexed. Index one of its fields instead."
            )
        index = index if isinstance(index, tuple) else (index,)
        if not is_traced(index):
            np.broadcast_to(0, batch)[index]  # JAX would not raise at an index out of range.

        def part(leaf: Array) -> Array:
            whole_axes = [slice(None)] * (np.ndim(leaf) - len(batch))
            return (jnp.asarray(leaf) if is_traced(index) else leaf)[*index, *whole_axes]

        return jax.tree.map(part, self)

    @property
    def _verdict(self) -> str:
        return Status(int(self.status)).name.lower()

    @property
    def _message(self) -> str:
        return Status(int(self.status)).message

    def _page(self) -> Page:
        """Without the status and its remedy, which are added to it."""
        raise NotImplementedError

    def _batch_page(self) -> Page | None:
        """Return a table of a whole batch, for the results that have one."""
        return None

    def _whole_page(self) -> Page:
        if np.ndim(self.status) and (page := self._batch_page()):
            return page
        title, rows, notes = self._page()
        return Page(
            f"{title}: {self._verdict}", rows, [self._message] * (not self.converged) + notes
        )

    def _opening(self) -> str:
        return f"{type(self).__name__}("

    @np.errstate(all="ignore")  # A doubtful fit may hold infinities.
    def __repr__(self) -> str:
        if line := _placeholder(self, self._opening()):
            return line
        title, rows, notes = self._whole_page()
        table = aligned(rows) if rows[1:] else []
        return "\n".join([title, *table, *(textwrap.fill(note, _LINE_WIDTH) for note in notes)])

    @np.errstate(all="ignore")
    def _repr_html_(self) -> str:
        if line := _placeholder(self, self._opening()):
            return f"<code>{html.escape(line)}</code>"
        title, rows, notes = self._whole_page()
        lines = [
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for i, row in enumerate(rows)
            for tag in ["td" if i else "th"]
        ]
        table = f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<p><b>{html.escape(title)}</b></p>{table}{remarks}"
