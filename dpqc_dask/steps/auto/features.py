"""What the classifier knows of a cell, which is a kilometre of one ray: means over four boxes around it.

Sums are integers, so that a sliding box gives the same result wherever a sweep starts and however it is padded.
A change here needs new weights, from training/train.py.
"""

import math

import numpy as np

from ...model import scratch
from ...model.compiled import jit
from ..across import ring_of
from ..beam import count_below, height_km

CELL_M = 1000.0
LAG_M = 250.0  # textures compare gates this far apart, where the grid allows
STRONG_DBZ, HEAVY_DBZ = 5.0, 25.0
STRONG_WEIGHT = 4  # weak echo has a say too, but may not outvote a shower amid it
UNIT = 256
NEAR_M, FAINTEST_SHARE = 5000.0, 0.01
# Half the width in degrees and half the length in km. The first is the cell itself.
BOXES = ((0.0, 0.0), (1.0, 1.0), (2.5, 4.0), (8.0, 15.0))

ECHO, STRONG, WEIGHT, Z_PAIRS, HAS_RH, PH_PAIRS, DR_PAIRS, HAS_VR = range(8)
Z, HEAVY, Z_ALONG, Z_ACROSS, STILL, VR_ALONG, RH_GAP, PURE, RH_ALONG, PH_ALONG, DR_ALONG, DR = range(8, 20)
SUMS = 20
# Each mean, as its sum and the sum that it is divided by.
MEANS = (
    (Z, WEIGHT), (HEAVY, WEIGHT), (Z_PAIRS, WEIGHT), (Z_ALONG, Z_PAIRS), (Z_ACROSS, WEIGHT), (HAS_VR, WEIGHT),
    (STILL, HAS_VR), (VR_ALONG, HAS_VR), (HAS_RH, WEIGHT), (RH_GAP, HAS_RH), (PURE, HAS_RH), (RH_ALONG, HAS_RH),
    (PH_ALONG, PH_PAIRS), (DR_ALONG, DR_PAIRS), (DR, DR_PAIRS),
)  # fmt: skip
PER_BOX = 2 + len(MEANS)
FEATURES = len(BOXES) * PER_BOX + 9
HEIGHT, RANGE, PEAK, SIGNAL, LAG, RUN_TOP, RUN_PEAK, WITH_PH, WITH_DR = range(FEATURES - 9, FEATURES)
WITH_RH = PER_BOX + 2 + MEANS.index((HAS_RH, WEIGHT))  # the share of the echo close by that has an RH
POLARIMETRIC = (*(place for place in range(HEIGHT) if place % PER_BOX >= WITH_RH % PER_BOX), WITH_PH, WITH_DR)


@jit
def gates_per_cell(range_m: np.ndarray) -> int:
    return max(1, round(CELL_M / (range_m[1] - range_m[0]))) if range_m.size > 1 else 1


@jit
def _scaled(change: float, most: float) -> np.floating:
    """From 0 to 1, and 0 for NaN."""
    size = np.float32(abs(change)) * np.float32(1 / most)
    return np.float32(1) if size > 1 else size if size == size else np.float32(0)


