"""CfRadial 1.4, with our field names and `qc_flags`."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from .. import __version__
from ..fields import FIELDS
from ..read.level2_records import SPEED_OF_LIGHT
from ..read.netcdf import HDF5_LOCK
from ..store.layout import BULK, MISSING
from ..times import iso
from ..volume import POSITION, SWEEP_MODES, SWEEP_NUMBERS, VOLUME_NUMBERS, Volume, range_attrs, variable_attrs
from .uf import UnfitError

_TEXT_LENGTH = 32


def encode_cfradial(volume: Volume, fields: Sequence[str]) -> bytes:
    """Shorter sweeps are padded to the longest."""
    if len({(sweep.grid.first_gate, sweep.grid.gate_spacing) for sweep in volume.sweeps}) > 1:
        raise UnfitError("CfRadial 1 has one range grid and these sweeps have several; choose some with --sweeps")
    with HDF5_LOCK, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "volume.nc")
        with netCDF4.Dataset(path, "w") as file:
            _write_geometry(file, volume)
            for name in fields:
                _write_field(file, volume, name)
        return path.read_bytes()


def _add(file: Any, name: str, dims: tuple[str, ...], values: Any, **attrs: Any) -> None:
    values = np.asarray(values)
    if values.dtype.kind == "U":
        values = values.astype(f"S{_TEXT_LENGTH}")[..., None].view("S1")
        dims = (*dims, "string_length")
    variable = file.createVariable(name, values.dtype.newbyteorder("="), dims)
    variable.setncatts(attrs)
    variable[...] = values


def _write_geometry(file: Any, volume: Volume) -> None:
    sweeps = volume.sweeps
    rays = np.array([sweep.rays for sweep in sweeps], np.int32)
    longest = max(sweeps, key=lambda sweep: sweep.gates)
    times = np.concatenate([sweep.time for sweep in sweeps])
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
        "history": f"written by dpqc-dask {__version__}", "instrument_name": volume.site,
        "scan_name": volume.scan_name, "platform_is_mobile": "false", "n_gates_vary": "false",
        "ray_times_increase": "false", "source": "", "partial": int(volume.partial),
    } | volume.attrs)  # fmt: skip
    _add(file, "volume_number", (), np.int32(0))
    for name, text in (
        ("platform_type", "fixed"), ("instrument_type", "radar"), ("primary_axis", "axis_z"),
        ("time_coverage_start", iso(volume.time)), ("time_coverage_end", f"{times.max().astype('M8[s]')}Z"),
    ):  # fmt: skip
        _add(file, name, (), text)
    seconds = (times - np.datetime64(volume.time)) / np.timedelta64(1, "s")
    _add(file, "time", ("time",), seconds, standard_name="time", units=f"seconds since {iso(volume.time)}")
    _add(file, "range", ("range",), longest.range, spacing_is_constant="true", **range_attrs(longest.grid))
    for name in ("azimuth", "elevation"):
        _add(file, name, ("time",), np.concatenate([getattr(sweep, name) for sweep in sweeps]), units="degrees")
    _add(file, "sweep_number", ("sweep",), np.arange(len(sweeps), dtype=np.int32))
    _add(file, "sweep_mode", ("sweep",), [SWEEP_MODES[sweep.grid.mode] for sweep in sweeps])
    _add(file, "fixed_angle", ("sweep",), np.array([sweep.fixed_angle for sweep in sweeps], "f4"), units="degrees")
    _add(file, "sweep_start_ray_index", ("sweep",), rays.cumsum(dtype=np.int32) - rays)
    _add(file, "sweep_end_ray_index", ("sweep",), rays.cumsum(dtype=np.int32) - 1)
    for name, units in SWEEP_NUMBERS.items():
        per_ray = [np.full(sweep.rays, getattr(sweep, name), "f4") for sweep in sweeps]
        if name == "nyquist_velocity":
            per_ray = [
                usual if s.ray_nyquist is None else s.ray_nyquist for s, usual in zip(sweeps, per_ray, strict=True)
            ]
        _add(file, name, ("time",), np.concatenate(per_ray), units=units, meta_group="instrument_parameters")
    for name in (*POSITION, "phase_period", "beam_width_h", "beam_width_v"):
        label = f"radar_{name}" if name.startswith("beam") else name
        _add(file, label, (), getattr(volume, name), units=VOLUME_NUMBERS[name])
    if not math.isnan(volume.wavelength):
        hertz = [SPEED_OF_LIGHT / volume.wavelength]
        _add(file, "frequency", ("frequency",), hertz, units="s-1", meta_group="instrument_parameters")


def _write_field(file: Any, volume: Volume, name: str) -> None:
    shape = len(file.dimensions["time"]), len(file.dimensions["range"])
    packed = np.full(shape, BULK[name].fill, BULK[name].dtype)
    start = 0
    for sweep in volume.sweeps:
        if name in sweep.fields:
            values = sweep.values(name)
            if name in FIELDS:
                values = np.nan_to_num(np.rint(values / FIELDS[name].step).clip(-32767, 32767), nan=MISSING)
            packed[start : start + sweep.rays, : sweep.gates] = values
        start += sweep.rays
    attrs = variable_attrs(name) | {"coordinates": "elevation azimuth range"}
    if name in FIELDS:
        attrs |= {"scale_factor": FIELDS[name].step, "add_offset": 0.0}
    else:
        attrs["flag_masks"] = np.array(attrs["flag_masks"], np.uint16)
    variable = file.createVariable(
        name, packed.dtype, ("time", "range"), zlib=True, complevel=1, fill_value=MISSING if name in FIELDS else None
    )
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs)
    variable[...] = packed
