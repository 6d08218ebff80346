"""`write_store`: xarray objects into a store, through the driver and the writer of a run."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..catalog.inputs import Campaign
from ..catalog.listing import Item
from ..catalog.plan import Plan, Resolved
from ..files.storage import Folder, Options, PathLike
from ..model.errors import DpqcError, UsageError
from ..model.options import picked, takes
from ..model.selection import Selection
from ..model.times import iso
from ..model.volume import PROVENANCE
from ..read.source import Source
from ..run.encoding import pack_judged, pack_raw
from ..run.runner import Run, Summary, require_kind
from ..run.tasks import QcJob
from ..settings import Settings
from ..steps.dr_level import central_value, empty_histogram
from ..steps.rh_level import empty_rh_histogram, rh_columns
from ..store.layout import COLUMNS
from ..store.packed_volume import PackedVolume, Row, further_steps, seal
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress
from ..workers.places import Places
from .checksums import UNKNOWN, as_text, edits_text, leaves_gates_alone, volume_edits
from .slices import Computed, SlicedVolume, Slices


@takes(Compute)
def write_store(
    data: Any, store: PathLike, *, storage_options: Options = None, force: bool = False,
    progress: Progress | None = None, **options: Any,
) -> Summary:  # fmt: skip
    """Write xarray data into a store like those of `dpqc run`.

    Values and provenance are written as the data have them. If you have changed a volume, the store's variable `edited`
    says what was changed. Data that have had no QC make a raw store.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataTree
        A tree of stacks, a stack, a slice of one, or a single volume.
    store : path or URL
        The store to make or update.
    force : bool
        Also replace a stored volume with a slice that holds less of it.
    storage_options, progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Summary
        As for `reprocess`.

    Examples
    --------
    >>> from dpqc_dask import open_store, write_store
    >>> stack = open_store("dpqc-demo/demo.zarr")["SIMA/ppi_250m"].to_dataset().isel(time=[0])
    >>> write_store(stack.assign(CZ=stack["CZ"] + 1.5), "edited.zarr").processed
    1
    >>> print(open_store("edited.zarr")["SIMA/ppi_250m/edited"].values[0])
    changed: CZ
    """
    started, folder, slices = time.monotonic(), Folder(store, storage_options), Slices.of(data)
    kinds = {not slab.is_judged for slab in slices.slabs}
    if len(kinds) > 1:
        raise UsageError("some of the data have had QC and some have not, so they need two stores")
    require_kind(folder, raw := kinds.pop())
    slices.warn_of_lost_provenance()
    run = _Writing(folder, slices, force, progress, raw)
    return run.complete(slices.compute(picked(Compute, options), len(run.campaign.items)), started)


class _Writing(Run):
    def __init__(self, store: Folder, slices: Slices, force: bool, progress: Progress | None, raw: bool) -> None:
        self.slices, self.volumes, items = slices, dict[str, SlicedVolume](), []
        for volume in slices.volumes(Selection()):
            if not (name := volume.source) or name in self.volumes:
                name = f"{name or 'arrays'} ({volume.site} {iso(volume.time)})"
            items.append(item := Item(Source(name), 0, Selection(), volume.site, volume.time, rule=False))
            self.volumes[item.name] = volume
        sites = frozenset(volume.site for volume in self.volumes.values())
        super().__init__(store, Campaign(Selection(sites), items, [Plan()]), force, progress, raw)

    def _job(self) -> QcJob:
        return _Packing([], self.store, self.locks.run, self.slices, self.volumes, self.raw)

    def _standing(self, item: Item) -> tuple[str, str | None]:
        return "due", item.site  # only its values can tell

    def _volumes(self, due: list[Item], workers: Workers, timeout: float) -> list[Item]:
        return due

    def _wins_its_slots(self, item: Item, volume: PackedVolume) -> bool:
        row = volume.row
        same = (
            (stored.content_id, stored.outdated_reader) == (row["content_id"], False)
            and row["source_version"] in ("", stored.versions[row["source"]])
            for stored in self.ledger.sources.of(row["source"])
        )
        if self.force or not any(same):
            return super()._wins_its_slots(item, volume)
        self.summary.up_to_date += 1
        self._advance(1)
        return False

    def _keeps_edits(self) -> bool:
        return False


@dataclass
class _Packing(QcJob):
    slices: Slices
    volumes: dict[str, SlicedVolume]
    raw: bool

    def places(self, items: Sequence[Item]) -> Places:
        return Places(self.slices.samples(), self.store)  # the items only name where the data once came from

    def is_remote(self, item: Item) -> bool:
        return False

    def fetch(self, item: Item) -> Any:
        return None

    def process(self, item: Item, fetched: Any) -> PackedVolume:
        sliced = self.volumes[item.name]
        computed = self.slices.computed(sliced)
        self.slices.forget()
        volume, edits = computed.volume, volume_edits(computed.volume, computed.checksums)
        if UNKNOWN in edits:
            edits += [f"left out: {name}" for number, _ in sliced.parts for name in self.slices.slabs[number].left_out]
        columns = {name: volume.attrs[name] for name in PROVENANCE}
        columns["edited"] = edits_text([*columns["edited"].splitlines(), *edits])
        unknown = {"source": item.name, "settings": "{}", "settings_id": "unknown", "package_version": self.version}
        columns |= {name: text for name, text in unknown.items() if not columns[name]}
        if self.raw:
            if volume.further_fields:
                raise DpqcError(
                    f"a raw store holds only the radar's own fields, not {', '.join(volume.further_fields)}"
                )
            reading = Resolved(Settings.recorded(columns["settings"])).raw_columns
            return pack_raw(
                volume, columns | {name: reading[name] for name in ("settings", "settings_id", "qc_height")}
            )
        packed = pack_judged(volume, computed.origins, columns)
        if leaves_gates_alone(edits):
            for part in packed.parts:
                part.row |= _as_counted(part.row, computed, part.grid)
        return seal(packed)


def _as_counted(row: Row, computed: Computed, grid: object) -> Row:
    """The columns that the QC counted from values which have since been masked or rounded."""
    tallies = [
        tally for sweep, tally in zip(computed.volume.sweeps, computed.tallies, strict=True) if sweep.grid == grid
    ]
    if tables := tallies[0].get("tables"):
        ours, theirs = further_steps(row["further_steps"]), further_steps(tables["further_steps"])
        steps = {name: theirs.get(name, done) for name, done in ours.items()}
        counted = {name: np.array(values, COLUMNS[name].numpy_dtype)[()] for name, values in tables.items()}
        return counted | {"further_steps": as_text(steps) if steps else ""}
    if not all("light_dr" in tally for tally in tallies):
        return {}
    dr, rh = empty_histogram(), empty_rh_histogram()
    for name, histogram in (("light_dr", dr), ("rain_rh", rh)):
        for bins, counts in (tally[name] for tally in tallies if name in tally):
            histogram[bins] += np.array(counts, int)
    return {"dr_level": central_value(dr), "dr_gates": int(dr.sum())} | rh_columns(rh)
