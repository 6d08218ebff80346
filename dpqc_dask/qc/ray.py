"""The paper's tests along one ray, compiled.

The helpers share this file with the gufuncs because numba's disk cache only notices changes to a
function's own file.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import gufunc, jit
from ..flags import BIT

EARTH_KM = 6371 * 4 / 3
NO_ECHO, CZ, RH, DR, SD, KD, AP, SQ = (BIT[name] for name in ("no_echo", "cz", "rh", "dr", "sd", "kd", "ap", "sq"))
BEFORE_PHASE = NO_ECHO | CZ | RH | DR
HAS_RH, HAS_DR, HAS_PH, HAS_KD, HAS_SQ = 1, 2, 4, 8, 16
BLIND = 32  # the sweep has no reflectivity, so its fields are derived but not tested

# A gate is trusted when it ends a run of adjacent, smooth, well-correlated gates.
TRUSTED_RUN = 5
TRUSTED_RH = np.float32(0.9)
TRUSTED_STEP = 31.0
FOLD_JUMP = 149 / 180  # of the period


class Limits(NamedTuple):
    """The settings as numbers. A height of NaN is the common QC height; minus infinity is off."""

    cz_min: float
    rh_min: float
    dr_min: float
    dr_max: float
    sd_max: float
    kd_min: float
    kd_max: float
    ap_dr: float
    ap_dbz: float
    sq_min: float
    rh_height: float
    dr_height: float
    sd_height: float
    kd_height: float
    ap_height: float
    sq_height: float
    unfold: float
    sd_window: float
    sd_min_gates: float
    kd_window_light: float
    kd_window_heavy: float
    kd_heavy_dbz: float
    kd_min_gates: float
    kd_from_file: float
    kd_from_phase: float
    flags_only: float  # the derived fields then hold anything, and are computed only where they are tested


class Region(NamedTuple):
    """A sector as numbers. Gates in it fail unless their value lies within low..high."""

    bit: float
    azimuth_start: float
    azimuth_end: float
    elevation_min: float
    elevation_max: float
    near_m: float
    far_m: float
    bottom_km: float
    top_km: float
    low: float
    high: float
    missing_fails: float
    ignored_flags: float  # gates with any of these are not judged


@jit
def _height_km(range_m: float, sine: float, altitude_m: float) -> float:
    slant = range_m / 1000
    return math.sqrt(slant * (slant + 2 * EARTH_KM * sine) + EARTH_KM**2) - EARTH_KM + altitude_m / 1000


@jit
def _gates_below(range_m: np.ndarray, sine: float, altitude_m: float, height_km: float) -> tuple[int, int]:
    """The span of gates whose centre is strictly below a height.

    Height is convex in range, so they are contiguous, also for a beam that starts downwards.
    """
    radius = height_km - altitude_m / 1000 + EARTH_KM
    room = radius * radius - EARTH_KM**2 * (1 - sine * sine)
    if not (radius > 0 and room > 0):
        return 0, 0
    middle, half = -EARTH_KM * sine * 1000, math.sqrt(room) * 1000
    return int(np.searchsorted(range_m, middle - half, side="right")), int(np.searchsorted(range_m, middle + half))


@jit
def _start_flags(echo: np.ndarray, cz: np.ndarray, cz_min: float, flags: np.ndarray) -> None:
    least = np.float32(cz_min)
    for gate in range(flags.size):
        weak = np.uint16(CZ if cz[gate] < least else 0)
        flags[gate] = np.uint16(NO_ECHO) if echo[gate] != echo[gate] else weak


@jit
def _fail_outside(
    flags: np.ndarray, values: np.ndarray, span: tuple[int, int], low: float, high: float, bit: int, ignored: int
) -> None:
    # In float32, so that a stored value equal to its threshold passes.
    least, most = np.float32(low), np.float32(high)
    flags, values = flags[span[0] : span[1]], values[span[0] : span[1]]
    for gate in range(flags.size):
        passes = (values[gate] >= least) & (values[gate] <= most)
        flags[gate] |= np.uint16(0 if passes | (flags[gate] & ignored != 0) else bit)


@jit
def _blank(unfolded: np.ndarray, sd: np.ndarray, kd: np.ndarray) -> None:
    for values in (unfolded, sd, kd):
        for gate in range(values.size):
            values[gate] = np.nan


@jit
def _end_without(flags: np.ndarray, bits: int) -> int:
    """The end of the last gate that has none of these bits. As a maximum, since that uses vector instructions."""
    end = np.int32(0)
    for gate in range(flags.size):
        end = max(end, np.int32(0 if flags[gate] & bits else gate + 1))
    return int(end)


@jit
def _survivors(flags: np.ndarray, gates: np.ndarray) -> np.ndarray:
    count = np.uint32(0)
    for gate in range(_end_without(flags, BEFORE_PHASE)):
        gates[count] = gate
        count += np.uint32(flags[gate] & BEFORE_PHASE == 0)
    return gates[:count]


@jit
def _stretches(gates: np.ndarray, widest_gap: float) -> np.ndarray:
    """Where to cut `gates` so that running sums skip the long gaps, which no window spans."""
    cuts, count = np.zeros(gates.size + 1, np.uint32), 1
    for place in range(1, gates.size):
        if gates[place] - gates[place - 1] > widest_gap:
            cuts[count] = place
            count += 1
    cuts[count] = gates.size
    return cuts[: count + 1]


@jit
def _unfold(ph: np.ndarray, rh: np.ndarray, has_rh: bool, gates: np.ndarray, period: float, out: np.ndarray) -> None:
    reference, before, last_gate, run = np.nan, np.nan, np.uint32(0), 0
    jump = FOLD_JUMP * period
    for gate in gates:
        measured = np.float64(ph[gate])
        phase = measured
        if abs(phase - reference) > jump:
            phase += period * np.rint((reference - phase) / period)
        out[gate] = phase
        step = abs(measured - before)
        if step > period / 2:
            step = abs(step - period * np.rint(step / period))
        smooth = (gate == last_gate + 1) & (step <= TRUSTED_STEP)
        good = (measured == measured) & ((not has_rh) | (rh[gate] >= TRUSTED_RH))
        run = (run * smooth + 1) * good
        if run >= TRUSTED_RUN:
            reference = phase
        before, last_gate = measured, gate


@jit
def _deviation(
    ph: np.ndarray, gates: np.ndarray, window: int, needed: float, sums: np.ndarray, out: np.ndarray
) -> None:
    """Sample standard deviation at each of `gates`, from running sums in float64."""
    first, last, half = np.int64(gates[0]), np.int64(gates[-1]), window // 2
    phases = ph[first : last + 1]
    count = total = squares = 0.0
    sums[0, :3] = 0
    for place in range(phases.size):
        value = np.float64(phases[place])
        known = value == value
        value = value if known else np.float64(0)
        count, total, squares = count + known, total + value, squares + value * value
        sums[place + 1, 0], sums[place + 1, 1], sums[place + 1, 2] = count, total, squares
    for gate in gates:
        start, stop = np.uint32(max(gate - first - half, 0)), np.uint32(min(gate - first + half + 1, phases.size))
        count, total = sums[stop, 0] - sums[start, 0], sums[stop, 1] - sums[start, 1]
        spread = count * (sums[stop, 2] - sums[start, 2]) - total * total
        out[gate] = math.sqrt(max(spread, 0.0) / (count * (count - 1))) if count >= needed else np.nan


@jit
def _half_slope(
    ph: np.ndarray, cz: np.ndarray, range_m: np.ndarray, flags: np.ndarray, gates: np.ndarray, limits: Limits,
    sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Half the least-squares slope of phase against km, over the gates that passed the SD test too."""
    first, last = np.int64(gates[0]), np.int64(gates[-1])
    phases, ranges, marks = ph[first : last + 1], range_m[first : last + 1], flags[first : last + 1]
    origin = np.float64(ranges[0])  # small numbers keep the differences of sums exact
    count = sum_x = sum_y = sum_xx = sum_xy = 0.0
    sums[0] = 0
    for place in range(phases.size):
        known = (phases[place] == phases[place]) & (marks[place] & SD == 0)
        x, y = (ranges[place] - origin) * known, np.float64(phases[place]) if known else 0.0
        count, sum_x, sum_y, sum_xx, sum_xy = count + known, sum_x + x, sum_y + y, sum_xx + x * x, sum_xy + x * y
        row = place + 1
        sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3], sums[row, 4] = count, sum_x, sum_y, sum_xx, sum_xy
    light, heavy = int(limits.kd_window_light) // 2, int(limits.kd_window_heavy) // 2
    heavy_dbz = np.float32(limits.kd_heavy_dbz)
    for gate in gates:
        half = heavy if cz[gate] >= heavy_dbz else light
        start, stop = np.uint32(max(gate - first - half, 0)), np.uint32(min(gate - first + half + 1, phases.size))
        count = sums[stop, 0] - sums[start, 0]
        sum_x, sum_y = sums[stop, 1] - sums[start, 1], sums[stop, 2] - sums[start, 2]
        rise = count * (sums[stop, 4] - sums[start, 4]) - sum_x * sum_y
        spread = count * (sums[stop, 3] - sums[start, 3]) - sum_x * sum_x
        usable = (count >= limits.kd_min_gates) & (flags[gate] & SD == 0)
        out[gate] = 500 * rise / spread if usable else np.nan


