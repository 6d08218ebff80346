"""To and from Py-ART's Radar."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ..model.errors import ReadError, UsageError, warn
from ..model.fields import match_fields
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.volume import SWEEP_MODES, Sweep, Volume
from ..read.geometry import (
    Moment,
    even_grid,
    finest_grid,
    nearest_rays,
    ray_nyquists,
    regridded,
    rounded_times,
    set_nyquist,
)
from ..read.level2 import pair_split_cuts
from ..read.level2_decoders import import_pyart
from ..read.level2_records import SPEED_OF_LIGHT
from ..read.plausible import checked
from ..settings import Settings
from .slices import Slices

_CONTAINERS = {"nexrad level ii": "level2", "sigmet": "sigmet", "uf": "uf"}


@dataclass
class _RadarSweep(Sweep):
    """A sweep that remembers where its rays were in the Radar, however they are sorted or dropped."""

    rows: np.ndarray = field(kw_only=True)  # by ray: its own row, and that of its Doppler ray or -1

    def with_rays(self, rays: np.ndarray) -> Sweep:
        sweep: Any = super().with_rays(rays)
        return replace(sweep, rows=self.rows[rays])


def is_radar(data: object) -> bool:
    return (pyart := sys.modules.get("pyart")) is not None and isinstance(data, pyart.core.Radar)


def to_pyart(volume: Any) -> Any:
    """Convert one volume to a Py-ART Radar.

    A Radar has one range grid. If the sweeps have several, the gates of the coarser ones are repeated on the finest.

    Parameters
    ----------
    volume : xarray.DataTree or xarray.Dataset
        A volume, or one time of a stack.

    Returns
    -------
    pyart.core.Radar
        It has our field names, so tell Py-ART's functions which field to use, as in ``vel_field="VR"``.

    Examples
    --------
    >>> from dpqc_dask import open_volume, to_pyart
    >>> radar = to_pyart(open_volume("dpqc-demo/demo.zarr", "SIMA", "2024-06-01 18:06"))
    >>> radar.nsweeps, radar.fields["CZ"]["data"].shape
    (3, (1080, 600))
    """
    pyart = import_pyart()
    slices = Slices.of(volume)
    found = slices.volumes(Selection())
    if len(found) > 1:
        raise UsageError(f"a Radar is one volume, and these are {len(found)}; choose one with isel(time=0)")
    own = slices.computed(found[0], packable=False).volume
    sweeps, grid = own.sweeps, finest_grid("ppi", (sweep.grid for sweep in own.sweeps))
    if any(replace(sweep.grid, mode=grid.mode) != grid for sweep in sweeps):
        warn("the sweeps have several range grids, and are put on the finest")
    gates = max(regridded(Moment.on(s.grid, np.empty((0, s.gates))), grid).shape[1] for s in sweeps)
    rays = np.array([sweep.rays for sweep in sweeps])
    starts = rays.cumsum() - rays

    def entry(name: str, values: Any, **attrs: Any) -> dict[str, Any]:
        return dict(pyart.config.get_metadata(name)) | {"data": np.asarray(values)} | attrs

    def per_ray(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(sweep, name), sweep.rays) for sweep in sweeps])

    fields = {}
    for name in dict.fromkeys(name for sweep in sweeps for name in sweep.fields):
        dtype = next(sweep.values(name).dtype for sweep in sweeps if name in sweep.fields)
        missing = np.nan if dtype.kind == "f" else name == "qc_flags"
        values = np.full((rays.sum(), gates), missing, dtype)
        for sweep, start in zip(sweeps, starts, strict=True):
            if name in sweep.fields:
                moved = regridded(Moment.on(sweep.grid, sweep.values(name)), grid, missing)
                values[start : start + sweep.rays, : moved.shape[1]] = moved
        fill = {"_FillValue": np.float32(-9999)} if dtype.kind == "f" else {}
        masked = np.ma.MaskedArray(values, np.isnan(values) if fill else False, fill_value=fill.get("_FillValue"))
        fields[name] = own.attrs_of(name) | fill | {"data": masked, "coordinates": "elevation azimuth range"}
    nyquists = np.concatenate([ray_nyquists(sweep) for sweep in sweeps])
    numbers: dict[str, Any] = {
        "prt": per_ray("prt"), "pulse_width": per_ray("pulse_width"),
        "nyquist_velocity": np.where(np.isnan(nyquists), per_ray("nyquist_velocity"), nyquists),
        "frequency": [SPEED_OF_LIGHT / own.wavelength], "radar_beam_width_h": [own.beam_width_h],
        "radar_beam_width_v": [own.beam_width_v],
    }  # fmt: skip
    modes = {sweep.grid.mode for sweep in sweeps}
    seconds = (per_ray("time") - np.datetime64(own.time)) / np.timedelta64(1, "s")
    metadata = {name: text for name, text in own.public_attrs.items() if text and text == text}
    return pyart.core.Radar(
        entry("time", seconds, units=f"seconds since {own.time:%Y-%m-%dT%H:%M:%SZ}"),
        entry(
            "range",
            grid.ranges(gates),
            meters_to_center_of_first_gate=grid.first_gate,
            meters_between_gates=grid.gate_spacing,
        ),
        fields,
        metadata | {"instrument_name": own.site, "source_format": own.source_format, "phase_period": own.phase_period},
        "ppi" if modes <= {"ppi", "sector"} else "rhi" if modes == {"rhi"} else "vpt" if len(modes) == 1 else "other",
        *(entry(name, [getattr(own, name)]) for name in ("latitude", "longitude", "altitude")),
        entry("sweep_number", np.arange(len(sweeps), dtype="i4")),
        entry("sweep_mode", np.array([SWEEP_MODES[sweep.grid.mode] for sweep in sweeps], "S")),
        entry("fixed_angle", np.array([sweep.fixed_angle for sweep in sweeps], "f4")),
        entry("sweep_start_ray_index", starts.astype("i4")),
        entry("sweep_end_ray_index", (starts + rays - 1).astype("i4")),
        entry("azimuth", per_ray("azimuth")),
        entry("elevation", per_ray("elevation")),
        instrument_parameters={name: entry(name, own) for name, own in numbers.items() if not np.isnan(own).all()},
    )


def judged_radar(
    radar: Any, settings: Settings, altitude: float | None, judge: Callable[[xr.DataTree], xr.DataTree]
) -> Any:
    """A new Radar from what `judge` makes of this one's tree. Fields that we do not know keep their values."""
    names = match_fields(radar.fields, settings.fields)
    volume = _volume(radar, names, settings, altitude)
    result = to_pyart(judge(volume.to_datatree()))
    # The marks of an earlier QC do not describe this one.
    for name in [name for name in radar.fields if name not in (*names.values(), "qc_flags", "qc_restored")]:
        if name not in result.fields:
            values = np.ma.asarray(radar.fields[name]["data"])[:, : result.ngates]
            rays = np.ma.concatenate([_rays_of(values, sweep) for sweep in volume.sweeps])
            rays.fill_value = values.fill_value
            result.fields[name] = radar.fields[name] | {"data": rays}
        elif "qc_flags" not in radar.fields:
            warn(f"the Radar's field {name} is replaced by our field of that name; rename it to keep it")
    return result


