"""`remove_volumes`: taking volumes out of a store for good."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError
from ..model.selection import Selection, Sites
from ..model.volume import Grid
from ..store import metadata
from ..store.layout import NO_TIME
from ..store.locks import Locks
from ..store.table import read_columns
from ..store.volumes import nothing_selected
from ..store.writer import SiteWriter


class Removed(NamedTuple):
    site: str
    time: datetime | None  # None for a damaged volume whose time is lost
    source: str


def remove_volumes(
    store: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None, dry_run: bool = False,
    storage_options: Options = None,
) -> list[Removed]:  # fmt: skip
    """Delete volumes from a store, including those that a repair has marked. This cannot be undone.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    sites, start, end
        The volumes to delete, as for `reprocess`. At least one of the three is needed.
    dry_run : bool
        Only list the volumes.
    storage_options : dict, optional
        As for `reprocess`.

    Returns
    -------
    list of named tuples
        The `site`, `time` and `source` of each volume.

    Examples
    --------
    >>> from dpqc_dask import remove_volumes
    >>> chosen = remove_volumes("dpqc-demo/demo.zarr", sites="SIMB", start="2024-06-01 18:10", dry_run=True)
    >>> [f"{volume.time:%H:%M}" for volume in chosen]
    ['18:12', '18:18']
    """
    folder, selection = metadata.require(Folder(store, storage_options)), Selection.of(sites, start, end)
    if selection == Selection():
        raise UsageError("choose what to remove, by site, start or end")
    chosen = {
        site: _chosen(folder, site, selection)[1] for site in filter(selection.has_site, metadata.site_names(folder))
    }
    if not any(chosen.values()):
        raise nothing_selected(folder)
    if not dry_run:
        locks = Locks(folder)
        try:
            # All the locks come first, so that a site which is being written stops it before anything goes.
            for writer in [SiteWriter(folder, site, locks) for site in chosen if chosen[site]]:
                locks.untidy.add(writer.site)
                slots, chosen[writer.site] = _chosen(folder, writer.site, selection)
                writer.remove(slots)
                metadata.consolidate(folder)
                writer.drop_if_empty()
                locks.untidy.discard(writer.site)
        finally:
            locks.release(())
    return [volume for volumes in chosen.values() for volume in volumes]


def _chosen(store: Folder, site: str, selection: Selection) -> tuple[dict[Grid, set[int]], list[Removed]]:
    slots: dict[Grid, set[int]] = {}
    volumes: dict[tuple[int, int], Removed] = {}
    for stack in metadata.read_stacks(store, site):
        columns = read_columns(store, stack, ("time", "n_sweeps", "damage", "content_id", "source"))
        for slot in np.flatnonzero((columns["n_sweeps"] > 0) | (columns["damage"] != "")).tolist():
            seconds = columns["time"][slot]
            time = None if seconds == NO_TIME else seconds.astype("M8[s]").item()
            if selection.has_time(time) if time else not (selection.start or selection.end):
                slots.setdefault(stack.grid, set()).add(slot)
                volumes[seconds, columns["content_id"][slot]] = Removed(site, time, columns["source"][slot])
    return slots, [volumes[key] for key in sorted(volumes)]
