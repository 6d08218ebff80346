"""Universal Format. Every ray is read by its own headers, so fields may change order and length."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np

from ..model.errors import ReadError
from ..model.volume import Gates, Grid, Sweep, Volume
from .geometry import Moment, covers_circle, on_one_grid, placeholder, set_nyquist
from .level2_records import SPEED_OF_LIGHT
from .limits import check_shapes
from .naming import chosen_names

_MODES, _PPI_MODES = {3: "rhi", 4: "vertical"}, (1, 8)
_MANDATORY_WORDS = 45
_PYART = [0x5858] * 4  # "XXXXXXXX", which it gives as the name of the writer
_PHASE_WRAP = 655.36  # degrees that 16 bits hold at a scale of 100


@dataclass
class _Ray:
    words: list[int]  # of the mandatory header, where word n is words[n]
    fields: dict[str, tuple[np.ndarray, np.ndarray]]  # header and codes

    @property
    def is_from_pyart(self) -> bool:
        return self.words[41:45] == _PYART

    @property
    def time(self) -> datetime:
        year, month, day, hour, minute, second = self.words[26:32]
        year += 0 if year > 1900 else 1900 if year >= 70 else 2000
        return datetime(year, month, day) + timedelta(hours=hour, minutes=minute, seconds=second)


def read_uf(data: bytes, custom: dict[str, str], *, with_gates: bool) -> Volume:
    rays: list[_Ray] = []
    partial = False
    for record in _records(data):
        if record is None:
            partial = True
        elif record[8] > 1 and rays:  # a further record of the same ray
            rays[-1].fields |= _fields(record)
        else:
            rays.append(_Ray([0, *record[:_MANDATORY_WORDS].tolist()], _fields(record)))
    rays = [ray for ray in rays if ray.fields]
    groups = [list(group) for _, group in groupby(rays, lambda ray: ray.words[10])]
    if not groups:
        raise ReadError("the UF file holds no complete ray")
    check_shapes([(len(g), max(len(codes) for ray in g for _, codes in ray.fields.values())) for g in groups])
    azimuths = [np.array([ray.words[33] for ray in group]) / 64 for group in groups]
    # UF has one mode for full and sector scans.
    mode = "ppi" if any(map(covers_circle, azimuths)) or (partial and len(groups) == 1) else "sector"
    words, header = rays[0].words, next(iter(rays[0].fields.values()))[0]
    names = [np.array(words[first : first + 4], ">i2").tobytes().decode("latin-1") for first in (11, 15)]
    volume = Volume(
        next((name for name in names if name.strip("\0 ")), ""),
        "uf",
        [],
        latitude=words[19] + words[20] / 60 + words[21] / 64 / 3600,
        longitude=words[22] + words[23] / 60 + words[24] / 64 / 3600,
        altitude=float(words[25]),
        wavelength=_positive(header[11]) / 6400,
        beam_width_h=_positive(header[7]) / 64,
        beam_width_v=_positive(header[8]) / 64,
        phase_period=_own_period(next(_records(data))),
        partial=partial,
    )
    volume.sweeps = [_sweep(volume, group, mode, custom, with_gates) for group in groups]
    if rays[0].is_from_pyart:
        volume.note("Py-ART wrote it, so its first range is the near edge of the gate")
    if with_gates and math.isnan(volume.phase_period):
        _restore_high_phase(volume)
    return volume


def _restore_high_phase(volume: Volume) -> None:
    """At the usual scale of 100, phase from 327.68 to 360 degrees overflows, and lands far below all other phase."""
    phases = [np.asarray(sweep.fields["PH"]) for sweep in volume.sweeps if "PH" in sweep.fields]
    below = [(phase < -181) & (phase > 0.015 - _PHASE_WRAP / 2) for phase in phases]  # the lowest codes are fills
    lowest = np.concatenate([np.empty(0), *(phase[own] for phase, own in zip(phases, below, strict=True))])
    if lowest.size and lowest.min() < lowest.max() < 361 - _PHASE_WRAP:  # one value alone is a fill too
        for phase, wrapped in zip(phases, below, strict=True):
            phase[wrapped] = np.round(phase[wrapped].astype(float) + _PHASE_WRAP, 2)
        volume.note("PH above 327.67 degrees had overflowed, and is restored")


def _own_period(record: np.ndarray | None) -> float:
    """Our own files hold unfolded phase, whose span does not tell its period, so their project's name does."""
    name = b"" if record is None else record[max(record[2] - 1, 0) :][:4].tobytes()
    return float(name[5:]) if re.fullmatch(rb"DPQC \d{3}", name) else math.nan


