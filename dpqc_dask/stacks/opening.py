"""`open_store` and `open_volume`."""

from typing import Any

import numpy as np
import xarray as xr

from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError
from ..model.selection import Selection, Sites, SweepChoice, no_such_elevation
from ..model.times import iso
from ..store.layout import FORMAT, FORMAT_KEY
from ..store.metadata import require
from ..store.table import selected_rows
from ..store.volumes import find_volumes
from .from_store import LOCATING, lazy_stack
from .origin import StoreOrigin, marked_tree


def open_store(
    store: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None, elevation: float | None = None,
    tolerance: float = 0.2, repeats: str = "first", storage_options: Options = None,
) -> xr.DataTree:  # fmt: skip
    """A tree /SITE/STACK of lazy stacks: finished volumes only, in time order, a sweep per chunk.

    With `elevation`, each volume gives only its sweep nearest to that angle, and is left out if it has none within
    `tolerance` degrees. Where it repeats that sweep, `repeats` takes the "first", the "last" or "all".
    """
    folder, choice = require(Folder(store, storage_options)), SweepChoice(None, elevation, tolerance, repeats)
    names = (*LOCATING, *(() if elevation is None else ("fixed_angle",)))
    found = list(selected_rows(folder, Selection.of(sites, start, end), names))
    datasets = {rows.stack.path: stack for rows in found if (stack := lazy_stack(folder, rows, choice)) is not None}
    if found and not datasets:
        angles = [rows.columns["fixed_angle"].ravel() for rows in found if rows.stack.grid.mode != "rhi"]
        raise no_such_elevation(choice, np.unique(np.concatenate([[], *angles])).tolist())
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={FORMAT_KEY: FORMAT})} | datasets)


def open_volume(
    store: PathLike, site: str, time: Any, *, stack: str | None = None, storage_options: Options = None
) -> xr.DataTree:
    """One volume in xradar's layout, without padding.

    `time` is its start, and may leave out the seconds if that still names one volume. `stack` tells
    apart volumes that start together.
    """
    folder = require(Folder(store, storage_options))
    moment = time.values[()] if isinstance(time, xr.DataArray) else time
    found = find_volumes(folder, Selection.of([site], moment, moment))
    chosen = [volume for volume in found if stack is None or any(s.name == stack for s, _ in volume.places)]
    if len(chosen) != 1:
        listed = ", ".join(f"{iso(volume.time)} in {volume.places[0][0].name}" for volume in found[:8])
        raise UsageError(f"{site} at {moment} is not one volume; choose among {listed}")
    volume = chosen[0].load(folder)
    raw, ids = chosen[0].places[0][0].is_raw, {volume.time: chosen[0].content_id}
    origin = StoreOrigin(store=folder, site=volume.site, content_ids=ids, raw=raw)
    return marked_tree(volume.to_datatree(), origin)
