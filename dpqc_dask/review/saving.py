"""What a review knows of its store and catalog, and the changes that it makes to them."""

import itertools
import re
import threading
from datetime import datetime
from typing import Any

from ..catalog.reviews import remember
from ..catalog.toml import Scope, Window
from ..files.storage import Folder, Options, PathLike
from ..model.errors import ConflictError, StoreError, UsageError, cause_of, suggestion
from ..model.text import blaming
from ..model.times import iso
from ..settings.plugins import Plugins, load_plugins
from ..store.metadata import require_judged, site_names
from ..store.notes import failures
from ..workers.clusters import Compute
from .catalog_file import CatalogFile, location_for
from .index import SiteIndex, time_of
from .new_catalog import catalog_of
from .ranking import failed, findings_of, ranked
from .redo import Redo
from .requests import Counting, Nothing, Saving, Undoing
from .sources import Sources
from .windows import Due, Wishes, change_layer, described

_POINTS = 1200


class Desk:
    """Its public methods that take a request are the page's."""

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
        self.sources = Sources(self.store, source_options, lambda: self.file.catalog)
        self.redoing: Redo | None = None
        self.sites: dict[str, SiteIndex] = {}
        self._found: dict[str, list[dict[str, Any]]] = {}
        self._changing, self._was_opened = threading.RLock(), False
        self._serials = itertools.count()
        self._saved: list[tuple[int, set[str]]] = []  # for each edit, a number and the settings that it found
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
        last = self._saved and {"edit": self._saved[-1][0], "what": described(self.file.edits[-1].window)}
        return {
            "store": str(self.store), "catalog": str(self.file), "catalog_exists": self.file.seen is not None,
            "read_only": self.read_only, "problem": problem, "sites": [_about(index) for index in self.sites.values()],
            "findings": ranked([*self._failures, *(one for own in self._found.values() for one in own)]),
            "due": _told([one.keys for one in due]), "disputed": _told([one.disputed for one in due]),
            "undo": last or None,
            "redo": self.redoing and self.redoing.state | {"running": busy},
        }  # fmt: skip

    def progress(self, _: Nothing) -> dict[str, Any] | None:
        return self.redoing.state if self.redoing else None

    def timeline(self, scope: Scope) -> dict[str, list[int]]:
        return self.site(scope.sites[0] if scope.sites else "").timeline(scope.start, scope.end, _POINTS)

    def count(self, scope: Counting) -> dict[str, Any]:
        """With what those volumes keep, all of which a period without precipitation would lose."""
        sums, rain = dict.fromkeys(("volumes", "kept", "heavy_kept", "rain"), 0.0), 0.0
        for index in map(self.site, {*scope.sites} or self.sites):
            span = index.between(scope.start, scope.end)
            own, rain = index.volumes.iloc[span.start : span.stop], rain + index.volumes["rain"].sum()
            sums = {name: sums[name] + (own[name].sum().item() if name in own else len(own)) for name in sums}
        covers = bool(scope.time and scope.covers(scope.site, scope.time))
        return sums | {"rain": sums["rain"] / rain if rain else None, "covers": covers}

    def _require_free(self) -> None:
        if self.read_only:
            raise PermissionError("this review was started with --read-only")
        if self.is_busy:
            raise UsageError("volumes are being redone; wait for that, or stop it")

    def save(self, saving: Saving) -> dict[str, Any]:
        with self._changing:
            self._require_free()
            if not (layer := change_layer(saving.change)):
                raise UsageError("there is no change to save")
            if not self.count(saving)["volumes"]:
                raise UsageError("no volume of the store lies within those sites and times")
            note = " ".join(re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", saving.note).split())
            times = {"start": saving.start and str(saving.start), "end": saving.end and str(saving.end)}
            window = {"note": note, "sites": saving.sites} | times | {"settings": layer}
            found = {text for *_, text in self._covered(saving)}
            self.file.add(
                {key: value for key, value in window.items() if value},
                lambda: catalog_of(self.store, self.sources.options),
                self._differing,
            )
            remember(self.store, self.file.location, self.file.windows, found)
            self._saved.append((next(self._serials), found))
            self.wishes.remember(self._due())
            self.redoing = None
        return self.state(Nothing())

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
                remember(self.store, self.file.location, self.file.windows)
            self.refresh(frozenset(due.site for due in self._due()))  # a run may have done some
            self._start(self._due())
        return self.state(request)

    def undo(self, undoing: Undoing) -> dict[str, Any]:
        """Volumes that were redone with the window are redone without it. Those that a run changed further are left."""
        with self._changing:
            self._require_free()
            if self._saved and undoing.edit not in (None, self._saved[-1][0]):
                last = described(self.file.edits[-1].window)
                raise ConflictError(f"another tab has changed the catalog. Its last window is now: {last}")
            window, (_, found) = self.file.undo(), self._saved.pop()
            remember(self.store, self.file.location, self.file.windows)
            left = sum(one[2] not in found and not self.wishes.is_known(*one) for one in self._covered(window))
            self._start([one for one in self._due() if one.redone and window.covers(one.site, one.time)])
        return self.state(Nothing()) | {"left": left}

    def stop(self, _: Nothing) -> None:
        if self.redoing and self.is_busy:
            self.redoing.stopping = True

    def close(self) -> None:
        self.stop(Nothing())
        if self.redoing:
            self.redoing.join()


def _told(keys: list[tuple[str, ...]]) -> dict[str, Any]:
    return {"volumes": sum(map(bool, keys)), "keys": sorted({key for own in keys for key in own})}


def _about(index: SiteIndex) -> dict[str, Any]:
    return {
        "name": index.site, "volumes": len(index), "unfinished": index.unfinished,
        "first": iso(time_of(index.times[0])), "last": iso(time_of(index.times[-1])),
        "without_places": int((index.volumes["lone_echo"] == "").sum()),
    }  # fmt: skip
