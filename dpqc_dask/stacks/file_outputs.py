"""Making files from each volume in a slice of a store or of stacks, which export and plots share."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..files.storage import Folder, Options, PathLike
from ..model.errors import AccessError, DpqcError, UsageError, warn
from ..model.fields import FIELDS, chosen_fields, field_bits
from ..model.options import picked
from ..model.selection import Selection, Sites, chosen_sweeps
from ..model.volume import Volume
from ..store.metadata import read_stacks, require, site_names
from ..store.packed_volume import Row
from ..store.volumes import StoredVolume, find_volumes
from ..workers.batches import Failure, Job
from ..workers.clusters import Compute
from ..workers.dispatch import Progress, map_items
from ..workers.places import Places, store_sample


@dataclass
class Choice:
    """The options that all products of a store share."""

    sites: Sites = None
    start: Any = None
    end: Any = None
    sweeps: int | str | Iterable[int] | None = None
    fields: str | Iterable[str] | None = None
    max_range_km: float | None = None
    storage_options: Options = None
    output_options: Options = None
    progress: Progress | None = None


@dataclass(frozen=True)
class Slice:
    """What to take of each volume."""

    sweeps: tuple[int, ...] | None
    fields: tuple[str, ...] | None
    max_range_km: float | None
    drop_repeats: bool

    def sweep_numbers(self, volume: StoredVolume, rows: list[Row], rhi: bool) -> list[int]:
        """The numbers of the chosen sweeps: either of the RHIs, or of all others."""
        return sorted(
            int(number)
            for (stack, _), row in zip(volume.places, rows, strict=True)
            for number, repeat, recorded in zip(
                row["sweep_number"], row["is_repeat"], row["recorded_fields"], strict=True
            )
            if (stack.grid.mode == "rhi") == rhi
            and (
                recorded & field_bits(self.fields or FIELDS)
                or {*(self.fields or ())} & {*row["further_arrays"].split()}
            )
            and (self.sweeps is None or number in self.sweeps)
            and not (repeat and self.drop_repeats)
        )

    def names(self, volume: StoredVolume) -> list[str]:
        return list(
            self.fields or dict.fromkeys([*FIELDS, *(n for stack, _ in volume.places for n in stack.further_fields)])
        )

    def cropped(self, volume: Volume) -> Volume:
        sweeps = [sweep.within(self.max_range_km) for sweep in volume.sweeps]
        if not all(sweep.gates for sweep in sweeps):
            raise DpqcError(f"a maximum range of {self.max_range_km:g} km is short of the first gate")
        return replace(volume, sweeps=sweeps)


@dataclass
class SliceJob(Job):
    store: Any  # a Folder, or Slices
    output: Folder
    slice: Slice

    def places(self, items: Sequence[Any]) -> Places:
        return Places(
            [store_sample(self.store)] if isinstance(self.store, Folder) else self.store.samples(), self.output
        )


@dataclass
class Written:
    """Keys within the output folder."""

    written: list[str] = field(default_factory=list)
    current: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Outputs:
    written: list[str] = field(default_factory=list)  # paths or URLs
    up_to_date: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)  # volume -> cause


def file_stem(volume: StoredVolume, kind: str) -> str:
    """GPM-GV's folders and names."""
    return f"{volume.site}/{kind}/{volume.time:%Y/%m%d}/{volume.site}_{volume.time:%Y_%m%d_%H%M%S}"


def write_slice(
    make_job: Callable[[Any, Folder, Slice], SliceJob],
    store: Any,
    output: PathLike,
    options: Mapping[str, Any],
    *,
    provenance: bool = False,
) -> Outputs:
    """`provenance` says that the files record it."""
    choice, compute = picked(Choice, options), picked(Compute, options)
    if choice.max_range_km is not None and not choice.max_range_km > 0:
        raise UsageError(f"the maximum range must be above 0, not {choice.max_range_km:g}")
    selection, sweeps = Selection.of(choice.sites, choice.start, choice.end), chosen_sweeps(choice.sweeps)
    target, volumes = Folder(output, choice.output_options), list[Any]()
    if isinstance(store, str | os.PathLike):
        store = require(Folder(store, choice.storage_options))
        stacks = (stack for site in site_names(store) if selection.has_site(site) for stack in read_stacks(store, site))
        fields = chosen_fields(choice.fields, (name for stack in stacks for name in stack.further_fields))
        volumes += find_volumes(store, selection, sweeps, fields)
    else:
        from .slices import Slices

        store = Slices.of(store)
        if provenance:
            store.warn_of_lost_provenance()
        if fields := chosen_fields(choice.fields, store.further_names):
            store.keep_fields(fields)
        volumes += store.volumes(selection)
        compute = store.compute(compute, len(volumes))
    if target.is_file() or (isinstance(store, Folder) and f"{target.url}/".startswith(f"{store.url}/")):
        raise AccessError(f"{target}: the output must be a folder outside the store")
    reach = choice.max_range_km and float(choice.max_range_km)
    job = make_job(store, target, Slice(sweeps, fields, reach, options.get("drop_repeats", False)))
    job.output.names()  # a missing bucket should be one error, not one for each volume
    outputs, notes = Outputs(), Counter[str]()
    owners: dict[object, StoredVolume] = {}
    for volume in volumes:
        if owners.setdefault((volume.site, volume.time, volume.places[0][0].grid.mode == "rhi"), volume) is not volume:
            outputs.failed[f"{volume.name} in {volume.places[0][0].name}"] = "another volume has the same file name"
    with compute.start(len(owners)) as workers:
        for volume, result in map_items(workers, job, list(owners.values()), compute.timeout, choice.progress):
            if isinstance(result, Failure):
                outputs.failed[volume.name] = result.cause
                continue
            outputs.written += [f"{job.output}/{key}" for key in result.written]
            outputs.up_to_date += [f"{job.output}/{key}" for key in result.current]
            notes.update(result.warnings)
    for note, files in notes.items():
        warn(f"in {files} of the files, {note}")
    if not (outputs.written or outputs.up_to_date or outputs.failed):
        raise UsageError("no sweep is left: none has a chosen number, or all are repeats, which were to be dropped")
    return outputs
