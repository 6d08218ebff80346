"""Where a product goes: files that are replaced only if they are ours, and folders of work that can be resumed."""

import hashlib
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ..files import disk
from ..files.storage import Folder, Options, PathLike, absolute, attempt, filesystem
from ..model.errors import AccessError, UsageError
from ..stacks.file_outputs import Outputs
from ..store.layout import PRIVATE
from ..store.locks import Locks

REVISION = 1  # raise it when a correction changes the products, so that they are made again
STAMP_KEY = "dpqc_product"
UNFINISHED = "unfinished"
_STAMP = re.compile(rb"dpqc-dask product: (\w+) (\w+);")
_SEARCHED_BYTES = 1 << 18  # at either end of a file, where each format keeps its attributes


@dataclass
class Made(Outputs):
    """`written`, `up_to_date` and `failed`, and how many steps of time were computed or kept from before."""

    computed: int = 0
    kept: int = 0
    gauges: Any = None  # a GaugeComparison, if the table had totals


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps([REVISION, *parts], default=str).encode()).hexdigest()[:15]


def stamp(product: str, identity: str) -> str:
    return f"dpqc-dask product: {product} {identity};"


def stamp_in(data: bytes | None) -> tuple[str, str] | None:
    """The product and its identity."""
    match = _STAMP.search(data or b"")
    return (match[1].decode(), match[2].decode()) if match else None


@dataclass(frozen=True)
class Target:
    """The path or URL of an output."""

    folder: Folder
    name: str

    @classmethod
    def of(cls, output: PathLike, options: Options, endings: tuple[str, ...], store: Folder | None = None) -> "Target":
        parent, _, name = absolute(output).rstrip("/").rpartition("/")
        target = cls(Folder(parent or "/", options), name)
        if target.ending not in endings:
            raise UsageError(f"{target}: the name must end in one of .{', .'.join(endings)}")
        if store and f"{target.url}/".startswith(f"{store.url}/"):
            raise AccessError(f"{target}: the output must lie outside the store")
        return target

    def __str__(self) -> str:
        return str(self.inside)

    @property
    def url(self) -> str:
        return self.inside.url

    @property
    def inside(self) -> Folder:
        return self.folder / self.name

    @property
    def ending(self) -> str:
        return os.path.splitext(self.name)[1].lower().lstrip(".")

    def beside(self, suffix: str = "", ending: str | None = None) -> "Target":
        stem, own = os.path.splitext(self.name)
        return Target(self.folder, stem + suffix + (f".{ending}" if ending else own))

    def refuse(self, product: str) -> AccessError:
        return AccessError(f"{self} is not an output of dpqc {product}, and was left untouched; choose another name")

    def size(self, product: str) -> int:
        """Of the file that is there, or 0. A folder is refused."""
        if not self.inside.is_file() and self.inside.names():
            raise self.refuse(product)
        if not self.folder.remote and os.path.isdir(self.url):
            raise self.refuse(product)
        return self.folder.size(self.name) or 0

    def claim(self, product: str) -> str | None:
        """The identity of our earlier file here, or None if there is none. Any other file is refused."""
        if not (size := self.size(product)):
            return None
        starts = (0, max(size - _SEARCHED_BYTES, 0))
        found = (stamp_in(self.folder.read(self.name, start, start + _SEARCHED_BYTES)) for start in starts)
        if (own := next(filter(None, found), None)) is None or own[0] != product:
            raise self.refuse(product)
        return own[1]

    def write(self, data: bytes) -> None:
        self.folder.write({self.name: data})

    @contextmanager
    def drafted(self, work: Folder) -> Iterator[str]:
        """A local path for a large file, which appears here whole or not at all. `work` lies beside the output."""
        if self.folder.remote:
            with tempfile.TemporaryDirectory() as scratch:
                yield (draft := os.path.join(scratch, "draft"))
                system, path = filesystem(self.url, self.folder.options)
                attempt(self.url, lambda: system.put_file(draft, path))
            return
        work.delete(name for name in work.names() if name.endswith(".draft"))  # of a command that was killed
        try:
            yield (draft := f"{work.url}/{uuid.uuid4().hex}.draft")
            disk.flush([draft])
            os.replace(draft, self.url)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)


def names_in(folder: Folder) -> list[str]:
    """Without locks and the drafts of a command that was killed."""
    return [name for name in folder.names() if name != PRIVATE and not re.fullmatch(r"\..*\.tmp", name)]


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Two commands in one output would mix their results."""
    locks = Locks(folder)
    try:
        locks.acquire("output")
        locks.untidy.clear()
        yield
    finally:
        locks.release(())
        folder.prune()