@jit
def _as_limits(v: np.ndarray) -> Limits:
    return Limits(
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12], v[13], v[14], v[15],
        v[16], v[17], v[18], v[19], v[20], v[21], v[22], v[23], v[24], v[25],
    )  # fmt: skip


@gufunc(
    "f4[::1], " * 8 + "f8, f8, f8, f8, i8, f8[::1], u2[::1], f4[::1], f4[::1], f4[::1]",
    "(n)," * 8 + "(),(),(),(),(),(p)->(n),(n),(n),(n)",
)
def judge_ray(
    echo: np.ndarray, cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, file_kd: np.ndarray,
    sq: np.ndarray, range_m: np.ndarray, elevation: float, altitude_m: float, qc_height_km: float,
    period: float, has: int, numbers: np.ndarray,
    flags: np.ndarray, unfolded: np.ndarray, sd: np.ndarray, kd: np.ndarray,
) -> None:  # fmt: skip
    """All threshold tests in order. `has` says which fields the sweep has; the others are not read."""
    limits = _as_limits(numbers)
    _start_flags(echo, cz, limits.cz_min, flags)
    if not limits.flags_only:
        _blank(unfolded, sd, kd)
    end = _end_without(flags, NO_ECHO)
    if not end:
        return

    sine = math.sin(math.radians(elevation))
    common = _gates_below(range_m[:end], sine, altitude_m, qc_height_km)

    def below(height_km: float) -> tuple[int, int]:
        if has & BLIND:
            return 0, 0
        return common if height_km != height_km else _gates_below(range_m[:end], sine, altitude_m, height_km)

    if has & HAS_RH:
        _fail_outside(flags, rh, below(limits.rh_height), limits.rh_min, np.inf, RH, NO_ECHO)
    if has & HAS_DR:
        _fail_outside(flags, dr, below(limits.dr_height), limits.dr_min, limits.dr_max, DR, NO_ECHO)
        start, stop = below(limits.ap_height)
        marks, zdr, dbz = flags[start:stop], dr[start:stop], cz[start:stop]
        ap_dr, ap_dbz = np.float32(limits.ap_dr), np.float32(limits.ap_dbz)
        for gate in range(marks.size):
            marks[gate] |= np.uint16(AP if (zdr[gate] > ap_dr) & (dbz[gate] < ap_dbz) else 0)
    if has & HAS_SQ:
        _fail_outside(flags, sq, below(limits.sq_height), limits.sq_min, np.inf, SQ, NO_ECHO)

    widest_window = max(limits.sd_window, limits.kd_window_light, limits.kd_window_heavy)
    sd_span, kd_span = below(limits.sd_height), below(limits.kd_height)
    reach = min(end, max(sd_span[1], kd_span[1]) + int(widest_window) // 2) if limits.flags_only else end
    gates = _survivors(flags[:reach], np.empty(reach + 1, np.uint32))
    if not gates.size:
        return
    if limits.flags_only:
        unfolded[gates[0] : gates[-1] + 1] = np.nan
    sums = np.empty((reach + 1, 5))
    cuts = _stretches(gates, max(widest_window, 48.0))
    if has & HAS_PH:
        _unfold(ph, rh, has & HAS_RH != 0, gates, period if limits.unfold else np.inf, unfolded)
        for place in range(cuts.size - 1):
            _deviation(
                unfolded, gates[cuts[place] : cuts[place + 1]], int(limits.sd_window), limits.sd_min_gates, sums, sd
            )
        _fail_outside(flags, sd, sd_span, -np.inf, limits.sd_max, SD, BEFORE_PHASE)
    if has & HAS_KD and limits.kd_from_file:
        for gate in gates:
            kd[gate] = np.nan if flags[gate] & SD else file_kd[gate]
    elif has & HAS_PH and limits.kd_from_phase:
        for place in range(cuts.size - 1):
            _half_slope(unfolded, cz, range_m, flags, gates[cuts[place] : cuts[place + 1]], limits, sums, kd)
    else:
        return
    _fail_outside(flags, kd, kd_span, limits.kd_min, limits.kd_max, KD, BEFORE_PHASE | SD)


@gufunc("u2[::1], f4[::1], f4[::1], f8, f8, f8, b1, f8[::1], u2[::1]", "(n),(n),(n),(),(),(),(),(p)->(n)")
def flag_region(
    flags: np.ndarray, values: np.ndarray, range_m: np.ndarray, azimuth: float, elevation: float,
    altitude_m: float, applies: bool, v: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    region = Region(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12])
    for gate in range(flags.size):
        out[gate] = flags[gate]
    start, end = np.float32(region.azimuth_start), np.float32(region.azimuth_end)
    bearing = np.float32(azimuth % 360)
    if start <= end:
        within = start <= bearing <= end or (bearing == 0 and end == 360)
    else:
        within = bearing >= start or bearing <= end
    tilt = np.float32(elevation)
    if not (applies and within and np.float32(region.elevation_min) <= tilt <= np.float32(region.elevation_max)):
        return
    sine = math.sin(math.radians(elevation))
    low, high = np.float32(region.low), np.float32(region.high)
    near, far = np.float32(region.near_m), np.float32(region.far_m)
    for gate in range(flags.size):
        if flags[gate] & int(region.ignored_flags) or not near <= range_m[gate] <= far:
            continue
        value = values[gate]
        fails = value < low or value > high or (value != value and region.missing_fails != 0)
        if fails and region.bottom_km <= _height_km(range_m[gate], sine, altitude_m) <= region.top_km:
            out[gate] |= np.uint16(region.bit)


@gufunc("f4[::1], f8, f8, f8[::1]", "(n),(),()->(n)")
def beam_height(range_m: np.ndarray, elevation: float, altitude_m: float, out: np.ndarray) -> None:
    """Of the beam centre, in km above sea level on a 4/3 earth."""
    sine = math.sin(math.radians(elevation))
    for gate in range(range_m.size):
        out[gate] = _height_km(range_m[gate], sine, altitude_m)


@gufunc("f4[::1], f8, f4[::1]", "(n),()->(n)")
def calibrate(values: np.ndarray, offset: float, out: np.ndarray) -> None:
    # Rounding sheds the float32 error of the input, which could push a sum across its threshold.
    for gate in range(values.size):
        out[gate] = np.rint((values[gate] + offset) * 1e5) / 1e5


@gufunc("f4[:, ::1], b1[::1]", "(a,n)->()")
def has_data(values: np.ndarray, out: np.ndarray) -> None:
    out[0] = False
    for value in values.flat:
        if value == value:
            out[0] = True
            return


@gufunc("f4[::1], u2[::1], f4[::1]", "(n),(n)->(n)")
def keep_passed(values: np.ndarray, flags: np.ndarray, out: np.ndarray) -> None:
    for gate in range(values.size):
        out[gate] = np.float32(np.nan) if flags[gate] else values[gate]
