"""Read one column of numbers from a file or standard input."""

import io
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpeak._cli.cells import ReadError, is_missing, looks_numeric, to_numbers
from jaxpeak._cli.table import Table, decode, parse, same_name

_NPY_MAGIC = b"\x93NUMPY"


class Column(NamedTuple):
    values: np.ndarray
    name: str
    notes: list[str]


def _listing(names: list[str], among: list[int]) -> str:
    return ", ".join(repr(names[i]) if names[i] else str(i + 1) for i in among)


def _choose(names: list[str], numeric: list[int], wanted: str | None, where: str) -> int:
    """The index of the wanted column, by name or by position, or of the only numeric one."""
    if wanted is None:
        if len(numeric) == 1:
            return numeric[0]
        found = (
            f"several numeric columns ({_listing(names, numeric)})"
            if numeric
            else "no column of numbers"
        )
        raise ReadError(
            f"{where}there {'are' if numeric else 'is'} {found}. Choose one with --column."
        )
    matches = [i for i, name in enumerate(names) if name == wanted]
    matches = matches or [i for i, name in enumerate(names) if same_name(name, wanted)]
    if len(matches) > 1:
        positions = " or ".join(str(i + 1) for i in matches)
        raise ReadError(f"{where}several columns are named {wanted!r}. Give --column {positions}.")
    if matches:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    everything = _listing(names, list(range(len(names))))
    raise ReadError(f"{where}there is no column {wanted!r}. Give --column one of {everything}.")


def _from_table(table: Table, wanted: str | None, decimal: str | None) -> Column:
    def cells(index: int) -> list[tuple[int, str]]:
        return [
            (row.line, row.cells[index] if index < len(row.cells) else "") for row in table.rows
        ]

    def is_numeric(index: int) -> bool:
        present = [cell for _, cell in cells(index) if not is_missing(cell)]
        return 2 * sum(map(looks_numeric, present)) > len(present)

    names = table.names
    numeric = [0] if wanted or len(names) == 1 else [i for i in range(len(names)) if is_numeric(i)]
    if len(numeric) == 2 and numeric[0] == 0 and not names[0] and names[1]:
        counting = [cell for _, cell in cells(0)]
        if counting in ([str(i + first) for i in range(len(counting))] for first in (0, 1)):
            numeric = numeric[1:]  # The unnamed row numbers that pandas and R write.
    index = _choose(names, numeric, wanted, f"line {table.rows[0].line}: ")
    values = to_numbers(cells(index), decimal, usual=None if table.delimiter == ";" else ".")
    notes = [f"Skipped line {line}, which is text before the values." for line in table.skipped]
    if table.comments:
        count, first = len(table.comments), table.comments[0]
        notes.append(f"Skipped {count:,} comment line{'s' * (count > 1)} (#), from line {first}.")
    return Column(np.array(values), names[index], notes)


def _from_npy(source: Path | io.BytesIO, wanted: str | None) -> Column:
    try:
        array = np.load(source, mmap_mode="r" if isinstance(source, Path) else None)
    except (ValueError, EOFError) as error:
        raise ReadError(f"the .npy file is damaged or holds Python objects ({error})") from None
    if array.dtype.names:
        names = list(array.dtype.names)
        numeric = [i for i, name in enumerate(names) if array.dtype[name].kind in "iuf"]
        name = names[_choose(names, numeric, wanted, "")]
        return Column(array[name], name, [])
    if array.ndim not in (1, 2):
        raise ReadError(f"the array has shape {array.shape}; save one with one or two dimensions.")
    columns = array.T if array.ndim == 2 else array[None]
    return Column(
        columns[_choose([""] * len(columns), list(range(len(columns))), wanted, "")], "", []
    )


def read_column(path: str, wanted: str | None = None, decimal: str | None = None) -> Column:
    """Read the file at `path`, or standard input for "-". The content decides the format."""
    if path == "-":
        raw = sys.stdin.buffer.read()
    else:
        with open(path, "rb") as file:
            raw = file.read(len(_NPY_MAGIC))
            if raw == _NPY_MAGIC and Path(path).is_file():
                return _from_npy(Path(path), wanted)
            raw += file.read()
    if raw.startswith(_NPY_MAGIC):
        return _from_npy(io.BytesIO(raw), wanted)
    return _from_table(parse(decode(raw), decimal, wanted), wanted, decimal)
