"""Open a file or standard input, and hand it to the reader that its content calls for.

`read_column` takes a path and the columns that are wanted, and returns a `Column`. The manual
explains it in docs/command.md, under "Reading files".
"""

import contextlib
import gzip
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, cast

from tqdm import tqdm

from jaxpeak._cli.reading import formats
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.delimited import read_rows, read_text
from jaxpeak._cli.reading.request import Column, ReadRequest
from jaxpeak._cli.reading.sheets import sheet_rows

# A file that takes longer than this to read gets a progress bar.
_LONG_READ_SECONDS = 1.5

# A file's first bytes tell its format, whatever its name is.
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"  # An .xlsx file is a zip archive.
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_NPY_START = b"\x93NUMPY"
_PARQUET_START = b"PAR1"


def _read(
    file: IO[bytes], path: Path | None, request: ReadRequest, on_block: Callable[[], None]
) -> Column:
    """Return the requested columns, from the reader that the file's first bytes call for.

    `path` is given if the file lies on disk as it is, so that it can be mapped into memory.
    `on_block` is called after each block of text, to show progress.
    """
    head = file.read(8)
    file.seek(0)
    if head.startswith(_GZIP_START):
        try:
            unzipped = cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
            return _read(unzipped, None, request, on_block)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ReadError(f"the compressed file is damaged or cut short ({error}).") from None
    if head.startswith(_ZIP_START):
        rows, places = sheet_rows(file, request.sheet)
        return read_rows(rows, places, request)
    if head.startswith(_OLD_EXCEL_START):
        raise ReadError("the file is an old or locked spreadsheet. Save it as .xlsx or as CSV.")
    if request.sheet is not None:
        raise ReadError("--sheet is for .xlsx files, and this is none.")
    if head.startswith(_NPY_START):
        return formats.from_npy(path or file, request)
    # A text file can start with the same letters, if they begin the name of its first column.
    looks_like_text = head[4:5].isalnum() or head[4:5] in b",;\t _\r\n"
    if head.startswith(_PARQUET_START) and not looks_like_text:
        return formats.from_parquet(file, request)
    return read_text(file, request, on_block)


def read_column(path: str, *options: Any, **named: Any) -> Column:
    """Return the requested columns of the file at `path`, or of standard input for "-".

    The other arguments are the fields of a `ReadRequest`.
    """
    with contextlib.ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        on_disk = Path(path) if path != "-" and Path(path).is_file() else None
        if on_disk is None:  # A pipe cannot be read twice, so it is copied to a file.
            pipe = file
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        size = os.fstat(file.fileno()).st_size
        bar = stack.enter_context(
            tqdm(
                total=size,
                unit="B",
                unit_scale=True,
                delay=_LONG_READ_SECONDS,
                leave=False,
                disable=None,
            )
        )

        def on_block() -> None:
            bar.update(file.tell() - bar.n)

        return _read(file, on_disk, ReadRequest(*options, **named), on_block)
