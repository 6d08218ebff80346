"""`read_volume`: one volume, at once and in this process."""

from collections.abc import Sequence

import xarray as xr

from ..files.storage import Options, PathLike
from ..read.decode import read_file
from ..settings import Settings, as_settings
from .origin import marked_tree
from .sources import origin_of_files


def read_volume(
    path: PathLike | Sequence[PathLike],
    settings: Settings | None = None,
    *,
    max_range_km: float | None = None,
    storage_options: Options = None,
    level2_decoder: str = "auto",
) -> xr.DataTree:
    """Read one volume: a file's path or URL, a list of its files, or a folder or bundle that holds just those.

    Of the settings, only `max_range_km`, `fields`, `radar` and `reading` act here. `level2_decoder` may force
    "recast" or "pyart". Raises ReadError, naming the file and the cause.
    """
    settings = as_settings(settings)
    if max_range_km is not None:
        settings = settings.updated({"max_range_km": max_range_km})
    volume = read_file(path, settings, storage_options, level2_decoder)
    return marked_tree(volume.to_datatree(), origin_of_files(volume, path, settings, storage_options))
