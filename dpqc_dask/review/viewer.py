"""The page's questions about one sweep. None of them writes anything."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..catalog.plan import Effective, Resolved
from ..model.errors import DpqcError, ReadError, StorageError, StoreError, UsageError, cause_of
from ..model.flags import tests_in
from ..model.volume import PPI_MODES, Volume
from ..run.encoding import warm_up
from ..settings import Settings
from ..steps.areas import Area
from .index import Entry, SiteIndex
from .knobs import knobs
from .pictures import REASON, Painter, fitted, gate_at
from .requests import Drag, Place, Point, View
from .saving import Desk
from .sectors import dragged, outline
from .sheets import Sheet, effect, field_names, from_source, stored_sheet
from .windows import change_layer, described, with_layers

T = TypeVar("T")
_SAME_ANGLE = 0.15


def _sweep_number(entry: Entry, number: int | None, angle: float | None) -> int:
    """Scan strategies change, so a step in time keeps the elevation rather than the number."""
    sweeps = entry.sweeps()
    ppis = [sweep for sweep in sweeps if sweep["mode"] in PPI_MODES]
    same = next((sweep for sweep in sweeps if sweep["number"] == number), None)
    if same and (angle is None or same not in ppis or abs(same["angle"] - angle) <= _SAME_ANGLE):
        return int(same["number"])
    wanted = -90 if angle is None else angle
    return int(min(ppis, key=lambda sweep: round(abs(sweep["angle"] - wanted), 1), default=sweeps[0])["number"])


class Viewer:
    def __init__(self, desk: Desk) -> None:
        self.desk = desk
        self._stored = lru_cache(6)(lambda entry, number, names: stored_sheet(desk.store, entry, number, names))
        self._judged = lru_cache(3)(self._judge)
        self._ahead = ThreadPoolExecutor(1)
        self._reading_ahead: Future[None] = Future()

    def warm_up(self) -> None:
        """Load the kernels while the browser starts."""
        with suppress(DpqcError):
            self.view(View())
            warm_up([self._base(self.desk.site("").entry(0))])

    def _steadily(self, place: Place, action: Callable[[], T]) -> T:
        """Another run may have replaced the volume since the tables were read."""
        try:
            return action()
        except StoreError:
            if self.desk.is_busy:
                raise StoreError("this volume is being redone") from None
            self.desk.refresh(frozenset([self.desk.site(place.site).site]))
            return action()

    def _entry(self, place: Place) -> Entry:
        index = self.desk.site(place.site)
        return index.entry(index.nearest(place.time, place.twin))

    def _base(self, entry: Entry) -> Settings:
        return self.desk.wishes.wanted(entry.stored.site, entry.stored.time, entry.row["settings"])

    def _source(self, entry: Entry) -> Volume:
        return self.desk.sources.load(entry, self.desk.wishes.recorded(entry.row["settings"]))

    def _judge(
        self, entry: Entry, number: int, names: tuple[str, ...], base: Resolved, trial: Resolved | None
    ) -> Sheet:
        stored = self._stored(entry, number, names)
        return from_source(stored, entry, self._source(entry), base.settings, trial.settings if trial else None)

    def _sheet(
        self, entry: Entry, number: int, change: dict[str, Any], names: tuple[str, ...], values: bool
    ) -> tuple[Sheet, str]:
        """With why the source could not be used, if so. Only a trial waits for it."""
        problem = ""
        try:
            if change:
                trial = with_layers(base := self._base(entry), [change_layer(change)])
                return self._judged(entry, number, names, Resolved(base), Resolved(trial)), ""
            if values and self.desk.sources.at_hand(entry):
                recorded = self.desk.wishes.recorded(entry.row["settings"])
                return self._judged(entry, number, names, Resolved(recorded), None), ""
        except (ReadError, UsageError) as error:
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
        number, names = _sweep_number(entry, view.sweep, view.angle), () if view.field == REASON else (view.field,)
        sheet, problem = self._sheet(entry, number, view.change, names, bool(names))
        sweep, (bits, further) = sheet.sweep, entry.skipped(number)
        extent = fitted(sheet, view.section if sweep.grid.mode == "rhi" else view.map, view.size)
        tried = sheet.before is not None
        self._reading_ahead.cancel()  # if it has not begun, it is for a place that has been left
        if tried or self.desk.store.remote:
            self._reading_ahead = self._ahead.submit(self._read_ahead, view, entry, number, names, tried)
        return index.address(entry.place) | self._settings(entry, sheet, view) | {
            "place": entry.place, "source": entry.row["source"], "sweep": number, "sweeps": entry.sweeps(),
            "elevations": [float(sweep.elevation.min()), float(sweep.elevation.max())], "fields": field_names(entry),
            "extent": extent, "size": view.size, "panels": Painter(sheet, extent, view.size).panels(view.field),
            "measured": sheet.measured, "tried": tried, "problem": problem,
            "skipped": [*tests_in(bits), *further],
        }  # fmt: skip

    def _settings(self, entry: Entry, sheet: Sheet, view: View) -> dict[str, Any]:
        level, tried, stale = float(entry.row["melting_level"]), [], False
        base = recorded = Settings.recorded(entry.row["settings"])
        with suppress(UsageError):  # a trial says why
            recorded, base = self.desk.wishes.recorded(entry.row["settings"]), self._base(entry)
            stale = Effective(Resolved(base), level).id != Effective(Resolved(recorded), level).id
            tried = list(Settings.checked({"sectors": view.change.get("sectors", ())}).sectors)

        def outlines(areas: list[Any]) -> list[Any]:
            return [line for area in areas if (line := outline(sheet.sweep, sheet.volume.altitude, area))]

        drawn: dict[str, list[Any]] = {
            "saved": [*base.sectors, *base.ph_sectors],
            "tried": tried,
            "marked": [view.mark] if view.mark else [],
        }
        return {
            "stale": stale, "knobs": list(knobs(base, level == level)),
            "windows": [described(one) for one in self.desk.file.windows_at(entry.stored.site, entry.stored.time)],
            "outlines": {kind: outlines(areas) for kind, areas in drawn.items()},
        }  # fmt: skip

    def _read_ahead(self, view: View, entry: Entry, number: int, names: tuple[str, ...], tried: bool) -> None:
        """Spares the next step an object store's latency, and a trial's decoding. That step reports any error."""
        index = self.desk.site(view.site)
        after = index.entry(index.stepped(entry.place, -1 if view.steps < 0 else 1, view.alike))
        if self.desk.store.remote:
            self._stored(after, _sweep_number(after, number, view.angle), names)
            self._stored(entry, _sweep_number(entry, number + 1, None), names)
        if tried:
            self._source(after)

    def source(self, place: Place) -> None:
        """Read it, so that later answers have the values of removed gates."""
        self._steadily(place, lambda: self._source(self._entry(place)))

    def gate(self, point: Point) -> dict[str, Any] | None:
        def answer() -> dict[str, Any] | None:
            entry = self._entry(point)
            number = _sweep_number(entry, point.sweep, None)
            sheet, _ = self._sheet(entry, number, point.change, tuple(field_names(entry)), True)
            return gate_at(sheet, point.x, point.y)

        return self._steadily(point, answer)

    def sector(self, drag: Drag) -> dict[str, Any]:
        entry = self._entry(drag)
        sheet = self._stored(entry, _sweep_number(entry, drag.sweep, None), ())
        sector = dragged(sheet.sweep, sheet.volume.altitude, np.array(drag.path), drag.km_per_pixel)
        return {"sector": sector, "outline": outline(sheet.sweep, sheet.volume.altitude, Area.checked(sector))}

    def effect(self, place: Place) -> dict[str, Any]:
        entry = self._steadily(place, lambda: self._entry(place))
        base = self._base(entry)
        return effect(entry, self._source(entry), base, with_layers(base, [change_layer(place.change)]))
