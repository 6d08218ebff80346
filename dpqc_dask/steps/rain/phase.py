"""KC and the attenuation that follows from it, along one ray. docs/rain.md gives the method."""

import math
from typing import Annotated, Any

import numpy as np

from ...model.compiled import jit
from ...model.flags import BIT
from ..beam import gates_below
from ..kernel import OUT, Bits, Kernel, Number, RayFlags, RayMask, RayValues, Record
from .bands import (
    USUAL_WAVELENGTHS_M,
    band_of,
    in_dr,
    kept_span,
    smoothed,
    smoothing_gates,
    ten_to,
    to_step,
    to_two_digits,
    usual_dr,
)
from .tables import NUMBERS

HAS_DR, HAS_RH, HAS_PH = 1, 2, 4
SILENT = BIT["no_echo"] | BIT["cz"]
IN_A_ROW, LARGEST_STEP_DEG = 5, 30.0  # the phase counts in such runs of gates
LEAST_NOISE_DEG, REACH_M = 2.0, 2000.0  # KC is given this far from a phase that counts
RAIN_KDP, ICE_KDP = 0.01, 0.15  # deg/km at S band: how far KDP may differ from what Z suggests, however weak that is
WIDEST_DR_DB = 8.0  # no precipitation has a DR beyond this
ICE_SHARE = 0.2  # of the KDP that rain of the same Z has
# The rows of the work array, and of the filter's notes.
NOISE, OBSERVED, EXPECTED, SPREAD, DR, KDP, Z_LOSS, DR_LOSS = range(8)
SURPRISE, GAIN_PHASE, GAIN_KDP, DEPARTURE, CROSS, VARIANCE = range(8, 14)


@jit
def _wrapped(change: float, period: float) -> float:
    return float(change - period * np.rint(change / period))


@jit
def _weigh_phases(
    cz: np.ndarray, ph: np.ndarray, rh: np.ndarray, flags: np.ndarray, least_rh: float, period: float, noise: np.ndarray
) -> tuple[int, int]:
    """The variance of each phase that counts, and 0 for the others; and the span of those that count."""
    run, first, stop, squares, pairs = 0, ph.size, 0, 0.0, 0
    for gate in range(ph.size):
        noise[gate] = 0
        if flags[gate] or np.isnan(cz[gate] + ph[gate]) or (rh.size > 0 and not rh[gate] >= least_rh):
            run = 0
            continue
        step = _wrapped(ph[gate] - ph[gate - 1], period) if run else 0.0
        run = run + 1 if abs(step) <= LARGEST_STEP_DEG else 1
        if run >= IN_A_ROW:
            noise[gate - (IN_A_ROW - 1) * (run == IN_A_ROW) : gate + 1] = 1
            first, stop, squares, pairs = (
                min(first, gate - IN_A_ROW + 1),
                gate + 1,
                squares + min(step**2, 100),
                pairs + 1,
            )
    usual = max(squares / max(2 * pairs, 1), LEAST_NOISE_DEG**2)
    for gate in range(first, stop):
        if noise[gate]:  # hail and melting snow have a low RH, and a backscatter phase that we cannot foresee
            noise[gate] = usual + ((100 * max(0.96 - rh[gate], 0.0)) ** 2 if rh.size else 0.0)
    return first, stop


