"""The page's questions about one sweep. None of them writes anything."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..catalog.plan import Effective, Resolved
from ..model.errors import ConflictError, DpqcError, ReadError, StorageError, StoreError, UsageError, cause_of
from ..model.flags import tests_in
from ..run.encoding import warm_up
from ..settings import Settings
from ..steps.areas import Area
from .caching import SharedCache
from .index import Entry, SiteIndex
from .knobs import idle_keys, knobs, refuse_impossible
from .locating import extent_to_show, sweep_to_show
from .pictures import REASON, Canvas, field_labels, fitted, gate_at
from .requests import Drag, Locating, Place, Point, View
from .retiring import dotted
from .saving import Desk
from .sectors import dragged, outline
from .sheets import Sheet, effect, field_names, from_source, stored_sheet
from .windows import change_layer, with_layers

T = TypeVar("T")
_AHEAD = 2  # volumes


class Viewer:
    def __init__(self, desk: Desk) -> None:
        self.desk = desk
        self._stored_sheets, self._judged_sheets = SharedCache[Sheet](8), SharedCache[Sheet](_AHEAD + 4)
        self._ahead = ThreadPoolExecutor(_AHEAD)
        self.reading_ahead: list[Future[None]] = []

    def warm_up(self) -> None:
        """Load the kernels while the browser starts."""
        self.desk.activity.watch_compiler()
        with suppress(DpqcError):
            self.view(View())
            warm_up([self._base(self.desk.site("").entry(0))])

    def _steadily(self, place: Place, action: Callable[[], T]) -> T:
        """Another run may have replaced the volume since the tables were read."""
        try:
            return action()
        except StoreError:
            if self.desk.is_busy:
                raise StoreError("this volume is being reprocessed") from None
            self.desk.refresh(frozenset([self.desk.site(place.site).site]))
            return action()

    def _entry(self, place: Place) -> Entry:
        index = self.desk.site(place.site)
        return index.entry(index.nearest(place.time, place.twin))

    def _base(self, entry: Entry, editing: str = "") -> Settings:
        stored = entry.stored
        return self.desk.wishes.wanted(stored.site, stored.time, entry.row["settings"], self.desk.being_edited(editing))

    def _recorded(self, entry: Entry) -> Settings:
        return self.desk.wishes.recorded(entry.row["settings"])

    def _trial(self, entry: Entry, place: Place) -> tuple[Settings, Settings]:
        """The settings without the change, and with it."""
        base, layer = self._base(entry, place.editing), change_layer(place.change)
        refuse_impossible(dotted(layer))
        return base, with_layers(base, [layer])

    def _stored(self, entry: Entry, number: int, names: tuple[str, ...]) -> Sheet:
        return self._stored_sheets.get(
            (entry, number, names), lambda: stored_sheet(self.desk.store, entry, number, names)
        )

    def _judged(
        self, entry: Entry, number: int, names: tuple[str, ...], base: Settings, trial: Settings | None
    ) -> Sheet:
        def judge() -> Sheet:
            stored = self._stored(entry, number, names)
            source = self.desk.sources.with_sweep(entry, self._recorded(entry), stored.sweep)
            with self.desk.activity.doing("Running the QC on this sweep"):
                return from_source(stored, entry, source, base, trial, names)

        return self._judged_sheets.get(
            (entry, number, names, Resolved(base).text, trial and Resolved(trial).text), judge
        )

    def _sheet(self, entry: Entry, number: int, place: Place, names: tuple[str, ...]) -> tuple[Sheet, str]:
        """With why the source could not be used, if so. Only a trial waits for it."""
        problem = ""
        try:
            if place.change or place.editing:
                return self._judged(entry, number, names, *self._trial(entry, place)), ""
            if names and self.desk.sources.at_hand(entry, number):
                return self._judged(entry, number, names, self._recorded(entry), None), ""
        except (ReadError, UsageError, ConflictError) as error:
            problem = cause_of(error)
        return self._stored(entry, number, names), problem

    def view(self, view: View) -> dict[str, Any]:
        if any(box and not (box[0] < box[1] and box[2] < box[3]) for box in (view.map, view.section)):
            raise UsageError("the part of the map to show has no area")
        try:
            return self._steadily(view, lambda: self._view(view))
        except (StoreError, StorageError) as error:  # with its place, so that the next step goes past it
            index, place = self._stepped(view)
            return index.address(place) | {"place": place, "problem": cause_of(error)}

    def _stepped(self, view: View) -> tuple[SiteIndex, int]:
        index = self.desk.site(view.site)
        return index, index.stepped(index.nearest(view.time, view.twin), view.steps, view.alike)

    def _view(self, view: View) -> dict[str, Any]:
        index, place = self._stepped(view)
        if not self.desk.is_busy:
            index.require_current(place)
        entry = index.entry(place)
        number, names = entry.sweep_number(view.sweep, view.angle), () if view.field == REASON else (view.field,)
        for task in self.reading_ahead:  # one that has not begun is for a place that has been left
            task.cancel()
        sheet, problem = self._sheet(entry, number, view, names)
        sweep, (bits, further) = sheet.sweep, entry.skipped(number)
        extent = fitted(sheet.volume, sheet.raw, view.section if sweep.grid.mode == "rhi" else view.map, view.size)
        tried = sheet.before is not None
        if tried or self.desk.store.remote:
            onwards = [(-1 if view.steps < 0 else 1) * (steps + 1) for steps in range(_AHEAD)]
            self.reading_ahead = [
                self._ahead.submit(self._read_ahead, view, entry, number, names, tried, steps)
                for steps in (*onwards, *[-1] * (not view.steps))  # without a step, the direction is open
            ]
        return index.address(entry.place) | self._settings(entry, sheet, view) | {
            "place": entry.place, "source": entry.row["source"], "sweep": number, "sweeps": entry.sweeps(),
            "elevations": [float(sweep.elevation.min()), float(sweep.elevation.max())],
            "fields": field_labels(sheet.volume, field_names(entry)), "extent": extent, "size": view.size,
            "panels": Canvas(sheet.volume, extent, view.size).panels(sheet, view.field),
            "measured": sheet.measured, "tried": tried, "problem": problem, "skipped": [*tests_in(bits), *further],
        }  # fmt: skip

    def _settings(self, entry: Entry, sheet: Sheet, view: View) -> dict[str, Any]:
        level, tried, stale, idle = float(entry.row["melting_level"]), [], False, []
        base = recorded = offered = Settings.recorded(entry.row["settings"])
        with suppress(UsageError, ConflictError):  # a trial says why
            recorded, base = self._recorded(entry), self._base(entry, view.editing)
            stale = Effective(Resolved(base), level).id != Effective(Resolved(recorded), level).id
            offered = base  # in case the profile is refused
            offered = with_layers(base, [{"profile": view.change["profile"]}] if "profile" in view.change else [])
            tried = list(Settings.checked({"sectors": view.change.get("sectors", ())}).sectors)
            idle = idle_keys(view.change, self._trial(entry, view)[1]) if view.change else []

        def outlines(areas: list[Any]) -> list[Any]:
            return [line for area in areas if (line := outline(sheet.sweep, sheet.volume.altitude, area))]

        drawn: dict[str, list[Any]] = {
            "saved": [*base.sectors, *base.ph_sectors],
            "tried": tried,
            "marked": [view.mark] if view.mark else [],
        }
        return {
            "stale": stale, "profile": base.profile, "knobs": list(knobs(offered, level == level)), "idle": idle,
            "outlines": {kind: outlines(areas) for kind, areas in drawn.items()},
        }  # fmt: skip

    def _read_ahead(
        self, view: View, entry: Entry, number: int, names: tuple[str, ...], tried: bool, steps: int
    ) -> None:
        """Spares a later step an object store's latency, and a trial's work. That step reports any error."""
        index = self.desk.site(view.site)
        after = index.entry(index.stepped(entry.place, steps, view.alike))
        if tried:
            self._sheet(after, after.sweep_number(number, view.angle), view, names)
        else:
            self._stored(after, after.sweep_number(number, view.angle), names)
        if self.desk.store.remote and abs(steps) == 1:
            self._stored(entry, entry.sweep_number(number + 1, None), names)

    def source(self, place: Place) -> None:
        """Read it, so that later answers have the values of removed gates."""

        def read() -> None:
            entry = self._entry(place)
            stored = self._stored(entry, entry.sweep_number(place.sweep, None), ())
            self.desk.sources.with_sweep(entry, self._recorded(entry), stored.sweep)

        self._steadily(place, read)

    def gate(self, point: Point) -> dict[str, Any] | None:
        def answer() -> dict[str, Any] | None:
            entry = self._entry(point)
            sheet, _ = self._sheet(entry, entry.sweep_number(point.sweep, None), point, tuple(field_names(entry)))
            return gate_at(sheet, point.x, point.y)

        return self._steadily(point, answer)

    def locate(self, finding: Locating) -> dict[str, Any]:
        def answer() -> dict[str, Any]:
            entry = self._entry(finding)
            sheet = self._stored(entry, sweep_to_show(self.desk.store, entry, finding.focus, finding.sweep), ())
            axes = "section" if sheet.sweep.grid.mode == "rhi" else "map"
            return {"sweep": sheet.sweep.number, axes: extent_to_show(sheet, finding.focus, finding.mark)}

        return self._steadily(finding, answer)

    def sector(self, drag: Drag) -> dict[str, Any]:
        entry = self._entry(drag)
        sheet = self._stored(entry, entry.sweep_number(drag.sweep, None), ())
        sector = dragged(sheet.sweep, sheet.volume.altitude, np.array(drag.path), drag.km_per_pixel)
        return {"sector": sector, "outline": outline(sheet.sweep, sheet.volume.altitude, Area.checked(sector))}

    def effect(self, place: Place) -> dict[str, Any]:
        entry = self._steadily(place, lambda: self._entry(place))
        base, trial = self._trial(entry, place)
        source = self.desk.sources.load(entry, self._recorded(entry))
        with self.desk.activity.doing("Counting the effect on the whole volume"):
            return effect(entry, source, base, trial)
