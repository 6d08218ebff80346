"""Tar bundles, read so that a small one which swells to gigabytes costs next to nothing."""

import bz2
import gzip
import io
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

from ..model.errors import ReadError

BUNDLE = r"\.(?:tar|tgz|tar\.gz|tar\.bz2)"
_MOST_SWELLING = 500  # volumes without echo and without compression of their own reach about 100
_ANY_BUNDLE_BYTES = 128 << 20
_LONGEST_HEADER = 1 << 20
_BYTES_PER_MEMBER, _ANY_BUNDLE_MEMBERS = 64, 10_000


class Entry(NamedTuple):
    name: str
    size: int
    offset: int | None  # if the bundle is not compressed
    read: Callable[[], bytes]


class _WholeHeader(tarfile.TarInfo):
    """tarfile takes a damaged or missing header after the first for the end of the bundle."""

    @classmethod
    def fromtarfile(cls, bundle: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(bundle)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":  # the block of zeros at the true end
                raise
            raise ReadError("the tar bundle is corrupt or ends early") from None


def _read(bundle: Any, entry: tarfile.TarInfo) -> bytes:
    with _blaming_damage():
        return bytes(bundle.extractfile(entry).read())


@contextmanager
def _blaming_damage() -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        # bzip2 tells of bad data by a bare OSError; any other is the storage's.
        if (
            isinstance(error, OSError)
            and not isinstance(error, gzip.BadGzipFile)
            and str(error) != "Invalid data stream"
        ):
            raise
        raise ReadError("the tar bundle is corrupt or ends early") from None


class _Unpacked(io.RawIOBase):
    """The tar within, with a budget for what may be read before the next member."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.position, self.until = stream, 0, _LONGEST_HEADER

    def readinto(self, buffer: Any) -> int:
        if self.position > self.until:
            raise ReadError("the tar bundle has a header of over 1 MB")
        count = int(self.stream.readinto(buffer))
        self.position += count
        return count


def entries(file: IO[bytes], size: int, *, seekable: bool) -> Iterator[Entry]:
    """The files in a bundle of that size. Each can be read until the next is asked for."""
    limit = max(_ANY_BUNDLE_BYTES, _MOST_SWELLING * size)
    start = file.read(3)
    file.seek(0)
    unpack: Any = gzip.open if start[:2] == b"\x1f\x8b" else bz2.open if start == b"BZh" else None
    stream = _Unpacked(unpack(file) if unpack else file)
    direct = seekable and not unpack
    source, mode = (file, "r:") if direct else (stream, "r|")
    with _blaming_damage(), tarfile.open(fileobj=source, mode=mode, tarinfo=_WholeHeader) as bundle:  # type: ignore[call-overload]
        for count, entry in enumerate(bundle):
            end = entry.offset_data + entry.size
            if end > limit:
                raise ReadError(f"the tar bundle swells from {size:,} bytes to over {limit >> 20:,} MB")
            if count > max(_ANY_BUNDLE_MEMBERS, size // _BYTES_PER_MEMBER):
                raise ReadError(f"the tar bundle has over {count - 1:,} members in {size:,} bytes")
            stream.until = end + _LONGEST_HEADER
            if entry.isfile():
                yield Entry(
                    entry.name, entry.size, entry.offset_data if direct else None, partial(_read, bundle, entry)
                )
