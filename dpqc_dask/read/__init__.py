"""Radar files to sweeps in our field names."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from ..settings import Settings


def read_volume(
    path: "str | os.PathLike[str]",
    settings: "Settings | None" = None,
    *,
    max_range_km: float | None = None,
    storage_options: dict[str, Any] | None = None,
    level2_decoder: str = "auto",
) -> "xr.DataTree":
    """Read a Level II, Sigmet, UF, CfRadial or ODIM file, from a path or URL.

    Of the settings, only `max_range_km`, `fields` and `radar` act here. `level2_decoder` may force
    "recast" or "pyart". Raises ReadError, naming the file and the cause.
    """
    from ..settings import as_settings
    from .decode import read_file

    settings = as_settings(settings)
    if max_range_km is not None:
        settings = settings.updated({"max_range_km": max_range_km})
    return read_file(path, settings, storage_options, level2_decoder).to_datatree()
