"""`write_store`: xarray objects into a store, through the driver and the writer of a run."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from dask.base import tokenize

from ..catalog.inputs import Campaign
from ..catalog.listing import Item
from ..catalog.plan import Plan
from ..files.storage import Folder, Options, PathLike
from ..model.errors import DpqcError, UsageError, cause_of
from ..model.flags import FURTHER
from ..model.options import picked, takes
from ..model.selection import Selection
from ..model.times import iso
from ..model.volume import SWEEP_NUMBERS, VOLUME_NUMBERS, Volume
from ..read.source import Source
from ..store.layout import BLOCK, COLUMNS, EXACT_PREFIX, MASK_PREFIX, TABLES
from ..store.origin import StoreOrigin
from ..store.packed import PackedVolume, Row, further_steps, seal
from ..store.raw import RawVolume, load_raw
from ..store.table import read_steadily, selected_rows
from ..store.volumes import StoredVolume
from .clusters import Compute, Workers
from .dispatch import Progress
from .given import Given
from .packing import pack_given, pack_raw, pack_volume
from .runner import Run, Summary, require_kind
from .slices import SlicedVolume, Slices
from .sources import FileOrigin
from .tasks import QcJob, source_columns

_PROVENANCE = (
    "source", "source_version", "source_files", "reader_revision", "package_version", "settings", "settings_id",
    "qc_height", "melting_level", "sounding", "edited",
)  # fmt: skip
_NUMBERS = (*VOLUME_NUMBERS, *SWEEP_NUMBERS, "fixed_angle")


@takes(Compute)
def write_store(
    data: Any, store: PathLike, *, storage_options: Options = None, force: bool = False,
    progress: Progress | None = None, **options: Any,
) -> Summary:  # fmt: skip
    """Write stacks, any slice of them, or a single volume, into a store like those of `dpqc run`.

    Values are written as they are. A volume that differs from what its source gives says how in `edited`.
    Data that have had no QC make a raw store.
    """
    started, folder, slices = time.monotonic(), Folder(store, storage_options), Slices.of(data)
    kinds = {not slab.is_judged for slab in slices.slabs}
    if len(kinds) > 1:
        raise UsageError("some of the data have had QC and some have not, so they need two stores")
    require_kind(folder, raw := kinds.pop())
    run = _Writing(folder, slices, force, progress, raw)
    return run.complete(slices.compute(picked(Compute, options), len(run.campaign.items)), started)


class _Writing(Run):
    def __init__(self, store: Folder, slices: Slices, force: bool, progress: Progress | None, raw: bool) -> None:
        self.slices, self.volumes, self.expected = slices, dict[str, SlicedVolume](), dict[str, tuple[str, str]]()
        self.stored = _stored_volumes(slices)
        mark, items = f"edited-{tokenize([slab.data for slab in slices.slabs])[:16]}", []
        for volume in slices.volumes(Selection()):
            slab = slices.slabs[volume.parts[0][0]]
            name, version, settings_id = volume.source, mark, ""
            if isinstance(slab.origin, FileOrigin) and volume.time in slab.origin.sources:
                source, effective = slab.origin.sources[volume.time].item.source, slab.origin.effective(volume.time)
                name = source.name
                if _is_untouched(slices, volume):
                    version, settings_id = (
                        source.version,
                        effective.resolved.raw_columns["settings_id"] if raw else effective.id,
                    )
            elif (found := self.stored.get((volume.parts[0][0], volume.time))) and _is_untouched(slices, volume):
                version, settings_id = found[1:]
            if not name or name in self.volumes:
                name = f"{name or 'arrays'} ({volume.site} {iso(volume.time)})"
            items.append(
                item := Item(Source(name, version=version), 0, Selection(), volume.site, volume.time, rule=False)
            )
            self.volumes[item.name], self.expected[item.name] = volume, (version, settings_id)
        self.mark = mark
        super().__init__(
            store,
            Campaign(Selection(frozenset(filter(None, (i.site for i in items)))), items, [Plan()]),
            force,
            progress,
            raw,
        )

    def _job(self) -> QcJob:
        stored = {key: found[0] for key, found in self.stored.items()}
        return _WriteJob([], self.store, self.locks.run, self.slices, self.volumes, stored, self.mark, self.raw)

    def _standing(self, item: Item) -> tuple[str, str | None]:
        version, settings_id = self.expected[item.name]
        for stored in self.ledger.by_source.get(item.name, ()):
            there = stored.versions[item.name]
            same = (
                version and there == version and settings_id in ("", stored.settings_id) and not stored.outdated_reader
            )
            if (stored.site, stored.time) == (item.site, item.time) and (same or there == self.mark):
                return "current", item.site
        return "due", item.site

    def _volumes(self, due: list[Item], workers: Workers, timeout: float) -> list[Item]:
        self.summary.up_to_date = len(self.current)
        return due


def _is_untouched(slices: Slices, volume: SlicedVolume) -> bool:
    return all(slices.slabs[number].untouched for number, _ in volume.parts)


def _stored_volumes(slices: Slices) -> dict[tuple[int, datetime], tuple[StoredVolume, str, str]]:
    """By slab and time: where the volumes that came from a store still are, with their versions and settings."""
    found = {}
    for number, slab in enumerate(slices.slabs):
        if isinstance(origin := slab.origin, StoreOrigin):
            times = {time for time, _ in slices.identities(slab)} & origin.content_ids.keys()
            span = Selection(frozenset([origin.site]), min(times, default=None), max(times, default=None))
            places: dict[datetime, list[Any]] = {}
            for rows in selected_rows(origin.store, span, ("source_version", "settings_id")) if times else ():
                columns = (rows.columns[name].tolist() for name in ("content_id", "source_version", "settings_id"))
                for when, slot, content_id, *marks in zip(rows.times, rows.slots.tolist(), *columns, strict=True):
                    if when in times and origin.content_ids[when] == content_id:
                        places.setdefault(when, []).append(((rows.stack, slot), *marks))
            for when, parts in places.items():
                stored = StoredVolume(origin.site, when, origin.content_ids[when], tuple(part[0] for part in parts))
                found[number, when] = stored, parts[0][1], parts[0][2]
    return found


@dataclass
class _WriteJob(QcJob):
    slices: Slices
    volumes: dict[str, SlicedVolume]
    stored: dict[tuple[int, datetime], StoredVolume]
    mark: str  # stands for the source's version in an edited volume
    raw: bool

    def is_remote(self, item: Item) -> bool:
        return False

    def fetch(self, item: Item) -> Any:
        return None

    def process(self, item: Item, fetched: Any) -> PackedVolume:
        volume = self.volumes[item.name]
        if _is_untouched(self.slices, volume):
            packed, edits = self._reference(volume, None)
        else:
            packed, edits = self._compared(item, volume)
        if edits:
            for part in packed.parts:
                lines = dict.fromkeys([*part.row["edited"].splitlines(), *edits])
                part.row |= {
                    "edited": "\n".join(lines),
                    "source": item.name,
                    "source_version": self.mark,
                    "source_files": "",
                }
        return seal(packed)

    def _compared(self, item: Item, volume: SlicedVolume) -> tuple[PackedVolume, list[str]]:
        given = self.slices.given(volume)
        known = given.volume.attrs
        columns = {
            name: known.get(name, COLUMNS[name].fill)
            for name in ("settings", "qc_height", "melting_level", "sounding", "edited")
        }
        columns |= {"settings": known["settings"] or "{}", "settings_id": known["settings_id"] or "unknown"}
        try:
            reference, edits = self._reference(volume, {sweep.number for sweep in given.volume.sweeps})
        except DpqcError as error:
            return self._packed(given, columns), [f"it could not be compared with its source ({cause_of(error)})"]
        given.origins = {name: done["origin"] for name, done in further_steps(reference.row["further_steps"]).items()}
        columns = {name: reference.row[name] for name in _PROVENANCE}
        if known["settings"] and isinstance(self.slices.slabs[volume.parts[0][0]].origin, StoreOrigin):
            columns["settings"] = known["settings"]  # QC may have been applied to what the store gave
        given.volume.attrs["settings"] = columns["settings"]
        packed = self._packed(given, columns)
        changes = list(_differences(packed, reference))
        return packed if changes else reference, [*edits, *changes]

    def _packed(self, given: Given, columns: Row) -> PackedVolume:
        if self.raw and given.volume.further_fields:
            raise DpqcError(
                f"a raw store holds only the radar's own fields, not {', '.join(given.volume.further_fields)}"
            )
        return pack_raw(given.volume, columns) if self.raw else pack_given(given, columns)

    def _reference(self, volume: SlicedVolume, numbers: set[int] | None) -> tuple[PackedVolume, list[str]]:
        """What the source gives for those sweeps, or for the ones that were opened."""
        first = volume.parts[0][0]
        origin = self.slices.slabs[first].origin

        def cut(whole: Volume) -> tuple[Volume, list[str]]:
            assert origin
            opened = [s for stack, _ in volume.places for s in origin.choice.among(whole.by_grid().get(stack.grid, []))]
            kept = [s for s in whole.sweeps if (s.number in numbers if numbers else any(s is one for one in opened))]
            if not kept:
                raise DpqcError("it has none of the sweeps")
            return replace(whole, sweeps=kept), ["sweeps are left out"] * (len(kept) < len(whole.sweeps))

        if isinstance(origin, FileOrigin) and volume.time in origin.sources:
            decoding, effective = origin.sources[volume.time], origin.effective(volume.time)
            loaded = replace(decoding, effective=effective).whole()
            (chosen, edits), columns = cut(loaded.volume), source_columns(decoding.item, loaded)
            if origin.judged:
                return pack_volume(chosen, effective, columns), edits
            return pack_raw(chosen, effective.resolved.raw_columns | columns), edits
        if not isinstance(origin, StoreOrigin) or (stored := self.stored.get((first, volume.time))) is None:
            raise DpqcError("that is not known, or has been replaced")
        rows = stored.rows(origin.store)
        columns = {name: np.asarray(rows[0][name]).item() for name in _PROVENANCE}
        if origin.raw:
            chosen, edits = cut(load_raw(RawVolume(origin.store, stored, self.run)))
            return pack_raw(chosen, columns), edits
        chosen, edits = cut(stored.load(origin.store, rows=rows))
        packed = pack_given(_as_given(chosen, rows), columns)
        if not edits:
            _copy_tables(origin.store, stored, packed)
        return packed, edits


def _as_given(volume: Volume, rows: list[Row]) -> Given:
    given = Given(volume)
    for row in rows:
        steps = further_steps(row["further_steps"])
        given.origins |= {name: done["origin"] for name, done in steps.items()}
        for place, number in enumerate(row["sweep_number"][: row["n_sweeps"]].tolist()):
            further = (
                FURTHER << bit for bit, name in enumerate(volume.further_tests) if place in steps[name]["skipped"]
            )
            given.skipped[number] = int(row["skipped_tests"][place]) & (FURTHER - 1) | sum(further)
    return given


def _copy_tables(store: Folder, stored: StoredVolume, packed: PackedVolume) -> None:
    """They were counted before the values were rounded."""
    for stack, slot in stored.places:
        block, place = divmod(slot, BLOCK)
        columns = read_steadily(store, stack, (*TABLES, "further_steps"), [block])
        row = next(part.row for part in packed.parts if part.grid == stack.grid)
        row |= {name: columns[name][place] for name in ("rain", "rain_sweep", "further_steps")}
        row["gate_counts"] = columns["gate_counts"][place, : row["n_sweeps"]]


def _differences(ours: PackedVolume, theirs: PackedVolume) -> Iterator[str]:
    assert ours.tiles is not None and theirs.tiles is not None

    def shapes(volume: PackedVolume) -> list[Any]:
        return [(part.grid, part.row["n_rays"], part.row["n_gates"]) for part in volume.parts]

    if ours.site != theirs.site:
        yield f"its site was {theirs.site}"
    if shapes(ours) != shapes(theirs):
        yield "rays or gates are left out or moved, and the values may differ too"
        return
    kinds: dict[str, dict[str, None]] = {"changed": {}, "added": {}, "left out": {}}
    for part, other, new, old in zip(ours.parts, theirs.parts, ours.tiles, theirs.tiles, strict=True):
        for name in {*new, *old}:
            if new.get(name, {}) != old.get(name, {}) and not name.startswith(EXACT_PREFIX):
                kind = "left out" if name not in new else "added" if name not in old else "changed"
                kinds[kind][name if name in COLUMNS or not name.startswith(MASK_PREFIX) else "qc_flags"] = None
        for name in _NUMBERS:
            if not np.allclose(part.row[name], other.row[name], 1e-6, 0, equal_nan=True):
                kinds["changed"][name] = None
    yield from (f"{kind}: {', '.join(sorted(names))}" for kind, names in kinds.items() if names)
