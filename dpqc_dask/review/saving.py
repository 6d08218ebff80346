"""What a review knows of its store and catalog, and the changes that it makes to them."""

import itertools
import threading
from datetime import datetime
from typing import Any, NamedTuple

from ..catalog.reviews import Saved, remember, replaced_values
from ..catalog.toml import Scope, Window
from ..files.storage import Folder, Options, PathLike
from ..model.errors import ConflictError, StorageError, StoreError, UsageError, cause_of, suggestion
from ..model.text import blaming
from ..model.times import iso
from ..settings.plugins import Plugins, load_plugins
from ..store.metadata import require_judged, site_names
from ..store.notes import failures
from ..workers.clusters import Compute
from .activity import Activity
from .catalog_file import CatalogFile, Edit, location_for
from .index import SiteIndex, time_of
from .new_catalog import catalog_of
from .ranking import failed, finding_id, findings_of, ranked
from .redo import Redo
from .requests import Counting, Nothing, Removing, Saving, Undoing
from .retiring import Retired, records_after
from .seen import Seen
from .sources import Sources
from .window_list import listed, number_of, table_for
from .windows import Due, Wishes, described

_POINTS = 1200


class _Step(NamedTuple):
    """What Undo needs to know of a change to the catalog."""

    serial: int
    found: set[str]  # the settings of the volumes that it concerns
    records: Saved  # as they were before it


