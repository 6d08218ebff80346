"""CfRadial 1.4, with our field names and `qc_flags`."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ..model.fields import FIELDS, field_bits
from ..model.times import iso
from ..model.version import package_version
from ..model.volume import (
    POSITION,
    SWEEP_MODES,
    SWEEP_NUMBERS,
    VOLUME_NUMBERS,
    Sweep,
    Volume,
    range_attrs,
)
from ..read.cfradial import VOLUME_ATTRIBUTE
from ..read.hdf import HDF5_LOCK
from ..read.level2_records import SPEED_OF_LIGHT
from ..store.layout import BULK, MISSING
from .uf import UnfitError

_TEXT_LENGTH = 32
_UNITS = {"m": "meters", "s": "seconds", "m/s": "meters per second", "degrees/s": "degrees per second"}
_COORDINATES = {
    "time": {"standard_name": "time", "long_name": "time_in_seconds_since_volume_start", "calendar": "gregorian"},
    "range": {
        "standard_name": "projection_range_coordinate", "long_name": "range_to_measurement_volume",
        "axis": "radial_range_coordinate", "spacing_is_constant": "true",
    },
    "azimuth": {
        "standard_name": "ray_azimuth_angle", "long_name": "azimuth_angle_from_true_north",
        "axis": "radial_azimuth_coordinate", "units": "degrees",
    },
    "elevation": {
        "standard_name": "ray_elevation_angle", "long_name": "elevation_angle_from_horizontal_plane",
        "axis": "radial_elevation_coordinate", "units": "degrees", "positive": "up",
    },
}  # fmt: skip


def encode_cfradial(volume: Volume, fields: Sequence[str], *, part: bool = False) -> bytes:
    """Sweeps on one range grid; shorter ones are padded to the longest. `part` says that the volume has others."""
    if len({(sweep.grid.first_gate, sweep.grid.gate_spacing) for sweep in volume.sweeps}) > 1:
        raise UnfitError("a CfRadial file has one range grid, and these sweeps have several")
    # The sweeps are listed in their own order, but their rays lie in that of time, which xradar takes for granted.
    in_time = sorted(range(len(volume.sweeps)), key=lambda place: volume.sweeps[place].time.min())
    with HDF5_LOCK, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "volume.nc")
        with netCDF4.Dataset(path, "w") as file:
            _write_rays(file, volume, [volume.sweeps[place] for place in in_time])
            _write_sweeps(file, volume.sweeps, in_time, fields, part)
            for name in fields:
                _write_field(file, volume, [volume.sweeps[place] for place in in_time], name)
            if part:
                file.setncattr(VOLUME_ATTRIBUTE, file.title)
        return path.read_bytes()


def _add(file: Any, name: str, dims: tuple[str, ...], values: Any, **attrs: Any) -> None:
    values = np.asarray(values)
    if values.dtype.kind == "U":
        values = values.astype(f"S{_TEXT_LENGTH}")[..., None].view("S1")
        dims = (*dims, "string_length")
    variable = file.createVariable(name, values.dtype.newbyteorder("="), dims)
    variable.setncatts(attrs)
    variable[...] = values


def _write_sweeps(file: Any, sweeps: list[Sweep], in_time: list[int], fields: Sequence[str], part: bool) -> None:
    rays, starts = np.array([sweep.rays for sweep in sweeps]), np.zeros(len(sweeps), int)
    starts[in_time] = rays[in_time].cumsum() - rays[in_time]
    _add(file, "sweep_mode", ("sweep",), [SWEEP_MODES[sweep.grid.mode] for sweep in sweeps])
    _add(file, "fixed_angle", ("sweep",), np.array([sweep.fixed_angle for sweep in sweeps], "f4"), units="degrees")
    for name, values in {
        "sweep_number": [sweep.number for sweep in sweeps] if part else range(len(sweeps)),
        "sweep_start_ray_index": starts,
        "sweep_end_ray_index": starts + rays - 1,
        # These two tell padding from gates without echo.
        "n_gates": [sweep.gates for sweep in sweeps],
        "recorded_fields": [field_bits(sweep.fields.keys() & set(fields)) for sweep in sweeps],
    }.items():
        _add(file, name, ("sweep",), np.array(values, np.int32))
    file["recorded_fields"].bits = " ".join(FIELDS)


def _write_rays(file: Any, volume: Volume, sweeps: list[Sweep]) -> None:
    longest = max(sweeps, key=lambda sweep: sweep.gates)
    times = np.concatenate([sweep.time for sweep in sweeps])
    start, end = (f"{time.astype('M8[s]')}Z" for time in (times.min(), times.max()))
    sizes = {
        "time": len(times),
        "range": longest.gates,
        "sweep": len(sweeps),
        "frequency": 1,
        "string_length": _TEXT_LENGTH,
    }
    for dim, size in sizes.items():
        file.createDimension(dim, size)
    file.setncatts({
        "Conventions": "CF/Radial instrument_parameters radar_parameters", "version": "1.4",
        "title": f"{volume.site} {iso(volume.time)}", "institution": "", "references": "", "comment": "",
        "history": f"written by dpqc-dask {package_version()}", "instrument_name": volume.site,
        "scan_name": volume.scan_name, "platform_is_mobile": "false", "n_gates_vary": "false",
        "ray_times_increase": "false", "source": "", "partial": int(volume.partial), "site_name": volume.site,
        "time_coverage_start": start, "time_coverage_end": end, "corrections": "\n".join(volume.corrections),
    } | volume.public_attrs)  # fmt: skip
    _add(file, "volume_number", (), np.int32(0))
    for name, text in (
        ("platform_type", "fixed"), ("instrument_type", "radar"), ("primary_axis", "axis_z"),
        ("time_coverage_start", start), ("time_coverage_end", end),
    ):  # fmt: skip
        _add(file, name, (), text)
    seconds = (times - times.min().astype("M8[s]")) / np.timedelta64(1, "s")
    _add(file, "time", ("time",), seconds, units=f"seconds since {start}", **_COORDINATES["time"])
    _add(file, "range", ("range",), longest.range, **range_attrs(longest.grid) | _COORDINATES["range"])
    for name in ("azimuth", "elevation"):
        angles = np.concatenate([getattr(sweep, name) for sweep in sweeps]).astype("f4")
        _add(file, name, ("time",), angles, **_COORDINATES[name])
    for name, units in SWEEP_NUMBERS.items():
        per_ray = [np.full(sweep.rays, getattr(sweep, name), "f4") for sweep in sweeps]
        if name == "nyquist_velocity":
            per_ray = [
                usual if s.ray_nyquist is None else s.ray_nyquist for s, usual in zip(sweeps, per_ray, strict=True)
            ]
        _add(
            file,
            name,
            ("time",),
            np.concatenate(per_ray),
            units=_UNITS.get(units, units),
            meta_group="instrument_parameters",
        )
    for name in (*POSITION, "phase_period", "beam_width_h", "beam_width_v"):
        label = f"radar_{name}" if name.startswith("beam") else name
        _add(file, label, (), getattr(volume, name), units=_UNITS.get(units := VOLUME_NUMBERS[name], units))
    if not math.isnan(volume.wavelength):
        hertz = [SPEED_OF_LIGHT / volume.wavelength]
        _add(file, "frequency", ("frequency",), hertz, units="s-1", meta_group="instrument_parameters")


def _write_field(file: Any, volume: Volume, sweeps: list[Sweep], name: str) -> None:
    attrs = volume.attrs_of(name) | {"coordinates": "elevation azimuth range"}
    padding: Any
    if name in FIELDS:
        dtype, fill, padding = "i2", MISSING, MISSING
        attrs |= {"scale_factor": FIELDS[name].step, "add_offset": 0.0}
    elif name in volume.further_fields:
        dtype, fill, padding = "f4", MISSING, MISSING
    else:  # the standard has no unsigned type
        dtype, fill, padding = "i4" if len(attrs["flag_masks"]) < 32 else "i8", -1, BULK[name].fill
        attrs |= {"flag_masks": np.array(attrs["flag_masks"], dtype), "units": "1", "is_discrete": "true"}
    packed, start = np.full((len(file.dimensions["time"]), len(file.dimensions["range"])), padding, dtype), 0
    for sweep in sweeps:
        if name in sweep.fields:
            values = sweep.values(name)
            values = np.rint(values / FIELDS[name].step).clip(-32767, 32767) if name in FIELDS else values
            packed[start : start + sweep.rays, : sweep.gates] = np.nan_to_num(values, nan=fill)
        start += sweep.rays
    variable = file.createVariable(name, dtype, ("time", "range"), zlib=True, complevel=1, fill_value=fill)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs)
    variable[...] = packed
