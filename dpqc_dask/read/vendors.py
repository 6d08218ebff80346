"""GAMIC and Furuno, through xradar. In both, code 0 is missing, which xradar does not always mask."""

import gc
import math
import re
import struct
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xradar.io import FurunoBackendEntrypoint, GamicBackendEntrypoint

from ..model.errors import DpqcError, ReadError
from ..model.host import thread_warnings
from ..model.volume import Coded, Gates, Sweep, Volume
from .geometry import even_grid, middle_angles, placeholder
from .hdf import HDF5_LOCK, hdf5_file, text, typical
from .level2_records import SPEED_OF_LIGHT
from .limits import Allowance, check_shapes
from .naming import chosen_names

Names = Mapping[str, str]
# By name, xarray would import every backend that is installed.
_ENGINES = {"furuno": FurunoBackendEntrypoint, "gamic": GamicBackendEntrypoint}


@contextmanager
def _unknown_layout(label: str) -> Iterator[None]:
    """xradar fails on sound files too. Damage shows as an OSError of HDF5, or in our own checks."""
    try:
        yield
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, NotImplementedError) as error:
        if isinstance(error, DpqcError):
            raise
        raise ReadError(
            f"the {label} file is laid out in a way that xradar or we do not know ({type(error).__name__}: {error})"
        ) from error


@_unknown_layout("GAMIC")
def read_gamic(data: bytes, custom: Names, allowance: Allowance, *, with_gates: bool) -> Volume:
    with hdf5_file(data) as file:
        count = sum(bool(re.fullmatch(r"scan\d+", name)) for name in file)
        check_shapes([(0, 0)] * count)
        scans = [file[f"scan{number}"] for number in range(count)]
        moments = [[scan[name] for name in scan if name.startswith("moment_")] for scan in scans]
        _reserve([own[0].shape for own in moments], max(map(len, moments)), allowance)
        how, hows = dict(file["how"].attrs), [dict(scan["how"].attrs) for scan in scans]
        limits = [
            {text(moment.attrs["moment"]).upper(): moment.attrs.get("dyn_range_max") for moment in own}
            for own in moments
        ]
        rays = [scan["ray_header"][...] for scan in scans]
    volume = Volume(
        text(how.get("site_name", "")), "gamic", [],
        wavelength=typical((how | hows[0]).get("radar_wave_length", math.nan)),
        beam_width_h=typical(how.get("azimuth_beam", math.nan)),
        beam_width_v=typical(how.get("elevation_beam", math.nan)),
        scan_name=text(how.get("template_name", "")),
    )  # fmt: skip
    _add_sweeps(volume, data, "volume", count, custom, with_gates)
    for sweep, own, limit, header in zip(volume.sweeps, hows, limits, rays, strict=True):
        sweep.nyquist_velocity = typical(own.get("nyquist_velocity", limit.get("VH", limit.get("V", math.nan))))
        sweep.prt = 1 / (typical(own.get("PRF", math.nan)) or math.nan)
        sweep.grid = replace(sweep.grid, first_gate=sweep.grid.first_gate + typical(own.get("range_start", 0)))
        # xradar is 180 degrees off where the antenna turns anticlockwise, or rises through the horizon.
        header = header[np.argsort(header["timestamp"], kind="stable")]
        sweep.azimuth, sweep.elevation = (
            middle_angles(header[f"{angle}_start"], header[f"{angle}_stop"]) for angle in ("azimuth", "elevation")
        )
    return volume


