"""Quick-looks straight from radar files, as recorded or after QC, with no store in between."""

from dataclasses import dataclass, replace
from typing import Any

from ..catalog.inputs import Inputs, Request, gather
from ..catalog.listing import Item
from ..files.storage import Folder, PathLike
from ..model.errors import AccessError, DpqcError, UsageError, warn
from ..model.fields import FIELDS, chosen_fields
from ..model.options import picked, takes
from ..model.selection import chosen_sweeps
from ..model.volume import Sweep, Volume
from ..run.encoding import judge_sweep
from ..run.grouping import assembled
from ..run.tasks import Loaded, ReadingJob
from ..stacks.file_outputs import Outputs, Slice, Written
from ..steps.pipeline import finish_volume, for_volume_steps
from ..steps.rain.cautions import rain_cautions
from ..workers.batches import Failure
from ..workers.clusters import Compute
from ..workers.dispatch import map_items
from .quicklook import picture_name, sweep_picture


@takes(Request, Compute)
def plot_files(
    inputs: Inputs, output: PathLike, *, qc: bool = False, sweeps: Any = None, fields: Any = None,
    max_range_km: float | None = None, progress: Any = None, **options: Any,
) -> Outputs:  # fmt: skip
    """As `plot_store`, for radar files. With `qc`, the pictures show what a run with these settings would store."""
    compute = picked(Compute, options)
    if max_range_km is not None and not max_range_km > 0:
        raise UsageError(f"the maximum range must be above 0, not {max_range_km:g}")
    campaign, folder = gather(inputs, picked(Request, options)), Folder(output)
    if folder.is_file() or folder.url.lower().endswith((".png", ".pdf", ".svg")):
        raise AccessError(f"{folder}: the output must be a folder, since each sweep gets a picture of its own")
    derived = (step.name for plan in campaign.plans for step in plan.for_reading(None).steps if step.attrs)
    wanted = Slice(chosen_sweeps(sweeps), chosen_fields(fields, derived), max_range_km, False)
    job, outputs = _FilePlotting(campaign.plans, folder, wanted, qc), Outputs()
    drawn_from: dict[str, str] = {}
    cautions: dict[str, None] = {}
    with compute.start(len(campaign.items)) as workers:
        items = assembled(campaign.items, campaign.plans, workers, compute.timeout)
        for item, result in map_items(workers, job, items, compute.timeout, progress):
            if isinstance(result, Failure):
                outputs.failed[item.name] = result.cause
                continue
            cautions |= dict.fromkeys(result.warnings)
            for key in result.written:
                if drawn_from.setdefault(key, item.name) != item.name:
                    cause = f"it has the same site and time as {drawn_from[key]}, so {key} shows only one of the two"
                    outputs.failed[item.name] = cause
    for caution in cautions:
        warn(caution)
    outputs.written = [f"{folder}/{key}" for key in drawn_from]
    if not (outputs.written or outputs.failed):
        raise UsageError("no volume of the inputs fits the chosen sites and times")
    return outputs


@dataclass
class _FilePlotting(ReadingJob):
    output: Folder
    slice: Slice
    qc: bool

    def warm_up(self) -> None:
        from . import drawing  # noqa: F401

        if self.qc:
            super().warm_up()

    def _chosen(self, volume: Volume) -> list[Sweep]:
        if self.slice.sweeps is None:
            others = [sweep for sweep in volume.sweeps if sweep.grid.mode != "rhi"]
            rhis = [sweep for sweep in volume.sweeps if sweep.grid.mode == "rhi"]
            return [volume.lowest_ppi() or others[0], *rhis] if others else rhis
        if chosen := [sweep for sweep in volume.sweeps if sweep.number in self.slice.sweeps]:
            return chosen
        raise DpqcError(f"it has none of the chosen sweeps, only 0 to {volume.sweeps[-1].number}")

    def process(self, item: Item, fetched: Any) -> Written:
        result = Written()
        if (loaded := self.load(item, fetched)) is None:
            return result
        volume, settings = loaded.volume, loaded.effective.settings
        volume = replace(volume, start=volume.time, sweeps=self._chosen(volume))
        if self.qc:
            derived = {step.name: step.attrs for step in settings.active_steps if step.attrs}
            volume = replace(volume, sweeps=[_cleaned(loaded, one) for one in volume.sweeps], further_fields=derived)
            is_dual_pol = any({"DR", "RH", "PH"} & sweep.fields.keys() for sweep in loaded.volume.sweeps)
            result.warnings += rain_cautions(settings, volume.wavelength, loaded.effective.melting_level, is_dual_pol)
        known, sweeps = [*FIELDS, *volume.further_fields], self.slice.cropped(volume).sweeps
        held = [name for name in dict.fromkeys(known) if any(name in sweep.fields for sweep in sweeps)]
        if lacking := [name for name in self.slice.fields or () if name not in held]:
            hint = "" if self.qc else "; --qc adds the fields that the QC derives"
            raise DpqcError(f"the chosen sweeps have no {', '.join(lacking)}, only {', '.join(held)}{hint}")
        remark, suffix = (f" ({settings.profile} profile)", "") if self.qc else (" (no QC)", "_raw")
        for sweep in sweeps:
            if names := [name for name in self.slice.fields or held if name in sweep.fields]:
                key = picture_name(volume, sweep, suffix)
                self.output.write({key: sweep_picture(volume, sweep, names, self.slice.max_range_km, remark)})
                result.written.append(key)
        return result


def _cleaned(loaded: Loaded, sweep: Sweep) -> Sweep:
    volume, settings = loaded.volume, loaded.effective.settings
    verdict = judge_sweep(volume, sweep, loaded.effective)
    if any(step.run_on_volume for step in settings.active_steps):  # dealiasing compares all sweeps of a grid
        verdicts = [
            verdict if other is sweep else for_volume_steps(judge_sweep(volume, other, loaded.effective))
            for other in volume.by_grid()[sweep.grid]
        ]
        finish_volume(verdicts, settings)
    fields = {name: values.values for name, values in verdict.masked_fields().items()}
    return replace(sweep, fields=fields | {"qc_flags": verdict.flags.values})
