"""Read the wanted columns of a table of rows: a text file block by block, or a sheet.

`read_text` takes an open file, and `read_rows` the rows of a sheet. Both return a `Column`. The
layout is judged from the first rows. Then each wanted column has a collector, which converts its
cells in every block. The manual explains it in docs/command.md, under "Reading files".
"""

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

# This many lines at the end of a file are searched for a row of totals.
_TAIL_LINES = 100


def _value(cell: str) -> str:
    """Return the cell, or the value of the merged cell that covers it."""
    return cell.top if isinstance(cell, Merged) else cell


def _cells(rows: list[Row], index: int) -> list[tuple[int, str]]:
    """Return (line, cell) pairs for the field at `index`. A row that is too short gives a blank."""
    return [(row.line, _value(row.cells[index]) if index < len(row.cells) else "") for row in rows]


def _holds_dates(table: Table, index: int) -> bool:
    """Return whether the first cells of the field at `index` are mostly dates."""
    return mostly_dates([cell for _, cell in _cells(table.rows[:JUDGED_CELLS], index)])


def _numeric_columns(table: Table) -> list[int]:
    """Return the indices of the fields that could be the values, if the user has named none."""
    filled = collections.defaultdict[int, list[str]](list)
    for row in table.rows:
        for index, cell in enumerate(map(_value, row.cells)):
            if not is_missing(cell):
                filled[index].append(cell)

    def is_numeric(index: int) -> bool:
        present = filled[index]
        if 2 * sum(map(is_number, present)) > len(present):
            return True
        # Spoilt numbers such as "1.2 mg" count too, but dates can look like them.
        mostly_spoilt = 2 * sum(map(looks_numeric, present)) > len(present)
        return mostly_spoilt and not _holds_dates(table, index)

    names = table.names
    numeric = [0] if len(names) == 1 else [i for i in range(len(names)) if is_numeric(i)]
    # Leave out the unnamed row numbers that pandas writes from 0, and R from 1.
    if len(numeric) > 1 and numeric[0] == 0 and not names[0] and names[1]:
        first_cells = [cell for _, cell in _cells(table.rows, 0)]
        for first in 0, 1:
            if first_cells == [str(i + first) for i in range(len(first_cells))]:
                return numeric[1:]
    return numeric


class _UnknownMark(Exception):
    """A column's decimal mark matters, and the first rows did not show it.

    Its argument is the `_NumberColumn`. `read_text` catches it, finds the mark, and starts again.
    """


class _NumberColumn:
    """Collects one column of numbers, with an entry in `parts` for each block."""

    def __init__(self, table: Table, index: int, mark: str | None) -> None:
        self.index = index
        self.delimiter = table.delimiter
        self.parts = list[Numbers]()
        # A lone point is a decimal point, unless semicolons suggest that it sets off thousands.
        self.doubtful = ",." if table.delimiter == ";" else ","
        self.mark = mark or decimal_mark(_cells(table.rows, index), "")

    def _mark_for(self, cells: str) -> str:
        """Return the decimal mark for this text, or raise if it is needed and still unknown."""
        if self.mark is None and any(mark in cells for mark in self.doubtful):
            raise _UnknownMark(self)
        return self.mark or "."

    def from_rows(self, rows: list[Row]) -> Numbers:
        """Return the column's numbers in rows that are already split. This is the slow path."""
        cells = _cells(rows, self.index)
        return to_numbers(cells, self._mark_for("".join(cell for _, cell in cells)))

    def from_lines(self, lines: list[str]) -> Numbers | None:
        """Return the column's numbers in regular lines, or None if they need the slow path."""
        has_points = self.mark == "." or (self.mark is None and "." not in self.doubtful)
        plain_lines = lines
        if self.mark == "," and self.delimiter != ",":
            # NumPy reads only decimal points. Commas can become points if there are none yet.
            text = "\n".join(lines)
            if "." not in text:
                has_points = True
                plain_lines = text.replace(",", ".").split("\n")
        if has_points:
            numbers = bulk.plain_numbers(plain_lines, self.delimiter, self.index)
            if numbers is not None:
                return numbers
        cells = bulk.texts(lines, self.delimiter, self.index)
        if cells is None:
            return None
        return bulk.mixed_numbers(cells, self.mark or self._mark_for("".join(cells)))

    def whole(self) -> Numbers:
        """Return the numbers of all the blocks, joined."""
        values = np.concatenate([part.values for part in self.parts])
        censored = np.concatenate([part.censored for part in self.parts])
        return Numbers(values, censored)


