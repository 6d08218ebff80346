"""The one check behind all readers. What has one sure reading is corrected and noted; the rest is refused."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from ..model.errors import ReadError
from ..model.fields import FIELDS, REFLECTIVITIES
from ..model.sites import known_position
from ..model.times import iso
from ..model.volume import Coded, Sweep, Volume
from .geometry import in_angle_order, mean_scan_rate, number_sweeps, set_nyquist
from .limits import MAX_SWEEPS, check_count
from .plausible_angles import check_angles
from .plausible_fields import check_fields, phase_period
from .plausible_sweeps import separated
from .settings import ReadSettings

_ALTITUDES = (-450, 6000)  # m: the Dead Sea, and above the highest radar
_WAVELENGTHS = (0.002, 0.25)  # m: W band to L band
_BANDS = ((0.003, 0.0034), (0.008, 0.009), (0.012, 0.024), (0.029, 0.035), (0.049, 0.06), (0.08, 0.115))
# ODIM's centimetres may be m or mm, CfRadial's Hz may be MHz or GHz, and the others' metres may be cm or mm.
_WAVELENGTH_SLIPS = {"odim": (100, 0.1), "cfradial": (1e-6, 1e-9), "gamic": (0.01, 1e-3), "rainbow": (0.01, 1e-3)}
_NYQUISTS = (0.5, 200)
# These only describe the radar, so a wild one becomes unknown. Each with its limits and a unit that it is often in.
_DESCRIPTIVE = {"pulse_width": (1e-8, 1e-3, 1e-6), "prt": (1e-5, 2e-2, math.nan), "scan_rate": (0, 1000, math.nan)}
_LIKE_REFLECTIVITY = re.compile(r"dbz|refl|^u?z[a-z]?(_|$)|^[a-z]z$", re.IGNORECASE)
_PADS_FIELDS = ("cfradial", "uf")
_MARKS_EACH_SWEEP = ("level2", "sigmet")  # the radar itself does, ray by ray


def checked(volume: Volume, settings: ReadSettings, *, with_gates: bool = True) -> Volume:
    """The volume that a reader gave, in order, placed and cropped as the settings for its site and time say.

    Without gates it is an outline, of which only the shape is settled.
    """
    volume = replace(volume, corrections=list(volume.corrections), sweeps=list(map(replace, volume.sweeps)))
    _choose_sweeps(volume, settings, with_gates)
    if "time" not in settings.reading.trust:
        _check_times(volume)
    if "sweeps" not in settings.reading.trust and volume.source_format not in _MARKS_EACH_SWEEP:
        _separate_sweeps(volume, settings, with_gates)
    for sweep in volume.sweeps:
        _check_range(volume, sweep, settings)
        check_angles(volume, sweep, settings)
    volume.sweeps = [in_angle_order(sweep, with_gates=with_gates) for sweep in volume.sweeps]
    number_sweeps(volume.sweeps)
    _check_position(volume, settings)
    _check_wavelength(volume, settings)
    for sweep in volume.sweeps:
        _check_numbers(volume, sweep, settings, with_gates)
    if with_gates:
        check_fields(volume, settings)
        if not all(sweep.fields for sweep in volume.sweeps):
            volume.sweeps = [sweep for sweep in volume.sweeps if sweep.fields]
            number_sweeps(volume.sweeps)
        if not 0 < volume.phase_period <= 360:
            volume.phase_period = phase_period(volume)
    return _cropped(volume, settings)


def overridden(volume: Volume, settings: ReadSettings) -> Volume:
    """A volume that was checked before, with the radar's numbers and the range that these settings give."""
    volume = replace(volume, corrections=list(volume.corrections), sweeps=list(map(replace, volume.sweeps)))
    radar = settings.radar
    given = {"latitude": radar.latitude, "longitude": radar.longitude, "altitude": radar.altitude_m}
    for name, value in (given | {"wavelength": radar.wavelength_cm and radar.wavelength_cm / 100}).items():
        if value is not None:
            setattr(volume, name, value)
    for sweep in volume.sweeps if radar.nyquist_m_s else ():
        sweep.nyquist_velocity, sweep.ray_nyquist = radar.nyquist_m_s or math.nan, None
    return _cropped(volume, settings)


