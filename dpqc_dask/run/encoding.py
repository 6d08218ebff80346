"""From a checked volume to what a store takes: judged, counted and compressed."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..catalog.plan import Effective, Resolved
from ..model.fields import FIELDS, field_bits, is_masked
from ..model.first_compilation import compiling_in_turn
from ..model.flags import FURTHER, MEASURES, ROWS
from ..model.scratch import reusing_memory
from ..model.version import package_version
from ..model.volume import Coded, Grid, Sparse, Sweep, Volume
from ..read import REVISIONS
from ..settings import Settings
from ..steps.dealias import volume as dealias
from ..steps.dr_level import central_value, count_light_precipitation, empty_histogram
from ..steps.lone_echo import LoneEcho
from ..steps.lost_rain import LostRain
from ..steps.pipeline import finish_volume, for_volume_steps, judge
from ..steps.rain.cautions import rain_cautions
from ..steps.rh_level import count_rain, empty_rh_histogram, rh_columns
from ..steps.scan import Scan, Verdict
from ..steps.tally import count_further, count_gates, rain_weights, sum_rain
from ..store.chunks import Tiles
from ..store.layout import EXACT_PREFIX, MASK_PREFIX
from ..store.packed_volume import PackedVolume, Part, Remarks, Row, describe, ray_tiles, seal
from ..store.raw import codings_of
from ..store.tiles import pack_sweep
from .recount import verdict_of

_WARM: set[tuple[str, ...]] = set()


def warm_up(settings: list[Settings]) -> None:
    """Compile or load the kernels that these settings use, by packing a tiny volume."""
    for one in settings:
        if (key := tuple(step.name for step in one.active_steps)) not in _WARM:
            _WARM.add(key)
            own = Settings.recorded(one.model_dump_json(exclude={"qc_clutter"}))  # without plugins and maps
            angles, gates = np.arange(4, dtype="f4"), Coded(np.ones((4, 8), "u1"), np.full(256, 10, "f4"))
            fields: Any = dict.fromkeys(FIELDS, gates) | {"PH": Coded(np.ones((4, 8), "u2"), gates.table)}
            sweep = Sweep(Grid("ppi", 1, 1), 1, angles, angles, np.zeros(4, "M8[ms]"), 8, fields, nyquist_velocity=9)
            volume = Volume("", "", [sweep], altitude=0, start=datetime(2000, 1, 1))
            with compiling_in_turn():
                if own.runs("dealias"):
                    dealias.warm_up()
                pack_volume(volume, Effective(Resolved(own)), {})


def judge_sweep(volume: Volume, sweep: Sweep, effective: Effective) -> Verdict:
    scan = Scan.of_sweep(volume, sweep)
    scan.facts["melting_level"] = effective.melting_level
    return judge(scan, effective.settings, effective.qc_height)


def add_light_dr(verdict: Verdict, is_vertical: bool, histogram: np.ndarray) -> None:
    if {"DR", "RH"} <= verdict.fields.keys():
        count_light_precipitation(*(verdict.fields[name].values for name in ("CZ", "DR", "RH")), is_vertical, histogram)


def add_rain_rh(verdict: Verdict, histogram: np.ndarray) -> None:
    if "RH" in verdict.fields:
        count_rain(verdict.fields["CZ"].values, verdict.fields["RH"].values, histogram)


def pack_volume(volume: Volume, effective: Effective, origin: Row) -> PackedVolume:
    """Sweep by sweep, so that only one is ever held as floats."""
    settings = effective.settings
    steps = {step.name: Further(step.origin, step.attrs) for step in settings.active_steps if step.is_further}
    packers, lowest = _packers(volume, effective.columns() | origin, steps), volume.lowest_ppi()
    late, lost = [step for step in settings.active_steps if step.run_on_volume], LostRain()

    @reusing_memory()
    def pack(sweep: Sweep, packer: _Packer) -> list[Verdict]:
        verdict = judge_sweep(volume, sweep, effective)
        lost.add(verdict)
        packer.count(sweep, verdict, sweep is lowest)
        fields = {name: values.data for name, values in verdict.fields.items()}
        packer.add(fields, verdict, verdict.flags.data, _stored_tiles(sweep, verdict))
        return [for_volume_steps(verdict)] if late else []

    for grid, sweeps in volume.by_grid().items():
        packer = packers[grid]
        waiting = [verdict for sweep in sweeps for verdict in pack(sweep, packer)]
        finish_volume(waiting, settings)
        for index, verdict in enumerate(waiting):
            for step in late:
                packer.add_late(index, step.name, verdict)
    is_dual_pol = any({"DR", "RH", "PH"} & sweep.fields.keys() for sweep in volume.sweeps)
    cautions = rain_cautions(settings, volume.wavelength, effective.melting_level, is_dual_pol)
    return _sealed(volume, packers, lost.culprit, tuple(cautions))


def _stored_tiles(sweep: Sweep, verdict: Verdict) -> dict[str, Tiles]:
    """The raw store's own tiles, for the fields that the QC neither masks nor changes."""
    return {
        name: gates.tiles
        for name, gates in sweep.fields.items()
        if isinstance(gates, Coded) and gates.tiles is not None and verdict.fields[name] is verdict.scan.fields[name]
    }


