"""The optional steps, which look across neighbouring rays. docs/enhanced.md gives their reasons.

Neighbours are found by angle, never by index, so north, sector edges, gaps and padding need no
special cases. Counts are packed four to a uint64, so that one addition moves four running sums.
"""

import numpy as np

from ..compiled import gufunc, jit
from ..flags import BIT

NO_ECHO, CZ, RH, DR, SD, KD, AP = (BIT[name] for name in ("no_echo", "cz", "rh", "dr", "sd", "kd", "ap"))
SPIKE, NEIGHBOURHOOD, SPECKLE = BIT["spike"], BIT["neighbourhood"], BIT["speckle"]
RESTORABLE = RH | DR | SD | KD | AP
IMPLAUSIBLE = NO_ECHO | RH | DR | AP | BIT["sq"] | SPIKE | NEIGHBOURHOOD

PURE_RH = 0.95  # precipitation of one kind; birds, insects and clutter rarely reach it
PURE_SHARE = 0.4  # a neighbourhood this pure is precipitation, whatever a biased DR says
STORM_RH, CORE_DBZ, CORE_RH = 0.9, 40.0, 0.6  # hail and uneven beam filling lower RH in strong echo
ROUGH_DB, ROUGH_SHARE = 6.0, 0.2  # precipitation seldom jumps so far from gate to gate; clutter does
SPIKE_WINDOW_KM = 50.0
SPIKE_CONTRAST = 4  # times as much echo as on either flank
SPIKE_ASPECT = 1.5  # length over the widest width, which tells a spike from a distant cell
RAIN_RH = (0.97, 1.01)  # near the noise, estimates of RH scatter far to both sides of this
RAIN_DBZ = 25.0
FEWEST_GATES = 5


@jit
def _lanes(a: bool, b: bool, c: bool, d: bool) -> np.uint64:
    return np.uint64(a) | np.uint64(b) << np.uint64(16) | np.uint64(c) << np.uint64(32) | np.uint64(d) << np.uint64(48)


@jit
def _lane(packed: np.uint64, place: int) -> np.int64:
    return np.int64(packed >> np.uint64(16 * place) & np.uint64(0xFFFF))


