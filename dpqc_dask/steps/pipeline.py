"""The one path through the quality control: settings and a scan in, flags and derived fields out."""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from operator import and_, or_
from typing import Any

from ..model.errors import UsageError
from ..model.fields import FIELDS, REFLECTIVITIES, SCORE
from ..model.flags import BIT
from . import auto
from .along_ray import judge_along_rays
from .areas import reads_phase
from .gates import calibrate
from .registry import StepSettings
from .scan import Scan, Verdict, choose

_FROM_PHASE = {"PH", "SD", "KD"}


def judge(scan: Scan, settings: StepSettings, qc_height_km: Any, *, flags_only: bool = False) -> Verdict:
    """With `flags_only`, which is faster, the verdict has no field but CZ."""
    verdict = Verdict(
        scan, settings, qc_height_km, scan.fields | {"CZ": starting_reflectivity(scan, settings.cz.source)}
    )
    for name, offset in (("CZ", settings.calibration.dbz), ("DR", settings.calibration.dr)):
        if offset and name in verdict.fields:
            verdict.fields[name] = calibrate(values=verdict.fields[name], offset=offset)
    steps = [step for step in settings.active_steps if not step.run_on_volume]
    if flags_only:  # nothing after the last test matters
        steps = steps[
            : max((place + 1 for place, step in enumerate(steps) if step.is_test or step.name == "protect"), default=0)
        ]
    reads = reads_phase(settings) or any(step.run and _FROM_PHASE & {*step.needs, *step.reads} for step in steps)
    if settings.runs("auto") or any(step.name == SCORE for step in steps):
        verdict.score = auto.scores(verdict)
    tested = auto.reflectivity_to_test(verdict) if settings.runs("auto") else verdict.fields["CZ"]
    if settings.runs("auto") and "PH" in verdict.fields:  # so that false echo has no part in PH, SD and KD
        phase, least = verdict.fields["PH"], settings.auto.min_score
        verdict.fields["PH"] = auto.without_false_echo(values=phase, score=verdict.score, least=least)
    judge_along_rays(verdict, tested, flags_only and not reads)
    real = reduce(or_, map(scan.has, REFLECTIVITIES)) | scan.is_blind  # neither padding nor without any echo
    for step in steps:
        blind = scan.is_blind if step.judges_echo else False
        lacking = (reduce(and_, map(verdict.has, step.needs), True) ^ True) | blind
        if step.is_test or step.is_further:
            verdict.skip(step.name, lacking & real if step.is_test else lacking)
        before = verdict.flags
        if step.run:
            verdict.lacking = lacking
            step.run(verdict, getattr(settings, step.key))
        if step.name in BIT and verdict.flags is not before:
            verdict.flags = choose(blind, before, verdict.flags)
    verdict.skipped = verdict.skipped * real
    names = ["CZ"] if flags_only else dict.fromkeys([*FIELDS, *verdict.fields])
    verdict.fields = {name: verdict.fields[name] for name in names if name in verdict.fields}
    return verdict


def fields_after(settings: StepSettings, recorded: Collection[str]) -> list[str]:
    """What `judge` and `finish_volume` give from those fields, for a lazy result that must know it beforehand."""
    source = settings.kd.source
    has_kd = ("KD" in recorded and source != "regression") or ("PH" in recorded and source != "file")
    made = {*recorded, "CZ", *["SD"] * ("PH" in recorded)} - {"KD"} | ({"KD"} if has_kd else set())
    names = [name for name in FIELDS if name in made]
    for step in settings.active_steps:
        if step.attrs and all(need in names for need in step.needs):
            names.append(step.name)
    return names


def finish_volume(verdicts: list[Verdict], settings: StepSettings) -> None:
    """The steps that see several sweeps at once: those of one volume on one grid, or a stack as one verdict."""
    for step in settings.active_steps:
        if step.run_on_volume:
            step.run_on_volume(verdicts, getattr(settings, step.key))


def for_volume_steps(verdict: Verdict) -> Verdict:
    """Only what they read, so that a volume is never held whole as floats."""
    needs = {name for step in verdict.settings.active_steps if step.run_on_volume for name in step.needs}
    fields = {name: verdict.fields[name].copy() for name in needs & verdict.fields.keys()}  # out of the scratch memory
    scan = replace(verdict.scan, fields={}, scores={})
    return Verdict(scan, verdict.settings, verdict.qc_height_km, fields, verdict.flags.copy())


def starting_reflectivity(scan: Scan, source: str) -> Any:
    names = [name for name in (REFLECTIVITIES if source == "auto" else [source]) if name in scan.fields]
    if not names and source != "auto" and any(name in scan.fields for name in REFLECTIVITIES):
        raise UsageError(f"cz.source is {source}, but the data have only {', '.join(scan.fields)}")
    if not names:  # as in the extra Doppler cuts of old Level II files
        any_field = next(iter(scan.fields.values()))
        return any_field.where(False)
    start = scan.fields[names[-1]]
    for name in reversed(names[:-1]):
        # Where the radar's filters left DZ without echo, ZT holds only what they took out.
        usable = scan.has(name) | (name == "DZ" and "ZT" in names and scan.records("DZ") & scan.has("ZT"))
        start = choose(usable, scan.fields[name], start)
    if names[0] == "DZ" and "ZT" in names:
        start = choose(scan.has("ZT") & scan.prefers_zt, scan.fields["ZT"], start)
    return start
