"""The folder in which compiled programs are kept between processes.

Loading a program runs its code, so only a folder that belongs to the user alone is used. Nothing
here may fail a fit: whatever cannot be read or written is compiled again.

`save` and `load` take a key, and keep or give back bytes. The manual explains it in
docs/performance.md, under "Compilation".
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

# This environment variable names the folder.
VARIABLE = "JAXPEAK_CACHE"
# Any of these values of it turns the store off.
_OFF = {"off", "0", "false", "no", "none", ""}
# These 200 MiB hold some fifty programs. Those that were used least recently make way.
MOST_BYTES = 200 << 20
# Only files with this suffix are ever read or removed.
_SUFFIX = ".jaxpeak"
# Each file begins with a SHA-256 checksum, which is this long.
_CHECKSUM_BYTES = 32


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder belongs to the user, and nobody else can write to it."""
    if not hasattr(os, "getuid"):  # Windows guards the user's cache folder by other means.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _opened() -> Path:
    """Return the folder, made if need be. Raise with the reason if it is off or not trusted."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.strip().lower() in _OFF:
        raise OSError(f"{VARIABLE} is off")
    path = Path(chosen or platformdirs.user_cache_dir("jaxpeak", appauthor=False)).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(path.stat()):
        raise OSError(f"others can write to {path}; set {VARIABLE} to a folder of your own")
    return path


def folder() -> Path | None:
    """Return the folder, or None if it cannot be used."""
    try:
        return _opened()
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None


def obstacle() -> str | None:
    """Return the reason why nothing can be saved, or None if there is none."""
    try:
        path = _opened()
    except (OSError, RuntimeError) as error:
        return str(error)
    try:
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        return f"{path} cannot be written to ({error.strerror}); set {VARIABLE} to another folder"
    return None


def _checksum(key: str, content: bytes) -> bytes:
    """Return a checksum that covers the key too, so that a renamed file does not pass."""
    return hashlib.sha256(key.encode() + content).digest()


def load(key: str) -> bytes | None:
    """Return what was saved under `key`, or None unless it is there and whole."""
    home = folder()
    if home is None:
        return None
    path = home / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        # This marks the file as recently used, so that `save` removes others first.
        path.touch()
    return content if checksum == _checksum(key, content) else None


def save(key: str, content: bytes) -> None:
    """Keep `content` under `key`. Other processes see the whole file or none of it."""
    home = folder()
    if home is None:
        return
    with contextlib.suppress(OSError):
        # A draft that a killed process leaves behind has the suffix, and so makes way in its turn.
        descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", home)
        with os.fdopen(descriptor, "wb") as file:
            file.write(_checksum(key, content) + content)
        os.replace(draft, home / (key + _SUFFIX))

        # Keep the most recently used files that fit, and remove the rest.
        files = [(path.stat(), path) for path in home.glob("*" + _SUFFIX)]
        files.sort(key=lambda file: -file[0].st_mtime)
        total = 0
        for status, path in files:
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)
