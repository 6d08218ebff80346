"""The driver of a run: it decides what is due, gives out slots, and commits."""

import time
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from ..catalog.inputs import Campaign
from ..catalog.listing import Item
from ..files.storage import Folder
from ..model.errors import DpqcError, StoreError, UsageError, redact, warn
from ..model.text import counted
from ..model.times import iso
from ..store import metadata
from ..store.contents import Contents, rank
from ..store.fence import claims
from ..store.locks import Locks, is_left_mid_replacement
from ..store.notes import Note, delete_notes, write_notes
from ..store.packed_volume import PackedVolume
from ..store.writer import SiteWriter
from ..workers.batches import Failure
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Batch, Dispatcher, Progress
from .changes import tell_changes
from .dr_bias import DrLevels
from .grouping import fetching_once
from .ledger import Ledger
from .low_rh import RhLevels
from .outside import Sightings
from .positions import Position, shared_positions
from .stored_sources import Stored
from .summary import Summary as Summary
from .summary import cautions
from .tasks import IngestJob, Order, Outside, QcJob, write_batch

_EPOCH, _SECOND = datetime(1970, 1, 1), timedelta(seconds=1)
_COMMIT_SECONDS = 1.0
_COMMIT_SHARE = 0.01  # of the driver's time, at most
_CONSOLIDATE_SECONDS = 30.0


def require_kind(store: Folder, raw: bool) -> None:
    """Refuse to mix raw and cleaned volumes, and refuse a folder that is not a store."""
    if metadata.exists(store) and metadata.is_raw(store) == (not raw):
        held, given = ("quality controlled", "raw") if raw else ("raw", "quality controlled")
        raise StoreError(f"{store} holds {held} volumes, so {given} ones need a store of their own")


