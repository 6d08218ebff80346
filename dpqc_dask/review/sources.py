"""The files that stored volumes were made from."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace

from ..catalog.listing import Item
from ..catalog.patterns import Pattern, present_source
from ..catalog.raw_stores import RawSources, raw_store_in
from ..catalog.recorded import RecordedPlan, recorded_files, recorded_item, recorded_rule, refuse_edited
from ..catalog.toml import Catalog
from ..files.storage import Folder, Options
from ..model.errors import DpqcError, ReadError, UsageError, cause_of
from ..model.volume import Volume
from ..run.tasks import ReadingJob
from ..settings import Settings
from .index import Entry

_KEPT = 3
_PATIENCE_SECONDS = 10  # before a source that failed is tried again


def plan_of(settings: Settings) -> RecordedPlan:
    return RecordedPlan(settings.model_dump(), plugins=settings.plugins)


def enter(plan: RecordedPlan, entry: Entry) -> None:
    plan.levels[entry.stored.site, entry.stored.time] = float(entry.row["melting_level"]), entry.row["sounding"]


class Sources:
    def __init__(self, store: Folder, options: Options, catalog: Callable[[], Catalog | None]) -> None:
        self.store, self.options, self.catalog = store, options, catalog
        self._loaded: OrderedDict[object, Volume] = OrderedDict()
        self._failed: tuple[object, float, str] = (None, 0.0, "")
        self._loading, self._ordering = threading.Lock(), threading.Lock()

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

    def at_hand(self, entry: Entry) -> Volume | None:
        with self._ordering:
            if (volume := self._loaded.get(key := self._key(entry))) is not None:
                self._loaded.move_to_end(key)
            return volume

    def load(self, entry: Entry, recorded: Settings) -> Volume:
        """Read as it was for the store. One that is at hand does not wait while another is read."""
        if (volume := self.at_hand(entry)) is not None:
            return volume
        with self._loading:
            if (volume := self.at_hand(entry)) is not None:
                return volume
            key = self._key(entry)
            if key == self._failed[0] and time.monotonic() < self._failed[1]:
                raise ReadError(self._failed[2])
            try:
                volume = self._read(entry, recorded)
            except Exception as error:  # decoders raise what they like
                name = entry.row["source"]
                cause = f"the source cannot be used: {name}: {cause_of(error).removeprefix(f'{name}: ')}"
                self._failed = key, time.monotonic() + _PATIENCE_SECONDS, cause
                raise ReadError(cause) from None
            with self._ordering:
                self._loaded[key] = volume
                while len(self._loaded) > _KEPT:
                    self._loaded.popitem(last=False)
            return volume

    def _read(self, entry: Entry, recorded: Settings) -> Volume:
        enter(plan := plan_of(recorded), entry)
        job, item = ReadingJob([plan]), self._item(entry, 0, {})
        if (loaded := job.load(item, job.fetch(item))) is None:
            raise DpqcError("it gives no volume")
        return loaded.volume
