"""Universal Format as NASA's RSL reads it. docs/export.md lists the words."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..model.compiled import jit
from ..model.errors import DpqcError
from ..model.volume import Coded, Sweep, Volume, dense

MISSING = -32768
# RSL overruns its buffers beyond these.
MAX_RECORD_WORDS = 26_000
MAX_RAYS = 1_000
_MANDATORY, _OPTIONAL, _FIELD_HEADER = 45, 14, 19
_BLANK = 0x2020
_VELOCITIES = ("VR", "VC")  # their headers have the Nyquist velocity too
_LEAST_WANTED = ("RM", "PA", "CD", "AZ", "KC", "NW", "DM", "FH", "RR")  # GVradar writes the last four


class UnfitError(DpqcError):
    """A slice that the format cannot hold."""


def _scale(volume: Volume, name: str) -> int:
    if name not in volume.further_fields or name in _VELOCITIES:
        return 10 if name == "PH" else 100  # at 100, phase would overflow above 327.67
    top = max(
        (np.fmax.reduce(abs(s.values(name)), None, initial=0) for s in volume.sweeps if name in s.fields), default=0
    )
    return next((scale for scale in (10_000, 100, 10) if top * scale <= 32767), 1)


def _words(what: str, values: Any, scale: float = 1) -> np.ndarray:
    """Rounded to nearest, NaN as missing, and never wrapped."""
    scaled = np.rint(np.asarray(values, float) * scale)
    if (abs(scaled) > 32767).any():
        raise UnfitError(f"{what} reaches {np.nanmax(abs(scaled)) / scale:g}, beyond a UF word; use --format cfradial")
    return np.where(np.isnan(scaled), MISSING, scaled).astype(">i2")


def _if_it_fits(value: float, scale: float) -> np.ndarray:
    """For words that only describe the radar."""
    return _words("", value if abs(value * scale) <= 32767 else math.nan, scale)


def _text(text: str, words: int) -> np.ndarray:
    return np.frombuffer(text.encode("ascii")[: 2 * words].ljust(2 * words, b"\0"), ">i2")


def _angle(what: str, degrees: float) -> list[int]:
    """Degrees, minutes and 64ths of a second, each with the sign."""
    if math.isnan(degrees):
        raise UnfitError(f"the radar's {what} is unknown; run again with --set radar.{what}=...")
    minutes, ticks = divmod(round(abs(degrees) * 3600 * 64), 60 * 64)
    return [int(math.copysign(part, degrees)) for part in (*divmod(minutes, 60), ticks)]


def _clock(times: np.ndarray) -> np.ndarray:
    """Two-digit year, month, day, hour, minute and second of each time."""
    years, months, days = (times.astype(f"M8[{unit}]") for unit in "YMD")
    seconds = (times.astype("M8[s]") - days).astype(int)
    date = (years.astype(int) + 1970) % 100, (months - years).astype(int) + 1, (days - months).astype(int) + 1
    return np.stack([*date, seconds // 3600, seconds // 60 % 60, seconds % 60], axis=-1)


@jit
def _translate(codes: np.ndarray, words: np.ndarray, records: np.ndarray, start: int) -> None:
    for ray in range(codes.shape[0]):
        row, out = codes[ray], records[ray, start:]
        for gate in range(row.size):
            out[gate] = words[row[gate]]


def range_drift(sweep: Sweep) -> float:
    """How far UF's whole metres displace the last gate, in gates."""
    grid = sweep.grid
    drift = round(grid.first_gate) - grid.first_gate + (round(grid.gate_spacing) - grid.gate_spacing) * sweep.gates
    return abs(drift) / grid.gate_spacing


def _header_words(fields: Sequence[str]) -> int:
    return _MANDATORY + _OPTIONAL + 3 + sum(2 + _FIELD_HEADER + 2 * (name in _VELOCITIES) for name in fields)


def fields_that_fit(volume: Volume, fields: Sequence[str]) -> list[str]:
    """Drop rain fields until a record fits. If it is still too long, the user has to choose the fields."""
    kept, longest = list(fields), max(sweep.gates for sweep in volume.sweeps)
    for name in _LEAST_WANTED:
        is_ours = "method" in volume.further_fields.get(name, ())
        if is_ours and name in kept and _header_words(kept) + len(kept) * longest > MAX_RECORD_WORDS:
            kept.remove(name)
    return kept


