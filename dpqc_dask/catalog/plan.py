"""The settings that hold for each volume, from all their layers."""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

from ..files.storage import Options
from ..model.clutter_map import ClutterMap
from ..model.errors import DpqcError, UsageError
from ..model.text import blaming
from ..model.times import iso
from ..read.settings import ReadSettings
from ..settings import Settings
from ..settings.layers import Layer, merged, nested
from ..settings.map_file import load_map, map_named_in, pinned, split_name, with_map
from ..settings.model import as_recorded, decisive_values, settings_class
from ..settings.render import flattened
from ..steps.custom import Shipped
from .melting import MeltingLevels
from .schedules import Offsets, Overpasses
from .toml import Window

# Raise this when a correction of the QC changes results, so that a rerun replaces them. Readers have their own.
RESULTS_REVISION = 1
READING_KEYS = set(ReadSettings.model_fields)


@dataclass(frozen=True)
class Resolved:
    settings: Settings

    def __hash__(self) -> int:
        return hash(self.text)  # the settings hold dicts

    @cached_property
    def text(self) -> str:
        return as_recorded(self.settings)

    @cached_property
    def digest(self) -> str:
        changes = decisive_values(self.settings)
        sources = sorted(f"{step.name} {step.origin.split()[-1]}" for step in self.settings.active_steps if step.origin)
        if name := changes.get("qc_clutter", {}).get("map"):  # its content counts, and not where it lies
            changes["qc_clutter"]["map"] = split_name(name)[1] or self.settings.qc_map().digest
        if not self.settings.dealias.enabled and changes.get("dealias", {}).pop("wind", ()) and not changes["dealias"]:
            del changes["dealias"]
        return hashlib.sha256(
            json.dumps([RESULTS_REVISION, changes, *sources], default=str, sort_keys=True).encode()
        ).hexdigest()[:16]

    @cached_property
    def raw_columns(self) -> dict[str, Any]:
        """As `Effective.columns`, for a volume that is only read."""
        reading = Resolved(Settings.model_validate(self.settings.model_dump(include=READING_KEYS)))
        return {
            "settings": self.settings.model_dump_json(include=READING_KEYS), "settings_id": f"raw-{reading.digest}",
            "qc_height": math.nan, "melting_level": math.nan, "sounding": "",
        }  # fmt: skip


@lru_cache(4096)
def _with_wind(resolved: Resolved, levels: tuple[tuple[float, float, float], ...]) -> Resolved:
    """Put a sounding's wind into the settings, so that it is recorded, counts in the digest, and serves a rerun."""
    return Resolved(resolved.settings.updated({"dealias.wind": levels}))


@dataclass(frozen=True)
class Effective:
    """All that decides one volume's result, but for its source."""

    resolved: Resolved
    melting_level: float = math.nan
    sounding: str = ""

    @property
    def settings(self) -> Settings:
        return self.resolved.settings

    @property
    def qc_height(self) -> float:
        return self.settings.height_km(self.melting_level)

    @property
    def id(self) -> str:
        """The height stands for the settings that led to it, since the others of them had no effect."""
        return f"{self.resolved.digest}-{self.qc_height:.9g}" + ("-sounding" if self.sounding else "")

    def columns(self) -> dict[str, Any]:
        return {
            "settings": self.resolved.text, "settings_id": self.id, "qc_height": self.qc_height,
            "melting_level": self.melting_level, "sounding": self.sounding,
        }  # fmt: skip


