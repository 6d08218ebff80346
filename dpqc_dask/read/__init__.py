"""Radar files to sweeps in our field names."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from ..settings import Settings

# Raise a reader's number when a correction changes its results. A rerun then redoes the volumes of that format alone.
REVISIONS = {"level2": 2, "sigmet": 2, "uf": 2, "cfradial": 2, "odim": 2, "rainbow": 1, "gamic": 1, "furuno": 1}


def read_volume(
    path: "str | os.PathLike[str] | Sequence[str | os.PathLike[str]]",
    settings: "Settings | None" = None,
    *,
    max_range_km: float | None = None,
    storage_options: dict[str, Any] | None = None,
    level2_decoder: str = "auto",
) -> "xr.DataTree":
    """Read one volume: a file's path or URL, a list of its files, or a folder or bundle that holds just those.

    Of the settings, only `max_range_km`, `fields`, `radar` and `reading` act here.
    `level2_decoder` may force
    "recast" or "pyart". Raises ReadError, naming the file and the cause.
    """
    from ..settings import as_settings
    from .decode import read_file

    settings = as_settings(settings)
    if max_range_km is not None:
        settings = settings.updated({"max_range_km": max_range_km})
    return read_file(path, settings, storage_options, level2_decoder).to_datatree()
