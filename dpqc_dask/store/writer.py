"""The driver's side of writing: giving volumes their slots, finishing them, and restoring what was not.

The order of writes keeps a store sound when a run is killed or the power fails, and each step is durable
before the next. A volume that is to be replaced gets an undo record and is marked unfinished. Its worker backs
up the old shards and writes the new. Then come the columns, the metadata and `finished`; last the record goes.
"""

from collections.abc import Iterable

from ..files.storage import Folder
from ..model.volume import Grid
from .fence import Fence
from .layout import COLUMNS, NO_TIME, Stack, stack_name
from .locks import Locks
from .metadata import NODE, write_stacks
from .packed_volume import PackedVolume, Slot, shard_keys
from .stack_writer import Occupant, StackWriter, range_object
from .table import growth_folder, site_rows
from .undo import Undo, damaged_folder, encoded_records, new_record_name, read_undos, undo_folder


class SiteWriter:
    """Holds the lock on one site, and all that the run changes there."""

    def __init__(self, store: Folder, site: str, locks: Locks) -> None:
        self.store, self.site, self.fence = store, site, Fence(store, site, locks.run)
        locks.acquire(site)
        untidy = site in locks.untidy
        self.stacks = self._read_stacks(untidy)
        self.undos: dict[int, Undo] = {}  # by time, of the volumes that are being replaced
        self._hiding: dict[Grid, set[int]] = {}
        self._unsaved_undos: list[Undo] = []
        self._obsolete: list[str] = []  # shards that go once the next commit is done
        self._open_commits = 0  # stays raised by one that is cut short, whose repeat may not tidy up all
        undos = read_undos(store, site)
        if [undo for undo in undos if self._restore(undo)]:
            self.commit()
            self.stacks = self._read_stacks(untidy)
        self._discard(undos)
        if untidy:
            self._clear_up()
        ranges = {key: data for writer in self.stacks.values() for key, data in range_object(writer.stack).items()}
        stored = dict(zip(ranges, store.each(store.read, ranges), strict=True))
        self.fence.write({key: data for key, data in ranges.items() if stored[key] != data})
        locks.untidy.discard(site)

    def _read_stacks(self, untidy: bool) -> dict[Grid, StackWriter]:
        return {
            rows.stack.grid: StackWriter(self.fence, rows.stack, rows.slots.tolist(), ended_untidily=untidy)
            for rows in site_rows(self.store, self.site)
        }

    def _restore(self, undo: Undo) -> bool:
        """Bring a volume back at the next commit, unless its replacement was finished."""
        by_name = {writer.stack.name: writer for writer in self.stacks.values()}
        places = [(by_name[name], slot, row) for name, slot, row in undo.places if name in by_name]
        successors = filter(None, (writer.by_time.get(undo.row["time"]) for writer in self.stacks.values()))
        if (
            len(places) < len(undo.places)
            or any(slot in writer.finished for writer, slot, _ in places)
            or any(other.finished and other.source == undo.row["source"] for other in successors)
        ):
            return False
        for writer, _, _ in places:  # one part of the replacement may be marked as finished
            self.fence.write(writer.finished_objects())
        self.fence.move({kept: key for key, kept in undo.backups().items()})
        for writer, slot, row in places:
            self.fence.delete(f"{writer.stack.path}/{key}" for key in writer.keys_in(slot) - set(shard_keys(row, slot)))
            if not (row["damage"] or writer.has_shards(slot, row)):
                row["damage"] = "its replacement was cut short, and its earlier shards are not all there"
            writer.written[slot] = row
        return True

    def _discard(self, undos: list[Undo]) -> None:
        """These records, and then all backups that have none. A damaged record keeps its own."""
        self.fence.delete(undo.key for undo in undos)
        folder = undo_folder(self.site)
        names = set((self.store / folder).names())
        self.fence.delete(f"{folder}/{name}" for name in names if f"{name.partition('.')[0]}.json" not in names)

    def _clear_up(self) -> None:
        """Delete all that no finished or damaged volume owns, which plain Zarr readers could take for data."""
        known = {writer.stack.name: writer for writer in self.stacks.values()}
        for writer in known.values():
            self.fence.write(writer.finished_objects())
            for slot in writer.stale:
                whole = (row := writer.row(slot))["time"] != NO_TIME and writer.has_shards(slot, row)
                writer.written[slot] = row | {"damage": "a run was cut short before finishing it"} if whole else None
        if any(writer.stale for writer in known.values()):
            self.commit()
            self.stacks = self._read_stacks(untidy=False)
            known = {writer.stack.name: writer for writer in self.stacks.values()}
        self.fence.delete(
            f"{growth_folder(self.site)}/{name}" for name in (self.store / growth_folder(self.site)).names()
        )
        for name in (self.store / self.site).names():
            if name.startswith(f".{NODE}"):
                self.fence.delete([f"{self.site}/{name}"])
            elif name != NODE and not name.startswith("."):
                self._clear_stack(f"{self.site}/{name}", known.get(name))
        if known:
            write_stacks(self.fence, [writer.stack for writer in known.values()], known)

    def _clear_stack(self, path: str, writer: StackWriter | None) -> None:
        owned = {key for slot in writer.finished for key in writer.owned_keys(slot)} if writer else set()
        held = {str(slot) for slot in writer.held} if writer else set()
        arrays = {*writer.stack.array_names, *writer.stack.columns, "range"} if writer else set()
        folder, strays = self.store / path, [] if writer else [NODE]
        for array in (name for name in folder.names() if name != NODE and not name.startswith(".")):
            for name in (folder / array).names():
                unowned = array not in (*COLUMNS, "range") and name.startswith("c.") and name.split(".")[1] not in held
                if array not in arrays or name.endswith(".tmp") or (unowned and f"{array}/{name}" not in owned):
                    strays.append(f"{array}/{name}")
        self.fence.delete(f"{path}/{key}" for key in strays)
        folder.prune()

    def _stack(self, grid: Grid) -> StackWriter:
        if grid not in self.stacks:
            name = stack_name(grid, [writer.stack.name for writer in self.stacks.values()])
            self.stacks[grid] = StackWriter(self.fence, Stack(self.site, name, grid), ())
        return self.stacks[grid]

    def occupants(self, volume: PackedVolume) -> dict[Grid, Occupant]:
        """What this volume would replace: its own slots, and other parts of what is in them."""
        there = {grid: o for grid, writer in self.stacks.items() if (o := writer.by_time.get(volume.row["time"]))}
        ids = {o.content_id for grid, o in there.items() if any(part.grid.is_like(grid) for part in volume.parts)}
        return {grid: o for grid, o in there.items() if o.content_id in ids or o.source == volume.row["source"]}

    def reserve(self, volume: PackedVolume) -> list[Slot]:
        """Slots for the volume's parts. No worker may write to them before `make_way`."""
        time, occupants = volume.row["time"], self.occupants(volume)
        places = [
            (writer.stack.name, occupant.index, writer.row(occupant.index))
            for grid, occupant in occupants.items()
            if occupant.index in (writer := self.stacks[grid]).finished or occupant.held
        ]
        if places and time not in self.undos:
            record = self._unsaved_undos[0].record if self._unsaved_undos else new_record_name()
            self.undos[time] = Undo(self.site, record, places)
            self._unsaved_undos.append(self.undos[time])
        backups = self.undos[time].backups() if time in self.undos else {}
        grids, leftovers = [part.grid for part in volume.parts], {}
        for grid, occupant in occupants.items():
            writer = self.stacks[grid]
            self._hiding.setdefault(grid, set()).add(occupant.index)
            keys = {f"{writer.stack.path}/{key}" for key in writer.keys_in(occupant.index)}
            if grid in grids:
                # Where the row says what the slot holds, its backups account for all.
                leftovers[grid] = keys - backups.keys() if occupant.index not in writer.finished else set()
            else:
                del writer.by_time[time]
        slots = []
        for part in volume.parts:
            writer = self._stack(part.grid)
            index, path = writer.take_slot(part.row), writer.stack.path
            own = {f"{path}/{key}" for key in shard_keys(part.row, index)}
            kept = {key: backup for key, backup in backups.items() if key.startswith(f"{path}/")}
            slots.append(Slot(path, index, tuple(sorted(leftovers.get(part.grid, own) - own)), kept))
        return slots

    def make_way(self) -> None:
        """Mark unfinished what the reserved slots held, once it can be restored."""
        self.fence.write(encoded_records(self._unsaved_undos), new=True)
        self._unsaved_undos = []
        self._hide(self._hiding)
        self._hiding = {}

    def _hide(self, slots: dict[Grid, set[int]]) -> None:
        self.fence.write({key: data for grid in slots for key, data in self.stacks[grid].unfinish(slots[grid]).items()})

    def mark_written(self, volume: PackedVolume) -> None:
        for part in volume.parts:
            writer = self.stacks[part.grid]
            occupant = writer.by_time[part.row["time"]]
            occupant.finished = True
            writer.written[occupant.index] = part.row
        if undo := self.undos.get(volume.row["time"]):
            for writer in self.stacks.values():  # its parts on grids that the new result does not have
                for name, slot, _ in undo.places:
                    if name == writer.stack.name and volume.row["time"] not in writer.by_time:
                        self._vacate(writer, slot)

    def _vacate(self, writer: StackWriter, slot: int) -> None:
        writer.written[slot] = None
        self._obsolete += [f"{writer.stack.path}/{key}" for key in writer.keys_in(slot)]

    def remove(self, slots: dict[Grid, set[int]]) -> None:
        """Take these out for good."""
        self.commit()
        for grid in slots:
            writer = self.stacks[grid]
            self._obsolete += [
                f"{writer.stack.path}/{key}"
                for slot in slots[grid] - writer.held
                for key in shard_keys(writer.row(slot), slot)
            ]
        self._hide(slots)
        for grid, gone in slots.items():
            writer = self.stacks[grid]
            writer.by_time = {time: occupant for time, occupant in writer.by_time.items() if occupant.index not in gone}
            for slot in gone:
                self._vacate(writer, slot)
        self.commit()
        self._drop_empty_stacks(slots)

    def slots_of(self, time: int, content_id: int) -> dict[Grid, set[int]]:
        there = ((grid, writer.by_time.get(time)) for grid, writer in self.stacks.items())
        return {grid: {o.index} for grid, o in there if o and o.content_id == content_id}

    def _drop_empty_stacks(self, grids: Iterable[Grid]) -> None:
        empty = [
            self.stacks.pop(grid).stack for grid in grids if not (self.stacks[grid].by_time or self.stacks[grid].held)
        ]
        if empty:
            write_stacks(self.fence, self._listed({}), ())
            for stack in empty:
                self._clear_stack(stack.path, None)

    def drop_if_empty(self) -> None:
        """The site itself, once the root no longer lists it."""
        if not self.stacks and self.store.size(f"{self.site}/{NODE}"):
            self.fence.delete([f"{self.site}/{NODE}"])
            (self.store / self.site).prune()

    def _listed(self, grown: dict[Grid, Stack]) -> list[Stack]:
        stacks = (grown.get(grid, writer.stack) for grid, writer in self.stacks.items())
        return [stack for stack in stacks if stack.sizes["time"]]

    def commit(self) -> None:
        """Make the written volumes part of the store. Safe to repeat if cut short."""
        changed = [writer for writer in self.stacks.values() if writer.written]
        for writer in self.stacks.values():
            if not (writer.written or self.undos):  # a replacement that is under way needs its block again
                writer.rest()
        if not changed:
            return
        self._open_commits += 1
        columns: dict[str, bytes] = {}
        grown = {}
        for writer in changed:
            objects, grown[writer.stack.grid] = writer.column_objects()
            columns |= objects
        self.fence.write(columns, new=not any(writer.stack.sizes["time"] for writer in changed))
        if resized := [stack.name for grid, stack in grown.items() if stack != self.stacks[grid].stack]:
            write_stacks(self.fence, self._listed(grown), resized, new=not any(w.stack.sizes["time"] for w in changed))
        self.fence.write(
            {key: data for writer in changed for key, data in writer.settle(grown[writer.stack.grid]).items()}
        )
        times = {row["time"] for writer in changed for row in writer.written.values() if row}
        done = [self.undos.pop(time) for time in times & self.undos.keys()]
        for writer in changed:
            writer.written = {}
        marks = [key for key in columns if key.startswith(growth_folder(self.site))]
        records = {undo.key for undo in done}
        # A record must not name a volume that has been replaced, or a later run could bring that back.
        shortened = encoded_records(undo for undo in self.undos.values() if undo.key in records)
        self.fence.write(shortened)
        self.fence.delete([*marks, *(records - shortened.keys())])
        self.fence.delete([*self._obsolete, *(key for undo in done for key in undo.backups().values())])
        self._obsolete = []
        if not any(writer.held for writer in self.stacks.values()) and any(undo.row["damage"] for undo in done):
            folder = damaged_folder(self.site)
            self.fence.delete(f"{folder}/{name}" for name in (self.store / folder).names())
        self._open_commits -= 1

    @property
    def needs_clearing_up(self) -> bool:
        """Whether shards or marks may lie about that no finished volume owns."""
        unfinished = any(writer.written or writer.has_unfinished for writer in self.stacks.values())
        return bool(unfinished or self.undos or self._obsolete or self._open_commits)
