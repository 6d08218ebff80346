"""The type of hydrometeor at each gate, by fuzzy logic. docs/rain.md gives the method."""

import math
from typing import Annotated

import numpy as np

from ...model.compiled import jit
from ..beam import height_km
from ..kernel import OUT, Kernel, Number, RayFlags, RayValues, Record
from .bands import USUAL_WAVELENGTHS_M, band_of, kept_span
from .classes import TYPES
from .tables import NUMBERS

COUNT, RAIN, BIG_DROPS = len(TYPES), TYPES.index("rain"), TYPES.index("big_drops")
WORST_MISFIT = 6.0  # of DR, KDP or RH, so that one bad value cannot overrule Z and the temperature
WARMEST, COLDEST = 20.0, -60.0  # beyond these, the temperature tells nothing more


@jit
def _misfit(value: np.floating, centre: np.floating, sharpness: np.floating) -> np.floating:
    """0 for a missing value."""
    square = ((value - centre) * sharpness) ** 2
    return square / (np.float32(1) + square * np.float32(1 / WORST_MISFIT)) if square == square else np.float32(0)


@Kernel
def classify(
    dbz: RayValues, dr: RayValues, rh: RayValues, kc: RayValues, flags: RayFlags, range_m: RayValues,
    elevation: Number, altitude_m: Number, melting_km: Number, wavelength_m: Number, numbers: Record,
    out: Annotated[RayValues, OUT],
) -> None:  # fmt: skip
    for gate in range(dbz.size):
        out[gate] = np.nan
    (start, stop), band = kept_span(flags), band_of(wavelength_m)
    if stop == 0 or band < 0:
        return
    own, sine = numbers.view(NUMBERS)[0].hydrometeors, math.sin(math.radians(elevation))
    work, count = np.empty((7, stop - start), np.float32), 0
    z, zdr, rho, kdp, celsius, least, best = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for gate in range(start, stop):
        if flags[gate] == 0:
            z[count], zdr[count], rho[count] = dbz[gate], dr[gate], rh[gate]
            kdp[count] = kc[gate] * (wavelength_m / USUAL_WAVELENGTHS_M[0])
            warmth = own.lapse_rate * (melting_km - height_km(range_m[gate], sine, altitude_m))
            celsius[count], least[count], best[count] = min(max(warmth, COLDEST), WARMEST), np.inf, np.nan
            count += 1
    for kind in range(COUNT):
        widening = own.rain_widening[band] if kind in (RAIN, BIG_DROPS) else 1.0
        at_z, by_z = np.float32(own.dbz[kind, 0]), np.float32(1 / own.dbz[kind, 1])
        at_t, by_t = np.float32(own.celsius[kind, 0]), np.float32(1 / own.celsius[kind, 1])
        at_dr, by_dr = np.float32(own.dr[kind, 0]), np.float32(1 / (own.dr[kind, 1] * widening))
        at_rh, by_rh = np.float32(own.rh[kind, 0]), np.float32(1 / (own.rh[kind, 1] * widening))
        at_kdp, by_kdp, number = np.float32(own.kdp[kind, 0]), np.float32(1 / own.kdp[kind, 1]), np.float32(kind + 1)
        for place in range(count):
            misfit = ((z[place] - at_z) * by_z) ** 2 + ((celsius[place] - at_t) * by_t) ** 4
            misfit += _misfit(zdr[place], at_dr, by_dr) + _misfit(rho[place], at_rh, by_rh)
            misfit += _misfit(kdp[place], at_kdp, by_kdp)
            best[place] = number if misfit < least[place] else best[place]
            least[place] = misfit if misfit < least[place] else least[place]
    count = 0
    for gate in range(start, stop):
        if flags[gate] == 0:
            out[gate] = best[count] if zdr[count] == zdr[count] else np.nan
            count += 1
