"""Making files from each volume in a slice of a store, which export and plots share."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..files.storage import Folder, Options, PathLike
from ..model.errors import AccessError, DpqcError, UsageError, warn
from ..model.fields import FIELDS, chosen_fields, field_bits
from ..model.options import picked
from ..model.selection import Selection, Sites, chosen_sweeps
from ..model.volume import Volume
from ..store.metadata import read_stacks, require, site_names
from ..store.packed import Row
from ..store.volumes import StoredVolume, find_volumes
from .batch import Failure, Job
from .clusters import Compute
from .dispatch import Progress, map_items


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
        """Of the chosen sweeps, the RHIs or the others."""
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
    store: Folder
    output: Folder
    slice: Slice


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
    make_job: Callable[[Folder, Folder, Slice], SliceJob], store: PathLike, output: PathLike, options: Mapping[str, Any]
) -> Outputs:
    choice, compute = picked(Choice, options), picked(Compute, options)
    if choice.max_range_km is not None and not choice.max_range_km > 0:
        raise UsageError(f"the maximum range must be above 0, not {choice.max_range_km:g}")
    folder, selection = (
        require(Folder(store, choice.storage_options)),
        Selection.of(choice.sites, choice.start, choice.end),
    )
    stacks = (stack for site in site_names(folder) if selection.has_site(site) for stack in read_stacks(folder, site))
    fields = chosen_fields(choice.fields, (name for stack in stacks for name in stack.further_fields))
    reach = choice.max_range_km and float(choice.max_range_km)
    chosen = Slice(chosen_sweeps(choice.sweeps), fields, reach, options.get("drop_repeats", False))
    job = make_job(folder, Folder(output, choice.output_options), chosen)
    volumes = find_volumes(folder, selection, chosen.sweeps, fields)
    if job.output.is_file() or f"{job.output.url}/".startswith(f"{job.store.url}/"):
        raise AccessError(f"{job.output}: the output must be a folder outside the store")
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
        raise UsageError("all the chosen sweeps are repeats, which were to be dropped")
    return outputs