@dataclass
class Plan:
    """Layers from the lowest: base, site, calibration table, windows in their order, overrides."""

    base: Layer = field(default_factory=dict)
    sites: dict[str, Layer] = field(default_factory=dict)
    offsets: Offsets = field(default_factory=dict)
    windows: list[Window] = field(default_factory=list)
    overrides: Layer = field(default_factory=dict)
    melting: MeltingLevels | None = None
    overpasses: Overpasses | None = None
    plugins: tuple[Shipped, ...] = ()
    _replaced: dict[int, dict[str, list[Any]]] = field(default_factory=dict)  # by window and key, in a review
    _resolved: dict[Any, Resolved] = field(default_factory=dict)
    _windows_by_day: dict[Any, list[int]] = field(default_factory=dict)
    # By the name that a layer gives: the name with its digest, and the map, which so travels to the workers.
    _maps: dict[str, tuple[str, ClutterMap]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for layer in (self.base, self.overrides):
            with suppress(DpqcError):  # a store's sources can be read without its map; judging them says what is wrong
                self.load_map_of(layer)

    def load_map_of(self, layer: Layer, options: Options = None) -> None:
        if (name := map_named_in(layer)) and name not in self._maps:
            exact = pinned(name, options)
            self._maps[name] = exact, load_map(exact, options)

    def _pinned(self, table: Layer) -> Layer:
        name = map_named_in(table)
        return with_map(table, self._maps[name][0]) if name in self._maps else table

    @property
    def wants_winds(self) -> bool:
        return any(
            one.settings.dealias.enabled and one.settings.dealias.use_sounding for one in self._resolved.values()
        )

    def check(self, options: Options = None) -> None:
        """Refuse bad settings before any work, in every combination that a volume could meet."""
        layers = (self.base, *self.sites.values(), *(window.settings for window in self.windows))
        for layer in (self.overrides, *(() if map_named_in(self.overrides) else layers)):
            self.load_map_of(layer, options)
        radar = self._resolve(None, (), ()).settings
        named = {*self.sites, *(site for window in self.windows for site in window.sites)}
        for site in sorted(self.sites):
            with blaming(f"site_settings.{site}"):
                self._check_id(self._resolve(site, (), ()), radar)
        for number, window in enumerate(self.windows):
            for site in window.sites or ["", *sorted(named)]:
                with blaming(f"windows[{number}]"):
                    for time in (window.start or datetime.min, window.end or datetime.max):
                        self._check_id(self._at(site, time), radar)
        for resolved in self._resolved.values():
            resolved.settings.warn_of_idle_limits()

    def add_windows(self, windows: list[Window]) -> None:
        self.windows, self._resolved, self._windows_by_day = [*self.windows, *windows], {}, {}
        self.check()

    def yield_to_review(self, replaced: dict[int, dict[str, list[Any]]]) -> None:
        """An override gives way to a window that was saved to replace that very value. A new value still wins."""
        self._replaced, self._resolved = replaced, {}

    @staticmethod
    def _check_id(resolved: Resolved, common: Settings) -> None:
        if resolved.settings.radar.id != common.radar.id:
            raise UsageError("radar.id decides which site a file belongs to, so it cannot depend on site or time")
        if resolved.settings.reading.time_shift_s != common.reading.time_shift_s:
            raise UsageError("reading.time_shift_s decides a file's time, so it cannot depend on site or time")

    def _resolve(self, site: str | None, offsets: Any, windows: tuple[int, ...]) -> Resolved:
        key = (site if site in self.sites else None, offsets, windows)
        if key not in self._resolved:
            layers = [self.sites.get(site or "", {}), {"calibration": dict(offsets)} if offsets else {}]
            table = self.base
            for layer in (*layers, *(self.windows[number].settings for number in windows)):
                table = merged(table, layer, add_sectors=True)
            settings = settings_class(self.plugins).checked(table := self._pinned(merged(table, self.overrides)))
            if self.overrides and (reviewed := [number for number in windows if number in self._replaced]):
                settings = settings.checked(self._pinned(self._as_reviewed(table, settings, reviewed)))
            self._resolved[key] = Resolved(settings)
        return self._resolved[key]

    def _as_reviewed(self, table: Layer, settings: Settings, windows: list[int]) -> Layer:
        values = flattened(json.loads(settings.model_dump_json()))
        keys = [
            key
            for key in flattened(self.overrides)
            if any(values.get(key) in self._replaced[number].get(key, ()) for number in windows)
        ]
        for own in (flattened(self.windows[number].settings) for number in windows):
            table = merged(table, nested({key: own[key] for key in keys if key in own}), add_sectors=True)
        return table

    def _at(self, site: str, time: datetime) -> Resolved:
        day = time.date()
        if (site, day) not in self._windows_by_day:  # years of daily review make thousands of windows
            self._windows_by_day[site, day] = [
                number
                for number, window in enumerate(self.windows)
                if (window.start or time).date() <= day <= (window.end or time).date()
            ]
        windows = tuple(number for number in self._windows_by_day[site, day] if self.windows[number].covers(site, time))
        return self._resolve(site, self.offsets.get((site, day), ()), windows)

    def for_reading(self, site: str | None) -> Settings:
        """Before the file has told its site and time."""
        return self._resolve(site, (), ()).settings

    def effective(self, site: str, time: datetime) -> Effective:
        try:
            resolved = self._at(site, time)
        except UsageError as error:
            raise UsageError(f"the settings for {site} at {iso(time)}: {error}") from None
        nearest = self.melting and self.melting.nearest(site, time, resolved.settings.qc_height.max_age_hours)
        own = resolved.settings.dealias
        if nearest and nearest.wind.levels and own.enabled and own.use_sounding:
            resolved = _with_wind(resolved, nearest.wind.levels)
        return Effective(resolved, nearest.level, nearest.name) if nearest else Effective(resolved)