def _cropped(volume: Volume, settings: ReadSettings) -> Volume:
    volume.sweeps = [sweep.within(settings.max_range_km) for sweep in volume.sweeps]
    if not all(sweep.gates for sweep in volume.sweeps):
        raise ReadError(f"max_range_km = {settings.max_range_km:g} is short of the file's first gate")
    return volume


def _choose_sweeps(volume: Volume, settings: ReadSettings, with_gates: bool) -> None:
    present = {name.lower() for sweep in volume.sweeps for name in sweep.source_names}
    volume.unmatched_names = tuple(name for name in settings.fields.values() if name.lower() not in present)
    ignored = set(settings.reading.ignore)
    volume.unused = volume.unused | {name: "" for sweep in volume.sweeps for name in ignored & sweep.fields.keys()}
    for sweep in volume.sweeps:
        padding = _padded_reflectivity(sweep) if with_gates and volume.source_format in _PADS_FIELDS else ()
        sweep.fields = {
            name: sweep.fields[name] for name in FIELDS if name in sweep.fields.keys() - {*ignored, *padding}
        }
    volume.sweeps = [sweep for sweep in volume.sweeps if sweep.fields and sweep.gates]
    if not any(name in sweep.fields for sweep in volume.sweeps for name in REFLECTIVITIES):
        unknown = [name for name in volume.unused if name not in ignored]
        likely = [n for n in unknown if _LIKE_REFLECTIVITY.search(n) or volume.unused[n].lower() == "dbz"]
        if (likely and "DZ" not in ignored) or not volume.sweeps:
            others = f" (it has {', '.join((likely or unknown)[:12])})" if unknown else ""
            raise ReadError(f'it has no reflectivity under a name that we know{others}; set fields.DZ = "its name"')


def _separate_sweeps(volume: Volume, settings: ReadSettings, with_gates: bool) -> None:
    scans = [scan for sweep in volume.sweeps for scan in separated(volume, sweep, settings.reading.scan_mode)]
    if len(scans) > len(volume.sweeps):
        check_count("sweeps", len(scans), MAX_SWEEPS)
        volume.sweeps = scans
        _choose_sweeps(volume, settings, with_gates)  # one of them may be a Doppler sweep


def _padded_reflectivity(sweep: Sweep) -> tuple[str, ...]:
    """These formats give every sweep every field, so a Doppler sweep has a reflectivity that is all missing."""

    def holds(name: str) -> bool:
        if isinstance(sweep.fields.get(name), Coded):  # measured, though it may have found no echo
            return True
        return name in sweep.fields and not np.isnan(sweep.values(name)).all()

    return REFLECTIVITIES if not any(map(holds, REFLECTIVITIES)) and holds("VR") else ()


def _check_times(volume: Volume) -> None:
    way_out = 'correct it with reading.time_shift_s, or accept it with reading.trust = ["time"]'
    last = max(np.nanmax(sweep.time) for sweep in volume.sweeps).astype("M8[s]")
    if not datetime(1971, 1, 1) <= volume.time <= datetime.now(UTC).replace(tzinfo=None) + timedelta(days=2):
        raise ReadError(f"its time, {iso(volume.time)}, cannot be right; {way_out}")
    if last - np.datetime64(volume.time) > np.timedelta64(25, "h"):
        raise ReadError(f"its rays run from {iso(volume.time)} to {last}Z, which is over a day; {way_out}")


def _check_range(volume: Volume, sweep: Sweep, settings: ReadSettings) -> None:
    def is_plausible(scale: float) -> bool:
        first, spacing = sweep.grid.first_gate * scale, sweep.grid.gate_spacing * scale
        reach = first + spacing * sweep.gates
        # Gates of 1 or 2 "m" that reach no further than 1 km are far more likely km, but that is not sure.
        return (
            1 <= spacing <= 10_000 and -5000 <= first <= 200_000 and reach <= 2.5e6 and (spacing > 2.5 or reach > 1000)
        )

    scale, grid = settings.reading.range_scale or 1.0, sweep.grid
    if settings.reading.range_scale is None and not is_plausible(scale):
        if not (grid.gate_spacing < 1 and is_plausible(scale := 1000.0)):
            raise ReadError(
                f"its {sweep.gates:,} gates of {grid.gate_spacing:g} m from {grid.first_gate:g} m cannot be right; "
                "set reading.range_scale to the metres in the file's unit, or to 1"
            )
        volume.note("its ranges are in km")
    if scale != 1:
        first, spacing = (round(metres * scale, 4) for metres in (grid.first_gate, grid.gate_spacing))
        sweep.grid = replace(grid, first_gate=first, gate_spacing=spacing)


