"""The work on one volume: read it, judge it, pack it, and later write it."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from ..catalog.inputs import plan_for
from ..catalog.listing import Item
from ..catalog.plan import Effective, Plan
from ..files.storage import Folder, is_remote
from ..model.errors import DpqcError, ReadError, cause_of
from ..model.scratch import reusing_memory
from ..model.sites import site_id
from ..model.version import package_version
from ..model.volume import Volume
from ..read.decode import Files, decode
from ..read.plausible import checked, overridden
from ..read.source import Source, read_sources
from ..settings import Settings
from ..store.fence import Fence
from ..store.packed_volume import PackedVolume, Row, Slot, write_shards
from ..store.raw import load_raw
from ..workers.batches import Failure, Job, Results
from ..workers.places import Places, input_samples
from .encoding import pack_raw, pack_volume, warm_up


@dataclass
class Loaded:
    volume: Volume
    effective: Effective
    source: Source  # the copy that it came from


@dataclass
class Outside:
    """A volume that is not in the selection."""

    site: str
    time: datetime


def recorded_version(item: Item, source: Source, partial: bool) -> str:
    """A partial volume is outdated by any new copy, since that may be whole."""
    copies = (item.source, *item.source.copies) if partial else (source,)
    return " ".join(copy.version for copy in copies)


def files_record(item: Item) -> str:
    """What a rerun needs to know of a volume that is, or may come to be, in several files."""
    if item.identity is None and item.rule is None:
        return ""
    files = {source.name: source.version for source in item.files} if item.parts else {}
    return json.dumps({"identity": item.identity, "rule": item.rule_text, "files": files}, separators=(",", ":"))


@dataclass
class ReadingJob(Job):
    plans: list[Plan]

    def warm_up(self) -> None:
        warm_up([plan.for_reading(None) for plan in self.plans[:1]])

    def is_remote(self, item: Item) -> bool:
        return is_remote(item.source.url)

    def fetch(self, item: Item) -> Files | Volume | DpqcError:
        try:
            if item.raw:
                return load_raw(item.raw)
            return ReadError(item.problem) if item.problem else read_sources(item.files)
        except DpqcError as error:
            return error

    def load(self, item: Item, fetched: Any) -> Loaded | None:
        """The volume as its settings want it read; None if it is outside the selection."""
        return loaded if isinstance(loaded := self._load(item, fetched), Loaded) else None

    def _load(self, item: Item, fetched: Any) -> Loaded | Outside:
        if isinstance(fetched, Volume):
            effective = self.plans[item.plan].effective(fetched.site, fetched.time)
            return Loaded(as_set(fetched, effective.settings), effective, item.source)
        volume, source, data = max(self._copies(item, fetched), key=lambda copy: sum(s.rays for s in copy[0].sweeps))
        plan = plan_for(item, self.plans, volume.site, volume.time)
        if plan is None:
            return Outside(volume.site, volume.time)
        effective = plan.effective(volume.site, volume.time)
        if not effective.settings.decodes_like(self.plans[item.plan].for_reading(item.site)):
            volume = decode(data, effective.settings, item.own_site)
        return Loaded(checked(volume, effective.settings), effective, source)

    def _copies(self, item: Item, fetched: Files | DpqcError) -> Iterator[tuple[Volume, Source, Files]]:
        """The readable copies, up to the first whole one."""
        errors = []
        for source in (item.source, *item.source.copies):
            try:
                data = fetched if source is item.source else read_sources([source])
                if isinstance(data, DpqcError):
                    raise data
                volume = decode(data, self.plans[item.plan].for_reading(item.site), item.own_site)
            except DpqcError as error:
                errors.append(error)
                continue
            yield volume, source, data
            if not volume.partial:
                return
        if len(errors) > len(item.source.copies):
            raise errors[0]


def as_set(raw: Volume, settings: Settings) -> Volume:
    """A raw store's volume, with those settings of reading that can still act on it."""
    earlier, unset = Settings.recorded(raw.attrs["settings"]), Settings()
    for key in ("fields", "reading"):
        if getattr(settings, key) not in (getattr(earlier, key), getattr(unset, key)):
            raise ReadError(f"the settings under '{key}' act on files, so give them to dpqc ingest")
    if settings.radar.id and site_id(settings.radar.id) != raw.site:
        raise ReadError("radar.id acts on files, so give it to dpqc ingest")
    return overridden(replace(raw, attrs={}), settings)


def source_columns(item: Item, loaded: Loaded) -> Row:
    version = recorded_version(item, loaded.source, loaded.volume.partial)
    return {"source": loaded.source.name, "source_version": version, "source_files": files_record(item)}


@dataclass
class QcJob(ReadingJob):
    store: Folder
    run: str
    version: str = field(default_factory=package_version, kw_only=True)  # the driver's, since a node may lack git

    def places(self, items: Sequence[Item]) -> Places:
        return Places(input_samples(items), self.store)

    def origin(self, item: Item, loaded: Loaded) -> Row:
        return source_columns(item, loaded) | {"package_version": self.version}

    @reusing_memory()
    def fetch(self, item: Item) -> Files | Volume | DpqcError:
        return super().fetch(item)

    @reusing_memory()
    def _load(self, item: Item, fetched: Any) -> Loaded | Outside:
        return super()._load(item, fetched)

    def process(self, item: Item, fetched: Any) -> PackedVolume | Outside:
        if isinstance(loaded := self._load(item, fetched), Outside):
            return loaded
        return pack_volume(loaded.volume, loaded.effective, self.origin(item, loaded))


class IngestJob(QcJob):
    def process(self, item: Item, fetched: Any) -> PackedVolume | Outside:
        if isinstance(loaded := self._load(item, fetched), Outside):
            return loaded
        return pack_raw(loaded.volume, loaded.effective.resolved.raw_columns | self.origin(item, loaded))


Order = tuple[int, Item, int, list[Slot]]  # place in the batch, item, content ID, slots


def write_batch(job: QcJob, results: Results, orders: list[Order]) -> list[Failure | None]:
    """Write the volumes that the driver found slots for. A store that fails stops the run."""
    outcomes: list[Failure | None] = []
    ready = []
    for place, item, content_id, slots in orders:
        volume = results.values[place]
        try:
            if isinstance(volume, PackedVolume) and volume.tiles is None:  # dask moved the results
                volume = job.process(item, job.fetch(item))
            if not isinstance(volume, PackedVolume) or volume.row["content_id"] != content_id:
                raise ReadError("it changed while it was being processed")
        except DpqcError as error:
            outcomes.append(Failure(cause_of(error)))
        else:
            outcomes.append(None)
            ready.append((volume, slots))
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError, AttributeError):  # not on a worker
            distributed.secede()  # frees the thread for the next batch while these travel, or are flushed
    for site in {volume.site for volume, _ in ready}:
        write_shards(Fence(job.store, site, job.run), [entry for entry in ready if entry[0].site == site])
    return outcomes