@jit
def _smooth(work: np.ndarray, first: int, stop: int, gate_km: float, memory: float, period: float) -> None:
    """A Kalman smoother of the phase and of the departure of KDP from what is expected, in units of its spread."""
    phase, departure, p00, p01, p11 = 0.0 + work[OBSERVED, first], 0.0, 1e4, 0.0, 1.0
    for gate in range(first, stop):
        rise, reach = 2 * gate_km * work[EXPECTED, gate], 2 * gate_km * work[SPREAD, gate]
        departure, p01, p11 = memory * departure, memory * p01, memory**2 * (p11 - 1) + 1
        phase, p00, p01 = phase + rise + reach * departure, p00 + reach * (2 * p01 + reach * p11), p01 + reach * p11
        surprise = gain_phase = gain_kdp = innovation = 0.0
        noise = np.float64(work[NOISE, gate])
        if noise > 0:
            innovation = _wrapped(work[OBSERVED, gate] - phase, period)
            if innovation**2 > 16 * (p00 + noise) and gate > first and not work[NOISE, gate - 1]:
                p00 += 10 * innovation**2  # a jump across a gap is no rain
            spread, outlier = p00 + noise, innovation * innovation / 16
            weight = 1 / (spread if spread > outlier else outlier)
            surprise, gain_phase, gain_kdp = innovation * weight, p00 * weight, p01 * weight
        work[SURPRISE, gate], work[GAIN_PHASE, gate], work[GAIN_KDP, gate] = surprise, gain_phase, gain_kdp
        work[DEPARTURE, gate], work[CROSS, gate], work[VARIANCE, gate] = departure, p01, p11
        phase, departure = phase + gain_phase * innovation, departure + gain_kdp * innovation
        p00, p01, p11 = p00 * (1 - gain_phase), p01 * (1 - gain_phase), p11 - gain_kdp * p01
    of_phase = of_kdp = 0.0
    for gate in range(stop - 1, first - 1, -1):
        of_phase += work[SURPRISE, gate] - work[GAIN_PHASE, gate] * of_phase - work[GAIN_KDP, gate] * of_kdp
        departure = work[DEPARTURE, gate] + work[CROSS, gate] * of_phase + work[VARIANCE, gate] * of_kdp
        work[KDP, gate] = work[EXPECTED, gate] + work[SPREAD, gate] * departure
        of_kdp = memory * (of_kdp + 2 * gate_km * work[SPREAD, gate] * of_phase)


@jit
def _guess_losses(
    ph: np.ndarray, work: np.ndarray, first: int, stop: int, top: int, period: float, own: Any, band: int
) -> None:
    """A first guess of the attenuation, from a running mean of the phase."""
    level, lowest, rise, count = np.float64(ph[first]), np.inf, 0.0, 0
    z_rate, dr_rate = in_dr(own.z_db_per_deg[band], 2.0), in_dr(own.dr_db_per_deg[band], 2.0)
    for gate in range(first, stop):
        if work[NOISE, gate] and gate < top:
            count += 1
            level += max(1 / count, 0.2) * _wrapped(ph[gate] - level, period)
            lowest = level if count <= IN_A_ROW else lowest
            rise = min(max(level - lowest, 0.0), own.max_db / max(z_rate, 1e-6))
        work[Z_LOSS, gate], work[DR_LOSS, gate] = z_rate * rise, dr_rate * rise


@jit
def _add_up_losses(work: np.ndarray, first: int, stop: int, top: int, gate_km: float, own: Any, band: int) -> None:
    """Two-way, to the middle of each gate."""
    z_loss = dr_loss = 0.0
    for gate in range(first, stop):
        half = gate_km * max(work[KDP, gate], 0.0) if gate < top and z_loss < own.max_db else 0.0
        z_step = half * max(in_dr(own.z_db_per_deg[band], work[DR, gate]), 0.0)
        dr_step = half * max(in_dr(own.dr_db_per_deg[band], work[DR, gate]), 0.0)
        work[Z_LOSS, gate], work[DR_LOSS, gate] = min(z_loss + z_step, own.max_db), dr_loss + dr_step
        z_loss, dr_loss = z_loss + 2 * z_step, dr_loss + 2 * dr_step


