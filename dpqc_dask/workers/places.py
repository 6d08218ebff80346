"""The files that a job reads and the folder that it writes, and how they look from one process."""

import hashlib
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

from ..catalog.listing import Item
from ..files.storage import Folder, Options, is_remote, read_bytes
from ..model.errors import StorageError, cause_of
from ..read.source import Source
from ..store.locks import machine_id
from ..store.metadata import NODE

T = TypeVar("T")
ABSENT = "there is no such file"
UNREADABLE = "it cannot be read: "
_SAMPLES = 8
_COMPARED_BYTES = 1 << 16
_MARK = re.compile(r"\.dpqc-mark-(?P<machine>[0-9a-f]+)-(?P<pid>\d+)-(?P<made>\d+)-")
_MARK_SECONDS = 30 * 86400  # after which one from another machine counts as left behind


@dataclass(frozen=True)
class Sample:
    """A file that must look the same to the driver and to a worker."""

    url: str
    options: Options = field(default=None, compare=False)
    original: bool = False  # a faithful copy will not do

    def look(self) -> str:
        try:
            seen = hashlib.sha256(read_bytes(self.url, self.options, 0, _COMPARED_BYTES)).hexdigest()
            if is_remote(self.url):
                return seen
            status = os.stat(self.url)
        except FileNotFoundError:
            return ABSENT
        except (StorageError, OSError) as error:
            return UNREADABLE + cause_of(error)
        # No copy can keep the time of the last change of status, and all clients of a file server are told the same.
        return f"{seen} {status.st_size} {status.st_ctime_ns // 10**6 if self.original else ''}"


@dataclass
class Places:
    inputs: list[Sample] = field(default_factory=list)
    output: Folder | None = None


def spread(items: Sequence[T]) -> list[T]:
    """A few, from the first to the last."""
    places = {(len(items) - 1) * step // (_SAMPLES - 1) for step in range(_SAMPLES)}
    return [items[place] for place in sorted(places)] if items else []


def store_sample(store: Folder, *, original: bool = False) -> Sample:
    return Sample(f"{store.url}/{NODE}", store.options, original)


def input_samples(items: Iterable[Any]) -> list[Sample]:
    """Samples of a campaign's inputs: each raw store, a file of each bucket or server, and a few local files."""
    stores, remote, local = dict[str, Folder](), dict[str, Source](), list[Source]()
    for item in items:
        if isinstance(item, Item) and item.raw:
            stores[item.raw.store.url] = item.raw.store
        for source in _sources(item):
            if is_remote(source.url):
                remote.setdefault("/".join(source.url.split("/", 3)[:3]), source)
            else:
                local.append(source)
    samples = [Sample(source.url, source.options) for source in (*remote.values(), *spread(local))]
    return list(dict.fromkeys([*map(store_sample, stores.values()), *samples]))


def _sources(item: Any) -> tuple[Source, ...]:
    return (*item.files, *item.source.copies) if isinstance(item, Item) and not (item.raw or item.problem) else ()


class Oddity(NamedTuple):
    """A local input that is not as it was listed. Either it has changed, or a worker has another of that name."""

    url: str
    listed: str
    contents: str

    def is_another_file(self) -> bool:
        """As the driver sees it."""
        return _version(self.url) == self.listed and _contents(self.url, self.listed) != self.contents


def oddities(items: Iterable[Any]) -> list[Oddity]:
    listed = {one.url: one.version for item in items for one in _sources(item) if one.version}
    seen = {url: _version(url) for url in listed if not is_remote(url)}
    return [Oddity(url, listed[url], _contents(url, now)) for url, now in seen.items() if now != listed[url]]


def _version(path: str) -> str:
    """A file's version, as a listing gives it."""
    try:
        status = os.stat(path)
    except OSError:
        return ABSENT
    return f"{status.st_size}-{status.st_mtime_ns}"


@lru_cache(16)  # a bundle comes up with each of its members
def _contents(path: str, version: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ABSENT


@contextmanager
def marked(folder: Folder) -> Iterator[str]:
    """The name of a hidden file that lies in the folder meanwhile. Files whose names begin with it go with it."""
    machine = hashlib.sha256(machine_id().encode()).hexdigest()[:12]
    mark = f".dpqc-mark-{machine}-{os.getpid()}-{int(time.time())}-{uuid.uuid4().hex[:12]}"
    path = Path(folder.url)
    new_folders = [] if folder.remote else [one for one in (path, *path.parents) if not one.exists()]
    try:
        folder.write({mark: mark.encode()})
        yield mark
    finally:
        with suppress(StorageError):  # the storage may be what failed
            folder.delete([mark])  # first, so that no worker answers it any more
            folder.delete([name for name in folder.names() if mark in name or _is_left_behind(name, machine)])
        with suppress(OSError):  # unless they are empty, they stay
            for one in new_folders:
                one.rmdir()


def _is_left_behind(name: str, machine: str) -> bool:
    if not (found := _MARK.search(name)):
        return False
    if found["machine"] == machine:
        return not psutil.pid_exists(int(found["pid"]))
    return time.time() - int(found["made"]) > _MARK_SECONDS
