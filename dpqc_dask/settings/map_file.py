"""A map of clutter as a netCDF file, and the text by which settings name it: PATH#DIGEST."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.storage import Options, PathLike, absolute, read_bytes, write_bytes
from ..model.clutter_map import AZIMUTHS, CELL_M, CELLS, KNOWN, ClutterMap, MappedSweep, made_known
from ..model.errors import UsageError, cause_of, redact
from ..model.sites import site_id
from ..model.strict import lower_keys
from ..model.text import blaming
from .layers import Layer, merged

_FORMAT_KEY, _FORMAT = "dpqc_clutter_map_format", 1
_AZIMUTH, _RANGE = np.arange(AZIMUTHS) + 0.5, (np.arange(CELLS) + 0.5) * CELL_M
_PINNED = re.compile(r"(.*)#([0-9a-f]{16})", re.S)


def write_map(found: ClutterMap, path: PathLike) -> None:
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs[_FORMAT_KEY] = _FORMAT
        for one in found.sweeps:
            group = file.create_group(f"{one.site}/elevation_{one.elevation:.1f}")
            group.dimensions = {"azimuth": AZIMUTHS, "range": CELLS}
            latitude, longitude = one.position
            group.attrs.update(elevation=one.elevation, latitude=latitude, longitude=longitude, volumes=one.volumes)
            for name, dims, values, units, meaning in (
                ("azimuth", ("azimuth",), _AZIMUTH, "degrees", "centre of the cell"),
                ("range", ("range",), _RANGE, "m", "centre of the cell"),
                ("clutter_dbz", ("azimuth", "range"), one.levels(), "dBZ", "usual peak of fixed clutter"),
                ("blocked_from", ("azimuth",), one.blocked_from_m, "m", "range from which the beam is blocked"),
            ):
                variable = group.create_variable(name, dims, data=values.astype("f4"), compression="gzip")
                variable.attrs.update(units=units, long_name=meaning)
    write_bytes(path, buffer.getvalue())


def _parsed(data: bytes) -> ClutterMap:
    import h5netcdf

    try:
        with h5netcdf.File(io.BytesIO(data), "r") as file:
            if file.attrs.get(_FORMAT_KEY) != _FORMAT:
                raise UsageError("this is not a map that 'dpqc survey -o FILE.nc' of this release writes")
            sweeps = [_sweep(site, own) for site, group in file.groups.items() for own in group.groups.values()]
    except UsageError:
        raise
    except Exception as error:  # HDF5 raises what it likes
        raise UsageError(f"this is damaged, or not a map from 'dpqc survey -o FILE.nc' ({cause_of(error)})") from None
    if not sweeps:
        raise UsageError("the map holds no site")
    return ClutterMap(tuple(sweeps))


def _sweep(site: str, group: Any) -> MappedSweep:
    levels, blocked = (np.asarray(group[name][...], np.float32) for name in ("clutter_dbz", "blocked_from"))
    on_grid = np.array_equal(group["azimuth"][...], _AZIMUTH) and np.array_equal(group["range"][...], _RANGE)
    if not on_grid or levels.shape != (AZIMUTHS, CELLS) or blocked.shape != (AZIMUTHS,):
        raise UsageError(f"{group.name} is not on the grid of {AZIMUTHS} degrees by {CELLS} cells of {CELL_M:g} m")
    if (abs(levels) > 150).any() or (blocked < 0).any() or "scale_factor" in group["clutter_dbz"].attrs:
        raise UsageError(f"{group.name} has values that cannot be right; it takes plain floats, with NaN for none")
    attrs, cells = group.attrs, np.flatnonzero(np.isfinite(levels)).astype(np.int32)
    position = float(attrs["latitude"]), float(attrs["longitude"])
    return MappedSweep(
        site_id(site), float(attrs["elevation"]), position, int(attrs["volumes"]), cells, levels.ravel()[cells], blocked
    )


def split_name(name: str) -> tuple[str, str]:
    """The path, and the digest if it has one."""
    match = _PINNED.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def load_map(name: str, options: Options = None) -> ClutterMap:
    """A name with a digest gives that very map or an error, never what the file has come to hold since."""
    path, digest = split_name(name)
    if digest in KNOWN:
        return KNOWN[digest]
    with blaming(f"the clutter map {redact(path)}"):
        try:
            found = _parsed(read_bytes(absolute(path), options))
        except FileNotFoundError:
            raise UsageError("no such file") from None
        if digest and digest != found.digest:
            raise UsageError(f"it has changed since it was recorded as #{digest}; name it without that to use it")
    return made_known(found)


def map_named_in(layer: Mapping[str, Any]) -> str | None:
    table = lower_keys(layer).get("qc_clutter")
    name = lower_keys(table).get("map") if isinstance(table, Mapping) else None
    return str(name) if name and (isinstance(name, str) or hasattr(name, "__fspath__")) else None


def with_map(layer: Mapping[str, Any], name: str) -> Layer:
    return merged(layer, {"qc_clutter": {"map": name}})


def pinned(name: str, options: Options = None) -> str:
    """With the digest of what the file holds now, unless it has one."""
    return name if split_name(name)[1] else f"{redact(absolute(name))}#{load_map(name, options).digest}"
