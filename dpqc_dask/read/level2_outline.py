"""The shape of a Level II volume from the two ends of its file, without decoding gates."""

import bz2
import re
import struct
from itertools import islice

import numpy as np

from ..model.volume import Grid, Sweep, Volume
from .geometry import placeholder
from .level2 import SPLIT_CUT_ANGLE, described_volume
from .level2_decoders import BLOCK_NAMES, radial_time
from .level2_records import BODY, is_compressed, messages, read_metadata, records

END_BYTES = 768 << 10  # holds a record of 120 rays even when they are full of echo
_SUPER_RESOLUTION = Grid("ppi", 2125.0, 250.0)
_LONGEST_RAY = 1832


def outline_level2(head: bytes, tail: bytes, file_name: str) -> Volume | None:
    """None where the ends cannot settle it, as for old files and other radars than the WSR-88D."""
    if not is_compressed(head):
        return None
    metadata = read_metadata(head)
    first = _radials(next(islice(records(head), 1, None), b""))
    last = _radials(_last_record(tail))
    if not (first and last and 0 < last[-1][22] <= len(metadata.cuts)) or first[0][22] != 1:
        return None
    count = struct.unpack_from(">H", first[0], 30)[0]
    blocks = {first[0][at + 1 : at + 4]: first[0][at:] for at in struct.unpack_from(f">{count}I", first[0], 32)}
    if b"REF" not in blocks or b"VOL" not in blocks:
        return None
    gates, first_gate, spacing = struct.unpack_from(">Hhh", blocks[b"REF"], 8)
    if Grid("ppi", first_gate, spacing) != _SUPER_RESOLUTION:
        return None
    milliseconds, day = struct.unpack_from(">IH", first[0], 4)
    latitude, longitude, ground, tower = struct.unpack_from(">ffhH", blocks[b"VOL"], 8)
    names = [name for name, block in BLOCK_NAMES.items() if block.encode() in blocks or name in ("VR", "SW")]
    gates = max(gates, _LONGEST_RAY)
    cuts, sweeps = metadata.cuts[: last[-1][22]], []
    while cuts:
        cut = cuts.pop(0)
        if cut.surveillance and cuts and not cuts[0].surveillance:
            cuts = cuts[abs(cuts[0].angle - cut.angle) < SPLIT_CUT_ANGLE :]
        azimuth, elevation = np.linspace(0, 359, cut.rays), np.full(cut.rays, cut.angle)
        times = np.full(cut.rays, radial_time(day, milliseconds))
        fields = dict.fromkeys(names, placeholder(cut.rays, gates))
        sweeps.append(Sweep(_SUPER_RESOLUTION, cut.angle, azimuth, elevation, times, gates, {**fields}))
    return described_volume(head, file_name, metadata, sweeps, (latitude, longitude, ground + tower))


def _radials(stream: bytes) -> list[bytes]:
    return [stream[start + BODY : end] for kind, start, end in messages(stream) if kind == 31]


def _last_record(tail: bytes) -> bytes:
    starts = [match.start() for match in re.finditer(rb"BZh[1-9]1AY&SY", tail)]
    try:
        return bz2.BZ2Decompressor().decompress(tail[starts[-1] :], 16 << 20) if starts else b""
    except OSError:
        return b""
