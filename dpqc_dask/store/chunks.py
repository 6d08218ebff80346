"""Zarr chunks and shards as bytes.

zarr-python would compress the padding too and costs a millisecond per chunk; the tests check that
it reads what this writes.
"""

import math
import threading
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import google_crc32c
import numpy as np
import zstandard
from numcodecs import VLenUTF8

from ..files.storage import Folder
from ..model.errors import DamageError, StoreError
from .layout import Array, bulk_array

Index = tuple[int, ...]
Tiles = Mapping[Index, bytes]  # encoded inner chunks, by their place in the volume
ABSENT = np.iinfo(np.uint64).max
_ID_BYTES = 8


class _Zstd(threading.local):
    """A context for each thread. numcodecs makes one for each chunk, and takes a third longer."""

    def __init__(self) -> None:
        self.compress = zstandard.ZstdCompressor(level=1).compress
        self.decompress = zstandard.ZstdDecompressor().decompress


_zstd = _Zstd()


def _with_checksum(data: bytes) -> bytes:
    return data + google_crc32c.value(data).to_bytes(4, "little")


def _verified(data: bytes, key: str) -> bytes:
    if len(data) < 4 or google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise DamageError(key, "it is damaged" if data else "it is empty or cut short")
    return data[:-4]


def encode(values: np.ndarray) -> bytes:
    plain: Any = VLenUTF8().encode(values.ravel()) if values.dtype == object else np.ascontiguousarray(values)
    return _with_checksum(_zstd.compress(plain))


def decode(data: bytes, array: Array, shape: Index, key: str) -> np.ndarray:
    plain = _zstd.decompress(_verified(data, key))
    if array.dtype == "string":
        # Most volumes share their settings, which would otherwise fill the memory.
        shared: dict[str, str] = {}
        texts = VLenUTF8().decode(plain).tolist()
        return np.fromiter(map(shared.setdefault, texts, texts), object, len(texts))
    return np.frombuffer(plain, array.numpy_dtype).reshape(shape)


def tiles_per_shard(array: Array) -> Index:
    return tuple(shard // tile for shard, tile in zip(array.shard, array.tile, strict=True))


def head_bytes(array: Array) -> int:
    """Of a shard: its index with a checksum, and the volume's ID."""
    return 16 * math.prod(tiles_per_shard(array)) + 4 + _ID_BYTES


def shard_id(stack: Folder, key: str) -> int | None:
    end = head_bytes(bulk_array(key.partition("/")[0]))
    head = stack.read(key, 0, end) if stack.size(key) else None
    return int.from_bytes(head[-_ID_BYTES:], "little", signed=True) if head and len(head) == end else None


def shard_fault(stack: Folder, key: str, content_id: int | None, *, quick: bool = False) -> str | None:
    """Every byte of a shard lies under a checksum or is the ID. `quick` reads its head alone."""
    end = head_bytes(bulk_array(key.partition("/")[0]))
    size = stack.size(key) if quick else None
    data = stack.read(key, 0, end) if size else None if quick else stack.read(key)
    size = size if quick or data is None else len(data)
    if not (size and data):
        return "is missing" if size is None else "is empty"
    if size < end:
        return "is cut short"
    try:
        entries = np.frombuffer(_verified(data[: end - _ID_BYTES], key), "<u8").reshape(-1, 2)
        entries = entries[entries[:, 0] != ABSENT].tolist()
        if size != (whole := end + sum(length for _, length in entries)):
            return "is cut short" if size < whole else "is too long"
        if content_id not in (None, int.from_bytes(data[end - _ID_BYTES : end], "little", signed=True)):
            return "belongs to another result"
        for start, length in () if quick else entries:
            _verified(data[start : start + length], key)
    except DamageError:
        return "is damaged"
    return None


def shard_cells(array: Array, extent: Index) -> Iterator[Index]:
    """The shards of a volume with that many sweeps, rays and gates: one, unless it is huge."""
    return product(*(range(-(-size // shard)) for size, shard in zip(extent, array.shard, strict=False)))


def build_shard(array: Array, cell: Index, tiles: Tiles, content_id: int) -> bytes:
    """The index, the volume's ID in bytes that Zarr ignores, then the chunks in sweep order."""
    counts = tiles_per_shard(array)
    index = np.full((*counts, 2), ABSENT, "<u8")
    at = index.nbytes + 4 + _ID_BYTES
    pieces = []
    for place, data in sorted(tiles.items()):
        outer, inner = zip(*map(divmod, place, counts), strict=True)
        if outer == cell:
            index[inner] = at, len(data)
            at += len(data)
            pieces.append(data)
    return b"".join([_with_checksum(index.tobytes()), content_id.to_bytes(_ID_BYTES, "little", signed=True), *pieces])


def read_index(stack: Folder, array: Array, key: str, content_id: int) -> np.ndarray:
    """The start and size of each tile of a shard, which must belong to that result."""
    head, label = stack.read(key, 0, size := head_bytes(array)), f"{stack}/{key}"
    if head is not None and len(head) < size:
        raise DamageError(label, "it is empty or cut short")
    if head is None or int.from_bytes(head[-_ID_BYTES:], "little", signed=True) != content_id:
        raise StoreError(
            f"{label} is missing or belongs to another result. If a run has replaced the volume since "
            "the store was opened, open it again; otherwise run dpqc verify --repair"
        )
    return np.frombuffer(_verified(head[:-_ID_BYTES], label), "<u8").reshape(*tiles_per_shard(array), 2)
