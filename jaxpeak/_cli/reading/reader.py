"""Open a file or standard input, and hand it to the reader that its content calls for."""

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

# Seconds after which a file counts as long, and gets a progress bar.
_LONG_READ = 1.5


def _read(
    file: IO[bytes], path: Path | None, request: ReadRequest, on_block: Callable[[], None]
) -> Column:
    head = file.read(8)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        try:
            return _read(
                cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb")), None, request, on_block
            )
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ReadError(f"the compressed file is damaged or cut short ({error}).") from None
    if head.startswith(b"PK\x03\x04"):
        return read_rows(*sheet_rows(file, request.sheet), request)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError("the file is an old or locked spreadsheet. Save it as .xlsx or as CSV.")
    if request.sheet is not None:
        raise ReadError("--sheet is for .xlsx files, and this is none.")
    if head.startswith(b"\x93NUMPY"):
        return formats.from_npy(path or file, request)
    if head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in b",;\t _\r\n":
        return formats.from_parquet(file, request)
    return read_text(file, request, on_block)


def read_column(path: str, *options: Any, **named: Any) -> Column:
    """Read the file at `path`, or standard input for "-". The options are a `ReadRequest`'s."""
    with contextlib.ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        on_disk = Path(path) if path != "-" and Path(path).is_file() else None
        if on_disk is None:  # A pipe cannot be read twice.
            pipe = file
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        size = os.fstat(file.fileno()).st_size
        bar = stack.enter_context(
            tqdm(total=size, unit="B", unit_scale=True, delay=_LONG_READ, leave=False, disable=None)
        )

        def on_block() -> None:
            bar.update(file.tell() - bar.n)

        return _read(file, on_disk, ReadRequest(*options, **named), on_block)
