"""What a file is, and what it is wrapped in, told from its bytes."""

import bz2
import io
import zlib
from typing import Any

from ..errors import ReadError
from .limits import check_bytes

_PIECE = 16 << 20
_GZIP, _BZIP2, _COMPRESS = b"\x1f\x8b", b"BZh", b"\x1f\x9d"


def is_wrapped(data: bytes) -> bool:
    return data.startswith((_GZIP, _BZIP2, _COMPRESS))


def recognise(data: bytes) -> str:
    """level2, sigmet, uf or netcdf (which covers all of HDF5)."""
    if not data:
        raise ReadError("the file is empty")
    if data.startswith((b"AR2V", b"ARCHIVE2")):
        return "level2"
    if data[:2] == b"\x1b\0" and data[12:14] == b"\x1a\0":
        return "sigmet"
    if data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netcdf"
    if any(data[start : start + 2] == b"UF" and data[start + 4 : start + 5] == b"\0" for start in (0, 2, 4)):
        return "uf"
    if data[257:262] == b"ustar":
        raise ReadError("it is a tar bundle, which is opened only if its name ends in .tar, .tar.gz or .tgz")
    raise ReadError("not a radar file: it is none of Level II, Sigmet RAW, UF, CfRadial and ODIM")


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
            raise ReadError(f"its compression is corrupt ({error})") from None
        if cut and not data:
            raise ReadError("the compressed file ends before any data")
        cut_short |= cut
    return data, cut_short


class _Bounded(io.BytesIO):
    def write(self, piece: Any) -> int:
        check_bytes(self.tell() + len(piece))
        if self.tell() == 0 and len(piece) >= 512 and not is_wrapped(bytes(piece[:4])):
            recognise(bytes(piece[:512]))
        return super().write(piece)


def _inflate(data: bytes) -> tuple[bytes, bool]:
    gzip = data.startswith(_GZIP)
    contents = _Bounded()
    while data.startswith(_GZIP if gzip else _BZIP2):
        stream: Any = zlib.decompressobj(31) if gzip else bz2.BZ2Decompressor()
        while not stream.eof:
            piece = stream.decompress(data, _PIECE)
            data = stream.unconsumed_tail if gzip else b""
            if not (piece or data or stream.eof):
                return contents.getvalue(), True
            contents.write(piece)
        data = stream.unused_data
    return contents.getvalue(), False


def _uncompress(data: bytes) -> bytes:
    import ncompress

    contents = _Bounded()
    ncompress.decompress(data, contents)
    return contents.getvalue()