@Kernel
def fit_phase(
    cz: RayValues, dr: RayValues, rh: RayValues, ph: RayValues, flags: RayFlags, range_m: RayValues, elevation: Number,
    altitude_m: Number, melting_km: Number, wavelength_m: Number, period: Number, has: Bits, numbers: Record,
    kc: Annotated[RayValues, OUT], az: Annotated[RayValues, OUT], cd: Annotated[RayValues, OUT],
    pa: Annotated[RayValues, OUT], lost: Annotated[RayMask, OUT],
) -> None:  # fmt: skip
    for gate in range(cz.size):
        kc[gate], az[gate], cd[gate], pa[gate], lost[gate] = np.nan, np.nan, np.nan, np.nan, False
    (start, end), band = kept_span(flags), band_of(wavelength_m)
    if end == 0 or band < 0 or not has & HAS_PH or range_m.size < 2:
        return
    own = numbers.view(NUMBERS)[0]
    fit, losses, gate_km = own.fitted_kd, own.attenuation, (range_m[1] - range_m[0]) / 1000
    sine, work = math.sin(math.radians(elevation)), np.empty((VARIANCE + 1, end), np.float32)
    top = gates_below(range_m, sine, altitude_m, melting_km - losses.melting_depth_km)[1]
    first, stop = _weigh_phases(cz, ph[:end], rh if has & HAS_RH else rh[:0], flags, fit.min_rh, period, work[NOISE])
    if stop:
        scale, half = USUAL_WAVELENGTHS_M[band] / wavelength_m * (1 - sine**2), smoothing_gates(range_m)
        floor = USUAL_WAVELENGTHS_M[0] / wavelength_m
        _guess_losses(ph, work, first, stop, top, period, losses, band)
        for _ in range(3 if band else 1):  # the attenuation corrects the Z and DR that KDP is expected from
            for gate in range(first, stop):
                work[EXPECTED, gate] = work[SPREAD, gate] = work[DR, gate] = 0
                if flags[gate] & SILENT or cz[gate] != cz[gate]:
                    continue
                dbz, own_dr = cz[gate] + work[Z_LOSS, gate], math.nan
                if has & HAS_DR and not flags[gate]:
                    own_dr = smoothed(dr, flags, gate, half) + work[DR_LOSS, gate]
                own_dr = own_dr if own_dr == own_dr else usual_dr(dbz)
                dbz = min(dbz, 47 + 5 * min(max(own_dr, 0.2), 2.6))  # what is stronger is hail, which adds no KDP
                kdp = scale * ten_to(dbz / 10 + in_dr(fit.kdp_over_z[band], own_dr))
                in_rain = gate < top
                work[DR, gate], work[OBSERVED, gate] = (
                    own_dr,
                    ph[gate] - in_rain * in_dr(fit.backscatter_deg[band], own_dr),
                )
                # Echo that the QC removed may be rain, and takes up a rise of the phase across it.
                work[EXPECTED, gate] = 0 if flags[gate] else kdp if in_rain else ICE_SHARE * kdp
                work[SPREAD, gate] = fit.spread * kdp + floor * (RAIN_KDP if in_rain else ICE_KDP)
            _smooth(work, first, stop, gate_km, math.exp(-gate_km / fit.length_km), period)
            _add_up_losses(work, first, stop, top, gate_km, losses, band)

    z_loss, dr_loss, since, reach = np.float32(0), np.float32(0), 0, REACH_M / 1000 / gate_km
    for gate in range(start, end):
        if first <= gate < stop:
            since = 0 if work[NOISE, gate] else since + 1
            z_loss, dr_loss = to_step(work[Z_LOSS, gate], 8), to_step(work[DR_LOSS, gate], 16)
            if not flags[gate] and since <= reach and cz[gate] == cz[gate]:
                kc[gate] = to_two_digits(max(work[KDP, gate], 0.0) if gate < top else work[KDP, gate])
        if not flags[gate] and cz[gate] == cz[gate]:
            az[gate], pa[gate] = to_step(cz[gate] + z_loss, 8), z_loss
            cd[gate] = (
                to_step(dr[gate] + dr_loss, 16) if has & HAS_DR and abs(dr[gate] + dr_loss) <= WIDEST_DR_DB else np.nan
            )
    if z_loss >= losses.lost_db:
        for gate in range(end, cz.size):
            lost[gate] = flags[gate] & SILENT != 0
