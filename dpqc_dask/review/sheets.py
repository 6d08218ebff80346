"""One sweep as the page shows it: from the store, with the source's values, or under other settings."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..files.storage import Folder
from ..model.errors import ReadError
from ..model.fields import FIELDS, REFLECTIVITIES
from ..model.flags import BIT, KEPT_ROW, widened
from ..model.volume import Sweep, Volume
from ..settings import Settings
from ..steps.pipeline import judge, starting_reflectivity
from ..steps.scan import Scan, Verdict
from ..steps.tally import count_changes, count_echo, rain_weights, sum_rain
from .index import Entry

ALWAYS = (*REFLECTIVITIES, "qc_flags", "qc_restored")


@dataclass(frozen=True)
class Sheet:
    volume: Volume
    sweep: Sweep
    raw: np.ndarray  # the reflectivity that CZ starts from
    cleaned: np.ndarray
    flags: np.ndarray
    restored: np.ndarray | None
    further: tuple[str, ...]  # the tests that the upper bits stand for
    measured: bool = False  # whether removed gates have their values
    before: np.ndarray | None = None  # in a trial, the flags without it


def _raw(volume: Volume, sweep: Sweep, source: str) -> np.ndarray:
    if not (fields := {name: sweep.fields[name] for name in REFLECTIVITIES if name in sweep.fields}):
        return np.full((sweep.rays, sweep.gates), np.nan, np.float32)
    scan = Scan.of_sweep(volume, replace(sweep, fields=fields))
    return np.asarray(starting_reflectivity(scan, source if source in fields else "auto").values)


def stored_sheet(store: Folder, entry: Entry, number: int, names: Collection[str] | None) -> Sheet:
    volume = entry.stored.load(store, None if names is None else [*ALWAYS, *names], [number], entry.rows)
    sweep = volume.sweeps[0]
    raw = _raw(volume, sweep, Settings.recorded(entry.row["settings"]).cz.source)
    cleaned = sweep.values("CZ") if "CZ" in sweep.fields else raw * np.nan
    flags = sweep.values("qc_flags") if "qc_flags" in sweep.fields else np.isnan(cleaned) * np.uint16(BIT["no_echo"])
    restored = sweep.values("qc_restored") if "qc_restored" in sweep.fields else None
    return Sheet(volume, sweep, raw, cleaned, flags, restored, volume.further_tests)


def _scan(entry: Entry, source: Volume, sweep: Sweep) -> Scan:
    scan = Scan.of_sweep(source, sweep)
    scan.facts["melting_level"] = float(entry.row["melting_level"])
    return scan


def _judged(scan: Scan, settings: Settings, flags_only: bool = False) -> Verdict:
    return judge(scan, settings, settings.height_km(scan.facts["melting_level"]), flags_only=flags_only)


def from_source(
    stored: Sheet, entry: Entry, source: Volume, base: Settings, trial: Settings | None, names: Collection[str]
) -> Sheet:
    """Without a trial the verdict stays the store's, and the source only adds the masked values of the named fields."""
    sweep = next((one for one in source.sweeps if one.number == stored.sweep.number), None)
    raw = _raw(source, sweep, Settings.recorded(entry.row["settings"]).cz.source) if sweep else np.empty(0)
    if sweep is None or not _is_as_stored(raw, stored):
        raise ReadError(f"{entry.row['source']} has changed since it was processed; update the store with dpqc run")
    scan = _scan(entry, source, sweep)
    verdict = _judged(scan, trial or base, flags_only=set(names) <= {"CZ"})
    fields = stored.sweep.fields | {name: verdict.fields[name].values for name in names if name in verdict.fields}
    sheet = replace(stored, sweep=replace(stored.sweep, fields=fields), raw=raw, measured=True)
    if trial is None:
        return sheet
    further = tuple(verdict.further)
    flags = widened(verdict.flags.values, further, {name: mask.values for name, mask in verdict.further.items()})
    return replace(
        sheet, cleaned=np.where(flags == 0, verdict.fields["CZ"].values, np.nan), flags=flags, further=further,
        restored=None if verdict.restored is None else verdict.restored.values,
        before=_judged(scan, base, flags_only=True).flags.values,
    )  # fmt: skip


def _is_as_stored(raw: np.ndarray, stored: Sheet) -> bool:
    comparable = stored.sweep.fields.keys() & {"DZ", "ZT"}  # CZ is stored calibrated
    return raw.shape == stored.raw.shape and not (comparable and (abs(raw - stored.raw) > 0.02).any())


def effect(entry: Entry, source: Volume, base: Settings, trial: Settings) -> dict[str, Any]:
    """Gates for each sweep, and rain on the lowest PPI, as `whatif` counts them."""
    sweeps, rain, lowest = {}, None, source.lowest_ppi()
    for sweep in source.sweeps:
        scan = _scan(entry, source, sweep)
        before, after = (_judged(scan, settings, flags_only=True) for settings in (base, trial))
        gained, lost = count_changes(before, after)[KEPT_ROW].tolist()
        sweeps[sweep.number] = {"kept": int(count_echo(before)[KEPT_ROW, 0]), "gained": gained, "lost": lost}
        if sweep is lowest:
            rain = [float(sum_rain(verdict, rain_weights(verdict, sweep))[KEPT_ROW]) for verdict in (before, after)]
    volume = {name: sum(own[name] for own in sweeps.values()) for name in ("kept", "gained", "lost")}
    return {"sweeps": sweeps, "volume": volume, "rain": rain}


def field_names(entry: Entry) -> list[str]:
    recorded = np.bitwise_or.reduce([bits for row in entry.rows for bits in row["recorded_fields"]])
    further = (name for stack, _ in entry.stored.places for name in stack.further_fields)
    held = {name for row in entry.rows for name in row["further_arrays"].split()}
    return [name for bit, name in enumerate(FIELDS) if recorded >> bit & 1] + [
        n for n in dict.fromkeys(further) if n in held
    ]
