"""Results as a short table that a person can read.

The functions take a concrete result and give a `Page`, which the base class `Printed` shows as text
or as HTML. The manual explains the table in docs/guide.md, under "Reading a result".
"""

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
_NOTABLE_SENSITIVITY_ERRORS = 1.0
# A mass near one has next to no standard error, so its sensitivity must also reach this.
_NOTABLE_MASS = 0.01
# A hill's skew is worth a remark once its normal core misses it by about 3%.
_NOTABLE_SKEW = 0.08
# Its heavy tails are worth one at the same point.
_NOTABLE_TAIL = 0.04
# So is its flat top, which is a negative tail.
_NOTABLE_FLATNESS = 0.2
# Notes are wrapped at this width.
_LINE_CHARACTERS = 88
# The first row of a table of estimates.
HEADER = ["", "estimate", "stderr", "95% interval"]
# An estimate gets the digits of its error, or of this share of its interval if that is more.
_SHARE_OF_INTERVAL = 1 / 8


class Page(NamedTuple):
    """What a result prints: a title, a table of cells, and notes below it."""

    title: str
    rows: list[list[str]]  # The first is the header.
    notes: list[str]


def to_precision(value: float, error: float) -> str:
    """Return `value` as text, with the digits that two significant digits of `error` call for."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    # `last` and `first` are the powers of ten of the last and the first digit to show.
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 4 and abs(value) < 1e12:
        return f"{value:z.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    decimals = min(max(first - last, 1), 15)
    return f"{value:.{decimals}e}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table, with its cells flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]


def peak_count(result: Any) -> int:
    """Return the number of peaks in one result, which is one unless it is a `Peaks`."""
    return int(getattr(result, "count", 1))


def _title(result: Any) -> str:
    """Return a title such as "Normal peak in 400 values"."""
    count = peak_count(result)
    family = result._spec.distribution.__name__
    several = f"{count} " if hasattr(result, "count") else ""
    view = result._details.view
    what = "bins" if view is not None and view.is_trace else "values"
    noun = "peak" if count == 1 else "peaks"
    return f"{several}{family} {noun} in {int(result.n):,} {what}"


def estimate_cells(
    value: float, error: float, low: float, high: float, unit: float | None = None
) -> list[str]:
    """Return three cells: the estimate, its error and its interval.

    They have the digits that an error of `unit` calls for. By default, that follows from the error
    and the interval.
    """
    unit = max(error, _SHARE_OF_INTERVAL * (high - low)) if unit is None else unit
    cells = [to_precision(float(x), unit) for x in (value, error, low, high)]
    return [*cells[:2], " to ".join(cells[2:])]


def estimate_rows(result: Any, params: dict[str, Any], fixed: Container[str]) -> list[list[str]]:
    """Return a header, and for each peak a row for each of the `params` and for the mass."""
    limits = result.interval()
    several = hasattr(result, "count")
    rows = [["peak", *HEADER] if several else [*HEADER]]
    estimates = params | {"mass": result.mass}
    for peak in range(peak_count(result)):
        for line, (name, estimate) in enumerate(estimates.items()):
            columns = estimate, result.stderr[name], *limits[name]
            value, error, low, high = (float(np.atleast_1d(x)[peak]) for x in columns)
            cells = estimate_cells(value, error, low, high, None if name == "mass" else error)
            if name in fixed:
                cells = [cells[0], "fixed", ""]
            row = [name, *cells]
            if several:
                row.insert(0, str(peak + 1) if line == 0 else "")
            rows.append(row)
    return rows


def form_note(result: Any, peak: int, origin: float = 0.0) -> str | None:
    """Return a note on what a normal core leaves out of its hill, or None if that is little.

    The note names the family that would take in all of the hill. The values were measured from
    `origin`.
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
    """Return the notes on a fit's sensitivity, its hills' forms, rounding and hard edges."""
    details = result._details
    count = peak_count(result)
    notes = list[str]()
    shifts = []
    for name in (*result._spec.names, "mass"):
        shift = np.atleast_1d(result.sensitivity[name])[:count]
        error = np.atleast_1d(result.stderr[name])[:count]
        notable = shift > _NOTABLE_SENSITIVITY_ERRORS * error
        if name == "mass":
            notable &= shift > _NOTABLE_MASS
        if notable.any():
            shifts.append(f"{name} by {shift[notable].max():.2g}")
    if shifts:
        notes.append(
            "The peak overlaps other data, or its form is in doubt, so the answer depends on the "
            f"assumptions. Others that fit about as well could move {', '.join(shifts)}. The "
            "intervals allow for that."
        )
    form_notes = [form_note(result, peak) for peak in range(count)]
    notes += dict.fromkeys(filter(None, form_notes))  # Peaks of one form share a note.
    if details.resolution > 0:
        notes.append(f"The fit allows for rounding to steps of {float(details.resolution):.3g}.")
    width = float(np.ptp(details.table.tail_starts) * details.frame.scale)
    edges = [to_precision(float(x), width / 10) for x in details.bounds if math.isfinite(x)]
    if edges:
        notes.append(f"The fit allows for the data being cut off at {' and '.join(edges)}.")
    return notes


