"""CfRadial 1 and 2 and ODIM_H5, through xradar."""

import math
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
import xradar
from xarray.backends.file_manager import FILE_CACHE

from ..conform import conformed, gridded_names, range_in_metres
from ..errors import ReadError
from ..fields import FIELDS, match_fields
from ..volume import Gates, Grid, Sweep, Volume
from .geometry import placeholder, set_nyquist
from .level2_records import SPEED_OF_LIGHT
from .limits import MAX_VOLUME_GATES, check_shapes

HDF5_LOCK = threading.Lock()  # the netCDF and HDF5 libraries are not thread-safe
_MODES = {"rhi": "rhi", "manual_rhi": "rhi", "elevation_surveillance": "rhi", "sector": "sector"}


def read_netcdf(data: bytes, custom: dict[str, str], *, with_gates: bool) -> Volume:
    with HDF5_LOCK, tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "volume")
        path.write_bytes(data)
        volume = _describe_odim(path) if data.startswith(b"\x89HDF") else None
        if volume:
            engine = "odim"
        else:
            volume, grouped = _describe_cfradial(data)
            engine = "cfradial2" if grouped else "cfradial1"
        with _opened(path, engine) as tree:
            nodes = [node.to_dataset() for node in tree.children.values() if "azimuth" in node.variables]
            check_shapes([(node["azimuth"].size, node.sizes["range"]) for node in nodes])
            volume.sweeps = [_sweep(node, custom, with_gates) for node in nodes if node["azimuth"].size]
        return volume


@contextmanager
def _opened(path: Path, engine: str) -> Iterator[xr.DataTree]:
    try:
        if hasattr(xradar, "open_datatree"):  # from 0.13, which deprecates the openers by format
            tree = xradar.open_datatree(str(path), engine=engine)
        else:
            tree = getattr(xradar.io, f"open_{engine}_datatree")(str(path))
        yield tree
    finally:
        # Closing xradar's tree leaves its file open. The garbage collector would close it from any thread,
        # outside our lock, and so break or crash the reading of the next one.
        for key in list(FILE_CACHE):
            if repr(str(path)) in repr(key) and (file := FILE_CACHE.pop(key, None)) is not None:
                file.close()


