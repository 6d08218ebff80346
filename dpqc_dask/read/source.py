"""Where a volume's bytes are: a file, an object, or a member of a tar bundle."""

import os
import re
import stat
import tarfile
from dataclasses import dataclass, field
from typing import Any

from ..errors import ReadError, redact
from ..storage import Options, PathLike, absolute, attempt, filesystem, is_remote, read_bytes
from .limits import check_bytes

BUNDLE = r"\.(?:tar|tgz|tar\.gz|tar\.bz2)"


@dataclass(frozen=True, slots=True, repr=False)
class Source:
    url: str
    size: int | None = None
    version: str = ""  # changes whenever the bytes may have
    options: Any = field(default=None, compare=False)
    member: str | None = None
    offset: int | None = None  # of the member, if the bundle is not compressed
    copies: tuple["Source", ...] = ()  # the same volume under other names, tried if this one is broken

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
        """For people and the store: without secrets, and always valid text."""
        name = redact(self.url) + (f"#{self.member}" if self.member else "")
        return name if name.isascii() else name.encode(errors="backslashreplace").decode()

    @property
    def file_name(self) -> str:
        return (self.member or redact(self.url)).replace("\\", "/").rsplit("/", 1)[-1]

    def __repr__(self) -> str:
        return self.name

    def read(self, start: int = 0, end: int | None = None) -> bytes:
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
        return self._from_stream()[start:end]

    def _from_stream(self) -> bytes:
        system, path = filesystem(self.url, self.options)

        def extract() -> bytes | None:
            with system.open(path, "rb") as file, tarfile.open(fileobj=file, mode="r|*") as bundle:
                for entry in bundle:
                    if entry.name == self.member and (contents := bundle.extractfile(entry)):
                        check_bytes(entry.size)
                        return contents.read()
            return None

        data = attempt(self.url, extract)
        if data is None:
            raise ReadError("the bundle has no such member")
        return data
