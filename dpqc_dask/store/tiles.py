"""Masking, packing and compressing the fields of a sweep, tile by tile."""

from collections.abc import Iterator

import numpy as np

from ..model.compiled import jit
from ..model.fields import FIELDS, is_masked
from .chunks import Index, encode
from .layout import BULK, MISSING, TILE, bulk_array


@jit
def _pack_ray(values: np.ndarray, flags: np.ndarray, mask: np.uint16, scale: np.float32, out: np.ndarray) -> bool:
    # Written without calls or branches, so that it compiles to vector instructions.
    top, missing, held = np.float32(32767), np.float32(MISSING), np.uint16(0)
    any_shown = np.uint16(0)
    for gate in range(flags.size):
        any_shown = np.uint16(any_shown | np.uint16(flags[gate] & mask == 0))
    count = values.size if any_shown else 0  # fetching values from memory is most of the cost
    for gate in range(count):
        scaled = values[gate] * scale
        known = (scaled == scaled) & (flags[gate] & mask == 0)
        scaled = top if scaled > top else scaled
        scaled = -top if scaled < -top else scaled
        out[gate] = np.int32(np.rint(scaled if known else missing))
        held = np.uint16(held | np.uint16(known))
    for gate in range(out.size - count):
        out[np.uint32(count + gate)] = MISSING
    return held != 0


@jit
def _pack_values(
    values: np.ndarray, flags: np.ndarray, mask: int, scale: float, ray: int, gate: int, tile: np.ndarray
) -> bool:
    """Fill the tile whose corner is at that ray and gate; True if it holds any value."""
    rays, gates = min(TILE[0], values.shape[0] - ray), min(TILE[1], values.shape[1] - gate)
    held = False
    for row in range(rays):
        span = slice(gate, gate + gates)
        held |= _pack_ray(
            values[ray + row][span], flags[ray + row][span], np.uint16(mask), np.float32(scale), tile[row]
        )
    tile[rays:] = MISSING
    return held


@jit
def _pack_floats(values: np.ndarray, flags: np.ndarray, mask: int, ray: int, gate: int, tile: np.ndarray) -> bool:
    """As `_pack_values`, for a further field."""
    rays, gates = min(TILE[0], values.shape[0] - ray), min(TILE[1], values.shape[1] - gate)
    held, bits = np.uint16(0), np.uint16(mask)
    for row in range(rays):
        own, marks, out = values[ray + row][gate : gate + gates], flags[ray + row][gate : gate + gates], tile[row]
        for place in range(own.size):
            known = (own[place] == own[place]) & (marks[place] & bits == 0)
            out[place] = own[place] if known else np.float32(np.nan)
            held = np.uint16(held | np.uint16(known))
        out[gates:] = np.nan
    tile[rays:] = np.nan
    return held != 0


@jit
def _pack_bits(bits: np.ndarray, fill: int, ray: int, gate: int, tile: np.ndarray) -> tuple[bool, bool]:
    """As `_pack_values`, for flags. Also tells whether any of them is 0."""
    rays, gates = min(TILE[0], bits.shape[0] - ray), min(TILE[1], bits.shape[1] - gate)
    blank, differs, lowest = np.uint16(fill), np.uint16(0), np.uint16(0xFFFF)
    for row in range(rays):
        own, out = bits[ray + row][gate : gate + gates], tile[row]
        for place in range(own.size):
            out[place] = own[place]
            differs, lowest = np.uint16(differs | (own[place] ^ blank)), min(lowest, own[place])
        out[gates:] = blank
    tile[rays:] = blank
    return differs != 0, lowest == 0


def _corners(shape: Index) -> list[tuple[int, int]]:
    return [(ray, gate) for ray in range(0, shape[0], TILE[0]) for gate in range(0, shape[1], TILE[1])]


def pack_sweep(
    fields: dict[str, np.ndarray], marks: dict[str, np.ndarray], flags: np.ndarray
) -> Iterator[tuple[str, Index, bytes]]:
    """Name, place and bytes of each tile that holds anything.

    `fields` has the masks of further tests too, and `marks` the flags to store. `flags` mask the fields.
    """
    values_tile, flags_tile = np.empty(TILE, "<i2"), np.empty(TILE, "<u2")
    floats_tile = np.empty(TILE, "<f4")
    for ray, gate in _corners(flags.shape):
        place, window = (ray // TILE[0], gate // TILE[1]), np.s_[ray : ray + TILE[0], gate : gate + TILE[1]]
        any_kept = _pack_bits(flags, 0, ray, gate, flags_tile)[1]
        for name, values in fields.items():
            if name not in FIELDS and values.dtype == np.float32:
                mask = 0xFFFF if is_masked(name) else 0
                if (any_kept or not mask) and _pack_floats(values, flags, mask, ray, gate, floats_tile):
                    yield name, place, encode(floats_tile)
                continue
            if name not in FIELDS:
                further, tile = bulk_array(name), values[window]
                shown = flags[window] == 0 if tile.dtype.kind == "f" and is_masked(name) else True
                if (held := shown & (tile == tile) if tile.dtype.kind == "f" else tile).any():
                    padded = np.full(TILE, further.fill, further.numpy_dtype)
                    np.copyto(padded[: tile.shape[0], : tile.shape[1]], tile, where=held)
                    yield name, place, encode(padded)
                continue
            field = FIELDS[name]
            mask = 0xFFFF if field.masked else 0
            if (any_kept or not mask) and _pack_values(values, flags, mask, 1 / field.step, ray, gate, values_tile):
                yield name, place, encode(values_tile)
        for name, bits in marks.items():
            if _pack_bits(bits, BULK[name].fill, ray, gate, flags_tile)[0]:
                yield name, place, encode(flags_tile)