@jit
def _ring(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The real rays in order of angle, three times round; their angles; and their usual spacing."""
    real = np.flatnonzero(angle == angle)
    turn = angle[real].astype(np.float64) % 360
    order = np.argsort(turn, kind="mergesort")
    rays, turn = real[order], turn[order]
    steps = turn[1:] - turn[:-1]
    steps = np.sort(steps[steps > 0])
    spacing = steps[steps.size // 2] if steps.size else 1.0
    return np.concatenate((rays, rays, rays)), np.concatenate((turn - 360, turn, turn + 360)), spacing


@jit
def _echo_ends(flags: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy the flags, and find where each ray's echo ends."""
    ends = np.zeros(flags.shape[0], np.int64)
    for ray in range(flags.shape[0]):
        row, copy, end = flags[ray], out[ray], np.int32(0)
        for gate in range(row.size):
            copy[gate] = row[gate]
            end = max(end, np.int32(gate + 1) if row[gate] != NO_ECHO else np.int32(0))
        ends[ray] = end
    return ends


@jit
def _is_plausible(flag: int, sd: float) -> bool:
    """Its polarimetry fits precipitation, though it may be too weak, or too lonely for an SD."""
    return (flag & IMPLAUSIBLE == 0) & ((flag & SD == 0) | (sd != sd))


@jit
def _describe_ray(
    flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, sd: np.ndarray, min_dbz: float, traits: np.ndarray
) -> None:
    for gate in range(traits.size):
        flag, dbz = flags[gate], cz[gate]
        echo, strong = flag != NO_ECHO, flag & (NO_ECHO | CZ) == 0
        stormy = (flag == 0) | (dbz >= min_dbz) & (rh[gate] >= STORM_RH) | (dbz >= CORE_DBZ) & (rh[gate] >= CORE_RH)
        pure = echo & (rh[gate] >= PURE_RH)
        traits[gate] = echo | _is_plausible(flag, sd[gate]) << 1 | pure << 2 | stormy << 3 | strong << 4
    later, earlier, marks = cz[1:], cz[:-1], traits[1:]
    for gate in range(marks.size):
        marks[gate] |= ((abs(later[gate] - earlier[gate]) > ROUGH_DB) & (marks[gate] & 16 != 0)) << 5


@jit
def _shift_window(traits: np.ndarray, sign: np.uint64, first: np.ndarray, second: np.ndarray) -> None:
    for gate in range(traits.size):
        t = traits[gate]
        first[gate] += sign * _lanes(t & 1 != 0, t & 2 != 0, t & 4 != 0, t & 8 != 0)
        second[gate] += sign * _lanes(t & 16 != 0, t & 32 != 0, False, False)


@gufunc(
    "u2[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], f4[::1], b1, f8[::1], u2[:, ::1], u2[:, ::1]",
    "(a,n),(a,n),(a,n),(a,n),(a),(n),(),(p)->(a,n),(a,n)",
)
def weigh_neighbours(
    flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, sd: np.ndarray, angle: np.ndarray, range_m: np.ndarray,
    has_rh: bool, numbers: np.ndarray, out: np.ndarray, restored: np.ndarray,
) -> None:  # fmt: skip
    """Restore failed gates inside storms, and flag gates amid false echo."""
    width_deg, length_km, removes, min_share, restores, min_dbz, storm_share = numbers
    ends = _echo_ends(flags, out)
    restored[:] = 0
    rays, angles, spacing = _ring(angle)
    if not (has_rh and rays.size and range_m.size > 1):
        return
    reach = max(width_deg / 2, 1.25 * spacing)
    half = max(2, round(length_km * 500 / (range_m[1] - range_m[0])))
    traits = np.empty(flags.shape, np.uint8)
    for ray in range(flags.shape[0]):
        _describe_ray(flags[ray], cz[ray], rh[ray], sd[ray], min_dbz, traits[ray, : ends[ray]])

    columns, sums = np.zeros((2, range_m.size), np.uint64), np.zeros((range_m.size + 1, 2), np.uint64)
    count = rays.size // 3
    low = high = np.searchsorted(angles, angles[count] - reach)
    for place in range(count, 2 * count):
        while angles[high] <= angles[place] + reach:
            _shift_window(traits[rays[high], : ends[rays[high]]], np.uint64(1), columns[0], columns[1])
            high += 1
        while angles[low] < angles[place] - reach:
            _shift_window(traits[rays[low], : ends[rays[low]]], ~np.uint64(0), columns[0], columns[1])
            low += 1
        ray, wide = rays[place], high - low
        along = min(half, (0xFFFF // wide - 1) // 2)  # a lane must not overflow
        first, second = np.uint64(0), np.uint64(0)
        for gate in range(min(ends[ray] + along, range_m.size)):
            first, second = first + columns[0, gate], second + columns[1, gate]
            sums[gate + 1, 0], sums[gate + 1, 1] = first, second
        row, dbz, marks = flags[ray], cz[ray], out[ray]
        for gate in range(ends[ray]):
            flag = row[gate]
            if flag == NO_ECHO:
                continue
            start, stop = np.uint32(max(gate - along, 0)), np.uint32(min(gate + along + 1, range_m.size))
            first = sums[stop, 0] - sums[start, 0]
            echo = _lane(first, 0)
            false = (_lane(first, 1) < min_share * echo) & (_lane(first, 2) < PURE_SHARE * echo)
            if (false or flag) and dbz[gate] >= min_dbz:
                second = sums[stop, 1] - sums[start, 1]
                filled = _lane(first, 3) >= storm_share * wide * (stop - start)
                if filled and _lane(second, 1) < ROUGH_SHARE * _lane(second, 0):
                    false = False
                    if restores and not flag & ~RESTORABLE:
                        restored[ray, gate], flag = flag, np.uint16(0)
            marks[gate] = flag | NEIGHBOURHOOD * (false & (removes != 0))


@jit
def _running_counts(flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, has_rh: bool, counts: np.ndarray) -> None:
    """Of all echo and of that above the CZ threshold, and of what looks like rain in each."""
    counts[0] = 0
    steps = counts[1:]
    for gate in range(flags.size):
        echo, strong = flags[gate] != NO_ECHO, flags[gate] & (NO_ECHO | CZ) == 0
        known = rh[gate] if has_rh else np.float32(np.nan)
        rain = (known >= RAIN_RH[0]) & (known <= RAIN_RH[1]) | (cz[gate] >= RAIN_DBZ) & (not known < STORM_RH)
        steps[gate] = _lanes(echo, strong, echo & rain, strong & rain)
    total = np.uint64(0)
    for gate in range(flags.size):
        total += steps[gate]
        steps[gate] = total


@jit
def _between(counts: np.ndarray, end: int, start: int, stop: int) -> np.uint64:
    return counts[np.uint32(min(stop, end))] - counts[np.uint32(min(start, end))]


@gufunc(
    "u2[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1], f4[::1], b1, b1, f8[::1], u2[:, ::1]",
    "(a,n),(a,n),(a,n),(a),(n),(),(),(p)->(a,n)",
)
def flag_spikes(
    flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, angle: np.ndarray, range_m: np.ndarray, has_rh: bool,
    is_rhi: bool, numbers: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Long, narrow echo along a ray, with little on either flank, that does not look like rain."""
    width_deg, length_km = numbers
    ends = _echo_ends(flags, out)
    rays, angles, spacing = _ring(angle)
    if is_rhi or not rays.size or range_m.size < 2:  # in an RHI, a thin cloud layer looks just like one
        return
    gate_m = range_m[1] - range_m[0]
    half = min(round(max(SPIKE_WINDOW_KM, length_km) * 500 / gate_m), 0x7FFF)
    counts = np.empty((flags.shape[0], range_m.size + 1), np.uint64)
    for ray in range(flags.shape[0]):
        _running_counts(flags[ray, : ends[ray]], cz[ray], rh[ray], has_rh, counts[ray])
    offset, count = max(width_deg - spacing / 2, spacing / 2), rays.size // 3
    for place in range(count, 2 * count):
        left = np.searchsorted(angles, angles[place] - offset) - 1
        right = np.searchsorted(angles, angles[place] + offset)
        # At the edge of a sector scan, one flank has to do for both.
        has_left, has_right = angles[place] - angles[left] < 3 * offset, angles[right] - angles[place] < 3 * offset
        if not (has_left or has_right):
            continue
        ray, left, right = rays[place], rays[left if has_left else right], rays[right if has_right else left]
        row, own_counts, left_counts, right_counts = flags[ray], counts[ray], counts[left], counts[right]
        # A transmitter fills its whole ray, so once that is known, shorter pieces count too.
        for leniency in (1, 4):
            found = False
            for gate in range(ends[ray]):
                if row[gate] & (NO_ECHO | CZ):
                    continue
                start, stop = max(gate - half, 0), gate + half + 1
                own = _between(own_counts, ends[ray], start, stop)
                if 2 * _lane(own, 3) >= _lane(own, 1):
                    continue
                one = _between(left_counts, ends[left], start, stop)
                other = _between(right_counts, ends[right], start, stop)
                needed_m = max(length_km * 1000, SPIKE_ASPECT * np.radians(width_deg) * range_m[gate])
                for level in range(2):
                    echo = _lane(own, level)
                    alone = SPIKE_CONTRAST * max(_lane(one, level), _lane(other, level)) <= echo
                    if alone and leniency * echo * gate_m >= needed_m and 2 * _lane(own, level + 2) < echo:
                        out[ray, gate] |= SPIKE
                        found = True
            if not found:
                break


@jit
def _root(parents: np.ndarray, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@gufunc("u2[:, ::1], f4[:, ::1], f4[::1], f4[::1], f8[::1], u2[:, ::1]", "(a,n),(a,n),(a),(n),(p)->(a,n)")
def flag_speckle(
    flags: np.ndarray, sd: np.ndarray, angle: np.ndarray, range_m: np.ndarray, numbers: np.ndarray, out: np.ndarray
) -> None:
    """Kept gates in small patches. Weak but plausible echo joins a patch, so the fringe of snow stays."""
    ends = _echo_ends(flags, out)
    rays, angles, spacing = _ring(angle)
    if not rays.size or range_m.size < 2:
        return
    count = rays.size // 3
    # Runs of joined gates along each ray, as start and stop; then runs that touch are united.
    edges, firsts = np.empty(ends.sum() + count + 2, np.int32), np.zeros(count + 1, np.int64)
    filled = 0
    for place in range(count):
        row, deviation, inside = flags[rays[place]], sd[rays[place]], False
        for gate in range(ends[rays[place]]):
            joined = _is_plausible(row[gate], deviation[gate])
            edges[filled] = gate
            filled += joined != inside
            inside = joined
        edges[filled] = ends[rays[place]]
        filled += inside
        firsts[place + 1] = filled // 2
    starts, stops = edges[:filled:2], edges[1:filled:2]
    parents = np.arange(starts.size)
    for place in range(count):
        if angles[place + 1] - angles[place] < 2.5 * spacing:
            after = (place + 1) % count
            one, other = firsts[place], firsts[after]
            while one < firsts[place + 1] and other < firsts[after + 1]:
                if starts[one] <= stops[other] and starts[other] <= stops[one]:
                    parents[_root(parents, one)] = _root(parents, other)
                one, other = (one + 1, other) if stops[one] < stops[other] else (one, other + 1)

    cell_km2 = (range_m[1] - range_m[0]) * np.radians(spacing) / 1e6
    areas, gates = np.zeros(starts.size), np.zeros(starts.size, np.int64)
    for run in range(starts.size):
        patch, length = _root(parents, run), stops[run] - starts[run]
        areas[patch] += length * cell_km2 * (range_m[starts[run]] + range_m[stops[run] - 1]) / 2
        gates[patch] += length
    for place in range(count):
        marks = out[rays[place]]
        for run in range(firsts[place], firsts[place + 1]):
            patch = _root(parents, run)
            if areas[patch] < numbers[0] or gates[patch] < FEWEST_GATES:
                for gate in range(starts[run], stops[run]):
                    marks[gate] = marks[gate] or SPECKLE


@gufunc("u2[::1], u2[::1], u2[::1], u2[::1]", "(n),(n)->(n),(n)")
def settle_restored(flags: np.ndarray, restored: np.ndarray, out: np.ndarray, still_restored: np.ndarray) -> None:
    """A gate that a later step removes was never restored, and gets its first flags back."""
    for gate in range(flags.size):
        out[gate] = flags[gate] | restored[gate] if flags[gate] else 0
        still_restored[gate] = 0 if flags[gate] else restored[gate]
