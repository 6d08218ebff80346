"""Settings as commented TOML."""

import json
from typing import Any

from pydantic import BaseModel

from .layers import SECTOR_LISTS

_SECTOR_EXAMPLES = {
    "sectors": """\
# A sector removes all that lies in it. Limits are inclusive, and each is optional.
# [[sectors]]
# azimuth = [210, 25]  # clockwise
# range_km = [0, 200]
# sweeps = [0, 1]  # counted from 0
# elevation = [0, 2]  # of the ray
# height_km = [0, 3]  # above sea level
# rh_min = 0.95  # remove only gates below this RH; or give field = "DR" with min or max""",
    "ph_sectors": """\
# A PH sector takes the same limits, and removes gates whose PH is above ph_max.
# [[ph_sectors]]
# azimuth = [150, 180]
# range_km = [50, 200]
# ph_max = 80""",
}


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {toml_value(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested table by dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def changes_from_defaults(settings: BaseModel) -> dict[str, Any]:
    return flattened(settings.model_dump(exclude_defaults=True))


def _line(table: BaseModel, key: str) -> str:
    value = getattr(table, key)
    text = f"# {key} = (not set)" if value is None else f"{key} = {toml_value(value)}"
    description = type(table).model_fields[key].description
    return f"{text}  # {description}" if description else text


def render_toml(settings: BaseModel) -> str:
    lines = ["# dpqc settings. A value equal to a threshold passes.", ""]
    # TOML wants plain keys before all tables.
    for name, value in sorted(
        settings, key=lambda item: (isinstance(item[1], BaseModel | dict)) + 2 * (item[0] in SECTOR_LISTS)
    ):
        field = type(settings).model_fields[name]
        if isinstance(value, BaseModel):
            lines += ["", f"# {value.__doc__}", f"[{name}]"]
            lines += [_line(value, key) for key in type(value).model_fields]
        elif isinstance(value, dict):
            lines += ["", f"# {field.description}", f"[{name}]"]
            lines += [f"{ours} = {toml_value(theirs)}" for ours, theirs in value.items()]
        elif name in SECTOR_LISTS:
            lines += ["", _SECTOR_EXAMPLES[name]]
            for sector in value:
                lines += ["", f"[[{name}]]", *(_line(sector, k) for k, item in sector if item is not None)]
        else:
            lines.append(_line(settings, name))
    return "\n".join(lines) + "\n"
