"""The slots and tables of one stack, as the run that holds its site's lock changes them."""

import heapq
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .chunks import encode, shard_fault
from .contents import Contents
from .fence import Fence
from .layout import BLOCK, BULK, COLUMNS, RANGE_CHUNK, SWEEPS, Stack, bulk_array, chunk_key
from .packed_volume import EXTENT, Row, shard_keys
from .table import Columns, empty_chunk, encode_block, growth_mark, read_block, read_columns

_KNOWN = ("time", "source", "source_version", "content_id", "fixed_angle", "recorded_fields", "edited")
_ROW = [name for name in COLUMNS if name != "finished"]


@dataclass(slots=True)
class Occupant:
    """What a slot holds, or is about to."""

    index: int
    source: str
    version: str
    contents: Contents
    content_id: int
    finished: bool
    held: bool = False  # unfinished for damage: it waits for the same volume, and may be its only copy
    edited: bool = False


def range_object(stack: Stack) -> dict[str, bytes]:
    return {f"{stack.path}/{chunk_key('range', 0)}": encode(stack.grid.ranges(RANGE_CHUNK))}


class StackWriter:
    def __init__(
        self, fence: Fence, stack: Stack, finished_slots: Iterable[int], *, ended_untidily: bool = False
    ) -> None:
        self.fence, self.store, self.stack = fence, fence.store, stack
        self.length = stack.sizes["time"]  # including slots that are given out but not yet in the metadata
        self.finished = set(finished_slots)
        self.written: dict[int, Row | None] = {}  # None clears the row
        self._blocks: dict[int, Columns] = {}
        self._unsaved: set[tuple[str, int]] = set()
        self._extents = read_columns(self.store, stack, EXTENT)
        damage = read_columns(self.store, stack, ["damage"])["damage"]
        used = np.flatnonzero((self._extents["n_sweeps"] > 0) | (damage != ""))
        unfinished = {slot for slot in used.tolist() if slot not in self.finished}
        # Only a run that was cut short explains a row that is not finished. Any other is evidence of damage.
        self.held = {slot for slot in unfinished if damage[slot] or not ended_untidily}
        self.stale = unfinished - self.held
        self.free = [slot for slot in range(self.length) if slot not in self.finished and slot not in self.held]
        self._at_start = stack, np.array(sorted(self.finished), int), set(self.held)

    @cached_property
    def by_time(self) -> dict[int, Occupant]:
        """Read when the first volume needs a slot, so that a rerun with nothing to do need not hold them."""
        stack, finished, held = self._at_start
        columns = read_columns(self.store, stack, _KNOWN)
        times, ids = columns["time"].tolist(), columns["content_id"].tolist()
        measures = (
            self._extents["n_rays"].sum(1),
            np.bitwise_or.reduce(columns["recorded_fields"], 1),
            columns["fixed_angle"][:, 0],
        )
        contents = list(map(Contents, *(values.tolist() for values in measures)))
        return {
            times[slot]: Occupant(
                slot, columns["source"][slot], columns["source_version"][slot], contents[slot], ids[slot],
                slot not in held, slot in held, bool(columns["edited"][slot]),
            )
            for slot in (*held, *finished.tolist())
        }  # fmt: skip

    @property
    def has_unfinished(self) -> bool:
        """Slots that this run gave out and has not filled."""
        occupants = self.__dict__.get("by_time", {}).values()
        return any(not (occupant.finished or occupant.held) for occupant in occupants)

    def keys_in(self, slot: int) -> set[str]:
        """The shards that a slot may hold: those of its row when the run began, and every array's first."""
        keys = {chunk_key(name, slot, *[0] * len(bulk_array(name).shard)) for name in (*BULK, *self.stack.further)}
        return keys | self.owned_keys(slot)

    def owned_keys(self, slot: int) -> set[str]:
        if slot >= len(self._extents["n_sweeps"]) or not self._extents["n_sweeps"][slot]:
            return set()
        return set(shard_keys({name: values[slot] for name, values in self._extents.items()}, slot))

    def row(self, slot: int) -> Row:
        """As it is stored. This reads all of its block, and so fails on damage before anything is changed."""
        columns, place = self._block(slot // BLOCK, self.stack.sizes["sweep"]), slot % BLOCK
        sweeps = columns["n_sweeps"][place]
        return {
            name: values[place, :sweeps].copy()
            if "sweep" in COLUMNS[name].dims
            else values[place : place + 1].tolist()[0]
            for name, values in columns.items()
        }

    def has_shards(self, slot: int, row: Row) -> bool:
        folder, keys = self.store / self.stack.path, shard_keys(row, slot)
        return bool(keys) and not any(shard_fault(folder, key, row["content_id"], quick=True) for key in keys)

    def take_slot(self, row: Row) -> int:
        if before := self.by_time.get(row["time"]):
            index = before.index
        elif self.free:
            index = heapq.heappop(self.free)
        else:
            index, self.length = self.length, self.length + 1
        self.by_time[row["time"]] = Occupant(
            index, row["source"], row["source_version"], Contents.of(row), row["content_id"], False
        )
        return index

    def unfinish(self, slots: Collection[int]) -> dict[str, bytes]:
        """The objects that say so."""
        changed = self.finished.intersection(slots)
        self.finished -= changed
        for slot in slots:
            self.written.pop(slot, None)
        return self.finished_objects({slot // BLOCK for slot in changed})

    def finished_objects(self, blocks: Iterable[int] | None = None) -> dict[str, bytes]:
        objects: dict[str, bytes] = {}
        for block in self.stack.blocks if blocks is None else blocks:
            marks = np.array([slot in self.finished for slot in range(block * BLOCK, (block + 1) * BLOCK)])
            objects |= encode_block(self.stack, "finished", block, marks)
        return objects

    def column_objects(self) -> tuple[dict[str, bytes], Stack]:
        """The chunks that the written rows change, and the stack as it must grow for them."""
        old = self.stack
        sizes, arrays, further = dict(old.sizes), old.arrays, dict(old.further)
        for slot, row in self.written.items():
            if row:
                needed = slot + 1, row["n_sweeps"], max(row["n_rays"], default=0), max(row["n_gates"], default=0)
                sizes = {dim: max(size, int(least)) for (dim, size), least in zip(sizes.items(), needed, strict=True)}
                arrays |= row["stored_arrays"]
                further |= {
                    name: row["further_attrs"][name] for name in row["further_arrays"].split() if "further_attrs" in row
                }
        grown = Stack(old.site, old.name, old.grid, sizes, arrays, further=further)
        new_blocks = set(grown.blocks) - set(old.blocks)
        # The blocks of one commit are kept for the next, which mostly adds to the same.
        wanted = {slot // BLOCK for slot in self.written if slot < sizes["time"]} | new_blocks
        self._blocks = {block: self._block(block, sizes["sweep"]) for block in wanted}
        for block, columns in self._blocks.items():
            rows = [(slot % BLOCK, row) for slot, row in self.written.items() if slot // BLOCK == block]
            places = [place for place, _ in rows]
            for name, column in columns.items():
                # Noted before it changes, or a repeat after an interrupt would take the new values for the stored.
                was_saved = (name, block) not in self._unsaved
                self._unsaved.add((name, block))
                before, column[places] = column[places], COLUMNS[name].fill
                for place, row in rows:
                    if row:
                        column[(place, slice(row["n_sweeps"])) if "sweep" in COLUMNS[name].dims else place] = row[name]
                same = np.array_equal(before, column[places], equal_nan=column.dtype.kind == "f")
                if was_saved and same and block not in new_blocks and name not in old.lacks and sizes == old.sizes:
                    self._unsaved.remove((name, block))
        objects = {growth_mark(old, block): b"" for block in new_blocks}
        objects |= {} if old.sizes["time"] else range_object(old)
        for name, block in self._unsaved:
            objects |= encode_block(old, name, block, self._blocks[block][name])
        for name in old.lacks:
            for block in set(old.blocks) - wanted:
                objects |= encode_block(old, name, block, empty_chunk(name))
        return objects, grown

    def settle(self, grown: Stack) -> dict[str, bytes]:
        """Once the columns and metadata are durable: the objects that finish the written volumes."""
        self.stack, self._unsaved = grown, set()
        self.finished |= {slot for slot, row in self.written.items() if row and not row["damage"]}
        self.held -= self.written.keys()
        return self.finished_objects({slot // BLOCK for slot, row in self.written.items() if row})

    def _block(self, block: int, sweeps: int) -> Columns:
        if block not in self._blocks:
            stored = max(0, self.stack.sizes["time"] - block * BLOCK)

            def load(name: str) -> np.ndarray:
                values = read_block(self.store, self.stack, name, block).copy() if stored else empty_chunk(name)
                values[stored:] = COLUMNS[name].fill  # a killed run may have left rows beyond the end
                return values

            self._blocks[block] = dict(zip(_ROW, self.store.each(load, _ROW), strict=True))
        columns = self._blocks[block]
        for name in _ROW:
            while "sweep" in COLUMNS[name].dims and columns[name].shape[1] < max(sweeps, SWEEPS):
                columns[name] = np.concatenate([columns[name], empty_chunk(name)], axis=1)
        return columns

    def rest(self) -> None:
        self._blocks = {}
