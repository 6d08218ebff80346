"""Making files from each volume in a slice of a store, which export and plots share."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ..errors import AccessError, DpqcError, UsageError, warn
from ..fields import FIELDS, chosen_fields, field_bits
from ..selection import Selection, chosen_sweeps
from ..storage import Folder
from ..store.metadata import require
from ..store.packed import Row
from ..store.volumes import StoredVolume, find_volumes
from ..volume import Volume
from .batch import Failure, Job
from .clusters import Compute
from .dispatch import Progress, map_items


@dataclass(frozen=True)
class Slice:
    """What to take of each volume."""

    sweeps: tuple[int, ...] | None
    fields: tuple[str, ...] | None
    max_range_km: float | None
    drop_repeats: bool

    @classmethod
    def of(
        cls, sweeps: int | str | Iterable[int] | None, fields: str | Iterable[str] | None,
        max_range_km: float | None, drop_repeats: bool = False,
    ) -> "Slice":  # fmt: skip
        if max_range_km is not None and not max_range_km > 0:
            raise UsageError(f"the maximum range must be above 0, not {max_range_km:g}")
        return cls(chosen_sweeps(sweeps), chosen_fields(fields), max_range_km and float(max_range_km), drop_repeats)

    def sweep_numbers(self, volume: StoredVolume, rows: list[Row], rhi: bool) -> list[int]:
        """Of the chosen sweeps, the RHIs or the others."""
        return sorted(
            int(number)
            for (stack, _), row in zip(volume.places, rows, strict=True)
            for number, repeat, recorded in zip(
                row["sweep_number"], row["is_repeat"], row["recorded_fields"], strict=True
            )
            if (stack.grid.mode == "rhi") == rhi
            and recorded & field_bits(self.fields or FIELDS)
            and (self.sweeps is None or number in self.sweeps)
            and not (repeat and self.drop_repeats)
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


def write_slice(job: SliceJob, selection: Selection, compute: Compute, progress: Progress | None) -> Outputs:
    volumes = find_volumes(require(job.store), selection, job.slice.sweeps, job.slice.fields)
    if job.output.is_file() or f"{job.output.url}/".startswith(f"{job.store.url}/"):
        raise AccessError(f"{job.output}: the output must be a folder outside the store")
    job.output.names()  # a missing bucket should be one error, not one for each volume
    outputs, notes = Outputs(), Counter[str]()
    owners: dict[object, StoredVolume] = {}
    for volume in volumes:
        if owners.setdefault((volume.site, volume.time, volume.places[0][0].grid.mode == "rhi"), volume) is not volume:
            outputs.failed[f"{volume.name} in {volume.places[0][0].name}"] = "another volume has the same file name"
    with compute.start(len(owners)) as workers:
        for volume, result in map_items(workers, job, list(owners.values()), compute.timeout, progress):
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