class Desk:
    """Saves and reprocesses. The page calls the public methods that take a request."""

    def __init__(
        self, store: PathLike, catalog: PathLike | None = None, read_only: bool = False, compute: Compute | None = None,
        plugins: Plugins = None, source_options: Options = None,
    ) -> None:  # fmt: skip
        self.store, self.read_only = require_judged(Folder(store)), read_only
        self.compute = compute or Compute(workers=0)
        self.file = CatalogFile(location_for(self.store, catalog), None)
        if read_only and catalog is not None and self.file.seen is None:
            raise UsageError(f"{self.file}: no such file")
        self.wishes = Wishes(self.store, load_plugins(plugins), self.file)
        self.activity, self.seen, self._unrecorded = Activity(), Seen(self.store), ""
        self.sources = Sources(self.store, source_options, lambda: self.file.catalog, self.activity)
        self.redoing: Redo | None = None
        self.sites: dict[str, SiteIndex] = {}
        self._found: dict[str, list[dict[str, Any]]] = {}
        self._changing, self._was_opened = threading.RLock(), False
        self._serials = itertools.count()
        self._saved: list[_Step] = []
        self.refresh(frozenset(site_names(self.store)))
        if not self.sites:
            raise StoreError(f"{self.store} holds no finished volume; dpqc status lists what failed")

    def refresh(self, sites: frozenset[str]) -> None:
        fresh = {site: SiteIndex(self.store, site) for site in sites}
        self._found = self._found | {site: findings_of(index) for site, index in fresh.items()}
        self._failures = [failed(note) for note in failures(self.store)]
        self.sites = {site: index for site, index in sorted((self.sites | fresh).items()) if len(index)}

    @property
    def is_busy(self) -> bool:
        return bool(self.redoing and self.redoing.is_alive())

    def site(self, name: str) -> SiteIndex:
        if name and name not in self.sites:
            raise UsageError(f"the store has no site {name}: {suggestion(name, self.sites)}")
        return self.sites[name or next(iter(self.sites))]

    def _differing(self, windows: list[Window]) -> list[Due]:
        with blaming(str(self.file)):
            return [due for index in self.sites.values() for due in self.wishes.due(index, windows)]

    def _due(self) -> list[Due]:
        return [one for one in self._differing(self.file.windows) if one.keys]

    def _covered(self, scope: Scope) -> list[tuple[str, datetime, str]]:
        """Each volume's site, time and settings, as they are now: a run may have changed them."""
        self.refresh(frozenset(scope.sites or self.sites).intersection(self.sites))
        return [
            (site, time_of(seconds), text)
            for site, index in self.sites.items()
            for seconds, text in index.volumes.iloc[index.within(scope)][["time", "settings"]].to_numpy()
        ]

    def opened(self, request: Nothing) -> dict[str, Any]:
        with self._changing:
            if self._was_opened and not self.is_busy:
                self.refresh(frozenset(site_names(self.store)))
            self._was_opened = True
            try:
                self.file.reread()
            except UsageError as error:  # looking still works
                return self.state(request) | {"problem": cause_of(error)}
        return self.state(request)

    def state(self, _: Nothing) -> dict[str, Any]:
        busy, problem, due = self.is_busy, "", []
        try:
            due = [] if busy else self._differing(self.file.windows)
        except UsageError as error:
            problem = cause_of(error)
        last = self._saved and {"edit": self._saved[-1].serial, "what": _told_edit(self.file.edits[-1])}
        found = ranked([*self._failures, *(one for own in self._found.values() for one in own)])
        findings = [one | {"id": finding_id(one)} for one in found]
        return {
            "store": str(self.store), "catalog": str(self.file), "catalog_exists": self.file.seen is not None,
            "read_only": self.read_only, "problem": problem, "sites": [_about(index) for index in self.sites.values()],
            "findings": [one | {"seen": self.seen.has(one["site"], one["id"])} for one in findings],
            "due": _told([one.keys for one in due]), "disputed": _told([one.disputed for one in due]),
            "leftover": _told([one.leftover for one in due]), "windows": listed(self.file.windows),
            "undo": last or None, "unrecorded": self._unrecorded,
            "redo": self.redoing and self.redoing.state | {"running": busy},
        }  # fmt: skip

    def progress(self, _: Nothing) -> dict[str, Any] | None:
        return self.redoing.state if self.redoing else None

    def timeline(self, scope: Scope) -> dict[str, list[int]]:
        index = self.site(scope.sites[0] if scope.sites else "")
        return index.timeline(scope.start, scope.end, _POINTS, self.seen.volumes(index.site))

    def busy_with(self, _: Nothing) -> str:
        return self.activity.text

    def count(self, scope: Counting) -> dict[str, Any]:
        """With what those volumes keep, all of which a period without precipitation would lose."""
        sums, rain = dict.fromkeys(("volumes", "kept", "heavy_kept", "rain"), 0.0), 0.0
        firsts = []
        for index in map(self.site, {*scope.sites} or self.sites):
            span = index.between(scope.start, scope.end)
            firsts += [index.address(place)["time"] for place in span[:1]]
            own, rain = index.volumes.iloc[span.start : span.stop], rain + index.volumes["rain"].sum()
            sums = {name: sums[name] + (own[name].sum().item() if name in own else len(own)) for name in sums}
        covers = bool(scope.time and scope.covers(scope.site, scope.time))
        return sums | {
            "rain": sums["rain"] / rain if rain else None,
            "covers": covers,
            "first": min(firsts, default=None),
        }

    def _require_free(self) -> None:
        if self.read_only:
            raise PermissionError("this review was started with --read-only")
        if self.is_busy:
            raise UsageError("volumes are being reprocessed; wait until that ends, or click Stop")

    def being_edited(self, wanted: str) -> Retired | None:
        if not wanted:
            return None
        window = self.file.windows[number_of(self.file.windows, wanted)]
        return Retired(window, replaced_values(self.store, self.file.location).get(window.model_dump_json(), {}))

    def _record(self, saved: Saved | None) -> None:
        """The catalog is written by now, so a store that cannot be written must not make the request fail."""
        try:
            remember(self.store, self.file.location, self.file.windows, saved)
            self._unrecorded = ""
        except StorageError as error:
            self._unrecorded = (
                f"The catalog is saved, but the store could not note its name: {cause_of(error)}. "
                f"Give dpqc run the option --review {self.file}"
            )

    def _edited(self, records: Saved) -> dict[str, Any]:
        """After the catalog has been written. Volumes that were made with the old window are reprocessed at once."""
        edit = self.file.edits[-1]
        old, new = edit.old, edit.new
        if old and not edit.changes_only_the_note:
            self.wishes.retired.append(Retired(old, records.get(old.model_dump_json(), {})))
        self._saved.append(step := _Step(next(self._serials), set(), records))
        covered = self._covered(new) if new else []
        step.found.update(text for *_, text in (*covered, *(self._covered(old) if old else ())))
        self._record(records_after(records, old, new, covered))
        self.wishes.remember(due := self._due())
        outdated = [one for one in due if one.redone and old and old.covers(one.site, one.time)]
        self._start([] if edit.changes_only_the_note else outdated)
        return self.state(Nothing())

    def save(self, saving: Saving) -> dict[str, Any]:
        with self._changing:
            self._require_free()
            self.file.require_unchanged()
            number = number_of(self.file.windows, saving.editing) if saving.editing else None
            window, changed = table_for(saving, None if number is None else self.file.windows[number])
            if {"sites", "start", "end"}.intersection(changed) and not self.count(saving)["volumes"]:
                raise UsageError("no volume of the store lies within those sites and times")
            records = replaced_values(self.store, self.file.location)
            if number is None:
                self.file.add(window, lambda: catalog_of(self.store, self.sources.options), self._differing)
            elif changed:
                self.file.replace(number, window, changed, self._differing)
            else:
                return self.state(Nothing())
            return self._edited(records)

    def remove(self, removing: Removing) -> dict[str, Any]:
        with self._changing:
            self._require_free()
            self.file.require_unchanged()
            records = replaced_values(self.store, self.file.location)
            self.file.replace(number_of(self.file.windows, removing.window), None, (), lambda _: None)
            return self._edited(records)

    def _start(self, due: list[Due]) -> None:
        self.wishes.remember(due)
        self.redoing = Redo(due, self.sites, self.sources, self.compute, self.refresh) if due else None
        if self.redoing:
            self.redoing.start()

    def redo(self, request: Nothing) -> dict[str, Any]:
        with self._changing:
            self._require_free()
            self.file.require_unchanged()
            if self.file.windows:
                self._record(None)
            self.refresh(frozenset(due.site for due in self._due()))  # a run may have done some
            self._start(self._due())
        return self.state(request)

    def undo(self, undoing: Undoing) -> dict[str, Any]:
        """Volumes that were redone after the change are redone without it. Those that a run has changed are left."""
        with self._changing:
            self._require_free()
            if self._saved and undoing.edit not in (None, self._saved[-1].serial):
                last = _told_edit(self.file.edits[-1])
                raise ConflictError(
                    f"another tab has changed the catalog, so nothing was undone. Its change was {last}"
                )
            edit, step = self.file.undo(), self._saved.pop()
            if edit.old and not edit.changes_only_the_note:
                self.wishes.retired.pop()
            self._record(step.records)
            windows = [window for window in (edit.old, edit.new) if window and not edit.changes_only_the_note]
            covered = {volume for window in windows for volume in self._covered(window)}
            left = sum(one[2] not in step.found and not self.wishes.is_known(*one) for one in covered)
            self._start(
                [one for one in self._due() if one.redone and any(w.covers(one.site, one.time) for w in windows)]
            )
        return self.state(Nothing()) | {"left": left}

    def stop(self, _: Nothing) -> None:
        if self.redoing and self.is_busy:
            self.redoing.stopping = True

    def close(self) -> None:
        self.stop(Nothing())
        if self.redoing:
            self.redoing.join()


def _told_edit(edit: Edit) -> str:
    window = edit.new or edit.old
    return f"{'saving' if not edit.old else 'editing' if edit.new else 'removing'} '{window and described(window)}'"


def _told(keys: list[tuple[str, ...]]) -> dict[str, Any]:
    return {"volumes": sum(map(bool, keys)), "keys": sorted({key for own in keys for key in own})}


def _about(index: SiteIndex) -> dict[str, Any]:
    return {
        "name": index.site, "volumes": len(index), "unfinished": index.unfinished,
        "first": iso(time_of(index.times[0])), "last": iso(time_of(index.times[-1])),
        "without_places": int((index.volumes["lone_echo"] == "").sum()),
    }  # fmt: skip
