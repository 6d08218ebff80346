"""Files that survive a power cut: whole drafts, flushed in batches, then renamed."""

import errno
import os
import shutil
import uuid
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

_FLUSHERS = 16  # a journal commits together all that wait at the same time


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot flush a folder
            raise
    finally:
        os.close(descriptor)


@cache
def _flushers() -> ThreadPoolExecutor:
    """Kept, since to start the threads costs as much as the flushes do."""
    return ThreadPoolExecutor(_FLUSHERS, "dpqc-flush")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_flushers.cache_clear)  # the child has none of those threads


def flush(paths: Collection[str]) -> None:
    if len(paths) < 3:
        for path in paths:
            _flush(path)
        return
    listed, count = list(paths), min(_FLUSHERS, len(paths) // 2)
    list(_flushers().map(lambda start: list(map(_flush, listed[start::count])), range(count)))


def revalidate(folder: str) -> None:
    """An NFS client may remember for a minute that a name is not there. Opening its folder makes it ask the server."""
    if (parent := os.path.dirname(folder)) != folder and not os.path.isdir(folder):
        revalidate(parent)
    with suppress(OSError):
        os.close(os.open(folder, os.O_RDONLY))


def make_folder(folder: str, changed: set[str]) -> None:
    """Add the folders that need a flush for it to `changed`."""
    if not os.path.isdir(folder):
        make_folder(parent := os.path.dirname(folder), changed)
        try:
            os.mkdir(folder)
        except FileExistsError:
            if not os.path.isdir(folder):
                raise
        changed.add(parent)


def write_files(
    files: Iterable[tuple[str, bytes]], *, durable: bool, drafts: str | None = None, keep_modes: bool = False
) -> None:
    """Each file appears whole or not at all. Drafts lie beside their files, or in a folder that must exist."""
    waiting: list[tuple[str, str]] = []
    changed: set[str] = set()
    try:
        for path, data in files:
            folder, name = os.path.split(path)
            if not drafts:
                make_folder(folder, changed)
            waiting.append((draft := os.path.join(drafts or folder, f".{name}.{uuid.uuid4().hex[:12]}.tmp"), path))
            with open(draft, "wb") as file:
                if keep_modes and os.path.exists(path):
                    shutil.copymode(path, draft)
                file.write(data)
        if durable:
            flush([draft for draft, _ in waiting])
        for draft, path in waiting:
            if (folder := os.path.dirname(path)) not in changed:
                make_folder(folder, changed)
            os.replace(draft, path)
            changed.add(folder)
    except BaseException:
        for draft, _ in waiting:
            with suppress(OSError):
                os.unlink(draft)
        raise
    if durable:
        flush(changed)