def is_concrete(result: Any) -> bool:
    """Return whether every leaf of the result is an array with values that can be read."""
    kinds = jax.Array | np.ndarray | np.generic
    return not is_traced(result) and all(isinstance(x, kinds) for x in jax.tree.leaves(result))


def fit_page(result: Any) -> Page:
    """Return the page of one `Fit` or `Peaks`. That of a line also has a row for its area."""
    params = {name: result.params[name] for name in result._spec.names}
    rows = estimate_rows(result, params, result._spec.fixed)
    view = result._details.view
    if view is not None and (view.is_window or view.is_trace):
        area, low, high = result.area()
        error = result._details.net_error * result._details.total
        rows.append(["area", *estimate_cells(area, error, low, high)])
    return Page(_title(result), rows, _notes(result))


def with_interval(value: float, low: float, high: float) -> str:
    """Return an estimate with its interval in brackets, to the digits that this calls for."""
    return "{} ({} to {})".format(*(to_precision(x, (high - low) / 2) for x in (value, low, high)))


def lines_page(lines: Any) -> Page:
    """Return a page with a row for each of a batch of fits at several places."""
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
    """Return a line for a result that has no table, or None for one that has.

    A result has none if it is traced, is a batch, or was mapped to other leaves.
    """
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
        """The name of the status, in lower case."""
        return Status(int(self.status)).name.lower()

    @property
    def _message(self) -> str:
        """What the status means, with its remedy."""
        return Status(int(self.status)).message

    def _page(self) -> Page:
        """Return the page of one result, without the status and its remedy."""
        raise NotImplementedError

    def _batch_page(self) -> Page | None:
        """Return a table of a whole batch, for the results that have one."""
        return None

    def _whole_page(self) -> Page:
        """Return the page of a batch, or that of one result with its status and any remedy."""
        page = self._batch_page() if np.ndim(self.status) else None
        if page is not None:
            return page
        title, rows, notes = self._page()
        if not self.converged:
            notes = [self._message, *notes]
        return Page(f"{title}: {self._verdict}", rows, notes)

    def _opening(self) -> str:
        """Return the text with which the line for a result without a table begins."""
        return f"{type(self).__name__}("

    @np.errstate(all="ignore")  # A doubtful fit may hold infinities.
    def __repr__(self) -> str:
        line = _placeholder(self, self._opening())
        if line:
            return line
        title, rows, notes = self._whole_page()
        table = aligned(rows) if rows[1:] else []
        return "\n".join(
            [title, *table, *(textwrap.fill(note, _LINE_CHARACTERS) for note in notes)]
        )

    @np.errstate(all="ignore")
    def _repr_html_(self) -> str:
        line = _placeholder(self, self._opening())
        if line:
            return f"<code>{html.escape(line)}</code>"
        title, rows, notes = self._whole_page()
        lines = []
        for i, row in enumerate(rows):
            tag = "td" if i else "th"
            cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            lines.append(f"<tr>{cells}</tr>")
        table = f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<p><b>{html.escape(title)}</b></p>{table}{remarks}"