class Run:
    def __init__(
        self,
        store: Folder,
        campaign: Campaign,
        force: bool,
        progress: Progress | None,
        raw: bool,
        *,
        tells_changes: bool = False,
    ) -> None:
        self.tells_changes, self.positions = tells_changes, dict[str, Position]()
        self.store, self.campaign, self.force, self.progress, self.raw = store, campaign, force, progress, raw
        self.summary, self.dr_levels, self.rh_levels = Summary(), DrLevels(), RhLevels()
        self.locks = Locks(store)
        self.sites: dict[str, SiteWriter] = {}
        self.inputs = {source.name: item for item in campaign.items for source in (item.source, *item.source.copies)}
        self.noted: set[str] = set()
        self.settings_texts: dict[str, str] = {}  # by their ID, since to resolve them for each volume is slow
        self.ledger = Ledger()
        self.sightings = Sightings(store, campaign.plans)
        self.current: list[Item] = []
        self.superseded: list[Stored] = []
        self.notes: list[Note] = []
        self.resolved_notes: list[str] = []
        self.being_written: dict[str, PackedVolume] = {}
        self.waiting_for_slot: list[Item] = []
        self.done = self.total = 0
        self.next_commit = self.next_consolidation = 0.0

    def site(self, name: str) -> SiteWriter:
        if name not in self.sites:
            self.sites[name] = SiteWriter(self.store, name, self.locks)
        return self.sites[name]

    def complete(self, compute: Compute, started: float) -> Summary:
        metadata.create(self.store)
        try:
            self._execute(compute)
        except BaseException:
            with suppress(DpqcError):  # the first error is the one to tell
                self.commit(final=True)
            raise
        else:
            self.commit(final=True)
        finally:
            self.release()
        summary = self.summary
        summary.seconds, summary.dr_biases = time.monotonic() - started, self.dr_levels.warnings()
        summary.low_rh = self.rh_levels.warnings()
        if summary.outside_selection >= len(self.campaign.items) and not summary.processed:
            raise UsageError("no volume of the inputs fits the chosen sites and times")
        for message in (*cautions(summary, self.campaign), *shared_positions(self.store, self.positions)):
            warn(message)
        return summary

    def _job(self) -> QcJob:
        return (IngestJob if self.raw else QcJob)(self.campaign.plans, self.store, self.locks.run)

    def _standing(self, item: Item) -> tuple[str, str | None]:
        return self.ledger.standing(item, self.campaign.plans, self.inputs)

    def _keeps_edits(self) -> bool:
        return not self.force

    def _execute(self, compute: Compute) -> None:
        due, job = self._due(), self._job()
        if not self.force:
            self.sightings.recall(due)
        due = [item for item in due if item.identity or not self._is_ruled_out(item)]
        with fetching_once(due), compute.start(len(due)) as workers:
            due = [item for item in self._volumes(due, workers, compute.timeout) if not self._is_ruled_out(item)]
            self.total = len(due)
            self._advance(0)
            while due:
                self.waiting_for_slot = []
                with Dispatcher(workers, job, due, compute.timeout) as dispatcher:
                    try:
                        for batch in dispatcher:
                            self._handle(batch, dispatcher)
                    finally:
                        with suppress(DpqcError):  # before the cluster closes, which can take a while
                            self.commit()
                due = self.waiting_for_slot

    def _is_ruled_out(self, item: Item) -> bool:
        if outside := self.sightings.rule_out(item):
            self.summary.outside_selection += len(item.files)
            self._resolve_note(item)
        return outside

    def _due(self) -> list[Item]:
        for named in sorted({item.site for item in self.campaign.items if item.site}):
            self.site(named)
        for name in metadata.site_names(self.store):  # before the ledger, since this may restore volumes
            if self.campaign.selection.has_site(name) and is_left_mid_replacement(self.store, name):
                self.site(name)
        self.ledger = ledger = Ledger.read(self.store, self.campaign, spot_checks=not self.force)
        ledger.raw = self.raw
        if ledger.damaged:
            warn(
                f"{counted(ledger.damaged, 'stored volume')} with damaged shards will count as not done; "
                "run dpqc verify"
            )
        self.noted = set(ledger.notes)
        # A bundle has a note of its own only while it cannot be listed.
        bundles = {redact(item.source.url) for item in self.campaign.items if item.source.member}
        self.resolved_notes += (bundles & self.noted) - self.inputs.keys()
        due, edited = [], set[int]()
        for item in self.campaign.items:
            standing, site = self._standing(item)
            if site and standing != "unwanted":
                self.site(site)
            if standing == "unwanted":
                self.summary.outside_selection += 1
            elif standing == "due" or self.force:
                due.append(item)
            elif standing == "edited":
                edited |= {stored.content_id for stored in ledger.sources.of(item.name) if stored.edited}
            elif standing == "duplicate":
                self.summary.duplicates += 1
            elif any(stored.identity or len(stored.versions) > 1 for stored in ledger.sources.of(item.name)):
                self.current.append(item)  # its volume may yet gain a part
            else:
                self._count_as_current(item)
        self.summary.edited = len(edited)
        if self.tells_changes:
            tell_changes(self.store, ledger, self.campaign, due, self.force)
        return due

    def _volumes(self, due: list[Item], workers: Workers, timeout: float) -> list[Item]:
        """Group files into volumes. A volume that gains a file is redone, even if its other files are up to date."""
        volumes = self.ledger.volumes_of(due, self.campaign, workers, timeout)
        self.inputs |= {source.name: item for item in volumes for source in item.files}
        seen: set[int] = set()
        for item in (item for item in self.current if self.inputs[item.name] is item):
            ids = {stored.content_id for stored in self.ledger.sources.of(item.name)[-1:]}
            self._count_as_current(item, is_new=not ids & seen)
            seen |= ids
        return volumes

    def _count_as_current(self, item: Item, is_new: bool = True) -> None:
        """With its stored DR and RH, or a rerun that changed nothing would pass for a cure of a bias."""
        self.summary.up_to_date += is_new
        if self.noted:
            self._resolve_note(item)
        for row in self.ledger.sources.of(item.name) if is_new else ():
            self.rh_levels.add(row.site, seconds := (row.time - _EPOCH) // _SECOND, *row.rain_rh)
            if not row.light_dr[1]:
                continue
            if row.settings_id not in self.settings_texts:
                effective = self.campaign.plans[item.plan].effective(row.site, row.time)
                if effective.id != row.settings_id:
                    continue
                self.settings_texts[row.settings_id] = effective.resolved.text
            self.dr_levels.add(row.site, seconds, *row.light_dr, self.settings_texts[row.settings_id])

    def _handle(self, batch: Batch | None, dispatcher: Dispatcher) -> None:
        if batch and batch.followed:
            for item, failure in zip(batch.items, batch.values, strict=True):
                self._finish(item, failure)
        elif batch:
            orders = [order for place in range(len(batch.items)) if (order := self._place(place, batch))]
            for site in self.sites.values():
                site.make_way()
            if orders:
                dispatcher.follow(batch, write_batch, [order[1] for order in orders], orders)
        if time.monotonic() > self.next_commit:
            self.commit()

    def _place(self, place: int, batch: Batch) -> Order | None:
        item, volume = batch.items[place], batch.values[place]
        if isinstance(volume, Failure):
            self._fail(item, volume.cause)
        elif isinstance(volume, Outside):
            self.sightings.add(item, volume)
            self.summary.outside_selection += len(item.files)
            self._resolve_note(item)
            self._advance(1)
        elif self._wins_its_slots(item, volume):
            self.being_written[item.name] = volume.header()
            return place, item, volume.row["content_id"], self.site(volume.site).reserve(volume)
        return None

    def _wins_its_slots(self, item: Item, volume: PackedVolume) -> bool:
        """Of two sources of one volume, the fuller wins, and else the first.

        An item that loses has been dealt with on return.
        """
        occupants = list(self.site(volume.site).occupants(volume).values())
        if all(occupant.held for occupant in occupants):
            return True
        if self._keeps_edits() and any(occupant.edited and occupant.finished for occupant in occupants):
            self.summary.edited += 1
            self._advance(1)
            return False
        other, parts = occupants[0], [Contents.of(part.row) for part in volume.parts]
        ours, theirs = rank(parts), rank(occupant.contents for occupant in occupants)
        holder = self.inputs.get(other.source)
        # A file that has changed since may hold another volume by now.
        rival = holder if holder and (not other.finished or _is_at_version(holder, other.version)) else None
        if item.lacks and (ours[0] < theirs[0] or ours[1] < theirs[1]) and not self.force:
            self._fail(
                item,
                f"its part {item.lacks[0]} is gone or broken, so the stored result is kept; --force replaces it",
                volume,
            )
        elif (
            volume.row["edited"] and other.finished and (ours[0] < theirs[0] or ours[1] < theirs[1]) and not self.force
        ):
            self._fail(
                item,
                "the store has more of this volume than the slice does, and keeps it; force=True replaces it",
                volume,
            )
        elif holder is item:
            unchanged = _is_at_version(item, other.version) and not item.parts
            if ours[0] >= theirs[0] or unchanged or not other.finished or self.force:
                return True
            self._fail(
                item, "it now has fewer rays than it had, so the stored result is kept; --force replaces it", volume
            )
        elif not any(part.is_same_scan(occupant.contents) for part in parts for occupant in occupants):
            self._fail(item, f"it has the site and start time of another scan, {other.source}", volume)
        elif ours < theirs or (ours == theirs and rival):
            self.summary.duplicates += 1
            self.notes.append(_note(item, volume, other.source))
            self._advance(1)
        elif rival and rival.name in self.being_written:
            self.waiting_for_slot.append(item)
        else:
            if rival:
                self.notes.append(_note(rival, volume, volume.row["source"]))
            return True
        return False

    def _finish(self, item: Item, failure: Failure | None) -> None:
        volume = self.being_written.pop(item.name)
        if failure:
            self._fail(item, failure.cause, volume)
            return
        self.site(volume.site).mark_written(volume)
        self._resolve_note(item)
        summary = self.summary
        summary.processed += 1
        summary.unmatched_names.update(volume.remarks.unmatched_names)
        summary.duplicates += volume.remarks.spare_files
        summary.slow_decoder += volume.remarks.slow_decoder
        summary.corrected += bool(corrections := volume.row["corrections"].splitlines())
        summary.dropped_fields.update(line for line in corrections if " is left out, since " in line)
        superseded = self.ledger.superseded_by(item)
        self.superseded += [stored for stored in superseded if (stored.site, stored.time) != (volume.site, volume.time)]
        earlier = [(s.site, s.time) for s in self.ledger.sources.of(item.name) if s not in superseded]
        summary.moved += bool(earlier) and (volume.site, volume.time) not in earlier
        summary.sites[volume.site] += 1
        self.positions[volume.site] = Position(*(volume.row[name] for name in Position._fields))
        if culprit := volume.remarks.lost_rain:
            summary.lost_rain.setdefault((volume.site, culprit), []).append(volume.time)
        for caution in volume.remarks.cautions:
            summary.cautions.setdefault(caution, Counter())[volume.site] += 1
        summary.partial += volume.row["partial"]
        summary.without_sounding += bool(self.campaign.plans[item.plan].melting) and not volume.row["sounding"]
        for part in volume.parts:
            self.dr_levels.add(volume.site, *(part.row[name] for name in DrLevels.COLUMNS))
            self.rh_levels.add(volume.site, *(part.row[name] for name in RhLevels.COLUMNS))
            summary.count(volume.site, volume.time, part.row)
        self._advance(1)

    def _fail(self, item: Item, cause: str, volume: PackedVolume | None = None) -> None:
        self.being_written.pop(item.name, None)
        cause = cause.removeprefix(f"{item.name}: ")
        self.summary.failed[item.name] = cause
        site, start = (volume.site, volume.time) if volume else (item.site, item.time)
        self.notes.append(Note(item.name, item.source.version, cause, site, iso(start) if start else None))
        self._advance(1)

    def _resolve_note(self, item: Item) -> None:
        self.resolved_notes += [
            source.name for source in (*item.files, *item.source.copies) if source.name in self.noted
        ]

    def _advance(self, count: int) -> None:
        self.done += count
        if self.progress:
            self.progress(self.done, self.total)

    def release(self) -> None:
        """Let go of the sites, and restore at once any volume whose replacement did not come about."""
        self.locks.release(name for name, site in self.sites.items() if site.needs_clearing_up)
        if hidden := [name for name, site in self.sites.items() if site.undos]:
            locks = Locks(self.store)  # as a run of its own, so that the workers of this one are fenced off
            try:
                with suppress(DpqcError):  # the next run does it then
                    for name in hidden:
                        if self.locks.run in claims(self.store, name).names():  # or the site is another run's by now
                            SiteWriter(self.store, name, locks)
            finally:
                locks.release(())

    def commit(self, final: bool = False) -> None:
        began = time.monotonic()
        for site in self.sites.values():
            site.commit()
        while self.superseded:  # only now that their successors are finished
            stored = self.superseded.pop()
            site = self.site(stored.site)
            site.remove(site.slots_of(np.datetime64(stored.time, "s").astype(np.int64).item(), stored.content_id))
        if final or self.notes or self.resolved_notes:
            self.locks.check()
        self.sightings.save()
        write_notes(self.store, self.notes)
        delete_notes(self.store, sorted(set(self.resolved_notes) - {note.source for note in self.notes}))
        self.notes, self.resolved_notes = [], []
        if final or (began > self.next_consolidation and self.summary.processed):
            metadata.consolidate(self.store)
            for site in self.sites.values() if final else ():
                site.drop_if_empty()
            self.next_consolidation = began + _CONSOLIDATE_SECONDS
        self.next_commit = began + min(max(_COMMIT_SECONDS, (time.monotonic() - began) / _COMMIT_SHARE), 10.0)


def _is_at_version(item: Item, version: str) -> bool:
    return any(source.version in version.split(" ") for source in (*item.files, *item.source.copies))


def _note(item: Item, volume: PackedVolume, original: str) -> Note:
    cause = f"the same volume as {original}"
    return Note(item.name, item.source.version, cause, volume.site, iso(volume.time), original)