def pack_raw(volume: Volume, columns: Row) -> PackedVolume:
    packers = _packers(volume, columns, {})
    for grid, sweeps in volume.by_grid().items():
        packer = packers[grid]
        packer.row["codings"], inexact = codings_of(sweeps)
        packer.attrs = {EXACT_PREFIX + name: {"long_name": f"{name} before it was packed"} for name in inexact}
        for sweep in sweeps:
            fields = {name: sweep.values(name) for name in FIELDS if name in sweep.fields}
            fields |= {EXACT_PREFIX + name: fields[name] for name in inexact if name in fields}
            packer.add(fields, None, np.zeros((sweep.rays, sweep.gates), np.uint16))
    return _sealed(volume, packers)


def pack_judged(volume: Volume, origins: Mapping[str, str], columns: Row, *, with_gates: bool = True) -> PackedVolume:
    """A volume that has had QC, with its values as they are: its flags mask nothing.

    `origins` has the further steps that ran on it, in their order.
    """
    bits = 0
    for sweep in volume.sweeps if volume.further_tests else ():
        bits |= int(np.bitwise_or.reduce(sweep.values("qc_flags"), None)) if "qc_flags" in sweep.fields else 0
    used = [name for bit, name in enumerate(volume.further_tests) if bits & FURTHER << bit]
    used += [name for name in volume.further_fields if any(name in sweep.fields for sweep in volume.sweeps)]
    steps = {
        name: Further(origins.get(name, ""), volume.further_fields.get(name))
        for name in (*origins, *used)
        if name in (*volume.further_tests, *volume.further_fields)
    }
    packers, lowest = _packers(volume, columns, steps), volume.lowest_ppi()
    settings = Settings.recorded(columns["settings"])
    for sweep in volume.sweeps:
        floats = replace(sweep, fields={name: sweep.values(name) for name in sweep.fields})
        verdict, packer = verdict_of(volume, floats, settings, steps), packers[sweep.grid]
        packer.count(sweep, verdict, sweep is lowest)
        if with_gates:
            fields: Any = {name: floats.fields[name] for name in sweep.fields if not name.startswith(MASK_PREFIX)}
            packer.add(fields, verdict, _without_values(sweep, fields))
        else:
            packer.sweeps += 1
    return _sealed(volume, packers)


def _without_values(sweep: Sweep, fields: Mapping[str, np.ndarray]) -> np.ndarray:
    """Flags that mask only the gates in which no masked field has a value. They let the packing skip most rays."""
    empty, done = np.ones(sweep.rays * sweep.gates, np.uint16), set()
    for name in filter(is_masked, fields):
        if not isinstance(gates := sweep.fields[name], Sparse):
            empty &= np.isnan(fields[name]).ravel()
        elif id(gates.places) not in done:
            empty[gates.places] = 0
            done.add(id(gates.places))
    return empty.reshape(sweep.rays, sweep.gates)


class Further(NamedTuple):
    """A step that is stored under its own name."""

    origin: str
    attrs: dict[str, str] | None  # None for a test


def software_columns(volume: Volume, version: str | None = None) -> Row:
    """The columns on the software, for a volume that this release has just read."""
    revision = REVISIONS.get(volume.source_format, 0)
    return {"package_version": version or package_version(), "reader_revision": revision, "edited": ""}


def _packers(volume: Volume, columns: Row, steps: dict[str, Further]) -> "dict[Grid, _Packer]":
    row: Row = {"source_files": "", "codings": ""} | software_columns(volume, columns.get("package_version")) | columns
    return {grid: _Packer(volume, sweeps, steps, row) for grid, sweeps in volume.by_grid().items()}


def _sealed(
    volume: Volume, packers: "dict[Grid, _Packer]", lost_rain: str = "", cautions: tuple[str, ...] = ()
) -> PackedVolume:
    remarks = Remarks(volume.unmatched_names, volume.spare_files, volume.slow_decoder, lost_rain, cautions)
    rows = [Part(grid, packer.finished_row()) for grid, packer in packers.items()]
    return seal(PackedVolume(volume.site, volume.time, rows, [dict(p.arrays) for p in packers.values()], remarks))