def encode_uf(volume: Volume, fields: Sequence[str]) -> bytes:
    """The volume's sweeps, which must be all RHIs or none. A field that a sweep lacks is all missing."""
    longest = max(sweep.gates for sweep in volume.sweeps)
    headers = _header_words(fields)
    if headers + len(fields) * longest > MAX_RECORD_WORDS:
        grid = max(volume.sweeps, key=lambda sweep: sweep.gates).grid
        reach = grid.ranges((MAX_RECORD_WORDS - headers) // len(fields))[-1] // 1000
        raise UnfitError(
            f"{len(fields)} fields of {longest:,} gates exceed RSL's {MAX_RECORD_WORDS:,} words in a record; "
            f"choose fewer with --fields, or shorten the range with --max-range-km {reach:.0f}"
        )
    for sweep in volume.sweeps:
        if sweep.rays > MAX_RAYS:
            raise UnfitError(
                f"sweep {sweep.number} has {sweep.rays:,} rays and RSL holds {MAX_RAYS:,}; "
                "leave it out with --sweeps, or use --format cfradial"
            )
    if sum(sweep.rays for sweep in volume.sweeps) > 32767:
        raise UnfitError("UF numbers at most 32,767 rays; choose fewer sweeps with --sweeps")

    blocks, rays_before, scales = [], 0, {name: _scale(volume, name) for name in fields}
    tables: dict[int, np.ndarray] = {}
    for number, sweep in enumerate(volume.sweeps, 1):
        gates = longest if number == 1 else sweep.gates  # readers size their arrays by the first ray
        length = headers + len(fields) * gates
        # Two words of byte count on either side of each record.
        framed = np.empty((sweep.rays, length + 4), ">i2")
        framed[:, :2] = framed[:, -2:] = np.array([2 * length], ">i4").view(">i2")
        _fill_ray_headers(framed[:, 1:], volume, sweep, number, rays_before, length)
        _fill_fields(framed, volume, sweep, scales, gates, tables)
        blocks.append(framed.data)
        rays_before += sweep.rays
    return b"".join(blocks)


def _fill_ray_headers(
    word: np.ndarray, volume: Volume, sweep: Sweep, number: int, rays_before: int, length: int
) -> None:
    """`word[:, n]` is word n, counted from 1 as the format does."""
    optional, data = _MANDATORY + 1, _MANDATORY + _OPTIONAL + 1
    today, start = datetime.now(UTC), volume.time
    rate = _words("the scan rate", np.clip(sweep.scan_rate, 1 / 64, 511), 64)  # xradar divides by it
    word[:, 1:6] = *_text("UF", 1), length, optional, data, data
    word[:, 6] = word[:, 8] = rays_before + 1 + np.arange(sweep.rays)
    word[:, 7] = word[:, 9] = 1
    word[:, 10] = number
    word[:, 11:15] = word[:, 15:19] = _text(volume.site, 4)
    word[:, 19:25] = _angle("latitude", volume.latitude) + _angle("longitude", volume.longitude)
    word[:, 25] = _words("the altitude", volume.altitude)
    word[:, 26:32] = _clock(sweep.time)
    word[:, 32] = _text("UT", 1)
    word[:, 33] = _words("the azimuth", sweep.azimuth, 64) % (360 * 64)
    word[:, 34] = _words("the elevation", sweep.elevation, 64)
    word[:, 35:38] = 3 if sweep.grid.mode == "rhi" else 1, _words("the fixed angle", sweep.fixed_angle, 64), rate
    word[:, 38:46] = today.year % 100, today.month, today.day, *_text("DPQCDASK", 4), MISSING
    project = f"DPQC {volume.phase_period:03.0f}" if volume.phase_period > 0 else "DPQC"  # no word holds the period
    word[:, optional:data] = (
        *_text(project, 4), MISSING, MISSING, start.hour, start.minute, start.second, *_text("RADAR_UF", 4), 2,
    )  # fmt: skip


def _fill_fields(
    framed: np.ndarray, volume: Volume, sweep: Sweep, fields: dict[str, int], gates: int, tables: dict[int, np.ndarray]
) -> None:
    word = framed[:, 1:]
    data = _MANDATORY + _OPTIONAL + 1
    word[:, data : data + 3] = len(fields), 1, len(fields)
    shared = (
        0,  # the first gate's kilometres; all of its range is in the next word
        _words("the first gate's range", sweep.grid.first_gate),
        _words("the gate spacing", sweep.grid.gate_spacing),
        gates,
        _if_it_fits(sweep.pulse_width, 150e6),
        *_words("the beam width", (volume.beam_width_h, volume.beam_width_v), 64),
        MISSING,  # bandwidth
        0,  # horizontal polarisation
        _words("the wavelength", volume.wavelength, 6400),
        *(MISSING, _BLANK, MISSING, MISSING, _BLANK),  # samples, a threshold's field, value and scale, edit code
        _if_it_fits(sweep.prt, 1e6),
        16,  # bits
    )
    at = data + 3 + 2 * len(fields)
    for place, name in enumerate(fields):
        start = at + _FIELD_HEADER + 2 * (name in _VELOCITIES)
        word[:, data + 3 + 2 * place : data + 5 + 2 * place] = *_text(name.upper().ljust(2), 1), at
        word[:, at : at + _FIELD_HEADER] = start, fields[name], *shared
        if name in _VELOCITIES:
            own = sweep.nyquist_velocity if sweep.ray_nyquist is None else sweep.ray_nyquist
            nyquist = np.where(np.isnan(own), sweep.nyquist_velocity, own)
            word[:, start - 2], word[:, start - 1] = _words("the Nyquist velocity", nyquist, 100), 1
        values = sweep.fields.get(name)
        count = 0 if values is None else values.shape[1]
        if isinstance(values, Coded):
            key = hash((id(values.table), fields[name]))
            if key not in tables:
                tables[key] = _words(name, values.table, fields[name]).view(np.uint16)
            _translate(values.codes, tables[key], framed.view(np.uint16), start + 1)
        elif values is not None:
            word[:, start : start + count] = _words(name, dense(values), fields[name])
        word[:, start + count : start + gates] = MISSING
        at = start + gates
