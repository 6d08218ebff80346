"""Settings as layers of partial tables, each over the one before."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from ..model.errors import UsageError
from ..model.strict import lower_keys

Layer = dict[str, Any]
SECTOR_LISTS = ("sectors", "ph_sectors")


def merged(below: Mapping[str, Any], above: Mapping[str, Any], *, add_sectors: bool = False) -> Layer:
    result = lower_keys(below)
    for key, value in lower_keys(above).items():
        old = result.get(key)
        if isinstance(value, Mapping) and isinstance(old, Mapping):
            result[key] = merged(old, value)
        elif add_sectors and key in SECTOR_LISTS and old and isinstance(value, list | tuple):
            result[key] = [*old, *(sector for sector in value if sector not in old)]
        else:
            result[key] = value
    return result


def nested(changes: Mapping[str, Any]) -> Layer:
    """A layer from dotted keys."""
    layer: Layer = {}
    for dotted, value in changes.items():
        for part in reversed(dotted.split(".")):
            value = {part: value}
        layer = merged(layer, value)
    return layer


def parse_value(text: str) -> Any:
    """A TOML value; bare words are text, and `none` unsets."""
    text = text.strip()
    if text.lower() in ("true", "false", "none"):
        return {"true": True, "false": False, "none": None}[text.lower()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


Overrides = Iterable[str] | Mapping[str, Any]


def override_layer(overrides: Overrides) -> Layer:
    """A layer from `key=value` texts, as --set takes them, or from dotted keys."""
    if isinstance(overrides, Mapping):
        return nested(overrides)
    layer: Layer = {}
    for assignment in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise UsageError(f"--set takes KEY=VALUE, such as rh.min=0.85, not '{assignment}'")
        layer = merged(layer, nested({key: parse_value(value)}))
    return layer
