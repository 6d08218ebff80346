"""The files that stored volumes were made from."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..catalog.listing import Item
from ..catalog.patterns import Pattern, present_source
from ..catalog.raw_stores import RawSources, raw_store_in
from ..catalog.recorded import RecordedPlan, recorded_files, recorded_item, recorded_rule, refuse_edited
from ..catalog.toml import Catalog
from ..files.storage import Folder, Options
from ..model.errors import DpqcError, ReadError, UsageError, cause_of, redact
from ..model.volume import Sweep, Volume
from ..read.level2_sweep import read_level2_sweep
from ..read.plausible import checked
from ..run.tasks import ReadingJob
from ..settings import Settings
from .activity import Activity
from .caching import SharedCache
from .index import Entry

T = TypeVar("T")
_PACKED = (".gz", ".bz2", ".Z")
_PATIENCE_SECONDS = 10  # before a source that failed is tried again


def plan_of(settings: Settings) -> RecordedPlan:
    return RecordedPlan(settings.model_dump(), plugins=settings.plugins)


def enter(plan: RecordedPlan, entry: Entry) -> None:
    plan.levels[entry.stored.site, entry.stored.time] = float(entry.row["melting_level"]), entry.row["sounding"]


class Sources:
    def __init__(
        self, store: Folder, options: Options, catalog: Callable[[], Catalog | None], activity: Activity
    ) -> None:
        self.store, self.options, self.catalog, self.activity = store, options, catalog, activity
        self._volumes, self._sweeps = SharedCache[Volume](4), SharedCache[Volume | None](8)
        self._failed: tuple[object, float, str] = (None, 0.0, "")

    def _options_for(self, name: str) -> Options:
        """With those of the catalog's source that the file lies in."""
        for archive in catalog.sources if (catalog := self.catalog()) else ():
            try:
                if archive.storage_options and name.startswith(Pattern(archive.url).search().folder):
                    return dict(self.options or {}) | archive.storage_options
            except UsageError:
                continue
        return self.options

    def _item(self, entry: Entry, plan: int, raw: dict[str, RawSources]) -> Item:
        site, start, row = entry.stored.site, entry.stored.time, entry.row
        refuse_edited(self.store, site, start, row["edited"])
        options = self._options_for(row["source"])
        item = recorded_item(site, start, recorded_files(row["source"], row["source_files"]), plan, options)
        url = raw_store_in(item.name)
        return raw.setdefault(url, RawSources(options or self.store.options)).found(item) if url else item

    def as_listed(self, entry: Entry, plan: int, raw: dict[str, RawSources]) -> list[Item]:
        """As a run would list its files, so that the next one finds the result up to date."""
        item = self._item(entry, plan, raw)
        if item.problem:
            raise ReadError(item.problem)
        if item.raw:
            return [item]
        items = []
        for source in item.files:
            if (present := present_source(source.name, source.options)) is None:
                raise ReadError(f"{source.name}: no such file")
            rule = recorded_rule(entry.row["source_files"])
            items.append(replace(item, source=present, parts=(), rule=rule, time=None))
        return items

    @staticmethod
    def _key(entry: Entry) -> object:
        return entry.stored.site, entry.stored.time, entry.row["source"], entry.row["source_version"]

    def at_hand(self, entry: Entry, number: int) -> bool:
        key = self._key(entry)
        return bool(self._volumes.ready(key) or self._sweeps.ready((key, number)))

    def load(self, entry: Entry, recorded: Settings) -> Volume:
        """Read as it was for the store."""
        return self._volumes.get(self._key(entry), lambda: self._guarded(entry, lambda: self._read(entry, recorded)))

    def with_sweep(self, entry: Entry, recorded: Settings, stored: Sweep) -> Volume:
        """The source, or only this sweep of it where that is quicker to read and gives the same values."""
        key = self._key(entry)
        if volume := self._volumes.ready(key):
            return volume
        part = self._sweeps.get(
            (key, stored.number), lambda: self._guarded(entry, lambda: self._read_sweep(entry, recorded, stored))
        )
        return part or self.load(entry, recorded)

    def _guarded(self, entry: Entry, read: Callable[[], T]) -> T:
        key, name = self._key(entry), entry.row["source"]
        if key == self._failed[0] and time.monotonic() < self._failed[1]:
            raise ReadError(self._failed[2])
        try:
            with self.activity.doing(f"Reading the source file {redact(name).rpartition('/')[2]}"):
                return read()
        except Exception as error:  # decoders raise what they like
            cause = f"the source file cannot be used: {name}: {cause_of(error).removeprefix(f'{name}: ')}"
            self._failed = key, time.monotonic() + _PATIENCE_SECONDS, cause
            raise ReadError(cause) from None

    def _read(self, entry: Entry, recorded: Settings) -> Volume:
        enter(plan := plan_of(recorded), entry)
        job, item = ReadingJob([plan]), self._item(entry, 0, {})
        if (loaded := job.load(item, job.fetch(item))) is None:
            raise DpqcError("it holds no volume")
        return loaded.volume

    def _read_sweep(self, entry: Entry, recorded: Settings, stored: Sweep) -> Volume | None:
        """A correction may rest on the whole volume, so a volume that had any is read whole."""
        row = entry.row
        if row["source_format"] != "level2" or row["corrections"] or row["partial"] or row["source"].endswith(_PACKED):
            return None
        item = self._item(entry, 0, {})
        if item.raw or item.parts or item.problem:
            return None
        try:
            volume = read_level2_sweep(item.source.read(), stored.number, recorded.reading.time_shift_s)
            volume = volume and checked(replace(volume, site=entry.stored.site, start=entry.stored.time), recorded)
        except Exception:  # reading the whole file tells the cause, or has another decoder for it
            return None
        if volume is None or volume.corrections:
            return None
        sweep = replace(volume.sweeps[0], number=stored.number, repeat=stored.repeat)
        same_rays = all(np.array_equal(getattr(sweep, name), getattr(stored, name)) for name in ("time", "azimuth"))
        same_gates = (sweep.grid, sweep.gates) == (stored.grid, stored.gates)
        same_fields = sweep.fields.keys() == entry.measured_fields(stored.number)
        return replace(volume, sweeps=[sweep]) if same_rays and same_gates and same_fields else None