def _text(value: Any) -> str:
    value = np.asarray(value).ravel()[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _typical(values: Any) -> float:
    """The median of what is not missing; NaN if all is."""
    if np.asarray(values).dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    numbers: np.ndarray = np.ma.masked_invalid(np.ma.asarray(values, float)).compressed()
    numbers = numbers[numbers != -9999]
    return float(np.median(numbers)) if numbers.size else math.nan


def _describe_odim(path: Path) -> Volume | None:
    import h5py

    try:
        file = h5py.File(path)
    except OSError as error:
        raise ReadError(f"the HDF5 file is corrupt or ends early ({error})") from None
    with file:
        if "dataset1" not in file or "what" not in file:
            return None
        kind = _text(file["what"].attrs.get("object", ""))
        if kind not in ("PVOL", "SCAN", "ELEV", "RHI"):
            raise ReadError(f"the ODIM file holds a '{kind}' product, not polar scans")
        scans = [file[name] for name in file if name.startswith("dataset")]
        check_shapes([(int(s["where"].attrs["nrays"]), int(s["where"].attrs["nbins"])) for s in scans])
        check_shapes([scan["data1/data"].shape for scan in scans])
        source = _text(file["what"].attrs.get("source", "")).replace(";", ",")
        ids = dict(pair.strip().split(":", 1) for pair in source.split(",") if ":" in pair)
        how = {key: value for group in (scans[0], file) if "how" in group for key, value in group["how"].attrs.items()}
        where, beam_width = file["where"].attrs, how.get("beamwidth", math.nan)
        return Volume(
            next((ids[key] for key in ("NOD", "RAD", "WMO", "PLC") if ids.get(key, "").strip("0")), ""),
            "odim",
            [],
            latitude=_typical(where.get("lat", math.nan)),
            longitude=_typical(where.get("lon", math.nan)),
            altitude=_typical(where.get("height", math.nan)),
            wavelength=_typical(how.get("wavelength", math.nan)) / 100,
            beam_width_h=_typical(how.get("beamwH", beam_width)),
            beam_width_v=_typical(how.get("beamwV", beam_width)),
            scan_name=_text(how.get("task", "")),
        )


def _describe_cfradial(data: bytes) -> tuple[Volume, bool]:
    """The volume without its sweeps, and whether these are groups, as in CfRadial 2."""
    with netCDF4.Dataset("volume", memory=data) as file:
        groups = [file, *file.groups.values()]
        grouped = any("azimuth" in group.variables for group in groups[1:])
        if not grouped and "sweep_start_ray_index" not in file.variables:
            raise ReadError("not a radar file: this netCDF or HDF5 file is neither CfRadial nor ODIM")
        _check_arrays(groups, classic=data.startswith(b"CDF"))
        variables = {name: variable for group in groups[::-1] for name, variable in group.variables.items()}

        def number(name: str) -> float:
            return _typical(variables[name][...]) if name in variables else math.nan

        if "altitude" in file.variables and np.ma.ptp(np.ma.masked_invalid(file["altitude"][...])) > 200:
            raise ReadError("the radar moves during the volume, and only fixed platforms are supported")
        names = (_text(getattr(file, key, "")) for key in ("instrument_name", "site_name"))
        return Volume(
            next((name for name in names if name not in ("", "None")), ""),
            "cfradial",
            [],
            latitude=number("latitude"),
            longitude=number("longitude"),
            altitude=number("altitude"),
            wavelength=SPEED_OF_LIGHT / (number("frequency") or math.nan),
            beam_width_h=number("radar_beam_width_h"),
            beam_width_v=number("radar_beam_width_v"),
            phase_period=number("phase_period"),
            scan_name=_text(getattr(file, "scan_name", "")),
        ), grouped


def _check_arrays(groups: list[Any], classic: bool) -> None:
    for variable in (variable for group in groups for variable in group.variables.values()):
        if variable.size > MAX_VOLUME_GATES:
            raise ReadError(f"{variable.name} has {variable.size:,} values, beyond the limit of {MAX_VOLUME_GATES:,}")
        if classic and variable.size:
            # From a file, the library reads zeros beyond the end; from memory, it refuses.
            try:
                variable[(-1,) * variable.ndim or ...]
            except (RuntimeError, OSError, IndexError):
                raise ReadError(f"the netCDF file ends before the end of {variable.name}") from None


def _sweep(node: xr.Dataset, custom: dict[str, str], with_gates: bool) -> Sweep:
    (along,), ranges = node["azimuth"].dims, range_in_metres(node).to_numpy().astype(float)
    rays, names = node.sizes[along], tuple(gridded_names(node))
    fields: dict[str, Gates]
    if with_gates:
        node = conformed(node, custom, "other")
        fields = {name: np.ascontiguousarray(node[name].transpose(along, "range")) for name in FIELDS if name in node}
    else:
        fields = dict.fromkeys(match_fields(names, custom), placeholder(rays, len(ranges)))
    mode = _MODES.get(_text(node["sweep_mode"].values).lower(), "ppi")
    elevation, time = (node[name].broadcast_like(node["azimuth"]).to_numpy() for name in ("elevation", "time"))
    if time.dtype.kind != "M":
        raise ReadError("its ray times have no usable units")
    azimuth = node["azimuth"].to_numpy()
    fixed_angle = next(
        (_typical(node[key].values) for key in ("sweep_fixed_angle", "fixed_angle") if key in node), math.nan
    )
    if math.isnan(fixed_angle):
        fixed_angle = _typical(azimuth if mode == "rhi" else elevation)
    sweep = Sweep(_grid(mode, ranges), fixed_angle, azimuth, elevation, time, len(ranges), fields, source_names=names)
    for name in ("scan_rate", "prt", "pulse_width"):
        if name in node:
            setattr(sweep, name, abs(_typical(node[name].values)) or math.nan)
    nyquist = next((node[key].values for key in ("ray_nyquist", "nyquist_velocity") if key in node), np.nan)
    set_nyquist(sweep, np.broadcast_to(np.asarray(nyquist, float), rays))
    return sweep


def _grid(mode: str, ranges: np.ndarray) -> Grid:
    if len(ranges) < 2:
        raise ReadError("a sweep has fewer than two gates")
    # From the first gates alone, so that sweeps of any length get the same grid.
    grid = Grid(mode, round(ranges[0].item(), 4), round((ranges[1] - ranges[0]).item(), 4))
    if not (grid.gate_spacing > 0 and abs(grid.ranges(len(ranges)) - ranges).max() < 0.05 * grid.gate_spacing):
        raise ReadError("its gates are not evenly spaced")
    return grid