@jit
def _sum_ray(
    cz: np.ndarray, beside: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, period: float,
    gain: float, length: int, lag: int, cells: np.ndarray, sums: np.ndarray, peaks: np.ndarray,
) -> int:  # fmt: skip
    """Fill a row for each cell with echo, and return their number."""
    count, own, turn, nothing = 0, np.empty(SUMS, np.float32), np.float32(period), np.float32(0)
    for cell in range(-(-cz.size // length)):
        start, stop, peak = np.uint32(cell * length), np.uint32(min(cell * length + length, cz.size)), -np.inf
        for gate in range(start, stop):
            peak = cz[gate] if cz[gate] > peak else peak
        if peak == -np.inf:
            continue
        own[:] = 0
        for gate in range(start, stop):
            dbz = cz[gate]
            if dbz != dbz:
                continue
            other = np.uint32(gate - lag if gate >= lag else min(gate + lag, cz.size - 1))
            weight = np.float32(STRONG_WEIGHT if dbz >= STRONG_DBZ else 1)
            paired = weight if cz[other] == cz[other] else nothing
            own[ECHO] += 1
            own[STRONG] += np.float32(dbz >= STRONG_DBZ)
            own[WEIGHT] += weight
            own[Z] += weight * _scaled(max(dbz + np.float32(10), nothing), 70)
            own[HEAVY] += weight if dbz >= HEAVY_DBZ else nothing
            own[Z_PAIRS] += paired
            own[Z_ALONG] += paired * _scaled(dbz - cz[other], 12)
            own[Z_ACROSS] += weight * _scaled(dbz - beside[gate], 15) if beside[gate] == beside[gate] else weight
            if vr[gate] == vr[gate]:
                own[HAS_VR] += weight
                own[STILL] += weight if abs(vr[gate]) < 1.25 else nothing
                own[VR_ALONG] += paired * _scaled(vr[gate] - vr[other], 5)
            if rh[gate] != rh[gate]:
                continue
            own[HAS_RH] += weight
            purity = rh[gate] * np.float32(gain)
            own[RH_GAP] += weight * math.sqrt(_scaled(purity - np.float32(1), 0.6))
            own[PURE] += weight if np.float32(0.96) <= purity else nothing
            own[RH_ALONG] += paired * _scaled(rh[gate] - rh[other], 0.2)
            turned = ph[gate] - ph[other]
            if turned == turned:
                own[PH_PAIRS] += paired
                own[PH_ALONG] += paired * math.sqrt(_scaled(turned - turn * np.rint(turned / turn), 60))
            if dr[gate] - dr[other] == dr[gate] - dr[other]:
                own[DR_PAIRS] += paired
                own[DR_ALONG] += paired * _scaled(dr[gate] - dr[other], 4)
                own[DR] += paired * _scaled(max(dr[gate] + np.float32(8), nothing), 16)
        scale = np.float32(UNIT / length)
        for kind in range(SUMS):
            sums[count, kind] = np.int32(own[kind] * scale + np.float32(0.5))
        cells[count], peaks[count] = cell, peak
        count += 1
    return count


@jit
def _shift_box(cells: np.ndarray, sums: np.ndarray, sign: np.int32, columns: np.ndarray) -> None:
    """Add or take away a ray, by unbroken runs of cells, which vector instructions can do."""
    start, flat = 0, sums.ravel()
    for row in range(cells.size):
        if row + 1 == cells.size or cells[row + 1] != cells[row] + 1:
            source, target = np.uint32(start * SUMS), np.uint32(cells[start] * SUMS)
            for step in range(np.uint32((row + 1 - start) * SUMS)):
                columns[np.uint32(target + step)] += sign * flat[np.uint32(source + step)]
            start = row + 1


@jit
def _write_means(sums: np.ndarray, areas: np.ndarray, first: int, column: int, out: np.ndarray) -> None:
    """Into `out`, from that feature and column on. `sums` has a column for each cell."""
    at = np.uint64(column)
    for share in range(ECHO, STRONG + 1):
        for cell in range(np.uint64(areas.size)):
            out[first + share, at + cell] = np.float32(sums[share, cell]) / areas[cell]
    for place in range(len(MEANS)):
        total, count = MEANS[place]
        for cell in range(np.uint64(areas.size)):
            mean = np.float32(sums[total, cell]) / np.float32(max(sums[count, cell], np.int32(1)))
            out[first + 2 + place, at + cell] = mean


@jit
def _sum_along(
    columns: np.ndarray, cells: np.ndarray, half: int, running: np.ndarray, sums: np.ndarray, lengths: np.ndarray
) -> None:
    """Over `half` cells to either side. Beyond the last gate counts as empty, as padding does."""
    near, far = max(cells[0] - half, 0), min(cells[-1] + half + 1, columns.size // SUMS)
    spanned = columns[near * SUMS : far * SUMS]
    running[:SUMS] = 0
    for step in range(spanned.size):
        running[step + SUMS] = running[step] + spanned[step]  # it may wrap, which differences undo
    for row in range(cells.size):
        start, stop = max(cells[row] - half, 0), cells[row] + half + 1
        low, high = np.uint32((start - near) * SUMS), np.uint32((min(stop, far) - near) * SUMS)
        for kind in range(np.uint32(SUMS)):
            sums[kind, row] = running[high + kind] - running[low + kind]
        lengths[row] = stop - start


def _above_noise(cells: np.ndarray, peaks: np.ndarray, range_m: np.ndarray, length: int) -> np.ndarray:
    """In dB, roughly: the faintest cells of the sweep, at a common range, stand for the noise."""
    fading = 20 * np.log10(np.maximum(range_m[::length].astype(float), NEAR_M) / 100_000)
    signal = (peaks - fading[cells]).astype(np.float32)
    counts = np.bincount((signal.astype(float) + 100).clip(0, 255).astype(np.intp), minlength=256)
    return np.asarray(signal - np.float32(np.searchsorted(counts.cumsum(), FAINTEST_SHARE * cells.size) - 100))


@jit
def _runs(cells: np.ndarray, peaks: np.ndarray, ends: np.ndarray, tops: np.ndarray) -> None:
    """For each cell of a ray, where its unbroken run of strong or of weak echo ends, and the peak of that."""
    start, top = 0, np.float32(-np.inf)
    for row in range(cells.size):
        top = max(top, peaks[row])
        joins = row + 1 < cells.size and cells[row + 1] == cells[row] + 1
        if not (joins and (peaks[row] >= STRONG_DBZ) == (peaks[row + 1] >= STRONG_DBZ)):
            for member in range(start, row + 1):
                ends[member], tops[member] = cells[row], top
            start, top = row + 1, np.float32(-np.inf)


@jit
def _height(slant_m: float, sine: float) -> float:
    return math.sqrt(min(max(height_km(slant_m, sine, 0.0), 0.0), 12.0) / 12)


@jit
def _strength(dbz: float) -> float:
    return min(max(dbz, -10), 70) / 70


def describe_cells(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, angle: np.ndarray,
    elevation: np.ndarray, range_m: np.ndarray, period: float, gain: float, least_dbz: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The ray, the place on it and a column of features, for cells that reach `least_dbz`. A lacking field is empty."""
    rays, angles, spacing = ring_of(angle)
    count, length = rays.size // 3, gates_per_cell(range_m)
    gate_m = float(range_m[1] - range_m[0]) if range_m.size > 1 else CELL_M
    lag, room = max(1, round(LAG_M / gate_m)), count * -(-range_m.size // length)
    cells, peaks, sums = np.empty(room, np.int32), np.empty(room, np.float32), np.empty((room, SUMS), np.int32)
    firsts, lacking = np.zeros(count + 1, np.int64), np.full(range_m.size, np.nan, np.float32)
    _sum_rays(cz, dr, rh, ph, vr, lacking, rays, angles, spacing, period, gain, length, lag, cells, sums, peaks, firsts)
    cells, peaks = cells[: firsts[count]], peaks[: firsts[count]]
    chosen = np.flatnonzero(peaks >= np.float32(least_dbz))
    bounds, signal = np.searchsorted(chosen, firsts), _above_noise(cells, peaks, range_m, length)[chosen]
    features, own_cells = scratch.empty((FEATURES, chosen.size), np.float32), cells[chosen]
    _describe(
        rays, angles, spacing, elevation, range_m, gate_m, length, lag, cells, sums, firsts, chosen, bounds, own_cells,
        peaks[chosen], signal, features,
    )  # fmt: skip
    return np.repeat(rays[:count].astype(np.int32), np.diff(bounds)), own_cells, features


@jit
def _sum_rays(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, lacking: np.ndarray,
    rays: np.ndarray, angles: np.ndarray, spacing: float, period: float, gain: float, length: int, lag: int,
    cells: np.ndarray, sums: np.ndarray, peaks: np.ndarray, firsts: np.ndarray,
) -> None:  # fmt: skip
    """`firsts` gets the row at which each ray's cells begin."""
    count = rays.size // 3
    for place in range(count):
        ray, first = rays[place], firsts[place]
        follows = angles[count + place] - angles[count + place - 1] < 2.5 * spacing
        firsts[place + 1] = first + _sum_ray(
            cz[ray], cz[rays[count + place + (-1 if follows else 1)]], dr[ray] if dr.size else lacking,
            rh[ray] if rh.size else lacking, ph[ray] if ph.size else lacking, vr[ray] if vr.size else lacking, period,
            gain, length, lag, cells[first:], sums[first:], peaks[first:],
        )  # fmt: skip


@jit
def _describe(
    rays: np.ndarray, angles: np.ndarray, spacing: float, elevation: np.ndarray, range_m: np.ndarray, gate_m: float,
    length: int, lag: int, cells: np.ndarray, sums: np.ndarray, firsts: np.ndarray, chosen: np.ndarray,
    bounds: np.ndarray, chosen_cells: np.ndarray, peaks: np.ndarray, signal: np.ndarray, features: np.ndarray,
) -> None:  # fmt: skip
    """`bounds` divides the `chosen` rows among the rays. `peaks` and `signal` are of those rows alone."""
    count, width = rays.size // 3, -(-range_m.size // length)
    columns, running = np.zeros((len(BOXES), width * SUMS), np.int32), np.empty((width + 1) * SUMS, np.int32)
    box, areas = np.empty((SUMS, width), np.int32), np.empty(width, np.float32)
    run_ends, run_peaks = np.empty(width, np.int32), np.empty(width, np.float32)
    edges = np.zeros((len(BOXES), 2), np.int64)  # the rays that each box holds
    for place in range(count):
        rows = chosen[bounds[place] : bounds[place + 1]]
        if not rows.size:
            continue
        centre, sine = angles[count + place], math.sin(math.radians(elevation[rays[place]]))
        first_row, own_areas = bounds[place], areas[: rows.size]
        own_cells, own_peaks = chosen_cells[first_row : first_row + rows.size], peaks[first_row : first_row + rows.size]
        for row in range(rows.size):
            for kind in range(SUMS):
                box[kind, row] = sums[rows[row], kind]
        own_areas[:] = UNIT
        own = features[:, first_row:]
        _write_means(box, own_areas, 0, first_row, features)
        for size in range(1, len(BOXES)):
            # A quarter of a ray more, so that the antenna's jitter does not decide which rays are in.
            reach = min(max(BOXES[size][0], size * spacing) + spacing / 4, 90.0)
            low, high = count_below(angles, centre - reach, False), count_below(angles, centre + reach, False)
            for sign, first, last in (
                (-1, edges[size, 0], min(low, edges[size, 1])),
                (1, max(low, edges[size, 1]), high),
            ):
                for other in range(first, last):
                    span = slice(firsts[other % count], firsts[other % count + 1])
                    _shift_box(cells[span], sums[span], np.int32(sign), columns[size])
            edges[size, 0], edges[size, 1] = low, high
            half = max(size, round(BOXES[size][1] * 1000 / (gate_m * length)))
            _sum_along(columns[size], own_cells, half, running, box, own_areas)
            for row in range(rows.size):
                own_areas[row] *= np.float32(UNIT * (high - low))
            _write_means(box, own_areas, size * PER_BOX, first_row, features)
            for row in range(rows.size if size == 2 else 0):
                own[WITH_PH, row], own[WITH_DR, row] = box[PH_PAIRS, row] > 0, box[DR_PAIRS, row] > 0
        _runs(own_cells, own_peaks, run_ends, run_peaks)
        for row in range(rows.size):
            slant = range_m[0] + gate_m * (own_cells[row] * length + (length - 1) / 2)
            own[HEIGHT, row], own[RUN_TOP, row] = _height(slant, sine), _height(range_m[run_ends[row] * length], sine)
            own[RANGE, row] = math.sqrt(min(max(slant, 0.0), 300_000.0) / 300_000)
            own[PEAK, row], own[RUN_PEAK, row] = _strength(own_peaks[row]), _strength(run_peaks[row])
            own[SIGNAL, row] = min(max(signal[first_row + row], 0), 30) / 30
            own[LAG, row] = min(lag * gate_m / 1000, 1.0)
