"""Where a volume's bytes are: a file, an object, or a member of a tar bundle."""

import os
import re
import stat
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..files import spool
from ..files.storage import Options, PathLike, absolute, attempt, concurrently, filesystem, is_remote, read_bytes
from ..files.trees import local_entries
from ..model.errors import ReadError, redact
from .bundles import BUNDLE, Entry, entries
from .limits import check_bytes

SIDE_FILE = re.compile(
    r"\.(md5|sha\d*|txt|md|html?|xml|json|csv|toml|log|png|gif|jpg|pdf|idx|part|tmp)$|^README|^\.", re.I
)
_BUNDLE_NAME = re.compile(BUNDLE + "$", re.I)


@dataclass(frozen=True, slots=True, repr=False)
class Source:
    url: str
    size: int | None = None
    version: str = ""  # changes whenever the bytes may have
    options: Any = field(default=None, compare=False)
    member: str | None = None
    offset: int | None = None  # of the member, if the bundle is not compressed
    copies: tuple["Source", ...] = ()  # the same volume under other names, tried if this one is broken
    spooled_at: str | None = field(default=None, compare=False)  # where a worker may have left its bytes

    @classmethod
    def named(cls, name: PathLike, options: Options = None) -> "Source":
        """The source with that `name`, as a store records it."""
        url = absolute(name)
        in_bundle = re.fullmatch(f"(.+{BUNDLE})#(.+)", url, re.IGNORECASE)
        if in_bundle and not os.path.exists(url):
            return cls(in_bundle.group(1), options=options, member=in_bundle.group(2))
        return cls(url, options=options)

    @property
    def name(self) -> str:
        """The name for messages and the store: without secrets, and always valid text."""
        name = redact(self.url) + (f"#{self.member}" if self.member else "")
        return name if name.isascii() else name.encode(errors="backslashreplace").decode()

    @property
    def file_name(self) -> str:
        return (self.member or redact(self.url)).replace("\\", "/").rsplit("/", 1)[-1]

    @property
    def is_bundle(self) -> bool:
        return self.member is None and bool(_BUNDLE_NAME.search(self.url))

    def __repr__(self) -> str:
        return self.name

    def contents(self) -> list["Source"]:
        """The files in it if it is a bundle or a local folder, and else itself."""
        if self.is_bundle:
            found, problem = self.members()
            if problem:
                raise ReadError(problem)
        elif not is_remote(self.url) and os.path.isdir(self.url):
            found = [
                Source(os.path.join(self.url, name)) for name, is_folder in local_entries(self.url) if not is_folder
            ]
        else:
            return [self]
        if not (found := [source for source in found if not SIDE_FILE.search(source.file_name)]):
            raise ReadError("it holds no radar file")
        return found

    def members(self) -> tuple[list["Source"], str | None]:
        """A bundle's members as far as they can be listed, and the reason if the listing ends early."""
        found: list[Source] = []

        def add(entry: Entry) -> None:
            found.append(replace(self, size=entry.size, member=entry.name, offset=entry.offset))

        try:
            self._walk(add, found.clear)
        except ReadError as error:
            return found, str(error)
        return found, None

    def _walk(self, visit: Callable[[Entry], bool | None], restart: Callable[[], None]) -> None:
        """Visit the members of the bundle until the visitor has enough."""
        system, path = filesystem(self.url, self.options)
        seekable = self.url.lower().endswith(".tar")
        small_reads = {"block_size": 1 << 14} if seekable and is_remote(self.url) else {}

        def walk() -> None:
            restart()
            with system.open(path, "rb", **small_reads) as file:
                any(map(visit, entries(file, file.size, seekable=seekable)))

        try:
            attempt(self.url, walk)
        except FileNotFoundError:
            raise ReadError("no such file") from None

    def extract(self, members: Collection[str]) -> dict[str, bytes]:
        """Read the members in one pass, since a compressed bundle can only be read from its start."""
        found: dict[str, bytes] = {}

        def take(entry: Entry) -> bool:
            if entry.name in members:
                check_bytes(entry.size + sum(map(len, found.values())))
                found[entry.name] = entry.read()
            return len(found) == len(members)

        self._walk(take, found.clear)
        if len(found) < len(members):
            raise ReadError("the bundle has no such member")
        return found

    def read(self, start: int = 0, end: int | None = None) -> bytes:
        if self.spooled_at and (data := spool.kept(self.spooled_at)):
            return data[start:end]
        try:
            return self._read(start, end)
        except FileNotFoundError:
            raise ReadError("no such file") from None

    def _read(self, start: int, end: int | None) -> bytes:
        if self.size == 0 and is_remote(self.url):
            return b""
        check_bytes(self.size or 0)
        if not is_remote(self.url):
            status = attempt(self.url, lambda: os.stat(self.url))
            if not stat.S_ISREG(status.st_mode):
                raise ReadError("not a regular file")
            check_bytes(0 if self.member else status.st_size)
        if self.member is None:
            return read_bytes(self.url, self.options, start or None, end)
        if self.offset is not None and self.size is not None:
            stop = self.size if end is None else min(end, self.size)
            return read_bytes(self.url, self.options, self.offset + start, self.offset + stop)
        return self.extract([self.member])[self.member][start:end]


def read_sources(sources: Sequence[Source]) -> dict[str, bytes]:
    """The bytes of a volume's files, by name."""
    if len(sources) == 1:
        return {sources[0].name: sources[0].read()}
    check_bytes(sum(source.size or 0 for source in sources))
    streamed: dict[str, list[Source]] = {}
    for source in sources:
        in_stream = (
            source.member and source.offset is None and not (source.spooled_at and os.path.exists(source.spooled_at))
        )
        streamed.setdefault(source.url if in_stream else source.name, []).append(source)

    def read(group: list[Source]) -> dict[str, bytes]:
        try:
            if len(group) == 1:
                return {group[0].name: group[0].read()}
            members = group[0].extract({str(source.member) for source in group})
            return {source.name: members[str(source.member)] for source in group}
        except ReadError as error:
            raise ReadError(f"its part {group[0].file_name}: {error}") from None

    return {name: data for found in concurrently(read, streamed.values()) for name, data in found.items()}
