"""`open_store` and `open_volume`."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError
from ..model.flags import widened
from ..model.selection import Selection, Sites
from ..model.times import iso
from .chunks import read_sweep
from .layout import COLUMNS, FORMAT, FORMAT_KEY, MASK_PREFIX, TABLES, bulk_array, bulk_bits, bulk_names
from .metadata import require
from .packed import further_steps
from .stacks import decoded_dtype, padding, stack_dataset
from .table import Rows, selected_rows
from .volumes import find_volumes, unpacked

_BOOKKEEPING = (
    "finished",
    "stored_arrays",
    "n_stacks",
    "content_id",
    "stored_bytes",
    "damage",
    "further_arrays",
    "further_steps",
)


def open_store(
    store: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None, storage_options: Options = None
) -> xr.DataTree:
    """A tree /SITE/STACK of lazy stacks: finished volumes only, in time order, a sweep per chunk."""
    folder = require(Folder(store, storage_options))
    stacks = selected_rows(folder, Selection.of(sites, start, end), COLUMNS.keys() - set(TABLES))
    datasets = {rows.stack.path: lazy_stack(folder, rows) for rows in stacks}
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
    return chosen[0].load(folder).to_datatree()


@dataclass
class _Locations:
    """Where each volume of a stack is, in time order."""

    folder: Folder
    slots: np.ndarray
    content_ids: np.ndarray
    stored_arrays: np.ndarray
    rays: np.ndarray
    gates: np.ndarray
    further_arrays: np.ndarray

    def has(self, volume: int, name: str) -> bool:
        return bool(self.stored_arrays[volume] & bulk_bits([name])) or name in self.further_arrays[volume].split()


@dataclass
class _StoredArray:
    """The part of the array interface that dask needs."""

    name: str
    shape: tuple[int, ...]
    locations: _Locations

    @property
    def dtype(self) -> np.dtype:
        return decoded_dtype(self.name)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key = key + (slice(None),) * (self.ndim - len(key))
        volumes, sweeps = (np.atleast_1d(range(size)[part]) for size, part in zip(self.shape, key[:2], strict=False))
        values = padding(self.name, (len(volumes), len(sweeps), *self.shape[2:]))
        where = self.locations
        for row, volume in zip(values, volumes, strict=True):
            for target, sweep in zip(row, sweeps.tolist(), strict=True):
                shape = (int(where.rays[volume, sweep]), int(where.gates[volume, sweep]))[: self.ndim - 2]
                if shape[0] and where.has(volume, self.name):
                    slot, content_id = int(where.slots[volume]), int(where.content_ids[volume])
                    packed = read_sweep(where.folder, self.name, slot, content_id, sweep, shape)
                    target[tuple(map(slice, shape))] = unpacked(self.name, packed)
        return values[(*(slice(None) if isinstance(part, slice) else 0 for part in key[:2]), *key[2:])]


def lazy_stack(store: Folder, rows: Rows) -> xr.Dataset:
    """`rows` must have every column but the tables."""
    sweeps = int(rows.columns["n_sweeps"].max())
    columns = {name: v[:, :sweeps] if "sweep" in COLUMNS[name].dims else v for name, v in rows.columns.items()}
    sizes = {
        "time": len(rows),
        "sweep": sweeps,
        "ray": int(columns["n_rays"].max()),
        "range": int(columns["n_gates"].max()),
    }
    where = [columns[name] for name in ("content_id", "stored_arrays", "n_rays", "n_gates", "further_arrays")]
    locations = _Locations(store / rows.stack.path, rows.slots, *where)
    token = tokenize(locations.folder.url, rows.slots, columns["content_id"])
    bulk = {}
    further = {name for names in set(columns["further_arrays"]) for name in names.split()}
    stack = replace(
        rows.stack, sizes=sizes, further={name: own for name, own in rows.stack.further.items() if name in further}
    )
    for name in (*bulk_names(int(np.bitwise_or.reduce(columns["stored_arrays"]))), *stack.further):
        array = _StoredArray(name, tuple(sizes[dim] for dim in bulk_array(name).dims), locations)
        bulk[name] = dask.array.from_array(
            array,
            (1, 1, *array.shape[2:]),
            f"{name}-{token}",
            fancy=False,
            meta=np.empty((0,) * array.ndim, array.dtype),
        )
    if tests := stack.further_tests:
        bulk["qc_flags"] = widened(bulk["qc_flags"], tests, {name: bulk.pop(MASK_PREFIX + name) for name in tests})
        skips = {name: np.zeros(columns["skipped_tests"].shape, bool) for name in tests}
        for place, text in enumerate(columns["further_steps"]):
            for name, done in further_steps(text).items():
                if name in skips:
                    skips[name][place, done["skipped"]] = True
        columns["skipped_tests"] = widened(columns["skipped_tests"], tests, skips)
    shown = {name: values for name, values in columns.items() if name not in (*_BOOKKEEPING, *rows.stack.lacks)}
    return stack_dataset(stack, shown, bulk)
