"""The inner chunks of a stored volume: whole sweeps, or only those that hold the wanted gates."""

from collections import defaultdict
from functools import cache

import numpy as np

from ..files.storage import Folder
from ..model import scratch
from ..model.errors import DamageError
from .chunks import ABSENT, Index, decode, read_index, tiles_per_shard
from .layout import TILE, bulk_array, chunk_key


def no_tiles(rays: int, gates: int) -> np.ndarray:
    """A mark for each tile of a sweep of this size, none of them set."""
    return np.zeros((-(-rays // TILE[0]), -(-gates // TILE[1])), bool)


def _places(sweep: int, wanted: np.ndarray) -> list[Index]:
    return [(sweep, row, column) for row, marks in enumerate(wanted.tolist()) for column, on in enumerate(marks) if on]


@cache
def _shard_counts(name: str) -> Index:
    return tiles_per_shard(bulk_array(name))


class TileReader:
    """Reads one volume of one stack, and keeps the index of each shard that it has touched."""

    def __init__(self, stack: Folder, slot: int, content_id: int) -> None:
        self.stack, self.slot, self.content_id = stack, slot, content_id
        self._indexes: dict[str, np.ndarray] = {}
        self._ray_tiles: dict[tuple[str, Index], np.ndarray] = {}
        self._read_again: set[str] = set()  # shards whose tiles were fetched by an index from an earlier read

    def sweep(self, name: str, sweep: int, shape: Index, stored: dict[Index, bytes] | None = None) -> np.ndarray:
        """The packed values of a sweep of (rays,) or (rays, gates). `stored` gets its tiles as they are stored."""
        if len(shape) == 1:
            return self.rays(name, sweep, *shape)
        return self.gates(name, sweep, shape, ~no_tiles(*shape), stored)

    def confirm(self) -> None:
        """Refuse if a run has replaced a shard since its index was read. Its new tiles could pass for the old."""
        keys = list(self._read_again)
        self._read_again.difference_update(keys)
        self.stack.each(self._read_index, keys)

    def rays(self, name: str, sweep: int, count: int) -> np.ndarray:
        """An array with a value for each ray. One tile holds many sweeps, so it is decoded once."""
        array = bulk_array(name)
        (outer, inner), pieces = divmod(sweep, array.tile[0]), []
        for place in ((outer, part) for part in range(-(-count // array.tile[1]))):
            if (name, place) not in self._ray_tiles:
                found = self._tiles(name, [place]).get(place)
                self._ray_tiles[name, place] = np.full(array.tile, array.fill, array.dtype) if found is None else found
            pieces.append(self._ray_tiles[name, place][inner])
        return np.concatenate(pieces)[:count]

    def gates(
        self, name: str, sweep: int, shape: Index, wanted: np.ndarray, stored: dict[Index, bytes] | None = None
    ) -> np.ndarray:
        """The packed values of a sweep, up to its last wanted tile. Tiles that are not wanted hold anything."""
        array, places = bulk_array(name), _places(sweep, wanted)
        width = min(shape[1], TILE[1] * max((place[2] + 1 for place in places), default=0))
        values, found = scratch.empty((shape[0], width), array.numpy_dtype), self._tiles(name, places, stored)
        for place in places:
            ray, gate = place[1] * TILE[0], place[2] * TILE[1]
            target = values[ray : ray + TILE[0], gate : gate + TILE[1]]
            target[...] = found[place][0, : target.shape[0], : target.shape[1]] if place in found else array.fill
        return values

    def holds_any(self, name: str, sweep: int, wanted: np.ndarray) -> bool:
        """Whether any of these tiles is stored. Empty ones are not."""
        return bool(self._runs(name, _places(sweep, wanted)))

    def _runs(self, name: str, places: list[Index]) -> list[tuple[str, list[tuple[int, int, Index]]]]:
        """The stored tiles as start, size and place, in runs of neighbours that one request can fetch."""
        counts = _shard_counts(name)
        by_shard = defaultdict(list)
        for place in places:
            cell, inner = zip(*map(divmod, place, counts), strict=True)
            key = chunk_key(name, self.slot, *cell)
            start, size = self._index(key)[inner].tolist()
            if start != ABSENT:
                by_shard[key].append((start, size, place))
        runs: list[tuple[str, list[tuple[int, int, Index]]]] = []
        for key, entries in by_shard.items():
            end = None
            for entry in sorted(entries):
                if entry[0] != end:
                    runs.append((key, []))
                runs[-1][1].append(entry)
                end = entry[0] + entry[1]
        return runs

    def _tiles(
        self, name: str, places: list[Index], stored: dict[Index, bytes] | None = None
    ) -> dict[Index, np.ndarray]:
        indexed = set(self._indexes)
        array, runs, tiles = bulk_array(name), self._runs(name, places), {}
        fetched = self.stack.each(lambda run: self.stack.read(run[0], run[1][0][0], sum(run[1][-1][:2])), runs)
        self._read_again.update(indexed.intersection(key for key, _ in runs))
        for (key, entries), data in zip(runs, fetched, strict=True):
            for start, size, place in entries:
                own = (data or b"")[start - entries[0][0] : start - entries[0][0] + size]
                if stored is not None:
                    stored[place[1:]] = own
                try:
                    tiles[place] = decode(own, array, array.tile, f"{self.stack}/{key}")
                except DamageError:
                    self._read_index(key)  # which says so if the shard is sound, and has only been replaced
                    raise
        return tiles

    def _index(self, key: str) -> np.ndarray:
        if key not in self._indexes:
            self._indexes[key] = self._read_index(key)
        return self._indexes[key]

    def _read_index(self, key: str) -> np.ndarray:
        return read_index(self.stack, bulk_array(key.partition("/")[0]), key, self.content_id)


def read_sweep(stack: Folder, name: str, slot: int, content_id: int, sweep: int, shape: Index) -> np.ndarray:
    return TileReader(stack, slot, content_id).sweep(name, sweep, shape)
