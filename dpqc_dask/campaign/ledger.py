"""Which items a store already holds, with the same source and settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from ..storage import Folder
from ..store import metadata
from ..store.notes import Note, read_notes
from ..store.table import site_rows
from ..times import iso
from .inputs import Campaign, plan_for
from .listing import Item
from .plan import Plan
from .tasks import recorded_version


class Stored(NamedTuple):
    site: str
    time: datetime
    version: str
    settings_id: str
    partial: bool


@dataclass
class Ledger:
    by_source: dict[str, list[Stored]] = field(default_factory=dict)
    notes: dict[str, Note] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Folder, campaign: Campaign) -> "Ledger":
        ledger = cls()
        if not metadata.exists(store):
            return ledger
        names = ("source", "source_version", "settings_id", "partial")
        named = {item.site for item in campaign.items}
        for site in metadata.site_names(store):
            if campaign.selection.has_site(site) or site in named:
                for rows in site_rows(store, site, names):
                    for time, source, *rest in zip(
                        rows.times, *(rows.columns[name].tolist() for name in names), strict=True
                    ):
                        ledger.by_source.setdefault(source, []).append(Stored(site, time, *rest))
        ledger.notes = read_notes(store)
        return ledger

    def _unchanged(self, item: Item) -> Iterator[Stored]:
        for source in (item.source, *item.source.copies):
            for stored in self.by_source.get(source.name, ()):
                if source.version and stored.version == recorded_version(item, source, stored.partial):
                    yield stored

    def standing(self, item: Item, plans: list[Plan], inputs: dict[str, Item]) -> tuple[str, str | None]:
        """One of current, duplicate, unwanted and due, and the volume's site if the store knows it."""
        site = None
        for stored in self._unchanged(item):
            site = stored.site
            if (plan := plan_for(item, plans, site, stored.time)) is None:
                return "unwanted", site
            if stored.settings_id == plan.effective(site, stored.time).id:
                return "current", site
        note = self.notes.get(item.name)
        if note and note.duplicate_of and note.version == item.source.version:
            original = inputs.get(note.duplicate_of)
            if original and any(iso(stored.time) == note.time for stored in self._unchanged(original)):
                return "duplicate", note.site
        return "due", site