def _rays_of(values: np.ma.MaskedArray, sweep: Any) -> np.ma.MaskedArray:
    """Of a split cut, the Doppler half gives a field that the surveillance half does not have."""
    own, doppler = sweep.rows.T
    if (doppler < 0).all() or np.isfinite(values[own]).filled(False).any():
        return values[own]
    rays = values[doppler]
    rays[doppler < 0] = np.ma.masked
    return rays


def _volume(radar: Any, names: dict[str, str], settings: Settings, altitude: float | None) -> Volume:
    """As `read_volume` would give it: in our names, checked, in order, and with split cuts paired."""
    said = radar.metadata
    kind = said.get("source_format") or _CONTAINERS.get(str(said.get("original_container")).lower(), "other")
    site = said.get("instrument_name") or said.get("site_name") or ""
    parameters: dict[str, Any] = {
        name: np.ma.filled(np.ma.asarray(own["data"], float), np.nan)
        for name, own in (radar.instrument_parameters or {}).items()
        if np.asarray(own["data"]).dtype.kind in "fiu"
    }

    def number(values: Any) -> float:
        return float(np.median(np.ma.filled(values, np.nan))) if np.size(values) else math.nan

    cuts = list(_cuts(radar, names, parameters))
    sweeps: list[Sweep] = pair_split_cuts(cuts) if kind == "level2" else list(cuts)
    for cut, following in pairwise(cuts):
        if not any(following is sweep for sweep in sweeps):
            match = nearest_rays(cut.azimuth, following.azimuth)
            cut.rows[:, 1] = np.where(match >= 0, following.rows[match, 0], -1)
    volume = Volume(
        site_id(settings.radar.id or (site.decode() if isinstance(site, bytes) else str(site))) or "RADAR", kind,
        sweeps, number(radar.latitude["data"]), number(radar.longitude["data"]),
        number(radar.altitude["data"]) if altitude is None else altitude,
        SPEED_OF_LIGHT / (number(parameters.get("frequency", ())) or math.nan),
        number(parameters.get("radar_beam_width_h", ())), number(parameters.get("radar_beam_width_v", ())),
        360.0 if kind == "level2" else said.get("phase_period", math.nan),
        unused={name: str(own.get("units", "")) for name, own in radar.fields.items() if name not in names.values()},
    )  # fmt: skip
    if "qc_flags" in radar.fields:
        warn("these data have been quality controlled before, and DR may already include a calibration offset")
    try:
        volume = checked(volume, settings)
    except ReadError as error:
        raise UsageError(f"the Radar cannot be used: {error}") from None
    if volume.corrections:
        warn(f"the Radar was corrected: {'; '.join(volume.corrections)}")
    return volume


