"""Which of a file's fields become ours."""

from collections.abc import Mapping

from ..model.fields import match_fields
from ..model.volume import Volume


def chosen_names(volume: Volume, units: Mapping[str, str], custom: Mapping[str, str]) -> dict[str, str]:
    """Our name -> the file's. `units` has each of the file's fields; the volume records the rest as unused."""
    names = match_fields(units, custom, volume.source_format)
    volume.unused |= {name: unit for name, unit in units.items() if name not in names.values()}
    volume.units |= {ours: units[theirs] for ours, theirs in names.items()}
    return names