@_unknown_layout("Furuno")
def read_furuno(data: bytes, file_name: str, custom: Names, allowance: Allowance, *, with_gates: bool) -> Volume:
    size, version = struct.unpack_from("<HH", data)
    rays, gates = struct.unpack_from("<HH", data, 100 if version == 10 else 42)
    (items,) = struct.unpack_from("<H", data, 136 if version == 10 else 74)
    count = (items & 0x1FF).bit_count()
    _reserve([(rays, gates)], count, allowance)
    if len(data) != size + 2 * rays * (4 + count * gates):
        raise ReadError(f"the Furuno file does not have the length of its {rays} rays of {gates} gates")
    serial = re.match(r"(\w{4})_\d{8}_\d{6}", file_name)
    volume = Volume(serial.group(1) if serial else "", "furuno", [])
    # The older versions tell an RHI by the file's name alone.
    _add_sweeps(volume, data, "volume.rhi" if ".rhi" in file_name.lower() else "volume.scn", 1, custom, with_gates)
    if version == 10:
        (number,), (kilohertz, *widths) = struct.unpack_from("<H", data, 22), struct.unpack_from("<I6xHH", data, 40)
        volume.site = volume.site or (f"{number:04}" if number else "")
        volume.wavelength = SPEED_OF_LIGHT / (kilohertz * 1000 or math.nan)
        volume.beam_width_h, volume.beam_width_v = (width / 100 or math.nan for width in widths)
        volume.sweeps[0].nyquist_velocity = struct.unpack_from("<H", data, 80)[0] / 10 or math.nan
    return volume


def _reserve(shapes: list[tuple[int, int]], fields: int, allowance: Allowance) -> None:
    check_shapes(shapes)
    for shape in shapes:
        allowance.take((fields, *shape))


def _add_sweeps(volume: Volume, data: bytes, name: str, count: int, custom: Names, with_gates: bool) -> None:
    with _on_disk(data, name) as path:
        for number in range(count):
            group: dict[str, Any] = {} if volume.source_format == "furuno" else {"group": f"sweep_{number}"}
            engine = _ENGINES[volume.source_format]
            node = xr.open_dataset(path, engine=engine, mask_and_scale=False, first_dim="time", **group)
            volume.latitude, volume.longitude, volume.altitude = (
                typical(node[key].values) for key in ("latitude", "longitude", "altitude")
            )
            volume.sweeps.append(_sweep(volume, node, custom, with_gates))


@contextmanager
def _on_disk(data: bytes, name: str) -> Iterator[str]:
    with HDF5_LOCK, tempfile.TemporaryDirectory() as folder, thread_warnings("ignore"):
        path = Path(folder, name)
        path.write_bytes(data)
        try:
            yield str(path)
        finally:
            # xradar leaves its file open. The garbage collector would close it from any thread, outside our
            # lock, and so break or crash the reading of the next one. xarray's cache of files is not public.
            cache = getattr(sys.modules.get("xarray.backends.file_manager"), "FILE_CACHE", None)
            if cache is None:
                gc.collect()
            else:
                for key in list(cache):
                    if repr(str(path)) in repr(key) and (file := cache.pop(key, None)) is not None:
                        file.close()


def _sweep(volume: Volume, node: xr.Dataset, custom: Names, with_gates: bool) -> Sweep:
    gridded = {
        str(name): str(array.attrs.get("units", "")) for name, array in node.data_vars.items() if array.ndim == 2
    }
    azimuth, elevation = (node[key].values * node[key].attrs.get("scale_factor", 1) for key in ("azimuth", "elevation"))
    if volume.source_format == "furuno":  # its elevation is signed
        elevation = np.where(elevation > 327.67, elevation - 655.36, elevation)
    shape = len(azimuth), node.sizes["range"]
    fields = {
        ours: _gates(node[theirs]) if with_gates else placeholder(*shape)
        for ours, theirs in chosen_names(volume, gridded, custom).items()
    }
    grid = even_grid("rhi" if "rhi" in str(node["sweep_mode"].values) else "ppi", node["range"].values.astype(float))
    fixed_angle = typical(node["sweep_fixed_angle"].values)
    return Sweep(
        grid, fixed_angle, azimuth, elevation, node["time"].values, shape[1], fields, source_names=tuple(gridded)
    )


def _gates(array: Any) -> Gates:
    codes = np.ascontiguousarray(array.values, array.dtype.newbyteorder("="))
    if codes.dtype.kind == "f":
        return codes.astype(np.float32)
    table = np.arange(1 << 8 * codes.itemsize) * float(array.attrs["scale_factor"]) + float(array.attrs["add_offset"])
    table[0] = np.nan
    return Coded(codes, table.astype(np.float32))
