"""A stored stack as a lazy dataset. Opening it reads little more than where each volume is."""

import uuid
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from xarray.backends import BackendArray
from xarray.core import indexing

from ..files.storage import Folder
from ..model.errors import StoreError
from ..model.fields import FIELDS, field_bits, field_names
from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE, widened
from ..model.selection import SweepChoice
from ..model.volume import Volume
from ..store.layout import BLOCK, COLUMNS, EXACT_PREFIX, MASK_PREFIX, TABLES, bulk_array, bulk_bits, bulk_names
from ..store.packed_volume import Row, array_names, fold_confidences, further_steps
from ..store.raw import RawVolume, load_raw
from ..store.table import Rows, read_columns
from ..store.tile_reader import read_sweep
from ..store.volumes import StoredVolume, unpacked
from .checksums import Extent, as_text, checksum_of
from .form import CHECKSUM, FLAGS, TALLY, stack_dataset
from .graphs import Pieces, Place

LOCATING = ("stored_arrays", "n_rays", "n_gates", "further_arrays", "recorded_fields")
COUNTED = (*TABLES, "further_steps", "n_sweeps")
_BOOKKEEPING = (
    "finished", "stored_arrays", "n_stacks", "content_id", "stored_bytes", "damage", "further_arrays", "further_steps",
    "codings", *TABLES,
)  # fmt: skip
_MOST_READ_AT_ONCE = 2 * BLOCK  # volumes; the columns of more are read when they are first used


@dataclass
class _Locations:
    """Where each volume of a stack is, in time order. It is the one piece from which all chunks are read."""

    store: Folder
    rows: Rows
    sweeps: np.ndarray | None  # by volume, the places of the chosen ones, padded with -1; None for all
    tests: tuple[str, ...]  # the further ones
    listing: str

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

    def value(self, name: str, place: Place, untouched: Collection[str] = ()) -> Any:
        columns, volume = self.rows.columns, place.volume
        sweep = place.sweep if self.sweeps is None else int(self.sweeps[volume, place.sweep])
        if sweep < 0 or not columns["n_rays"][volume, sweep]:
            return None
        if name in (CHECKSUM, TALLY):
            return self._checksum(volume, sweep, untouched) if name == CHECKSUM else self._tally(volume, sweep)
        if name in FIELDS and not columns["recorded_fields"][volume, sweep] & field_bits([name]):
            return None
        if name in FIELDS and self.rows.stack.is_raw:
            return self._load(volume, sweep, [name]).sweeps[0].fields[name]
        values = self._read(name, volume, sweep)
        if name != "qc_flags":
            return values
        masks = {test: self._read(MASK_PREFIX + test, volume, sweep) for test in self.tests}
        return widened(values, self.tests, {test: mask for test, mask in masks.items() if mask is not None})

    def _read(self, name: str, volume: int, sweep: int) -> Any:
        columns, stored = self.rows.columns, self._stored(volume)
        if not (
            columns["stored_arrays"][volume] & bulk_bits([name]) or name in columns["further_arrays"][volume].split()
        ):
            return None
        shape = (int(columns["n_rays"][volume, sweep]), int(columns["n_gates"][volume, sweep]))
        stack, slot = stored.places[0]
        shape = shape[: len(bulk_array(name).dims) - 2]  # type: ignore[assignment]
        return unpacked(name, read_sweep(self.store / stack.path, name, slot, stored.content_id, sweep, shape))

    def _stored(self, volume: int) -> StoredVolume:
        rows = self.rows
        start, content_id = rows.columns["time"][volume].astype("M8[s]").item(), int(rows.columns["content_id"][volume])
        return StoredVolume(rows.stack.site, start, content_id, ((rows.stack, int(rows.slots[volume])),))

    def _load(self, volume: int, sweep: int, names: Collection[str]) -> Volume:
        rows = (stored := self._stored(volume)).rows(self.store, self.listing)
        number = [rows[0]["sweep_number"][sweep]]
        if self.rows.stack.is_raw:
            return load_raw(RawVolume(self.store, stored, self.listing), FIELDS.keys() & names, number)
        return stored.load(self.store, names, number, rows, self.tests)

    def _checksum(self, volume: int, sweep: int, untouched: Collection[str]) -> str:
        stack, (row,) = self.rows.stack, self._stored(volume).rows(self.store, self.listing)
        steps = further_steps(row["further_steps"])
        names = [*field_names(row["recorded_fields"][sweep]), *(name for name in FLAGS if name in array_names(row))]
        names += [name for name in stack.further_fields if name in steps and sweep not in steps[name]["skipped"]]
        loaded = self._load(volume, sweep, [name for name in names if name not in untouched])
        loaded.sweeps[0].fields = dict.fromkeys(names, np.empty(0)) | loaded.sweeps[0].fields
        whole = Extent(site=stack.site, stacks=int(row["n_stacks"]), sweeps=int(row["n_sweeps"]))
        return as_text(checksum_of(loaded, loaded.sweeps[0], whole, untouched=untouched))

    def _tally(self, volume: int, sweep: int) -> str:
        return stored_tally(self._stored(volume).rows(self.store, self.listing, COUNTED)[0], sweep)


