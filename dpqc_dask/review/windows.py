"""A catalog's windows over the settings that each volume was made with.

A run may have had --set, soundings and calibration that its catalog does not know of. The store records their
outcome, so starting from that record loses none of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, reduce
from itertools import pairwise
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
from .catalog_file import CatalogFile
from .index import SiteIndex, time_of
from .retiring import Retired, acts_alike, without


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
    """A layer of settings, from the dotted keys that the page sends."""
    layer = nested(change)
    if early := [key for key in flattened(layer) if AT_READING.match(key)]:
        raise UsageError(
            f"{early[0]} acts before the tests, when a file is read, so it cannot be tried here; set it in dpqc run"
        )
    if unset := [key for key, value in flattened(layer).items() if value is None]:
        raise UsageError(f"{unset[0]} needs a value")
    return layer


def described(window: Window) -> str:
    return window.note or ", ".join(flattened(window.settings))


def _differences(old: Settings, new: Settings) -> tuple[str, ...]:
    before, after = flattened(old.model_dump()), flattened(new.model_dump())
    return tuple(key for key in after if after[key] != before.get(key))


@dataclass(frozen=True)
class Due:
    """A stored volume whose settings are not what the windows make them."""

    site: str
    place: int
    time: datetime
    origin: str  # its settings before any window of this review
    wanted: Resolved
    keys: tuple[str, ...]  # that a redo would change
    disputed: tuple[str, ...]  # that only a run can settle
    leftover: tuple[str, ...]  # that keep the value of an edited or removed window, until a run
    redone: bool  # whether it was redone since this review began, or has a window that has since been retired


class Wishes:
    def __init__(self, store: Folder, plugins: tuple[Shipped, ...], file: CatalogFile) -> None:
        self.store, self.plugins, self.file = store, plugins, file
        self.recorded = lru_cache(256)(self._recorded)
        self.retired: list[Retired] = []  # the windows that this review has edited or removed, as they were
        self._origins: dict[tuple[str, datetime, str], str] = {}

    def _recorded(self, text: str) -> Settings:
        return settings_class(self.plugins).checked(recorded_layer(self.store, text, self.plugins))

    def _origin(self, site: str, time: datetime, text: str) -> str:
        return self._origins.get((site, time, text), text)

    def remember(self, due: Iterable[Due]) -> None:
        """So that a window can be taken back out of the result of a redo, or of a run."""
        self._origins |= {(one.site, one.time, one.wanted.text): one.origin for one in due}

    def is_known(self, site: str, time: datetime, text: str) -> bool:
        return (site, time, text) in self._origins

    def _without_retired(
        self, site: str, origin: str, windows: Sequence[Window], retired: Iterable[Retired]
    ) -> tuple[Settings, tuple[str, ...]]:
        """With the keys that could not be taken back."""
        settings, leftover = self.recorded(origin), []
        for one in retired:
            settings, keys = without(settings, one, self.file.layers_of(site), [window.settings for window in windows])
            leftover += keys
        return settings, tuple(leftover)

    def _applied(self, site: str, recorded: Settings, windows: Sequence[Window]) -> tuple[Settings, Settings]:
        """With the windows that it is safe to apply, and with all.

        A window from before this review is safe if the volume has what the catalog gave before that window.
        Otherwise it was edited, or overruled by --set, and only a run knows the outcome.
        """
        saved = [edit.new for edit in self.file.edits if edit.new and not edit.changes_only_the_note]
        own = [window for window in windows if any(acts_alike(window, one) for one in saved)]
        earlier = [window.settings for window in windows if window not in own]
        full = with_layers(recorded, (window.settings for window in windows))
        if keys := _differences(recorded, with_layers(recorded, earlier)):
            lowest, defaults = self.file.layers_of(site), settings_class(self.plugins)()
            stages = (with_layers(defaults, [*lowest, *earlier[:count]]) for count in range(len(earlier)))
            if set(keys).intersection(*(_differences(recorded, stage) for stage in stages)):
                return with_layers(recorded, (window.settings for window in windows if window in own)), full
        return full, full

    def wanted(self, site: str, time: datetime, text: str, editing: Retired | None = None) -> Settings:
        """A window that is being edited is left out, since the change on trial takes its place."""
        windows = [one for one in self.file.windows_at(site, time) if not (editing and one is editing.window)]
        retired = [one for one in (*self.retired, editing) if one and one.window.covers(site, time)]
        base, _ = self._without_retired(site, self._origin(site, time, text), windows, retired)
        return self._applied(site, base, windows)[0]

    def due(self, index: SiteIndex, windows: Sequence[Window]) -> Iterator[Due]:
        covering: dict[int, list[int]] = defaultdict(list)
        retired = list(self.retired)
        for number, window in enumerate((*windows, *(one.window for one in retired))):
            for place in index.within(window):
                covering[place].append(number)
        for site, time, _ in list(self._origins):
            for place in index.between(time, time) if site == index.site else ():
                covering.setdefault(place, [])

        @lru_cache(None)
        def compared(text: str, origin: str, numbers: tuple[int, ...]) -> tuple[list[Resolved], list[Any]]:
            present = [windows[number] for number in numbers if number < len(windows)]
            gone = [retired[number - len(windows)] for number in numbers[len(present) :]]
            base, leftover = self._without_retired(index.site, origin, present, gone)
            stages = self.recorded(text), *self._applied(index.site, base, present)
            redone = origin != text or bool(gone and _differences(self.recorded(origin), base))
            differences = [_differences(*pair) for pair in pairwise(stages)]
            return [Resolved(stage) for stage in stages], [*differences, leftover, redone]

        texts, levels = (index.volumes[name].to_numpy() for name in ("settings", "melting_level"))
        for place, numbers in sorted(covering.items()):
            time, text, level = time_of(index.times[place]), texts[place], float(levels[place])
            origin = self._origin(index.site, time, text)
            stages, (keys, disputed, leftover, redone) = compared(text, origin, tuple(numbers))
            has, wants, full = (Effective(stage, level).id for stage in stages)
            if leftover or not has == wants == full:
                keys, disputed = keys * (has != wants), disputed * (wants != full)
                yield Due(index.site, place, time, origin, stages[1], keys, disputed, leftover, redone)