class _LabelColumn:
    """Collects one column of groups or dates, as indices into its distinct cells."""

    def __init__(self, table: Table, index: int, flag: str) -> None:
        self.index = index
        self.delimiter = table.delimiter
        self.parts = list[np.ndarray]()
        self.labeller = Labeller(flag)

    def from_rows(self, rows: list[Row]) -> np.ndarray:
        """Return the codes of the column's cells in rows that are already split."""
        return self.labeller.codes([cell for _, cell in _cells(rows, self.index)])

    def from_lines(self, lines: list[str]) -> np.ndarray | None:
        """Return the codes of its cells in regular lines, or None if they need the slow path."""
        cells = bulk.texts(lines, self.delimiter, self.index)
        return None if cells is None else self.labeller.codes(cells)

    def whole(self) -> Groups:
        """Return the labels, and the codes of all the blocks, joined."""
        return Groups(self.labeller.labels, np.concatenate(self.parts))


def _later_rows(file: IO[bytes], table: Table) -> Iterator[Row]:
    """Yield the rows after the first block, by reading the file anew."""
    with contextlib.closing(blocks(file)) as source:
        # The first block is already in `table.rows`.
        for block in itertools.islice(source, 1, None):
            rows, _ = parse_more(block.lines, block.offset, table)
            yield from rows


def _collect(source: Iterator[Block], table: Table, columns: list, on_block: Callable) -> list[int]:
    """Fill the collectors in `columns`, and return the numbers of the lines that were comments.

    They get the table's own rows first, and then each block of `source`.
    """
    comments = list(table.comments)
    width = usual_width(table.rows) or len(table.names)
    for column in columns:
        column.parts[:] = [column.from_rows(table.rows)]
    block = None
    for block in source:
        lines = block.lines
        # Try NumPy's parser. If it is unsure of any column, all of them take the slow path.
        parts = [None]
        if bulk.is_regular(block.text, table.delimiter, width, table.surplus(width)):
            filled_lines = list(filter(None, lines))
            parts = [column.from_lines(filled_lines) for column in columns]
        if any(part is None for part in parts):
            rows, more_comments = parse_more(lines, block.offset, table)
            parts = [column.from_rows(rows) for column in columns]
            comments = comments + more_comments
        for column, part in zip(columns, parts, strict=True):
            column.parts.append(part)
        on_block()

    # Look for a row of totals at the end. The tail may start inside a quoted cell, so its quotation
    # marks are dropped.
    rows = table.rows
    if block is not None:
        skipped = max(len(lines) - _TAIL_LINES, 0)
        tail = [line.replace('"', "") for line in lines[skipped:]]
        tail_rows, _ = parse_more(tail, block.offset + skipped, table, strict=False)
        rows = rows + tail_rows
    refuse_summary_rows(rows)
    return comments


def _collectors(table: Table, request: ReadRequest) -> tuple[dict[str, int], dict[str, Any]]:
    """Return two dictionaries by flag: the place of its column, and that column's collector."""
    numeric = [] if request.column else [table.places[i] for i in _numeric_columns(table)]
    chosen = choose(table.names_by_place, numeric, request, f"line {table.rows[0].line}: ")
    fields = {flag: table.field_at(place) for flag, place in chosen.items()}
    collectors: dict[str, _LabelColumn | _NumberColumn] = {}
    for flag, index in fields.items():
        if flag == "by" or (flag == "against" and _holds_dates(table, index)):
            collectors[flag] = _LabelColumn(table, index, flag)
        else:
            collectors[flag] = _NumberColumn(table, index, request.decimal)
    return chosen, collectors


def _joined(
    table: Table, chosen: dict[str, int], collectors: dict[str, Any], comments: list[int]
) -> Column:
    """Return the `Column` from the filled collectors, with a note on any comment lines."""
    notes = list(table.notes)
    if comments:
        noun = "lines" if len(comments) > 1 else "line"
        notes.append(f"Skipped {len(comments):,} comment {noun} (#), from line {comments[0]}.")
    read = {flag: collector.whole() for flag, collector in collectors.items()}
    return column_of(table.names_by_place, chosen, read, notes)


def read_text(file: IO[bytes], request: ReadRequest, on_block: Callable[[], None]) -> Column:
    """Return the requested columns of a text file, in the layout that its first lines show."""
    source = blocks(file)
    table = parse(next(source).lines, request)
    chosen, collectors = _collectors(table, request)
    while True:
        try:
            comments = _collect(source, table, list(collectors.values()), on_block)
            return _joined(table, chosen, collectors, comments)
        except _UnknownMark as doubt:
            # Search the whole file for a cell that settles the mark, and then start again.
            (column,) = doubt.args
            source.close()
            rows = itertools.chain(table.rows, _later_rows(file, table))
            cells = (cell for row in rows for cell in _cells([row], column.index))
            column.mark = decimal_mark(cells, column.doubtful, settle_early=True) or "."
            del rows, cells  # This ends the search's own reading of the file.
            source = blocks(file)
            next(source)  # The first block is already in the table.


def read_rows(rows: list[Row], places: list[int], request: ReadRequest) -> Column:
    """Return the requested columns of a sheet, whose fields lie in the columns `places`."""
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
    # The table holds all the rows of a sheet, so no blocks follow.
    comments = _collect(iter(()), table, list(collectors.values()), lambda: None)
    return _joined(table, chosen, collectors, comments)