def _positive(word: int) -> float:
    return float(word) if word > 0 else math.nan


def _records(data: bytes) -> Iterator[np.ndarray | None]:
    """The words of each record, then None if the file ends within one."""
    margin = next(size for size in (0, 2, 4) if data[size : size + 2] == b"UF")
    at = 0
    while at < len(data):
        start = at + margin
        size = int.from_bytes(data[start + 2 : start + 4], "big")
        if start + 4 <= len(data) and (data[start : start + 2] != b"UF" or size < _MANDATORY_WORDS):
            if data[at:].strip(b"\0"):
                raise ReadError(f"the UF record at byte {at:,} is corrupt")
            return
        if start + max(4, 2 * size) > len(data):
            yield None
            return
        yield np.frombuffer(data, ">i2", size, start)
        at = start + 2 * size + margin


def _fields(record: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    positions = record.view(">u2")
    at = int(positions[4]) - 1
    fields = {}
    for entry in range(at + 3, at + 3 + 2 * int(record[at + 2]), 2):
        header_at = positions.item(entry + 1) - 1
        codes_at, count = positions.item(header_at) - 1, record.item(header_at + 5)
        if not header_at + 19 <= codes_at <= codes_at + count <= len(record) or record.item(header_at + 1) == 0:
            raise ReadError(f"a field header in UF record {record[5]} is corrupt")
        name = record[entry : entry + 1].tobytes().decode("latin-1")
        fields[name] = record[header_at:codes_at], record[codes_at : codes_at + count]
    return fields


def _sweep(volume: Volume, rays: list[_Ray], mode: str, custom: dict[str, str], with_gates: bool) -> Sweep:
    present = dict.fromkeys((name for ray in rays for name in ray.fields), "")
    names, words = chosen_names(volume, present, custom), rays[0].words
    moments = {ours: _moment(rays, theirs, with_gates) for ours, theirs in names.items()}
    mode = _MODES.get(words[35], "" if words[35] not in _PPI_MODES else mode)
    grid, gates, fields = on_one_grid(mode, moments) if moments else (Grid(mode, 0, 1), 0, {})
    azimuth, elevation = np.array([ray.words[33:35] for ray in rays]).T / 64
    time = np.array([ray.time for ray in rays], "M8[ms]")
    sweep = Sweep(grid, words[36] / 64, azimuth, elevation, time, gates, fields, source_names=tuple(present))
    headers = [next(iter(ray.fields.values()))[0] for ray in rays]
    # The pulse is given as the depth of its sample, but by Py-ART as its length, which is twice that.
    pulse_speed = SPEED_OF_LIGHT if rays[0].is_from_pyart else 150e6
    sweep.ray_numbers = {
        "scan_rate": np.array([math.nan if r.words[37] in (0, words[45]) else abs(r.words[37]) for r in rays]) / 64,
        "prt": np.array([_positive(header[17]) for header in headers]) / 1e6,
        "pulse_width": np.array([_positive(header[6]) for header in headers]) / pulse_speed,
    }
    for name, values in sweep.ray_numbers.items():
        setattr(sweep, name, float(values[0]))
    velocity_headers = [ray.fields[names["VR"]][0] if names.get("VR") in ray.fields else np.empty(0) for ray in rays]
    set_nyquist(sweep, np.array([own[19] / own[1] if len(own) > 19 else np.nan for own in velocity_headers]))
    return sweep


def _moment(rays: list[_Ray], name: str, with_gates: bool) -> Moment:
    rows = {place: ray.fields[name] for place, ray in enumerate(rays) if name in ray.fields}
    grids = {tuple(header[2:5].tolist()) for header, _ in rows.values()}
    if len(grids) > 1:
        raise ReadError(f"the range grid of {name} changes within a sweep")
    kilometres, metres, spacing = grids.pop()
    shape = len(rays), max(len(codes) for _, codes in rows.values())
    values: Gates = placeholder(*shape)
    if with_gates:
        missing = rays[0].words[45]
        table, scales = np.full(shape, missing, np.int16), np.ones((len(rays), 1), np.float32)
        for place, (header, codes) in rows.items():
            table[place, : len(codes)], scales[place] = codes, header[1]
        values = np.where(table == missing, np.float32(np.nan), table / scales)
    return Moment(values, kilometres * 1000 + metres + spacing / 2 * rays[0].is_from_pyart, spacing)
