"""A temporary folder for remote files that are read twice. A file that is not whole there is simply fetched again."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import google_crc32c
import psutil

from ..model.errors import UsageError

SPOOL_GB = 20.0
_SHARE_OF_FREE_SPACE = 0.25


def _prefix() -> str:
    return f"dpqc-spool-{socket.gethostname()}-"


def _most_bytes() -> float:
    text = os.environ.get("DPQC_SPOOL_GB", str(SPOOL_GB))
    try:
        return float(text) * 1e9
    except ValueError:
        raise UsageError(f"DPQC_SPOOL_GB must be a number, not '{text}'") from None


@contextmanager
def spool_folder() -> Iterator[tuple[str, float]]:
    """The folder, and the bytes that it may hold. Those of runs that were killed on this machine go first."""
    most = _most_bytes()
    try:
        for left in Path(tempfile.gettempdir()).glob(f"{_prefix()}*"):
            pid = left.name.removeprefix(_prefix()).partition("-")[0]
            if pid.isdecimal() and not psutil.pid_exists(int(pid)):
                shutil.rmtree(left, ignore_errors=True)
        folder = tempfile.mkdtemp(prefix=f"{_prefix()}{os.getpid()}-")
    except OSError:
        folder = ""
    try:
        yield folder, min(most, _SHARE_OF_FREE_SPACE * shutil.disk_usage(folder).free) if folder else 0
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def keep(path: str, data: bytes) -> None:
    with suppress(OSError), open(path, "xb") as file:  # a worker on another machine may not see the folder
        file.writelines((_checksum(data), data))


def kept(path: str) -> bytes | None:
    with suppress(OSError), open(path, "rb") as file:
        checksum, data = file.read(4), file.read()
        return data if data and checksum == _checksum(data) else None
    return None