def _cuts(radar: Any, names: dict[str, str], parameters: dict[str, np.ndarray]) -> Iterator[_RadarSweep]:
    start = np.datetime64(import_pyart().util.datetime_from_radar(radar).isoformat(), "us")
    seconds = np.asarray(radar.time["data"], float)
    times = rounded_times(start + np.rint((seconds - seconds[0]) * 1e6).astype("m8[us]"), 0)
    mode = {"rhi": "rhi", "vpt": "vertical"}.get(radar.scan_type, "ppi")
    grid = even_grid(mode, np.asarray(radar.range["data"]))
    for number, rays in enumerate(radar.iter_slice()):
        values = {
            ours: np.ma.filled(radar.fields[name]["data"][rays].astype("f4"), np.nan) for ours, name in names.items()
        }
        fields: Any = {name: own for name, own in values.items() if name == "DZ" or not np.isnan(own).all()}
        said = np.ma.filled(radar.sweep_mode["data"][number], b"").tobytes() if radar.scan_type == "other" else b""
        own = replace(grid, mode="rhi") if b"rhi" in said else grid
        angles = (np.ma.filled(angle["data"][rays].astype("f4"), np.nan) for angle in (radar.azimuth, radar.elevation))
        azimuth, elevation = angles
        rows = np.column_stack([np.arange(radar.nrays)[rays], np.full(len(azimuth), -1)])
        angle = float(radar.fixed_angle["data"][number])
        sweep = _RadarSweep(own, angle, azimuth, elevation, times[rays], radar.ngates, fields, rows=rows)
        sweep.source_names = tuple(radar.fields)
        for name in ("prt", "pulse_width", "nyquist_velocity"):
            if parameters.get(name, np.empty(0)).size == radar.nrays:
                if name == "nyquist_velocity":
                    set_nyquist(sweep, parameters[name][rays])
                else:
                    setattr(sweep, name, float(np.median(parameters[name][rays])))
        yield sweep
