"""The rain rate and the drop size of each gate. docs/rain.md gives the method."""

import math
from typing import Annotated, Any

import numpy as np

from ...model.compiled import jit
from ..beam import gates_below
from ..kernel import OUT, Bits, Kernel, Number, RayFlags, RayValues, Record
from .bands import (
    OTHER,
    STEEPEST_DEG,
    USUAL_WAVELENGTHS_M,
    band_of,
    in_dr,
    is_hail,
    kept_span,
    smoothed,
    smoothing_gates,
    ten_to,
    to_step,
    to_two_digits,
    usual_dr,
)
from .phase import HAS_DR, HAS_RH
from .tables import NUMBERS

METHODS = ("z", "z_and_dr", "kdp_and_dr", "kdp", "hail_by_kdp", "hail_by_capped_z", "melting_layer", "ice")
BY_Z, BY_Z_DR, BY_KDP_DR, BY_KDP, HAIL_BY_KDP, HAIL_BY_Z, MELTING, ICE = range(1, len(METHODS) + 1)
LEAST_DBZ, LEAST_RH, WET_SNOW_RH = 12.0, 0.88, 0.97
WIDEST_RATIO = 4.0  # between a rate and that of Z alone, beyond which a wrong DR is the likelier cause
MOST_OVER_KDP = 1.5  # the same for the rate from KDP alone; hail and noise lower DR, which raises the rate
HALF_TRUSTED_DB = 15.0  # of path attenuation
DM_SPAN_MM, NW_SPAN = (0.5, 4.0), (0.5, 6.0)


@jit
def _rain_dr(
    dbz: float, dr: np.ndarray, rh: np.ndarray, path_db: float, flags: np.ndarray, gate: int, half: int, has: int
) -> float:
    """The smoothed DR, or NaN unless rain of this reflectivity could have it.

    Behind big drops its correction can fall short, so there a low DR is drawn towards the usual one of such rain.
    """
    if not has & HAS_DR or dbz < LEAST_DBZ or (has & HAS_RH and not rh[gate] >= LEAST_RH):
        return math.nan
    value: float = smoothed(dr, flags, gate, half)
    if path_db > 1 and value < usual_dr(dbz):
        value += (usual_dr(dbz) - value) * path_db**2 / (path_db**2 + HALF_TRUSTED_DB**2)
    return value if -0.7 <= value <= 1.2 + 0.1 * dbz else math.nan


@jit
def _in_rain(dbz: float, dr: float, kdp: float, by_z: float, own: Any, band: int) -> tuple[float, int]:
    """Rates are in logarithms. `dr` and `kdp` are NaN where they are of no use."""
    share = min((6 * kdp / own.full_kdp[band] - 1) / 5, 1.0) if 6 * kdp > own.full_kdp[band] else 0.0
    log_kdp = np.log10(np.float32(kdp)) if share else 0.0
    by_kdp = math.log10(own.kdp_a[band]) + own.kdp_b[band] * log_kdp if share else 0.0
    if dr != dr:
        return by_z + share * (by_kdp - by_z), BY_KDP if share > 0.5 else BY_Z
    widest = math.log10(WIDEST_RATIO)
    light = in_dr(own.from_z_dr[band], dr) + own.from_z_dr[band][4] * min(dbz, own.max_dbz) / 10
    light = min(max(light, by_z - widest), by_z + widest)
    heavy = in_dr(own.from_kdp_dr[band], dr) + own.from_kdp_dr[band][4] * log_kdp
    heavy = min(heavy, by_kdp + math.log10(MOST_OVER_KDP))
    return light + share * (heavy - light), BY_KDP_DR if share > 0.5 else BY_Z_DR


