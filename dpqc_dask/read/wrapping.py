"""What a file is, and what it is wrapped in, told from its bytes."""

import bz2
import io
import re
import zlib
from typing import Any

from ..model.errors import ReadError
from .limits import check_bytes, check_count

FORMATS = {
    "level2": "Level II", "sigmet": "Sigmet", "uf": "UF", "cfradial": "CfRadial", "odim": "ODIM",
    "rainbow": "Rainbow", "gamic": "GAMIC", "furuno": "Furuno", "hdf5": "HDF5",
}  # fmt: skip
_PIECE = 16 << 20
_INPUT_PIECE = 1 << 16
_MOST_MEMBERS = 100_000  # bgzip and pbzip2 make one of each 64 KB or more
_GZIP, _BZIP2, _COMPRESS = b"\x1f\x8b", b"BZh", b"\x1f\x9d"


def is_wrapped(data: bytes) -> bool:
    return data.startswith((_GZIP, _BZIP2, _COMPRESS))


def recognise(data: bytes) -> str:
    """One of FORMATS. Only a look inside tells ODIM, GAMIC and CfRadial apart in HDF5."""
    if not data:
        raise ReadError("the file is empty")
    if data.startswith((b"AR2V", b"ARCHIVE2")):
        return "level2"
    if data[:2] == b"\x1b\0" and data[12:14] == b"\x1a\0":
        return "sigmet"
    if data.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "cfradial"
    if data.startswith(b"\x89HDF"):
        return "hdf5"
    if any(data[start : start + 2] == b"UF" and data[start + 4 : start + 5] == b"\0" for start in (0, 2, 4)):
        return "uf"
    if re.match(rb"\s*(<\?xml[^>]*>\s*)?<volume\s", data[:200]):
        return "rainbow"
    if data[:4] in (b"P\0\x03\0", b"P\0g\0", b"\x9c\0\x0a\0"):  # the header's size and version
        return "furuno"
    if data[257:262] == b"ustar":
        raise ReadError("it is a tar bundle, which is opened only if its name ends in .tar, .tar.gz or .tgz")
    if data[4:7] == _BZIP2:
        raise ReadError(
            "it is a chunk of a Level II volume, which is joined only under a name like 20260328-201457-002-I"
        )
    if re.match(rb"\s*<product\s", data[:200]):
        raise ReadError("it is a Rainbow product, not a volume of rays")
    raise ReadError(
        "not a radar file: it is none of Level II, Sigmet RAW, UF, CfRadial, ODIM, Rainbow, GAMIC and Furuno"
    )


def may_be_a_part(start: bytes) -> bool:
    """From a file's first bytes: whether its header could name a volume that other files add to."""
    try:
        if start.startswith(_GZIP):
            start = zlib.decompressobj(31).decompress(start, 512)
        return not start or is_wrapped(start) or recognise(start) in ("hdf5", "cfradial", "rainbow")
    except (ReadError, zlib.error):
        return False


def unwrap(data: bytes) -> tuple[bytes, bool]:
    """The contents of any gzip, bzip2 or compress wrapping, and whether that was cut short."""
    cut_short = False
    for _ in range(3):
        if not is_wrapped(data):
            break
        try:
            data, cut = (_uncompress(data), False) if data.startswith(_COMPRESS) else _inflate(data)
        except (zlib.error, OSError, ValueError) as error:
            if isinstance(error, ReadError):
                raise
            raise ReadError("its compression is corrupt") from None
        if cut and not data:
            raise ReadError("the compressed file ends before any data")
        cut_short |= cut
    return data, cut_short


class _Bounded(io.BytesIO):
    def write(self, piece: Any) -> int:
        check_bytes(self.tell() + len(piece))
        before, written = self.tell(), super().write(piece)
        if before < 512 <= self.tell() and not is_wrapped(start := self.getvalue()[:512]):
            recognise(start)
        return written


def _inflate(data: bytes) -> tuple[bytes, bool]:
    gzip = data.startswith(_GZIP)
    contents, at, members = _Bounded(), 0, 0
    while data.startswith(_GZIP if gzip else _BZIP2, at):
        check_count("compressed members or more", members := members + 1, _MOST_MEMBERS)
        stream: Any = zlib.decompressobj(31) if gzip else bz2.BZ2Decompressor()
        waiting, size = b"", 256
        while not stream.eof:
            # In growing pieces, since all that follows a member is copied when it ends.
            if not waiting and (gzip or stream.needs_input):
                waiting, size = data[at : at + size], min(4 * size, _INPUT_PIECE)
                at += len(waiting)
            fed, piece = waiting, stream.decompress(waiting, _PIECE)
            waiting = stream.unconsumed_tail if gzip else b""
            if not (piece or fed or stream.eof) and at >= len(data):
                return contents.getvalue(), True
            contents.write(piece)
        at -= len(stream.unused_data)
    return contents.getvalue(), False


def _uncompress(data: bytes) -> bytes:
    import ncompress

    contents = _Bounded()
    ncompress.decompress(data, contents)
    return contents.getvalue()
