"""The driver's side of writing: giving volumes their slots, and marking them finished.

The order of writes is what keeps a store sound when a run is killed. A slot is marked unfinished
before a worker touches it. After its shards come its columns, then the metadata, then `finished`.
"""

import heapq
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..storage import Folder
from ..volume import Grid
from .chunks import encode
from .contents import Contents
from .layout import BLOCK, BULK, COLUMNS, RANGE_CHUNK, SWEEPS, Stack, bulk_names, chunk_key, stack_name
from .locks import Locks, require_claim
from .metadata import NODE, write_stacks
from .packed import PackedVolume, Row, Slot, shard_keys
from .table import Columns, empty_chunk, encode_block, read_block, read_columns, site_rows

_EXTENT = ("stored_arrays", "n_sweeps", "n_rays", "n_gates")


@dataclass(slots=True)
class Occupant:
    """What a slot holds, or is about to."""

    index: int
    source: str
    version: str
    contents: Contents
    content_id: int
    finished: bool


class StackWriter:
    def __init__(self, store: Folder, stack: Stack, finished_slots: np.ndarray) -> None:
        self.store, self.stack = store, stack
        self.length = stack.sizes["time"]  # including slots that are given out but not yet in the metadata
        self.finished = set(finished_slots.tolist())
        self.free = [slot for slot in range(self.length) if slot not in self.finished]
        self.written: dict[int, Row] = {}
        self._blocks: dict[int, Columns] = {}
        columns = read_columns(
            store, stack, ("time", "source", "source_version", "content_id", "fixed_angle", "recorded_fields", *_EXTENT)
        )
        self._extents = {name: columns[name] for name in _EXTENT}
        times, ids = columns["time"].tolist(), columns["content_id"].tolist()
        measures = (
            columns["n_rays"].sum(1),
            np.bitwise_or.reduce(columns["recorded_fields"], 1),
            columns["fixed_angle"][:, 0],
        )
        contents = list(map(Contents, *(values.tolist() for values in measures)))
        self.by_time = {
            times[slot]: Occupant(
                slot, columns["source"][slot], columns["source_version"][slot], contents[slot], ids[slot], True
            )
            for slot in self.finished
        }

    def keys_in(self, slot: int) -> set[str]:
        """The shards that a finished slot had when the run began."""
        if slot >= len(self._extents["n_sweeps"]) or not self._extents["n_sweeps"][slot]:
            return set()
        return set(shard_keys({name: values[slot] for name, values in self._extents.items()}, slot))

    def reserve(self, row: Row) -> Slot:
        before = self.by_time.get(row["time"])
        if before:
            index = before.index
        elif self.free:
            index = heapq.heappop(self.free)
        else:
            index, self.length = self.length, self.length + 1
        leftovers: set[str] = set()
        if before:
            # Not knowing what an earlier volume of this run wrote, clear every array's first shard too.
            leftovers = self.keys_in(index)
            if before.source != row["source"]:
                leftovers |= {chunk_key(name, index, *[0] * len(array.shard)) for name, array in BULK.items()}
            leftovers -= shard_keys(row, index).keys()
        self.by_time[row["time"]] = Occupant(
            index, row["source"], row["source_version"], Contents.of(row), row["content_id"], False
        )
        return Slot(self.stack.path, index, tuple(sorted(leftovers)))

    def unfinish(self, slots: set[int]) -> None:
        changed = slots & self.finished
        self.finished -= changed
        for slot in slots:
            self.written.pop(slot, None)
        self.write_finished({slot // BLOCK for slot in changed})

    def write_finished(self, blocks: set[int]) -> None:
        objects: dict[str, bytes] = {}
        for block in blocks:
            marks = np.array([slot in self.finished for slot in range(block * BLOCK, (block + 1) * BLOCK)])
            objects |= encode_block(self.stack, "finished", block, marks)
        self.store.write(objects)

    def write_columns(self) -> Stack:
        """Store the rows of all written volumes, and return the stack as it must grow for them."""
        old = self.stack
        sizes, arrays = dict(old.sizes), old.arrays
        for slot, row in self.written.items():
            needed = {
                "time": slot + 1,
                "sweep": row["n_sweeps"],
                "ray": max(row["n_rays"]),
                "range": max(row["n_gates"]),
            }
            sizes = {dim: max(size, needed[dim]) for dim, size in sizes.items()}
            arrays |= row["stored_arrays"]
        new_blocks = range(-(-old.sizes["time"] // BLOCK), -(-sizes["time"] // BLOCK))
        # The blocks of one commit are kept for the next, which mostly adds to the same.
        wanted = {slot // BLOCK for slot in self.written} | set(new_blocks)
        self._blocks = {block: self._block(block, sizes["sweep"]) for block in wanted}
        for slot, row in self.written.items():
            for name, column in self._blocks[slot // BLOCK].items():
                if "sweep" in COLUMNS[name].dims:
                    column[slot % BLOCK] = COLUMNS[name].fill
                    column[slot % BLOCK, : row["n_sweeps"]] = row[name]
                else:
                    column[slot % BLOCK] = row[name]
        objects: dict[str, bytes] = {}
        for block, columns in self._blocks.items():
            for name, values in columns.items():
                objects |= encode_block(old, name, block, values)
        for name in old.lacks:
            for block in set(range(-(-old.sizes["time"] // BLOCK))) - wanted:
                objects |= encode_block(old, name, block, empty_chunk(name))
        if not old.sizes["time"]:
            objects[f"{old.path}/{chunk_key('range', 0)}"] = encode(old.grid.ranges(RANGE_CHUNK))
        self.store.write(objects)
        return Stack(old.site, old.name, old.grid, sizes, arrays)

    def _block(self, block: int, sweeps: int) -> Columns:
        names = [name for name in COLUMNS if name != "finished"]
        columns = self._blocks.get(block)
        if columns is None:
            stored = max(0, self.stack.sizes["time"] - block * BLOCK)

            def load(name: str) -> np.ndarray:
                values = read_block(self.store, self.stack, name, block).copy() if stored else empty_chunk(name)
                values[stored:] = COLUMNS[name].fill  # a killed run may have left rows beyond the end
                return values

            columns = dict(zip(names, self.store.each(load, names), strict=True))
        for name in names:
            while "sweep" in COLUMNS[name].dims and columns[name].shape[1] < max(sweeps, SWEEPS):
                columns[name] = np.concatenate([columns[name], empty_chunk(name)], axis=1)
        return columns

    def rest(self) -> None:
        self._blocks = {}


class SiteWriter:
    """Holds the lock on one site, and all that the run changes there."""

    def __init__(self, store: Folder, site: str, locks: Locks) -> None:
        self.store, self.site, self.locks = store, site, locks
        left_untidy = locks.acquire(site)
        self.untidy = True  # until shown otherwise, in case this is cut short
        self.stacks = {rows.stack.grid: StackWriter(store, rows.stack, rows.slots) for rows in site_rows(store, site)}
        if left_untidy:
            self._clear_up()
        self.untidy = False

    def _clear_up(self) -> None:
        """Delete all that no finished volume owns, which plain Zarr readers could take for data."""
        known = {writer.stack.name: writer for writer in self.stacks.values()}
        site = self.store / self.site
        for writer in known.values():
            writer.write_finished(set(range(-(-writer.length // BLOCK))))
        for name in site.names():
            if name.startswith(f".{NODE}"):
                site.delete([name])
            elif name != NODE and not name.startswith("."):
                self._clear_stack(site / name, known.get(name))
        if known:
            write_stacks(self.store, self.site, [writer.stack for writer in known.values()], known)

    @staticmethod
    def _clear_stack(folder: Folder, writer: StackWriter | None) -> None:
        owned = {key for slot in writer.finished for key in writer.keys_in(slot)} if writer else set()
        arrays = {*bulk_names(writer.stack.arrays), *COLUMNS, "range"} if writer else set()
        if writer is None:
            folder.delete([NODE])
        for array in {*BULK, *COLUMNS, "range"} & set(folder.names()):
            keys = [f"{array}/{name}" for name in (folder / array).names()]
            folder.delete(
                key
                for key in keys
                if array not in arrays or key.endswith(".tmp") or (array in BULK and "/c." in key and key not in owned)
            )

    def _stack(self, grid: Grid) -> StackWriter:
        if grid not in self.stacks:
            name = stack_name(grid, [writer.stack.name for writer in self.stacks.values()])
            self.stacks[grid] = StackWriter(self.store, Stack(self.site, name, grid), np.array([], int))
        return self.stacks[grid]

    def occupants(self, volume: PackedVolume) -> dict[Grid, Occupant]:
        """What this volume would replace: its own slots, and other parts of what is in them."""
        there = {grid: o for grid, writer in self.stacks.items() if (o := writer.by_time.get(volume.row["time"]))}
        ids = {o.content_id for grid, o in there.items() if any(part.grid.is_like(grid) for part in volume.parts)}
        return {grid: o for grid, o in there.items() if o.content_id in ids or o.source == volume.row["source"]}

    def reserve(self, volume: PackedVolume) -> list[Slot]:
        """Slots for the volume's parts. What they held is marked unfinished on return."""
        grids = [part.grid for part in volume.parts]
        for grid, occupant in self.occupants(volume).items():
            self.stacks[grid].unfinish({occupant.index})
            if grid not in grids:
                del self.stacks[grid].by_time[volume.row["time"]]
                self.untidy = True
        return [self._stack(part.grid).reserve(part.row) for part in volume.parts]

    def remove(self, time: datetime, content_id: int) -> None:
        seconds = np.datetime64(time, "s").astype(np.int64).item()
        for writer in self.stacks.values():
            if (occupant := writer.by_time.get(seconds)) and occupant.content_id == content_id:
                writer.unfinish({occupant.index})
                del writer.by_time[seconds]
                (self.store / writer.stack.path).delete(writer.keys_in(occupant.index))

    def mark_written(self, volume: PackedVolume) -> None:
        for part in volume.parts:
            writer = self.stacks[part.grid]
            occupant = writer.by_time[part.row["time"]]
            occupant.finished = True
            writer.written[occupant.index] = part.row

    def commit(self) -> None:
        """Make the written volumes part of the store. Safe to repeat if cut short."""
        changed = [writer for writer in self.stacks.values() if writer.written]
        for writer in self.stacks.values():
            if not writer.written:
                writer.rest()
        if not changed:
            return
        require_claim(self.store, self.site, self.locks.run)
        grown = {writer.stack.grid: writer.write_columns() for writer in changed}
        stacks = [grown.get(grid, writer.stack) for grid, writer in self.stacks.items()]
        if resized := [stack.name for stack in stacks if stack != self.stacks[stack.grid].stack]:
            write_stacks(self.store, self.site, [stack for stack in stacks if stack.sizes["time"]], resized)
        for writer in changed:
            writer.stack = grown[writer.stack.grid]
            writer.finished |= writer.written.keys()
            writer.write_finished({slot // BLOCK for slot in writer.written})
            writer.written = {}

    @property
    def needs_clearing_up(self) -> bool:
        """Whether shards may lie about that no finished volume owns."""
        return self.untidy or any(
            writer.written or any(not occupant.finished for occupant in writer.by_time.values())
            for writer in self.stacks.values()
        )
