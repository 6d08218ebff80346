"""A catalog's windows over the settings that each volume was made with.

A run may have had --set, soundings and calibration that its catalog does not know of. The store records their
outcome, so starting from that record loses none of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, reduce
from typing import Any

from ..analysis.variations import AT_READING
from ..catalog.plan import Effective, Resolved
from ..catalog.recorded import recorded_layer
from ..catalog.toml import Window
from ..files.storage import Folder
from ..model.errors import UsageError
from ..settings import Settings
from ..settings.layers import SECTOR_LISTS, Layer, merged, nested
from ..settings.model import settings_class
from ..settings.render import flattened
from ..steps.custom import Shipped
from .index import SiteIndex, time_of


def with_layers(settings: Settings, layers: Iterable[Layer]) -> Settings:
    """Sectors add up, but one that is already there is not added again."""
    layer = reduce(lambda below, above: merged(below, above, add_sectors=True), layers, Layer())
    if not layer:
        return settings
    changed, sectors = settings.checked(merged(settings.model_dump(), layer)), {}
    for name in SECTOR_LISTS:
        old = {sector.model_dump_json(): sector for sector in getattr(settings, name)}
        new = {text: sector for sector in getattr(changed, name) if (text := sector.model_dump_json()) not in old}
        sectors[name] = (*getattr(settings, name), *new.values())
    return changed.model_copy(update=sectors)


def change_layer(change: dict[str, Any]) -> Layer:
    """From the dotted keys that the page sends."""
    layer = nested(change)
    if early := [key for key in flattened(layer) if AT_READING.match(key)]:
        raise UsageError(f"{early[0]} acts before the tests, so it takes a run of its own")
    if unset := [key for key, value in flattened(layer).items() if value is None]:
        raise UsageError(f"{unset[0]} needs a value")
    return layer


@dataclass(frozen=True)
class Due:
    """A stored volume whose settings are not what the windows make them."""

    site: str
    place: int
    time: datetime
    origin: str  # its settings before any redo of this review
    wanted: Resolved
    keys: tuple[str, ...]  # that differ
    redone: bool  # by this review


class Wishes:
    def __init__(self, store: Folder, plugins: tuple[Shipped, ...]) -> None:
        self.store, self.plugins = store, plugins
        self.recorded = lru_cache(256)(self._recorded)
        self._origins: dict[tuple[str, datetime, str], str] = {}

    def _recorded(self, text: str) -> Settings:
        return settings_class(self.plugins).checked(recorded_layer(self.store, text, self.plugins))

    def _origin(self, site: str, time: datetime, text: str) -> str:
        return self._origins.get((site, time, text), text)

    def remember(self, due: Due) -> None:
        """Before a redo, so that a window can be taken back out of its result."""
        self._origins[due.site, due.time, due.wanted.text] = due.origin

    def wanted(self, site: str, time: datetime, text: str, windows: Sequence[Window]) -> Settings:
        layers = (window.settings for window in windows if window.covers(site, time))
        return with_layers(self.recorded(self._origin(site, time, text)), layers)

    def due(self, index: SiteIndex, windows: Sequence[Window]) -> Iterator[Due]:
        covering: dict[int, list[int]] = defaultdict(list)
        for number, window in enumerate(windows):
            for place in (
                index.between(window.start, window.end) if index.site in (window.sites or [index.site]) else ()
            ):
                covering[place].append(number)
        for site, time, _ in list(self._origins):
            for place in index.between(time, time) if site == index.site else ():
                covering.setdefault(place, [])

        @lru_cache(None)
        def compared(text: str, origin: str, numbers: tuple[int, ...]) -> tuple[Resolved, Resolved, tuple[str, ...]]:
            has = self.recorded(text)
            wants = with_layers(self.recorded(origin), (windows[number].settings for number in numbers))
            old, new = flattened(has.model_dump()), flattened(wants.model_dump())
            return Resolved(has), Resolved(wants), tuple(key for key in new if new[key] != old.get(key))

        texts, levels = (index.volumes[name].to_numpy() for name in ("settings", "melting_level"))
        for place, numbers in sorted(covering.items()):
            time, text, level = time_of(index.times[place]), texts[place], float(levels[place])
            has, wants, keys = compared(text, origin := self._origin(index.site, time, text), tuple(numbers))
            if keys and Effective(has, level).id != Effective(wants, level).id:
                yield Due(index.site, place, time, origin, wants, keys, origin != text)
