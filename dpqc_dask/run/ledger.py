"""Which files a store already holds, with the same bytes, settings and reader."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ..catalog.inputs import Campaign, plan_for
from ..catalog.listing import Item
from ..catalog.patterns import present_source
from ..catalog.plan import Plan
from ..files.storage import Folder
from ..model.times import iso
from ..read.sweep_files import are_of_two_volumes
from ..store import metadata
from ..store.notes import Note, read_notes
from ..store.spot_check import spot_check
from ..store.table import site_rows
from ..workers.clusters import Workers
from .grouping import as_one, assembled
from .stored_sources import COLUMNS, Stored, StoredSources
from .tasks import recorded_version


@dataclass
class Ledger:
    sources: StoredSources = field(default_factory=StoredSources)
    notes: dict[str, Note] = field(default_factory=dict)
    damaged: int = 0  # volumes that are left out for that
    raw: bool = False  # whether the volumes are to have no QC

    @classmethod
    def read(cls, store: Folder, campaign: Campaign, *, spot_checks: bool = True) -> "Ledger":
        ledger = cls()
        if not metadata.exists(store):
            return ledger
        named = {item.site for item in campaign.items}
        for site in metadata.site_names(store):
            if campaign.selection.has_site(site) or site in named:
                for rows in site_rows(store, site, COLUMNS):
                    if spot_checks and (damaged := spot_check(store, rows)).any():
                        ledger.damaged += int(damaged.sum())
                        rows = rows.where(~damaged)
                    ledger.sources.add(rows)
        ledger.sources.finish()
        ledger.notes = read_notes(store)
        return ledger

    def _unchanged(self, item: Item) -> Iterator[Stored]:
        for source in (item.source, *item.source.copies):
            for stored in self.sources.of(source.name):
                if source.version and stored.versions[source.name] == recorded_version(item, source, stored.partial):
                    yield stored

    def standing(self, item: Item, plans: list[Plan], inputs: dict[str, Item]) -> tuple[str, str | None]:
        """One of current, edited, duplicate, unwanted and due, and the volume's site if the store knows it."""
        for stored in self.sources.of(item.name):
            if stored.edited:
                return "edited" if plan_for(item, plans, stored.site, stored.time) else "unwanted", stored.site
        site = None
        for stored in self._unchanged(item):
            if stored.outdated_reader or stored.rule != item.rule_text:
                continue  # its site and time may be wrong too
            site = stored.site
            if (plan := plan_for(item, plans, site, stored.time)) is None:
                return "unwanted", site
            effective = plan.effective(site, stored.time)
            if stored.settings_id == (effective.resolved.raw_columns["settings_id"] if self.raw else effective.id):
                return "current", site
        note = self.notes.get(item.name)
        if note and note.duplicate_of and note.version == item.source.version:
            original = inputs.get(note.duplicate_of)
            if original and any(iso(stored.time) == note.time for stored in self._unchanged(original)):
                return "duplicate", note.site
        return "due", site

    def volumes_of(
        self, due: list[Item], campaign: Campaign, workers: Workers | None, timeout: float = 300
    ) -> list[Item]:
        """The volumes that these files are parts of, each with the other files that the store has of it."""
        for item in due:
            same = (stored for stored in self._unchanged(item) if not stored.outdated_reader)
            item.identity = next((stored.identity for stored in same if stored.rule == item.rule_text), item.identity)
        listed = {item.name: item for item in campaign.items}
        volumes = assembled(due, campaign.plans, workers, timeout)
        taken = {source.name for item in volumes for source in item.files}
        return [self._completed(item, listed, taken) for item in volumes]

    def _completed(self, item: Item, listed: dict[str, Item], taken: set[str]) -> Item:
        group, before = [item], set[str]()
        for stored in self.sources.by_key.get(item.identity.key, ()) if item.identity else ():
            if (own := stored.identity) and not any(o.identity and are_of_two_volumes(o.identity, own) for o in group):
                before |= stored.versions.keys()
                for name in sorted(stored.versions.keys() - taken):
                    taken.add(name)
                    if source := listed[name].source if name in listed else present_source(name, item.source.options):
                        group.append(replace(item, source=source, parts=(), identity=stored.identity))
        whole = as_one(group)
        whole.lacks = tuple(sorted(before - {source.name for source in whole.files}))
        return whole

    def superseded_by(self, item: Item) -> list[Stored]:
        """Stored volumes that hold nothing but these very files, and read them wrongly or only in part."""
        versions = {source.name: source.version for source in (*item.files, *item.source.copies)}
        found = {stored.content_id: stored for name in versions for stored in self.sources.of(name)}
        return [
            stored
            for stored in found.values()
            if all(versions.get(name) in version.split(" ") for name, version in stored.versions.items())
            and (stored.outdated_reader or len(stored.versions) < len(item.files))
        ]