def _check_position(volume: Volume, settings: ReadSettings) -> None:
    radar = settings.radar
    own = [volume.latitude, volume.longitude, volume.altitude]
    if own[0] == own[1] == 0:
        own = [math.nan, math.nan, own[2] or math.nan]
        volume.note("its position of 0, 0 stands for none")
    if volume.source_format == "level2" and 90 < abs(own[0]) <= 90_000 and 180 < abs(own[1]) <= 360_000:
        own[:2] = own[0] / 1000, own[1] / 1000
        volume.note("its position is in thousandths of a degree")
    if own[2] in (-999, -9999, -32768):
        own[2] = math.nan
    keys, limits = ("latitude", "longitude", "altitude_m"), ((-90, 90), (-180, 360), _ALTITUDES)
    position = []
    for place, (key, value, (low, high)) in enumerate(zip(keys, own, limits, strict=True)):
        if getattr(radar, key) is not None:
            value = getattr(radar, key)
        elif math.isnan(value):
            value = known_position(volume.site, volume.source_format == "level2")[place]
            if not math.isnan(value):
                volume.note(f"it gives no {'altitude' if place == 2 else 'position'}, so the station table's is used")
        elif not low <= value <= high:
            raise ReadError(f"its {key.removesuffix('_m')}, {value:g}, cannot be right; set radar.{key}")
        position.append(float(value))
    volume.latitude, volume.longitude, volume.altitude = position
    volume.longitude -= 360 * (volume.longitude > 180)
    if math.isnan(volume.altitude):
        raise ReadError(f"it gives no altitude for {volume.site}, which beam heights need; set radar.altitude_m")


def _check_wavelength(volume: Volume, settings: ReadSettings) -> None:
    given = volume.wavelength or math.nan
    if settings.radar.wavelength_cm is not None:
        volume.wavelength = settings.radar.wavelength_cm / 100
    elif math.isnan(given) or _WAVELENGTHS[0] <= given <= _WAVELENGTHS[1]:
        volume.wavelength = given
    else:
        slips = _WAVELENGTH_SLIPS.get(volume.source_format, ())
        readings = [given * slip for slip in slips if any(a <= given * slip <= b for a, b in _BANDS)]
        if len(readings) != 1:
            raise ReadError(f"its wavelength, {100 * given:g} cm, cannot be right; set radar.wavelength_cm")
        volume.wavelength = readings[0]
        volume.note(f"its wavelength of {100 * given:.4g} cm is in another unit, and is {100 * readings[0]:.4g} cm")
    for name in ("beam_width_h", "beam_width_v"):
        if (width := getattr(volume, name)) <= 0 or width > 45:
            setattr(volume, name, math.nan)
            if width:
                volume.note(f"its beam width of {width:.3g} degrees cannot be right, and is unknown")


def _check_numbers(volume: Volume, sweep: Sweep, settings: ReadSettings, with_gates: bool) -> None:
    for name, (low, high, unit) in _DESCRIPTIVE.items():
        value = getattr(sweep, name)
        if value < low or value > high:
            known = low <= value * unit <= high
            setattr(sweep, name, value * unit if known else math.nan)
            outcome = "is in microseconds" if known else f"of {value:.3g} cannot be right, and is unknown"
            volume.note(f"its {name.replace('_', ' ')} {outcome}")
    if with_gates and math.isnan(sweep.scan_rate):
        sweep.scan_rate = mean_scan_rate(sweep)
    nyquist = sweep.nyquist_velocity if sweep.ray_nyquist is None else sweep.ray_nyquist
    wild = np.ravel((nyquist < _NYQUISTS[0]) | (nyquist > _NYQUISTS[1]))
    if settings.radar.nyquist_m_s is not None:
        sweep.nyquist_velocity, sweep.ray_nyquist = settings.radar.nyquist_m_s, None
    elif wild.any():
        cause = f"its Nyquist velocity, {np.ravel(nyquist)[wild][0]:g} m/s, cannot be right"
        if "VR" in sweep.fields and wild.mean() > 0.5:
            raise ReadError(f"{cause}; set radar.nyquist_m_s")
        volume.note(f"{cause}, and is unknown there")
        set_nyquist(sweep, np.broadcast_to(np.where(wild, np.nan, nyquist), sweep.rays))
