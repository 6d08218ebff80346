"""To and from Py-ART's Radar."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..model.errors import ReadError, UsageError, warn
from ..model.fields import match_fields
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.volume import SWEEP_MODES, Sweep, Volume
from ..read.geometry import even_grid, nearest_rays, rounded_times, set_nyquist, taken
from ..read.level2 import SPLIT_CUT_ANGLE
from ..read.level2_decoders import import_pyart
from ..read.level2_records import SPEED_OF_LIGHT
from ..read.plausible import checked
from ..settings import Settings
from .slices import Slices

_CONTAINERS = {"nexrad level ii": "level2", "sigmet": "sigmet", "uf": "uf"}


def is_radar(data: object) -> bool:
    return (pyart := sys.modules.get("pyart")) is not None and isinstance(data, pyart.core.Radar)


def to_pyart(volume: Any) -> Any:
    """A Py-ART Radar with our field names, from a volume's tree or one time of a stack.

    A Radar has one range grid, so sweeps on coarser ones repeat their gates.
    """
    pyart = import_pyart()
    slices = Slices.of(volume)
    found = slices.volumes(Selection())
    if len(found) > 1:
        raise UsageError(f"a Radar is one volume, and these are {len(found)}; choose one with isel(time=0)")
    own = slices.computed(found[0], packable=False).volume
    sweeps = _on_one_grid(own.sweeps)
    rays = np.array([sweep.rays for sweep in sweeps])
    longest, starts = max(sweeps, key=lambda sweep: sweep.gates), rays.cumsum() - rays

    def entry(name: str, values: Any, **attrs: Any) -> dict[str, Any]:
        return dict(pyart.config.get_metadata(name)) | {"data": np.asarray(values)} | attrs

    def per_ray(name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(sweep, name), sweep.rays) for sweep in sweeps])

    fields = {}
    for name in dict.fromkeys(name for sweep in sweeps for name in sweep.fields):
        dtype = next(sweep.values(name).dtype for sweep in sweeps if name in sweep.fields)
        values = np.full((rays.sum(), longest.gates), np.nan if dtype.kind == "f" else name == "qc_flags", dtype)
        for sweep, start in zip(sweeps, starts, strict=True):
            if name in sweep.fields:
                values[start : start + sweep.rays, : sweep.gates] = sweep.values(name)
        fill = {"_FillValue": np.float32(-9999)} if dtype.kind == "f" else {}
        masked = np.ma.MaskedArray(values, np.isnan(values) if fill else False, fill_value=fill.get("_FillValue"))
        fields[name] = own.attrs_of(name) | fill | {"data": masked, "coordinates": "elevation azimuth range"}
    nyquist = [np.broadcast_to(s.nyquist_velocity if s.ray_nyquist is None else s.ray_nyquist, s.rays) for s in sweeps]
    nyquists = np.concatenate(nyquist)
    numbers: dict[str, Any] = {
        "prt": per_ray("prt"), "pulse_width": per_ray("pulse_width"),
        "nyquist_velocity": np.where(np.isnan(nyquists), per_ray("nyquist_velocity"), nyquists),
        "frequency": [SPEED_OF_LIGHT / own.wavelength], "radar_beam_width_h": [own.beam_width_h],
        "radar_beam_width_v": [own.beam_width_v],
    }  # fmt: skip
    modes, grid = {sweep.grid.mode for sweep in sweeps}, longest.grid
    seconds = (per_ray("time") - np.datetime64(own.time)) / np.timedelta64(1, "s")
    metadata = {name: text for name, text in own.attrs.items() if text and text == text}
    return pyart.core.Radar(
        entry("time", seconds, units=f"seconds since {own.time:%Y-%m-%dT%H:%M:%SZ}"),
        entry(
            "range",
            longest.range,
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


def _on_one_grid(sweeps: list[Sweep]) -> list[Sweep]:
    finest = min((sweep.grid for sweep in sweeps), key=lambda grid: (grid.gate_spacing, grid.first_gate))
    moved = []
    for sweep in sweeps:
        own, grid = sweep.grid, replace(finest, mode=sweep.grid.mode)
        if own != grid:
            warn("the sweeps have several range grids, and are put on the finest")
            edge = own.first_gate - own.gate_spacing / 2
            gates = math.ceil((edge + own.gate_spacing * sweep.gates - grid.first_gate) / grid.gate_spacing)
            within = np.floor((grid.ranges(gates) - edge) / own.gate_spacing).astype(int).clip(-1, sweep.gates - 1)
            fields: Any = {}
            for name in sweep.fields:
                fields[name] = values = sweep.values(name)[:, within]
                values[:, within < 0] = np.nan if values.dtype.kind == "f" else name == "qc_flags"
            sweep = replace(sweep, grid=grid, gates=gates, fields=fields)
        moved.append(sweep)
    return moved


def radar_tree(radar: Any, settings: Settings, altitude: float | None) -> xr.DataTree:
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

    names = match_fields(radar.fields, settings.fields)
    sweeps = list(_cuts(radar, names, parameters))
    volume = Volume(
        site_id(settings.radar.id or (site.decode() if isinstance(site, bytes) else str(site))) or "RADAR", kind,
        _paired(sweeps) if kind == "level2" else sweeps,
        number(radar.latitude["data"]), number(radar.longitude["data"]),
        number(radar.altitude["data"]) if altitude is None else altitude,
        SPEED_OF_LIGHT / (number(parameters.get("frequency", ())) or math.nan),
        number(parameters.get("radar_beam_width_h", ())), number(parameters.get("radar_beam_width_v", ())),
        360.0 if kind == "level2" else said.get("phase_period", math.nan),
        unused={name: str(own.get("units", "")) for name, own in radar.fields.items() if name not in names.values()},
    )  # fmt: skip
    if "qc_flags" in radar.fields:
        warn("these data have been quality controlled before, and any calibration of DR is in them")
    try:
        volume = checked(volume, settings)
    except ReadError as error:
        raise UsageError(f"the Radar cannot be used: {error}") from None
    if volume.corrections:
        warn(f"the Radar was corrected: {'; '.join(volume.corrections)}")
    return volume.to_datatree()


def _cuts(radar: Any, names: dict[str, str], parameters: dict[str, np.ndarray]) -> Iterator[Sweep]:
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
        sweep = Sweep(
            own, float(radar.fixed_angle["data"][number]), azimuth, elevation, times[rays], radar.ngates, fields
        )
        sweep.source_names = tuple(radar.fields)
        for name in ("prt", "pulse_width", "nyquist_velocity"):
            if parameters.get(name, np.empty(0)).size == radar.nrays:
                if name == "nyquist_velocity":
                    set_nyquist(sweep, parameters[name][rays])
                else:
                    setattr(sweep, name, float(np.median(parameters[name][rays])))
        yield sweep


def _paired(cuts: list[Sweep]) -> list[Sweep]:
    """A surveillance cut takes the velocity and width of the Doppler cut that follows it."""
    sweeps = []
    while cuts:
        sweeps.append(cut := cuts.pop(0))
        doppler = cuts[0] if cuts and abs(cut.fixed_angle - cuts[0].fixed_angle) < SPLIT_CUT_ANGLE else None
        if doppler and "VR" not in cut.fields and "VR" in doppler.fields:
            match = nearest_rays(cut.azimuth, cuts.pop(0).azimuth)
            cut.fields |= {name: taken(doppler.fields[name], match, 0) for name in {"VR", "SW"} & doppler.fields.keys()}
            usual = np.full(doppler.rays, doppler.nyquist_velocity)
            set_nyquist(
                cut,
                np.where(match >= 0, (usual if doppler.ray_nyquist is None else doppler.ray_nyquist)[match], np.nan),
            )
    return sweeps