@Kernel
def rain_rate(
    dbz: RayValues, dr: RayValues, rh: RayValues, pa: RayValues, kc: RayValues, flags: RayFlags, range_m: RayValues,
    elevation: Number, altitude_m: Number, melting_km: Number, wavelength_m: Number, has: Bits, numbers: Record,
    rate: Annotated[RayValues, OUT], method: Annotated[RayValues, OUT],
) -> None:  # fmt: skip
    """Without a wavelength it uses Z alone, which needs no band."""
    for gate in range(dbz.size):
        rate[gate], method[gate] = np.nan, np.nan
    (start, stop), band = kept_span(flags), band_of(wavelength_m)
    if stop == 0 or band == OTHER:
        return
    tables, sine = numbers.view(NUMBERS)[0], math.sin(math.radians(elevation))
    own, half, flatness = tables.rain_rate, smoothing_gates(range_m), 1 - sine**2
    rain_top = gates_below(range_m, sine, altitude_m, melting_km - tables.attenuation.melting_depth_km)[1]
    melting_top = gates_below(range_m, sine, altitude_m, melting_km)[1]
    is_polarimetric, log_a = band >= 0 and abs(sine) <= math.sin(math.radians(STEEPEST_DEG)), math.log10(own.z_a)
    has = has if is_polarimetric and own.use_dr else has & ~HAS_DR
    kdp_scale = wavelength_m / USUAL_WAVELENGTHS_M[band] / flatness if is_polarimetric else math.nan
    for gate in range(start, stop):
        z = np.float64(dbz[gate])
        if flags[gate] or z != z:
            continue
        by_z, kdp, most = (min(z, own.max_dbz) / 10 - log_a) / own.z_b, kc[gate] * kdp_scale, own.max_mm_h
        if gate >= melting_top:
            value, used = own.ice_factor * ten_to(by_z), ICE
        elif gate >= rain_top and z < own.hail_dbz:
            is_wet = not (has & HAS_RH and rh[gate] >= WET_SNOW_RH)
            value, used = (own.wet_snow_factor if is_wet else 1.0) * ten_to(by_z), MELTING
        else:
            own_dr = _rain_dr(z, dr, rh, pa[gate], flags, gate, half, has) / flatness
            if gate >= rain_top or is_hail(z, own_dr, own.hail_dbz if has & HAS_DR else own.max_dbz):
                most, used = own.hail_max_mm_h, HAIL_BY_KDP if kdp == kdp else HAIL_BY_Z
                value = own.kdp_a[band] * max(kdp, 0.0) ** own.kdp_b[band] if kdp == kdp else ten_to(by_z)
            else:
                logarithm, used = _in_rain(z, own_dr, kdp, by_z, own, max(band, 0))
                value = ten_to(logarithm)
        rate[gate], method[gate] = min(to_two_digits(value), most), used


@Kernel
def drop_size(
    dbz: RayValues, dr: RayValues, rh: RayValues, pa: RayValues, flags: RayFlags, range_m: RayValues, elevation: Number,
    altitude_m: Number, melting_km: Number, wavelength_m: Number, has: Bits, numbers: Record,
    dm: Annotated[RayValues, OUT], nw: Annotated[RayValues, OUT],
) -> None:  # fmt: skip
    for gate in range(dbz.size):
        dm[gate], nw[gate] = np.nan, np.nan
    (start, stop), band, sine = kept_span(flags), band_of(wavelength_m), math.sin(math.radians(elevation))
    if stop == 0 or band < 0 or abs(sine) > math.sin(math.radians(STEEPEST_DEG)):
        return
    tables, half = numbers.view(NUMBERS)[0], smoothing_gates(range_m)
    size, number = tables.drop_size.dm[band], tables.drop_size.nw[band]
    top = gates_below(range_m, sine, altitude_m, melting_km - tables.attenuation.melting_depth_km)[1]
    for gate in range(start, min(stop, top)):
        z = np.float64(dbz[gate])
        if flags[gate] or z != z:
            continue
        own_dr = _rain_dr(z, dr, rh, pa[gate], flags, gate, half, has) / (1 - sine**2)
        if own_dr == own_dr and not is_hail(z, own_dr, tables.rain_rate.hail_dbz):
            diameter = min(max(in_dr(size, own_dr) + size[4] * z / 10, DM_SPAN_MM[0]), DM_SPAN_MM[1])
            intercept = z / 10 + number[0] + number[1] * np.log10(np.float32(diameter))
            dm[gate], nw[gate] = to_step(diameter, 32), to_step(min(max(intercept, NW_SPAN[0]), NW_SPAN[1]), 16)
