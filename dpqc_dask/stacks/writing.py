"""`write_store`: xarray objects into a store, through the driver and the writer of a run."""

import time
from datetime import datetime
from typing import Any

from dask.base import tokenize

from ..catalog.inputs import Campaign
from ..catalog.listing import Item
from ..catalog.plan import Plan
from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError
from ..model.options import picked, takes
from ..model.selection import Selection
from ..model.times import iso
from ..read.source import Source
from ..run.runner import Run, Summary, require_kind
from ..run.tasks import QcJob
from ..store.table import selected_rows
from ..store.volumes import StoredVolume
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress
from .edits import WriteJob
from .origin import StoreOrigin
from .slices import SlicedVolume, Slices
from .sources import FileOrigin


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
                if slices.is_untouched(volume):
                    version, settings_id = (
                        source.version,
                        effective.resolved.raw_columns["settings_id"] if raw else effective.id,
                    )
            elif (found := self.stored.get((volume.parts[0][0], volume.time))) and slices.is_untouched(volume):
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
        return WriteJob([], self.store, self.locks.run, self.slices, self.volumes, stored, self.mark, self.raw)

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
