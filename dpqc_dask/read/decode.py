"""From a source's bytes to a checked volume, whatever the format."""

import math
import os
import warnings
from dataclasses import replace

import numpy as np

from ..errors import DpqcError, DpqcWarning, ReadError, cause_of
from ..fields import FIELDS, REFLECTIVITIES
from ..settings import Settings
from ..sites import POSITIONS, site_id
from ..storage import Options, PathLike
from ..volume import Volume
from .geometry import in_angle_order, mean_scan_rate, number_sweeps
from .limits import check_bytes, check_shapes
from .source import Source
from .wrapping import recognise, unwrap


def read_file(path: PathLike, settings: Settings, options: Options = None, level2_decoder: str = "auto") -> Volume:
    source = Source.named(path, options)
    try:
        volume = adjusted(decode(source.read(), source.file_name, settings, level2_decoder=level2_decoder), settings)
    except ReadError as error:
        raise ReadError(f"{source.name}: {error}") from None
    for name in volume.unmatched_names:
        warnings.warn(f"{source.name} has no field '{name}', so the usual names were tried", DpqcWarning, stacklevel=3)
    return volume


def read_outline(source: Source, settings: Settings) -> Volume:
    """The volume's site, time and shape. Sizes are upper bounds, and its gates are not to be used."""
    from .level2_outline import END_BYTES, outline_level2

    data = source.read(0, END_BYTES)
    if data.startswith(b"AR2V") and source.size:
        tail = source.read(source.size - END_BYTES) if source.size > END_BYTES else data
        if volume := outline_level2(data, tail, source.file_name):
            return _checked(volume, settings, with_gates=False)
    return decode(source.read() if len(data) == END_BYTES else data, source.file_name, settings, with_gates=False)


def decode(
    data: bytes, file_name: str, settings: Settings, *, with_gates: bool = True, level2_decoder: str = "auto"
) -> Volume:
    """The volume as the file has it, under the names that the settings give its site and fields."""
    check_bytes(len(data))
    data, cut_short = unwrap(data)
    kind = recognise(data)
    try:
        if kind == "level2":
            from .level2 import read_level2

            volume = read_level2(data, file_name, level2_decoder)
        elif kind == "sigmet":
            from .sigmet import read_sigmet

            volume = read_sigmet(data, settings.fields, with_gates=with_gates)
        elif kind == "uf":
            from .uf import read_uf

            volume = read_uf(data, settings.fields, with_gates=with_gates)
        else:
            from .netcdf import read_netcdf

            volume = read_netcdf(data, settings.fields, with_gates=with_gates)
        volume.partial |= cut_short
        return _checked(volume, settings, with_gates)
    except (DpqcError, ImportError):
        raise
    except Exception as error:  # on corrupt bytes, a decoder can fail in any way
        raise ReadError(f"the {kind} file is corrupt ({cause_of(error)})") from error


def _checked(volume: Volume, settings: Settings, with_gates: bool) -> Volume:
    check_shapes([(sweep.rays, sweep.gates) for sweep in volume.sweeps])
    sweeps = [in_angle_order(sweep, with_gates=with_gates) for sweep in volume.sweeps]
    volume.sweeps = [sweep for sweep in sweeps if sweep.rays and sweep.gates]
    if not volume.sweeps:
        raise ReadError("it holds no complete ray of any field that we know")
    if not any(name in sweep.fields for sweep in volume.sweeps for name in REFLECTIVITIES):
        raise ReadError('it has no reflectivity under a name that we know; set fields.DZ = "its name"')
    volume.site = site_id(settings.radar.id or volume.site)
    if not volume.site:
        raise ReadError("it does not name its radar; set radar.id")
    number_sweeps(volume.sweeps)
    present = {name.lower() for sweep in volume.sweeps for name in sweep.source_names}
    volume.unmatched_names = tuple(name for name in settings.fields.values() if name.lower() not in present)
    volume.start = min(np.nanmin(sweep.time) for sweep in volume.sweeps).astype("M8[s]").item()
    if not 1950 <= getattr(volume.start, "year", 0) <= 2200:
        raise ReadError(f"its time, {volume.start}, cannot be right")
    for sweep in volume.sweeps:
        sweep.fields = {name: sweep.fields[name] for name in FIELDS if name in sweep.fields}
        if with_gates and math.isnan(sweep.scan_rate):
            sweep.scan_rate = mean_scan_rate(sweep)
    if with_gates and math.isnan(volume.phase_period):
        from ..conform import period_from_span

        phases = [sweep.values("PH") for sweep in volume.sweeps if "PH" in sweep.fields]
        volume.phase_period = period_from_span((np.fmin.reduce(p, None), np.fmax.reduce(p, None)) for p in phases)
    return volume


def adjusted(volume: Volume, settings: Settings) -> Volume:
    """The volume cropped and placed as the settings for its site and time say."""
    sweeps = [sweep.within(settings.max_range_km) for sweep in volume.sweeps]
    if not all(sweep.gates for sweep in sweeps):
        raise ReadError(f"max_range_km = {settings.max_range_km:g} is short of its first gate")
    radar = settings.radar
    given = (radar.latitude, radar.longitude, radar.altitude_m)
    own = (volume.latitude, volume.longitude, volume.altitude)
    position = [theirs if ours is None else ours for ours, theirs in zip(given, own, strict=True)]
    if any(map(math.isnan, position)):
        position = [b if math.isnan(a) else a for a, b in zip(position, _known_position(volume), strict=True)]
    latitude, longitude, altitude = map(float, position)
    if math.isnan(altitude):
        raise ReadError(f"it gives no altitude for {volume.site}, which beam heights need; set radar.altitude_m")
    longitude -= 360 * (longitude > 180)
    return replace(volume, sweeps=sweeps, latitude=latitude, longitude=longitude, altitude=altitude)


def _known_position(volume: Volume) -> tuple[float, float, float]:
    if volume.site in POSITIONS:
        return POSITIONS[volume.site]
    if volume.source_format == "level2":
        os.environ.setdefault("PYART_QUIET", "1")
        from pyart.io.nexrad_common import NEXRAD_LOCATIONS

        if site := NEXRAD_LOCATIONS.get(volume.site):
            return site["lat"], site["lon"], site["elev"] * 0.3048
    return math.nan, math.nan, math.nan
