"""The framing of WSR-88D Level II files: compressed records, messages, and the metadata in them."""

import bz2
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..model.errors import ReadError
from .limits import check_bytes

VOLUME_HEADER = 24
FRAME = 2432  # of every message but the variable ones
BODY = 28  # where a message's own fields start
RADIALS = (1, 31)
SPEED_OF_LIGHT = 299_792_458.0
_LARGEST_RECORD = 64 << 20
_METADATA_FRAMES = 134
_SURVEILLANCE = 1


def is_compressed(data: bytes) -> bool:
    return data[28:31] == b"BZh"


def records(data: bytes) -> Iterator[bytes]:
    """The contents of each compressed record; of a cut-off last one, what can be had."""
    at, total = VOLUME_HEADER, 0
    while at + 4 < len(data):
        size = abs(int.from_bytes(data[at : at + 4], "big", signed=True))
        stream = bz2.BZ2Decompressor()
        try:
            contents = stream.decompress(data[at + 4 : at + 4 + size], _LARGEST_RECORD)
        except OSError:
            raise ReadError(f"the Level II record at byte {at:,} is corrupt") from None
        if not stream.eof and at + 4 + size <= len(data):
            if not data[at:].strip(b"\0"):
                return
            raise ReadError(f"the Level II record at byte {at:,} is corrupt or far too large")
        total += len(contents)
        check_bytes(total)
        yield contents
        at += 4 + size


def messages(stream: bytes, at: int = 0) -> Iterator[tuple[int, int, int]]:
    """Type, start and end of each complete message."""
    while at + BODY <= len(stream):
        halfwords, kind, long_size = struct.unpack_from(">HxB8xI", stream, at + 12)
        size = 12 + long_size if halfwords == 0xFFFF else 12 + 2 * halfwords if kind in (29, 31) else FRAME
        if at + size > len(stream) or size < BODY:
            return
        yield kind, at, at + size
        at += size


def plain_archive(data: bytes) -> bytes:
    """The file without compression, and without a cut-off last message."""
    stream = b"".join(records(data)) if is_compressed(data) else data[VOLUME_HEADER:]
    ends = [end for kind, _, end in messages(stream) if kind in RADIALS]
    if not ends:
        raise ReadError("the Level II file holds no complete ray")
    return data[:VOLUME_HEADER] + bytes(12) + stream[12 : ends[-1]]


@dataclass(frozen=True)
class PlannedCut:
    angle: float
    surveillance: bool
    rays: int
    scan_rate: float


@dataclass
class Metadata:
    """From the first record: the coverage pattern (message 5) and adaptation data (message 18)."""

    vcp: int = 0
    cuts: list[PlannedCut] = field(default_factory=list)
    pulse_width: float = math.nan
    wavelength: float = math.nan
    beam_width: float = math.nan


def read_metadata(data: bytes) -> Metadata:
    plain = data[VOLUME_HEADER : VOLUME_HEADER + _METADATA_FRAMES * FRAME]
    stream = next(records(data), b"") if is_compressed(data) else plain
    metadata, adaptation = Metadata(), b""
    for kind, start, _ in messages(stream):
        if kind in RADIALS:
            break
        body = stream[start + BODY : start + 12 + 2 * int.from_bytes(stream[start + 12 : start + 14], "big")]
        if kind == 5 and len(body) >= 22:
            _read_pattern(body, metadata)
        elif kind == 18:
            adaptation += body
    if len(adaptation) >= 1136:
        megahertz, beam_width = struct.unpack_from(">i36xf", adaptation, 1092)
        metadata.wavelength = SPEED_OF_LIGHT / megahertz / 1e6 if 2000 < megahertz < 10000 else math.nan
        metadata.beam_width = beam_width if 0.5 < beam_width < 2 else math.nan
    return metadata


def _read_pattern(body: bytes, metadata: Metadata) -> None:
    metadata.vcp, count, pulse = struct.unpack_from(">4xHH3xB", body)
    metadata.pulse_width = {2: 1.57e-6, 4: 4.71e-6}.get(pulse, math.nan)
    metadata.cuts = []
    for start in range(22, min(22 + 46 * count, len(body) - 45), 46):
        angle, waveform, resolution, rate = struct.unpack_from(">hxBB3xh", body, start)
        rays = 720 if resolution & 1 else 360
        metadata.cuts.append(PlannedCut(angle * 180 / 32768, waveform == _SURVEILLANCE, rays, rate * 45 / 32768))
