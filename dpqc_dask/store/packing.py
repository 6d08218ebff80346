"""Masking, packing and compressing the fields of a sweep, tile by tile."""

from collections.abc import Iterator

import numpy as np

from ..compiled import jit
from ..fields import FIELDS
from .chunks import Index, encode
from .layout import BULK, MISSING, TILE


@jit
def _pack_values(
    values: np.ndarray, flags: np.ndarray, mask: int, scale: float, ray: int, gate: int, tile: np.ndarray
) -> bool:
    """Fill the tile whose corner is at that ray and gate; True if it holds any value."""
    rays, gates = min(TILE[0], values.shape[0] - ray), min(TILE[1], values.shape[1] - gate)
    factor, top, hidden = np.float32(scale), np.float32(32767), np.uint16(mask)
    highest = np.int16(MISSING)
    for row in range(rays):
        source, marks, out = values[ray + row, gate:], flags[ray + row, gate:], tile[row]
        for place in range(gates):
            value = source[place]
            packed = np.rint(min(max(value * factor, -top), top))
            code = np.int16(packed if (value == value) & (marks[place] & hidden == 0) else np.float32(MISSING))
            out[place] = code
            highest = max(highest, code)
        out[gates:] = MISSING
    tile[rays:] = MISSING
    return highest != MISSING


def _corners(shape: Index) -> list[tuple[int, int]]:
    return [(ray, gate) for ray in range(0, shape[0], TILE[0]) for gate in range(0, shape[1], TILE[1])]


def pack_sweep(
    fields: dict[str, np.ndarray], flags: np.ndarray, restored: np.ndarray | None
) -> Iterator[tuple[str, Index, bytes]]:
    """Name, place and bytes of each tile that holds anything."""
    values_tile, flags_tile = np.empty(TILE, "<i2"), np.empty(TILE, "<u2")
    for ray, gate in _corners(flags.shape):
        place, window = (ray // TILE[0], gate // TILE[1]), np.s_[ray : ray + TILE[0], gate : gate + TILE[1]]
        any_kept = flags[window].min() == 0
        for name, values in fields.items():
            field = FIELDS[name]
            mask = 0xFFFF if field.masked else 0
            if (any_kept or not mask) and _pack_values(values, flags, mask, 1 / field.step, ray, gate, values_tile):
                yield name, place, encode(values_tile)
        for name, marks in (("qc_flags", flags), ("qc_restored", restored)):
            if marks is not None and ((part := marks[window]) != BULK[name].fill).any():
                flags_tile[:] = BULK[name].fill
                flags_tile[: part.shape[0], : part.shape[1]] = part
                yield name, place, encode(flags_tile)
