"""CfRadial 1 and 2. Only the ray indices of a sweep say which rays make it, whatever their order in time."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import netCDF4
import numpy as np

from ..model.errors import ReadError
from ..model.fields import FIELDS, REFLECTIVITIES, field_names
from ..model.host import thread_warnings
from ..model.volume import SWEEP_NUMBERS, Gates, Identity, Sweep, Volume
from .cfradial_values import decoded, mask_sigmet_codes
from .geometry import even_grid, placeholder, set_nyquist
from .hdf import HDF5_LOCK, numbers, text, typical
from .level2_records import SPEED_OF_LIGHT
from .limits import MAX_RAYS, MAX_SWEEPS, Allowance, check_count, check_shapes
from .naming import chosen_names
from .plausible_fields import without_echo
from .xradar_codes import SIGMET_SOURCE

VOLUME_ATTRIBUTE = "dpqc_volume"  # the same in all files that one exported volume is spread over
_MODES = {
    "rhi": "rhi", "manual_rhi": "rhi", "elevation_surveillance": "rhi", "sector": "sector",
    "azimuth_surveillance": "ppi", "manual_ppi": "ppi", "ppi": "ppi", "vertical_pointing": "vertical",
}  # fmt: skip
_NO_NAME = ("", "none", "unknown", "n/a", "undefined", "not_set", "radar")
_TIME_UNITS = re.compile(
    r"(\w+?)s? since\s+(\d{4})-(\d\d?)-(\d\d?)(?:[T ]\s*(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+]?)(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)
_SECONDS = {
    "nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1, "sec": 1, "s": 1, "minute": 60,
    "hour": 3600, "day": 86400,
}  # fmt: skip


def read_cfradial(
    data: bytes, custom: Mapping[str, str], allowance: Allowance, *, with_gates: bool, valid_range: bool = True
) -> Volume:
    with HDF5_LOCK, thread_warnings("ignore"):
        try:
            file = netCDF4.Dataset("volume", memory=data)
        except OSError:
            raise ReadError("the netCDF file is corrupt or ends early") from None
        with file:
            check_count("groups", len(file.groups), 2 * MAX_SWEEPS)
            grouped: list[Any] = [group for group in file.groups.values() if "azimuth" in group.variables]
            if not grouped and "sweep_start_ray_index" not in file.variables:
                raise ReadError("not a radar file: this netCDF or HDF5 file is none of CfRadial, ODIM and GAMIC")
            if data.startswith(b"CDF"):
                _check_complete(file)
            volume = _describe(file, allowance)
            grouped.sort(key=lambda group: [int(digits) for digits in re.findall(r"\d+", group.name)])
            for group in grouped or [file]:
                _Group(volume, file, group, allowance, with_gates, valid_range).add_sweeps(custom)
            volume.identity = _identity(file, volume)
            return volume


def _check_complete(file: Any) -> None:
    for variable in file.variables.values():
        # From a file, the library reads zeros beyond the end; from memory, it refuses.
        try:
            if variable.size:
                variable[(-1,) * variable.ndim or ...]
        except (RuntimeError, OSError, IndexError):
            raise ReadError(f"the netCDF file ends before the end of {variable.name}") from None


def _reserve(variable: Any, allowance: Allowance) -> Any:
    chunks = variable.chunking()
    allowance.take(variable.shape, chunks if isinstance(chunks, list) else None)
    return variable


def _describe(file: Any, allowance: Allowance) -> Volume:
    groups = [*reversed(file.groups.values()), file]
    variables = {name: variable for group in groups for name, variable in group.variables.items()}

    def values(name: str) -> Any:
        return _reserve(variables[name], allowance)[...] if name in variables else math.nan

    for name, metres in (("altitude", 1), ("latitude", 111e3), ("longitude", 70e3)):
        known = np.ma.masked_invalid(numbers(values(name))).compressed()
        known = known[known != 0]  # a GPS without a fix
        if known.size and np.ptp(np.quantile(known, (0.05, 0.95))) * metres > 200:
            raise ReadError(f"the radar's {name} changes during the volume, and only fixed platforms are supported")
    names = (text(getattr(file, key, "")) for key in ("instrument_name", "site_name"))
    volume = Volume(
        next((name for name in names if name.lower() not in _NO_NAME), ""),
        "cfradial",
        [],
        latitude=typical(values("latitude")),
        longitude=typical(values("longitude")),
        altitude=typical(values("altitude")),
        wavelength=SPEED_OF_LIGHT / (typical(values("frequency")) or math.nan),
        beam_width_h=typical(values("radar_beam_width_h")),
        beam_width_v=typical(values("radar_beam_width_v")),
        phase_period=typical(values("phase_period")),
        scan_name=text(getattr(file, "scan_name", "")),
        partial=text(getattr(file, "partial", "")) == "1",
    )
    if _is_km(variables.get("altitude")):
        volume.altitude *= 1000
    return volume


def _is_km(variable: Any) -> bool:
    return text(getattr(variable, "units", "")).lower().startswith(("km", "kilomet"))


def _identity(file: Any, volume: Volume) -> Identity | None:
    """Files that begin with the very same rays hold quantities of one volume."""
    if VOLUME_ATTRIBUTE in file.ncattrs():
        return Identity(f"export {text(file.getncattr(VOLUME_ATTRIBUTE))}")
    if not volume.sweeps:
        return None
    first = volume.sweeps[0]
    place = f"{volume.site} {volume.latitude:.3f} {volume.longitude:.3f}"
    return Identity(f"cfradial {place} {first.time[0]} {first.fixed_angle:.2f} {first.rays}")


@dataclass
class _Group:
    """The root of a CfRadial 1 file, or a sweep's group in CfRadial 2."""

    volume: Volume
    file: Any
    group: Any
    allowance: Allowance
    with_gates: bool
    valid_range: bool
    _read: dict[str, Any] = field(default_factory=dict)

    def values(self, name: str) -> Any:
        if name not in self.group.variables:
            raise ReadError(f"the CfRadial file has no variable '{name}'")
        if name not in self._read:
            self._read[name] = _reserve(self.group[name], self.allowance)[...]
        return self._read[name]

    def each(self, count: int, *names: str) -> np.ndarray:
        """The first of these variables that has a number for each ray or sweep, or one for all; else NaN."""
        for name in names:
            variable = self.group.variables.get(name)
            if variable is not None and variable.size in (1, count) and np.dtype(variable.dtype).kind in "fiu":
                return np.broadcast_to(numbers(self.values(name)).ravel(), count)
        return np.full(count, np.nan)

    def add_sweeps(self, custom: Mapping[str, str]) -> None:
        rays = len(self.values("azimuth"))
        spans, count = self._spans(rays)
        along = self.group["azimuth"].dimensions[0]
        gridded = {
            name: text(getattr(variable, "units", ""))
            for name, variable in self.group.variables.items()
            if variable.dimensions in ((along, "range"), ("range", along), ("n_points",))
        }
        names = chosen_names(self.volume, gridded, custom)
        ranges = [self._ranges(number, span, count, rays) for number, span in spans]
        shapes = [(span.stop - span.start, len(own)) for (_, span), own in zip(spans, ranges, strict=True)]
        check_shapes([*((sweep.rays, sweep.gates) for sweep in self.volume.sweeps), *shapes])
        for shape in shapes * len(names):
            self.allowance.take(shape)
        azimuth, elevation, times = self.each(rays, "azimuth"), self.each(rays, "elevation"), self._times(rays)
        per_ray = {
            name: self.each(rays, *["ray_nyquist"] * (name == "nyquist_velocity"), name) for name in SWEEP_NUMBERS
        }
        fixed, modes = self.each(count, "sweep_fixed_angle", "fixed_angle"), self._modes(count)
        declared, recorded = self.each(count, "sweep_number"), self.each(count, "recorded_fields")
        ours = "dpqc" in text(getattr(self.file, "history", ""))
        for (number, span), own, shape in zip(spans, ranges, shapes, strict=True):
            kept = field_names(int(recorded[number])) if ours and recorded[number] >= 0 else FIELDS
            fields = {name: self._gates(name, theirs, span, shape) for name, theirs in names.items() if name in kept}
            sweep = Sweep(
                even_grid(modes[number], own), float(fixed[number]), azimuth[span], elevation[span], times[span],
                len(own), fields, int(np.nan_to_num(declared[number])), source_names=tuple(gridded),
            )  # fmt: skip
            for name in ("scan_rate", "prt", "pulse_width"):
                setattr(sweep, name, abs(typical(per_ray[name][span])) * self._seconds(name) or math.nan)
                sweep.ray_numbers[name] = abs(per_ray[name][span]) * self._seconds(name)
            set_nyquist(sweep, per_ray["nyquist_velocity"][span])
            self.volume.sweeps.append(sweep)

    def _seconds(self, name: str) -> float:
        units = text(getattr(self.group.variables.get(name), "units", "")).lower()
        return {"us": 1e-6, "ns": 1e-9, "ms": 1e-3}.get(units) or _SECONDS.get(units.removesuffix("s"), 1)

    def _spans(self, rays: int) -> tuple[list[tuple[int, slice]], int]:
        """The place of each sweep in the file's list of them and its rays, and the length of that list."""
        if self.group is not self.file:
            return [(0, slice(0, rays))] * bool(rays), 1
        count = self.group["sweep_start_ray_index"].size
        check_count("sweeps", count, MAX_RAYS if count == rays else MAX_SWEEPS)
        starts, ends = (self.each(count, f"sweep_{end}_ray_index") for end in ("start", "end"))
        if count == rays > 1 and (starts == ends).all():
            self.volume.note(f"its {count} sweeps of one ray each are one scan")
            return [(0, slice(0, rays))], count
        if count and ends[-1] == rays:  # some writers end the last sweep one ray beyond the file's
            ends = np.append(ends[:-1], rays - 1)
        spans = [(number, start, end + 1) for number, (start, end) in enumerate(zip(starts, ends, strict=True))]
        spans = [span for span in spans if span[1] != span[2]]
        reached = 0.0
        for number, start, stop in sorted(spans, key=lambda span: span[1]):
            if not reached <= start < stop <= rays:
                cause = "overlap another sweep's" if 0 <= start < stop <= rays else f"are not among its {rays:,}"
                raise ReadError(f"the rays of sweep {number}, {start:g} to {stop - 1:g}, {cause}")
            reached = stop
        return [(number, slice(int(start), int(stop))) for number, start, stop in spans], count

    def _modes(self, count: int) -> list[str]:
        values = np.ma.filled(self.values("sweep_mode"), b"") if "sweep_mode" in self.group.variables else ""
        values = np.asarray(values)
        words = np.ravel(netCDF4.chartostring(values, "latin-1") if values.dtype == "S1" and values.ndim else values)
        return [_MODES.get(text(word).lower(), "") for word in (words if words.size == count else [""] * count)]

    def _ranges(self, number: int, span: slice, count: int, rays: int) -> np.ndarray:
        ranges = numbers(self.values("range")) * (1000 if _is_km(self.group["range"]) else 1)
        ranges = ranges[number][np.isfinite(ranges[number])] if ranges.ndim == 2 else ranges
        gates = np.fmin(
            np.fmin(self.each(rays, "ray_n_gates")[span].max(), self.each(count, "n_gates")[number]), len(ranges)
        )
        first, spacing = (self.each(rays, name)[span] for name in ("ray_start_range", "ray_gate_spacing"))
        if (spacing > 0).all() and np.isfinite(first).all() and len(ranges) > 1:
            if np.ptp(first) + np.ptp(spacing) * gates > 0.5 * spacing[0]:
                raise ReadError(f"the range grid changes within sweep {number}")
            first, spacing = (
                np.median(values) * (1000 if _is_km(self.group["ray_gate_spacing"]) else 1)
                for values in (first, spacing)
            )
            own = first + spacing * np.arange(len(ranges))
            # Files with one grid give these too, and less exactly than `range`.
            if abs(own - ranges).max() > 0.6 * spacing:
                ranges = own
        return ranges[: int(gates)]

    def _times(self, rays: int) -> np.ndarray:
        offsets = np.ma.filled(np.ma.asarray(self.values("time")).astype(float), np.nan)
        units = text(getattr(self.group["time"], "units", ""))
        if "since" not in units and "time_coverage_start" in self.file.variables:
            start = np.ma.filled(self.file["time_coverage_start"][...], b"")
            units += f" since {text(netCDF4.chartostring(start) if np.asarray(start).dtype == 'S1' else start)}"
        match = _TIME_UNITS.fullmatch(units)
        try:
            if not match or offsets.size not in (1, rays):
                raise ValueError
            unit, year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = match.groups("0")
            zone = timedelta(hours=int(zone_hours), minutes=int(zone_minutes)) * (-1 if sign == "-" else 1)
            clock = timedelta(hours=int(hour), minutes=int(minute), seconds=float(second))
            origin, seconds = datetime(int(year), int(month), int(day)) + clock - zone, _SECONDS[unit.lower()]
        except (ValueError, KeyError, OverflowError):
            raise ReadError(f"the units of its ray times, '{units}', give no date to count from") from None
        microseconds = np.where(abs(offsets * seconds) < 1e12, np.rint(offsets * seconds * 1e6), np.nan)
        return np.broadcast_to(np.datetime64(origin, "us") + microseconds.astype("m8[us]"), rays)

    def _gates(self, name: str, theirs: str, span: slice, shape: tuple[int, int]) -> Gates:
        if not self.with_gates:
            return placeholder(*shape)
        if theirs not in self._read:
            variable = _reserve(self.group[theirs], self.allowance)
            self._read[theirs] = decoded(self.volume, name, variable, valid_range=self.valid_range)
        values, undetected = self._read[theirs]
        gates = self._rays(values, theirs, span, shape)
        was_measured = self._has_sigmet_codes(name, theirs) and mask_sigmet_codes(self.volume, name, gates)
        if name not in REFLECTIVITIES or not np.isnan(gates).all():
            return gates
        was_measured |= undetected is not None and bool((self._rays(undetected, theirs, span, shape) == 1).any())
        return without_echo(shape) if was_measured else gates

    def _has_sigmet_codes(self, name: str, theirs: str) -> bool:
        """xradar unpacks Sigmet's codes, and gives no field one of our names."""
        is_unpacked = np.dtype(self.group[theirs].dtype).kind == "f"
        return is_unpacked and name != theirs and text(getattr(self.file, "source", "")) == SIGMET_SOURCE

    def _rays(self, values: np.ndarray, name: str, span: slice, shape: tuple[int, int]) -> np.ndarray:
        if values.ndim == 2:
            return np.ascontiguousarray(values[span, : shape[1]])
        starts, counts = (np.ma.filled(self.values(key), 0)[span] for key in ("ray_start_index", "ray_n_gates"))
        gates = np.full(shape, np.nan, np.float32)
        for row, start, count in zip(gates, starts, counts.clip(0, shape[1]), strict=True):
            if not 0 <= start <= values.size - count:
                raise ReadError(f"a ray starts at point {start:,}, outside the {values.size:,} of {name}")
            row[:count] = values[start : start + count]
        return gates
