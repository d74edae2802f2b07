"""From the bytes of a text file to blocks of whole lines, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from jaxpeak._cli.reading.cells import ReadError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first block, from which the layout is judged, has this many lines of data or in all.
_SAMPLE_LINES = 500
_LONGEST_SAMPLE = 50_000
# Of long lines, it has only this many once it holds this many characters.
_FEWEST_LINES = 10
_AMPLE = 1 << 18
# Characters in a line. A longer one is refused before it can fill the memory.
LONGEST_LINE = 10_000_000
# Characters in each later block: enough to make the overhead small, and few enough for the cache.
_BLOCK = 1 << 19
# A block goes on by up to this many lines, so as not to end inside a quoted cell.
_LONGEST_CELL = 2000
# Bytes by which UTF-16 without a mark is told. Its Latin letters are half zeros.
_HEAD_BYTES = 2000


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Digits are the same in every code page, so a wrong guess can spoil only a name."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("jaxpeak.windows", _as_windows)


class Block(NamedTuple):
    """Whole lines, each ended by a plain line feed."""

    text: str
    offset: int  # The lines before it.

    @property
    def lines(self) -> list[str]:
        return self.text.split("\n")[:-1]


def _decoded(file: IO[bytes]) -> io.TextIOWrapper:
    """Follow a byte-order mark; else tell UTF-16, UTF-8 and a Windows code page by content."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    errors = "strict" if encoding else "jaxpeak.windows"
    return io.TextIOWrapper(file, encoding or "utf-8", errors, newline="")


def _line(text: io.TextIOWrapper) -> str:
    if len(line := text.readline(LONGEST_LINE + 1)) > LONGEST_LINE:
        raise ReadError(
            f"a line has over {LONGEST_LINE:,} characters, which is the limit. Write one value, or "
            "one row, on each line."
        )
    return line


def _sample(text: io.TextIOWrapper) -> str:
    lines: list[str] = []
    found = size = 0
    while len(lines) < _LONGEST_SAMPLE and size < 2 * LONGEST_LINE and (line := _line(text)):
        lines.append(line)
        found, size = found + bool(re.match(r"(?!\s*#\s).*\d", line)), size + len(line)
        if found >= (_FEWEST_LINES if size > _AMPLE else _SAMPLE_LINES):
            break
    return "".join(lines)


def _completed(block: str, text: io.TextIOWrapper) -> str:
    parts = [block, "" if block.endswith("\n") else _line(text)]
    if parts[1].endswith("\r") or (parts[1] == "" and block.endswith("\r")):
        parts.append(_line(text))  # The rest of a doubled carriage return.
    quotes = sum(part.count('"') for part in parts)
    room = LONGEST_LINE
    while quotes % 2 and len(parts) < _LONGEST_CELL and room > 0 and (line := _line(text)):
        parts.append(line)
        quotes = quotes + line.count('"')
        room = room - len(line)
    block = "".join(parts).rstrip("\x1a\0")
    if "\0" in block:
        raise ReadError("the file is not text. Give CSV, TSV, one value a line, or .npy.")
    if "\r" in block:
        block = re.sub(r"\r+\n?", "\n", block.replace("\r\n", "\n"))
    return block if block.endswith("\n") else block + "\n"


def blocks(file: IO[bytes]) -> Iterator[Block]:
    """The sample that shows the layout, and then the rest of the file."""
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
