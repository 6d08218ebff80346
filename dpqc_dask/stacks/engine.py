"""`engine="dpqc"` for xarray's open functions.

xarray imports this module whenever it opens any file, so the readers are imported only when they are needed.
"""

import inspect
import os
import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing  # what xarray's guide to backends prescribes

from ..model.errors import UsageError

Names = str | Iterable[str] | None


class DpqcBackend(BackendEntrypoint):
    """Open a store or a radar file with `xr.open_datatree`, `xr.open_dataset` or `xr.open_groups`.

    A store takes the options of `open_store`, and a radar file those of `read_volume`. A store's fields are read when
    they are used. With `chunks={}` they are dask arrays that have a sweep in each chunk.

    xarray never picks this engine by itself, because stores and many radar files belong to other engines too.

    Examples
    --------
    >>> tree = xr.open_datatree("out.zarr", engine="dpqc", chunks={})
    >>> stack = xr.open_dataset("out.zarr", engine="dpqc", group="KLBB/ppi_250m", elevation=0.5, chunks={})
    >>> sweep = xr.open_dataset("KLBB20160601_150025_V06", engine="dpqc", group="sweep_0")
    """

    description = "Open dpqc-dask stores and weather radar files"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "group")
    supports_groups = True

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: Names = None, group: str | None = None, **options: Any
    ) -> xr.Dataset:
        node = _open_group(filename_or_obj, group, options, needs_variables=True)
        return _for_xarray(node.to_dataset(), drop_variables)

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))

    def open_groups_as_dict(
        self, filename_or_obj: Any, *, drop_variables: Names = None, group: str | None = None, **options: Any
    ) -> dict[str, xr.Dataset]:
        top = _open_group(filename_or_obj, group, options, needs_variables=False)
        dropped = drop_variables if isinstance(drop_variables, str) else list(drop_variables or ())
        # As in xarray's own engines, paths are relative once a group is chosen.
        return {
            node.relative_to(top) if group else node.path: _for_xarray(node.to_dataset(inherit=node is top), dropped)
            for node in top.subtree
        }


def _open_group(path: Any, group: str | None, options: dict[str, Any], *, needs_variables: bool) -> xr.DataTree:
    from ..files.storage import Folder
    from ..model.errors import redact
    from ..store.metadata import site_names
    from .opening import open_store
    from .trees import read_volume

    if not isinstance(path, str | os.PathLike | list | tuple):
        raise UsageError(
            f"engine='dpqc' takes a path, a URL or a list of one volume's files, not {type(path).__name__}"
        )
    is_store = _is_store(path, options.get("storage_options"))
    opener: Any = open_store if is_store else read_volume
    known = list(inspect.signature(opener).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        kind = "a store" if is_store else "a radar file"
        raise UsageError(f"engine='dpqc' has no option '{unknown[0]}' for {kind}; it has group, {', '.join(known)}")

    wanted = "/" + (group or "").strip("/")
    site = wanted.split("/")[1]
    one_site = (
        is_store and "sites" not in options and site in site_names(Folder(str(path), options.get("storage_options")))
    )
    tree = opener(path, **options, **({"sites": site} if one_site else {}))
    if wanted in tree.groups and (not needs_variables or (group is not None and tree[wanted].variables)):
        return tree[wanted]  # type: ignore[no-any-return]

    tree = opener(path, **options) if one_site else tree
    groups = [node.path.strip("/") for node in tree.descendants if node.variables]
    problem = f"has no data in the group '{group}'" if group else "has several groups, which xr.open_datatree opens"
    choices = f"choose group= from {', '.join(groups)}" if groups else "no volume in it fits the selection"
    raise UsageError(f"{redact(str(path))} {problem}; {choices}")


def _is_store(path: Any, storage_options: Any) -> bool:
    """A folder may also hold the files of one volume."""
    from ..files.storage import Folder
    from ..store.metadata import NODE, is_ours

    if isinstance(path, list | tuple) or (folder := Folder(path, storage_options)).is_file():
        return False
    return folder.read(NODE) is not None or is_ours(folder)


def _for_xarray(data: xr.Dataset, drop_variables: Names) -> xr.Dataset:
    """xarray wraps whatever an engine gives it in lazy indexing, which cannot hold a dask array."""
    data = data.drop_vars(drop_variables or [], errors="ignore").copy()
    for variable in data.variables.values():
        if variable.chunks is not None:
            variable.encoding["preferred_chunks"] = {dim: sizes[0] for dim, sizes in variable.chunksizes.items()}
            variable.data = indexing.LazilyIndexedArray(_ComputedOnIndexing(variable.data))
    return data


class _ComputedOnIndexing(BackendArray):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.edges = [np.cumsum((0, *sizes)) for sizes in array.chunks]

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._read))

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        if (found := self._within_one_chunk(key)) is not None:
            # Slicing a dask array takes time in proportion to its length, which each task of `chunks={}` would pay.
            from dask.local import get_sync

            chunk, inner = found
            task = (self.array.name, *chunk)
            return np.asarray(get_sync(self.array.dask.cull({task}), task)[inner])
        part = xr.Variable([f"axis_{axis}" for axis in range(self.ndim)], self.array)[key].data
        # In any other thread this is a task of the user's own graph, which is parallel already.
        parallel = part.npartitions > 1 and threading.current_thread() is threading.main_thread()
        return np.asarray(part.compute(scheduler="threads" if parallel else "synchronous"))

    def _within_one_chunk(self, key: tuple[Any, ...]) -> tuple[list[int], tuple[int | slice, ...]] | None:
        """If a key of numbers and slices lies in one chunk: the chunk's place, and the key within that chunk."""
        chunk, inner = [], list[int | slice]()
        for index, edges in zip(key, self.edges, strict=True):
            if isinstance(index, np.ndarray):
                return None
            chosen = range(edges[-1])[index]
            span = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
            place = int(np.searchsorted(edges, span.start, "right")) - 1
            if not span or span.step < 0 or span[-1] >= edges[place + 1]:
                return None
            first, last = span[0] - edges[place], span[-1] - edges[place]
            chunk.append(place)
            inner.append(slice(first, last + 1, span.step) if isinstance(chosen, range) else first)
        return chunk, tuple(inner)
