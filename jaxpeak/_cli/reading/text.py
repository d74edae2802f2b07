"""Decode a text file into blocks of whole lines, whatever its encoding and line ends.

`blocks` takes an open binary file and yields `Block`s. The first is the sample from which the
layout is judged. The manual explains it in docs/command.md, under "Reading files".
"""

import codecs
import io
import re
from collections.abc import Generator
from typing import IO, NamedTuple

from jaxpeak._cli.reading.cells import ReadError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The sample has this many lines of data, which are enough to show the layout.
_SAMPLE_DATA_LINES = 500
# It ends after this many lines in all, even if few of them are data.
_MOST_SAMPLE_LINES = 50_000
# Long lines are slow to judge, so a sample of this many characters needs fewer of them.
_AMPLE_CHARACTERS = 1 << 18
# It then needs only this many lines of data.
_FEWEST_DATA_LINES = 10
# A line of more characters than this is refused before it can fill the memory.
LONGEST_LINE = 10_000_000
# Later blocks have this many characters: enough to make the overhead small, and few enough for the
# cache.
_BLOCK = 1 << 19
# A block goes on by up to this many lines, so as not to end inside a quoted cell.
_MOST_CELL_LINES = 2000
# UTF-16 without a mark is told from this many bytes, since its Latin letters are half zeros.
_HEAD_BYTES = 2000


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Return bytes that are not UTF-8 as Windows text, and the place at which to go on.

    Digits are the same in every code page, so a wrong guess can spoil only a name.
    """
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("jaxpeak.windows", _as_windows)


class Block(NamedTuple):
    """Whole lines, each ended by a plain line feed."""

    text: str
    offset: int  # The number of lines before it.

    @property
    def lines(self) -> list[str]:
        return self.text.split("\n")[:-1]


def _decoded(file: IO[bytes]) -> io.TextIOWrapper:
    """Return the file as text, from its start.

    A byte-order mark gives the encoding. Without one, the content tells UTF-16, UTF-8 and a Windows
    code page apart.
    """
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    errors = "strict" if encoding else "jaxpeak.windows"
    return io.TextIOWrapper(file, encoding or "utf-8", errors, newline="")


def _line(text: io.TextIOWrapper) -> str:
    """Return the next line with its ending, or "" at the end. Raise if it is too long."""
    if len(line := text.readline(LONGEST_LINE + 1)) > LONGEST_LINE:
        raise ReadError(
            f"a line has over {LONGEST_LINE:,} characters, which is the limit. Write one value, or "
            "one row, on each line."
        )
    return line


def _sample(text: io.TextIOWrapper) -> str:
    """Return the first lines of the file, with enough data among them to show the layout."""
    lines: list[str] = []
    data_lines = 0
    characters = 0
    while len(lines) < _MOST_SAMPLE_LINES and characters < 2 * LONGEST_LINE:
        line = _line(text)
        if not line:
            break
        lines.append(line)
        characters += len(line)
        if re.match(r"(?!\s*#\s).*\d", line):  # It has a digit, and is no comment.
            data_lines += 1
        enough = _FEWEST_DATA_LINES if characters > _AMPLE_CHARACTERS else _SAMPLE_DATA_LINES
        if data_lines >= enough:
            break
    return "".join(lines)


def _completed(block: str, text: io.TextIOWrapper) -> str:
    """Return the block, read on to the end of its line and of any quoted cell.

    Every line of the result ends in a plain line feed.
    """
    rest_of_line = "" if block.endswith("\n") else _line(text)
    parts = [block, rest_of_line]
    if (rest_of_line or block).endswith("\r"):
        parts.append(_line(text))  # This may be the rest of a doubled carriage return.
    # An odd number of quotation marks means that a cell is still open.
    quotes = sum(part.count('"') for part in parts)
    room = LONGEST_LINE
    while quotes % 2 and len(parts) < _MOST_CELL_LINES and room > 0:
        line = _line(text)
        if not line:
            break
        parts.append(line)
        quotes = quotes + line.count('"')
        room = room - len(line)
    # Old programs end a file with Ctrl-Z, or pad it with zeros.
    block = "".join(parts).rstrip("\x1a\0")
    if "\0" in block:
        raise ReadError("the file is not text. Give CSV, TSV, one value a line, or .npy.")
    if "\r" in block:
        block = re.sub(r"\r+\n?", "\n", block.replace("\r\n", "\n"))
    return block if block.endswith("\n") else block + "\n"


def blocks(file: IO[bytes]) -> Generator[Block, None, None]:
    """Yield the sample that shows the layout, and then the rest of the file in blocks."""
    text = _decoded(file)
    offset = 0
    try:
        block = _sample(text) or "\n"
        while block:
            block = _completed(block, text)
            yield Block(block, offset)
            offset += block.count("\n")
            block = text.read(_BLOCK)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise ReadError(f"the file is damaged {text.encoding} ({reason}). Save it again.") from None
    finally:
        if not file.closed:
            text.detach()  # Or it would close the file, which may be read again.