class _Packer:
    """What a volume adds to one stack. For each sweep, `count` comes before `add`."""

    def __init__(self, volume: Volume, sweeps: list[Sweep], steps: dict[str, Further], common: Row) -> None:
        self.row = describe(volume, sweeps) | common
        self.row |= {"rain": np.zeros(len(ROWS)), "rain_sweep": -1, "skipped_tests": [0] * len(sweeps)}
        self.row["gate_counts"] = np.zeros((len(sweeps), len(ROWS), len(MEASURES)), np.uint32)
        self.arrays = defaultdict(dict, ray_tiles(sweeps))
        self.sweeps, self.light_dr, self.lone = 0, empty_histogram(), LoneEcho()
        self.rain_rh = empty_rh_histogram()
        self.attrs = {
            MASK_PREFIX * (step.attrs is None) + name: step.attrs
            or {"long_name": f"1 where the {name} test removed the gate"}
            for name, step in steps.items()
        }
        self.done: dict[str, dict[str, Any]] = {
            name: {"origin": step.origin, "skipped": []}
            | ({"gates": [], "heavy": [], "rain": 0} if step.attrs is None else {})
            for name, step in steps.items()
        }

    def count(self, sweep: Sweep, verdict: Verdict, is_lowest: bool) -> None:
        row, index, weights = self.row, self.sweeps, rain_weights(verdict, sweep) if is_lowest else None
        row["gate_counts"][index] = count_gates(verdict)
        row["skipped_tests"][index] = int(verdict.skipped)
        add_light_dr(verdict, sweep.grid.mode == "vertical", self.light_dr)
        add_rain_rh(verdict, self.rain_rh)
        self.lone.add(sweep, verdict.flags.values, is_lowest)
        if weights:
            row["rain"], row["rain_sweep"] = sum_rain(verdict, weights), index
        for name, done in self.done.items():
            done["skipped"] += [index] * bool(verdict.further_skipped.get(name))
            if name in verdict.declined:
                done["declined"] = done.get("declined", []) + [index] * verdict.declined[name]
                self._note_confidence(name, verdict)
            if "gates" in done:
                gates, heavy, rain = count_further(verdict, name, weights)
                done |= {"gates": [*done["gates"], gates], "heavy": [*done["heavy"], heavy]}
                done["rain"] += rain
                row["skipped_tests"][index] |= FURTHER * (index in done["skipped"])

    def add(
        self, fields: dict[str, np.ndarray], verdict: Verdict | None, masking: np.ndarray,
        ready: Mapping[str, Tiles] | None = None,
    ) -> None:  # fmt: skip
        """`ready` has the tiles of fields that need no packing."""
        self.row["recorded_fields"][self.sweeps] = field_bits(fields)
        marks = {}
        if verdict:
            fields = fields | {MASK_PREFIX + name: removed.data for name, removed in verdict.further.items()}
            marks = {"qc_flags": verdict.flags.data}
            marks |= {} if verdict.restored is None else {"qc_restored": verdict.restored.data}
        for name in (*fields, *marks):
            self.arrays.setdefault(name, {})  # it is stored even if it holds nothing
        for name, tiles in (ready or {}).items():
            self.arrays[name] |= {(self.sweeps, *place): data for place, data in tiles.items()}
        fields = {name: values for name, values in fields.items() if name not in (ready or ())}
        for name, place, data in pack_sweep(fields, marks, masking):
            self.arrays[name][self.sweeps, *place] = data
        self.sweeps += 1

    def add_late(self, index: int, name: str, verdict: Verdict) -> None:
        """The field of a step that waited for all sweeps."""
        self.done[name]["skipped"] += [index] * (name not in verdict.fields)
        self.done[name]["declined"] = self.done[name].get("declined", []) + [index] * bool(verdict.declined[name])
        self._note_confidence(name, verdict)
        fields = {name: verdict.fields[name].data} if name in verdict.fields else {}
        for _, place, data in pack_sweep(fields, {}, verdict.flags.data):
            self.arrays[name][index, *place] = data

    def _note_confidence(self, name: str, verdict: Verdict) -> None:
        value = float(verdict.fold_confidence)
        self.done[name].setdefault("confidence", []).append(None if math.isnan(value) else round(value, 3))

    def finished_row(self) -> Row:
        for name in self.attrs:  # in the order of the steps, which their bits follow
            self.arrays[name] = self.arrays.pop(name, {})
        steps = json.dumps(self.done, separators=(",", ":")) if self.done else ""
        level = {"dr_level": central_value(self.light_dr), "dr_gates": int(self.light_dr.sum())}
        level |= rh_columns(self.rain_rh)
        return self.row | level | {"lone_echo": self.lone.text, "further_steps": steps, "further_attrs": self.attrs}