def stored_tally(row: Row, sweep: int) -> str:
    """A stack's first sweep carries its tables, which were counted before the values were rounded."""
    tables = {name: np.asarray(row[name]).tolist() for name in (*TABLES, "further_steps")}
    tables["gate_counts"] = tables["gate_counts"][: row["n_sweeps"]]
    steps = {name: done["origin"] for name, done in further_steps(row["further_steps"]).items()}
    return as_text({"steps": steps} | ({} if sweep else {"tables": tables}))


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


def lazy_stack(store: Folder, rows: Rows, choice: SweepChoice) -> xr.Dataset | None:
    """`rows` must have the LOCATING columns. None if no volume has the chosen elevation."""
    picks = None
    if choice.elevation is not None:
        picks = choice.picks(rows.columns["fixed_angle"])
        rows, picks = rows.where(picks[:, 0] >= 0), picks[picks[:, 0] >= 0]
        if rows.stack.grid.mode == "rhi" or not len(rows):
            return None
    stored = {name for names in set(rows.columns["further_arrays"]) for name in names.split()}
    further = {n: own for n, own in rows.stack.further.items() if n in stored and not n.startswith(EXACT_PREFIX)}
    tests = replace(rows.stack, further=further).further_tests
    where = _Locations(store, rows, picks, tests, uuid.uuid4().hex)
    counts = rows.columns["n_sweeps"] if picks is None else (picks >= 0).sum(1, np.int16)
    extent = (len(rows), *(int(values.max()) for values in (counts, where.column("n_rays"), where.column("n_gates"))))
    sizes = dict(zip(("time", "sweep", "ray", "range"), extent, strict=True))
    stack = replace(rows.stack, sizes=sizes, further=further)

    columns: dict[str, Any] = {"time": rows.columns["time"], "n_sweeps": counts}
    for name in COLUMNS.keys() - {*columns, *_BOOKKEEPING, *stack.lacks}:
        shape = tuple(sizes[dim] for dim in COLUMNS[name].dims)
        lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Column(where, name, shape)))
        columns[name] = lazy if len(rows) > _MOST_READ_AT_ONCE else np.array(lazy.get_duck_array())

    key = "locations-" + tokenize(store.url, stack.path, rows.slots, rows.columns["content_id"], picks)
    graph = HighLevelGraph({key: {key: DataNode(key, where)}}, {key: set()})
    pieces = Pieces(key, graph, stack.grid, [key] * len(rows), by_sweep=True)
    names = (*bulk_names(int(np.bitwise_or.reduce(rows.columns["stored_arrays"]))), *stack.further_fields)
    bulk = {name: pieces.array(name, sizes, tests) for name in names}
    columns |= {name: pieces.array(name, sizes) for name in (CHECKSUM, TALLY)[: 1 if stack.is_raw else 2]}
    if tests:
        skips = {name: np.zeros(rows.columns["n_rays"].shape, bool) for name in tests}
        for place, text in enumerate(where.column("further_steps")):
            for name, done in further_steps(text).items():
                if name in skips:
                    skips[name][place, done["skipped"]] = True
        skips = {name: where.chosen("is_repeat", marks)[:, : sizes["sweep"]] for name, marks in skips.items()}
        columns["skipped_tests"] = widened(where.column("skipped_tests")[:, : sizes["sweep"]], tests, skips)
    if "VC" in further:
        declined = np.zeros(rows.columns["n_rays"].shape, bool)
        confidence = np.full(declined.shape, np.nan, np.float32)
        for place, steps in enumerate(map(further_steps, where.column("further_steps"))):
            declined[place, steps.get("VC", {}).get("declined", [])] = True
            own = fold_confidences(steps)
            confidence[place, : own.size] = own
        columns[FOLD_CONFIDENCE] = where.chosen("fixed_angle", confidence)[:, : sizes["sweep"]]
        columns[DEALIAS_SKIPPED] = where.chosen("is_repeat", declined)[:, : sizes["sweep"]]
    return stack_dataset(stack, columns, bulk)
