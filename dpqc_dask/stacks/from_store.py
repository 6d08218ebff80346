"""A stored stack as a lazy dataset. Opening it reads little more than where each volume is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from xarray.backends import BackendArray
from xarray.core import indexing

from ..files.storage import Folder
from ..model.errors import StoreError
from ..model.flags import DEALIAS_SKIPPED, widened
from ..model.selection import SweepChoice
from ..store.chunks import read_sweep
from ..store.layout import BLOCK, COLUMNS, EXACT_PREFIX, MASK_PREFIX, TABLES, bulk_array, bulk_bits, bulk_names
from ..store.packed_volume import further_steps
from ..store.table import Rows, read_columns
from ..store.volumes import unpacked
from .form import decoded_dtype, padding, stack_dataset
from .graphs import chunked_array
from .origin import StoreOrigin, marked

LOCATING = ("stored_arrays", "n_rays", "n_gates", "further_arrays")
_BOOKKEEPING = (
    "finished", "stored_arrays", "n_stacks", "content_id", "stored_bytes", "damage", "further_arrays", "further_steps",
    "codings", *TABLES,
)  # fmt: skip
_MOST_READ_AT_ONCE = 2 * BLOCK  # volumes; the columns of more are read when they are first used


@dataclass
class _Locations:
    """Where each volume of a stack is, in time order."""

    store: Folder
    rows: Rows
    sweeps: np.ndarray | None  # by volume, the places of the chosen ones, padded with -1; None for all

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def chosen(self, name: str, values: np.ndarray, volumes: Any = slice(None)) -> np.ndarray:
        if self.sweeps is None or "sweep" not in COLUMNS[name].dims:
            return values
        places = self.sweeps[volumes]
        return np.where(places >= 0, np.take_along_axis(values, places, 1), COLUMNS[name].fill).astype(values.dtype)

    def column(self, name: str, volumes: Any = slice(None)) -> np.ndarray:
        rows = self.rows
        if name in rows.columns:
            return self.chosen(name, rows.columns[name][volumes], volumes)
        slots = rows.slots[volumes]
        blocks, places = np.unique(slots // BLOCK, return_inverse=True)
        read = read_columns(self.store, rows.stack, (name, "content_id"), blocks.tolist())
        places = places * BLOCK + slots % BLOCK
        if (read["content_id"][places] != rows.columns["content_id"][volumes]).any():
            raise StoreError(f"a run has replaced volumes of {self.store}/{rows.stack.path}; open the store again")
        return self.chosen(name, read[name][places], volumes)

    def __call__(self, name: str, shape: tuple[int, ...], volume: int, sweep: int) -> np.ndarray:
        """One chunk of a bulk array."""
        values, columns = padding(name, shape), self.rows.columns
        sweep = sweep if self.sweeps is None else int(self.sweeps[volume, sweep])
        own = (int(columns["n_rays"][volume, sweep]), int(columns["n_gates"][volume, sweep]))[: len(shape) - 2]
        stored = (
            columns["stored_arrays"][volume] & bulk_bits([name]) or name in columns["further_arrays"][volume].split()
        )
        if sweep >= 0 and own[0] and stored:
            slot, content_id = int(self.rows.slots[volume]), int(columns["content_id"][volume])
            packed = read_sweep(self.store / self.rows.stack.path, name, slot, content_id, sweep, own)
            corner: Any = (0, 0, *map(slice, own))
            values[corner] = unpacked(name, packed)
        return values


class _Column(BackendArray):
    def __init__(self, locations: _Locations, name: str, shape: tuple[int, ...]) -> None:
        self.locations, self.name, self.shape, self.dtype = locations, name, shape, COLUMNS[name].numpy_dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(
            indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        volumes = np.arange(self.shape[0])[key[0]]
        values = self.locations.column(self.name, np.atleast_1d(volumes))
        values = values[:, : self.shape[1]][:, key[1]] if len(key) > 1 else values
        return values if np.ndim(volumes) else values[0, ...]


class _ContentIds(Mapping[datetime, int]):
    """Without a Python object for each of many volumes."""

    def __init__(self, rows: Rows) -> None:
        self.times, self.ids = rows.columns["time"].astype("M8[s]"), rows.columns["content_id"]

    def __getitem__(self, time: datetime) -> int:
        place = np.searchsorted(self.times, np.datetime64(time, "s"))
        if place == len(self) or self.times[place].item() != time:
            raise KeyError(time)
        return int(self.ids[place])

    def __iter__(self) -> Iterator[datetime]:
        return iter(self.times.tolist())

    def __len__(self) -> int:
        return len(self.times)


def lazy_stack(store: Folder, rows: Rows, choice: SweepChoice) -> xr.Dataset | None:
    """`rows` must have the LOCATING columns. None if no volume has the chosen elevation."""
    picks = None
    if choice.elevation is not None:
        picks = choice.picks(rows.columns["fixed_angle"])
        rows, picks = rows.where(picks[:, 0] >= 0), picks[picks[:, 0] >= 0]
        if rows.stack.grid.mode == "rhi" or not len(rows):
            return None
    where = _Locations(store, rows, picks)
    counts = rows.columns["n_sweeps"] if picks is None else (picks >= 0).sum(1, np.int16)
    extent = (len(rows), *(int(values.max()) for values in (counts, where.column("n_rays"), where.column("n_gates"))))
    sizes = dict(zip(("time", "sweep", "ray", "range"), extent, strict=True))
    stored = {name for names in set(rows.columns["further_arrays"]) for name in names.split()}
    further = {n: own for n, own in rows.stack.further.items() if n in stored and not n.startswith(EXACT_PREFIX)}
    stack = replace(rows.stack, sizes=sizes, further=further)

    columns: dict[str, Any] = {"time": rows.columns["time"], "n_sweeps": counts}
    for name in COLUMNS.keys() - {*columns, *_BOOKKEEPING, *stack.lacks}:
        shape = tuple(sizes[dim] for dim in COLUMNS[name].dims)
        lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Column(where, name, shape)))
        columns[name] = lazy if len(rows) > _MOST_READ_AT_ONCE else np.array(lazy.get_duck_array())

    token = tokenize(store.url, stack.path, rows.slots, rows.columns["content_id"], picks)
    bulk: dict[str, dask.array.Array] = {}
    for name in (*bulk_names(int(np.bitwise_or.reduce(rows.columns["stored_arrays"]))), *further):
        shape = tuple(sizes[dim] for dim in bulk_array(name).dims)
        bulk[name] = chunked_array(f"{name}-{token}", where, name, shape, decoded_dtype(name))
    if tests := stack.further_tests:
        bulk["qc_flags"] = widened(bulk["qc_flags"], tests, {name: bulk.pop(MASK_PREFIX + name) for name in tests})
        skips = {name: np.zeros(rows.columns["n_rays"].shape, bool) for name in tests}
        for place, text in enumerate(where.column("further_steps")):
            for name, done in further_steps(text).items():
                if name in skips:
                    skips[name][place, done["skipped"]] = True
        skips = {name: where.chosen("is_repeat", marks)[:, : sizes["sweep"]] for name, marks in skips.items()}
        columns["skipped_tests"] = widened(where.column("skipped_tests")[:, : sizes["sweep"]], tests, skips)
    origin = StoreOrigin(choice=choice, store=store, site=stack.site, raw=stack.is_raw, content_ids=_ContentIds(rows))
    dataset = stack_dataset(stack, columns, bulk)
    if "VC" in further:
        declined = np.zeros(rows.columns["n_rays"].shape, bool)
        for place, text in enumerate(where.column("further_steps")):
            declined[place, further_steps(text).get("VC", {}).get("declined", [])] = True
        dataset[DEALIAS_SKIPPED] = ("time", "sweep"), where.chosen("is_repeat", declined)[:, : sizes["sweep"]]
    return marked(dataset, origin, vouched=True)
