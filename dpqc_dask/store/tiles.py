"""Masking, packing and compressing the fields of a sweep, tile by tile."""

from collections.abc import Iterator

import numpy as np

from ..model.compiled import jit
from ..model.fields import FIELDS, is_masked
from ..steps.gates import end_without
from .chunks import Index, encode
from .layout import BULK, MISSING, TILE, bulk_array


@jit
def _pack_ray(values: np.ndarray, flags: np.ndarray, mask: np.uint16, scale: np.float32, out: np.ndarray) -> bool:
    # Written without calls or branches, so that it compiles to vector instructions.
    top, missing, held = np.float32(32767), np.float32(MISSING), np.uint16(0)
    for gate in range(values.size):
        scaled = values[gate] * scale
        known = (scaled == scaled) & (flags[gate] & mask == 0)
        scaled = top if scaled > top else scaled
        scaled = -top if scaled < -top else scaled
        out[gate] = np.int32(np.rint(scaled if known else missing))
        held = np.uint16(held | np.uint16(known))
    return held != 0


@jit
def _pack_values(
    values: np.ndarray, flags: np.ndarray, mask: int, scale: float, ray: int, gate: int, ends: np.ndarray,
    tile: np.ndarray,
) -> bool:  # fmt: skip
    """Fill each row of the tile whose corner is at that ray and gate up to its end; True if it holds any value."""
    held = False
    for row in range(ends.size):
        if ends[row]:
            span = slice(gate, gate + ends[row])
            held |= _pack_ray(
                values[ray + row][span], flags[ray + row][span], np.uint16(mask), np.float32(scale), tile[row]
            )
    return held


@jit
def _kept_ends(flags: np.ndarray, ray: int, gate: int, ends: np.ndarray) -> bool:
    """For each row of a tile, a place behind its last kept gate; True if there is any.

    It is rounded up, so that the packing needs only vector instructions.
    """
    gates, found = min(TILE[1], flags.shape[1] - gate), False
    for row in range(ends.size):
        end = end_without(flags[ray + row][gate : gate + gates], 0xFFFF)
        ends[row], found = min((end + 63) // 64 * 64, gates), found or bool(end)
    return found


@jit
def _pack_floats(values: np.ndarray, flags: np.ndarray, mask: int, ray: int, gate: int, tile: np.ndarray) -> bool:
    """Fill the whole tile from a further field; True if it holds any value."""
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
def _pack_bits(bits: np.ndarray, fill: int, ray: int, gate: int, tile: np.ndarray) -> bool:
    """The same for flags."""
    rays, gates = min(TILE[0], bits.shape[0] - ray), min(TILE[1], bits.shape[1] - gate)
    blank, differs = np.uint16(fill), np.uint16(0)
    for row in range(rays):
        own, out = bits[ray + row][gate : gate + gates], tile[row]
        for place in range(own.size):
            out[place] = own[place]
            differs = np.uint16(differs | (own[place] ^ blank))
        out[gates:] = blank
    tile[rays:] = blank
    return differs != 0


def _corners(shape: Index) -> list[tuple[int, int]]:
    return [(ray, gate) for ray in range(0, shape[0], TILE[0]) for gate in range(0, shape[1], TILE[1])]


def pack_sweep(
    fields: dict[str, np.ndarray], marks: dict[str, np.ndarray], flags: np.ndarray
) -> Iterator[tuple[str, Index, bytes]]:
    """Name, place and bytes of each tile that holds anything.

    `fields` has the masks of further tests too, and `marks` the flags to store. `flags` mask the fields.
    """
    masked_tile, unmasked_tile, flags_tile = np.empty(TILE, "<i2"), np.empty(TILE, "<i2"), np.empty(TILE, "<u2")
    floats_tile = np.empty(TILE, "<f4")
    for ray, gate in _corners(flags.shape):
        place, window = (ray // TILE[0], gate // TILE[1]), np.s_[ray : ray + TILE[0], gate : gate + TILE[1]]
        rays, gates = flags[window].shape
        kept_ends, all_ends = np.empty(rays, np.int64), np.full(rays, gates)
        if any_kept := _kept_ends(flags, ray, gate, kept_ends):
            masked_tile.fill(MISSING)  # once, since all masked fields fill the same places
        unmasked_tile[rays:] = unmasked_tile[:, gates:] = MISSING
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
            mask, ends, tile = (0xFFFF, kept_ends, masked_tile) if field.masked else (0, all_ends, unmasked_tile)
            if (any_kept or not mask) and _pack_values(values, flags, mask, 1 / field.step, ray, gate, ends, tile):
                yield name, place, encode(tile)
        for name, bits in marks.items():
            if _pack_bits(bits, BULK[name].fill, ray, gate, flags_tile):
                yield name, place, encode(flags_tile)
