"""`open_store` and `open_volume`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError, warn
from ..model.selection import Selection, Sites, SweepChoice, no_such_elevation
from ..model.times import iso, parse_time
from ..store.layout import FORMAT, FORMAT_KEY
from ..store.metadata import require, site_names
from ..store.raw import RawVolume, load_raw
from ..store.table import selected_rows
from ..store.volumes import find_volumes
from .from_store import COUNTED, LOCATING, lazy_stack, stored_tally
from .trees import tree_of


def open_store(
    store: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None, elevation: float | None = None,
    tolerance: float = 0.2, repeats: str = "first", storage_options: Options = None,
) -> xr.DataTree:  # fmt: skip
    """Open a store as lazy stacks, with the finished volumes in order of time.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    sites, start, end, storage_options
        As for `reprocess`.
    elevation : float, optional
        Take from each volume only the sweep nearest to this angle, in degrees.
    tolerance : float
        A volume is left out if it has no sweep within this many degrees of `elevation`.
    repeats : {"first", "last", "all"}
        Which to take if a volume scans that elevation more than once.

    Returns
    -------
    xarray.DataTree
        A stack under each SITE/STACK, on (time, sweep, ray, range). Each sweep is one dask chunk.

    Examples
    --------
    >>> from dpqc_dask import open_store
    >>> tree = open_store("dpqc-demo/demo.zarr")
    >>> tree["SIMA/ppi_250m/CZ"].shape
    (4, 3, 360, 600)
    >>> open_store("dpqc-demo/demo.zarr", sites="SIMB", elevation=1.5)["SIMB/ppi_250m/CZ"].shape
    (4, 1, 360, 600)
    """
    folder, choice = require(Folder(store, storage_options)), SweepChoice(None, elevation, tolerance, repeats)
    selection, held = Selection.of(sites, start, end), site_names(folder)
    if absent := sorted((selection.sites or set()) - set(held)):
        message = f"{folder} has no site {', '.join(absent)}; its sites are {', '.join(held) or 'none yet'}"
        if len(absent) == len(selection.sites or ()):
            raise UsageError(message)
        warn(message)
    names = (*LOCATING, *(() if elevation is None else ("fixed_angle",)))
    found = list(selected_rows(folder, selection, names))
    datasets = {rows.stack.path: stack for rows in found if (stack := lazy_stack(folder, rows, choice)) is not None}
    if found and not datasets:
        angles = [rows.columns["fixed_angle"].ravel() for rows in found if rows.stack.grid.mode != "rhi"]
        raise no_such_elevation(choice, np.unique(np.concatenate([[], *angles])).tolist())
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={FORMAT_KEY: FORMAT})} | datasets)


def open_volume(
    store: PathLike, site: str, time: Any, *, stack: str | None = None, method: str | None = None,
    tolerance: Any = None, storage_options: Options = None,
) -> xr.DataTree:  # fmt: skip
    """Read one volume from a store.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    site : str
        The radar's ID.
    time : str or datetime
        The volume's start, in UTC. The seconds may be left out if only one volume starts in that minute.
    stack : str, optional
        A stack's name, such as "rhi_250m", to choose between volumes that start together.
    method : {"nearest"}, optional
        Take the volume that starts nearest to `time`.
    tolerance : str or datetime.timedelta, optional
        How far from `time` the nearest volume may be, such as "10min".
    storage_options : dict, optional
        As for `reprocess`.

    Returns
    -------
    xarray.DataTree
        The groups `sweep_0`, `sweep_1` and so on, in xradar's layout and without padding.

    Examples
    --------
    >>> from dpqc_dask import open_volume
    >>> volume = open_volume("dpqc-demo/demo.zarr", "SIMB", "2024-06-01 18:07", method="nearest")
    >>> print(volume["sweep_0/time"].values.min().astype("datetime64[m]"))
    2024-06-01T18:06
    """
    if method not in (None, "nearest") or (tolerance is not None and method is None):
        raise UsageError("method can only be 'nearest', and tolerance needs that method")
    folder = require(Folder(store, storage_options))
    moment = time.values[()] if isinstance(time, xr.DataArray) else time
    found = find_volumes(folder, Selection.of([site]) if method else Selection.of([site], moment, moment))
    chosen = [volume for volume in found if stack is None or any(s.name == stack for s, _ in volume.places)]
    if method and chosen:
        wanted = parse_time(moment)
        nearest = min((volume.time for volume in chosen), key=lambda start: abs(start - wanted))
        if tolerance is not None and abs(nearest - wanted) > _duration(tolerance):
            raise UsageError(f"no volume of {site} is within {tolerance} of {moment}; the nearest is at {iso(nearest)}")
        found = chosen = [volume for volume in chosen if volume.time == nearest]
    if len(chosen) != 1:
        listed = ", ".join(f"{iso(volume.time)} in {volume.places[0][0].name}" for volume in found[:8])
        raise UsageError(f"{site} at {moment} does not name exactly one volume; choose among {listed}")
    (stored,) = chosen
    if stored.places[0][0].is_raw:
        return tree_of(load_raw(RawVolume(folder, stored, "")))
    rows = stored.rows(folder, None, (*COUNTED, "sweep_number"))
    tallies = {int(row["sweep_number"][n]): stored_tally(row, n) for row in rows for n in range(row["n_sweeps"])}
    return tree_of(stored.load(folder), tallies)


def _duration(given: Any) -> pd.Timedelta:
    try:
        if not isinstance(given, int | float):  # pandas would take a number for nanoseconds
            return pd.Timedelta(given)
    except ValueError:
        pass
    raise UsageError(f"tolerance must be a duration such as '10min', not {given!r}")
