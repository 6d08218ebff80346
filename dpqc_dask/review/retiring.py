"""Taking an edited or removed window back out of the settings that a volume was made with.

A sector is simply dropped. A threshold needs the value that the window replaced, which the store records when the
window is saved in a review. Where that value is not known for certain, nothing is guessed: the key is left to a run.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..analysis.variations import AT_READING
from ..catalog.toml import Window
from ..model.errors import UsageError
from ..settings import Settings
from ..settings.layers import SECTOR_LISTS, Layer, merged, nested
from ..settings.render import flattened

Replaced = dict[str, list[Any]]  # by dotted key, the values that a window's volumes had before it
UNKNOWN = "unknown"  # among those values, stands for any that were not recorded


@dataclass(frozen=True)
class Retired:
    window: Window
    replaced: Replaced


def dotted(layer: Layer) -> dict[str, Any]:
    """By dotted keys in lower case, as a catalog may have any case."""
    return {key.lower(): value for key, value in flattened(layer).items()}


def acts_alike(one: Window, other: Window) -> bool:
    return (one.sites, one.start, one.end, one.settings) == (other.sites, other.start, other.end, other.settings)


def _sectors(name: str, layers: Iterable[Layer]) -> list[Any]:
    """In the form in which a store records them."""
    listed = [sector for layer in layers for sector in dotted(layer).get(name, ())]
    return [json.loads(sector.model_dump_json()) for sector in getattr(Settings.checked({name: listed}), name)]


def without(
    settings: Settings, retired: Retired, lowest: Sequence[Layer], windows: Sequence[Layer]
) -> tuple[Settings, list[str]]:
    """The settings without the window, and the keys that keep its values. The other layers are those that stay."""
    try:
        with_it = flattened(settings.checked(merged(settings.model_dump(), retired.window.settings)).model_dump())
    except UsageError:  # no run can have applied it
        return settings, []
    now, remaining = flattened(settings.model_dump()), {k: v for layer in windows for k, v in dotted(layer).items()}
    restored, left = {}, []
    for key in dotted(retired.window.settings):
        earlier = retired.replaced.get(key, [UNKNOWN])
        if key in SECTOR_LISTS:
            staying = [
                *_sectors(key, [*lowest, *windows]),
                *(s for own in earlier if own != UNKNOWN for s in own or ()),
            ]
            gone = [sector for sector in _sectors(key, [retired.window.settings]) if sector not in staying]
            restored[key] = [sector for sector in _sectors(key, [{key: now[key]}]) if sector not in gone]
        elif now.get(key) != with_it.get(key):  # it was never applied, or something else overrules it
            continue
        elif key in remaining:
            restored[key] = remaining[key]
        elif len(earlier) == 1 and earlier != [UNKNOWN] and not (AT_READING.match(key) or "calibration." in key):
            restored[key] = earlier[0]  # a calibration table can give each day another value
        else:
            left.append(key)
    return settings.checked(merged(settings.model_dump(), nested(restored))), left


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list({json.dumps(value): value for value in values}.values())


def records_after(
    records: dict[str, Replaced], old: Window | None, new: Window | None, volumes: Iterable[tuple[Any, Any, str]]
) -> dict[str, Replaced]:
    """What each window replaced, by its text, once `old` has become `new`. `volumes` are those that `new` covers."""
    records = dict(records)
    inherited = records.get(old.model_dump_json(), {}) if old else {}
    if old and new and acts_alike(old, new):
        return records | ({new.model_dump_json(): inherited} if inherited else {})
    old_values = dotted(old.settings) if old else {}
    for text, replaced in records.items():  # a window that was saved over `old` now replaces what `old` had replaced
        shared = [
            key for key, value in old_values.items() if key not in SECTOR_LISTS and value in replaced.get(key, ())
        ]
        records[text] = replaced | {key: _distinct([*replaced[key], *inherited.get(key, [UNKNOWN])]) for key in shared}
    if new is None:
        return records
    found = {(bool(old and old.covers(site, time)), text) for site, time, text in volumes}
    tables = [(was_covered, flattened(json.loads(text))) for was_covered, text in sorted(found)]
    own: Replaced = {}
    for key in dotted(new.settings):
        values: list[Any] = []
        for was_covered, table in tables:
            has_old = was_covered and key in old_values and (key in SECTOR_LISTS or table.get(key) == old_values[key])
            values += inherited.get(key, [UNKNOWN]) if has_old else [table.get(key)]
        own[key] = _distinct(values)
    return records | {new.model_dump_json(): own}
