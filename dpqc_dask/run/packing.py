"""From a checked volume to what a store takes: judged, counted and compressed."""

import json
from collections import defaultdict
from datetime import datetime
from typing import Any

import numpy as np

from .. import __version__
from ..catalog.plan import Effective, Resolved
from ..model.fields import FIELDS, field_bits
from ..model.flags import FURTHER, ROWS
from ..model.volume import Coded, Grid, Sweep, Volume
from ..read import REVISIONS
from ..settings import Settings
from ..steps.pipeline import judge
from ..steps.scan import Scan, Verdict
from ..steps.tally import count_further, count_gates, rain_weights, sum_rain
from ..store.layout import MASK_PREFIX
from ..store.packed import PackedVolume, Part, Remarks, Row, describe, ray_tiles, seal
from ..store.packing import pack_sweep

_WARM: set[tuple[str, ...]] = set()


def warm_up(settings: list[Settings]) -> None:
    """Compile or load the kernels that these settings use, by packing a tiny volume."""
    for own in (Settings.recorded(one.model_dump_json()) for one in settings):
        if (key := tuple(step.name for step in own.active_steps)) not in _WARM:
            _WARM.add(key)
            angles, gates = np.arange(4, dtype="f4"), Coded(np.ones((4, 8), "u1"), np.ones(256, "f4"))
            fields: Any = dict.fromkeys(FIELDS, gates) | {"PH": Coded(np.ones((4, 8), "u2"), gates.table)}
            sweep = Sweep(Grid("ppi", 1, 1), 1, angles, angles, np.zeros(4, "M8[ms]"), 8, fields, nyquist_velocity=9)
            pack_volume(Volume("", "", [sweep], altitude=0, start=datetime(2000, 1, 1)), Effective(Resolved(own)), {})


def pack_volume(volume: Volume, effective: Effective, origin: dict[str, str]) -> PackedVolume:
    """Sweep by sweep, so that only one is ever held as floats."""
    common = effective.columns() | {"source_files": "", "package_version": __version__} | origin
    common["reader_revision"] = REVISIONS.get(volume.source_format, 0)
    lowest = volume.lowest_ppi()
    parts = {grid: _Packer(volume, sweeps, effective.settings, common) for grid, sweeps in volume.by_grid().items()}
    for sweep in volume.sweeps:
        scan = Scan.of_sweep(volume, sweep)
        scan.facts["melting_level"] = effective.melting_level
        parts[sweep.grid].add(sweep, judge(scan, effective.settings, effective.qc_height), sweep is lowest)
    remarks = Remarks(volume.unmatched_names, volume.spare_files, volume.slow_decoder)
    rows = [Part(grid, part.finished_row()) for grid, part in parts.items()]
    return seal(PackedVolume(volume.site, volume.time, rows, [dict(part.arrays) for part in parts.values()], remarks))


class _Packer:
    """What a volume adds to one stack."""

    def __init__(self, volume: Volume, sweeps: list[Sweep], settings: Settings, common: Row) -> None:
        self.row = describe(volume, sweeps) | common
        self.row |= {"rain": np.zeros(len(ROWS)), "rain_sweep": -1, "skipped_tests": [], "gate_counts": []}
        self.arrays = defaultdict(dict, ray_tiles(sweeps))
        self.steps = [step for step in settings.active_steps if step.is_further]
        self.done: dict[str, dict[str, Any]] = {
            step.name: {"origin": step.origin, "skipped": []}
            | ({"gates": [], "heavy": [], "rain": 0} if step.is_test else {})
            for step in self.steps
        }

    def add(self, sweep: Sweep, verdict: Verdict, is_lowest: bool) -> None:
        row, index, weights = (
            self.row,
            len(self.row["gate_counts"]),
            rain_weights(verdict, sweep) if is_lowest else None,
        )
        row["gate_counts"].append(count_gates(verdict))
        row["skipped_tests"].append(int(verdict.skipped))
        row["recorded_fields"][index] = field_bits(verdict.fields)
        if weights:
            row["rain"], row["rain_sweep"] = sum_rain(verdict, weights), index
        for name, done in self.done.items():
            done["skipped"] += [index] * bool(verdict.further_skipped[name])
            if "gates" in done:
                gates, heavy, rain = count_further(verdict, name, weights)
                done |= {
                    "gates": [*done["gates"], gates],
                    "heavy": [*done["heavy"], heavy],
                    "rain": done["rain"] + rain,
                }
                row["skipped_tests"][index] |= FURTHER * (index in done["skipped"])
        fields = {name: values.data for name, values in verdict.fields.items()}
        fields |= {MASK_PREFIX + name: removed.data for name, removed in verdict.further.items()}
        restored = None if verdict.restored is None else verdict.restored.data
        for name in (*fields, "qc_flags", *(() if restored is None else ("qc_restored",))):
            self.arrays.setdefault(name, {})  # it is stored even if it holds nothing
        for name, place, data in pack_sweep(fields, verdict.flags.data, restored):
            self.arrays[name][index, *place] = data

    def finished_row(self) -> Row:
        attrs = {
            MASK_PREFIX * step.is_test + step.name: step.attrs
            or {"long_name": f"1 where the {step.name} test removed the gate"}
            for step in self.steps
        }
        for name in attrs:  # in the order of the steps, which their bits follow
            self.arrays[name] = self.arrays.pop(name, {})
        steps = json.dumps(self.done, separators=(",", ":")) if self.done else ""
        return self.row | {
            "gate_counts": np.array(self.row["gate_counts"], np.uint32),
            "further_steps": steps,
            "further_attrs": attrs,
        }
