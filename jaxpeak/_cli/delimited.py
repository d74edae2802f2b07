"""Read the wanted columns of a text table, block by block."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from jaxpeak._cli import bulk
from jaxpeak._cli.cells import Numbers, decimal_mark, is_missing, looks_numeric, tidy, to_numbers
from jaxpeak._cli.request import Column, Covariate, Groups, Request, choose
from jaxpeak._cli.table import Row, Table, parse, parse_more, refuse_summary_rows
from jaxpeak._cli.text import Block, blocks

# Lines at the end of a file that are searched for a row of totals.
_TAIL_LINES = 100


def _cells(rows: list[Row], index: int) -> list[tuple[int, str]]:
    return [(row.line, row.cells[index] if index < len(row.cells) else "") for row in rows]


def _numeric_columns(table: Table) -> list[int]:
    def is_numeric(index: int) -> bool:
        present = [cell for _, cell in _cells(table.rows, index) if not is_missing(cell)]
        return 2 * sum(map(looks_numeric, present)) > len(present)

    names = table.names
    numeric = [0] if len(names) == 1 else [i for i in range(len(names)) if is_numeric(i)]
    if len(numeric) > 1 and numeric[0] == 0 and not names[0] and names[1]:
        counting = [cell for _, cell in _cells(table.rows, 0)]
        if counting in ([str(i + first) for i in range(len(counting))] for first in (0, 1)):
            return numeric[1:]  # The unnamed row numbers that pandas and R write.
    return numeric


class _OpenMark(Exception):
    """A column's decimal mark matters, and the sample left it open."""


class _NumberColumn:
    """Collects one column of numbers."""

    def __init__(self, table: Table, index: int, mark: str | None) -> None:
        self.index, self.delimiter, self.parts = index, table.delimiter, list[Numbers]()
        # A lone point is a decimal point, unless semicolons suggest that it sets off thousands.
        self.doubtful = ",." if table.delimiter == ";" else ","
        self.mark = mark or decimal_mark(_cells(table.rows, index), "")

    def _mark_for(self, cells: str) -> str:
        if self.mark is None and any(mark in cells for mark in self.doubtful):
            raise _OpenMark(self)
        return self.mark or "."

    def from_rows(self, rows: list[Row]) -> Numbers:
        cells = _cells(rows, self.index)
        return to_numbers(cells, self._mark_for("".join(cell for _, cell in cells)))

    def from_lines(self, lines: list[str]) -> Numbers | None:
        pointed = self.mark == "." or (self.mark is None and "." not in self.doubtful)
        plain = lines
        if self.mark == "," != self.delimiter and "." not in (text := "\n".join(lines)):
            pointed, plain = True, text.replace(",", ".").split("\n")
        if pointed and (found := bulk.plain_numbers(plain, self.delimiter, self.index)):
            return found
        if (cells := bulk.texts(lines, self.delimiter, self.index)) is None:
            return None
        return bulk.mixed_numbers(cells, self.mark or self._mark_for("".join(cells.tolist())))

    def whole(self) -> Numbers:
        return Numbers(*(np.concatenate(pieces) for pieces in zip(*self.parts, strict=True)))


class _LabelColumn:
    """Collects one column of text, as indices into its distinct labels."""

    def __init__(self, table: Table, index: int) -> None:
        self.index, self.delimiter, self.parts = index, table.delimiter, list[np.ndarray]()
        self.labels: dict[str, int] = {}

    def _coded(self, cells: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(cells, return_inverse=True)
        codes = [self.labels.setdefault(tidy(x), len(self.labels)) for x in distinct.tolist()]
        return np.array(codes, np.int32)[which]

    def from_rows(self, rows: list[Row]) -> np.ndarray:
        return self._coded(np.array([cell for _, cell in _cells(rows, self.index)], str))

    def from_lines(self, lines: list[str]) -> np.ndarray | None:
        cells = bulk.texts(lines, self.delimiter, self.index)
        return None if cells is None else self._coded(cells)

    def whole(self) -> Groups:
        return Groups(list(self.labels), np.concatenate(self.parts))


def _later_rows(file: IO[bytes], table: Table) -> Iterator[Row]:
    with contextlib.closing(blocks(file)) as source:  # type: ignore[type-var]
        for block in itertools.islice(source, 1, None):
            yield from parse_more(block.lines, block.offset, table)[0]


def _collect(source: Iterator[Block], table: Table, columns: list, on_block: Callable) -> list[int]:
    """Fill the columns, and return the lines that were comments."""
    comments, last = list(table.comments), None
    for column in columns:
        column.parts[:] = [column.from_rows(table.rows)]
    for last in source:
        lines, parts = last.lines, [None]
        if bulk.is_regular(last.text, table.delimiter, len(table.names)):
            filled = list(filter(None, lines))
            parts = [column.from_lines(filled) for column in columns]
        if any(part is None for part in parts):
            rows, more = parse_more(lines, last.offset, table)
            parts, comments = [column.from_rows(rows) for column in columns], comments + more
        for column, part in zip(columns, parts, strict=True):
            column.parts.append(part)
        on_block()
    rows = table.rows
    if last is not None:
        skipped = max(len(lines) - _TAIL_LINES, 0)
        tail = [line.replace('"', "") for line in lines[skipped:]]
        rows = rows + parse_more(tail, last.offset + skipped, table, strict=False)[0]
    refuse_summary_rows(rows)
    return comments


def read_text(
    file: IO[bytes], request: Request, on_block: Callable[[], None], delimiter: str | None = None
) -> Column:
    """Judge the layout from the first lines, and read the rest in that layout."""
    source = blocks(file)
    named = request.column or next(iter(request.others.values()), None)
    table = parse(next(source).lines, request.decimal, named, bool(request.others), delimiter)
    numeric = [] if request.column else _numeric_columns(table)
    chosen = choose(table.names, numeric, request, f"line {table.rows[0].line}: ")
    groups = _LabelColumn(table, chosen.pop("by")) if "by" in chosen else None
    numbers = {flag: _NumberColumn(table, index, request.decimal) for flag, index in chosen.items()}
    while True:
        try:
            comments = _collect(
                source, table, [*numbers.values(), *filter(None, [groups])], on_block
            )
            break
        except _OpenMark as doubt:
            (column,) = doubt.args
            source.close()  # type: ignore[attr-defined]
            rows = itertools.chain(table.rows, _later_rows(file, table))
            cells = (cell for row in rows for cell in _cells([row], column.index))
            column.mark = decimal_mark(cells, column.doubtful, settle_early=True) or "."
            del rows, cells
            source = blocks(file)
            next(source)

    notes = [f"Skipped line {line}, which is text before the values." for line in table.skipped]
    if comments:
        count = len(comments)
        notes.append(
            f"Skipped {count:,} comment line{'s' * (count > 1)} (#), from line {comments[0]}."
        )
    values, censored = numbers["column"].whole()
    counts = numbers["counts"].whole().exact("--counts") if "counts" in numbers else None
    name, against = table.names[chosen["column"]], None
    if "against" in numbers:
        against = Covariate(
            numbers["against"].whole().exact("--against"), table.names[chosen["against"]]
        )
    return Column(
        values,
        name,
        notes,
        censored if censored.any() else None,
        counts,
        groups.whole() if groups else None,
        against,
    )
