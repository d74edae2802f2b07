"""Read the wanted columns of a table of rows: a text file block by block, or a sheet."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from jaxpeak._cli.reading import bulk
from jaxpeak._cli.reading.cells import (
    Merged,
    Numbers,
    decimal_mark,
    is_missing,
    is_number,
    looks_numeric,
    to_numbers,
)
from jaxpeak._cli.reading.columns import JUDGED_CELLS, Labeller, column_of
from jaxpeak._cli.reading.dates import mostly_dates
from jaxpeak._cli.reading.request import Column, Groups, ReadRequest, choose
from jaxpeak._cli.reading.splitting import Row, usual_width
from jaxpeak._cli.reading.table import Table, parse, parse_more, refuse_summary_rows, sheet_table
from jaxpeak._cli.reading.text import Block, blocks

# Lines at the end of a file that are searched for a row of totals.
_TAIL_LINES = 100


def _value(cell: str) -> str:
    return cell.top if isinstance(cell, Merged) else cell


def _cells(rows: list[Row], index: int) -> list[tuple[int, str]]:
    return [(row.line, _value(row.cells[index]) if index < len(row.cells) else "") for row in rows]


def _holds_dates(table: Table, index: int) -> bool:
    return mostly_dates([cell for _, cell in _cells(table.rows[:JUDGED_CELLS], index)])


def _numeric_columns(table: Table) -> list[int]:
    filled = collections.defaultdict[int, list[str]](list)
    for row in table.rows:
        for index, cell in enumerate(map(_value, row.cells)):
            if not is_missing(cell):
                filled[index].append(cell)

    def is_numeric(index: int) -> bool:
        present = filled[index]
        if 2 * sum(map(is_number, present)) > len(present):
            return True
        return 2 * sum(map(looks_numeric, present)) > len(present) and not _holds_dates(
            table, index
        )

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
        self.index = index
        self.delimiter = table.delimiter
        self.parts = list[Numbers]()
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
            pointed = True
            plain = text.replace(",", ".").split("\n")
        if pointed and (found := bulk.plain_numbers(plain, self.delimiter, self.index)):
            return found
        if (cells := bulk.texts(lines, self.delimiter, self.index)) is None:
            return None
        return bulk.mixed_numbers(cells, self.mark or self._mark_for("".join(cells)))

    def whole(self) -> Numbers:
        return Numbers(*(np.concatenate(pieces) for pieces in zip(*self.parts, strict=True)))


class _LabelColumn:
    """Collects one column of groups or dates, as indices into its distinct cells."""

    def __init__(self, table: Table, index: int, flag: str) -> None:
        self.index = index
        self.delimiter = table.delimiter
        self.parts = list[np.ndarray]()
        self.labeller = Labeller(flag)

    def from_rows(self, rows: list[Row]) -> np.ndarray:
        return self.labeller.codes([cell for _, cell in _cells(rows, self.index)])

    def from_lines(self, lines: list[str]) -> np.ndarray | None:
        cells = bulk.texts(lines, self.delimiter, self.index)
        return None if cells is None else self.labeller.codes(cells)

    def whole(self) -> Groups:
        return Groups(self.labeller.labels, np.concatenate(self.parts))


def _later_rows(file: IO[bytes], table: Table) -> Iterator[Row]:
    with contextlib.closing(blocks(file)) as source:  # type: ignore[type-var]
        for block in itertools.islice(source, 1, None):
            yield from parse_more(block.lines, block.offset, table)[0]


def _collect(source: Iterator[Block], table: Table, columns: list, on_block: Callable) -> list[int]:
    """Fill the columns, and return the lines that were comments."""
    comments = list(table.comments)
    last = None
    width = usual_width(table.rows) or len(table.names)
    for column in columns:
        column.parts[:] = [column.from_rows(table.rows)]
    for last in source:
        lines = last.lines
        parts = [None]
        if bulk.is_regular(last.text, table.delimiter, width, table.surplus(width)):
            filled = list(filter(None, lines))
            parts = [column.from_lines(filled) for column in columns]
        if any(part is None for part in parts):
            rows, more = parse_more(lines, last.offset, table)
            parts = [column.from_rows(rows) for column in columns]
            comments = comments + more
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


def _collectors(table: Table, request: ReadRequest) -> tuple[dict[str, int], dict[str, Any]]:
    """The place of each flag's column, and what collects it."""
    numeric = [] if request.column else [table.places[i] for i in _numeric_columns(table)]
    chosen = choose(table.names_by_place, numeric, request, f"line {table.rows[0].line}: ")
    fields = {flag: table.field_at(place) for flag, place in chosen.items()}
    return chosen, {
        flag: _LabelColumn(table, index, flag)
        if flag == "by" or (flag == "against" and _holds_dates(table, index))
        else _NumberColumn(table, index, request.decimal)
        for flag, index in fields.items()
    }


def _joined(
    table: Table, chosen: dict[str, int], collectors: dict[str, Any], comments: list[int]
) -> Column:
    notes = list(table.notes)
    if count := len(comments):
        notes.append(
            f"Skipped {count:,} comment line{'s' * (count > 1)} (#), from line {comments[0]}."
        )
    read = {flag: collector.whole() for flag, collector in collectors.items()}
    return column_of(table.names_by_place, chosen, read, notes)


def read_text(file: IO[bytes], request: ReadRequest, on_block: Callable[[], None]) -> Column:
    """Judge the layout from the first lines, and read the rest in that layout."""
    source = blocks(file)
    table = parse(next(source).lines, request)
    chosen, collectors = _collectors(table, request)
    while True:
        try:
            comments = _collect(source, table, list(collectors.values()), on_block)
            return _joined(table, chosen, collectors, comments)
        except _OpenMark as doubt:
            (column,) = doubt.args
            source.close()  # type: ignore[attr-defined]
            rows = itertools.chain(table.rows, _later_rows(file, table))
            cells = (cell for row in rows for cell in _cells([row], column.index))
            column.mark = decimal_mark(cells, column.doubtful, settle_early=True) or "."
            del rows, cells
            source = blocks(file)
            next(source)


def read_rows(rows: list[Row], places: list[int], request: ReadRequest) -> Column:
    """Read the rows of a sheet, whose cells need no splitting and lie in the columns `places`."""
    table = sheet_table(rows, places, request.named)
    chosen, collectors = _collectors(table, request)
    for collector in collectors.values():
        if isinstance(collector, _NumberColumn) and collector.mark is None:
            collector.mark = decimal_mark(_cells(table.rows, collector.index), ",") or "."
    merged = {
        i for row in table.rows for i, cell in enumerate(row.cells) if isinstance(cell, Merged)
    }
    if any(collector.index in merged for collector in collectors.values()):
        table.notes.append("Read the value of a merged cell in each row that it covers.")
    comments = _collect(iter(()), table, list(collectors.values()), lambda: None)
    return _joined(table, chosen, collectors, comments)
